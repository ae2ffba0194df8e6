"""Small seeded games of every kind, whose certificates an independent check tries to refute.

Run by itself, it names each game that is unsolved or wrong.
"""

import argparse
import time
from collections import Counter
from collections.abc import Iterator

import planted_finite
import planted_moments
import planted_players
import planted_sparse
from measure import Figure
from planted_case import Case, Refuted

from equiplay.coordinators import solve

KINDS = {
    "nash": planted_players.nash,
    "leader-follower": planted_players.leaders,
    "two-stage": planted_players.stages,
    "finite": planted_finite.finite,
    "polynomial": planted_moments.polynomial,
    "minmax": planted_moments.minmax,
    "sparse": planted_sparse.sparse,
    "expected-residual": planted_players.residual,
}


def verdict(case: Case) -> tuple[str, str]:
    """`solved`, `unsolved` or `wrong`, and why.

    A search that misses a gain claims no proof, and is unsolved.
    """
    try:
        result = solve(case.game, case.method)
    except Exception as error:
        return "unsolved", repr(error)
    if result.status in ("infeasible", "unbounded"):
        return "wrong", result.message
    try:
        case.check(result)
    except Refuted as reason:
        is_claimed = reason.is_proof or (result.ok and result.certificate.level == "global")
        return "wrong" if is_claimed else "unsolved", f"{reason}. {result.message}"
    return "solved" if result.ok else "unsolved", result.message


def figures(prefixes: tuple[str, ...] = ("",), first: int = 0, explains: bool = False) -> Iterator[Figure]:
    for kind, cases in KINDS.items():
        counts = Counter[str]()
        for case in (each for each in cases(first) if f"{kind}/{each.name}".startswith(prefixes)):
            started = time.perf_counter()
            word, why = verdict(case)
            counts[word] += 1
            seconds = time.perf_counter() - started
            if explains and (seconds > 3 or word != "solved"):
                print(f"{kind}/{case.name}: {word} in {seconds:.1f} s. {why}", flush=True)
        if games := counts.total():
            measured = f"{games} games, {counts['solved'] / games:.0%} solved, {counts['wrong']} wrong"
            yield Figure(f"Planted games: {kind}", measured, "0 wrong certificates", not counts["wrong"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*", default=[""], help="only games whose name starts so")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given = parser.parse_args()
    for figure in figures(tuple(given.prefixes), given.first, explains=True):
        print(figure, flush=True)
