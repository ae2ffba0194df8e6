import json
import subprocess
import sys
import time
from pathlib import Path

from support.games import written

from equiplay.cli import waiting

NOISY = """
import ctypes
from equiplay.agents import Behavior


class Noisy(Behavior):
    def act(self, observation):
        ctypes.CDLL(None).puts(b"from a native library")
        return observation.best_response()
"""


def test_what_a_native_library_prints_stays_off_standard_output():
    Path("noisy.py").write_text(NOISY)
    scenario = written("players: {a: {variables: {x: {}}, minimize: (x - 1)^2, behavior: noisy}}")
    command = [Path(sys.executable).with_name("equiplay"), "run", scenario, "--plugin", "noisy.py"]
    done = subprocess.run([*command, "--json", "--runtime", "local"], capture_output=True, text=True)
    assert json.loads(done.stdout)["status"] == "converged" and "from a native library" in done.stderr


def test_a_long_preparation_names_its_step(monkeypatch, capsys):
    monkeypatch.setattr(waiting, "_QUIET_SECONDS", 0.01)
    with waiting.preparation_progress() as show:
        show("tracing the formulas of firm")
        said = ""
        for _ in range(500):
            time.sleep(0.01)
            if "tracing the formulas of firm" in (said := said + capsys.readouterr().err):
                break
    assert "preparing, " in said and "tracing the formulas of firm" in said
