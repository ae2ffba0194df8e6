"""Build the kinds whose files have a shape of their own: `finite`, `polynomial` and `minmax`."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from ...sim.model.builder import formulas_of
from ...sim.model.errors import InputError, within
from ...sim.model.finite import MAX_CELLS, FiniteGame
from ...sim.model.formula import as_formula
from ...sim.model.market import Market
from ...sim.model.problems import MinMaxProblem, PolynomialGame
from ..formats.gambit import fraction_of
from ..formulas.names import Namespace
from ..schema import AbsorbingSpec, FiniteSpec, MinMaxSpec, PolynomialSpec, SetSpec
from .players import TableReader, declare_variables, series_of, state_constraints


def finite_game(spec: FiniteSpec, space: Namespace, read_table: TableReader) -> FiniteGame:
    behaviors = {name: player.behavior.choice for name, player in spec.players.items() if player.behavior}
    game = replace(_finite_game(spec, space), behaviors=behaviors)
    if (series := series_of(spec, space, read_table)) is None:
        return game
    rounds = []
    for values in zip(*series.values(), strict=True):
        now = Namespace(
            space.parameters | dict(zip(series, map(as_formula, values), strict=True)),
            space.expressions,
            tables=space.tables,
        )
        rounds.append(_finite_game(spec, now))
        if not all(np.all(a == b) for a, b in zip(rounds[-1].denominators, game.denominators, strict=True)):
            raise InputError(
                "a series may change payoffs, and not denominators or the continuation.", ("series",)
            )
        if len(rounds) * game.payoffs[0].size > MAX_CELLS:
            raise InputError(f"the tables of all rounds may have {MAX_CELLS:,} cells.", ("series",))
    return replace(game, series=tuple(map(np.array, zip(*(each.payoffs for each in rounds), strict=True))))


def _finite_game(spec: FiniteSpec, space: Namespace) -> FiniteGame:
    def tables(key: str) -> dict[str, Any]:
        given = {name: getattr(player, key) for name, player in spec.players.items()}
        return {
            name: space.numbers(each, "players", name, key)
            for name, each in given.items()
            if each is not None
        }

    return FiniteGame.of(
        {name: _payoffs(player.payoffs, space, name) for name, player in spec.players.items()},
        actions={name: player.actions for name, player in spec.players.items() if player.actions is not None},
        denominators=tables("denominators"),
        discount=_discount(spec, space),
        continuation=space.numbers(spec.continuation, "continuation"),
        absorbing_payoffs=tables("absorbing_payoffs"),
        find=spec.find,
        name=spec.name,
    )


def _payoffs(given: Any, space: Namespace, player: str) -> Any:
    """A table of plain numbers and fractions such as 1/3 is kept exact. Any other is read as formulas."""
    cells = np.array(given, dtype=object)
    if any(isinstance(each, str) for each in cells.ravel()):
        exact = [fraction_of(each) if isinstance(each, str) else each for each in cells.ravel()]
        if all(type(each) in (Fraction, int, float) for each in exact):
            return np.array(exact, dtype=object).reshape(cells.shape)
    return space.numbers(given, "players", player, "payoffs")


def polynomial_game(spec: PolynomialSpec, space: Namespace) -> PolynomialGame:
    market, sides, formulas = (
        Market(spec.name),
        {"maximizer": spec.maximizer, "minimizer": spec.minimizer},
        {},
    )
    for name, side in sides.items():
        with within(name):
            _declare(
                market, space, name, side, spec.maximizer.variables.keys() & spec.minimizer.variables.keys()
            )
    for name, side in sides.items():
        with within(name):
            state_constraints(space, name, side)
    for key in ("payoff", "continuation", "absorbing_payoff"):
        with within(key):
            formulas[key] = None if getattr(spec, key) is None else space.read(getattr(spec, key))
    return market.build_polynomial(discount=_discount(spec, space), **formulas)


def minmax_problem(spec: MinMaxSpec, space: Namespace) -> MinMaxProblem:
    market, terms = Market(spec.name), []
    _declare(market, space, "minimizer", spec, set())
    state_constraints(space, "minimizer", spec)
    with within("minimize"):
        space.players["minimizer"].minimize(space.read(spec.minimize))
    for index, term in enumerate(spec.plus_max_of):
        with within("plus_max_of", index):
            terms.append(space.read(term))
    for name in spec.expressions:
        market.report(name, space.expression(name))
    return market.build_minmax(terms)


def _declare(market: Market, space: Namespace, name: str, spec: SetSpec, ambiguous: set[str]) -> None:
    """Outside the player too, its variables go by their bare names."""
    space.players[name] = market.player(name)
    declare_variables(space, name, spec)
    for key, formula in formulas_of(space.players[name]).items():
        if key in space.parameters or key in space.expressions:
            raise InputError(f"'{key}' is a parameter or an expression too. Rename one.", ("variables", key))
        if key not in ambiguous:
            space.parameters[key] = formula


def _discount(spec: AbsorbingSpec, space: Namespace) -> float | None:
    if isinstance(discount := space.numbers(spec.discount, "discount"), list):
        raise InputError("expected a single number.", ("discount",))
    return discount
