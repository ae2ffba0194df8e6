"""The entry points: everything that can be refused is refused here, before any actor starts."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from threading import Event as Flag
from typing import Any

import numpy as np

from ..agents.behaviors.base import Behavior
from ..sim.model.arrays import Array
from ..sim.model.errors import InputError, suggestion
from ..sim.model.formula import describe
from ..sim.model.game import Game, LeaderFollowerGame, NashGame
from ..sim.model.result import Certificate, Result
from ..sim.record.events import Listener
from ..sim.runtime.interface import Runtime, Stage
from ..sim.runtime.local import LocalRuntime
from ..sim.tracing.assemble import trace
from ..sim.tracing.hierarchy import TracedHierarchy, trace_hierarchy
from ..sim.tracing.template import TracedGame
from .leaders import contest as leaders
from .leaders.certificate import check_given
from .leaders.hall import Hall
from .nash.certificate import check
from .nash.contest import NashContest
from .nash.plan import plan_for
from .options import Method, method_named
from .search import SearchJob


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
    profile = _profile(traced.whole if isinstance(traced, TracedHierarchy) else traced, strategies)

    def job(stage: Stage) -> Certificate:
        if isinstance(traced, TracedHierarchy):
            return check_given(Hall(traced, None, seed, stage), profile, tolerance, branch_budget).certificate
        return check(NashContest(traced, {}, None, seed, stage).floor, profile, tolerance).certificate

    return LocalRuntime().run(job, lambda _: None, Flag())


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
    if isinstance(traced, TracedHierarchy):
        plan = leaders.plan_for(options, bool(seated))
        job = SearchJob(
            traced.whole, partial(leaders.LeaderContest, traced, actors, seed), options, plan, seed
        )
    else:
        contest = partial(NashContest, traced, seated, actors, seed)
        job = SearchJob(traced, contest, options, plan_for(traced, options, bool(seated)), seed, not seated)
    return Prepared(job, time.perf_counter() - started)


def _traced(game: object) -> TracedGame | TracedHierarchy:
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


def _profile(traced: TracedGame, strategies: Any) -> Array:
    _expect_keys(strategies, traced.names, "player", ())
    profile = np.zeros_like(traced.start)
    for player, rows in zip(traced.game.players, traced.split(profile), strict=True):
        for member, row in zip(player.members, rows, strict=True):
            _expect_keys(strategies[member], [each.name for each in player.variables], "variable", (member,))
            place = 0
            for variable in player.variables:
                given = strategies[member][variable.name]
                try:
                    value = np.asarray(given)
                    fits = (
                        value.dtype.kind in "iuf"
                        and value.shape == variable.shape
                        and np.isfinite(value).all()
                    )
                except ValueError:
                    fits = False
                if not fits:
                    raise InputError(
                        f"expected {describe(variable.shape)}, and got {given!r:.60}.",
                        (member, variable.name),
                    )
                row[place : place + variable.size] = np.ravel(given)
                place += variable.size
    return profile


def _expect_keys(given: Any, wanted: list[str], what: str, path: tuple[str, ...]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"expected a value for each {what}, by name, and got {given!r:.60}.", path)
    known = set(wanted)
    for name in given:
        if name not in known:
            raise InputError(f"there is no {what} '{name}'. {suggestion(name, wanted)}", (*path, name))
    for name in wanted:
        if name not in given:
            raise InputError(
                f"the {what} '{name}' is missing. A profile gives every variable of every player.", path
            )
