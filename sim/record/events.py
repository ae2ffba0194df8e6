"""The events that a coordinator emits while it runs. The live view, the log and the history read them."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ..model.result import Result, Table


@dataclass(frozen=True)
class RunStarted:
    """A run has begun, or has been resumed."""

    seed: int
    behaviors: dict[str, str] = field(default_factory=dict)
    """The name of each player's behaviour, unless that is the default."""
    default_behavior: str = ""
    """The behaviour of all other players. Empty if the method uses no behaviours."""

    def behavior_of(self, player: str) -> str:
        return self.behaviors.get(player, self.default_behavior)


@dataclass(frozen=True)
class RunEnded:
    """A run has its result. The log leaves this event out, since `result.json` holds the same."""

    result: Result


@dataclass(frozen=True)
class ActorsStarted:
    """The actors are running. `places` maps each actor's name to where it runs."""

    players: int
    places: dict[str, str]
    scenarios: int = 0


@dataclass(frozen=True)
class PhaseStarted:
    """A method or the certificate check has begun. The check has no `tolerance`."""

    phase: str
    tolerance: float | None = None
    max_iterations: int | None = None


@dataclass(frozen=True)
class PlayerState:
    """A snapshot of one player for the live view. `strategy` may hold only the first few decisions."""

    name: str
    strategy: tuple[float, ...]
    payoff: float
    solve_seconds: float
    place: str
    """Where the player's actor runs."""
    tilt: float | None = None
    """In a two-stage game, the total variation distance of its distribution from the nominal one."""
    decisions: tuple[str, ...] = ()
    """The name of each number in `strategy`, and of the next decision if there are more."""


@dataclass(frozen=True)
class Iterated:
    """An iteration has finished."""

    iteration: int
    """Counted over the whole run."""
    phase: str
    seconds: float
    residual: float
    measures: dict[str, float] = field(default_factory=dict)
    """Further measures of progress, by name."""
    players: tuple[PlayerState, ...] = ()
    """A limited sample of the players, included only a few times a second."""


@dataclass(frozen=True)
class PlayersSampled:
    """The last sample of the players in a phase, if the log had left it out of its `Iterated`."""

    players: tuple[PlayerState, ...]


@dataclass(frozen=True)
class Noted:
    """A message for the user, such as a fallback to another method or a restart."""

    text: str


@dataclass(frozen=True)
class Printed:
    """A line that a player's behaviour has printed or logged."""

    player: str
    round: int
    text: str
    is_shown: bool = True
    """False for a line beyond the rate limit, which only the run directory keeps."""

    def __str__(self) -> str:
        return f"[{self.player}, round {self.round}] {self.text}"


@dataclass(frozen=True)
class Relaxed:
    """The SDP service has solved a moment relaxation."""

    subject: str
    """What was relaxed, in words."""
    order: int
    moments: int
    """The number of moment variables."""
    solver: str
    bound: float
    ranks: tuple[int, ...]
    """The rank of each truncation of the moment matrix."""


@dataclass(frozen=True)
class Advanced:
    """Progress of a task of known length. `share` is the fraction done, from 0 to 1."""

    share: float
    text: str
    figures: dict[str, float] = field(default_factory=dict)
    players: tuple[PlayerState, ...] = ()


@dataclass(frozen=True)
class Recorded:
    """New rows to append to the streamed CSV tables, by table name."""

    tables: dict[str, Table]


@dataclass(frozen=True)
class Checkpointed:
    """The coordinator's serialized state, from which a run can resume."""

    state: bytes
    replays: bool = False
    """Whether a resumed run emits its earlier events again, so that the streamed tables must start empty."""


@dataclass(frozen=True)
class SweepStarted:
    """A sweep of `cells` cells has begun. An earlier command finished `skipped` of them."""

    cells: int
    skipped: int


@dataclass(frozen=True)
class CellsStarted:
    """A worker has begun to solve these cells of a sweep in turn. A label gives a cell's values and seed."""

    labels: tuple[str, ...]


@dataclass(frozen=True)
class CellSummarized:
    """What the live view shows of a finished cell. `problem` says why it has no answer, if it has none."""

    label: str
    status: str
    seconds: float
    measures: dict[str, float]
    problem: str | None = None


@dataclass(frozen=True)
class CellFinished:
    """A cell of a sweep has finished. `document` is its result in JSON."""

    name: str
    document: str


@dataclass(frozen=True)
class Rewound:
    """A new coordinator starts from the last checkpoint, so the events since that checkpoint are void."""

    text: str


Event = (
    RunStarted
    | RunEnded
    | ActorsStarted
    | PhaseStarted
    | Iterated
    | PlayersSampled
    | Noted
    | Printed
    | Relaxed
    | Advanced
    | Recorded
    | Checkpointed
    | Rewound
    | SweepStarted
    | CellsStarted
    | CellSummarized
    | CellFinished
)
Listener = Callable[[Event], None]
