"""Global minimization by SCIP, with integer variables, complementarity pairs and nonconvex formulas.

SCIP's tolerances are absolute, so the problem is scaled first. Its feasibility tolerance only relaxes the
problem: a bound stays valid, and the caller must check a point on the true model. Its other tolerances can
cut solutions off. So the bound is lowered by their effect, and is withheld where that cannot be estimated.
"""

import os
import signal
import time
from collections.abc import Generator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Literal

import numpy as np

from ...model.arrays import Array, Indices, Mask
from ..autodiff.tape import Tape
from ..linalg.semidefinite import is_semidefinite
from ..verification.intervals import enclose
from .active_set import NlpBounds
from .scip_formulas import Form, ScipFormulas, UnsupportedFormula, constant

_UNITS = 100.0
"""The size of a row and of a continuous variable in SCIP's units, so that the feasibility tolerance is 1e-9
of it. Where formulas are more than quadratic, variables get size 1, since their powers would overflow."""
_GAP_UNITS, _ERROR_UNITS = 1e-2, 1e-3
"""The optimality gap in SCIP's units of cost, and the error that is taken off its bound. The latter is what
the tolerance on reduced costs, 1e-7, hides in a move of 100 times a variable's size."""
_SMALLEST, _LARGEST = 1e-6, 1e6
"""The range of coefficients that is safe. SCIP takes those below 1e-9 for zero."""
_NEGLIGIBLE = 1e-9
"""A term that stays below this in SCIP's units is far within its feasibility tolerance."""
_FARTHEST = 1e8
"""A variable in a nonconvex term counts as bounded within this many of SCIP's units, and an expression
within this factor of its size. SCIP takes 1e20 for infinity, and keeps 1e-9 away from a pole."""
_FLOOR = 1e3
"""With pairs, the cost is levelled off this many times its largest term below zero."""
_SETTINGS = {
    "numerics/feastol": 1e-7,
    "timing/clocktype": 2,  # wall clock
    "lp/threads": 1,
    "nlp/disable": True,  # callers polish points themselves, and SCIP's IPOPT reads `ipopt.opt` files
    "misc/usesymmetry": 0,  # it takes nearly equal coefficients for equal ones
    "constraints/components/maxprerounds": 0,  # parts would be solved with no gap and no node limit
    "constraints/components/propfreq": -1,
}
_AFTER_LP_ERROR = ({"numerics/feastol": 1e-6}, {"numerics/feastol": 1e-5, "lp/scaling": 2})
"""The settings to try when the LP solver gives up at a node. They only relax, so a bound stays valid."""


@dataclass(frozen=True)
class GlobalProgram:
    """Minimize the first output of `tape`, subject to `bounds` on x and on the other outputs.

    The tape's inputs are x and then `context`. For CasADi formulas it is
    `Tape([x, context], stack([cost, constraints]))`, and can be kept from one solve to the next.
    """

    tape: Tape
    bounds: NlpBounds
    size: Array
    """A positive typical magnitude for each variable."""
    context: Array = field(default_factory=lambda: np.empty(0))
    integers: Mask | None = None
    pairs: tuple[Indices, Array] | None = None
    """Indices of variables and a value for each, in arrays of shape (2, pairs). In each pair, at least one
    variable must have its value."""


@dataclass(frozen=True)
class GlobalSolution:
    """The result of a global solve."""

    status: Literal["optimal", "infeasible", "stopped", "failed"]
    """`optimal` and `infeasible` are proven. `stopped` means that the node limit or the deadline came first.
    `failed` means that SCIP can prove nothing about this problem, which may be unbounded."""
    x: Array | None = None
    """SCIP's best point, if it found one. Its integers are whole, and it is feasible only to a tolerance."""
    bound: float = -np.inf
    """No feasible point costs less than this."""
    nodes: int = 0


