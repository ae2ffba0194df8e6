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
from ...sim.numerics.tolerances import ACTIVE_BOUND, ROUNDING, UNIT_ROUNDOFF
from ..common.player_pool import PlayerPool, Signals
from ..options import CoordinatorRegularization, PartialRegularization, PriceCoordination
from ..search.loop import AlgorithmState, Termination
from .linearization import Linearization, assemble
from .price_coordination import PriceIteration
from .price_rounds import Curvatures, ProximalCentre

_INNER_ROUNDS = 200
"""The most iterations that one prediction may take."""
_PLAYERS_ACCURACY, _COORDINATOR_ACCURACY = 1e-3, 1e-2
"""Problems (5) and (6) count as solved once an inner step is this small beside the whole predicted move."""
_LEAST_INNER_STEP = 1e-15
"""An inner step of this relative length is rounding error, and ends a prediction too."""
_ROUNDING_ERROR = 1e-13
"""The relative rounding error that is assumed in the gap and in a constraint's slack."""
_SHORT_MOVE = 1e-4
"""Below this relative distance a difference of costs loses too many digits, so gradients are used instead."""
_CONE_MARGIN = 0.01
"""The tangent cone treats a constraint as active up to a slack of this times the squared residual."""


@dataclass(frozen=True)
class Prediction:
    """The result of the paper's two prediction steps at a profile x."""

    profile: Array
    """y+ in Algorithm 1, where x+ = x, and x+ in Algorithm 2, where y+ = x."""
    prices: Array
    """The multipliers of the shared constraints in the subproblem."""
    gap: float
    """L(x, y+) - L(x+, x), the numerator of the step size."""
    gradients: tuple[Array, Array]
    """The paper's g_x and g_y."""


class _SubproblemFailed(Exception):
    """A prediction, a direction or a projection could not be computed. The text says why."""


