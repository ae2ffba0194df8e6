import pytest

from equiplay.sim.model.text import duration, number, summarize_strategy


@pytest.mark.parametrize(
    ("value", "digits", "text"),
    [
        (397.0, 2, "397"),
        (-397.4, 2, "-397"),
        (99.96, 2, "100"),
        (12345678.9, 6, "12345679"),
        (3e15, 6, "3e+15"),
        (0.03971, 2, "0.04"),
        (1.25e-9, 6, "1.25e-09"),
        (-0.0, 6, "0"),
        (float("inf"), 2, "inf"),
    ],
)
def test_a_number_keeps_the_digits_before_its_point(value, digits, text):
    assert number(value, digits) == text


def test_long_times_are_in_minutes_and_hours():
    assert list(map(duration, (0.351, 119.7, 3725))) == ["0.35 s", "2:00 min", "1:02:05 h"]


def test_only_long_variables_are_summed_up():
    strategy = {"open": 1, "q": {"north": 2.5}, "g": [list(range(10)), list(range(10, 20))], "z": [4] * 9}
    assert summarize_strategy(strategy).splitlines() == [
        "open = 1",
        "q[north] = 2.5",
        "g: 20 values, 0 to 19, mean 9.5",
        "z: 9 values, all 4",
    ]
