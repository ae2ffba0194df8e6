"""Sufficient conditions for a Nash game to have one normalized equilibrium, with unique multipliers."""

from typing import Any

import numpy as np
from scipy import sparse

from ...agents.behaviors.runner import NO_BEHAVIORS
from ...sim.model.game import Game, NashGame
from ...sim.numerics.complementarity.functions import minimum
from ...sim.numerics.linalg.semidefinite import is_semidefinite
from ...sim.numerics.linalg.triplets import Triplets
from ...sim.runtime.local import in_process
from ...sim.tracing.assemble import trace
from ..common.player_pool import PlayerPool, start_players
from ..options import Auto, Method, Newton
from ..search.loop import AlgorithmState
from .kkt import KktPoint, KktSystem, unknowns_at
from .linearization import Linearization

_MARGIN = 1e-6
"""A matrix counts as definite if it is semidefinite without this share of its diagonal. Nearer to singular,
two answers could differ by far more than their residuals."""
_HARMLESS_OPTIONS = {"name", "tolerance", "gap_tolerance", "certify"}
_MOST_FILL = 100
"""Independence is not tested if the Gram matrix could have this many times the gradients' entries."""


def may_start_from_neighbours(game: Game, method: Method) -> bool:
    """Whether a sweep should try to start each solve of this game from the last one.

    Only Newton's method as it comes is trusted to end the same way from any start.
    """
    if not isinstance(game, NashGame) or game.series or any(each.behavior for each in game.players):
        return False
    is_usual = isinstance(method, Auto | Newton) and method.model_fields_set <= _HARMLESS_OPTIONS
    return is_usual and in_process(
        lambda context: is_strongly_monotone(start_players(context, trace(game), NO_BEHAVIORS, 1))
    )


def is_strongly_monotone(pool: PlayerPool) -> bool:
    """Whether the players' weighted gradients are proven affine and strongly monotone, on one polyhedron.

    Their Jacobian is D + U V', where U and V have a column for each signal. With P, Q = (U +- V) / 2, its
    symmetric part is that of D, plus P P', less Q Q'. Dropping P P' leaves a test that is as sparse as the
    game, and that loses nothing where U and V are parallel, as in a Cournot market.
    """
    traced = pool.traced
    if not (traced.has_affine_conditions and traced.shared.is_smooth) or any(
        each.hard.any() or len(each.integers) for each in traced.templates
    ):
        return False
    linear = Linearization(pool, traced.start, None, np.zeros(len(traced.shared)))
    if linear.by_signals("constraints_by_signals").values.any():
        return False
    own, u, v = (
        linear.diagonal("gradient_held").matrix(),
        linear.by_signals("gradient_by_signals").matrix(),
        linear.signals_by_x.T,
    )
    curvature = own.diagonal() * traced.is_decision
    if not (curvature > 0)[traced.is_decision].all():
        return False
    u_norms, v_norms = (np.sqrt(np.asarray(each.multiply(each).sum(axis=0)).ravel()) for each in (u, v))
    is_read = u_norms * v_norms > 0
    balance = np.sqrt(v_norms[is_read] / u_norms[is_read])
    q = (u[:, is_read] @ sparse.diags(balance) - v[:, is_read] @ sparse.diags(1 / balance)) / 2
    reduced = (own + own.T) / 2 - sparse.diags(_MARGIN * curvature)
    return _is_semidefinite(sparse.bmat([[reduced, q], [q.T, sparse.identity(q.shape[1])]]))


def has_unique_multipliers(pool: PlayerPool, state: AlgorithmState) -> bool:
    """Whether a result reports no multipliers, or the active constraints' gradients are independent."""
    traced = pool.traced
    if not len(traced.shared) and not any(any(each.constraint_names) for each in traced.game.players):
        return True
    assert state.multipliers is not None
    unknowns = unknowns_at(pool, state.profile, state.multipliers, state.prices)
    active = KktPoint(KktSystem(pool, True, minimum), unknowns).active_gradients()
    if (np.bincount(active.columns) ** 2).sum() > _MOST_FILL * len(active.values):
        return False
    gram = active.compressed @ active.compressed.T
    lengths = gram.diagonal()
    return bool((lengths > 0).all()) and _is_semidefinite(
        gram - sparse.diags(_MARGIN * lengths, shape=gram.shape)
    )


def _is_semidefinite(matrix: Any) -> bool:
    entries = Triplets.of(matrix)
    values = entries.values[None]
    return bool(is_semidefinite(matrix.shape[0], entries.rows, entries.columns, values, values)[0])
