"""Where a run starts, and the sizes that its variables are measured against."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..model.arrays import Array
from ..model.errors import InputError
from ..model.game import path_of
from ..numerics.autodiff.kernel import Kernel
from ..numerics.autodiff.symbolic import Symbolic, jacobian, stack, substitute
from .template import Members, Template, TemplateFormulas, TracedGame


def starting_decisions(traced: TracedGame) -> list[Array]:
    """The given starts, and elsewhere a point inside the bounds at which every formula is defined."""
    given = [np.hstack([each.start for each in player.variables]) for player in traced.game.players]
    random, culprit = np.random.default_rng(0), ""
    for attempt in range(40):
        decisions = []
        for start, table in zip(given, traced.tables, strict=True):
            lower, upper, unit = (
                part[:, : start.shape[1]] for part in (table.lower, table.upper, table.unit)
            )
            if attempt < 20:
                reach = unit * (1.0, 1.0, 1e-2, 1e2, 1e-4, 1e4, 1e-6, 1e6, 0.1, 10.0)[attempt % 10]
                guess = _inside(lower, upper, reach * (attempt > 0) * (1 if attempt < 10 else -1), reach)
            else:
                reach = unit * 10 ** random.uniform(-2, 2, unit.shape)
                guess = _inside(lower, upper, reach * random.choice([-1, 1], unit.shape), reach)
            decisions.append(np.where(np.isnan(start), guess, start))
        if (undefined := undefined_player(traced, decisions)) is None:
            return decisions
        culprit = culprit or undefined
    raise InputError(
        "the objective or a constraint has no value at the start: it divides by zero, or takes the root or "
        "logarithm of a number that is not positive. Give the variables a `start` at which it is defined.",
        path_of(traced.game, culprit),
    )


def scattered_start(traced: TracedGame, random: np.random.Generator) -> Array:
    """A random profile: anywhere between two bounds, and otherwise within a few sizes of the start."""
    for _ in range(20):
        reach = traced.size(traced.start) * 10 ** random.uniform(-0.5, 0.7)
        centre = traced.start * random.integers(2)
        boxed = np.isfinite(traced.lower) & np.isfinite(traced.upper) & (random.random() < 0.8)
        low = np.where(boxed, traced.lower, np.clip(centre - reach, traced.lower, traced.upper - reach))
        low = np.maximum(low, traced.lower)
        high = np.where(boxed, traced.upper, np.minimum(low + 2 * reach, traced.upper))
        decisions = decisions_of(traced, random.uniform(low, high))
        if undefined_player(traced, decisions) is None:
            return complete(traced, decisions)
    return traced.start


def decisions_of(traced: TracedGame, profile: Array) -> list[Array]:
    return [
        rows[:, : form.decisions] for form, rows in zip(traced.templates, traced.split(profile), strict=True)
    ]


def complete(traced: TracedGame, decisions: list[Array], background: Array | float = 0.0) -> Array:
    """The profile with these decisions, and with the exact value of every extra variable."""
    if not any(form.extras for form in traced.templates):
        return traced.join(decisions)
    extras = _evaluate(traced, decisions, lambda _, parts: parts.extras, background)
    return traced.join([np.hstack(pair) for pair in zip(decisions, extras, strict=True)])


def undefined_player(traced: TracedGame, decisions: list[Array]) -> str | None:
    """The first player or group whose formulas have no finite value at these decisions."""
    for form, values in zip(traced.templates, _evaluate(traced, decisions, _stated), strict=True):
        if not np.isfinite(values).all():
            return form.name
    return None


def _stated(form: Template, parts: TemplateFormulas) -> Symbolic:
    return stack([parts.exact_cost, parts.exact_rows]) if form.optimizes else parts.force


def natural_units(traced: TracedGame) -> tuple[Members, ...]:
    """Tables whose `unit` is 1, or less where the bounds or the formulas put the action on a smaller scale.

    The formulas' scale is the distance from zero to the first-order optimum or to a constraint, when
    all members of a group move in step. A variable that nothing pulls away from zero there is measured
    with the others at their own scales.
    """
    scales = []
    for form, table in zip(traced.templates, traced.tables, strict=True):
        nearest = _reach(form, np.zeros_like(table.lower), None, table.data)
        typical = np.median(nearest.clip(max=1.0), axis=0)
        width = table.upper - table.lower
        scales.append(np.minimum(np.maximum(nearest, 1e-2 * typical), np.where(width > 0, width, np.inf)))
    for _ in range(3):
        if all(np.isfinite(scale).all() for scale in scales) or not any(
            (scale < 1).any() for scale in scales
        ):
            break
        probe = traced.join([np.where(np.isfinite(scale), scale, 0.0) for scale in scales])
        places = arguments_at(traced, decisions_of(traced, np.clip(probe, traced.lower, traced.upper)))
        scales = [
            scale if np.isfinite(scale).all() else np.where(np.isfinite(scale), scale, _reach(form, *place))
            for form, scale, place in zip(traced.templates, scales, places, strict=True)
        ]
    return tuple(
        replace(table, unit=scale.clip(max=1.0)) for table, scale in zip(traced.tables, scales, strict=True)
    )


def _reach(form: Template, x: Array, rest: Array | None, data: Array) -> Array:
    """Each variable's distance to the first-order optimum or a constraint; infinite if there is none."""
    parts, nearest = form.parts(), np.full_like(x, np.inf)
    conditions = [parts.force, parts.rows]
    if rest is None:
        conditions = substitute(conditions, parts.rest, (len(x) - 1) * parts.lifted_own)
    kernel = Kernel(parts[:3], conditions, [jacobian(each, parts.x) for each in conditions])
    slope, rows, hessian, row_slopes = kernel(
        x, np.zeros((len(x), len(form.reads))) if rest is None else rest, data
    )
    with np.errstate(all="ignore"):
        for values, blocks in ((slope, hessian), (rows, row_slopes)):
            reach = np.abs(values[:, blocks.rows] / blocks.values)
            own = (blocks.rows == blocks.columns) | (blocks is row_slopes)
            np.minimum.at(nearest.T, blocks.columns, np.where((reach > 1e-12) & own, reach, np.inf).T)
    return nearest


def _inside(lower: Array, upper: Array, aim: Array, margin: Array) -> Array:
    margin = np.minimum(margin, (upper - lower) / 2)
    return np.clip(aim, lower + margin, upper - margin)


def arguments_at(
    traced: TracedGame, decisions: list[Array], background: Array | float = 0.0
) -> list[tuple[Array, Array, Array]]:
    """Each template's x, rest and data at a profile of decisions."""
    signals, held = np.zeros(traced.signals) + background, []
    with np.errstate(all="ignore"):
        for form, table, rows in zip(traced.templates, traced.tables, decisions, strict=True):
            parts, x = form.parts(), np.pad(rows, ((0, 0), (0, form.extras)))
            terms, own = Kernel([parts.x, parts.data], [parts.terms, parts.own])(x, table.data)
            signals[form.writes] = terms.sum(axis=0)
            held.append((x, form.reads, own, table.data))
        return [(x, signals[reads] - own, data) for x, reads, own, data in held]


def _evaluate(
    traced: TracedGame,
    decisions: list[Array],
    output: Callable[[Template, TemplateFormulas], Symbolic],
    background: Array | float = 0.0,
) -> list[Array]:
    values = []
    for form, arguments in zip(traced.templates, arguments_at(traced, decisions, background), strict=True):
        parts = form.parts()
        values.append(Kernel(parts[:3], [output(form, parts)])(*arguments)[0])
    return values
