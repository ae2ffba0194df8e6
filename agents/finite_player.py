"""A player of a finite game, who holds its own payoffs and says what it regrets."""

from dataclasses import dataclass

from ..sim.numerics.finite.tables import Mixed, Table


@dataclass(frozen=True)
class Weigh:
    """The reply has, for each profile, the payoff, the best gain, the stake and the best action."""

    profiles: list[Mixed]


class FinitePlayer:
    def __init__(self, table: Table) -> None:
        self._table = table

    def handle(self, message: Weigh) -> list[tuple[float, float, float, int]]:
        return [(self._table.payoff(each), *self._table.regret(each)) for each in message.profiles]
