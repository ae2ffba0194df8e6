"""Print results, certificates and evaluations as text and tables."""

import sys
from itertools import islice
from statistics import median

from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..sim.model.contents import Contents
from ..sim.model.overview import detail_tables, firm_table, player_table, value_tables
from ..sim.model.result import Certificate, Equilibrium, Evaluation, Result, Value
from ..sim.model.text import TextTable, describe_strategy, number

_MAX_ROWS, _MAX_ENTRIES = 20, 8
"""The most rows of a table, and entries of a list, that are printed."""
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
    unit = "rounds" if result.method == "play" else "iterations"
    console.print(headline + f" after {result.iterations:,} {unit} in {result.seconds:.2f} s")
    console.print(result.message)
    if result.strategies and not result.ok:
        console.print("\nWhere the run stopped; this is no equilibrium:", style="bold red")
    _print_values(console, result)
    if "equilibria" in result.tables:
        _print_mixed_equilibria(console, result)
    else:
        found, contents = result.equilibria or [result], Contents(vars(result))
        for position, point in enumerate(found[:_MAX_ROWS], 1):
            if len(found) > 1:
                console.print(f"\nEquilibrium {position} of {len(found)}", style="bold")
            _print_point(console, contents, point)
    if cycle := result.cycle:
        rows = [
            [str(step), name, describe_strategy(strategy)]
            for step, strategies in enumerate(cycle, 1)
            for name, strategy in strategies.items()
        ]
        _print_table(console, ["round of the cycle", "player", "strategy"], rows[:_MAX_ROWS], len(rows))


def print_certificate(console: Console, certificate: Certificate) -> None:
    """Print a certificate's level and message, and the deviation that refutes the profile, if any."""
    gap = "" if certificate.gap is None else f", largest gain {certificate.gap:.2g}"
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
    _print_table(console, ["player", "mean", *levels, "worst"], rows, len(rows))
    if len(evaluation.payoffs) > len(rows):
        console.print(f"and {len(evaluation.payoffs) - len(rows):,} more, with --json", style="dim")


def _print_values(console: Console, result: Result) -> None:
    """Print the fields that only some results have: value, distance, market, minimizers and minmax."""
    if result.value is not None:
        bounds = f", proven to lie in {number(result.bounds, 9)}" if result.bounds else ""
        console.print(f"\nValue: {number(result.value, 9)}{bounds}")
    if result.distance is not None:
        console.print(f"\nDistance to the nearest solved equilibrium: {number(result.distance)}")
    if market := result.market:
        rows = [
            [
                name.replace("_", " "),
                *(number(each[name], 7) for each in (market, market["mean"], market["truthful"])),
            ]
            for name in market["mean"]
        ]
        heading = ["market", "last round", "mean", "mean if truthful"]
        _print_text_table(console, TextTable("", heading, rows, len(rows)))
        _print_text_table(console, _price_table(market["prices"]))
        _print_text_table(console, firm_table(vars(result), _MAX_ROWS))
    points = [
        [str(place), describe_strategy(point)] for place, point in enumerate(result.minimizers or [], 1)
    ]
    _print_table(console, ["minimizer", "point"], points[:_MAX_ROWS], len(points))
    payoffs = [[name, number(value)] for name, value in (result.minmax or {}).items()]
    _print_table(console, ["player", "min-max payoff"], payoffs, len(payoffs))


def _price_table(prices: dict[str, Value]) -> TextTable:
    """The last round's price at the first buses, or its range if the round has several snapshots."""
    first = list(islice(prices.items(), _MAX_ENTRIES))
    if not any(isinstance(each, list) for _, each in first):
        return TextTable("", ["bus", "last price"], [[bus, number(each)] for bus, each in first], len(prices))
    rows = [[bus, *(number(pick(each)) for pick in (min, median, max))] for bus, each in first]
    return TextTable("", ["price in the last round", "lowest", "median", "highest"], rows, len(prices))


def _print_mixed_equilibria(console: Console, result: Result) -> None:
    """Print all mixed equilibria in one table, leaving out actions of probability 0."""
    played: dict[tuple[int, str], list[str]] = {}
    for place, player, action, probability in zip(*result.tables["equilibria"].values(), strict=True):
        support = played.setdefault((place, player), [])
        if probability > 0:
            support.append(action if probability == 1 else f"{action}: {number(probability)}")
    found = result.equilibria or [result]
    rows = [
        [str(place), player, ", ".join(own), number(found[place - 1].objectives[player])]
        for (place, player), own in played.items()
    ]
    shown = rows[: _MAX_ROWS * len(result.strategies)]
    _print_table(console, ["equilibrium", "player", "strategy", "payoff"], shown, len(rows))
    console.print()
    print_certificate(console, result.certificate)


def _print_point(console: Console, contents: Contents, point: Result | Equilibrium) -> None:
    """Print one profile's values and its certificate."""
    fields = vars(point)
    for table in (
        player_table(fields, _MAX_ROWS),
        *value_tables(fields, _MAX_ROWS),
        *detail_tables(contents, fields, _MAX_ROWS),
    ):
        _print_text_table(console, table)
    console.print()
    print_certificate(console, point.certificate)


def _print_table(console: Console, heading: list[str], rows: list[list[str]], total: int) -> None:
    """Print a table without a title. Its first two columns and any strategies are aligned left."""
    _print_text_table(console, TextTable("", heading, rows, total, 3 if "strategy" in heading[2:] else 2))


def _print_text_table(console: Console, content: TextTable) -> None:
    """Print a table's title and rows, if it has any, and say how many rows were left out."""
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
        console.print(f"and {content.total - len(content.rows):,} more, in result.json", style="dim")
