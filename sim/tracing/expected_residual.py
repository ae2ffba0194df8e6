"""A game with random objectives as a variational inequality: F(x, u) over a polyhedron."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..model.arrays import Array
from ..model.errors import InputError, within
from ..model.exogenous import with_values
from ..model.game import NashGame
from ..model.problems import ResidualGame
from ..model.uncertainty import NATURE
from ..numerics.autodiff.graph import casadi
from ..numerics.autodiff.kernel import Kernel
from ..numerics.autodiff.symbolic import Symbolic, depends, stack, symbols
from ..numerics.moments.residual import ResidualData
from .flat import FlatProblem
from .kinks import has_kinks

MAX_DECISIONS = 200


@dataclass(frozen=True)
class TracedResidual:
    """The random vectors are `mean + factor @ u`. `function` maps x and them to F."""

    game: ResidualGame
    function: Any
    setting: ResidualData
    mean: Array
    factor: Array
    start: Array

    def coefficients(self) -> tuple[Symbolic, Symbolic]:
        """x, and the matrix W for which F is W [1, u]."""
        x, u = symbols("x", len(self.start)), symbols("u", self.factor.shape[1])
        force = self.function(x, self.mean + casadi.mtimes(casadi.DM(self.factor), u))
        return x, casadi.substitute(casadi.horzcat(force, casadi.jacobian(force, u)), u, 0 * u)


def trace_residual(game: ResidualGame, alpha: float) -> TracedResidual:
    players, vectors = game.nash.players, list(game.random.values())
    if (
        sum(each.size * len(player.members) for player in players for each in player.variables)
        > MAX_DECISIONS
    ):
        raise InputError(f"this kind takes at most {MAX_DECISIONS} decisions.", ("players",))
    leaves = {(NATURE, name): symbols(name, len(each.mean)) for name, each in game.random.items()}
    flat, random = FlatProblem(players, leaves), stack(list(leaves.values()))
    everything, forces, parts = stack([flat.x, random]), [], []

    def polyhedral(constraints: Any, row: int, own: Symbolic) -> None:
        rows, equal = flat.rows(constraints, row)
        others = stack([each for each in everything.nonzeros() if not casadi.depends_on(own, each)])
        if depends(rows, own, order=2).any() or depends(rows, others).any():
            raise InputError(
                "constraints here are linear, and hold neither a random vector nor, unless shared, a rival."
            )
        parts.append((rows, equal))

    for player in players:
        assert player.objective is not None
        for row, member in enumerate(player.members):
            with within("players", player.name):
                cost = (
                    (-1 if player.maximizes else 1) * player.weight[row] * flat.trace(player.objective, row)
                )
                forces.append(casadi.gradient(cost, flat.own[member]))
                if has_kinks(cost) or depends(forces[-1], random, order=2).any():
                    raise InputError(
                        "the objective must be smooth, with a gradient that is affine in the random vectors."
                    )
                with within("constraints"):
                    polyhedral(player.constraints, row, flat.own[member])
    with within("shared"):
        polyhedral(list(game.nash.shared.values()), 0, flat.x)
    rows, width = stack([each for each, _ in parts]), len(flat.lower)
    excess, slopes = Kernel([flat.x], [rows], [casadi.jacobian(rows, flat.x)])(np.zeros((1, width)))
    matrix, limits = (
        np.vstack([slopes.dense()[0], -np.eye(width), np.eye(width)]),
        np.concatenate([-excess[0], -flat.lower, flat.upper]),
    )
    equal, kept = (
        np.concatenate([*(each for _, each in parts), np.zeros(2 * width, dtype=bool)]),
        np.isfinite(limits),
    )
    norms = np.linalg.norm(matrix, axis=1) + ~matrix.any(axis=1)

    mean, factor = (
        np.concatenate([each.mean for each in vectors]),
        block_diag(*(_root(each.covariance) for each in vectors)),
    )
    factor = np.asarray(factor, dtype=float) if factor.size else np.zeros((len(mean), 1))
    trust = game.ambiguity
    setting = ResidualData(
        alpha,
        (matrix / norms[:, None])[kept],
        (limits / norms)[kept],
        equal[kept],
        trust.gamma1,
        trust.gamma2,
        trust.exact,
        _support(game, mean, factor),
    )
    function = casadi.Function("force", [flat.x, random], [casadi.densify(stack(forces))])
    start = np.where(np.isnan(flat.start), np.clip(0.5, flat.lower, flat.upper), flat.start)
    return TracedResidual(game, function, setting, mean, factor, start)


def at_the_mean(game: ResidualGame) -> NashGame:
    return with_values(game.nash, {name: each.mean.reshape(each.shape) for name, each in game.random.items()})


def _root(covariance: Array) -> Array:
    """Without the directions in which nothing varies."""
    scale = np.sqrt(covariance.diagonal()) + (covariance.diagonal() == 0)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (scale[:, None] * vectors * np.sqrt(values.clip(min=0)))[:, values > 1e-12]


def _support(game: ResidualGame, mean: Array, factor: Array) -> Array:
    """Each bound and ellipsoid as a quadratic form in [1, u] that is at most zero."""
    values, forms = np.column_stack([mean, factor]), []
    one = np.eye(1, values.shape[1])[0]
    for vector in game.random.values():
        own, values = np.split(values, [len(vector.mean)])
        for row, low, high in zip(own, vector.lower, vector.upper, strict=True):
            sides = [way * (row - edge * one) for way, edge in ((1, low), (-1, high)) if np.isfinite(edge)]
            forms += [-np.outer(sides[0], (*sides, one)[1])] if sides else []
        for centre, matrix in vector.ellipsoids:
            offset = own - np.outer(centre, one)
            forms.append(offset.T @ np.linalg.solve(matrix, offset) - np.outer(one, one))
    return np.reshape(
        [(each + each.T) / (np.abs(each).max() or 1.0) for each in forms], (-1, len(one), len(one))
    )
