"""Starting profiles, the units that variables are measured in, and the evaluation of templates for both.

`decisions` is a list with a matrix for each group: a row for each member, and no extra variables.
`background` is what players outside the traced game, such as leaders, add to each signal.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..model.arrays import Array
from ..model.errors import InputError
from ..model.game import path_of
from ..numerics.autodiff.kernel import Kernel
from ..numerics.autodiff.symbolic import Symbolic, jacobian, stack, substitute
from .template import Members, Template, TemplateFormulas, TracedGame

_START_SCALES = (1.0, 1.0, 1e-2, 1e2, 1e-4, 1e4, 1e-6, 1e6, 0.1, 10.0)
"""The distances from zero and from the bounds, in units, that successive attempts at a start try."""
_SMALLEST_UNIT = 1e-2
"""A member's unit is at least this share of its group's median, unless its bounds are narrower."""
_COMPLEMENT_REACH = 100.0
"""A restart may take a variable with a complement this many sizes away, a size being at least 1.

No deviation leads such a variable out of a trap, as one does a player who optimizes.
"""
_ZERO_DISTANCE = 1e-12
"""A distance to an optimum or a constraint up to this counts as zero, and sets no unit."""


def starting_decisions(traced: TracedGame) -> list[Array]:
    """The given starts, and elsewhere a point inside the bounds at which every formula is defined.

    It tries ten points from zero upward, ten negative ones, then twenty at random, and raises `InputError` if
    all fail.
    """
    given = [np.hstack([each.start for each in player.variables]) for player in traced.game.players]
    random, culprit = np.random.default_rng(0), ""
    for attempt in range(40):
        decisions = []
        for start, table in zip(given, traced.tables, strict=True):
            width = start.shape[1]
            lower, upper, unit = table.lower[:, :width], table.upper[:, :width], table.unit[:, :width]
            if attempt < 20:
                reach = unit * _START_SCALES[attempt % 10]
                aim = reach * (attempt > 0) * (1 if attempt < 10 else -1)
            else:
                reach = unit * 10 ** random.uniform(-2, 2, unit.shape)
                aim = reach * random.choice([-1, 1], unit.shape)
            decisions.append(np.where(np.isnan(start), clip_inside(aim, lower, upper, reach), start))
        decisions = rounded(traced, decisions)
        if (undefined := undefined_player(traced, decisions)) is None:
            return decisions
        culprit = culprit or undefined
    optimizes = next(each.optimizes for each in traced.templates if each.name == culprit)
    what = "the objective or a constraint" if optimizes else "a complement"
    raise InputError(
        f"{what} has no value at the start: it divides by zero, or takes the root or "
        "logarithm of a number that is not positive. Give the variables a `start` at which it is defined.",
        path_of(traced.game, culprit),
    )


def scattered_start(traced: TracedGame, random: np.random.Generator) -> Array:
    """A random profile for a restart: uniform between finite bounds, or within a few sizes of start or zero.

    It returns `traced.start` if the formulas are undefined at every draw.
    """
    size, groups = traced.size(traced.start), zip(traced.templates, traced.tables, strict=True)
    optimizes = traced.join([np.full(table.lower.shape, template.optimizes) for template, table in groups])
    farthest = np.where(optimizes, 0.7, np.log10(_COMPLEMENT_REACH * np.maximum(size, 1.0) / size))
    for _ in range(20):
        reach = size * 10 ** (-0.5 + (farthest + 0.5) * random.random())
        centre = traced.start * random.integers(2)
        boxed = np.isfinite(traced.lower) & np.isfinite(traced.upper) & (random.random() < 0.8)
        low = np.where(boxed, traced.lower, np.clip(centre - reach, traced.lower, traced.upper - reach))
        low = np.maximum(low, traced.lower)
        high = np.where(boxed, traced.upper, np.minimum(low + 2 * reach, traced.upper))
        decisions = rounded(traced, decisions_of(traced, random.uniform(low, high)))
        if undefined_player(traced, decisions) is None:
            return complete_profile(traced, decisions)
    return traced.start


def rounded(traced: TracedGame, decisions: list[Array]) -> list[Array]:
    """Each group's decisions, with the integer ones at the nearest whole number."""
    groups = zip(traced.templates, decisions, strict=True)
    return [np.where(each.is_integer[: each.decisions], np.round(rows) + 0.0, rows) for each, rows in groups]


def decisions_of(traced: TracedGame, profile: Array) -> list[Array]:
    """Each group's decisions in a profile, without the extra variables."""
    groups = zip(traced.templates, traced.split(profile), strict=True)
    return [rows[:, : template.decisions] for template, rows in groups]


def complete_profile(traced: TracedGame, decisions: list[Array], background: Array | float = 0.0) -> Array:
    """The profile with these decisions, and with the exact value of every extra variable."""
    if not any(template.extras for template in traced.templates):
        return traced.join(decisions)
    extras = _evaluate(traced, decisions, lambda _, parts: parts.extras, background)
    return traced.join([np.hstack(pair) for pair in zip(decisions, extras, strict=True)])


