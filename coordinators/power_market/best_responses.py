"""Seek an equilibrium of one auction by best responses in turn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...agents.power.search import Budget
from ...sim.model.arrays import Array
from ...sim.model.result import Status
from .certificate import allowances, best_bids
from .what_ifs import WhatIfPool


@dataclass(frozen=True)
class Ending:
    """Where the best responses ended."""

    status: Status
    profile: Array
    cycle: Sequence[Array] = ()
    """If they cycle, the profile after each move of the cycle."""


def respond_in_turn(
    pool: WhatIfPool,
    public_state: Array,
    firms: Sequence[int],
    budget: Budget,
    tolerance: float,
    max_sweeps: int,
    on_sweep: Callable[[float], None] = lambda _: None,
) -> Ending:
    """Let `firms` move in turn from the profile in `public_state`, until none gains or a profile repeats.

    A firm moves only if it gains more than a certificate allows. `on_sweep` gets the largest gain of each
    sweep, relative to that firm's profit.
    """
    public_state, layout = public_state.copy(), pool.layout
    profile, moves, seen = layout.profile(public_state), list[Array](), dict[bytes, int]()
    for _ in range(max_sweeps):
        seen[profile.tobytes()], before, largest = len(moves), len(moves), 0.0
        for firm in firms:
            found = best_bids(pool, public_state, [firm], budget)[firm]
            if found.gain <= 0:
                continue
            settled = pool.settle(public_state)
            if found.gain > allowances(settled, tolerance)[firm]:
                largest = max(largest, found.gain / (abs(float(settled.payoffs[firm])) + found.gain))
                profile[layout.entries[firm]] = found.bid
                moves.append(profile.copy())
        on_sweep(largest)
        if len(moves) == before:
            return Ending("converged", profile)
        if (first := seen.get(profile.tobytes())) is not None:
            return Ending("cycling", profile, moves[first:])
    return Ending("not-converged", profile)
