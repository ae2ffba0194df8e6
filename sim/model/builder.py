"""`PlayerBuilder`, which collects the variables, objective and constraints of a player or a group."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .axes import Axes, Axis, Shape, common_axis, describe
from .errors import InputError, suggestion, within
from .exogenous import member_values, substitute
from .formula import (
    Constraint,
    Formula,
    InfiniteOperand,
    Operand,
    align,
    as_formula,
    column,
    constant,
    is_unlimited,
    members,
    relabel,
    reorder,
    variable,
    variables_in,
)
from .game import PARAMETERS, BehaviorChoice, Player, Variable
from .rows import member_row
from .tables import Columns, Names, axis_of
from .uncertainty import Ambiguity

MAX_DECISIONS = 5_000_000
"""The most members in a group, and the most entries of one variable over all its members."""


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
        self._constraint_names: list[str] = []
        self._parameters: Mapping[str, Formula] = {}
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
        over: Any = None,
        lower: Operand | None = None,
        upper: Operand | None = None,
        start: Operand | None = None,
        recourse: bool = False,
        integer: bool = False,
    ) -> Formula:
        """Add a decision variable.

        Parameters
        ----------
        name : str
            Must differ from the player's other variables and parameters.
        size : int or (int, int), optional
            The length of a vector, or the shape of a matrix. By default the variable is a scalar.
        over : table or list of tables, optional
            In place of `size`: an axis for each of these tables or groups, with an entry for each row.
            Results then show the rows' labels, and combining axes of different tables is refused.
        lower, upper : float, array_like or Formula, optional
            Constant bounds: a number, an array of the variable's shape, or for a group one of these for each
            member. By default there are none. The bounds of a recourse variable may also depend on variables
            and scenario columns, and then become constraints.
        start : float, array_like or Formula, optional
            The initial value, given like a constant bound. It is clipped to the bounds.
        recourse : bool
            Whether this is a second-stage decision of a two-stage game, chosen in each scenario.
        integer : bool
            Whether its entries are whole numbers. A player of a Nash game or a leader can have such ones.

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
        (shape, axes), count = self._shape(size, over), len(self._members)
        as_constraints = {
            key: bound
            for key, bound in {"lower": lower, "upper": upper}.items()
            if recourse and isinstance(bound, Formula) and self._nominal(bound).varies
        }
        bounds = [
            self._member_formula(key, None if key in as_constraints else bound, shape, axes, default)
            for key, bound, default in (("lower", lower, -np.inf), ("upper", upper, np.inf))
        ]
        low, high = (member_values(self._nominal(each), count, shape) for each in bounds)
        if (crossed := np.argwhere((low > high) | np.isposinf(low) | np.isneginf(high))).size:
            member, entry = crossed[0]
            raise InputError(
                f"lower ({low[member, entry]:g}) is above upper ({high[member, entry]:g}) "
                f"for {self._members[member]}. Swap them or correct one."
            )
        if integer:
            low, high = np.ceil(low) + 0.0, np.floor(high)
            if (low > high).any():
                raise InputError("no whole number lies between lower and upper.")
        initial = member_values(
            self._nominal(self._member_formula("start", start, shape, axes, np.nan)), count, shape
        )
        if np.isinf(initial := np.clip(initial, low, high)).any():
            raise InputError("a start must be finite.", ("start",))
        own = relabel(variable(self._owner, name, shape), axes)
        public = self._define(
            name, own, members(self._owner, name, (count, *shape)) if self._is_group else own
        )
        parametric = [each if each.varies else None for each in bounds]
        self._variables.append(
            Variable(name, shape, low, high, initial, recourse, axes, (parametric[0], parametric[1]), integer)
        )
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
        """State a mixed complementarity condition in place of an objective, as one that clears a market.

        A player of a Nash game or a follower can do so. Each of its variables then needs a condition, and it
        can have no constraints.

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
        known = {each.name: each for each in self._variables}
        if name not in known:
            raise InputError(f"'{self._owner}' has no variable '{name}'. {suggestion(name, known)}")
        own = align([self.each[name], self._for_member(finite_formula(formula))])[0][1]
        if own.shape != known[name].shape:
            raise InputError(f"'{name}' is {describe(known[name].shape)}, and this is {describe(own.shape)}.")
        self._complements[name] = own

    def subject_to(
        self, *constraints: Constraint, memberwise: bool = True, label: str = "", name: str = ""
    ) -> None:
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
        name : str
            For a single constraint: the name under which `Result.multipliers` reports its multipliers.

        Raises
        ------
        InputError
            If an argument is not a constraint, contains no variable, or compares one member's variable with a
            vector that holds the limits of all members.
        """
        if name and len(constraints) != 1:
            raise InputError("each comparison has its own multiplier. Give each a name of its own.")
        if name and name in self._constraint_names:
            raise InputError(f"'{self._owner}' already has a constraint '{name}'. Rename one.")
        for constraint in constraints:
            excess = constraint_function(constraint)
            own = self._for_member(excess) if memberwise else excess
            self._refuse_broadcast_limits(self._nominal(own))
            self._labels.append(
                label or (f"constraint '{name}'" if name else f"constraints[{len(self._labels)}]")
            )
            self._constraint_names.append(name)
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
        formula = self._member_formula("weight", weight, (), (), 1.0)
        if formula.varies:
            raise InputError("a weight has no sensitivities. Use a parameter of its own for it.", ("weight",))
        weights = member_values(formula, len(self._members), ())[:, 0]
        if not ((weights > 0) & (weights < np.inf)).all():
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

    def _add_columns(self, axis: Axis, columns: Columns) -> None:
        """Make this a group over `axis`, with a parameter or a key for each column."""
        self._add_keys(axis, columns)
        self.each._add_keys(axis, columns, is_per_member=True)
        for name, values in columns.numbers.items():
            self._define(
                name,
                relabel(column(self._owner, values), columns.axes_of(name)),
                constant(values, self._owner),
            )

    def _shape(self, size: Any, over: Any) -> tuple[Shape, Axes]:
        """A variable's shape and axes, from the arguments of `variable`."""
        if over is None:
            shape = () if size is None else tuple(size) if isinstance(size, tuple | list) else (size,)
            axes: Axes = (None,) * len(shape)
        elif size is None:
            with within("over"):
                axes = tables = tuple(map(axis_of, over if isinstance(over, tuple | list) else [over]))
            shape = tuple(len(axis.labels) for axis in tables)
            for axis in tables:
                assert axis.model is not None
                axis.model.is_strict = True
        else:
            raise InputError("a variable takes one of size and over.")
        is_too_large = math.prod(shape) * len(self._members) > MAX_DECISIONS
        if is_too_large and over is not None:
            raise InputError(f"a variable has at most {MAX_DECISIONS:,} entries over all members.", ("over",))
        if is_too_large or (over is None and (len(shape) > 2 or min(shape, default=1) < 1)):
            raise InputError(
                f"a size is one or two numbers, at least 1, and at most {MAX_DECISIONS:,} over all members."
            )
        return shape, axes

    def _nominal(self, formula: Formula) -> Formula:
        """The formula with each parameter from `Market.parameter` at its value."""
        return substitute(formula, PARAMETERS, {key: each.data for key, each in self._parameters.items()}, {})

    def _define(self, name: str, own: Formula, public: Formula) -> Formula:
        """Register a name: `own` is one member's formula, and `public` that of the whole group."""
        if name in self._formulas:
            raise InputError(f"'{self._owner}' already has a variable or parameter '{name}'. Rename one.")
        public = relabel(public, (self._axis, *own.axes)) if self._is_group else public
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

    def _member_formula(self, key: str, value: Any, shape: Shape, axes: Axes, default: float) -> Formula:
        """A bound, start or weight as one member's formula, which broadcasts to `shape`.

        It may hold the market's parameters, and no variable. `key` names it in errors.
        """
        if value is None:
            return constant(default)
        with within(key):
            formula, count = as_formula(value, as_limit=True), len(self._members)
            if self._is_group and not formula.rows and formula.shape[:1] == (count,):
                # A leading axis beyond those of the variable gives each member its own value.
                is_shared = bool(formula.owners - {PARAMETERS})
                if len(formula.shape) == len(shape) + 1 and not is_shared:
                    common_axis([self._axis, formula.axes[0]])
                    formula = member_row(reorder(formula, 0, self._axis), self._owner, self._owner, True)
                    assert formula is not None
            elif self._is_group and not shape and formula.shape:
                reorder(formula, 0, self._axis)  # for its error, which names a label that is missing
            formula = self._for_member(formula)
            if self._nominal(formula).varies or formula.owners - {self._owner, PARAMETERS}:
                raise InputError("this cannot depend on a variable. State that as a constraint.")
            formula = align([relabel(variable(self._owner, key, shape), axes), formula])[0][1]
            sizes = zip(formula.shape[::-1], shape[::-1], strict=False)
            broadcasts = any(axes) and len(formula.shape) <= len(shape) and all(a in (1, b) for a, b in sizes)
            if formula.shape not in ((), shape) and not broadcasts:
                raise InputError(f"expected {describe(shape)}, and this is {describe(formula.shape)}.")
        return formula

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
            tuple(self._constraint_names),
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
    objective = player._for_member(finite_formula(value))
    if objective.size != 1:
        raise InputError(
            f"an objective must be a single number, and this is {describe(objective.shape)}. "
            "Add up its entries with sum, or use @."
        )
    return objective.sum()


def set_behavior(player: PlayerBuilder, choice: BehaviorChoice) -> None:
    """Record the behaviour that a scenario file names for this player."""
    player._behavior = choice


def finite_formula(value: Operand) -> Formula:
    """Convert an operand where `inf` has no meaning."""
    if is_unlimited(formula := as_formula(value)):
        raise InfiniteOperand
    return formula


def constraint_function(constraint: object) -> Formula:
    """Return g of a constraint `g <= 0` or `g == 0`, after checking that it contains a variable."""
    if not isinstance(constraint, Constraint):
        raise InputError(f"expected a comparison of formulas with <=, >= or ==, and got {constraint!r:.60}.")
    if all(owner == PARAMETERS for owner, _ in variables_in(constraint.excess)):
        raise InputError("the constraint holds no variable, so no player can affect it. Check its names.")
    return constraint.excess
