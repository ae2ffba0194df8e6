"""Kind `two-stage`: players with recourse and ambiguity sets, over tabulated or sampled scenarios."""

import zlib
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from ...sim.model.arrays import Array
from ...sim.model.errors import InputError, suggestion, within
from ...sim.model.formula import Formula
from ...sim.model.game import Game
from ...sim.model.market import Market
from ...sim.model.tables import formulas_of
from ...sim.model.uncertainty import MAX_SCENARIOS, NATURE, Ambiguity
from ...sim.numerics.ambiguity import sets
from ...sim.numerics.tolerances import UNIT_ROUNDOFF
from ..formulas.names import Namespace
from ..formulas.parser import whole_number
from ..sections import Count, Expression, Section, TableSource
from .common import DataFiles, read_table, start_market
from .players import MarketSpec, PlayerSpec, ProblemSpec, fill_market

_SETS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "none": (lambda: None, ()),
    "kl": (sets.KL, ("radius",)),
    "chi-square": (sets.ChiSquare, ("radius",)),
    "total-variation": (sets.TotalVariation, ("radius",)),
    "wasserstein": (sets.Wasserstein, ("radius",)),
    "cvar": (sets.CVaR, ("level",)),
    "worst-case": (sets.WorstCase, ()),
    "candidates": (sets.Candidates, ("distributions",)),
}
"""For each `type` of ambiguity set, its class and the options that it requires."""
_LAWS = {"uniform": ("lower", "upper"), "normal": ("mean", "std"), "lognormal": ("mean", "std")}
"""For each `type` of distribution, its two parameters."""


class LawSpec(Section):
    """The distribution of a sampled column."""

    type: str = Field(json_schema_extra={"enum": list(_LAWS)})
    lower: Expression | None = None
    upper: Expression | None = None
    mean: Expression | None = Field(default=None, description="Of the values themselves, for lognormal too.")
    std: Expression | None = None


class ScenariosSpec(Section):
    """The scenarios: a table, or else distributions to sample and a count."""

    table: TableSource = Field(
        default=None, description="A CSV path or rows, with an optional probability column."
    )
    sample: dict[str, LawSpec] = Field(default={}, description="Independent random columns.")
    count: Count | None = None
    sobol: bool = Field(default=False, description="Whether to sample by a scrambled Sobol sequence.")


class _AmbiguitySpec(Section):
    """An ambiguity set: its type, and the options of that type."""

    type: str = Field(json_schema_extra={"enum": list(_SETS)})
    radius: Expression | None = None
    level: Expression | None = None
    distributions: Expression | None = None
    norm: Literal[1, 2, "max"] | None = None


AmbiguitySpec = Annotated[
    _AmbiguitySpec,
    BeforeValidator(
        lambda value: {"type": value} if isinstance(value, str) else value,
        json_schema_input_type=_AmbiguitySpec | str,
    ),
]


class StagedPlayerSpec(PlayerSpec):
    """A player, or a group of like players, who decides before the scenario is known."""

    recourse: ProblemSpec | None = Field(
        default=None, description="What it decides once the scenario is known."
    )
    ambiguity: AmbiguitySpec | None = Field(
        default=None, description="The distributions that it guards against."
    )

    def stages(self) -> dict[tuple[str, ...], ProblemSpec]:
        return {(): self, ("recourse",): self.recourse} if self.recourse else {(): self}

    def state_conditions(self, namespace: Namespace, name: str) -> None:
        super().state_conditions(namespace, name)
        with within("ambiguity"):
            if self.ambiguity and (ambiguity := _ambiguity_sets(self.ambiguity, namespace, name)) is not None:
                namespace.players[name].guard_against(ambiguity)


class TwoStageSpec(MarketSpec):
    """An Equiplay scenario of kind two-stage."""

    kind: Literal["two-stage"]
    scenarios: ScenariosSpec
    players: dict[str, StagedPlayerSpec]


SPEC = TwoStageSpec


def build(spec: TwoStageSpec, namespace: Namespace, files: DataFiles) -> Game:
    """Build the two-stage game."""
    market = start_market(spec, namespace)
    with within("scenarios"):
        _add_scenarios(market, namespace, spec, files)
    fill_market(market, spec, namespace, files, "players")
    return market.build()


def _add_scenarios(market: Market, namespace: Namespace, spec: TwoStageSpec, files: DataFiles) -> None:
    """Add the tabulated or sampled scenarios to the market, and make their columns known to formulas."""
    section = spec.scenarios
    if section.table is None:
        columns = _sample_columns(section, namespace, spec.seed)
    elif section.sample or section.count is not None or section.sobol:
        raise InputError("give a table, or else sample and count, and not both.")
    else:
        with within("table"):
            columns = read_table(namespace, NATURE, ("scenarios", "table"), section.table, files).columns
        if (NATURE, "probability") in namespace.unreadable:
            raise namespace.unreadable[NATURE, "probability"]
        if not columns.keys() - {"name", "probability"}:
            raise next(
                (error for (owner, _), error in namespace.unreadable.items() if owner == NATURE),
                InputError("the table has no data."),
            )
    for name, formula in formulas_of(market.scenarios(columns)).items():
        if name in namespace.parameters or name in namespace.expressions:
            raise InputError(f"the column '{name}' is a parameter or an expression too. Rename one.")
        namespace.parameters[name] = formula


