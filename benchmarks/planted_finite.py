"""Finite games, checked by regrets, by root finding on every support, and by grids of punishments."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from planted_case import Case, Units, expect, units_for
from scipy.optimize import linprog, root

from equiplay.coordinators import Moment
from equiplay.sim import FiniteGame, Result

SHAPES = [(3, 3), (2, 2, 2), (2, 4), (3, 2, 2)]
ODD_SHAPES = [(3,), (1,), (1, 1), (1, 3), (2, 1, 2), (2, 2), (2, 2, 2)]


def means(table: Any, profile: Any, player: int) -> Any:
    """For each of the player's actions."""
    for axis in reversed(range(table.ndim)):
        table = table if axis == player else np.moveaxis(table, axis, -1) @ profile[axis]
    return table


def by_action(tops: Any, bottoms: Any, profile: Any, player: int) -> Any:
    return means(tops[player], profile, player) / means(bottoms[player], profile, player)


def regret(tops: Any, bottoms: Any, profile: Any) -> float:
    """The largest gain, over the size of the payoffs that are played."""
    worst = 0.0
    for player, own in enumerate(profile):
        top, bottom, size = (means(each[player], profile, player) for each in (tops, bottoms, np.abs(tops)))
        gain = (top / bottom).max() - own @ top / (own @ bottom)
        worst = max(worst, gain / (1 + own @ size + size[np.argmax(top / bottom)]))
    return worst


def equilibria(tops: Any, bottoms: Any) -> Iterator[Any]:
    random, shape = np.random.default_rng(0), tops.shape[1:]
    subsets = [
        [list(own) for size in range(count) for own in itertools.combinations(range(count), size + 1)]
        for count in shape
    ]
    for supports in itertools.product(*subsets):

        def profile_at(free: Any, supports: Any = supports) -> Any:
            parts = np.split(free, np.cumsum([len(own) - 1 for own in supports]))
            return [
                np.bincount(own, np.append(part, 1 - part.sum()), count)
                for own, part, count in zip(supports, parts, shape, strict=False)
            ]

        def ties(free: Any, supports: Any = supports) -> Any:
            profile = profile_at(free)
            return np.concatenate(
                [np.diff(by_action(tops, bottoms, profile, at)[own]) for at, own in enumerate(supports)]
            )

        for _ in range(2):
            free = np.concatenate([random.dirichlet(np.ones(len(own)))[:-1] for own in supports])
            with np.errstate(all="ignore"):
                free = root(ties, free, tol=1e-13, options={"maxfev": 40}).x if len(free) else free
            profile = profile_at(free)
            if np.concatenate(profile).min() >= 0 and regret(tops, bottoms, profile) < 1e-13:
                yield np.concatenate(profile)


def least_punishment(top: Any, bottom: Any, victim: int) -> float:
    """What some punishers achieve: a grid for the first of two, and linear programs for the last."""
    top, bottom = (np.moveaxis(each, victim, 0) for each in (top, bottom))
    if top.ndim == 1:
        return float((top / bottom).max())
    if top.ndim == 3:
        random, shares = np.random.default_rng(0), np.linspace(0, 1, 201)
        first, second = (
            np.column_stack([shares, 1 - shares]) if count == 2 else random.dirichlet([0.4] * count, 600)
            for count in top.shape[1:]
        )
        return float(np.divide(*(first @ each @ second.T for each in (top, bottom))).max(axis=0).min())
    best, (rows, columns) = float((top / bottom).max(axis=0).min()), top.shape
    for _ in range(8):
        matrix = np.column_stack([top - best * bottom, -np.ones(rows)])
        limits = [(0, None)] * columns + [(None, None)]
        answer = linprog(np.eye(columns + 1)[-1], matrix, np.zeros(rows), [[1] * columns + [0]], [1], limits)
        if answer.success:
            mix = answer.x[:-1].clip(min=0)
            best = min(best, float((top @ mix / (bottom @ mix)).max()))
    return best


