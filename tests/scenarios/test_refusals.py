from pathlib import Path

import pytest
from support.games import decisions, run, written

from equiplay.scenarios import load
from equiplay.sim import InputError

GAME = """
parameters: {{cost: 4}}
players:
  north:
    variables: {{q: {variable}}}
    {sense}: {objective}
{extra}
"""


def refusal(variable="{lower: 0}", sense="maximize", objective="(10 - q - cost)*q", extra="", overrides=None):
    with pytest.raises(InputError) as caught:
        load(written(GAME.format(**locals())), overrides)
    return str(caught.value)


@pytest.mark.parametrize(
    ("mistake", "says"),
    [
        (
            {"objective": "(10 - cots)*q"},
            "game.yaml:6: players.north.maximize: unknown name 'cots'. Did you mean 'cost'?",
        ),
        (
            {"sense": "maximze"},
            "game.yaml:6: players.north.maximze: unknown key 'maximze'. Did you mean 'maximize'?",
        ),
        (
            {"variable": "{lower: 2, upper: 1}"},
            "game.yaml:5: players.north.variables.q: lower (2) is above upper (1)",
        ),
        ({"variable": "{size: 2}"}, "must be a single number"),
        ({"objective": "2q"}, "as in 2*q"),
        ({"objective": "9^9^9*q"}, "no finite value"),
        ({"objective": "ln(q)"}, "Did you mean 'log'?"),
        ({"objective": "south.q*q"}, "unknown player 'south'"),
        ({"objective": "-" * 500 + "q"}, "nested"),
        ({"extra": "  north: {}"}, "game.yaml:7: the key 'north' appears twice"),
        ({"extra": "shared: {cap: north.q < 1}"}, "Compare two sides with <=, >= or =="),
        ({"extra": "shared: {cap: q <= 1}"}, "Did you mean 'north.q'?"),
        ({"extra": "expressions: {a: b, b: a}"}, "a -> b -> a"),
        ({"extra": "method: {name: newtn}"}, "Did you mean 'newton'?"),
        ({"extra": "method: {name: newton, damping: 0.5}"}, "unknown key 'damping'"),
        ({"extra": "format: 2"}, "Upgrade"),
        ({"extra": "seed: [1"}, "not valid YAML"),
        ({"overrides": {"parameters.cots": 5}}, "Did you mean 'cost'?"),
        ({"overrides": {"players.nort.weight": 5}}, "Did you mean 'north'?"),
    ],
)
def test_a_mistake_gets_one_message_that_names_its_cause(mistake, says):
    assert says in refusal(**mistake)


@pytest.mark.parametrize(
    "code",
    ["__import__('os').mkdir('ran')", "q.__class__", "(lambda: q)()", "!!python/object/apply:os.mkdir [ran]"],
)
def test_a_file_never_runs_code(code):
    assert refusal(objective=code).startswith("game.yaml:6") and not Path("ran").exists()


def test_aliases_cannot_blow_up_a_small_file():
    levels = "".join(f"a{level}: &a{level} [{', '.join([f'*a{level - 1}'] * 9)}]\n" for level in range(1, 12))
    assert "aliases" in refusal(extra=f"a0: &a0 [1]\n{levels}")


@pytest.mark.parametrize(
    ("problem", "says"),
    [
        ("minimize: q^2, constraints: [q <= caps]", r"limit\[firm\]"),
        ("maximize: (10 - sum(q))*q", r"sum\(firm.q\)"),
        ("maximize: margin*q", "reads the parameter 'c'"),
        ("minimize: q^2 + sum(firm.c*firm.plan)", "other axis"),
    ],
)
def test_forms_that_would_silently_mean_something_else_are_refused(problem, says):
    text = f"""
        parameters: {{c: 1, caps: [1, 2]}}
        expressions: {{margin: 10 - sum(firm.q) - c}}
        players:
          firm: {{table: [{{c: 4}}, {{c: 6}}], variables: {{q: {{}}, plan: {{size: 2}}}}, {problem}}}
    """
    with pytest.raises(InputError, match=says):
        load(written(text))


HIDING = """
parameters: {demand: 20, cost: 1, fee: 1, slope: 1}
tables: {line: [{name: a, fee: 2}]}
players:
  firm:
    table: [{name: north, cost: 4}]
    variables: {q: {lower: 0}}
    maximize: (demand - slope*q - cost - sum(line.fee))*q
  rival:
    parameters: {margin: 6}
    variables: {q: {lower: 0}}
    maximize: (margin - q)*q
"""


@pytest.mark.parametrize(
    ("overrides", "says"),
    [
        ({"parameters.cost": 9}, "change nothing: in the formulas, 'cost' belongs to firm"),
        ({"parameters.margin": 9}, "'margin' belongs to rival"),
        ({"parameters.fee": 9}, "'fee' belongs to a table"),
        ({"players.rival.parameters.slope": 9}, "no formula uses rival's 'slope'"),
        ({"parameters.demand": 9, "series": [{"demand": 5}], "method": "play"}, "`series` replaces 'demand'"),
        ({"sensitivities": ["cost"]}, "every derivative would be 0"),
    ],
)
def test_a_parameter_that_another_name_hides_cannot_be_varied(overrides, says):
    with pytest.raises(InputError, match=says):
        load(written(HIDING), overrides)


@pytest.mark.parametrize(
    ("overrides", "quantities"),
    [
        ({"parameters.demand": 10, "players.rival.parameters.margin": 8}, [2, 4]),
        ({"players.firm.parameters.slope": 7}, [1, 3]),
        ({"parameters.cost": 2, "players.rival.maximize": "(margin - cost - q)*q"}, [7, 2]),
    ],
)
def test_a_parameter_that_some_formula_reads_can_be_varied(overrides, quantities):
    assert decisions(run(written(HIDING), overrides)) == pytest.approx(quantities)


def test_an_override_finds_a_row_by_its_name():
    rows = [{"name": "south", "cost": 2}, {"name": "north", "cost": 4}]
    overrides = {"players.firm.table": rows, "players.firm.table.north.cost": 8}
    assert decisions(run(written(HIDING), overrides)) == pytest.approx([8, 5, 3])
    with pytest.raises(InputError, match="Did you mean 'north'"):
        load(written(HIDING), {"players.firm.table.nort.cost": 8})
