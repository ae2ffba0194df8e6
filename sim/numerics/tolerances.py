"""The thresholds that several modules share. One that a single module uses is named at that module's top.

Each is relative: it is compared with a scaled quantity, or multiplied by the size of what is compared.
"""

UNIT_ROUNDOFF = 1e-16
"""About the relative error of one floating-point operation. Nothing smaller changes a sum of size 1."""

LAST_DIGITS = 1e-14
"""The rounding error of a short formula. An iteration whose residual is this small cannot improve it."""

ROUNDING = 1e-12
"""The rounding error of a long sum or a linear solve. A smaller difference counts as none."""

CANCELLATION = 1e-9
"""A sum that is this small beside the magnitudes of its terms has cancelled, and counts as zero."""

FEASIBILITY = 1e-9
"""The violation of a constraint up to which a point that has been polished counts as feasible."""

OPTIMALITY = 1e-7
"""The error in the KKT conditions up to which a solver's answer counts as optimal.

IPOPT, OSQP and Clarabel stop at about 1e-8, so this leaves them one digit.
"""

ACTIVE_BOUND = 1e-6
"""The slack below which a bound or an inequality counts as active at a solver's unpolished answer."""

DISTINCT = 1e-4
"""The distance above which two solutions count as different: far above what a converged solve leaves."""
