"""Train a bidder by policy gradient with NumPy alone, play it as a behaviour, and certify the result.

It needs the extra `rl`. The file is also a plug-in, for `behavior: {name: softmax-bidder, weights: [...]}`.
"""

import numpy as np

from equiplay.agents import Policy
from equiplay.coordinators import Play, solve
from equiplay.scenarios import load

FIRM = "east"
RIVALS = {"firms.west.behavior": "best-response", "firms.centre.behavior": "best-response"}
OBSERVE = ["public.price"]
TYPICAL_PRICE = 40.0
EPISODES, ROUNDS, LEARNING_RATE = 30, 20, 2.0


def features(observation: np.ndarray) -> np.ndarray:
    return np.append(1.0, observation / TYPICAL_PRICE - 1)


class SoftmaxBidder(Policy):
    """Bids the markup with the highest score. `weights` has a row for each markup in the market's list."""

    def __init__(self, weights: list[list[float]]) -> None:
        super().__init__(self.choose, observe=OBSERVE)
        self.weights = np.array(weights)

    def choose(self, observation: np.ndarray, rng: np.random.Generator) -> int:
        return int(np.argmax(self.weights @ features(observation)))


def train() -> np.ndarray:
    """REINFORCE on each round's profit, with the episode's mean profit as the baseline."""
    from equiplay.coordinators.rl import parallel_env  # playing a policy does not need the extra

    env = parallel_env(load("pjm-five-bus", RIVALS).game, [FIRM], Play(rounds=ROUNDS), observe=OBSERVE)
    markups, rng = env.action_space(FIRM).n, np.random.default_rng(0)
    weights = np.zeros((markups, 2))
    for _ in range(EPISODES):
        (observations, _), gradients, profits = env.reset(), [], []
        while env.agents:
            inputs = features(observations[FIRM])
            odds = np.exp(weights @ inputs)
            chances = odds / odds.sum()
            choice = rng.choice(markups, p=chances)
            observations, rewards, *_ = env.step({FIRM: choice})
            gradients.append(np.outer(np.eye(markups)[choice] - chances, inputs))
            profits.append(rewards[FIRM])
        advantages = (profits - np.mean(profits)) / (np.std(profits) or 1.0)
        weights += LEARNING_RATE * np.tensordot(advantages, gradients, 1) / ROUNDS
    return weights


if __name__ == "__main__":
    trained = train()
    for title, weights in {"untrained": 0 * trained, "trained": trained}.items():
        game = load("pjm-five-bus", RIVALS).game
        result = solve(game, Play(rounds=ROUNDS), behaviors={FIRM: SoftmaxBidder(weights.tolist())})
        print(
            f"{title}: markup {result.strategies[FIRM]['markup']}, "
            f"mean profit {result.objectives[FIRM]:,.0f}, "
            f"gain from deviating {result.certificate.gaps[FIRM]:,.0f}"
        )
    print(f"certificate: {result.certificate.level}")
    print(f"behavior: {{name: softmax-bidder, weights: {trained.round(2).tolist()}}}")
