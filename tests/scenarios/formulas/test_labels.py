"""Variables over tables, keys, and labels in scenario files."""

import copy
import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from support.games import seeds

from equiplay.coordinators import certify, solve
from equiplay.scenarios import load
from equiplay.sim import InputError

NODES = [{"name": "north", "price": 30}, {"name": "south", "price": 35}, {"name": "west", "price": 32}]
PIPES = [
    {"from": "north", "to": "south", "fee": 1},
    {"from": "west", "to": "south", "fee": 2},
    {"from": "north", "to": "west", "fee": 0},
]


def game_of(document):
    Path("game.json").write_text(json.dumps({"kind": "nash", **document}))
    return load("game.json").game


def trader(objective="-sum(flow^2)", tables=None, over="pipe", **keys):
    player = {"variables": {"flow": {"over": over}}, "maximize": objective}
    return {"tables": {"node": NODES, "pipe": PIPES} | (tables or {}), "players": {"trader": player}, **keys}


def reported(formula, **tables):
    """The value of a constant formula in a model with labels."""
    return solve(game_of(trader(tables=tables, expressions={"it": formula}))).expressions["it"]


def flat(value, path=()):
    if not isinstance(value, dict):
        return {path: value}
    return {key: leaf for label, each in value.items() for key, leaf in flat(each, (*path, label)).items()}


def network(seed):
    """Cournot traders with fields on a ring of pipes, over some hours, with storage."""
    random = np.random.default_rng(seed)
    nodes, hours, traders = [f"n{at}" for at in range(5)], [f"h{at}" for at in range(8, 12)], ["a", "b", "c"]
    ends = [(nodes[at], nodes[(at + step) % 5]) for at in range(5) for step in (1, 3)]
    tables = {
        "node": [{"name": name, "slope": random.uniform(1, 3)} for name in nodes],
        "hour": [{"name": name} for name in hours],
        "pipe": [
            {"from": a, "to": b, "capacity": random.uniform(1, 6), "fee": random.random()} for a, b in ends
        ],
        "demand": [{"node": n, "hour": h, "choke": random.uniform(30, 90)} for n in nodes for h in hours],
        "field": [
            {"owner": t, "node": str(random.choice(nodes)), "size": random.uniform(3, 9)} for t in traders * 2
        ],
    }
    player = {
        "table": [{"name": name, "cost": random.uniform(1, 9)} for name in traders],
        "variables": {
            **{name: {"over": ["node", "hour"], "lower": 0} for name in ("sales", "stock")},
            "buy": {"over": ["node", "hour"], "lower": 0, "upper": "reserves[trader][:, None]"},
            "flow": {"over": ["pipe", "hour"], "lower": 0},
        },
        "maximize": "sum(price*sales - cost*buy - buy^2 - stock^2) - sum(pipe.fee @ flow) - sum(flow^2)",
        "constraints": [
            "stock == lag(stock, axis=hour, first=0) + buy - sales"
            " + sum(flow, by=pipe.to) - sum(flow, by=pipe.from)"
        ],
    }
    expressions = {
        "price": "sum(demand.choke, by=[demand.node, demand.hour])"
        " - node.slope[:, None]*sum(trader.sales, axis=0)",
        "reserves": "sum(field.size, by=[field.owner, field.node])",
    }
    shared = {"congestion": "sum(trader.flow, axis=trader) <= pipe.capacity[:, None]"}
    return {"tables": tables, "expressions": expressions, "players": {"trader": player}, "shared": shared}


