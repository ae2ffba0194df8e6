"""The players of a repeated game, and for each kind its payoff oracle and the operator of its rounds."""
