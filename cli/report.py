"""The command `report`: a run or a sweep as one HTML page that needs no other file."""

import re
import time
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from html import escape
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

from ..sim.model.contents import Contents
from ..sim.model.errors import InputError
from ..sim.model.overview import detail_tables, player_table, strategies_file, value_tables
from ..sim.model.result import Equilibrium, Result
from ..sim.model.text import TextTable, counted, describe_strategy, duration, is_summarized, number
from ..sim.record.checkpoints import write_atomically
from ..sim.record.log import LogSummary, summarize_log
from ..sim.record.saved import load_result, read_manifest
from .tables import (
    cycle_table,
    market_tables,
    mixed_equilibria_table,
    optimum_tables,
    saved_rows,
    with_named_entries,
)

_MAX_ROWS = 50
"""The most rows of a table, and the most equilibria, on the page."""
_SAMPLE_ROWS = 10
"""The rows that are shown of a table of details that has more than `_MAX_ROWS`."""
_TONES = {"global": "good", "refuted": "bad"}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 76em; margin: 2em auto; padding: 0 1em; color: #222 }
h1 { font-size: 1.7em; line-height: 1.25; margin-bottom: .3em }
h2 { font-size: 1.2em; margin: 1.6em 0 .4em; border-bottom: 1px solid #bbb }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2em .75em; border-bottom: 1px solid #ddd; vertical-align: top }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .4em 1.5em; max-width: 62em }
dt { color: #666 } dd { margin: 0 }
.facts { display: flex; flex-wrap: wrap; gap: .2em 2.5em; margin-bottom: 1.5em; max-width: none }
.facts dd { font-weight: 600 }
.tables { display: flex; flex-wrap: wrap; gap: 0 3.5em; align-items: flex-start }
.tables > div { max-width: 100%; overflow-x: auto } .tables p { margin: .8em 0 -.6em }
.tables i { color: #666 }
.tables table + p { margin: -.6em 0 1em } .heading { flex-basis: 100% } .note { color: #666 }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(30em, 100%), 1fr)); gap: 1.5em }
figure { margin: 0; break-inside: avoid } figcaption { font-weight: 600 } img { width: 100% }
.good { color: #17692f } .doubtful { color: #8a5a00 } .bad { color: #b3261e }
"""
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy"
content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title><style>{style}</style></head><body><h1>{title}</h1>{body}</body></html>
"""


def write_report(folder: Path, out: Path | None) -> Path:
    """Write the page for the run or sweep in `folder` to `out`, or to its report.html. Return that path."""
    manifest, target = read_manifest(folder), out or folder / "report.html"
    if find_spec("matplotlib") is None:
        raise InputError("a report needs matplotlib. Install it, or Equiplay with its extra [report].")
    if out is not None and (out.exists() or not out.parent.is_dir()):
        raise InputError("give --out a new file in a directory that exists.", source=str(out))
    with warnings.catch_warnings(action="ignore"):  # about glyphs, which the browser's fonts supply
        body = "".join((_sweep_html if "grid" in manifest else _run_html)(folder, manifest))
    page = _PAGE.format(title=escape(manifest["title"] or folder.name), style=_STYLE, body=body)
    write_atomically(target, page.encode())
    return target


def _run_html(folder: Path, manifest: dict[str, Any]) -> Iterator[str]:
    """Yield the page of a run: its facts, its verdict, the main tables, the plots, and then the details."""
    from .plots import plots_of_run

    result, log = with_named_entries(folder, load_result(folder)), summarize_log(folder)
    facts = {
        "Kind": result.kind,
        "Method": result.method,
        "Rounds" if result.method == "play" else "Iterations": f"{result.iterations:,}"
        * bool(result.iterations),
        "Seed": str(log.run.seed) if log.run else "",
    }
    # A result's own time begins anew with each resumption.
    yield _facts(facts, log.seconds if log.resumptions else result.seconds, log, manifest)
    yield _verdict(result)
    contents, points = Contents(vars(result)), (result.equilibria or [result])[:_MAX_ROWS]
    headings = [f"Equilibrium {place}" for place in range(1, len(points) + 1)] if len(points) > 1 else [""]
    if "equilibria" in result.tables:
        points = headings = []
        yield _section("Equilibria", [mixed_equilibria_table(result, _MAX_ROWS)])
    for heading, point in zip(headings, points, strict=True):
        tables = [_players(point, log), *value_tables(vars(point), _MAX_ROWS)]
        yield _section(heading or "Players", tables, _note_on_players(result, contents, point))
    yield _section("Optimum", optimum_tables(result, _MAX_ROWS))
    note = "Figures are for one auction. The currency is that of the network's costs."
    yield _section("Market", market_tables(result, _MAX_ROWS), f"{note} RSI is the residual supply index.")
    yield _section("Cycle", [cycle_table(result, _MAX_ROWS)])
    yield _figures(plots_of_run(folder, result))
    for heading, point in zip(headings, points, strict=True):
        tables = (
            replace(each, rows=each.rows[:_SAMPLE_ROWS]) if each.total > _MAX_ROWS else each
            for each in detail_tables(contents, vars(point), _MAX_ROWS)
        )
        yield _section(f"{heading} in detail" if heading else "Details", tables)


def _facts(facts: dict[str, str], seconds: float, log: LogSummary, manifest: dict[str, Any]) -> str:
    """The row under the title, with what is needed to repeat the run. Empty facts are left out."""
    resumed = f", resumed {counted(log.resumptions, 'time')}" * bool(log.resumptions)
    facts = facts | {
        "Run time": duration(seconds) + resumed,
        "Begun": time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(log.began)) if log.began else "",
        "Version": f"Equiplay {manifest['equiplay']}",
    }
    shown = (
        f"<div><dt>{escape(key)}</dt><dd>{escape(text)}</dd></div>" for key, text in facts.items() if text
    )
    return f'<dl class="facts">{"".join(shown)}</dl>'


def _verdict(result: Result) -> str:
    """The status and the certificate, each with its message on a line of its own, and the single figures."""
    certificate, rows = result.certificate, dict[str, str]()
    rows["Status"] = (
        f'<b class="{"good" if result.ok else "bad"}">{escape(result.status)}</b><br>{_prose(result.message)}'
    )
    if result.strategies and not result.ok:
        rows["Status"] += (
            '<br><b class="bad">These numbers are where the run stopped, and no equilibrium.</b>'
        )
    gap = "" if certificate.gap is None else f", largest gain {number(certificate.gap, 2)}"
    rows["Certificate"] = (
        f'<b class="{_TONES.get(certificate.level, "doubtful")}">{escape(certificate.level)}</b>{gap}<br>'
        + _prose(certificate.message)
    )
    if certificate.complete is not None:
        rows["Certificate"] += f" The list is {'' if certificate.complete else 'not proven '}complete."
    if deviation := certificate.deviation:
        rows["Best deviation"] = escape(f"{deviation.player} plays {describe_strategy(deviation.strategy)}")
    figures = {
        "Value": result.value,
        "Proven bounds": result.bounds,
        "Distance to equilibrium": result.distance,
    }
    rows |= {name: number(value, 9) for name, value in figures.items() if value is not None}
    return f"<dl>{''.join(f'<dt>{name}</dt><dd>{text}</dd>' for name, text in rows.items())}</dl>"


def _players(point: Result | Equilibrium, log: LogSummary) -> TextTable:
    """The table of players, with their behaviours if the method followed any."""
    table, run = player_table(vars(point), _MAX_ROWS), log.run
    if not run or not run.default_behavior:
        return table
    rows = [[name, run.behavior_of(name), *rest] for name, *rest in table.rows]
    return replace(table, heading=["player", "behaviour", *table.heading[1:]], rows=rows, keys=table.keys + 1)


def _note_on_players(result: Result, contents: Contents, point: Result | Equilibrium) -> str:
    note = (
        "Payoffs are mean profits of an auction."
        if result.market
        else "Payoffs and gains are in the units of each player's objective."
    )
    if any(map(is_summarized, islice(point.strategies.values(), _MAX_ROWS))):
        note += f" Every value of the strategies is in {strategies_file(contents, vars(point))}."
    return note


def _sweep_html(folder: Path, manifest: dict[str, Any]) -> Iterator[str]:
    """Yield the page of a sweep: its facts, its grid and outcomes, the plots, and the cells that failed."""
    from .sweep_plots import plots_of_sweep

    if not (folder / "sweep.csv").is_file():
        raise InputError("the sweep has no table yet. Repeat its command.", source=str(folder))
    grid, log = manifest["grid"], summarize_log(folder)
    cells = {tuple(row[key] for key in (*grid, "seed")): row for row in saved_rows(folder, "sweep")}
    seeds = sorted({int(key[-1]) for key in cells})
    facts = {
        "Cells": f"{len(cells):,}",
        "Seeds" if len(seeds) > 1 else "Seed": " to ".join(map(str, sorted({*seeds[:1], *seeds[-1:]}))),
    }
    yield _facts(facts, log.seconds, log, manifest)
    values = {key: list(dict.fromkeys(cell[place] for cell in cells)) for place, key in enumerate(grid)}
    axes = [[key, _first_and_last(each), f"{len(each):,}"] for key, each in values.items()]
    outcomes = Counter((row["status"], row["level"]) for row in cells.values())
    counts = [[*key, f"{count:,}"] for key, count in outcomes.items()]
    tables = [
        TextTable("", ["key", "values", "count"], axes, len(axes), 2),
        TextTable("", ["status", "certificate", "cells"], counts, len(counts), 2),
    ]
    yield _section("Grid and outcomes", tables)
    note = "Lines are means over the seeds that gave an answer, and bands run from the least to the most."
    yield _figures(plots_of_sweep(folder, grid), note * (len(seeds) > 1))
    failed = [[*key, row["message"]] for key, row in cells.items() if row["message"]]
    heading = [*grid, "seed", "message"]
    table = TextTable("", heading, failed[:_MAX_ROWS], len(failed), len(heading), "sweep.csv")
    yield _section("Cells without an answer", [table])


def _first_and_last(values: list[str]) -> str:
    return ", ".join(values if len(values) <= _SAMPLE_ROWS else [*values[:3], "...", values[-1]])


def _section(heading: str, tables: Iterable[TextTable], note: str = "") -> str:
    """A heading with its tables side by side, or nothing if they are all empty."""
    shown = "".join(
        f'<div class="{"" if each.rows else "heading"}">{html}</div>'
        for each in tables
        if (html := each.html(names_file=True))
    )
    return f'<h2>{escape(heading)}</h2>{_note(note)}<div class="tables">{shown}</div>' if shown else ""


def _figures(plots: Iterable[Any], note: str = "") -> str:
    shown = "".join(
        f'<figure><figcaption>{escape(each.title)}</figcaption><img alt="{escape(each.title)}" '
        f'src="data:image/svg+xml;base64,{each.svg}"></figure>'
        for each in plots
    )
    return f'<h2>Plots</h2>{_note(note)}<div class="plots">{shown}</div>' if shown else ""


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>' if text else ""


def _prose(message: str) -> str:
    """A message as HTML, with what it has in backquotes as code."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(message))
