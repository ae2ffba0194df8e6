"""Parse formulas with Python's grammar and an allow-list. Nothing in a formula is ever run."""

import ast
import keyword
import operator
import re
import warnings
from collections.abc import Callable
from typing import Any, Protocol

from ...sim.model.errors import InputError, suggestion
from ...sim.model.formula import Constraint, Formula, as_formula, elementwise, reduction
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
_FUNCTIONS = ("sum", "exp", "log", "sqrt", "abs", "min", "max", "len")
_REDUCTIONS = {"sum": "sum", "min": "least", "max": "greatest"}
# Modellers call parameters `lambda` and `yield`, so Python's keywords are disguised before parsing.
_KEYWORD, _DISGUISE = re.compile(rf"\b({'|'.join(keyword.kwlist)})\b"), "__keyword"
_RAISED = "\u207b\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
_SUPERSCRIPT, _LOWERED = re.compile(f"[{_RAISED}]+"), str.maketrans(_RAISED, "-0123456789")


class NameResolver(Protocol):
    def name(self, name: str) -> Formula: ...

    def attribute(self, owner: str, name: str) -> Formula: ...

    def position(self, name: str) -> Formula | None: ...


def parse_formula(text: str, scope: NameResolver) -> Formula:
    return _FormulaReader(scope).formula(_tree(text))


def parse_constraints(text: str, scope: NameResolver) -> list[Constraint]:
    """One constraint for each comparison in a chain such as `0 <= x <= 1`."""
    tree, reader = _tree(text), _FormulaReader(scope)
    if not isinstance(tree, ast.Compare) or not all(type(op) in _COMPARISONS for op in tree.ops):
        raise InputError(f"'{text:.80}' is no constraint. Compare two sides with <=, >= or ==.")
    sides = [reader.formula(side) for side in (tree.left, *tree.comparators)]
    return [
        _COMPARISONS[type(op)](left, right)
        for op, left, right in zip(tree.ops, sides, sides[1:], strict=False)
    ]


def _tree(text: str) -> ast.expr:
    if len(text) > MAX_FORMULA_CHARACTERS:
        raise InputError(
            f"a formula has at most {MAX_FORMULA_CHARACTERS:,} characters. Put its data in a table."
        )
    source = _SUPERSCRIPT.sub(lambda power: f"^({power[0].translate(_LOWERED)})", plain_signs(text))
    source = " ".join(source.split())
    source = _KEYWORD.sub(rf"\1{_DISGUISE}", source.replace("^", "**"))
    try:
        if "#" in source:
            raise SyntaxError("a comment cannot stand inside a formula")
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError("the formula is too long or too deeply nested. Use a group and sum.") from None
    except (SyntaxError, ValueError) as error:
        if source.count("(") != source.count(")") or source.count("[") != source.count("]"):
            hint = (
                "Its brackets do not pair up. Inside a YAML list in [ ], put a formula with commas in quotes."
            )
        elif re.search(r"(?<![<>=!])=(?!=)", source.replace("axis=", "")):
            hint = "Write comparisons as <=, >= or ==."
        else:
            hint = "Write every product with *, as in 2*q."
        reason = str(getattr(error, "msg", error)).split(".")[0]
        raise InputError(f"'{text.strip():.80}' is not a formula ({reason}). {hint}") from None


class _FormulaReader:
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
                return self._scope.name(_undisguised(name))
            case ast.Attribute(value=ast.Name(id=owner), attr=name):
                return self._scope.attribute(_undisguised(owner), _undisguised(name))
            case ast.Attribute(value=value, attr="T"):
                return self._read(value).T
            case ast.Attribute(value=value):
                self._read(value)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
                return -self._read(operand) if isinstance(op, ast.USub) else self._read(operand)
            case ast.BinOp(op=op) if type(op) in _BINARY:
                return self._chain(tree)
            case ast.List(elts=entries):
                return as_formula([self._read(entry) for entry in entries])
            case ast.Subscript(value=value, slice=key):
                parts = key.elts if isinstance(key, ast.Tuple) else [key]
                return self._read(value)[tuple(self._index(part) for part in parts)]
            case ast.Call(func=ast.Name(id=name)):
                return self._call(_undisguised(name), tree)
            case ast.Compare():
                raise InputError("a comparison cannot stand here. List it under constraints.")
            case _:
                pass
        raise InputError(
            f"'{_undisguised(ast.unparse(tree)):.80}' is not allowed in a formula. Use numbers, names, "
            f"lists, indices, + - * / ^ @ and the functions {', '.join(_FUNCTIONS)}."
        )

    def _chain(self, tree: ast.expr) -> Formula:
        """A long sum nests to the left, so walk down that side without recursion."""
        pending: list[ast.BinOp] = []
        while isinstance(tree, ast.BinOp) and type(tree.op) in _BINARY:
            pending.append(tree)
            tree = tree.left
        value = self._read(tree)
        for step in reversed(pending):
            value = _BINARY[type(step.op)](value, self._read(step.right))
        return value

    def _call(self, name: str, call: ast.Call) -> Formula:
        if name not in _FUNCTIONS:
            hint = "Did you mean 'log'?" if name == "ln" else suggestion(name, _FUNCTIONS)
            raise InputError(f"there is no function '{name}'; for a product, write *. {hint}")
        args, options = (
            [self._read(arg) for arg in call.args],
            {each.arg: each.value for each in call.keywords},
        )
        if name == "sum" and len(args) == 1 and args[0].op == "variable" and not args[0].shape:
            group, own = args[0].data
            if self._scope.position(group) is not None:
                raise InputError(f"{own} is one member's own number. Did you mean sum({group}.{own})?")
        if name in _REDUCTIONS and len(args) == 1 and options.keys() <= {"axis"}:
            return reduction(_REDUCTIONS[name], args[0], self._integer(options["axis"]) if options else None)
        if name == "len" and not options and len(args) == 1:
            if not args[0].shape:
                raise InputError("a single number has no len. A group's column is group.name.")
            return as_formula(args[0].shape[0])
        if not options and (len(args) > 1 if name in ("min", "max") else len(args) == 1):
            return elementwise(name, *args)
        forms = {
            "sum": "sum(x) or sum(x, axis=0)",
            "min": "min(x) or min(a, b)",
            "max": "max(x) or max(a, b)",
        }
        raise InputError(f"{name} does not take these arguments. Write {forms.get(name, f'{name}(x)')}.")

    def _index(self, tree: ast.expr) -> Any:
        if isinstance(tree, ast.Slice):
            return slice(*(part and self._integer(part) for part in (tree.lower, tree.upper, tree.step)))
        if isinstance(tree, ast.Name) and _undisguised(tree.id) == "None":
            return None
        position = self._scope.position(_undisguised(tree.id)) if isinstance(tree, ast.Name) else None
        return self._read(tree) if position is None else position

    def _integer(self, tree: ast.expr) -> int:
        return whole_number(self._read(tree), "an index or axis")


def whole_number(formula: Formula, what: str) -> int:
    if formula.op != "constant" or formula.shape or formula.data % 1:
        raise InputError(f"{what} must be a whole number that is the same for every player.")
    return int(formula.data)


def _undisguised(name: str) -> str:
    return name.replace(_DISGUISE, "")