def potential_prices(document):
    """The prices at the maximum of the game's potential, written entry by entry in CVXPY."""
    tables, traders = document["tables"], document["players"]["trader"]["table"]
    hours, ends = [row["name"] for row in tables["hour"]], [(p["from"], p["to"]) for p in tables["pipe"]]
    slope, potential, constraints = {row["name"]: row["slope"] for row in tables["node"]}, 0, []
    sales, flows = {}, {}
    for who in traders:
        flow = flows[who["name"]] = cp.Variable((len(ends), len(hours)), nonneg=True)
        potential -= cp.sum(np.array([p["fee"] for p in tables["pipe"]]) @ flow) + cp.sum_squares(flow)
        for node in slope:
            buy, stock, sold = (cp.Variable(len(hours), nonneg=True) for _ in range(3))
            size = sum(f["size"] for f in tables["field"] if (f["owner"], f["node"]) == (who["name"], node))
            net = np.array([(b == node) - (a == node) for a, b in ends]) @ flow
            constraints += [buy <= size, stock == cp.cumsum(buy - sold + net)]
            potential -= who["cost"] * cp.sum(buy) + cp.sum_squares(buy) + cp.sum_squares(stock)
            potential -= slope[node] / 2 * cp.sum_squares(sold)
            sales[node] = sales.get(node, 0) + sold
    choke = {(row["node"], row["hour"]): row["choke"] for row in tables["demand"]}
    for node, total in sales.items():
        potential += np.array([choke[node, hour] for hour in hours]) @ total - slope[
            node
        ] / 2 * cp.sum_squares(total)
    constraints.append(sum(flows.values()) <= np.array([[p["capacity"]] for p in tables["pipe"]]))
    cp.Problem(cp.Maximize(potential), constraints).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return {(n, h): choke[n, h] - slope[n] * sales[n].value[at] for n in slope for at, h in enumerate(hours)}


@pytest.mark.parametrize("seed", seeds(12))
def test_shuffling_the_rows_of_every_table_changes_no_labelled_result(seed):
    document, random = network(seed), np.random.default_rng(seed)
    shuffled = copy.deepcopy(document)
    for rows in (*shuffled["tables"].values(), shuffled["players"]["trader"]["table"]):
        random.shuffle(rows)
    first, second = solve(game_of(document)), solve(other := game_of(shuffled))
    assert first.certificate.level == second.certificate.level == "global"
    assert flat(first.expressions["price"]) == approx(potential_prices(document), rel=1e-6)
    for part in ("strategies", "objectives", "expressions", "shadow_prices"):
        assert flat(getattr(second, part)) == approx(flat(getattr(first, part)), rel=1e-7, abs=1e-7)
    assert certify(other, first.strategies).level == "global"


def test_a_key_picks_and_rows_without_names_are_labelled_by_their_keys():
    result = solve(
        game_of(trader("(node.price[pipe.to] - node.price[pipe.from] - pipe.fee) @ flow - sum(flow^2)"))
    )
    assert result.strategies["trader"]["flow"] == approx(
        {"north,south": 2, "west,south": 0.5, "north,west": 1}
    )


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("sum(pipe.fee, by=pipe.to)", {"north": 0, "south": 3, "west": 0}),
        ("sum(1, by=pipe.from)", {"north": 2, "south": 0, "west": 1}),
        ("sum(pipe.fee, by=[pipe.from, pipe.to])['west']", {"north": 0, "south": 2, "west": 0}),
        ("sum(pipe.fee, by=[pipe.from, pipe.to]).T['south', 'north']", 1),
        ("sum(pipe.fee, by=[pipe.from, pipe.to])[pipe.from, pipe.to]['west,south']", 2),
        ("sum(node.price[:, None]*pipe.fee, axis=(0, 1))", 97 * 3),
        ("max(node.price[:, None]*pipe.fee, axis=pipe)", {"north": 60, "south": 70, "west": 64}),
        ("node.price[['west', 'north']]", [32, 30]),
        ("cumsum(node.price, order=-node.price)", {"south": 35, "west": 67, "north": 97}),
        ("lag(node.price, cyclic=True, order=node.price)", {"north": 35, "west": 30, "south": 32}),
        ("lag(node.price, -1, first=7, order=node.price)", {"north": 32, "west": 35, "south": 7}),
        ("len(pipe) + sin(0) + cos(0)", 4),
    ],
)
def test_formulas_of_labels(formula, expected):
    assert reported(formula) == expected


