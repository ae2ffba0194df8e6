"""Random vectors that are known by their moments and support, and the ambiguity set of those moments."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array
from .axes import Shape, describe
from .errors import InputError

MAX_RANDOM_SIZE = 60
"""The most entries in one random vector."""
_MATRIX_ERROR = 1e-9
"""The asymmetry or negative eigenvalue that counts as rounding, in a matrix scaled to a unit diagonal."""
_MIN_EIGENVALUE = 1e-12
"""The least eigenvalue with which a matrix, scaled to a unit diagonal, counts as positive definite."""


@dataclass(frozen=True)
class MomentSet:
    """The moment ambiguity set of Delage and Ye (2010).

    The mean is within `sqrt(gamma1)` standard deviations of the nominal one, and the second moment about the
    nominal mean is at most `gamma2` times the covariance. With `exact`, both equal their nominal values.
    """

    gamma1: float = 0.0
    gamma2: float = 1.0
    exact: bool = False

    def __post_init__(self) -> None:
        for key, value, least in (("gamma1", self.gamma1, 0), ("gamma2", self.gamma2, 1)):
            if not least <= value < math.inf or (self.exact and value != least):
                problem = (
                    f"exact moments leave no room for {key}." if self.exact else f"it is at least {least}."
                )
                raise InputError(problem, ("ambiguity", key))


@dataclass(frozen=True, eq=False)
class RandomVector:
    """A random number or vector, given by its mean, covariance and support.

    The arrays treat a number as a vector of one entry. `shape` is what formulas see.
    """

    shape: Shape
    mean: Array
    covariance: Array
    lower: Array
    upper: Array
    ellipsoids: tuple[tuple[Array, Array], ...]
    """Pairs (c, P). The support lies within the bounds, and in each `(x - c)' inv(P) (x - c) <= 1`."""
    samples: Array | None
    """The rows from which the moments were estimated, if any."""

    @classmethod
    def of(
        cls,
        mean: Any,
        covariance: Any,
        samples: Any,
        lower: Any,
        upper: Any,
        ellipsoids: Sequence[tuple[Any, Any]],
    ) -> RandomVector:
        """Validate the arguments of `Market.random`, and estimate the moments if samples are given."""
        if (samples is None) == (mean is None) or (mean is None) != (covariance is None):
            raise InputError("give both mean and covariance, or else samples.")
        if samples is not None:
            samples = _numbers(samples, None, "samples")
            if samples.ndim not in (1, 2) or len(samples) < 2:
                raise InputError("expected a row for each of at least two samples.", ("samples",))
            mean, samples = samples.mean(axis=0), samples.reshape(len(samples), -1)
        shape = _numbers(mean, None, "mean").shape
        if len(shape) > 1 or not 1 <= (size := math.prod(shape)) <= MAX_RANDOM_SIZE:
            raise InputError(f"expected a number, or a vector of at most {MAX_RANDOM_SIZE}.", ("mean",))
        covariance = np.cov(samples.T) if samples is not None else covariance
        low, high = (
            np.broadcast_to(_numbers(default if given is None else given, (size,), key, default), size)
            for key, given, default in (("lower", lower, -np.inf), ("upper", upper, np.inf))
        )
        covariance = _semidefinite(covariance, size, "covariance")
        support = tuple(
            (
                np.broadcast_to(_numbers(centre, (size,), "ellipsoids"), size),
                _semidefinite(matrix, size, "ellipsoids", definite=True),
            )
            for centre, matrix in ellipsoids
        )
        found = cls(shape, _numbers(mean, None, "mean").ravel(), covariance, low, high, support, samples)
        if not found.in_support(found.mean[None])[0]:
            raise InputError("the mean lies outside the bounds or an ellipsoid.")
        return found

    def in_support(self, values: Array) -> Any:
        """Return a mask of the rows of `values` that lie in the support."""
        inside = ((self.lower <= values) & (values <= self.upper)).all(axis=1)
        for centre, matrix in self.ellipsoids:
            inside &= (np.linalg.solve(matrix, (values - centre).T).T * (values - centre)).sum(axis=1) <= 1
        return inside


def _numbers(given: Any, shape: Shape | None, key: str, allowed: float = 0.0) -> Array:
    """Convert to floats that are finite or equal to `allowed`: one number, or an array of `shape`."""
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not (np.isfinite(numbers) | (numbers == allowed)).all() or (
        shape and numbers.shape not in ((), shape)
    ):
        raise InputError(
            f"expected {describe(shape) if shape else 'finite numbers'}, and got {given!r:.60}.", (key,)
        )
    return numbers


def _semidefinite(given: Any, size: int, key: str, definite: bool = False) -> Array:
    """Return a checked, symmetric positive (semi)definite matrix. A number multiplies the identity."""
    matrix = _numbers(given, (size, size), key)
    matrix = matrix if matrix.ndim else matrix * np.eye(size)
    scale = np.sqrt(np.abs(matrix.diagonal())) + (matrix.diagonal() == 0)
    scaled = matrix / np.outer(scale, scale)
    least = _MIN_EIGENVALUE if definite else -_MATRIX_ERROR
    if np.abs(scaled - scaled.T).max() > _MATRIX_ERROR or np.linalg.eigvalsh(scaled)[0] < least:
        raise InputError(
            f"the matrix must be symmetric and positive {'' if definite else 'semi'}definite.", (key,)
        )
    return (matrix + matrix.T) / 2
