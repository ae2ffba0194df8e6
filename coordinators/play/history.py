"""Gather a few rounds at a time into long tables."""

import numpy as np

from ...agents.play.messages import Settlement
from ...sim.model.result import Table
from .environment import Environment, by_round

_CELLS = 100_000


class History:
    def __init__(self, environment: Environment) -> None:
        self._environment, self._rounds = environment, list[tuple[int, Settlement]]()
        cells = [(name, *each) for name, own in environment.columns.items() for each in own]
        self._keys = {
            key: [cell[at] for cell in cells] for at, key in enumerate(("player", "variable", "index"))
        }
        self._places = [place for own in environment.entries.values() for place in range(own.start, own.stop)]

    def add(self, number: int, settled: Settlement) -> bool:
        """Whether it is time to hand the tables over."""
        self._rounds.append((number, settled))
        return (
            len(self._rounds) * (20 + len(settled.profile) + sum(map(len, settled.details.values()))) > _CELLS
        )

    def take(self) -> dict[str, Table]:
        if not self._rounds:
            return {}
        numbers, rounds = np.array([number for number, _ in self._rounds]), [each for _, each in self._rounds]
        self._rounds, first = [], rounds[0]
        details = {name: np.array([each.details[name] for each in rounds]) for name in first.details}
        payoffs = {"payoff": np.array([each.payoffs for each in rounds])} | (
            {"truthful": details["truthful profits"]} if details else {}
        )
        tables = {
            "actions": by_round(
                numbers, self._keys, value=np.array([each.profile for each in rounds])[:, self._places]
            ),
            "payoffs": by_round(numbers, {"player": list(self._environment.entries)}, **payoffs),
        }
        shown = [(each.public if self._environment.has_expressions else {}) | each.figures for each in rounds]
        if shown[0]:
            names = [
                f"{name}[{index}]" if np.ndim(value) else name
                for name, value in shown[0].items()
                for index in range(np.size(value))
            ]
            flat = np.hstack(
                [np.reshape([each[name] for each in shown], (len(rounds), -1)) for name in shown[0]]
            )
            tables["rounds"] = by_round(numbers, {"measure": names}, value=flat)
        return tables | self._environment.tables(numbers, details)
