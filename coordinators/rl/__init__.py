"""Any game that `play` takes, as a PettingZoo environment. It needs the extra `rl`."""

try:
    from .environment import GameEnv, parallel_env
except ModuleNotFoundError as error:
    if (error.name or "").partition(".")[0] not in ("gymnasium", "pettingzoo"):
        raise
    raise ModuleNotFoundError(
        "Reinforcement learning needs PettingZoo and Gymnasium. Install them: pip install 'equiplay[rl]'",
        name=error.name,
    ) from None

__all__ = ["GameEnv", "parallel_env"]
