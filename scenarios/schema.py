"""Find each kind's module, and check a scenario's keys against that kind's spec."""

from functools import reduce
from importlib import import_module
from operator import or_
from typing import Any

from pydantic import TypeAdapter

from ..coordinators.kinds import KINDS, method_named
from ..sim.model.errors import InputError, suggestion, within
from .kinds.common import SCENARIO_FORMAT
from .kinds.players import MarketSpec
from .sections import validate

KIND_MODULES = {kind: import_module(f".kinds.{kind.replace('-', '_')}", __package__) for kind in KINDS}
"""By `kind:` key, the module that has the kind's `SPEC` and `build`."""


def validate_scenario(document: dict[str, Any]) -> Any:
    """Check a scenario's format, kind, method and keys, and return it as an instance of its kind's `SPEC`.

    Raises `InputError` for the first mistake. A common key without a value takes its default.
    """
    optional = MarketSpec.model_fields
    data = {key: value for key, value in document.items() if value is not None or key not in optional}
    if isinstance(version := data.get("format"), int) and version > SCENARIO_FORMAT:
        raise InputError(
            f"this Equiplay reads format {SCENARIO_FORMAT}, and the file has {version}. Upgrade it.",
            ("format",),
        )
    # A file without `kind` is refused too. The guess keeps its other keys from being reported as unknown.
    guess = "leader-follower" if "leaders" in data else "two-stage" if "scenarios" in data else "nash"
    if not isinstance(kind := data.get("kind", guess), str) or kind not in KIND_MODULES:
        raise InputError(f"this Equiplay has no kind '{kind}'. {suggestion(kind, KIND_MODULES)}", ("kind",))
    method = data.get("method", {})
    method = method if isinstance(method, dict) else {"name": method}
    options = method_named(method.get("name", "auto"))
    with within("method"):
        data["method"] = validate(options, method)
    return validate(KIND_MODULES[kind].SPEC, data)


def json_schema() -> dict[str, Any]:
    """The JSON Schema of scenario files of every kind."""
    return TypeAdapter(reduce(or_, (module.SPEC for module in KIND_MODULES.values()))).json_schema()
