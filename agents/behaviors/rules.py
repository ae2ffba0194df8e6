"""The built-in behaviours that follow a fixed rule."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from .base import Behavior, Observation
from .bids import TRUTHFUL
from .space import Action, nearest_feasible

_RELATIVE_WIDTH = 1e-6
"""The step of `Gradient`'s central differences, relative to the size of the decision."""
_MIN_SCALE = 1e-3
"""The least size that a decision counts as having, so that the step does not vanish at zero."""
_MIN_DIVISOR = 1e-300
"""Avoids 0 / 0 in the difference quotient of a decision whose bounds are equal."""


class Truthful(Behavior):
    """Offers all capacity at marginal cost in a power market: a markup of 1, and no withholding."""

    def act(self, observation: Observation) -> Action:
        """Offer at marginal cost.

        Parameters
        ----------
        observation : Observation
            What the player knows before the round.

        Returns
        -------
        Action
            A `markup` of 1 and a `withholding` of 0, as far as the player has these variables.

        Raises
        ------
        ValueError
            If the player has any other variable.
        """
        if observation.space.shapes.keys() - TRUTHFUL.keys():
            raise ValueError("truthful needs a player whose one variable is markup, or a firm. Use fixed")
        return {name: TRUTHFUL[name] for name in observation.space.shapes}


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
        if not self.inertia or space.levels or space.spacing.any():
            stays = self.inertia and observation.rng.random() < self.inertia
            return observation.action if stays else observation.best_response()
        present, best = space.vector(observation.action), space.vector(observation.best_response())
        return space.action(best + self.inertia * (present - best))


class Gradient(Behavior):
    """Projected gradient play, with the gradient of the payoff estimated by central differences.

    The projection respects bounds, listed markups, probabilities, and constraints that name no rival.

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
        width = np.where(space.spacing > 0, space.spacing, _RELATIVE_WIDTH * scale)
        ahead, behind = (
            (here + way * width * np.eye(len(here))).clip(space.lower, space.upper) for way in (1, -1)
        )
        payoffs = observation.what_ifs([space.action(row) for row in (*ahead, *behind)])
        gains = np.subtract(*np.split(payoffs, 2))
        slope = observation.sign * gains / np.maximum((ahead - behind).diagonal(), _MIN_DIVISOR)
        # With discrete levels, `aim` keeps the unrounded point, so that small steps add up to the next level.
        is_discrete = space.spacing.any()
        self.aim = (self.aim if is_discrete and self.aim is not None else here) + self.step * slope
        self.aim = self.aim.clip(space.lower, space.upper) if is_discrete else self.aim
        return space.action(nearest_feasible(space, self.aim))
