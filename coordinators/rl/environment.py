"""The PettingZoo environment: its spaces, its seeds, and the conversion of rounds to steps."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from ...agents.behaviors.base import Behavior, Observation
from ...agents.behaviors.encoding import (
    ActionEncoding,
    Bounds,
    Lists,
    Ranges,
    observation_parts,
    observation_vector,
)
from ...agents.behaviors.policy import Policy, PolicyFunction
from ...agents.behaviors.rules import Fixed
from ...agents.behaviors.space import Action, ConstrainedSpace
from ...sim.model.arrays import Array
from ...sim.model.errors import InputError, RunError, listing, suggestion
from ...sim.model.game import Game
from ..common.behaviors import assign_behaviors
from ..common.coordinator import RunRequest
from ..kinds import KINDS, kind_of, method_named
from ..options import Auto, Method, Play, resolve_auto
from ..play.environment import Environment, consecutive_slices
from .episode import Episode, Unsettled, one_blas_thread

Infos = dict[str, dict[str, Any]]
Step = tuple[dict[str, Array], dict[str, float], dict[str, bool], dict[str, bool], Infos]
_SEED_LIMIT = 2**31
"""An episode without a seed of its own draws one below this, which `--seed` and any file format can hold."""


def parallel_env(
    game: Game,
    agents: str | Sequence[str],
    method: Method | str = "play",
    *,
    behaviors: Mapping[str, Behavior] | None = None,
    seed: int = 0,
    observe: Sequence[str] | None = None,
    points: int | None = None,
    bounds: Bounds | None = None,
    failure_reward: float | None = None,
) -> "GameEnv":
    """Make a game into a PettingZoo parallel environment, in which a step is one round of `play`.

    Parameters
    ----------
    game
        A game of kind nash, leader-follower, finite or power-market.
    agents
        The players or groups who learn. All others follow their behaviours.
    method
        Options such as `Play(rounds=50, order="random")`. An episode has `rounds` steps.
    behaviors
        As in `solve`, for players who are not agents.
    seed
        The seed of the first episode, unless `reset` is given one.
    observe
        The parts of the observation vector, such as `["public.price", "auction"]`. By default, all.
    points
        Makes each continuous decision a choice among so many equally spaced values.
    bounds
        By variable, `(lower, upper)` to narrow its range in the action space. The game stays as it is.
    failure_reward
        If given, a round without an outcome terminates the episode with this reward, and raises no error.
        That is a round in which the followers have no response, or an objective has no value.

    Returns
    -------
    GameEnv
        The environment. Call `reset` first.

    Raises
    ------
    InputError
        If `play` does not take the game, or an argument names nothing in it or does not fit it.
    """
    if (build := kind_of(game).environment) is None:
        kinds = ", ".join(name for name, kind in KINDS.items() if kind.environment)
        raise InputError(f"a game of kind {game.kind} cannot be played in rounds. These kinds can: {kinds}.")
    method = method_named(method)() if isinstance(method, str) else method
    if not isinstance(method, Auto | Play):
        raise InputError(f"an episode follows the method play, not {method.name}.", ("method", "name"))
    method, given = resolve_auto(method, Play), dict(behaviors or {})
    named = [agents] if isinstance(agents, str) else list(agents)
    names = _members(game, named)
    for name in given.keys() & {*named, *names}:
        raise InputError(f"'{name}' is an agent, and so takes no behaviour.", ("behaviors", name))
    # Each episode replaces these placeholders. They tell the game which followers take turns.
    given |= dict.fromkeys(named, Fixed())
    request = RunRequest(method, None, assign_behaviors(game, method, given, seed))
    environment = build(game, request)
    for warning in environment.warnings:
        warnings.warn(warning, stacklevel=2)
    observe = [observe] if isinstance(observe, str) else observe
    return GameEnv(environment, request, names, observe, points, bounds or {}, failure_reward)


class GameEnv(ParallelEnv[str, Array, Any]):
    """A game as a PettingZoo parallel environment. `parallel_env` builds it.

    Attributes
    ----------
    episode_seed : int
        The seed with which `solve` repeats the present episode.
    """

    def __init__(
        self,
        environment: Environment,
        request: RunRequest,
        agents: list[str],
        observe: Sequence[str] | None,
        points: int | None,
        bounds: Bounds,
        failure_reward: float | None,
    ) -> None:
        self.metadata, self.render_mode = {"name": "equiplay_v0", "render_modes": []}, None
        self.possible_agents, self.agents = agents, []
        self._environment, self._request, self._observe, self._points = environment, request, observe, points
        self.episode_seed = _checked_seed(request.seed)
        self._failure_reward = failure_reward
        self._seeds: np.random.Generator | None = None
        self._episode: Episode | None = None
        first = Episode(environment, request, agents, request.seed)
        self._seen = {name: first.observation(name) for name in agents}
        _warn_of_coupling(self._seen)
        variables = {name for each in self._seen.values() for name in each.space.shapes}
        for name in bounds.keys() - variables:
            raise InputError(f"no agent has a variable '{name}'. {suggestion(name, variables)}", ("bounds",))
        self._bounds = {
            agent: {name: each for name, each in bounds.items() if name in seen.space.shapes}
            for agent, seen in self._seen.items()
        }
        self._encodings, self._lengths = dict[str, ActionEncoding](), dict[str, dict[str, int]]()
        for agent, seen in self._seen.items():
            try:
                self._encodings[agent] = ActionEncoding(seen.space, points, self._bounds[agent])
                parts = observation_parts(seen, observe)
            except ValueError as error:
                raise InputError(f"{error}.", ("agents", agent)) from None
            self._lengths[agent] = {name: len(each) for name, each in parts.items()}
        self.action_spaces = {name: _action_space(each) for name, each in self._encodings.items()}
        self.observation_spaces = {
            name: spaces.Box(-np.inf, np.inf, (sum(each.values()),), np.float64)
            for name, each in self._lengths.items()
        }

    def observation_space(self, agent: str) -> spaces.Space:
        """Return the agent's observation space, a `Box` of one axis."""
        return self.observation_spaces[self._known(agent)]

    def action_space(self, agent: str) -> spaces.Space:
        """Return the agent's action space: a `Discrete`, a `MultiDiscrete`, a `Box`, or a `Tuple` of two."""
        return self.action_spaces[self._known(agent)]

    def observation_slices(self, agent: str) -> dict[str, slice]:
        """Return where each named part lies in the agent's observation vector."""
        return consecutive_slices(self._lengths[self._known(agent)])

    def behavior(self, agent: str, function: PolicyFunction) -> Policy:
        """Wrap a trained policy as a behaviour for `solve`, with this environment's options.

        Parameters
        ----------
        agent : str
            The agent for which it was trained.
        function : callable
            `function(observation, rng)` returns an action as `step` takes it.

        Returns
        -------
        Policy
            The behaviour.
        """
        bounds = self._bounds[self._known(agent)]
        return Policy(function, observe=self._observe, points=self._points, bounds=bounds)

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], Infos]:
        """Begin an episode. The game, and the other players' behaviours, start afresh.

        Parameters
        ----------
        seed : int, optional
            As in `solve`. Without one, each episode after the first draws its own from the last one given.
        options : dict, optional
            Not used.

        Returns
        -------
        observations, infos : dict
            By agent. The observations are of the game's start.
        """
        if seed is None and self._seeds is not None:
            self.episode_seed = int(self._seeds.integers(_SEED_LIMIT))
        else:
            self.episode_seed = self.episode_seed if seed is None else _checked_seed(seed)
            self._seeds = np.random.default_rng(self.episode_seed)
        self._episode = Episode(self._environment, self._request, self.possible_agents, self.episode_seed)
        self.agents = list(self.possible_agents)
        return self._observations(self._episode), {name: {} for name in self.agents}

    def step(self, actions: dict[str, Any]) -> Step:
        """Play one round. An infeasible action is replaced by the nearest feasible one.

        Parameters
        ----------
        actions : dict
            For each agent, an element of its action space, or an `Action` as a behaviour returns it.

        Returns
        -------
        observations, rewards, terminations, truncations, infos : dict
            By agent. A reward is the objective, negated for a player who minimizes. The last round truncates
            the episode. An info has the `action` as played, the `correction` that made it feasible, the
            `payoff` as stated, and the round's `figures`.

        Raises
        ------
        InputError
            If no episode is running, or an action is missing or malformed. The round is then not played.
        EquiplayError
            If a behaviour fails, or the round has no outcome and there is no `failure_reward`. That ends the
            episode.
        """
        episode, agents = self._episode, self.agents
        if episode is None or not agents:
            raise InputError("no episode is running. Call reset first.")
        if not isinstance(actions, Mapping) or actions.keys() != set(agents):
            raise InputError(f"step takes a dict with an action for each of {agents!r:.80}, and no other.")
        with one_blas_thread():
            decoded = {name: self._decode(self._seen[name], actions[name]) for name in agents}
        self.agents = []  # a round that fails halfway cannot be repeated
        try:
            episode.advance({name: action for name, (action, _) in decoded.items()})
        except Unsettled as failure:
            return self._terminate(episode, failure)
        is_over = episode.state.round == self._environment.rounds
        self.agents, observations = [] if is_over else agents, self._observations(episode)
        rewards = {name: seen.sign * seen.payoff + 0.0 for name, seen in self._seen.items()}
        infos = {
            name: {
                "action": action,
                "correction": correction,
                "payoff": self._seen[name].payoff,
                "figures": dict(episode.state.last.figures),
            }
            for name, (action, correction) in decoded.items()
        }
        return observations, rewards, dict.fromkeys(agents, False), dict.fromkeys(agents, is_over), infos

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no running episode, since solvers cannot be copied. Vectorizing wrappers make copies."""
        return vars(self) | {"agents": [], "_episode": None, "_seen": {}}

    def _terminate(self, episode: Episode, failure: Unsettled) -> Step:
        if self._failure_reward is None:
            raise RunError(f"{failure}. Pass failure_reward to end such an episode, or narrow the bounds.")
        agents = self.possible_agents
        return (
            self._observations(episode),
            dict.fromkeys(agents, float(self._failure_reward)),
            dict.fromkeys(agents, True),
            dict.fromkeys(agents, False),
            {name: {"failure": str(failure)} for name in agents},
        )

    def _decode(self, seen: Observation, encoded: Any) -> tuple[Action, float]:
        try:
            return self._encodings[seen.player].decode(encoded, seen.space)
        except (TypeError, ValueError) as error:
            raise InputError(f"{error}.", ("actions", seen.player)) from None

    def _observations(self, episode: Episode) -> dict[str, Array]:
        self._seen = {name: episode.observation(name) for name in self.possible_agents}
        return {name: observation_vector(seen, self._observe) for name, seen in self._seen.items()}

    def _known(self, agent: str) -> str:
        if agent not in self._encodings:
            raise InputError(f"there is no agent '{agent}'. {suggestion(agent, self.possible_agents)}")
        return agent


def _members(game: Game, names: list[str]) -> list[str]:
    """The players that `names` stand for, with each group replaced by its members."""
    if not names:
        raise InputError("name at least one player.", ("agents",))
    try:
        chosen = assign_behaviors(game, Play(), dict.fromkeys(names, marker := Fixed()), 0).behaviors
    except InputError as error:
        raise InputError(error.problem, ("agents",)) from None
    return [name for name, behavior in chosen.items() if behavior is marker]


def _warn_of_coupling(seen: Mapping[str, Observation]) -> None:
    """A learner exploits any constraint that is not enforced, so say which agents have such constraints."""
    coupled = [
        name
        for name, each in seen.items()
        if isinstance(each.space, ConstrainedSpace) and each.space.is_coupled
    ]
    if coupled:
        warnings.warn(
            "Constraints that are shared, or involve rivals or a series, are not enforced on "
            f"{listing(coupled)}. Penalize their violation in the objective or in the reward.",
            stacklevel=4,
        )


def _checked_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed must be a whole number of at least 0, and it is {seed!r:.40}.")
    return int(seed)


def _action_space(encoding: ActionEncoding) -> spaces.Space:
    def of(block: Ranges | Lists) -> spaces.Space:
        if isinstance(block, Ranges):
            return spaces.Box(block.lower, block.upper, dtype=np.float64)
        counts = [len(each) for each in block.lists]
        return spaces.Discrete(counts[0]) if len(counts) == 1 else spaces.MultiDiscrete(counts)

    parts = [of(block) for block in encoding.blocks]
    return parts[0] if len(parts) == 1 else spaces.Tuple(parts)
