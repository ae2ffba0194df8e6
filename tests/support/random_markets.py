"""Markets with random demand, and their worst expected residual from a grid of outcomes.

Nothing here uses the solvers under test: a gap is a projection by bisection, and the worst case is a program
over the probabilities of the grid's points.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import linprog

from equiplay.sim import Market, ResidualGame


@dataclass(frozen=True)
class RandomMarket:
    """Firm i earns (exposure[i] @ outcome - cost[i] - slope * total - curve[i] * q^2) * q, for 0 <= q <= cap.

    The slope is 1 + tilt @ (outcome - mean). The total may be limited by `quota`, or fixed at it. The support
    is the box or the ellipsoid that reaches `reach` standard deviations from `mean + offset`.
    """

    exposure: Any
    cost: Any
    mean: Any
    covariance: Any
    reach: float = 3.0
    offset: Any = 0.0
    is_ellipsoid: bool = False
    cap: Any = np.inf
    quota: float = np.inf
    is_quota_fixed: bool = False
    curve: Any = 0.0
    tilt: Any = 0.0
    gamma1: float = 0.0
    gamma2: float = 1.0
    exact: bool = False
    alpha: float = 1.0

    @classmethod
    def cournot(cls, firms: int) -> "RandomMarket":
        """The example of the manual."""
        moments = np.array([20.0]), np.array([[9.0]])
        return cls(np.ones((firms, 1)), np.zeros(firms), *moments, 10 / 3, gamma1=0.1, gamma2=1.5)

    @classmethod
    def random(cls, seed: int, firms: int, entries: int, **changes: Any) -> "RandomMarket":
        """Costs are whole numbers, so some firms tie."""
        random = np.random.default_rng(seed)
        root = random.normal(size=(entries, entries)) + 3 * np.eye(entries)
        deviations, exact = np.linalg.norm(root, axis=1), seed % 4 == 3
        drawn = cls(
            random.dirichlet(np.ones(entries), firms),
            random.integers(0, 12, firms).astype(float),
            np.full(entries, 20.0),
            root @ root.T,
            random.uniform(2, 4) + (entries - 1) ** 0.5,
            0.3 * deviations * random.uniform(-1, 1),
            seed % 3 == 1,
            np.where(random.random(firms) < 0.4, random.uniform(1, 30, firms) / firms, 50.0),
            random.uniform(5, 15) if seed % 5 in (1, 2, 4) else np.inf,
            seed % 5 == 4,
            gamma1=0.0 if exact else random.choice([0, 0.2]),
            gamma2=1.0 if exact else random.choice([1, 1.5]),
            exact=exact,
        )
        return replace(
            drawn,
            **({"quota": min(drawn.quota, 0.9 * drawn.cap.sum())} if drawn.is_quota_fixed else {}) | changes,
        )

    def game(self, money: float = 1.0, amount: float = 1.0) -> ResidualGame:
        """The game in other units, in which alpha is `alpha * amount**2 / money`."""
        market, centre, firms = Market(), self.mean + self.offset, len(self.cost)
        half = self.reach * np.sqrt(self.covariance.diagonal())
        support: dict[str, Any] = {"lower": centre - half, "upper": centre + half}
        if self.is_ellipsoid:
            support = {"ellipsoids": [(centre, self.reach**2 * self.covariance)]}
        outcome = market.random("outcome", mean=self.mean, covariance=self.covariance, **support)
        columns = {"cost": self.cost, "curve": self.curve, "cap": self.cap}
        table = {name: value + np.zeros(firms) for name, value in columns.items() if np.isfinite(value).all()}
        firm = market.group("firm", table=table | {"exposure": self.exposure})
        q = firm.variable("q", lower=0, upper=amount * firm.cap if "cap" in table else None)
        total = q.sum() / amount
        slope = 1 + ((outcome - self.mean) * self.tilt).sum() if np.any(self.tilt) else 1
        margin = firm.exposure @ outcome - firm.cost - slope * total
        if np.any(self.curve):
            margin = margin - firm.curve * (q / amount) ** 2
        firm.maximize(money * margin * q / amount)
        if np.isfinite(self.quota):
            market.share("quota", total == self.quota if self.is_quota_fixed else total <= self.quota)
        return market.build_residual(self.gamma1, self.gamma2, self.exact)

    def gaps(self, q: Any, outcomes: Any) -> Any:
        """The regularized gap of the profile q in each outcome."""
        slope = 1 + ((outcomes - self.mean) * self.tilt).sum(axis=1, keepdims=True)
        force = slope * (q.sum() + q) + 3 * self.curve * q**2 + self.cost - outcomes @ self.exposure.T
        target = q - self.alpha * force
        high = np.full((len(outcomes), 1), 2 * np.abs(target).max() + 1e3)
        low = -high * self.is_quota_fixed
        for _ in range(80 if np.isfinite(self.quota) else 0):
            is_over = (target - (price := (low + high) / 2)).clip(0, self.cap).sum(axis=1)[
                :, None
            ] > self.quota
            low, high = np.where(is_over, price, low), np.where(is_over, high, price)
        step = (target - low).clip(0, self.cap) - q
        return -(force * step).sum(axis=1) - (step**2).sum(axis=1) / (2 * self.alpha)

    def grid(self, points: int) -> Any:
        """About this many outcomes of the support, with its boundary."""
        entries = len(self.mean)
        cube = np.array(list(product(np.linspace(-1, 1, round(points ** (1 / entries))), repeat=entries)))
        if not self.is_ellipsoid:
            return self.mean + self.offset + self.reach * cube * np.sqrt(self.covariance.diagonal())
        ball = cube / np.linalg.norm(cube, axis=1, keepdims=True).clip(min=1)
        return self.mean + self.offset + self.reach * ball @ np.linalg.cholesky(self.covariance).T

    def worst_case(self, q: Any, points: int = 2001) -> float:
        """The largest expected gap of q over the ambiguity set's distributions on the grid.

        It is a linear program. In several dimensions the constraints on the moments are added as cuts.
        """
        outcomes = self.grid(points)
        u = np.linalg.solve(np.linalg.cholesky(self.covariance), (outcomes - self.mean).T)
        gaps, identity = self.gaps(q, outcomes), np.eye(len(u))
        equations = [(np.ones(len(gaps)), 1.0), *((row, 0.0) for row in u if not self.gamma1)]
        if self.exact:
            equations += [(u[a] * u[b], identity[a, b]) for a in range(len(u)) for b in range(a + 1)]
        cuts = [(row**2, self.gamma2) for row in u]
        while True:
            answer = linprog(-gaps / gaps.max(), *zip(*cuts, strict=True), *zip(*equations, strict=True))
            mean, (variances, axes) = u @ answer.x, np.linalg.eigh(u * answer.x @ u.T)
            if variances[-1] > self.gamma2 + 1e-6:
                cuts.append(((axes[:, -1] @ u) ** 2, self.gamma2))
            elif np.linalg.norm(mean) > self.gamma1**0.5 + 1e-6:
                cuts.append((mean @ u / np.linalg.norm(mean), self.gamma1**0.5))
            else:
                return float(gaps @ answer.x)
