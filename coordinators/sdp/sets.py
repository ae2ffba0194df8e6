"""Check before any actor starts that the hierarchy can take a problem, and bound its set if possible."""

from contextlib import suppress

import numpy as np

from ...sim.model.arrays import Indices
from ...sim.model.errors import InputError, KeyPath
from ...sim.model.game import Player
from ...sim.numerics.autodiff.graph import casadi
from ...sim.numerics.autodiff.symbolic import Symbolic, pick
from ...sim.numerics.autodiff.tape import Tape
from ...sim.numerics.moments.exact import replay
from ...sim.numerics.moments.polynomial import NotPolynomial, Polynomial
from ...sim.numerics.moments.propagation import EmptySet
from ...sim.numerics.moments.rational import Rational, rationals
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.moments.recession import Ray
from ...sim.runtime.interface import ActorContext
from ...sim.runtime.local import in_process
from ...sim.tracing.flat import FlatProblem
from .client import SdpClient, TooLarge
from .enclosure import prove_box, tighten_box
from .minimum import MinimizationOptions
from .scaled_program import NotPositive, ScaledProgram
from .unbounded import minimize_globally

MAX_VARIABLES = 1000
_FEW_VARIABLES = 12
"""Up to this many, bounds that the user gave are worth fitting to the constraints."""
_POSITIVE = float(np.finfo(float).tiny)
"""The threshold above which a denominator's minimum is positive."""


def as_rationals(x: Symbolic, formula: Symbolic, path: KeyPath) -> list[Rational]:
    """Convert formulas in `x` to ratios of polynomials.

    Raises `InputError` if there are too many variables, or at `path` if a formula is not rational.
    """
    if x.numel() > MAX_VARIABLES:
        raise InputError(f"moment relaxations take at most {MAX_VARIABLES} variables.", ("variables",))
    try:
        return rationals(Tape([x], formula), Polynomial.coordinates(x.numel()))[0]
    except NotPolynomial as reason:
        problem = f"moment relaxations need polynomials and their ratios, and {reason}."
        raise InputError(problem, path) from None


def checked_program(
    flat: FlatProblem, program: RationalProgram, path: KeyPath = ()
) -> RationalProgram | None:
    """Check that the denominators are positive, and give the program finite bounds if they can be proven.

    Returns None if the set is proven to be empty. `flat` names the variables in messages, and `path` locates
    the problem in the scenario. Raises `InputError` if a constraint is not rational, a denominator is not
    shown to be positive, or the relaxations for that check are too large.
    """
    x, _, _, constraints = program.parts()
    ratios = as_rationals(x, constraints, (*path, "constraints"))

    def work(context: ActorContext) -> RationalProgram:
        sdp = SdpClient(context)
        if (box := prove_box(sdp, program)) is not None:
            if len(program.equal) and (len(program.lower) <= _FEW_VARIABLES or not program.is_bounded):
                box = tighten_box(sdp, box)
            # The box may be too wide for a relaxation to tell a denominator from zero.
            with suppress(*() if program.is_bounded else (NotPositive, NotPolynomial)):
                ScaledProgram(sdp, box, flips=False)
                return box
        _check_divisors(sdp, program, np.flatnonzero([not each.factors for each in ratios]))
        return program

    try:
        return in_process(work)
    except EmptySet:
        return None
    except TooLarge as refusal:
        if program.is_bounded and not as_rationals(x, program.parts()[1], path)[0].factors:
            return program
        problem = f"the set could not be checked: {refusal}. Give every variable bounds."
        raise InputError(problem, path) from None
    except NotPositive as error:
        low, where = error.args[0], ""
        if low is not None:
            where = f"; it is lowest at {next(iter(flat.strategies(low.round(6)).values()))}"
        raise InputError(
            f"a denominator is not positive on the whole set, or cannot be shown to be{where}. "
            "Narrow the set, or change the signs of a negative one and of its numerator.",
            path,
        ) from None


def _check_divisors(sdp: SdpClient, program: RationalProgram, rows: Indices) -> None:
    """Raise `NotPositive` unless every divisor is proven positive where the constraints `rows` hold."""
    x, _, _, constraints = program.parts()
    values, options = (
        replay(program.tape, casadi.vertsplit(x), casadi.SX),
        MinimizationOptions("", threshold=_POSITIVE),
    )
    limits = program.equal[rows], program.lower, program.upper, program.unit
    for step in program.tape.steps:
        is_inverse = step.op == "pow" and program.tape.steps[step.args[1]].value < 0
        if step.op not in ("div", "inv") and not is_inverse:
            continue
        if (divisor := values[step.args[0 if is_inverse else -1]]).is_constant():
            continue
        own = RationalProgram.of(x, divisor, [], pick(constraints, rows), *limits)
        if own.interval_bound > 0:
            continue
        if (found := minimize_globally(sdp, own, options, np.empty((0, x.numel())))).lower <= 0:
            raise NotPositive(found.minimizers[0] if found.value <= 0 and not found.ray else None)


def describe_ray(player: Player, ray: Ray) -> str:
    """A ray in the player's variables, as a clause of a message."""
    points = (np.array([float(f"{entry:.9g}") for entry in each]) for each in (ray.origin, ray.direction))
    origin, direction = (FlatProblem([player]).strategies(each)[player.name] for each in points)
    rate = f"{-ray.coefficient:.3g}*t" + (f"^{ray.degree}" if ray.degree > 1 else "")
    return f"along the ray from {origin} in the direction {direction}, by about {rate} after t steps"


def describe_bounds(low: float, high: float) -> str:
    """Two bounds as a clause of a message, with enough digits to tell them apart."""
    digits = next((count for count in range(6, 17) if f"{low:.{count}g}" != f"{high:.{count}g}"), 17)
    return f"between {low:.{digits}g} and {high:.{digits}g}"
