"""The default behaviour."""

from .base import Action, Behavior, Observation


class BestResponse(Behavior):
    """Plays the best reply to what the rivals do now."""

    def act(self, observation: Observation) -> Action:
        return observation.best_response()
