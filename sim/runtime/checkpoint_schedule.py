"""When a coordinator takes checkpoints, and the checkpoint from which it resumes."""

import math
import time
from dataclasses import dataclass, field

CHECKPOINT_SECONDS = 3.0
"""The default interval between checkpoints."""
_MAX_TIME_SHARE = 0.02
"""The interval is lengthened so that checkpoints take at most about this share of a run's time."""


@dataclass
class CheckpointSchedule:
    """Tells a coordinator when a checkpoint is due. The default takes none."""

    saved: bytes | None = None
    """The state to resume from, or None for a new run."""
    interval: float = math.inf
    """Seconds between checkpoints. Zero means at every opportunity, and infinity never."""
    is_recorded: bool = False
    """Whether the streamed tables are stored, so that it is worth emitting their rows."""
    _due: float = field(default=0.0, init=False)
    _began: float = field(default=0.0, init=False)

    @property
    def is_on(self) -> bool:
        return self.interval < math.inf

    def is_due(self) -> bool:
        """Return whether to take a checkpoint now. The first call starts the clock."""
        self._began = time.monotonic()
        self._due = self._due or self._began + self.interval
        return self._began >= self._due

    def mark_taken(self) -> None:
        """Schedule the next checkpoint. The time since `is_due` counts as the cost of the one just taken."""
        now = time.monotonic()
        pause = (now - self._began) / _MAX_TIME_SHARE if self.interval else 0.0
        self._due = now + max(self.interval, pause)
