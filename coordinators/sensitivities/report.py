"""Add the sensitivities to a result: choose how each is computed, and say what is missing and why."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from threading import Event as Flag
from typing import Any

import numpy as np

from ...sim.model.arrays import Mask
from ...sim.model.axes import axis_names
from ...sim.model.errors import InputError
from ...sim.model.game import FormulaGame, Game, NashGame, Parametric
from ...sim.model.result import Equilibrium, Result
from ...sim.numerics.linalg.factorization import SingularMatrix
from ...sim.runtime.interface import ActorContext, Interrupted
from ...sim.runtime.local import in_process
from .conditions import ParametricConditions
from .differences import FiniteDifferences
from .kkt import KktSensitivities
from .layout import FIELDS, Reported, Sides, numbers, reported, shaped_like

MAX_DERIVATIVES = 5_000_000
"""The most derivatives in a result: its numbers times the parameters' entries. They take 100 MB as JSON."""
MAX_DIFFERENCED = 30
"""The most entries of parameters for which the game is solved again, six to eighteen times for each."""
Entries = dict[str, dict[str, Any]]
"""The value of `Result.sensitivities`."""

_CONTINUUM = "This generalized equilibrium is one of a continuum, so it has no derivatives."
_ONE_SIDED = "The point is degenerate: some derivatives differ by side, or exist on one side only."
_INFINITE = "Some formulas have no finite derivative here."
_ON_A_KINK = "the equilibrium lies on a kink of a formula"
_NO_SOLUTION = "the linearized KKT system gave no solution, as when the parameter breaks a tie"
_SELECTED = "Where the solution is not unique, they follow the one that the method selects."


def check_request(game: Game, is_simulated: bool) -> None:
    """Raise `InputError` if the game asks for sensitivities that cannot be given."""
    if game.parametric is None:
        return
    entries, path = sum(each.size for each in game.parametric.values.values()), ("sensitivities",)
    if is_simulated:
        raise InputError("play and behaviours reach no equilibrium to differentiate. Remove this.", path)
    if isinstance(game, FormulaGame) and any(each.integers.any() for each in game.players):
        raise InputError(
            "integer decisions jump, so the equilibrium has no derivatives. Sweep the parameter, or make "
            "them continuous with both bounds at their values.",
            path,
        )
    if not isinstance(game, NashGame):
        if entries > MAX_DIFFERENCED:
            raise InputError(
                f"in kind {game.kind} the game is solved again for each entry of a parameter, and these have "
                f"{entries:,}. Ask for {MAX_DIFFERENCED} at most.",
                path,
            )
        return
    count = sum(len(each.members) * (1 + sum(own.size for own in each.variables)) for each in game.players)
    count += sum(each.size for each in game.expressions.values())
    count += sum(each.excess.size for each in game.shared.values())
    if count * entries > MAX_DERIVATIVES:
        raise InputError(
            f"{count:,} values by {entries:,} entries of parameters are more than {MAX_DERIVATIVES:,} "
            "derivatives. Ask for fewer, or for one number that scales or shifts a whole array.",
            path,
        )


def with_sensitivities(
    result: Result, parametric: Parametric, solve: Callable[[Game], Result], stop: Flag
) -> Result:
    """The result with its sensitivities. `solve` solves a variant of the game as this one was solved."""

    def heed_stop() -> None:
        if stop.is_set():
            raise Interrupted

    def solve_again(game: Game) -> Result:
        found = solve(game)
        heed_stop()
        return found

    if not result.ok:
        return replace(result, sensitivities=_none(parametric, "The run found no solution to differentiate."))
    differences = FiniteDifferences(parametric, solve_again, partial(_undetermined, heed_stop))
    try:
        entries = [
            in_process(partial(_entries, _Point(result, each, parametric, differences, heed_stop)))
            for each in result.equilibria or [result]
        ]
    except Interrupted:
        return replace(
            result, sensitivities=_none(parametric, "The run was interrupted before they were found.")
        )
    equilibria = result.equilibria and [
        replace(each, sensitivities=own) for each, own in zip(result.equilibria, entries, strict=True)
    ]
    return replace(result, sensitivities=entries[0], equilibria=equilibria)


@dataclass(frozen=True)
class _Point:
    """One solution of a result, and the means to differentiate it."""

    result: Result
    found: Result | Equilibrium
    parametric: Parametric
    differences: FiniteDifferences
    heed_stop: Callable[[], None]

    @cached_property
    def fields(self) -> Reported:
        return reported(self.found)


