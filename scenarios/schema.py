"""The keys of a scenario file."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    TypeAdapter,
)

from ..coordinators.options import Auto, Method
from .sections import Count, Expression, Numbers, Section, Size, TableSource
from .uncertainty import AmbiguitySpec, ScenariosSpec

SCENARIO_FORMAT = 1


class VariableSpec(Section):
    size: Size | None = Field(default=None, description="The length of a vector, or [rows, columns].")
    lower: Expression | None = None
    upper: Expression | None = None
    start: Expression | None = None


class BehaviorSpec(Section):
    name: Literal["best-response"]


def _by_name(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


class ProblemSpec(Section):
    variables: dict[
        str, Annotated[VariableSpec, BeforeValidator(lambda value: {} if value is None else value)]
    ] = Field(default={})
    minimize: Expression | None = None
    maximize: Expression | None = None
    constraints: list[str] = Field(default=[], description="Comparisons that bind this player alone.")


class PlayerSpec(ProblemSpec):
    parameters: dict[str, Numbers] = Field(default={})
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


class StagedPlayerSpec(PlayerSpec):
    recourse: ProblemSpec | None = Field(
        default=None, description="What it decides once the scenario is known."
    )
    ambiguity: AmbiguitySpec | None = Field(
        default=None, description="The distributions that it guards against."
    )


class CommonSpec(Section):
    format: Literal[1] = SCENARIO_FORMAT
    name: str = ""
    description: str = ""
    parameters: dict[str, Numbers] = Field(default={})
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


class TwoStageSpec(CommonSpec):
    """An Equiplay scenario of kind two-stage."""

    kind: Literal["two-stage"]
    scenarios: ScenariosSpec
    players: dict[str, StagedPlayerSpec]

    def roles(self) -> dict[str, Mapping[str, PlayerSpec]]:
        return {"players": self.players}


Spec = NashSpec | LeaderFollowerSpec | TwoStageSpec
KINDS: dict[str, type[Spec]] = {
    "nash": NashSpec,
    "leader-follower": LeaderFollowerSpec,
    "two-stage": TwoStageSpec,
}


def json_schema() -> dict[str, Any]:
    return TypeAdapter(Spec).json_schema()
