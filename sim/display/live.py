"""Live progress: a panel in a terminal or a notebook, and plain lines anywhere else."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import zip_longest

from rich.console import Console, ConsoleOptions, Group, RenderResult
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ..model.text import number
from ..numerics.tolerances import UNIT_ROUNDOFF
from ..record.events import (
    ActorsStarted,
    Advanced,
    Checkpointed,
    Event,
    Iterated,
    Listener,
    Noted,
    PhaseStarted,
    PlayerState,
    Recorded,
    Relaxed,
    Rewound,
)
from .notebook import live_in_notebook

_BARS, _ASCII_BARS = "▁▂▃▄▅▆▇█", "_.-:=+*#"
_HISTORY_LENGTH = 400
"""How many values of the residual, and of each figure, are kept for the sparklines."""
_RESERVED_LINES = 14
"""The terminal lines that are kept free for everything but the rows of the players' table."""
_LINE_SECONDS = 1.0
"""The least time between two plain lines about iterations or rounds."""
_DEFAULT_TOLERANCE = 1e-9
"""The residual at which the progress bar is full, if the method has announced no tolerance."""
_DECIMAL_BELOW_SECONDS = 0.01
"""A shorter solve time is shown to a tenth of a millisecond."""


@contextmanager
def progress_view(title: str) -> Iterator[Listener]:
    """Yield a listener that displays events, in a notebook or on standard error. The last frame stays."""
    console, view = Console(stderr=True, markup=False, highlight=False), LiveView(title)
    if not console.is_jupyter and (not console.is_terminal or console.is_dumb_terminal):
        yield PlainLines(console).update
        return
    with live_in_notebook(view) if console.is_jupyter else _live_in_terminal(view, console):
        try:
            yield view.update
        except BaseException:
            view.finish("stopped")
            raise
        view.finish("finished")


@contextmanager
def _live_in_terminal(view: "LiveView", console: Console) -> Iterator[None]:
    with Live(view, console=console, refresh_per_second=8, redirect_stdout=False, redirect_stderr=False):
        yield
    console.print()


class PlainLines:
    """Progress as one line of text for each event, for output that is not a terminal."""

    def __init__(self, console: Console) -> None:
        self._file, self._last_written = console.file, -math.inf
        self._skipped: Event | None = None

    def update(self, event: Event) -> None:
        """Print an event. Iterations are thinned to one a second, but the last of a series is kept."""
        if isinstance(event, Recorded | Checkpointed):
            return
        is_frequent = isinstance(event, Iterated | Advanced)
        if is_frequent and time.monotonic() < self._last_written + _LINE_SECONDS:
            self._skipped = event
            return
        for each in [event] if is_frequent or not self._skipped else [self._skipped, event]:
            print(_describe_event(each), file=self._file, flush=True)
        self._skipped, self._last_written = None, time.monotonic() if is_frequent else -math.inf


def _describe_event(event: Event) -> str:
    match event:
        case ActorsStarted():
            return f"started: {_describe_actors(event)}"
        case PhaseStarted(phase):
            return f"phase: {phase}"
        case Noted(text) | Rewound(text):
            return text
        case Advanced(_, text, figures):
            return ", ".join([text, *(f"{name} {number(value)}" for name, value in figures.items())])
        case Relaxed(subject, order, moments, solver, bound, ranks):
            found = f", bound {number(bound)}" if math.isfinite(bound) else ""
            found += f", ranks {' '.join(map(str, ranks))}" if ranks else ""
            return f"{subject}: order {order}{found} ({moments:,} moments, {solver})"
        case Iterated():
            measures = _describe_measures({"residual": event.residual, **event.measures})
            return f"iteration {event.iteration}: {measures}"
        case _:
            return ""


def _describe_actors(event: ActorsStarted) -> str:
    nodes = len({place.rpartition(":")[0] for place in event.places.values()})
    players = f"players {event.players:,}, " if event.players else ""
    scenarios = f"scenarios {event.scenarios:,}, " if event.scenarios else ""
    return f"{players}{scenarios}actors {len(event.places)}" + (f" on {nodes} nodes" if nodes > 1 else "")


def _describe_measures(measures: dict[str, float]) -> str:
    return ", ".join(
        f"{name} {value:{',' if isinstance(value, int) else '.1e'}}" for name, value in measures.items()
    )


