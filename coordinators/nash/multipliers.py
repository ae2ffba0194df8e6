"""The multipliers of the players' named constraints, from their derivatives at an equilibrium.

No method's own multipliers are used, since some methods have none and the others' need not be the least.
"""

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.nlp.multipliers import FirstOrder, least_multipliers
from ...sim.numerics.tolerances import FEASIBILITY
from ...sim.tracing.reported import Multipliers, is_named, reported_multipliers
from ..common.player_pool import PlayerPool
from .certificate import exact_profile
from .linearization import Linearization, equality_mask, multiplier_counts, split_multipliers


def named_multipliers(pool: PlayerPool, profile: Array, prices: Array | None) -> Multipliers:
    """What a unit of room in each named constraint is worth to its player, with the rivals held fixed.

    The players pay the shadow `prices` for the shared constraints. Without any, each has to obey them.
    Integer decisions are held fixed too.
    """
    traced, profile, common = pool.traced, exact_profile(pool, profile), prices is not None
    linear, size = Linearization(pool, profile, None, prices), traced.size(profile)
    values = linear.vector("constraints")
    with np.errstate(all="ignore"):
        slack = np.where(values == 0, 0.0, -values / linear.vector("constraint_scale"))
    equal, wanted, is_smooth = equality_mask(traced, common).astype(float), [], []
    groups = zip(traced.game.players, traced.templates, multiplier_counts(traced, common), strict=True)
    by_group = (split_multipliers(traced, each, common) for each in (slack, equal))
    for (player, template, count), slacks, equals in zip(groups, *by_group, strict=True):
        wanted.append(np.tile(is_named(player, count), len(slacks)))
        # A hard kink equals its larger side, so that row is an equation. On the kink itself there is none.
        sides = template.private_rows - 2 * (len(template.hard) - np.flatnonzero(template.hard))
        first, second = slacks[:, sides], slacks[:, sides + 1]
        equals[:, sides], equals[:, sides + 1] = first <= second, first > second
        is_smooth.append((np.maximum(first, second) > FEASIBILITY).all(axis=1, keepdims=True))
    lower, upper = (np.where(traced.is_integer, profile, side) for side in (traced.lower, traced.upper))
    point = FirstOrder(
        linear.vector("lagrangian_gradient"),
        linear.vector("gradient_scale"),
        np.where(traced.is_decision, (profile - lower) / size, np.inf),
        np.where(traced.is_decision, (upper - profile) / size, np.inf),
        linear.diagonal("constraints_by_x"),
        slack,
        equal > 0,
    )
    found = split_multipliers(traced, least_multipliers(point, np.concatenate(wanted)), common)
    reported: Multipliers = {}
    for player, rows, smooth in zip(traced.game.players, found, is_smooth, strict=True):
        reported |= reported_multipliers(player, np.where(smooth, rows / player.weight[:, None], np.nan))
    return reported
