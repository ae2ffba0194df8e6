"""The `scenarios` and `ambiguity` sections of a two-stage file."""

import zlib
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from ...sim.model.arrays import Array
from ...sim.model.errors import InputError, suggestion, within
from ...sim.model.formula import Formula
from ...sim.model.uncertainty import MAX_SCENARIOS, Ambiguity
from ...sim.numerics.ambiguity.sets import (
    KL,
    Candidates,
    ChiSquare,
    CVaR,
    TotalVariation,
    Wasserstein,
    WorstCase,
)
from ..formulas.names import Namespace
from ..formulas.parser import whole_number
from ..sections import Count, Expression, Section, TableSource

_SETS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "none": (lambda: None, ()),
    "kl": (KL, ("radius",)),
    "chi-square": (ChiSquare, ("radius",)),
    "total-variation": (TotalVariation, ("radius",)),
    "wasserstein": (Wasserstein, ("radius",)),
    "cvar": (CVaR, ("level",)),
    "worst-case": (WorstCase, ()),
    "candidates": (Candidates, ("distributions",)),
}
_LAWS = {"uniform": ("lower", "upper"), "normal": ("mean", "std"), "lognormal": ("mean", "std")}


class LawSpec(Section):
    type: str = Field(json_schema_extra={"enum": list(_LAWS)})
    lower: Expression | None = None
    upper: Expression | None = None
    mean: Expression | None = Field(default=None, description="Of the values themselves, for lognormal too.")
    std: Expression | None = None


class ScenariosSpec(Section):
    table: TableSource = Field(
        default=None, description="A CSV path or rows, with an optional probability column."
    )
    sample: dict[str, LawSpec] = Field(default={}, description="Independent random columns.")
    count: Count | None = None
    sobol: bool = Field(default=False, description="Whether to sample by a scrambled Sobol sequence.")


class _AmbiguitySpec(Section):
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


def sampled(spec: ScenariosSpec, space: Namespace, seed: int) -> dict[str, Array]:
    """Each column has its own random stream, so that adding one changes no other. Sobol's share one."""
    if spec.count is None or not spec.sample:
        raise InputError("give a table, or else both sample and count.")
    with within("count"):
        count = whole_number(space.read(spec.count), "count")
        if not 1 <= count <= MAX_SCENARIOS:
            raise InputError(f"there are from 1 to {MAX_SCENARIOS:,} scenarios.")
    laws = {}
    for name, law in spec.sample.items():
        with within("sample", name):
            laws[name] = _law(law, space)
    widths = [first.size for first, _ in laws.values()]
    if count * sum(widths) > 10 * MAX_SCENARIOS:
        raise InputError(f"{count:,} scenarios of {sum(widths):,} numbers are too many.", ("count",))
    if spec.sobol:
        from scipy.stats import qmc

        points = qmc.Sobol(sum(widths), rng=seed).random_base2((count - 1).bit_length())[:count]
        shares = np.split(points, np.cumsum(widths)[:-1], axis=1)
    else:
        shares = [
            np.random.default_rng([seed, zlib.crc32(name.encode())]).random((count, width))
            for name, width in zip(laws, widths, strict=True)
        ]
    return {
        name: _quantiles(spec.sample[name].type, share.reshape(count, *pair[0].shape), *pair)
        for (name, pair), share in zip(laws.items(), shares, strict=True)
    }


def ambiguity_sets(spec: _AmbiguitySpec, space: Namespace, player: str) -> Ambiguity | list[Ambiguity] | None:
    """One set, or one for each member if its option is a column of the group."""
    kind, wanted = _chosen(spec, _SETS)
    _expect(spec, wanted, optional=("norm",) * (kind is Wasserstein))
    extra = {} if spec.norm is None else {"norm": spec.norm}
    if not wanted:
        return kind()
    with within(wanted[0]):
        option = _fixed(space.read(getattr(spec, wanted[0]), player), "column")
        if option.shape and kind is not Candidates:
            raise InputError("expected a single number.")
    values = option.data.tolist()
    return [kind(value, **extra) for value in values] if option.op == "column" else kind(values, **extra)


def _law(spec: LawSpec, space: Namespace) -> tuple[Array, Array]:
    keys = _chosen(spec, _LAWS)
    _expect(spec, keys)
    numbers = []
    for key in keys:
        with within(key):
            numbers.append(_fixed(space.read(getattr(spec, key))).data)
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


def _quantiles(law: str, shares: Array, first: Array, second: Array) -> Array:
    from scipy.special import ndtri

    if law == "uniform":
        return first + (second - first) * shares
    normal = ndtri(shares.clip(1e-16, 1 - 1e-16))
    if law == "normal":
        return first + second * normal
    variance = np.log1p((second / first) ** 2)
    return first * np.exp(np.sqrt(variance) * normal - variance / 2)


def _chosen(spec: LawSpec | _AmbiguitySpec, choices: dict[str, Any]) -> Any:
    if spec.type not in choices:
        raise InputError(f"there is no type '{spec.type}'. {suggestion(spec.type, choices)}", ("type",))
    return choices[spec.type]


def _expect(spec: LawSpec | _AmbiguitySpec, wanted: tuple[str, ...], optional: tuple[str, ...] = ()) -> None:
    for key, value in spec:
        if value is not None and key not in ("type", *wanted, *optional):
            raise InputError(
                f"{spec.type} takes {' and '.join(wanted) or 'no options'}, and no {key}.", (key,)
            )
    for key in wanted:
        if getattr(spec, key) is None:
            raise InputError(f"the key '{key}' is missing. Add it.")


def _fixed(formula: Formula, *also: str) -> Formula:
    if formula.op not in ("constant", *also):
        raise InputError("this cannot depend on a variable or on the scenario.")
    return formula
