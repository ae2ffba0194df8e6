"""Min-max problems and polynomial games whose answers are known, in disguises that keep them known."""

from collections.abc import Callable
from typing import Any

import numpy as np
from disguise import Coordinates, Outcome
from numpy.polynomial import Polynomial

from equiplay.coordinators import Moment, solve
from equiplay.sim import Market

METHOD = Moment(time_limit=30)
WRONG = 1e-5
"""Games are drawn with payoffs near 1. An error above this, ten times the tolerance, makes a proof false."""
ROUNDING = 1e-7
"""A bound may pass the truth by this much, since a shift of 1e5 leaves a decision only eleven digits."""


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
    is_proven, z = result.certificate.level == "global", Polynomial([0.0, 1.0])
    if not result.strategies:
        return Outcome(False, "")
    ours, theirs = (
        [(atom["weight"], axis.plain(atom["point"]["x"])) for atom in own["atoms"]]
        for axis, own in zip(axes, result.strategies.values(), strict=True)
    )
    most = -least_on(-sum(weight * payoff(z, at) for weight, at in theirs), pieces)[0]
    least = least_on(sum(weight * payoff(at, z) for weight, at in ours), pieces)[0]
    low, high = np.divide(result.bounds, money)
    if not low - ROUNDING <= value <= high + ROUNDING:
        return Outcome(is_proven, f"the bounds {low} and {high} do not hold the value {value}")
    if is_proven and max(most - value, value - least, abs(result.value / money - value)) > WRONG:
        return Outcome(True, f"responses reach {least} and {most}, and the value is {value}")
    return Outcome(is_proven, "")
