"""Resuming, watching, reporting and sweeping."""

import csv
import json
import os
import resource
import signal
import subprocess
import sys
import time
from html.parser import HTMLParser
from pathlib import Path

import pytest
from pytest import approx
from support.games import run, written

from equiplay.sim import load_result
from equiplay.sim.record.saved import write_lock

LOCAL = ("--runtime", "local")
MARKET = ("run", "pjm-five-bus", *LOCAL, "--set")
TABLES = ("actions", "payoffs", "rounds", "prices", "dispatch", "flows")


def launched(*arguments, **options):
    command = [sys.executable, "-c", "from equiplay.cli import main; main()", *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def assert_same_run(first, second):
    assert all(
        Path(first, f"{name}.csv").read_bytes() == Path(second, f"{name}.csv").read_bytes() for name in TABLES
    )
    results = [json.loads(Path(each, "result.json").read_text()) | {"seconds": 0} for each in (first, second)]
    assert results[0] == results[1] and results[0]["status"] == "completed"


@pytest.mark.parametrize(
    "blow",
    [
        signal.SIGINT,
        *(pytest.param(each, marks=pytest.mark.slow) for each in (signal.SIGTERM, signal.SIGKILL)),
    ],
)
def test_a_stopped_run_can_be_moved_and_resumed_with_no_row_lost_or_doubled(equiplay, blow):
    process = launched(*MARKET, "rounds=3000", "--out", "cut", "--checkpoint-every", "0.05")
    while not any(path.suffix != ".draft" for path in Path().glob("cut/checkpoint.*")):
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(blow)
    process.communicate()
    assert process.returncode == (-9 if blow == signal.SIGKILL else 130)
    Path("cut").rename("moved")
    assert (
        equiplay("resume", "moved", *LOCAL)[0] == equiplay(*MARKET, "rounds=3000", "--out", "whole")[0] == 0
    )
    assert_same_run("moved", "whole")


def test_a_finished_simulation_is_extended_past_a_damaged_checkpoint(equiplay):
    equiplay(*MARKET, "rounds=30", "--out", "short", "--checkpoint-every", "0")
    os.truncate(max(Path("short").glob("checkpoint.*")), 200)
    code, out, err = equiplay("resume", "short", "--rounds", "80", *LOCAL, "--json")
    assert code == 0 and json.loads(out)["iterations"] == 80 and "the checkpoint before it" in err
    equiplay(*MARKET, "rounds=80", "--out", "whole")
    assert_same_run("short", "whole")
    assert equiplay("resume", "short", "--rounds", "50", *LOCAL)[0] == 2


def test_a_full_disk_is_named_and_leaves_a_checkpoint_to_go_on_from(equiplay):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    process = launched(*MARKET, "rounds=300", "--out", "full", "--checkpoint-every", "0", preexec_fn=limit)
    assert "cannot be written" in process.communicate()[1] and process.returncode == 1
    code, _, err = equiplay("resume", "full", *LOCAL)
    equiplay(*MARKET, "rounds=300", "--out", "whole")
    assert code == 0 and "beginning" not in err
    assert_same_run("full", "whole")


def test_a_run_has_one_writer_and_keeps_its_scenario(equiplay):
    equiplay(*MARKET, "rounds=3", "--out", "run")
    with write_lock(Path("run")):
        assert "another process" in equiplay("resume", "run", "--rounds", "9", *LOCAL)[2]
    Path("run/scenario.yaml").write_text(Path("run/scenario.yaml").read_text().replace("1.7", "1.8"))
    assert "has changed" in equiplay("resume", "run", "--rounds", "9", *LOCAL)[2]


@pytest.mark.slow
def test_watch_follows_another_process_to_its_result(equiplay):
    process = launched(*MARKET, "rounds=3000", "--out", "run")
    while not Path("run/run.json").exists():
        assert process.poll() is None
        time.sleep(0.01)
    code, out, err = equiplay("watch", "run")
    assert code == 0 and "round 3,000 of 3,000" in err and out == process.communicate()[0]


@pytest.mark.parametrize(
    "name",
    [
        "river-basin",
        "bard",
        "robust-cournot",
        "coordination",
        "polynomial-mixed",
        "rational-minmax",
        pytest.param("pjm-five-bus", marks=pytest.mark.slow),
    ],
)
def test_a_saved_run_loads_as_the_same_result_and_has_a_report(equiplay, name):
    equiplay("run", name, *LOCAL, "--out", "run")
    saved, fresh = load_result("run"), run(name)
    assert saved == type(fresh)(**vars(fresh) | {"seconds": saved.seconds})
    assert all(
        saved.tables[key][column].tolist() == cells.tolist()
        for key, table in fresh.tables.items()
        for column, cells in table.items()
        if len(cells)
    )
    assert equiplay("report", "run")[0] == 0 and "<img" in Path("run/report.html").read_text()


def test_names_stay_text_on_the_screen_in_html_and_in_spreadsheets(equiplay):
    names = ["<script>x</script>", "=1+[/bold]$x^$"]
    rows = ", ".join(f"{{name: '{name}'}}" for name in names)
    text = "name: '<b>'\nplayers: {p: {table: [" + rows + "], variables: {q: {}}, minimize: (q - 1)^2}}"
    out, tags = equiplay("run", written(text), *LOCAL, "--out", "run")[1], []
    equiplay("report", "run")
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.append(tag)
    parser.feed(Path("run/report.html").read_text())
    assert "script" not in tags and all(name in out for name in names)
    assert (
        f"'{names[1]}" in Path("run/strategies.csv").read_text()
        and load_result("run").tables["strategies"]["player"].tolist() == names
    )


@pytest.mark.parametrize("runtime", ["local", pytest.param("ray", marks=pytest.mark.ray)])
def test_a_sweep_outlives_a_failed_cell_and_skips_finished_ones(equiplay, runtime, request):
    if runtime == "ray":
        request.getfixturevalue("ray_runtime")
    name = written("parameters: {a: 1}\nplayers: {p: {variables: {x: {}}, minimize: (x - 1/a)^2}}")
    sweep = ("sweep", name, "--seeds", "2", "--runtime", runtime, "--out", "study", "--grid")
    code, out, _ = equiplay(*sweep, "parameters.a=0:2:1")
    assert code == 1 and "2 failed, 4 converged" in out and "divides by zero" in out
    code, out, _ = equiplay(*sweep, "parameters.a=1,2,4")
    with Path("study/sweep.csv").open() as table:
        found = {
            (row["parameters.a"], row["seed"]): float(row["value"])
            for row in csv.DictReader(table)
            if row["measure"] == "strategies.p.x"
        }
    assert code == 0 and "4 were done before" in out
    assert found == approx({(str(a), seed): 1 / a for a in (1, 2, 4) for seed in "01"})
    assert equiplay("report", "study")[0] == 0 and equiplay(*sweep, "parameters.b=1,2,3")[0] == 2


@pytest.mark.parametrize("runtime", ["local", pytest.param("ray", marks=[pytest.mark.ray, pytest.mark.slow])])
def test_a_sweep_shows_and_keeps_what_behaviours_print(equiplay, runtime, request):
    if runtime == "ray":
        request.getfixturevalue("ray_runtime")
    Path(f"{runtime}_talker.py").write_text(
        "from equiplay.agents import Behavior\n\n"
        f"class {runtime.title()}Talker(Behavior):\n"
        "    def act(self, observation):\n"
        "        print('bid', observation.round)\n"
        "        return {'x': 1}\n"
    )
    name = written(
        "method: {name: play, rounds: 2}\n"
        f"players: {{p: {{variables: {{x: {{}}}}, minimize: x^2, behavior: {runtime}-talker}}}}"
    )
    sweep = (
        "sweep",
        name,
        "--plugin",
        f"{runtime}_talker.py",
        "--runtime",
        runtime,
        "--out",
        "study",
        "--seeds",
    )
    code, out, err = equiplay(*sweep, "2")
    assert code == 0 and err.count("[seed=1: p, round 2] bid 2") == 1, out + err
    equiplay(*sweep, "3")
    with Path("study/printed.csv").open() as table:
        kept = sorted(tuple(row.values()) for row in csv.DictReader(table))
    assert kept == [(number, f"seed={seed}: p", f"bid {number}") for number in "12" for seed in range(3)]
