"""Carry the checkpoint of a simulation over to a changed scenario, or refuse a change that it cannot fit."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ...agents.behaviors.registry import BUILT_IN, BehaviorSpec, name_of
from ...agents.behaviors.rules import BestResponse
from ...agents.behaviors.space import ActionSpace
from ...agents.play.messages import RestoreBehavior, SaveBehavior, Settle, TurnResult
from ...agents.play.participant import Participant
from ...sim.model.errors import InputError, RunError, listing
from ...sim.model.game import BehaviorChoice
from ...sim.record.events import Event, Noted
from ...sim.record.serialization import decode, encode
from .history import History
from .simulation import CHECKPOINT_TAGS, SimulationJob, SimulationState

_TABLE_OPTIONS = ("points", "observe")
"""The options of the built-in learners that say what the rows and columns of their tables stand for."""


@dataclass(frozen=True)
class Branch:
    """The start of a simulation that goes on from another."""

    round: int
    """The last round that the two share."""
    checkpoint: bytes
    events: list[Event]
    """What behaviours printed as they learned from that round, and notes for the user."""


def branch(saved: bytes, old: SimulationJob, new: SimulationJob) -> Branch:
    """Convert the checkpoint `saved` of the simulation `old` to one of `new`, in this process.

    The behaviours first learn from the last round under the old scenario, in which it was played. Raises
    `InputError` if the change cannot be carried out.
    """
    before, after = _Side(old), _Side(new)
    state: SimulationState = decode(saved, CHECKPOINT_TAGS)
    if not state.round:
        raise InputError("the run has saved no round yet. Start a new run with the change.")
    state.last = before.environment.restore_settlement(before.operator, state.last, state.round)
    if problem := _misfit(before, after) or after.environment.why_cannot_continue(state.last):
        raise InputError(f"the saved run cannot go on under this change, since {problem}. Start a new run.")
    events: list[Event] = []
    for index, name in enumerate(before.names):
        was, now = before.behavior(name), after.behavior(name)
        if was.kind is not now.kind:
            state.states[index] = None
            events.append(Noted(f"{name} now follows {name_of(now.kind)}, which starts with no experience."))
            continue
        learned, reply = _learn(before, state, index)
        state.faults += bool(reply.fault)
        events += reply.printed
        keeps_space = _same_space(before.oracles[name].space, after.oracles[name].space)
        state.states[index] = _carried_over(name, learned, was, now, keeps_space)
    state = replace(state, branches=sorted({*state.branches, state.round}))
    return Branch(state.round, encode(state, CHECKPOINT_TAGS), events)


class _Side:
    """The operator and the oracles of a simulation before or after the change."""

    def __init__(self, job: SimulationJob) -> None:
        environment = job.environment
        self.environment, self.assignment = environment, job.request.assignment
        self.names = [name for phase in environment.phases for name in phase]
        self.operator = environment.operator()()
        self.oracles = environment.oracles(self.operator)

    def behavior(self, name: str) -> BehaviorSpec:
        found = self.assignment.behaviors.get(name)
        assert found is None or isinstance(found, BehaviorSpec)
        return found or BehaviorSpec(BestResponse, BehaviorChoice("best-response", {}))

    def layout(self) -> dict[str, dict[str, Any]]:
        """All that gives the saved numbers their meaning, by what to call it in a message."""
        start = self.operator.handle(Settle(0, self.environment.start))
        history = History(self.environment)
        history.add(0, start)
        layout: dict[str, dict[str, Any]] = {
            f"the rows of {name}.csv": {
                key: column.tolist() if column.dtype.kind in "OU" else len(column)
                for key, column in table.items()
            }
            for name, table in history.flush().items()
        }
        values = start.public | start.figures | start.summed | start.details
        layout["the values of a round"] = {name: np.shape(each) for name, each in values.items()}
        layout["the form of the players' problems"] = {**self.environment.entries, "": len(start.profile)}
        return layout


def _misfit(before: _Side, after: _Side) -> str | None:
    """Why the saved profile, totals and tables would mean something else after the change, or None."""
    if before.environment.kind != after.environment.kind:
        return "the kind of game would change"
    if before.environment.phases != after.environment.phases:
        changed = sorted(set(before.names) ^ set(after.names))
        return f"the players who take turns would change ({listing(changed, 4) or 'their order'})"
    for name in before.names:
        was, now = (dict(side.oracles[name].space.shapes) for side in (before, after))
        if list(was.items()) != list(now.items()):
            return f"the variables of {name} would change"
    old, new = before.layout(), after.layout()
    changed = [name for name in old | new if old.get(name) != new.get(name)]
    return f"{changed[0]} would change" if changed else None


def _learn(side: _Side, state: SimulationState, index: int) -> tuple[bytes, TurnResult]:
    """Let a player learn from the last round. Return its state after that, and the result of this turn."""
    name = side.names[index]
    player = Participant(side.assignment, name, side.oracles[name])
    player.handle(RestoreBehavior(state.round, state.states.get(index), state.round in state.branches))
    reply = player.handle(state.turn(index, side.environment.entries[name], None))
    assert isinstance(reply, TurnResult)
    if not isinstance(learned := player.handle(SaveBehavior()), bytes):
        raise RunError(str(learned))
    return learned, reply


def _same_space(first: ActionSpace, second: ActionSpace) -> bool:
    values = ((getattr(first, each.name), getattr(second, each.name)) for each in fields(first))
    return all(
        callable(was) or (np.array_equal(was, now) if isinstance(was, np.ndarray) else was == now)
        for was, now in values
    )


def _carried_over(
    name: str, learned: bytes, was: BehaviorSpec, now: BehaviorSpec, keeps_space: bool
) -> bytes:
    """A behaviour's state, with the new value of each entry that its changed options set.

    Restoring it unchanged would silently bring the old options back.
    """
    if was.choice.options == now.choice.options and keeps_space:
        return learned
    state, old, new = decode(learned), was.create().save(), now.create().save()

    def differing(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
        return [
            key
            for key in first | second
            if key not in first or key not in second or encode(first[key]) != encode(second[key])
        ]

    experience = differing(old, state)
    advice = "Give it another behaviour, which starts anew, or start a new run."
    if experience and not keeps_space:
        raise InputError(
            f"what {name} has learned is for its old bounds or choices, which would change. {advice}"
        )
    for key in differing(old, new):
        if key in experience or (experience and now.kind in BUILT_IN and key in _TABLE_OPTIONS):
            raise InputError(f"what {name} has learned depends on '{key}', which would change. {advice}")
        state.pop(key, None)
        state |= {key: new[key]} if key in new else {}
    return encode(state)
