"""The keys of a scenario file, and plain messages for files that do not keep to them."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    WithJsonSchema,
)

from ..coordinators.options import Auto, Method
from ..sim.model.errors import InputError, suggestion

SCENARIO_FORMAT = 1
M = TypeVar("M", bound=BaseModel)


def _one_of(*kinds: str) -> BeforeValidator:
    """Admit a value of one of these JSON types. A union would give one message for each type."""
    types = {"number": int | float, "integer": int, "string": str, "array": list}
    words = {"number": "a number", "integer": "a whole number", "string": "a formula", "array": "a list"}

    def check(value: Any) -> Any:
        if isinstance(value, bool) or not any(isinstance(value, types[kind]) for kind in kinds):
            raise ValueError(f"Input should be {' or '.join(words[kind] for kind in kinds)}")
        if isinstance(value, float) and math.isnan(value):
            raise ValueError("Input should be a number")
        return value

    shown = Annotated[Any, WithJsonSchema({"type": list(kinds)})]
    return BeforeValidator(check, json_schema_input_type=shown)


Numbers = Annotated[Any, _one_of("number", "array")]
Expression = Annotated[Any, _one_of("number", "string", "array")]
Count = Annotated[Any, _one_of("integer", "string")]
Size = Annotated[Any, _one_of("integer", "string", "array")]
TableSource = Annotated[Any, WithJsonSchema({"type": ["string", "array"], "items": {"type": "object"}})]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)


class VariableSpec(Section):
    size: Size | None = Field(default=None, description="The length of a vector, or [rows, columns].")
    lower: Expression | None = None
    upper: Expression | None = None
    start: Expression | None = None


class BehaviorSpec(Section):
    name: Literal["best-response"]


def _by_name(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


class PlayerSpec(Section):
    variables: dict[
        str, Annotated[VariableSpec, BeforeValidator(lambda value: {} if value is None else value)]
    ]
    minimize: Expression | None = None
    maximize: Expression | None = None
    constraints: list[str] = Field(default=[], description="Comparisons that bind this player alone.")
    parameters: dict[str, Numbers] = {}
    weight: Expression | None = Field(
        default=None, description="Rosen's weight in the normalized equilibrium."
    )
    behavior: (
        Annotated[BehaviorSpec, BeforeValidator(_by_name, json_schema_input_type=BehaviorSpec | str)] | None
    ) = None
    count: Count | None = Field(default=None, description="Makes this a group of so many like players.")
    table: TableSource = Field(default=None, description="Makes this a group: a CSV path, or a list of rows.")


class FollowerSpec(PlayerSpec):
    complements: dict[str, Expression] = Field(
        default={}, description="In place of an objective: each variable's complementary formula."
    )


class CommonSpec(Section):
    format: Literal[1] = SCENARIO_FORMAT
    name: str = ""
    description: str = ""
    parameters: dict[str, Numbers] = {}
    tables: dict[str, TableSource] = Field(default={}, description="Named tables, whose columns are vectors.")
    expressions: dict[str, Expression] = Field(
        default={}, description="Named formulas; the result shows them."
    )
    shared: dict[str, str] = Field(
        default={}, description="Named comparisons that bind all players, or all followers, together."
    )
    method: Annotated[Method, BeforeValidator(_by_name, json_schema_input_type=Method | str)] = Auto()
    seed: int = Field(default=0, ge=0, strict=True)


class NashSpec(CommonSpec):
    """An Equiplay scenario of kind nash."""

    kind: Literal["nash"]
    players: dict[str, PlayerSpec]

    def roles(self) -> dict[str, Mapping[str, PlayerSpec]]:
        return {"players": self.players}


class LeaderFollowerSpec(CommonSpec):
    """An Equiplay scenario of kind leader-follower."""

    kind: Literal["leader-follower"]
    leaders: dict[str, PlayerSpec] = Field(min_length=1)
    followers: dict[str, FollowerSpec] = Field(min_length=1)

    def roles(self) -> dict[str, Mapping[str, PlayerSpec]]:
        return {"leaders": self.leaders, "followers": self.followers}


Spec = NashSpec | LeaderFollowerSpec
KINDS: dict[str, type[Spec]] = {"nash": NashSpec, "leader-follower": LeaderFollowerSpec}


def json_schema() -> dict[str, Any]:
    return TypeAdapter(Spec).json_schema()


def validate(model: type[M], data: Any) -> M:
    """`data` as `model`, or an `InputError` for its most telling mistake."""
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        # A misspelt key also shows up as a missing one, and only the former suggests the cure.
        error = min(failure.errors(), key=lambda each: each["type"] != "extra_forbidden")
    path = error["loc"]
    if error["type"] == "extra_forbidden":
        raise InputError(
            f"unknown key '{path[-1]}'. {suggestion(path[-1], _keys_at(model, path[:-1]))}", path
        )
    if error["type"] == "missing":
        raise InputError(f"the key '{path[-1]}' is missing. Add it.", path[:-1])
    wanted = error["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if error["type"] in ("model_type", "dict_type"):
        wanted = "expected a mapping, written as `key: value`"
    elif error["type"] == "list_type":
        wanted = "expected a list, written as [first, second] or with a dash before each line"
    elif error["type"] == "too_short":
        wanted = "expected at least one entry"
    found = "nothing" if error["input"] is None else f"{error['input']!r:.60}"
    raise InputError(f"{wanted}, and found {found}.", path)


def _keys_at(model: Any, path: tuple[Any, ...]) -> list[str]:
    for key in path:
        model = model.model_fields[key].annotation if _is_model(model) else get_args(model)[-1]
        while not _is_model(model) and getattr(model, "__origin__", None) not in (dict, list):
            model = get_args(model)[0]
    return list(model.model_fields)


def _is_model(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)
