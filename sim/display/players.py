"""The live view's table of players."""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from rich.cells import cell_len
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from ..model.entries import entry_name, stored_entries
from ..model.result import Result
from ..model.text import duration, number
from ..record.events import PlayerState, RunStarted
from .trends import HISTORY_LENGTH, trend

_GAP = 2
"""The blanks between two columns."""
_WIDEST_NAME, _WIDEST_PLACE = 20, 22
_NARROWEST_STRATEGY, _NARROWEST_TREND = 30, 30
"""Where a player runs, and for how long, is left out before its strategy gets less room than this."""
_SHORTEST_TREND = 5
"""Fewer samples of a payoff say too little about its course."""
_MAX_LINES = 3
"""The most lines for one player's strategy."""
_DECIMAL_BELOW_SECONDS = 0.01
"""A shorter solve time is shown to a tenth of a millisecond."""
_RIGHT_ALIGNED = ("payoff", "P moved", "solve")


class PlayerPanel:
    """The latest sample of the players, and the history of their payoffs."""

    def __init__(self) -> None:
        self.players: Sequence[PlayerState] = ()
        self._payoffs: dict[str, deque[float]] = {}

    def update(self, players: Sequence[PlayerState]) -> None:
        """Take in a sample. An empty one changes nothing."""
        for each in players:
            self._payoffs.setdefault(each.name, deque(maxlen=HISTORY_LENGTH)).append(each.payoff)
        self.players = players or self.players

    def show_result(self, result: Result) -> None:
        """Replace the sampled strategies and payoffs by those of the result, which may be another iterate."""
        self.update(
            [
                _with_strategy(each, result.strategies[each.name], result.objectives.get(each.name, math.nan))
                for each in self.players
                if each.name in result.strategies
            ]
        )

    def render(
        self, run: RunStarted, total: int, width: int, height: int, ascii_only: bool
    ) -> Iterator[RenderableType]:
        """Yield the table in at most `height` lines, with the columns that fit `width`."""
        players = self.players[: max(1, height - 2)]
        columns = _columns(players, run)
        widths = {name: max(map(cell_len, [name, *cells])) for name, cells in columns.items()}
        widths["player"] = min(widths["player"], _WIDEST_NAME)
        wanted = widths.pop("strategy")

        def room() -> int:
            return width - sum(each + _GAP for each in widths.values())

        for name in ("solve", "runs on"):
            if name in widths and room() < min(wanted, _NARROWEST_STRATEGY):
                del widths[name], columns[name]
        lines = max(1, min(_MAX_LINES, (height - 2) // len(players)))
        space = max(len("strategy"), room())
        columns["strategy"] = [_strategy_lines(each, space, lines) for each in players]
        widths["strategy"] = max(len("strategy"), min(wanted, space))
        cells = {name: list(map(Text, each)) for name, each in columns.items()}
        if room() >= _NARROWEST_TREND and len(self._payoffs[players[0].name]) >= _SHORTEST_TREND:
            trends = [trend(list(self._payoffs[each.name]), room(), ascii_only) for each in players]
            cells |= {"payoff so far": trends} if any(trends) else {}
        table = Table(box=None, pad_edge=False)
        for name in cells:
            justify = "right" if name in _RIGHT_ALIGNED else "left"
            table.add_column(name, no_wrap=True, justify=justify, max_width=widths.get(name))
        for row in zip(*cells.values(), strict=True):
            table.add_row(*row)
        yield table
        if total > len(players):
            yield Text(f"and {total - len(players):,} more", style="dim")


def _columns(players: Sequence[PlayerState], run: RunStarted) -> dict[str, list[str]]:
    """The cells by column, without the columns that have nothing to say."""
    columns = {
        "player": [each.name for each in players],
        "behaviour": [run.behavior_of(each.name)[:_WIDEST_NAME] for each in players],
        "strategy": [", ".join(_decisions(each)) or "-" for each in players],
        "payoff": ["" if math.isnan(each.payoff) else number(each.payoff) for each in players],
        "P moved": ["" if each.tilt is None else f"{each.tilt:.1%}" for each in players],
        "solve": [_solve_time(each.solve_seconds) for each in players],
        "runs on": [
            each.place if len(each.place) <= _WIDEST_PLACE else f"{each.place[:12]}~{each.place[-9:]}"
            for each in players
        ],
    }
    return {name: cells for name, cells in columns.items() if any(cells) or name == "player"}


def _solve_time(seconds: float) -> str:
    decimals = int(seconds < _DECIMAL_BELOW_SECONDS)
    return f"{seconds * 1e3:.{decimals}f} ms" if seconds < 1 else duration(seconds)


def _decisions(player: PlayerState) -> list[str]:
    """Each decision with its name, as in `q[north] 5`, `[south] 3`, and `...` if the player has more.

    The list ends where the names start again, as they do in bids by hour.
    """
    shown, variable = list[str](), None
    for place, value in enumerate(player.strategy):
        name = player.decisions[place] if player.decisions else ""  # older logs have no names
        if name and name in player.decisions[:place]:
            break
        stem = name.partition("[")[0]
        shown.append(f"{name.removeprefix(stem) if stem == variable else name} {number(value, 5)}".lstrip())
        variable = stem
    return shown + ["..."] * (len(player.decisions) > len(shown))


def _strategy_lines(player: PlayerState, width: int, limit: int) -> str:
    """Fill at most `limit` lines with whole decisions, so that no number is cut short."""
    lines, decisions = list[str](), _decisions(player)

    def fits(text: str, line: int, is_last: bool) -> bool:
        """Whether there is room for the text, and for what must follow it on the line of that number."""
        return cell_len(text + ("" if is_last else ", ..." if line == limit else ",")) <= width

    for place, decision in enumerate(decisions, 1):
        is_last = place == len(decisions)
        if lines and fits(f"{lines[-1]}, {decision}", len(lines), is_last):
            lines[-1] += f", {decision}"
        elif len(lines) == limit:
            lines[-1] += ", ..."
            break
        elif fits(decision, len(lines) + 1, is_last):
            lines.append(decision)
        else:
            name, _, value = decision.rpartition(" ")
            (short := Text(name)).truncate(max(1, width - len(f" {value}, ...")), overflow="ellipsis")
            lines.append(f"{short} {value}")
    return ",\n".join(lines)


def _with_strategy(player: PlayerState, strategy: Mapping[str, Any], payoff: float) -> PlayerState:
    """The player with as many decisions of `strategy` as its sample had."""
    count = len(player.strategy)
    named = (
        (entry_name(name, address), entry)
        for name, value in strategy.items()
        for address, entry in stored_entries(value)
    )
    first = dict(islice(named, count + 1))
    return replace(player, strategy=tuple(first.values())[:count], decisions=tuple(first), payoff=payoff)
