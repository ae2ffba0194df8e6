"""The market operator, who owns the shared constraints and sets their prices."""

from functools import cached_property
from typing import Any

import numpy as np

from ..sim.numerics.autodiff.kernel import Kernel
from ..sim.numerics.autodiff.symbolic import gradient, jacobian, suited_to, symbols
from ..sim.tracing.feasible_set import FeasibleSet
from ..sim.tracing.template import Members, SharedRows, Template
from .messages import Appraisal, Appraise, FindConflict, Project, ProjectDirection


class MarketOperator:
    def __init__(
        self, templates: tuple[Template, ...], tables: tuple[Members, ...], shared: SharedRows
    ) -> None:
        self._game, self._equal = (templates, tables, shared), shared.equal
        signals = symbols("signals", shared.function.inputs, suited_to(shared.function.work))
        prices, excess = symbols("prices", len(shared), signals), shared.excess(signals)
        signal_prices = gradient(excess, signals, prices)
        slopes = [jacobian(part, signals) for part in (excess, signal_prices)]
        self._kernel = Kernel([signals, prices], [excess, signal_prices], slopes)

    @cached_property
    def _feasible(self) -> FeasibleSet:
        return FeasibleSet(*self._game)

    def handle(self, message: Appraise | Project | ProjectDirection | FindConflict) -> Any:
        match message:
            case Appraise():
                return self._appraise(message)
            case Project(target, metric, near):
                return self._feasible.project(target, metric, near)
            case ProjectDirection(profile, direction, metric, margin):
                return self._feasible.project_direction(profile, direction, metric, margin)
            case FindConflict(starts):
                return self._feasible.conflict(starts)

    def _appraise(self, message: Appraise) -> Appraisal:
        signals, prices = message.signals[None], message.prices
        if message.steps is not None:
            prices = prices + message.steps * self._kernel(signals, prices[None])[0][0]
            prices = np.where(self._equal, prices, prices.clip(min=0))
        excess, signal_prices, *slopes = self._kernel(signals, prices[None])
        return Appraisal(prices, excess[0], signal_prices[0], *slopes)
