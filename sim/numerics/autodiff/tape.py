"""A CasADi formula as a list of scalar operations, which can be replayed on intervals or polynomials."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...model.arrays import Array

casadi: Any = ca
_OP_NAMES = {getattr(casadi, name): name[3:].lower() for name in dir(casadi) if name.startswith("OP_")}
_OP_NAMES[casadi.OP_CONSTPOW] = "pow"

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
    "sin": np.sin,
    "cos": np.cos,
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
"""The NumPy function of each elementwise operation, by CasADi's name. "sum" is the identity."""


class Step(NamedTuple):
    """One scalar operation `op` on the results of the earlier steps with the indices `args`.

    `value` is the number of a "const" step, the position of an "input" step among all input entries, and
    otherwise None.
    """

    op: str
    args: tuple[int, ...]
    value: Any


class Tape:
    """The steps that compute the CasADi column `outputs` from the symbols `inputs`, each result once.

    The attribute `outputs` holds the index of the step that gives each entry.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Any) -> None:
        symbols = casadi.vertcat(casadi.SX(0, 1), *inputs)
        function = casadi.Function("tape", [symbols], [casadi.cse(casadi.densify(outputs))])
        self._function = function
        self.steps: list[Step] = []
        self.outputs = [0] * outputs.numel()
        last_writer: dict[int, int] = {}  # CasADi reuses registers; this is the step that last wrote each
        for index in range(function.n_instructions()):
            op = _OP_NAMES[function.instruction_id(index)]
            reads, writes = function.instruction_input(index), function.instruction_output(index)
            if op == "output":
                self.outputs[writes[1]] = last_writer[reads[0]]
                continue
            if op == "input":
                self.steps.append(Step(op, (), reads[1]))
            elif op == "const":
                self.steps.append(Step(op, (), np.float64(function.instruction_constant(index))))
            else:
                self.steps.append(Step(op, tuple(last_writer[read] for read in reads), None))
            last_writer[writes[0]] = len(self.steps) - 1

    def evaluate(self, inputs: Array) -> Array:
        """The outputs at the values `inputs` of all input entries."""
        return self._function(inputs).full().ravel()
