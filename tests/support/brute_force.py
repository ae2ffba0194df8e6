"""Random small leader-follower games, and their best responses by trying every active set."""

import itertools
from dataclasses import dataclass

import numpy as np

from equiplay.sim import Market


@dataclass
class Bilevel:
    """Leader i minimizes z'Q[i]z / 2 + c[i]'z over z = (all x, y), with -1 <= x <= 1.

    The followers obey 0 <= y, 0 <= My + Nx + q, complementary. M is positive definite, and no leader's
    cost need be convex.
    """

    Q: np.ndarray
    c: np.ndarray
    M: np.ndarray
    N: np.ndarray
    q: np.ndarray
    width: int

    @classmethod
    def random(cls, seed, leaders):
        random = np.random.default_rng(seed)
        width, m = random.integers(1, 3), random.integers(2, 5)
        total = leaders * width + m
        Q, root = random.normal(size=(leaders, total, total)), random.normal(size=(m, m))
        Q = (Q + Q.transpose(0, 2, 1)) * 0.3 + np.eye(total) * random.choice([0, 1, 2])
        M = root @ root.T + 0.5 * np.eye(m)
        return cls(
            Q,
            random.normal(size=(leaders, total)),
            M,
            random.normal(size=(m, leaders * width)),
            random.normal(size=m) / 2,
            int(width),
        )

    def game(self, cost_unit=1.0, follower_unit=1.0, quantity_unit=1.0):
        market = Market()
        leaders = [market.player(f"leader{index}", leads=True) for index in range(len(self.Q))]
        xs = [
            each.variable("x", self.width, lower=-quantity_unit, upper=quantity_unit) / quantity_unit
            for each in leaders
        ]
        follower = market.player("follower")
        y = follower.variable("y", len(self.q), lower=0) / quantity_unit
        parts = [*xs, y]
        cuts = np.split(np.arange(len(self.c[0])), self.width * np.arange(1, len(parts)))
        pushes = sum(self.N[:, cut] @ x for cut, x in zip(cuts, xs, strict=False)) + self.q
        follower.minimize(follower_unit * (y @ self.M @ y / 2 + pushes @ y))
        for leader, Q, c in zip(leaders, self.Q, self.c, strict=True):
            blocks = list(zip(cuts, parts, strict=True))
            leader.minimize(
                cost_unit
                * sum((sum(Q[np.ix_(i, j)] @ b for j, b in blocks) / 2 + c[i]) @ a for i, a in blocks)
            )
        return market.build()

    def cost(self, leader, z):
        return z @ self.Q[leader] @ z / 2 + self.c[leader] @ z

    def response(self, x):
        for basic in itertools.product([False, True], repeat=len(self.q)):
            y, basic = np.zeros(len(self.q)), np.array(basic)
            y[basic] = np.linalg.solve(self.M[np.ix_(basic, basic)], -(self.N @ x + self.q)[basic])
            if min(y.min(), (self.M @ y + self.N @ x + self.q).min()) > -1e-10:
                return y

    def least_cost(self, leader, x):
        """The minimum is stationary on some face, and every face is a choice for each pair and each bound."""
        n, m = len(x), len(self.q)
        eye, slack = np.eye(n + m), np.hstack([self.N, self.M])
        mine = range(leader * self.width, (leader + 1) * self.width)
        choices = [[[], [(eye[i], -1)], [(eye[i], 1)]] if i in mine else [[(eye[i], x[i])]] for i in range(n)]
        for j in range(m):
            at_zero, tight = (eye[n + j], 0), (slack[j], -self.q[j])
            choices.append([[at_zero], [tight], [at_zero, tight]])
        least = np.inf
        for face in itertools.product(*choices):
            rows, targets = (
                np.array(side, dtype=float) for side in zip(*itertools.chain(*face), strict=True)
            )
            matrix = np.block([[self.Q[leader], rows.T], [rows, np.zeros((len(rows), len(rows)))]])
            z = np.linalg.lstsq(matrix, np.append(-self.c[leader], targets))[0][: n + m]
            lowest = min(z[n:].min(), (slack @ z + self.q).min(), 1 - np.abs(z[:n]).max())
            if lowest > -1e-9 and np.abs(rows @ z - targets).max() < 1e-9:
                least = min(least, self.cost(leader, z))
        return least
