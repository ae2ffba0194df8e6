"""A traced leader-follower game: the followers' reaction, and each leader's problem on top of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..model.arrays import Array
from ..model.errors import InputError
from ..model.game import LeaderFollowerGame
from ..numerics.autodiff.graph import casadi
from ..numerics.autodiff.kernel import Kernel
from ..numerics.autodiff.symbolic import depends, pick, stack, symbols
from ..numerics.mpcc.pairs import Pairs
from ..numerics.mpcc.reaction import FollowerKktSystem
from . import kinks
from .assemble import OnProgress, trace, unheard
from .reaction import reaction_of
from .start import arguments_at, decisions_of, scattered_start
from .template import Members, Template, TracedGame


@dataclass(frozen=True)
class LeaderTemplate:
    """A leader's problem in a *point*: its decisions, a response, then a variable for each kink and slack.

    The context is the other leaders' signals and the leader's own numbers. `function` gives the cost and
    the equations, of which the last `stated` are the leader's constraints. `complete` makes a point of
    decisions, a response and a context.
    """

    function: Any
    complete: Kernel
    pairs: Pairs
    extra_lower: Array
    stated: int


@dataclass(frozen=True)
class TracedLeaderFollower:
    """A profile is the leaders' part of one, then a response, so it begins with a profile of `whole`."""

    whole: TracedGame
    reaction: FollowerKktSystem
    forms: tuple[LeaderTemplate, ...]
    warnings: tuple[str, ...]

    @cached_property
    def leaders(self) -> TracedGame:
        return self.whole.part(slice(len(self.forms)))

    @cached_property
    def followers(self) -> TracedGame:
        return self.whole.part(slice(len(self.forms), None))

    def split(self, profile: Array) -> list[Array]:
        return np.split(profile, [len(self.leaders.start)])

    def extended(self, profile: Array) -> Array:
        """A profile of `whole`, with zeros for the rest of a response."""
        return np.pad(profile, (0, len(self.reaction.unit) - self.reaction.strategies))


def trace_leader_follower(
    game: LeaderFollowerGame, on_progress: OnProgress = unheard
) -> TracedLeaderFollower:
    whole, count = trace(game, on_progress), len(game.leaders)
    followers = whole.part(slice(count, None))
    _check_shared(followers)
    warnings = _check_convexity(whole, count)
    on_progress("deriving the followers' conditions")
    reaction = reaction_of(followers)
    forms = tuple(
        _leader_form(form, table, sum(each.excess.size for each in player.constraints), reaction)
        for player, form, table in zip(game.leaders, whole.templates, whole.tables, strict=False)
    )
    return TracedLeaderFollower(whole, reaction, forms, warnings)


def _leader_form(form: Template, table: Members, stated: int, reaction: FollowerKktSystem) -> LeaderTemplate:
    parts, response = form.scalar_parts(), symbols("response", len(reaction.unit))
    x, others = parts.x[: form.decisions, 0], symbols("others", reaction.function.numel_in(1))
    given, context = casadi.SX(others), stack([others, parts.data])
    if len(form.writes):
        given[form.writes.tolist()] += parts.terms
    own = stack([parts.exact_cost, parts.exact_rows[:stated, 0]])
    own = casadi.substitute(own, parts.rest, pick(reaction.function(response, others)[1], form.reads))
    outputs = stack([own, reaction.function(response, given)[0]])

    # Every kink becomes a pair, t - a and t - b, so that none has to bend a particular way.
    free = np.full(context.numel(), np.inf)
    low = np.concatenate([table.lower.min(axis=0)[: form.decisions], reaction.lower, -free])
    high = np.concatenate([table.upper.max(axis=0)[: form.decisions], reaction.upper, free])
    lifted = kinks.lift(outputs, stack([x, response]), context, low[None], high[None])
    constraints, loose = lifted.outputs[1 : 1 + stated, 0], np.flatnonzero(~form.exact_equal[:stated])
    sides, slacks = symbols("side", lifted.rows.numel()), symbols("slack", len(loose))
    padded = casadi.SX(constraints)
    if len(loose):
        padded[loose.tolist(), 0] += slacks
    point = stack([x, response, lifted.t, sides, slacks])
    rows = stack([lifted.outputs[1 + stated :, 0], lifted.rows + sides, padded])
    completed = stack([x, response, lifted.t, -lifted.rows, -pick(constraints, loose)])
    first_side = form.decisions + response.numel() + lifted.t.numel()
    return LeaderTemplate(
        casadi.Function(
            "leader", [point, context], [casadi.densify(lifted.outputs[0]), casadi.densify(rows)]
        ),
        Kernel([x, response, context], [casadi.substitute(completed, lifted.t, lifted.exact)]),
        reaction.pairs.embedded(form.decisions, first_side + np.arange(sides.numel()).reshape(-1, 2).T),
        np.append(np.full(lifted.t.numel(), -np.inf), np.zeros(sides.numel() + slacks.numel())),
        stated,
    )