@pytest.mark.parametrize(
    "names",
    [
        [10, 9, 11],
        ["h10", "h9", "h11"],
        ["hour-10", "hour-9", "hour-11"],
        ["2026-02-01", "2025-12-31", "2026-10-01"],
    ],
)
def test_time_runs_in_the_order_of_the_names(names):
    hours = [{"name": name, "load": load} for name, load in zip(names, (2, 1, 4), strict=True)]
    assert reported("cumsum(hour.load)", hour=hours) == dict(zip(map(str, names), (3, 1, 7), strict=True))


def test_keys_may_be_numbers_and_labels_any_text():
    bus = [{"name": 7, "price": 1}, {"name": 0, "price": 2}, {"name": "in #1 (a^2", "price": 4}]
    assert reported("sum(bus.price[line.to]*[1, 10])", bus=bus, line=[{"to": 0}, {"to": 7}]) == 12
    assert reported("bus.price['in #1 (a^2']", bus=bus) == 4


def test_a_key_into_two_tables_is_refused_until_the_user_says_which():
    hubs = [{"name": "west"}, {"name": "south"}]
    with pytest.raises(InputError, match=r"'node' or 'hub'. Say which, as in by=node\[pipe.to\]"):
        reported("sum(pipe.fee, by=pipe.to)", hub=hubs)
    assert reported("sum(pipe.fee, by=hub[pipe.to])", hub=hubs) == {"west": 0, "south": 3}


@pytest.mark.parametrize(
    ("objective", "says"),
    [
        ("node.price @ flow", "an axis over 'node' with one over 'pipe'"),
        ("sum(node.price*flow)", "an axis over 'node' with one over 'pipe'"),
        ("sum([node.price, flow])", "an axis over 'node' with one over 'pipe'"),
        ("sum(sum(flow, by=pipe.to)*flow)", "an axis over 'node' with one over 'pipe'"),
        ("sum(sum(node.price, by=pipe.to))", "an axis over 'node' with one over 'pipe'"),
        ("sum(flow[pipe.to])", "holds 'south', which is no name in 'pipe'"),
        ("node.price['nort']*sum(flow)", "Did you mean 'north'"),
        ("pipe.to @ flow", "'to' is 'south' in this row"),
        ("sum(cumsum(node.price))*sum(flow)", "no evident order"),
        ("sum(lag(flow))", "say what comes before the first entry"),
        ("hour.load[22]*sum(flow)", "could be a name or a position"),
        ("sum(cumsum(hour.load))*sum(flow)", "begin at 22 and wrap around"),
        ("sum(flow, axis=node)", "has no axis over 'node'"),
    ],
)
def test_what_could_mislead_is_refused(objective, says):
    hours = [{"name": hour % 24, "load": 1} for hour in range(22, 30)]
    with pytest.raises(InputError, match=says):
        game_of(trader(objective, {"hour": hours}))


def test_a_bound_over_another_table_and_an_unknown_table_are_refused():
    document = trader()
    document["players"]["trader"]["variables"]["flow"]["upper"] = "node.price"
    with pytest.raises(InputError, match=r"flow\.upper: this combines"):
        game_of(document)
    with pytest.raises(InputError, match=r"flow\.over: there is no table 'pipes'\. Did you mean 'pipe'"):
        game_of(trader(over="pipes"))


def test_without_over_tables_combine_by_position_and_results_are_lists():
    document = trader("(node.price + pipe.fee) @ flow - sum(flow^2)/2")
    document["players"]["trader"]["variables"]["flow"] = {"size": 3}
    assert solve(game_of(document)).strategies["trader"]["flow"] == approx([31, 37, 32])


def test_a_key_that_names_no_row_gets_file_line_column_and_the_nearest_name():
    Path("pipes.csv").write_text("from,to\nnorth,south\n\nwest,suoth\n")
    with pytest.raises(InputError, match=r"pipes.csv:4: column 'to' holds 'suoth'.*Did you mean 'south'"):
        game_of(trader("sum(sum(flow, by=pipe.to)^2)", {"pipe": "pipes.csv"}))


