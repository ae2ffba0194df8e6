"""Refuse a problem that the hierarchy cannot take, before any actor starts."""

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
from .enclosure import enclosed, fitted
from .guess import NotBounded, guessed
from .scaled_program import NotPositive, ScaledProgram

MAX_VARIABLES = 100
UNPROVEN_BOX = "No box is proven to hold the whole set, so give every variable lower and upper."
_FEW_VARIABLES = 12
"""Up to this many, bounds that the user gave are worth fitting to the constraints."""


@dataclass(frozen=True)
class BoundedProgram:
    form: RationalProgram | None
    """With bounds that fit its set, or None if that has no point."""
    is_proven: bool
    """Otherwise there may be feasible points outside those bounds."""


def as_rationals(x: Symbolic, formula: Symbolic, path: KeyPath) -> list[Rational]:
    if x.numel() > MAX_VARIABLES:
        raise InputError(f"moment relaxations take at most {MAX_VARIABLES} variables.", ("variables",))
    try:
        return rationals(Tape([x], formula), Polynomial.coordinates(x.numel()))[0]
    except NotPolynomial as reason:
        raise InputError(
            f"moment relaxations need polynomials and their ratios, and {reason}.", path
        ) from None


def compact(flat: FlatProblem, form: RationalProgram, path: KeyPath = ()) -> BoundedProgram:
    x, _, _, rows = form.parts()
    as_rationals(x, rows, (*path, "constraints"))

    def work(context: ActorContext) -> BoundedProgram:
        sdp = SdpClient(context)
        if (box := enclosed(sdp, form)) is not None:
            if len(form.equal) and (len(form.lower) <= _FEW_VARIABLES or not form.is_bounded):
                box = fitted(sdp, box)
            # A smaller box, though it is a guess, may yet keep a denominator positive.
            with suppress(*() if form.is_bounded else (NotPositive, NotPolynomial)):
                ScaledProgram(sdp, box, flips=False)
                return BoundedProgram(box, True)
        if (bare := guessed(sdp, form.at_most(math.inf))) is None:
            return BoundedProgram(None, False)
        ScaledProgram(sdp, box := form.within(bare.lower, bare.upper), flips=False)
        return BoundedProgram(box, False)

    try:
        return in_process(work)
    except EmptySet:
        return BoundedProgram(None, True)
    except TooLarge as refusal:
        if form.is_bounded and not as_rationals(x, form.parts()[1], path)[0].factors:
            return BoundedProgram(form, True)
        raise InputError(
            f"the set could not be checked: {refusal}. Give every variable bounds.", path
        ) from None
    except NotBounded as error:
        problem = (
            "the set is not bounded in this variable, or not in a way that can be shown. Give it lower and "
            "upper."
        )
        raise InputError(problem, (*path, "variables", flat.name_of(error.args[0]))) from None
    except NotPositive as error:
        low = error.args[0]
        where = (
            "" if low is None else f"; it is lowest at {next(iter(flat.strategies(low.round(6)).values()))}"
        )
        raise InputError(
            f"a denominator is not positive on the whole set, or cannot be shown to be{where}. "
            "Narrow the set, or change the signs of a negative one and of its numerator.",
            path,
        ) from None
