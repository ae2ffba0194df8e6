"""Find behaviours by name: those built in, those of plug-ins, and those of installed packages."""

import copy
import inspect
import re
import sys
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, ValidationError, validate_call

from ...sim.model.errors import InputError, suggestion
from ...sim.model.game import BehaviorChoice
from . import learners, rules
from .base import Behavior
from .policy import Policy
from .shipping import why_missing

ENTRY_POINTS = "equiplay.behaviors"
"""The entry point group under which installed packages offer behaviours."""
BUILT_IN = (
    rules.Truthful,
    rules.Fixed,
    rules.BestResponse,
    rules.Gradient,
    learners.FictitiousPlay,
    learners.NoRegret,
    learners.QLearning,
)


def load_plugin(source: str) -> str:
    """Import a Python file or a module, so that the behaviours that it defines can be found by name.

    A file's folder, or for a module the working directory, is added to `sys.path`. Returns the module's name,
    and raises `InputError` if the import fails.
    """
    path = Path(source)
    if is_file := path.suffix == ".py" or path.is_file():
        if not path.is_file() or path.suffix != ".py" or "." in path.stem:
            raise InputError("there is no such Python file, or its name holds a second dot.", source=source)
        sys.path.insert(0, str(path.resolve().parent))
    elif str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        module = import_module(path.stem if is_file else source)
    except (Exception, SystemExit) as error:
        problem = f"the plug-in cannot be imported{users_line(error)}: {type(error).__name__}: {error}"
        raise InputError(problem, source=source) from None
    if is_file and Path(module.__file__ or "").resolve() != path.resolve():
        raise InputError(f"a module called {path.stem} is loaded already. Rename the file.", source=source)
    return module.__name__


@dataclass(frozen=True)
class BehaviorSpec:
    """A behaviour's class and options. Each player constructs its own instance, so that none share state."""

    kind: type[Behavior]
    choice: BehaviorChoice

    @classmethod
    def of(cls, choice: BehaviorChoice) -> "BehaviorSpec":
        """Find the named class, and check the options by constructing it once. Raises `InputError`."""
        spec = cls(_find_class(choice.name), choice)
        spec.create()
        return spec

    def create(self) -> Behavior:
        """Construct a new instance from a copy of the options."""
        return _create(self.kind, copy.deepcopy(self.choice))


def _create(kind: type[Behavior], choice: BehaviorChoice) -> Behavior:
    """Construct a behaviour, checking its options against the constructor's signature and annotations."""
    parameters = inspect.signature(kind).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        for key in choice.options.keys() - parameters.keys():
            raise InputError(f"{choice.name} has no option '{key}'. {suggestion(key, parameters)}", (key,))
    try:
        behavior = kind.__new__(kind)
        (_validating(kind.__init__) if parameters else kind.__init__)(behavior, **choice.options)
    except ValidationError as failure:
        error = failure.errors()[0]
        found = (
            "It is missing"
            if error["type"].startswith("missing")
            else f"{error['msg']}, and it is {error['input']!r:.40}"
        )
        raise InputError(f"{choice.name} cannot take this option. {found}.", error["loc"][:1]) from None
    except Exception as error:
        raise InputError(
            f"{choice.name} cannot be set up{users_line(error)}: {error}{why_missing(error)}"
        ) from None
    return behavior


@cache
def _validating(constructor: Any) -> Any:
    return validate_call(config=ConfigDict(arbitrary_types_allowed=True))(constructor)


def name_of(kind: type[Behavior]) -> str:
    """Return a behaviour's name in scenario files: its own `name`, or its class name in kebab case."""
    word_boundary = r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])"
    return vars(kind).get("name") or re.sub(word_boundary, "-", kind.__name__).lower()


def users_line(error: BaseException) -> str:
    """Return " (file, line n)" for the place in the user's code that raised `error`, or "" if there is none.

    That is the innermost frame that belongs neither to Equiplay nor to a library.
    """
    ours = tuple(str(Path(__file__).parents[2] / each) for each in ("agents", "sim"))
    libraries = (sys.prefix + "/lib", sys.base_prefix + "/lib")
    stack = traceback.extract_tb(error.__traceback__)
    frames = [frame for frame in stack if not frame.filename.startswith((*ours, "<frozen"))]
    own = [frame for frame in frames if not frame.filename.startswith(libraries)] or frames[:1]
    if not own or isinstance(error, SyntaxError):
        return ""
    return f" ({Path(own[-1].filename).name}, line {own[-1].lineno})"


def _find_class(name: str) -> type[Behavior]:
    """Find a behaviour among the imported subclasses of `Behavior`, or else among the entry points."""
    # A class that is defined again, as in a notebook, replaces the earlier one of that name.
    kinds = {
        (each.__module__, name_of(each)): each
        for each in _descendants(Behavior)
        if not each.__name__.startswith("_") and each is not Policy  # a file cannot give it a function
    }
    found = [each for (_, own), each in kinds.items() if name in (own, each.__name__)]
    if len(found) == 1 and found[0] in BUILT_IN:
        return found[0]
    installed = entry_points(group=ENTRY_POINTS)
    for entry in installed.select(name=name) if not found else ():
        try:
            found.append(entry.load())
        except Exception as error:
            raise InputError(f"the installed behaviour '{name}' cannot be imported: {error}") from None
    if len(found) > 1:
        raise InputError(
            f"both {found[0].__module__} and {found[1].__module__} have a behaviour '{name}'. Rename one."
        )
    if not found or not (isinstance(found[0], type) and issubclass(found[0], Behavior)):
        known = [*dict.fromkeys(own for _, own in kinds), *installed.names]
        raise InputError(
            f"there is no behaviour '{name}'. {suggestion(name, known)} Your own come with --plugin FILE."
        )
    if inspect.isabstract(found[0]):
        raise InputError(f"the behaviour '{name}' has no method act. Add one.")
    return found[0]


def _descendants(kind: type[Behavior]) -> Iterator[type[Behavior]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)
