"""Call a player's behaviour with a time limit, check its action, and report failures with the user's line."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from ...sim.model.arrays import Array
from ...sim.model.errors import RunError
from ...sim.record.events import Printed
from ...sim.record.serialization import NotPlain, decode, encode
from .base import Behavior, Observation
from .capture import Capture, divert_console_handlers
from .learners import grid_warning
from .registry import BUILT_IN, BehaviorSpec, users_line
from .rules import BestResponse
from .shipping import PluginSources, why_missing
from .state import changed_attribute
from .time_limit import TimeLimitExceeded, call_with_limit

_VERIFY_EVERY = 16
"""A user's behaviour has its state test-restored at each of this many first saves, then once in so many."""

SavedState = bytes | str
"""A behaviour's encoded state, or as a string the reason why it cannot be saved."""


class BehaviorFailed(RunError):
    """A behaviour's failure has ended the run."""

    printed: tuple[Printed, ...] = ()
    """What the behaviour printed in the turn that failed."""


@dataclass(frozen=True)
class BehaviorAssignment:
    """The behaviour of each player that has one, and the settings under which behaviours run."""

    sources: PluginSources
    """Must be the first field, so that the users' modules are importable before `behaviors` is unpickled."""
    behaviors: Mapping[str, Behavior | BehaviorSpec]
    seed: int = 0
    time_limit: float = 60.0
    """Seconds for one call of a behaviour that is not built in."""
    continues_on_error: bool = False
    """Whether a player whose behaviour fails keeps its last action. Otherwise the run fails."""

    def only(self, *players: str) -> Self:
        """Return the assignment restricted to these players."""
        behaviors = {name: self.behaviors[name] for name in players if name in self.behaviors}
        return replace(self, behaviors=behaviors)


NO_BEHAVIORS = BehaviorAssignment(PluginSources({}), {})


class BehaviorRunner:
    """Holds one player's behaviour, by default `BestResponse`, and guards every call to it.

    A failure in `act` or `learn` raises `BehaviorFailed`, unless the assignment continues on errors.
    """

    def __init__(self, player: str, assignment: BehaviorAssignment) -> None:
        self._player, self._assignment = player, assignment
        self._original = assignment.behaviors.get(player) or BestResponse()
        kind = self._original.kind if isinstance(self._original, BehaviorSpec) else type(self._original)
        self.learns, self._is_custom = kind.learn is not Behavior.learn, kind not in BUILT_IN
        self._printed: list[Printed] = []
        if self._is_custom:
            divert_console_handlers()
        self._behavior, self._saves = self._captured(self._new_instance, 0), 0
        self.fault = ""
        """The message of the last failure in `act` or `learn`."""

    def act(self, observation: Observation, check: Callable[[Array], str | None]) -> Array | None:
        """Return the chosen action as a vector, or None if the behaviour failed and the run continues.

        `check(vector)` returns why an action is infeasible, or None if it is feasible.
        """

        def chosen() -> Array:
            vector = observation.space.vector(self._behavior.act(observation))
            if problem := check(vector):
                raise ValueError(f"the action {vector.tolist()!r:.80} {problem}")
            return vector

        if observation.round == 1 and (warning := grid_warning(self._behavior, observation.space)):
            self._printed.append(Printed(self._player, 1, warning))
        return self._guarded(chosen, observation.round, "act")

    def learn(self, observation: Observation) -> None:
        self._guarded(lambda: self._behavior.learn(observation), observation.round, "learn")

    def take_printed(self) -> tuple[Printed, ...]:
        """Return what the behaviour's constructor, `act` and `learn` have printed since the last call."""
        printed, self._printed = tuple(self._printed), []
        return printed

    def save(self, always_verifies: bool = False) -> SavedState:
        """Return the state. A user's behaviour is test-restored now and then, or with `always_verifies`."""
        self._saves += 1
        is_due = always_verifies or self._saves < _VERIFY_EVERY or self._saves % _VERIFY_EVERY == 0
        verifies = self._is_custom and is_due

        def saved() -> bytes:
            state, kind = encode(self._behavior.save()), type(self._behavior)
            if verifies and (
                name := changed_attribute(self._behavior, self._restored(state), kind.save is Behavior.save)
            ):
                raise NotPlain(f"'{name}' would not come back as it is")
            return state

        try:
            return self._timed(saved)
        except (Exception, TimeLimitExceeded) as error:
            cause = (
                error if isinstance(error, NotPlain) else f"that fails{users_line(error)} with {error!r:.100}"
            )
            return f"the state of {self._player} cannot be saved, since {cause}; override save and restore"

    def restore(self, state: SavedState | None) -> None:
        """Replace the behaviour by one with this state, or by a new one. Raises `BehaviorFailed`."""
        if isinstance(state, str):
            raise BehaviorFailed(f"an actor was lost, and {state}")
        self._printed = []
        try:
            self._behavior = self._timed(lambda: self._restored(state) if state else self._new_instance())
        except (Exception, TimeLimitExceeded) as error:
            raise BehaviorFailed(
                f"the behaviour of {self._player} failed to restore{users_line(error)}: {error!r:.200}"
            ) from None

    def _new_instance(self) -> Behavior:
        original = self._original
        return original.create() if isinstance(original, BehaviorSpec) else copy.deepcopy(original)

    def _restored(self, state: bytes) -> Behavior:
        (behavior := self._new_instance()).restore(decode(state))
        return behavior

    def _timed(self, call: Callable[[], Any], round_number: int | None = None) -> Any:
        if not self._is_custom:
            return call()
        return self._captured(lambda: call_with_limit(self._assignment.time_limit, call), round_number)

    def _captured(self, call: Callable[[], Any], round_number: int | None) -> Any:
        """Run `call`, and keep its output as that of a round. With None the output is dropped."""
        if not self._is_custom:
            return call()
        capture = Capture()
        try:
            with capture:
                return call()
        finally:
            if round_number is not None:
                self._printed += [Printed(self._player, round_number, line) for line in capture.lines()]

    def _guarded(self, call: Callable[[], Any], round_number: int, method: str) -> Any:
        """Run `call`, which calls the behaviour's `method`, and record any failure in `fault`."""
        try:
            return self._timed(call, round_number)
        except RunError:
            raise
        except (Exception, SystemExit, TimeLimitExceeded) as error:
            line, code = users_line(error), getattr(getattr(type(self._behavior), method), "__code__", None)
            if not line and code and self._is_custom:
                line = f" ({code.co_filename.rpartition('/')[2]}, line {code.co_firstlineno})"
            if isinstance(error, TimeLimitExceeded):
                cause = f"it took longer than the time_limit of {self._assignment.time_limit:g} s"
            else:
                cause = f"{type(error).__name__}: {error}".removeprefix("ValueError: ").rstrip(".")
                cause += why_missing(error)
            self.fault = f"the behaviour of {self._player} failed in round {round_number}{line}: {cause}"
            if not self._assignment.continues_on_error:
                failure = BehaviorFailed(self.fault)
                failure.printed = self.take_printed()
                raise failure from None
            return None
