"""`solve(progress=True)` in a terminal, in a notebook and elsewhere."""

import sys
import threading
from types import SimpleNamespace

import pytest
import rich.console
from support.games import game_of
from support.labelled import DUOPOLY

from equiplay.coordinators import solve
from equiplay.sim.display.live import progress_view

HIDE_CURSOR, SHOW_CURSOR = "\x1b[?25l", "\x1b[?25h"


def test_progress_is_silent_by_default_and_plain_outside_a_terminal(capsys):
    solve(game_of(DUOPOLY))
    assert tuple(capsys.readouterr()) == ("", "")
    solve(game_of(DUOPOLY), progress=True)
    out, err = capsys.readouterr()
    assert not out and "phase: newton" in err and "\x1b" not in err


def test_an_interrupt_gives_the_cursor_back(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with pytest.raises(KeyboardInterrupt), progress_view("market"):
        raise KeyboardInterrupt
    err = capsys.readouterr().err
    assert 0 <= err.rindex(HIDE_CURSOR) < err.rindex(SHOW_CURSOR) and "stopped" in err


def test_a_notebook_gets_one_output_that_is_updated(monkeypatch):
    outputs = []

    def display(frame, raw, display_id):
        outputs.append([frame])
        return SimpleNamespace(update=lambda frame, raw: outputs[-1].append(frame))

    monkeypatch.setattr(rich.console, "_is_jupyter", lambda: True)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    before = set(threading.enumerate())
    solve(game_of(DUOPOLY + "name: <i>market"), progress=True)
    (frames,) = outputs
    assert "finished" in frames[-1]["text/plain"] and "g[coal, north, 07] 5" in frames[-1]["text/plain"]
    assert "&lt;i&gt;market" in frames[-1]["text/html"] and set(threading.enumerate()) <= before
