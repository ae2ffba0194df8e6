"""The agent of small leaders over large followers. It holds the leaders' own formulas, and no KKT system."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.autodiff.kernel import Kernel
from ...sim.numerics.autodiff.symbolic import jacobian, stack, substitute
from ...sim.numerics.verification.allowance import Allowance
from ...sim.tracing.template import Members, Template
from ..messages import ComputeSignalTerms
from ..player.derivatives import PlayerDerivatives


@dataclass(frozen=True)
class DifferentiateLeader:
    """Ask for a leader's `LeaderSlopes` at its strategy x, and at the signals that it reads."""

    member: int
    x: Array
    signals: Array


@dataclass(frozen=True)
class LeaderSlopes:
    """A leader's cost and own constraints, and their partial derivatives by its decisions and by signals."""

    values: Array
    by_x: Array
    by_signals: Any
    """A sparse matrix, with a column for each signal that it reads."""
    terms_by_x: Array
    """The derivatives of its terms in the signals that it writes."""


@dataclass(frozen=True)
class ComputeAllowance:
    """Ask for the gain that is within the tolerance for the move to `there`, or else for any move."""

    here: DifferentiateLeader
    there: DifferentiateLeader | None
    tolerance: float


class NestedLeaderAgent:
    """Evaluates the formulas of some leaders of one group. It keeps no state between requests."""

    def __init__(self, template: Template, members: Members) -> None:
        self._derivatives, parts = PlayerDerivatives(template, members), template.sparse_parts()
        stated = len(template.exact_equal) - len(template.shared_rows)
        rows = stack([parts.exact_cost, parts.exact_constraints[:stated, 0]])
        (rows,) = substitute([rows], parts.rest, parts.rest - parts.own)  # `rest` is now whole signals
        slopes = [jacobian(rows, parts.x), jacobian(rows, parts.rest), jacobian(parts.terms, parts.x)]
        self._kernel = Kernel(parts[:3], [rows], slopes)
        self._allowance = Allowance(stack([parts.x, parts.rest]), parts.data, rows[:1])

    def handle(self, message: ComputeSignalTerms | DifferentiateLeader | ComputeAllowance) -> Any:
        """Answer a request. Each message's class describes its reply."""
        data, own = self._derivatives.members.data, slice(self._derivatives.template.decisions)
        with np.errstate(all="ignore"):
            match message:
                case ComputeSignalTerms():
                    return self._derivatives.signal_terms(message)
                case DifferentiateLeader(member, x, signals):
                    values, by_x, by_signals, terms = self._kernel(x[None], signals[None], data[member][None])
                    return LeaderSlopes(
                        values[0], by_x.dense()[0, :, own], by_signals.matrix(), terms.dense()[0, :, own]
                    )
                case ComputeAllowance(here, there, tolerance):
                    point, context = np.append(here.x, here.signals)[None], data[here.member][None]
                    if there is None:
                        return float(self._allowance.at(tolerance, point, context)[0])
                    moved = np.append(there.x, there.signals)[None]
                    return float(self._allowance.for_move(tolerance, point, moved, context)[0])
