from dataclasses import replace
from fractions import Fraction
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from support.games import decisions, run, seeds

from equiplay.coordinators import Moment, SupportEnumeration, certify, solve
from equiplay.scenarios import load
from equiplay.sim import FiniteGame, InputError

NINE = (
    'NFG 1 R "McKelvey and McLennan" { "a" "b" "c" } { 2 2 2 }\n9 8 12 0 0 0 0 0 0 9 8 2 0 0 0 3 4 6 3 4 6 '
    "0 0 0"
)


def game(*tables, **options):
    return FiniteGame.of(dict(zip("abcd", tables, strict=False)), **options)


def listed(result):
    return sorted(decisions(each).round(6).tolist() for each in result.equilibria)


def by_hand(first, second):
    """Textbook support enumeration, for games that are not degenerate."""
    found = []
    for size in range(1, min(first.shape) + 1):
        for rows in combinations(range(first.shape[0]), size):
            for columns in combinations(range(first.shape[1]), size):
                x, y = (np.zeros(count) for count in first.shape)
                x[list(rows)] = np.linalg.solve(second[np.ix_(rows, columns)].T, np.ones(size))
                y[list(columns)] = np.linalg.solve(first[np.ix_(rows, columns)], np.ones(size))
                if min(*x, *y) >= 0 and max(*(first @ y), *(x @ second)) < 1 + 1e-10:
                    found.append(np.append(x / x.sum(), y / y.sum()).round(6).tolist())
    return sorted(found)


@pytest.mark.parametrize("seed", seeds(6))
@pytest.mark.parametrize(("shape", "method"), [((6, 5), "auto"), ((3, 3), "moment")])
def test_random_bimatrix_games_have_the_equilibria_of_the_textbook_method(seed, shape, method):
    tables = np.random.default_rng(seed).uniform(0.1, 1, (2, *shape))
    result = solve(game(*tables), method)
    assert listed(result) == by_hand(*tables) and result.certificate.complete
    assert "check of all supports found" not in result.message


@pytest.mark.parametrize("seed", seeds(4))
@pytest.mark.parametrize("ratios", [False, True])
def test_moments_and_supports_agree_on_three_players_and_on_ratios(seed, ratios):
    random = np.random.default_rng(seed)
    shape = (2, 2) if ratios else (2, 2, 2)
    bottoms = {name: random.uniform(0.5, 2, shape) for name in "ab"} if ratios else None
    made = game(*random.random((len(shape), *shape)), denominators=bottoms)
    moments, supports = solve(made, "moment"), solve(made, "support-enumeration")
    assert listed(moments) == listed(supports) and len(supports.equilibria) % 2 == 1
    assert "check of all supports found" not in moments.message and supports.certificate.complete


@pytest.mark.parametrize("method", ["auto", "moment"])
def test_the_three_player_game_has_nine_equilibria(method):
    Path("nine.nfg").write_text(NINE)
    result = run("nine.nfg", {"method.name": method})
    assert len(result.equilibria) == 9 and result.certificate.complete
    assert [0.5, 0.5, 0.4, 0.6, 0.25, 0.75] in listed(result)


@pytest.mark.parametrize("method", ["auto", "moment"])
@pytest.mark.parametrize("shape", [(2, 2), (3, 2), (2, 2, 2)])
def test_a_game_of_indifference_gives_distinct_equilibria_and_no_claim_to_all(method, shape):
    tables = np.zeros((len(shape), *shape))
    tables[0].flat[0] = 1
    result = solve(game(*tables), method)
    assert result.ok and result.certificate.complete is False and "isolated" in result.message
    assert len({tuple(each) for each in listed(result)}) == len(result.equilibria) > 1


def test_ties_that_leave_the_equilibria_isolated_are_still_complete():
    result = solve(game([[1, 0], [0, 0]], [[1, 0], [0, 0]]))
    assert listed(result) == [[0, 1, 0, 1], [1, 0, 1, 0]] and result.certificate.complete


def test_a_huge_penalty_hides_no_small_gain():
    first = np.array([[2, 0, -1e9], [0, 1, -1e9], [-1e9, -1e9, -2e9]])
    assert [each[0] for each in listed(solve(game(first, first.T)))] == approx([0, 1 / 3, 1], abs=1e-6)
    assert certify(
        game(first, first.T), {name: {"probabilities": [0.5, 0.5, 0]} for name in "ab"}
    ).gap == approx(0.25)


def test_a_huge_fine_paid_to_the_rival_does_not_make_a_constant_sum():
    result = solve(game([[3, 0], [0, 2], [-1e16, -1e16]], [[2, 0], [0, 3], [1e16, 1e16]]))
    assert listed(result) == [[0, 1, 0, 0, 1], [0.6, 0.4, 0, 0.4, 0.6], [1, 0, 0, 1, 0]]
    assert result.certificate.complete and result.value is None


def test_a_constant_sum_is_found_after_dominance():
    result = solve(game([[0.1, 0.7], [0.7, 0.1], [-5, -5]], [[0.9, 0.3], [0.3, 0.9], [0, 0]]))
    assert "linear program" in result.message and listed(result) == [[0.5, 0.5, 0, 0.5, 0.5]]


