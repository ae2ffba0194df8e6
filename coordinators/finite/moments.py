"""Equilibria of a finite game as the atoms of a moment relaxation (Laraki and Lasserre, 2012, section 4).

The paper minimizes the largest regret. Here complementarity is stated as equations, which is far smaller and
tighter. Each solve looks for moments off the equilibria found so far; once there are none, every solution is
flat.
"""

from collections.abc import Callable
from itertools import combinations, permutations

import numpy as np
from scipy.linalg import null_space

from ...sim.model.arrays import Array
from ...sim.numerics.finite.payoffs import Mixed, PayoffTensors, is_among, mixed_at, simplices
from ...sim.numerics.finite.polish import polish
from ...sim.numerics.moments.polynomial import Polynomial, monomials, values_of
from ...sim.numerics.moments.relaxation import SemialgebraicSet
from ..sdp.client import SdpClient

_EXTRA_ORDERS, _FLAT, _SOLVES = 3, 1e-3, 8


def equilibrium_region(tables: PayoffTensors) -> SemialgebraicSet:
    """Its variables are all probabilities but each player's last, stretched to the unit box."""
    axes = Polynomial.coordinates(sum(tables.shape) - len(tables.shape))
    profile = simplices(
        [range(count) for count in tables.shape], tables.shape, [(axis + 1.0) * 0.5 for axis in axes]
    )
    inequalities, equations = [1.0 - axis * axis for axis in axes], []
    for player, own in enumerate(profile):
        lead = tables.leads(profile, player)
        inequalities += own if len(own) > 1 else []
        for played, other in permutations(range(len(own)), 2):
            inequalities.append(own[played] * lead(played, other))
            equations += [own[other] * inequalities[-1]] if played < other else []
    return SemialgebraicSet(len(axes), tuple(inequalities), tuple(equations))


def climb(
    sdp: SdpClient,
    tables: PayoffTensors,
    max_order: int | None,
    found: list[Mixed],
    is_enough: Callable[[], bool],
) -> int | None:
    """Add equilibria of normalized tables to `found`. The order that is flat is returned, if one is."""
    region, supports = equilibrium_region(tables), [range(count) for count in tables.shape]
    for order in range(region.least_order(), (max_order or region.least_order() + _EXTRA_ORDERS) + 1):
        for _ in range(_SOLVES):
            known = len(found)
            points = np.array([2 * np.concatenate([own[:-1] for own in each]) - 1 for each in found])
            objective, separates = (
                _strangeness(points, order) if found else (Polynomial.constant(0, region.variables), False)
            )
            (bound,) = sdp.bounds([objective * -1.0], region, order, accuracy=1e-6)
            sdp.report(
                "mass off the known equilibria",
                order,
                -bound.proven if found else np.nan,
                bound.atoms.ranks if bound.atoms else (),
            )
            for point in bound.atoms.points if bound.atoms else []:
                profile = polish(tables, mixed_at((point + 1) / 2, supports, tables.shape))
                found += [profile] if profile and not is_among(profile, found, 1e-6) else []
            if is_enough() or _span_a_segment(tables, found):
                return None
            if len(found) == known:
                if separates and -bound.proven <= _FLAT:
                    return order
                break
    return None


def _span_a_segment(tables: PayoffTensors, found: list[Mixed]) -> bool:
    """No relaxation of a continuum is flat."""
    halfway = ([(a + b) / 2 for a, b in zip(*pair, strict=True)] for pair in combinations(found, 2))
    return any(tables.is_equilibrium(each) and not is_among(each, found, 1e-5) for each in halfway)


def _strangeness(points: Array, order: int) -> tuple[Polynomial, bool]:
    """A sum of squares that vanishes at the points, and whether it vanishes nowhere else."""
    variables = points.shape[1]
    ranks = [
        np.linalg.matrix_rank(values_of(monomials(variables, degree), points)) for degree in range(order)
    ]
    powers = monomials(variables, 1 + ranks.index(len(points)) if len(points) in ranks else order)
    vanishing = null_space(values_of(powers, points))
    return Polynomial.of(
        (powers[:, None] + powers).reshape(-1, variables), (vanishing @ vanishing.T).ravel()
    ), len(points) in ranks
