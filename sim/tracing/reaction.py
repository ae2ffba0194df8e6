"""Derive the followers' KKT conditions from their problems, as one system in all their unknowns."""

import numpy as np

from ..model.arrays import Array, Mask
from ..numerics.autodiff.graph import casadi
from ..numerics.autodiff.kernel import Kernel
from ..numerics.autodiff.symbolic import Symbolic, depends, pick, stack, symbols
from ..numerics.mpcc.jacobian import kkt_jacobian
from ..numerics.mpcc.pairs import Pairs
from ..numerics.mpcc.reaction import FollowerKktSystem
from ..numerics.nlp.active_set import NlpBounds
from ..numerics.nlp.program import Program
from .sums import LONG_SUM
from .template import TracedGame

_BOUND_SHIFT = 1e-20
"""A nonlinear system's bounds at zero move inward by this many units: sqrt(q) has no derivative at 0."""
_MAX_MONOTONICITY_SIZE = 1500
"""The most variables for which strong monotonicity is tested, which takes a dense eigenvalue problem."""
_STRONG_MONOTONICITY = 1e-10
"""J + J', with J scaled to a unit diagonal, counts as positive definite if its eigenvalues exceed this."""
_SLATER_MARGIN = 1e-6
"""A point is strictly feasible if each nonlinear constraint has this share of its scale as slack."""


def follower_kkt_system(followers: TracedGame) -> FollowerKktSystem:
    """The followers' KKT conditions as equations and complementary pairs, given the leaders' signals.

    The multipliers are ordered as in Newton's method for Nash games: private constraints, bounds, shared
    constraints. A signal that sums more than `LONG_SUM` variables may become an unknown of its own, which
    keeps the Jacobian sparse.
    """
    groups, bounds = list(zip(followers.templates, followers.tables, strict=True)), followers.bounds
    own_equal = [np.tile(template.equal[: template.private_rows], len(table)) for template, table in groups]
    equal = np.concatenate([*own_equal, bounds.equal, followers.shared.equal])
    y, multipliers = symbols("y", len(followers.start)), symbols("multiplier", len(equal))
    given = symbols("given", followers.signals)
    on_bounds = sum(map(len, own_equal)) + np.arange(len(bounds.places))

    totals = given + _totals(followers, y)
    long = _long_sums(followers, totals, y)
    sums, signals = symbols("sum", len(long)), casadi.SX(totals)
    if len(long):
        signals[long.tolist()] = sums
    shared, first_price = followers.shared, len(equal) - len(followers.shared)
    if len(shared.price_signals):
        prices = casadi.mtimes(casadi.DM(shared.price_map), multipliers[first_price:, 0])
        signals[shared.price_signals.tolist()] = prices
    stationarity, own_rows = _stationarity(followers, y, signals, multipliers)
    bound_gradients = casadi.DM.triplet(
        bounds.places.tolist(), on_bounds.tolist(), casadi.DM(bounds.signs), y.numel(), len(equal)
    )
    bound_rows = _column(bounds.signs) * (pick(y, bounds.places) - _column(bounds.edges))
    rows = stack([own_rows, bound_rows, followers.shared.values(signals)])

    # A bound needs no slack of its own: the strategy itself is one side of its pair.
    is_bound = np.isin(np.arange(len(equal)), on_bounds)
    slacked, open_bounds = np.flatnonzero(~equal & ~is_bound), ~bounds.equal
    slacks = symbols("slack", len(slacked))
    equations = stack(
        [
            stationarity + casadi.mtimes(bound_gradients, multipliers),
            pick(rows, np.flatnonzero(equal)),
            pick(rows, slacked) + slacks,
            pick(totals, long) - sums,
        ]
    )
    response = stack([y, multipliers, slacks, sums])
    completed = casadi.substitute(
        stack([y, multipliers, -pick(rows, slacked), sums]), sums, pick(totals, long)
    )

    edges = bounds.edges[open_bounds]
    unit = np.pad(followers.unit, (0, response.numel() - y.numel()), constant_values=1)
    if depends(equations, response, order=2).any():
        shifted = -_BOUND_SHIFT * bounds.signs[open_bounds] * unit[bounds.places[open_bounds]]
        edges = np.where(edges == 0, shifted, edges)
    count, first_slack = len(slacked) + len(edges), y.numel() + len(equal)
    sides = np.append(first_slack + np.arange(len(slacked)), bounds.places[open_bounds])
    pairs = Pairs(
        np.array([sides, y.numel() + np.append(slacked, on_bounds[open_bounds])], dtype=np.intp),
        np.array([np.append(np.zeros(len(slacked)), edges), np.zeros(count)]),
        np.array([np.append(np.ones(len(slacked)), -bounds.signs[open_bounds]), np.ones(count)]),
        np.ones(count, dtype=bool),
    )
    lower, upper = np.full(len(unit), -np.inf), np.full(len(unit), np.inf)
    for limits, side in ((lower, pairs.signs > 0), (upper, pairs.signs < 0)):
        limits[pairs.indices[side]] = pairs.bounds[side]
    return FollowerKktSystem(
        casadi.Function("reaction", [response, given], [casadi.densify(equations), casadi.densify(signals)]),
        Kernel([response, given], [completed]),
        pairs,
        lower,
        upper,
        unit,
        strategies=y.numel(),
        multipliers=len(equal),
        prices=y.numel() + first_price + np.flatnonzero(shared.price_map.getnnz(axis=0)),
        is_unique=not len(long)
        and not len(shared.price_signals)
        and not any(
            template.names_rivals and _is_coupled(followers, template.reads) for template, _ in groups
        )
        and _is_strongly_monotone(stationarity, y),
        is_qualified=_is_qualified(
            followers, casadi.substitute(rows, sums, pick(totals, long)), equal, y, given
        ),
    )


