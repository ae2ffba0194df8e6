"""Equilibria of a finite game as the atoms of a moment relaxation (Laraki and Lasserre, 2012, section 4).

The paper minimizes the largest regret. Here complementarity is stated as equations, which gives a far smaller
and tighter relaxation. Each solve maximizes the mean of a polynomial that vanishes at the equilibria found so
far. Once that maximum is zero, every solution is a measure on those equilibria, and so is flat.
"""

from itertools import combinations, permutations

import numpy as np
from scipy.linalg import null_space

from ...sim.model.arrays import Array
from ...sim.numerics.finite.payoffs import (
    SAME_PROFILE,
    Mixed,
    PayoffTensors,
    is_among,
    profile_at,
    symbolic_profile,
)
from ...sim.numerics.finite.polish import polish
from ...sim.numerics.moments.polynomial import Polynomial, monomial_values, monomials
from ...sim.numerics.moments.relaxation import SemialgebraicSet
from ..sdp.client import SdpClient

_SAME_AS_MIDPOINT = 1e-5
"""A midpoint of two equilibria that is this near a known one is no sign of a continuum."""
_SDP_ACCURACY = 1e-6
"""The accuracy asked of the SDP solver. It can be low, since each atom is polished afterwards."""
_NEGLIGIBLE_MASS = 1e-3
"""A relaxation counts as flat if the mean of the vanishing polynomial is proven to be at most this."""
_EXTRA_ORDERS = 3
"""How many orders above the least are tried, unless `max_order` is given."""
_SOLVES_PER_ORDER = 8
"""The most solves of one order. It is solved again only after it has given a new equilibrium."""


def equilibrium_set(tables: PayoffTensors) -> SemialgebraicSet:
    """The game's equilibria, as the solutions of polynomial inequalities and equations.

    The variables are all probabilities but each player's last, mapped from [0, 1] to [-1, 1]. An action that
    is played earns at least as much as any other, and two that are played earn the same.
    """
    axes = Polynomial.coordinates(sum(tables.shape) - len(tables.shape))
    supports = [range(count) for count in tables.shape]
    profile = symbolic_profile(supports, tables.shape, [(axis + 1.0) * 0.5 for axis in axes])
    inequalities, equations = [1.0 - axis * axis for axis in axes], []
    for player, own in enumerate(profile):
        advantage = tables.payoff_difference(profile, player)
        inequalities += own if len(own) > 1 else []
        for played, other in permutations(range(len(own)), 2):
            inequalities.append(own[played] * advantage(played, other))
            equations += [own[other] * inequalities[-1]] if played < other else []
    return SemialgebraicSet(len(axes), tuple(inequalities), tuple(equations))


def add_equilibria(
    sdp: SdpClient, tables: PayoffTensors, max_order: int | None, found: list[Mixed], wants_one: bool
) -> int | None:
    """Solve relaxations of rising order, and append the equilibria of the normalized `tables` to `found`.

    Returns the order whose relaxation is flat. Returns None if no order is, if the equilibria form a
    continuum, or at the first equilibrium if `wants_one`. `found` keeps its entries if `TooLarge` is raised.
    """
    region, supports = equilibrium_set(tables), [range(count) for count in tables.shape]
    for order in range(region.least_order(), (max_order or region.least_order() + _EXTRA_ORDERS) + 1):
        for _ in range(_SOLVES_PER_ORDER):
            known = len(found)
            objective, separates = Polynomial.constant(0, region.variables), False
            if found:
                points = np.array([2 * np.concatenate([own[:-1] for own in each]) - 1 for each in found])
                objective, separates = _vanishing_polynomial(points, order)
            (bound,) = sdp.bounds([objective * -1.0], region, order, accuracy=_SDP_ACCURACY)
            mass = -bound.proven if found else np.nan
            sdp.report("mass off the known equilibria", order, mass, bound.atoms.ranks if bound.atoms else ())
            for point in bound.atoms.points if bound.atoms else []:
                profile = polish(tables, profile_at((point + 1) / 2, supports, tables.shape))
                found += [profile] if profile and not is_among(profile, found, SAME_PROFILE) else []
            if (wants_one and found) or _has_continuum(tables, found):
                return None
            if len(found) == known:
                if separates and mass <= _NEGLIGIBLE_MASS:
                    return order
                break
    return None


def _has_continuum(tables: PayoffTensors, found: list[Mixed]) -> bool:
    """Whether a midpoint of two equilibria is a new one. That suggests a continuum, which is never flat."""
    halfway = ([(a + b) / 2 for a, b in zip(*pair, strict=True)] for pair in combinations(found, 2))
    return any(
        tables.is_equilibrium(each) and not is_among(each, found, _SAME_AS_MIDPOINT) for each in halfway
    )


def _vanishing_polynomial(points: Array, order: int) -> tuple[Polynomial, bool]:
    """A sum of squares of degree at most `2 * order` that is zero at the points, and whether only there."""
    variables = points.shape[1]
    ranks = [
        np.linalg.matrix_rank(monomial_values(monomials(variables, degree), points))
        for degree in range(order)
    ]
    powers = monomials(variables, 1 + ranks.index(len(points)) if len(points) in ranks else order)
    vanishing = null_space(monomial_values(powers, points))
    products = (powers[:, None] + powers).reshape(-1, variables)
    return Polynomial.of(products, (vanishing @ vanishing.T).ravel()), len(points) in ranks