def _check_shared(followers: TracedGame) -> None:
    shared = followers.shared
    if not shared.is_smooth:
        raise InputError("an abs, min or max here makes the followers' feasible set not convex.", ("shared",))
    for form in followers.templates:
        if not form.optimizes and len(form.equal):
            raise InputError(
                f"'{form.name}' has complements, so it cannot answer a shadow price. Make the price a "
                "variable with a complement of its own.",
                ("shared",),
            )
    seen = {label for form in followers.templates for label in form.labels}
    for label in shared.labels:
        if label not in seen:
            raise InputError(
                f"{label} holds no follower's variable, and shared constraints bind followers. "
                "Put it under the constraints of each leader that it binds.",
                ("shared",),
            )


def _check_convexity(whole: TracedGame, leaders: int) -> tuple[str, ...]:
    """Refuse a follower whose problem is never convex, and warn of one whose problem is somewhere not."""
    warnings, random, samples = [], np.random.default_rng(0), []
    for group, form in enumerate(whole.templates[leaders:], leaders):
        parts, path = form.scalar_parts(), ("followers", form.name)
        reason = "Leaders foresee a follower by its first-order conditions, which needs a convex problem"
        if form.hard.any():
            raise InputError(f"an abs, min or max here bends the wrong way. {reason}.", path)
        if (form.equal & depends(parts.rows, parts.x, order=2)).any():
            raise InputError(f"an equation here is not linear in the follower's variables. {reason}.", path)
        outputs = stack([parts.cost, parts.rows])
        curved = [
            casadi.hessian(outputs[row], parts.x)[0] for row in np.flatnonzero(depends(outputs, parts.x, 2))
        ]
        if not curved:
            continue
        entries = stack([entry for hessian in curved for entry in hessian.nonzeros()])
        varies = depends(entries, stack([parts.x, parts.rest])).any()
        while len(samples) < (12 if varies else 1):
            profile = scattered_start(whole, random) if samples else whole.start
            samples.append(arguments_at(whole, decisions_of(whole, profile)))
        kernel = Kernel(parts[:3], [], curved)
        bent = np.any(
            [_bends_down(blocks.dense()) for sample in samples for blocks in kernel(*sample[group])], axis=0
        )
        if bent.any():
            name = whole.tables[group].names[int(np.argmax(bent))]
            if not varies:
                raise InputError(f"the problem of {name} is not convex. {reason}; check its signs.", path)
            warnings.append(
                f"The problem of the follower {name} is not convex everywhere, so leaders may foresee "
                "answers that it would not give; the certificate accepts only true ones."
            )
    return tuple(warnings)


def _bends_down(hessians: Array) -> Any:
    values = np.linalg.eigvalsh(
        np.where(np.isfinite(hessians).all(axis=(1, 2), keepdims=True), hessians, 0.0)
    )
    return values[:, 0] < -1e-10 * np.abs(values).max(axis=1)
