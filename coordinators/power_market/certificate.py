"""Check a round of a power market for profitable deviations, by searching each firm's grid of markups."""

from dataclasses import replace

import numpy as np

from ...agents.play.messages import Settlement
from ...agents.play.power import MAX_COMBINATIONS, PowerOracle
from ...sim.model.power import PowerMarket
from ...sim.model.result import Certificate, Deviation
from ...sim.runtime.interface import Handler
from ..common.certificate import Gaps

_PRICE_ROUNDING = 3e-6
"""The gain that is allowed for each MW of a firm's dispatch, since prices are rounded to six decimals."""


def certify_round(
    market: PowerMarket, entries: dict[str, slice], operator: Handler, last: Settlement, tolerance: float
) -> Certificate:
    """Search for a firm that gains by changing its markups in the round `last`.

    `entries` gives each firm's slice of the profile, and `operator` clears the market for every trial. A firm
    may gain `tolerance` times its absolute profit, plus the effect of rounded prices. The level is `global`
    only if the markups are a finite list and every firm's combinations were all tried.
    """
    if not entries:
        return Certificate("global", "There are no firms, so nobody can deviate.", 0.0)
    best, gains, not_exhaustive = {}, {}, []
    for firm, (name, own) in enumerate(entries.items()):
        oracle = PowerOracle(market, firm, operator)
        best[name], gains[name], exhaustive = oracle.search(
            last.public_state, last.profile[own], MAX_COMBINATIONS
        )
        if not exhaustive:
            not_exhaustive.append(name)
    outputs = [np.abs(last.details["dispatch"][market.generators_of(name)]).sum() for name in entries]
    allowances = tolerance * np.abs(last.payoffs) + _PRICE_ROUNDING * np.array(outputs)
    candidates = f"{len(market.markups)} grid points" if market.is_range else "markups"
    coverage = (
        f"The {candidates} of {', '.join(not_exhaustive)} were searched one generator at a time."
        if not_exhaustive
        else f"Every combination of each firm's {candidates} was tried."
    )
    gaps = Gaps(list(gains), gains.values())
    if gainers := [name for name, allowed in zip(gains, allowances, strict=True) if gains[name] > allowed]:
        name = max(gainers, key=gains.__getitem__)
        refuted = gaps.refuted_by(Deviation(name, {"markup": best[name].tolist()}, gains[name]))
        return replace(refuted, message=f"{refuted.message} {coverage}")
    level = "local" if not_exhaustive or market.is_range else "global"
    return gaps.certificate(level, f"No gain was found. {coverage}")
