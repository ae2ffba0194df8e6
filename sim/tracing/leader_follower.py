"""Trace a leader-follower game: the followers' KKT system, and each leader's MPCC on top of it.

A *response* is the vector of that system's unknowns: the followers' strategies, multipliers, slacks and sums.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..model.arrays import Array, Indices, Mask
from ..model.errors import InputError
from ..model.game import LeaderFollowerGame, Player
from ..numerics.autodiff.graph import casadi
from ..numerics.autodiff.kernel import Kernel
from ..numerics.autodiff.symbolic import depends, pick, stack, symbols
from ..numerics.mpcc.pairs import Pairs
from ..numerics.mpcc.reaction import FollowerKktSystem
from . import kinks
from .assemble import OnProgress, ignore_progress, trace
from .reaction import follower_kkt_system
from .reported import needs_prices
from .start import arguments_at, decisions_of, scattered_start
from .template import Members, Template, TracedGame

_CONVEXITY_SAMPLES = 12
"""The number of profiles at which a follower's Hessians are tested, if they are not constant."""
_NEEDS_CONVEXITY = "Leaders foresee a follower by its first-order conditions, which needs a convex problem"
_NEGATIVE_CURVATURE = 1e-10
"""An eigenvalue counts as negative below minus this share of the largest magnitude among the eigenvalues."""


@dataclass(frozen=True)
class LeaderTemplate:
    """A leader's problem as a mathematical program with complementarity constraints (MPCC).

    Its variables form a *point*: the leader's decisions, a response, then extra variables for kinks and
    slacks. Its parameters form a *context*: what other leaders add to the signals, then the leader's data.
    """

    function: Any
    """Maps a point and a context to the cost and the equations."""
    complete: Kernel
    """Maps decisions, a response and a context to the point, with exact extra variables."""
    pairs: Pairs
    extra_lower: Array
    """The lower bounds of the extra variables."""
    stated: int
    """How many equations, the last ones, are the leader's own constraints."""
    integers: Indices
    """The decisions that must be whole numbers."""


@dataclass(frozen=True)
class TracedLevels:
    """The two levels of a traced game. `whole` has all players as one game, the `leading` groups first."""

    whole: TracedGame
    leading: int

    @cached_property
    def leaders(self) -> TracedGame:
        return self.whole.part(slice(self.leading))

    @cached_property
    def followers(self) -> TracedGame:
        return self.whole.part(slice(self.leading, None))

    def split(self, profile: Array) -> list[Array]:
        """The leaders' variables, and the response."""
        return np.split(profile, [len(self.leaders.start)])


@dataclass(frozen=True)
class TracedLeaderFollower(TracedLevels):
    """A traced leader-follower game, with the followers' KKT system and the leaders' MPCCs.

    A profile here is the leaders' variables and then a response, so it begins with a profile of `whole`.
    """

    reaction: FollowerKktSystem
    mpccs: tuple[LeaderTemplate, ...]
    """The MPCC of each group of leaders."""
    warnings: tuple[str, ...]

    @cached_property
    def is_integer(self) -> Mask:
        """For each of the leaders' variables, whether it must be a whole number."""
        groups = zip(self.mpccs, self.leaders.templates, self.leaders.tables, strict=True)
        return np.concatenate(
            [np.tile(np.isin(np.arange(own.width), mpcc.integers), len(table)) for mpcc, own, table in groups]
        )

    def prices(self, profile: Array) -> Array:
        """The multipliers of the shared constraints in a profile."""
        end = len(self.whole.start) + self.reaction.multipliers
        return profile[end - len(self.whole.shared) : end]

    def pad(self, profile: Array) -> Array:
        """Pad a profile of `whole` with zeros for the response's multipliers, slacks and sums."""
        return np.pad(profile, (0, len(self.reaction.unit) - self.reaction.strategies))


def trace_levels(
    game: LeaderFollowerGame, on_progress: OnProgress = ignore_progress, *, lifts_sums: bool
) -> TracedLevels:
    """Trace the players alone. Raises `InputError` if the form of a follower's problem is not convex."""
    levels = TracedLevels(trace(game, on_progress, lifts_sums), len(game.leaders))
    _check_shared(levels.followers)
    for template in levels.followers.templates:
        parts, path = template.parts(), ("followers", template.name)
        if template.hard.any():
            raise InputError(f"an abs, min or max here bends the wrong way. {_NEEDS_CONVEXITY}.", path)
        is_curved = depends(parts.constraints, parts.x, order=2)[template.stated_rows]
        if (template.exact_equal & is_curved).any():
            raise InputError(
                f"an equation here is not linear in the follower's variables. {_NEEDS_CONVEXITY}.", path
            )
    return levels


def trace_leader_follower(
    game: LeaderFollowerGame, on_progress: OnProgress = ignore_progress
) -> TracedLeaderFollower:
    """Trace the game, and derive the followers' KKT system and the leaders' MPCCs.

    Raises `InputError` if KKT conditions cannot stand for the followers, as when a problem is not convex.
    """
    levels = trace_levels(game, on_progress, lifts_sums=False)  # the KKT system lifts its own
    whole, count, followers = levels.whole, levels.leading, levels.followers
    warnings = _check_convexity(whole, count)
    on_progress("deriving the followers' conditions")
    reaction = follower_kkt_system(followers)
    mpccs = tuple(
        _leader_template(template, table, player, reaction)
        for player, template, table in zip(game.leaders, whole.templates, whole.tables, strict=False)
    )
    return TracedLeaderFollower(whole, count, reaction, mpccs, warnings)


