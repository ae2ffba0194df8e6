"""Turn a coordinator's attempts into a result."""

from ..sim.model.formula import evaluate
from ..sim.model.result import Equilibrium, Result
from ..sim.tracing.template import TracedGame
from .contest import Attempt
from .options import Auto, Method


def summarize(
    traced: TracedGame, attempts: list[Attempt], asked: Method, story: list[str], remarks: list[str]
) -> Result:
    first, found = attempts[0], [_describe(traced, attempt) for attempt in attempts]
    sentences = [*story, _verdict(first, asked), *remarks]
    if first.succeeded and asked.starts > 1:
        count = "one equilibrium" if len(found) == 1 else f"{len(found)} distinct equilibria"
        sentences.append(f"{asked.starts} starts led to {count}; there may be others.")
    return Result(
        kind=traced.game.kind,
        method=first.method.name,
        status=first.ending.status,
        message=" ".join(sentences),
        iterations=0,
        seconds=0.0,
        cycle=[traced.strategies(profile) for profile in first.ending.cycle] or None,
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
    priced = attempt.succeeded and attempt.prices is not None
    return Equilibrium(
        traced.strategies(attempt.profile),
        traced.payoffs(attempt.profile),
        {name: evaluate(formula, values)[0].tolist() for name, formula in game.expressions.items()},
        traced.shared.prices_by_name(attempt.prices) if priced and attempt.prices is not None else {},
        attempt.check.certificate,
    )
