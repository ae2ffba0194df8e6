"""All equilibria of a finite game, or one."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from ...sim.model.errors import InputError
from ...sim.model.finite import FiniteGame
from ...sim.model.result import Certificate, Equilibrium, Result, table_of
from ...sim.numerics.finite import bimatrix, logit, subdivision, zero_sum
from ...sim.numerics.finite.payoffs import Mixed, is_among, mixed_at
from ...sim.numerics.finite.polish import polish
from ...sim.numerics.moments.polynomial import NotPolynomial
from ...sim.record.events import ActorsStarted, Advanced, Noted, PhaseStarted
from ...sim.runtime.interface import ActorContext, Interrupted
from ...sim.tracing.assemble import OnProgress
from ..common.coordinator import Coordinator, Job, RunRequest
from ..common.given_profile import CheckRequest
from ..options import Moment, SupportEnumeration, resolve_auto
from ..sdp.client import SdpClient, TooLarge
from .certificate import mixed_of, start_players, tables_of, weighed
from .moments import climb
from .punishment import PunishmentCoordinator

_MAX_MOMENT_VARIABLES = 40
METHODS = (SupportEnumeration, Moment)


def prepare(game: FiniteGame, request: RunRequest, _: OnProgress) -> Job:
    """The job that finds what the game asks for: equilibria or min-max payoffs."""
    request.refuse_behaviors()
    if game.find != "minmax":
        return partial(
            FiniteCoordinator, game, resolve_auto(request.method, SupportEnumeration), request.actors
        )
    if isinstance(request.method, SupportEnumeration):
        raise InputError("min-max payoffs need auto or moment.", ("method", "name"))
    return partial(PunishmentCoordinator, game, resolve_auto(request.method, Moment))


def certify(game: FiniteGame, request: CheckRequest) -> Certificate:
    """Check a mixed profile that was computed elsewhere."""
    profiles = [mixed_of(game, request.strategies)]
    return weighed(start_players(request.context, game, 1), game, profiles, request.tolerance)[0].certificate


class FiniteCoordinator(Coordinator):
    def __init__(
        self, game: FiniteGame, method: Moment | SupportEnumeration, actors: int | None, context: ActorContext
    ) -> None:
        self._game, self._method, self._context, self._pool = (
            game,
            method,
            context,
            start_players(context, game, actors),
        )
        self._kept = tables_of(game).undominated()
        self._tables = tables_of(game).restricted(self._kept)
        self._scaled, self._found = self._tables.normalized(), list[Mixed]()
        self._checked: list[Equilibrium] = []
        self._complete, self._story, self._steps = False, list[str](), 0
        self._deadline, self._ticked = time.monotonic() + method.time_limit, 0.0

    def run(self) -> None:
        method, tables, wants_all = self._method, self._tables, self._game.find == "all"
        sdp = SdpClient(self._context, method.budget) if isinstance(method, Moment) else None
        self._context.emit(ActorsStarted(len(tables.shape), self._pool.places | (sdp.places if sdp else {})))
        if max(tables.shape) == 1:
            self._found, self._complete = (
                [mixed_at(np.empty(0), [[0]] * len(tables.shape), tables.shape)],
                True,
            )
            self._story.append("Strict dominance leaves one profile.")
        elif tables.is_constant_sum:
            self._solve_linear_program()
        elif isinstance(method, Moment) and sdp:
            self._climb(sdp, method)
        if wants_all and not self._complete:
            self._enumerate()
        if not self._found:
            self._context.emit(PhaseStarted("logit path"))
            self._found += filter(
                None, [logit.one_equilibrium(self._scaled, lambda: self._tick(0.0) or True)]
            )
        self._context.emit(PhaseStarted("certificate"))
        profiles = sorted(
            map(self._whole, self._found),
            key=lambda each: (
                np.count_nonzero(np.concatenate(each)),
                (-np.concatenate(each)).round(9).tolist(),
            ),
        )
        checked = weighed(self._pool, self._game, profiles[: None if wants_all else 1], method.gap_tolerance)
        self._checked = [each for each in checked if each.certificate.level == "global"]
        self._complete &= len(self._checked) == len(self._found)

    def _solve_linear_program(self) -> None:
        self._context.emit(PhaseStarted("linear program"))
        self._story.append("The payoffs have a constant sum, so the game is a linear program.")
        payoffs = self._tables.players[0].top
        if (rough := zero_sum.optimal_strategies(payoffs)) and (found := polish(self._scaled, rough)):
            self._found, self._complete = [found], zero_sum.is_unique(payoffs, found)

    def _climb(self, sdp: SdpClient, method: Moment) -> None:
        self._context.emit(PhaseStarted("moment"))
        try:
            if (free := sum(self._tables.shape) - len(self._tables.shape)) > _MAX_MOMENT_VARIABLES:
                raise TooLarge(f"a relaxation of {free} probabilities has too many moments to be built")
            order = climb(
                sdp,
                self._scaled,
                method.max_order,
                self._found,
                lambda: self._game.find == "one" and bool(self._found),
            )
            if order or self._game.find == "all":
                self._story.append(
                    f"The relaxation of order {order} is flat." if order else "No relaxation was flat."
                )
        except (TooLarge, NotPolynomial) as refusal:
            self._story.append(f"No relaxation was flat, and {refusal}.")
            self._context.emit(Noted(self._story[-1]))
        finally:
            self._steps = sdp.reported
        self._deadline = time.monotonic() + method.time_limit

    def _enumerate(self) -> None:
        """Numerical ranks prove nothing, so this also is the check that a list is complete."""
        self._context.emit(PhaseStarted("support enumeration"))
        if bimatrix.fits(self._tables):
            found, self._complete = bimatrix.extreme_equilibria(self._tables, self._tick)
        else:
            found, self._complete = subdivision.all_equilibria(self._scaled, self._tick)
        missed = sum(not is_among(each, self._found, 1e-6) for each in found)
        if missed and isinstance(self._method, Moment):
            self._story.append(f"The check of all supports found {missed} more.")
        # Newton's method stops anywhere on a continuum, which its corners describe better.
        is_all = self._complete or (bimatrix.fits(self._tables) and time.monotonic() < self._deadline)
        self._found = found + [each for each in self._found if not is_all and not is_among(each, found, 1e-6)]
        if self._complete:
            self._story.append("Every other profile of supports is ruled out.")
        elif time.monotonic() >= self._deadline:
            self._story.append(
                "time_limit ended the search of the supports, so there may be more equilibria."
            )
        elif is_all:
            self._story.append(
                "The game is degenerate, and its equilibria are not isolated: these are the corners of "
                "their sets."
            )
        else:
            self._story.append(
                "The game is degenerate, or nearly so: these equilibria may not be isolated, and there "
                "may be others."
            )

    def _tick(self, share: float) -> bool:
        if self._context.should_stop():
            raise Interrupted
        if (now := time.monotonic()) > self._ticked + 0.2 and share:
            self._ticked = now
            self._context.emit(Advanced(share, f"{share:.1%} of the supports"))
        return now < self._deadline

    def _whole(self, profile: Mixed) -> Mixed:
        return [
            np.bincount(kept, own, len(actions)).astype(float)
            for kept, own, actions in zip(self._kept, profile, self._game.actions.values(), strict=True)
        ]

    def result(self) -> Result:
        game, found, name = self._game, self._checked, self._method.name
        if not found:
            nothing = Certificate("unchecked", "There is no profile to check.")
            message = " ".join(
                [*self._story, "No equilibrium passed the check; the payoffs may differ too widely in size."]
            )
            return Result(game.kind, name, "not-converged", message, self._steps, 0.0, nothing)
        count = "One equilibrium was" if len(found) == 1 else f"{len(found):,} equilibria were"
        first = replace(found[0], certificate=replace(found[0].certificate, complete=self._complete))
        has_value = tables_of(game).is_constant_sum or tables_of(game).is_zero_sum
        rows = [
            (number, player, action, chance)
            for number, each in enumerate(found, 1)
            for player, own in each.strategies.items()
            for action, chance in zip(game.actions[player], own["probabilities"], strict=True)
        ]
        table = table_of(["equilibrium", "player", "action", "probability"], rows)
        return Result(
            game.kind,
            name,
            "converged",
            " ".join([f"{count} found.", *self._story]),
            self._steps,
            0.0,
            concept="mixed",
            equilibria=found if game.find == "all" else None,
            value=next(iter(first.objectives.values())) if has_value else None,
            tables={"equilibria": table},
            **vars(first),
        )
