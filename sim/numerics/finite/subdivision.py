"""The equilibria of any finite game on one profile of supports, by interval Newton steps and bisection.

A box of probabilities is dropped only when it provably holds no equilibrium of that support, so a search that
runs to its end has found them all. Equilibria within a millionth of each other count as one.
"""

from collections.abc import Callable

import numpy as np

from ...model.arrays import Array
from ..moments.polynomial import Polynomial, coefficient_matrix, monomial_values
from ..tolerances import DISTINCT, LAST_DIGITS, UNIT_ROUNDOFF
from .exclusion import remaining_boxes
from .payoffs import SAME_PROFILE, Mixed, PayoffTensors, is_among, profile_at, symbolic_profile
from .polish import polish, round_to_equilibrium
from .supports import Supports

_MAX_BOXES, _CHUNK_ENTRIES = 50_000, 4_000_000
"""The number of boxes above which a support is given up, and the size of an array for one batch of boxes."""
_POINT_WIDTH = 1e-8
"""The width below which a box counts as a point."""
_DAMPING = 1e-20
"""Added to squared singular values, so that a singular Jacobian still gives a finite preconditioner."""
_RANK_CUTOFF, _SINGULAR = 1e-10, 1e-9
"""In the test for a continuum: the cutoff of least squares, and the singular value that counts as zero."""
_PROBE_STEP, _PROBE_RANGE = 1e-3, 1e-2
"""The step along a null direction, and the distance within which a second equilibrium must then be found."""


def equilibria_on(
    tables: PayoffTensors, supports: Supports, go_on: Callable[[], bool]
) -> tuple[list[Mixed], bool]:
    """Return the equilibria of normalized `tables` on these supports, and whether they are proven to be all.

    `go_on()` is called during long searches, and returns False to stop.
    """
    if sum(map(len, supports)) == len(supports):
        pure = profile_at(np.empty(0), supports, tables.shape)
        return [pure] if tables.is_equilibrium(pure) else [], True
    found: list[Mixed] = []
    low, high = remaining_boxes(tables, supports, go_on)
    return found, not len(low) or _SupportSystem(tables, supports, found).search(low, high, go_on)


