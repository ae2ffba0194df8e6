"""Kind `expected-residual`: a game with random vectors that are known by their moments or by samples."""

from typing import Any, Literal

import numpy as np
from pydantic import Field

from ...sim.model.errors import InputError, suggestion, within
from ...sim.model.game import Game
from ...sim.model.market import Market
from ..formulas.names import Namespace, find_header
from ..sections import Expression, Numbers, Section, TableSource
from .common import DataFiles, read_table, start_market
from .players import MarketSpec, PlayerSpec, fill_market


class EllipsoidSpec(Section):
    """An ellipsoid that contains the support of a random vector."""

    centre: Numbers
    shape: Numbers = Field(description="P in (x - centre)' P^-1 (x - centre) <= 1.")


class RandomSpec(Section):
    """A random number or vector: its moments or its samples, and bounds on its support."""

    mean: Expression | None = None
    covariance: Expression | None = None
    samples: TableSource = Field(
        default=None, description="In place of the moments: a table with a row for each sample."
    )
    columns: list[str] | None = Field(
        default=None, description="Those of the samples to use. By default all but name."
    )
    lower: Numbers | None = None
    upper: Numbers | None = None
    ellipsoids: list[EllipsoidSpec] = Field(default=[])


class MomentSetSpec(Section):
    """The ambiguity set: how far the true moments may be from the stated ones."""

    type: Literal["moment", "exact"] = "moment"
    gamma1: float = Field(default=0.0, strict=True, description="The mean's squared distance, in deviations.")
    gamma2: float = Field(default=1.0, strict=True, description="The largest multiple of the covariance.")


class ResidualSpec(MarketSpec):
    """An Equiplay scenario of kind expected-residual."""

    kind: Literal["expected-residual"]
    random: dict[str, RandomSpec] = Field(min_length=1)
    ambiguity: MomentSetSpec = MomentSetSpec()
    players: dict[str, PlayerSpec]


SPEC = ResidualSpec


def build(spec: ResidualSpec, namespace: Namespace, files: DataFiles) -> Game:
    """Build the game with its random vectors and their ambiguity set."""
    market = start_market(spec, namespace)
    for name, random in spec.random.items():
        with within("random", name):
            _add_random(market, namespace, name, random, files)
    fill_market(market, spec, namespace, files, "players")
    return market.build_residual(spec.ambiguity.gamma1, spec.ambiguity.gamma2, spec.ambiguity.type == "exact")


def _add_random(market: Market, namespace: Namespace, name: str, spec: RandomSpec, files: DataFiles) -> None:
    """Add a random vector to the market, and make its name known to formulas."""
    if name in namespace.parameters or name in namespace.expressions:
        raise InputError(f"'{name}' is a parameter or an expression too. Rename one.")
    given = {key: namespace.numbers(getattr(spec, key), key) for key in ("mean", "covariance")}
    if spec.samples is not None:
        with within("samples"):
            given["samples"] = _read_samples(namespace, name, spec, files)
    elif spec.columns:
        raise InputError("columns are picked from samples. Give those, or remove this.", ("columns",))
    ellipsoids = [(each.centre, each.shape) for each in spec.ellipsoids]
    namespace.parameters[name] = market.random(
        name, lower=spec.lower, upper=spec.upper, ellipsoids=ellipsoids, **given
    )


def _read_samples(namespace: Namespace, name: str, spec: RandomSpec, files: DataFiles) -> Any:
    """The samples of a random vector, one in each row. Refuses a column that looks like a row counter."""
    table = read_table(namespace, name, ("random", name, "samples"), spec.samples, files)
    headers = [key for key in table.headers if key != "name"]
    keys = [find_header(key, headers) or key for key in spec.columns or headers]
    if not spec.columns and "probability" in keys:
        raise InputError("samples count alike, so they have no probability. List the `columns` to use.")
    may_have_counter = not spec.columns and len(keys) > 1 and table.rows > 3
    for key in keys:
        if key not in table.columns or key == "name":
            raise namespace.unreadable.get((name, key)) or InputError(
                f"there is no column '{key}'. {suggestion(key, table.columns)}"
            )
        if may_have_counter and np.array_equal(np.diff(table.columns[key], axis=0), np.ones(table.rows - 1)):
            raise InputError(f"the column '{key}' counts the rows. List the `columns` to use.")
    columns = [table.columns[key] for key in keys]
    return columns[0] if len(columns) == 1 else np.column_stack(columns)