def _sample_columns(spec: ScenariosSpec, namespace: Namespace, seed: int) -> dict[str, Array]:
    """Draw each column by inverse transform sampling, with a row for each scenario.

    Each column has its own random stream, so that adding one changes no other. With `sobol`, all columns are
    coordinates of one sequence.
    """
    if spec.count is None or not spec.sample:
        raise InputError("give a table, or else both sample and count.")
    with within("count"):
        count = whole_number(namespace.read(spec.count), "count")
        if not 1 <= count <= MAX_SCENARIOS:
            raise InputError(f"there are from 1 to {MAX_SCENARIOS:,} scenarios.")
    laws = {}
    for name, law in spec.sample.items():
        with within("sample", name):
            laws[name] = _law_parameters(law, namespace)
    widths = [first.size for first, _ in laws.values()]
    if count * sum(widths) > 10 * MAX_SCENARIOS:
        raise InputError(f"{count:,} scenarios of {sum(widths):,} numbers are too many.", ("count",))
    if spec.sobol:
        from scipy.stats import qmc

        points = qmc.Sobol(sum(widths), rng=seed).random_base2((count - 1).bit_length())[:count]
        uniforms = np.split(points, np.cumsum(widths)[:-1], axis=1)
    else:
        uniforms = [
            np.random.default_rng([seed, zlib.crc32(name.encode())]).random((count, width))
            for name, width in zip(laws, widths, strict=True)
        ]
    return {
        name: _quantiles(spec.sample[name].type, draws.reshape(count, *pair[0].shape), *pair)
        for (name, pair), draws in zip(laws.items(), uniforms, strict=True)
    }


def _ambiguity_sets(
    spec: _AmbiguitySpec, namespace: Namespace, player: str
) -> Ambiguity | list[Ambiguity] | None:
    """A player's ambiguity set, or one for each member if its option is a column of the group's table."""
    set_class, wanted = _lookup_type(spec, _SETS)
    _check_options(spec, wanted, optional=("norm",) if spec.type == "wasserstein" else ())
    extra = {} if spec.norm is None else {"norm": spec.norm}
    if not wanted:
        return set_class()
    with within(wanted[0]):
        option = _require_constant(namespace.read(getattr(spec, wanted[0]), player), "column")
        if option.shape and spec.type != "candidates":
            raise InputError("expected a single number.")
    data = option.data.tolist()
    return [set_class(each, **extra) for each in data] if option.op == "column" else set_class(data, **extra)


def _law_parameters(spec: LawSpec, namespace: Namespace) -> tuple[Array, Array]:
    """The two parameters of a distribution, checked and broadcast to one shape."""
    keys = _lookup_type(spec, _LAWS)
    _check_options(spec, keys)
    numbers = []
    for key in keys:
        with within(key):
            numbers.append(_require_constant(namespace.read(getattr(spec, key))).data)
    if numbers[0].shape and numbers[1].shape and numbers[0].shape != numbers[1].shape:
        raise InputError(f"{keys[0]} and {keys[1]} have different lengths.")
    first, second = np.broadcast_arrays(*numbers)
    if (second < (first if spec.type == "uniform" else 0)).any():
        raise InputError(
            "upper cannot be below lower." if spec.type == "uniform" else "it cannot be negative.", keys[1:]
        )
    if spec.type == "lognormal" and (first <= 0).any():
        raise InputError("this is the mean of the values themselves, so it is positive.", ("mean",))
    return first, second


def _quantiles(law: str, uniforms: Array, first: Array, second: Array) -> Array:
    """The quantiles of a distribution with the parameters `first` and `second`, at the levels `uniforms`."""
    from scipy.special import ndtri

    if law == "uniform":
        return first + (second - first) * uniforms
    normal = ndtri(uniforms.clip(UNIT_ROUNDOFF, 1 - UNIT_ROUNDOFF))
    if law == "normal":
        return first + second * normal
    variance = np.log1p((second / first) ** 2)
    return first * np.exp(np.sqrt(variance) * normal - variance / 2)


def _lookup_type(spec: LawSpec | _AmbiguitySpec, choices: dict[str, Any]) -> Any:
    if spec.type not in choices:
        raise InputError(f"there is no type '{spec.type}'. {suggestion(spec.type, choices)}", ("type",))
    return choices[spec.type]


def _check_options(
    spec: LawSpec | _AmbiguitySpec, wanted: tuple[str, ...], optional: tuple[str, ...] = ()
) -> None:
    """Refuse an option that `spec.type` does not take, and a missing one that it requires."""
    for key, value in spec:
        if value is not None and key not in ("type", *wanted, *optional):
            raise InputError(
                f"{spec.type} takes {' and '.join(wanted) or 'no options'}, and no {key}.", (key,)
            )
    for key in wanted:
        if getattr(spec, key) is None:
            raise InputError(f"the key '{key}' is missing. Add it.")


def _require_constant(formula: Formula, *also: str) -> Formula:
    """Return `formula` if it is a constant, or if its operation is one of `also`."""
    if formula.op not in ("constant", *also):
        raise InputError("this cannot depend on a variable or on the scenario.")
    return formula
