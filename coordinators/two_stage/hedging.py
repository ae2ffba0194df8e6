"""The inner loop of progressive hedging: bring the scenario copies to a consensus on the first stage.

In each round, every copy solves its scenario's game with a price w on its first stage, and with a proximal
term about the consensus (Rockafellar and Sun, 2019). Plain progressive hedging takes the solutions' mean as
the next consensus. `NewtonHedging` instead uses the copies' derivatives to seek the consensus at which the
new prices have mean zero, up to a proximal term. That stays fast under a large proximal weight, which makes
averaging slow.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...agents.scenario_copies import ScenarioScales, ScenarioSolutions, SolveScenarios
from ...sim.model.arrays import Array, Indices
from .extensive_form import first_stage_weights
from .pool import StochasticProblem

_NEWTON_STEPS, _LINE_SEARCH_TRIALS = 12, 14
"""The most Newton steps in one outer iteration, and the most rounds in the line search of one step."""
_LEAST_SPREAD = 1e-3
"""This part of a player's cost scale is added to the spread of its costs, which may be zero, as a divisor."""
_LONGEST_DISTRIBUTION_STEP = 1e7
"""A cap on a distribution's step size times the largest cost, so that rounding error moves no probability."""
_DIFFERENCE_STEP = 1e-4
"""The largest change of a scaled cost in the finite difference that gives a distribution's derivative."""


@dataclass(frozen=True)
class HedgingParameters:
    """What stays fixed over the rounds of one outer iteration. It is stored in checkpoints.

    `centre`, `guess` and `prices` have a row for each copy: one for each scenario, optionally followed by a
    feasibility copy of each scenario, which has its constraints and no costs.
    """

    centre: Array
    """The centre of the copies' proximal terms. Its first stage is the consensus."""
    guess: Array
    """Where the copies' solvers start."""
    prices: Array
    """The multipliers w of nonanticipativity, with a column for each first-stage unknown."""
    distributions: Array
    """As (players, scenarios). They are the centres of the distributions' proximal steps."""
    scales: ScenarioScales
    strength: float = 1.0
    """The proximal weight on a copy's first stage, relative to the game's own curvature.

    The proximal weights on the second stage, the consensus and the distributions are its inverse.
    """


@dataclass(frozen=True)
class HedgingState:
    """The result of one round, in which every copy solves its game once."""

    consensus: Array
    """The first stage that the copies are to agree on."""
    plans: ScenarioSolutions
    points: Array
    """The copies' solutions within their bounds, as (copies, unknowns)."""
    prices: Array
    """The updated multipliers w."""
    distributions: Array
    imbalance: Array
    """The scaled residual of the consensus's condition, for each first-stage unknown."""
    proximal_error: Array
    """For each copy and unknown, the relative error that the proximal term leaves in its condition."""
    shift: float
    """The largest 1-norm of a distribution's change. `NewtonHedging` divides it by the `strength`."""

    @property
    def inner_residual(self) -> float:
        """The error in the consensus. It is infinite if a copy could not solve its game."""
        return float(np.abs(self.imbalance).max(initial=0.0)) if self.plans.solved.all() else np.inf

    @property
    def outer_residual(self) -> float:
        """The error that is due to the proximal terms, which only further outer iterations remove."""
        return max(float(self.proximal_error.max()), self.shift)


