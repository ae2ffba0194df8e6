"""Live progress: a panel in a terminal, and plain lines anywhere else."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, ConsoleOptions, Group, RenderResult
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ..sim.record.events import (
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
from .printing import number

_BARS, _ASCII_BARS = "▁▂▃▄▅▆▇█", "_.-:=+*#"
_KEPT = 400
_OTHER_LINES = 14
_LINE_SECONDS = 1.0


@contextmanager
def watch(console: Console, title: str) -> Iterator[Listener]:
    """A listener that shows the events. A terminal keeps the last frame."""
    if not console.is_terminal or console.is_dumb_terminal:
        yield PlainLines(console).update
        return
    view = LiveView(title)
    with Live(view, console=console, refresh_per_second=8, redirect_stdout=False, redirect_stderr=False):
        yield view.update
        view.finish()
    console.print()


class PlainLines:
    """One line for each event, with iterations thinned to one a second."""

    def __init__(self, console: Console) -> None:
        self._file, self._written = console.file, -math.inf
        self._skipped: Event | None = None

    def update(self, event: Event) -> None:
        if isinstance(event, Recorded | Checkpointed):
            return
        is_frequent = isinstance(event, Iterated | Advanced)
        if is_frequent and time.monotonic() < self._written + _LINE_SECONDS:
            self._skipped = event
            return
        for each in [event] if is_frequent or not self._skipped else [self._skipped, event]:
            print(_line(each), file=self._file, flush=True)
        self._skipped, self._written = None, time.monotonic() if is_frequent else -math.inf


def _line(event: Event) -> str:
    match event:
        case ActorsStarted():
            return f"started: {_crew(event)}"
        case PhaseStarted(phase):
            return f"phase: {phase}"
        case Noted(text) | Rewound(text):
            return text
        case Advanced(_, text, figures):
            return ", ".join([text, *(f"{name} {number(value)}" for name, value in figures.items())])
        case Relaxed(subject, order, moments, solver, bound, ranks):
            found = f", bound {number(bound)}" * math.isfinite(
                bound
            ) + f", ranks {' '.join(map(str, ranks))}" * bool(ranks)
            return f"{subject}: order {order}{found} ({moments:,} moments, {solver})"
        case Iterated():
            return f"iteration {event.iteration}: {_measures({'residual': event.residual, **event.measures})}"
        case _:
            return ""


def _crew(event: ActorsStarted) -> str:
    nodes = len({place.rpartition(":")[0] for place in event.places.values()})
    scenarios = f"scenarios {event.scenarios:,}, " * bool(event.scenarios)
    return (
        f"players {event.players:,}, " * bool(event.players)
        + f"{scenarios}actors {len(event.places)}"
        + f" on {nodes} nodes" * (nodes > 1)
    )


def _measures(measures: dict[str, float]) -> str:
    return ", ".join(
        f"{name} {value:{',' if isinstance(value, int) else '.1e'}}" for name, value in measures.items()
    )


class LiveView:
    """The state of the run as a Rich renderable that fits the terminal."""

    def __init__(self, title: str) -> None:
        self._title, self._started = title, time.monotonic()
        self._phase, self._method = "starting actors", PhaseStarted("")
        self._actors: ActorsStarted | None = None
        self._steps: deque[Iterated] = deque(maxlen=_KEPT)
        self._first_residual, self._first_iteration = math.inf, 0
        self._players: tuple[PlayerState, ...] = ()
        self._notes: deque[str] = deque(maxlen=2)
        self._relaxations: deque[Relaxed] = deque(maxlen=6)
        self._advanced: Advanced | None = None
        self._phase_started, self._first_share = self._started, 1.0
        self._figures: dict[str, deque[float]] = {}

    def update(self, event: Event) -> None:
        match event:
            case ActorsStarted():
                self._actors = self._actors if self._figures else event
            case Noted(text) | Rewound(text):
                self._notes.append(text)
            case Relaxed():
                self._relaxations.append(event)
            case Advanced():
                self._advanced, self._players = event, event.players or self._players
                self._first_share = min(self._first_share, event.share)
                for name, value in event.figures.items():
                    self._figures.setdefault(name, deque(maxlen=_KEPT)).append(value)
            case PhaseStarted(phase):
                self._phase, self._advanced, self._phase_started = phase, None, time.monotonic()
                if event.tolerance is not None:
                    self._method, self._steps, self._first_residual = event, deque(maxlen=_KEPT), math.inf
            case Iterated():
                if math.isinf(self._first_residual):
                    self._first_residual, self._first_iteration = event.residual, event.iteration
                self._steps.append(event)
                self._players = event.players or self._players
            case _:
                pass

    def finish(self) -> None:
        self._phase = "finished"

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        steps, width = list(self._steps), options.max_width
        crew = f"  {_crew(self._actors)}" if self._actors else ""
        lines = [
            Text.assemble((self._title, "bold"), (crew, "dim")),
            Text.assemble(
                "phase     ", (self._phase, "cyan"), (f"  {_clock(time.monotonic() - self._started)}", "dim")
            ),
        ]
        if steps:
            lines += [
                Text(f"iteration {steps[-1].iteration:,}  residual {steps[-1].residual:.1e}"),
                *([Text(f"          {_measures(steps[-1].measures)}")] if steps[-1].measures else []),
                Text.assemble(
                    "residual  ",
                    (sparkline([each.residual for each in steps], width - 22, options.ascii_only), "cyan"),
                    ("  log scale", "dim"),
                ),
            ]
        lines += [Text(f"          {self._advanced.text}")] if self._advanced else []
        for name, values in list(self._figures.items()):
            course = sparkline(list(values), width - 24, options.ascii_only, logarithmic=False)
            lines.append(Text.assemble(f"{name:9.9} {number(values[-1]):12} ", (course, "cyan")))
        for line in lines:
            line.truncate(width, overflow="ellipsis")
        yield Group(*lines)
        if steps or self._advanced:
            share, left = self._remainder(self._advanced) if self._advanced else self._outlook(steps)
            bar = Table.grid(padding=(0, 1))
            bar.add_row(
                "progress ", ProgressBar(1.0, share, width=max(10, width - 36)), f"{share:4.0%}", left
            )
            yield bar
        relaxations = list(self._relaxations)[-1 if self._players else 0 :]
        for line in map(_line, relaxations):
            yield Text(line, no_wrap=True, overflow="ellipsis")
        for note in list(self._notes):
            yield Text(note, style="dim", no_wrap=True, overflow="ellipsis")
        if self._players and self._actors:
            yield from self._table(self._actors.players, max(1, console.height - _OTHER_LINES))

    def _remainder(self, advanced: Advanced) -> tuple[float, str]:
        share, spent = advanced.share, time.monotonic() - self._phase_started
        return (
            share,
            f"about {_clock(spent * (1 - share) / (share - self._first_share))} left"
            if self._first_share < share < 1
            else "",
        )

    def _outlook(self, steps: list[Iterated]) -> tuple[float, str]:
        """The share of the way to the tolerance on a log scale, and the time left at the recent rate."""
        now, before = steps[-1], steps[max(0, len(steps) - 20)]
        tolerance, limit = self._method.tolerance or 1e-9, self._method.max_iterations or 1
        if now.residual <= tolerance or not math.isfinite(now.residual):
            return float(now.residual <= tolerance), ""
        to_go, used = math.log(now.residual / tolerance), now.iteration - self._first_iteration + 1
        share = max(1 - to_go / math.log(max(self._first_residual, now.residual) / tolerance), used / limit)
        if now is before or self._phase != self._method.phase:
            return share, ""
        gained = math.log(before.residual / now.residual) if 0 < before.residual < math.inf else 0.0
        pace = (now.seconds - before.seconds) / (now.iteration - before.iteration)
        rounds = min(
            limit - used, to_go / gained * (now.iteration - before.iteration) if gained > 0 else limit
        )
        return share, f"about {_clock(rounds * pace)} left"

    def _table(self, total: int, room: int) -> RenderResult:
        table = Table(box=None, pad_edge=False, expand=True)
        table.add_column("player", no_wrap=True, max_width=16)
        table.add_column("strategy", no_wrap=True, ratio=1)
        table.add_column("payoff", no_wrap=True, justify="right")
        if tilted := self._players[0].tilt is not None:
            table.add_column("P moved", no_wrap=True, justify="right")
        table.add_column("solve", no_wrap=True, justify="right")
        table.add_column("runs on", no_wrap=True, max_width=22)
        shown = self._players[:room]
        for player in shown:
            strategy = ", ".join(number(value, 5) for value in player.strategy)
            place = player.place if len(player.place) <= 22 else f"{player.place[:12]}~{player.place[-9:]}"
            cells = (
                player.name,
                strategy,
                "" if math.isnan(player.payoff) else number(player.payoff),
                *([f"{player.tilt:.1%}"] if tilted else []),
                f"{player.solve_seconds * 1e3:.{1 if player.solve_seconds < 0.01 else 0}f} ms",
                place,
            )
            table.add_row(*map(Text, cells))
        yield Text()
        yield table
        if total > len(shown):
            yield Text(f"and {total - len(shown):,} more", style="dim")


def sparkline(values: list[float], width: int, ascii_only: bool = False, logarithmic: bool = True) -> str:
    """The last `width` values."""
    bars = _ASCII_BARS if ascii_only else _BARS
    levels = [
        math.log10(max(value, 1e-16)) if logarithmic else value
        for value in values[-max(1, width) :]
        if math.isfinite(value)
    ]
    low, span = min(levels, default=0.0), max(levels, default=0.0) - min(levels, default=0.0)
    return "".join(bars[round((level - low) / span * (len(bars) - 1)) if span else -1] for level in levels)


def _clock(seconds: float) -> str:
    return f"{int(seconds // 60)}:{int(seconds % 60):02}"
