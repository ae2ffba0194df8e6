"""Live progress: a panel in a terminal or a notebook, and plain lines anywhere else."""

import math
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderableType, RenderResult
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ..model.text import duration, number
from ..record.events import (
    ActorsStarted,
    Advanced,
    CellsStarted,
    CellSummarized,
    Event,
    Iterated,
    Listener,
    Noted,
    PhaseStarted,
    PlayersSampled,
    Printed,
    Relaxed,
    Rewound,
    RunEnded,
    RunStarted,
    SweepStarted,
)
from .cells import CellPanel
from .lines import PlainLines, describe_actors, describe_event, describe_measures
from .notebook import live_in_notebook
from .players import PlayerPanel
from .trends import HISTORY_LENGTH, trend

_DEFAULT_TOLERANCE = 1e-9
"""The residual at which the progress bar is full, if the method has announced no tolerance."""
_LABEL_WIDTH = 9
"""The least width of the column of labels, which `iteration` fills."""
_NUMBER_WIDTH = 9
"""The least width of a figure's value, so that its sparkline stays in place as the value changes."""
_PROGRESS_TEXT_WIDTH = 26
"""The room beside the progress bar, for the percentage and the time left."""


@contextmanager
def progress_view(title: str) -> Iterator[Listener]:
    """Yield a listener that displays events, in a notebook or on standard error. The last frame stays."""
    view = LiveView(title)
    with displayed(view) as listener:
        try:
            yield listener
        except BaseException:
            view.finish("stopped")
            raise
        view.finish("finished")


@contextmanager
def displayed(view: "LiveView") -> Iterator[Listener]:
    """Yield a listener that updates `view`, and keep that on the screen. Without one, it prints lines."""
    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    if not console.is_jupyter and (not console.is_terminal or console.is_dumb_terminal):
        lines = PlainLines(sys.stderr)
        try:
            yield lines.update
        finally:
            lines.flush()
        return

    def listener(event: Event) -> None:
        if not isinstance(event, Printed):
            view.update(event)
        elif event.is_shown and console.is_jupyter:
            print(event, file=sys.stderr)
        elif event.is_shown:
            console.print(Text(str(event)))  # Rich puts it above the live view

    with live_in_notebook(view) if console.is_jupyter else _live_in_terminal(view, console):
        yield listener


@contextmanager
def _live_in_terminal(view: "LiveView", console: Console) -> Iterator[None]:
    with Live(view, console=console, refresh_per_second=8, redirect_stdout=False, redirect_stderr=False):
        yield
    console.print()


