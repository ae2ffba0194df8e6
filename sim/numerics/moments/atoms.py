"""Test moment matrices for flatness, and extract the atoms of a measure that has these moments."""

from dataclasses import dataclass

import numpy as np

from ...model.arrays import Array
from .relaxation import Relaxation

_RANK_CUTOFF = 1e-5
"""An eigenvalue below this share of the largest does not count toward the rank."""


@dataclass(frozen=True)
class Atoms:
    """The support points that a relaxation's moments suggest."""

    ranks: tuple[int, ...]
    """The numerical rank of the moment matrix, truncated at each degree from 0 to the order."""
    is_flat: bool
    """Whether two successive ranks are equal, so that the moments come from finitely many atoms."""
    points: Array
    """Shape (points, variables). The atoms if `is_flat`, and otherwise starts for a local search."""


def extract(relaxation: Relaxation, moments: Array) -> Atoms:
    """Find the atoms as joint eigenvalues of the multiplication matrices (Henrion and Lasserre, 2005).

    It uses the highest flat truncation. If there is none, it pools the points from degrees up to 3.
    """
    spectra = [np.linalg.eigh(relaxation.matrix(moments, degree)) for degree in range(relaxation.order + 1)]
    ranks = tuple(int((values > _RANK_CUTOFF * values[-1]).sum()) for values, _ in spectra)
    flat = [degree for degree in range(relaxation.order) if ranks[degree] == ranks[degree + 1]]
    variables, points = relaxation.region.variables, []
    for degree in flat[-1:] or range(min(relaxation.order, 4)):
        values, vectors = spectra[degree]
        whitened = vectors[:, -ranks[degree] :] / np.sqrt(values[-ranks[degree] :])
        localized = (relaxation.matrix(moments, degree, 1 + axis) for axis in range(variables))
        shifts = np.array([whitened.T @ each @ whitened for each in localized])
        joint = np.linalg.eigh(np.tensordot(np.random.default_rng(0).normal(size=variables), shifts, 1))[1]
        points.append(np.einsum("ia,vij,ja->av", joint, shifts, joint))
    return Atoms(ranks, bool(flat), np.vstack(points))
