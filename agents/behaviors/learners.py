"""The built-in behaviours that learn."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...sim.model.errors import suggestion
from .base import Behavior, Observation
from .space import MAX_CHOICES, Action, ActionSpace, ConstrainedSpace, nearest_feasible

Points = Annotated[int, Field(ge=2, le=256)]
"""The number of grid points for each decision."""
Share = Annotated[float, Field(ge=0, le=1)]
_MAX_STATES = 100_000
"""The most states in a Q-table. Observing values that never repeat would otherwise grow it without limit."""
_LOWEST_REWARD = -1e200
"""Replaces a reward of minus infinity, that of an undefined payoff, so that sums of rewards stay finite."""


class _DiscreteLearner(Behavior):
    """Base class of the learners that choose from a finite list of actions."""

    def __init__(self, points: int) -> None:
        self.points, self.choice, self._menu = points, 0, list[Action]()

    def menu(self, observation: Observation) -> list[Action]:
        """List the actions among which the learner chooses.

        Parameters
        ----------
        observation : Observation
            Supplies the action space.

        Returns
        -------
        list of Action
            `observation.space.choices(self.points)`, computed once. A grid point that breaks the player's own
            constraints is replaced by the nearest feasible action.

        Raises
        ------
        ValueError
            If a variable lacks a bound.
        """
        if not self._menu:
            space = observation.space
            grid = space.choices(self.points)
            if isinstance(space, ConstrainedSpace):
                grid = [space.action(space.project(space.vector(each))) for each in grid]
            self._menu = grid
        return self._menu

    def rewards(self, observation: Observation) -> Any:
        """Compute the reward of every action in `menu`, with the rivals' actions held fixed.

        Parameters
        ----------
        observation : Observation
            Supplies the payoffs.

        Returns
        -------
        ndarray
            `sign * payoff` for each action, or minus infinity where the payoff is NaN.
        """
        return np.nan_to_num(observation.sign * observation.what_ifs(self.menu(observation)), nan=-np.inf)

    def save(self) -> dict[str, Any]:
        """Return the state, for checkpoints and for recovery from a lost actor.

        Returns
        -------
        dict
            The attributes without the cached menu, which is rebuilt on demand.
        """
        return {name: value for name, value in super().save().items() if name != "_menu"}


def grid_warning(behavior: Behavior, space: ActionSpace) -> str | None:
    """Say so if a learner in a game of formulas chooses from the diagonal of its grid alone."""
    if not (isinstance(behavior, NoRegret | QLearning) and isinstance(space, ConstrainedSpace)):
        return None
    points, decisions = behavior.points, len(space.lower)
    if decisions * math.log2(points) <= math.log2(MAX_CHOICES):
        return None
    return (
        f"WARNING: {points} points for each of {decisions:,} decisions make more than {MAX_CHOICES} "
        "actions, so the decisions only move together. Give fewer `points` to learn them separately."
    )


class FictitiousPlay(_DiscreteLearner):
    """Fictitious play.

    With finitely many actions, it plays the one with the highest total payoff against the rivals' past
    actions. With continuous actions, it plays the mean of its best responses so far.
    """

    def __init__(self) -> None:
        super().__init__(0)
        self.totals: Any = 0.0
        self.turns = 0

    def act(self, observation: Observation) -> Action:
        """Respond to the history of play.

        Parameters
        ----------
        observation : Observation
            What the player knows before the round.

        Returns
        -------
        Action
            The action with the highest total reward, or the running mean of the best responses.
        """
        space = observation.space
        self.turns += 1
        if space.labels or space.levels:
            menu = self.menu(observation)
            return menu[int(np.argmax(self.totals if self.turns > 1 else self.rewards(observation)))]
        self.totals = self.totals + (space.vector(observation.best_response()) - self.totals) / self.turns
        return space.action(nearest_feasible(space, self.totals))

    def learn(self, observation: Observation) -> None:
        """Add each action's reward in the last round to its total, if there are finitely many actions.

        Parameters
        ----------
        observation : Observation
            The outcome of the round just played.
        """
        if observation.space.labels or observation.space.levels:
            self.totals = self.totals + self.rewards(observation)


class NoRegret(_DiscreteLearner):
    """Regret matching (Hart and Mas-Colell, 2000).

    It plays each action with a probability proportional to its positive cumulative regret, and uniformly at
    random while no regret is positive.

    Parameters
    ----------
    points : int
        The number of grid points for each continuous decision, from 2 to 256. The variables need bounds.
    """

    def __init__(self, points: Points = 11) -> None:
        super().__init__(points)
        self.regrets: Any = None

    def act(self, observation: Observation) -> Action:
        """Draw an action with a probability proportional to its positive regret.

        Parameters
        ----------
        observation : Observation
            What the player knows before the round.

        Returns
        -------
        Action
            An entry of `menu`.
        """
        menu = self.menu(observation)
        weights = np.zeros(len(menu)) if self.regrets is None else self.regrets.clip(min=0)
        return menu[observation.rng.choice(len(menu), p=weights / weights.sum() if weights.any() else None)]

    def learn(self, observation: Observation) -> None:
        """Add to each action's regret what it would have gained over the action played.

        Parameters
        ----------
        observation : Observation
            The outcome of the round just played.
        """
        regrets = self.rewards(observation).clip(min=_LOWEST_REWARD) - observation.sign * observation.payoff
        self.regrets = regrets if self.regrets is None else self.regrets + regrets


class QLearning(_DiscreteLearner):
    """Tabular Q-learning with epsilon-greedy exploration.

    The state is the learner's last choice together with the observed public values. Each action's Q-value
    starts at its reward in the first observation, divided by `1 - discount`.

    Parameters
    ----------
    learning_rate : float
        The step size of the update, in [0, 1].
    discount : float
        The discount factor of future rewards, in [0, 1).
    decay : float
        In round t, a random action is played with probability `exp(-decay * t)`.
    points : int
        The number of grid points for each continuous decision, from 2 to 256. The variables need bounds.
    observe : tuple of str
        The keys of `Observation.public` that are part of the state, rounded to four significant digits.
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
        """Choose a random action when exploring, and otherwise the one with the highest Q-value.

        Parameters
        ----------
        observation : Observation
            What the player knows before the round.

        Returns
        -------
        Action
            An entry of `menu`.

        Raises
        ------
        ValueError
            If a key in `observe` is not public, or more than 100,000 states have occurred.
        """
        menu = self.menu(observation)
        if self.prior is None:
            self.prior = self.rewards(observation).clip(min=_LOWEST_REWARD) / (1 - self.discount)
            self.values = np.empty((0, len(menu)))
        self.state, (chance, pick) = self._state(observation), observation.rng.random(2)
        explores = chance < math.exp(-self.decay * observation.round)
        self.choice = int(pick * len(menu)) if explores else int(self.values[self.state].argmax())
        return menu[self.choice]

    def learn(self, observation: Observation) -> None:
        """Move the Q-value of the last state and action toward its one-step target.

        Parameters
        ----------
        observation : Observation
            The outcome of the round just played.

        Raises
        ------
        ValueError
            If more than 100,000 states have occurred.
        """
        following = self._state(observation)
        target = observation.sign * observation.payoff + self.discount * self.values[following].max()
        error = target - self.values[self.state, self.choice]
        self.values[self.state, self.choice] += self.learning_rate * error

    def _state(self, observation: Observation) -> int:
        """Return the current state's row in the Q-table, which grows when needed."""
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
