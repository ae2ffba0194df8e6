"""The actors of a power market: its operator, and the payoff oracles of its firms."""
