"""Parse formulas with Python's grammar and an allow-list of syntax. No formula is ever executed."""

import ast
import keyword
import operator
import re
import warnings
from collections.abc import Callable
from typing import Any, Protocol

from ...sim.model.errors import InputError, suggestion
from ...sim.model.formula import Constraint, Formula, as_formula, elementwise, reduction
from ...sim.model.functions import cumsum, lag
from ...sim.model.keys import Key
from ...sim.model.tables import Names, axis_of
from ..formats.text import plain_signs
from ..limits import MAX_FORMULA_CHARACTERS

_BINARY: dict[type, Callable[[Formula, Formula], Formula]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
}
_COMPARISONS: dict[type, Callable[[Formula, Formula], Any]] = {
    ast.LtE: operator.le,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
}
_FUNCTIONS = ("sum", "exp", "log", "sqrt", "sin", "cos", "abs", "min", "max", "len", "cumsum", "lag")
_USAGE = {
    "sum": "sum(x), sum(x, axis=0) or sum(x, by=pipe.to)",
    "min": "min(x) or min(a, b)",
    "max": "max(x) or max(a, b)",
    "cumsum": "cumsum(x) or cumsum(x, axis=1)",
    "lag": "lag(x, first=0), lag(x, cyclic=True) or lag(x, 2, axis=1, first=0)",
}
_QUOTED = re.compile(r"""('[^']*'|"[^"]*")""")
_REDUCTIONS = {"sum": "sum", "min": "least", "max": "greatest"}
# Modellers call parameters `lambda` and `yield`, so Python's keywords get a suffix before parsing.
_KEYWORD, _ESCAPE = re.compile(rf"\b({'|'.join(keyword.kwlist)})\b"), "__keyword"
_SUPERSCRIPTS = "\u207b\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
_POWER, _TO_DIGITS = re.compile(f"[{_SUPERSCRIPTS}]+"), str.maketrans(_SUPERSCRIPTS, "-0123456789")


class NameResolver(Protocol):
    """Gives the formula that a name stands for, or raises `InputError`.

    `name` resolves `x`, and `attribute` resolves `owner.x`. Inside an index or `by=`, `key` is tried first.
    """

    def name(self, name: str) -> Formula: ...

    def attribute(self, owner: str, name: str) -> Formula: ...

    def key(self, owner: str | None, name: str) -> Key | None:
        """The column `owner.name`, or a member's own column or name, as a key. None for any other name."""
        ...

    def table(self, name: str) -> Names | None:
        """The table or the group of this name, if there is one."""
        ...


def parse_formula(text: str, scope: NameResolver) -> Formula:
    """Parse the text of a formula. Raises `InputError` for bad syntax or an unknown name."""
    return _FormulaReader(scope).formula(_syntax_tree(text))


def parse_constraints(text: str, scope: NameResolver) -> list[Constraint]:
    """Parse a comparison. A chain such as `0 <= x <= 1` gives one constraint for each link."""
    tree, reader = _syntax_tree(text), _FormulaReader(scope)
    if not isinstance(tree, ast.Compare) or not all(type(op) in _COMPARISONS for op in tree.ops):
        raise InputError(f"'{text:.80}' is no constraint. Compare two sides with <=, >= or ==.")
    sides = [reader.formula(side) for side in (tree.left, *tree.comparators)]
    return [
        _COMPARISONS[type(op)](left, right)
        for op, left, right in zip(tree.ops, sides, sides[1:], strict=False)
    ]


