"""Seeded markets of real size, as the scenario files and tables that a user would write."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np

Table = dict[str, np.ndarray]
RAMP = np.array([0.05, 0.25, 0.8, 1.0])
SHAPE = 180 - 45 * np.cos(2 * np.pi * (np.arange(24) - 2) / 24)
BASE_LOAD = 4 + 2.2 * np.sin(2 * np.pi * np.arange(24) / 24)
LINE_LIMIT = np.maximum(BASE_LOAD + 0.3, 4.1)
_STORAGE_AND_RAMPS = """
      - "g[:, 1:] - g[:, :-1] <= (ramp*cap)[:, None]"
      - "g[:, :-1] - g[:, 1:] <= (ramp*cap)[:, None]"
      - level[1:] == level[:-1] + 0.9*charge[1:] - out[1:]
      - level[0] == level[-1] + 0.9*charge[0] - out[0]
"""


@dataclass(frozen=True)
class LargeMarket:
    scenario: str
    tables: dict[str, Table]

    def write(self, folder: str | Path) -> Path:
        """Write the files, and return the scenario's path."""
        for name, table in self.tables.items():
            heading = [
                f"{key}[{entry}]" if cells.ndim > 1 else key
                for key, cells in table.items()
                for entry in range(cells[0].size)
            ]
            with open(Path(folder, f"{name}.csv"), "w", newline="") as file:
                columns = [each for cells in table.values() for each in cells.reshape(len(cells), -1).T]
                rows = zip(
                    *(
                        each if each.dtype.kind == "U" else [f"{cell:.10g}" for cell in each]
                        for each in columns
                    ),
                    strict=True,
                )
                csv.writer(file, lineterminator="\n").writerows([heading, *rows])
        path = Path(folder, "market.yaml")
        path.write_text(self.scenario.lstrip())
        return path


def investment(hours: int, seed: int = 0) -> LargeMarket:
    """Five Cournot firms with three thermal technologies, wind and storage."""
    random = np.random.default_rng(seed)
    scenario = f"""
kind: nash
parameters: {{ramp: {RAMP.tolist()}, is_wind: [0, 0, 0, 1]}}
tables: {{hour: hours.csv}}
expressions:
  price: hour.choke - 2*(sum(sum(firm.g, axis=0), axis=0) + sum(firm.out - firm.charge, axis=0))
players:
  firm:
    table: firms.csv
    variables:{_fleet(4, hours)}
    maximize: price @ (sum(g, axis=0) + out - charge) - sum(cost @ g) - {hours}*(invest @ cap)
    constraints:
      - "g <= cap[:, None]*(1 - is_wind[:, None]*(1 - hour.wind))"{_STORAGE_AND_RAMPS}"""
    return LargeMarket(scenario, {"hours": _hours(random, hours), "firms": _firms(random, 5, 4)})


def asymmetric(hours: int, seed: int = 0) -> LargeMarket:
    """Five suppliers of imperfect substitutes, whose game has no potential."""
    random = np.random.default_rng(seed)
    scenario = f"""
kind: nash
parameters: {{ramp: {RAMP[:3].tolist()}}}
tables: {{hour: hours.csv}}
expressions:
  sales: sum(firm.g, axis=1) + firm.out - firm.charge
players:
  firm:
    table: firms.csv
    variables:{_fleet(3, hours)}
    maximize: >
      (hour.choke - 2*(effect @ sales)) @ (sum(g, axis=0) + out - charge)
      - sum(cost @ g) - {hours}*(invest @ cap)
    constraints:
      - "g <= cap[:, None]"{_STORAGE_AND_RAMPS}"""
    effect = np.where(np.eye(5, dtype=bool), 1.0, random.uniform(0, 0.4, (5, 5)).round(2))
    firms = _firms(random, 5, 3) | {"effect": effect}
    return LargeMarket(scenario, {"hours": {"choke": _hours(random, hours)["choke"]}, "firms": firms})


