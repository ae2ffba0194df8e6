"""The coordinator of a polynomial game: it runs the search for optimal mixed strategies and reports it."""

import math
from functools import partial
from typing import Any

import numpy as np

from ...sim.model.game import Player
from ...sim.model.problems import PolynomialGame
from ...sim.model.result import Certificate, Result
from ...sim.numerics.moments.saddle import Mixture
from ...sim.record.events import ActorsStarted, PhaseStarted
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.assemble import OnProgress
from ...sim.tracing.flat import FlatProblem
from ..common.coordinator import Coordinator, Job, RunRequest
from ..options import Moment, resolve_auto
from ..sdp.client import SdpClient
from ..sdp.sets import UNPROVEN_BOX
from .certificate import certify_candidate
from .model import PolynomialModel, build_model
from .moments import SaddleSearch

METHODS = (Moment,)


def prepare(game: PolynomialGame, request: RunRequest, _: OnProgress) -> Job:
    """Check and trace the game, and return the job that solves it. See `build_model` for the errors."""
    method = resolve_auto(request.method, Moment)
    return partial(PolynomialCoordinator, game, build_model(game), method)


class PolynomialCoordinator(Coordinator):
    """Finds the value of a polynomial game and optimal mixed strategies. Its one actor is the SDP service."""

    def __init__(
        self, game: PolynomialGame, model: PolynomialModel, method: Moment, context: ActorContext
    ) -> None:
        self._game, self._context, self._is_enclosed = game, context, model.is_enclosed
        self._names = [player.name for player in game.players]
        self._sdp = SdpClient(context, method.budget)
        self._search = SaddleSearch(self._sdp, model, self._names, method)

    def run(self) -> None:
        self._context.emit(ActorsStarted(2, self._sdp.places))
        self._context.emit(PhaseStarted("moment"))
        self._search.run()

    def result(self) -> Result:
        game, best, obstacle = self._game, self._search.best, self._search.obstacle
        if best is None:
            nothing = Certificate("unchecked", "There are no strategies to check.")
            message = f"No strategies were found, and {obstacle}."
            return Result(game.kind, "moment", "not-converged", message, self._sdp.reported, 0.0, nothing)
        certificate = certify_candidate(best, self._names, self._is_enclosed)
        gains = best.bounds if self._is_enclosed else (math.inf, math.inf)
        low, high = best.value - gains[1], best.value + gains[0]
        if is_solved := certificate.level == "global":
            message = "Each player's best response to the other's atoms bounds the value."
        elif self._is_enclosed:
            message = (
                f"The bounds do not meet: the value lies between {low:.6g} and {high:.6g}, and {obstacle}."
            )
        else:
            message = UNPROVEN_BOX
        return Result(
            game.kind,
            "moment",
            "converged" if is_solved else "not-converged",
            message,
            self._sdp.reported,
            0.0,
            certificate,
            concept="mixed" if is_solved else None,
            strategies=dict(zip(self._names, map(_strategy, game.players, best.mixtures), strict=True)),
            objectives=dict.fromkeys(self._names, best.value),
            value=best.value,
            bounds=[low, high],
        )


def _strategy(player: Player, mixture: Mixture) -> dict[str, Any]:
    """A mixed strategy as a result lists it: each atom's weight and point, the heaviest first."""
    flat, order = FlatProblem([player]), np.argsort(-mixture.weights, kind="stable")
    atoms = zip(mixture.weights[order].tolist(), map(flat.strategies, mixture.points[order]), strict=True)
    return {"atoms": [{"weight": weight, "point": point[player.name]} for weight, point in atoms]}
