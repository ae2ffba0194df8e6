"""Refuse a problem that the hierarchy cannot take, before any actor starts."""

import math
from contextlib import suppress
from dataclasses import dataclass

from ...sim.model.errors import InputError, KeyPath
from ...sim.numerics.autodiff.symbolic import Symbolic
from ...sim.numerics.autodiff.tape import Tape
from ...sim.numerics.moments.polynomial import NotPolynomial, Polynomial
from ...sim.numerics.moments.propagation import Empty
from ...sim.numerics.moments.rational import Rational, rationals
from ...sim.numerics.moments.rational_program import Form
from ...sim.runtime.interface import Stage
from ...sim.runtime.local import in_process
from ...sim.tracing.flat import Flat
from .client import Sdp, TooLarge
from .enclosure import enclosed, fitted
from .guess import NotBounded, guessed
from .scaled_program import NotPositive, View

MAX_VARIABLES = 100
UNPROVEN_BOX = "No box is proven to hold the whole set, so give every variable lower and upper."
_FEW_VARIABLES = 12
"""Up to this many, bounds that the user gave are worth fitting to the constraints."""


@dataclass(frozen=True)
class Compact:
    form: Form | None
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


def compact(flat: Flat, form: Form, path: KeyPath = ()) -> Compact:
    x, _, _, rows = form.parts()
    as_rationals(x, rows, (*path, "constraints"))

    def work(stage: Stage) -> Compact:
        sdp = Sdp(stage)
        if (box := enclosed(sdp, form)) is not None:
            if len(form.equal) and (len(form.lower) <= _FEW_VARIABLES or not form.is_bounded):
                box = fitted(sdp, box)
            # A smaller box, though it is a guess, may yet keep a denominator positive.
            with suppress(*() if form.is_bounded else (NotPositive, NotPolynomial)):
                View(sdp, box, flips=False)
                return Compact(box, True)
        if (bare := guessed(sdp, form.at_most(math.inf))) is None:
            return Compact(None, False)
        View(sdp, box := form.within(bare.lower, bare.upper), flips=False)
        return Compact(box, False)

    try:
        return in_process(work)
    except Empty:
        return Compact(None, True)
    except TooLarge as refusal:
        if form.is_bounded and not as_rationals(x, form.parts()[1], path)[0].factors:
            return Compact(form, True)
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