class _SupportSystem:
    """The polynomial system of one profile of supports, in its free probabilities.

    The equations come first: ties between the payoffs of a support's actions. The inequalities follow: each
    player's last probability is nonnegative, and no action outside its support pays more.
    """

    def __init__(self, tables: PayoffTensors, supports: Supports, found: list[Mixed]) -> None:
        self._tables, self._supports, self._found = tables, supports, found
        self._free = free = sum(map(len, supports)) - len(supports)
        profile, ties, signs = symbolic_profile(supports, tables.shape, Polynomial.coordinates(free)), [], []
        tie_noise, sign_noise = [], []
        for player, (*others, last) in enumerate(supports):
            difference = tables.payoff_difference(profile, player)
            ties += [difference(last, action) for action in others]
            idle = sorted(set(range(tables.shape[player])) - {*others, last})
            signs += [profile[player][last], *(difference(last, action) for action in idle)]
            noise = 2 * tables.players[player].noise
            tie_noise += [noise] * len(others)
            sign_noise += [0.0] + [noise] * len(idle)
        rows = [each.normalized() for each in ties + signs]
        sizes = [np.abs(each.coefficients).max(initial=0) or 1.0 for each in ties + signs]
        self._noise = np.divide(tie_noise + sign_noise, sizes)
        self._point = float(np.clip(30 * self._noise[:free].max(), _POINT_WIDTH, 10 * SAME_PROFILE))
        derivatives = [each.derivative(axis) for each in rows for axis in range(free)]
        self._powers, coefficients = coefficient_matrix(rows + derivatives)
        self._values, self._derivatives = coefficients[: len(rows)].T, coefficients[len(rows) :].T

    def search(self, low: Array, high: Array, go_on: Callable[[], bool]) -> bool:
        """Append the equilibria in these boxes to `found`, and return whether they are proven to be all."""
        complete, probed = True, 16
        chunk = max(1, _CHUNK_ENTRIES // max(self._derivatives.shape))
        while len(low):
            if len(low) > probed:
                probed *= 8
                if self._is_degenerate((low + high) / 2) or len(low) > _MAX_BOXES or not go_on():
                    return False
            batches = (slice(at, at + chunk) for at in range(0, len(low), chunk))
            parts = [self._contract(low[each], high[each]) for each in batches]
            low, high, smear, before = map(np.concatenate, zip(*parts, strict=True))
            is_point, is_shrinking = before < self._point, (high - low).max(axis=1) <= before / 2
            points = ((low + high) / 2)[is_point]
            complete &= all([self._record(point) for point in points[:200]]) and len(points) <= 200
            cut = ~is_point & ~is_shrinking
            axis, rows = smear[cut].argmax(axis=1), np.arange(cut.sum())
            left, right = high[cut], low[cut]
            left[rows, axis] = right[rows, axis] = 0.51 * low[cut][rows, axis] + 0.49 * high[cut][rows, axis]
            kept = ~is_point & is_shrinking
            low, high = np.vstack([low[kept], low[cut], right]), np.vstack([high[kept], left, high[cut]])
        return bool(complete)

    def _contract(self, low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
        """Drop the boxes that hold no solution, and contract the others by Krawczyk's operator.

        Returns their lower and upper corners, each variable's smear (its effect on the equations, which
        chooses the axis to bisect), and their largest widths before the step. Probabilities are nonnegative,
        so the two corners of a box bound every monomial on it.
        """
        count, free, centre, radius = len(low), self._free, (low + high) / 2, (high - low) / 2
        least, middle, most = (monomial_values(self._powers, each) for each in (low, centre, high))
        values, rounding = middle @ self._values, LAST_DIGITS * most @ np.abs(self._values) + self._noise
        jacobian = ((least + most) / 2 @ self._derivatives).reshape(count, -1, free)
        half_range = (most - least) / 2 + LAST_DIGITS * most
        spread = (half_range @ np.abs(self._derivatives)).reshape(count, -1, free)
        reach = _times(np.abs(jacobian) + spread, radius) + rounding
        keep = (np.abs(values) <= reach)[:, :free].all(axis=1) & (values + reach >= 0).all(axis=1)
        low, high, centre, radius, jacobian, spread, values, rounding = (
            each[keep] for each in (low, high, centre, radius, jacobian, spread, values, rounding)
        )

        ties, error = jacobian[:, :free], _times(spread[:, :free], radius) + rounding[:, :free]
        left, singular, right = np.linalg.svd(ties)
        mixes = left.transpose(0, 2, 1)
        # Where the ties are dependent, some combination of them is nearly constant, and usually not zero.
        reach = _times(np.abs(mixes @ ties), radius) + _times(np.abs(mixes), error)
        keep = (np.abs(_times(mixes, values[:, :free])) <= reach).all(axis=1)
        inverse = right.transpose(0, 2, 1) * (singular / (singular**2 + _DAMPING))[:, None] @ mixes
        step, leftover = -_times(inverse, values[:, :free]), np.eye(free) - inverse @ ties
        new_radius = _times(np.abs(leftover), radius) + _times(np.abs(inverse), error) + UNIT_ROUNDOFF
        # Bound the inequalities from above, with the Newton step of the ties substituted.
        signs, through = jacobian[:, free:], jacobian[:, free:] @ inverse
        highest = values[:, free:] + _times(signs, step)
        highest += _times(np.abs(signs @ leftover) + spread[:, free:], radius)
        keep &= (highest + _times(np.abs(through), error) + rounding[:, free:] >= 0).all(axis=1)
        low, high = np.maximum(low, centre + step - new_radius), np.minimum(high, centre + step + new_radius)
        keep &= (low <= high).all(axis=1)
        smear = ((np.abs(jacobian) + spread)[:, :free].max(axis=1, initial=0) + 0.05) * (high - low)
        return low[keep], high[keep], smear[keep], 2 * radius.max(axis=1)[keep]

    def _record(self, point: Array) -> bool:
        """Polish a box that has shrunk to a point. Return whether it has an equilibrium, and list it."""
        guess = profile_at(point, self._supports, self._tables.shape)
        if is_among(guess, self._found, SAME_PROFILE):
            return True
        found = polish(self._tables, guess)
        if found is None or not is_among(found, [guess], SAME_PROFILE):
            found = round_to_equilibrium(self._tables, guess)
        self._found += [found] if found else []
        return found is not None

    def _is_degenerate(self, centres: Array) -> bool:
        """Whether a few of these boxes lead to a continuum of equilibria, on which bisection would not end.

        The sign is an equilibrium with a singular Jacobian and a second one nearby, along the null direction.
        The first is then listed.
        """
        for point in centres[np.linspace(0, len(centres) - 1, 3).astype(int)]:
            jacobian = np.empty(0)
            for _ in range(8):
                terms = monomial_values(self._powers, point[None])[0]
                jacobian = (terms @ self._derivatives).reshape(-1, self._free)[: self._free]
                step = np.linalg.lstsq(jacobian, (terms @ self._values)[: self._free], rcond=_RANK_CUTOFF)[0]
                point = (point - step).clip(-1, 2)
            _, singular, right = np.linalg.svd(jacobian)
            guess = profile_at(point, self._supports, self._tables.shape)
            if singular[-1] < _SINGULAR and (found := round_to_equilibrium(self._tables, guess)):
                for step in (_PROBE_STEP, -_PROBE_STEP):
                    probe = profile_at(point + step * right[-1], self._supports, self._tables.shape)
                    other = polish(self._tables, probe)
                    is_near = other and is_among(other, [found], _PROBE_RANGE)
                    if other and is_near and not is_among(other, [found], DISTINCT):
                        self._found += [] if is_among(found, self._found, SAME_PROFILE) else [found]
                        return True
        return False


def _times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a stack by its vector."""
    return np.einsum("kij,kj->ki", matrices, vectors)
