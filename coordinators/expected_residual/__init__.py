"""One profile for a game with random objectives: the robust model and its baselines."""
