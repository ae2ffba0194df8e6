"""A traced formula as a list of scalar operations, so that it can be replayed in other arithmetics."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...model.arrays import Array, magnitude

casadi: Any = ca
_NAMES = {getattr(casadi, name): name[3:].lower() for name in dir(casadi) if name.startswith("OP_")}
_NAMES[casadi.OP_CONSTPOW] = "pow"

POINTWISE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "twice": lambda value: 2 * value,
    "sq": np.square,
    "inv": np.reciprocal,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "pow": np.power,
    "fabs": np.abs,
    "fmin": np.minimum,
    "fmax": np.maximum,
    "sum": np.positive,
    "sign": np.sign,
    "le": np.less_equal,
    "lt": np.less,
    "eq": np.equal,
}


class Step(NamedTuple):
    """`op` on the results of the earlier steps `args`. `value` is a constant, or an input's position."""

    op: str
    code: int
    args: tuple[int, ...]
    value: Any


class Tape:
    """The steps that compute `outputs` from `inputs`, each result written once."""

    def __init__(self, inputs: Sequence[Any], outputs: Any) -> None:
        symbols = casadi.vertcat(casadi.SX(0, 1), *inputs)
        function = casadi.Function("tape", [symbols], [casadi.cse(casadi.densify(outputs))])
        self.steps: list[Step] = []
        self.outputs = [0] * outputs.numel()
        holder: dict[int, int] = {}
        for index in range(function.n_instructions()):
            code = function.instruction_id(index)
            op, reads, writes = (
                _NAMES[code],
                function.instruction_input(index),
                function.instruction_output(index),
            )
            if op == "output":
                self.outputs[writes[1]] = holder[reads[0]]
                continue
            if op == "input":
                self.steps.append(Step(op, code, (), reads[1]))
            elif op == "const":
                self.steps.append(Step(op, code, (), np.float64(function.instruction_constant(index))))
            else:
                self.steps.append(Step(op, code, tuple(holder[read] for read in reads), None))
            holder[writes[0]] = len(self.steps) - 1

    def rounding_error(self, inputs: Array) -> Array:
        """A first-order bound on the rounding error of the first output, for each row of `inputs`."""
        values: list[Any] = []
        errors: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if step.op in ("input", "const"):
                    values.append(inputs[:, step.value] if step.op == "input" else step.value)
                    errors.append(0.0)
                    continue
                operation = POINTWISE.get(step.op, np.equal)
                args = [values[arg] for arg in step.args]
                value = operation(*args) * 1.0
                error = np.finfo(float).eps * magnitude(value)
                for place, arg in enumerate(step.args):
                    moved = [*args[:place], args[place] + errors[arg], *args[place + 1 :]]
                    error = error + magnitude(operation(*moved) - value)
                values.append(value)
                errors.append(error)
        return np.broadcast_to(errors[self.outputs[0]], len(inputs))
