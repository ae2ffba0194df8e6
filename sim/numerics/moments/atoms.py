"""Ranks of moment matrices, and the points of a distribution that has these moments."""

from dataclasses import dataclass

import numpy as np

from ...model.arrays import Array
from .relaxation import Relaxation

_NEGLIGIBLE = 1e-5
"""An eigenvalue below this share of the largest does not count toward the rank."""


@dataclass(frozen=True)
class Atoms:
    ranks: tuple[int, ...]
    """Of the moment matrix truncated at each degree."""
    is_flat: bool
    points: Array
    """If some truncation is flat, the atoms. Otherwise guesses, which are good starts for a local search."""


def extract(relaxation: Relaxation, moments: Array) -> Atoms:
    """By the joint eigenvectors of the multiplication matrices (Henrion and Lasserre, 2005)."""
    spectra = [np.linalg.eigh(relaxation.matrix(moments, degree)) for degree in range(relaxation.order + 1)]
    ranks = tuple(int((values > _NEGLIGIBLE * values[-1]).sum()) for values, _ in spectra)
    flat = [degree for degree in range(relaxation.order) if ranks[degree] == ranks[degree + 1]]
    variables, points = relaxation.region.variables, []
    for degree in flat[-1:] or range(min(relaxation.order, 4)):
        values, vectors = spectra[degree]
        whitened = vectors[:, -ranks[degree] :] / np.sqrt(values[-ranks[degree] :])
        shifts = np.array(
            [
                whitened.T @ relaxation.matrix(moments, degree, 1 + axis) @ whitened
                for axis in range(variables)
            ]
        )
        joint = np.linalg.eigh(np.tensordot(np.random.default_rng(0).normal(size=variables), shifts, 1))[1]
        points.append(np.einsum("ia,vij,ja->av", joint, shifts, joint))
    return Atoms(ranks, bool(flat), np.vstack(points))
