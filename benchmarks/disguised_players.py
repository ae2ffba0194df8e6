"""Nash and two-stage games with known answers, in disguise. The answers are planted or closed forms."""

from typing import Any

import numpy as np
from disguise import Coordinates, Outcome, judged

from equiplay.coordinators import certify
from equiplay.sim import CVaR, Market, exp, maximum

WRONG_BY = (0.3, 0.05)
"""A wrong profile has one decision so far off, which costs its player far more than the tolerance."""


def nash(seed: int) -> Outcome:
    """A strongly monotone game that is built around its solution, with a double well on the side at times."""
    random, market = np.random.default_rng(seed), Market()
    sizes = random.integers(1, 4, random.integers(1, 4))
    total, owner = sizes.sum(), np.repeat(np.arange(len(sizes)), sizes)
    root, skew = random.normal(size=(2, total, total))
    slopes = 0.3 * root @ root.T / total + np.eye(total) + 0.15 * (skew - skew.T) * (owner[:, None] != owner)
    solution = random.uniform(0.5, 2, total) * (random.random(total) > 0.25)
    curved, price = random.random() < 0.3, random.uniform(0.5, 2) * (random.random(len(sizes)) < 0.5)
    linear = (
        (solution == 0) * random.uniform(0.5, 1, total)
        - slopes @ solution
        - price[owner]
        - curved * np.exp(solution / 2) / 2
    )
    frames = [Coordinates.random(random, size) for size in sizes]
    players = [market.player(f"p{number}") for number in range(len(sizes))]
    x = [
        frame.plain(player.variable("x", int(size), lower=frame.stated(0), start=frame.stated(1)))
        for player, frame, size in zip(players, frames, sizes, strict=True)
    ]
    right: dict[str, dict[str, Any]] = {}
    for number, player in enumerate(players):
        mine, own = owner == number, x[number]
        pull = sum(
            slopes[mine][:, owner == other] @ x[other] * (0.5 if other == number else 1)
            for other in range(len(x))
        )
        right[f"p{number}"] = strategy = {"x": frames[number].stated(solution[mine])}
        cost = (pull + linear[mine]) @ own + (exp(own / 2).sum() if curved else 0)
        limit = own.sum() <= solution[mine].sum() + (price[number] == 0)
        player.subject_to(*[limit] * random.integers(1, 3), *[own.sum() <= 1e6] * random.integers(2))
        cost += _idle_terms(random, player, strategy, own[0], solution[mine][0])
        if random.random() < 0.3:
            well, strategy["well"] = player.variable("well", lower=-2, upper=2), 1.0
            cost += (well**2 - 1) ** 2 + 0.1 * (well - 1) ** 2
        player.minimize(10.0 ** random.choice([0, -6, 6]) * cost)
    game, wrong = market.build(), []
    for amount in WRONG_BY:
        number = int(random.integers(len(sizes)))
        plain, strategy = solution[owner == number].copy(), dict(right[f"p{number}"])
        plain[0] += -amount if plain[0] else amount
        if "well" in strategy and amount == WRONG_BY[0]:
            strategy["well"] = float(np.roots([4, 0, -3.8, -0.2]).min())
        else:
            strategy |= {"x": frames[number].stated(plain)} | (
                {"twin": plain[0]} if "twin" in strategy else {}
            )
        wrong.append(certify(game, right | {f"p{number}": strategy}).level)
    return judged(certify(game, right).level, wrong)


def two_stage(seed: int) -> Outcome:
    """A newsvendor, who stocks a quantile of the demand under its worst case."""
    random, market = np.random.default_rng(seed), Market()
    demand, margin, level = (
        np.sort(random.permutation(20)[:8]) + 2.0,
        random.choice([1.45, 2.3, 3.3]),
        random.choice([0, 0.5]),
    )
    # The worst outcomes are the lowest demands, and a unit pays while it sells with a chance above 1/margin.
    considered = int(8 * (1 - level))
    best = demand[int(np.ceil(considered * (1 - 1 / margin))) - 1]
    frame, shop = Coordinates.random(random, 1), market.player("shop")
    wanted = market.scenarios({"demand": demand}).demand
    stock = frame.plain(shop.variable("stock", 1, lower=frame.stated(0), start=frame.stated(1)))[0]
    unit = 10.0 ** random.choice([0, -3, 6])
    sold = shop.variable("sold", lower=0, recourse=True) / unit
    shop.subject_to(
        *[sold <= stock] * random.integers(1, 3), sold <= wanted, *[sold <= 1e6] * random.integers(2)
    )
    strategy: dict[str, Any] = {"stock": frame.stated(best)}
    cost = stock - margin * sold + _idle_terms(random, shop, strategy, stock, best)
    shop.minimize(10.0 ** random.choice([0, -6, 6]) * cost)
    if level:
        shop.guard_against(CVaR(level))
    game, wrong = market.build(), []
    for amount in WRONG_BY:
        moved = {"stock": frame.stated(best + amount)} | (
            {"twin": best + amount} if "twin" in strategy else {}
        )
        wrong.append(certify(game, {"shop": strategy | moved}).level)
    return judged(certify(game, {"shop": strategy}).level, wrong)


def _idle_terms(
    random: np.random.Generator, player: Any, strategy: dict[str, Any], first: Any, value: float
) -> Any:
    """Terms that are zero at the right and the wrong profiles. Their variables are added to `strategy`."""
    terms = 0
    if random.random() < 0.4:
        strategy["idle"] = 10.0 ** random.integers(3, 10)
        terms += (player.variable("idle") - strategy["idle"]) ** 2
    if random.random() < 0.4:
        strategy["twin"] = value
        terms += 10.0 ** random.integers(2, 8) * (player.variable("twin") - first) ** 2
    if random.random() < 0.4:
        terms += 10.0 ** random.integers(3, 10) * maximum(first - value - 5, 0)
    if random.random() < 0.3:
        strategy["spare"] = 0.0
        terms += 1e9 * player.variable("spare", lower=0)
    return terms