def pipelines(nodes: int, traders: int = 10, seed: int = 0) -> LargeMarket:
    """Cournot traders who buy at their own fields, and pay congestion prices on a mesh of one-way pipes."""
    random = np.random.default_rng(seed)
    start = np.tile(np.arange(nodes), 3)
    end = (start + np.append(np.ones(nodes, dtype=int), random.integers(2, 12, 2 * nodes))) % nodes
    turned = (np.arange(3 * nodes) >= nodes) & (random.random(3 * nodes) < 0.5)
    start, end = np.where(turned, end, start), np.where(turned, start, end)
    scenario = f"""
kind: nash
tables: {{node: nodes.csv, pipe: pipes.csv}}
expressions:
  price: node.choke - node.slope*sum(trader.sales, axis=0)
players:
  trader:
    table: traders.csv
    variables:
      buy: {{size: {nodes}, lower: 0, upper: field}}
      sales: {{size: {nodes}, lower: 0}}
      flow: {{size: {len(start)}, lower: 0}}
    maximize: price @ sales - sum(cost*buy + rise/2*buy^2) - pipe.fee @ flow
    constraints:
      - >
        buy + flow @ (max(0, 1 - abs(pipe.end[:, None] - node.id))
        - max(0, 1 - abs(pipe.start[:, None] - node.id))) == sales
shared:
  congestion: sum(trader.flow, axis=0) <= pipe.capacity
"""
    demand = {"choke": random.integers(350, 550, nodes), "slope": random.uniform(10, 30, nodes).round(1)}
    pipes = {
        "capacity": random.integers(20, 70, len(start)),
        "fee": random.uniform(5, 20, len(start)).round(1),
    }
    fields = random.integers(40, 110, (traders, nodes)) * (random.random((traders, nodes)) < 0.04)
    costs = {"cost": random.integers(55, 90, traders), "rise": random.uniform(0.3, 0.6, traders).round(2)}
    tables = {"nodes": {"id": np.arange(nodes)} | demand, "pipes": {"start": start, "end": end} | pipes}
    return LargeMarket(scenario, tables | {"traders": costs | {"field": fields}})


def tidy_pipelines(nodes: int, traders: int = 10, seed: int = 0) -> LargeMarket:
    """The market of `pipelines`, written with named nodes, keys and a long table of fields."""
    scenario = """
kind: nash
tables: {node: tidy-nodes.csv, pipe: tidy-pipes.csv, field: tidy-fields.csv}
expressions:
  reserves: sum(field.capacity, by=[field.trader, field.node])
  price: node.choke - node.slope*sum(trader.sales, axis=0)
players:
  trader:
    table: tidy-traders.csv
    variables:
      buy: {over: node, lower: 0, upper: "reserves[trader]"}
      sales: {over: node, lower: 0}
      flow: {over: pipe, lower: 0}
    maximize: price @ sales - sum(cost*buy + rise/2*buy^2) - pipe.fee @ flow
    constraints:
      balance: buy + sum(flow, by=pipe.to) - sum(flow, by=pipe.from) == sales
shared:
  congestion: sum(trader.flow, axis=0) <= pipe.capacity
"""
    numbered = pipelines(nodes, traders, seed).tables
    node, pipe, trader = (dict(numbered[name]) for name in ("nodes", "pipes", "traders"))
    places, owners = (
        np.char.add("n", node.pop("id").astype(str)),
        np.char.add("t", np.arange(traders).astype(str)),
    )
    who, where = np.nonzero(sizes := trader.pop("field"))
    tidy = {
        "tidy-nodes": {"name": places} | node,
        "tidy-pipes": {"from": places[pipe.pop("start")], "to": places[pipe.pop("end")]} | pipe,
        "tidy-traders": {"name": owners} | trader,
        "tidy-fields": {"trader": owners[who], "node": places[where], "capacity": sizes[who, where]},
    }
    return LargeMarket(scenario, numbered | tidy)


def fringe(plants: int, hours: int, seed: int = 0) -> LargeMarket:
    """Three Cournot firms and price takers, with an auctioneer."""
    random = np.random.default_rng(seed)
    scenario = f"""
kind: nash
tables: {{hour: hours.csv}}
expressions:
  price: hour.choke - 2*(sum(big.q, axis=0) + sum(fringe.q, axis=0))
players:
  big:
    table: firms.csv
    variables: {{q: {{size: {hours}, lower: 0}}}}
    maximize: (price - cost) @ q
  fringe:
    table: plants.csv
    variables: {{q: {{size: {hours}, lower: 0, upper: capacity}}}}
    maximize: (market.p - cost) @ q
  market:
    variables: {{p: {{size: {hours}}}}}
    minimize: sum((p - price)^2)
"""
    small = {
        "cost": random.uniform(20, 100, plants).round(2),
        "capacity": (random.uniform(20, 60, plants) / plants).round(4),
    }
    big = {"cost": random.uniform(20, 40, 3).round(2)}
    return LargeMarket(
        scenario, {"hours": {"choke": _hours(random, hours)["choke"]}, "firms": big, "plants": small}
    )