def _syntax_tree(text: str) -> ast.expr:
    """Parse `text` as a Python expression, after translating `^`, superscripts and pasted signs."""
    if len(text) > MAX_FORMULA_CHARACTERS:
        raise InputError(
            f"a formula has at most {MAX_FORMULA_CHARACTERS:,} characters. Put its data in a table."
        )
    parts = _QUOTED.split(text)  # labels in quotes stay as they are
    parts[::2] = map(_as_python, parts[::2])
    source, code = "".join(parts).strip(), "".join(parts[::2])
    try:
        if "#" in code:
            raise SyntaxError("a comment cannot stand inside a formula")
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError("the formula is too long or too deeply nested. Use a group and sum.") from None
    except (SyntaxError, ValueError) as error:
        if code.count("(") != code.count(")") or code.count("[") != code.count("]"):
            hint = (
                "Its brackets do not pair up. Inside a YAML list in [ ], put a formula with commas in quotes."
            )
        elif re.search(r"(?<![<>=!])=(?!=)", re.sub(r"(axis|by|first|cyclic|order)=", "", code)):
            hint = "Write comparisons as <=, >= or ==."
        else:
            hint = "Write every product with *, as in 2*q."
        reason = str(getattr(error, "msg", error)).split(".")[0]
        raise InputError(f"'{text.strip():.80}' is not a formula ({reason}). {hint}") from None


def _as_python(text: str) -> str:
    source = _POWER.sub(lambda power: f"^({power[0].translate(_TO_DIGITS)})", plain_signs(text))
    return _KEYWORD.sub(rf"\1{_ESCAPE}", re.sub(r"\s+", " ", source).replace("^", "**"))