def minimize_globally(
    program: GlobalProgram,
    gap: float,
    nodes: int,
    incumbent: Array | None = None,
    deadline: float = np.inf,
    needs_proof: bool = False,
) -> GlobalSolution:
    """Minimize by branch and bound, until the best cost is within about `gap` of the bound.

    Parameters
    ----------
    program
        The problem.
    gap
        The absolute optimality gap. The bound may be a tenth of it lower still, or more if the gap is below
        what the scaling resolves. So compare the bound with the true cost of your best point.
    nodes
        The most nodes.
    incumbent
        A feasible point. Dearer points are cut off, and a bound above its cost counts as a failure.
    deadline
        When to stop, by `time.monotonic`.
    needs_proof
        Whether to fail at once if no bound would be trusted, and not to search for a point.
    """
    if (program.bounds.lower > program.bounds.upper).any():
        return GlobalSolution("infeasible", bound=np.inf)
    if nodes <= 0 or time.monotonic() >= deadline:
        return GlobalSolution("stopped")
    with np.errstate(all="ignore"):
        try:
            scaled = _ScaledModel(program, gap, incumbent)
        except UnsupportedFormula:
            return GlobalSolution("failed")
        if needs_proof and not scaled.is_trusted:
            return GlobalSolution("failed")
        found = scaled.solve(nodes, deadline)
        for settings in _AFTER_LP_ERROR:
            if scaled.has_lp_error:
                scaled = _ScaledModel(program, gap, incumbent, settings)
                found = scaled.solve(nodes, deadline)
        if not scaled.is_trusted or found.status not in ("infeasible", "failed"):
            return found
        # Presolving is what most often cuts solutions off, so these two outcomes get a second opinion.
        return _ScaledModel(program, gap, incumbent).solve(nodes, deadline, presolves=False)


