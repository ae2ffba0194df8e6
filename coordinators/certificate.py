"""The certificate: what each player could gain by deviating, whichever method found the profile."""

import math
from dataclasses import dataclass

import numpy as np

from ..agents.messages import Audit, Findings
from ..sim.model.arrays import Array
from ..sim.model.result import Certificate, Deviation
from ..sim.numerics.program import RUNAWAY
from ..sim.tracing.start import complete, decisions_of
from ..sim.tracing.template import TracedGame
from .floor import Floor

_STARTS, _STARTS_IN_A_CROWD, _CROWD = 12, 4, 100


@dataclass(frozen=True)
class Check:
    certificate: Certificate
    escape: Array | None = None
    """The profile after the best deviation, if that refutes it."""
    unbounded: bool = False

    @property
    def passed(self) -> bool:
        return self.certificate.level in ("global", "local")

    @property
    def gap(self) -> float:
        return math.inf if self.certificate.gap is None else self.certificate.gap


def check(floor: Floor, profile: Array, tolerance: float) -> Check:
    traced = floor.traced
    beyond = np.maximum(traced.lower - profile, profile - traced.upper)
    outside = np.where(traced.is_decision, beyond / traced.size(profile), 0.0)
    if np.nanmax(outside, initial=0.0) > tolerance:
        return _unchecked(
            f"The strategy of {traced.names[traced.owner[np.nanargmax(outside)]]} is outside its bounds."
        )
    profile = complete(traced, decisions_of(traced, np.clip(profile, traced.lower, traced.upper)))
    signals = floor.publish(profile)
    starts = _STARTS if len(traced.names) <= _CROWD else _STARTS_IN_A_CROWD
    groups: list[Findings] = floor.ask_players(lambda seat: Audit(seat.situation(signals), tolerance, starts))
    for form, table, found in zip(traced.templates, traced.tables, groups, strict=True):
        if (found.violation > tolerance).any():
            member, row = np.unravel_index(found.violation.argmax(), found.violation.shape)
            owner = "" if form.labels[row].count("shared constraint") else f" of {table.names[member]}"
            return _unchecked(
                f"The profile breaks {form.labels[row]}{owner}, by {found.violation.max():.1e} of its size."
            )
    for row, excess in zip(traced.shared.labels, _immovable_excess(floor, signals.values), strict=True):
        if excess > 0:
            return _unchecked(f"The profile breaks {row}, which no player can affect.")
    return _conclude(traced, profile, groups)


def _conclude(traced: TracedGame, profile: Array, groups: list[Findings]) -> Check:
    gain, allowed, proven, searched = (
        np.concatenate([getattr(found, name) for found in groups])
        for name in ("gain", "allowed", "proven", "searched")
    )
    names, refuted = traced.names, gain > allowed
    if not np.isfinite(gain).all():
        return _unchecked(
            f"The objective of {names[int(np.argmin(np.isfinite(gain)))]} has no value at this profile."
        )
    gaps, gap = dict(zip(names, gain.tolist(), strict=True)), float(gain.max())
    if refuted.any():
        player = int(np.argmax(np.where(refuted, gain, -1.0)))
        escape = np.where(traced.owner == player, traced.join([found.deviation for found in groups]), profile)
        deviation = Deviation(names[player], traced.strategies(escape)[names[player]], float(gain[player]))
        unbounded = np.abs(escape).max() > RUNAWAY * max(1.0, np.abs(profile).max())
        amount = "without limit" if unbounded else f"{deviation.gain:.6g}"
        message = f"This is no equilibrium: {deviation.player} gains {amount} by deviating."
        return Check(Certificate("refuted", message, gap, gaps, deviation), escape, bool(unbounded))
    if not searched.all():
        return _unchecked(f"No search for a deviation of {names[int(np.argmin(searched))]} ran to its end.")
    if proven.all():
        return Check(
            Certificate(
                "global",
                "No player can gain more than the tolerance, anywhere in its feasible set.",
                gap,
                gaps,
            )
        )
    first, others = names[int(np.argmin(proven))], int((~proven).sum()) - 1
    who = f"{first} and {others:,} more" if others else first
    return Check(
        Certificate(
            "local", f"A search found no gain, but nothing proves that there is none for {who}.", gap, gaps
        )
    )


def _immovable_excess(floor: Floor, signals: Array) -> Array:
    """The excess of shared constraints that no player sees, because their coefficients are all zero."""
    shared = floor.traced.shared
    appraisal = floor.appraise(signals, np.zeros(len(shared)))
    seen = {label for form in floor.traced.templates for label in form.labels}
    unseen = np.array([label not in seen for label in shared.labels], dtype=bool)
    return np.where(shared.equal, np.abs(appraisal.excess), appraisal.excess) * unseen


def _unchecked(message: str) -> Check:
    return Check(Certificate("unchecked", message))
