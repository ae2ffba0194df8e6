"""The examples in the README, the manual and examples/ run, and show what they say.

The manual's links lead somewhere, and its API reference covers the public names.
"""

import inspect
import re
import runpy
from collections import Counter
from dataclasses import fields
from pathlib import Path

import pytest
from pytest import approx
from support.games import decisions, run

from equiplay import agents, coordinators, scenarios, sim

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


def prose(page):
    """The page without its code blocks, in which `#` starts no heading and `](` no link."""
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(text):
    """GitHub's slugs: lower case, no punctuation but `-` and `_`, hyphens for spaces, repeats numbered."""
    seen, slugs = Counter(), []
    for heading in re.findall(r"^#{1,6} +(.*?) *$", text, re.MULTILINE):
        shown = re.sub(r"\]\([^)]*\)", "", heading)
        slug = re.sub(r"[^\w -]", "", shown.lower()).replace(" ", "-")
        slugs.append(f"{slug}-{seen[slug]}" if seen[slug] else slug)
        seen[slug] += 1
    return slugs


def dead_links(page):
    dead = []
    for link in re.findall(r"\]\(([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(prose(target))):
            dead.append(link)
    return dead


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_to_pages_and_headings(page):
    assert dead_links(page) == []


def test_anchors_follow_githubs_rule():
    text = "# A player's `gap_tolerance`\n## `min-max`, or [Nash](a.md)?\n## Limits\n### Limits\n#none"
    assert anchors(text) == ["a-players-gap_tolerance", "min-max-or-nash", "limits", "limits-1"]


def test_dead_links_are_found_within_a_page_and_between_pages():
    Path("other.md").write_text("# There\n```sh\n# comment\n```\n")
    Path("page.md").write_text(
        "# Here\n[a](#here) [b](#there) [c](other.md#there) [d](other.md#comment) [e](other.md) [f](lost.md)"
    )
    assert dead_links(Path("page.md")) == ["#there", "other.md#comment", "lost.md"]


PUBLIC = {
    name: getattr(module, name)
    for module in (sim, coordinators, agents, scenarios)
    for name in module.__all__
}
FUNCTIONS = {name: each for name, each in PUBLIC.items() if inspect.isfunction(each)} | {
    f"{owner.__name__}.{name}": method
    for owner in (sim.Market, sim.PlayerBuilder)
    for name, method in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith("_")
}


def code_in_reference(section=None):
    """The inline code of docs/api.md, or of its section with this heading."""
    text = prose(ROOT / "docs/api.md")
    if section:
        text = text.split(f"### `{section}`\n")[1].split("\n#")[0]
    return re.findall(r"`([^`]+)`", text)


def test_the_reference_has_every_public_name():
    assert PUBLIC.keys() - {code.partition("(")[0] for code in code_in_reference()} == set()


@pytest.mark.parametrize("qualified", FUNCTIONS)
def test_the_reference_has_every_parameter_in_order(qualified):
    owner, _, name = qualified.rpartition(".")
    parameters = [each for each in inspect.signature(FUNCTIONS[qualified]).parameters if each != "self"]
    signatures = [code for code in code_in_reference(owner) if code.startswith(f"{name}(")]
    assert parameters in [re.findall(r"(?:\(|, )\**(\w+)", each) for each in signatures]


@pytest.mark.parametrize("name", ["Result", "Certificate", "Evaluation"])
def test_the_reference_has_every_field_of_a_result(name):
    assert {each.name for each in fields(PUBLIC[name])} - set(code_in_reference(name)) == set()


def test_the_spatial_tutorial_shows_the_files_of_the_catalogue():
    page, catalog = (ROOT / "docs/tutorial-spatial.md").read_text(), ROOT / "scenarios/catalog"
    tables = [(catalog / f"spatial-{name}.csv").read_text() for name in ("regions", "plants", "lines")]
    assert re.findall(r"```csv\n(.*?)```", page, re.DOTALL) == tables
    shown = re.search(r"```yml\nkind: nash\n(.*?)```", page, re.DOTALL)[1]
    assert (catalog / "spatial-market.yaml").read_text().endswith(shown)
