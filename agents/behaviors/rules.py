"""The built-in behaviours that follow a fixed rule."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from .base import Behavior, Observation
from .space import Action

_RELATIVE_WIDTH = 1e-6
"""The step of `Gradient`'s central differences, relative to the size of the decision."""
_MIN_SCALE = 1e-3
"""The least size that a decision counts as having, so that the step does not vanish at zero."""
_MIN_DIVISOR = 1e-300
"""Avoids 0 / 0 in the difference quotient of a decision whose bounds are equal."""


class Truthful(Behavior):
    """Offers at marginal cost in a power market, that is, with a markup of 1."""

    def act(self, observation: Observation) -> Action:
        """Offer at marginal cost.

        Parameters
        ----------
        observation : Observation
            What the player knows before the round.

        Returns
        -------
        Action
            `{"markup": 1.0}`.

        Raises
        ------
        ValueError
            Unless `markup` is the player's only variable.
        """
        if observation.space.shapes.keys() != {"markup"}:
            raise ValueError("truthful needs a player whose one variable is markup. Use fixed")
        return {"markup": 1.0}


class Fixed(Behavior):
    """Plays the same action in every round.

    Parameters
    ----------
    **values
        A value for any of the player's variables. The others stay at their start. In a finite game, `action`
        may name a pure action.
    """

    def __init__(self, **values: Any) -> None:
        self.values = values

    def act(self, observation: Observation) -> Action:
        """Play the fixed action.

        Parameters
        ----------
        observation : Observation
            What the player knows before the round.

        Returns
        -------
        Action
            The given values, and the last action's for all other variables.
        """
        return self.values if "action" in self.values else {**observation.action, **self.values}


class BestResponse(Behavior):
    """Plays a best response to the rivals' last actions. This is the default behaviour.

    Parameters
    ----------
    inertia : float
        In [0, 1). The weight of the last action in a convex combination with the best response. With a list
        of markups, it is the probability of repeating the last action.
    """

    def __init__(self, inertia: Annotated[float, Field(ge=0, lt=1)] = 0.0) -> None:
        self.inertia = inertia

    def act(self, observation: Observation) -> Action:
        """Respond to the rivals' last actions.

        Parameters
        ----------
        observation : Observation
            What the player knows before the round.

        Returns
        -------
        Action
            The best response, damped by `inertia`.
        """
        space = observation.space
        if not self.inertia or space.levels:
            stays = self.inertia and observation.rng.random() < self.inertia
            return observation.action if stays else observation.best_response()
        present, best = space.vector(observation.action), space.vector(observation.best_response())
        return space.action(best + self.inertia * (present - best))


class Gradient(Behavior):
    """Projected gradient play, with the gradient of the payoff estimated by central differences.

    The projection respects bounds, listed markups and probabilities, but no other constraints.

    Parameters
    ----------
    step : float
        The positive step size, which multiplies the gradient.
    """

    def __init__(self, step: Annotated[float, Field(gt=0)] = 0.1) -> None:
        self.step = step
        self.aim: Any = None

    def act(self, observation: Observation) -> Action:
        """Take one projected gradient step.

        Parameters
        ----------
        observation : Observation
            What the player knows before the round.

        Returns
        -------
        Action
            The new point.
        """
        space, here = observation.space, observation.space.vector(observation.action)
        scale = np.maximum(np.abs(here), _MIN_SCALE)
        width = np.diff(space.levels).max(initial=0) if space.levels else _RELATIVE_WIDTH * scale
        ahead, behind = (
            (here + way * width * np.eye(len(here))).clip(space.lower, space.upper) for way in (1, -1)
        )
        payoffs = observation.what_ifs([space.action(row) for row in (*ahead, *behind)])
        gains = np.subtract(*np.split(payoffs, 2))
        slope = observation.sign * gains / np.maximum((ahead - behind).diagonal(), _MIN_DIVISOR)
        # With discrete levels, `aim` keeps the unrounded point, so that small steps add up to the next level.
        self.aim = (self.aim if space.levels and self.aim is not None else here) + self.step * slope
        self.aim = self.aim.clip(space.lower, space.upper) if space.levels else self.aim
        return space.action(space.nearest(self.aim))
