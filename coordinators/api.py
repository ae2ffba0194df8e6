"""The entry points. Whatever can be refused is refused here, before any actor starts."""

import sys
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from threading import Event as Flag
from typing import Any

from ..agents.behaviors.base import Behavior
from ..agents.behaviors.registry import BehaviorSpec, name_of
from ..agents.behaviors.rules import BestResponse
from ..sim.model.errors import InputError
from ..sim.model.game import FormulaGame, Game
from ..sim.model.problems import ResidualGame
from ..sim.model.result import Certificate, Evaluation, Result
from ..sim.model.result_axes import result_axes
from ..sim.record.directory import RunDirectory
from ..sim.record.events import Event, Listener, Noted, PhaseStarted, Printed, RunEnded, RunStarted
from ..sim.record.printed import PrintLimit
from ..sim.record.tidy import SavedTables
from ..sim.runtime.checkpoint_schedule import CHECKPOINT_SECONDS, CheckpointSchedule
from ..sim.runtime.interface import Runtime
from ..sim.runtime.local import LocalRuntime
from ..sim.tracing.assemble import OnProgress, ignore_progress
from .common.behaviors import assign_behaviors
from .common.coordinator import Job, RunRequest, coordinate
from .common.given_profile import CheckRequest
from .common.omissions import omissions
from .common.warm_start import GivenStart, match
from .kinds import Kind, evaluator_of, kind_of, method_named
from .options import GAP_TOLERANCE, Auto, Method, Play, resolve_auto
from .play.simulation import SimulationJob
from .sensitivities.report import check_request, with_sensitivities


def solve(
    game: Game,
    method: Method | str = "auto",
    *,
    runtime: Runtime | None = None,
    actors: int | None = None,
    seed: int = 0,
    behaviors: Mapping[str, Behavior] | None = None,
    out: str | PathLike[str] | None = None,
    start: Result | Mapping[str, Mapping[str, Any]] | None = None,
    progress: bool = False,
) -> Result:
    """Find an equilibrium of a game and certify it, or simulate the game's play.

    Parameters
    ----------
    game
        From `Market.build`, `FiniteGame.of` or a loaded scenario.
    method
        A method's name, or its options such as `Newton(tolerance=1e-10)`.
    runtime
        Where the actors run. By default that is this process; `RayRuntime()` uses Ray.
    actors
        The number of actors that carry the players. It changes no digit of the result.
    seed
        For random starts and for behaviours.
    behaviors
        By the name of a player or a group, what decides for it in place of its best response.
    out
        A new directory for the run's history and result. Without one, a simulation keeps no history.
    start
        A result to start from, with its multipliers, or strategies as in `Result.strategies`. They are
        matched by player, variable and label, so the game may have changed since. If the method finds no
        equilibrium from there, it starts again as usual. A simulation takes them as its `start` values.
    progress
        Whether to show the live view, in a terminal or a notebook. Elsewhere it is lines on standard error.

    Returns
    -------
    Result
        A run that finds no equilibrium returns one too, so test `result.ok`.

    Raises
    ------
    InputError
        If the game, the method or an option is wrong, or if they do not fit together.
    """
    given = None if start is None else GivenStart.of(start)
    prepared = prepare(game, method, actors, seed, behaviors or {}, start=given)
    runtime = runtime or LocalRuntime()
    with ExitStack() as stack:
        listeners: list[Listener] = []
        directory = schedule = None
        if out is not None:
            directory = stack.enter_context(closing(RunDirectory.create(Path(out), "", {}, title=game.name)))
            stack.enter_context(directory.removed_if_refused())
            schedule = CheckpointSchedule(interval=CHECKPOINT_SECONDS, is_recorded=True)
            listeners.append(directory.record)
        if progress:
            from ..sim.display.live import progress_view  # actors import this module, and draw nothing

            listeners.append(stack.enter_context(progress_view(game.name or game.kind)))
        else:
            listeners.append(_show_printed)

        def listener(event: Event) -> None:
            for each in listeners:
                each(event)

        result = prepared.run(runtime, listener, Flag(), schedule)
        if directory is None:
            return result
        directory.finish(result)
    return replace(result, tables=SavedTables(directory.path))


def _show_printed(event: Event) -> None:
    """Without a live view, write what behaviours print to standard error."""
    if isinstance(event, Printed) and event.is_shown:
        print(event, file=sys.stderr)


def certify(
    game: Game,
    strategies: Mapping[str, Mapping[str, Any]],
    *,
    tolerance: float = GAP_TOLERANCE,
    seed: int = 0,
    branch_budget: int | None = None,
    runtime: Runtime | None = None,
) -> Certificate:
    """Check whether a profile, computed here or elsewhere, is an equilibrium.

    Parameters
    ----------
    game
        A game of kind nash, leader-follower, two-stage, finite or power-market.
    strategies
        Player, then variable, then value, as in `Result.strategies`. Recourse variables are left out.
    tolerance
        The relative gain that is allowed, as a method's `gap_tolerance`.
    seed
        For the random starts of the search for deviations.
    branch_budget
        The most nodes in a leader's proof, or clearings for a firm. By default it follows the problem's size.
    runtime
        Where the actors run. By default that is this process.

    Returns
    -------
    Certificate
        Its `level` is the verdict. An infeasible profile is `unchecked`.

    Raises
    ------
    InputError
        If a player or a variable is missing, unknown or of the wrong shape, or the kind has no such check.
    """
    if not 0 < tolerance < 1:
        raise InputError(f"the tolerance must lie between 0 and 1, and it is {tolerance}.")
    check = kind_of(game).certify
    if getattr(game, "series", None):
        raise InputError(
            "parameters that follow a series have no one value to check a profile at.", ("series",)
        )
    if check is None:
        raise InputError(f"a profile of kind {game.kind} cannot be certified by itself. Run the scenario.")
    return (runtime or LocalRuntime()).run(
        lambda context: check(game, CheckRequest(context, strategies, tolerance, seed, branch_budget)),
        lambda _: None,
        Flag(),
    )


