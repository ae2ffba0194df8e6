"""The table of the kinds of game. Everything else finds a kind's code, and its methods, through it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ..sim.model.errors import InputError, suggestion
from ..sim.model.game import Game
from ..sim.model.result import Certificate
from ..sim.tracing.assemble import OnProgress
from .common.coordinator import Job, RunRequest
from .common.given_profile import CheckRequest, Evaluator
from .expected_residual import coordinator as expected_residual
from .finite import coordinator as finite
from .finite.environment import FiniteEnvironment
from .leader_follower import coordinator as leader_follower
from .minmax import coordinator as minmax
from .nash import coordinator as nash
from .options import Auto, Method, Play
from .play.environment import Environment
from .play.formula_environment import FormulaEnvironment
from .polynomial import coordinator as polynomial
from .power_market import coordinator as power_market
from .power_market.environment import PowerEnvironment
from .two_stage import coordinator as two_stage
from .two_stage import second_stage


@dataclass(frozen=True)
class Kind:
    """What can be done with one kind of game. Each function takes the game first; None means it cannot."""

    solvers: Iterable[type[Method]] = ()
    """The options classes of the methods that solve it."""
    prepare: Callable[[Any, RunRequest, OnProgress], Job] | None = None
    """Traces the game for one of the `solvers` or for `auto`, and raises `InputError` if that cannot run."""
    certify: Callable[[Any, CheckRequest], Certificate] | None = None
    environment: Callable[[Any, RunRequest], Environment] | None = None
    """Sets the game up for the method `play`."""
    evaluator: Evaluator | None = None
    solves_with_behaviors: bool = False
    """Whether `auto` still searches for a rest point when players have behaviours, and does not simulate."""
    plays_by_default: bool = False
    """Whether `auto` always simulates."""
    why_no_start: str = ""
    """The reason for which it refuses `solve(start=...)`, if it does."""

    @property
    def methods(self) -> tuple[type[Method], ...]:
        return (*self.solvers, Play) if self.environment else tuple(self.solvers)


_GLOBAL = "moment relaxations search all strategies at once"
KINDS = {
    "nash": Kind(nash.METHODS, nash.prepare, nash.certify, FormulaEnvironment, solves_with_behaviors=True),
    "leader-follower": Kind(
        leader_follower.METHODS, leader_follower.prepare, leader_follower.certify, FormulaEnvironment
    ),
    "two-stage": Kind(
        two_stage.METHODS, two_stage.prepare, two_stage.certify, evaluator=second_stage.EVALUATOR
    ),
    "expected-residual": Kind(
        expected_residual.METHODS,
        expected_residual.prepare,
        evaluator=expected_residual.EVALUATOR,
    ),
    "finite": Kind(
        finite.METHODS,
        finite.prepare,
        finite.certify,
        FiniteEnvironment,
        why_no_start="its methods search all strategies at once, and in play the behaviours choose the first",
    ),
    "polynomial": Kind(polynomial.METHODS, polynomial.prepare, why_no_start=_GLOBAL),
    "minmax": Kind(minmax.METHODS, minmax.prepare, why_no_start=_GLOBAL),
    "power-market": Kind(
        power_market.METHODS,
        power_market.prepare,
        power_market.certify,
        PowerEnvironment,
        plays_by_default=True,
        why_no_start="its first offers come from the firms' behaviours",
    ),
}
METHODS: dict[str, type[Method]] = {
    method().name: method for kind in KINDS.values() for method in (Auto, *kind.methods)
}
"""The options class of every method, by its name."""


def kind_of(game: object) -> Kind:
    """The table's row for a game. Anything else raises an `InputError`."""
    if not isinstance(game, Game):
        raise InputError(
            f"expected a game and got {type(game).__name__}. Pass `market.build()` or `scenario.game`."
        )
    return KINDS[game.kind]


def evaluator_of(game: Game) -> Evaluator:
    """What evaluates a profile of this game on scenarios. A kind without any raises an `InputError`."""
    if (evaluator := kind_of(game).evaluator) is None:
        names = " and ".join(name for name, kind in KINDS.items() if kind.evaluator)
        raise InputError(f"only the kinds {names} have scenarios to evaluate on.")
    return evaluator


def method_named(name: object) -> type[Method]:
    """The options class of a method. An unknown name raises an `InputError` with the nearest one."""
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"there is no method '{name}'. {suggestion(name, METHODS)}", ("method", "name"))
    return METHODS[name]
