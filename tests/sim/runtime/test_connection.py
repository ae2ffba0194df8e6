import subprocess
import sys
import time
from threading import Event

import pytest
from support.clusters import free_port

from equiplay.sim import InputError, RayRuntime
from equiplay.sim.record.events import Noted
from equiplay.sim.runtime import message_times
from equiplay.sim.runtime.embedded import embedded_ray


def test_an_address_is_not_ignored_once_ray_is_running(ray_runtime):
    import ray

    port = ray.get_runtime_context().gcs_address.rpartition(":")[2]
    for same in (None, "local", "auto", f"127.0.0.1:{port}", f"localhost:{port}"):
        with RayRuntime(same):
            pass
    for other in (f"127.0.0.1:{free_port()}", f"ray://127.0.0.1:{free_port()}", "nonsense"):
        with (
            pytest.raises(InputError, match="connected to its own instance of Ray already"),
            RayRuntime(other),
        ):
            pass
    assert ray.is_initialized()


@pytest.mark.parametrize(
    "part",
    [
        "ray._private.ray_constants.ENABLE_RAY_CLUSTER",
        "ray._private.ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV",
        "ray._private.worker.print_to_stdstream",
    ],
)
@pytest.mark.ray
def test_ray_is_not_started_if_a_private_part_is_missing(monkeypatch, part):
    monkeypatch.setattr("ray.init", lambda **_: pytest.fail("Ray was started"))
    monkeypatch.delattr(part)
    with pytest.raises(InputError, match=f"lacks {part}.*--runtime local"), embedded_ray():
        pass


@pytest.mark.ray
@pytest.mark.slow
def test_what_was_changed_for_a_private_instance_is_restored():
    script = """
import os, signal
import ray
from ray._private import ray_constants as constants, worker
from equiplay.sim import RayRuntime

def state():
    flags = constants.ENABLE_RAY_CLUSTER, constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV
    signals = signal.getsignal(signal.SIGTERM), signal.pthread_sigmask(signal.SIG_BLOCK, [])
    proxies = {name: value for name, value in os.environ.items() if "proxy" in name.lower()}
    return flags, worker.print_to_stdstream, signals, proxies

before = state()
with RayRuntime():
    assert state() != before
assert state() == before and not ray.is_initialized()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("seconds", "work", "cores", "advice"),
    [
        (
            0.010,
            [0.001, 0.001],
            2,
            "Messages take 90% of the time. This would run faster with --runtime local.",
        ),
        (
            0.010,
            [0.001] * 40,
            20,
            "Messages take 80% of the time. This would run faster with fewer --actors.",
        ),
        (0.010, [0.008, 0.001], 2, None),
        (0.010, [0.002] * 8, 2, None),  # the actors wait for cores, and not for messages
        (20.0, [0.001], 2, None),  # an actor was being replaced
    ],
)
def test_advice_comes_once_and_only_if_messages_take_most_of_the_time(
    monkeypatch, seconds, work, cores, advice
):
    now, times, given = 0.0, message_times.MessageTimes(), []
    times.cores = cores
    with monkeypatch.context() as patch:
        patch.setattr(time, "perf_counter", lambda: now)
        for _ in range(2000):
            now += seconds
            times.add(seconds, work)
            given.append(times.advice())
    assert not any(given[:499]) and list(filter(None, given)) == ([advice] if advice else [])


@pytest.mark.slow
def test_a_light_run_on_ray_is_told_once_what_would_be_faster(ray_runtime):
    class Echo:
        def handle(self, message):
            return message

    def job(context):
        context.spawn({"echo": Echo})
        began, exchanges = time.monotonic(), 0
        while time.monotonic() < began + 7 or exchanges < 300:
            exchanges += context.ask([("echo", 1)])[0]

    events = []
    ray_runtime.run(job, events.append, Event())
    assert [type(each) for each in events] == [Noted] and "--runtime local" in events[0].text
