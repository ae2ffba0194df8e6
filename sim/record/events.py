"""What a coordinator reports while it runs. The live view, the log and the history all read this."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ..model.result import Table


@dataclass(frozen=True)
class ActorsStarted:
    """`places` maps each actor's name to where it runs."""

    players: int
    places: dict[str, str]
    scenarios: int = 0


@dataclass(frozen=True)
class PhaseStarted:
    """A method, or the certificate check, has begun. A check has no tolerance to iterate toward."""

    phase: str
    tolerance: float | None = None
    max_iterations: int | None = None


@dataclass(frozen=True)
class PlayerState:
    name: str
    strategy: tuple[float, ...]
    payoff: float
    solve_seconds: float
    place: str
    tilt: float | None = None
    """How much of the probability its distribution has moved, in a two-stage game."""


@dataclass(frozen=True)
class Iterated:
    """One iteration, counted over the whole run. `players` is a capped sample, sent a few times a second."""

    iteration: int
    phase: str
    seconds: float
    residual: float
    measures: dict[str, float] = field(default_factory=dict)
    players: tuple[PlayerState, ...] = ()


@dataclass(frozen=True)
class Noted:
    """A decision that the user should hear of, such as a fallback or a restart."""

    text: str


@dataclass(frozen=True)
class Relaxed:
    """The SDP service has solved a relaxation. `ranks` are those of each truncation of its moment matrix."""

    subject: str
    order: int
    moments: int
    solver: str
    bound: float
    ranks: tuple[int, ...]


@dataclass(frozen=True)
class Advanced:
    """So much of a task of known length is done."""

    share: float
    text: str
    figures: dict[str, float] = field(default_factory=dict)
    players: tuple[PlayerState, ...] = ()


@dataclass(frozen=True)
class Recorded:
    """More rows of the long tables."""

    tables: dict[str, Table]


@dataclass(frozen=True)
class Checkpointed:
    """`replays` says that a run which starts from here reports everything again."""

    state: bytes
    replays: bool = False


@dataclass(frozen=True)
class CellFinished:
    """A cell of a sweep, with its result in JSON."""

    name: str
    document: str


@dataclass(frozen=True)
class Rewound:
    """A new coordinator starts from the last checkpoint, so what was reported since then is void."""

    text: str


Event = (
    ActorsStarted
    | PhaseStarted
    | Iterated
    | Noted
    | Relaxed
    | Advanced
    | Recorded
    | Checkpointed
    | Rewound
    | CellFinished
)
Listener = Callable[[Event], None]