class NewtonHedging:
    """One outer iteration: Newton's method for the consensus at which the `imbalance` is zero.

    `pinned`, if given, fixes the first stage. `radius` limits the first trial of a line search, relative to
    the unknowns' sizes, and is adapted after each. `rounds` counts the rounds so far.
    """

    def __init__(
        self, problem: StochasticProblem, parameters: HedgingParameters, pinned: Array | None, radius: float
    ) -> None:
        self._problem, self._parameters, self._pinned, self.radius = problem, parameters, pinned, radius
        self._first, self._count, scales = problem.system.first, len(problem.data), parameters.scales
        self._size, self._condition_scale = scales.size[self._first], scales.condition[self._first]
        self._proximal_weight = scales.condition / scales.size / parameters.strength
        self._proximal_weight[self._first] *= parameters.strength**2
        self._origin = parameters.centre[0, self._first]
        self._step_sizes = np.empty(0)  # of the players' distributions, fitted when first needed
        self.rounds = 0

    def solve(self, tolerance: float) -> HedgingState:
        """Seek the consensus, to a tenth of the outer residual or of `tolerance`, whichever is larger."""
        here = self._round(self._origin, self._parameters.guess)
        for _ in range(_NEWTON_STEPS):
            if not 0.1 * max(tolerance, min(here.outer_residual, 0.1)) < here.inner_residual < np.inf:
                break
            if (there := self._step(here)) is None:
                break
            here = there
        return here

    def _round(self, consensus: Array, guess: Array) -> HedgingState:
        """Have every copy solve its game at this consensus, then update the prices and the distributions."""
        problem, parameters, first, count = self._problem, self._parameters, self._first, self._count
        scales, strength, weight = parameters.scales, parameters.strength, self._proximal_weight
        centre, is_free = parameters.centre.copy(), self._pinned is None
        centre[:, first] = consensus
        data = np.tile(problem.data, (len(centre) // count, 1))
        factor = np.where(np.arange(len(centre)) < count, 1.0, 0.0)  # feasibility copies have no costs
        prices, is_joint, pinned = parameters.prices, problem.is_joint, self._pinned
        plans = problem.copies.ask(
            SolveScenarios(data, factor, guess, centre, prices, weight, scales, is_joint, pinned, is_free)
        )
        points = problem.clip(plans.guess)
        if not is_free:
            points[:, first] = consensus
        prices = prices + weight[first] * (points[:, first] - consensus)
        distributions = parameters.distributions
        if is_free and plans.solved.all() and np.isfinite(plans.costs).all():
            steps = zip(problem.beliefs, self._scaled_costs(plans), distributions, strict=True)
            distributions = np.array([belief.toward(costs, previous) for belief, costs, previous in steps])
        moved = (consensus - self._origin) / self._size / strength
        imbalance = moved - (self._weights(distributions) * prices).sum(axis=0) / self._condition_scale
        error = np.abs(points - centre) / scales.size / strength
        error[:, first] = np.maximum(error[:, first] * strength, np.abs(moved))
        shift = np.abs(distributions - parameters.distributions).sum(axis=1).max() / strength
        state = HedgingState(consensus, plans, points, prices, distributions, imbalance, error, float(shift))
        self.rounds += 1
        problem.report(state)
        return state

    def _scaled_costs(self, plans: ScenarioSolutions) -> Array:
        """The centred costs times the distributions' step sizes, as (players, scenarios)."""
        costs, scales = plans.costs[: self._count].T, self._parameters.scales
        if not len(self._step_sizes):
            cost_scale = np.bincount(self._problem.system.owner, scales.size * scales.condition)[: len(costs)]
            spread = costs.std(axis=1) + _LEAST_SPREAD * cost_scale
            cap = (_LONGEST_DISTRIBUTION_STEP * spread / np.abs(costs).max(axis=1)).clip(min=1)
            self._step_sizes = np.minimum(self._parameters.strength, cap) / spread
        return self._step_sizes[:, None] * (costs - costs.mean(axis=1, keepdims=True))

    def _weights(self, distributions: Array) -> Array:
        """`first_stage_weights`, followed by one constant weight for all feasibility copies."""
        extra = np.full((len(self._parameters.centre) - self._count, len(self._first)), self._count**-0.5)
        return np.vstack([first_stage_weights(self._problem, distributions), extra])

    def _jacobian(self, here: HedgingState) -> Array:
        """The Jacobian of the imbalance by the scaled consensus, through the prices and the distributions."""
        problem, identity, count = self._problem, np.eye(len(self._first)), self._count
        price_slopes = self._proximal_weight[self._first, None] * (here.plans.sensitivity - identity)
        slopes = np.einsum("kj,kjl->jl", self._weights(here.distributions), price_slopes)
        costs = self._scaled_costs(here.plans)
        for entry, player in enumerate(problem.system.owner[self._first]):
            prices = here.prices[:count, entry] - here.prices[:count, entry].mean()
            if player < len(costs) and problem.beliefs[player].ambiguity is not None and prices.any():
                # A distribution's derivative is symmetric, so one difference gives this price's whole row.
                step = _DIFFERENCE_STEP / np.abs(prices).max()
                previous = self._parameters.distributions[player]
                there = problem.beliefs[player].toward(costs[player] + step * prices, previous, explore=False)
                response = (there - here.distributions[player]) / step * self._step_sizes[player]
                slopes[entry] += response @ here.plans.cost_slopes[:count, player]
        return identity / self._parameters.strength - slopes * self._size / self._condition_scale[:, None]

    def _step(self, here: HedgingState) -> HedgingState | None:
        """Search along Newton's direction, and return None if no trial is of use.

        A trial is accepted if it lowers the imbalance's norm enough, or if the slope, the imbalance's
        component along the direction, is near zero. Regula falsi and bisection take turns in seeking that.
        """
        direction = np.linalg.lstsq(np.nan_to_num(self._jacobian(here)), -here.imbalance)[0]
        if not (longest := float(np.abs(direction).max())):
            return None
        along, norm = direction * self._size * self._condition_scale, np.linalg.norm(here.imbalance)
        length, descent = min(1.0, self.radius / longest), float(along @ here.imbalance)
        short, short_slope, long, long_slope, fallback = 0.0, descent, np.inf, np.inf, None
        for trial in range(_LINE_SEARCH_TRIALS):
            there = self._round(here.consensus + length * direction * self._size, here.plans.guess)
            slope = float(along @ there.imbalance) if there.inner_residual < np.inf else np.inf
            target = (1 - (0.5 if descent < 0 else 0.1) * length) * norm
            smaller = there.inner_residual < np.inf and np.linalg.norm(there.imbalance) < target
            if smaller or (descent < 0 and (descent / 2 if trial else -np.inf) <= slope <= -descent / 10):
                self.radius = 4 * length * longest if trial else max(self.radius, 4 * length * longest)
                return there
            if descent < 0 and slope < 0:
                short, short_slope, fallback = length, slope, there
            else:
                long, long_slope = length, slope
            share = short_slope / (short_slope - long_slope) if descent < 0 and trial % 2 == 0 else 0.5
            length = short + (long - short) * float(np.clip(share, 0.1, 0.9))
        self.radius = length * longest
        return fallback


def recentre(parameters: HedgingParameters, last: HedgingState, first: Indices) -> HedgingParameters:
    """Move the proximal centres and the prices to a round's result. `first` indexes the first stage."""
    centre, guess = last.points.copy(), last.plans.guess
    centre[:, first] = last.consensus
    return replace(
        parameters, centre=centre, guess=guess, prices=last.prices, distributions=last.distributions
    )
