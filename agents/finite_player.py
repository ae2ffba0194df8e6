"""The agent of a finite game's player, which computes its regret at mixed profiles."""

from dataclasses import dataclass

from ..sim.numerics.finite.payoffs import Mixed, PayoffTensor


@dataclass(frozen=True)
class ComputeRegret:
    """Request a `Regret` for each of the mixed profiles. `tolerance` sets the allowances."""

    profiles: list[Mixed]
    tolerance: float


@dataclass(frozen=True)
class Regret:
    """A player's expected payoff at a mixed profile, and its gains from deviating to a pure action."""

    payoff: float
    gap: float
    """The largest gain of any action."""
    action: int
    """The best action among those that gain more than their allowance, or else the best of all."""
    gain: float
    """The gain of `action`."""
    allowed: float
    """The allowance of `action`: the gain that counts as none."""


class FinitePlayer:
    """Holds one player's payoff tensor, and answers `ComputeRegret`."""

    def __init__(self, table: PayoffTensor) -> None:
        self._table = table

    def handle(self, message: ComputeRegret) -> list[Regret]:
        return [self._regret(each, message.tolerance) for each in message.profiles]

    def _regret(self, profile: Mixed, tolerance: float) -> Regret:
        gains, sizes = self._table.regrets(profile)
        allowed = self._table.allowances(profile, sizes, tolerance)
        refuting = gains * (gains > allowed)
        action = int((refuting if refuting.any() else gains).argmax())
        payoff = self._table.payoff(profile)
        return Regret(payoff, float(gains.max()), action, float(gains[action]), float(allowed[action]))