def undefined_player(traced: TracedGame, decisions: list[Array]) -> str | None:
    """The first player or group whose formulas have no finite value at these decisions."""
    for template, values in zip(
        traced.templates, _evaluate(traced, decisions, _stated_formulas), strict=True
    ):
        if not np.isfinite(values).all():
            return template.name
    return None


def _stated_formulas(template: Template, parts: TemplateFormulas) -> Symbolic:
    if template.optimizes:
        return stack([parts.exact_cost, parts.exact_constraints])
    return template.exact_complements(parts)


def natural_units(traced: TracedGame) -> tuple[Members, ...]:
    """The tables with `unit` set: to 1, or less where the bounds or the formulas imply a smaller scale.

    The formulas' scale is the distance from zero to the first-order optimum or to a constraint, when all
    members of a group move in step. A variable that has no such distance at zero is measured again with the
    other variables at their own scales.
    """
    scales = []
    for template, table in zip(traced.templates, traced.tables, strict=True):
        nearest = _distances(template, np.zeros_like(table.lower), None, table.data)
        typical = np.median(nearest.clip(max=1.0), axis=0)
        width = np.where(table.upper > table.lower, table.upper - table.lower, np.inf)
        scales.append(np.minimum(np.maximum(nearest, _SMALLEST_UNIT * typical), width))
    for _ in range(3):
        if np.isfinite(joined := traced.join(scales)).all() or not (joined < 1).any():
            break
        probe = np.where(np.isfinite(joined), joined, 0.0)
        places = arguments_at(traced, decisions_of(traced, np.clip(probe, traced.lower, traced.upper)))
        scales = [
            scale
            if np.isfinite(scale).all()
            else np.where(np.isfinite(scale), scale, _distances(template, *place))
            for template, scale, place in zip(traced.templates, scales, places, strict=True)
        ]
    return tuple(
        replace(table, unit=np.where(template.is_integer, 1.0, scale.clip(max=1.0)))
        for template, table, scale in zip(traced.templates, traced.tables, scales, strict=True)
    )


def _distances(template: Template, x: Array, rest: Array | None, data: Array) -> Array:
    """Each variable's shortest Newton step to stationarity or onto a constraint; infinite if it has none.

    With `rest` None, all members of the group move in step, and other groups' signals are zero.
    """
    parts, nearest = template.parts(), np.full_like(x, np.inf)
    conditions = [parts.cost_gradient, parts.constraints]
    if rest is None:
        conditions = substitute(conditions, parts.rest, (len(x) - 1) * parts.lifted_own)
        rest = np.zeros((len(x), len(template.reads)))
    kernel = Kernel(parts[:3], conditions, [jacobian(each, parts.x) for each in conditions])
    slope, rows, hessian, row_slopes = kernel(x, rest, data)
    with np.errstate(all="ignore"):
        for values, blocks in ((slope, hessian), (rows, row_slopes)):
            reach = np.abs(values[:, blocks.rows] / blocks.values)
            own = (blocks.rows == blocks.columns) | (blocks is row_slopes)
            np.minimum.at(
                nearest.T, blocks.columns, np.where((reach > _ZERO_DISTANCE) & own, reach, np.inf).T
            )
    return nearest


def clip_inside(x: Array, lower: Array, upper: Array, margin: Array) -> Array:
    """x clipped to lie `margin` inside the bounds, or midway between bounds that are too close for that."""
    margin = np.minimum(margin, (upper - lower) / 2)
    return np.clip(x, lower + margin, upper - margin)


def arguments_at(
    traced: TracedGame, decisions: list[Array], background: Array | float = 0.0
) -> list[tuple[Array, Array, Array]]:
    """Each template's inputs x, `rest` and `data` at these decisions. Extra variables are zero."""
    signals, held = np.zeros(traced.signals) + background, []
    signals[traced.shared.price_signals] = 1.0  # not known yet, and a formula may divide by one
    with np.errstate(all="ignore"):
        for template, table, rows in zip(traced.templates, traced.tables, decisions, strict=True):
            parts, x = template.parts(), np.pad(rows, ((0, 0), (0, template.extras)))
            terms, own = Kernel([parts.x, parts.data], [parts.terms, parts.own])(x, table.data)
            signals[template.writes] = terms.sum(axis=0)
            held.append((x, template.reads, own, table.data))
        return [(x, signals[reads] - own, data) for x, reads, own, data in held]


def _evaluate(
    traced: TracedGame,
    decisions: list[Array],
    output: Callable[[Template, TemplateFormulas], Symbolic],
    background: Array | float = 0.0,
) -> list[Array]:
    """For each group, the values at these decisions of the formula that `output` selects."""
    values = []
    for template, arguments in zip(
        traced.templates, arguments_at(traced, decisions, background), strict=True
    ):
        parts = template.parts()
        values.append(Kernel(parts[:3], [output(template, parts)])(*arguments)[0])
    return values
