"""The built-in behaviours that learn."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...sim.model.errors import suggestion
from .base import Behavior, Observation
from .space import Action

Points = Annotated[int, Field(ge=2, le=256)]
Share = Annotated[float, Field(ge=0, le=1)]
_MAX_STATES = 100_000
_LOWEST_REWARD = -1e200


class _DiscreteLearner(Behavior):
    def __init__(self, points: int) -> None:
        self.points, self.choice, self._menu = points, 0, list[Action]()

    def menu(self, observation: Observation) -> list[Action]:
        self._menu = self._menu or observation.space.choices(self.points)
        return self._menu

    def rewards(self, observation: Observation) -> Any:
        return np.nan_to_num(observation.sign * observation.what_ifs(self.menu(observation)), nan=-np.inf)

    def save(self) -> dict[str, Any]:
        return {name: value for name, value in super().save().items() if name != "_menu"}


class FictitiousPlay(_DiscreteLearner):
    """Plays what would have done best over all past rounds; if continuous, the mean of its best responses."""

    def __init__(self) -> None:
        super().__init__(0)
        self.totals: Any = 0.0
        self.turns = 0

    def act(self, observation: Observation) -> Action:
        space = observation.space
        self.turns += 1
        if space.labels or space.levels:
            menu = self.menu(observation)
            return menu[int(np.argmax(self.totals if self.turns > 1 else self.rewards(observation)))]
        self.totals = self.totals + (space.vector(observation.best_response()) - self.totals) / self.turns
        return space.action(space.nearest(self.totals))

    def learn(self, observation: Observation) -> None:
        if observation.space.labels or observation.space.levels:
            self.totals = self.totals + self.rewards(observation)


class NoRegret(_DiscreteLearner):
    """Regret matching (Hart and Mas-Colell, 2000): each action as often as it is regretted."""

    def __init__(self, points: Points = 11) -> None:
        super().__init__(points)
        self.regrets: Any = None

    def act(self, observation: Observation) -> Action:
        menu = self.menu(observation)
        weights = np.zeros(len(menu)) if self.regrets is None else self.regrets.clip(min=0)
        return menu[observation.rng.choice(len(menu), p=weights / weights.sum() if weights.any() else None)]

    def learn(self, observation: Observation) -> None:
        regrets = self.rewards(observation).clip(min=_LOWEST_REWARD) - observation.sign * observation.payoff
        self.regrets = regrets if self.regrets is None else self.regrets + regrets


class QLearning(_DiscreteLearner):
    """Its state is its last choice and the public values in `observe`.

    It explores with chance exp(-decay t).
    """

    name = "q-learning"

    def __init__(
        self,
        learning_rate: Share = 0.15,
        discount: Annotated[float, Field(ge=0, lt=1)] = 0.9,
        decay: Annotated[float, Field(ge=0)] = 1e-3,
        points: Points = 11,
        observe: tuple[str, ...] = (),
    ) -> None:
        super().__init__(points)
        self.learning_rate, self.discount, self.decay, self.observe = learning_rate, discount, decay, observe
        self.states: dict[str, int] = {}
        self.values: Any = None
        self.prior: Any = None
        self.state = 0

    def act(self, observation: Observation) -> Action:
        menu = self.menu(observation)
        if self.prior is None:
            self.prior = self.rewards(observation).clip(min=_LOWEST_REWARD) / (1 - self.discount)
            self.values = np.empty((0, len(menu)))
        self.state, (chance, pick) = self._state(observation), observation.rng.random(2)
        explores = chance < math.exp(-self.decay * observation.round)
        self.choice = int(pick * len(menu)) if explores else int(self.values[self.state].argmax())
        return menu[self.choice]

    def learn(self, observation: Observation) -> None:
        following = self._state(observation)
        target = observation.sign * observation.payoff + self.discount * self.values[following].max()
        error = target - self.values[self.state, self.choice]
        self.values[self.state, self.choice] += self.learning_rate * error

    def _state(self, observation: Observation) -> int:
        for name in set(self.observe) - observation.public.keys():
            raise ValueError(
                f"nothing public is called '{name}'. {suggestion(name, observation.public)[:-1]}"
            )
        seen = (
            f"{each:.4g}" for name in self.observe for each in np.ravel(observation.public[name]).tolist()
        )
        state = self.states.setdefault(" ".join([str(self.choice), *seen]), len(self.states))
        if state >= _MAX_STATES:
            raise ValueError(f"it has seen {_MAX_STATES:,} states. Observe values that repeat")
        if state == len(self.values):
            self.values = np.vstack([self.values, np.tile(self.prior, (max(1, state // 2), 1))])
        return state
