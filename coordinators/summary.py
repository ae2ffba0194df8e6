"""Turn a coordinator's attempts into a result."""

from dataclasses import dataclass

import numpy as np

from ..sim.model.arrays import Array
from ..sim.model.formula import evaluate
from ..sim.model.result import Concept, Equilibrium, Result
from ..sim.tracing.template import TracedGame
from .certificate import Check
from .loop import Ending
from .options import Auto, Method

_GENERALIZED = (
    "Under shared constraints this is one of many generalized equilibria and need not be the normalized one, "
    "so it has no shadow prices."
)


@dataclass(frozen=True)
class Attempt:
    """Where one method ended, and what the check made of it."""

    method: Method
    profile: Array
    prices: Array | None
    concept: Concept
    ending: Ending
    check: Check
    stationary: bool = False
    """The method converged, but to a point that failed the check."""

    @property
    def succeeded(self) -> bool:
        return self.ending.status == "converged" and (self.check.passed or not self.method.certify)


def summarize(
    traced: TracedGame, attempts: list[Attempt], asked: Method, story: list[str], iterations: int
) -> Result:
    first, found = attempts[0], [_describe(traced, attempt) for attempt in attempts]
    concept: Concept | None = None
    if first.succeeded:
        coupled = any(form.names_rivals for form in traced.templates)
        concept = first.concept if len(traced.shared) else "generalized" if coupled else "nash"
    sentences = [*story, _verdict(first, asked)]
    if concept == "generalized" and len(traced.shared):
        sentences.append(_GENERALIZED)
    if first.succeeded and asked.starts > 1:
        count = "one equilibrium" if len(found) == 1 else f"{len(found)} distinct equilibria"
        sentences.append(f"{asked.starts} starts led to {count}; there may be others.")
    return Result(
        kind="nash",
        method=first.method.name,
        status=first.ending.status,
        message=" ".join(sentences),
        iterations=iterations,
        seconds=0.0,
        concept=concept,
        equilibria=found if first.succeeded and asked.starts > 1 else None,
        **vars(found[0]),
    )


def _verdict(attempt: Attempt, asked: Method) -> str:
    name, reason = attempt.method.name, attempt.ending.reason
    other = "" if isinstance(asked, Auto) else "the method auto, "
    match attempt.ending.status:
        case "converged":
            return f"{name} converged."
        case "infeasible":
            return f"{reason}. Loosen one of these constraints or a bound."
        case "unbounded":
            return f"At the last profile, {reason}. Bound its variables, or check the signs in its objective."
        case "cycling":
            return (
                f"No equilibrium was reached: {reason}. There may be none in pure strategies; "
                f"try {other}other starts."
            )
        case "interrupted":
            return "The run was interrupted; the strategies are those of the last iteration."
        case "failed":
            return f"The run failed: {reason}."
        case _:
            return (
                f"{name} reached no equilibrium: {reason}. There may be none; "
                f"try {other}other `start` values, or more `starts` or `max_iterations`."
            )


def _describe(traced: TracedGame, attempt: Attempt) -> Equilibrium:
    game, values = traced.game, traced.values(attempt.profile)
    objectives: dict[str, float] = {}
    for player in game.players:
        payoffs = np.broadcast_to(evaluate(player.objective, values), len(player.members)) + 0.0
        objectives.update(zip(player.members, payoffs.tolist(), strict=True))
    priced = attempt.succeeded and attempt.prices is not None
    return Equilibrium(
        traced.strategies(attempt.profile),
        objectives,
        {name: evaluate(formula, values)[0].tolist() for name, formula in game.expressions.items()},
        traced.shared.prices_by_name(attempt.prices) if priced and attempt.prices is not None else {},
        attempt.check.certificate,
    )
