"""Kind `polynomial`: zero-sum games in mixed strategies, absorbing ones too.

Each order's relaxation suggests atoms. Best responses add more, a linear program weighs them, and Newton's
method sharpens them. Only the players' global best responses to the outcome bound the value.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import InputError
from ...sim.model.problems import PolynomialGame
from ...sim.model.result import Certificate, Result
from ...sim.numerics.autodiff.graph import casadi
from ...sim.numerics.autodiff.kernel import Kernel
from ...sim.numerics.autodiff.symbolic import stack, symbols
from ...sim.numerics.autodiff.tape import Tape
from ...sim.numerics.finite.zero_sum import optimal_for_ratio
from ...sim.numerics.moments.mixed_allowance import MixedStrategyAllowance
from ...sim.numerics.moments.rational import rationals
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.moments.saddle import Mixture, polished
from ...sim.record.events import ActorsStarted, PhaseStarted
from ...sim.runtime.interface import ActorContext
from ...sim.runtime.local import in_process
from ...sim.tracing.assemble import OnProgress
from ...sim.tracing.flat import FlatProblem
from ..common.certificate import Gaps, refutation
from ..common.coordinator import Coordinator, Job, RunRequest
from ..options import Moment, resolve_auto
from ..sdp.client import SdpClient, TooLarge
from ..sdp.minimum import MinimizationOptions, MomentHierarchy
from ..sdp.scaled_program import ScaledProgram
from ..sdp.service import FindSaddle
from ..sdp.sets import UNPROVEN_BOX, as_rationals, compact

_ROUNDS, _EXTRA_ORDERS = 15, 3
_SHARP = 0.5
"""Best responses are added until each gains less than this share of its allowance."""


METHODS = (Moment,)


def prepare(game: PolynomialGame, request: RunRequest, _: OnProgress) -> Job:
    method = resolve_auto(request.method, Moment)
    both, sets, is_enclosed = FlatProblem(game.players), [], True
    parts = {key: both.trace(getattr(game, key)) for key in ("payoff", "continuation", "absorbing_payoff")}
    for key, part in parts.items():
        if as_rationals(both.x, part, (key,))[0].factors:
            raise InputError("this must be a polynomial, and it divides by a variable.", (key,))
    for player in game.players:
        own = FlatProblem([player])
        if (box := compact(own, own.form(0), (player.name,))).form is None:
            problem = (
                "no point meets these constraints."
                if box.is_proven
                else f"no point was found that meets these constraints. {UNPROVEN_BOX}"
            )
            raise InputError(problem, (player.name, "constraints"))
        sets.append(box.form)
        is_enclosed &= box.is_proven
    (paid, stays, later), now = parts.values(), game.discount
    rows = stack([form.function.call([own])[2] for form, own in zip(sets, both.own.values(), strict=True)])
    sides: Any = (
        np.concatenate([getattr(form, key) for form in sets]) for key in ("equal", "lower", "upper")
    )
    whole = RationalProgram.of(both.x, 0, [], rows, *sides)
    for slack in (stays, 1 - stays) if now < 1 else ():
        lowest = in_process(
            lambda context, slack=slack: MomentHierarchy(
                SdpClient(context), whole.minimizing(both.x, slack), MinimizationOptions("", threshold=-1e-6)
            ).run()
        )
        if lowest.value < -1e-6 and lowest.best is not None:
            raise InputError(
                f"this is a probability, and leaves 0 to 1 at {both.strategies(lowest.best.round(6))}.",
                ("continuation",),
            )
    ratio = [now * paid + (1 - now) * (1 - stays) * later, 1 - (1 - now) * stays]
    payoff = casadi.Function(
        "payoff", list(both.own.values()), [casadi.densify(casadi.SX(each)) for each in ratio]
    )
    # A change in the chance of going on trades the payoff of a stage for the absorbing one.
    at_stake = [now * paid, (1 - now) * later, (1 - now) * stays * (paid - later)]
    return partial(
        PolynomialCoordinator,
        game,
        _Model(
            payoff,
            casadi.Function(
                "stakes", list(both.own.values()), [casadi.densify(casadi.SX(each)) for each in at_stake]
            ),
            sets,
            is_enclosed,
        ),
        method,
    )


@dataclass(frozen=True)
class _Model:
    payoff: Any
    """Maps both players' points to the numerator and the denominator."""
    at_stake: Any
    """Maps them to the formulas whose terms the allowance is measured by."""
    sets: list[RationalProgram]
    is_enclosed: bool


