"""Kind `polynomial`: zero-sum games in mixed strategies, absorbing ones too.

Each order's relaxation suggests atoms. Best responses add more, a linear program weighs them, and Newton's
method sharpens them. Only the players' global best responses to the outcome bound the value.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..sim.model.arrays import Array, magnitude
from ..sim.model.errors import InputError
from ..sim.model.problems import PolynomialGame
from ..sim.model.result import Certificate, Result
from ..sim.numerics.autodiff.graph import casadi
from ..sim.numerics.autodiff.symbolic import stack, symbols
from ..sim.numerics.finite.zero_sum import optimal_for_ratio
from ..sim.numerics.kernel import Kernel
from ..sim.numerics.moments.form import Form
from ..sim.numerics.moments.rational import rationals
from ..sim.numerics.moments.saddle import Mixture, polished
from ..sim.numerics.tape import Tape
from ..sim.record.events import ActorsStarted, PhaseStarted
from ..sim.runtime.interface import Stage
from ..sim.runtime.local import in_process
from ..sim.tracing.flat import Flat
from .options import Moment
from .sdp.client import Sdp, TooLarge
from .sdp.minimum import Goal, Hierarchy
from .sdp.service import FindSaddle
from .sdp.sets import as_rationals, compact
from .sdp.view import View
from .task import Task, TaskJob

_ROUNDS, _EXTRA_ORDERS = 15, 3


def job_for(game: PolynomialGame, method: Moment) -> TaskJob:
    both, sets = Flat(game.players), []
    parts = {key: both.trace(getattr(game, key)) for key in ("payoff", "continuation", "absorbing_payoff")}
    for key, part in parts.items():
        if as_rationals(both.x, part, (key,))[0].factors:
            raise InputError("this must be a polynomial, and it divides by a variable.", (key,))
    for player in game.players:
        own = Flat([player])
        if (form := compact(own, own.form(0), (player.name,))) is None:
            raise InputError("no point meets these constraints.", (player.name, "constraints"))
        sets.append(form)
    (paid, stays, later), now = parts.values(), game.discount
    rows = stack([form.function.call([own])[2] for form, own in zip(sets, both.own.values(), strict=True)])
    sides: Any = (
        np.concatenate([getattr(form, key) for form in sets]) for key in ("equal", "lower", "upper")
    )
    whole = Form.of(both.x, 0, [], rows, *sides)
    for slack in (stays, 1 - stays) if now < 1 else ():
        lowest = in_process(
            lambda stage, slack=slack: Hierarchy(
                Sdp(stage), whole.minimizing(both.x, slack), Goal("", threshold=-1e-6)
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
    return TaskJob(partial(PolynomialTask, game, payoff, sets, method))


@dataclass(frozen=True)
class _Candidate:
    mixtures: list[Mixture]
    value: float
    allowed: float
    reached: list[float]
    """What each player's best known response earns or pays."""
    proven: tuple[float, ...] = (math.inf, -math.inf)

    @property
    def gap(self) -> float:
        return self.reached[0] - self.reached[1]


