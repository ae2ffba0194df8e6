import io
import re

import pytest
from rich.console import Console

from equiplay.sim.display.live import LiveView, progress_view
from equiplay.sim.display.trends import sparkline
from equiplay.sim.record.events import (
    ActorsStarted,
    Advanced,
    CellsStarted,
    CellSummarized,
    Iterated,
    Noted,
    PhaseStarted,
    PlayerState,
    Printed,
    RunStarted,
    SweepStarted,
)


def frame(events, width=80, title="market"):
    view, console = LiveView(title), Console(file=io.StringIO(), width=width, height=24)
    for event in events:
        view.update(event)
    console.print(view)
    lines = [line.rstrip() for line in console.file.getvalue().splitlines()]
    assert len(lines) <= 23 and max(map(len, lines)) <= width
    return "\n".join(lines)


def auction(rounds=60):
    """The price runs from 30 to 89, and the payoff of west from 100 to 395."""
    yield RunStarted(0, {"west": "no-regret"}, "best-response")
    yield ActorsStarted(2, {"west": "here:1", "east": "here:2"})
    for at in range(rounds):
        players = (
            PlayerState("west", (1.0, 1.3), 100 + 5 * at, 0.001, "here:1", None, ("markup[1]", "markup[2]")),
            PlayerState("east", (1.7,), 7.0, 0.001, "here:2", None, ("markup[5]",)),
        )
        yield Advanced(at / 100, f"round {at}", {"price": 30.0 + at}, players)


def test_the_view_of_a_crowd_fits_80_by_24():
    view = LiveView("A market with a very long name " * 5)
    players = tuple(
        PlayerState(f"[red]firm{index}", (1 / 3,) * 8, -1e9, 0.002, "node" * 9) for index in range(40)
    )
    events = [
        ActorsStarted(5000, {"host 1": "node"}),
        PhaseStarted("newton", 1e-10, 300),
        *[Noted("word " * 40)] * 3,
    ]
    for event in events + [
        Iterated(step, "newton", 10.0 * step, 10.0**-step, {}, players) for step in range(1, 6)
    ]:
        view.update(event)
    console = Console(file=io.StringIO(), width=80, height=24)
    console.print(view)
    lines = console.file.getvalue().splitlines()
    assert len(lines) <= 23 and max(map(len, lines)) <= 80
    text = "\n".join(lines)
    # Five more decades at one every ten seconds.
    assert (
        "about 0:50 left" in text and "iteration 5 " in text and "[red]firm0" in text and "more" in lines[-1]
    )


def test_the_sparkline_is_logarithmic():
    assert sparkline([10.0**-power for power in range(8)], 80) == "█▇▆▅▄▃▂▁"


def test_a_sparkline_of_more_values_than_columns_covers_them_all():
    assert sparkline([0] * 50 + [7] * 50, 4, logarithmic=False) == "▁▁██"


def test_players_have_behaviours_and_named_decisions_and_figures_a_scale():
    text = frame(auction())
    assert re.search(r"west +no-regret +markup\[1\] 1, \[2\] 1.3 ", text)
    assert re.search(r"east +best-response +markup\[5\] 1.7 ", text)
    assert re.search(r"price +89 +▁.*█ 30 to 89\n", text)


def test_a_long_title_leaves_the_counts_whole():
    assert "players 2, actors 2" in frame(auction(), title="A market with a very long name " * 5)


def test_a_wide_terminal_shows_the_history_of_payoffs_in_place_of_blanks():
    (row,) = [line for line in frame(auction(), 160).splitlines() if line.startswith("west")]
    assert row.endswith("█ 100 to 395") and len(row) > 130 and " " * 10 not in row


@pytest.mark.parametrize("width", [50, 61, 72, 80])
@pytest.mark.parametrize("count", [1, 9, 30])
def test_a_strategy_is_cut_between_its_numbers_and_says_so(width, count):
    names = tuple(f"generation[combined cycle {at}]" for at in range(9))
    players = tuple(
        PlayerState(f"p{at}", (0.12345,) * 8, 1.0, 0.0, "here", None, names) for at in range(count)
    )
    text = frame([ActorsStarted(count, {}), Iterated(1, "", 0.0, 1.0, {}, players)], width)
    assert set(re.findall(r"0\.1\S*?(?=,| |$)", text)) == {"0.12345"} and ", ..." in text


def test_the_check_does_not_claim_the_progress_of_the_method():
    events = [PhaseStarted("newton", 1e-9, 100), Iterated(1, "newton", 0.0, 0.0)]
    assert "100%" in frame(events) and "100%" not in frame([*events, PhaseStarted("certificate")])


def test_a_measure_of_397_is_written_out():
    assert "penalty weight 397" in frame([Iterated(1, "", 0.0, 1.0, {"penalty weight": 397.0})])


def test_a_sweep_shows_running_failed_and_finished_cells_and_a_measure():
    events = [
        SweepStarted(10, 1),
        *(CellsStarted((f"a={at}",)) for at in range(3)),
        CellsStarted(("a=3", "a=4")),
    ]
    events += [CellSummarized(f"a={at}", "converged", 0.5, {"price": 10.0 * at}) for at in (1, 2)]
    text = frame([*events, CellSummarized("a=0", "failed", 0.0, {}, "It divides by zero.")])
    assert "3 finished, 1 failed, 2 running, 4 waiting" in text and "a=0: failed. It divides by zero." in text
    assert re.search(r"a=3 and 1 more +running", text) and re.search(r"a=2 +converged +0.50 s +20\n", text)
    assert "█ 10 to 20" in text and not re.search(r"a=[012] +running", text)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_what_a_behaviour_prints_is_shown_as_text_within_its_limit(monkeypatch, capsys, is_terminal):
    if is_terminal:
        monkeypatch.setenv("FORCE_COLOR", "1")
        monkeypatch.setenv("TERM", "xterm")
    with progress_view("market") as listener:
        listener(Printed("west", 3, "[/bold] my bid"))
        listener(Printed("west", 3, "too much", is_shown=False))
    out, err = capsys.readouterr()
    assert not out and err.count("[west, round 3] [/bold] my bid") == 1 and "too much" not in err
