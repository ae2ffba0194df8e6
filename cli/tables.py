"""The tables of a result that the terminal and the report have in common."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, islice
from pathlib import Path
from statistics import median

import numpy as np

from ..sim.model.overview import firm_table
from ..sim.model.result import Result, Strategies, Value
from ..sim.model.text import TextTable, describe_strategy, number
from ..sim.record.tidy import read_rows

_MAX_BUSES = 8
"""The most buses whose prices are listed."""
_MONEY = "currency"
_MARKET_FIGURES = {
    "load": ("load", "MWh"),
    "shed": ("load shed", "MWh"),
    "spilled": ("output spilled", "MWh"),
    "price": ("price", f"{_MONEY}/MWh"),
    "make_whole": ("make-whole payments", _MONEY),
    "hhi": ("HHI", "of 10,000"),
    "lerner": ("Lerner index", "share"),
    "markup": ("markup", "times cost"),
} | {
    name: (name.replace("_", " "), _MONEY)
    for name in ("cost", "consumer_payments", "revenues", "congestion_rent", "spill_cost", "profits")
}


def market_figure(name: str) -> tuple[str, str]:
    """The words for one of a power market's figures, and its unit."""
    return _MARKET_FIGURES.get(name, (name.replace("_", " "), ""))


def market_tables(result: Result, limit: int) -> Iterator[TextTable]:
    """If the result has a `market`: the figures of an auction, the prices by bus, and the firms' gains."""
    if not (market := result.market):
        return
    columns = market, market["mean"], market["truthful"]
    rows = [[*market_figure(name), *(number(each[name]) for each in columns)] for name in market["mean"]]
    yield TextTable("", ["market", "unit", "last round", "mean", "mean if truthful"], rows, len(rows), 2)
    yield _price_table(market["prices"])
    yield firm_table(vars(result), limit)


def _price_table(prices: dict[str, Value]) -> TextTable:
    """The last round's price at the first buses, or its range if the round has several snapshots."""
    first = list(islice(prices.items(), _MAX_BUSES))
    if not any(isinstance(each, list) for _, each in first):
        return TextTable("", ["bus", "last price"], [[bus, number(each)] for bus, each in first], len(prices))
    rows = [[bus, *(number(pick(each)) for pick in (min, median, max))] for bus, each in first]
    return TextTable("", ["price in the last round", "lowest", "median", "highest"], rows, len(prices))


def optimum_tables(result: Result, limit: int) -> Iterator[TextTable]:
    """The minimizers of a min-max problem, and the min-max payoffs of a finite game."""
    points = [[str(place), describe_strategy(each)] for place, each in enumerate(result.minimizers or [], 1)]
    yield TextTable("", ["minimizer", "point"], points[:limit], len(points), 2)
    payoffs = [[name, number(value)] for name, value in (result.minmax or {}).items()]
    yield TextTable("", ["player", "min-max payoff"], payoffs, len(payoffs))


def mixed_equilibria_table(result: Result, limit: int) -> TextTable:
    """The first `limit` equilibria of a finite game, without the actions of probability 0."""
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
    heading = ["equilibrium", "player", "strategy", "payoff"]
    return TextTable("", heading, rows[: limit * len(result.strategies)], len(rows), 3, "equilibria.csv")


def cycle_table(result: Result, limit: int) -> TextTable:
    """The strategies in each round of a cycle of best responses."""
    rows = [
        [str(step), name, describe_strategy(strategy)]
        for step, strategies in enumerate(result.cycle or [], 1)
        for name, strategy in strategies.items()
    ]
    return TextTable("", ["round of the cycle", "player", "strategy"], rows[:limit], len(rows), 3)


def saved_rows(folder: Path, table: str) -> Iterator[dict[str, str]]:
    """The rows of a run directory's CSV table, or none if the run has no such table."""
    path = folder / f"{table}.csv"
    return read_rows(path) if path.is_file() else iter(())


def with_named_entries(folder: Path, result: Result) -> Result:
    """The result with its strategies labelled by generator or by action, as in the run's other tables.

    A result lists bids on a network without names, and the probabilities of actions, by their position. Any
    other result is returned as it is.
    """
    names: dict[tuple[str, str], dict[str, None]] = {}
    for row in _first_group(saved_rows(folder, "actions"), "round"):
        name = row.get("unit") or row.get("index", "")
        names.setdefault((row["player"], row["variable"]), {})[name] = None
    for row in _first_group(saved_rows(folder, "equilibria"), "equilibrium"):
        names.setdefault((row["player"], "probabilities"), {})[row["action"]] = None
    is_positional = bool(result.market) or result.kind == "finite"
    if result.axes or not (is_positional and names and result.strategies):
        return result

    def named(player: str, strategy: dict[str, Value]) -> dict[str, Value]:
        return {
            variable: dict(zip(names.get((player, variable), ()), np.transpose(each).tolist(), strict=True))
            for variable, each in strategy.items()
        }

    def all_named(profile: Strategies) -> Strategies:
        return {player: named(player, own) for player, own in profile.items()}

    try:
        strategies, certificate = all_named(result.strategies), result.certificate
    except ValueError:  # The table is cut short, as on a full disk.
        return result
    if move := certificate.deviation:
        move = replace(move, strategy=named(move.player, move.strategy))
    cycle = result.cycle and list(map(all_named, result.cycle))
    result = replace(
        result, strategies=strategies, certificate=replace(certificate, deviation=move), cycle=cycle
    )
    axes = {variable: ["generator" if result.market else "action"] for _, variable in names}
    group = {"first": next(iter(strategies)), "count": len(strategies), "strategies": axes}
    return replace(result, axes={"players": {"all": group}})


def _first_group(rows: Iterator[dict[str, str]], column: str) -> Iterator[dict[str, str]]:
    """The rows up to the first change in `column`."""
    return next(groupby(rows, key=lambda row: row[column]), ("", iter(())))[1]
