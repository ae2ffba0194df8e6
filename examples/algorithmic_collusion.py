"""Two Q-learners in the logit price game of Calvano, Calzolari, Denicolo and Pastorello (2020).

Usage: python algorithmic_collusion.py [ROUNDS]. The paper explores at a decay of 4e-6, for over a million
rounds; here the decay follows the rounds. The profit gain is 0 at the Nash profit and 1 at the cartel's.
"""

import sys
import tempfile

import numpy as np

from equiplay.agents import QLearning
from equiplay.coordinators import Play, solve
from equiplay.sim import Market, NashGame, exp, load_result

NASH, MONOPOLY = 1.472927, 1.924981
ROUNDS = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000


def profit(price: float) -> float:
    """Of each firm, when both ask this price."""
    weight = np.exp((2 - price) / 0.25)
    return (price - 1) * weight / (2 * weight + 1)


def price_game() -> NashGame:
    market, margin = Market("logit duopoly"), 0.1 * (MONOPOLY - NASH)
    firms = market.group("firm", count=2)
    prices = market.report("prices", firms.variable("price", lower=NASH - margin, upper=MONOPOLY + margin))
    weights = exp((2 - prices) / 0.25)
    firms.maximize((prices - 1) * weights / (weights.sum() + 1))
    return market.build()


solved = solve(price_game())
print(f"Nash price {solved.strategies['firm1']['price']:.6f} ({solved.certificate.level})")

learner = QLearning(learning_rate=0.15, discount=0.95, decay=8 / ROUNDS, points=15, observe=("prices",))
with tempfile.TemporaryDirectory() as folder:
    solve(price_game(), Play(rounds=ROUNDS, record_every=7), behaviors={"firm": learner}, out=folder)
    payoffs = load_result(folder).tables["payoffs"]
late = payoffs["payoff"][payoffs["round"] > 0.95 * ROUNDS].mean()
print(
    f"profit gain over the last 5% of {ROUNDS:,} rounds: "
    f"{(late - profit(NASH)) / (profit(MONOPOLY) - profit(NASH)):.2f}"
)
