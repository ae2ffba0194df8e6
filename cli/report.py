"""The command `report`: a run or a sweep as one HTML page that needs no other file."""

import warnings
from collections import Counter
from collections.abc import Iterable
from html import escape
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

from ..sim.model.contents import Contents
from ..sim.model.errors import InputError
from ..sim.model.overview import detail_tables, firm_table
from ..sim.model.result import Result
from ..sim.model.text import describe_strategy, number, summarize_strategy, unlabelled
from ..sim.record.checkpoints import write_atomically
from ..sim.record.saved import load_result, read_manifest
from ..sim.record.tidy import read_rows

_MAX_ROWS = 50
"""The most rows of a table, and the most equilibria, on the page."""
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src
'unsafe-inline'"> <title>{title}</title><style> body {{ font: 15px/1.5 system-ui, sans-serif; max-width: 76em;
margin: 2em auto; padding: 0 1em; color: #222 }} table {{ border-collapse: collapse; margin: 1em 0;
font-variant-numeric: tabular-nums }} th, td {{ text-align: left; padding: .2em 1.5em .2em 0; border-bottom:
1px solid #ddd; white-space: pre-line }} .plots {{ display: grid; grid-template-columns: repeat(auto-fill,
minmax(min(30em, 100%), 1fr)); gap: 1.5em }} figure {{ margin: 0 }} figcaption {{ font-weight: 600 }} img {{
width: 100% }} .good {{ color: #17692f }} .doubtful {{ color: #8a5a00 }} .bad {{ color: #b3261e }}
</style></head><body><h1>{title}</h1>{body}</body></html>
"""


def write_report(folder: Path, out: Path | None) -> Path:
    """Write the page for the run or sweep in `folder` to `out`, or to its report.html. Return that path."""
    manifest, target = read_manifest(folder), out or folder / "report.html"
    if find_spec("matplotlib") is None:
        raise InputError("a report needs matplotlib. Install it, or Equiplay with its extra [report].")
    if out is not None and (out.exists() or not out.parent.is_dir()):
        raise InputError("give --out a new file in a directory that exists.", source=str(out))
    from .plots import plots_of_run, plots_of_sweep

    if "grid" in manifest:
        parts, plots = _sweep_html(folder, manifest["grid"]), plots_of_sweep(folder, manifest["grid"])
    else:
        result = load_result(folder)
        parts, plots = _run_html(result), plots_of_run(folder, result)
    with warnings.catch_warnings(action="ignore"):  # about glyphs, which the browser's fonts supply
        figures = "".join(
            f'<figure><figcaption>{escape(each.title)}</figcaption><img alt="{escape(each.title)}" '
            f'src="data:image/svg+xml;base64,{each.svg}"></figure>'
            for each in plots
        )
    body = f'{"".join(parts)}<div class="plots">{figures}</div>'
    write_atomically(target, _PAGE.format(title=escape(manifest["title"] or folder.name), body=body).encode())
    return target


def _run_html(result: Result) -> list[str]:
    """Return the HTML fragments for a run's status, certificate and tables."""
    certificate, market, contents = result.certificate, result.market or {}, Contents(vars(result))
    tone = {"global": "good", "refuted": "bad"}.get(certificate.level, "doubtful")
    parts = [
        f'<p><b class="{"good" if result.ok else "bad"}">{escape(result.status)}</b> '
        f"{escape(result.message)}</p>",
        f'<p>Certificate: <b class="{tone}">{escape(certificate.level)}</b> '
        f"{escape(certificate.message)}</p>",
        '<p class="bad">These numbers are where the run stopped, and no equilibrium.</p>' * (not result.ok),
    ]
    for place, point in enumerate((result.equilibria or [result])[:_MAX_ROWS], 1):
        payoffs, gaps = point.objectives, point.certificate.gaps
        rows = (
            (name, summarize_strategy(own), payoffs.get(name, ""), gaps.get(name, ""))
            for name, own in point.strategies.items()
        )
        if len(result.equilibria or []) > 1:
            parts.append(f"<h2>Equilibrium {place}</h2>")
        parts.append(_table(["player", "strategy", "payoff", "could gain"], rows))
        parts += [each.html() for each in detail_tables(contents, vars(point), _MAX_ROWS)]
    others = {
        "value": result.value,
        "bounds": result.bounds,
        "distance to equilibrium": result.distance,
        "all equilibria are listed": certificate.complete,
    }
    values = {name: str(value) if isinstance(value, bool) else value for name, value in others.items()}
    figures = (
        (name.replace("_", " "), market[name], market["mean"][name], market["truthful"][name])
        for name in market.get("mean", ())
    )
    return [
        *parts,
        firm_table(vars(result), _MAX_ROWS).html(),
        _table(["result", ""], ((name, value) for name, value in values.items() if value is not None)),
        _table(["minimizer"], ([describe_strategy(each)] for each in result.minimizers or [])),
        _table(["shared constraint", "shadow price"], unlabelled(result.shadow_prices).items()),
        _table(["expression", "value"], unlabelled(result.expressions).items()),
        _table(["market", "last round", "mean", "mean if truthful"], figures),
    ]


def _sweep_html(folder: Path, grid: dict[str, list[Any]]) -> list[str]:
    """Return the HTML fragments that count a sweep's outcomes and list the cells without an answer."""
    if not (folder / "sweep.csv").is_file():
        raise InputError("the sweep has no table yet. Repeat its command.", source=str(folder))
    cells = {tuple(row[key] for key in (*grid, "seed")): row for row in read_rows(folder / "sweep.csv")}
    outcomes = Counter((row["status"], row["level"]) for row in cells.values())
    messages = ((*key, row["message"]) for key, row in cells.items() if row["message"])
    return [
        "<p>Lines are means over the seeds that gave an answer, and bands run from the least to the "
        "most.</p>",
        _table(["status", "certificate", "cells"], ((*key, count) for key, count in outcomes.items())),
        _table([*grid, "seed", "message"], messages),
    ]


def _table(heading: list[str], rows: Iterable[Iterable[Any]]) -> str:
    """Return an HTML table of the first rows, or an empty string if there are none."""
    shown = list(islice(rows, _MAX_ROWS + 1))
    body = "".join(
        "<tr>"
        + "".join(f"<td>{escape(each if isinstance(each, str) else number(each))}</td>" for each in row)
        + "</tr>"
        for row in shown[:_MAX_ROWS]
    )
    more = f"<caption>The first {_MAX_ROWS}</caption>" if len(shown) > _MAX_ROWS else ""
    head = "".join(f"<th>{escape(each)}</th>" for each in heading)
    return f"<table>{more}<tr>{head}</tr>{body}</table>" if shown else ""
