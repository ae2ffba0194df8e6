"""All equilibria of any finite game: for each profile of supports, interval Newton steps and bisection.

A box of probabilities is dropped only when it provably holds no equilibrium of that support, so a search that
runs to its end has found them all. Equilibria within a millionth of each other count as one.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import numpy as np

from ...model.arrays import Array
from ..moments.polynomial import Polynomial, stacked, values_of
from .payoffs import Mixed, PayoffTensors, is_among, mixed_at, simplices
from .polish import cleaned, polish

_MAX_BOXES, _CHUNK_ENTRIES = 50_000, 4_000_000
_POINT, _SAME, _ROUNDING = 1e-8, 1e-6, 1e-14
Supports = tuple[tuple[int, ...], ...]


def all_equilibria(tables: PayoffTensors, tick: Callable[[float], bool]) -> tuple[list[Mixed], bool]:
    """For normalized tables. `tick` hears of the share done, and says whether to go on."""
    found, complete, total = [], True, math.prod(2**count - 1 for count in tables.shape)
    sizes = range(len(tables.shape), sum(tables.shape) + 1)
    for done, supports in enumerate(each for size in sizes for each in _supports(tables.shape, size)):
        if not tick(done / total):
            return found, False
        if any(tables.dominated(player, supports)[list(own)].any() for player, own in enumerate(supports)):
            continue
        if sum(map(len, supports)) > len(supports):
            complete &= _Support(tables, supports, found).search(lambda share=done / total: tick(share))
        elif tables.is_equilibrium(pure := mixed_at(np.empty(0), supports, tables.shape)):
            found.append(pure)
    return found, complete


def _supports(shape: Sequence[int], total: int) -> Iterator[Supports]:
    if not shape:
        yield ()
        return
    for size in range(max(1, total - sum(shape[1:])), min(shape[0], total - len(shape) + 1) + 1):
        for own in combinations(range(shape[0]), size):
            yield from ((own, *rest) for rest in _supports(shape[1:], total - size))


class _Support:
    """The ties among the actions of a support come first, then what must not be negative."""

    def __init__(self, tables: PayoffTensors, supports: Supports, found: list[Mixed]) -> None:
        self._tables, self._supports, self._found = tables, supports, found
        self._free = free = sum(map(len, supports)) - len(supports)
        profile, ties, signs = simplices(supports, tables.shape, Polynomial.coordinates(free)), [], []
        tie_noise, sign_noise = [], []
        for player, (*others, last) in enumerate(supports):
            lead = tables.leads(profile, player)
            ties += [lead(last, action) for action in others]
            idle = sorted(set(range(tables.shape[player])) - {*others, last})
            signs += [profile[player][last], *(lead(last, action) for action in idle)]
            noise = 2 * tables.players[player].noise
            tie_noise, sign_noise = (
                tie_noise + [noise] * len(others),
                [*sign_noise, 0.0, *[noise] * len(idle)],
            )
        rows = [each.normalized() for each in ties + signs]
        sizes = [np.abs(each.coefficients).max(initial=0) or 1.0 for each in ties + signs]
        self._noise = np.divide(tie_noise + sign_noise, sizes)
        self._point = float(np.clip(30 * self._noise[:free].max(), _POINT, 10 * _SAME))
        self._powers, coefficients = stacked(
            [*rows, *(each.derivative(axis) for each in rows for axis in range(free))]
        )
        self._values, self._slopes = coefficients[: len(rows)].T, coefficients[len(rows) :].T

    def search(self, go_on: Callable[[], bool]) -> bool:
        """Add this support's equilibria to those found, and say whether that is all of them."""
        low, high, complete, probed = np.zeros((1, self._free)), np.ones((1, self._free)), True, 16
        chunk = max(1, _CHUNK_ENTRIES // max(self._slopes.shape))
        while len(low):
            if len(low) > probed:
                probed *= 8
                if self._is_degenerate((low + high) / 2) or len(low) > _MAX_BOXES or not go_on():
                    return False
            parts = [
                self._narrowed(low[at : at + chunk], high[at : at + chunk])
                for at in range(0, len(low), chunk)
            ]
            low, high, smear, before = map(np.concatenate, zip(*parts, strict=True))
            is_point, is_shrinking = before < self._point, (high - low).max(axis=1) <= before / 2
            complete &= (
                all([self._settle(point) for point in ((low + high) / 2)[is_point][:200]])
                and is_point.sum() <= 200
            )
            cut = ~is_point & ~is_shrinking
            axis, rows = smear[cut].argmax(axis=1), np.arange(cut.sum())
            left, right = high[cut], low[cut]
            left[rows, axis] = right[rows, axis] = 0.51 * low[cut][rows, axis] + 0.49 * high[cut][rows, axis]
            kept = ~is_point & is_shrinking
            low, high = np.vstack([low[kept], low[cut], right]), np.vstack([high[kept], left, high[cut]])
        return bool(complete)

    def _narrowed(self, low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
        """Krawczyk's step on the boxes that may hold a solution.

        No probability is negative, so monomials rise.
        """
        count, free, centre, radius = len(low), self._free, (low + high) / 2, (high - low) / 2
        least, middle, most = (values_of(self._powers, each) for each in (low, centre, high))
        values, rounding = middle @ self._values, _ROUNDING * most @ np.abs(self._values) + self._noise
        slopes = ((least + most) / 2 @ self._slopes).reshape(count, -1, free)
        doubt = (((most - least) / 2 + _ROUNDING * most) @ np.abs(self._slopes)).reshape(count, -1, free)
        reach = _times(np.abs(slopes) + doubt, radius) + rounding
        may = (np.abs(values) <= reach)[:, :free].all(axis=1) & (values + reach >= 0).all(axis=1)
        low, high, centre, radius, slopes, doubt, values, rounding = (
            each[may] for each in (low, high, centre, radius, slopes, doubt, values, rounding)
        )

        ties, error = slopes[:, :free], _times(doubt[:, :free], radius) + rounding[:, :free]
        left, singular, right = np.linalg.svd(ties)
        mixes = left.transpose(0, 2, 1)
        # Where the ties are dependent, some mix of them is nearly constant, and mostly not zero.
        may = (
            np.abs(_times(mixes, values[:, :free]))
            <= _times(np.abs(mixes @ ties), radius) + _times(np.abs(mixes), error)
        ).all(axis=1)
        inverse = right.transpose(0, 2, 1) * (singular / (singular**2 + 1e-20))[:, None] @ mixes
        step, leftover = -_times(inverse, values[:, :free]), np.eye(free) - inverse @ ties
        spread = _times(np.abs(leftover), radius) + _times(np.abs(inverse), error) + 1e-16
        # The signs, with what the ties imply put in.
        signs, through = slopes[:, free:], slopes[:, free:] @ inverse
        highest = (
            values[:, free:]
            + _times(signs, step)
            + _times(np.abs(signs @ leftover) + doubt[:, free:], radius)
        )
        may &= (highest + _times(np.abs(through), error) + rounding[:, free:] >= 0).all(axis=1)
        low, high = np.maximum(low, centre + step - spread), np.minimum(high, centre + step + spread)
        may &= (low <= high).all(axis=1)
        smear = ((np.abs(slopes) + doubt)[:, :free].max(axis=1, initial=0) + 0.05) * (high - low)
        return low[may], high[may], smear[may], 2 * radius.max(axis=1)[may]

    def _settle(self, point: Array) -> bool:
        """Whether a box that has shrunk to a point holds an equilibrium, which is then listed."""
        guess = mixed_at(point, self._supports, self._tables.shape)
        if is_among(guess, self._found, _SAME):
            return True
        found = polish(self._tables, guess)
        if found is None or not is_among(found, [guess], _SAME):
            found = cleaned(self._tables, guess)
        self._found += [found] if found else []
        return found is not None

    def _is_degenerate(self, centres: Array) -> bool:
        """Whether two equilibria have another halfway, or lie near each other.

        Then boxes would never run out.
        """
        for point in centres[np.linspace(0, len(centres) - 1, 3).astype(int)]:
            slopes = np.empty(0)
            for _ in range(8):
                terms = values_of(self._powers, point[None])[0]
                slopes = (terms @ self._slopes).reshape(-1, self._free)[: self._free]
                point = (
                    point - np.linalg.lstsq(slopes, (terms @ self._values)[: self._free], rcond=1e-10)[0]
                ).clip(-1, 2)
            _, singular, right = np.linalg.svd(slopes)
            guess = mixed_at(point, self._supports, self._tables.shape)
            if singular[-1] < 1e-9 and (found := cleaned(self._tables, guess)):
                for way in (1e-3, -1e-3):
                    other = polish(
                        self._tables, mixed_at(point + way * right[-1], self._supports, self._tables.shape)
                    )
                    if other and is_among(other, [found], 1e-2) and not is_among(other, [found], 1e-4):
                        self._found += [] if is_among(found, self._found, _SAME) else [found]
                        return True
        return False


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("kij,kj->ki", matrices, vectors)