class _ScaledModel:
    """SCIP's model of a program, in the variables `(x - origin) / step`.

    `is_trusted` says whether the effect of SCIP's tolerances on its bound is known to be small.
    """

    def __init__(
        self,
        program: GlobalProgram,
        gap: float,
        incumbent: Array | None,
        settings: dict[str, Any] | None = None,
    ) -> None:
        self._program, self.is_trusted, self.has_lp_error = program, True, False
        self._settings = _SETTINGS | (settings or {})
        cost, *rows = self._start_model(incumbent, _UNITS)
        if self._formulas.nonlinear_steps:
            cost, *rows = self._start_model(incumbent, 1.0)
        if not all(np.isfinite([*form.values()]).all() for form in (cost, *rows)):
            raise UnsupportedFormula("not finite")
        for row, low, high in zip(rows, program.bounds.row_lower, program.bounds.row_upper, strict=True):
            self._add_row(row, low, high)
        self._add_pairs()
        self._floor = -np.inf
        self._set_cost(cost, gap)
        self._to_beat = (
            np.inf if incumbent is None else (self._cost_at(incumbent) - self._offset) / self._unit
        )
        self.is_trusted &= self._has_bounded_expressions()

    def solve(self, nodes: int, deadline: float, presolves: bool = True) -> GlobalSolution:
        model = self._model
        limits = {"limits/totalnodes": nodes, "limits/absgap": self._gap, "presolving/maxrounds": -presolves}
        if np.isfinite(deadline):
            limits["limits/time"] = max(deadline - time.monotonic(), 0.0)
        if np.isfinite(self._to_beat):
            # The incumbent is not handed over. It stays in the search, and so tests the bound.
            model.setObjlimit(self._to_beat + self._gap)
            limits["limits/dual"] = self._to_beat - self._gap
        model.setParams(limits)
        try:
            with _silenced():
                model.optimize()
        except Exception:  # PySCIPOpt has no narrower class for an error in the LP solver
            self.has_lp_error = True
            return GlobalSolution("failed")
        status, x, spent = model.getStatus(), self._best_point(), model.getNTotalNodes()
        if status == "userinterrupt":  # SCIP has caught Ctrl-C, so pass it on
            signal.raise_signal(signal.SIGINT)
        bound = np.inf if status == "infeasible" else model.getDualbound() - _ERROR_UNITS
        if not self.is_trusted or status in ("unbounded", "inforunbd") or bound > self._to_beat:
            return GlobalSolution("failed", x, nodes=spent)
        if status == "infeasible":
            return GlobalSolution("infeasible", None, np.inf, spent)
        is_closed, is_floored = status in ("optimal", "gaplimit", "duallimit"), bound < self._floor / 2
        if is_closed and is_floored:
            return GlobalSolution("failed", x, nodes=spent)
        bound = -np.inf if is_floored or model.isInfinity(-bound) else self._offset + self._unit * bound
        return GlobalSolution("optimal" if is_closed else "stopped", x, bound, spent)

    def _start_model(self, incumbent: Array | None, units: float) -> list[Form]:
        """Make a model whose first variables are x, each of size `units`, and return the tape's outputs."""
        pyscipopt = import_module("pyscipopt")
        self._model = pyscipopt.Model()
        self._model.hideOutput()
        self._model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.FAST)
        self._model.setParams(self._settings)
        self._formulas = ScipFormulas(self._model, units)
        program, lower, upper = self._program, self._program.bounds.lower, self._program.bounds.upper
        self._integers = whole = np.zeros(len(lower), bool) if program.integers is None else program.integers
        size = np.where(upper > lower, np.minimum(program.size, upper - lower), program.size)
        centre = np.clip(0.0 if incumbent is None else incumbent, lower, upper)
        origin = np.where(np.abs(centre) > size, centre, 0.0)
        if program.pairs is not None:
            origin[program.pairs[0]] = program.pairs[1]
        self._origin, self._step = (
            np.where(whole, np.round(origin), origin),
            np.where(whole, 1, size / units),
        )
        self._sizes, forms = np.where(whole, np.maximum(size, 1.0), units), []
        for index, (low, high) in enumerate(zip(lower, upper, strict=True)):
            start, step = self._origin[index], self._step[index]
            self._formulas.variable(
                (low - start) / step, (high - start) / step, self._sizes[index], whole[index]
            )
            forms.append(constant(low) if low == high else {**constant(start), (index,): float(step)})
        return self._formulas.replay(program.tape, forms + [constant(value) for value in program.context])

    def _add_pairs(self) -> None:
        """Add an SOS1 constraint for each pair, with a new variable for a side that is not zero there."""
        if self._program.pairs is None:
            return
        formulas, (indices, values) = self._formulas, self._program.pairs
        for pair, shifts in zip(
            indices.T, ((values - self._origin[indices]) / self._step[indices]).T, strict=True
        ):
            sides = []
            for index, shift in zip(pair, shifts, strict=True):
                side = formulas.symbols[index]
                if shift:
                    low, high = formulas.ranges[index]
                    size = float(self._sizes[index])
                    side = formulas.symbols[formulas.variable(low - shift, high - shift, size)]
                    self._model.addCons(formulas.symbols[index] - side == float(shift))
                sides.append(side)
            self._model.addConsSOS1(sides)

    def _add_row(self, form: Form, low: float, high: float) -> None:
        """Add `low <= form <= high`, scaled so that its largest term has about the size of a variable."""
        from pyscipopt import ExprCons

        if low == -np.inf and high == np.inf:
            return
        offset, terms = form.get((), 0.0), {key: value for key, value in form.items() if key}
        unit = (self._formulas.size(terms) or abs(offset) or 1.0) / _UNITS
        terms = self._without_negligible(terms, unit)
        sizes = np.abs([*terms.values()])
        if len(sizes):
            unit = max(min(unit, sizes.min() / _SMALLEST), sizes.max() / _LARGEST)
            self.is_trusted &= bool(sizes.min() / unit >= _SMALLEST / 2)
        self.is_trusted &= self._has_bounded_products(terms, (high < np.inf) - float(low > -np.inf))
        ends = (float((end - offset) / unit) if np.isfinite(end) else None for end in (low, high))
        self._model.addCons(ExprCons(self._formulas.expression(terms, 1 / unit), *ends))

    def _set_cost(self, form: Form, gap: float) -> None:
        """Set the cost, in a unit in which the gap is far above SCIP's tolerances if its terms allow that."""
        formulas, self._offset = self._formulas, form.get((), 0.0)
        terms = {key: value for key, value in form.items() if key}
        self._unit = unit = max(gap / _GAP_UNITS, formulas.size(terms) / _UNITS / _LARGEST) or 1.0
        self._gap = _GAP_UNITS
        terms = self._without_negligible(terms, unit)
        if terms:
            sizes = np.abs([*terms.values()])
            self._unit = max(min(unit, sizes.min() / _SMALLEST), min(unit, sizes.max() / _LARGEST))
            self._gap *= unit / self._unit
            self.is_trusted &= bool(sizes.min() / self._unit >= _SMALLEST / 2)
        self.is_trusted &= self._has_bounded_products(terms, 1.0)
        linear = {key: value for key, value in terms.items() if len(key) == 1 and key[0] in formulas.ranges}
        cost = formulas.expression(linear, 1 / self._unit)
        if curved := {key: value for key, value in terms.items() if key not in linear}:
            epigraph = self._model.addVar(lb=None)
            self._model.addCons(formulas.expression(curved, 1 / self._unit) - epigraph <= 0)
            cost += epigraph
        if terms and self._program.pairs is not None:
            # Without its pairs the problem is often unbounded, as for a bidder who is needed to meet demand.
            # SCIP then loops at one node, or its LP solver fails. So it minimizes max(cost, floor).
            size, rise = formulas.size(terms) / self._unit, self._model.addVar()
            self._floor, cost = -_FLOOR * size, cost + size / _UNITS * rise
            self._model.addCons(_UNITS / size * cost >= -_FLOOR * _UNITS)
        self._model.setObjective(cost)

    def _reach(self, symbol: int) -> float:
        """The largest magnitude of a variable; infinite for an expression."""
        return max(map(abs, self._formulas.ranges.get(symbol, (np.inf,))))

    def _without_negligible(self, terms: Form, unit: float) -> Form:
        """Drop the terms, such as rounding errors in the data, that together never reach `_NEGLIGIBLE`."""
        least = _NEGLIGIBLE * unit / max(len(terms), 1)
        return {
            key: value
            for key, value in terms.items()
            if abs(value) > _SMALLEST * unit or not abs(value) * np.prod([*map(self._reach, key)]) <= least
        }

    def _has_bounded_products(self, terms: Form, sign: float) -> bool:
        """Whether all variables in products are bounded, or `sign` times their quadratic form is convex."""
        products = {key: value for key, value in terms.items() if len(key) == 2}
        symbols = sorted({symbol for key in products for symbol in key})
        if all(self._reach(each) <= _FARTHEST for each in symbols if each in self._formulas.ranges):
            return True
        if not sign or not all(each in self._formulas.ranges for each in symbols):
            return False
        first, second = np.searchsorted(symbols, np.array([*products]).T)
        values = sign * np.array([*products.values()])
        values = np.where(first == second, 2 * values, values)
        off = first != second
        rows, columns = np.append(first, second[off]), np.append(second, first[off])
        entries = np.append(values, values[off])[None]
        return bool(is_semidefinite(len(symbols), rows, columns, entries, entries)[0])

    def _has_bounded_expressions(self) -> bool:
        """Whether each expression and its arguments are bounded over the box, and away from poles."""
        if not (steps := self._formulas.nonlinear_steps):
            return True
        program, tape = self._program, self._program.tape
        box = (np.append(end, program.context)[None] for end in (program.bounds.lower, program.bounds.upper))
        ranges = enclose(tape, *box).steps
        for step, sizes in steps.items():
            op, args, _ = tape.steps[step]
            ends = np.array(
                [
                    np.ravel(ranges[each]) / (size or 1.0)
                    for each, size in zip((step, *args), sizes, strict=True)
                ]
            )
            has_pole = op in ("log", "inv", "div") or (op == "pow" and ends[2, 0] < 0)
            low, high = ends[2 if op == "div" else 1]
            if not (np.abs(ends) <= _FARTHEST).all() or (has_pole and max(low, -high) < 1 / _FARTHEST):
                return False
        return True

    def _cost_at(self, x: Array) -> float:
        """The cost at x; infinite if it has no value."""
        cost = float(self._program.tape.evaluate(np.append(x, self._program.context))[0])
        return cost if np.isfinite(cost) else np.inf

    def _best_point(self) -> Array | None:
        if not self._model.getNSols():
            return None
        best: Any = self._model.getBestSol()
        bounds = self._program.bounds
        scaled = np.array([best[variable] for variable in self._formulas.symbols[: len(self._step)]])
        x = self._origin + self._step * np.where(self._integers, np.round(scaled), scaled)
        return np.clip(x, bounds.lower, bounds.upper)


@contextmanager
def _silenced() -> Generator[None]:
    """Discard the process's standard streams: SoPlex's warnings and SCIP's errors cannot be turned off."""
    saved = {}
    with open(os.devnull, "wb") as sink:
        try:
            for stream in (1, 2):
                with suppress(OSError):  # the stream is closed
                    saved[stream] = os.dup(stream)
                    os.dup2(sink.fileno(), stream)
            yield
        finally:
            for stream, copy in saved.items():
                os.dup2(copy, stream)
                os.close(copy)