@pytest.mark.parametrize(
    ("prize", "half"), [("2/10008", "1/10008"), ("0.20000000000000000002", "0.10000000000000000001")]
)
def test_a_tie_among_the_fractions_of_an_nfg_file_is_exact(prize, half):
    Path("a.nfg").write_text(f'NFG 1 R "" {{"a" "b"}} {{3 2}} {prize} 0 0 1 {half} 0 0 1 {prize} 0 {half} 0')
    result = run("a.nfg")
    assert listed(result) == [[0, 0, 1, 0.5, 0.5], [0.5, 0.5, 0, 0.5, 0.5]]
    assert result.certificate.complete is False


def test_fractions_that_round_to_one_float_are_told_apart():
    made = game([Fraction(10**20), Fraction(10**20 + 1)])
    assert listed(solve(made)) == [[0, 1]]
    assert certify(made, {"a": {"probabilities": [1, 0]}}).gap == 1


@pytest.mark.parametrize("constant", [0, 1e9])
def test_a_huge_gamble_that_is_not_played_hides_no_gain(constant):
    first = np.array([[0, 0], [1, 1], [1e9 + 2, 2 - 1e9]]) + constant
    profile = {"a": {"probabilities": [1, 0, 0]}, "b": {"probabilities": [0.5, 0.5]}}
    certificate = certify(game(first, np.zeros((3, 2))), profile)
    assert (certificate.level, certificate.gap) == ("refuted", 2)
    assert certificate.allowances["a"] < 1e-4 and certificate.allowances["b"] == 0


def test_a_zero_sum_game_is_a_linear_program_at_any_size():
    table = np.random.default_rng(0).normal(size=(60, 70))
    result = solve(game(table, -table))
    x, y = (np.array(each["probabilities"]) for each in result.strategies.values())
    assert (x @ table).min() == approx(result.value) == (table @ y).max() and result.certificate.complete


@pytest.mark.parametrize("shape", [(25, 25), (5, 5, 5)])
def test_a_game_too_large_to_enumerate_still_gets_an_equilibrium(shape):
    tables = np.random.default_rng(1).random((len(shape), *shape))
    for result in solve(game(*tables, find="one")), solve(game(*tables), SupportEnumeration(time_limit=1e-3)):
        assert result.ok and result.certificate.gap < 1e-9 and not result.certificate.complete


def test_a_relaxation_that_will_not_fit_is_refused_with_its_size_and_the_answer_is_kept():
    result = solve(load("coordination").game, Moment(memory_limit=1e-9))
    assert "moments and a matrix of side" in result.message and len(result.equilibria) == 3


def test_the_big_match_has_the_value_one_half():
    result = run("big-match", {"method.name": "moment"})
    assert result.value == approx(0.5) and decisions(result) == approx([1 / 11, 10 / 11, 0.5, 0.5])


def test_punishers_who_cannot_correlate_hold_a_player_to_three_quarters():
    assert run("punishment").minmax == approx({"a": 0.75, "b": 0, "c": 0}, abs=1e-6)


@pytest.mark.slow
def test_ray_gives_the_same_digits(ray_runtime):
    here, there = (
        run("coordination", {"method.name": "moment"}, runtime=each) for each in (None, ray_runtime)
    )
    assert replace(here, seconds=0) == replace(there, seconds=0)


def test_the_outcome_form_reads_rationals_names_and_the_null_outcome():
    Path("a.nfg").write_text(
        'NFG 1 R "A \\"game\\"" { "Zoë" "" }\n{ { "up" "down" } { "" "" "x" } }\n"note"\n'
        '{ { "win" 1/3, -2.5 } { "" 1e1,4 } }\n1 0 2 2 0 1\n',
        encoding="utf-8",
    )
    read = load("a.nfg").game
    assert read.actions == {"Zoë": ("up", "down"), "player2": ("1", "2", "x")} and read.name == 'A "game"'
    assert read.payoffs[0].tolist() == [[1 / 3, 10, 0], [0, 10, 1 / 3]]


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (NINE[:-2], "ends before"),
        (NINE + " 1", "more numbers"),
        (NINE.replace("12", "1,2"), "expected a number"),
        (NINE.replace("12", "1/0"), "expected a number"),
        ('EFG 2 R "x"', "Export"),
    ],
)
def test_a_broken_nfg_file_is_refused(text, says):
    Path("a.nfg").write_text(text)
    with pytest.raises(InputError, match=says):
        load("a.nfg")


@pytest.mark.parametrize(
    ("name", "changes", "says"),
    [
        ("coordination", {"players.column.payoffs": [[1, 2]]}, "first player's payoffs"),
        ("coordination", {"discount": 0.5}, "needs continuation"),
        ("loomis", {"players.row.denominators": [[1, 0], [1, 1]]}, "positive"),
        ("coordination", {"method": {"name": "moment", "solver": "osqp"}}, "CLARABEL"),
    ],
)
def test_bad_input_names_its_cause(name, changes, says):
    with pytest.raises(InputError, match=says):
        run(name, changes)
