"""Read Gambit's .nfg files, in payoff and in outcome form, as the data of a scenario of kind `finite`."""

import math
import re
from collections import Counter
from fractions import Fraction
from typing import Any, NoReturn

import numpy as np

from ...sim.model.errors import InputError
from ...sim.model.finite import MAX_CELLS
from ..limits import MAX_VALUES
from .text import DECIMAL, plain_signs

_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|[{}"]|[^\s{}",]+|(?<=\d),(?=\d)', re.DOTALL)
_NUMBER = re.compile(rf"({DECIMAL})(?:/(0*+[1-9]\d*+))?", re.ASCII)
_FLOAT_DIGITS = 15
"""A decimal of at most this many characters is given back exactly by its float."""
_MAX_DIGITS = 1000
"""More digits than this in a number, or a larger exponent, would make exact arithmetic crawl."""


def fraction_of(text: str) -> Fraction | None:
    """The exact value of a number such as 3, 0.25 or 1/3; None for any other text."""
    if len(text) > _MAX_DIGITS or not (found := _NUMBER.fullmatch(text)):
        return None
    if abs(int(found[1].lower().partition("e")[2] or 0)) > _MAX_DIGITS:
        return None
    return Fraction(found[1]) / int(found[2] or 1)


def parse_nfg(text: str, source: str) -> dict[str, Any]:
    """Parse the text of a .nfg file to the keys of a scenario. `source` names the file in errors."""
    reader = _NfgReader(text, source)
    if [reader.take().upper() for _ in range(3)] not in (["NFG", "1", "R"], ["NFG", "1", "D"]):
        reader.refuse("a strategic game of Gambit starts with NFG 1 R. Export an extensive one as .nfg.")
    title, players = reader.label(), _unique_labels(reader.braced(reader.label), "player")
    actions = reader.braced(reader.actions)
    shape = [each if isinstance(each, int) else len(each) for each in actions]
    cells = math.prod(shape)
    if len(shape) != len(players) or not 1 <= len(players) <= 24 or not 1 <= cells <= MAX_CELLS:
        reader.refuse(
            f"expected strategies for each of the {len(players)} players, with at most {MAX_CELLS:,} "
            "profiles."
        )
    if cells * len(players) > MAX_VALUES:
        reader.refuse(
            f"a file holds at most {MAX_VALUES:,} payoffs, and this game has {cells * len(players):,}."
        )
    description = reader.label() if reader.peek().startswith('"') else ""
    if reader.peek() == "{":
        outcomes = [[0.0] * len(players), *reader.braced(lambda: reader.outcome(len(players)))]
        payoffs = [outcomes[reader.count(0, len(outcomes) - 1)] for _ in range(cells)]
    else:
        payoffs = [reader.payoff() for _ in range(cells * len(players))]
    if reader.peek():
        reader.take()
        reader.refuse(f"there are more numbers than {cells:,} profiles of {len(players)} players take.")
    # The first player's strategy changes fastest.
    tables = np.array(payoffs, dtype=object).reshape(cells, len(players)).T
    return {
        "kind": "finite",
        "name": title,
        "description": description,
        "players": {
            name: {"payoffs": table.reshape(shape, order="F").tolist()}
            | ({} if isinstance(own, int) else {"actions": own})
            for name, table, own in zip(players, tables, actions, strict=True)
        },
    }


def _unique_labels(labels: list[str], blank: str) -> list[str]:
    """Number the labels that are repeated or empty, which Gambit allows. An empty one starts with `blank`."""
    uses = Counter(labels)
    unique: dict[str, None] = {}
    for place, each in enumerate(labels, 1):
        label = each if each and uses[each] == 1 else f"{each} ({place})" if each else f"{blank}{place}"
        while label in unique or (label != each and label in uses):
            label += f" ({place})"
        unique[label] = None
    return list(unique)


class _NfgReader:
    """Reads a .nfg file token by token, with one token of lookahead."""

    def __init__(self, text: str, source: str) -> None:
        self._text, self._source, self._tokens = text, source, _TOKEN.finditer(text)
        self._next, self._position = next(self._tokens, None), 0

    def refuse(self, problem: str) -> NoReturn:
        """Raise `InputError` at the line of the last token taken."""
        raise InputError(problem, source=f"{self._source}:{self._text.count(chr(10), 0, self._position) + 1}")

    def peek(self) -> str:
        return self._next[0] if self._next else ""

    def take(self) -> str:
        if self._next is None:
            self.refuse("the file ends before the game is whole. Check the number of payoffs.")
        token, self._position, self._next = self._next[0], self._next.start(), next(self._tokens, None)
        return token

    def label(self) -> str:
        if len(token := self.take()) < 2 or token[0] != '"':
            self.refuse(f"expected a name in straight double quotes, and found {token:.40}.")
        return re.sub(r'\\(["\\])', r"\1", token[1:-1])

    def number(self) -> float:
        token = self.take()
        found = _NUMBER.fullmatch(token if token.isascii() else plain_signs(token))
        if not found or not math.isfinite(value := float(found[1]) / float(found[2] or 1)):
            self.refuse(f"expected a number such as 3, 0.25 or 1/3, and found {token:.40}.")
        return value

    def payoff(self) -> float | str:
        """Read a payoff: a float if that loses nothing, and otherwise the text of a fraction."""
        token, value = self.peek(), self.number()
        if len(token) <= _FLOAT_DIGITS and "/" not in token:
            return value
        if (exact := fraction_of(plain_signs(token))) is None:
            self.refuse(f"a number has at most {_MAX_DIGITS:,} digits.")
        return value if exact == value == Fraction(repr(value)) else str(exact)

    def count(self, least: int, most: int) -> int:
        """Read a whole number from `least` to `most`."""
        if (value := self.number()) % 1 or not least <= value <= most:
            self.refuse(f"expected a whole number from {least} to {most:,}, and found {value:g}.")
        return int(value)

    def braced(self, read: Any) -> list[Any]:
        """Read a list in braces, calling `read` for each entry."""
        if (token := self.take()) != "{":
            self.refuse(f"expected {{, and found {token:.40}.")
        entries = []
        while self.peek() != "}":
            entries.append(read())
        self.take()
        return entries

    def actions(self) -> list[str] | int:
        """Read one player's strategies: their labels, or only their number."""
        return _unique_labels(self.braced(self.label), "") if self.peek() == "{" else self.count(1, MAX_CELLS)

    def outcome(self, players: int) -> list[float | str]:
        """Read an outcome's payoffs, one for each player, and skip its label."""

        def entry() -> float | str | None:
            if self.peek().startswith('"'):
                self.label()
            elif self.peek() == ",":
                self.take()
            else:
                return self.payoff()
            return None

        payoffs = [each for each in self.braced(entry) if each is not None]
        if len(payoffs) != players:
            self.refuse(
                f"an outcome has a payoff for each of {players} players, and this one has {len(payoffs)}."
            )
        return payoffs