class _FormulaReader:
    """Converts a Python syntax tree to a `Formula`, and refuses all syntax that it does not list."""

    def __init__(self, scope: NameResolver) -> None:
        self._scope = scope

    def formula(self, tree: ast.expr) -> Formula:
        try:
            return self._read(tree)
        except RecursionError:
            raise InputError("the formula is too deeply nested. Flatten it.") from None

    def _read(self, tree: ast.expr) -> Formula:
        match tree:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return as_formula(number)
            case ast.Name(id=name):
                return self._scope.name(_unescape(name))
            case ast.Attribute(value=ast.Name(id=owner), attr=name):
                return self._scope.attribute(_unescape(owner), _unescape(name))
            case ast.Attribute(value=value, attr="T"):
                return self._read(value).T
            case ast.Attribute(value=value):
                self._read(value)  # an error inside it is reported first
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
                return -self._read(operand) if isinstance(op, ast.USub) else self._read(operand)
            case ast.BinOp(op=op) if type(op) in _BINARY:
                return self._read_binary(tree)
            case ast.List(elts=entries):
                return as_formula([self._read(entry) for entry in entries])
            case ast.Subscript(value=value, slice=key):
                parts = key.elts if isinstance(key, ast.Tuple) else [key]
                return self._read(value)[tuple(self._read_index(part) for part in parts)]
            case ast.Call(func=ast.Name(id=name)):
                return self._read_call(_unescape(name), tree)
            case ast.Compare():
                raise InputError("a comparison cannot stand here. List it under constraints.")
            case _:
                pass
        raise InputError(
            f"'{_unescape(ast.unparse(tree)):.80}' is not allowed in a formula. Use numbers, names, "
            f"lists, indices, + - * / ^ @ and the functions {', '.join(_FUNCTIONS)}."
        )

    def _read_binary(self, tree: ast.expr) -> Formula:
        """Read binary operations. A long sum nests to the left, so that side is walked without recursion."""
        pending: list[ast.BinOp] = []
        while isinstance(tree, ast.BinOp) and type(tree.op) in _BINARY:
            pending.append(tree)
            tree = tree.left
        value = self._read(tree)
        for step in reversed(pending):
            value = _BINARY[type(step.op)](value, self._read(step.right))
        return value

    def _read_call(self, name: str, call: ast.Call) -> Formula:
        if name not in _FUNCTIONS:
            hint = "Did you mean 'log'?" if name == "ln" else suggestion(name, _FUNCTIONS)
            raise InputError(f"there is no function '{name}'; for a product, write *. {hint}")
        only = call.args[0] if name == "len" and len(call.args) == 1 else None
        if isinstance(only, ast.Name) and (table := self._scope.table(_unescape(only.id))):
            return as_formula(len(axis_of(table).labels))
        args = [self._read(arg) for arg in call.args]
        options = {each.arg: each.value for each in call.keywords}
        if name == "sum" and len(args) == 1 and args[0].op == "variable" and not args[0].shape:
            group, own = args[0].data
            if self._scope.key(None, group) is not None:
                raise InputError(f"{own} is one member's own number. Did you mean sum({group}.{own})?")
        axis = self._read_axis(options.pop("axis")) if "axis" in options and name in _USAGE else None
        if name == "sum" and len(args) == 1 and options.keys() == {"by"}:
            by = options["by"]
            keys = by.elts if isinstance(by, ast.List | ast.Tuple) else [by]
            return args[0].sum(axis, by=[self._read_key(each) for each in keys])
        if name in _REDUCTIONS and len(args) == 1 and not options:
            return reduction(_REDUCTIONS[name], args[0], axis)
        values = {key: self._read(each) for key, each in options.items() if key in ("first", "order")}
        if name == "cumsum" and len(args) == 1 and options.keys() <= {"order"}:
            return cumsum(args[0], axis, **values)
        if name == "lag" and len(args) in (1, 2) and options.keys() <= {"order", "first", "cyclic"}:
            steps = whole_number(args[1], "the number of steps") if args[1:] else 1
            return lag(args[0], steps, axis=axis, cyclic=_is_true(options.get("cyclic")), **values)
        if name == "len" and not options and len(args) == 1:
            if not args[0].shape:
                raise InputError("a single number has no len. A group's column is group.name.")
            return as_formula(args[0].shape[0])
        fits = len(args) > 1 if name in ("min", "max") else len(args) == 1 and name not in _USAGE
        if fits and not call.keywords:
            return elementwise(name, *args)
        raise InputError(f"{name} does not take these arguments. Write {_USAGE.get(name, f'{name}(x)')}.")

    def _read_index(self, tree: ast.expr) -> Any:
        match tree:
            case ast.Slice():
                return slice(*(part and self._integer(part) for part in (tree.lower, tree.upper, tree.step)))
            case ast.Name(id=name) if _unescape(name) == "None":
                return None
            case ast.Constant(value=str(label)):
                return label
            case ast.List(elts=[ast.Constant(value=str()), *_]):
                return [self._read_index(each) for each in tree.elts]
            case _:
                return self._read_key(tree)

    def _read_key(self, tree: ast.expr) -> Key | Formula:
        """A column as a key, or `table[column]`, which says whose rows it names. Else an ordinary formula."""
        match tree:
            case ast.Name(id=name):
                key = self._scope.key(None, _unescape(name))
            case ast.Attribute(value=ast.Name(id=owner), attr=name):
                key = self._scope.key(_unescape(owner), _unescape(name))
            case ast.Subscript(value=ast.Name(id=name)) if table := self._scope.table(_unescape(name)):
                inner = self._read_key(tree.slice)
                key = table[inner] if isinstance(inner, Key) else None
            case _:
                key = None
        return self._read(tree) if key is None else key

    def _read_axis(self, tree: ast.expr) -> Any:
        if isinstance(tree, ast.Tuple | ast.List):
            return tuple(map(self._read_axis, tree.elts))
        table = self._scope.table(_unescape(tree.id)) if isinstance(tree, ast.Name) else None
        return self._integer(tree) if table is None else table

    def _integer(self, tree: ast.expr) -> int:
        return whole_number(self._read(tree), "an index or axis")


def _is_true(tree: ast.expr | None) -> bool:
    word = "false" if tree is None else _unescape(ast.unparse(tree)).lower()
    if word not in ("true", "false"):
        raise InputError("cyclic is True or False.")
    return word == "true"


def whole_number(formula: Formula, what: str) -> int:
    """The value of a constant integer formula. `what` names it in the error for any other formula."""
    if formula.op != "constant" or formula.shape or formula.data % 1:
        raise InputError(f"{what} must be a whole number that is the same for every player.")
    return int(formula.data)


def _unescape(name: str) -> str:
    return name.replace(_ESCAPE, "")
