"""Min-max payoffs: how low the others, mixing independently, can hold each player."""

from dataclasses import replace

import numpy as np

from ...sim.model.finite import FiniteGame
from ...sim.model.result import Result, table_of
from ...sim.numerics.autodiff.symbolic import stack, symbols
from ...sim.numerics.finite.payoffs import Mixed, PayoffTensor, contract, mixed_at
from ...sim.numerics.finite.zero_sum import optimal_for_ratio
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.record.events import ActorsStarted, PhaseStarted
from ...sim.runtime.interface import ActorContext
from ..common.certificate import Gaps
from ..common.coordinator import Coordinator
from ..options import Moment
from ..sdp.ball_branching import ROUNDING
from ..sdp.client import SdpClient
from ..sdp.minimum import MinimizationOptions, MomentHierarchy
from .certificate import tables_of


class PunishmentCoordinator(Coordinator):
    def __init__(self, game: FiniteGame, method: Moment, context: ActorContext) -> None:
        self._game, self._method, self._context, self._sdp = (
            game,
            method,
            context,
            SdpClient(context, method.budget),
        )
        self._found: dict[str, tuple[float, float, Mixed]] = {}
        self._doubts: list[str] = []

    def run(self) -> None:
        self._context.emit(ActorsStarted(len(self._game.actions), self._sdp.places))
        for name, table in zip(self._game.actions, tables_of(self._game).players, strict=True):
            self._context.emit(PhaseStarted(f"min-max of {name}"))
            self._found[name] = self._hold_down(name, table)

    def _hold_down(self, name: str, table: PayoffTensor) -> tuple[float, float, Mixed]:
        """Punishers who could correlate are a linear program.

        That bounds the answer, and is it for one punisher.
        """
        shape, player = table.top.shape, table.player
        top, bottom = (
            np.moveaxis(each, player, 0).reshape(shape[player], -1)
            for each in (table.top, np.ones(shape) if table.bottom is None else table.bottom)
        )
        own, joint = optimal_for_ratio(top, bottom) or [np.full(count, 1 / count) for count in top.shape]
        lower, others = (
            float((own @ top / (own @ bottom)).min()),
            [axis for axis in range(len(shape)) if axis != player],
        )
        joint = joint.reshape([shape[axis] for axis in others])
        profile = [joint.sum(axis=tuple(set(range(joint.ndim)) - {axis})) for axis in range(joint.ndim)]
        profile.insert(player, own)
        value = float(np.divide(*table.by_action(profile)).max())
        if value - lower <= (allowed := self._allowed(table, profile)):
            return min(lower, value), value, profile
        supports = [range(1 if axis == player else count) for axis, count in enumerate(shape)]
        obstacle = ""
        for _ in range(3):  # what is allowed depends on the profile, which the search changes
            start, method = np.concatenate([profile[axis][:-1] for axis in others]), self._method
            goal = MinimizationOptions(
                f"min-max of {name}", method.gap_tolerance, max_order=method.max_order, allowed=allowed / 2
            )
            net = replace(table, top=table.top - value * (1.0 if table.bottom is None else table.bottom))
            search = MomentHierarchy(self._sdp, _punishers(net, len(start)), goal, start[None]).run()
            assert search.best is not None
            profile, lower = mixed_at(search.best, supports, shape), max(lower, value + search.lower)
            value, allowed = float(np.divide(*table.by_action(profile)).max()), self._allowed(table, profile)
            obstacle = search.obstacle
            if value - lower <= allowed or not search.is_closed:
                break
        if value - lower > allowed:
            self._doubts.append(
                f"That of {name} lies between {lower:.6g} and {value:.6g}, "
                f"and {obstacle or 'the relaxations are not exact enough'}."
            )
        return min(lower, value), value, profile

    def _allowed(self, table: PayoffTensor, profile: Mixed) -> float:
        """A share of the value and of how the best reply's payoff varies. Unplayed cells do not count."""
        payoffs = table.top if table.bottom is None else table.top / table.bottom
        by_action = np.divide(*table.by_action(profile))
        value, steps = float(by_action.max()), np.diff(np.unique(payoffs))
        spread = contract(np.abs(payoffs - value), profile, table.player)[by_action.argmax()]
        stake = min(abs(value), float(np.ptp(payoffs))) + spread + (steps.min() if len(steps) else 0.0)
        return float(self._method.gap_tolerance * stake + ROUNDING * abs(value))

    def result(self) -> Result:
        game, gaps = self._game, {name: value - lower for name, (lower, value, _) in self._found.items()}
        proven = not self._doubts and len(gaps) == len(game.actions)
        says = (
            "No punishment is lower by more than the tolerance."
            if proven
            else "These punishments are the best of a search."
        )
        rows = [
            (victim, player, action, max(0.0, float(chance)))
            for victim, (_, _, profile) in self._found.items()
            for (player, actions), own in zip(game.actions.items(), profile, strict=True)
            for action, chance in zip(actions, own, strict=True)
            if player != victim
        ]
        table = table_of(["victim", "player", "action", "probability"], rows)
        return Result(
            game.kind,
            "moment",
            "converged" if proven else "not-converged",
            " ".join(["Each min-max payoff is against rivals who mix independently.", *self._doubts]),
            self._sdp.reported,
            0.0,
            Gaps(list(gaps), gaps.values()).certificate("global" if proven else "local", says),
            minmax={name: value + 0.0 for name, (_, value, _) in self._found.items()},
            tables={"punishments": table},
        )


def _punishers(table: PayoffTensor, free: int) -> RationalProgram:
    x = symbols("probability", free)
    left, profile, rows = iter(x.nonzeros()), [], []
    for axis, count in enumerate(table.top.shape):
        own = [] if axis == table.player else [next(left) for _ in range(count - 1)]
        profile.append(np.empty(len(own) + 1, dtype=object))
        for action, chance in enumerate([*own, 1 - sum(own)]):
            profile[-1][action] = chance
        rows += [sum(own) - 1] if len(own) > 1 else []
    terms = [top / bottom for top, bottom in zip(*table.by_action(profile), strict=True)]
    return RationalProgram.of(
        x, 0, terms, stack(rows), np.zeros(len(rows), dtype=bool), np.zeros(free), np.ones(free)
    )