def case_of(name: str, tops: Any, bottoms: Any, units: Units, method: Any = "auto", **keys: Any) -> Case:
    names = [f"p{index}" for index in range(len(tops))]
    under = np.ones(tops.shape) if bottoms is None else bottoms
    game = keys.pop("game", None) or FiniteGame.of(
        dict(zip(names, units.money * (tops + units.offset * under), strict=True)),
        denominators=None if bottoms is None else dict(zip(names, bottoms, strict=True)),
        **keys,
    )

    def check_equilibria(result: Result) -> None:
        expect(result.ok, "nothing was found")
        found = [
            [np.array(own["probabilities"]) for own in each.strategies.values()]
            for each in result.equilibria or [result]
        ]
        for profile in found:
            expect(all(own.min() >= 0 and abs(own.sum() - 1) < 1e-9 for own in profile), "no probabilities")
            expect(regret(tops, under, profile) < units.slack, f"{profile} has regret")
        listed = np.array([np.concatenate(each) for each in found])
        for other in equilibria(tops, under) if result.certificate.complete else ():
            expect(np.abs(listed - other).max(axis=1).min() < 1e-3, f"{other} is missing")

    def check_punishments(result: Result) -> None:
        expect(result.minmax, "nothing was found")
        table = result.tables["punishments"]
        for victim, player in enumerate(names):
            value, rows = units.drawn(result.minmax[player]), table["victim"] == player
            profile = [table["probability"][rows & (table["player"] == each)].astype(float) for each in names]
            held, slack = by_action(tops, under, profile, victim).max(), units.slack * (1 + abs(value))
            expect(abs(held - value) < slack, f"the punishment holds {player} to {held}, not {value}", True)
            least = least_punishment(tops[victim], under[victim], victim)
            expect(value < least + slack, f"{player} can be held to {least}, below {value}")

    if game.find == "minmax":
        return Case(name, game, check_punishments, Moment(time_limit=60))
    return Case(name, game, check_equilibria, method)


def absorbing(seed: int) -> Case:
    random, shape, units = np.random.default_rng(seed), [(2, 2), (2, 3), (2, 2, 2)][seed % 3], units_for(seed)
    paid, later = random.integers(-3, 4, (2, len(shape), *shape))
    stays, now = random.integers(0, 3, shape) / 2, [0.5, 0.125, 2.0**-10][seed // 3 % 3]
    names = [f"p{index}" for index in range(len(shape))]
    paid_by, later_by = (dict(zip(names, units.stated(each), strict=True)) for each in (paid, later))
    game = FiniteGame.of(paid_by, discount=now, continuation=stays, absorbing_payoffs=later_by)
    # The value v solves v = now * paid + (1 - now) * (stays * v + (1 - stays) * later), in the mean.
    tops = now * paid + (1 - now) * (1 - stays) * later
    return case_of(f"absorbing {seed}", tops, np.ones(tops.shape) - (1 - now) * stays, units, game=game)


def finite(first: int = 0) -> Iterator[Case]:
    for seed in range(first, first + 9):
        random, shape, units = np.random.default_rng(seed), SHAPES[seed % 4], units_for(seed)
        size = (len(shape), *shape)
        generic, tied = random.normal(size=size), random.integers(0, 3, size).astype(float)
        bottoms, ruin = random.integers(1, 4, size).astype(float), -1e9 * (random.random(size) < 0.15)
        yield case_of(f"generic {seed}", generic, None, units, find="one" if seed % 9 == 8 else "all")
        yield case_of(f"tied {seed}", tied, None, units)
        yield case_of(f"loomis {seed}", tied if seed % 3 else generic, bottoms, units)
        yield case_of(f"ruinous {seed}", generic + ruin, bottoms if seed % 3 == 2 else None, Units())
        yield absorbing(seed)
        yield case_of(f"punished {seed}", generic, None if seed % 3 else bottoms, units, find="minmax")
        if seed % 9 < 4:
            yield case_of(
                f"punished ruinous {seed}", generic - (-1) ** (seed // 2) * ruin, None, Units(), find="minmax"
            )
            matrix = random.integers(-2, 3, (3, 4)) + (seed % 2) * 1e9 * np.eye(3, 4)
            yield case_of(f"zero-sum {seed}", np.array([matrix, -matrix]), None, units)
            small = random.normal(size=(2, 2, 2) if seed % 2 else (3, 2, 2, 2))
            yield case_of(f"moment {seed}", small, None, units, Moment(time_limit=60))
    for seed, shape in enumerate(ODD_SHAPES, first):
        tops = np.random.default_rng(seed).integers(0, 2, (len(shape), *shape)).astype(float)
        tops[1:] *= seed % 2
        yield case_of(f"odd {seed}", tops, None, units_for(seed))
        yield case_of(f"odd punished {seed}", tops, None, units_for(seed), find="minmax")
