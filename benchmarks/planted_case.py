"""A game with its independent check. Games are drawn with sizes near 1, and then stated in other units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from equiplay.sim import Game, Result


class Refuted(Exception):
    """With `is_proof`, the claim was given as proven whatever the level of the certificate."""

    def __init__(self, reason: str, is_proof: bool) -> None:
        super().__init__(reason)
        self.is_proof = is_proof


def expect(holds: Any, reason: str, is_proof: bool = False) -> None:
    if not holds:
        raise Refuted(reason, is_proof)


@dataclass(frozen=True)
class Case:
    name: str
    game: Game
    check: Callable[[Result], None]
    method: Any = "auto"


@dataclass(frozen=True)
class Units:
    """A payoff p is stated as `money * (p + offset)`, and a decision x as `amount * x`."""

    money: float = 1.0
    amount: float = 1.0
    offset: float = 0.0

    @property
    def slack(self) -> float:
        """The gain that refutes, in the drawn game: ten times the default tolerance, and rounding."""
        return 1e-5 + 2e-13 * abs(self.offset)

    def stated(self, payoff: Any) -> Any:
        return self.money * (payoff + self.offset)

    def drawn(self, payoff: Any) -> Any:
        return np.asarray(payoff) / self.money - self.offset


UNITS = [
    Units(),
    Units(money=1e9),
    Units(money=1e-6),
    Units(amount=1e9),
    Units(amount=1e-6),
    Units(money=1e9, amount=1e-6),
    Units(offset=1e8),
]


def units_for(seed: int) -> Units:
    return UNITS[seed % len(UNITS)]


def lowest(cost: Callable[[Any], Any], width: int, reach: float = 1.0) -> float:
    """Over the box of this reach, by a grid and descents from its best points. `cost` takes x[axis]."""
    axis = np.linspace(-1, 1, {1: 4001, 2: 161}.get(width, 25))
    grid = np.reshape(np.meshgrid(*[axis] * width), (width, -1))
    grid = np.hstack([grid * size for size in (np.geomspace(reach, 1, 4) if reach > 1 else [reach])])
    values = cost(grid) + np.zeros(grid.shape[1])
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 400}
    descents = (
        minimize(cost, grid[:, at], method="Nelder-Mead", bounds=[(-reach, reach)] * width, options=options)
        for at in np.argsort(values)[:2]
    )
    return float(min(each.fun for each in descents))


def random_polynomial(random: np.random.Generator, width: int, degree: int) -> Callable[[Any], Any]:
    """It takes a sequence of numbers, arrays or formulas."""
    powers = [each for each in np.ndindex(*[degree + 1] * width) if 0 < sum(each) <= degree]
    terms = list(zip(random.normal(size=len(powers)).tolist(), powers, strict=True))

    def value(x: Any) -> Any:
        total = 0.0
        for term, exponents in terms:
            for axis, exponent in enumerate(exponents):
                term = term * x[axis] ** exponent if exponent else term
            total = total + term
        return total

    return value
