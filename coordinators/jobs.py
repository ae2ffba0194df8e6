"""From a game and a method to the job of its coordinator."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from ..agents.behaviors.base import Behavior
from ..agents.behaviors.runner import NOBODY, Cast
from ..sim.model.errors import InputError
from ..sim.model.finite import FiniteGame
from ..sim.model.game import FormulaGame, LeaderFollowerGame, NashGame, TwoStageGame
from ..sim.model.kinds import Game
from ..sim.model.power import PowerMarket
from ..sim.model.problems import MinMaxProblem, PolynomialGame, ResidualGame
from ..sim.model.result import Result
from ..sim.runtime.interface import Stage
from ..sim.tracing.assemble import OnProgress, trace, unheard
from ..sim.tracing.expected_residual import at_the_mean, trace_residual
from ..sim.tracing.leader_follower import trace_hierarchy
from ..sim.tracing.two_stage import trace_stages
from .common.behaviors import cast_of
from .common.coordinator import TaskJob
from .expected_residual.robust import RobustTask
from .expected_residual.sampled import SampledTask, outcomes_for
from .finite.equilibria import EquilibriaTask
from .finite.punishment import PunishmentTask
from .leader_follower import coordinator as leaders
from .minmax import coordinator as minmax
from .nash.coordinator import NashContest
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
from .play.environment import Arena
from .play.games import FiniteArena, FormulaArena
from .play.simulation import Simulation
from .polynomial import coordinator as polynomial
from .power_market.environment import PowerArena
from .search.multistart import SearchJob
from .two_stage import coordinator as stages

Job = Callable[[Stage], Result]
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
    cast, has_series = cast_of(game, method, behaviors, seed), bool(getattr(game, "series", None))
    simulates = (
        has_series
        or isinstance(game, PowerMarket)
        or (bool(cast.behaviors) and isinstance(game, FiniteGame | LeaderFollowerGame))
    )
    if isinstance(method, Play) or (isinstance(method, Auto) and simulates):
        arena = _arena(game, cast, play := _chosen(method, Play))
        return TaskJob(partial(Simulation, arena, play, cast, actors), play.rounds or arena.rounds)
    if has_series:
        raise InputError("only the method play follows a series.", ("series",))
    assert not isinstance(game, PowerMarket)
    if isinstance(game, FormulaGame):
        assert isinstance(method, SearchMethod)
        return _search(game, method, actors, cast, on_progress)
    if cast.behaviors:
        raise InputError(
            f"{method.name} solves for players who optimize, so it takes no behaviours.", ("behaviors",)
        )
    match game:
        case FiniteGame(find="minmax"):
            if isinstance(method, SupportEnumeration):
                raise InputError("min-max payoffs need auto or moment.", ("method", "name"))
            return TaskJob(partial(PunishmentTask, game, _chosen(method, Moment)))
        case FiniteGame():
            return TaskJob(partial(EquilibriaTask, game, _chosen(method, SupportEnumeration), actors))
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


def _arena(game: Game, cast: Cast, play: Play) -> Arena:
    if isinstance(game, PowerMarket):
        arena = PowerArena(game, play.rounds)
    elif isinstance(game, FiniteGame):
        arena = FiniteArena(game)
    else:
        assert isinstance(game, NashGame | LeaderFollowerGame)
        arena = FormulaArena(game, cast.behaviors, cast.seed)
    return arena


def _search(
    game: FormulaGame, method: SearchMethod, actors: int | None, cast: Cast, on_progress: OnProgress = unheard
) -> Job:
    seed, behaviors = cast.seed, cast.behaviors
    if isinstance(game, TwoStageGame):
        staged = trace_stages(game, on_progress)
        plan, contest = (
            stages.plan_for(staged, method, bool(behaviors)),
            partial(stages.StageContest, staged, actors, seed),
        )
    elif isinstance(game, LeaderFollowerGame):
        plan, contest = (
            leaders.plan_for(method, bool(behaviors)),
            partial(leaders.LeaderContest, trace_hierarchy(game, on_progress), actors, seed),
        )
    else:
        traced = trace(game, on_progress)
        plan, contest = (
            plan_for(traced, method, bool(behaviors)),
            partial(NashContest, traced, cast, actors),
        )
    return SearchJob(game.kind, contest, method, plan, seed, may_restart=not behaviors)


def _residual(game: ResidualGame, method: Any, actors: int | None, seed: int) -> Job:
    traced = trace_residual(game, method.alpha)
    if isinstance(method, ExpectedValue):
        return partial(_at_the_mean, _search(at_the_mean(game), Auto(), actors, replace(NOBODY, seed=seed)))
    if isinstance(method, SampleResidual):
        return TaskJob(partial(SampledTask, traced, outcomes_for(traced, method.samples, seed)))
    return TaskJob(partial(RobustTask, traced, method))


def _at_the_mean(job: Job, stage: Stage) -> Result:
    result = job(stage)
    message = f"The answer and its certificate are for the game at the mean. {result.message}"
    return replace(result, kind=ResidualGame.kind, method="expected-value", message=message)
