import io

from rich.console import Console

from equiplay.sim.display.live import LiveView, sparkline
from equiplay.sim.record.events import ActorsStarted, Iterated, Noted, PhaseStarted, PlayerState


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
        "about 0:50 left" in text and "iteration 5" in text and "[red]firm0" in text and "more" in lines[-1]
    )


def test_the_sparkline_is_logarithmic():
    assert sparkline([10.0**-power for power in range(8)], 80) == "█▇▆▅▄▃▂▁"
