"""The set of profiles that meet every constraint of every player, as one sparse system."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.arrays import Array
from ..numerics.autodiff.expression import Expression
from ..numerics.autodiff.graph import Graph
from ..numerics.autodiff.kernel import Kernel
from ..numerics.autodiff.symbolic import (
    constants,
    depends,
    dot,
    jacobian,
    pick,
    product,
    prototype_for,
    stack,
    substitute,
    summed,
    symbols,
)
from ..numerics.nlp.active_set import NlpBounds
from ..numerics.nlp.mixed_integer import Limits, MixedIntegerProgram
from ..numerics.nlp.program import Program, Solution
from ..numerics.nlp.scip import GlobalSolution
from ..numerics.verification.convexity import Convexity
from .template import Members, SharedConstraints, Template

_NO_CONFLICT = 1e-8
"""A profile whose relative violations are at most this shows that the constraints do not conflict."""
_CONFLICT_SHARE = 1e-4
"""A conflict names the constraints whose violation is above this share of the largest."""
_INTEGER_LIMITS = Limits(gap=0.1, nodes=2000)
"""The limits of a projection in whole numbers. Any feasible profile will do, so the gap is wide."""


@dataclass(frozen=True)
class Conflict:
    """The constraints that the least-violating profile found still breaks."""

    labels: list[str]
    proven: bool
    """Whether a dual bound, or branch and bound, proves that no profile is feasible."""


class FeasibleSet:
    """Projects onto the joint feasible set and its tangent cones, and tests whether it is empty.

    The signals are variables of their own here, tied to the profile by equations, which keeps every
    derivative sparse. A `metric` is the weight of each entry of a profile in the squared distance.
    """

    def __init__(
        self, templates: tuple[Template, ...], tables: tuple[Members, ...], shared: SharedConstraints
    ) -> None:
        work = sum(each.function.work * len(table) for each, table in zip(templates, tables, strict=True))
        signals = symbols("signal", shared.function.inputs, prototype_for(work))
        totals, profile, rows, equal = constants(np.zeros(signals.numel()), signals), [], [], []
        self._labels: list[str] = []
        for template, table in zip(templates, tables, strict=True):
            parts, read, count = template.sparse_parts(), Expression.symbols(len(template.reads)), len(table)
            (private,) = substitute(
                [parts.constraints[: template.private_rows]], parts.rest, read - parts.lifted_own
            )
            member = Graph.of([parts.x, read, parts.data], [private, parts.relaxed_terms])
            profile.append(symbols("x", template.width * count, signals))
            inputs = [
                profile[-1],
                pick(signals, np.tile(template.reads, count)),
                constants(table.data, signals),
            ]
            private, terms = member.call(inputs, count)
            totals = totals + summed(terms, np.tile(template.writes, count), signals.numel())
            rows.append(private)
            equal.append(np.tile(template.equal[: template.private_rows], count))
            labels = template.row_labels("a sum, abs, min or max")[: template.private_rows]
            self._labels += [f"{label} of {name}" for name in table.names for label in labels]
        self._labels += shared.labels
        self._profile = stack(profile)
        self._point = stack([self._profile, signals])
        self._stated = stack([*rows, shared.values(signals)])
        self._signals, self._sums = signals, totals
        self._constraints = stack([self._stated, totals - signals])
        self._equal = np.concatenate([*equal, shared.equal, np.ones(signals.numel(), dtype=bool)])
        self._row_lower = np.where(self._equal, 0.0, -np.inf)
        self._prices = slice(self._stated.numel() - len(shared), self._stated.numel())
        self._totals = Kernel([self._profile], [totals], [jacobian(totals, self._profile)])
        self._linearize = Kernel(
            [self._point], [self._constraints], [jacobian(self._constraints, self._point)]
        )
        free = np.full(signals.numel(), np.inf)
        self._lower = np.concatenate([*(table.lower.ravel() for table in tables), -free])
        self._upper = np.concatenate([*(table.upper.ravel() for table in tables), free])
        self._unit = np.concatenate([table.unit.ravel() for table in tables])
        integers = [
            np.tile(each.is_integer, len(table)) for each, table in zip(templates, tables, strict=True)
        ]
        self._integers = np.concatenate([*integers, np.zeros(signals.numel(), dtype=bool)])

    def project(self, target: Array, metric: Array, near: Array) -> tuple[Array, Array] | None:
        """The feasible profile nearest to `target`, and the shared constraints' multipliers there.

        The solver starts from `near`. The result is None if it fails. With integers, the profile is only
        roughly the nearest, and there are no multipliers.
        """
        if self._integers.any():
            found = self._project_in_integers(target).x
            return None if found is None else (found[: len(target)], np.empty(0))
        point, unit = self._extend(near)
        limits = NlpBounds(self._lower, self._upper, self._row_lower, np.zeros(len(self._equal)))
        return self._unpack(self._projection.solve(point, np.concatenate([target, metric]), limits, unit))

    def project_direction(self, profile: Array, direction: Array, metric: Array, margin: float) -> Array:
        """Project `direction` on the tangent cone at `profile`, or return it as it is if the solver fails.

        Constraints and bounds count as active if their relative slack is at most `margin`.
        """
        point, unit = self._extend(profile)
        rows, scale = self._values_at(point, unit)
        size = np.maximum(np.abs(point), unit)
        reach = margin * size
        limits = NlpBounds(
            np.where(point - self._lower <= reach, 0.0, -np.inf),
            np.where(self._upper - point <= reach, 0.0, np.inf),
            self._row_lower,
            np.where(self._equal | (rows >= -margin * scale), 0.0, np.inf),
        )
        context = np.concatenate([direction, metric, point])
        found = self._unpack(self._cone.solve(np.zeros_like(point), context, limits, size))
        return direction if found is None else found[0]

    def conflict(self, starts: list[Array]) -> Conflict | None:
        """The constraints that cannot be met together, or None if there is no sign of any."""
        relaxed = self._relaxed_conflict(starts)
        if (relaxed and relaxed.proven) or not self._integers.any():
            return relaxed
        is_empty = self._project_in_integers(starts[0]).status == "infeasible"
        return Conflict(["the constraints in whole numbers"], True) if is_empty else relaxed

    def _project_in_integers(self, target: Array) -> GlobalSolution:
        """Minimize the distance of the integers from `target`, over the feasible set."""
        point, unit = self._extend(target)
        limits = NlpBounds(self._lower, self._upper, self._row_lower, np.zeros(len(self._equal)))
        with np.errstate(all="ignore"):
            size = self._integer_projection.sizes(point, point, limits)
            return self._integer_projection.minimize(point, limits, np.maximum(size, unit), _INTEGER_LIMITS)

    @cached_property
    def _integer_projection(self) -> MixedIntegerProgram:
        target = symbols("target", self._point.numel(), self._point)
        move = pick(self._point - target, np.flatnonzero(self._integers))
        return MixedIntegerProgram(self._point, target, dot(move, move), self._constraints, self._integers)

    def _relaxed_conflict(self, starts: list[Array]) -> Conflict | None:
        """Minimize the sum of squared violations from each start, and report the constraints left violated.

        None if a feasible profile is found, or if no solve converges. A convex set uses the first start only.
        """
        count, proven = self._stated.numel(), self._is_convex()
        least: Array | None = None
        for start in starts[: 1 if proven else None] if count else []:
            point, unit = self._extend(start)
            scale = self._values_at(point, unit)[1][:count]
            free, zeros = np.full(count, np.inf), np.zeros(len(self._equal))
            limits = NlpBounds(
                np.append(self._lower, -free), np.append(self._upper, free), self._row_lower, zeros
            )
            unit_of_all = np.append(unit, np.ones(count))
            solution = self._elastic.solve(np.append(point, np.zeros(count)), scale, limits, unit_of_all)
            if proven:  # a dual bound must keep the least sum of squared violations away from zero
                reached = float(solution.x[-count:] @ solution.x[-count:]) / 2
                fall = self._elastic.bound(
                    solution.x, solution.multipliers, scale, limits, unit_of_all, reached / 4
                )
                proven = fall <= reached / 2
            point = solution.x[: len(point)]
            rows, scale = (part[:count] for part in self._values_at(point, unit))
            violation = np.where(self._equal[:count], np.abs(rows), rows.clip(min=0)) / scale
            if violation.max() <= _NO_CONFLICT:
                return None
            if solution.status == "optimal" and (least is None or violation.max() < least.max()):
                least = violation
        if least is None:
            return None
        violated = np.flatnonzero(least > _CONFLICT_SHARE * least.max())
        return Conflict(list(dict.fromkeys(self._labels[row] for row in violated)), proven)

    def _is_convex(self) -> bool:
        if not depends(self._constraints, self._point, order=2).any():
            return True
        (flat,), width = substitute([self._stated], self._signals, self._sums), self._profile.numel()
        if (depends(flat, self._profile, order=2) & self._equal[: flat.numel()]).any():
            return False
        proof = Convexity(self._profile, stack([], like=flat), flat)
        return bool(proof.holds(self._lower[None, :width], self._upper[None, :width], np.empty((1, 0)))[0])

    @cached_property
    def _projection(self) -> Program:
        target, metric = (symbols(name, self._profile.numel(), self._point) for name in ("target", "metric"))
        distance = dot(metric, (self._profile - target) ** 2) / 2
        return Program(self._point, stack([target, metric]), distance, self._constraints)

    @cached_property
    def _cone(self) -> Program:
        target, metric = (symbols(name, self._profile.numel(), self._point) for name in ("target", "metric"))
        move = symbols("move", self._point.numel(), self._point)
        distance = dot(metric, (move[: target.numel()] - target) ** 2) / 2
        slopes = product(jacobian(self._constraints, self._point), move)
        return Program(move, stack([target, metric, self._point]), distance, slopes)

    @cached_property
    def _elastic(self) -> Program:
        """The program that gives each constraint a scaled slack, and minimizes the slacks' squares."""
        count = self._stated.numel()
        violation, scale = symbols("violation", count, self._point), symbols("scale", count, self._point)
        rows = stack([self._stated - scale * violation, self._constraints[count:, 0]])
        return Program(stack([self._point, violation]), scale, dot(violation, violation) / 2, rows)

    def _extend(self, profile: Array) -> tuple[Array, Array]:
        """The profile with its signals, and the units of both."""
        totals, slopes = self._totals(profile[None])
        size = slopes.magnitudes().times(np.maximum(np.abs(profile), self._unit)[None])[0]
        return np.append(profile, totals[0]), np.append(self._unit, np.where(size > 0, size, 1.0))

    def _values_at(self, point: Array, unit: Array) -> tuple[Array, Array]:
        """The constraints' values at a point, and the scale of each."""
        rows, slopes = self._linearize(point[None])
        scale = slopes.magnitudes().times(np.maximum(np.abs(point), unit)[None])[0]
        return rows[0], np.where(scale > 0, scale, 1.0)

    def _unpack(self, solution: Solution) -> tuple[Array, Array] | None:
        """The profile and the shared constraints' multipliers of a solution, or None unless it is optimal."""
        if solution.status != "optimal":
            return None
        return solution.x[: self._profile.numel()], solution.multipliers[self._prices]
