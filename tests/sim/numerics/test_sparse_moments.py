"""The parts of sparse moment relaxations: cliques, sizes, the ranges of variables, and boxes."""

from itertools import combinations, pairwise

import casadi
import numpy as np
import pytest
from pytest import approx

from equiplay.sim.numerics.moments.bounds import MomentProgram
from equiplay.sim.numerics.moments.cliques import chordal_cliques
from equiplay.sim.numerics.moments.dominant_powers import dominance_box
from equiplay.sim.numerics.moments.polynomial import Polynomial
from equiplay.sim.numerics.moments.rational_program import RationalProgram
from equiplay.sim.numerics.moments.relaxation import Relaxation, SemialgebraicSet
from equiplay.sim.numerics.moments.sparsity import Level, with_cover


def chain(count, seed=0):
    """A random quartic on a chain, and the unit box."""
    random, axes = np.random.default_rng(seed), Polynomial.coordinates(count)
    terms = [each * (each * each * each - each + 0.1 * random.normal()) for each in axes]
    terms += [a * b * (0.3 * random.normal()) for a, b in pairwise(axes)]
    return Polynomial.total(terms), SemialgebraicSet(count, tuple(1.0 - each * each for each in axes))


@pytest.mark.parametrize("seed", range(5))
def test_cliques_hold_every_edge_and_have_the_running_intersection_property(seed):
    random = np.random.default_rng(seed)
    edges = [each for each in combinations(range(30), 2) if random.random() < 0.1]
    cliques = [set(each) for each in chordal_cliques(edges)]
    assert all(any(set(edge) <= each for each in cliques) for edge in edges)
    assert not any(a <= b or b <= a for a, b in combinations(cliques, 2))
    for at in range(1, len(cliques)):
        assert any(cliques[at] & set().union(*cliques[:at]) <= each for each in cliques[:at])


def test_a_chain_has_ten_moments_for_each_link():
    objective, region = chain(50)
    region = with_cover(region, [objective], 2)
    assert region.size(2).moments == len(Relaxation(region, 2).keys) == 15 + 48 * 10


def test_a_small_or_dense_problem_gets_no_cover():
    objective, region = chain(4)
    assert with_cover(region, [objective], 2).cover is None
    total = Polynomial.total(Polynomial.coordinates(20))
    assert with_cover(chain(20)[1], [total * total], 1).cover is None


def test_a_term_outside_the_cliques_is_an_error_and_not_a_wrong_bound():
    (objective, region), axes = chain(8), Polynomial.coordinates(8)
    with pytest.raises(KeyError):
        Relaxation(with_cover(region, [objective], 2), 2).vector(axes[0] * axes[7])


@pytest.mark.parametrize("accuracy", [1e-9, 1e-1])
@pytest.mark.parametrize("has_equation", [False, True])
def test_ranges_lose_no_good_point_however_inexact_the_solver_is(accuracy, has_equation):
    (objective, region), axes = chain(3), Polynomial.coordinates(3)
    points = np.random.default_rng(0).uniform(-1, 1, (50_000, 3))
    if has_equation:
        points[:, 1] = 0.2 - 0.5 * points[:, 0]
        region = SemialgebraicSet(3, region.inequalities, (axes[1] + 0.5 * axes[0] - 0.2,))
    relaxation, values = Relaxation(Level(2).apply(region, [objective]), 2), objective(points)
    bound = MomentProgram(relaxation).minimize(objective, "CLARABEL", 10, accuracy)
    assert bound.proven <= values.min()
    for level in np.quantile(values, [0, 0.01, 0.3]):
        for at, own in enumerate(points[values <= level].T):
            low, high = bound.marginals.ranges(at, level).T
            assert ((own[:, None] >= low) & (own[:, None] <= high)).any(axis=1).all()
    if accuracy < 1e-6:
        assert bound.proven == approx(values.min(), abs=1e-2)
        assert all(np.ptp(bound.marginals.ranges(at, bound.proven + 1e-7)) < 1e-2 for at in range(3))


def boxed(row, lower):
    x = casadi.SX.sym("x", 2)
    program = RationalProgram.of(x, 0, [], row(x[0], x[1]), np.array([False]), lower, np.full(2, np.inf))
    return dominance_box(program, np.array([0.0, 3.0]))


@pytest.mark.parametrize(
    ("row", "lower"),
    [
        (lambda x, y: x**4 + 1e-2 * y**4 - 30 * x * y - 5 * x**2 * y - 7, -np.inf),
        (lambda x, y: x**2 + 4 * y**2 - 3.9 * x * y - x - 1, -np.inf),
        (lambda x, y: 0.01 * x**3 - x**2 + y**2 - x * y, 2.0),
    ],
)
def test_dominant_powers_give_a_box_that_holds_the_set(row, lower):
    box, random = boxed(row, np.full(2, lower)), np.random.default_rng(0)
    points = (random.normal(size=(100_000, 2)) * 10 ** random.uniform(0, 4, (100_000, 1))).clip(min=lower)
    inside = points[row(*points.T) <= 0]
    assert box.is_bounded and len(inside) and ((inside >= box.lower) & (inside <= box.upper)).all()


@pytest.mark.parametrize(
    "row", [lambda x, y: (x - y) ** 2 - 1, lambda x, y: x**3 + y**2, lambda x, y: x**4 + y**4 - x**3 * y**2]
)
def test_dominant_powers_give_an_unbounded_set_no_box(row):
    assert not boxed(row, np.full(2, -np.inf)).is_bounded
