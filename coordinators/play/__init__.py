"""The method `play`: simulate behaviours round by round, and measure how far that is from equilibrium."""
