"""Algorithms 1 and 2 of Flam and Ruszczynski (2006), for convex-concave games.

L(x, y) is the Nikaido-Isoda function: the weighted sum of what each player saves by moving alone from
x to y. Both algorithms take the paper's easy choice for the prediction that they do not regularize.
Lengths are measured in a diagonal metric fitted to the game, unless the user gives the paper's rho.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...agents.messages import EvaluateCosts, Project, ProjectDirection, TrialCosts
from ...sim.model.arrays import Array
from ...sim.numerics.complementarity.anderson import Anderson
from ..common.player_pool import PlayerPool, Signals
from ..options import CoordinatorRegularization, PartialRegularization, PriceCoordination
from ..search.loop import AlgorithmState, Termination
from .linearization import Linearization, assemble
from .price_coordination import PriceIteration
from .price_rounds import Curvatures, ProximalCentre

_INNER_ROUNDS = 200


@dataclass(frozen=True)
class Prediction:
    """A predicted profile, the gap L(x, y+) - L(x+, x), and the gradients g_x and g_y."""

    profile: Array
    prices: Array
    gap: float
    gradients: tuple[Array, Array]


class _SubproblemFailed(Exception):
    """A subproblem has no solution."""


class Regularization:
    patience = 300

    def __init__(self, pool: PlayerPool, options: PartialRegularization | CoordinatorRegularization) -> None:
        self._pool, self._traced, self._options = pool, pool.traced, options
        self._predict = (
            self._predict_players if isinstance(options, PartialRegularization) else self._predict_coordinator
        )
        self._metric = np.empty(0)

    def begin(self, profile: Array) -> AlgorithmState:
        prices = np.zeros(len(self._traced.shared))
        try:
            self._metric = self._traced.size(profile) ** -2
            return AlgorithmState(profile=self._project(profile, profile)[0], prices=prices)
        except _SubproblemFailed:
            return AlgorithmState(
                profile=profile, termination=Termination("not-converged", "it found no feasible start")
            )

    def step(self, state: AlgorithmState) -> AlgorithmState:
        assert state.prices is not None
        x = state.profile
        try:
            linear = self._fit(x, state.prices, first=np.isinf(state.residual))
            prediction = self._predict(linear, state.prices)
            residual = self._residual(linear, prediction)
            state = AlgorithmState(
                profile=x,
                prices=prediction.prices,
                residual=residual,
                measures={"nikaido-isoda gap": prediction.gap},
            )
            if residual <= self._options.tolerance:
                return state
            directions = [self._descent(x, gradient, residual) for gradient in prediction.gradients]
            length = (
                self._options.relaxation * prediction.gap / np.sum([self._metric @ d**2 for d in directions])
            )
            proposals = [self._project(x + length * direction, x)[0] for direction in directions]
            if self._options.tangent_cone and prediction.gap > 1e3 * self._noise(linear):
                proposals = self._unjammed(x, prediction, length, proposals)
            return replace(state, profile=(proposals[0] + proposals[1]) / 2)
        except _SubproblemFailed as stuck:
            return replace(state, termination=Termination("not-converged", str(stuck)))

    def _unjammed(
        self, x: Array, prediction: Prediction, length: float, proposals: list[Array]
    ) -> list[Array]:
        """Lengthen a step that a nearly tight constraint, which the cone does not know, has cut short.

        The paper's step aims to close the gap to first order. Any projected gradient step that does not
        overshoot that aim brings the profile nearer to the equilibrium, as in the paper's Lemma 2.
        """
        aim = min(1.0, self._options.relaxation) * prediction.gap
        for _ in range(30):
            closed = float(
                sum(g @ (x - there) for g, there in zip(prediction.gradients, proposals, strict=True))
            )
            if not 0 < closed < aim / 2:
                break
            length *= aim / closed
            proposals = [self._project(x - length * g / self._metric, x)[0] for g in prediction.gradients]
        return proposals

    def _noise(self, linear: Linearization) -> float:
        return 1e-13 * float(linear.slope @ self._traced.size(linear.signals.profile))

    def _predict_players(self, linear: Linearization, prices: Array) -> Prediction:
        """Problem (5). The players solve it themselves, kept feasible by the operator's prices."""
        here, x = linear.signals, linear.signals.profile
        auction = PriceIteration(
            self._pool, PriceCoordination(tolerance=1e-16), ProximalCentre(here, self._pull)
        )
        answer = auction.begin(x, prices)
        for _ in range(_INNER_ROUNDS if len(prices) else 1):
            answer = auction.step(answer)
            if answer.termination:
                raise _SubproblemFailed(answer.termination.reason)
            if answer.residual <= max(1e-15, 1e-3 * self._traced.distance(x, answer.profile)):
                break
        assert answer.prices is not None
        y, prices = answer.profile, answer.prices
        at_x, at_y = self._evaluate(here, x), self._evaluate(here, y)
        own = self._gradient(at_x)
        saving = self._saving(at_x, at_y, (own + self._gradient(at_y)) / 2, x, y)
        gap = self._sharpened(saving, linear, y, prices, self._gradient(at_y) - own)
        return Prediction(y, prices, gap, (own + self._spillover(at_x, at_y), own))

    def _predict_coordinator(self, linear: Linearization, prices: Array) -> Prediction:
        """Problem (6), by projected gradient steps. The players supply the gradients of their costs."""
        x, anderson = linear.signals.profile, Anderson(20)
        own = self._gradient(self._evaluate(linear.signals, x))
        trial, gradient, length = x, own, 1 / (2 + (self._pull / self._metric).max())
        for _ in range(_INNER_ROUNDS):
            predicted, multipliers = self._project(
                trial - length * (gradient + self._pull * (trial - x)) / self._metric, trial
            )
            prices = multipliers / length
            if self._traced.distance(trial, predicted) <= max(
                1e-15, 1e-2 * self._traced.distance(x, predicted)
            ):
                break
            before = trial, gradient
            trial = np.clip(
                anderson.propose(trial, predicted, np.sqrt(self._metric)),
                self._traced.lower,
                self._traced.upper,
            )
            gradient = self._coordinators_gradient(trial, x)[0]
            change, move = gradient - before[1], trial - before[0]
            bend = (
                np.sqrt((change**2 / self._metric).sum() / (self._metric @ move**2))
                + (self._pull / self._metric).max()
            )
            if not np.isfinite(gradient).all():
                trial, gradient, length = *before, length / 4
                anderson.forget()
            elif bend * length > 1.5 and self._traced.distance(trial, before[0]) > 1e-12:
                length = 1 / bend
                anderson.forget()
        else:
            raise _SubproblemFailed(
                "the coordinator's problem does not settle, so the game is probably not convex-concave"
            )
        gradient, moved, stayed = self._coordinators_gradient(predicted, x)
        saving = self._saving(stayed, moved, (own + gradient) / 2, x, predicted)
        gap = self._sharpened(saving, linear, predicted, prices, gradient - own)
        return Prediction(predicted, prices, gap, (own, self._gradient(stayed)))

    def _coordinators_gradient(
        self, trial: Array, x: Array
    ) -> tuple[Array, list[TrialCosts], list[TrialCosts]]:
        """The gradient of L(trial, x) by `trial`, and the costs of following it and of staying at x."""
        there = self._pool.publish(trial, relaxed=True)
        moved, stayed = self._evaluate(there, trial), self._evaluate(there, x)
        return self._gradient(moved) + self._spillover(moved, stayed), moved, stayed

    def _saving(
        self, before: list[TrialCosts], after: list[TrialCosts], slope: Array, x: Array, y: Array
    ) -> float:
        """Over short moves, costs cancel to rounding error, so the mean slope gives their difference."""
        if self._traced.distance(x, y) < 1e-4:
            return float(slope @ (x - y))
        return float(sum((old.cost - new.cost).sum() for old, new in zip(before, after, strict=True)))

    def _sharpened(self, gap: float, linear: Linearization, y: Array, prices: Array, change: Array) -> float:
        """The gap is of second order in the move, so first-order errors in feasibility are taken out."""
        x = linear.signals.profile
        gap -= float(
            prices @ self._pool.evaluate_shared(self._pool.publish(y, relaxed=True).values, prices).excess
        )
        least = float(self._pull @ (y - x) ** 2 + max(0.0, change @ (y - x)) / 2)
        return gap if gap > max(self._noise(linear), least) else least

    def _residual(self, linear: Linearization, prediction: Prediction) -> float:
        """The move, or the force that it stands for when a large rho keeps it short."""
        move = np.abs(prediction.profile - linear.signals.profile)
        return float(
            (move * np.maximum(1 / self._traced.size(prediction.profile), self._pull / linear.slope)).max()
        )

    def _descent(self, x: Array, gradient: Array, residual: float) -> Array:
        direction = -gradient / self._metric
        if not np.isfinite(direction).all():
            raise _SubproblemFailed("a marginal cost is not finite at the present profile")
        if not self._options.tangent_cone:
            return direction
        margin = max(1e-13, min(1e-6, 0.01 * residual**2))
        return self._pool.ask_operator(ProjectDirection(x, direction, self._metric, margin))

    def _project(self, target: Array, near: Array) -> tuple[Array, Array]:
        found = (
            self._pool.ask_operator(Project(target, self._metric, near))
            if np.isfinite(target).all()
            else None
        )
        if found is None:
            raise _SubproblemFailed("a step could not be projected on the feasible set")
        return found

    def _fit(self, x: Array, prices: Array, first: bool) -> Linearization:
        """The proofs need a fixed metric, so it is fitted again only when it has gone far out of date."""
        linear, rho = Linearization(self._pool, x, None, prices), self._options.proximal_weight
        stiffness = Curvatures.of(linear, self._traced.size(x))
        fitted = stiffness.own + stiffness.rivals + stiffness.shared if rho is None else np.ones_like(x)
        if first or np.abs(np.log(fitted / self._metric)).max() > np.log(10):
            self._metric = fitted
        self._pull = self._metric * (rho or 0.25)
        return linear

    def _evaluate(self, signals: Signals, trial: Array) -> list[TrialCosts]:
        return self._pool.ask_players(lambda shard: EvaluateCosts(shard.situation(signals), shard.of(trial)))

    def _gradient(self, evaluations: list[TrialCosts]) -> Array:
        return self._traced.join([each.gradient for each in evaluations])

    def _spillover(self, first: list[TrialCosts], second: list[TrialCosts]) -> Array:
        """The rivals' costs in `first` less those in `second`, differentiated by each player's variables."""
        traced, total, own = self._traced, np.zeros(self._traced.signals), []
        for form, one, other in zip(traced.templates, first, second, strict=True):
            difference = one.externality - other.externality
            total[form.reads] += difference.sum(axis=0)
            own.append(one.own_slopes.transposed().times(difference))
        writes = [form.writes for form in traced.templates]
        slopes = assemble([each.term_slopes for each in first], writes, None, traced.signals)
        return slopes.matrix().T @ total - traced.join(own)
