"""A few of the games of benchmarks/disguised.py."""

import pytest
from disguised import GAMES
from support.games import seeds


@pytest.mark.parametrize("seed", seeds(12, quick=3))
@pytest.mark.parametrize("kind", GAMES)
def test_the_right_answer_of_a_disguised_game_is_proven_and_no_verdict_is_false(kind, seed):
    assert GAMES[kind][0](seed) == (True, "")


def test_a_gain_that_rests_on_a_solvers_excess_in_a_shifted_constraint_refutes_nothing():
    assert not GAMES["nash"][0](325).false_verdict
