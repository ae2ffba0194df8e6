"""Let an agent's long computation call a service through its coordinator.

The computation pauses at each call, which the agent returns as its reply. The coordinator makes the call,
and asks again with all replies so far. So budgets, checkpoints and events stay with the coordinator, and an
agent that was restarted catches up from a single request. A thread holds the paused computation, and runs
only while the agent waits for it.
"""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from queue import SimpleQueue
from threading import Thread
from typing import Any


@dataclass(frozen=True)
class RelayedCall:
    """A call of one of the service's methods, which the coordinator is to make."""

    method: str
    args: tuple[Any, ...]
    keywords: dict[str, Any]


@dataclass(frozen=True)
class Reply:
    """What a call returned, or the exception that it raised."""

    value: Any = None
    error: BaseException | None = None

    def unwrap(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


class _Abandoned(BaseException):
    """Unwinds a paused computation that is no longer wanted."""


class _Proxy:
    """Stands in for the service. Any method sends its call to `outbox`, and waits at `inbox`."""

    def __init__(self, inbox: SimpleQueue[Reply], outbox: SimpleQueue[Reply]) -> None:
        self._inbox, self._outbox = inbox, outbox

    def __getattr__(self, method: str) -> Callable[..., Any]:
        def call(*args: Any, **keywords: Any) -> Any:
            self._outbox.put(Reply(RelayedCall(method, args, keywords)))
            return self._inbox.get().unwrap()

        return call


class _Paused:
    """A computation that has run to its first call or to its end. `step` holds either."""

    def __init__(self, work: Callable[[Any], Any]) -> None:
        self._inbox, self._outbox, self.answered = SimpleQueue[Reply](), SimpleQueue[Reply](), 0
        Thread(target=_run, args=(work, self._inbox, self._outbox), daemon=True).start()
        weakref.finalize(self, self._inbox.put, Reply(error=_Abandoned())).atexit = False
        self.step = self._outbox.get()

    def resume(self, reply: Reply) -> None:
        self._inbox.put(reply)
        self.step, self.answered = self._outbox.get(), self.answered + 1


def _run(work: Callable[[Any], Any], inbox: SimpleQueue[Reply], outbox: SimpleQueue[Reply]) -> None:
    try:
        outbox.put(Reply(work(_Proxy(inbox, outbox))))
    except BaseException as error:  # the waiting agent raises it, and would otherwise wait forever
        outbox.put(Reply(error=error))


class RelayedTask:
    """An agent's one computation in progress."""

    def __init__(self) -> None:
        self._paused: _Paused | None = None

    def advance(self, work: Callable[[Any], Any], replies: Sequence[Reply]) -> Any:
        """The result of `work(service)`, or the first `RelayedCall` that `replies` do not answer.

        `work` must be deterministic, and must not refer to the agent, whose end releases the thread. Without
        replies it begins anew.
        """
        if self._paused is None or not replies:
            self._paused = _Paused(work)
        for reply in replies[self._paused.answered :]:
            self._paused.resume(reply)
        return self._paused.step.unwrap()


def relay(ask: Callable[[tuple[Reply, ...]], Any], service: Any, expected: type[Exception]) -> Any:
    """The coordinator's side: repeat `ask(replies)`, making each call on `service`, until there is a result.

    An exception of the `expected` type is passed on to the agent.
    """
    replies: list[Reply] = []
    while isinstance(step := ask(tuple(replies)), RelayedCall):
        try:
            replies.append(Reply(getattr(service, step.method)(*step.args, **step.keywords)))
        except expected as error:
            replies.append(Reply(error=error))
    return step
