"""The market operator: the agent that holds the shared constraints and updates their prices."""

from functools import cached_property
from typing import Any

import numpy as np

from ..sim.numerics.autodiff.kernel import Kernel
from ..sim.numerics.autodiff.symbolic import gradient, jacobian, prototype_for, symbols
from ..sim.tracing.feasible_set import FeasibleSet
from ..sim.tracing.template import Members, SharedConstraints, Template
from .messages import EvaluateShared, FindConflict, Project, ProjectDirection, SharedConstraintState


class MarketOperator:
    """Evaluates the shared constraints, and projects on the joint feasible set. It uses no objective."""

    def __init__(
        self, templates: tuple[Template, ...], tables: tuple[Members, ...], shared: SharedConstraints
    ) -> None:
        self._game, self._equal = (templates, tables, shared), shared.equal
        signals = symbols("signals", shared.function.inputs, prototype_for(shared.function.work))
        prices, constraints = symbols("prices", len(shared), signals), shared.values(signals)
        signal_prices = gradient(constraints, signals, prices)
        slopes = [jacobian(part, signals) for part in (constraints, signal_prices)]
        self._kernel = Kernel([signals, prices], [constraints, signal_prices], slopes)

    @cached_property
    def _feasible(self) -> FeasibleSet:
        return FeasibleSet(*self._game)

    def handle(self, message: EvaluateShared | Project | ProjectDirection | FindConflict) -> Any:
        """Answer a request. Each message's class describes its reply."""
        match message:
            case EvaluateShared():
                return self._evaluate_shared(message)
            case Project(target, metric, near):
                return self._feasible.project(target, metric, near)
            case ProjectDirection(profile, direction, metric, margin):
                return self._feasible.project_direction(profile, direction, metric, margin)
            case FindConflict(starts):
                return self._feasible.conflict(starts)

    def _evaluate_shared(self, message: EvaluateShared) -> SharedConstraintState:
        signals, prices = message.signals[None], message.prices
        if message.steps is not None:
            prices = prices + message.steps * self._kernel(signals, prices[None])[0][0]
            prices = np.where(self._equal, prices, prices.clip(min=0))
        constraints, signal_prices, *slopes = self._kernel(signals, prices[None])
        return SharedConstraintState(prices, constraints[0], signal_prices[0], *slopes)