def evaluate(
    game: Game,
    strategies: Mapping[str, Mapping[str, Any]],
    scenarios: Mapping[str, Any] | None = None,
    *,
    alpha: float = 1.0,
) -> Evaluation:
    """Measure how a profile fares in scenarios that it need not have been chosen for.

    Parameters
    ----------
    game
        A two-stage game, whose second stage is solved in each scenario, or one of kind expected-residual,
        whose residual is measured in each.
    strategies
        Player, then variable, then value. For a two-stage game, the first stage alone.
    scenarios
        A column for each uncertain parameter, and optionally `probability`. By default, the game's own.
    alpha
        The regularization of the gap function that defines the residual.

    Returns
    -------
    Evaluation
        The spread of each player's payoff, or of the residual, and a table by scenario.

    Raises
    ------
    InputError
        If the kind has no scenarios, a column is missing, or the profile is outside its bounds.
    """
    return evaluator_of(game).evaluate(game, strategies, scenarios, alpha)


@dataclass(frozen=True)
class PreparedRun:
    """A run whose input has been checked and whose game has been traced."""

    game: Game
    request: RunRequest
    job: Job
    seconds: float
    """The time that preparing it took."""
    rounds: int | None
    """The number of rounds, if it is a simulation."""
    notes: tuple[str, ...] = ()
    """Remarks on the input, for the log and the result's message."""

    def run(
        self, runtime: Runtime, listener: Listener, stop: Flag, schedule: CheckpointSchedule | None = None
    ) -> Result:
        """Run it, passing each event to `listener`. Setting `stop` interrupts it."""
        started = time.perf_counter()
        listener(self._announcement())
        for note in self.notes:
            listener(Noted(note))
        result = runtime.run(partial(coordinate, self.job), PrintLimit(listener), stop, schedule)
        message = " ".join([result.message, *self.notes, *omissions(self.game, result)])
        result = replace(result, message=message, axes=result_axes(self.game))
        if self.game.parametric:
            listener(PhaseStarted("sensitivities"))
            result = with_sensitivities(result, self.game.parametric, partial(self._solve_again, stop), stop)
        result = replace(result, seconds=self.seconds + time.perf_counter() - started)
        listener(RunEnded(result))
        return result

    def _announcement(self) -> RunStarted:
        """The seed, and the players' behaviours if the method follows them."""
        given = self.request.assignment.behaviors
        if self.rounds is None and not (given and isinstance(self.game, FormulaGame)):
            return RunStarted(self.request.seed)
        names = {
            player: name_of(each.kind if isinstance(each, BehaviorSpec) else type(each))
            for player, each in given.items()
        }
        return RunStarted(self.request.seed, names, name_of(BestResponse))

    def _solve_again(self, stop: Flag, variant: Game) -> Result:
        """Solve the game at other values of its parameters, in this process and without events."""
        prepared = prepare(variant, self.request.method, None, self.request.seed, {})
        return prepared.run(LocalRuntime(), lambda _: None, stop)


def prepare(
    game: Game,
    method: Method | str,
    actors: int | None,
    seed: int,
    behaviors: Mapping[str, Behavior],
    on_progress: OnProgress = ignore_progress,
    start: GivenStart | None = None,
) -> PreparedRun:
    """The first half of `solve`: check the arguments and trace the game, without starting an actor."""
    started = time.perf_counter()
    method = method_named(method)() if isinstance(method, str) else method
    if actors is not None and actors < 1:
        raise InputError(f"actors must be at least 1, and it is {actors}.")
    if seed < 0:
        raise InputError(f"the seed cannot be negative, and it is {seed}.")
    kind = kind_of(game)
    if not isinstance(method, (Auto, *kind.methods)):
        names = ", ".join(each().name for each in kind.methods)
        raise InputError(
            f"{method.name} is for other kinds of game. Use auto, or one of: {names}.", ("method", "name")
        )
    warm, notes = None, []
    if start:
        if not isinstance(game, FormulaGame | ResidualGame):
            raise InputError(f"a game of kind {game.kind} takes no start: {kind.why_no_start}.", ("start",))
        warm, notes = match(start, game)
        if isinstance(game, ResidualGame):  # its methods have no multipliers to begin with
            game, warm = warm.written_into(game), None
    request = RunRequest(method, actors, assign_behaviors(game, method, behaviors, seed), warm)
    job, rounds = _job(kind, game, request, on_progress)
    check_request(game, is_simulated=rounds is not None or request.has_behaviors)
    return PreparedRun(game, request, job, time.perf_counter() - started, rounds, tuple(notes))


def _job(kind: Kind, game: Game, request: RunRequest, on_progress: OnProgress) -> tuple[Job, int | None]:
    """Choose between solving and simulating. A simulation comes with its number of rounds."""
    method, has_series = request.method, bool(getattr(game, "series", None))
    needs_play = (
        has_series or kind.plays_by_default or (request.has_behaviors and not kind.solves_with_behaviors)
    )
    if kind.environment and (isinstance(method, Play) or (isinstance(method, Auto) and needs_play)):
        request = replace(request, method=resolve_auto(method, Play))
        environment = kind.environment(request.start.written_into(game) if request.start else game, request)
        return SimulationJob(environment, request, kind.certify, solve), environment.rounds
    if has_series:
        raise InputError("only the method play follows a series.", ("series",))
    assert kind.prepare
    return kind.prepare(game, request, on_progress), None
