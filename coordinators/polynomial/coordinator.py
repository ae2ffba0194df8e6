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
from ..sdp.sets import describe_bounds, describe_ray
from .certificate import MixedCandidate, certify_candidate
from .model import PolynomialModel, build_model
from .moments import SaddleSearch
from .players import Players

METHODS = (Moment,)


def prepare(game: PolynomialGame, request: RunRequest, _: OnProgress) -> Job:
    """Check and trace the game, and return the job that solves it. See `build_model` for the errors."""
    method = resolve_auto(request.method, Moment)
    return partial(PolynomialCoordinator, game, build_model(game), method, request.actors)


class PolynomialCoordinator(Coordinator):
    """Finds the value of a polynomial game and optimal mixed strategies.

    Its actors are the two players and the SDP service.
    """

    def __init__(
        self,
        game: PolynomialGame,
        model: PolynomialModel,
        method: Moment,
        actors: int | None,
        context: ActorContext,
    ) -> None:
        self._game, self._context, self._sets = game, context, model.sets
        self._names = [player.name for player in game.players]
        self._sdp = SdpClient(context, method.budget)
        self._players = Players(context, model, self._names, actors)
        self._search = SaddleSearch(self._sdp, self._players, model, method)

    def run(self) -> None:
        self._context.emit(ActorsStarted(2, self._players.places | self._sdp.places))
        self._context.emit(PhaseStarted("moment"))
        self._search.run()

    def result(self) -> Result:
        game, best, obstacle = self._game, self._search.best, self._search.obstacle
        if best is None:
            nothing = Certificate("unchecked", "There are no strategies to check.")
            message = f"No strategies were found, and {obstacle}."
            return Result(game.kind, "moment", "not-converged", message, self._sdp.reported, 0.0, nothing)
        certificate = certify_candidate(best, self._names)
        low, high = best.value - best.bounds[1], best.value + best.bounds[0]
        if is_solved := certificate.level == "global":
            message = "Each player's best response to the other's atoms bounds the value."
        elif not (reasons := self._unbounded_gains(best)):
            message = f"The bounds do not meet: the value lies {describe_bounds(low, high)}, and {obstacle}."
        else:
            message = f"{reasons} The game may have no value. Give every variable lower and upper."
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

    def _unbounded_gains(self, best: MixedCandidate) -> str:
        """A sentence for each player with an unbounded set whose gain has no finite bound."""
        sentences = []
        for player, own, bound, ray in zip(
            self._game.players, self._sets, best.bounds, best.rays, strict=True
        ):
            if ray:
                where = describe_ray(player, ray)
                sentences.append(f"Against the strategy found, {player.name} gains without limit {where}.")
            elif bound == math.inf and not own.is_bounded:
                sentences.append(
                    f"The set of {player.name} is not bounded, and no bound on its gain is proven."
                )
        return " ".join(sentences)


def _strategy(player: Player, mixture: Mixture) -> dict[str, Any]:
    """A mixed strategy as a result lists it: each atom's weight and point, the heaviest first."""
    flat, order = FlatProblem([player]), np.argsort(-mixture.weights, kind="stable")
    atoms = zip(mixture.weights[order].tolist(), map(flat.strategies, mixture.points[order]), strict=True)
    return {"atoms": [{"weight": weight, "point": point[player.name]} for weight, point in atoms]}
