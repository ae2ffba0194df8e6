"""Strategic bidding at nodal prices on PGLib's networks: as a game, and as a direct SCIP model."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyscipopt
from measure import peer

from equiplay.scenarios.formats.matpower import read_case
from equiplay.sim import Game, Market

CASES = {5: "case5_pjm", 14: "case14_ieee", 24: "case24_ieee_rts", 30: "case30_ieee", 39: "case39_epri"}
CASES |= {57: "case57_ieee", 73: "case73_ieee_rts", 118: "case118_ieee", 300: "case300_ieee"}
TIE_BREAK = 0.01
"""Each unit costs this much more than the one before would, so that equal units are not tied."""


@dataclass(frozen=True)
class Network:
    """A DC dispatch: `sum(output) == demand` and `shift @ output <= room`, with a row for each direction."""

    cost: np.ndarray
    capacity: np.ndarray
    demand: float
    shift: np.ndarray
    room: np.ndarray

    @classmethod
    def of(cls, buses: int) -> "Network":
        """A unit's cost is its average at full output. Units without capacity are left out."""
        path = Path(peer("networks", {"name": f"pglib_opf_{CASES[buses]}"})["path"])
        tables = read_case(path.read_bytes(), path.name).tables
        bus, branch = tables["bus"], tables["branch"][tables["branch"][:, 10] > 0]
        runs = (tables["gen"][:, 7] > 0) & (tables["gen"][:, 8] > 0)
        gen, costs = tables["gen"][runs], tables["gencost"][runs]
        at = {number: np.eye(len(bus))[place] for place, number in enumerate(bus[:, 0])}
        incidence = np.array([at[start] - at[end] for start, end in branch[:, :2]])[:, 1:]
        flows = incidence / (branch[:, [3]] * np.where(branch[:, [8]], branch[:, [8]], 1))
        factors = np.pad(flows @ np.linalg.inv(incidence.T @ flows), ((0, 0), (1, 0)))
        shift, loaded = factors @ np.array([at[number] for number in gen[:, 0]]).T, factors @ bus[:, 2]
        cost = costs[:, 4] * gen[:, 8] + costs[:, 5] + TIE_BREAK * np.arange(len(gen))
        room = np.append(branch[:, 5] + loaded, branch[:, 5] - loaded)
        return cls(cost, gen[:, 8], bus[:, 2].sum(), np.vstack([shift, -shift]), room)

    @property
    def bid_cap(self) -> float:
        return 2 * self.cost.max()

    def largest(self, count: int) -> list[int]:
        return np.argsort(-self.capacity, kind="stable")[:count].tolist()

    def game(self, firms: Sequence[Sequence[int]], quadratic: float = 0.0) -> Game:
        """Each firm leads with a bid for each of its units, and the operator's KKT conditions follow.

        Every unit's cost and offer have the further term `quadratic * output**2`.
        """
        market, offers = Market(), self.cost * ~np.isin(np.arange(len(self.cost)), np.concatenate(firms))
        leaders = [market.player(f"firm{number}", leads=True) for number in range(len(firms))]
        for leader, units in zip(leaders, map(list, firms), strict=True):
            bid = leader.variable("bid", len(units), lower=self.cost[units], upper=self.bid_cap)
            offers = bid @ np.eye(len(self.cost))[units] + offers
        operator = market.player("operator")
        output = operator.variable("output", len(self.cost), lower=0, upper=self.capacity)
        energy, congestion = (
            operator.variable("energy"),
            operator.variable("congestion", len(self.room), lower=0),
        )
        price = energy - congestion @ self.shift
        rise = quadratic * output if quadratic else 0.0
        operator.complement("output", offers + 2 * rise - price)
        operator.complement("energy", output.sum() - self.demand)
        operator.complement("congestion", self.room - self.shift @ output)
        for leader, units in zip(leaders, map(list, firms), strict=True):
            leader.maximize(((price - self.cost - rise) * output)[units].sum())
        return market.build()

    def best_profit(self, units: Sequence[int]) -> float:
        """One firm's best profit, by SCIP with its defaults, SOS1 pairs and strong duality."""
        model, count = pyscipopt.Model(), len(self.cost)
        model.hideOutput()

        def pair(slack: Any) -> Any:
            side, multiplier = model.addVar(), model.addVar()
            model.addCons(side == slack)
            model.addConsSOS1([side, multiplier])
            return multiplier

        output, energy = [model.addVar(ub=most) for most in self.capacity], model.addVar(lb=None)
        model.addCons(pyscipopt.quicksum(output) == self.demand)
        congestion = [pair(room - dot(row, output)) for row, room in zip(self.shift, self.room, strict=True)]
        profit = self.demand * energy - dot(self.room, congestion) - dot(self.cost, output)
        for unit in range(count):
            offer = model.addVar(lb=self.cost[unit], ub=self.bid_cap) if unit in units else self.cost[unit]
            rent, loss = pair(self.capacity[unit] - output[unit]), pair(output[unit])
            model.addCons(energy - dot(self.shift[:, unit], congestion) - rent + loss == offer)
            profit -= 0 if unit in units else self.capacity[unit] * rent
        model.setObjective(profit, "maximize")
        model.optimize()
        assert model.getStatus() == "optimal", model.getStatus()
        return model.getObjVal()


def dot(numbers: np.ndarray, variables: list[Any]) -> Any:
    return pyscipopt.quicksum(float(number) * each for number, each in zip(numbers, variables, strict=True))
