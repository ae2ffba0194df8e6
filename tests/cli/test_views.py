"""What `watch`, a sweep, the final tables and reports show."""

import base64
import json
import re
from contextlib import closing
from html import unescape
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from support.games import written

from equiplay.cli.round_plots import moving_mean
from equiplay.sim.record.directory import RunDirectory
from equiplay.sim.record.events import (
    ActorsStarted,
    CellsStarted,
    CellSummarized,
    Iterated,
    PhaseStarted,
    PlayerState,
)
from equiplay.sim.record.log import LogReader, summarize_log

LOCAL = ("--runtime", "local")
COURNOT = """
    players:
      a: {variables: {q: {lower: 0}}, maximize: q*(price - 1)}
      b: {variables: {q: {lower: 0}}, maximize: q*(price - 1)}
    expressions: {price: 13 - a.q - b.q}
"""
"""Each firm makes 4, and earns 16."""
PLAYER_COLOURS = {"west": "#1f77b4", "centre": "#ff7f0e", "east": "#2ca02c"}


@pytest.fixture
def terminal(monkeypatch):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "80", "LINES": "24"}.items():
        monkeypatch.setenv(name, value)


def last_frame(err):
    return re.sub(r"\x1b\[[\d;?]*[a-zA-Z]", "", err.rpartition("\x1b[2K")[2])


def redate_log(folder, times):
    """Give each line of a log the time of day `times(entry)`."""
    entries = [json.loads(line) for line in Path(folder, "log.jsonl").read_text().splitlines() if line]
    lines = (json.dumps(each | {"timestamp": f"2030-01-01T{times(each)}Z"}) + "\n" for each in entries)
    Path(folder, "log.jsonl").write_text("".join(lines))


def report(equiplay, folder):
    """The page's text, and its plots by title."""
    assert equiplay("report", folder)[0] == 0
    page = Path(folder, "report.html").read_text()
    plots = re.findall(r'alt="([^"]*)" src="data:image/svg\+xml;base64,([^"]+)', page)
    text = unescape(re.sub(r"<[^>]*>", "", re.sub(r"</(d[dt]|t[dh])>|<br>", "|", page)))
    return text, {unescape(title): base64.b64decode(svg).decode() for title, svg in plots}


def test_watch_ends_on_the_final_strategies_and_the_runs_own_time(equiplay, terminal):
    equiplay("run", written(COURNOT), "--method", "gauss-seidel", *LOCAL, "--out", "run")
    result = Path("run/result.json")
    result.write_text(json.dumps(json.loads(result.read_text()) | {"seconds": 125}))
    frame = last_frame(equiplay("watch", "run")[2])
    assert "finished  2:05 min" in frame and len(re.findall(r"\n[ab] +q 4 +16 ", frame)) == 2


def test_watch_has_the_last_iterate_while_it_is_checked(equiplay, terminal):
    with closing(RunDirectory.create(Path("run"), "", {}, title="market")) as directory:
        directory.record(ActorsStarted(1, {}))
        for step in (1, 2, 3):
            player = PlayerState("a", (10.0 * step,), 0.0, 0.0, "", None, ("q",))
            directory.record(Iterated(step, "newton", 0.0, 1.0, {}, (player,)))
        directory.record(PhaseStarted("certificate"))
    assert "q 30" in last_frame(equiplay("watch", "run")[2])


def test_watch_says_that_a_killed_run_stopped_and_when(equiplay, terminal):
    equiplay("run", written(COURNOT), *LOCAL, "--out", "run")
    Path("run/result.json").unlink()
    redate_log("run", lambda entry: "10:00:00" if entry["event"] == "run_started" else "10:03:20")
    code, _, err = equiplay("watch", "run")
    assert code == 1 and "stopped  3:20 min" in last_frame(err)


def test_the_time_of_a_resumed_run_leaves_out_the_pause(equiplay):
    equiplay("run", written(COURNOT + "    method: {name: play, rounds: 2}"), *LOCAL, "--out", "run")
    equiplay("resume", "run", "--rounds", "3", *LOCAL)
    ends, hour = iter(["10:00:30", "15:00:12"]), ["10"]

    def times(entry):
        hour[0] = "15" if entry["event"] == "resumed" else hour[0]
        return next(ends) if entry["event"] == "finished" else f"{hour[0]}:00:00"

    redate_log("run", times)
    summary = summarize_log(Path("run"))
    assert (summary.seconds, summary.resumptions) == (42, 1)