class LiveView:
    """The state of the run as a Rich renderable that fits the terminal.

    `clock` gives the run's time in seconds, from any origin. Another thread draws the frames, so they read
    copies of whatever `update` changes in place.
    """

    def __init__(self, title: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._title, self._now = title, clock
        self.restart()

    def restart(self) -> None:
        """Forget all events, and count the time from now."""
        self._started, self._final_seconds = self._now(), None
        self._phase, self._method = "starting actors", PhaseStarted("")
        self._run, self._actors = RunStarted(0), None
        self._steps: deque[Iterated] = deque(maxlen=HISTORY_LENGTH)
        self._first_residual, self._first_iteration = math.inf, 0
        self._players, self._cells = PlayerPanel(), None
        self._notes: deque[str] = deque(maxlen=2)
        self._relaxations: deque[Relaxed] = deque(maxlen=6)
        self._advanced: Advanced | None = None
        self._first_advance = self._started, 0.0
        """When the phase first reported its progress, and the share that was done by then."""
        self._figures: dict[str, deque[float]] = {}
        self._is_simulation = False

    def update(self, event: Event) -> None:
        """Take an event into the state that the next frame shows."""
        match event:
            case RunStarted():
                self._run = event
            case ActorsStarted():
                # Once a simulation has begun, new actors are those of its check, and are not shown.
                self._actors = self._actors if self._is_simulation else event
            case Noted(text) | Rewound(text):
                self._notes.append(text)
            case Relaxed():
                self._relaxations.append(event)
            case Advanced():
                self._advance(event)
            case PhaseStarted(phase):
                self._phase = phase
                if not self._is_simulation:  # its last round stays, as the one that is checked
                    self._advanced = None
                if event.tolerance is not None:
                    self._method, self._first_residual = event, math.inf
                    self._steps = deque(maxlen=HISTORY_LENGTH)
            case Iterated() if not self._is_simulation:  # there it belongs to the equilibrium of `compare`
                if not math.isfinite(self._first_residual):
                    self._first_residual, self._first_iteration = event.residual, event.iteration
                self._steps.append(event)
                self._players.update(event.players)
            case PlayersSampled(players) if not self._is_simulation:
                self._players.update(players)
            case SweepStarted():
                self._cells = CellPanel(event)
            case CellsStarted() | CellSummarized() if self._cells:
                self._cells.update(event, self._now())
            case RunEnded(result):
                if not self._is_simulation:  # its payoffs are means, and the view shows one round
                    self._players.show_result(result)
                is_finished = result.status in ("converged", "completed")
                self._phase = "finished" if is_finished else result.status
                self._final_seconds = result.seconds
            case _:
                pass

    def _advance(self, event: Advanced) -> None:
        if self._advanced is None:
            self._first_advance = self._now(), event.share
        self._advanced, self._is_simulation = event, self._is_simulation or bool(event.players)
        self._players.update(event.players)
        for name, value in event.figures.items():
            self._figures.setdefault(name, deque(maxlen=HISTORY_LENGTH)).append(value)

    def finish(self, outcome: str) -> None:
        """Stop the clock and show `outcome` as the phase, unless a result has done so."""
        if self._cells:
            self._cells.stop()
            outcome = outcome if self._cells.is_complete else "stopped"
        if self._final_seconds is None:
            self._phase, self._final_seconds = outcome, self._now() - self._started

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        width, players, cells = options.max_width, self._players, self._cells
        lines = self._status_lines(width, options.ascii_only)
        relaxations = list(self._relaxations)[-1 if players.players else 0 :]
        lines += [Text(describe_event(each)) for each in relaxations]
        lines += [Text(" ".join(note.split()), style="dim") for note in list(self._notes)]
        for line in lines:
            if isinstance(line, Text):
                line.truncate(width, overflow="ellipsis")
        yield from lines
        height = console.height - len(lines) - 2  # a blank line above the table, and the cursor's below it
        if cells:
            yield Text()
            yield from cells.render(self._now(), width, height)
        elif players.players and self._actors:
            yield Text()
            yield from players.render(self._run, self._actors.players, width, height, options.ascii_only)

    def _status_lines(self, width: int, ascii_only: bool) -> list[RenderableType]:
        """The title, and under it the phase, the figures and the progress, each behind its label."""
        steps, advanced, cells = list(self._steps), self._advanced, self._cells
        figures = (
            cells.measure() if cells else {name: list(each) for name, each in list(self._figures.items())}
        )
        indent = min(max([_LABEL_WIDTH, *map(cell_len, figures)]), width // 3)

        def labelled(label: str, *parts: str | Text | tuple[str, str]) -> Text:
            (start := Text(label)).truncate(indent, overflow="ellipsis", pad=True)
            return Text.assemble(start, " ", *parts)

        def series(label: str, values: Sequence[float], digits: int, logarithmic: bool = False) -> Text:
            start = labelled(label, f"{number(values[-1], digits):{_NUMBER_WIDTH}} ")
            return start + trend(values, width - start.cell_len, ascii_only, logarithmic)

        title = Text.assemble((self._title, "bold"))
        lines: list[RenderableType] = [title]
        if counts := describe_actors(self._actors) if self._actors else "":
            if title.cell_len + len(f"  {counts}") <= width:
                title.append(f"  {counts}", "dim")
            else:
                lines.append(Text(counts, "dim"))
        seconds = self._final_seconds
        elapsed = _clock(self._now() - self._started) if seconds is None else duration(seconds)
        lines.append(labelled("phase", (self._phase, "cyan"), (f"  {elapsed}", "dim")))
        if steps:
            measures = describe_measures(steps[-1].measures)
            lines.append(labelled("iteration", f"{steps[-1].iteration:<{_NUMBER_WIDTH},} ", measures))
            lines.append(series("residual", [each.residual for each in steps], 3, logarithmic=True))
        if cells:
            lines.append(labelled("cells", cells.counts()))
        elif advanced:
            lines.append(labelled("", advanced.text))
        lines += [series(name, values, 6) for name, values in figures.items()]
        # Nobody knows how long a check will take, or a method without a limit on its iterations.
        is_iterating = steps and self._phase == self._method.phase and self._method.max_iterations
        if (advanced or is_iterating) and seconds is None:
            share, left = self._task_progress(advanced) if advanced else self._iteration_progress(steps)
            bar = Table.grid(padding=(0, 1))
            room = max(10, width - indent - _PROGRESS_TEXT_WIDTH)
            bar.add_row(f"{'progress':{indent}}", ProgressBar(1.0, share, width=room), f"{share:4.0%}", left)
            lines.append(bar)
        return lines

    def _task_progress(self, advanced: Advanced) -> tuple[float, str]:
        """Return the fraction done of a task of known length, and the time left at its mean rate so far."""
        share, (since, first_share) = advanced.share, self._first_advance
        if not first_share < share < 1:
            return share, ""
        return share, f"about {_clock((self._now() - since) * (1 - share) / (share - first_share))} left"

    def _iteration_progress(self, steps: list[Iterated]) -> tuple[float, str]:
        """Return the fraction done of an iterative method, and the time left at its recent rate.

        The fraction is the residual's progress toward the tolerance on a log scale, or the used part of the
        iteration limit if that is larger. The time assumes linear convergence as in the last 20 iterations.
        """
        now, before = steps[-1], steps[max(0, len(steps) - 20)]
        tolerance, limit = self._method.tolerance or _DEFAULT_TOLERANCE, self._method.max_iterations or 1
        if now.residual <= tolerance or not math.isfinite(now.residual):
            return float(now.residual <= tolerance), ""
        log_remaining = math.log(now.residual / tolerance)
        log_total = math.log(max(self._first_residual, now.residual) / tolerance)
        used = now.iteration - self._first_iteration + 1
        share = max(1 - log_remaining / log_total, used / limit)
        if now is before:
            return share, ""
        log_decrease = math.log(before.residual / now.residual) if 0 < before.residual < math.inf else 0.0
        window = now.iteration - before.iteration
        seconds_each = (now.seconds - before.seconds) / window
        left = min(limit - used, log_remaining / log_decrease * window if log_decrease > 0 else limit)
        return share, f"about {_clock(left * seconds_each)} left"


def _clock(seconds: float) -> str:
    minutes, rest = divmod(int(max(0.0, seconds)), 60)
    return f"{minutes}:{rest:02}" if minutes < 60 else f"{minutes // 60}:{minutes % 60:02}:{rest:02}"
