"""A plug-in. Try: equiplay run pjm-five-bus --plugin custom_bidder.py --set firms.east.behavior=climber"""

from equiplay.agents import Action, Behavior, Observation


class Climber(Behavior):
    """Raises its markup while its profit holds up, and steps back when that falls."""

    def __init__(self, patience: float = 0.95) -> None:
        self.patience, self.rung, self.profit = patience, 0, 0.0

    def act(self, observation: Observation) -> Action:
        return {"markup": observation.space.levels[self.rung]}

    def learn(self, observation: Observation) -> None:
        step = 1 if observation.payoff >= self.patience * self.profit else -1
        self.rung, self.profit = (
            min(max(self.rung + step, 0), len(observation.space.levels) - 1),
            observation.payoff,
        )
