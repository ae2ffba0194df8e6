"""The message of a search's result."""

from ..options import Auto, SearchMethod
from .attempt import Attempt


def summarize(
    attempts: list[Attempt],
    requested: SearchMethod,
    choices: list[str],
    remarks: list[str],
    has_behaviors: bool,
) -> str:
    """Join the sentences on the `choices` of method, how the first attempt ended, and the `remarks`."""
    sentences = [*choices, _verdict(attempts[0], requested, has_behaviors), *remarks]
    if attempts[0].succeeded and requested.starts > 1:
        count = "one equilibrium" if len(attempts) == 1 else f"{len(attempts)} distinct equilibria"
        sentences.append(f"{requested.starts} starts led to {count}; there may be others.")
    return " ".join(sentences)


def _verdict(attempt: Attempt, requested: SearchMethod, has_behaviors: bool) -> str:
    """How an attempt ended, with advice if it found no equilibrium."""
    name, reason = attempt.method.name, attempt.termination.reason
    other = "" if isinstance(requested, Auto) else "the method auto, "
    match attempt.termination.status:
        case "converged":
            return f"The method {name} converged."
        case "infeasible":
            return f"{reason}. Loosen one of these constraints or a bound."
        case "unbounded":
            return f"At the last profile, {reason}. Bound its variables, or check the signs in its objective."
        case "cycling" | "not-converged" if has_behaviors:
            return (
                f"The players' behaviours led to no equilibrium: {reason}. The game may still have one: "
                "remove the behaviours to find it, or simulate them with the method play."
            )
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
                f"The method {name} reached no equilibrium: {reason}. There may be none; "
                f"try {other}other `start` values, or more `starts` or `max_iterations`."
            )
