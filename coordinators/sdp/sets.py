"""Check before any actor starts that the hierarchy can take a problem, and find finite bounds for it."""

import math
from contextlib import suppress
from dataclasses import dataclass

from ...sim.model.errors import InputError, KeyPath
from ...sim.numerics.autodiff.symbolic import Symbolic
from ...sim.numerics.autodiff.tape import Tape
from ...sim.numerics.moments.polynomial import NotPolynomial, Polynomial
from ...sim.numerics.moments.propagation import EmptySet
from ...sim.numerics.moments.rational import Rational, rationals
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.runtime.interface import ActorContext
from ...sim.runtime.local import in_process
from ...sim.tracing.flat import FlatProblem
from .client import SdpClient, TooLarge
from .enclosure import prove_box, tighten_box
from .guess import NotBounded, guess_box
from .scaled_program import NotPositive, ScaledProgram

MAX_VARIABLES = 1000
UNPROVEN_BOX = "No box is proven to hold the whole set, so give every variable lower and upper."
_FEW_VARIABLES = 12
"""Up to this many, bounds that the user gave are worth fitting to the constraints."""


@dataclass(frozen=True)
class BoundedProgram:
    """A program with finite bounds around its feasible set, as `bounded_program` finds them."""

    program: RationalProgram | None
    """None if the set is empty, or seems to be."""
    is_proven: bool
    """Whether the bounds, or the emptiness, are proven. If not, feasible points may have been lost."""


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


def bounded_program(flat: FlatProblem, program: RationalProgram, path: KeyPath = ()) -> BoundedProgram:
    """Find finite bounds for the program, proven if possible, and check that its denominators are positive.

    `flat` names the variables in messages, and `path` locates the problem in the scenario. Raises
    `InputError` if a constraint is not rational, a variable is unbounded, a denominator is not shown to be
    positive, or the relaxations for these checks are too large.
    """
    x, _, _, constraints = program.parts()
    as_rationals(x, constraints, (*path, "constraints"))

    def work(context: ActorContext) -> BoundedProgram:
        sdp = SdpClient(context)
        if (box := prove_box(sdp, program)) is not None:
            if len(program.equal) and (len(program.lower) <= _FEW_VARIABLES or not program.is_bounded):
                box = tighten_box(sdp, box)
            # A smaller box, though it is a guess, may yet keep a denominator positive.
            with suppress(*() if program.is_bounded else (NotPositive, NotPolynomial)):
                ScaledProgram(sdp, box, flips=False)
                return BoundedProgram(box, True)
        if (bare := guess_box(sdp, program.sublevel_set(math.inf))) is None:
            return BoundedProgram(None, False)
        ScaledProgram(sdp, box := program.within(bare.lower, bare.upper), flips=False)
        return BoundedProgram(box, False)

    try:
        return in_process(work)
    except EmptySet:
        return BoundedProgram(None, True)
    except TooLarge as refusal:
        if program.is_bounded and not as_rationals(x, program.parts()[1], path)[0].factors:
            return BoundedProgram(program, True)
        problem = f"the set could not be checked: {refusal}. Give every variable bounds."
        raise InputError(problem, path) from None
    except NotBounded as error:
        problem = (
            "the set is not bounded in this variable, or not in a way that can be shown. Give it lower and "
            "upper."
        )
        raise InputError(problem, (*path, "variables", flat.name_of(error.args[0]))) from None
    except NotPositive as error:
        low, where = error.args[0], ""
        if low is not None:
            where = f"; it is lowest at {next(iter(flat.strategies(low.round(6)).values()))}"
        raise InputError(
            f"a denominator is not positive on the whole set, or cannot be shown to be{where}. "
            "Narrow the set, or change the signs of a negative one and of its numerator.",
            path,
        ) from None
