"""What the plans of all scenarios come to: payoffs, broken constraints and the long tables."""

from dataclasses import dataclass

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.result import Certificate, Equilibrium, Strategies, Table
from ...sim.tracing.two_stage import TracedTwoStage
from .pool import StochasticProblem
from .unilateral import UnilateralProblem


@dataclass(frozen=True)
class Violation:
    amount: float
    where: str


def first_stage(traced: TracedTwoStage, profile: Array) -> Strategies:
    later = {
        member: {each.name for each in player.variables if each.is_recourse}
        for player in traced.game.players
        for member in player.members
    }
    strategies = traced.players.strategies(profile)
    return {
        member: {name: value for name, value in own.items() if name not in later[member]}
        for member, own in strategies.items()
    }


def violations(problem: StochasticProblem, points: Array) -> Array:
    """For each scenario and constraint, its excess relative to its size."""
    system, points = problem.system, problem.padded(points[:, : problem.system.strategies])
    slack, size = (
        problem.conditions(points)[0][:, system.strategies :],
        problem.scales(points).force[system.strategies :],
    )
    excess = np.where(np.isinf(system.lower[system.strategies :]), np.abs(slack), -slack)
    return np.nan_to_num(excess.clip(min=0) / size, nan=np.inf) * [bool(label) for label in system.labels]


def worst_violation(
    traced: TracedTwoStage, problem: StochasticProblem, points: Array, excess: Array | None = None
) -> Violation:
    excess, system = violations(problem, points) if excess is None else excess, problem.system
    if not excess.size:
        return Violation(0.0, "")
    scenario, row = np.unravel_index(excess.argmax(), excess.shape)
    owner, label = system.owner[system.strategies + row], system.labels[row]
    whose = "" if "shared constraint" in label else f" of {traced.players.names[owner]}"
    others = int((excess > 1e-3 * excess.max()).any(axis=1).sum()) - 1
    more = f" (and others in {others:,} more)" if others > 0 else ""
    return Violation(
        float(excess.max()), f"{label}{whose} in scenario {traced.game.scenarios.names[scenario]}{more}"
    )


def payoffs(traced: TracedTwoStage, points: Array) -> tuple[Array, Array]:
    """Each player's cost in each scenario, a row for each player, and the sign that makes it a payoff."""
    profiles = points[:, : len(traced.players.start)]
    signs = np.array(
        [-1.0 if player.maximizes else 1.0 for player in traced.game.players for _ in player.members]
    )
    return UnilateralProblem(traced, profiles).costs(profiles).T, signs


def describe(
    traced: TracedTwoStage, problem: StochasticProblem, points: Array, certificate: Certificate, priced: bool
) -> tuple[Equilibrium, dict[str, Table]]:
    """Payoffs are under each player's worst case, and other values of a scenario are nominal means."""
    (costs, signs), nominal, shared = payoffs(traced, points), problem.nominal, traced.players.shared
    worst = np.array(
        [
            belief.worst_case(own) if np.isfinite(own).all() else nominal
            for belief, own in zip(problem.beliefs, costs, strict=True)
        ]
    )
    profiles, prices = points[:, : problem.system.strategies], points[:, points.shape[1] - len(shared) :]
    means = {
        name: np.tensordot(nominal, traced.evaluated(formula, profiles), 1).tolist()
        for name, formula in traced.game.expressions.items()
    }
    equilibrium = Equilibrium(
        first_stage(traced, profiles[0]),
        dict(zip(traced.players.names, (signs * (worst * costs).sum(axis=1) + 0.0).tolist(), strict=True)),
        means,
        shared.prices_by_name(nominal @ prices) if priced else {},
        certificate,
    )
    names = traced.game.scenarios.names
    tables = {
        "recourse": _recourse(traced, profiles),
        "distributions": tidy(
            names,
            {"player": traced.players.names},
            probability=np.broadcast_to(nominal, costs.shape).T,
            worst_case=worst.T,
            payoff=(signs[:, None] * costs).T,
        ),
    }
    return equilibrium, tables | (
        {"shadow_prices": _shadow_prices(traced, problem, points)} if priced else {}
    )


def tidy(scenarios: tuple[str, ...], keys: dict[str, list], **values: Array) -> Table:
    """A row for each scenario and each entry of the keys."""
    count = len(next(iter(keys.values())))
    table = {"scenario": np.repeat(np.array(scenarios, dtype=object), count)}
    table |= {name: np.tile(np.array(cells, dtype=object), len(scenarios)) for name, cells in keys.items()}
    return table | {name: cells.ravel() + 0.0 for name, cells in values.items()}


def _recourse(traced: TracedTwoStage, profiles: Array) -> Table:
    keys: dict[str, list] = {"player": [], "variable": [], "index": []}
    for player in traced.game.players:
        for member in player.members:
            for each in (each for each in player.variables if each.is_recourse):
                keys["player"] += [member] * each.size
                keys["variable"] += [each.name] * each.size
                keys["index"] += list(range(each.size)) if each.shape else [""]
    return tidy(
        traced.game.scenarios.names,
        keys,
        value=profiles[:, traced.players.is_decision & ~traced.is_first_stage],
    )


def _shadow_prices(traced: TracedTwoStage, problem: StochasticProblem, points: Array) -> Table:
    """A player's own are in the units of its objective, without its weight."""
    system, players = problem.system, traced.players
    owner, stated = (
        system.owner[system.strategies :],
        np.flatnonzero([bool(label) for label in system.labels]),
    )
    weights = np.concatenate([*(table.weight for table in players.tables), [1.0]])[owner]
    keys = {
        "player": [[*players.names, ""][owner[row]] for row in stated],
        "constraint": [system.labels[row] for row in stated],
    }
    return tidy(
        traced.game.scenarios.names, keys, value=(points[:, system.strategies :] / weights)[:, stated]
    )
