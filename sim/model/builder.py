"""`PlayerBuilder`, which collects the variables, objective and constraints of a player or a group."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .arrays import Array
from .errors import InputError, suggestion, within
from .formula import (
    Constraint,
    Formula,
    Operand,
    Shape,
    as_formula,
    column,
    constant,
    describe,
    members,
    variable,
)
from .game import BehaviorChoice, Player, Variable
from .rows import member_row
from .uncertainty import Ambiguity

MAX_DECISIONS = 5_000_000
"""The most members in a group, and the most entries of one variable over all its members."""


class Names:
    """A namespace of formulas. Read one as `names.x`, or as `names["x"]` if a method has that name."""

    def __init__(self, owner: str) -> None:
        self._owner = owner
        self._formulas: dict[str, Formula] = {}

    def __getitem__(self, name: str) -> Formula:
        if name not in self._formulas:
            raise InputError(
                f"'{self._owner}' has no variable or parameter '{name}'. {suggestion(name, self._formulas)}"
            )
        return self._formulas[name]

    def __getattr__(self, name: str) -> Formula:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self[name]
        except InputError as error:
            raise AttributeError(str(error)) from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._formulas]


def formulas_of(names: Names) -> Mapping[str, Formula]:
    """Return all formulas of a namespace, by name."""
    return names._formulas


class PlayerBuilder(Names):
    """Collects the variables, objective and constraints of one player, or of a group of like players.

    Create one with `Market.player` or `Market.group`. Its variables, parameters and table columns can be read
    as attributes (`firms.q`), or by name (`firms["q"]`).

    For a group, `firms.q` has a leading axis over the members. An objective, constraint or bound with such an
    axis gives each member its own entry.

    Parameters
    ----------
    name : str
        The name of the player or the group.
    names : tuple of str
        The members' names. A single player is its own only member.
    is_group : bool
        Whether formulas get a leading axis over the members.

    Attributes
    ----------
    each : Names
        The same names for one generic member: `firms.each.q` has no axis over the members. For a group, it
        can be used only in that group's own formulas.
    """

    def __init__(self, name: str, names: tuple[str, ...], is_group: bool) -> None:
        super().__init__(name)
        self.each = Names(name)
        self._members, self._is_group = names, is_group
        self._variables: list[Variable] = []
        self._constraints: list[Constraint] = []
        self._labels: list[str] = []
        self._ambiguity: tuple[Ambiguity, ...] = ()
        self._behavior: BehaviorChoice | None = None
        self._objective: tuple[Formula, bool] | None = None
        self._complements: dict[str, Formula] = {}
        self._weight = np.ones(len(names))

    def parameter(self, name: str, value: Operand) -> Formula:
        """Define a named constant, which is the same for every member of a group.

        Parameters
        ----------
        name : str
            Must differ from the player's other variables and parameters.
        value : float or array_like
            The constant's value.

        Returns
        -------
        Formula
            The constant. For a group, it is repeated along a leading axis over the members.

        Raises
        ------
        InputError
            If the name is taken, or the value is not a finite constant.
        """
        own = as_formula(value)
        if own.op != "constant":
            raise InputError("a parameter is a number or an array of numbers.")
        stacked = np.broadcast_to(own.data, (len(self._members), *own.shape))
        return self._define(name, own, constant(stacked, self._owner) if self._is_group else own)

    def variable(
        self,
        name: str,
        size: int | tuple[int, int] | None = None,
        *,
        lower: Operand | None = None,
        upper: Operand | None = None,
        start: Operand | None = None,
        recourse: bool = False,
    ) -> Formula:
        """Add a decision variable.

        Parameters
        ----------
        name : str
            Must differ from the player's other variables and parameters.
        size : int or (int, int), optional
            The length of a vector, or the shape of a matrix. By default the variable is a scalar.
        lower, upper : float, array_like or Formula, optional
            Constant bounds: a number, an array of the variable's shape, or for a group one of these for each
            member. By default there are none. The bounds of a recourse variable may also depend on variables
            and scenario columns, and then become constraints.
        start : float, array_like or Formula, optional
            The initial value, given like a constant bound. It is clipped to the bounds.
        recourse : bool
            Whether this is a second-stage decision of a two-stage game, chosen in each scenario.

        Returns
        -------
        Formula
            The variable. For a group, it has a leading axis over the members.

        Raises
        ------
        InputError
            If the name is taken, the size is invalid, `lower` exceeds `upper`, or a bound or the start has
            the wrong shape or is not constant where it must be.
        """
        shape = () if size is None else tuple(size) if isinstance(size, tuple | list) else (size,)
        count = len(self._members)
        if len(shape) > 2 or min(shape, default=1) < 1 or math.prod(shape) * count > MAX_DECISIONS:
            raise InputError(
                f"a size is one or two numbers, at least 1, and at most {MAX_DECISIONS:,} over all members."
            )
        as_constraints = {
            key: bound
            for key, bound in {"lower": lower, "upper": upper}.items()
            if recourse and isinstance(bound, Formula) and bound.varies
        }
        low = self._member_values("lower", None if "lower" in as_constraints else lower, shape, -np.inf)
        high = self._member_values("upper", None if "upper" in as_constraints else upper, shape, np.inf)
        if (crossed := np.argwhere(low > high)).size:
            member, entry = crossed[0]
            raise InputError(
                f"lower ({low[member, entry]:g}) is above upper ({high[member, entry]:g}) "
                f"for {self._members[member]}. Swap them or correct one."
            )
        initial = np.clip(self._member_values("start", start, shape, np.nan), low, high)
        own = variable(self._owner, name, shape)
        public = members(self._owner, name, (count, *shape)) if self._is_group else own
        self._define(name, own, public)
        self._variables.append(Variable(name, shape, low, high, initial, recourse))
        for key, bound in as_constraints.items():
            with within(key):
                limit = self._for_member(bound)
                constraint = own >= limit if key == "lower" else own <= limit
                self.subject_to(constraint, label=f"the {key} bound on {name}")
        return public

    def minimize(self, cost: Operand) -> None:
        """Set the objective to a cost that the player minimizes.

        Parameters
        ----------
        cost : Formula
            A scalar, or for a group one entry for each member.

        Raises
        ------
        InputError
            If the player already has an objective, or `cost` has another shape.
        """
        self._set_objective(cost, maximizes=False)

    def maximize(self, payoff: Operand) -> None:
        """Set the objective to a payoff that the player maximizes.

        Parameters
        ----------
        payoff : Formula
            A scalar, or for a group one entry for each member.

        Raises
        ------
        InputError
            If the player already has an objective, or `payoff` has another shape.
        """
        self._set_objective(payoff, maximizes=True)

    def complement(self, name: str, formula: Operand) -> None:
        """State a follower's response as a mixed complementarity condition, in place of an objective.

        Each of the follower's variables then needs a condition, and the follower can have no constraints.

        Parameters
        ----------
        name : str
            The variable whose bounds the formula is complementary to.
        formula : Formula
            Of the variable's shape. It must be zero where the variable is strictly inside its bounds,
            nonnegative at the lower bound, and nonpositive at the upper bound.

        Raises
        ------
        InputError
            If there is no such variable, or the shapes differ.
        """
        shapes = {each.name: each.shape for each in self._variables}
        if name not in shapes:
            raise InputError(f"'{self._owner}' has no variable '{name}'. {suggestion(name, shapes)}")
        own = self._for_member(as_formula(formula))
        if own.shape != shapes[name]:
            raise InputError(f"'{name}' is {describe(shapes[name])}, and this is {describe(own.shape)}.")
        self._complements[name] = own

    def subject_to(self, *constraints: Constraint, memberwise: bool = True, label: str = "") -> None:
        """Add private constraints, which bind this player alone but may depend on rivals' variables.

        Parameters
        ----------
        *constraints : Constraint
            Comparisons of formulas with `<=`, `>=` or `==`.
        memberwise : bool
            Applies to a constraint whose leading axis runs over this group. If true, each member obeys its
            own entry. If false, every member obeys all entries.
        label : str
            The constraints' name in messages and tables. By default it is `constraints[i]`.

        Raises
        ------
        InputError
            If an argument is not a constraint, contains no variable, or compares one member's variable with a
            vector that holds the limits of all members.
        """
        for constraint in constraints:
            excess = constraint_function(constraint)
            own = self._for_member(excess) if memberwise else excess
            self._refuse_broadcast_limits(own)
            self._labels.append(label or f"constraints[{len(self._labels)}]")
            self._constraints.append(Constraint(own, constraint.relation))

    def weigh(self, weight: Operand) -> None:
        """Set the player's weight in Rosen's normalized equilibrium.

        The player's multiplier of a shared constraint is the shadow price divided by this weight.

        Parameters
        ----------
        weight : float or array_like
            A positive number, or for a group one for each member. A player's weight is 1 until this is
            called.

        Raises
        ------
        InputError
            If a weight is not a positive constant.
        """
        weights = self._member_values("weight", weight, (), 1.0)[:, 0]
        if (weights <= 0).any():
            raise InputError("a weight must be positive.", ("weight",))
        self._weight = weights

    def guard_against(self, ambiguity: Ambiguity | Sequence[Ambiguity]) -> None:
        """Make this player of a two-stage game distributionally robust.

        The player then optimizes its expected objective under the worst distribution of an ambiguity set.

        Parameters
        ----------
        ambiguity : Ambiguity or sequence of Ambiguity
            One set for all members, or one for each.

        Raises
        ------
        InputError
            If an item is not an `Ambiguity`, or their number differs from that of the members.
        """
        sets = tuple(ambiguity) if isinstance(ambiguity, Sequence) else (ambiguity,) * len(self._members)
        if len(sets) != len(self._members) or not all(isinstance(each, Ambiguity) for each in sets):
            raise InputError(f"expected an Ambiguity, or one for each member, and got {ambiguity!r:.60}.")
        self._ambiguity = sets

    def _add_column(self, name: str, values: Any) -> None:
        """Define a parameter that has a value for each member."""
        public = as_formula(values if isinstance(values, list | tuple) else np.asarray(values))
        if public.op != "constant" or public.shape[:1] != (len(self._members),):
            raise InputError(f"column '{name}' needs a number for each of {len(self._members)} members.")
        self._define(name, column(self._owner, public.data), constant(public.data, self._owner))

    def _define(self, name: str, own: Formula, public: Formula) -> Formula:
        """Register a name: `own` is one member's formula, and `public` that of the whole group."""
        if name in self._formulas:
            raise InputError(f"'{self._owner}' already has a variable or parameter '{name}'. Rename one.")
        self._formulas[name], self.each._formulas[name] = public, own
        return public

    def _set_objective(self, value: Operand, maximizes: bool) -> None:
        if self._objective is not None:
            raise InputError(f"'{self._owner}' already has an objective. Give one of minimize and maximize.")
        self._objective = objective_of(self, value), maximizes

    def _for_member(self, formula: Formula) -> Formula:
        """Rewrite a formula with an entry for each member as one member's. Return any other unchanged."""
        if formula.rows != self._owner or self._owner in formula.owners:
            return formula
        row = member_row(formula, self._owner, self._owner, picking=True)
        assert row is not None
        return row

    def _member_values(self, key: str, value: Operand | None, shape: Shape, default: float) -> Array:
        """Expand a bound, start or weight to the shape (members, entries). `key` names it in errors."""
        count, width = len(self._members), math.prod(shape)
        if value is None or (isinstance(value, float) and value == default):
            return np.full((count, width), default)
        with within(key):
            absent = False
            if isinstance(value, list | tuple | np.ndarray) and all(np.isscalar(item) for item in value):
                absent = np.asarray(value) == default
                value = np.where(absent, 0.0, np.asarray(value))
            formula = self._for_member(as_formula(value))
            if formula.varies or formula.owners - {self._owner}:
                raise InputError("this cannot depend on a variable. State that as a constraint.")
            if self._is_group and formula.op == "constant" and formula.shape == (count, *shape):
                return np.where(np.reshape(absent, (-1, 1)), default, formula.data.reshape(count, width))
            if formula.shape not in ((), shape):
                raise InputError(f"expected {describe(shape)}, and this is {describe(formula.shape)}.")
        numbers = formula.data.reshape(count if formula.op == "column" else 1, -1)
        return np.where(absent, default, np.broadcast_to(numbers, (count, width)))

    def _build(self, optimizes: bool = True) -> Player:
        """Check the player and freeze it. `optimizes` is false if the game supplies the objective."""
        if not self._variables:
            raise InputError("a player needs at least one variable.")
        if self._complements:
            self._check_complements()
        elif not optimizes and self._objective:
            raise InputError("the game's payoff is this player's objective, so it takes none of its own.")
        elif self._objective is None and optimizes:
            raise InputError("a player needs an objective. Give one of minimize and maximize.")
        return Player(
            self._owner,
            self._members,
            self._is_group,
            tuple(self._variables),
            *(self._objective or (None, False)),
            tuple(self._constraints),
            self._weight,
            tuple(self._complements[each.name] for each in self._variables if self._complements),
            tuple(self._labels),
            self._ambiguity,
            self._behavior,
        )

    def _refuse_broadcast_limits(self, excess: Formula) -> None:
        """Refuse `each.q <= caps`, where broadcasting would hold every member to the smallest cap."""
        if len(self._members) > 1 and excess.op == "add" and excess.shape[:1] == (len(self._members),):
            varying = [part for part in excess.args if part.varies]
            full_size = [part for part in excess.args if part.shape == excess.shape]
            are_constant = all(part.op == "constant" for part in full_size)
            if are_constant and all(part.shape != excess.shape for part in varying):
                raise InputError(
                    "this would hold each member to the limits of all members. Give each its own: make "
                    f"the limit a column of the table, or write limit[{self._owner}] in a file and "
                    "`.each.limit` in Python."
                )

    def _check_complements(self) -> None:
        if self._objective or self._constraints:
            raise InputError(
                "complements take the place of an objective and of constraints. State a constraint as a "
                "further variable, its multiplier, with a complement of its own.",
                ("complements",),
            )
        for each in self._variables:
            if each.name not in self._complements:
                raise InputError(f"the variable '{each.name}' has no complement. Add one.", ("complements",))


def objective_of(player: PlayerBuilder, value: Operand) -> Formula:
    """Return `value` as the scalar objective of one member. Raises `InputError` if it is no scalar."""
    objective = player._for_member(as_formula(value))
    if objective.size != 1:
        raise InputError(
            f"an objective must be a single number, and this is {describe(objective.shape)}. "
            "Add up its entries with sum, or use @."
        )
    return objective.sum()


def set_behavior(player: PlayerBuilder, choice: BehaviorChoice) -> None:
    """Record the behaviour that a scenario file names for this player."""
    player._behavior = choice


def member_index(player: PlayerBuilder) -> Formula | None:
    """Return each member's index in its group, from 0, as a formula. None for a single player."""
    return column(player._owner, np.arange(len(player._members), dtype=float)) if player._is_group else None


def constraint_function(constraint: object) -> Formula:
    """Return g of a constraint `g <= 0` or `g == 0`, after checking that it contains a variable."""
    if not isinstance(constraint, Constraint):
        raise InputError(f"expected a comparison of formulas with <=, >= or ==, and got {constraint!r:.60}.")
    if not constraint.excess.varies:
        raise InputError("the constraint holds no variable, so no player can affect it. Check its names.")
    return constraint.excess
