"""The multipliers of the named constraints of a two-stage game, from each player's extensive form."""

import numpy as np

from ...sim.model.arrays import Array, magnitude
from ...sim.model.axes import axis_names
from ...sim.model.entries import Entry, key_columns, stored_addresses
from ...sim.model.formula import variables_in
from ...sim.model.result import Table
from ...sim.model.uncertainty import NATURE
from ...sim.numerics.linalg.triplets import Triplets
from ...sim.numerics.nlp.multipliers import FirstOrder, least_multipliers
from ...sim.tracing.reported import Multipliers, is_named, named_rows, reported_multipliers
from ...sim.tracing.two_stage import TracedTwoStage
from .outcome import long_table
from .pool import StochasticProblem


def named_multipliers(
    traced: TracedTwoStage, problem: StochasticProblem, points: Array, distributions: Array
) -> tuple[Multipliers, dict[str, Table]]:
    """The worth of a unit of room in all scenarios at once, and a table of that in each one by itself.

    `distributions` are the players' worst cases at the equilibrium `points`, as (players, scenarios). The
    table has the constraints that differ between scenarios.
    """
    players, templates = traced.game.players, traced.players.templates
    if not any(any(player.constraint_names) for player in players):
        return {}, {}
    masks = [
        np.tile(is_named(player, template.private_rows), len(player.members))
        for player, template in zip(players, templates, strict=True)
    ]
    wanted, count = np.concatenate(masks), len(points)
    point = _extensive_form(traced, problem, points, distributions, len(wanted))
    worth = least_multipliers(point, np.tile(wanted, count)).reshape(count, -1)
    by_group = np.split(worth, np.cumsum([len(mask) for mask in masks[:-1]], dtype=int), axis=1)
    varying = {
        (player.name, each.name) for player in players for each in player.variables if each.is_recourse
    }
    varying |= {(NATURE, name) for name in traced.game.scenarios.columns}
    reported, first, columns, owners = Multipliers(), 0, [], []
    rows: list[Entry] = []
    for player, template, own in zip(players, templates, by_group, strict=True):
        own = own.reshape(count, len(player.members), template.private_rows) / player.weight[:, None]
        reported |= reported_multipliers(player, own.sum(axis=0))
        for name, (place, excess) in named_rows(player).items():
            if variables_in(excess) & varying:
                axes, addresses = axis_names(excess.axes), list(stored_addresses(excess.shape, excess.axes))
                rows += [((member, name), axes, each) for member in player.members for each in addresses]
                columns.append(own[:, :, place].reshape(count, -1))
                owners.append(first + np.arange(len(player.members)).repeat(excess.size))
        first += len(player.members)
    if not columns:
        return reported, {}
    worth, worst_case = np.hstack(columns), distributions[np.concatenate(owners)].T
    keys = key_columns(("player", "constraint"), rows, ("scenario", "worst_case"))
    table = long_table(traced.game.scenarios.names, keys, worst_case=worst_case, value=worth)
    return reported, {"scenario_multipliers": table}


def _extensive_form(
    traced: TracedTwoStage, problem: StochasticProblem, points: Array, distributions: Array, rows: int
) -> FirstOrder:
    """The players' problems over all scenarios at the shadow prices, with `rows` constraints in each."""
    players, system, count = traced.players, problem.system, len(points)
    width = system.strategies
    own, points = slice(width, width + rows), points.copy()
    points[:, :width], points[:, own] = problem.exact_profiles(points), 0.0
    points = problem.with_exact_aggregates(points)
    values, slopes = problem.linearize(points)
    size = np.maximum(np.abs(points), system.unit)
    size[:, own], size[:, system.aggregates.stop :] = 0.0, np.abs(points[:, system.aggregates.stop :])
    terms = slopes.magnitudes().times(size)
    # A first-stage decision has one place, and any other variable has one for each scenario.
    places = np.arange(width) + width * np.arange(count)[:, None] * ~traced.is_first_stage
    probability, total = distributions[players.owner].T, count * width

    def mean(entries: Array) -> Array:
        weighted = np.where(probability > 0, probability * entries[:, :width], 0.0)
        return np.bincount(places.ravel(), weighted.ravel(), total).astype(float)

    kept = (slopes.rows < width) & (slopes.columns >= own.start) & (slopes.columns < own.stop)
    constraints = slopes.columns[kept] - width + rows * np.arange(count)[:, None]
    entries = constraints.ravel(), places[:, slopes.rows[kept]].ravel(), slopes.values[:, kept].ravel()
    return FirstOrder(
        mean(values),
        mean(magnitude(values) + terms),
        ((points - system.lower) / size)[:, :width].ravel(),
        ((system.upper - points) / size)[:, :width].ravel(),
        Triplets((count * rows, total), *entries),
        np.where(values[:, own] == 0, 0.0, values[:, own] / terms[:, own]).ravel(),
        np.tile(np.isinf(system.lower[own]), count),
    )
