"""The certificate of a finite game: each player weighs every one of its actions."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ...agents.finite_player import FinitePlayer, Weigh
from ...sim.model.errors import InputError
from ...sim.model.finite import FiniteGame
from ...sim.model.result import Certificate, Deviation, Equilibrium
from ...sim.numerics.finite.tables import Mixed, Table, Tables
from ...sim.runtime.interface import Stage
from ..crew import Crew
from ..given_profile import expect_keys


def tables_of(game: FiniteGame) -> Tables:
    return Tables(
        tuple(
            Table(player, *each)
            for player, each in enumerate(zip(game.payoffs, game.denominators, strict=True))
        )
    )


def seated(stage: Stage, game: FiniteGame, actors: int | None) -> Crew:
    return Crew(
        stage,
        {
            name: partial(FinitePlayer, table)
            for name, table in zip(game.actions, tables_of(game).players, strict=True)
        },
        actors,
    )


def weighed(crew: Crew, game: FiniteGame, profiles: list[Mixed], tolerance: float) -> list[Equilibrium]:
    names, found = list(game.actions), []
    replies = crew.ask(dict.fromkeys(range(len(names)), Weigh(profiles)))
    for number, profile in enumerate(profiles):
        payoffs, gains, stakes, best = zip(
            *(replies[player][number] for player in range(len(names))), strict=True
        )
        gaps, excess = (
            dict(zip(names, gains, strict=True)),
            np.where(np.array(gains) > tolerance * np.array(stakes), gains, 0.0),
        )
        certificate = Certificate(
            "global", "No action gains any player more than the tolerance.", max(gains), gaps
        )
        if excess.any():
            player = int(excess.argmax())
            deviation = Deviation(
                names[player],
                {"probabilities": np.eye(len(profile[player]))[best[player]].tolist()},
                gains[player],
            )
            message = (
                f"This is no equilibrium: {names[player]} gains {gains[player]:.6g} by playing "
                f"{game.actions[names[player]][best[player]]}."
            )
            certificate = Certificate("refuted", message, max(gains), gaps, deviation)
        strategies = {
            name: {"probabilities": (own + 0.0).tolist()} for name, own in zip(names, profile, strict=True)
        }
        found.append(Equilibrium(strategies, dict(zip(names, payoffs, strict=True)), {}, {}, certificate))
    return found


def mixed_of(game: FiniteGame, strategies: Mapping[str, Any]) -> Mixed:
    expect_keys(strategies, list(game.actions), "player")
    profile = []
    for name, actions in game.actions.items():
        try:
            own = np.array(strategies[name]["probabilities"], dtype=float)
        except (TypeError, ValueError, KeyError, IndexError):
            own = np.empty(0)
        if own.shape != (len(actions),) or not (own >= 0).all() or abs(own.sum() - 1) > 1e-4:
            raise InputError(
                f"expected {len(actions)} probabilities that add up to 1.", (name, "probabilities")
            )
        profile.append(own / own.sum())
    return profile
