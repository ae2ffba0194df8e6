"""From a game and a method to the job of its coordinator."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from ..agents.behaviors.base import Behavior
from ..agents.behaviors.runner import NO_BEHAVIORS, BehaviorAssignment
from ..sim.model.errors import InputError
from ..sim.model.finite import FiniteGame
from ..sim.model.game import FormulaGame, Game, LeaderFollowerGame, NashGame, TwoStageGame
from ..sim.model.power import PowerMarket
from ..sim.model.problems import MinMaxProblem, PolynomialGame, ResidualGame
from ..sim.model.result import Result
from ..sim.runtime.interface import ActorContext
from ..sim.tracing.assemble import OnProgress, trace, unheard
from ..sim.tracing.expected_residual import at_the_mean, trace_residual
from ..sim.tracing.leader_follower import trace_leader_follower
from ..sim.tracing.two_stage import trace_two_stage
from .common.behaviors import assign_behaviors
from .common.coordinator import CoordinatorJob
from .expected_residual.robust import RobustResidualCoordinator
from .expected_residual.sampled import SampleResidualCoordinator, outcomes_for
from .finite.coordinator import FiniteCoordinator
from .finite.punishment import PunishmentCoordinator
from .leader_follower import coordinator as leaders
from .minmax import coordinator as minmax
from .nash.coordinator import NashCoordinator
from .nash.plan import plan_for
from .options import (
    METHODS_OF,
    Auto,
    ExpectedValue,
    Method,
    Moment,
    Options,
    Play,
    RobustResidual,
    SampleResidual,
    SearchMethod,
    SupportEnumeration,
)
from .play.environment import Environment
from .play.formula_environment import FiniteEnvironment, FormulaEnvironment
from .play.simulation import Simulation
from .polynomial import coordinator as polynomial
from .power_market.environment import PowerEnvironment
from .search.coordinator import SearchJob
from .two_stage import coordinator as stages

Job = Callable[[ActorContext], Result]
M = TypeVar("M", bound=Options)


def job_for(
    game: Game,
    method: Method,
    actors: int | None,
    seed: int,
    behaviors: Mapping[str, Behavior],
    on_progress: OnProgress = unheard,
) -> Job:
    if not isinstance(method, (Auto, *METHODS_OF[game.kind])):
        names = ", ".join(each.model_fields["name"].default for each in METHODS_OF[game.kind])
        raise InputError(
            f"{method.name} is for other kinds of game. Use auto, or one of: {names}.", ("method", "name")
        )
    assignment, has_series = (
        assign_behaviors(game, method, behaviors, seed),
        bool(getattr(game, "series", None)),
    )
    simulates = (
        has_series
        or isinstance(game, PowerMarket)
        or (bool(assignment.behaviors) and isinstance(game, FiniteGame | LeaderFollowerGame))
    )
    if isinstance(method, Play) or (isinstance(method, Auto) and simulates):
        environment = _environment(game, assignment, play := _chosen(method, Play))
        return CoordinatorJob(
            partial(Simulation, environment, play, assignment, actors), play.rounds or environment.rounds
        )
    if has_series:
        raise InputError("only the method play follows a series.", ("series",))
    assert not isinstance(game, PowerMarket)
    if isinstance(game, FormulaGame):
        assert isinstance(method, SearchMethod)
        return _search(game, method, actors, assignment, on_progress)
    if assignment.behaviors:
        raise InputError(
            f"{method.name} solves for players who optimize, so it takes no behaviours.", ("behaviors",)
        )
    match game:
        case FiniteGame(find="minmax"):
            if isinstance(method, SupportEnumeration):
                raise InputError("min-max payoffs need auto or moment.", ("method", "name"))
            return CoordinatorJob(partial(PunishmentCoordinator, game, _chosen(method, Moment)))
        case FiniteGame():
            return CoordinatorJob(
                partial(FiniteCoordinator, game, _chosen(method, SupportEnumeration), actors)
            )
        case MinMaxProblem():
            return minmax.job_for(game, _chosen(method, Moment))
        case PolynomialGame():
            return polynomial.job_for(game, _chosen(method, Moment))
        case ResidualGame():
            return _residual(game, _chosen(method, RobustResidual), actors, seed)


def _chosen(method: Any, default: type[M]) -> M:
    """The method itself, or for `auto` the kind's default with the options that were given."""
    if isinstance(method, Auto):
        for key in method.common().keys() - default.model_fields.keys():
            raise InputError(
                f"auto means {default.model_fields['name'].default} here, which has no such option.",
                ("method", key),
            )
        method = default(**method.common())
    if (solver := getattr(method, "solver", None)) is not None:
        from ..sim.numerics.moments.conic import semidefinite_solvers

        if solver.upper() not in (known := semidefinite_solvers()):
            raise InputError(
                "no installed solver of this name takes semidefinite programs. Choose from: "
                f"{', '.join(known)}.",
                ("method", "solver"),
            )
    return method


def _environment(game: Game, assignment: BehaviorAssignment, play: Play) -> Environment:
    if isinstance(game, PowerMarket):
        environment = PowerEnvironment(game, play.rounds)
    elif isinstance(game, FiniteGame):
        environment = FiniteEnvironment(game)
    else:
        assert isinstance(game, NashGame | LeaderFollowerGame)
        environment = FormulaEnvironment(game, assignment.behaviors, assignment.seed)
    return environment


def _search(
    game: FormulaGame,
    method: SearchMethod,
    actors: int | None,
    assignment: BehaviorAssignment,
    on_progress: OnProgress = unheard,
) -> Job:
    seed, behaviors = assignment.seed, assignment.behaviors
    if isinstance(game, TwoStageGame):
        staged = trace_two_stage(game, on_progress)
        plan, coordinator = (
            stages.plan_for(staged, method, bool(behaviors)),
            partial(stages.TwoStageCoordinator, staged, actors, seed),
        )
    elif isinstance(game, LeaderFollowerGame):
        plan, coordinator = (
            leaders.plan_for(method, bool(behaviors)),
            partial(
                leaders.LeaderFollowerCoordinator, trace_leader_follower(game, on_progress), actors, seed
            ),
        )
    else:
        traced = trace(game, on_progress)
        plan, coordinator = (
            plan_for(traced, method, bool(behaviors)),
            partial(NashCoordinator, traced, assignment, actors),
        )
    return SearchJob(game.kind, coordinator, method, plan, seed, may_restart=not behaviors)


def _residual(game: ResidualGame, method: Any, actors: int | None, seed: int) -> Job:
    traced = trace_residual(game, method.alpha)
    if isinstance(method, ExpectedValue):
        return partial(
            _at_the_mean, _search(at_the_mean(game), Auto(), actors, replace(NO_BEHAVIORS, seed=seed))
        )
    if isinstance(method, SampleResidual):
        return CoordinatorJob(
            partial(SampleResidualCoordinator, traced, outcomes_for(traced, method.samples, seed))
        )
    return CoordinatorJob(partial(RobustResidualCoordinator, traced, method))


def _at_the_mean(job: Job, context: ActorContext) -> Result:
    result = job(context)
    message = f"The answer and its certificate are for the game at the mean. {result.message}"
    return replace(result, kind=ResidualGame.kind, method="expected-value", message=message)