class LiveView:
    """The state of the run as a Rich renderable that fits the terminal."""

    def __init__(self, title: str) -> None:
        self._title, self._started = title, time.monotonic()
        self._phase, self._method = "starting actors", PhaseStarted("")
        self._has_ended = False
        self._actors: ActorsStarted | None = None
        self._steps: deque[Iterated] = deque(maxlen=_HISTORY_LENGTH)
        self._first_residual, self._first_iteration = math.inf, 0
        self._players: tuple[PlayerState, ...] = ()
        self._notes: deque[str] = deque(maxlen=2)
        self._relaxations: deque[Relaxed] = deque(maxlen=6)
        self._advanced: Advanced | None = None
        self._phase_started, self._first_share = self._started, 1.0
        self._figures: dict[str, deque[float]] = {}

    def update(self, event: Event) -> None:
        """Take an event into the state that the next frame shows."""
        match event:
            case ActorsStarted():
                # Once a simulation has figures, new actors are those of its check, and are not shown.
                self._actors = self._actors if self._figures else event
            case Noted(text) | Rewound(text):
                self._notes.append(text)
            case Relaxed():
                self._relaxations.append(event)
            case Advanced():
                self._advanced, self._players = event, event.players or self._players
                self._first_share = min(self._first_share, event.share)
                for name, value in event.figures.items():
                    self._figures.setdefault(name, deque(maxlen=_HISTORY_LENGTH)).append(value)
            case PhaseStarted(phase):
                self._phase, self._advanced, self._phase_started = phase, None, time.monotonic()
                if event.tolerance is not None:
                    self._method, self._steps, self._first_residual = (
                        event,
                        deque(maxlen=_HISTORY_LENGTH),
                        math.inf,
                    )
            case Iterated():
                if math.isinf(self._first_residual):
                    self._first_residual, self._first_iteration = event.residual, event.iteration
                self._steps.append(event)
                self._players = event.players or self._players
            case _:
                pass

    def finish(self, outcome: str) -> None:
        self._phase, self._has_ended = outcome, True

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        steps, width = list(self._steps), options.max_width
        actors = f"  {_describe_actors(self._actors)}" if self._actors else ""
        lines = [
            Text.assemble((self._title, "bold"), (actors, "dim")),
            Text.assemble(
                "phase     ", (self._phase, "cyan"), (f"  {_clock(time.monotonic() - self._started)}", "dim")
            ),
        ]
        if steps:
            lines += [
                Text(f"iteration {steps[-1].iteration:,}  residual {steps[-1].residual:.1e}"),
                *(
                    [Text(f"          {_describe_measures(steps[-1].measures)}")]
                    if steps[-1].measures
                    else []
                ),
                Text.assemble(
                    "residual  ",
                    (sparkline([each.residual for each in steps], width - 22, options.ascii_only), "cyan"),
                    ("  log scale", "dim"),
                ),
            ]
        lines += [Text(f"          {self._advanced.text}")] if self._advanced else []
        for name, values in list(self._figures.items()):
            trend = sparkline(list(values), width - 24, options.ascii_only, logarithmic=False)
            lines.append(Text.assemble(f"{name:9.9} {number(values[-1]):12} ", (trend, "cyan")))
        for line in lines:
            line.truncate(width, overflow="ellipsis")
        yield Group(*lines)
        if steps or self._advanced:
            advanced = self._advanced
            share, left = self._task_progress(advanced) if advanced else self._iteration_progress(steps)
            left = "" if self._has_ended else left
            bar = Table.grid(padding=(0, 1))
            bar.add_row(
                "progress ", ProgressBar(1.0, share, width=max(10, width - 36)), f"{share:4.0%}", left
            )
            yield bar
        relaxations = list(self._relaxations)[-1 if self._players else 0 :]
        for line in map(_describe_event, relaxations):
            yield Text(line, no_wrap=True, overflow="ellipsis")
        for note in list(self._notes):
            yield Text(note, style="dim", no_wrap=True, overflow="ellipsis")
        if self._players and self._actors:
            yield from self._player_table(self._actors.players, max(1, console.height - _RESERVED_LINES))

    def _task_progress(self, advanced: Advanced) -> tuple[float, str]:
        """Return the fraction done of a task of known length, and the time left at its mean rate so far."""
        share, spent = advanced.share, time.monotonic() - self._phase_started
        if not self._first_share < share < 1:
            return share, ""
        return share, f"about {_clock(spent * (1 - share) / (share - self._first_share))} left"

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
        if now is before or self._phase != self._method.phase:
            return share, ""
        log_decrease = math.log(before.residual / now.residual) if 0 < before.residual < math.inf else 0.0
        window = now.iteration - before.iteration
        seconds_each = (now.seconds - before.seconds) / window
        left = min(limit - used, log_remaining / log_decrease * window if log_decrease > 0 else limit)
        return share, f"about {_clock(left * seconds_each)} left"

    def _player_table(self, total: int, max_rows: int) -> RenderResult:
        table = Table(box=None, pad_edge=False, expand=True)
        table.add_column("player", no_wrap=True, max_width=16)
        table.add_column("strategy", no_wrap=True, ratio=1)
        table.add_column("payoff", no_wrap=True, justify="right")
        if has_tilt := self._players[0].tilt is not None:
            table.add_column("P moved", no_wrap=True, justify="right")
        table.add_column("solve", no_wrap=True, justify="right")
        table.add_column("runs on", no_wrap=True, max_width=22)
        shown = self._players[:max_rows]
        for player in shown:
            named = zip_longest(player.decisions, player.strategy, fillvalue="")
            strategy = ", ".join(f"{name} {number(value, 5)}".lstrip() for name, value in named)
            place = player.place if len(player.place) <= 22 else f"{player.place[:12]}~{player.place[-9:]}"
            decimals = 1 if player.solve_seconds < _DECIMAL_BELOW_SECONDS else 0
            cells = (
                player.name,
                strategy,
                "" if math.isnan(player.payoff) else number(player.payoff),
                *([f"{player.tilt:.1%}"] if has_tilt else []),
                f"{player.solve_seconds * 1e3:.{decimals}f} ms",
                place,
            )
            table.add_row(*map(Text, cells))
        yield Text()
        yield table
        if total > len(shown):
            yield Text(f"and {total - len(shown):,} more", style="dim")


def sparkline(values: list[float], width: int, ascii_only: bool = False, logarithmic: bool = True) -> str:
    """Draw the finite ones of the last `width` values as bars, scaled between their minimum and maximum."""
    bars = _ASCII_BARS if ascii_only else _BARS
    levels = [
        math.log10(max(value, UNIT_ROUNDOFF)) if logarithmic else value
        for value in values[-max(1, width) :]
        if math.isfinite(value)
    ]
    low, span = min(levels, default=0.0), max(levels, default=0.0) - min(levels, default=0.0)
    return "".join(bars[round((level - low) / span * (len(bars) - 1)) if span else -1] for level in levels)


def _clock(seconds: float) -> str:
    return f"{int(seconds // 60)}:{int(seconds % 60):02}"
