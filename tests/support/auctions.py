"""Small day-ahead markets, written as folders."""

import json
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

from equiplay.agents.power.bids import BidLayout
from equiplay.agents.power.operator import PowerOperator
from equiplay.agents.power.search import Budget
from equiplay.coordinators.power_market.certificate import best_bids
from equiplay.coordinators.power_market.what_ifs import WhatIfPool
from equiplay.scenarios import load


def market(loads, generators, tables=None, times=None, **keys):
    """A scenario at the bus `hub`. `tables` adds files by name, with a semicolon between their rows."""
    times = times or [datetime(2030, 1, 1) + timedelta(hours=hour) for hour in range(len(loads))]
    files = {
        "buses": "name;hub",
        "snapshots": ";".join(["snapshot", *map(str, times)]),
        "loads": "name,bus;town,hub",
        "loads-p_set": ";".join(
            ["snapshot,town", *(f"{at},{mw}" for at, mw in zip(times, loads, strict=True))]
        ),
        "generators": generators,
    }
    Path("grid").mkdir(exist_ok=True)
    for name, text in (files | (tables or {})).items():
        Path(f"grid/{name}.csv").write_text(text.replace(";", "\n") + "\n")
    Path("market.json").write_text(json.dumps({"kind": "power-market", "network": "grid", **keys}))
    return load("market.json")


def plants(*rows):
    """A table of generators at the hub, from (name, MW, cost)."""
    return ";".join(["name,bus,p_nom,marginal_cost", *(f"{name},hub,{mw},{cost}" for name, mw, cost in rows)])


def battery(power, hours, level=0):
    """The table of one lossless storage unit at the hub."""
    return {
        "storage_units": f"name,bus,p_nom,max_hours,state_of_charge_initial;"
        f"battery,hub,{power},{hours},{level}"
    }


def search_on(game, context):
    """Both firms' best bids and gains, and the actors that were asked to clear."""
    layout, asked, ask = BidLayout(game), set(), context.ask
    context.ask = lambda requests: (asked.update(name for name, _ in requests), ask(requests))[1]
    context.hosts_for = lambda _: 2
    context.spawn({"operator": partial(PowerOperator, game)})
    pool = WhatIfPool(context, layout, spread_seconds=0)
    found = best_bids(pool, layout.public_state(1, layout.truthful, None), [0, 1], Budget.of(game))
    return {name: found[firm].gain for firm, name in enumerate("ab")}, asked