def _entries(point: _Point, context: ActorContext) -> Entries:
    """The sensitivities of one solution."""
    parametric, is_generalized = point.parametric, point.result.concept == "generalized"
    if not isinstance(parametric.game, NashGame):
        return _by_parameter(point, None, "only kind nash has its KKT system differentiated")
    try:
        conditions = ParametricConditions(context, parametric, point.found.strategies)
        if is_generalized and not conditions.is_slack[conditions.first_price :].all():
            return _none(parametric, f"{_CONTINUUM} The normalized one, which newton finds, may have them.")
        if not conditions.choose_pieces():
            return _by_parameter(point, None, _ON_A_KINK)
        if (kkt := KktSensitivities.at(conditions, point.fields, point.heed_stop)) is None:
            return _by_parameter(point, None, "the KKT conditions could not be solved exactly here")
        if is_generalized and kkt.undetermined[: len(numbers(point.found.strategies))].any():
            return _none(parametric, _CONTINUUM)
        return _by_parameter(point, kkt, _NO_SOLUTION if kkt.is_smooth else _ON_A_KINK)
    except SingularMatrix:
        return _by_parameter(point, None, "the KKT system could not be factored")
    except InputError as error:
        return _by_parameter(point, None, f"tracing with the parameters failed ({str(error).rstrip('.')})")


def _undetermined(heed_stop: Callable[[], None], parametric: Parametric, found: Result | Equilibrium) -> Mask:
    """Which numbers of a solution its KKT system shows not to be unique. None is marked without one."""

    def by_kkt(context: ActorContext) -> Mask | None:
        conditions = ParametricConditions(context, parametric, found.strategies)
        kkt = (
            KktSensitivities.at(conditions, reported(found), heed_stop)
            if conditions.choose_pieces()
            else None
        )
        return kkt.undetermined if kkt else None

    if isinstance(parametric.game, NashGame):
        with suppress(SingularMatrix, InputError):
            if (is_open := in_process(by_kkt)) is not None:
                return is_open
    return np.zeros(len(numbers(reported(found))), dtype=bool)


def _by_parameter(point: _Point, kkt: KktSensitivities | None, reason: str) -> Entries:
    """Each parameter's entry: from `kkt` where it can, and else by finite differences for this `reason`."""
    entries, first, budget, base = {}, 0, MAX_DIFFERENCED, numbers(point.fields)
    is_open = kkt.undetermined if kkt and kkt.is_smooth else np.zeros(len(base), dtype=bool)
    for name, parameter in point.parametric.values.items():
        exact = [
            kkt.sides(first + index) if kkt and kkt.is_smooth else None for index in range(parameter.size)
        ]
        first, missing = first + parameter.size, sum(each is None for each in exact)
        is_differenced, remarks, columns = 0 < missing <= budget, [], []
        if is_differenced:
            budget -= missing
            remarks = [f"These are finite differences, good to about three digits, because {reason}."]
            remarks += [] if kkt and kkt.is_smooth else [_SELECTED]
        elif missing:
            remarks = [
                f"For {missing:,} entries there are none: {reason}, and they are too many to solve again."
            ]
        for index, sides in enumerate(exact):
            if sides is None and is_differenced:
                sides = point.differences.sides(base, is_open, name, index)
            columns.append(sides or Sides(*np.full((3, len(base)), np.nan), remarks=remarks))
        method = "finite-differences" if is_differenced else "kkt" if missing < parameter.size else "none"
        entries[name] = _entry(point, name, method, remarks, columns)
    return entries


def _entry(point: _Point, name: str, method: str, remarks: list[str], columns: list[Sides]) -> dict[str, Any]:
    if method == "none":
        return _none(point.parametric, " ".join(remarks))[name]
    parameter = point.parametric.values[name]
    shaped = partial(shaped_like, point.fields, parameter=parameter)
    remarks = [*remarks, *(remark for each in columns for remark in each.remarks)]
    values = shaped([each.both for each in columns])
    if any(
        (~np.isfinite(each.both) & (np.isfinite(each.left) | np.isfinite(each.right))).any()
        for each in columns
    ):
        remarks.append(_ONE_SIDED)
        values |= {side: shaped([getattr(each, side) for each in columns]) for side in ("left", "right")}
    if not remarks and not all(np.isfinite(each.both).all() for each in columns):
        remarks.append(_INFINITE)
    return _heading(point.parametric, name, method, " ".join(dict.fromkeys(remarks))) | values


def _none(parametric: Parametric, message: str) -> Entries:
    return {
        name: _heading(parametric, name, "none", message) | {field: {} for field in FIELDS}
        for name in parametric.values
    }


def _heading(parametric: Parametric, name: str, method: str, message: str) -> dict[str, Any]:
    axes = parametric.values[name].axes
    return {"method": method, "message": message, "axes": axis_names(axes) or [None] * len(axes)}
