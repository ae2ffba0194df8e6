"""The keys of a scenario file."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, get_args

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    FiniteFloat,
    Tag,
    TypeAdapter,
)

from ..coordinators.options import Auto, Method
from ..sim.model.game import BehaviorChoice
from .kinds.two_stage import AmbiguitySpec, ScenariosSpec
from .sections import Count, Expression, Numbers, Section, Size, TableSource

SCENARIO_FORMAT = 1


class VariableSpec(Section):
    size: Size | None = Field(default=None, description="The length of a vector, or [rows, columns].")
    lower: Expression | None = None
    upper: Expression | None = None
    start: Expression | None = None


class BehaviorChoiceSpec(Section):
    """A behaviour's name. The other keys are its options."""

    model_config = ConfigDict(extra="allow")
    name: str

    @property
    def choice(self) -> BehaviorChoice:
        return BehaviorChoice(self.name, self.model_extra or {})


def _by_name(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


Behaves = (
    Annotated[BehaviorChoiceSpec, BeforeValidator(_by_name, json_schema_input_type=BehaviorChoiceSpec | str)]
    | None
)


class SetSpec(Section):
    variables: dict[
        str, Annotated[VariableSpec, BeforeValidator(lambda value: {} if value is None else value)]
    ] = Field(default={})
    constraints: list[str] = Field(default=[], description="Comparisons that bind this player alone.")


class ProblemSpec(SetSpec):
    minimize: Expression | None = None
    maximize: Expression | None = None


class PlayerSpec(ProblemSpec):
    parameters: dict[str, Numbers] = Field(default={})
    weight: Expression | None = Field(
        default=None, description="Rosen's weight in the normalized equilibrium."
    )
    behavior: Behaves = None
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
    method: Annotated[Method, BeforeValidator(_by_name, json_schema_input_type=Method | str)] = Auto()
    seed: int = Field(default=0, ge=0, strict=True)


class MarketSpec(CommonSpec):
    shared: dict[str, str] = Field(
        default={}, description="Named comparisons that bind all players, or all followers, together."
    )


class NashSpec(MarketSpec):
    """An Equiplay scenario of kind nash."""

    kind: Literal["nash"]
    series: TableSource = Field(
        default=None, description="For play: a table of parameters, with a row for each round."
    )
    players: dict[str, PlayerSpec]

    def roles(self) -> dict[str, Mapping[str, PlayerSpec]]:
        return {"players": self.players}


class LeaderFollowerSpec(MarketSpec):
    """An Equiplay scenario of kind leader-follower."""

    kind: Literal["leader-follower"]
    series: TableSource = Field(
        default=None, description="For play: a table of parameters, with a row for each round."
    )
    leaders: dict[str, PlayerSpec] = Field(min_length=1)
    followers: dict[str, FollowerSpec] = Field(min_length=1)

    def roles(self) -> dict[str, Mapping[str, PlayerSpec]]:
        return {"leaders": self.leaders, "followers": self.followers}


class TwoStageSpec(MarketSpec):
    """An Equiplay scenario of kind two-stage."""

    kind: Literal["two-stage"]
    scenarios: ScenariosSpec
    players: dict[str, StagedPlayerSpec]

    def roles(self) -> dict[str, Mapping[str, PlayerSpec]]:
        return {"players": self.players}


class EllipsoidSpec(Section):
    centre: Numbers
    shape: Numbers = Field(description="P in (x - centre)' P^-1 (x - centre) <= 1.")


class RandomSpec(Section):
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
    type: Literal["moment", "exact"] = "moment"
    gamma1: float = Field(default=0.0, strict=True, description="The mean's squared distance, in deviations.")
    gamma2: float = Field(default=1.0, strict=True, description="The largest multiple of the covariance.")


class ResidualSpec(MarketSpec):
    """An Equiplay scenario of kind expected-residual."""

    kind: Literal["expected-residual"]
    random: dict[str, RandomSpec] = Field(min_length=1)
    ambiguity: MomentSetSpec = MomentSetSpec()
    players: dict[str, PlayerSpec]

    def roles(self) -> dict[str, Mapping[str, PlayerSpec]]:
        return {"players": self.players}


class FinitePlayerSpec(Section):
    payoffs: Expression = Field(description="A table with an axis for each player, in their order.")
    actions: list[str] | None = None
    denominators: Expression | None = None
    absorbing_payoffs: Expression | None = None
    behavior: Behaves = None


class AbsorbingSpec(CommonSpec):
    discount: Expression | None = Field(default=None, description="The weight of the present stage.")
    continuation: Expression | None = Field(
        default=None, description="The probability that the game goes on."
    )


class FiniteSpec(AbsorbingSpec):
    """An Equiplay scenario of kind finite."""

    kind: Literal["finite"]
    series: TableSource = Field(
        default=None, description="For play: a table of parameters, with a row for each round."
    )
    players: dict[str, FinitePlayerSpec]
    find: Literal["all", "one", "minmax"] = "all"


class PolynomialSpec(AbsorbingSpec):
    """An Equiplay scenario of kind polynomial."""

    kind: Literal["polynomial"]
    maximizer: SetSpec
    minimizer: SetSpec
    payoff: Expression
    absorbing_payoff: Expression | None = None


class MinMaxSpec(CommonSpec, SetSpec):
    """An Equiplay scenario of kind minmax."""

    kind: Literal["minmax"]
    minimize: Expression = 0
    plus_max_of: list[Expression] = Field(default=[])


class FirmSpec(Section):
    generators: list[Annotated[int, Field(strict=True)]] = Field(
        min_length=1, description="Rows of the case, from 1."
    )
    behavior: Behaves = None


class MarkupRange(Section):
    lower: FiniteFloat
    upper: FiniteFloat
    points: int = Field(default=11, ge=2, le=1000, description="The grid on which best responses search it.")


class PowerSpec(CommonSpec):
    """An Equiplay scenario of kind power-market."""

    kind: Literal["power-market"]
    network: str = Field(description="The path of a MATPOWER case.")
    firms: dict[str, FirmSpec] = Field(default={})
    markups: Annotated[
        Annotated[MarkupRange, Tag("range")] | Annotated[list[FiniteFloat], Tag("list")],
        Discriminator(lambda value: "list" if isinstance(value, list) else "range"),
    ] = MarkupRange(lower=1, upper=2)
    rounds: int = Field(default=1, ge=1, strict=True)
    load: TableSource = Field(
        default=None, description="A table that scales demand, with a row for each round."
    )
    price_cap: float = Field(default=10_000.0, lt=1e9)
    price_floor: float = Field(default=-500.0, gt=-1e9)
    payment: Literal["nodal", "pay-as-bid"] = "nodal"


PlayersSpec = NashSpec | LeaderFollowerSpec | TwoStageSpec | ResidualSpec
Spec = PlayersSpec | FiniteSpec | PolynomialSpec | MinMaxSpec | PowerSpec
KINDS: dict[str, type[Spec]] = {
    get_args(each.model_fields["kind"].annotation)[0]: each for each in get_args(Spec)
}


def json_schema() -> dict[str, Any]:
    return TypeAdapter(Spec).json_schema()
