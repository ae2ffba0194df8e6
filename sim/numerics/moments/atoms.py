"""Test moment matrices for flatness, and extract the atoms of a measure that has these moments."""

from dataclasses import dataclass

import numpy as np

from ...model.arrays import Array
from .relaxation import CliqueBasis, Relaxation

_RANK_CUTOFF = 1e-5
"""An eigenvalue below this share of the largest does not count toward the rank."""
_SAME_ATOM = 1e-2
"""Atoms of two cliques continue each other if they are this close in their shared variables."""
_MAX_JOINED, _DRAWS = 16, 4
"""The most points joined from the cliques' atoms, and the random ones added if those are not flat."""


@dataclass(frozen=True)
class Atoms:
    """The support points that a relaxation's moments suggest."""

    ranks: tuple[int, ...]
    """The numerical rank of the moment matrix, truncated at each degree from 0 to the order.

    In a sparse relaxation it is the largest over the cliques.
    """
    is_flat: bool
    """Whether two successive ranks are equal, so that the moments come from finitely many atoms."""
    points: Array
    """Shape (points, variables). The atoms if `is_flat`, and otherwise starts for a local search."""


def extract(relaxation: Relaxation, moments: Array) -> Atoms:
    """Find the atoms of each clique, and join those that agree where cliques overlap (Lasserre, 2006)."""
    own = [_clique_atoms(relaxation, moments, each) for each in relaxation.cliques]
    if relaxation.region.cover is None:
        return own[0]
    points, is_whole = _join(relaxation, own)
    is_flat = is_whole and all(each.is_flat for each in own)
    ranks = tuple(np.max([each.ranks for each in own], axis=0).tolist())
    return Atoms(ranks, is_flat, points if is_flat else np.vstack([_draws(relaxation, moments), points]))


def _clique_atoms(relaxation: Relaxation, moments: Array, clique: CliqueBasis) -> Atoms:
    """Find the atoms as joint eigenvalues of the multiplication matrices (Henrion and Lasserre, 2005).

    It uses the highest flat truncation. If there is none, it pools the points from degrees up to 3.
    """
    degrees = range(relaxation.order + 1)
    spectra = [np.linalg.eigh(relaxation.matrix(moments, clique, degree)) for degree in degrees]
    ranks = tuple(int((values > _RANK_CUTOFF * values[-1]).sum()) for values, _ in spectra)
    flat = [degree for degree in range(relaxation.order) if ranks[degree] == ranks[degree + 1]]
    variables, points = len(clique.variables), []
    for degree in flat[-1:] or range(min(relaxation.order, 4)):
        values, vectors = spectra[degree]
        whitened = vectors[:, -ranks[degree] :] / np.sqrt(values[-ranks[degree] :])
        localized = (relaxation.matrix(moments, clique, degree, 1 + axis) for axis in range(variables))
        shifts = np.array([whitened.T @ each @ whitened for each in localized])
        joint = np.linalg.eigh(np.tensordot(np.random.default_rng(0).normal(size=variables), shifts, 1))[1]
        points.append(np.einsum("ia,vij,ja->av", joint, shifts, joint))
    return Atoms(ranks, bool(flat), np.vstack(points))


def _join(relaxation: Relaxation, atoms: list[Atoms]) -> tuple[Array, bool]:
    """Extend points clique by clique, each with the atoms that are nearest in the variables it already has.

    Also returns whether every point found an atom that agrees with it, and none had to be dropped.
    """
    points, is_whole = np.full((1, relaxation.region.variables), np.nan), True
    for clique, own in zip(relaxation.cliques, atoms, strict=True):
        variables = np.array(clique.variables)
        is_new = np.isnan(points[0, variables])
        apart = np.abs(points[:, None, variables[~is_new]] - own.points[:, ~is_new]).max(axis=2, initial=0)
        nearest = apart.min(axis=1, keepdims=True)
        fits = (
            apart <= nearest + _SAME_ATOM if is_new.any() else np.eye(len(own.points))[apart.argmin(axis=1)]
        )
        before, atom = np.nonzero(fits)
        is_whole &= bool(nearest.max() <= _SAME_ATOM and len(before) <= _MAX_JOINED)
        kept = np.linspace(0, len(before) - 1, min(len(before), _MAX_JOINED)).round().astype(int)
        points = points[before[kept]]
        points[:, variables[is_new]] = own.points[atom[kept]][:, is_new]
    return points, is_whole


def _draws(relaxation: Relaxation, moments: Array) -> Array:
    """The mean, and draws from a normal distribution with the cliques' means and covariances."""
    assert relaxation.region.cover is not None
    random, bases = np.random.default_rng(0), {each.variables: each for each in relaxation.bases}
    points = np.full((1 + _DRAWS, relaxation.region.variables), np.nan)
    for clique in relaxation.region.cover.chordal:
        variables, matrix = np.array(clique), relaxation.matrix(moments, bases[clique], 1)
        mean, new = matrix[0, 1:], np.isnan(points[0, variables])
        covariance = matrix[1:, 1:] - np.outer(mean, mean) + _RANK_CUTOFF * np.eye(len(clique))
        slopes = np.linalg.lstsq(covariance[~new][:, ~new], covariance[~new][:, new])[0]
        values, vectors = np.linalg.eigh(covariance[new][:, new] - covariance[new][:, ~new] @ slopes)
        noise = random.normal(size=(len(points), new.sum())) * np.sqrt(values.clip(min=0)) @ vectors.T
        noise[0] = 0
        points[:, variables[new]] = mean[new] + (points[:, variables[~new]] - mean[~new]) @ slopes + noise
    return points
