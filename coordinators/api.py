"""The entry points: everything that can be refused is refused here, before any actor starts."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from threading import Event as Flag
from typing import Any

from ..agents.behaviors.base import Behavior
from ..sim.model.errors import InputError, suggestion
from ..sim.model.finite import FiniteGame
from ..sim.model.game import FormulaGame, LeaderFollowerGame, NashGame, TwoStageGame
from ..sim.model.kinds import Game
from ..sim.model.problems import ResidualGame
from ..sim.model.result import Certificate, Evaluation, Result
from ..sim.model.uncertainty import Scenarios
from ..sim.record.events import Listener
from ..sim.runtime.interface import Runtime, Stage
from ..sim.runtime.local import LocalRuntime, in_process
from ..sim.tracing.assemble import trace
from ..sim.tracing.hierarchy import trace_hierarchy
from ..sim.tracing.residual import trace_residual
from ..sim.tracing.stages import trace_stages
from .finite import regrets
from .given_profile import profile_of
from .jobs import job_for
from .leaders.certificate import check_given
from .leaders.hall import Hall
from .nash.certificate import check
from .nash.contest import NashContest
from .options import Method, method_named
from .residual.outcome import evaluate_residual
from .stages import evaluation
from .stages.contest import StageContest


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
    _expect_game(game)

    def job(stage: Stage) -> Certificate:
        match game:
            case NashGame():
                floor = NashContest(trace(game), {}, None, seed, stage).floor
                return check(floor, profile_of(floor.traced, strategies), tolerance).certificate
            case LeaderFollowerGame():
                hall = Hall(trace_hierarchy(game), None, seed, stage)
                return check_given(
                    hall, profile_of(hall.traced.whole, strategies), tolerance, branch_budget
                ).certificate
            case TwoStageGame():
                traced = trace_stages(game)
                return (
                    StageContest(traced, None, seed, stage)
                    .check_given(profile_of(traced.players, strategies), tolerance)
                    .certificate
                )
            case FiniteGame():
                profiles = [regrets.mixed_of(game, strategies)]
                return regrets.weighed(regrets.seated(stage, game, None), game, profiles, tolerance)[
                    0
                ].certificate
            case _:
                raise InputError(
                    f"a profile of kind {game.kind} cannot be certified by itself. Run the scenario."
                )

    return in_process(job)


def evaluate(
    game: Game,
    strategies: Mapping[str, Mapping[str, Any]],
    scenarios: Mapping[str, Any] | None = None,
    *,
    alpha: float = 1.0,
) -> Evaluation:
    """Play a first stage in each of these scenarios, a mapping of columns, or else in the game's own.

    For a game of kind `expected-residual` it measures the residual, regularized by `alpha`, in each of them.
    """
    if isinstance(game, ResidualGame):
        return evaluate_residual(trace_residual(game, alpha), strategies, scenarios)
    if not isinstance(game, TwoStageGame):
        raise InputError("only the kinds two-stage and expected-residual have scenarios to evaluate on.")
    if scenarios is not None:
        game = replace(game, scenarios=Scenarios.of(scenarios).like(game.scenarios))
    traced = trace_stages(game)
    return in_process(partial(evaluation.evaluate, traced, profile_of(traced.players, strategies)))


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
    _expect_game(game)
    job = job_for(game, options, actors, seed, _by_member(game, behaviors))
    return Prepared(job, time.perf_counter() - started)


def _expect_game(game: object) -> None:
    if not isinstance(game, Game):
        raise InputError(
            f"expected a game and got {type(game).__name__}. Pass `market.build()` or `scenario.game`."
        )


def _by_member(game: Game, behaviors: Mapping[str, Behavior]) -> dict[str, Behavior]:
    if not behaviors or not isinstance(game, FormulaGame):
        return dict(behaviors)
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
