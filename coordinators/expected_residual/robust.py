"""The method `robust-residual`: the distributionally robust expected residual (after Hori, 2023, chapter 5).

It minimizes an upper bound on the largest expected gap over all distributions of the ambiguity set. It then
splits the support where that bound is loose, and minimizes again, until a lower bound meets it.
"""

import math
from dataclasses import replace

from ...sim.model.arrays import Array
from ...sim.model.result import Certificate, Result
from ...sim.numerics.moments.residual import ResidualData
from ...sim.record.events import ActorsStarted, Noted, PhaseStarted
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.expected_residual import TracedResidual
from ..common.coordinator import Coordinator
from ..options import RobustResidual
from ..sdp.client import SdpClient
from .certificate import bound_certificate
from .evaluation import perturbed, with_profile
from .gap_models import GapModels
from .minimization import BoundMinimization
from .worst_case import WorstCase

_TIGHT = 1e-3
"""The support is split no further once the lower bound is within this share of the upper one."""
_PATIENCE, _PROGRESS = 3, 0.9
"""Nor is it once three rounds of splitting have narrowed the bounds by less than a tenth."""
_ROUNDING_SHARE = 1e-6
"""A value below this share of the least scale is rounding error, and no lower bound is claimed for it."""
_CLEARLY_LOWER = 0.9
"""A bound that has not converged replaces one that has only if it is below this share of it."""
_DEFAULT_REGIONS = 32
"""The default `max_regions` of a small game. Further regions seldom lower the bound by a percent."""
_DEFAULT_WORK = 3e4
"""The default limit on regions times decisions times (1 + random entries)^2: some seconds a program."""
_MAX_AFFINE_ENTRIES = 2e6
"""By default the multipliers are constant if affine ones would add more nonzeros than this to the program."""
_MAX_UNBOUNDED_ENTRIES = 4
"""By default, a support that is the whole space is split only up to this dimension."""


