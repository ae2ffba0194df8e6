"""Refine an approximate equilibrium of a finite game by a semismooth Newton method."""

import numpy as np

from ...model.arrays import Array
from ..tolerances import LAST_DIGITS, UNIT_ROUNDOFF
from .payoffs import Mixed, PayoffTensors, contract

_LEAST_PROBABILITY = 1e-15
"""A guess's probabilities are raised to this, so that they are positive and can be normalized."""
_ZERO_CUTOFFS = (1e-7, 1e-14, 0.0)
"""Probabilities up to the first are set to zero. If that gives no equilibrium, the next is tried."""


def payoffs_and_jacobian(tables: PayoffTensors, flat: Array) -> tuple[Array, Array]:
    """Every action's expected payoff, and their Jacobian, at the concatenated probabilities `flat`."""
    ends = np.cumsum([0, *tables.shape])
    profile, payoffs, jacobian = np.split(flat, ends[1:-1]), [], np.zeros((len(flat), len(flat)))
    for own, table in enumerate(tables.players):
        top, bottom = table.by_action(profile)
        payoffs.append(top / bottom)
        along = [-1 if axis == own else 1 for axis in range(len(profile))]
        net = table.numerator
        if table.denominator is not None:
            net = (net - payoffs[-1].reshape(along) * table.denominator) / bottom.reshape(along)
        for other in set(range(len(profile))) - {own}:
            block = contract(net, profile, own, other)
            rows, columns = slice(ends[own], ends[own + 1]), slice(ends[other], ends[other + 1])
            jacobian[rows, columns] = block if own < other else block.T
    return np.concatenate(payoffs), jacobian


def polish(tables: PayoffTensors, guess: Mixed) -> Mixed | None:
    """Solve min(probability, regret) = 0 from `guess`, for normalized tables.

    A second attempt weighs the regrets more, which favours smaller supports. Returns None unless an attempt
    ends at an equilibrium.
    """
    owner = np.repeat(np.arange(len(guess)), tables.shape)
    owns = (owner[:, None] == np.arange(len(guess))).astype(float)
    guess = [each.clip(min=_LEAST_PROBABILITY) for each in guess]
    for weight in (1.0, 30.0):
        flat = np.concatenate([each / each.sum() for each in guess])
        with np.errstate(all="ignore"):
            payoffs, jacobian = payoffs_and_jacobian(tables, flat)
            values = np.array([payoffs[owner == player].max() for player in range(len(guess))])
            for _ in range(25):
                regrets = values[owner] - payoffs
                idle = flat < weight * regrets
                residual = np.append(np.where(idle, flat, regrets), flat @ owns - 1)
                if not UNIT_ROUNDOFF < np.abs(residual).max() < 1e3 or not np.isfinite(jacobian).all():
                    break
                rows = np.where(idle[:, None], np.eye(len(flat), len(residual)), np.hstack([-jacobian, owns]))
                sums = np.pad(owns.T, ((0, 0), (0, len(guess))))
                step = np.linalg.lstsq(np.vstack([rows, sums]), -residual)[0]
                flat, values = flat + step[: len(flat)], values + step[len(flat) :]
                payoffs, jacobian = payoffs_and_jacobian(tables, flat)
                if np.abs(step).max() < LAST_DIGITS:
                    break
        if (found := round_to_equilibrium(tables, np.split(flat, np.cumsum(tables.shape)[:-1]))) is not None:
            return found
    return None


def on_same_supports(first: Array, second: Array, profile: Mixed) -> Mixed:
    """Solve two players' indifference conditions on the supports of `profile`, to remove its error.

    `first` and `second` are their payoffs. A profile whose supports do not determine it is returned as it is.
    """
    rows, columns = (np.flatnonzero(each > 0) for each in profile)
    if len(rows) != len(columns):
        return profile
    exact, cut = [np.zeros(len(each)) for each in profile], np.ix_(rows, columns)
    for own, support, payoffs in zip(exact, (rows, columns), (second[cut].T, first[cut]), strict=True):
        system = np.vstack([np.ones(len(rows)), payoffs[1:] - payoffs[:1]])
        try:
            own[support] = np.linalg.solve(system, np.eye(1, len(rows))[0])
        except np.linalg.LinAlgError:
            return profile
    return exact if all((each >= 0).all() for each in exact) else profile


def round_to_equilibrium(tables: PayoffTensors, profile: Mixed) -> Mixed | None:
    """Set tiny probabilities to zero and renormalize. Return the profile if it is an equilibrium, or None."""
    for cutoff in _ZERO_CUTOFFS:
        kept = [np.where(each > cutoff, each, 0.0) for each in profile]
        if all(0.5 < each.sum() < 2 for each in kept):
            kept = [each / each.sum() for each in kept]
            if tables.is_equilibrium(kept):
                return kept
    return None
