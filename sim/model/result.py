"""The result of a run, its certificate, and their JSON form."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from textwrap import shorten
from typing import Any, Literal

import numpy as np

from .arrays import Array
from .frames import frame_of
from .overview import result_html, verdict

RESULT_FORMAT = 1
"""The version of the JSON result document."""
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
"""The levels at which a `Spread` reports quantiles."""
_REPR_WIDTH = 200
"""The most characters of a message in a `repr`."""

Status = Literal[
    "converged", "completed", "not-converged", "cycling", "infeasible", "unbounded", "interrupted", "failed"
]
Level = Literal["global", "local", "refuted", "unchecked"]
Concept = Literal[
    "nash", "normalized", "generalized", "leader-follower", "optimistic", "two-stage", "mixed", "residual"
]
Stationarity = Literal["strong", "mordukhovich", "clarke", "weak", "none"]
Value = Any
"""A number, or nested containers of them: a dict by label for an axis over a table, and otherwise a list."""
Strategies = dict[str, dict[str, Value]]
"""The value of each variable, by player and then by variable name."""
Table = dict[str, Any]
"""Columns of equal length, as arrays."""


@dataclass(frozen=True)
class Deviation:
    """A profitable unilateral deviation, which refutes an equilibrium.

    Attributes
    ----------
    player : str
        Who deviates.
    strategy : dict
        The better strategy, by variable name.
    gain : float
        The improvement in the player's objective.
    response : dict or None
        If the player is a leader, the followers' strategies after the deviation.
    """

    player: str
    strategy: dict[str, Value]
    gain: float
    response: Strategies | None = None


@dataclass(frozen=True)
class Certificate:
    """The outcome of checking a profile for profitable unilateral deviations.

    Gains are in the units of each player's own objective. For min-max and expected-residual problems, the
    level refers to the minimization and not to an equilibrium.

    Attributes
    ----------
    level : {"global", "local", "refuted", "unchecked"}
        `global`: a bound proves that no player can gain more than its allowance. `local`: a search found no
        such gain, but there is no proof. `refuted`: a profitable deviation was found. `unchecked`: the check
        was switched off or could not be completed, or the profile is infeasible.
    message : str
        The reason for the level, in words.
    gap : float or None
        The largest of the `gaps`.
    gaps : dict of str to float
        For each player, the proven bound on its gain, or else the largest gain found. For a leader it is
        always the latter.
    deviation : Deviation or None
        The deviation that refutes the profile.
    stationarity : dict of str to str, or None
        For each leader, the strongest MPCC stationarity that holds: `strong`, `mordukhovich`, `clarke`,
        `weak` or `none`.
    complete : bool or None
        For a finite game, whether the equilibria found are proven to be all.
    allowances : dict of str to float, or None
        For each player, the largest gain that counts as zero under the gap tolerance.
    """

    level: Level
    message: str
    gap: float | None = None
    gaps: dict[str, float] = field(default_factory=dict)
    deviation: Deviation | None = None
    stationarity: dict[str, Stationarity] | None = None
    complete: bool | None = None
    allowances: dict[str, float] | None = None


@dataclass(frozen=True)
class Equilibrium:
    """One of several equilibria that a run found. The fields mean the same as in `Result`."""

    strategies: Strategies
    objectives: dict[str, float]
    expressions: dict[str, Value]
    shadow_prices: dict[str, Value]
    certificate: Certificate
    multipliers: dict[str, dict[str, Value]] | None = None
    sensitivities: dict[str, dict[str, Any]] | None = None


@dataclass(frozen=True)
class Result:
    """The outcome of a run.

    Unless `ok` is true, the strategies are only the point at which the run stopped. Optional fields are None
    where they do not apply.

    Attributes
    ----------
    kind : str
        The kind of game, as in a scenario file.
    method : str
        The method that gave the answer.
    status : str
        `converged`, `completed` (a simulation played all its rounds), `not-converged`, `cycling`,
        `infeasible`, `unbounded`, `interrupted` or `failed`.
    message : str
        Why the run ended, and what to try if it found nothing.
    iterations : int
        The iterations of all methods that were tried, or the rounds of a simulation.
    seconds : float
        The elapsed time.
    certificate : Certificate
        The check of the strategies for profitable deviations.
    concept : str or None
        The solution concept: `nash`, `normalized` (Rosen), `generalized`, `leader-follower`, `optimistic`
        (the followers have several responses), `two-stage`, `mixed` or `residual`.
    strategies : dict
        `strategies[player][variable]` is a number, or nested dicts by label or lists by position. For a
        simulation, the last round.
    objectives : dict of str to float
        Each player's objective as it was stated, without its weight. For a simulation, the mean over the
        rounds. A follower with complements has none.
    expressions : dict
        The values of the reported expressions, by name.
    shadow_prices : dict
        The multipliers of the shared constraints, by name. Only a normalized equilibrium has them.
    equilibria : list of Equilibrium, or None
        Each distinct equilibrium from several starts, or of a finite game. The fields above repeat the first.
    cycle : list of dict, or None
        If the status is `cycling`, the strategies in each round of the cycle.
    value : float or None
        The value of a constant-sum game or a min-max problem. For an expected-residual game, the sample mean
        of the residual, or an upper bound on its worst expectation.
    bounds : list of float, or None
        Proven lower and upper bounds on the value.
    minimizers : list of dict, or None
        The minimizers found for a min-max problem, each by variable name.
    minmax : dict of str to float, or None
        For a finite game with `find="minmax"`, the lowest payoff to which the rivals can hold each player.
    market : dict or None
        For a power market, the last round's prices, dispatch, flows and summary figures, with the figures'
        means under `mean` and their means under truthful offers under `truthful`.
    distance : float or None
        For a simulation with `compare`, the largest difference in any decision between the last round and the
        nearest equilibrium found.
    tables : mapping of str to dict
        Long-format tables by name, each a mapping of columns that a data frame accepts. A run directory
        stores them as CSV, and `to_json` omits them.
    multipliers : dict or None
        `multipliers[player][name]`, for each named constraint: what one more unit of room in it is worth to
        that player.
    sensitivities : dict or None
        By parameter, the derivatives of `strategies`, `objectives`, `expressions` and `shadow_prices`.
    axes : dict or None
        In a model with labels, the names of the tables that each labelled value runs over, with None for an
        axis without labels: `axes["expressions"][name]`, and likewise `shadow_prices`. `axes["players"]` has
        such `strategies` and `multipliers` once for each group, whose members are `count` consecutive players
        from `first`.
    """

    kind: str
    method: str
    status: Status
    message: str
    iterations: int
    seconds: float
    certificate: Certificate
    concept: Concept | None = None
    strategies: Strategies = field(default_factory=dict)
    objectives: dict[str, float] = field(default_factory=dict)
    expressions: dict[str, Value] = field(default_factory=dict)
    shadow_prices: dict[str, Value] = field(default_factory=dict)
    equilibria: list[Equilibrium] | None = None
    cycle: list[Strategies] | None = None
    value: float | None = None
    bounds: list[float] | None = None
    minimizers: list[dict[str, Value]] | None = None
    minmax: dict[str, float] | None = None
    market: dict[str, Value] | None = None
    distance: float | None = None
    tables: Mapping[str, Table] = field(default_factory=dict, compare=False, repr=False)
    multipliers: dict[str, dict[str, Value]] | None = None
    sensitivities: dict[str, dict[str, Any]] | None = None
    axes: dict[str, Any] | None = None

    @property
    def ok(self) -> bool:
        """Whether the run converged and the certificate did not refute it, or a simulation ended."""
        return self.status == "completed" or (
            self.status == "converged" and self.certificate.level != "refuted"
        )

    def __repr__(self) -> str:
        sizes = [
            f"{name} ({len(value):,})" if isinstance(value, Mapping | list) else f"{name} = {value:.6g}"
            for name, value in vars(self).items()
            if name not in ("seconds", "axes", "bounds")
            and (isinstance(value, float) or (isinstance(value, Mapping | list) and value))
        ]
        lines = [
            f"<Result: {verdict(vars(self), self.ok)}",
            shorten(self.message, _REPR_WIDTH),
            shorten(f"Certificate: {self.certificate.level}. {self.certificate.message}", _REPR_WIDTH),
            ", ".join(sizes),
        ]
        return "\n  ".join(filter(None, lines)) + ">"

    def _repr_html_(self) -> str:
        return result_html(vars(self), self.ok)

    def to_frame(self, what: str = "strategies", name: str | None = None) -> Any:
        """Return a part of the result as a tidy pandas data frame, with a row for each number.

        Parameters
        ----------
        what : str
            `strategies`, `objectives`, `expressions`, `shadow_prices`, `multipliers`, `sensitivities`,
            `equilibria`, `minimizers`, `minmax`, `market`, or the name of one of the `tables`. A table that
            has the name of a field is written as in `tables.shadow_prices`.
        name : str, optional
            The one variable, expression, constraint, parameter or measure to keep.

        Returns
        -------
        pandas.DataFrame
            The numbers are in the column `value`, or in a table's own columns. The index has a level for each
            key, such as `player`, and one for each axis, which is named after its table, or `index` if it has
            no labels. A row that lacks an axis has an empty string there.

        Raises
        ------
        InputError
            If pandas is not installed, or the result has nothing of that name.

        Warns
        -----
        UserWarning
            If the result is not `ok`, or sensitivities come with a message.
        """
        frame = frame_of(vars(self), what, name)
        if not self.ok:
            warnings.warn(f"{verdict(vars(self), self.ok)}.", stacklevel=2)
        for parameter, derivatives in (self.sensitivities or {}).items():
            if what == "sensitivities" and name in (None, parameter) and derivatives["message"]:
                warnings.warn(f"{parameter}: {derivatives['message']}", stacklevel=2)
        return frame

    def to_json(self) -> str:
        """Serialize the result, as in `result.json`.

        Returns
        -------
        str
            A JSON document without `tables` and the fields that are None. Numbers that are not finite are
            null.
        """
        return to_json(
            **{name: value for name, value in vars(self).items() if value is not None and name != "tables"}
        )


@dataclass(frozen=True)
class Spread:
    """A summary of the distribution of a payoff over scenarios.

    Attributes
    ----------
    mean : float
        The expectation.
    quantiles : dict of str to float
        By level, from "0.05" to "0.95".
    worst : float
        The lowest profit, or the highest cost.
    """

    mean: float
    quantiles: dict[str, float]
    worst: float

    @classmethod
    def of(cls, values: Array, weights: Array, sign: float) -> Spread:
        """Summarize `values` under unnormalized `weights`. `sign` is 1 for costs and -1 for profits."""
        quantiles = np.quantile(values, _QUANTILES, weights=weights, method="inverted_cdf")
        by_level = dict(zip(map(str, _QUANTILES), quantiles.tolist(), strict=True))
        return cls(float(values @ weights / weights.sum()), by_level, float(sign * (sign * values).max()))


@dataclass(frozen=True)
class Evaluation:
    """The performance of fixed strategies on given scenarios, as `evaluate` returns it.

    Attributes
    ----------
    message : str
        A summary in words.
    payoffs : dict of str to Spread
        The mean, quantiles and worst value of each player's payoff over the feasible scenarios. For an
        expected-residual game, the only key is `residual`.
    infeasible : list of str
        The names of the scenarios in which a constraint is violated.
    table : dict of str to ndarray
        The payoff of each player in each scenario, or the residual of each outcome, as columns.
    """

    message: str
    payoffs: dict[str, Spread]
    infeasible: list[str]
    table: Table = field(compare=False, repr=False)


def table_of(heading: list[str], rows: list[Any]) -> Table:
    """Convert rows to a `Table` with the column names `heading`."""
    return dict(zip(heading, np.array(rows, dtype=object).reshape(-1, len(heading)).T, strict=True))


def to_json(**entries: Any) -> str:
    """Serialize entries as a document in the result format. A number that is not finite becomes null."""
    return json.dumps({"format": RESULT_FORMAT, **_plain(entries)}, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    if is_dataclass(value):
        entries = ((entry.name, getattr(value, entry.name)) for entry in fields(value))
        return {name: _plain(entry) for name, entry in entries if entry is not None}
    return value
