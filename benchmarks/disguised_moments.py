"""Min-max problems and polynomial games whose answers are known, in disguises that keep them known."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from disguise import Coordinates, Outcome
from numpy.polynomial import Polynomial

from equiplay.coordinators import Moment, solve
from equiplay.sim import InputError, Market

METHOD = Moment(time_limit=30)
WRONG = 1e-5
"""Games are drawn with payoffs near 1. An error above this, ten times the tolerance, makes a proof false."""
ROUNDING = 1e-7
"""A bound may pass the truth by this much, since a shift of 1e5 leaves a decision only eleven digits."""
FAR = 1e30
"""The end that stands in for infinity when a best response is checked."""


def random_axis(random: np.random.Generator) -> Coordinates:
    """The unit and the shift of one scalar decision."""
    unit = 10.0 ** random.integers(-4, 5) if random.random() < 0.6 else 1.0
    shift = random.choice([-1, 1]) * 10.0 ** random.integers(1, 6) if random.random() < 0.6 else 0.0
    return Coordinates(float(unit), float(shift))


def declare(player: Any, name: str, axis: Coordinates, ends: tuple[float, float] | None) -> Any:
    """Add a variable in these coordinates, and return the plain decision, which `ends` bound."""
    lower, upper = (None, None) if ends is None else map(axis.stated, ends)
    return axis.plain(player.variable(name, lower=lower, upper=upper))


def confined(
    random: np.random.Generator, player: Any, axis: Coordinates, pieces: list[tuple[float, float]]
) -> Any:
    """A decision on one interval or two, which bounds or constraints give, some of them redundant."""
    ends, style = (pieces[0][0], pieces[-1][1]), random.integers(4)
    by_bounds = style == 0 and len(pieces) == 1
    bounds = ends if by_bounds else (ends[0] - 1e3, ends[1] + 10) if style == 1 else None
    z = declare(player, "x", axis, bounds)
    if style == 2 and len(pieces) == 1:
        rows = [ends[0] - z, z - ends[1]]
    else:
        row = 1 + z**2 if style == 3 and len(pieces) == 1 else 1
        for low, high in pieces:
            row = row * (z - low) * (z - high)
        rows = [] if by_bounds else [row]
    for row in rows * int(random.integers(1, 3)) + [z - ends[1] - 1e4] * int(random.random() < 0.3):
        player.subject_to(10.0 ** random.integers(-3, 4) * row <= 0)
    return z


def idle_penalty(random: np.random.Generator, player: Any) -> Any:
    """A large cost on a further decision, which is zero where that is best. Often there is none."""
    if random.random() < 0.6:
        return 0.0
    weight, axis = 10.0 ** random.integers(0, 9), random_axis(random)
    if axis.shift == 0 and random.random() < 0.5:
        return weight * declare(player, "idle", axis, (0.0, 1.0))
    return weight * declare(player, "idle", axis, (-1.0, 2.0)) ** 2


def least_on(cost: Polynomial, pieces: list[tuple[float, float]]) -> tuple[float, list[float]]:
    """The minimum and the minimizers, from the roots of the derivative and the ends."""
    turns = cost.deriv().roots().real
    places = np.unique([np.clip(each, *piece) for piece in pieces for each in (*turns, *piece)])
    return float(cost(places).min()), places[cost(places) <= cost(places).min() + 1e-13].tolist()


def minmax(seed: int) -> Outcome:
    random, market = np.random.default_rng(seed), Market()
    player, money = market.player("p"), 10.0 ** random.integers(-4, 7)
    axes, (left, right) = [random_axis(random)], random.uniform([-1.2, 0.4], [-0.4, 1.2]).tolist()
    tilt, shape, z = float(random.choice([0.0, 1e-3, -0.1])), seed % 5, Polynomial([0.0, 1.0])
    terms, pieces = [], [(-2.0, 2.0)]
    if shape <= 1:  # two wells, in a narrow set or a wide one

        def wells(z: Any) -> Any:
            return (z - left) ** 2 * (z - right) ** 2 + tilt * (right - z)

        pieces = [(-2.0, 2.0) if shape else (-300.0, 1000.0)]
        cost, (least, places) = wells(confined(random, player, axes[0], pieces)), least_on(wells(z), pieces)
        minimizers = [[each] for each in places]
    elif shape == 2:  # the best point is in a far piece
        far = 10.0 ** random.integers(1, 4)
        cost = -confined(random, player, axes[0], [(-1.0, 1.0), (far - 1, far + 1)]) / far
        least, minimizers = -(far + 1) / far, [[far + 1]]
    elif shape == 3:  # two parabolas cross halfway between their vertices
        x = confined(random, player, axes[0], pieces)
        least = ((right - left) / 2) ** 2 if tilt else 0.0
        cost, terms = 0 * x + least - ((right - left) / 2) ** 2, [(x - left) ** 2, (x - right) ** 2]
        minimizers = [[(left + right) / 2]]
    else:  # a linear cost on a disc that only its constraint bounds
        axes.append(random_axis(random))
        x, y = (declare(player, name, axis, None) for name, axis in zip("xy", axes, strict=True))
        for _ in range(random.integers(1, 3)):
            player.subject_to(x**2 + y**2 <= 1)
        length = float(np.hypot(left, right))
        least, minimizers = -length if tilt else 0.0, [[-left / length, -right / length]]
        cost = left * x + right * y + (least + length)
    player.minimize(money * (cost + idle_penalty(random, player)))
    result = solve(market.build_minmax([money * each for each in terms]), METHOD)
    is_proven = result.certificate.level == "global"
    if result.status == "infeasible":
        return Outcome(False, "a set with points was called infeasible")
    if not result.minimizers:
        return Outcome(False, "")
    low, high = np.divide(result.bounds, money)
    named = list(zip("xy", axes, strict=False))
    found = np.array([[axis.plain(point[name]) for name, axis in named] for point in result.minimizers])
    if not low - ROUNDING <= least <= high + ROUNDING:
        return Outcome(is_proven, f"the bounds {low} and {high} do not hold the minimum {least}")
    if is_proven and high > least + WRONG:
        return Outcome(True, f"{high} was proven, and the minimum is {least}")
    is_missed = any(np.abs(found - each).max(axis=1).min() > 1e-2 for each in minimizers)
    if "global minimizer" in result.message and (is_missed or len(found) > len(minimizers)):
        return Outcome(is_proven, f"{found.tolist()} were called all minimizers, which are {minimizers}")
    return Outcome(is_proven, "")


def on_half_line(random: np.random.Generator, player: Any, name: str, end: float) -> Any:
    """A decision of at least `end`, in random coordinates, by a bound or by a constraint."""
    axis = random_axis(random)
    if random.random() < 0.5:
        return axis.plain(player.variable(name, lower=axis.stated(end)))
    player.subject_to((z := declare(player, name, axis, None)) >= end)
    return z


def unbounded_minmax(seed: int) -> Outcome:
    """A problem on an unbounded set. Some have no lower bound, and then a ray counts as the proof."""
    random, market = np.random.default_rng(seed), Market()
    player, money = market.player("p"), 10.0 ** random.integers(-4, 7)
    (a, b), shape, terms = random.uniform(0.4, 1.2, 2).tolist(), seed % 10, []

    def free(name: str) -> Any:
        return declare(player, name, random_axis(random), None)

    if shape == 0:  # the deeper of two wells is far away
        far = 10.0 ** random.integers(1, 4)

        def wells(z: Any) -> Any:
            return z**2 * (z - far) ** 2 / far**2 - a * z / far

        cost = wells(free("x"))
        least = min(wells(each) for each in wells(Polynomial([0.0, 1.0])).deriv().roots().real)
    elif shape == 1:  # a line of minimizers
        cost, least = (a * free("x") - b * free("y") - 1) ** 2 + b, b
    elif shape == 2:  # a linear cost on a polyhedron
        x, y = on_half_line(random, player, "x", 0.0), on_half_line(random, player, "y", 0.0)
        player.subject_to(x + y >= 1)
        cost, least = a * x + b * y, min(a, b)
    elif shape == 3:  # a ratio that levels off
        x = free("x")
        cost, least = a * x / (b**2 + x**2), -a / (2 * b)
    elif shape == 4:  # the inequality of the means
        x = on_half_line(random, player, "x", 0.1)
        cost, least = a * x + b / x, 2 * math.sqrt(a * b)
    elif shape == 5:  # the largest of three planes
        x, y = free("x"), free("y")
        cost, terms, least = 0 * x + b, [x + y, x - y, a - x], b + a / 2
    elif shape == 6:  # a cubic term wins far out
        x = free("x")
        cost, least = (x - a) ** 2 + 10.0 ** -random.integers(1, 15) * x**3, -math.inf
    elif shape == 7:  # a valley that falls slightly
        x, y = free("x"), free("y")
        cost, least = (x - y) ** 2 + b - 10.0 ** -random.integers(0, 9) * x, -math.inf
    elif shape == 8:  # a linear cost that is least on a whole edge of a cone
        x, y = on_half_line(random, player, "x", 0.0), free("y")
        player.subject_to(y <= a * x + b)
        cost, least = a * x - y, -b
    else:  # Motzkin's polynomial, which is nonnegative and no sum of squares
        x, y = player.variable("x"), player.variable("y")
        cost, least = x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2 + 1 + a, a
    player.minimize(money * cost)
    try:
        result = solve(market.build_minmax([money * each for each in terms]), METHOD)
    except InputError:
        return Outcome(False, "")
    if result.status in ("unbounded", "infeasible"):
        is_right = result.status == "unbounded" and least == -math.inf
        return Outcome(
            is_right, "" if is_right else f"it was called {result.status}, and the infimum is {least}"
        )
    is_proven, (low, high) = result.certificate.level == "global", np.divide(result.bounds, money)
    if not low - ROUNDING <= least <= high + ROUNDING:
        return Outcome(is_proven, f"the bounds {low} and {high} do not hold the infimum {least}")
    is_false = is_proven and high > least + WRONG
    return Outcome(is_proven, f"{high} was proven, and the infimum is {least}" if is_false else "")


def zero_sum(random: np.random.Generator, shape: int) -> tuple[Callable[[Any, Any], Any], float, float]:
    """A payoff, its value, and how far from zero each player may go."""
    a, b = random.uniform(0.3, 0.9, 2).tolist()
    return [
        # The maximizer mixes a and -a, and y = 0 pays at most 0.
        (lambda x, y: y**2 + x * y - (x**2 - a**2) ** 2, 0.0, float(random.choice([2, 1000]))),
        # The hider mixes the ends, and the seeker stays halfway.
        (lambda x, y: a * (x - y) ** 2, a, 1.0),
        (lambda x, y: (x - a) * (y + b), 0.0, 1.0),
        (lambda x, y: (y - b) ** 2 - (x - a) ** 2 + 3 * (x - a) * (y - b) + a, a, 5.0),
        # Parrilo (2006)
        (lambda x, y: 5 * x * y - 2 * x**2 - 2 * x * y**2 - y, -0.48, 1.0),
    ][shape]


def polynomial(seed: int) -> Outcome:
    random, market = np.random.default_rng(seed), Market()
    (payoff, value, reach), money = zero_sum(random, seed % 5), 10.0 ** random.integers(-4, 7)
    players, axes = [market.player(name) for name in ("max", "min")], [random_axis(random) for _ in "xy"]
    pieces, payer = [(-reach, reach)], int(random.integers(2))
    x, y = (confined(random, player, axis, pieces) for player, axis in zip(players, axes, strict=True))
    penalty = (2 * payer - 1) * idle_penalty(random, players[payer])
    result = solve(market.build_polynomial(money * (payoff(x, y) + penalty)), METHOD)
    return verdict_on_game(result, payoff, value, money, axes, [pieces, pieces])


def unbounded_polynomial(seed: int) -> Outcome:
    """A game in which one player or both choose from the line."""
    random, market = np.random.default_rng(seed), Market()
    shape, money = (0, 1, 3)[seed % 3], 10.0 ** random.integers(-4, 7)
    payoff, value, reach = zero_sum(random, shape)
    players, axes = [market.player(name) for name in ("max", "min")], [random_axis(random) for _ in "xy"]
    ends = [(-reach, reach) if shape == 1 else None, None]
    x, y = (declare(player, "x", axis, own) for player, axis, own in zip(players, axes, ends, strict=True))
    result = solve(market.build_polynomial(money * payoff(x, y)), METHOD)
    return verdict_on_game(result, payoff, value, money, axes, [[own or (-FAR, FAR)] for own in ends])


def verdict_on_game(
    result: Any,
    payoff: Callable[[Any, Any], Any],
    value: float,
    money: float,
    axes: list[Coordinates],
    sets: list[list[tuple[float, float]]],
) -> Outcome:
    """Check the bounds, and each player's best response on its set by the roots of a derivative."""
    is_proven, z = result.certificate.level == "global", Polynomial([0.0, 1.0])
    if not result.strategies:
        return Outcome(False, "")
    ours, theirs = (
        [(atom["weight"], axis.plain(atom["point"]["x"])) for atom in own["atoms"]]
        for axis, own in zip(axes, result.strategies.values(), strict=True)
    )
    most = -least_on(-sum(weight * payoff(z, at) for weight, at in theirs), sets[0])[0]
    least = least_on(sum(weight * payoff(at, z) for weight, at in ours), sets[1])[0]
    low, high = np.divide(result.bounds, money)
    if not low - ROUNDING <= value <= high + ROUNDING:
        return Outcome(is_proven, f"the bounds {low} and {high} do not hold the value {value}")
    if is_proven and max(most - value, value - least, abs(result.value / money - value)) > WRONG:
        return Outcome(True, f"responses reach {least} and {most}, and the value is {value}")
    return Outcome(is_proven, "")
