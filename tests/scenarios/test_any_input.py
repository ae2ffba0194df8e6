"""Whatever a file holds, reading it gives a model or an InputError that says where."""

import random
import re
from collections import Counter
from pathlib import Path

import pytest

from equiplay.scenarios import catalog, load
from equiplay.scenarios.loading import ScenarioFile
from equiplay.sim import InputError

TRIALS = 400
ODD = [*"()[]{}'\",;:.%#=+-*/^@\\ \n\t\0", "", "0", "-1", "2", "0.5", "1e308", "1e999", "1e-320", "9" * 400]
ODD += ["NaN", "Inf", "1/0", "1j", "None", "\u2212", "\u00b2", "\u0663", "é", "...", "%{\n", "end", "lambda"]
PLAYERS = """kind: nash
parameters: {v: [1, 2], m: [[1, 2], [3, 4]]}
players: {firm: {table: %s, variables: {q: {}, x: {size: 2}}, minimize: (q - cost)^2}}
"""
SAMPLES = {
    "payoffs.nfg": 'NFG 1 R "Game" { "a" "b" } { 2 2 }\n1 -1 0 2 1/3 0.5 -2 4\n',
    "outcomes.nfg": 'NFG 1 R "" { "a" "b" } { { "u" "d" } { "l" } } ""\n{ { "x" 1, 2 } { "y" 3, 4 } }\n1 2\n',
    "case.m": (Path(catalog.__file__).parent / "pjm-five-bus-network.m").read_text(),
    "firms.csv": 'Costs\nname,cost,size[0],size[1]\na,1.5,2,3\n"b, c",-2,4,5\nd,0,1,1\n',
    "game.yaml": PLAYERS % "[&row {cost: 1}, {<<: *row, cost: !!float 2}]",
}
AROUND = {"case.m": "kind: power-market\nnetwork: case.m", "firms.csv": PLAYERS % "firms.csv"}


def damaged(text, chance):
    tokens = re.findall(r"[\w.]+|\s+|.", text)
    for _ in range(chance.choice([1, 1, 2, 5])):
        at = chance.randrange(len(tokens))
        tokens[at : at + chance.choice([0, 1, 1, 1, 3])] = [chance.choice(chance.choice([ODD, ODD, tokens]))]
    return "".join(tokens)


def formula(chance, depth):
    if not depth or chance.random() < 0.2:
        return chance.choice(
            ["q", "x", "v", "m", "cost", "firm.q", "firm.x", "firm.cost", "0", "1", "-2", "1e200"]
        )
    forms = [f"({{}} {sign} {{}})" for sign in "+-*/^@"] + ["{}[{}]", "{}[{}:]", "{}[:, {}]", "{}[::{}]"]
    forms += [f"{name}({{}})" for name in ("sum", "sum", "exp", "log", "sqrt", "abs", "min", "len")]
    forms += ["max({}, {})", "sum({}, axis={})", "[{}, {}]", "({}).T", "{}[firm]", "{}[None]", "-{}"]
    return chance.choice(forms).format(formula(chance, depth - 1), formula(chance, depth - 1))


def outcome(read, text):
    try:
        read()
    except InputError as error:
        assert error.source and len(error.problem) > 15, text
        return "refused"
    except Exception as error:
        error.add_note(f"The input was {text!r}")
        raise
    return "read"


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_gives_a_model_or_a_clear_error(name):
    chance, outcomes = random.Random(name), Counter()
    Path("around.yaml").write_text(AROUND.get(name, ""))
    read = ScenarioFile("around.yaml").read if name in AROUND else lambda: load(name)
    for _ in range(TRIALS // 2 if name.endswith(".yaml") else TRIALS):
        Path(name).write_text(text := damaged(SAMPLES[name], chance), encoding="utf-8")
        outcomes[outcome(read, text)] += 1
    assert outcomes["read"] >= 5 and outcomes["refused"] >= 5


def test_any_formula_gives_a_model_or_a_clear_error():
    chance, outcomes = random.Random(0), Counter()
    Path("game.yaml").write_text(PLAYERS % "[{cost: 0}, {cost: 1}]")
    file = ScenarioFile("game.yaml")
    for _ in range(2 * TRIALS):
        text = f"sum({formula(chance, 3)}) + q"
        text = damaged(text, chance) if chance.random() < 0.3 else text
        file.document.override("players.firm.minimize", text, "the test")
        outcomes[outcome(file.read, text)] += 1
    assert outcomes["read"] >= 100 and outcomes["refused"] >= 100
