"""An actor that seats several agents and takes one message a round for all of them."""

import time
from collections.abc import Callable
from typing import Any

from ..sim.runtime.interface import Handler
from .messages import TimedReply


class Host:
    def __init__(self, factories: dict[int, Callable[[], Handler]]) -> None:
        self._agents = {index: factory() for index, factory in factories.items()}

    def handle(self, message: dict[int, Any]) -> dict[int, TimedReply]:
        replies = {}
        for index, request in message.items():
            started = time.perf_counter()
            replies[index] = TimedReply(self._agents[index].handle(request), time.perf_counter() - started)
        return replies