class PolynomialTask(Task):
    def __init__(
        self, game: PolynomialGame, payoff: Any, sets: list[Form], method: Moment, stage: Stage
    ) -> None:
        self._game, self._payoff, self._sets, self._method, self._stage = game, payoff, sets, method, stage
        self._sdp, self._best, self._obstacle = Sdp(stage, method.budget), None, "max_order was reached"
        self._inputs = [symbols("point", len(each.lower)) for each in sets]
        self._kernel = Kernel(self._inputs, payoff(*self._inputs))
        self._pools = [each.descend(each.starts(8)) for each in sets]

    def run(self) -> None:
        self._stage.emit(ActorsStarted(2, self._sdp.places))
        self._stage.emit(PhaseStarted("moment"))
        views = [View(self._sdp, each) for each in self._sets]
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
            for mixtures in filter(None, [polished(self._payoff, self._sets, rough, value), rough]):
                candidate = self._answered(mixtures)
                best = candidate if best is None or candidate.gap < best.gap else best
                if best.gap <= best.allowed / 10:
                    break
            if best and best.gap <= best.allowed / 10:
                break
        if best is None:
            return False
        searches = [self._globally(side, best) for side in (0, 1)]
        best = replace(
            best,
            reached=[-searches[0].value, searches[1].value],
            proven=(-searches[0].lower, searches[1].lower),
        )
        if self._best is None or (best.proven[0] - best.proven[1], best.gap) < (
            self._best.proven[0] - self._best.proven[1],
            self._best.gap,
        ):
            self._best = best
        return self._is_proven()

    def _answered(self, mixtures: list[Mixture]) -> _Candidate:
        reached = []
        for side in (0, 1):
            form = self._response(side, mixtures[1 - side])
            own, pool = mixtures[side].points, self._pools[side]
            starts = np.vstack([own, pool[np.argmin(form.values(pool))], form.starts(3)])
            points = np.vstack([own, form.descend(starts)])
            self._add(side, points)
            reached.append((2 * side - 1) * float(form.values(points).min()))
        return _Candidate(mixtures, self._value(mixtures), self._allowance(mixtures), reached)

    def _allowance(self, mixtures: list[Mixture]) -> float:
        """By what moves of the atoms' own size put at stake. Far corners of the sets do not count."""
        moved = [
            np.vstack([each.points, form.moves_around(each.points[each.weights.argmax()])])
            for form, each in zip(self._sets, mixtures, strict=True)
        ]
        value, ratios = self._value(mixtures), np.divide(*self._tables(*moved))
        swing = float(np.quantile(magnitude(ratios - value), 0.9))
        return self._method.gap_tolerance * (min(abs(value), 10 * swing) + 0.1 * swing) + 1e-13 * abs(value)

    def _globally(self, side: int, candidate: _Candidate) -> Hierarchy:
        threshold = (2 * side - 1) * candidate.value - candidate.allowed
        goal = Goal(
            f"response of {self._game.players[side].name}",
            threshold=threshold if candidate.gap <= candidate.allowed else None,
            max_order=self._method.max_order,
        )
        search = Hierarchy(
            self._sdp,
            self._response(side, candidate.mixtures[1 - side]),
            goal,
            candidate.mixtures[side].points,
        ).run()
        self._add(side, search.minimizers)
        return search

    def _response(self, side: int, rival: Mixture) -> Form:
        x = self._inputs[side]
        pairs = [self._payoff(*(x, casadi.DM(point))[:: 1 - 2 * side]) for point in rival.points]
        top, bottom = (casadi.dot(casadi.DM(rival.weights), stack(each)) for each in zip(*pairs, strict=True))
        return self._sets[side].minimizing(x, (2 * side - 1) * top / bottom)

    def _projected(self, form: Form, points: Array) -> Array:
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

    def _is_proven(self) -> bool:
        best = self._best
        return (
            best is not None
            and max(best.proven[0] - best.value, best.value - best.proven[1]) <= 1.001 * best.allowed
        )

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
        gaps = dict(
            zip(
                names,
                [max(0.0, best.reached[0] - best.value), max(0.0, best.value - best.reached[1])],
                strict=True,
            )
        )
        if self._is_proven():
            level, says = "global", "Moment bounds show that neither player can gain more than the tolerance."
        elif max(gaps.values()) <= best.allowed:
            level, says = (
                "local",
                "A search found no gain to speak of, but the moment bounds do not prove that.",
            )
        else:
            level, says = (
                "refuted",
                f"This is no equilibrium: a best response gains {max(gaps.values()):.6g}.",
            )
        between = f"between {best.proven[1]:.6g} and {best.proven[0]:.6g}"
        strategies = {
            player.name: {
                "atoms": [
                    {
                        "weight": float(own.weights[row]),
                        "point": Flat([player]).strategies(own.points[row])[player.name],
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
            else f"The bounds do not meet: the value lies {between}, and {self._obstacle}.",
            certificate=Certificate(level, says, max(gaps.values()), gaps),
            concept="mixed" if level == "global" else None,
            strategies=strategies,
            objectives=dict.fromkeys(names, best.value),
            value=best.value,
            bounds=[best.proven[1], best.proven[0]],
        )