def reads_prices(leader: Player) -> bool:
    """Whether a shadow price stands in the leader's objective or constraints."""
    return any(map(needs_prices, leader.formulas))


def refuse_prices(game: LeaderFollowerGame, reason: str) -> None:
    """Raise an `InputError` that ends with `reason`, if a leader's formulas hold a shadow price."""
    for leader in game.leaders:
        if reads_prices(leader):
            raise InputError(f"this leader reads a shadow price, and {reason}", ("leaders", leader.name))


def _leader_template(
    template: Template, table: Members, player: Player, reaction: FollowerKktSystem
) -> LeaderTemplate:
    """The MPCC of a group of leaders."""
    stated = sum(each.excess.size for each in player.constraints)
    parts, response = template.scalar_parts(), symbols("response", len(reaction.unit))
    x, others = parts.x[: template.decisions, 0], symbols("others", reaction.function.numel_in(1))
    given, context = casadi.SX(others), stack([others, parts.data])
    if len(template.writes):
        given[template.writes.tolist()] += parts.terms
    own = stack([parts.exact_cost, parts.exact_constraints[:stated, 0]])
    own = casadi.substitute(own, parts.rest, pick(reaction.function(response, others)[1], template.reads))
    outputs = stack([own, reaction.function(response, given)[0]])

    # Every kink t = max(a, b) becomes the complementary pair t - a, t - b, so none needs to be convex.
    free = np.full(context.numel(), np.inf)
    low = np.concatenate([table.lower.min(axis=0)[: template.decisions], reaction.lower, -free])
    high = np.concatenate([table.upper.max(axis=0)[: template.decisions], reaction.upper, free])
    lifted = kinks.lift(outputs, stack([x, response]), context, low[None], high[None])
    constraints, inequalities = (
        lifted.outputs[1 : 1 + stated, 0],
        np.flatnonzero(~template.exact_equal[:stated]),
    )
    sides, slacks = symbols("side", lifted.rows.numel()), symbols("slack", len(inequalities))
    padded = casadi.SX(constraints)
    if len(inequalities):
        padded[inequalities.tolist(), 0] += slacks
    point = stack([x, response, lifted.t, sides, slacks])
    rows = stack([lifted.outputs[1 + stated :, 0], lifted.rows + sides, padded])
    completed = stack([x, response, lifted.t, -lifted.rows, -pick(constraints, inequalities)])
    first_side = template.decisions + response.numel() + lifted.t.numel()
    return LeaderTemplate(
        casadi.Function("leader", [point, context], [*map(casadi.densify, (lifted.outputs[0], rows))]),
        Kernel([x, response, context], [casadi.substitute(completed, lifted.t, lifted.exact)]),
        reaction.pairs.embed(template.decisions, first_side + np.arange(sides.numel()).reshape(-1, 2).T),
        np.append(np.full(lifted.t.numel(), -np.inf), np.zeros(sides.numel() + slacks.numel())),
        stated,
        np.flatnonzero(player.integers),
    )


def _check_shared(followers: TracedGame) -> None:
    """Refuse shared constraints that are not smooth, or bind no follower."""
    shared = followers.shared
    if not shared.is_smooth:
        raise InputError("an abs, min or max here makes the followers' feasible set not convex.", ("shared",))
    seen = {entry for template in followers.templates for entry in shared.entry[template.shared_rows]}
    for entry, label in zip(shared.entry, shared.labels, strict=True):
        if entry not in seen:
            raise InputError(
                f"{label} holds no follower's variable, and shared constraints bind followers. "
                "Put it under the constraints of each leader that it binds.",
                ("shared",),
            )


def _check_convexity(whole: TracedGame, leaders: int) -> tuple[str, ...]:
    """Refuse a follower whose problem is plainly not convex, and warn of one that is not so at a sample."""
    warnings, random, samples = [], np.random.default_rng(0), []
    for group, template in enumerate(whole.templates[leaders:], leaders):
        parts, path = template.scalar_parts(), ("followers", template.name)
        outputs = stack([parts.cost, parts.constraints])
        nonlinear = np.flatnonzero(depends(outputs, parts.x, 2))
        curved = [casadi.hessian(outputs[row], parts.x)[0] for row in nonlinear]
        if not curved:
            continue
        entries = stack([entry for hessian in curved for entry in hessian.nonzeros()])
        varies = depends(entries, stack([parts.x, parts.rest])).any()
        while len(samples) < (_CONVEXITY_SAMPLES if varies else 1):
            profile = scattered_start(whole, random) if samples else whole.start
            samples.append(arguments_at(whole, decisions_of(whole, profile)))
        kernel = Kernel(parts[:3], [], curved)
        hessians = (blocks.dense() for sample in samples for blocks in kernel(*sample[group]))
        not_convex = np.any([_has_negative_curvature(each) for each in hessians], axis=0)
        if not_convex.any():
            name = whole.tables[group].names[int(np.argmax(not_convex))]
            if not varies:
                raise InputError(
                    f"the problem of {name} is not convex. {_NEEDS_CONVEXITY}; check its signs.", path
                )
            warnings.append(
                f"The problem of the follower {name} is not convex everywhere, so leaders may foresee "
                "answers that it would not give; the certificate accepts only true ones."
            )
    return tuple(warnings)


def _has_negative_curvature(hessians: Array) -> Any:
    """For each matrix of a stack, whether it has a negative eigenvalue. False if it is not finite."""
    is_finite = np.isfinite(hessians).all(axis=(1, 2), keepdims=True)
    values = np.linalg.eigvalsh(np.where(is_finite, hessians, 0.0))
    return values[:, 0] < -_NEGATIVE_CURVATURE * np.abs(values).max(axis=1)