class Regularization:
    """Algorithm 1 for `PartialRegularization` options, and Algorithm 2 for `CoordinatorRegularization`."""

    patience = 300

    def __init__(
        self,
        pool: PlayerPool,
        options: PartialRegularization | CoordinatorRegularization,
        prices: Array | None = None,
    ) -> None:
        """`prices` are the first shadow prices, which are zero by default."""
        self._pool, self._traced, self._options = pool, pool.traced, options
        is_partial = isinstance(options, PartialRegularization)
        self._predict = self._predict_players if is_partial else self._predict_coordinator
        self._metric = np.empty(0)
        self._prices = np.zeros(len(pool.traced.shared)) if prices is None else prices

    def begin(self, profile: Array) -> AlgorithmState:
        """Start at the projection of `profile` on the feasible set."""
        try:
            self._metric = self._traced.size(profile) ** -2
            return AlgorithmState(profile=self._project(profile, profile)[0], prices=self._prices)
        except _SubproblemFailed:
            termination = Termination("not-converged", "it found no feasible start")
            return AlgorithmState(profile=profile, termination=termination)

    def step(self, state: AlgorithmState) -> AlgorithmState:
        """Predict, take a projected step against each of g_x and g_y, and average the two results."""
        assert state.prices is not None
        x = state.profile
        try:
            linear = self._linearize(x, state.prices, first=np.isinf(state.residual))
            prediction = self._predict(linear, state.prices)
            residual = self._residual(linear, prediction)
            measures = {"nikaido-isoda gap": prediction.gap}
            state = AlgorithmState(profile=x, prices=prediction.prices, residual=residual, measures=measures)
            if residual <= self._options.tolerance:
                return state
            directions = [self._descent_direction(x, gradient, residual) for gradient in prediction.gradients]
            squared_norm = np.sum([self._metric @ d**2 for d in directions])
            length = self._options.relaxation * prediction.gap / squared_norm
            proposals = [self._project(x + length * direction, x)[0] for direction in directions]
            if self._options.tangent_cone and prediction.gap > 1e3 * self._gap_rounding(linear):
                proposals = self._lengthen_step(x, prediction, length, proposals)
            return replace(state, profile=(proposals[0] + proposals[1]) / 2)
        except _SubproblemFailed as failure:
            return replace(state, termination=Termination("not-converged", str(failure)))

    def _lengthen_step(
        self, x: Array, prediction: Prediction, length: float, proposals: list[Array]
    ) -> list[Array]:
        """Lengthen a step that was cut short by a nearly active constraint, which the tangent cone omits.

        The paper's step aims to close the gap to first order. Any projected gradient step that does not
        overshoot that aim brings the profile nearer to the equilibrium, as in the paper's Lemma 2.
        """
        aim = min(1.0, self._options.relaxation) * prediction.gap
        for _ in range(30):
            closed = float(sum(g @ (x - y) for g, y in zip(prediction.gradients, proposals, strict=True)))
            if not 0 < closed < aim / 2:
                break
            length *= aim / closed
            proposals = [self._project(x - length * g / self._metric, x)[0] for g in prediction.gradients]
        return proposals

    def _gap_rounding(self, linear: Linearization) -> float:
        """An estimate of the rounding error in the gap."""
        return _ROUNDING_ERROR * float(linear.gradient_scale @ self._traced.size(linear.signals.profile))

    def _predict_players(self, linear: Linearization, prices: Array) -> Prediction:
        """Solve problem (5) for y+ by price coordination, starting from `prices`."""
        here, x, distance = linear.signals, linear.signals.profile, self._traced.distance
        options = PriceCoordination(tolerance=UNIT_ROUNDOFF)
        iteration = PriceIteration(self._pool, options, ProximalCentre(here, self._rho))
        state = iteration.begin(x, prices)
        for _ in range(_INNER_ROUNDS if len(prices) else 1):
            state = iteration.step(state)
            if state.termination:
                raise _SubproblemFailed(state.termination.reason)
            if state.residual <= max(_LEAST_INNER_STEP, _PLAYERS_ACCURACY * distance(x, state.profile)):
                break
        assert state.prices is not None
        y, prices = state.profile, state.prices
        at_x, at_y = self._evaluate(here, x), self._evaluate(here, y)
        own = self._gradient(at_x)
        decrease = self._cost_decrease(at_x, at_y, (own + self._gradient(at_y)) / 2, x, y)
        gap = self._corrected_gap(decrease, linear, y, prices, self._gradient(at_y) - own)
        return Prediction(y, prices, gap, (own + self._externality(at_x, at_y), own))

    def _predict_coordinator(self, linear: Linearization, prices: Array) -> Prediction:
        """Solve problem (6) for x+ by projected gradient steps with Anderson acceleration."""
        x, anderson, traced, metric = linear.signals.profile, Anderson(20), self._traced, self._metric
        own, scaled_rho = self._gradient(self._evaluate(linear.signals, x)), (self._rho / metric).max()
        trial, gradient, length = x, own, 1 / (2 + scaled_rho)
        for _ in range(_INNER_ROUNDS):
            target = trial - length * (gradient + self._rho * (trial - x)) / metric
            predicted, multipliers = self._project(target, trial)
            prices = multipliers / length
            accuracy = max(_LEAST_INNER_STEP, _COORDINATOR_ACCURACY * traced.distance(x, predicted))
            if traced.distance(trial, predicted) <= accuracy:
                break
            before = trial, gradient
            trial = np.clip(anderson.propose(trial, predicted, np.sqrt(metric)), traced.lower, traced.upper)
            gradient = self._coordinator_gradient(trial, x)[0]
            change, move = gradient - before[1], trial - before[0]
            lipschitz = np.sqrt((change**2 / metric).sum() / (metric @ move**2)) + scaled_rho
            if not np.isfinite(gradient).all():
                trial, gradient, length = *before, length / 4
                anderson.reset()
            elif lipschitz * length > 1.5 and traced.distance(trial, before[0]) > ROUNDING:
                length = 1 / lipschitz
                anderson.reset()
        else:
            reason = "the coordinator's problem does not settle, so the game is probably not convex-concave"
            raise _SubproblemFailed(reason)
        gradient, moved, stayed = self._coordinator_gradient(predicted, x)
        decrease = self._cost_decrease(stayed, moved, (own + gradient) / 2, x, predicted)
        gap = self._corrected_gap(decrease, linear, predicted, prices, gradient - own)
        return Prediction(predicted, prices, gap, (own, self._gradient(stayed)))

    def _coordinator_gradient(
        self, trial: Array, x: Array
    ) -> tuple[Array, list[TrialCosts], list[TrialCosts]]:
        """The gradient of L(trial, x) by `trial`, then the costs of `trial` and of x against `trial`."""
        there = self._pool.signals_at(trial, relaxed=True)
        moved, stayed = self._evaluate(there, trial), self._evaluate(there, x)
        return self._gradient(moved) + self._externality(moved, stayed), moved, stayed

    def _cost_decrease(
        self, before: list[TrialCosts], after: list[TrialCosts], gradient: Array, x: Array, y: Array
    ) -> float:
        """The total cost `before`, at x, less that `after`, at y.

        Over a short move that difference would cancel, so it is computed from the mean `gradient`.
        """
        if self._traced.distance(x, y) < _SHORT_MOVE:
            return float(gradient @ (x - y))
        return float(sum((old.cost - new.cost).sum() for old, new in zip(before, after, strict=True)))

    def _corrected_gap(
        self, gap: float, linear: Linearization, y: Array, prices: Array, change: Array
    ) -> float:
        """The gap less the priced value of the shared constraints at y, and at least a lower bound.

        The gap is of second order in the move, so a first-order error in feasibility would swamp it. The
        lower bound follows from the proximal term and from `change`, the gradient at y less that at x. It
        also replaces a gap that is within rounding error.
        """
        x = linear.signals.profile
        shared_state = self._pool.evaluate_shared(self._pool.signals_at(y, relaxed=True).values, prices)
        gap -= float(prices @ shared_state.values)
        least = float(self._rho @ (y - x) ** 2 + max(0.0, change @ (y - x)) / 2)
        return gap if gap > max(self._gap_rounding(linear), least) else least

    def _residual(self, linear: Linearization, prediction: Prediction) -> float:
        """The largest relative move, or the relative gradient behind it where a large rho keeps it short."""
        move = np.abs(prediction.profile - linear.signals.profile)
        scale = np.maximum(1 / self._traced.size(prediction.profile), self._rho / linear.gradient_scale)
        return float((move * scale).max())

    def _descent_direction(self, x: Array, gradient: Array, residual: float) -> Array:
        """The steepest descent direction in the metric, optionally projected on the tangent cone at x."""
        direction = -gradient / self._metric
        if not np.isfinite(direction).all():
            raise _SubproblemFailed("a marginal cost is not finite at the present profile")
        if not self._options.tangent_cone:
            return direction
        margin = max(_ROUNDING_ERROR, min(ACTIVE_BOUND, _CONE_MARGIN * residual**2))
        return self._pool.ask_operator(ProjectDirection(x, direction, self._metric, margin))

    def _project(self, target: Array, near: Array) -> tuple[Array, Array]:
        """The feasible profile nearest to `target` in the metric, and the shared constraints' multipliers."""
        request = Project(target, self._metric, near)
        found = self._pool.ask_operator(request) if np.isfinite(target).all() else None
        if found is None:
            raise _SubproblemFailed("a step could not be projected on the feasible set")
        return found

    def _linearize(self, x: Array, prices: Array, first: bool) -> Linearization:
        """Linearize the game at x, and update the metric and rho.

        The convergence proofs need a fixed metric, so it is replaced only once it is off by a factor of 10.
        """
        linear, rho = Linearization(self._pool, x, None, prices), self._options.proximal_weight
        parts = Curvatures.of(linear, self._traced.size(x))
        fitted = parts.own + parts.rivals + parts.shared if rho is None else np.ones_like(x)
        if first or np.abs(np.log(fitted / self._metric)).max() > np.log(10):
            self._metric = fitted
        self._rho = self._metric * (rho or 0.25)
        return linear

    def _evaluate(self, signals: Signals, trial: Array) -> list[TrialCosts]:
        """Each player's weighted cost of its part of `trial`, with its rivals as in `signals`."""
        return self._pool.ask_players(lambda shard: EvaluateCosts(shard.inputs(signals), shard.of(trial)))

    def _gradient(self, evaluations: list[TrialCosts]) -> Array:
        return self._traced.join([each.gradient for each in evaluations])

    def _externality(self, first: list[TrialCosts], second: list[TrialCosts]) -> Array:
        """The gradient, by each player's variables, of its rivals' costs in `first` less in `second`."""
        traced, total, own = self._traced, np.zeros(self._traced.signals), []
        for template, one, other in zip(traced.templates, first, second, strict=True):
            difference = one.externality - other.externality
            total[template.reads] += difference.sum(axis=0)
            own.append(one.own_slopes.transposed().times(difference))
        writes = [template.writes for template in traced.templates]
        slopes = assemble([each.term_slopes for each in first], writes, None, traced.signals)
        return slopes.matrix().T @ total - traced.join(own)
