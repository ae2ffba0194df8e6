"""A sweep's table and a simulation's tables say what their numbers stand for."""

import csv
import sys
from pathlib import Path

import pytest

LOCAL = ("--runtime", "local")
PLUGIN = """
from equiplay.agents import Behavior

class Edited(Behavior):
    def __init__(self, q: float = 0):
        self.q = q

    def act(self, observation):
        return {{"q": {factor} * self.q}}
"""


def measured(name):
    with Path("study/sweep.csv").open() as table:
        return [float(row["value"]) for row in csv.DictReader(table) if row["measure"] == name]


def test_a_sweep_never_mixes_two_versions_of_a_plug_in(equiplay, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    options = ["--plugin", "edited.py", "--set", "players.north.behavior=edited", "--out", "study"]
    options += ["--set", "method={name: play, rounds: 1, certify: false}", *LOCAL]
    for factor, grid, expected, skipped in (
        (1, "1", [1], 0),
        (2.5, "1,2", [2.5, 5], 0),
        (1, "1,2", [1, 2], 1),
    ):
        Path("edited.py").write_text(PLUGIN.format(factor=factor))
        out = equiplay("sweep", "duopoly", *options, "--grid", f"players.north.behavior.q={grid}")[1]
        assert measured("strategies.north.q") == expected
        assert ("1 was done before" in out) == bool(skipped)


def test_a_sweep_counts_the_equilibria_of_which_it_lists_one(equiplay):
    # Two strict equilibria and a mixed one, until row's first action dominates.
    equiplay("sweep", "coordination", *LOCAL, "--out", "study", "--grid", "players.row.payoffs.1.1=1,-1")
    assert measured("equilibria") == [3, 1]


def test_a_simulations_tables_and_plots_tell_means_from_the_last_round(equiplay):
    play = ("duopoly", *LOCAL, "--set", "method={name: play, rounds: 2}")
    out = equiplay("run", *play)[1]
    assert "last action  mean payoff" in out and "expression  last round" in out
    pytest.importorskip("matplotlib")
    equiplay("sweep", *play, "--out", "study", "--grid", "parameters.c=1,2")
    equiplay("report", "study")
    page = Path("study/report.html").read_text("utf-8")
    assert "price, in the last round" in page and "Payoffs, mean over the rounds" in page


def test_behaviours_that_miss_the_equilibrium_are_not_said_to_cast_doubt_on_it(equiplay):
    code, out, _ = equiplay("run", "duopoly", *LOCAL, "--set", "players.north.behavior={name: fixed, q: 3}")
    assert code == 1 and "behaviours led to no equilibrium" in " ".join(out.split())
