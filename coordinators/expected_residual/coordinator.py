"""The methods for a game with random objectives, and the coordinator of the method `expected-value`."""

from dataclasses import replace
from functools import partial

from ...sim.model.problems import ResidualGame
from ...sim.model.result import Result
from ...sim.tracing.assemble import OnProgress
from ...sim.tracing.expected_residual import mean_value_game, trace_residual
from ..common.coordinator import Job, RunRequest
from ..common.given_profile import Evaluator
from ..nash import coordinator as nash
from ..options import Auto, ExpectedValue, RobustResidual, SampleResidual, resolve_auto
from .evaluation import evaluate_residual
from .robust import RobustResidualCoordinator
from .sampled import SampleResidualCoordinator, sample_outcomes

METHODS = (RobustResidual, SampleResidual, ExpectedValue)
EVALUATOR = Evaluator(evaluate_residual, columns=lambda game: game.random)


def prepare(game: ResidualGame, request: RunRequest, on_progress: OnProgress) -> Job:
    """Trace the game as a variational inequality, and return the job of the method asked for."""
    request.refuse_behaviors()
    method = resolve_auto(request.method, RobustResidual)
    traced = trace_residual(game, method.alpha)
    if isinstance(method, ExpectedValue):
        request = replace(request, method=Auto())
        return nash.prepare(mean_value_game(game), request, on_progress, ExpectedValueCoordinator)
    if isinstance(method, SampleResidual):
        return partial(
            SampleResidualCoordinator, traced, sample_outcomes(traced, method.samples, request.seed)
        )
    return partial(RobustResidualCoordinator, traced, method)


class ExpectedValueCoordinator(nash.NashCoordinator):
    """Solves the Nash game in which every random vector is at its mean."""

    kind = ResidualGame.kind

    def result(self) -> Result:
        result = super().result()
        message = f"The answer and its certificate are for the game at the mean. {result.message}"
        return replace(result, method="expected-value", message=message)