class RobustResidualCoordinator(Coordinator):
    """Minimizes the bound on finer and finer partitions of the support, and keeps the lowest."""

    def __init__(self, traced: TracedResidual, method: RobustResidual, context: ActorContext) -> None:
        self._traced, self._method, self._context = traced, method, context
        self._sdp, self._models = SdpClient(context, method.budget), GapModels(traced)
        self._kept: BoundMinimization | None = None
        self._last: BoundMinimization | None = None
        self._steps, self._lower, self._least = 0, 0.0, 0.0
        """`_lower` is a lower bound on the worst case of the kept profile, and `_least` on that of any."""

    def run(self) -> None:
        players = sum(len(each.members) for each in self._traced.game.nash.players)
        self._context.emit(ActorsStarted(players, self._sdp.places))
        if obstacle := self._models.obstacle:
            self._context.emit(Noted(f"The program is not convex, because {obstacle}."))
            limits = self._method.tolerance, self._method.max_iterations
            self._context.emit(PhaseStarted("robust-residual: convex steps", *limits))
        else:
            self._context.emit(PhaseStarted("robust-residual"))
        constant, most, start = self._traced.setting, self._max_regions(), self._traced.start
        scale = self._models.first_scale(start)
        last = self._minimize(replace(constant, regions=(constant.support,) if most else ()), start, scale)
        if most and last.best is None and not last.is_infeasible:
            last, most = self._minimize(constant, start, scale), 0
        self._refine(last, most)
        while self._models.obstacle and (lower := self._descend_from_nearby()):
            self._kept, self._lower = lower, 0.0
            assert lower.best
            if len(lower.data.regions) > 1:  # those regions suit the profile that was left
                lower = self._minimize(last.data, lower.best.x, lower.best.value or scale)
            self._refine(lower if lower.best else self._kept, most)

    def _descend_from_nearby(self) -> BoundMinimization | None:
        """Restart the convex steps near the kept profile. Return a descent that ends lower, if one does."""
        kept = self._kept
        if not kept or not kept.is_converged or not (here := kept.best):
            return None
        if here.value <= self._models.least_scale(here.x):
            return None
        for start in perturbed(kept.data, here.x, here.value):
            new = self._descend(kept.data, start, here.value)
            if new.best and new.best.value < (1 - _TIGHT) * here.value:
                self._last = new
                return new
        return None

    def _descend(self, data: ResidualData, start: Array, scale: float) -> BoundMinimization:
        new = BoundMinimization(data, self._models, self._method, self._sdp, self._context, self._steps)
        new.run(start, scale)
        self._steps = new.steps
        return new

    def _refine(self, last: BoundMinimization, most: int) -> None:
        """Find lower bounds, and split the regions and minimize again while that narrows the bounds."""
        models, strongest, widths = self._models, [], []
        while last.best and self._kept and (kept := self._kept.best):
            worst = WorstCase(last.data, models, last.best)
            lowers = {each: each.mean_gap_at(kept.x) for each in (*strongest, worst)}
            self._lower, strongest = max(lowers.values()), [max(lowers, key=lambda each: lowers[each])]
            self._least = max(self._least, 0.0 if models.obstacle else worst.least_mean_gap())
            widths.append(kept.value - (self._lower if models.obstacle else self._least))
            least_scale, count = models.least_scale(kept.x), len(last.data.regions)
            has_stalled = len(widths) > _PATIENCE and widths[-1] > _PROGRESS * widths[-1 - _PATIENCE]
            if widths[-1] <= _TIGHT * max(kept.value, least_scale) or has_stalled or count >= most:
                return
            if len(regions := worst.finer_regions(most)) == count:
                return
            last = self._minimize(replace(last.data, regions=regions), kept.x, max(kept.value, least_scale))

    def _minimize(self, data: ResidualData, start: Array, scale: float) -> BoundMinimization:
        """Minimize the bound on these regions, and keep the outcome if it is the best so far."""
        new, kept = self._descend(data, start, scale), self._kept
        self._last = new
        if kept is None or kept.best is None or new.is_infeasible:
            self._kept = new
        elif new.best:
            share = _CLEARLY_LOWER ** (kept.is_converged - new.is_converged)
            self._kept = new if new.best.value < share * kept.best.value else kept
        return new

    def _max_regions(self) -> int:
        """The most regions with affine multipliers. It is 0 if the multipliers are to be constant."""
        data, method = self._traced.setting, self._method
        if method.multipliers == "constant":
            return 0
        if method.max_regions:
            return method.max_regions
        if replace(data, regions=(data.support,)).size().entries > data.size().entries + _MAX_AFFINE_ENTRIES:
            return 0
        work = data.rows.shape[1] * (1 + data.randomness) ** 2
        is_split = not data.support.is_whole_space or data.randomness <= _MAX_UNBOUNDED_ENTRIES
        return min(math.ceil(_DEFAULT_WORK / work), _DEFAULT_REGIONS) if is_split else 1

    def result(self) -> Result:
        game, kept, obstacle = self._traced.game, self._kept, self._models.obstacle
        nothing = Certificate("unchecked", "There is no profile to check.")
        result = Result(game.kind, self._method.name, "not-converged", "", self._steps, 0.0, nothing)
        if kept is None:
            return result
        result = replace(result, status="infeasible" if kept.is_infeasible else "not-converged")
        if kept.best is None:
            return replace(result, message=kept.message)
        message, value = kept.message, kept.best.value
        if kept.is_converged:
            result = replace(result, status="converged")
            message = "The model is a linear semidefinite program."
            if obstacle:
                message = f"Sequential convex steps reached a stationary point, because {obstacle}."
        is_rounding = value <= _ROUNDING_SHARE * self._models.least_scale(kept.best.x)
        lower = 0.0 if is_rounding else min(max(self._lower, self._least), value)
        message += f" The value is an upper bound on the worst expected residual, {_form(kept.data)}."
        if (last := self._last) and last is not kept and not last.is_converged:
            message += f" A tighter bound was not reached. {last.message}"
        result = replace(
            result,
            message=message,
            certificate=bound_certificate(kept.is_converged, not obstacle, min(self._least, lower)),
            value=value,
            bounds=[lower, value],
        )
        return with_profile(result, game, kept.best.x)


def _form(data: ResidualData) -> str:
    """The multipliers that a bound uses, in words."""
    if len(data.regions) > 1:
        return f"with affine multipliers on {len(data.regions)} regions of the support"
    return f"with {'affine' if data.regions else 'constant'} multipliers"
