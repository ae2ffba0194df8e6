"""A warm start of a two-stage game: its recourse, multipliers and distributions, and steps from them."""

from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array, Mask
from ...sim.model.result import Table
from ...sim.numerics.ambiguity.proximal_distribution import ProximalDistribution
from ...sim.numerics.complementarity.interior_point import InteriorPoint
from ...sim.numerics.complementarity.problem import LinearModel
from ...sim.tracing.two_stage import TracedTwoStage
from ..common.start_table import NamedUnknowns, multiplier_names, stored_names
from ..common.warm_start import WarmStart
from .extensive_form import ExtensiveForm
from .interior import PathPoint, distribution_shift, suits_interior_path
from .pool import StochasticProblem


def start_table(traced: TracedTwoStage, points: Array, distributions: Array) -> Table:
    """The recourse, the multipliers and the distributions in each scenario, for a later warm start."""
    values, width = np.hstack([points, distributions.T]), len(traced.players.start)
    kept = values != 0
    kept[:, :width], kept[:, traced.joint.aggregates] = _is_recourse(traced), False
    kept[:, points.shape[1] :] = [
        any(player.ambiguity) for player in traced.game.players for _ in player.members
    ]
    return _unknowns(traced).table(values, kept, traced.game.scenarios.names)


def stored_point(
    traced: TracedTwoStage, problem: StochasticProblem, start: WarmStart
) -> "WarmScenarios | Array":
    """The point that a start describes, or only its profile if it has no recourse for this game."""
    players, scenarios = traced.players, traced.game.scenarios
    profile = players.start.copy()
    profile[players.is_decision] = players.join(start.decisions_in(players))
    stored = _unknowns(traced).read(start.table, scenarios.names)
    profiles, multipliers, given = np.split(stored, [len(profile), len(problem.system.unit)], axis=1)
    if np.isnan(profiles).all() and _is_recourse(traced).any():
        return profile[None]
    profiles = np.where(np.isnan(profiles) | traced.is_first_stage, profile, profiles)
    points = problem.clip(np.hstack([profiles, np.nan_to_num(multipliers)]))
    first = problem.system.first
    points[:, first] = points[np.abs(points[:, first]).argmax(axis=0), first]  # new scenarios have no prices
    return WarmScenarios(traced, problem, points, given.T, bool(np.isnan(multipliers).all()))


class WarmScenarios:
    """The extensive form at a warm start, with the players' distributions held fixed.

    `distributions` has NaN where the start has no value. `lacks_multipliers` asks for an estimate of them.
    """

    def __init__(
        self,
        traced: TracedTwoStage,
        problem: StochasticProblem,
        points: Array,
        distributions: Array,
        lacks_multipliers: bool,
    ) -> None:
        neutral = [ProximalDistribution(None, traced.game.scenarios, "") for _ in problem.beliefs]
        self._problem, self._extensive = problem, ExtensiveForm(replace(problem, beliefs=neutral), None)
        extensive = self._extensive
        # The ambiguity sets may have changed, so each distribution is projected on its own.
        for player, (belief, given) in enumerate(zip(problem.beliefs, distributions, strict=True)):
            if belief.ambiguity is not None:
                is_whole = not np.isnan(given).any() and given.sum() > 0
                extensive.distributions[player] = belief.toward(
                    0 * problem.nominal, given if is_whole else problem.nominal
                )
        self._method = InteriorPoint(extensive)
        self._model = self._method.model_at(extensive.start(points))
        if not suits_interior_path(problem, is_check=False):
            # Hedging measures each unknown against its mean size over the scenarios, so its answers are too.
            least_size = self._model.least_size.copy()
            least_size[extensive.places] = problem.scales(self._model.point[extensive.places]).size
            self._model = replace(self._model, least_size=least_size)
        if lacks_multipliers and np.isfinite(self._model.values).all():
            is_multiplier = np.ones(len(extensive.lower), dtype=bool)
            is_multiplier[extensive.places[:, : problem.system.strategies]] = False
            self._model = self._method.active_set.with_multipliers(self._model, is_multiplier)
        self.point = self._path_point(self._model)

    def solution(self, tolerance: float) -> PathPoint | None:
        """The solution that active-set steps reach, if the distributions are still worst cases there."""
        for model in self._method.active_set.follow(self._model):
            self._problem.copies.heed_stop()
            self._problem.report(reached := self._path_point(model))
            if reached.error <= tolerance:
                return reached if reached.shift <= tolerance else None
        return None

    def _path_point(self, model: LinearModel) -> PathPoint:
        problem, extensive = self._problem, self._extensive
        points = problem.clip(model.point[extensive.places])
        costs, distributions = problem.conditions(points)[1], extensive.distributions
        averse = [player for player, belief in enumerate(problem.beliefs) if belief.ambiguity is not None]
        shift = distribution_shift(problem, averse, costs, distributions)
        return PathPoint(points, costs, distributions, model.error(extensive), shift)


def _is_recourse(traced: TracedTwoStage) -> Mask:
    return traced.players.is_decision & ~traced.is_first_stage


def _unknowns(traced: TracedTwoStage) -> NamedUnknowns:
    """The unknowns of one scenario, then each player's probability of it."""
    players, aggregates, profile = traced.players, traced.joint.aggregates, []
    for player, template in zip(traced.game.players, players.templates, strict=True):
        names = [name for each in player.variables for name in stored_names(each.name, each.shape, each.axes)]
        profile.append((player.members, names + [""] * template.extras))
    *own, prices = multiplier_names(players, common=True)
    sums = [""], [""] * (aggregates.stop - aggregates.start)
    return NamedUnknowns.of([*profile, *own, sums, prices, (players.names, ["worst-case probability"])])
