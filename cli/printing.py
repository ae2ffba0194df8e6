"""Print results, certificates and evaluations as text and tables."""

import sys
from dataclasses import replace
from itertools import islice

from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..sim.model.contents import Contents
from ..sim.model.overview import detail_tables, effort, player_table, strategies_file, value_tables
from ..sim.model.result import Certificate, Equilibrium, Evaluation, Result
from ..sim.model.text import TextTable, describe_strategy, is_summarized, number
from .tables import cycle_table, market_tables, mixed_equilibria_table, optimum_tables

_MAX_ROWS, _MAX_ENTRIES = 20, 8
"""The most rows of a table, and entries of a list, that are printed."""
_LONG_TABLE, _SAMPLE_ROWS = 500, 5
"""A table with more rows than the first number shows only as many as the second, as a sample."""
_LEVEL_STYLES = {
    "global": "bold green",
    "local": "bold yellow",
    "refuted": "bold red",
    "unchecked": "bold yellow",
}


def console() -> Console:
    """Return a console on standard output that prints text literally, 120 columns wide if redirected."""
    return Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 120)


def print_result(console: Console, title: str, result: Result) -> None:
    """Print a run's status and values, and each equilibrium with its certificate."""
    headline = Text.assemble(
        (title, "bold"), ": ", (result.status, "bold green" if result.ok else "bold red")
    )
    console.print(headline + f" {effort(vars(result))}")
    console.print(result.message)
    is_verified = result.status == "interrupted" and result.certificate.level == "global"
    if result.strategies and not result.ok and not is_verified:
        verdict = "it was not checked" if result.status == "interrupted" else "this is no equilibrium"
        console.print(f"\nWhere the run stopped; {verdict}:", style="bold red")
    _print_values(console, result)
    if "equilibria" in result.tables:
        _print_table(console, mixed_equilibria_table(result, _MAX_ROWS))
        console.print()
        print_certificate(console, result.certificate)
    else:
        found, contents = result.equilibria or [result], Contents(vars(result))
        for position, point in enumerate(found[:_MAX_ROWS], 1):
            if len(found) > 1:
                console.print(f"\nEquilibrium {position} of {len(found)}", style="bold")
            _print_point(console, contents, point)
    _print_table(console, cycle_table(result, _MAX_ROWS))


def print_certificate(console: Console, certificate: Certificate) -> None:
    """Print a certificate's level and message, and the deviation that refutes the profile, if any."""
    gap = "" if certificate.gap is None else f", largest gain {number(certificate.gap, 2)}"
    console.print(Text.assemble("Certificate: ", (certificate.level, _LEVEL_STYLES[certificate.level]), gap))
    console.print(certificate.message)
    if deviation := certificate.deviation:
        console.print(f"Best deviation: {deviation.player} plays {describe_strategy(deviation.strategy)}")
        for name, strategy in islice((deviation.response or {}).items(), _MAX_ENTRIES):
            console.print(f"  and {name} answers {describe_strategy(strategy)}")
    if certificate.complete is not None:
        console.print("The list is complete." if certificate.complete else "The list is not proven complete.")
    if certificate.stationarity:
        kinds = ", ".join(
            f"{name} {kind}" for name, kind in islice(certificate.stationarity.items(), _MAX_ROWS)
        )
        console.print(f"Stationarity: {kinds}{', ...' * (len(certificate.stationarity) > _MAX_ROWS)}")


def print_evaluation(console: Console, evaluation: Evaluation) -> None:
    """Print the mean, the quantiles and the worst case of each player's payoff over the scenarios."""
    console.print(evaluation.message)
    spreads = list(islice(evaluation.payoffs.items(), _MAX_ROWS))
    levels = [f"{float(level):.0%}" for _, first in spreads[:1] for level in first.quantiles]
    rows = [[name, *map(number, [each.mean, *each.quantiles.values(), each.worst])] for name, each in spreads]
    _print_table(console, TextTable("", ["player", "mean", *levels, "worst"], rows, len(rows)))
    if len(evaluation.payoffs) > len(rows):
        console.print(f"and {len(evaluation.payoffs) - len(rows):,} more, with --json", style="dim")


def _print_values(console: Console, result: Result) -> None:
    """Print the fields that only some results have: value, distance, market, minimizers and minmax."""
    if result.value is not None:
        bounds = f", proven to lie in {number(result.bounds, 9)}" if result.bounds else ""
        console.print(f"\nValue: {number(result.value, 9)}{bounds}")
    if result.distance is not None:
        console.print(f"\nDistance to the nearest solved equilibrium: {number(result.distance)}")
    for table in (*market_tables(result, _MAX_ROWS), *optimum_tables(result, _MAX_ROWS)):
        _print_table(console, table)


def _print_point(console: Console, contents: Contents, point: Result | Equilibrium) -> None:
    """Print one profile's values and its certificate."""
    fields = vars(point)
    _print_table(console, player_table(fields, _MAX_ROWS))
    if any(map(is_summarized, islice(point.strategies.values(), _MAX_ROWS))):
        console.print(f"Every value is in {strategies_file(contents, fields)}.", style="dim")
    for table in (*value_tables(fields, _MAX_ROWS), *detail_tables(contents, fields, _MAX_ROWS)):
        is_long = table.total > _LONG_TABLE
        _print_table(console, replace(table, rows=table.rows[:_SAMPLE_ROWS]) if is_long else table)
    console.print()
    print_certificate(console, point.certificate)


def _print_table(console: Console, content: TextTable) -> None:
    """Print a table's title and rows, if it has any, and say where the rows are that were left out."""
    if content.title or content.rows:
        console.print()
    if content.title:
        console.print(content.title, style="bold")
    if content.rows:
        table = Table(box=None, pad_edge=False)
        for position, name in enumerate(content.heading):
            table.add_column(name, justify="left" if position < content.keys else "right", overflow="fold")
        for row in content.rows:
            table.add_row(*row)
        console.print(table)
    if content.total > len(content.rows):
        console.print(f"and {content.total - len(content.rows):,} more, in {content.file}", style="dim")
