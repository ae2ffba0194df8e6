from dataclasses import replace
from threading import Event

import pytest
from pytest import approx
from support.faults import LOOPS, STEPS, job_of, undisturbed, with_a_kill
from support.games import decisions

from equiplay.sim.record.events import Checkpointed, Iterated
from equiplay.sim.runtime.checkpoint_schedule import CheckpointSchedule
from equiplay.sim.runtime.local import LocalRuntime


def assert_same(result, loop):
    expected = undisturbed(loop)
    assert result.ok and result.certificate.level == expected.certificate.level
    assert decisions(result) == approx(decisions(expected), rel=1e-6, abs=1e-8)
    assert loop not in ("play", "moments") or replace(result, seconds=0) == replace(expected, seconds=0)


@pytest.mark.parametrize("steps", [2, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("loop", LOOPS)
def test_every_loop_goes_on_from_the_checkpoint_of_its_interruption(loop, steps):
    stop, before, after = Event(), [], []

    def listener(event):
        before.append(event)
        if sum(isinstance(each, STEPS) for each in before) == steps - (loop == "moments"):
            stop.set()

    assert (
        job_of(loop)
        .run(LocalRuntime(), listener, stop, CheckpointSchedule(interval=0.0, is_recorded=True))
        .status
        == "interrupted"
    )
    saved = [each.state for each in before if isinstance(each, Checkpointed)][-1]
    assert_same(job_of(loop).run(LocalRuntime(), after.append, Event(), CheckpointSchedule(saved)), loop)
    counted = [each.iteration for each in before + after if isinstance(each, Iterated)]
    assert counted == list(range(1, len(counted) + 1))


@pytest.mark.parametrize(
    ("loop", "victim"),
    [
        pytest.param("play", "host 1", marks=pytest.mark.slow),
        ("play", "coordinator"),
        ("moments", "sdp service"),
        pytest.param("play", "operator", marks=pytest.mark.slow),
        pytest.param("hedging", "coordinator", marks=pytest.mark.slow),
        pytest.param("regularization", None, marks=pytest.mark.slow),
        pytest.param("hedging", None, marks=pytest.mark.slow),
        pytest.param("leaders", None, marks=pytest.mark.slow),
    ],
)
def test_a_killed_actor_is_replaced_and_the_result_is_undisturbed(ray_runtime, loop, victim):
    result, killed = with_a_kill(loop, ray_runtime, 0, victim, after=1 if loop == "moments" else None)
    assert killed
    assert_same(result, loop)
