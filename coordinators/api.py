"""The entry points: everything that can be refused is refused here, before any actor starts."""

import time
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from threading import Event as Flag
from typing import Any

from ..agents.behaviors.base import Behavior
from ..sim.model.errors import InputError
from ..sim.model.game import Game, TwoStageGame
from ..sim.model.problems import ResidualGame
from ..sim.model.result import Certificate, Evaluation, Result
from ..sim.model.uncertainty import Scenarios
from ..sim.record.directory import RunDirectory
from ..sim.record.events import Listener
from ..sim.record.tidy import SavedTables
from ..sim.runtime.checkpoint_schedule import SECONDS, CheckpointSchedule
from ..sim.runtime.interface import ActorContext, Runtime
from ..sim.runtime.local import LocalRuntime, in_process
from ..sim.tracing.assemble import OnProgress, unheard
from ..sim.tracing.expected_residual import trace_residual
from ..sim.tracing.two_stage import trace_two_stage
from .checking import check_profile
from .common.given_profile import profile_of
from .expected_residual.outcome import evaluate_residual
from .jobs import job_for
from .options import Method, method_named
from .two_stage import evaluation


def solve(
    game: Game,
    method: Method | str = "auto",
    *,
    runtime: Runtime | None = None,
    actors: int | None = None,
    seed: int = 0,
    behaviors: Mapping[str, Behavior] | None = None,
    out: str | PathLike[str] | None = None,
) -> Result:
    """Find an equilibrium and certify it, in this process unless a `runtime` is given.

    `actors` is the number of actors that carry the players. `behaviors` maps the name of a player or
    of a group to what decides for it in place of the best response. `out` is a new directory for the
    run's history and result; without one, a simulation keeps no history.
    """
    prepared, runtime = prepare(game, method, actors, seed, behaviors or {}), runtime or LocalRuntime()
    if out is None:
        return prepared.run(runtime, lambda _: None, Flag())
    with closing(RunDirectory.create(Path(out), "", {}, title=game.name)) as directory:
        result = prepared.run(
            runtime, directory.record, Flag(), CheckpointSchedule(interval=SECONDS, is_recorded=True)
        )
        directory.finish(result)
    return replace(result, tables=SavedTables(directory.path))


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
    return in_process(
        lambda context: check_profile(context, game, strategies, tolerance, seed, branch_budget)
    )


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
    traced = trace_two_stage(game)
    return in_process(partial(evaluation.evaluate, traced, profile_of(traced.players, strategies)))


@dataclass(frozen=True)
class PreparedRun:
    """A run that nothing is left to refuse."""

    job: Callable[[ActorContext], Result]
    seconds: float
    rounds: int | None
    """Those of a simulation."""

    def run(
        self, runtime: Runtime, listener: Listener, stop: Flag, schedule: CheckpointSchedule | None = None
    ) -> Result:
        started = time.perf_counter()
        result = runtime.run(self.job, listener, stop, schedule)
        return replace(result, seconds=self.seconds + time.perf_counter() - started)


def prepare(
    game: Game,
    method: Method | str,
    actors: int | None,
    seed: int,
    behaviors: Mapping[str, Behavior],
    on_progress: OnProgress = unheard,
) -> PreparedRun:
    started = time.perf_counter()
    options = method_named(method)() if isinstance(method, str) else method
    if actors is not None and actors < 1:
        raise InputError(f"actors must be at least 1, and it is {actors}.")
    if seed < 0:
        raise InputError(f"the seed cannot be negative, and it is {seed}.")
    _expect_game(game)
    job = job_for(game, options, actors, seed, behaviors, on_progress)
    return PreparedRun(job, time.perf_counter() - started, getattr(job, "rounds", None))


def _expect_game(game: object) -> None:
    if not isinstance(game, Game):
        raise InputError(
            f"expected a game and got {type(game).__name__}. Pass `market.build()` or `scenario.game`."
        )
