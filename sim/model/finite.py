"""Finite games in normal form, including Loomis games and absorbing games."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, ClassVar, Literal

import numpy as np

from .arrays import Array
from .axes import describe
from .errors import InputError, suggestion, within
from .game import BehaviorChoice, Game

MAX_CELLS = 5_000_000
"""The most entries in one payoff table."""
_MAX_MAGNITUDE = 1e150
"""Entries of a table must be smaller than this. The product of two such numbers is still finite."""
Find = Literal["all", "one", "minmax"]


@dataclass(frozen=True, eq=False)
class FiniteGame(Game):
    """A finite game in normal form, played in mixed strategies. Create one with `FiniteGame.of`.

    Each player maximizes the expectation of its `payoffs`, divided by that of its `denominators` if it has
    any. Every table has one axis for each player, in the order of `actions`.

    Attributes
    ----------
    name : str
        The game's name.
    actions : mapping of str to tuple of str
        The labels of each player's actions.
    payoffs : tuple of ndarray
        Each player's payoff table.
    denominators : tuple of ndarray or None
        Each player's table of positive denominators, or None for an ordinary expected payoff.
    find : {"all", "one", "minmax"}
        What to compute; see `FiniteGame.of`.
    behaviors : mapping of str to BehaviorChoice
        The behaviours that a scenario file names, by player.
    series : tuple of ndarray
        If the payoffs change during a simulation, each player's tables with a leading axis over the rounds.
    fractions : tuple
        For each player, its exact payoffs in row-major order if they were given with fractions, and otherwise
        None. Empty if no player has any.
    """

    kind: ClassVar[str] = "finite"
    name: str
    actions: Mapping[str, tuple[str, ...]]
    payoffs: tuple[Array, ...]
    denominators: tuple[Array | None, ...]
    find: Find
    behaviors: Mapping[str, BehaviorChoice] = field(default_factory=dict)
    series: tuple[Array, ...] = ()
    fractions: tuple[tuple[Fraction, ...] | None, ...] = ()

    def summary(self) -> str:
        return f"Actions: {' x '.join(str(len(each)) for each in self.actions.values())}."

    @classmethod
    def of(
        cls,
        payoffs: Mapping[str, Any],
        *,
        actions: Mapping[str, Sequence[str]] | None = None,
        denominators: Mapping[str, Any] | None = None,
        discount: float | None = None,
        continuation: Any = None,
        absorbing_payoffs: Mapping[str, Any] | None = None,
        find: Find = "all",
        name: str = "",
    ) -> FiniteGame:
        """Build a finite game from payoff tables. Every player maximizes.

        `discount`, `continuation` and `absorbing_payoffs` together state an absorbing game. Its stationary
        equilibria are those of a Loomis game, which is what is returned.

        Parameters
        ----------
        payoffs : mapping of str to array_like
            Each player's table, with one axis for each player in the order of this mapping. Entries of type
            `Fraction` are kept exact, unless the payoff is a ratio.
        actions : mapping of str to sequence of str, optional
            The labels of a player's actions. By default they are "1", "2" and so on.
        denominators : mapping of str to array_like, optional
            Positive tables. Such a player's payoff is a ratio of two expectations (a Loomis game).
        discount : float, optional
            The weight of the present stage, in (0, 1].
        continuation : float or array_like, optional
            The probability that the game continues, for each profile of actions.
        absorbing_payoffs : mapping of str to array_like, optional
            Each player's payoff in every stage after absorption.
        find : {"all", "one", "minmax"}
            Whether to compute all equilibria, one equilibrium, or each player's min-max payoff.
        name : str
            The game's name.

        Returns
        -------
        FiniteGame
            The validated game.

        Raises
        ------
        InputError
            If a table has the wrong shape or invalid entries, a player is unknown, a size limit is exceeded,
            or the arguments of an absorbing game are incomplete or combined with `denominators`.
        """
        actions, denominators, absorbing = actions or {}, denominators or {}, absorbing_payoffs or {}
        if not 1 <= len(payoffs) <= 24:
            raise InputError("a finite game has from 1 to 24 players.", ("players",))
        if find not in ("all", "one", "minmax"):
            raise InputError(f"expected all, one or minmax, and got {find!r:.40}.", ("find",))
        for player in {*actions, *denominators, *absorbing} - payoffs.keys():
            raise InputError(f"there is no player '{player}'. {suggestion(player, payoffs)}", ("players",))
        first = next(iter(payoffs))
        shape = _table(payoffs[first], None, "players", first, "payoffs").shape
        if len(shape) != len(payoffs):
            problem = (
                f"{len(payoffs)} players need a table with an axis for each, and this is {describe(shape)}."
            )
            raise InputError(problem, ("players", first, "payoffs"))
        stays = _continuation(discount, continuation, shape, bool(absorbing), bool(denominators))
        numerators, divisors, labels = [], [], {}
        for (player, table), count in zip(payoffs.items(), shape, strict=True):
            with within("players", player):
                numerator, divisor = _table(table, shape, "payoffs"), None
                labels[player] = tuple(map(str, actions.get(player, range(1, count + 1))))
                if len(set(labels[player])) != count or len(labels[player]) != count:
                    raise InputError(
                        f"the payoffs give '{player}' {count} actions. Name each once.", ("actions",)
                    )
                if player in denominators:
                    divisor = _table(denominators[player], shape, "denominators")
                    if not (divisor > 0).all():
                        raise InputError("every denominator must be positive.", ("denominators",))
                if stays is not None and discount is not None:
                    absorbed = _table(absorbing.get(player), shape, "absorbing_payoffs")
                    numerator = discount * numerator + (1 - discount) * (1 - stays) * absorbed
                    divisor = 1 - (1 - discount) * stays
            numerators.append(numerator)
            divisors.append(divisor)
        exact = tuple(
            _fractions(table) if divisor is None else None
            for table, divisor in zip(payoffs.values(), divisors, strict=True)
        )
        return cls(
            name, labels, tuple(numerators), tuple(divisors), find, fractions=exact if any(exact) else ()
        )


def check_absorbing(discount: float | None, **others: bool) -> None:
    """Check the discount's range, and that an absorbing game's keys are all given or all absent.

    `others` maps each key besides `discount` to whether it is given.
    """
    given = {"discount": discount is not None, **others}
    if any(given.values()) and not all(given.values()):
        missing = " and ".join(key for key, present in given.items() if not present)
        raise InputError(
            f"an absorbing game needs {missing} too.", (next(key for key in given if given[key]),)
        )
    if discount is not None and not 0 < discount <= 1:
        raise InputError("this is the weight of the present stage, above 0 and at most 1.", ("discount",))


def _continuation(
    discount: float | None, table: Any, shape: tuple[int, ...], absorbs: bool, has_ratios: bool
) -> Array | None:
    """Return the checked table of continuation probabilities, or None if the game is not absorbing."""
    check_absorbing(discount, continuation=table is not None, absorbing_payoffs=absorbs)
    if table is None:
        return None
    if has_ratios:
        raise InputError("an absorbing game takes no denominators.", ("discount",))
    stays = _table(np.full(shape, table) if np.isscalar(table) else table, shape, "continuation")
    if not ((stays >= 0) & (stays <= 1)).all():
        raise InputError("these are probabilities, from 0 to 1.", ("continuation",))
    return stays


def _fractions(given: Any) -> tuple[Fraction, ...] | None:
    """Return the exact entries of a table that contains fractions. A float counts as its shortest decimal."""
    if (table := np.asarray(given)).dtype != object:
        return None
    return tuple(each if isinstance(each, Fraction) else Fraction(str(each)) for each in table.flat)


def _table(given: Any, shape: tuple[int, ...] | None, *path: str) -> Array:
    """Convert to a checked array of floats, of `shape` if that is given. `path` locates it in errors."""
    try:
        table = np.array(given)
    except ValueError:
        raise InputError("the rows of a table must have the same length.", path) from None
    if table.dtype == object and all(
        isinstance(each, Fraction | int | float) and not isinstance(each, bool) and abs(each) < _MAX_MAGNITUDE
        for each in table.flat
    ):
        table = table.astype(float)
    if table.dtype.kind not in "iuf" or not table.size or not (np.abs(table) < _MAX_MAGNITUDE).all():
        raise InputError(f"expected a table of finite numbers, and got {given!r:.60}.", path)
    if table.size > MAX_CELLS:
        raise InputError(f"a table has at most {MAX_CELLS:,} cells.", path)
    if shape is not None and table.shape != shape:
        raise InputError(
            f"expected {describe(shape)} like the first player's payoffs, and this is "
            f"{describe(table.shape)}. Every table has its axes in the order of the players.",
            path,
        )
    return table.astype(float)
