"""Derive the followers' KKT conditions from their problems, as one system in all their unknowns."""

import numpy as np

from ..model.arrays import Array, Mask
from ..numerics.autodiff.graph import casadi
from ..numerics.autodiff.kernel import Kernel
from ..numerics.autodiff.symbolic import Symbolic, depends, pick, stack, symbols
from ..numerics.mpcc.pairs import Pairs
from ..numerics.mpcc.reaction import FollowerKktSystem
from ..numerics.nlp.active_set import NlpBounds
from ..numerics.nlp.program import Program
from .template import TracedGame

_LONG_SUM = 20
"""A sum of more strategies than this becomes an unknown of its own, which keeps the Jacobian sparse."""
_INTERIOR = 1e-6
"""A strictly feasible point has this share of each curved constraint's terms to spare."""


def reaction_of(followers: TracedGame) -> FollowerKktSystem:
    """The multipliers are in the order of Newton's method: own constraints, bounds, shared constraints."""
    groups, bounds = list(zip(followers.templates, followers.tables, strict=True)), followers.bounds
    own_equal = np.concatenate(
        [np.tile(form.equal[: form.private_rows], len(table)) for form, table in groups]
    )
    equal = np.concatenate([own_equal, bounds.equal, followers.shared.equal])
    y, multipliers = symbols("y", len(followers.start)), symbols("multiplier", len(equal))
    given = symbols("given", followers.signals)
    on_bounds = len(own_equal) + np.arange(len(bounds.places))

    totals = given + _totals(followers, y)
    long = _long_sums(followers, totals, y)
    sums, signals = symbols("sum", len(long)), casadi.SX(totals)
    if len(long):
        signals[long.tolist()] = sums
    force, own_rows = _conditions(followers, y, signals, multipliers)
    pushes = casadi.DM.triplet(
        bounds.places.tolist(), on_bounds.tolist(), casadi.DM(bounds.signs), y.numel(), len(equal)
    )
    rows = stack(
        [
            own_rows,
            _column(bounds.signs) * (pick(y, bounds.places) - _column(bounds.edges)),
            followers.shared.excess(signals),
        ]
    )

    # A bound needs no slack of its own: the strategy itself is one side of its pair.
    is_bound = np.isin(np.arange(len(equal)), on_bounds)
    slacked, open_bounds = np.flatnonzero(~equal & ~is_bound), ~bounds.equal
    slacks = symbols("slack", len(slacked))
    equations = stack(
        [
            force + casadi.mtimes(pushes, multipliers),
            pick(rows, np.flatnonzero(equal)),
            pick(rows, slacked) + slacks,
            pick(totals, long) - sums,
        ]
    )
    response = stack([y, multipliers, slacks, sums])
    settled = casadi.substitute(stack([y, multipliers, -pick(rows, slacked), sums]), sums, pick(totals, long))

    edges, unit = (
        bounds.edges[open_bounds],
        np.pad(followers.unit, (0, response.numel() - y.numel()), constant_values=1),
    )
    if depends(equations, response, order=2).any():
        # A marginal cost such as sqrt(q) has no slope at zero itself.
        edges = np.where(
            edges == 0, -1e-20 * bounds.signs[open_bounds] * unit[bounds.places[open_bounds]], edges
        )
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
        limits[pairs.places[side]] = pairs.edges[side]
    return FollowerKktSystem(
        casadi.Function("reaction", [response, given], [casadi.densify(equations), casadi.densify(signals)]),
        Kernel([response, given], [settled]),
        pairs,
        lower,
        upper,
        unit,
        strategies=y.numel(),
        multipliers=len(equal),
        is_unique=not len(long)
        and not any(form.names_rivals and _is_coupled(followers, form.reads) for form, _ in groups)
        and _is_strongly_monotone(force, y),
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
    nobody = np.zeros(given.numel())
    found = program.solve(np.append(followers.start, -1.0), nobody, limits, np.append(followers.unit, 1.0))
    inside = found.x[:-1]
    values, slopes = Kernel([y, given], [rows], [casadi.jacobian(rows, y)])(inside[None], nobody[None])
    terms = slopes.magnitudes().times(followers.unit[None])[0] + _INTERIOR
    return found.status == "optimal" and bool((values[0] < -_INTERIOR * terms)[curved].all())


def _column(values: Array) -> Symbolic:
    return casadi.DM(values) if len(values) else casadi.DM(0, 1)


def _by_member(vector: Symbolic, first: int, height: int, count: int) -> Symbolic:
    return casadi.reshape(pick(vector, np.arange(first, first + height * count)), height, count)


def _data(table: Array) -> Symbolic:
    return casadi.DM(table.T) if table.size else casadi.DM(0, len(table))


def _totals(followers: TracedGame, y: Symbolic) -> Symbolic:
    totals = casadi.SX.zeros(followers.signals)
    for form, table, first in zip(followers.templates, followers.tables, followers.offsets, strict=False):
        if len(form.writes):
            parts = form.scalar_parts()
            terms = casadi.Function("terms", [parts.x, parts.data], [parts.relaxed_terms]).map(len(table))
            totals[form.writes.tolist()] = casadi.sum2(
                terms(_by_member(y, first, form.width, len(table)), _data(table.data))
            )
    return totals


def _long_sums(followers: TracedGame, totals: Symbolic, y: Symbolic) -> np.ndarray:
    """A curved sum that only leaders read stays written out, so that the conditions can stay affine."""
    rows = np.array(casadi.jacobian_sparsity(totals, y).get_triplet()[0], dtype=int)
    read = np.isin(np.arange(followers.signals), np.concatenate([form.reads for form in followers.templates]))
    return np.flatnonzero(
        (np.bincount(rows, minlength=followers.signals) > _LONG_SUM) & (read | ~depends(totals, y, order=2))
    )


def _conditions(
    followers: TracedGame, y: Symbolic, signals: Symbolic, multipliers: Symbolic
) -> tuple[Symbolic, Symbolic]:
    """The gradients of the followers' Lagrangians, without their bounds, and their own constraints."""
    shared, anywhere = followers.shared, symbols("signal", followers.signals)
    prices = pick(multipliers, np.arange(multipliers.numel() - len(shared), multipliers.numel()))
    signal_prices = casadi.substitute(
        casadi.gradient(casadi.dot(prices, shared.excess(anywhere)), anywhere), anywhere, signals
    )
    forces, rows, used = [], [], 0
    for form, table, first in zip(followers.templates, followers.tables, followers.offsets, strict=False):
        parts, count = form.scalar_parts(), len(table)
        read, weight = symbols("read", len(form.reads)), symbols("weight", 1)
        own, priced = symbols("own", form.private_rows), symbols("priced", len(form.writes))
        private = parts.rows[: form.private_rows, 0]
        pull = casadi.gradient(casadi.dot(own, private) + casadi.dot(priced, parts.relaxed_terms), parts.x)
        outputs = casadi.substitute([weight * parts.force + pull, private], [parts.rest], [read - parts.own])
        member = casadi.Function(
            "member", [parts.x, read, parts.data, weight, own, priced], [*map(casadi.densify, outputs)]
        )
        force, private = member.map(count)(
            _by_member(y, first, form.width, count),
            casadi.repmat(pick(signals, form.reads), 1, count),
            _data(table.data),
            casadi.DM(table.weight).T,
            _by_member(multipliers, used, form.private_rows, count),
            casadi.repmat(pick(signal_prices, form.writes), 1, count),
        )
        forces.append(casadi.vec(force))
        rows.append(casadi.vec(private))
        used += form.private_rows * count
    return stack(forces), stack(rows)


def _is_coupled(followers: TracedGame, reads: np.ndarray) -> bool:
    """Whether these signals include one that a follower writes."""
    return any(np.isin(form.writes, reads).any() for form in followers.templates)


def _is_strongly_monotone(force: Symbolic, y: Symbolic) -> bool:
    slopes = casadi.jacobian(force, y)
    if y.numel() > 1500 or casadi.symvar(slopes):
        return False
    matrix = casadi.evalf(slopes).full()
    if (np.diag(matrix) <= 0).any():
        return False
    scale = np.diag(matrix) ** -0.5
    return bool(np.linalg.eigvalsh((matrix + matrix.T) * np.outer(scale, scale))[0] > 1e-10)
