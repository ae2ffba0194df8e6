"""From near an equilibrium to the equilibrium, by Newton's method."""

import numpy as np

from ...model.arrays import Array
from .payoffs import Mixed, PayoffTensors, contract


def payoffs_and_slopes(tables: PayoffTensors, flat: Array) -> tuple[Array, Array]:
    """Every action's payoff, and its derivative by every probability."""
    ends = np.cumsum([0, *tables.shape])
    profile, payoffs, slopes = np.split(flat, ends[1:-1]), [], np.zeros((len(flat), len(flat)))
    for own, table in enumerate(tables.players):
        top, bottom = table.by_action(profile)
        payoffs.append(top / bottom)
        along = [-1 if axis == own else 1 for axis in range(len(profile))]
        net = (
            table.top
            if table.bottom is None
            else (table.top - payoffs[-1].reshape(along) * table.bottom) / bottom.reshape(along)
        )
        for other in set(range(len(profile))) - {own}:
            block = contract(net, profile, own, other)
            slopes[ends[own] : ends[own + 1], ends[other] : ends[other + 1]] = (
                block if own < other else block.T
            )
    return np.concatenate(payoffs), slopes


def polish(tables: PayoffTensors, guess: Mixed) -> Mixed | None:
    """Solve min(probability, regret) = 0 for normalized tables. None unless the answer is an equilibrium."""
    owner = np.repeat(np.arange(len(guess)), tables.shape)
    owns = (owner[:, None] == np.arange(len(guess))).astype(float)
    for weight in (1.0, 30.0):
        flat = np.concatenate([each.clip(min=1e-15) / each.clip(min=1e-15).sum() for each in guess])
        with np.errstate(all="ignore"):
            payoffs, slopes = payoffs_and_slopes(tables, flat)
            values = np.array([payoffs[owner == player].max() for player in range(len(guess))])
            for _ in range(25):
                regrets = values[owner] - payoffs
                idle = flat < weight * regrets
                residual = np.append(np.where(idle, flat, regrets), flat @ owns - 1)
                if not 1e-16 < np.abs(residual).max() < 1e3 or not np.isfinite(slopes).all():
                    break
                rows = np.where(idle[:, None], np.eye(len(flat), len(residual)), np.hstack([-slopes, owns]))
                step = np.linalg.lstsq(
                    np.vstack([rows, np.pad(owns.T, ((0, 0), (0, len(guess))))]), -residual
                )[0]
                flat, values = flat + step[: len(flat)], values + step[len(flat) :]
                payoffs, slopes = payoffs_and_slopes(tables, flat)
                if np.abs(step).max() < 1e-14:
                    break
        if (found := cleaned(tables, np.split(flat, np.cumsum(tables.shape)[:-1]))) is not None:
            return found
    return None


def cleaned(tables: PayoffTensors, profile: Mixed) -> Mixed | None:
    """The profile without rounding error in its zeros, if that is an equilibrium."""
    for floor in (1e-7, 1e-14):
        kept = [np.where(each > floor, each, 0.0) for each in profile]
        if all(0.5 < each.sum() < 2 for each in kept) and tables.is_equilibrium(
            kept := [each / each.sum() for each in kept]
        ):
            return kept
    return None
