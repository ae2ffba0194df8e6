"""Trace a game with random objectives into a stochastic variational inequality over a polyhedron."""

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
from ..numerics.moments.residual_regions import Region
from ..numerics.tolerances import ROUNDING
from .flat import FlatProblem
from .kinks import has_kinks

MAX_DECISIONS = 200


@dataclass(frozen=True)
class TracedResidual:
    """The variational inequality's map F, which stacks the gradients of the players' weighted costs.

    `function` maps the decisions x and the random vectors to F. The random vectors are `mean + factor @ u`,
    where u has mean zero and identity covariance.
    """

    game: ResidualGame
    function: Any
    setting: ResidualData
    """The polyhedron, the gap function's parameter, and the ambiguity set and support of u."""
    mean: Array
    factor: Array
    start: Array

    def coefficients(self) -> tuple[Symbolic, Symbolic]:
        """New symbols x, and the matrix W(x) for which F = W(x) [1, u]."""
        x, u = symbols("x", len(self.start)), symbols("u", self.factor.shape[1])
        gradients = self.function(x, self.mean + casadi.mtimes(casadi.DM(self.factor), u))
        return x, casadi.substitute(casadi.horzcat(gradients, casadi.jacobian(gradients, u)), u, 0 * u)


def trace_residual(game: ResidualGame, alpha: float) -> TracedResidual:
    """Trace a game for the regularized gap function with the parameter `alpha`.

    Raises `InputError` unless the game is small, its objectives are smooth with gradients affine in the
    random vectors, and its constraints are linear, deterministic and, unless shared, free of rivals.
    """
    players, vectors = game.nash.players, list(game.random.values())
    decisions = sum(each.size * len(player.members) for player in players for each in player.variables)
    if decisions > MAX_DECISIONS:
        raise InputError(f"this kind takes at most {MAX_DECISIONS} decisions.", ("players",))
    leaves = {(NATURE, name): symbols(name, len(each.mean)) for name, each in game.random.items()}
    flat, random = FlatProblem(players, leaves), stack(list(leaves.values()))
    everything, gradients, parts = stack([flat.x, random]), [], []
    hashes = [each.element_hash() for each in everything.nonzeros()]

    def add_linear(constraints: Any, row: int, own: Symbolic) -> None:
        rows, equal = flat.constraints(constraints, row)
        owned = {each.element_hash() for each in own.nonzeros()}
        others = everything[[at for at, each in enumerate(hashes) if each not in owned]]
        if depends(rows, own, order=2).any() or depends(rows, others).any():
            raise InputError(
                "constraints here are linear, and hold neither a random vector nor, unless shared, a rival."
            )
        parts.append((rows, equal))

    for player in players:
        assert player.objective is not None
        for row, member in enumerate(player.members):
            with within("players", player.name):
                sign = -1 if player.maximizes else 1
                cost = sign * player.weight[row] * flat.trace(player.objective, row)
                gradients.append(casadi.gradient(cost, flat.own[member]))
                if has_kinks(cost) or depends(gradients[-1], random, order=2).any():
                    raise InputError(
                        "the objective must be smooth, with a gradient that is affine in the random vectors."
                    )
                with within("constraints"):
                    add_linear(player.constraints, row, flat.own[member])
    with within("shared"):
        add_linear(list(game.nash.shared.values()), 0, flat.x)
    rows, width = stack([each for each, _ in parts]), len(flat.lower)
    at_zero, slopes = Kernel([flat.x], [rows], [casadi.jacobian(rows, flat.x)])(np.zeros((1, width)))
    matrix = np.vstack([slopes.dense()[0], -np.eye(width), np.eye(width)])
    limits = np.concatenate([-at_zero[0], -flat.lower, flat.upper])
    equal = np.concatenate([*(each for _, each in parts), np.zeros(2 * width, dtype=bool)])
    kept = np.isfinite(limits)
    norms = np.linalg.norm(matrix, axis=1) + ~matrix.any(axis=1)

    mean = np.concatenate([each.mean for each in vectors])
    factor = block_diag(*(_covariance_factor(each.covariance) for each in vectors))
    factor = np.asarray(factor, dtype=float) if factor.size else np.zeros((len(mean), 1))
    ambiguity = game.ambiguity
    setting = ResidualData(
        alpha,
        (matrix / norms[:, None])[kept],
        (limits / norms)[kept],
        equal[kept],
        ambiguity.gamma1,
        ambiguity.gamma2,
        ambiguity.exact,
        _support(game, mean, factor),
    )
    function = casadi.Function("gradients", [flat.x, random], [casadi.densify(stack(gradients))])
    start = np.where(np.isnan(flat.start), np.clip(0.5, flat.lower, flat.upper), flat.start)
    return TracedResidual(game, function, setting, mean, factor, start)


def mean_value_game(game: ResidualGame) -> NashGame:
    """The deterministic Nash game with each random vector fixed at its mean."""
    return with_values(game.nash, {name: each.mean.reshape(each.shape) for name, each in game.random.items()})


def _covariance_factor(covariance: Array) -> Array:
    """A matrix L with L L' = covariance, and no column for a direction without variance."""
    scale = np.sqrt(covariance.diagonal()) + (covariance.diagonal() == 0)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (scale[:, None] * vectors * np.sqrt(values.clip(min=0)))[:, values > ROUNDING]


def _support(game: ResidualGame, mean: Array, factor: Array) -> Region:
    """The bounds and ellipsoids of the random vectors, as a region of u."""
    values, halfspaces, ellipsoids = np.column_stack([mean, factor]), [], []
    one = np.eye(1, values.shape[1])[0]
    for vector in game.random.values():
        own, values = np.split(values, [len(vector.mean)])
        for row, low, high in zip(own, vector.lower, vector.upper, strict=True):
            sides = [way * (row - edge * one) for way, edge in ((1, low), (-1, high)) if np.isfinite(edge)]
            halfspaces += sides if row[1:].any() else []
        for centre, matrix in vector.ellipsoids:
            ellipsoids.append(np.linalg.solve(np.linalg.cholesky(matrix), own - np.outer(centre, one)))
    return Region(np.reshape(halfspaces, (-1, len(one))), tuple(ellipsoids))
