"""The distributionally robust expected residual (Hori, 2023, chapter 5), as an upper bound."""

import time
from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.result import Certificate, Level, Result, Status
from ...sim.numerics.autodiff.graph import casadi
from ...sim.numerics.autodiff.kernel import Kernel
from ...sim.numerics.autodiff.symbolic import depends
from ...sim.numerics.moments.relaxation import RelaxationSize
from ...sim.numerics.moments.residual import ConvexGapModel, ResidualSolution
from ...sim.record.events import ActorsStarted, Iterated, Noted, PhaseStarted
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.expected_residual import TracedResidual
from ..common.coordinator import Coordinator
from ..options import RobustResidual
from ..sdp.client import SdpClient, TooLarge
from ..sdp.service import BoundResidual
from .outcome import described

_SOLVES = 10


class RobustResidualCoordinator(Coordinator):
    def __init__(self, traced: TracedResidual, method: RobustResidual, context: ActorContext) -> None:
        self._traced, self._method, self._context, self._sdp = (
            traced,
            method,
            context,
            SdpClient(context, method.budget),
        )
        x, matrix = traced.coefficients()
        entries, self._setting = casadi.vec(matrix.T), traced.setting
        self._kernel, self._is_affine = (
            Kernel([x], [entries], [casadi.jacobian(entries, x)]),
            not depends(entries, x, order=2).any(),
        )
        self._best: ResidualSolution | None = None
        self._status: Status = "not-converged"
        self._level: Level = "local"
        self._message, self._steps = "", 0

    def run(self) -> None:
        self._context.emit(
            ActorsStarted(sum(len(each.members) for each in self._traced.game.nash.players), self._sdp.places)
        )
        try:
            if isinstance(model := self._exact_model(self._traced.start), ConvexGapModel):
                self._solve_at_once(model)
            else:
                self._context.emit(Noted(f"The program is not convex, because {model}."))
                self._take_convex_steps(model)
        except TooLarge as refusal:
            self._message = f"It stopped early: {refusal}."

    def _solve_at_once(self, model: ConvexGapModel) -> None:
        self._context.emit(PhaseStarted("robust-residual"))
        is_proven, first = False, model.scale
        for _ in range(_SOLVES):
            solved = self._solve(model)
            if solved is None and self._status != "infeasible" and not is_proven:
                model = replace(model, scale=model.scale * (1 / 30 if self._best else 7))
                continue
            if solved is None or (is_proven and not solved.is_optimal):
                break
            self._best, self._steps, floor = solved, self._steps + 1, self._floor(solved.x)
            self._sdp.report("worst expected residual", 1, solved.value)
            # The solver's error is a share of the scale, so that must come down to the value, or to rounding.
            is_proven = solved.is_optimal and model.scale <= max(30 * solved.value, 1e4 * floor)
            is_exact = is_proven and model.scale <= max(30 * solved.value, floor)
            if is_exact or not isinstance(closer := self._exact_model(solved.x), ConvexGapModel):
                break
            model = replace(closer, scale=max(solved.value, 1e-5 * model.scale, floor / 2))
        else:
            is_proven |= bool(self._best and self._best.is_optimal and model.scale < 1e-30 * first)
        if is_proven:
            self._status, self._level = "converged", "global"
            self._message = "The model is a linear semidefinite program."
        elif self._best:
            self._message = "The solver's answer is not exact enough. Try another solver."

    def _take_convex_steps(self, reason: str) -> None:
        """Proximal steps on the gap with its inside linearized. Each is kept only if the true bound falls."""
        method, rows, start = self._method, self._setting.rows, self._traced.start
        self._context.emit(
            PhaseStarted("robust-residual: convex steps", method.tolerance, method.max_iterations)
        )
        scale, width = self._scale(start), len(start)
        nearest = replace(
            self._fixed_model(start, scale), constant=np.zeros((width, 1 + self._setting.randomness))
        )
        root = (
            np.eye(width + len(rows)) * np.repeat([1 / method.alpha, method.alpha], [width, len(rows)]) ** 0.5
        )
        feasible = self._solve(replace(nearest, linear=0 * nearest.linear, root=root))
        if feasible is None or (here := self._at(feasible.x, scale)) is None:
            return
        self._best, stiffness, started = here, 1e-2 / method.alpha, time.perf_counter()
        least = 1e-30 * scale
        while self._steps < method.max_iterations:
            self._steps, scale = self._steps + 1, max(here.value, 1e-4 * scale, 100 * self._floor(here.x))
            step = self._solve(self._local_model(here, stiffness, scale))
            promised = here.value - step.value if step else np.inf
            there = self._at(step.x, scale) if step else None
            gained = here.value - there.value if there else -np.inf
            if there and gained > 0:
                self._best = here = there
            residual = max(promised, 0.0) / scale
            self._context.emit(
                Iterated(
                    self._steps,
                    "convex steps",
                    time.perf_counter() - started,
                    residual,
                    {"bound": here.value},
                )
            )
            if residual <= method.tolerance and scale <= max(
                30 * here.value, 200 * self._floor(here.x), least
            ):
                self._status, self._message = (
                    "converged",
                    f"Sequential convex steps reached a local minimum, because {reason}.",
                )
                return
            stiffness *= 0.3 if gained > 0.7 * promised else 1.0 if gained > 0.2 * promised else 5.0
        self._message = f"The convex steps had not settled after {self._steps} iterations."

    def _exact_model(self, origin: Array) -> ConvexGapModel | str:
        """The linear program of the whole problem, or the reason that there is none."""
        if not self._is_affine:
            return "the players' gradients are not affine in the decisions"
        setting, (constant, slopes) = self._setting, self._linearized(origin)
        symmetric, width, alpha = slopes + slopes.transpose(2, 1, 0), len(constant), setting.alpha
        if np.abs(symmetric[:, 1:]).max() > 1e-12 * np.abs(slopes).max():
            return "the symmetric part of the game's matrix is random"
        values, vectors = np.linalg.eigh(symmetric[:, 0] / 2)
        if 2 * alpha * values[0] < 1 - 1e-12:
            return (
                f"alpha is below {1 / (2 * values[0]):.4g}"
                if values[0] > 1e-12 * values[-1]
                else "the game is not strongly monotone"
            )
        slopes[:, 0] -= np.eye(width) / alpha
        root = np.pad(
            np.sqrt((values - 1 / (2 * alpha)).clip(min=0))[:, None] * vectors.T, (0, len(setting.rows))
        )
        linear = np.concatenate([constant[:, 0], setting.limits - setting.rows @ origin, [0.0]])
        return ConvexGapModel(
            constant,
            slopes,
            linear,
            root,
            np.zeros(len(root)),
            constant[:, 1:].T,
            self._scale(origin),
            origin,
        )

    def _fixed_model(self, x: Array, scale: float) -> ConvexGapModel:
        """The bound at x alone, which is convex in the multipliers."""
        setting, (constant, slopes) = self._setting, self._linearized(x)
        slack = np.where(setting.equal, 0.0, (setting.limits - setting.rows @ x).clip(min=0))
        size = len(x) + len(slack)
        linear = np.concatenate([0 * x, slack, [0.0]])
        return ConvexGapModel(
            constant,
            0 * slopes,
            linear,
            np.zeros((size, size)),
            np.zeros(size),
            0 * constant[:, 1:].T,
            scale,
            x,
        )

    def _local_model(self, here: ResidualSolution, stiffness: float, scale: float) -> ConvexGapModel:
        model, (constant, slopes) = self._fixed_model(here.x, scale), self._linearized(here.x)
        price = np.where(self._setting.equal, 0.0, here.multipliers) @ self._setting.rows
        linear = model.linear + np.concatenate([-price, 0 * here.multipliers, [0.0]])
        pulls = np.sqrt(stiffness) * np.append(
            np.ones(len(here.x)), np.full(len(here.multipliers), self._method.alpha)
        )
        return replace(
            model,
            constant=constant,
            slopes=slopes,
            linear=linear,
            root=np.diag(pulls),
            centre=pulls * np.append(0 * here.x, here.multipliers),
        )

    def _at(self, x: Array, scale: float) -> ResidualSolution | None:
        model = self._fixed_model(x, scale)
        solved = self._solve(model) if np.isfinite(model.constant).all() else None
        return solved and replace(solved, x=x)

    def _linearized(self, x: Array) -> tuple[Array, Array]:
        entries, slopes = self._kernel(x[None])
        slopes = slopes.dense()[0].reshape(len(x), -1, len(x))
        return entries.reshape(len(x), -1), slopes

    def _scale(self, x: Array) -> float:
        """About the gap at x, with what it would take to reach the constraints."""
        setting, alpha = self._setting, self._method.alpha
        excess = setting.rows @ x - setting.limits
        excess = np.where(setting.equal, excess, excess.clip(min=0))
        return float(alpha / 2 * np.nansum(self._kernel(x[None])[0] ** 2) + excess @ excess / alpha) or 1.0

    def _floor(self, x: Array) -> float:
        """The least scale at which the solver's error is still above rounding error."""
        constant, slopes = self._linearized(x)
        alpha, force = self._method.alpha, float(np.linalg.norm(np.nan_to_num(constant)))
        terms = float(np.linalg.norm(np.nan_to_num(slopes) @ np.abs(x)) + np.linalg.norm(x) / alpha)
        return 1e-8 * force * (alpha * force + float(np.linalg.norm(x))) + 1e-18 * alpha * terms**2

    def _solve(self, model: ConvexGapModel) -> ResidualSolution | None:
        width, side = model.constant.shape
        size = RelaxationSize(
            side * (side + 1) // 2 + len(model.centre), [side + width, side], model.slopes.size
        )
        solved = self._sdp.ask(BoundResidual(self._setting, model), size, "the program")
        if isinstance(solved, ResidualSolution):
            return solved
        if self._best is None:
            causes = {"infeasible": "No profile meets the constraints."}
            if self._setting.is_exact and len(self._setting.support):
                causes["unbounded"] = "No distribution on the support has these exact moments."
            cause = causes.get(solved.partition("_")[0])
            self._status = "infeasible" if cause else "not-converged"
            self._message = cause or "The solver failed. Try another, or rescale the game."
        return None

    def result(self) -> Result:
        game, best, name = self._traced.game, self._best, self._method.name
        status, level = self._status, self._level
        result = Result(
            game.kind,
            name,
            status,
            self._message,
            self._steps,
            0.0,
            Certificate("unchecked", "There is no profile to check."),
        )
        if best is None:
            return result
        says = (
            "No profile has a lower bound." if level == "global" else "Other profiles may have a lower bound."
        )
        return described(
            game,
            best.x,
            replace(
                result,
                message=f"{self._message} The value is an upper bound on the worst expected residual.",
                certificate=Certificate(level, f"{says} This is no claim of equilibrium in any one outcome."),
                value=best.value,
            ),
        )