@pytest.mark.parametrize("runtime", ["local", pytest.param("ray", marks=[pytest.mark.ray, pytest.mark.slow])])
def test_a_sweep_announces_each_cell_before_its_outcome(equiplay, terminal, runtime, request):
    if runtime == "ray":
        request.getfixturevalue("ray_runtime")
    name = written("parameters: {a: 1}\nplayers: {p: {variables: {x: {}}, minimize: (x - 1)^2 + 1/a}}")
    err = equiplay("sweep", name, "--runtime", runtime, "--out", "study", "--grid", "parameters.a=0,2,4")[2]
    started, measures = set(), {}
    for _, event, _ in LogReader(Path("study")).new_entries():
        if isinstance(event, CellsStarted):
            started.update(event.labels)
        elif isinstance(event, CellSummarized) and event.label in started:
            measures[event.label] = event.measures.get("objectives.p")
    assert measures == {"a=0": None, "a=2": approx(1 / 2), "a=4": approx(1 / 4)}
    for frame in (last_frame(err), last_frame(equiplay("watch", "study")[2])):
        assert "2 finished, 1 failed, 0 running" in frame and "a=0: failed" in frame


def test_a_large_strategy_is_summed_up_with_its_file(equiplay):
    Path("hour.csv").write_text("name,want\n" + "".join(f"h{at},{at + 1}\n" for at in range(999)))
    text = """
        tables: {hour: hour.csv}
        players: {a: {variables: {x: {over: hour}}, minimize: sum((x - hour.want)^2)}}
    """
    out = equiplay("run", written(text), *LOCAL, "--out", "run")[1]
    assert "x: 999 values, 1 to 999, mean 500" in out and "Every value is in strategies.csv" in out
    assert "and 994 more, in strategies.csv" in out


def test_a_gain_of_397_is_written_out(equiplay):
    Path("profile.json").write_text('{"a": {"x": 0}}')
    game = written("players: {a: {variables: {x: {lower: 0, upper: 1}}, maximize: 397*x}}")
    assert "largest gain 397\n" in equiplay("certify", game, "profile.json")[1]


def test_a_report_states_its_facts_and_keeps_sentences_apart(equiplay):
    equiplay("run", written(COURNOT), "--method", "newton", "--set", "seed=41", *LOCAL, "--out", "run")
    text, _ = report(equiplay, "run")
    assert "Seed|41|" in text and f"Version|Equiplay {version('equiplay')}|" in text
    assert re.search(r"Run time\|\d+\.\d\d s\|", text)
    assert "Status|converged|The method newton converged.|" in text


def test_a_report_of_learning_firms_has_steady_colours_and_names_and_smooth_curves(equiplay):
    equiplay("run", "pjm-five-bus", "--set", "rounds=120", *LOCAL, "--out", "run")
    text, plots = report(equiplay, "run")
    actions = plots["Actions: markup (moving mean of 7 rounds)"]
    bids = plots["Strategies: markup, in the last round"]
    owners = ["west", "west", "centre", "east"]
    names = [f"{firm} markup[{generator}]" for firm, generator in zip(owners, (1, 2, 3, 5), strict=True)]
    assert re.findall(r"\w+ markup\[\d\]", actions) == re.findall(r"\w+ markup\[\d\]", bids) == names

    def colours(svg, style):
        return [each for each in re.findall(f"{style}: (#\\w+)", svg) if each in PLAYER_COLOURS.values()]

    def legend(svg):
        return colours(svg.partition('id="legend_1"')[2], "stroke")

    assert legend(actions) == colours(bids, "fill") == [PLAYER_COLOURS[each] for each in owners]
    assert legend(plots["Payoffs (moving mean of 7 rounds)"]) == list(PLAYER_COLOURS.values())
    gains = plots["Gain over truthful bidding"]
    firms = re.findall(r">(west|centre|east)<", gains)
    assert len(firms) == 3 and colours(gains, "fill") == [PLAYER_COLOURS[each] for each in firms]
    assert "west|no-regret|" in text and "load|MWh|1000|" in text and "price|currency/MWh|" in text


def test_a_report_of_a_finite_game_names_the_actions(equiplay):
    text = """
        players:
          row: {actions: [heads, tails], payoffs: [[1, 0], [0, 1]]}
          column: {actions: [heads, tails], payoffs: [[0, 1], [1, 0]]}
    """
    equiplay("run", written(text, kind="finite"), *LOCAL, "--out", "run")
    assert "row probabilities[tails]" in report(equiplay, "run")[1]["Strategies: probabilities"]


def test_a_moving_mean_is_centred_and_shortens_at_the_ends():
    assert moving_mean(np.array([0.0, 6, 0, 6, 3]), 3) == approx([3, 2, 4, 3, 4.5])