def _is_qualified(followers: TracedGame, rows: Symbolic, equal: Mask, y: Symbolic, given: Symbolic) -> bool:
    """Whether the constraints are affine, or meet Slater's condition on a set that no leader moves."""
    curved = depends(rows, y, order=2)
    if not curved.any():
        return True
    if depends(rows, given).any():
        return False
    margin, lower, upper = symbols("margin", 1), followers.lower, followers.upper
    limits = NlpBounds(
        np.append(lower, -1.0), np.append(upper, 1.0), np.where(equal, 0.0, -np.inf), np.zeros(len(equal))
    )
    program = Program(stack([y, margin]), given, -margin, rows + _column(curved.astype(float)) * margin)
    no_leaders = np.zeros(given.numel())
    found = program.solve(
        np.append(followers.start, -1.0), no_leaders, limits, np.append(followers.unit, 1.0)
    )
    inside = found.x[:-1]
    values, slopes = Kernel([y, given], [rows], [casadi.jacobian(rows, y)])(inside[None], no_leaders[None])
    terms = slopes.magnitudes().times(followers.unit[None])[0] + _SLATER_MARGIN
    return found.status == "optimal" and bool((values[0] < -_SLATER_MARGIN * terms)[curved].all())


def _column(values: Array) -> Symbolic:
    return casadi.DM(values) if len(values) else casadi.DM(0, 1)


def _by_member(vector: Symbolic, first: int, height: int, count: int) -> Symbolic:
    """The entries of `vector` from `first` on, as a matrix with a column of `height` for each member."""
    return casadi.reshape(pick(vector, np.arange(first, first + height * count)), height, count)


def _data(table: Array) -> Symbolic:
    return casadi.DM(table.T) if table.size else casadi.DM(0, len(table))


