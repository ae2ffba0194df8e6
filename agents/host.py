"""The actor that carries several agents, and how the replies of several agents are joined."""

import time
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..sim.numerics.autodiff.kernel import SparseBatch
from ..sim.runtime.interface import Handler
from .messages import TimedReply


class Host:
    """Builds its agents from `factories`, by agent number, and takes one message for all of them."""

    def __init__(self, factories: dict[int, Callable[[], Handler]]) -> None:
        self._agents = {index: factory() for index, factory in factories.items()}

    def handle(self, message: dict[int, Any]) -> dict[int, TimedReply]:
        """Pass each agent its request, one after another, and return the replies by agent number."""
        replies = {}
        for index, request in message.items():
            started = time.perf_counter()
            replies[index] = TimedReply(self._agents[index].handle(request), time.perf_counter() - started)
        return replies


def join_replies(parts: list[Any]) -> Any:
    """Join several replies into one, with their rows in order. Dataclasses are joined field by field."""
    first = parts[0]
    if len(parts) == 1:
        return first
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)
    if isinstance(first, dict):
        return {key: value for part in parts for key, value in part.items()}
    if isinstance(first, SparseBatch):
        return replace(first, values=np.concatenate([part.values for part in parts]))
    return type(first)(
        *(join_replies([getattr(part, each.name) for part in parts]) for each in fields(first))
    )
