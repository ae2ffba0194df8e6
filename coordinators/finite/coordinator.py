"""The coordinator that finds all mixed equilibria of a finite game, or one of them."""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np

from ...sim.model.errors import InputError
from ...sim.model.finite import FiniteGame
from ...sim.model.result import Certificate, Equilibrium, Result, table_of
from ...sim.numerics.finite import bimatrix, lemke_howson, logit, zero_sum
from ...sim.numerics.finite.payoffs import (
    NEGLIGIBLE_GAIN,
    SAME_PROFILE,
    Mixed,
    distinct,
    is_among,
    profile_at,
)
from ...sim.numerics.finite.polish import polish, round_to_equilibrium
from ...sim.numerics.moments.polynomial import NotPolynomial
from ...sim.record.events import ActorsStarted, Advanced, Noted, PhaseStarted
from ...sim.runtime.interface import ActorContext, Interrupted
from ...sim.tracing.assemble import OnProgress
from ..common.coordinator import Coordinator, Job, RunRequest
from ..common.given_profile import CheckRequest
from ..options import Moment, SupportEnumeration, resolve_auto
from ..sdp.client import SdpClient, TooLarge
from .certificate import certify_profiles, payoff_tensors, read_mixed_profile, start_players
from .enumeration import SupportPool
from .moments import add_equilibria
from .punishment import PunishmentCoordinator

_MAX_MOMENT_VARIABLES = 40
"""The most free probabilities for which a moment relaxation is built."""
_PROGRESS_SECONDS = 0.2
"""The least time between two progress events."""
_LEAST_FALLBACK_SECONDS = 60.0
"""After an enumeration that found nothing in time, the search for one equilibrium gets at least this long."""
_MAX_SCANNED = 1000
"""The most pure equilibria that a scan adds to an enumeration that ran out of time."""
_MAX_EXACT_CELLS = 22_500
"""In a larger game than 150 by 150, a path of exact pivots takes many minutes."""
METHODS = (SupportEnumeration, Moment)


def prepare(game: FiniteGame, request: RunRequest, _: OnProgress) -> Job:
    """Return the job that finds what `game.find` names: equilibria or min-max payoffs."""
    request.refuse_behaviors()
    if game.find != "minmax":
        method = resolve_auto(request.method, SupportEnumeration)
        return partial(FiniteCoordinator, game, method, request.actors)
    if isinstance(request.method, SupportEnumeration):
        raise InputError("min-max payoffs need auto or moment.", ("method", "name"))
    return partial(PunishmentCoordinator, game, resolve_auto(request.method, Moment))


def certify(game: FiniteGame, request: CheckRequest) -> Certificate:
    """Check a mixed profile that was computed elsewhere."""
    profile = read_mixed_profile(game, request.strategies)
    pool = start_players(request.context, game, 1)
    return certify_profiles(pool, game, [profile], request.tolerance)[0].certificate


