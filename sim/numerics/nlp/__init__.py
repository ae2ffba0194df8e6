"""Linear, quadratic and nonlinear programs, and the solvers behind them."""
