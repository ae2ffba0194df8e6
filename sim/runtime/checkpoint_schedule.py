"""When a coordinator should take a checkpoint, and the one that it starts from."""

import math
import time
from dataclasses import dataclass, field

SECONDS = 3.0
_MAX_TIME_SHARE = 0.02


@dataclass
class CheckpointSchedule:
    saved: bytes | None = None
    interval: float = math.inf
    is_recorded: bool = False
    """Whether anyone keeps the long tables."""
    _due: float = field(default=0.0, init=False)
    _began: float = field(default=0.0, init=False)

    @property
    def is_on(self) -> bool:
        return self.interval < math.inf

    def is_due(self) -> bool:
        self._began = time.monotonic()
        self._due = self._due or self._began + self.interval
        return self._began >= self._due

    def taken(self) -> None:
        """A checkpoint that is slow to take is taken less often."""
        now = time.monotonic()
        pause = (now - self._began) / _MAX_TIME_SHARE if self.interval else 0.0
        self._due = now + max(self.interval, pause)