class FiniteCoordinator(Coordinator):
    """Finds equilibria of the game that is left after iterated strict dominance.

    A two-player constant-sum game is solved as a linear program, and any other by moment relaxations if the
    method is `moment`. Support enumeration follows if all equilibria are wanted and the list is not yet
    proven complete. If there is still no equilibrium, as when only one is wanted, `_find_one` gives one.
    The players' agents then check the profiles in the full game. If rounding has spoiled the only one, exact
    pivots replace it.
    """

    def __init__(
        self, game: FiniteGame, method: Moment | SupportEnumeration, actors: int | None, context: ActorContext
    ) -> None:
        self._game, self._method, self._context, self._actors = game, method, context, actors
        self._pool = start_players(context, game, actors)
        self._places: dict[str, str] = {}
        self._tables = payoff_tensors(game)
        self._undominated = self._tables.undominated()
        choosers = [player for player, own in enumerate(self._undominated) if len(own) > 1]
        self._choosers = choosers if len(choosers) > 1 else list(range(len(game.actions)))
        """The players of the reduced game. Two of them get the methods for two, whoever else is paid."""
        self._reduced = self._tables.restricted(self._undominated).among(self._choosers)
        self._normalized = self._reduced.normalized()
        self._found: list[Mixed] = []
        """Equilibria of the reduced game, not yet checked."""
        self._certified: list[Equilibrium] = []
        self._notes: list[str] = []
        """Sentences for the result's message."""
        self._is_complete, self._is_out_of_time, self._relaxations = False, False, 0
        self._is_interrupted = False
        self._has_all_corners = False
        """Whether `_found` has every extreme equilibrium of a game of two players."""
        self._deadline, self._last_progress = time.monotonic() + method.time_limit, 0.0

    def run(self) -> None:
        method, shape, wants_all = self._method, self._reduced.shape, self._game.find == "all"
        sdp = SdpClient(self._context, method.budget) if isinstance(method, Moment) else None
        self._announce(self._pool.places | (sdp.places if sdp else {}))
        if max(shape) == 1:
            self._found = [profile_at(np.empty(0), [[0]] * len(shape), shape)]
            self._is_complete = True
            self._notes.append("Strict dominance leaves one profile.")
        elif self._reduced.is_constant_sum:
            self._solve_linear_program()
        elif isinstance(method, Moment) and sdp:
            self._solve_relaxations(sdp, method)
        if wants_all and not self._is_complete:
            self._enumerate_supports()
        if not self._found and not self._is_interrupted:
            self._find_one()
        self._certify()
        if not self._certified or not self._is_accurate():
            has_time = not (self._is_out_of_time or self._is_interrupted)
            if self._can_pivot_exactly and len(self._found) <= 1 and has_time:
                self._pivot_exactly()
            if self._certified and not self._is_accurate():
                self._notes.append(
                    "Large payoffs cancel, so those reported may be off by the largest gain or more."
                )
        if self._is_interrupted:
            raise Interrupted

    def _is_accurate(self) -> bool:
        """Whether the profiles have accurate payoffs. Their certificates usually show it at once."""
        return all(
            gap <= NEGLIGIBLE_GAIN * abs(each.objectives[name])
            for each in self._certified
            for name, gap in (each.certificate.gaps or {}).items()
        ) or all(map(self._reduced.has_accurate_payoffs, self._found))

    def _pivot_exactly(self) -> None:
        """Replace what floating point has found by an exact equilibrium, if there is time."""
        self._context.emit(PhaseStarted("Lemke-Howson in exact arithmetic"))
        found = lemke_howson.exact_equilibrium(self._reduced, partial(self._on_progress, 0.0))
        self._is_out_of_time = not found
        if found:
            self._is_complete &= is_among(found, self._found, SAME_PROFILE)
            self._found = [found]
            self._certify()

    @property
    def _can_pivot_exactly(self) -> bool:
        tables = self._reduced
        return (
            len(tables.shape) == 2 and not tables.has_ratios and math.prod(tables.shape) <= _MAX_EXACT_CELLS
        )

    def _certify(self) -> None:
        """Have the players check the profiles that were found, and keep those that pass."""
        self._context.emit(PhaseStarted("certificate"))
        profiles = sorted(map(self._in_full_game, self._found), key=_listing_order)
        wanted = profiles if self._game.find == "all" else profiles[:1]
        checked = certify_profiles(self._pool, self._game, wanted, self._method.gap_tolerance)
        self._certified = [each for each in checked if each.certificate.level == "global"]
        self._is_complete &= len(self._certified) == len(self._found)

    def _announce(self, places: dict[str, str]) -> None:
        """Report these new actors, together with the earlier ones."""
        self._places = self._places | places
        self._context.emit(ActorsStarted(len(self._game.actions), self._places))

    def _find_one(self) -> None:
        """Scan for a pure equilibrium, then pivot for two players, and last follow the logit path."""
        if self._game.find == "all":  # the enumeration may have used up its time
            self._deadline = time.monotonic() + max(self._method.time_limit, _LEAST_FALLBACK_SECONDS)
        tables, keep_going = self._normalized, partial(self._on_progress, 0.0)
        found = next(iter(tables.pure_equilibria(1)), None)
        if not found and len(tables.shape) == 2 and not tables.has_ratios:
            self._context.emit(PhaseStarted("Lemke-Howson"))
            found = lemke_howson.one_equilibrium(tables, keep_going)
        if not found and not self._can_pivot_exactly and keep_going():
            self._context.emit(PhaseStarted("logit path"))
            found = logit.one_equilibrium(tables, keep_going)
        self._found, self._is_out_of_time = [found] if found else [], not found and not keep_going()

    def _solve_linear_program(self) -> None:
        self._context.emit(PhaseStarted("linear program"))
        whose = "" if len(self._game.actions) == 2 else " of the two players with a choice"
        self._notes.append(f"The payoffs{whose} have a constant sum, so the game is a linear program.")
        payoffs = self._reduced.players[0].numerator
        rough = zero_sum.optimal_strategies(payoffs, self._deadline)
        tables = self._normalized
        if rough and (found := round_to_equilibrium(tables, rough) or polish(tables, rough)):
            # Tiny probabilities, which rounding drops, may be what offsets a huge payoff.
            is_accurate = self._reduced.has_accurate_payoffs
            found = rough if not is_accurate(found) and is_accurate(rough) else found
            self._found, self._is_complete = [found], zero_sum.is_unique(payoffs, found)

    def _solve_relaxations(self, sdp: SdpClient, method: Moment) -> None:
        """Collect equilibria from moment relaxations. The time limit starts anew afterwards."""
        self._context.emit(PhaseStarted("moment"))
        try:
            if (free := sum(self._reduced.shape) - len(self._reduced.shape)) > _MAX_MOMENT_VARIABLES:
                raise TooLarge(f"a relaxation of {free} probabilities has too many moments to be built")
            wants_one = self._game.find == "one"
            if order := add_equilibria(sdp, self._normalized, method.max_order, self._found, wants_one):
                self._notes.append(f"The relaxation of order {order} is flat.")
            elif self._game.find == "all":
                self._notes.append("No relaxation was flat.")
        except (TooLarge, NotPolynomial) as refusal:
            self._notes.append(f"No relaxation was flat, and {refusal}.")
            self._context.emit(Noted(self._notes[-1]))
        finally:
            self._relaxations = sdp.reported
        self._deadline = time.monotonic() + method.time_limit

    def _enumerate_supports(self) -> None:
        """Search all supports, and note whether the list of equilibria is complete.

        This runs after moment relaxations too, since the numerical rank of a moment matrix proves nothing.
        """
        self._context.emit(PhaseStarted("support enumeration"))
        if bimatrix.fits(self._reduced):
            found, self._is_complete = bimatrix.extreme_equilibria(self._reduced, self._on_progress)
        else:
            pool = SupportPool(self._context, self._reduced, self._actors)
            if pool.places:
                self._announce(pool.places)
            found, self._is_complete = pool.all_equilibria(self._deadline, self._on_progress)
        missed = sum(not is_among(each, self._found, SAME_PROFILE) for each in found)
        if missed and isinstance(self._method, Moment):
            self._notes.append(f"The check of all supports found {missed} more.")
        # The corners of a continuum describe it better than the points at which Newton's method stopped.
        is_all = self._is_complete or (bimatrix.fits(self._reduced) and time.monotonic() < self._deadline)
        earlier = [] if is_all else self._found
        self._found = found + [each for each in earlier if not is_among(each, found, SAME_PROFILE)]
        if self._is_complete:
            self._notes.append("Every other profile of supports is ruled out.")
        elif time.monotonic() >= self._deadline:
            pure = self._normalized.pure_equilibria(_MAX_SCANNED)
            self._found = distinct(pure + self._found, SAME_PROFILE)
            self._notes.append(
                "time_limit ended the search of the supports, so there may be more equilibria."
            )
        elif is_all:
            self._has_all_corners = True
            self._notes.append(
                "The game is degenerate, and its equilibria are not isolated: these are the corners of "
                "their sets. The table equilibrium_sets says which corners span each set."
            )
        else:
            self._notes.append(
                "The game is degenerate, or nearly so: these equilibria may not be isolated, and there "
                "may be others."
            )

    def _on_progress(self, share: float) -> bool:
        """Report the share of the supports searched. Return whether to go on.

        An interruption ends a search as its time limit does, so that the equilibria found are kept.
        """
        if self._context.should_stop():
            self._is_interrupted, self._deadline = True, -math.inf
        if (now := time.monotonic()) > self._last_progress + _PROGRESS_SECONDS and share:
            self._last_progress = now
            self._context.emit(Advanced(share, f"{share:.1%} of the supports"))
        return now < self._deadline

    def _in_full_game(self, profile: Mixed) -> Mixed:
        """A profile of the reduced game, with probability 0 for each dominated action."""
        chosen = dict(zip(self._choosers, profile, strict=True))
        everyone = [chosen.get(player, np.ones(1)) for player in range(len(self._undominated))]
        players = zip(self._undominated, everyone, self._game.actions.values(), strict=True)
        return [np.bincount(kept, own, len(actions)).astype(float) for kept, own, actions in players]

    def result(self) -> Result:
        game, found, name = self._game, self._certified, self._method.name
        if not found:
            nothing = Certificate("unchecked", "There is no profile to check.")
            failure = "No equilibrium passed the check; the payoffs may differ too widely in size."
            failure = "time_limit ended the search for an equilibrium." if self._is_out_of_time else failure
            message = " ".join([*self._notes, failure])
            return Result(game.kind, name, "not-converged", message, self._relaxations, 0.0, nothing)
        count = "One equilibrium was" if len(found) == 1 else f"{len(found):,} equilibria were"
        first = replace(found[0], certificate=replace(found[0].certificate, complete=self._is_complete))
        has_value = self._tables.is_constant_sum or self._tables.is_zero_sum
        rows = [
            (number, player, action, probability)
            for number, each in enumerate(found, 1)
            for player, own in each.strategies.items()
            for action, probability in zip(game.actions[player], own["probabilities"], strict=True)
        ]
        tables = {"equilibria": table_of(["equilibrium", "player", "action", "probability"], rows)}
        if self._has_all_corners and len(found) == len(self._found):
            names = [list(game.actions)[player] for player in self._choosers]
            x, y = ([tuple(each.strategies[own]["probabilities"]) for each in found] for own in names)
            sets = enumerate(bimatrix.convex_sets(list(zip(x, y, strict=True))), 1)
            members = [(number, corner + 1) for number, corners in sets for corner in corners]
            tables["equilibrium_sets"] = table_of(["set", "equilibrium"], members)
        return Result(
            game.kind,
            name,
            "converged",
            " ".join([f"{count} found.", *self._notes]),
            self._relaxations,
            0.0,
            concept="mixed",
            equilibria=found if game.find == "all" else None,
            value=next(iter(first.objectives.values())) if has_value else None,
            tables=tables,
            **vars(first),
        )


def _listing_order(profile: Mixed) -> tuple[int, list[float]]:
    """A sort key: smaller supports first, then more probability on earlier actions."""
    probabilities = np.concatenate(profile)
    return int(np.count_nonzero(probabilities)), (-probabilities).round(9).tolist()
