import sealed_network

# Before anything starts a thread: a namespace holds only the threads that are started from inside it.
sealed_network.enter()

import sys  # noqa: E402

import pytest  # noqa: E402

from equiplay.cli import main  # noqa: E402
from equiplay.sim import RayRuntime  # noqa: E402


@pytest.fixture(scope="session")
def ray_runtime():
    """One embedded instance for all tests, since each start takes seconds."""
    with RayRuntime("local") as runtime:
        yield runtime


@pytest.fixture(autouse=True)
def scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RAY_ADDRESS", raising=False)


@pytest.fixture
def equiplay(monkeypatch, capsys):
    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["equiplay", *arguments])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return call
