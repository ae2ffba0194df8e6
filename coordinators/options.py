"""The methods' options. A scenario's `method` section and the Python classes are the same thing."""

from typing import Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, model_validator

from ..sim.model.errors import InputError
from ..sim.numerics.moments.conic import SdpBudget, semidefinite_solvers

GAP_TOLERANCE = 1e-6
"""The relative gain that a certificate allows by default."""


class Method(BaseModel):
    """Base class of every method's options."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    name: Any = None


class CheckedOptions(Method):
    gap_tolerance: float = Field(
        default=GAP_TOLERANCE, gt=0, lt=1, description="The relative gain that is allowed."
    )


class SearchMethod(CheckedOptions):
    tolerance: float = Field(default=1e-9, gt=0, lt=1, description="The relative residual at which to stop.")
    max_iterations: int = Field(default=2000, ge=1, description="The most iterations from one start.")
    starts: int = Field(default=1, ge=1, description="Starts to try; the result lists distinct equilibria.")
    restarts: int = Field(default=3, ge=0, description="Restarts from a deviation that refutes a point.")
    certify: bool = Field(default=True, description="Whether to check the result.")


class BranchingOptions(SearchMethod):
    branch_budget: int | None = Field(
        default=None, ge=0, description="The most nodes in a leader's proof. By default it follows the size."
    )


class Auto(BranchingOptions):
    """Choose from the game's structure, and fall back when a method stalls."""

    name: Literal["auto"] = "auto"

    def common(self, branching: bool = True) -> dict[str, Any]:
        """The options that were given, to pass on to the methods that it tries."""
        if not branching and self.branch_budget is not None:
            raise InputError(
                "only a leader's problem is branched on. Remove this.", ("method", "branch_budget")
            )
        return self.model_dump(exclude={"name"}, exclude_unset=True, exclude_none=True)


class GuardOptions(Method):
    time_limit: float = Field(
        default=60.0, gt=0, le=1e8, description="Seconds for one call of a user's behaviour."
    )
    on_error: Literal["stop", "keep"] = Field(
        default="stop", description="With keep, a behaviour that fails keeps its last action."
    )


class Play(GuardOptions, CheckedOptions):
    """Simulate the players' behaviours, round by round."""

    name: Literal["play"] = "play"
    rounds: int | None = Field(default=None, ge=1, description="By default 100, or a power market's own.")
    order: Literal["simultaneous", "sequential", "random"] = Field(
        default="simultaneous", description="How players take turns in a round."
    )
    certify: bool = Field(default=True, description="Whether to check the last round.")
    compare: bool = Field(
        default=False, description="Whether to measure the distance to a solved equilibrium."
    )
    record_every: int = Field(default=1, ge=1, description="The long tables keep one round in so many.")


class BestResponseOptions(SearchMethod, GuardOptions):
    damping: float | None = Field(
        default=None,
        ge=0,
        lt=1,
        description="The share of its old strategy that a player keeps. By default it rises as needed.",
    )


class GaussSeidel(BestResponseOptions, BranchingOptions):
    """Players move in turn."""

    name: Literal["gauss-seidel"] = "gauss-seidel"


class Jacobi(BestResponseOptions):
    """Players move at once."""

    name: Literal["jacobi"] = "jacobi"


class PriceCoordination(SearchMethod):
    """The operator adjusts shadow prices, and players answer them in parallel."""

    name: Literal["price-coordination"] = "price-coordination"
    accelerate: bool = Field(default=True, description="Whether to extrapolate from the last rounds.")


class RegularizationOptions(SearchMethod):
    proximal_weight: float | None = Field(
        default=None, gt=0, description="The paper's rho. By default it follows each variable's curvature."
    )
    relaxation: float = Field(
        default=1.0, gt=0, lt=2, description="The paper's gamma, which scales the step."
    )
    tangent_cone: bool = Field(default=True, description="Whether to project directions on the tangent cone.")


class PartialRegularization(RegularizationOptions):
    """Algorithm 1 of Flam and Ruszczynski (2006)."""

    name: Literal["partial-regularization"] = "partial-regularization"


class CoordinatorRegularization(RegularizationOptions):
    """Algorithm 2 of Flam and Ruszczynski (2006)."""

    name: Literal["coordinator-regularization"] = "coordinator-regularization"


class Newton(SearchMethod):
    """All players' KKT conditions as one nonsmooth equation (Dutang, 2012)."""

    name: Literal["newton"] = "newton"
    max_iterations: int = Field(default=300, ge=1, description="The most iterations from one start.")
    multipliers: Literal["common", "separate"] = Field(
        default="common", description="Whether all players face the same price of a shared constraint."
    )
    complementarity: Literal[
        "min", "fischer-burmeister", "mangasarian", "luo-tseng", "kanzow-kleinmichel"
    ] = Field(
        default="fischer-burmeister", description="The function that turns complementarity into an equation."
    )
    jacobian: Literal["exact", "broyden"] = Field(
        default="exact", description="Newton's or Broyden's method."
    )
    globalization: Literal["auto", "none", "geometric", "quadratic", "powell-dogleg", "double-dogleg"] = (
        Field(
            default="auto",
            description="The line search or trust region; auto adds an interior path if that stalls.",
        )
    )


