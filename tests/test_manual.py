"""The examples in the README, the manual and examples/ run, and show what they say."""

import re
import runpy
from pathlib import Path

import pytest
from pytest import approx
from support.games import decisions, run

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    return [
        pytest.param(text, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, text in enumerate(
            re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
        )
    ]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_meet_their_own_assertions(code):
    assert "assert " in code
    exec(code, {"__name__": "example"})


@pytest.mark.parametrize("text", blocks("yaml"))
def test_scenario_examples_are_solved(text):
    Path("example.yaml").write_text(text)
    assert run("example.yaml").ok


def test_the_tutorials_numbers_hold():
    Path("gas.yaml").write_text(
        re.search(r"```yaml\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)[1]
    )
    result = run("gas.yaml")
    assert decisions(result) == approx([5, 3]) and result.shadow_prices["pipeline"] == approx(3)
    assert decisions(run("gas.yaml", {"parameters.capacity": 20})) == approx([6, 4])


@pytest.mark.parametrize(
    "script",
    sorted(set(ROOT.glob("examples/*.py")) - {ROOT / "examples/custom_bidder.py"}),
    ids=lambda path: path.stem,
)
def test_example_scripts_print_certified_answers(script, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [script.name, "2000"])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert "global" in printed and "refuted" not in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_to_pages(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
