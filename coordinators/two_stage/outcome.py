"""Turn the scenarios' solutions into a result: payoffs, constraint violations and tables.

Throughout, `points` has a row of `ScenarioSystem` unknowns for each scenario.
"""

from dataclasses import dataclass

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.entries import decision_columns
from ...sim.model.result import Certificate, Equilibrium, Strategies, Table
from ...sim.model.result_axes import decisions
from ...sim.tracing.reported import reported_expressions
from ...sim.tracing.two_stage import TracedTwoStage
from .pool import StochasticProblem
from .unilateral import UnilateralProblem

_WORTH_MENTIONING = 1e-3
"""A message counts the other scenarios whose violation is above this part of the largest."""


@dataclass(frozen=True)
class Violation:
    """A constraint's relative violation, and a text that names the constraint and the scenario."""

    amount: float
    where: str


def first_stage(traced: TracedTwoStage, profile: Array) -> Strategies:
    """The first-stage decisions in one scenario's profile, by player and variable."""
    recourse = {
        member: {each.name for each in player.variables if each.is_recourse}
        for player in traced.game.players
        for member in player.members
    }
    strategies = traced.players.strategies(profile)
    return {
        member: {name: value for name, value in own.items() if name not in recourse[member]}
        for member, own in strategies.items()
    }


def violations(problem: StochasticProblem, points: Array) -> Array:
    """The constraints' violations relative to their sizes, as (scenarios, constraints).

    An undefined value counts as infinite. Constraints that the user did not state count as zero.
    """
    system, points = problem.system, problem.full_points(points[:, : problem.system.strategies])
    slack = problem.conditions(points)[0][:, system.strategies :]
    size = problem.scales(points).condition[system.strategies :]
    amounts = np.where(np.isinf(system.lower[system.strategies :]), np.abs(slack), -slack)
    return np.nan_to_num(amounts.clip(min=0) / size, nan=np.inf) * [bool(label) for label in system.labels]


def worst_violation(
    traced: TracedTwoStage, problem: StochasticProblem, points: Array, amounts: Array | None = None
) -> Violation:
    """The largest violation in any scenario. `amounts` is the result of `violations`, if that is at hand."""
    amounts, system = violations(problem, points) if amounts is None else amounts, problem.system
    if not amounts.size:
        return Violation(0.0, "")
    scenario, row = np.unravel_index(amounts.argmax(), amounts.shape)
    owner, label = system.owner[system.strategies + row], system.labels[row]
    whose = "" if system.involves_shared[row] else f" of {traced.players.names[owner]}"
    others = int((amounts > _WORTH_MENTIONING * amounts.max()).any(axis=1).sum()) - 1
    more = f" (and others in {others:,} more)" if others > 0 else ""
    where = f"{label}{whose} in scenario {traced.game.scenarios.names[scenario]}{more}"
    return Violation(float(amounts.max()), where)


def costs_and_signs(traced: TracedTwoStage, points: Array) -> tuple[Array, Array]:
    """The costs as (players, scenarios), and for each player the sign that turns its cost into its payoff."""
    profiles = points[:, : len(traced.players.start)]
    signs = [-1.0 if player.maximizes else 1.0 for player in traced.game.players for _ in player.members]
    return UnilateralProblem(traced, profiles).costs(profiles).T, np.array(signs)


def describe(
    traced: TracedTwoStage, problem: StochasticProblem, points: Array, certificate: Certificate, priced: bool
) -> tuple[Equilibrium, dict[str, Table]]:
    """The equilibrium and its tables, by name. Shadow prices are included only if `priced`.

    Payoffs are means under each player's worst case. The named expressions and the equilibrium's shadow
    prices are means under the nominal distribution.
    """
    costs, signs = costs_and_signs(traced, points)
    nominal, shared = problem.nominal, traced.players.shared
    pairs = zip(problem.beliefs, costs, strict=True)
    worst = np.array([belief.worst_case(own) if np.isfinite(own).all() else nominal for belief, own in pairs])
    profiles, prices = points[:, : problem.system.strategies], points[:, points.shape[1] - len(shared) :]
    values = traced.values(profiles, prices if priced else None)
    equilibrium = Equilibrium(
        first_stage(traced, profiles[0]),
        dict(zip(traced.players.names, (signs * (worst * costs).sum(axis=1) + 0.0).tolist(), strict=True)),
        reported_expressions(traced.game.expressions, values, nominal),
        shared.prices_by_name(nominal @ prices) if priced else {},
        certificate,
    )
    names = traced.game.scenarios.names
    tables = {
        "recourse": _recourse_table(traced, profiles),
        "distributions": long_table(
            names,
            {"player": traced.players.names},
            probability=np.broadcast_to(nominal, costs.shape).T,
            worst_case=worst.T,
            payoff=(signs[:, None] * costs).T,
        ),
    }
    if priced:
        tables["shadow_prices"] = _price_table(traced, problem, points)
    return equilibrium, tables


def long_table(scenarios: tuple[str, ...], keys: dict[str, list], **values: Array) -> Table:
    """A table with a row for each scenario and each entry of the `keys`.

    `keys` holds label columns of one length, and each of `values` is a (scenarios, that length) array.
    """
    count = len(next(iter(keys.values())))
    table = {"scenario": np.repeat(np.array(scenarios, dtype=object), count)}
    table |= {name: np.tile(np.array(cells, dtype=object), len(scenarios)) for name, cells in keys.items()}
    return table | {name: cells.ravel() + 0.0 for name, cells in values.items()}


def _recourse_table(traced: TracedTwoStage, profiles: Array) -> Table:
    """Every second-stage decision in every scenario."""
    members = ((player, member) for player in traced.game.players for member in player.members)
    rows = (row for player, member in members for row in decisions(player, member, is_recourse=True))
    keys = decision_columns(rows, ["scenario"])
    values = profiles[:, traced.players.is_decision & ~traced.is_first_stage]
    return long_table(traced.game.scenarios.names, keys, value=values)


def _price_table(traced: TracedTwoStage, problem: StochasticProblem, points: Array) -> Table:
    """The multiplier of every stated constraint in every scenario.

    A player's own multipliers are divided by its Rosen weight, which puts them in the units of its objective.
    """
    system, players = problem.system, traced.players
    owner = system.owner[system.strategies :]
    stated = np.flatnonzero([bool(label) for label in system.labels])
    weights = np.concatenate([*(table.weight for table in players.tables), [1.0]])[owner]
    keys = {
        "player": [[*players.names, ""][owner[row]] for row in stated],
        "constraint": [system.labels[row] for row in stated],
    }
    values = (points[:, system.strategies :] / weights)[:, stated]
    return long_table(traced.game.scenarios.names, keys, value=values)
