"""Refuse a problem that the hierarchy cannot take, before any actor starts."""

from ...sim.model.errors import InputError, KeyPath
from ...sim.numerics.autodiff.symbolic import Symbolic
from ...sim.numerics.moments.form import Form
from ...sim.numerics.moments.polynomial import NotPolynomial, Polynomial
from ...sim.numerics.moments.rational import Rational, rationals
from ...sim.numerics.tape import Tape
from ...sim.runtime.interface import Stage
from ...sim.runtime.local import in_process
from ...sim.tracing.flat import Flat
from .client import Sdp, TooLarge
from .enclosure import Empty, NotBounded, boxed, narrowed
from .view import NotPositive, View

MAX_VARIABLES = 100


def as_rationals(x: Symbolic, formula: Symbolic, path: KeyPath) -> list[Rational]:
    if x.numel() > MAX_VARIABLES:
        raise InputError(f"moment relaxations take at most {MAX_VARIABLES} variables.", ("variables",))
    try:
        return rationals(Tape([x], formula), Polynomial.coordinates(x.numel()))[0]
    except NotPolynomial as reason:
        raise InputError(
            f"moment relaxations need polynomials and their ratios, and {reason}.", path
        ) from None


def compact(flat: Flat, form: Form, path: KeyPath = ()) -> Form | None:
    """The form with bounds that fit its set, or None if that is empty."""
    x, _, _, rows = form.parts()
    as_rationals(x, rows, (*path, "constraints"))

    def work(stage: Stage) -> Form:
        sdp = Sdp(stage)
        bare = boxed(sdp, form.minimizing(x, 0 * x[0]))
        for _ in range(4 if len(form.equal) and len(form.lower) <= 12 else 0):
            before, bare = bare, narrowed(sdp, View(sdp, bare), float("inf"))
            if (bare.size > before.size / 3).all():
                break
        View(sdp, fitted := form.within(bare.lower, bare.upper), flips=False)
        return fitted

    try:
        return in_process(work)
    except Empty:
        return None
    except TooLarge as refusal:
        if form.is_bounded and not as_rationals(x, form.parts()[1], path)[0].factors:
            return form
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
