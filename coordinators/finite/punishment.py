"""Min-max payoffs: the lowest payoff to which rivals who mix independently can hold each player."""

from dataclasses import replace

import numpy as np

from ...sim.model.finite import FiniteGame
from ...sim.model.result import Result, table_of
from ...sim.numerics.autodiff.symbolic import stack, symbols
from ...sim.numerics.finite.payoffs import Mixed, PayoffTensor, contract, profile_at
from ...sim.numerics.finite.zero_sum import optimal_for_ratio
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.record.events import ActorsStarted, PhaseStarted
from ...sim.runtime.interface import ActorContext
from ..common.certificate import Gaps
from ..common.coordinator import Coordinator
from ..options import Moment
from ..sdp.ball_branching import VALUE_ROUNDING
from ..sdp.client import SdpClient
from ..sdp.minimum import MinimizationOptions, MomentHierarchy
from .certificate import payoff_tensors

_MAX_SEARCHES = 3
"""The most global searches for one player. Each changes the profile, and with it the allowed gap."""


class PunishmentCoordinator(Coordinator):
    """Finds each player's min-max payoff, and the rivals' mixed strategies that enforce it."""

    def __init__(self, game: FiniteGame, method: Moment, context: ActorContext) -> None:
        self._game, self._method, self._context = game, method, context
        self._sdp = SdpClient(context, method.budget)
        self._found: dict[str, tuple[float, float, Mixed]] = {}
        """What `_minmax` returned for each player so far."""
        self._open_gaps: list[str] = []
        """A sentence for each player whose bounds do not meet."""

    def run(self) -> None:
        self._context.emit(ActorsStarted(len(self._game.actions), self._sdp.places))
        for name, table in zip(self._game.actions, payoff_tensors(self._game).players, strict=True):
            self._context.emit(PhaseStarted(f"min-max of {name}"))
            self._found[name] = self._minmax(name, table)

    def _minmax(self, name: str, table: PayoffTensor) -> tuple[float, float, Mixed]:
        """A lower bound on the player's min-max payoff, an upper bound, and a profile that enforces that.

        Rivals who could correlate their actions would play a two-player zero-sum game against the player.
        Its value is a lower bound, and is exact for one rival. The moment hierarchy closes what gap is left.
        """
        shape, player, method = table.numerator.shape, table.player, self._method
        tensors = table.numerator, np.ones(shape) if table.denominator is None else table.denominator
        numerator, denominator = (np.moveaxis(each, player, 0).reshape(shape[player], -1) for each in tensors)
        own, joint = optimal_for_ratio(numerator, denominator) or [np.full(n, 1 / n) for n in numerator.shape]
        lower = float((own @ numerator / (own @ denominator)).min())
        others = [axis for axis in range(len(shape)) if axis != player]
        joint = joint.reshape([shape[axis] for axis in others])
        profile = [joint.sum(axis=tuple(set(range(joint.ndim)) - {axis})) for axis in range(joint.ndim)]
        profile.insert(player, own)
        value = float(np.divide(*table.by_action(profile)).max())
        if value - lower <= (allowed := self._allowance(table, profile)):
            return min(lower, value), value, profile
        supports = [range(1 if axis == player else count) for axis, count in enumerate(shape)]
        obstacle = ""
        for _ in range(_MAX_SEARCHES):
            start = np.concatenate([profile[axis][:-1] for axis in others])
            options = MinimizationOptions(
                f"min-max of {name}", method.gap_tolerance, max_order=method.max_order, allowed=allowed / 2
            )
            net = replace(
                table,
                numerator=table.numerator - value * (1.0 if table.denominator is None else table.denominator),
            )
            program = _punishment_program(net, len(start))
            search = MomentHierarchy(self._sdp, program, options, start[None]).run()
            assert search.best is not None
            profile, lower = profile_at(search.best, supports, shape), max(lower, value + search.lower)
            value = float(np.divide(*table.by_action(profile)).max())
            allowed, obstacle = self._allowance(table, profile), search.obstacle
            if value - lower <= allowed or not search.is_closed:
                break
        if value - lower > allowed:
            self._open_gaps.append(
                f"That of {name} lies between {lower:.6g} and {value:.6g}, "
                f"and {obstacle or 'the relaxations are not exact enough'}."
            )
        return min(lower, value), value, profile

    def _allowance(self, table: PayoffTensor, profile: Mixed) -> float:
        """The gap between the bounds up to which a min-max payoff counts as proven.

        It is the tolerance times a scale, plus rounding error. The scale adds the value (at most the range of
        the payoffs), the best response's mean absolute deviation from it, and the least step between payoffs.
        """
        payoffs = table.numerator if table.denominator is None else table.numerator / table.denominator
        by_action = np.divide(*table.by_action(profile))
        value, steps = float(by_action.max()), np.diff(np.unique(payoffs))
        spread = contract(np.abs(payoffs - value), profile, table.player)[by_action.argmax()]
        scale = min(abs(value), float(np.ptp(payoffs))) + spread + (steps.min() if len(steps) else 0.0)
        return float(self._method.gap_tolerance * scale + VALUE_ROUNDING * abs(value))

    def result(self) -> Result:
        game, gaps = self._game, {name: value - lower for name, (lower, value, _) in self._found.items()}
        proven = not self._open_gaps and len(gaps) == len(game.actions)
        if proven:
            level, claim = "global", "No punishment is lower by more than the tolerance."
        else:
            level, claim = "local", "These punishments are the best of a search."
        rows = [
            (victim, player, action, max(0.0, float(probability)))
            for victim, (_, _, profile) in self._found.items()
            for (player, actions), own in zip(game.actions.items(), profile, strict=True)
            for action, probability in zip(actions, own, strict=True)
            if player != victim
        ]
        return Result(
            game.kind,
            "moment",
            "converged" if proven else "not-converged",
            " ".join(["Each min-max payoff is against rivals who mix independently.", *self._open_gaps]),
            self._sdp.reported,
            0.0,
            Gaps(list(gaps), gaps.values()).certificate(level, claim),
            minmax={name: value + 0.0 for name, (_, value, _) in self._found.items()},
            tables={"punishments": table_of(["victim", "player", "action", "probability"], rows)},
        )


def _punishment_program(table: PayoffTensor, free: int) -> RationalProgram:
    """The program that minimizes the largest payoff of the player's actions.

    Its `free` variables are each rival's probabilities but the last.
    """
    x = symbols("probability", free)
    unused, profile, constraints = iter(x.nonzeros()), [], []
    for axis, count in enumerate(table.numerator.shape):
        own = [] if axis == table.player else [next(unused) for _ in range(count - 1)]
        profile.append(np.empty(len(own) + 1, dtype=object))
        for action, probability in enumerate([*own, 1 - sum(own)]):
            profile[-1][action] = probability
        constraints += [sum(own) - 1] if len(own) > 1 else []
    payoffs = [
        numerator / denominator for numerator, denominator in zip(*table.by_action(profile), strict=True)
    ]
    equal = np.zeros(len(constraints), dtype=bool)
    return RationalProgram.of(x, 0, payoffs, stack(constraints), equal, np.zeros(free), np.ones(free))
