"""Decide which behaviour each player follows."""

import copy
from collections.abc import Mapping

from ...agents.behaviors.base import Behavior
from ...agents.behaviors.registry import BehaviorSpec
from ...agents.behaviors.runner import BehaviorAssignment
from ...agents.behaviors.shipping import PluginSources
from ...agents.behaviors.state import attributes_of
from ...sim.model.errors import InputError, suggestion, within
from ...sim.model.finite import FiniteGame
from ...sim.model.game import BehaviorChoice, FormulaGame, Game, path_of
from ...sim.model.power import PowerMarket
from ...sim.model.problems import ResidualGame
from ..options import GuardOptions, Method


def assign_behaviors(
    game: Game, method: Method, given: Mapping[str, Behavior], seed: int
) -> BehaviorAssignment:
    """Combine the behaviours that the game names with the caller's `given` ones, which take precedence.

    A key of `given` names a player or a group, and a member's own entry overrides its group's. Players who
    get no behaviour play best responses. Raises `InputError` for an unknown player, and for a value that is
    not a `Behavior` or cannot be copied.
    """
    members_of: dict[str, tuple[str, ...]] = {}
    named: dict[tuple[str, str], BehaviorChoice | None] = {}
    if isinstance(game := game.nash if isinstance(game, ResidualGame) else game, FormulaGame):
        named = {path_of(game, each.name): each.behavior for each in game.players}
        members_of = {each.name: each.members for each in game.players}
        members_of |= {member: (member,) for each in game.players for member in each.members} if given else {}
    elif isinstance(game, FiniteGame | PowerMarket):
        role, names = ("players", game.actions) if isinstance(game, FiniteGame) else ("firms", game.firms)
        named = {(role, name): game.behaviors.get(name) for name in names}
        members_of = {name: (name,) for name in names}
    behaviors: dict[str, Behavior | BehaviorSpec] = {}
    for (role, name), choice in named.items():
        if choice is not None and choice != BehaviorChoice("best-response", {}) and name not in given:
            with within(role, name, "behavior"):
                behaviors |= dict.fromkeys(members_of[name], BehaviorSpec.of(choice))
    for name, behavior in given.items():
        if name not in members_of:
            raise InputError(f"there is no player '{name}'. {suggestion(name, members_of)}", ("behaviors",))
        if not isinstance(behavior, Behavior):
            raise InputError(
                f"expected an instance of a Behavior, and got {behavior!r:.60}.", ("behaviors", name)
            )
        with within("behaviors", name):
            _expect_copyable(behavior)
    for name in sorted(given, key=lambda name: members_of[name] == (name,)):  # groups before single players
        behaviors |= dict.fromkeys(members_of[name], given[name])
    guard = method if isinstance(method, GuardOptions) else GuardOptions()
    kinds = {each.kind if isinstance(each, BehaviorSpec) else type(each) for each in behaviors.values()}
    held = [value for each in given.values() for value in attributes_of(each).values()]
    return BehaviorAssignment(
        PluginSources.of(kinds, held), behaviors, seed, guard.time_limit, guard.on_error == "keep"
    )


def _expect_copyable(behavior: Behavior) -> None:
    """Raise `InputError` unless a deep copy of the behaviour is independent of the original."""
    try:
        copy.deepcopy(behavior)
    except Exception as error:
        raise InputError(f"each player needs its own copy of the behaviour, and {error}.") from None
    for name, value in attributes_of(behavior).items():
        if any(cell.cell_contents is behavior for cell in getattr(value, "__closure__", None) or ()):
            raise InputError(
                f"'{name}' refers to this very object, and each player gets a copy. Make it a method."
            )
