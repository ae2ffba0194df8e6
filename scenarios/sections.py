"""The base class and value types of a scenario's sections, and their validation with plain messages."""

import math
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, WithJsonSchema

from ..sim.model.errors import InputError, suggestion

M = TypeVar("M", bound=BaseModel)


def _one_of(*json_types: str) -> BeforeValidator:
    """Admit a value of one of these JSON types. A union would give one message for each type."""
    types = {"number": int | float, "integer": int, "string": str, "array": list, "object": dict}
    words = {
        "number": "a number",
        "integer": "a whole number",
        "string": "a formula",
        "array": "a list",
        "object": "a mapping",
    }

    def check(value: Any) -> Any:
        if isinstance(value, bool) or not any(isinstance(value, types[each]) for each in json_types):
            raise ValueError(f"Input should be {' or '.join(words[each] for each in json_types)}")
        if isinstance(value, float) and math.isnan(value):
            raise ValueError("Input should be a number")
        return value

    shown = Annotated[Any, WithJsonSchema({"type": list(json_types)})]
    return BeforeValidator(check, json_schema_input_type=shown)


Numbers = Annotated[Any, _one_of("number", "array")]
Expression = Annotated[Any, _one_of("number", "string", "array")]
"""A number, the text of a formula, or a nested list of either."""
Count = Annotated[Any, _one_of("integer", "string")]
Size = Annotated[Any, _one_of("integer", "string", "array")]
Over = Annotated[Any, _one_of("string", "array")]
Constraints = Annotated[Any, _one_of("array", "object")]
TableSource = Annotated[Any, WithJsonSchema({"type": ["string", "array"], "items": {"type": "object"}})]
"""The path of a table's file, or a list of rows. It is checked when the table is read."""


class Section(BaseModel):
    """A mapping in a scenario file. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)


def validate(model: type[M], data: Any) -> M:
    """Validate `data` as `model`. Raises `InputError` for an unknown key, or else the first mistake."""
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        # A misspelt key also shows up as a missing one, and only the former suggests the right spelling.
        error = min(failure.errors(), key=lambda each: each["type"] != "extra_forbidden")
    path = error["loc"]
    if error["type"] == "extra_forbidden":
        raise InputError(
            f"unknown key '{path[-1]}'. {suggestion(path[-1], _keys_at(model, path[:-1]))}", path
        )
    if error["type"] == "missing":
        raise InputError(f"the key '{path[-1]}' is missing. Add it.", path[:-1])
    wanted = error["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if error["type"] in ("model_type", "dict_type"):
        wanted = "expected a mapping, written as `key: value`"
    elif error["type"] == "list_type":
        wanted = "expected a list, written as [first, second] or with a dash before each line"
    elif error["type"] == "too_short":
        wanted = "expected at least one entry"
    elif error["type"] == "value_error" and not wanted.startswith("expected"):
        raise InputError(f"{wanted}.", path)
    found = "nothing" if error["input"] is None else f"{error['input']!r:.60}"
    raise InputError(f"{wanted}, and found {found}.", path)


def _keys_at(model: Any, path: tuple[Any, ...]) -> list[str]:
    """The keys that are allowed in the section at `path` inside `model`."""
    for key in path:
        if key == "range" and _is_model(model) and key not in model.model_fields:
            continue  # the tag of a union
        model = model.model_fields[key].annotation if _is_model(model) else get_args(model)[-1]
        while not _is_model(model) and getattr(model, "__origin__", None) not in (dict, list):
            model = get_args(model)[0]
    return list(model.model_fields)


def _is_model(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)
