"""Call a behaviour under guard: a time limit, a check of its action, and a message that names the user's
line.
"""

import copy
import signal
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from ...sim.model.arrays import Array
from ...sim.model.errors import RunError
from ...sim.record.plain import NotPlain, decode, encode
from .base import Behavior, Observation
from .registry import BUILT_IN, users_line
from .rules import BestResponse
from .shipping import Sources


@dataclass(frozen=True)
class Cast:
    """Who follows which behaviour, and how strictly they are held."""

    sources: Sources
    behaviors: Mapping[str, Behavior]
    seed: int = 0
    time_limit: float = 60.0
    keeps_going: bool = False

    def only(self, *players: str) -> Self:
        return replace(
            self, behaviors={name: self.behaviors[name] for name in players if name in self.behaviors}
        )


NOBODY = Cast(Sources({}), {})


class _TooSlow(BaseException):
    """No `except Exception` in a behaviour catches it."""


def _on_alarm(*_: Any) -> None:
    raise _TooSlow


class Mind:
    def __init__(self, player: str, cast: Cast) -> None:
        self._player, self._cast, self._original = player, cast, cast.behaviors.get(player) or BestResponse()
        self._behavior = copy.deepcopy(self._original)
        self.learns = type(self._behavior).learn is not Behavior.learn
        self._is_timed = type(self._behavior) not in BUILT_IN and hasattr(signal, "setitimer")
        self.fault = ""
        """What went wrong last, if the run goes on regardless."""

    def act(self, observation: Observation, objection: Callable[[Array], str | None]) -> Array | None:
        """None if it failed, and the player keeps its last action."""

        def chosen() -> Array:
            vector = observation.space.vector(self._behavior.act(observation))
            if problem := objection(vector):
                raise ValueError(f"the action {vector.tolist()!r:.80} {problem}")
            return vector

        return self._guarded(chosen, observation.round, "act")

    def learn(self, observation: Observation) -> None:
        self._guarded(lambda: self._behavior.learn(observation), observation.round, "learn")

    def save(self) -> bytes | str:
        """The state, or why there is none."""
        try:
            return encode(self._behavior.save())
        except NotPlain as error:
            return f"the state of {self._player} cannot be saved, since {error}; override save and restore"
        except Exception as error:
            raise RunError(
                f"the behaviour of {self._player} failed to save{users_line(error)}: {error}"
            ) from None

    def restore(self, state: bytes | str) -> None:
        if isinstance(state, str):
            raise RunError(f"an actor was lost, and {state}")
        self._behavior = copy.deepcopy(self._original)
        try:
            self._behavior.restore(decode(state))
        except Exception as error:
            raise RunError(
                f"the behaviour of {self._player} failed to restore{users_line(error)}: {error}"
            ) from None

    def _guarded(self, call: Callable[[], Any], round_number: int, method: str) -> Any:
        try:
            if not self._is_timed or threading.current_thread() is not threading.main_thread():
                return call()
            before = signal.signal(signal.SIGALRM, _on_alarm)
            signal.setitimer(signal.ITIMER_REAL, self._cast.time_limit, 1.0)
            try:
                return call()
            finally:
                signal.setitimer(signal.ITIMER_REAL, 0)
                signal.signal(signal.SIGALRM, before)
        except RunError:
            raise
        except (Exception, SystemExit, _TooSlow) as error:
            line, code = users_line(error), getattr(getattr(type(self._behavior), method), "__code__", None)
            if not line and code and self._is_timed:
                line = f" ({code.co_filename.rpartition('/')[2]}, line {code.co_firstlineno})"
            if isinstance(error, _TooSlow):
                cause = f"it took longer than the time_limit of {self._cast.time_limit:g} s"
            else:
                cause = f"{type(error).__name__}: {error}".removeprefix("ValueError: ").rstrip(".")
            self.fault = f"the behaviour of {self._player} failed in round {round_number}{line}: {cause}"
            if not self._cast.keeps_going:
                raise RunError(self.fault) from None
            return None
