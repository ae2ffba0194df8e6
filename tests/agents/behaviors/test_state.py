"""Whatever state a behaviour keeps, a resumed run is the undisturbed one, or the user has been warned."""

import time
from collections import Counter, defaultdict
from dataclasses import dataclass
from threading import Event

import numpy as np
import pytest
from support.games import decisions, run

from equiplay.agents import Behavior
from equiplay.coordinators import Play, solve
from equiplay.coordinators.api import prepare
from equiplay.scenarios import load
from equiplay.sim import InputError
from equiplay.sim.record.events import Checkpointed
from equiplay.sim.runtime.checkpoint_schedule import CheckpointSchedule
from equiplay.sim.runtime.local import LocalRuntime


class Grim(Behavior):
    def __init__(self):
        self.mode = self.share

    def share(self, observation):
        self.mode = self.punish if observation.round == 2 else self.share
        return 4

    def punish(self, _):
        return 8

    def act(self, observation):
        return {"q": self.mode(observation)}


@dataclass(slots=True)
class Slotted(Behavior):
    count: int = 0

    def act(self, observation):
        self.count += 1
        return {"q": self.count}


class Tabled(Behavior):
    def __init__(self):
        self.table, self.past = defaultdict(lambda: defaultdict(lambda: 1)), []
        self.alias = self.past

    def act(self, observation):
        self.seen = getattr(self, "seen", Counter())
        self.seen[observation.round] += 1
        self.table[0][observation.round] += 1
        self.past.append(observation.round)
        return {"q": (sum(self.table[0].values()) + len(self.seen) + len(self.alias)) / 4}


class Switching(Behavior):
    def __init__(self):
        self.rule = lambda: 1

    def act(self, observation):
        self.rule = (lambda: 2) if observation.round == 2 else self.rule
        return {"q": self.rule()}


class Viewing(Behavior):
    def act(self, observation):
        self.whole = np.ones(3)
        self.part = self.whole[:1]
        return {"q": 1}


class Closing(Behavior):
    def __init__(self):
        self.level, self.read = 0, lambda: self.level

    def act(self, observation):
        self.level += 1
        observation.public["price"] = -99
        return {"q": self.read()}


class Retrying(Behavior):
    def act(self, observation):
        while True:
            try:  # noqa: SIM105
                time.sleep(5)
            except:  # noqa: E722
                pass


def played(behavior, rounds, saved=None):
    events, job = [], prepare(load("duopoly").game, Play(rounds=rounds), None, 0, {"north": behavior})
    result = job.run(LocalRuntime(), events.append, Event(), CheckpointSchedule(saved, interval=100))
    return result, [each.state for each in events if isinstance(each, Checkpointed)]


@pytest.mark.parametrize(("kind", "last"), [(Grim, 8), (Slotted, 6), (Tabled, 6)])
def test_ordinary_state_comes_back(kind, last):
    assert decisions(played(kind(), 6, played(kind(), 3)[1][-1])[0])[0] == last


@pytest.mark.parametrize("kind", [Switching, Viewing])
def test_state_that_would_not_come_back_is_warned_of(kind):
    result, checkpoints = played(kind(), 3)
    assert result.ok and not checkpoints and "would not come back" in result.message


def test_each_named_player_has_its_own_instance_and_its_own_view():
    result = run("duopoly", {"players.north.behavior": "closing", "method": {"name": "play", "rounds": 3}})
    assert decisions(result)[0] == 3 and result.expressions["price"] > 0
    with pytest.raises(InputError, match="Make it a method"):
        played(Closing(), 1)


def test_a_bare_except_does_not_defeat_the_time_limit():
    assert (
        "time_limit"
        in solve(load("duopoly").game, Play(time_limit=0.1), behaviors={"north": Retrying()}).message
    )
