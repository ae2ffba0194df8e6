"""The certificate of a finite game: each player's agent computes the regret of every one of its actions."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ...agents.finite_player import ComputeRegret, FinitePlayer, Regret
from ...sim.model.errors import InputError
from ...sim.model.finite import FiniteGame
from ...sim.model.result import Certificate, Deviation, Equilibrium
from ...sim.numerics.finite.payoffs import Mixed, PayoffTensor, PayoffTensors
from ...sim.runtime.interface import ActorContext
from ..common.certificate import Gaps
from ..common.given_profile import expect_keys
from ..common.pool import ActorPool

_SUM_TOLERANCE = 1e-4
"""How far given probabilities may be from adding up to 1, so that rounded ones are accepted."""


def payoff_tensors(game: FiniteGame) -> PayoffTensors:
    """Each player's payoffs, with their exact values where the game gives them as fractions."""
    tensors = []
    for player, (payoffs, denominator) in enumerate(zip(game.payoffs, game.denominators, strict=True)):
        cells = game.fractions[player] if game.fractions else None
        fractions = cells and np.array(cells, dtype=object).reshape(payoffs.shape)
        tensors.append(PayoffTensor(player, payoffs, denominator, fractions=fractions))
    return PayoffTensors(tuple(tensors))


def start_players(context: ActorContext, game: FiniteGame, actors: int | None) -> ActorPool:
    """Start an agent for each player, which holds that player's payoffs."""
    payoffs = zip(game.actions, payoff_tensors(game).players, strict=True)
    return ActorPool.of_players(context, {name: partial(FinitePlayer, own) for name, own in payoffs}, actors)


def certify_profiles(
    pool: ActorPool, game: FiniteGame, profiles: list[Mixed], tolerance: float
) -> list[Equilibrium]:
    """Each profile with its payoffs and its certificate, which is either `global` or `refuted`."""
    names, found = list(game.actions), []
    replies = pool.ask_agents(dict.fromkeys(range(len(names)), ComputeRegret(profiles, tolerance)))
    for number, profile in enumerate(profiles):
        regrets: dict[str, Regret] = {name: replies[player][number] for player, name in enumerate(names)}
        strategies = {
            name: {"probabilities": (own + 0.0).tolist()} for name, own in zip(names, profile, strict=True)
        }
        payoffs = {name: each.payoff for name, each in regrets.items()}
        found.append(Equilibrium(strategies, payoffs, {}, {}, _certificate(game, regrets)))
    return found


def _certificate(game: FiniteGame, regrets: dict[str, Regret]) -> Certificate:
    """Refute the profile by the largest gain that exceeds its allowance, if there is one."""
    gaps = Gaps(
        list(regrets), [each.gap for each in regrets.values()], [each.allowed for each in regrets.values()]
    )
    gainers = [name for name, each in regrets.items() if each.gain > each.allowed]
    if not gainers:
        return gaps.certificate("global", "No action gains any player more than the tolerance.")
    name = max(gainers, key=lambda name: regrets[name].gain)
    actions, best = game.actions[name], regrets[name]
    pure = [float(action == best.action) for action in range(len(actions))]
    deviation = Deviation(name, {"probabilities": pure}, best.gain)
    return gaps.refuted_by(deviation, move=f"playing {actions[best.action]}")


def read_mixed_profile(game: FiniteGame, strategies: Mapping[str, Any]) -> Mixed:
    """Read `{player: {"probabilities": [...]}}`, and scale each player's probabilities to add up to 1.

    Raises `InputError` if a player is missing or unknown, or its numbers are no distribution on its actions.
    """
    expect_keys(strategies, list(game.actions), "player")
    profile = []
    for name, actions in game.actions.items():
        try:
            own = np.array(strategies[name]["probabilities"], dtype=float)
        except (TypeError, ValueError, KeyError, IndexError):
            own = np.empty(0)
        if own.shape != (len(actions),) or not (own >= 0).all() or abs(own.sum() - 1) > _SUM_TOLERANCE:
            raise InputError(
                f"expected {len(actions)} probabilities that add up to 1.", (name, "probabilities")
            )
        profile.append(own / own.sum())
    return profile
