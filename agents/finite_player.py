"""A player of a finite game, who holds its own payoffs and says what it regrets."""

from dataclasses import dataclass

from ..sim.numerics.finite.payoffs import Mixed, PayoffTensor


@dataclass(frozen=True)
class ComputeRegret:
    """The reply has a `Regret` for each profile."""

    profiles: list[Mixed]
    tolerance: float


@dataclass(frozen=True)
class Regret:
    """The best action among those that gain more than they are forgiven, or else the best of all."""

    payoff: float
    gap: float
    """The largest gain of any action."""
    action: int
    gain: float
    allowed: float


class FinitePlayer:
    def __init__(self, table: PayoffTensor) -> None:
        self._table = table

    def handle(self, message: ComputeRegret) -> list[Regret]:
        return [self._regret(each, message.tolerance) for each in message.profiles]

    def _regret(self, profile: Mixed, tolerance: float) -> Regret:
        gains, stakes = self._table.regrets(profile)
        allowed = self._table.allowances(profile, stakes, tolerance)
        refuting = gains * (gains > allowed)
        action = int((refuting if refuting.any() else gains).argmax())
        payoff = self._table.payoff(profile)
        return Regret(payoff, float(gains.max()), action, float(gains[action]), float(allowed[action]))
