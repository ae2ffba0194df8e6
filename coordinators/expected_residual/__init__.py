"""Kind `expected-residual`: one profile for a Nash game whose objectives hold random vectors.

The game is traced as a variational inequality: F(x, u) stacks the players' gradients, u is random, and the
feasible set is a polyhedron Ax <= b. The residual of a profile in one outcome is its regularized gap.
"""
