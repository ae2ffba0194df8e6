"""Random two-stage games, and each player's robust problem as one CVXPY model."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.spatial.distance import cdist

from equiplay.sim import KL, Candidates, ChiSquare, CVaR, Market, TotalVariation, Wasserstein, WorstCase


def risk(ambiguity, costs, nominal, values):
    """The worst mean of convex costs, in its dual form: a term to minimize, and constraints."""
    level, price, bound = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(len(nominal))
    above = [bound >= costs]
    match ambiguity:
        case None:
            return nominal @ costs, []
        case WorstCase():
            return cp.max(costs), []
        case Candidates(distributions):
            return cp.max(np.array(distributions) @ costs), []
        case CVaR(share):
            return level + nominal @ cp.pos(costs - level) / (1 - share), []
        case TotalVariation(radius):
            return level + 2 * radius * price + nominal @ cp.maximum(costs - level, -price), [
                costs - level <= price
            ]
        case ChiSquare(radius):
            return level + np.sqrt(1 + radius) * cp.norm(
                cp.multiply(np.sqrt(nominal), cp.pos(costs - level))
            ), []
        case KL(radius):
            tilt = cp.Variable(len(nominal))
            cone = cp.ExpCone(bound - level, price * np.ones(len(nominal)), tilt)
            return level + (radius - 1) * price + nominal @ tilt, [*above, cone]
        case Wasserstein(radius):
            reach = cp.Variable(len(nominal))
            return radius * price + nominal @ reach, [
                *above,
                reach[:, None] >= bound[None, :] - price * cdist(values, values),
            ]


def random_set(kind, random, count):
    return {
        "none": None,
        "kl": KL(random.uniform(0.05, 2)),
        "chi-square": ChiSquare(random.uniform(0.05, 3)),
        "total-variation": TotalVariation(random.uniform(0.05, 0.6)),
        "wasserstein": Wasserstein(random.uniform(0.05, 0.6)),
        "cvar": CVaR(random.uniform(0.2, 0.9)),
        "worst-case": WorstCase(),
        "candidates": Candidates(random.dirichlet(np.ones(count), 4)),
    }[kind]


KINDS = ["none", "kl", "chi-square", "total-variation", "wasserstein", "cvar", "worst-case", "candidates"]


@dataclass
class Plants:
    """Firms build capacities x, then sell y in several markets, and cover a contract or pay for the
    shortfall.
    """

    nominal: np.ndarray
    values: np.ndarray
    build: np.ndarray
    worth: np.ndarray
    usage: np.ndarray
    bend: float
    sets: list
    must_serve: bool

    @classmethod
    def random(cls, seed, firms, kind, linear=False, count=12, must_serve=False):
        random = np.random.default_rng(seed)
        plants, markets = random.integers(1, 4), random.integers(1, 4)
        return cls(
            random.dirichlet(np.full(count, 5.0)),
            random.uniform(0.3, 1.5, (count, plants + 2)),
            random.uniform(0.5, 2, (firms, plants)),
            random.uniform(3, 8, (firms, markets)),
            random.uniform(0.2, 1, (plants, markets)),
            0.0 if linear else random.uniform(0.3, 1),
            [random_set(kind, random, count) for _ in range(firms)],
            must_serve,
        )

    def game(self, money=1.0, amount=1.0):
        market, (plants, markets) = Market(), self.usage.shape
        columns = {
            "yields": self.values[:, :plants],
            "demand": self.values[:, -2],
            "contract": self.values[:, -1],
        }
        xi = market.scenarios(columns | {"probability": self.nominal})
        firms = market.group("firm", table={"build": self.build, "worth": self.worth})
        each = firms.each
        firms.variable("x", plants, lower=0)
        total = firms.variable("y", markets, lower=0, recourse=True).sum(axis=0) / amount
        firms.variable("short", lower=0, upper=0 if self.must_serve else None, recourse=True)
        x, y, short = each.x / amount, each.y / amount, each.short / amount
        firms.minimize(
            money * (each.build @ x + (self.bend * total - xi.demand * each.worth) @ y + 6 * short)
        )
        firms.subject_to(
            x.sum() <= 20, self.usage @ y <= xi.yields * x, y <= 4 * xi.demand, y.sum() + short >= xi.contract
        )
        if self.sets[0] is not None:
            firms.guard_against(self.sets)
        return market.build()

    def least_cost(self, firm, rivals, fixed=None):
        """`rivals` is what the others sell in each scenario and market."""
        (plants, markets), count = self.usage.shape, len(self.nominal)
        x, y, short = (
            cp.Variable(plants, nonneg=True),
            cp.Variable((count, markets), nonneg=True),
            cp.Variable(count, nonneg=True),
        )
        yields, demand, contract = self.values[:, :plants], self.values[:, -2:-1], self.values[:, -1]
        margin = self.bend * rivals - demand * self.worth[firm]
        costs = self.build[firm] @ x + cp.sum(cp.multiply(margin, y), axis=1) + 6 * short
        costs += self.bend * cp.sum(cp.square(y), axis=1) if self.bend else 0
        objective, constraints = risk(self.sets[firm], costs, self.nominal, self.values)
        constraints += [cp.sum(x) <= 20, y @ self.usage.T <= yields @ cp.diag(x), y <= 4 * demand]
        constraints += [cp.sum(y, axis=1) + short >= contract, *[short == 0] * self.must_serve]
        if fixed is not None:
            constraints.append(x == fixed)
        return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)

    def sales(self, result):
        """By scenario, firm and market."""
        table = result.tables["recourse"]
        return table["value"][table["variable"] == "y"].reshape(len(self.nominal), len(self.build), -1)