def _totals(followers: TracedGame, y: Symbolic) -> Symbolic:
    """What the followers add to each signal, in terms of their profile y."""
    totals = casadi.SX.zeros(followers.signals)
    for template, table, first in zip(followers.templates, followers.tables, followers.offsets, strict=False):
        if len(template.writes):
            parts = template.scalar_parts()
            terms = casadi.Function("terms", [parts.x, parts.data], [parts.relaxed_terms]).map(len(table))
            x = _by_member(y, first, template.width, len(table))
            totals[template.writes.tolist()] = casadi.sum2(terms(x, _data(table.data)))
    return totals


def _long_sums(followers: TracedGame, totals: Symbolic, y: Symbolic) -> np.ndarray:
    """The indices of the signals that get an unknown of their own.

    A nonlinear sum that only leaders read stays written out, so that the conditions can stay affine.
    """
    rows = np.array(casadi.jacobian_sparsity(totals, y).get_triplet()[0], dtype=int)
    read = np.isin(np.arange(followers.signals), np.concatenate([each.reads for each in followers.templates]))
    is_long = np.bincount(rows, minlength=followers.signals) > LONG_SUM
    return np.flatnonzero(is_long & (read | ~depends(totals, y, order=2)))


def _stationarity(
    followers: TracedGame, y: Symbolic, signals: Symbolic, multipliers: Symbolic
) -> tuple[Symbolic, Symbolic]:
    """The gradients of the followers' Lagrangians, without their bounds, and their private constraints."""
    shared, free_signals = followers.shared, symbols("signal", followers.signals)
    prices = pick(multipliers, np.arange(multipliers.numel() - len(shared), multipliers.numel()))
    signal_prices = casadi.gradient(casadi.dot(prices, shared.values(free_signals)), free_signals)
    signal_prices = casadi.substitute(signal_prices, free_signals, signals)
    gradients, rows, used = [], [], 0
    for template, table, first in zip(followers.templates, followers.tables, followers.offsets, strict=False):
        parts, count = template.scalar_parts(), len(table)
        read, weight = symbols("read", len(template.reads)), symbols("weight", 1)
        own, priced = symbols("own", template.private_rows), symbols("priced", len(template.writes))
        private = parts.constraints[: template.private_rows, 0]
        dual_part = casadi.gradient(
            casadi.dot(own, private) + casadi.dot(priced, parts.relaxed_terms), parts.x
        )
        outputs = casadi.substitute(
            [weight * parts.cost_gradient + dual_part, private], [parts.rest], [read - parts.own]
        )
        inputs = [parts.x, read, parts.data, weight, own, priced]
        member = casadi.Function("member", inputs, [*map(casadi.densify, outputs)])
        stationarity, private = member.map(count)(
            _by_member(y, first, template.width, count),
            casadi.repmat(pick(signals, template.reads), 1, count),
            _data(table.data),
            casadi.DM(table.weight).T,
            _by_member(multipliers, used, template.private_rows, count),
            casadi.repmat(pick(signal_prices, template.writes), 1, count),
        )
        gradients.append(casadi.vec(stationarity))
        rows.append(casadi.vec(private))
        used += template.private_rows * count
    return stack(gradients), stack(rows)


def _is_coupled(followers: TracedGame, reads: np.ndarray) -> bool:
    """Whether these signals include one that a follower writes."""
    return any(np.isin(template.writes, reads).any() for template in followers.templates)


def _is_strongly_monotone(stationarity: Symbolic, y: Symbolic) -> bool:
    """Whether the map's Jacobian by y is constant and positive definite."""
    slopes = kkt_jacobian(stationarity, y)
    if y.numel() > _MAX_MONOTONICITY_SIZE or casadi.symvar(slopes):
        return False
    matrix = casadi.evalf(slopes).full()
    if (np.diag(matrix) <= 0).any():
        return False
    scale = np.diag(matrix) ** -0.5
    return bool(np.linalg.eigvalsh((matrix + matrix.T) * np.outer(scale, scale))[0] > _STRONG_MONOTONICITY)
