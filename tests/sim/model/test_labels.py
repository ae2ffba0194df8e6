"""Tables, pandas objects and NumPy's functions in Python models."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from equiplay.coordinators import solve
from equiplay.sim import Candidates, InputError, Market, Scenarios, cumsum, lag
from equiplay.sim.model.formula import evaluate

FIRMS = pd.DataFrame(
    {
        "cost": [10.0, 20.0, 30.0],
        "note": ["old", None, 3.5],
        "built": pd.to_datetime(["2001", "2011", "2021"]),
    },
    index=pd.Index(["north", "west", "south"], name="firm"),
)
TAX = pd.Series({"west": 8.0, "south": 0.0, "north": 0.0})


def outputs(table, payoff, **bounds):
    market = Market()
    firms = market.group("firms", table=table)
    firms.maximize(payoff(firms, firms.variable("q", **bounds)))
    return {name: own["q"] for name, own in solve(market.build()).strategies.items()}


@pytest.mark.parametrize(
    "taxed",
    [lambda q: TAX * q, lambda q: q * TAX, lambda q: np.multiply(TAX, q), lambda q: (TAX + q) * q - q**2],
)
def test_a_series_is_aligned_by_its_labels(taxed):
    found = outputs(FIRMS, lambda firms, q: (100 - firms.cost - q) * q - taxed(q))
    assert found == approx({"north": 45, "west": 36, "south": 35})


def test_bounds_and_columns_are_aligned_too():
    caps = pd.Series({"south": 1.0, "north": np.inf, "west": 2.0})
    found = outputs({"cost": FIRMS.cost, "tax": TAX}, lambda f, q: (100 - f.cost - f.tax - q) * q, upper=caps)
    assert found == approx({"north": 45, "west": 2, "south": 1})


def test_a_column_of_a_sorted_frame_still_matches_its_own_rows():
    frame = FIRMS.reset_index().rename(columns={"firm": "name"})
    found = outputs(frame.sort_values("name"), lambda _, q: (100 - frame["cost"].iloc[::-1] - q) * q)
    assert found == approx({"north": 45, "west": 40, "south": 35})


@pytest.mark.parametrize(
    ("series", "says"),
    [
        (TAX.rename({"west": "wets"}), "'wets', which is no name in 'firms'. Did you mean 'west'"),
        (TAX.drop("south"), "no entry for 'south'"),
        (pd.concat([TAX, TAX[:1]]), "twice"),
        (TAX.replace(8.0, np.nan).rename("tax"), "in row 'west', column 'tax' holds nan"),
    ],
)
def test_a_series_that_cannot_be_aligned_is_refused(series, says):
    with pytest.raises(InputError, match=says):
        outputs(FIRMS, lambda _, q: series * q)
    with pytest.raises(InputError, match=says):
        outputs(FIRMS, lambda _, q: q, upper=series)


def test_a_nan_names_its_column_and_row_once_the_column_is_used():
    table = FIRMS.assign(rise=[1.0, np.nan, 1.0])
    assert outputs(table, lambda firms, q: (firms.cost - q) * q)["west"] == approx(10)
    with pytest.raises(InputError, match="in row 'west', column 'rise' holds nan"):
        outputs(table, lambda firms, q: firms.rise * q)


def test_a_data_frame_is_aligned_on_both_axes_and_numpy_functions_take_formulas():
    market = Market()
    hour, firms = market.table("hour", ["day", "night"]), market.group("firms", table=FIRMS)
    q = firms.variable("q", over=hour, lower=1e-3, start=1)
    value = pd.DataFrame({"night": [1, 2, 3], "day": [4, 5, 6]}, index=["west", "south", "north"])
    firms.maximize((value * np.log(q) - q).sum(axis=hour))
    strategies = solve(market.build()).strategies
    assert all(strategies[name]["q"] == approx(value.loc[name].to_dict()) for name in value.index)


def test_keys_and_a_multiindex_in_python():
    market = Market()
    node = market.table("node", pd.Series({"a": 1.0, "b": 5.0, "c": 9.0}, name="price"))
    index = pd.MultiIndex.from_tuples([("a", "b"), ("a", "c"), ("b", "c")], names=["from", "to"])
    pipe = market.table("pipe", pd.DataFrame({"fee": [2.0, 0.0, 1.0]}, index=index))
    trader = market.player("trader")
    flow = trader.variable("flow", over=pipe)
    trader.maximize((node.price[pipe.to] - node.price[pipe["from"]] - pipe.fee - flow) @ flow)
    market.report("inflow", flow.sum(by=pipe.to))
    assert solve(market.build()).expressions["inflow"] == approx({"a": 0, "b": 1, "c": 5.5})
    with pytest.raises(InputError, match="column 'to' holds b, which is not a number"):
        pipe.to * flow


@pytest.mark.parametrize("length", [1, 32, 33, 1100])
def test_running_sums_and_lags_are_those_of_numpy(length):
    x = Market().player("one").variable("x", (2, length))
    values = np.random.default_rng(length).normal(size=(2, length))
    padded = np.hstack([[[7.0], [8.0]], values])[:, :-1]
    for formula, expected in [
        (cumsum(x, 1), values.cumsum(1)),
        (cumsum(x, 0), values.cumsum(0)),
        (lag(x, 3, axis=1, cyclic=True), np.roll(values, 3, 1)),
        (lag(x, axis=1, first=[7, 8]), padded),
    ]:
        assert evaluate(formula, {("one", "x"): values})[0] == approx(expected)


@pytest.mark.parametrize("seed", range(20))
def test_labels_follow_their_axes_through_any_index(seed):
    """The tables differ in length, so an axis of the wrong table would show in the shape."""
    random, market = np.random.default_rng(seed), Market()
    tables = [market.table(name, [f"{name}{at}" for at in range(size)]) for size, name in enumerate("abc", 2)]
    picks = market.table("d", {name: random.choice([f"{name}0", f"{name}1"], 5).tolist() for name in "abc"})
    x, values = market.player("one").variable("x", over=tables), random.normal(size=(2, 3, 4))
    choices = [
        [
            (slice(None), slice(None)),
            (f"{name}1", 1),
            (picks[name], [int(cell[1]) for cell in picks[name].cells]),
        ][random.integers(3)]
        for name in "abc"
    ]
    found, expected = x[tuple(ours for ours, _ in choices)], values[tuple(theirs for _, theirs in choices)]
    assert evaluate(found, {("one", "x"): values})[0] == approx(expected)
    assert tuple(len(axis.labels) for axis in found.axes) == expected.shape


def test_a_refused_second_series_leaves_the_first():
    market = Market()
    price = market.series({"price": [1.0, 2.0]}).price
    with pytest.raises(InputError, match="one series"):
        market.series({"cost": [1.0]})
    firm = market.player("firm")
    firm.maximize(price * firm.variable("q", upper=1))
    assert market.build().kind == "nash"


def test_a_series_runs_along_the_axis_that_has_its_labels():
    found = outputs(FIRMS, lambda _, q: (TAX * q - q**2).sum(axis=1), size=3)
    assert np.array([found["west"], found["north"]]) == approx(np.array([[4] * 3, [0] * 3]))


def test_a_frames_own_column_fits_where_the_names_are_a_permutation_of_its_index():
    frame = pd.DataFrame({"name": [2, 0, 1], "c": [10.0, 20.0, 30.0]})
    for column in (frame["c"], frame.set_index("name")["c"].sort_index()):
        found = outputs(frame, lambda _, q, column=column: column * q - q**2 / 2)
        assert found == approx({"2": 10, "0": 20, "1": 30})
    with pytest.raises(InputError, match="may hold the names in 'firms', or the index"):
        outputs(frame, lambda _, q: frame["c"].iloc[[1, 0, 2]] * q)


def test_series_in_a_mapping_follow_a_plain_list_of_names():
    found = outputs({"name": ["north", "south", "west"], "tax": TAX}, lambda f, q: f.tax * q - q**2 / 2)
    assert found == approx({"north": 0, "south": 0, "west": 8})


def fitted(target, constraint=None):
    """The vector over three zones that is nearest to `target(market, zone)`, as a result holds it."""
    market = Market()
    zone, player = market.table("zone", ["north", "south", "west"]), market.player("one")
    x = player.variable("x", over=zone)
    player.minimize(((x - target(market, zone)) ** 2).sum())
    player.subject_to(*[constraint(x)] if constraint else [])
    return solve(market.build())


@pytest.mark.parametrize("cells", [pd.DataFrame([TAX, 3 * TAX]), [TAX, 3 * TAX.iloc[::-1]]])
def test_a_column_of_vectors_keeps_its_labels(cells):
    found = fitted(lambda market, _: market.scenarios({"d": cells}).d).strategies["one"]["x"]
    assert found == approx({"north": 0, "south": 0, "west": 16}, abs=1e-7)


def test_a_selection_and_a_mask_go_by_labels():
    limits = pd.Series({"north": -1.0, "west": -2.0})
    found = fitted(lambda *_: TAX, lambda x: x[["west", "north"]] <= limits).strategies["one"]["x"]
    assert found == approx({"north": -1, "south": 0, "west": -2})
    found = fitted(lambda *_: TAX, lambda x: x[TAX > 0] <= -5).strategies["one"]["x"]
    assert found == approx({"north": 0, "south": 0, "west": -5})


def test_derivatives_by_a_series_have_its_labels():
    derivatives = fitted(lambda market, _: market.parameter("tax", TAX)).sensitivities["tax"]
    assert derivatives["strategies"]["one"]["x"]["west"] == approx({"west": 1, "south": 0, "north": 0})


def test_candidate_distributions_go_by_the_scenarios_names():
    scenarios = Scenarios.of({"name": ["low", "high"], "d": [0, 4]})
    worst = Candidates([pd.Series({"high": 0.9, "low": 0.1})]).worst_case(np.zeros(2), scenarios)
    assert worst == approx([0.1, 0.9])


def test_a_running_sum_of_a_series_goes_by_its_labels():
    assert cumsum(pd.Series({"h3": 3.0, "h1": 1.0, "h2": 2.0})).data == approx([6, 1, 3])
