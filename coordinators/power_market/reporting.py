"""A power market's tables, and the field `market` of its result."""

from typing import Any

import numpy as np

from ...agents.play.messages import Settlement
from ...agents.power.bids import BidLayout, generator_names
from ...agents.power.supply import Supply, is_pivotal
from ...sim.model.arrays import Array
from ...sim.model.auctions import Window
from ...sim.model.errors import listing
from ...sim.model.result import Table, Value
from ..play.environment import long_table

_DECIMALS = 6
_BLOCK = 256
"""How many snapshots' residual supply is computed at once, which bounds the memory for a long run."""


class MarketReport:
    """Gives names and timestamps to the arrays of a market's settlements."""

    def __init__(self, layout: BidLayout, supply: Supply) -> None:
        self._layout, self._supply, self._market = layout, supply, layout.market
        network = self._market.network
        names, links = network.names, network.links
        self._has_series = names is not None or any(each.count > 1 for each in self._market.auctions)
        """Whether values are listed by snapshot. Otherwise an auction has one, and elements have numbers."""
        self._buses: list[Any] = list(names.buses) if names else network.buses.tolist()
        self._generators: list[Any] = (
            list(generator_names(self._market)) if names else network.generators.tolist()
        )
        self._branches: list[Any] = list(names.branches) if names else network.branches.tolist()
        self._ends = np.hstack([network.ends, links.ends]) if links else network.ends
        taken = set(map(str, self._branches))
        self._branches += [
            f"{each} (link)" if each in taken else each for each in (links.names if links else ())
        ]
        self._stores = list(network.storage.names) if network.storage else []
        owners = {
            unit: name for name, own in zip(layout.names, supply.units, strict=True) for unit in own.tolist()
        }
        self._owners = [owners.get(unit, "") for unit in range(len(self._generators) + len(self._stores))]

    def tables(self, numbers: Array, rounds: list[Settlement]) -> dict[str, Table]:
        """The long tables of these rounds, with a row for each snapshot and element."""
        market, supply, count = self._market, self._supply, len(self._generators)
        windows = [market.auction_in(number) for number in numbers.tolist()]
        by_snapshot = np.repeat(numbers, [each.count for each in windows])
        times = np.array([label for each in windows for label in market.snapshots.labels[each.rows]], object)

        def stacked(name: str) -> Array:
            return np.concatenate([each.details[name] for each in rounds])

        def table(keys: dict[str, list], has_time: bool = True, **values: Array) -> Table:
            rounded = {name: each.round(_DECIMALS) + 0 for name, each in values.items()}  # -0.0 + 0 is 0.0
            columns = long_table(by_snapshot, keys, **rounded)
            return _with_times(columns, times) if has_time else columns

        def compared(keys: dict[str, list], name: str, has_time: bool = True) -> Table:
            return table(keys, has_time, value=stacked(name), truthful=stacked(f"truthful {name}"))

        def by_carrier(prefix: str) -> Array:
            return np.hstack([stacked(f"{prefix}dispatch"), stacked(f"{prefix}storage")]) @ supply.by_carrier

        starts, ends = ([self._buses[bus] for bus in side] for side in self._ends.tolist())
        generators = {"generator": self._generators, "firm": self._owners[:count]}
        index = np.concatenate([supply.residual_supply_index(each) for each in windows])
        tables = {
            "prices": compared({"bus": self._buses}, "prices", self._has_series),
            "dispatch": compared(generators, "dispatch", self._has_series),
            "flows": compared(
                {"branch": self._branches, "from": starts, "to": ends}, "flows", self._has_series
            ),
            "snapshots": {
                "round": by_snapshot,
                "time": times,
                "hours": np.concatenate([market.snapshots.weights[each.rows] for each in windows]),
                "load": np.concatenate([supply.load(each) for each in windows]).round(_DECIMALS),
                "shed": stacked("shed").round(_DECIMALS) + 0,
                "price": stacked("price").round(_DECIMALS) + 0,
                "truthful_price": stacked("truthful price").round(_DECIMALS) + 0,
            },
        }
        if market.network.names:
            tables["generation"] = table(
                {"carrier": supply.carriers}, value=by_carrier(""), truthful=by_carrier("truthful ")
            )
        if self._layout.names:
            tables["residual_supply"] = table(
                {"firm": self._layout.names}, value=index, pivotal=is_pivotal(index)
            )
        if self._has_series:
            units = [
                (name, variable, unit)
                for name, space in zip(self._layout.names, self._layout.spaces, strict=True)
                for variable, own in space.units.items()
                for unit in own
            ]
            keys = {
                key: [each[at] for each in units] for at, key in enumerate(("player", "variable", "unit"))
            }
            bids = [
                self._layout.by_snapshot(each.profile, window.count)
                for each, window in zip(rounds, windows, strict=True)
            ]
            tables["actions"] = table(keys, value=np.concatenate(bids))
        if self._stores:
            columns = {"output": "storage", "stored": "levels"}
            values = {key: stacked(name) for key, name in columns.items()}
            values |= {f"truthful_{key}": stacked(f"truthful {name}") for key, name in columns.items()}
            tables["storage"] = table({"unit": self._stores, "firm": self._owners[count:]}, True, **values)
        if commitment := market.network.commitment:
            own = commitment.generators
            keys = {key: [cells[each] for each in own] for key, cells in generators.items()}
            tables["commitment"] = table(
                keys, value=stacked("on")[:, own], truthful=stacked("truthful on")[:, own]
            )
            columns = {"starts": "starts", "value": "make whole", "truthful": "truthful make whole"}
            values = {
                key: np.array([each.details[name][own] for each in rounds]).round(_DECIMALS)
                for key, name in columns.items()
            }
            first = np.array([market.snapshots.labels[each.first] for each in windows], object)
            tables["make_whole"] = _with_times(long_table(numbers, keys, **values), first)
        return tables

    def summary(self, last: Settlement, totals: dict[str, Array]) -> dict[str, Value]:
        """The last round's figures and arrays, the means over the rounds, and the firms' residual supply."""
        rounds, firms = int(last.public_state[0]), self._layout.names
        names = [name for name in last.figures if not name.startswith("truthful")]

        def by_name(keys: list[Any], name: str) -> dict[str, Value]:
            values = last.details[name] + 0.0
            return dict(
                zip(map(str, keys), (values.T if self._has_series else values[0]).tolist(), strict=True)
            )

        market: dict[str, Value] = {name: last.figures[name] for name in names}
        if self._has_series or self._market.load_times:
            market["times"] = list(self._market.snapshots.labels[self._market.auction_in(rounds).rows])
        market["prices"], market["dispatch"] = (
            by_name(self._buses, "prices"),
            by_name(self._generators, "dispatch"),
        )
        market["flows"] = by_name(self._branches, "flows")
        if self._stores:
            market["storage_levels"] = by_name(self._stores, "levels")
        if "mip gap" in last.details:
            market["mip_gap"] = float(last.details["mip gap"][0])
        market["mean"] = {name: float(totals[name] / rounds) for name in names if name in totals}
        market["truthful"] = {name: float(totals[f"truthful {name}"] / rounds) for name in market["mean"]}
        market["truthful_objectives"] = dict(
            zip(firms, (totals["truthful payoffs"] / rounds).tolist(), strict=True)
        )
        if (hours := totals.get("congested hours")) is not None:
            worst = np.argsort(-hours, kind="stable")[: np.count_nonzero(hours)]
            market["congested_hours"] = {str(self._branches[each]): float(hours[each]) for each in worst}
        return market | self._residual_supply(rounds)

    def exceeded_ramps(self, totals: dict[str, Array]) -> list[str]:
        """Warnings of the generators that began an auction with a larger step than their ramps allow."""
        sentences = []
        for counts, where in zip(
            totals.get("ramps exceeded", ()), ("", " of the truthful market"), strict=False
        ):
            if units := [
                f"{self._generators[each]} ({counts[each]:,.0f})" for each in np.flatnonzero(counts)
            ]:
                sentences.append(
                    f"Ramp limits were exceeded at the start of auctions{where}, since the outputs before "
                    f"could not reach their next limits: {listing(units)}."
                )
        return sentences + ["A longer `look_ahead`, or another `p_init`, can prevent that."] * bool(sentences)

    def _residual_supply(self, rounds: int) -> dict[str, Value]:
        """Each firm's mean and lowest residual supply index, and its pivotal hours, over these rounds."""
        market, firms = self._market, self._layout.names
        passes, rest = divmod(rounds, len(market.auctions))
        hours = market.snapshots.weights * (
            passes + (np.arange(len(market.snapshots.weights)) < market.auctions[rest].first)
        )
        played = int(np.count_nonzero(hours))
        blocks = (Window(first, min(_BLOCK, played - first), 0) for first in range(0, played, _BLOCK))
        index = np.concatenate([self._supply.residual_supply_index(each) for each in blocks])
        has_load = ~np.isnan(index).any(axis=1)
        if not has_load.any():
            return {}
        index, hours = index[has_load], hours[:played][has_load]
        values = {
            "residual_supply_index": hours @ index / hours.sum(),
            "lowest_residual_supply_index": index.min(axis=0),
            "pivotal_hours": hours @ is_pivotal(index),
        }
        return {name: dict(zip(firms, each.tolist(), strict=True)) for name, each in values.items()}


def _with_times(table: Table, times: Any) -> Table:
    """A long table with the column `time` after `round`. It has equally many rows for each of `times`."""
    return {"round": table["round"], "time": np.repeat(times, len(table["round"]) // len(times))} | table
