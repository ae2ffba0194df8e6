"""The entry points: everything that can be refused is refused here, before any actor starts."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from threading import Event as Flag
from typing import Any

from ..agents.behaviors.base import Behavior
from ..sim.model.errors import InputError, suggestion
from ..sim.model.game import Game, LeaderFollowerGame, NashGame, TwoStageGame
from ..sim.model.result import Certificate, Evaluation, Result
from ..sim.model.uncertainty import Scenarios
from ..sim.record.events import Listener
from ..sim.runtime.interface import Runtime, Stage
from ..sim.runtime.local import LocalRuntime
from ..sim.tracing.assemble import trace
from ..sim.tracing.hierarchy import TracedHierarchy, trace_hierarchy
from ..sim.tracing.stages import TracedStages, trace_stages
from ..sim.tracing.template import TracedGame
from .given_profile import profile_of
from .leaders import contest as leaders
from .leaders.certificate import check_given
from .leaders.hall import Hall
from .nash.certificate import check
from .nash.contest import NashContest
from .nash.plan import plan_for
from .options import Method, method_named
from .search import SearchJob
from .stages import contest as stages
from .stages import evaluation


def solve(
    game: Game,
    method: Method | str = "auto",
    *,
    runtime: Runtime | None = None,
    actors: int | None = None,
    seed: int = 0,
    behaviors: Mapping[str, Behavior] | None = None,
) -> Result:
    """Find an equilibrium and certify it, in this process unless a `runtime` is given.

    `actors` is the number of actors that carry the players. `behaviors` maps the name of a player or
    of a group to what decides for it in place of the best response.
    """
    return prepare(game, method, actors, seed, behaviors or {}).run(
        runtime or LocalRuntime(), lambda _: None, Flag()
    )


def certify(
    game: Game,
    strategies: Mapping[str, Mapping[str, Any]],
    *,
    tolerance: float = 1e-6,
    seed: int = 0,
    branch_budget: int | None = None,
) -> Certificate:
    """Check a profile, given as player -> variable -> value."""
    if not 0 < tolerance < 1:
        raise InputError(f"the tolerance must lie between 0 and 1, and it is {tolerance}.")
    traced = _traced(game)
    profile = profile_of(_players(traced), strategies)

    def job(stage: Stage) -> Certificate:
        if isinstance(traced, TracedStages):
            return stages.StageContest(traced, None, seed, stage).check_given(profile, tolerance).certificate
        if isinstance(traced, TracedHierarchy):
            return check_given(Hall(traced, None, seed, stage), profile, tolerance, branch_budget).certificate
        return check(NashContest(traced, {}, None, seed, stage).floor, profile, tolerance).certificate

    return LocalRuntime().run(job, lambda _: None, Flag())


def evaluate(
    game: Game, strategies: Mapping[str, Mapping[str, Any]], scenarios: Mapping[str, Any] | None = None
) -> Evaluation:
    """Play a first stage in each of these scenarios, a mapping of columns, or else in the game's own."""
    if not isinstance(game, TwoStageGame):
        raise InputError("only a two-stage game has scenarios to evaluate a first stage on.")
    if scenarios is not None:
        game = replace(game, scenarios=Scenarios.of(scenarios).like(game.scenarios))
    traced = trace_stages(game)
    profile = profile_of(traced.players, strategies)
    return LocalRuntime().run(partial(evaluation.evaluate, traced, profile), lambda _: None, Flag())


@dataclass(frozen=True)
class Prepared:
    """A run that nothing is left to refuse."""

    job: Callable[[Stage], Result]
    seconds: float

    def run(self, runtime: Runtime, listener: Listener, stop: Flag) -> Result:
        started = time.perf_counter()
        result = runtime.run(self.job, listener, stop)
        return replace(result, seconds=self.seconds + time.perf_counter() - started)


def prepare(
    game: Game, method: Method | str, actors: int | None, seed: int, behaviors: Mapping[str, Behavior]
) -> Prepared:
    started = time.perf_counter()
    options = method_named(method)() if isinstance(method, str) else method
    if actors is not None and actors < 1:
        raise InputError(f"actors must be at least 1, and it is {actors}.")
    if seed < 0:
        raise InputError(f"the seed cannot be negative, and it is {seed}.")
    traced = _traced(game)
    seated = _by_member(game, behaviors)
    if isinstance(traced, TracedStages):
        plan, contest = (
            stages.plan_for(traced, options, bool(seated)),
            partial(stages.StageContest, traced, actors, seed),
        )
    elif isinstance(traced, TracedHierarchy):
        plan, contest = (
            leaders.plan_for(options, bool(seated)),
            partial(leaders.LeaderContest, traced, actors, seed),
        )
    else:
        plan, contest = (
            plan_for(traced, options, bool(seated)),
            partial(NashContest, traced, seated, actors, seed),
        )
    job = SearchJob(game.kind, contest, options, plan, seed, may_restart=not seated)
    return Prepared(job, time.perf_counter() - started)


def _players(traced: TracedGame | TracedHierarchy | TracedStages) -> TracedGame:
    return (
        traced.players
        if isinstance(traced, TracedStages)
        else traced.whole
        if isinstance(traced, TracedHierarchy)
        else traced
    )


def _traced(game: object) -> TracedGame | TracedHierarchy | TracedStages:
    if isinstance(game, TwoStageGame):
        return trace_stages(game)
    if isinstance(game, LeaderFollowerGame):
        return trace_hierarchy(game)
    if not isinstance(game, NashGame):
        raise InputError(
            f"expected a game and got {type(game).__name__}. Pass `market.build()` or `scenario.game`."
        )
    return trace(game)


def _by_member(game: Game, behaviors: Mapping[str, Behavior]) -> dict[str, Behavior]:
    if not behaviors:
        return {}
    known = {player.name: player.members for player in game.players}
    known |= {member: (member,) for player in game.players for member in player.members}
    for name, behavior in behaviors.items():
        if name not in known:
            raise InputError(f"there is no player '{name}'. {suggestion(name, known)}", ("behaviors",))
        if not isinstance(behavior, Behavior):
            raise InputError(
                f"expected an instance of a Behavior, and got {behavior!r:.60}.", ("behaviors", name)
            )
    groups_first = sorted(behaviors, key=lambda name: known[name] == (name,))
    return {member: behaviors[name] for name in groups_first for member in known[name]}