class GaussSeidelPenalty(BranchingOptions):
    """Leaders solve penalized problems in turn, then refine on the active set (Hori, 2023)."""

    name: Literal["gauss-seidel-penalty"] = "gauss-seidel-penalty"
    schedule: Literal["adaptive", "linear"] = Field(
        default="adaptive",
        description="A scaled penalty that quadruples, or the thesis's, which grows in equal steps.",
    )
    penalty_weight: float = Field(default=20.0, gt=0, description="The weight in the first round.")
    switch_tolerance: float = Field(
        default=1e-2, gt=0, lt=1, description="The infeasibility at which to refine."
    )
    active_tolerance: float = Field(
        default=1e-2, gt=0, description="A slack or multiplier below this is zero."
    )


class ProgressiveHedging(SearchMethod):
    """Scenario copies are brought to one first stage, while each distribution moves to its worst case."""

    name: Literal["progressive-hedging"] = "progressive-hedging"
    accelerate: bool = Field(
        default=True, description="False gives Algorithms 3 and 4 of Hori (2023), with the options below."
    )
    proximal_weight: float | None = Field(
        default=None, gt=0, description="The thesis's sigma. By default it follows each variable's curvature."
    )
    damping: float | None = Field(
        default=None, ge=0, lt=1, description="The share of its old distribution that a player keeps."
    )
    inner_tolerance: float | None = Field(
        default=None, gt=0, lt=1, description="By default it follows the distributions' last change."
    )

    @model_validator(mode="after")
    def _refuse_idle_options(self) -> Self:
        if self.accelerate and {self.proximal_weight, self.damping, self.inner_tolerance} != {None}:
            raise ValueError("proximal_weight, damping and inner_tolerance need `accelerate: false`")
        return self


class SdpOptions(Method):
    solver: str | None = Field(
        default=None, description="One that CVXPY has. By default Clarabel or SCS, by size."
    )
    time_limit: float = Field(default=120.0, gt=0, description="Seconds for all relaxations.")
    memory_limit: float = Field(default=4.0, gt=0, description="Gigabytes for one relaxation.")

    @property
    def budget(self) -> SdpBudget:
        return SdpBudget(self.time_limit, self.memory_limit, self.solver and self.solver.upper())


class Moment(SdpOptions, CheckedOptions):
    """The hierarchy of moment relaxations (Laraki and Lasserre, 2012)."""

    name: Literal["moment"] = "moment"
    max_order: int | None = Field(default=None, ge=1, description="By default a few above the least.")


class SupportEnumeration(CheckedOptions):
    """Solve for the ties on every profile of supports."""

    name: Literal["support-enumeration"] = "support-enumeration"
    time_limit: float = Field(default=120.0, gt=0, description="Seconds, after which the list is incomplete.")


class ResidualOptions(Method):
    alpha: float = Field(default=1.0, gt=0, description="The regularization of the gap function.")


class RobustResidual(ResidualOptions, SdpOptions):
    """Minimize a bound on the worst expected residual (Hori, 2023)."""

    name: Literal["robust-residual"] = "robust-residual"
    tolerance: float = Field(
        default=1e-7, gt=0, lt=1, description="The relative gain at which convex steps stop."
    )
    max_iterations: int = Field(default=300, ge=1, description="The most convex steps.")


class SampleResidual(ResidualOptions):
    """Minimize the mean residual over samples."""

    name: Literal["sample-residual"] = "sample-residual"
    samples: int = Field(
        default=1024, ge=1, le=100_000, description="Normal draws, unless samples are given."
    )


class ExpectedValue(ResidualOptions):
    """Solve the game at the mean."""

    name: Literal["expected-value"] = "expected-value"


M = TypeVar("M", bound=Method)


def resolve_auto(method: Any, default: type[M]) -> M:
    """For `auto`, the `default` method with the options that were given. Any other method is returned as is.

    Raises `InputError` for an option that `default` lacks, and for an SDP solver that is not installed.
    """
    if isinstance(method, Auto):
        for key in method.common().keys() - default.model_fields.keys():
            raise InputError(f"auto means {default().name} here, which has no such option.", ("method", key))
        method = default(**method.common())
    solver = getattr(method, "solver", None)
    if solver is not None and solver.upper() not in (known := semidefinite_solvers()):
        raise InputError(
            f"no installed solver of this name takes semidefinite programs. Choose from: {', '.join(known)}.",
            ("method", "solver"),
        )
    return method
