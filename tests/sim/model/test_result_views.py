"""A result's axes, data frames, `repr` and HTML."""

import json
import math
import sys
from dataclasses import replace

import pytest
from pytest import approx
from support.games import game_of, run
from support.labelled import CHOKE, DUOPOLY

from equiplay.coordinators import solve
from equiplay.sim import Certificate, InputError, Market, Result, load_result
from equiplay.sim.model.result_axes import result_axes
from equiplay.sim.record.saved import parse_result

PROVEN = Certificate("global", "Nobody gains.")


def result_with(**fields):
    return Result("nash", "newton", "converged", "Done.", 1, 0.0, PROVEN, **fields)


def test_frames_have_a_level_for_each_axis_also_after_loading():
    result = solve(game_of(DUOPOLY), out="run")
    frame = result.to_frame("strategies", "g")
    assert frame.index.names == ["player", "tech", "zone", "hour"]
    assert frame["value"].groupby(["zone", "hour"]).sum().to_dict() == approx(
        {key: 2 * choke / 3 for key, choke in CHOKE.items()}
    )
    assert result.to_frame().loc[("firm1", "spare", "", "", "", 1), "value"] == approx(1)
    assert result.to_frame("expressions", "total").loc["total", "value"] == approx(200)
    assert result.to_frame("objectives").loc["firm2", "value"] == approx(3000)
    for what in ("strategies", "expressions", "objectives", "shadow_prices"):
        assert load_result("run").to_frame(what).equals(result.to_frame(what))
    with pytest.raises(InputError, match="Did you mean 'spare'"):
        result.to_frame("strategies", "spar")
    with pytest.raises(InputError, match="Did you mean 'strategies'"):
        result.to_frame("strategy")


def test_groups_keep_their_own_axes_and_clashing_names_are_told_apart():
    text = """
        tables: {node: [{name: a}, {name: b}], value: [{name: c}]}
        players:
          one: {count: 2, variables: {x: {over: [node, node]}}, minimize: sum((x - 1)^2)}
          two: {count: 2, variables: {x: {size: [1, 2]}}, minimize: sum((x - 2)^2)}
          three: {variables: {x: {over: value}}, minimize: sum((x - 3)^2)}
    """
    frame = solve(game_of(text)).to_frame("strategies", "x")
    assert frame.index.names == ["player", "node", "node_2", "index", "index_2", "value_label"]
    expected = {
        ("one2", "b", "a", "", "", ""): 1,
        ("two2", "", "", 0, 1, ""): 2,
        ("three", *[""] * 4, "c"): 3,
    }
    assert {key: frame["value"].to_dict()[key] for key in expected} == approx(expected)


def test_recourse_has_labels():
    text = """
        tables: {hour: [{name: "01", share: 1}, {name: "02", share: 2}]}
        scenarios: {table: [{name: low, demand: 3}, {name: high, demand: 6}]}
        players:
          firm:
            variables: {k: {}}
            minimize: k^2
            recourse: {variables: {q: {over: hour}}, minimize: sum((q - demand*hour.share)^2)}
    """
    frame = solve(game_of(text, "two-stage"), out="run").to_frame("recourse", "q")
    assert frame.index.names == ["scenario", "player", "hour"]
    assert frame.loc[("high", "firm", "02"), "value"] == approx(12)


def test_minimizers_and_mixed_strategies_have_labels():
    tables = "tables: {side: [{name: up, aim: 0.5}, {name: down, aim: -0.5}]}\n"
    own = "variables: {x: {over: side, lower: -1, upper: 1}}"
    result = solve(game_of(f"{tables}{own}\nminimize: sum((x - side.aim)^2)", "minmax"))
    assert result.to_frame("minimizers", "x").loc[(1, "down"), "value"] == approx(-0.5, abs=1e-4)
    rival = "minimizer: {variables: {y: {lower: -1, upper: 1}}}\npayoff: y^2 - sum((x - side.aim)^2)"
    result = solve(game_of(f"{tables}maximizer: {{{own}}}\n{rival}", "polynomial"))
    assert result.to_frame("strategies", "atoms[0].x").loc[("maximizer", "up"), "value"] == approx(
        0.5, abs=1e-4
    )
    assert "1 on x = {up: 0.5" in result._repr_html_()


def test_kinds_without_labels_give_frames():
    result = run("coordination")
    assert result.axes is None and result.to_frame().index.names == ["player", "variable", "index"]
    assert result.to_frame("equilibria").groupby(["equilibrium", "player"]).sum().to_numpy() == approx(1)
    result = run("pjm-five-bus", {"method.name": "play", "method.rounds": 1}, out="run")
    prices = result.to_frame("prices")
    assert prices.index.names == ["round", "bus"] and list(prices) == ["value", "truthful"]
    assert result.to_frame("market", "prices")["value"].tolist() == approx(prices["value"].tolist())


def test_multipliers_and_one_sided_derivatives_are_shown_and_survive_json():
    def derivatives(slope):
        return {"strategies": {"a": {"q": {"n": [slope, 2.0]}}}, "objectives": {"a": [3.0, 4.0]}}

    own = {"first": "a", "count": 1, "strategies": {"q": ["node"]}, "multipliers": {"cap": ["node"]}}
    sides = {"left": derivatives(-7.0), "right": derivatives(0.0)}
    stated = result_with(
        strategies={"a": {"q": {"n": 1.0}}},
        multipliers={"a": {"cap": {"n": 5.5}}},
        sensitivities={
            "tax": {"method": "kkt", "message": "A kink.", "axes": [None]} | derivatives(None) | sides
        },
        axes={"players": {"a": own}},
    )
    result = parse_result(json.loads(stated.to_json()))
    assert result == stated and result.to_frame("multipliers", "cap").loc[("a", "n"), "value"] == 5.5
    with pytest.warns(UserWarning, match="A kink"):
        frame = result.to_frame("sensitivities", "tax")
    assert frame.index.names == ["field", "player", "name", "node", "tax_index"]
    value, left, right = frame.loc[("strategies", "a", "q", "n", 0)]
    assert math.isnan(value) and (left, right) == (-7, 0)
    assert all(part in result._repr_html_() for part in ("A kink.", ">q[n]<", ">-<", ">-7<", ">5.5<"))


def test_a_crowd_has_short_axes_and_views():
    market = Market()
    hour, firms = market.table("hour", {"name": ["day", "night"]}), market.group("firm", count=100_000)
    firms.variable("q", over=hour)
    firms.minimize((firms.each.q**2).sum())
    axes = result_axes(market.build())
    strategies = {f"firm{at}": {"q": {"day": 1.0, "night": 2.0}} for at in range(1, 100_001)}
    result = result_with(strategies=strategies, axes=axes)
    assert len(json.dumps(axes)) < 200 and len(repr(result)) < 200
    assert len(html := result._repr_html_()) < 10_000 and "and 199,990 more" in html


def test_no_equilibrium_is_plain_and_names_are_escaped(monkeypatch):
    result = result_with(strategies={"<i>a": {"<i>x": 1.0}}, expressions={"<i>e": {"<i>l": 1.0}})
    stopped = replace(result, status="not-converged", message="<i>why")
    assert "No equilibrium" not in repr(result) + result._repr_html_()
    assert "No equilibrium" in repr(stopped) and "No equilibrium" in stopped._repr_html_()
    assert "<i>" not in stopped._repr_html_()
    with pytest.warns(UserWarning, match="No equilibrium"):
        stopped.to_frame()
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert "&lt;i&gt;a" in result._repr_html_()
    with pytest.raises(InputError, match=r"extra \[pandas\]"):
        result.to_frame()
