from support import sealed_network

# Before anything starts a thread: a namespace holds only the threads that are started from inside it.
sealed_network.enter()

import os  # noqa: E402
import sys  # noqa: E402

import pytest  # noqa: E402

from equiplay.cli import main  # noqa: E402
from equiplay.sim import RayRuntime  # noqa: E402

# At their usual low priority, Ray's workers would wait for the tests that run beside them.
os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that use Ray go to one worker, so that they share an instance and take turns."""
    for item in items:
        if "ray_runtime" in item.fixturenames or item.get_closest_marker("ray"):
            item.add_marker(pytest.mark.xdist_group("ray"))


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
