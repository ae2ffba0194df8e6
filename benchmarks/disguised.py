"""Games in disguise: the right answer must be proven, and no verdict may be false."""

import argparse
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import disguised_finite
import disguised_leaders
import disguised_moments
import disguised_players
from disguise import Outcome
from measure import Figure

GAMES: dict[str, tuple[Callable[[int], Outcome], int]] = {
    "nash": (disguised_players.nash, 350),
    "two-stage": (disguised_players.two_stage, 150),
    "leader-follower": (disguised_leaders.leaders, 150),
    "finite": (disguised_finite.finite, 250),
    "minmax": (disguised_moments.minmax, 70),
    "polynomial": (disguised_moments.polynomial, 30),
    "minmax, unbounded": (disguised_moments.unbounded_minmax, 60),
    "polynomial, unbounded": (disguised_moments.unbounded_polynomial, 20),
}
PROVEN = 0.95


def figures(first: int = 0) -> Iterator[Figure]:
    everything: list[Outcome] = []
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for kind, (game, count) in GAMES.items():
            outcomes = list(pool.map(game, range(first, first + count), chunksize=2))
            for seed, outcome in enumerate(outcomes, first):
                if outcome.false_verdict:
                    print(f"{kind}, seed {seed}: {outcome.false_verdict}", flush=True)
            yield figure(f"Disguised games of kind {kind}", outcomes, 0.0)
            everything += outcomes
    yield figure("All disguised games", everything, PROVEN)


def figure(case: str, outcomes: list[Outcome], share: float) -> Figure:
    proven, false = (
        sum(each.is_proven for each in outcomes),
        sum(bool(each.false_verdict) for each in outcomes),
    )
    return Figure(
        case,
        f"{false} false verdicts, {proven:,} of {len(outcomes):,} proven",
        "none false" + f", {share:.0%} proven" * bool(share),
        not false and proven >= share * len(outcomes),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    for each in figures(parser.parse_args().first):
        print(each, flush=True)