def chargers(count: int, seed: int = 0) -> LargeMarket:
    """Electric cars that charge under a price that rises with the mean load, and a line limit."""
    random = np.random.default_rng(seed)
    scenario = f"""
kind: nash
tables: {{hour: hours.csv}}
expressions:
  load: hour.base + sum(ev.x, axis=0)/{count}
  price: 0.05 + 0.02*load
players:
  ev:
    table: cars.csv
    variables:
      x: {{size: 24, lower: 0, upper: "rate*max(0, min(1, min(hour.id - arrive + 1, leave - hour.id)))"}}
    minimize: price @ x + 0.002*sum(x^2)
    constraints: [sum(x) == need]
shared:
  line: load <= hour.limit
"""
    cars = {"need": random.uniform(5, 24, count).round(1), "rate": random.choice([3.7, 7.4, 11], count)}
    cars |= {"arrive": random.integers(5, 11, count), "leave": random.integers(18, 24, count)}
    hours = {"id": np.arange(24), "base": BASE_LOAD.round(6), "limit": LINE_LIMIT.round(6)}
    return LargeMarket(scenario, {"hours": hours, "cars": cars})


def uncertain_investment(
    scenarios: int, firms: int = 4, ambiguity: str = "none", seed: int = 0
) -> LargeMarket:
    """Cournot firms that invest before demand and the fuel price are known, and then dispatch a day."""
    random = np.random.default_rng(seed)
    scenario = f"""
kind: two-stage
parameters: {{burns_gas: [0, 1, 1]}}
tables: {{hour: hours.csv}}
scenarios: {{table: scenarios.csv}}
expressions:
  price: demand*hour.choke - 2*sum(sum(firm.g, axis=0), axis=0)
players:
  firm:
    table: firms.csv
    variables: {{cap: {{size: 3, lower: 0}}}}
    maximize: -24*(invest @ cap)
    recourse:
      variables: {{g: {{size: [3, 24], lower: 0}}}}
      maximize: price @ sum(g, axis=0) - sum((cost*(1 + burns_gas*(fuel - 1))) @ g)
      constraints: ["g <= cap[:, None]"]
    ambiguity: {ambiguity}
"""
    draws = {
        "demand": random.lognormal(0, 0.1, scenarios).round(3),
        "fuel": random.lognormal(0, 0.3, scenarios).round(3),
    }
    costs = {key: cells for key, cells in _firms(random, firms, 3).items() if key != "power"}
    return LargeMarket(scenario, {"hours": {"choke": SHAPE.round(1)}, "scenarios": draws, "firms": costs})


def transport(plants: int, markets: int, scenarios: int, seed: int = 0) -> LargeMarket:
    """A stochastic linear program: capacities, and then a transport problem."""
    random = np.random.default_rng(seed)
    scenario = f"""
kind: two-stage
tables: {{plant: plants.csv}}
scenarios: {{table: scenarios.csv}}
players:
  planner:
    variables: {{cap: {{size: {plants}, lower: 0}}}}
    minimize: plant.invest @ cap
    recourse:
      variables: {{x: {{size: [{plants}, {markets}], lower: 0}}, short: {{size: {markets}, lower: 0}}}}
      minimize: sum(plant.ship*x) + 30*sum(short)
      constraints: ["sum(x, axis=1) <= cap", "sum(x, axis=0) + short >= demand"]
"""
    costs = {
        "invest": random.uniform(3, 6, plants).round(2),
        "ship": random.uniform(0.2, 10, (plants, markets)).round(2),
    }
    demand = (random.uniform(5, 45, markets) * random.lognormal(0, 0.25, (scenarios, markets))).round(1)
    return LargeMarket(scenario, {"plants": costs, "scenarios": {"demand": demand}})


def _fleet(technologies: int, hours: int) -> str:
    return f"""
      cap: {{size: {technologies}, lower: 0}}
      g: {{size: [{technologies}, {hours}], lower: 0}}
      charge: {{size: {hours}, lower: 0, upper: power}}
      out: {{size: {hours}, lower: 0, upper: power}}
      level: {{size: {hours}, lower: 0, upper: 4*power}}"""


def _hours(random: np.random.Generator, count: int) -> Table:
    hour = np.arange(count)
    season = 1 + 0.12 * np.cos(2 * np.pi * hour / 8760)
    weather = np.convolve(random.normal(size=count + 99), 0.95 ** np.arange(100), "valid") / 3.2
    choke = SHAPE[hour % 24] * season + random.normal(0, 4, count)
    return {"choke": choke.round(1), "wind": (1 / (1 + np.exp(0.9 - weather))).round(2)}


def _firms(random: np.random.Generator, count: int, technologies: int) -> Table:
    spread = random.uniform(0.85, 1.15, (2, count, 4))
    cost, invest = (spread * np.array([[11, 45, 80, 0.5], [45, 14, 3.5, 17]])[:, None]).round(2)[
        ..., :technologies
    ]
    return {"cost": cost, "invest": invest, "power": random.uniform(0.5, 2, count).round(2)}
