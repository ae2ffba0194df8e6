"""Turn a coordinator's attempts into a result."""

from ...sim.model.result import Result
from ..options import Auto, SearchMethod
from .attempt import Attempt, SearchCoordinator


def summarize(
    kind: str,
    coordinator: SearchCoordinator,
    attempts: list[Attempt],
    asked: SearchMethod,
    story: list[str],
    remarks: list[str],
) -> Result:
    first, described = attempts[0], [coordinator.describe(attempt) for attempt in attempts]
    found = [equilibrium for equilibrium, _ in described]
    sentences = [*story, _verdict(first, asked), *remarks]
    if first.succeeded and asked.starts > 1:
        count = "one equilibrium" if len(found) == 1 else f"{len(found)} distinct equilibria"
        sentences.append(f"{asked.starts} starts led to {count}; there may be others.")
    return Result(
        kind=kind,
        method=first.method.name,
        status=first.termination.status,
        message=" ".join(sentences),
        iterations=0,
        seconds=0.0,
        cycle=[coordinator.strategies(profile) for profile in first.termination.cycle] or None,
        equilibria=found if first.succeeded and asked.starts > 1 else None,
        tables=described[0][1],
        **vars(found[0]),
    )


def _verdict(attempt: Attempt, asked: SearchMethod) -> str:
    name, reason = attempt.method.name, attempt.termination.reason
    other = "" if isinstance(asked, Auto) else "the method auto, "
    match attempt.termination.status:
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
