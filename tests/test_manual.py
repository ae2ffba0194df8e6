"""The examples in the README, the manual and examples/ run, and show what they say."""

import re
import runpy
from collections import Counter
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
