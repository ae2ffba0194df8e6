"""The moment method on random finite games, against independent answers and the plain form, and on chains."""

import time
from collections.abc import Iterator
from itertools import combinations, product

import numpy as np
from measure import Figure, cost_of
from scipy.optimize import root

from equiplay.coordinators import Moment, solve
from equiplay.sim import FiniteGame, Market
from equiplay.sim.numerics.finite.payoffs import (
    PayoffTensor,
    PayoffTensors,
    contract,
    is_among,
    symbolic_profile,
)
from equiplay.sim.numerics.moments import conic
from equiplay.sim.numerics.moments.bounds import MomentProgram
from equiplay.sim.numerics.moments.polynomial import Polynomial
from equiplay.sim.numerics.moments.relaxation import Relaxation, SemialgebraicSet

SHAPES, GAMES, PATIENCE = [(5, 2), (4, 3), (4, 4), (2, 2, 2), (3, 3, 2)], 20, 150


def drawn(shape: tuple[int, ...], seed: int) -> np.ndarray:
    return np.random.default_rng(seed).random((len(shape), *shape))


def by_newton(tables: np.ndarray) -> Iterator[list[np.ndarray]]:
    """SciPy's root finder on the ties of every profile of supports; from several starts for three players."""
    shape, random = tables.shape[1:], np.random.default_rng(0)
    subsets = (
        [list(each) for size in range(count) for each in combinations(range(count), size + 1)]
        for count in shape
    )
    for supports in product(*subsets):

        def profile(z: np.ndarray, supports: tuple = supports) -> list[np.ndarray]:
            parts = np.split(z, np.cumsum([len(each) for each in supports]))
            return [np.bincount(*each) for each in zip(supports, parts, shape, strict=False)]

        def ties(z: np.ndarray, supports: tuple = supports) -> np.ndarray:
            mixed = profile(z)
            payoffs = (contract(table, mixed, own)[supports[own]] for own, table in enumerate(tables))
            return np.concatenate([*map(np.diff, payoffs), [each.sum() - 1 for each in mixed]])

        for _ in range(1 if len(shape) == 2 else 3):
            answer = root(
                ties, np.concatenate([random.dirichlet(np.ones(len(each))) for each in supports]), tol=1e-12
            )
            mixed = profile(answer.x)
            payoffs = [contract(table, mixed, own) for own, table in enumerate(tables)]
            if (
                np.abs(answer.fun).max() < 1e-10
                and answer.x.min() >= 0
                and all(own.max() - own @ p < 1e-9 for own, p in zip(payoffs, mixed, strict=True))
            ):
                yield mixed


def tally(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """The games in which the relaxations alone gave all equilibria, in which one was flat, and that are
    complete.
    """
    counts = np.zeros(3, dtype=int)
    for seed in range(GAMES):
        result = solve(FiniteGame.of(dict(zip("abc", drawn(shape, seed), strict=False))), "moment")
        found = [
            [np.array(own["probabilities"]) for own in each.strategies.values()] for each in result.equilibria
        ]
        assert all(is_among(each, found, 1e-6) for each in by_newton(drawn(shape, seed)))
        is_flat = "No relaxation" not in result.message
        counts += ["check of all supports found" not in result.message, is_flat, result.certificate.complete]
    return tuple(counts.tolist())


def plain_form(tables: np.ndarray) -> tuple[float, bool]:
    """Seconds that SCS takes on the paper's min-max of the regrets, from order 3 on, and whether it became
    flat. One that did not was stopped, so its seconds understate its cost.
    """
    started, shape = time.perf_counter(), tables.shape[1:]
    *axes, top = Polynomial.coordinates(sum(shape) - len(shape) + 1)
    profile = symbolic_profile(
        [range(count) for count in shape], shape, [(axis + 1.0) * 0.5 for axis in axes]
    )
    game, rows = PayoffTensors(tuple(PayoffTensor(own, table, None) for own, table in enumerate(tables))), []
    for player, own in enumerate(profile):
        lead = game.payoff_difference(profile, player)
        rows += [
            *own,
            *(
                top + sum(chance * lead(played, other) for played, chance in enumerate(own))
                for other in range(len(own))
            ),
        ]
    region = SemialgebraicSet(len(axes) + 1, (*rows, *(1.0 - each * each for each in (*axes, top))))
    for order in (3, 4):
        if (left := started + PATIENCE - time.perf_counter()) > 0:
            atoms = MomentProgram(Relaxation(region, order)).minimize(top, "SCS", left, 1e-6).atoms
            if atoms and atoms.is_flat:
                return time.perf_counter() - started, True
    return time.perf_counter() - started, False


def against_plain_form(seeds: int) -> tuple[float, float, int]:
    conic.cvxpy()
    runs = [
        (
            solve(
                FiniteGame.of(dict(zip("ab", drawn((4, 3), seed), strict=True))), Moment(solver="SCS")
            ).seconds,
            *plain_form(drawn((4, 3), seed)),
        )
        for seed in range(seeds)
    ]
    return tuple(map(sum, zip(*runs, strict=True)))


def rosenbrock(count: int) -> None:
    """Prove the minimum of Rosenbrock's chain, and that it has one minimizer."""
    market = Market()
    player = market.player("p")
    x = player.variable("x", count, lower=-2, upper=2)
    player.minimize((100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())
    result = solve(market.build_minmax())
    assert result.certificate.level == "global" and "the one global minimizer" in result.message
    assert np.allclose(result.minimizers[0]["x"], 1)


def figures() -> Iterator[Figure]:
    long, short = (cost_of(rosenbrock, count).seconds for count in (100, 10))
    yield Figure.of_growth("Rosenbrock's chain proven `global`: 100 variables against 10", long, short, 15)
    for shape in SHAPES:
        cost = cost_of(tally, shape, repeats=1)
        measured = "all found in {}, flat in {}, proven complete in {}; {:.0f} MB".format(
            *cost.answer, cost.megabytes
        )
        case = f"`moment` on {GAMES} random games of {'x'.join(map(str, shape))}"
        yield Figure(
            case, measured, "all found, under 4 GB", cost.answer[0] == GAMES and cost.megabytes < 4000
        )
    ours, theirs, flat = cost_of(against_plain_form, 4, repeats=1).answer
    yield Figure.of_speed(
        f"Four games of 4x3 on SCS: against the plain form, flat in {flat} within {PATIENCE} s each",
        ours,
        theirs,
        20,
    )
