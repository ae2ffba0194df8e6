"""Buffer a simulation's rounds, and convert them to long tables in batches."""

from typing import Any

import numpy as np

from ...agents.play.messages import Settlement
from ...sim.model.axes import axis_names
from ...sim.model.entries import Entry, decision_columns, entry_name, key_columns, stored_addresses
from ...sim.model.result import Table
from .environment import Environment, long_table

_BATCH_VALUES = 100_000
"""About how many numbers are buffered before a flush is due. This bounds a long simulation's memory."""
_ROUND_OVERHEAD = 20
"""How many numbers a round counts for beyond its profile and its details."""


class History:
    """The recorded rounds that have not yet been written to the run directory."""

    def __init__(self, environment: Environment) -> None:
        self._environment, self._rounds = environment, list[tuple[int, Settlement]]()
        rows = (row for name in environment.entries for row in environment.decisions(name))
        self._keys = decision_columns(rows, ["round"])
        self._decisions = [
            place for own in environment.entries.values() for place in range(own.start, own.stop)
        ]

    def add(self, number: int, settlement: Settlement) -> bool:
        """Buffer round `number`, and return whether the buffer is full and should be flushed."""
        self._rounds.append((number, settlement))
        size = _ROUND_OVERHEAD + len(settlement.profile) + sum(map(np.size, settlement.details.values()))
        return len(self._rounds) * size > _BATCH_VALUES

    def flush(self) -> dict[str, Table]:
        """Empty the buffer, and return its rounds as tables by name.

        They are `actions`, `payoffs`, `rounds` if the game has figures or expressions, and the environment's
        own.
        """
        if not self._rounds:
            return {}
        numbers = np.array([number for number, _ in self._rounds])
        rounds = [settlement for _, settlement in self._rounds]
        self._rounds = []
        payoffs = {"payoff": np.array([each.payoffs for each in rounds])}
        if rounds[0].details:
            payoffs["truthful"] = np.array([each.details["truthful profits"] for each in rounds])
        actions = np.array([each.profile for each in rounds])[:, self._decisions]
        tables = {
            "actions": long_table(numbers, self._keys, value=actions),
            "payoffs": long_table(numbers, {"player": list(self._environment.entries)}, **payoffs),
        }
        expressions = self._environment.expressions
        shown = [{name: each.public[name] for name in expressions} | each.figures for each in rounds]
        if shown[0]:
            blocks = [np.reshape([each[name] for each in shown], (len(rounds), -1)) for name in shown[0]]
            tables["rounds"] = long_table(numbers, self._measures(shown[0]), value=np.hstack(blocks))
        return tables | self._environment.tables(numbers, rounds)

    def _measures(self, values: dict[str, Any]) -> dict[str, list]:
        """The columns that identify a round's values. Labels get columns, and a position joins the name."""
        expressions, rows = self._environment.expressions, list[Entry]()
        for name, value in values.items():
            axes = expressions[name].axes if name in expressions else ()
            names = axis_names(axes)
            for address in stored_addresses(np.shape(value), axes):
                rows.append(((name,), names, address) if names else ((entry_name(name, address),), (), ()))
        return key_columns(["measure"], rows, ["round"])
