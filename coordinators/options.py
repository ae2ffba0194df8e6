"""The options of every method, as pydantic models that also validate a scenario's `method` section.

`equiplay schema` prints the docstrings of the methods' classes, and the descriptions of their fields.
"""

from typing import Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, model_validator

from ..sim.model.errors import InputError
from ..sim.numerics.moments.conic import SdpBudget, semidefinite_solvers

GAP_TOLERANCE = 1e-6
"""The default `gap_tolerance`: the relative gain from deviating that a certificate still accepts."""


class Method(BaseModel):
    """Base class of every method's options. They are immutable, and an unknown option is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    name: Any = None


class CheckedOptions(Method):
    """The options of a method whose result gets a certificate."""

    gap_tolerance: float = Field(
        default=GAP_TOLERANCE, gt=0, lt=1, description="The relative gap that the certificate still accepts."
    )


class SearchMethod(CheckedOptions):
    """The options of a method that iterates from a starting point."""

    tolerance: float = Field(default=1e-9, gt=0, lt=1, description="The relative residual at which to stop.")
    max_iterations: int = Field(default=2000, ge=1, description="The most iterations from one start.")
    starts: int = Field(default=1, ge=1, description="Starting points to try, for distinct equilibria.")
    restarts: int = Field(default=3, ge=0, description="How often to restart from a profitable deviation.")
    certify: bool = Field(default=True, description="Whether to check that the result is an equilibrium.")


class BranchingOptions(SearchMethod):
    """The options of a method that can solve leader-follower games."""

    branch_budget: int | None = Field(
        default=None,
        ge=0,
        description="The most nodes for one leader, or clearings for one firm. By default set by the size.",
    )


class Auto(BranchingOptions):
    """Choose the method from the game's kind and structure. This is the default.

    Where several methods suit the game, they are tried in turn until an answer passes the certificate. The
    options given here are passed on to them, and the result's message names the method that was used.
    """

    name: Literal["auto"] = "auto"

    def common(self, branching: bool = True) -> dict[str, Any]:
        """The options that were set explicitly, to pass on to the chosen methods.

        Raises `InputError` if `branch_budget` is set although the game has no `branching`.
        """
        if not branching and self.branch_budget is not None:
            raise InputError(
                "only a leader's problem is branched on. Remove this.", ("method", "branch_budget")
            )
        return self.model_dump(exclude={"name"}, exclude_unset=True, exclude_none=True)


class GuardOptions(Method):
    """The options of a method that calls user-written behaviours, which may fail or hang."""

    time_limit: float = Field(
        default=60.0, gt=0, le=1e8, description="The seconds allowed for one call of a user's behaviour."
    )
    on_error: Literal["stop", "keep"] = Field(
        default="stop", description="When a behaviour fails: stop the run, or keep its last action and go on."
    )


class Play(GuardOptions, CheckedOptions):
    """Simulate repeated play, in which each player follows its behaviour.

    Use it to study learning or bidding dynamics. The last round need not be an equilibrium.
    """

    name: Literal["play"] = "play"
    rounds: int | None = Field(
        default=None, ge=1, description="The rounds to play. By default 100, or a power market's `rounds`."
    )
    order: Literal["simultaneous", "sequential", "random"] = Field(
        default="simultaneous", description="How players take turns in a round."
    )
    certify: bool = Field(default=True, description="Whether to check the last round for equilibrium.")
    compare: bool = Field(
        default=False, description="Whether to solve the last round's game, and report the distance to that."
    )
    record_every: int = Field(default=1, ge=1, description="The tables record every n-th round.")


class BestResponseOptions(SearchMethod, GuardOptions):
    """The options of best-response iterations."""

    damping: float | None = Field(
        default=None,
        ge=0,
        lt=1,
        description="The share of its old strategy that a player keeps. By default it rises as needed.",
    )


class GaussSeidel(BestResponseOptions, BranchingOptions):
    """Best-response iteration in which players move in turn, each seeing the moves before its own.

    Use it for Nash games with nonsmooth formulas or user-written behaviours. Under shared constraints it
    finds some generalized equilibrium, without shadow prices. In a leader-follower game the leaders move in
    turn (diagonalization). In a power market it finds an equilibrium of bids in each auction.
    """

    name: Literal["gauss-seidel"] = "gauss-seidel"


class Jacobi(BestResponseOptions):
    """Best-response iteration in which all players of a Nash game move at once, in parallel.

    It suits the same Nash games as gauss-seidel, and likewise gives no shadow prices.
    """

    name: Literal["jacobi"] = "jacobi"


class PriceCoordination(SearchMethod):
    """An augmented Lagrangian method for the normalized equilibrium of a smooth Nash game.

    An operator adjusts the shadow prices of the shared constraints, and the players respond in parallel as
    price takers. Use it for monotone games, or to model a market that is run by prices alone.
    """

    name: Literal["price-coordination"] = "price-coordination"
    accelerate: bool = Field(default=True, description="Whether to use Anderson extrapolation.")


class RegularizationOptions(SearchMethod):
    """The options of the two methods of Flam and Ruszczynski (2006)."""

    proximal_weight: float | None = Field(
        default=None, gt=0, description="The proximal term's weight, rho. By default fitted to the curvature."
    )
    relaxation: float = Field(default=1.0, gt=0, lt=2, description="The factor on the step length, gamma.")
    tangent_cone: bool = Field(default=True, description="Whether to project directions on the tangent cone.")


class PartialRegularization(RegularizationOptions):
    """Algorithm 1 of Flam and Ruszczynski (2006): projected descent on the Nikaido-Isoda function.

    Each direction comes from the players' regularized best responses. It finds the normalized equilibrium.
    Use it for small convex-concave Nash games with one joint feasible set.
    """

    name: Literal["partial-regularization"] = "partial-regularization"


class CoordinatorRegularization(RegularizationOptions):
    """Algorithm 2 of Flam and Ruszczynski (2006): projected descent on the Nikaido-Isoda function.

    Each direction comes from a regularized problem that the coordinator solves, from the players' gradients.
    It finds the normalized equilibrium, and suits the same games as partial-regularization.
    """

    name: Literal["coordinator-regularization"] = "coordinator-regularization"


class Newton(SearchMethod):
    """Newton's method on all players' KKT conditions, written as one nonsmooth equation (Dutang, 2012).

    Use it for smooth Nash games of any size, for which it is by far the fastest method. By default it finds
    the normalized equilibrium.
    """

    name: Literal["newton"] = "newton"
    max_iterations: int = Field(default=300, ge=1, description="The most iterations from one start.")
    multipliers: Literal["common", "separate"] = Field(
        default="common", description="Whether all players have the same multiplier for a shared constraint."
    )
    complementarity: Literal[
        "min", "fischer-burmeister", "mangasarian", "luo-tseng", "kanzow-kleinmichel"
    ] = Field(
        default="fischer-burmeister", description="The function that turns complementarity into an equation."
    )
    jacobian: Literal["exact", "broyden"] = Field(
        default="exact", description="Whether to compute the Jacobian in each step, or use Broyden's updates."
    )
    globalization: Literal["auto", "none", "geometric", "quadratic", "powell-dogleg", "double-dogleg"] = (
        Field(
            default="auto",
            description="The line search or trust region. auto also uses an interior-point method.",
        )
    )


class GaussSeidelPenalty(BranchingOptions):
    """A penalty method for leader-follower games (Hori, 2023, chapter 3).

    The leaders move in turn, each with a growing penalty on the violation of the followers' KKT conditions.
    Once that violation is small, they refine the answer on the active set. Try it where gauss-seidel fails.
    """

    name: Literal["gauss-seidel-penalty"] = "gauss-seidel-penalty"
    schedule: Literal["adaptive", "linear"] = Field(
        default="adaptive",
        description="adaptive scales the penalty and quadruples it each round; linear adds equal steps.",
    )
    penalty_weight: float = Field(default=20.0, gt=0, description="The penalty in the first round.")
    switch_tolerance: float = Field(
        default=1e-2, gt=0, lt=1, description="The violation at which refinement begins."
    )
    active_tolerance: float = Field(
        default=1e-2, gt=0, description="A slack or multiplier below this counts as zero."
    )


class ProgressiveHedging(SearchMethod):
    """Progressive hedging, the method for two-stage games.

    It solves a copy of the game for each scenario, and draws the copies' first stages toward a consensus. An
    outer loop moves each player's distribution toward the worst case in its ambiguity set.
    """

    name: Literal["progressive-hedging"] = "progressive-hedging"
    accelerate: bool = Field(
        default=True, description="Whether to take Newton steps. False gives Hori's Algorithms 3 and 4."
    )
    proximal_weight: float | None = Field(
        default=None, gt=0, description="The proximal weight, sigma. By default fitted to the curvature."
    )
    damping: float | None = Field(
        default=None, ge=0, lt=1, description="The share of its old distribution that a player keeps."
    )
    inner_tolerance: float | None = Field(
        default=None,
        gt=0,
        lt=1,
        description="The inner loop's tolerance. By default proportional to the distributions' last change.",
    )

    @model_validator(mode="after")
    def _refuse_unused_options(self) -> Self:
        if self.accelerate and {self.proximal_weight, self.damping, self.inner_tolerance} != {None}:
            raise ValueError("proximal_weight, damping and inner_tolerance need `accelerate: false`")
        return self


class SdpOptions(Method):
    """The options of a method that solves semidefinite programs (SDPs)."""

    solver: str | None = Field(
        default=None, description="An SDP solver installed for CVXPY. By default Clarabel, or SCS if large."
    )
    time_limit: float = Field(default=120.0, gt=0, description="The seconds allowed for all SDPs together.")
    memory_limit: float = Field(default=4.0, gt=0, description="The gigabytes allowed for one SDP.")

    @property
    def budget(self) -> SdpBudget:
        return SdpBudget(self.time_limit, self.memory_limit, self.solver and self.solver.upper())


class Moment(SdpOptions, CheckedOptions):
    """The hierarchy of semidefinite moment relaxations (Laraki and Lasserre, 2012).

    It gives global answers with proven bounds. Use it for small min-max problems, polynomial zero-sum games
    and finite games: the relaxations grow quickly with the number of variables.
    """

    name: Literal["moment"] = "moment"
    max_order: int | None = Field(
        default=None, ge=1, description="The last relaxation order to try. By default a few above the lowest."
    )


class SupportEnumeration(CheckedOptions):
    """List the equilibria of a finite game, in pure and mixed strategies.

    It solves the indifference conditions on every combination of supports that dominance does not rule out.
    For two players with up to 20 actions each, it walks the vertices of the best-response polytopes instead.
    """

    name: Literal["support-enumeration"] = "support-enumeration"
    time_limit: float = Field(default=120.0, gt=0, description="The seconds allowed for the search.")


class ResidualOptions(Method):
    """The options of a method for expected-residual games. The residual is the regularized gap function."""

    alpha: float = Field(default=1.0, gt=0, description="The gap function's regularization parameter.")


class RobustResidual(ResidualOptions, SdpOptions):
    """Minimize an upper bound on the worst expected residual, by semidefinite programs (Hori, 2023).

    Use it for an expected-residual game in which only the moments and the support of the random data are
    trusted.
    """

    name: Literal["robust-residual"] = "robust-residual"
    tolerance: float = Field(
        default=1e-7, gt=0, lt=1, description="The predicted relative fall in the bound at which to stop."
    )
    max_iterations: int = Field(default=300, ge=1, description="The most convex approximations to solve.")
    multipliers: Literal["affine", "constant"] = Field(
        default="affine",
        description="How the bound's multipliers depend on the outcome. `constant` is Hori's looser bound.",
    )
    max_regions: int | None = Field(
        default=None,
        ge=1,
        description="The most regions of the support with their own affine multipliers. By default by size.",
    )

    @model_validator(mode="after")
    def _refuse_unused_options(self) -> Self:
        if self.multipliers == "constant" and self.max_regions is not None:
            raise ValueError("max_regions needs `multipliers: affine`")
        return self


class SampleResidual(ResidualOptions):
    """Minimize the mean residual over the given samples, or else over normally distributed ones.

    Use it for an expected-residual game in which the distribution of the random data is trusted.
    """

    name: Literal["sample-residual"] = "sample-residual"
    samples: int = Field(
        default=1024, ge=1, le=100_000, description="How many samples to draw, if the game gives none."
    )


class ExpectedValue(ResidualOptions):
    """Solve an expected-residual game as a Nash game with the random data at its mean, as a baseline."""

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
