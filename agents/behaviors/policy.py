"""The behaviour that plays a policy from reinforcement learning."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import InputError
from .base import Behavior, Observation
from .encoding import ActionEncoding, Bounds, observation_vector
from .space import Action

PolicyFunction = Callable[[Array, np.random.Generator], Any]
"""Maps an observation vector and a random generator to an element of the environment's action space."""


class Policy(Behavior):
    """Plays a policy that was trained in `equiplay.coordinators.rl.parallel_env`.

    It needs neither PettingZoo nor Gymnasium. To name a policy in a scenario file, write a subclass whose
    constructor loads the weights and calls this one.

    Parameters
    ----------
    function : callable
        `function(observation, rng)` takes the environment's observation vector and a NumPy generator that is
        seeded for the player and the round. It returns an action as `step` takes it. It is not saved in
        checkpoints, so any memory belongs in the attributes of a subclass.
    observe, points, bounds
        The same as in training; see `parallel_env`.

    Raises
    ------
    InputError
        If `function` cannot be called.
    """

    def __init__(
        self,
        function: PolicyFunction,
        *,
        observe: Sequence[str] | None = None,
        points: int | None = None,
        bounds: Bounds | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(
                f"a policy is a function of an observation and a generator, not {function!r:.60}."
            )
        self._function, self._points, self._bounds = function, points, dict(bounds or {})
        self._observe = [observe] if isinstance(observe, str) else observe
        self._encoding: ActionEncoding | None = None

    def act(self, observation: Observation) -> Action:
        """Ask the policy for an action.

        Parameters
        ----------
        observation : Observation
            What the player knows before the round.

        Returns
        -------
        Action
            The policy's action, made feasible as in training.

        Raises
        ------
        ValueError
            If the action is malformed, or the options do not fit the player.
        """
        self._encoding = self._encoding or ActionEncoding(observation.space, self._points, self._bounds)
        chosen = self._function(observation_vector(observation, self._observe), observation.rng)
        return self._encoding.decode(chosen, observation.space)[0]

    def save(self) -> dict[str, Any]:
        """Return the attributes that a subclass adds. The constructor restores the others.

        Returns
        -------
        dict
            The attributes by name.
        """
        fixed = ("_function", "_points", "_bounds", "_observe", "_encoding")
        return {name: value for name, value in super().save().items() if name not in fixed}