@dataclass(frozen=True)
class _Candidate:
    """Each list has an entry for each player."""

    mixtures: list[Mixture]
    value: float
    allowed: list[float]
    gains: list[float]
    """Those of the best responses that are known."""
    bounds: tuple[float, ...] = (math.inf, math.inf)
    """What no response gains more than."""
    is_proven: bool = False

    def is_within(self, share: float) -> bool:
        return all(gain <= share * allowed for gain, allowed in zip(self.gains, self.allowed, strict=True))

    @property
    def rank(self) -> tuple[bool, bool, float, float]:
        return not self.is_proven, not self.is_within(1.0), sum(self.bounds), sum(self.gains)


class PolynomialCoordinator(Coordinator):
    def __init__(self, game: PolynomialGame, model: _Model, method: Moment, context: ActorContext) -> None:
        self._game, self._payoff, self._sets, self._method = game, model.payoff, model.sets, method
        self._context, self._is_enclosed = context, model.is_enclosed
        self._sdp, self._best, self._obstacle = (
            SdpClient(context, method.budget),
            None,
            "max_order was reached",
        )
        self._inputs = x, y = [symbols("point", len(each.lower)) for each in self._sets]
        top, bottom = self._payoff(x, y)
        self._kernel = Kernel(self._inputs, [top, bottom])
        self._stakes = [
            MixedStrategyAllowance(*pair, top / bottom, model.at_stake(x, y)) for pair in ((x, y), (y, x))
        ]
        self._pools = [each.descend(each.starts(8)) for each in self._sets]

    def run(self) -> None:
        self._context.emit(ActorsStarted(2, self._sdp.places))
        self._context.emit(PhaseStarted("moment"))
        views = [ScaledProgram(self._sdp, each) for each in self._sets]
        first, second = (len(each.inputs) for each in views)
        inputs = [each.padded(0, second) for each in views[0].inputs] + [
            each.padded(first, 0) for each in views[1].inputs
        ]
        top, bottom = (
            each.numerator
            for each in rationals(Tape(self._inputs, stack(self._payoff(*self._inputs))), inputs)[0]
        )
        degrees = np.add.reduceat(np.vstack([top.powers, bottom.powers]), [0, first], axis=1)
        least = max(int(degrees.max() + 1) // 2, *(each.region.least_order() for each in views))
        try:
            for order in range(least, (self._method.max_order or least + _EXTRA_ORDERS) + 1):
                regions = [each.region for each in views]
                saddle = self._sdp.ask(
                    FindSaddle(top, bottom, regions, order),
                    regions[0].size(order) + regions[1].size(order),
                    f"order {order}",
                )
                if saddle:
                    self._sdp.report("value", order, saddle.value, saddle.atoms[0].ranks)
                    for side, (view, atoms) in enumerate(zip(views, saddle.atoms, strict=True)):
                        self._add(side, self._projected(view.form, view.points(atoms.points)))
                if self._play():
                    return
        except TooLarge as refusal:
            self._obstacle = str(refusal)
        if self._best is None:
            self._play()

    def _play(self) -> bool:
        """Add best responses to the atoms until none gains, and say whether that is proven."""
        best = None
        for _ in range(_ROUNDS if all(map(len, self._pools)) else 0):
            top, bottom = self._tables(*self._pools)
            if (weights := optimal_for_ratio(top, bottom)) is None:
                break
            rough = [
                Mixture(own[own > 0], pool[own > 0]) for own, pool in zip(weights, self._pools, strict=True)
            ]
            value = self._value(rough)
            problems = [self._response(side, rough[1 - side]) for side in (0, 1)]
            for mixtures in filter(None, [polished(self._payoff, problems, rough, value), rough]):
                candidate = self._answered(mixtures)
                best = candidate if best is None or candidate.rank < best.rank else best
                if best.is_within(_SHARP):
                    break
            if best and best.is_within(_SHARP):
                break
        if best is None:
            return False
        best, replies = self._bounded(best)
        if not best.is_within(1.0) and (moved := self._answered(replies)).is_within(1.0):
            # At a flat optimum, a global search places an atom more sharply than Newton's method does.
            best = self._bounded(moved)[0]
        self._best = best if self._best is None or best.rank < self._best.rank else self._best
        return self._best.is_proven

    def _answered(self, mixtures: list[Mixture]) -> _Candidate:
        value, gains, allowed = self._value(mixtures), [], []
        for side in (0, 1):
            form = self._response(side, mixtures[1 - side])
            own, pool = mixtures[side].points, self._pools[side]
            starts = np.vstack([own, pool[np.argmin(form.values(pool))], form.starts(3)])
            points = np.vstack([own, form.descend(starts)])
            self._add(side, points)
            costs = form.values(points)
            gains.append(max(0.0, (2 * side - 1) * value - float(costs.min())))
            pair = mixtures[side], mixtures[1 - side]
            allowed.append(
                self._stakes[side].allowed(self._method.gap_tolerance, value, *pair, points[costs.argmin()])
            )
        return _Candidate(mixtures, value, allowed, gains)

    def _bounded(self, candidate: _Candidate) -> tuple[_Candidate, list[Mixture]]:
        """With global bounds on the gains. Also its mixtures with each atom at the nearest best response."""
        gains, bounds, replies, is_proven = [], [], [], candidate.is_within(1.0)
        for side, own in enumerate(candidate.mixtures):
            cost = (2 * side - 1) * candidate.value
            threshold = cost - candidate.allowed[side]
            goal = MinimizationOptions(
                f"response of {self._game.players[side].name}",
                self._method.gap_tolerance,
                threshold if candidate.is_within(1.0) else None,
                max_order=self._method.max_order,
            )
            form = self._response(side, candidate.mixtures[1 - side])
            search = MomentHierarchy(self._sdp, form, goal, own.points).run()
            self._add(side, found := search.minimizers)
            gains.append(max(candidate.gains[side], cost - search.value))
            bounds.append(max(gains[-1], cost - search.lower))
            is_proven &= search.is_closed and search.value >= threshold
            nearest = np.abs((own.points[:, None] - found) / form.size).max(axis=2).argmin(axis=1)
            replies.append(Mixture(own.weights, found[nearest]))
        return replace(candidate, gains=gains, bounds=tuple(bounds), is_proven=is_proven), replies

    def _response(self, side: int, rival: Mixture) -> RationalProgram:
        x = self._inputs[side]
        pairs = [self._payoff(*(x, casadi.DM(point))[:: 1 - 2 * side]) for point in rival.points]
        top, bottom = (casadi.dot(casadi.DM(rival.weights), stack(each)) for each in zip(*pairs, strict=True))
        return self._sets[side].minimizing(x, (2 * side - 1) * top / bottom)

    def _projected(self, form: RationalProgram, points: Array) -> Array:
        x = form.parts()[0]
        nearest = (
            form.minimizing(x, casadi.sumsqr((x - point) / form.size)).descend(point[None])
            for point in points
            if not len(form.feasible(point[None]))
        )
        return np.vstack([form.feasible(points), *nearest])

    def _add(self, side: int, points: Array) -> None:
        joined = np.vstack([self._pools[side], points])
        self._pools[side] = joined[
            np.sort(np.unique((joined / self._sets[side].size).round(9), axis=0, return_index=True)[1])
        ]

    def _tables(self, ours: Array, theirs: Array) -> list[Array]:
        pairs = np.repeat(ours, len(theirs), axis=0), np.tile(theirs, (len(ours), 1))
        return [each.reshape(len(ours), len(theirs)) for each in self._kernel(*pairs)]

    def _value(self, mixtures: list[Mixture]) -> float:
        top, bottom = (
            mixtures[0].weights @ each @ mixtures[1].weights
            for each in self._tables(*(each.points for each in mixtures))
        )
        return float(top / bottom) + 0.0

    def result(self) -> Result:
        game, best, names = self._game, self._best, [each.name for each in self._game.players]
        nothing = Certificate("unchecked", "There are no strategies to check.")
        result = Result(
            game.kind,
            "moment",
            "not-converged",
            f"No strategies were found, and {self._obstacle}.",
            self._sdp.reported,
            0.0,
            nothing,
        )
        if best is None:
            return result
        bounds = best.bounds if self._is_enclosed else (math.inf, math.inf)
        gaps, allowed = best.gains, best.allowed
        if best.is_proven and self._is_enclosed:
            level, says = "global", "Moment bounds show that neither player can gain more than the tolerance."
            # A move within the resolution of the decisions is forgiven whatever it gains.
            gaps, allowed = bounds, np.maximum(allowed, bounds).tolist()
        elif best.is_within(1.0):
            level, says = (
                "local",
                "A search found no gain to speak of, but the moment bounds do not prove that.",
            )
        else:
            level, says = "refuted", refutation("a best response", max(gaps))
        low, high = best.value - bounds[1], best.value + bounds[0]
        doubt = (
            f"The bounds do not meet: the value lies between {low:.6g} and {high:.6g}, and {self._obstacle}."
        )
        strategies = {
            player.name: {
                "atoms": [
                    {
                        "weight": float(own.weights[row]),
                        "point": FlatProblem([player]).strategies(own.points[row])[player.name],
                    }
                    for row in np.argsort(-own.weights, kind="stable")
                ]
            }
            for player, own in zip(game.players, best.mixtures, strict=True)
        }
        return replace(
            result,
            status="converged" if level == "global" else "not-converged",
            message="Each player's best response to the other's atoms bounds the value."
            if level == "global"
            else doubt
            if self._is_enclosed
            else UNPROVEN_BOX,
            certificate=Gaps(names, gaps, allowed).certificate(level, says),
            concept="mixed" if level == "global" else None,
            strategies=strategies,
            objectives=dict.fromkeys(names, best.value),
            value=best.value,
            bounds=[low, high],
        )
