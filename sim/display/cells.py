"""The live view's table of a sweep's cells."""

from collections import deque
from collections.abc import Iterator

from rich.cells import cell_len
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from ..model.text import duration, number
from ..record.events import CellsStarted, CellSummarized, SweepStarted
from .trends import HISTORY_LENGTH

_MAX_FAILURES, _MAX_FINISHED = 3, 12
"""How many of the latest cells of each sort are listed."""
_GAP = 2
"""The blanks between two columns."""
_NUMBER_WIDTH = 12
"""The characters of a measure's longest value, such as -1.23457e-05."""


class CellPanel:
    """Which cells of a sweep are running, have failed or are finished, and their first measure so far."""

    def __init__(self, sweep: SweepStarted) -> None:
        self._total, self._finished, self._failed = sweep.cells, sweep.skipped, 0
        self._running: dict[str, tuple[int, float]] = {}
        """By the label of a chain's first cell: its number of cells, and when it began."""
        self._failures: deque[CellSummarized] = deque(maxlen=_MAX_FAILURES)
        self._answers: deque[CellSummarized] = deque(maxlen=HISTORY_LENGTH)

    def update(self, event: CellsStarted | CellSummarized, now: float) -> None:
        if isinstance(event, CellsStarted):
            self._running[event.labels[0]] = len(event.labels), now
            return
        self._running.pop(event.label, None)
        if event.problem is None:
            self._finished += 1
            self._answers.append(event)
        else:
            self._failed += 1
            self._failures.append(event)

    def stop(self) -> None:
        """Note that the sweep has ended, so that no cell is running."""
        self._running = {}

    @property
    def is_complete(self) -> bool:
        return self._finished + self._failed == self._total

    def counts(self) -> Text:
        """How many cells are in each state."""
        running = sum(count for count, _ in list(self._running.values()))
        waiting = self._total - self._finished - self._failed - running
        return Text.assemble(
            f"{self._finished:,} finished, ",
            (f"{self._failed:,} failed", "red" if self._failed else ""),
            f", {running:,} running, {waiting:,} waiting",
        )

    def measure(self) -> dict[str, list[float]]:
        """The first measure of the finished cells, in the order of their arrival, under its name."""
        answers = list(self._answers)
        return {
            name: [each.measures[name] for each in answers if name in each.measures]
            for name in self._names()[:1]
        }

    def render(self, now: float, width: int, height: int) -> Iterator[RenderableType]:
        """Yield at most `height` lines: the running cells, the latest finished ones, and failures."""
        failures = list(self._failures)
        room = max(2, height - 1 - len(failures))
        running = list(self._running.items())[: room // 2]
        answers = list(self._answers)[::-1][: min(_MAX_FINISHED, room - len(running))]
        rows = [
            [label + f" and {count - 1} more" * (count > 1), "running", duration(max(0.0, now - since))]
            for label, (count, since) in running
        ]
        rows += [[each.label, each.status, duration(each.seconds)] for each in answers]
        if rows:
            widths = [max(map(cell_len, cells)) for cells in zip(*rows, ["cell", "status", ""], strict=True)]
            widths[0] = min(widths[0], width // 2)
            table, left = Table(box=None, pad_edge=False), width - sum(widths) - 2 * _GAP
            table.add_column("cell", no_wrap=True, max_width=widths[0])
            table.add_column("status", no_wrap=True)
            table.add_column("time", no_wrap=True, justify="right")
            for place, name in enumerate(self._names()):
                if (left := left - max(cell_len(name), _NUMBER_WIDTH) - _GAP) < 0 and place:
                    break
                table.add_column(Text(name), no_wrap=bool(left >= 0), justify="right", overflow="ellipsis")
                for row, each in zip(rows[len(running) :], answers, strict=True):
                    row.append(number(each.measures.get(name)))
            for place, row in enumerate(rows):
                table.add_row(*map(Text, row), style="cyan" if place < len(running) else None)
            yield table
        for each in failures:
            line = f"{each.label}: {each.status}. {' '.join((each.problem or '').split())}"
            yield Text(line, style="red", no_wrap=True, overflow="ellipsis")

    def _names(self) -> list[str]:
        return list(self._answers[-1].measures) if self._answers else []
