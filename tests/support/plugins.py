"""Behaviours that print, keep a history or kill their process. Ray's workers can import them from here."""

import logging
import os
import sys
from pathlib import Path

from equiplay.agents import Behavior


class Talker(Behavior):
    def __init__(self, fails_in=0):
        self.fails_in = fails_in

    def act(self, observation):
        print("bid", observation.round)
        print("careful", file=sys.stderr)
        logging.getLogger("bidder").info("%d MW", 3)
        logging.getLogger("bidder").debug("too fine")
        assert observation.round != self.fails_in
        return {"q": 3}


class Historian(Behavior):
    """Its action depends on all past payoffs. It notes its calls in `diary`, and dies once in a round."""

    def __init__(self, diary, dies_in=(), is_unseeded=False):
        self.diary, self.dies_in, self.is_unseeded, self.past = diary, dies_in, is_unseeded, []

    def act(self, observation):
        print(len(self.past))
        mark = Path(f"{self.diary}.{observation.round}")
        if observation.round in self.dies_in and not mark.exists():
            mark.touch()
            os._exit(1)
        self.note("act")
        noise = os.getpid() % 1000 / 1000 if self.is_unseeded else observation.rng.random()
        return {"q": sum(self.past) % 5 + noise}

    def learn(self, observation):
        self.past.append(observation.payoff)

    def save(self):
        self.note("save")
        return {"past": self.past}

    def note(self, word):
        with open(self.diary, "a") as diary:
            print(word, file=diary)


class Crasher(Behavior):
    def __init__(self, dies_in):
        self.dies_in = dies_in

    def act(self, observation):
        if observation.round == self.dies_in:
            os._exit(1)
        return {"q": observation.round}
