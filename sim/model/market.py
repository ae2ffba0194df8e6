"""`Market`, the builder of games that are stated in formulas. Scenario files are read through it too."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

from .axes import ModelAxes, is_pandas
from .builder import MAX_DECISIONS, PlayerBuilder, constraint_function, finite_formula, objective_of
from .errors import InputError, within
from .exogenous import with_parameters
from .finite import check_absorbing
from .formula import (
    Constraint,
    Formula,
    Operand,
    as_formula,
    fold,
    group_owner,
    relabel,
    variable,
    variables_in,
)
from .game import (
    PARAMETERS,
    SHADOW_PRICES,
    FormulaGame,
    Game,
    LeaderFollowerGame,
    NashGame,
    Parametric,
    Player,
    TwoStageGame,
)
from .problems import MinMaxProblem, PolynomialGame, ResidualGame
from .randomness import MomentSet, RandomVector
from .tables import Columns, DataTable, Names, read_columns
from .uncertainty import NATURE, Scenarios

G = TypeVar("G", bound=Game)
_LIKE_PROBABILITIES = 1e-3
"""An unused column is taken for misnamed probabilities if it sums to 1 within this, and varies by more."""


class Market:
    """Builds a game from players, shared constraints and reported expressions.

    Add players with `player` and `group`, state their problems on the builders that these return, and then
    call `build` or one of the `build_*` methods.

    Parameters
    ----------
    name : str
        The game's name.
    """

    def __init__(self, name: str = "") -> None:
        self._name = name
        self._players: dict[str, PlayerBuilder] = {}
        self._leaders: set[str] = set()
        self._scenarios: Scenarios | None = None
        self._is_series = False
        self._random: dict[str, RandomVector] = {}
        self._shared: dict[str, Constraint] = {}
        self._expressions: dict[str, Formula] = {}
        self._parameters: dict[str, Formula] = {}
        self._axes = ModelAxes()

    def player(self, name: str, *, leads: bool = False) -> PlayerBuilder:
        """Add a single player.

        Parameters
        ----------
        name : str
            Must differ from the names of all other players and groups.
        leads : bool
            Whether the player is a leader. If any player leads, all who do not are followers.

        Returns
        -------
        PlayerBuilder
            On which to state the player's variables, objective and constraints.

        Raises
        ------
        InputError
            If the name is taken.
        """
        return self._add(PlayerBuilder(name, (name,), is_group=False), leads)

    def group(
        self,
        name: str,
        *,
        count: int | None = None,
        table: Mapping[str, Any] | Any = None,
        leads: bool = False,
    ) -> PlayerBuilder:
        """Add a group of players who share the same formulas and differ only in their data.

        Parameters
        ----------
        name : str
            The group's name. By default its members are called `name1`, `name2` and so on.
        count : int, optional
            The number of members.
        table : mapping of str to array_like, optional
            In place of `count`: columns, or a data frame, with a row for each member. A column `name`, or
            else a named index, names the members. A column of numbers becomes a parameter, and one of names a
            key. A column that no formula uses may hold anything.
        leads : bool
            Whether the members are leaders. If any player leads, all who do not are followers.

        Returns
        -------
        PlayerBuilder
            On which to state the members' variables, objective and constraints.

        Raises
        ------
        InputError
            If the name is taken, not exactly one of `count` and `table` is given, the group is empty or too
            large, or the columns differ in length.
        """
        if (count is None) == (table is None):
            raise InputError("a group takes one of count and table.")
        columns = Columns(count or 0) if table is None else read_columns(table)
        if not 1 <= (size := columns.rows) <= MAX_DECISIONS:
            raise InputError(f"a group has from 1 to {MAX_DECISIONS:,} members, and this one has {size}.")
        axis = replace(columns.axis(name), is_group=True)
        group = self._add(PlayerBuilder(name, axis.labels, is_group=True), leads)
        group._add_columns(self._axes.add(axis), columns)
        return group

    def table(self, name: str, table: Mapping[str, Any] | Any) -> DataTable:
        """Add a table of data, such as nodes or pipes, over which variables can be declared.

        From here on, combining axes of different tables or groups is refused, and results show labels.

        Parameters
        ----------
        name : str
            What messages and results call the table's axis.
        table : mapping of str to array_like, or list of str
            Columns or a data frame, or just the rows' names. A column `name`, or else an index that is
            named or holds text, names the rows.
            A column that no formula uses may hold anything.

        Returns
        -------
        DataTable
            Its columns of numbers are formulas, and its columns of names are keys.

        Raises
        ------
        InputError
            If the name is taken, the table is empty, two rows share a name, or the columns differ in length.
        """
        columns = read_columns(
            table if isinstance(table, Mapping) or is_pandas(table) else {"name": list(table)}
        )
        if columns.names is None and columns.has_text_index:
            columns.names = columns.index
        if not columns.rows:
            raise InputError(f"the table '{name}' has no rows.")
        self._axes.is_strict = True
        return DataTable(self._axes.add(columns.axis(name, by_keys=True)), columns)

    def parameter(self, name: str, value: Operand) -> Formula:
        """Add a parameter, with respect to which the result is to report `sensitivities`.

        Parameters
        ----------
        name : str
            Its key in `Result.sensitivities`.
        value : float or array_like
            The value at which the game is solved.

        Returns
        -------
        Formula
            To be used in objectives, constraints, bounds and reported expressions.

        Raises
        ------
        InputError
            If the name is taken, or the value is not a finite constant.
        """
        if (number := finite_formula(value)).op != "constant":
            raise InputError("a parameter is a number or an array of numbers.")
        # The derivatives by a Series are reported under its labels.
        own = ModelAxes(is_strict=True)
        axes = tuple(replace(axis, model=own) if axis and axis.has_names else None for axis in number.axes)
        _add_unique(self._parameters, name, relabel(number, axes), "a parameter")
        return relabel(variable(PARAMETERS, name, number.shape), number.axes)

    def scenarios(self, table: Mapping[str, Any]) -> Names:
        """Add scenarios, which makes this a two-stage game.

        Parameters
        ----------
        table : mapping of str to array_like
            Columns with a row for each scenario, as for `Scenarios.of`.

        Returns
        -------
        Names
            The columns of numbers as formulas, by attribute or by `[name]`.

        Raises
        ------
        InputError
            If the table is invalid or has no such column, or the market already has scenarios or a series.
        """
        return self._columns(table)

    def series(self, table: Mapping[str, Any]) -> Names:
        """Add parameters that change from round to round of the method `play`.

        Parameters
        ----------
        table : mapping of str to array_like
            Columns with a row for each round. The rows repeat if there are more rounds.

        Returns
        -------
        Names
            The columns of numbers as formulas, by attribute or by `[name]`.

        Raises
        ------
        InputError
            If the table is invalid or has no such column, or the market already has scenarios or a series.
        """
        columns = self._columns(table)
        self._is_series = True
        return columns

    def _columns(self, table: Mapping[str, Any]) -> Names:
        if self._scenarios is not None:
            raise InputError("a market has one table of scenarios, or one series.")
        given, columns = read_columns(table), Names("scenarios")
        unusable = {name: error for name, error in given.errors.items() if name != "probability"}
        fatal = {name: error for name, error in given.errors.items() if name not in unusable}
        self._scenarios, columns._errors = Scenarios.of(replace(given, errors=fatal)), unusable
        if not self._scenarios.columns:
            problem = "the table needs at least one column of numbers besides a probability."
            raise next(iter(given.errors.values()), InputError(problem))
        for name, cells in self._scenarios.columns.items():
            columns._formulas[name] = relabel(variable(NATURE, name, cells.shape[1:]), given.axes_of(name))
        return columns

    def random(
        self,
        name: str,
        *,
        mean: Any = None,
        covariance: Any = None,
        samples: Any = None,
        lower: Any = None,
        upper: Any = None,
        ellipsoids: Sequence[tuple[Any, Any]] = (),
    ) -> Formula:
        """Add a random number or vector, for a game that `build_residual` builds.

        Parameters
        ----------
        name : str
            Must differ from the other random vectors, which are uncorrelated with this one.
        mean : float or array_like, optional
            A number, or a vector of at most 60 entries.
        covariance : float or array_like, optional
            A positive semidefinite matrix. A number stands for that multiple of the identity.
        samples : array_like, optional
            In place of `mean` and `covariance`: at least two rows, from which both are estimated.
        lower, upper : float or array_like, optional
            Bounds on the support.
        ellipsoids : sequence of (centre, matrix)
            The support also lies in each ellipsoid `(x - centre)' inv(matrix) (x - centre) <= 1`.

        Returns
        -------
        Formula
            The random vector, of the mean's shape.

        Raises
        ------
        InputError
            If the name is taken, an argument is missing or invalid, or the mean is outside the support.
        """
        vector = RandomVector.of(mean, covariance, samples, lower, upper, ellipsoids)
        return variable(NATURE, name, _add_unique(self._random, name, vector, "a random vector").shape)

    def share(self, name: str, constraint: Constraint) -> Formula:
        """Add a shared constraint, which binds the players jointly and has a shadow price.

        In a leader-follower game it binds the followers.

        Parameters
        ----------
        name : str
            The constraint's key in `Result.shadow_prices`.
        constraint : Constraint
            A comparison of formulas with `<=`, `>=` or `==`.

        Returns
        -------
        Formula
            The shadow price, for use in reported expressions.

        Raises
        ------
        InputError
            If the name is taken, or `constraint` is not a comparison that contains a variable.
        """
        price = shadow_price(name, constraint)
        _add_unique(self._shared, name, constraint, "a shared constraint")
        return price

    def report(self, name: str, expression: Operand) -> Formula:
        """Name an expression whose value the result should report.

        Parameters
        ----------
        name : str
            The expression's key in `Result.expressions`.
        expression : Formula, float or array_like
            What to evaluate at the final profile.

        Returns
        -------
        Formula
            The expression, for use in other formulas.

        Raises
        ------
        InputError
            If the name is taken.
        """
        return _add_unique(self._expressions, name, as_formula(expression), "an expression")

    def build(self) -> FormulaGame:
        """Check the model, and build the game.

        Returns
        -------
        NashGame, LeaderFollowerGame or TwoStageGame
            A `TwoStageGame` if there are scenarios, a `LeaderFollowerGame` if any player leads, and otherwise
            a `NashGame`.

        Raises
        ------
        InputError
            If the model is incomplete or inconsistent, or has random vectors.
        """
        if self._random:
            raise InputError("a market with random vectors is built by `build_residual`.")
        return self._at_values(self._game())

    def build_residual(self, gamma1: float = 0.0, gamma2: float = 1.0, exact: bool = False) -> ResidualGame:
        """Build a game of kind `expected-residual`, with the moment ambiguity set of Delage and Ye.

        Parameters
        ----------
        gamma1 : float
            The true mean lies within `sqrt(gamma1)` standard deviations of the given one. At least 0.
        gamma2 : float
            The second moment about the given mean is at most `gamma2` times the covariance. At least 1.
        exact : bool
            Whether the mean and the covariance are known exactly. The gammas must then keep their defaults.

        Returns
        -------
        ResidualGame
            The game.

        Raises
        ------
        InputError
            If the model is invalid, has no random vector, or has leaders or scenarios, or if a gamma is out
            of range.
        """
        if not self._random or not isinstance(game := self._game(), NashGame):
            raise InputError(
                "this kind needs a random vector, and has neither leaders nor scenarios.", ("random",)
            )
        return self._at_values(
            ResidualGame(self._name, game, dict(self._random), MomentSet(gamma1, gamma2, exact))
        )

    def build_minmax(self, plus_max_of: Sequence[Operand] = ()) -> MinMaxProblem:
        """Build a problem of kind `minmax` from a market with a single, minimizing player.

        Parameters
        ----------
        plus_max_of : sequence of Formula
            Terms of which the largest is added to the player's objective.

        Returns
        -------
        MinMaxProblem
            The problem.

        Raises
        ------
        InputError
            If there is not exactly one player, the player maximizes, or the market has groups, leaders,
            scenarios, random vectors or shared constraints.
        """
        (builder,), terms = self._single_players(1), tuple(map(finite_formula, plus_max_of))
        if (player := builder._build()).maximizes:
            raise InputError("this kind minimizes. Negate the objective.")
        self._check_leaves([*player.formulas, *terms, *self._expressions.values()], player.name)
        return self._at_values(MinMaxProblem(self._name, player, terms, dict(self._expressions)))

    def build_polynomial(
        self,
        payoff: Operand,
        *,
        discount: float | None = None,
        continuation: Operand | None = None,
        absorbing_payoff: Operand | None = None,
    ) -> PolynomialGame:
        """Build a zero-sum game of kind `polynomial` from a market with two players without objectives.

        The last three arguments, given together, make it an absorbing game.

        Parameters
        ----------
        payoff : Formula
            A scalar polynomial. The first player maximizes its expectation, and the second minimizes it.
        discount : float, optional
            The weight of the present stage, in (0, 1].
        continuation : Formula or float, optional
            The probability that the game continues.
        absorbing_payoff : Formula or float, optional
            The payoff in every stage after absorption.

        Returns
        -------
        PolynomialGame
            The game.

        Raises
        ------
        InputError
            If there are not exactly two players, one has an objective or a constraint that depends on its
            rival, the arguments of an absorbing game are incomplete, or the market has groups, leaders,
            scenarios, random vectors or shared constraints.
        """
        check_absorbing(
            discount, continuation=continuation is not None, absorbing_payoff=absorbing_payoff is not None
        )
        builders, players, formulas = self._single_players(2), [], []
        for builder in builders:
            with within(builder._owner):
                players.append(builder._build(optimizes=False))
                owners = {owner for each in players[-1].formulas for owner, _ in variables_in(each)}
                if owners - {builder._owner, PARAMETERS}:
                    raise InputError("a player's set cannot depend on the rival.", ("constraints",))
        stated = {"payoff": payoff, "continuation": continuation, "absorbing_payoff": absorbing_payoff}
        for key, given in stated.items():
            with within(key):
                formulas.append(objective_of(builders[0], 0.0 if given is None else given))
                self._check_leaves(formulas[-1:], None)
        return self._at_values(
            PolynomialGame(self._name, tuple(players), formulas[0], discount or 1.0, *formulas[1:])
        )

    def _at_values(self, game: G) -> G:
        """The game with the parameters at their values. It keeps its parametric form, if there are any."""
        if not self._parameters:
            return game
        parametric = Parametric(game, dict(self._parameters))
        return cast(G, replace(with_parameters(parametric), parametric=parametric))

    def _single_players(self, count: int) -> list[PlayerBuilder]:
        """Return the builders, after checking that the market holds just `count` single players."""
        players = list(self._players.values())
        if len(players) != count or any(each._is_group for each in players):
            raise InputError(f"this kind has {'one player' if count == 1 else 'two players'}, and no group.")
        if any(variable.is_integer for each in players for variable in each._variables):
            raise InputError("this kind takes no integer decisions. For a binary x, state x*(1 - x) == 0.")
        if self._leaders or self._scenarios or self._random or self._shared:
            raise InputError("this kind has no leaders, scenarios, random vectors or shared constraints.")
        return players

    def _game(self) -> FormulaGame:
        if not self._players:
            raise InputError("a game needs at least one player.", ("players",))
        players = [self._build_player(name) for name in self._players]
        for name, constraint in self._shared.items():
            with within("shared", name):
                self._check_leaves([constraint.excess], None)
        for name, expression in self._expressions.items():
            with within("expressions", name):
                self._check_leaves([expression], None, reads_prices=True)
        name, uses = Counter(member for player in players for member in player.members).most_common(1)[0]
        if uses > 1:
            raise InputError(f"{uses} players are called '{name}'. Give each its own name.", ("players",))
        rest = dict(self._shared), dict(self._expressions)
        series = self._scenarios if self._is_series else None
        if self._scenarios is not None and series is None:
            scenarios = self._used_scenarios(self._scenarios, players)
            return TwoStageGame(self._name, tuple(players), *rest, scenarios=scenarios)
        if not self._leaders:
            return NashGame(self._name, tuple(players), *rest, series=series)
        leaders = tuple(player for player in players if player.name in self._leaders)
        followers = tuple(player for player in players if player.name not in self._leaders)
        if not followers:
            raise InputError(
                "leaders need at least one follower. Without any, it is a Nash game.", ("followers",)
            )
        return LeaderFollowerGame(self._name, leaders, followers, *rest, series=series)

    def _used_scenarios(self, scenarios: Scenarios, players: list[Player]) -> Scenarios:
        """Drop the columns that no formula reads, which must not count in distances between scenarios."""
        if self._leaders:
            raise InputError("a game has leaders or scenarios, and not both.", ("scenarios",))
        formulas = [each for player in players for each in player.formulas]
        formulas += [*(each.excess for each in self._shared.values()), *self._expressions.values()]
        read = frozenset().union(*map(variables_in, formulas))
        used = {name: cells for name, cells in scenarios.columns.items() if (NATURE, name) in read}
        is_uniform = len(scenarios) > 1 and (scenarios.probabilities == scenarios.probabilities[0]).all()
        for name, cells in scenarios.columns.items():
            could_be_weights = name not in used and is_uniform and cells.min() >= 0
            if could_be_weights and abs(cells.sum() - 1) < _LIKE_PROBABILITIES < cells.std():
                problem = (
                    f"no formula uses '{name}', which adds up to 1. Call it 'probability', or remove it."
                )
                raise InputError(problem, ("scenarios",))
        return replace(scenarios, columns=used or scenarios.columns)

    def _add(self, player: PlayerBuilder, leads: bool) -> PlayerBuilder:
        _add_unique(self._players, player._owner, player, "a player")
        player._parameters = self._parameters
        if leads:
            self._leaders.add(player._owner)
        return player

    def _build_player(self, name: str) -> Player:
        role = "players" if not self._leaders else "leaders" if name in self._leaders else "followers"
        with within(role, name):
            player = self._players[name]._build()
            is_nash = role == "players" and not self._random and (self._scenarios is None or self._is_series)
            if player.complements and role != "followers" and not is_nash:
                raise InputError(
                    "only a follower, or a player of kind nash, can have complements. Give an objective.",
                    ("complements",),
                )
            if player.integers.any() and (player.complements or not (is_nash or role == "leaders")):
                raise InputError(
                    "this player is solved through its first-order conditions, which integer decisions do "
                    "not have. Only a leader, or a player of kind nash with an objective, can have them.",
                    ("variables", next(each.name for each in player.variables if each.is_integer), "integer"),
                )
            if role == "leaders" and (player.weight != 1).any():
                raise InputError("shared constraints bind followers, so a leader has no weight.", ("weight",))
            if (self._scenarios is None or self._is_series) and (
                player.ambiguity or any(each.is_recourse for each in player.variables)
            ):
                raise InputError("recourse and ambiguity need scenarios. Add them with `market.scenarios`.")
            self._check_leaves(player.formulas, name, reads_prices=role == "leaders")
        return player

    def _check_leaves(
        self, formulas: Sequence[Formula], reader: str | None, reads_prices: bool = False
    ) -> None:
        """Refuse leaves of another market, and `.each` of any group but `reader`, who owns the formulas.

        Shadow prices are refused too, unless `reads_prices`, as for reports and leaders.
        """

        def visit(part: Formula, _: list[None]) -> None:
            if part.args or not part.owners:
                return
            owner = part.data[0] if part.varies else next(iter(part.owners))
            exogenous = self._scenarios.columns if self._scenarios else self._random
            if owner == NATURE and part.data[1] in exogenous:
                return
            if owner == PARAMETERS and part.data[1] in self._parameters:
                return
            if owner == SHADOW_PRICES and part.data[1] in self._shared:
                if reads_prices:
                    return
                raise InputError(
                    f"the shadow price of '{part.data[1]}' can only be reported, or stand in a leader's "
                    "formulas. For a price that players take as given, add a player whose `complements` "
                    "clear the market."
                )
            player = self._players.get(owner)
            if player is None or (part.varies and part.data[1] not in player._formulas):
                raise InputError(f"the formula uses '{owner}' of another market.")
            if player._is_group and owner != reader and group_owner(owner) not in part.owners:
                raise InputError(f"`.each` of '{owner}' means something only in that group's own formulas.")

        seen: dict[bytes, None] = {}
        for formula in formulas:
            fold(formula, visit, seen)


def shadow_price(name: str, constraint: Constraint) -> Formula:
    """Return the leaf that stands for the multipliers of the shared constraint `name`."""
    function = constraint_function(constraint)
    return relabel(variable(SHADOW_PRICES, name, function.shape), function.axes)


def market_over(name: str, axes: ModelAxes) -> Market:
    """Return a market for a scenario file, whose tables have been read into `axes` already."""
    market = Market(name)
    market._axes = axes
    return market


def _add_unique(named: dict[str, Any], name: str, value: Any, what: str) -> Any:
    if name in named:
        raise InputError(f"there is already {what} called '{name}'.")
    named[name] = value
    return value