def test_members_pick_by_their_own_keys_and_are_summed_by_them():
    """Two Cournot firms in the south and a monopoly in the west, in two hours."""
    firms = [{"name": "a", "node": "south"}, {"name": "b", "node": "west"}, {"name": "c", "node": "south"}]
    document = {
        "tables": {"node": NODES, "hour": [{"name": "day", "more": 6}, {"name": "night", "more": 0}]},
        "expressions": {"price": "(node.price[:, None] + hour.more - sum(firm.q, by=firm.node)).T"},
        "players": {
            "firm": {"table": firms, "variables": {"q": {"over": "hour"}}, "maximize": "price[:, node] @ q"}
        },
    }
    document["players"]["firm"]["table"] = "firms.csv"
    Path("firms.csv").write_text("NAME,NODE\n" + "".join(f"{row['name']},{row['node']}\n" for row in firms))
    strategies = solve(game_of(document)).strategies
    assert strategies["a"]["q"] == approx({"day": 41 / 3, "night": 35 / 3})
    assert strategies["b"]["q"] == approx({"day": 19, "night": 16})


@pytest.mark.parametrize("place", ["bound", "constraint", "shared"])
def test_inf_in_a_column_is_no_limit(place):
    Path("pipes.csv").write_text("name;capacity\n;MW\nopen;inf\nnarrow;1 500\n")
    document = trader("sum(4000*flow - flow^2)", {"pipe": "pipes.csv"})
    if place == "bound":
        document["players"]["trader"]["variables"]["flow"]["upper"] = "0.5*pipe.capacity"
    elif place == "constraint":
        document["players"]["trader"]["constraints"] = ["0.5*pipe.capacity >= flow"]
    else:
        document["shared"] = {"limit": "trader.flow <= 0.5*pipe.capacity"}
    result = solve(game_of(document))
    assert result.certificate.level == "global"
    assert result.strategies["trader"]["flow"] == approx({"open": 2000, "narrow": 750})
    with pytest.raises(InputError, match=r"can only be a bound.*'capacity' holds inf at pipes.csv:3"):
        game_of(trader("pipe.capacity @ flow", {"pipe": "pipes.csv"}))


@pytest.mark.parametrize("names", [["30.01", "31.01", "01.02"], ["1.8", "1.9", "1.10"], ["t-2", "t-1", "t0"]])
def test_names_whose_order_could_be_misread_need_a_column_to_sort_by(names):
    with pytest.raises(InputError, match="no evident order"):
        reported("cumsum(day.load)", day=[{"name": name, "load": 1} for name in names])


def test_rows_that_a_text_column_labels_go_by_those_labels():
    rows = [{"hour": "h2", "load": 2}, {"hour": "h1", "load": 1}]
    assert reported("cumsum(t.load)", t=rows) == {"h1": 1, "h2": 3}


def test_numbers_are_never_positions_in_one_place_and_names_in_another():
    with pytest.raises(InputError, match="'bus' has no names that they could be"):
        reported("bus.price[line.to]", bus=[{"id": 1, "price": 1}, {"id": 2, "price": 2}], line=[{"to": 1}])
    document = trader("sum(sum(flow, by=pipe.to))", {"node": [{"name": 1}], "pipe": [{"to": 1}]})
    document["players"]["trader"]["variables"]["flow"] = {"size": 1}
    with pytest.raises(InputError, match="a column of numbers holds positions, and by takes names"):
        game_of(document)


def test_sensitivities_of_labelled_shadow_prices():
    """Each flow sits at the cap, where its price is 10 - cap."""
    shared = {"limit": "trader.flow <= cap"}
    document = trader("sum(10*flow - flow^2/2)", parameters={"cap": 3}, sensitivities=["cap"], shared=shared)
    prices = solve(game_of(document)).sensitivities["cap"]["shadow_prices"]["limit"]
    assert prices == approx({"north,south": -1, "west,south": -1, "north,west": -1})
