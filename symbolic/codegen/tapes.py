"""Flattens expressions into the tapes that `operators/tapes/interpreter.py` runs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from parabolix.jit.compilation import Array
from parabolix.operators.table import SCRATCH_SIZE, pack_orders
from parabolix.operators.tapes import interpreter as op
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.calculus.calls import FunctionCall
from parabolix.symbolic.calculus.functions import entry_of
from parabolix.symbolic.codegen.formulas import Values, formula

_FOLDS = {sp.Max: op.MAXIMUM, sp.Min: op.MINIMUM, sp.Or: op.MAXIMUM, sp.And: op.MINIMUM}
_RELATIONS = {"<": op.LESS, "<=": op.LESS_EQUAL, "==": op.EQUAL}
_LARGEST_PRODUCT = 8
"""Whole powers up to this are multiplied out."""
_ROW = 256
"""Points that an instruction takes at once, so that the registers stay in the cache."""
_ROW_FOR_PYTHON = 8192
_NO_FIELDS = np.zeros((3, 0))


class AveragedLike(sp.Function):
    """A value that `sample` averages over each cell in which the second argument is rough."""

    def _numpycode(self, printer: Any) -> str:
        return f"({printer._print(self.args[0])})"


class Tape(NamedTuple):
    """Expressions to evaluate together, and the symbols that differ from point to point."""

    outputs: Sequence[sp.Basic]
    inputs: Sequence[sp.Symbol]
    definitions: Mapping[sp.Basic, sp.Basic] = {}
    """What stands for each of these parts of the outputs; each may use those before it."""


class _InPython(NamedTuple):
    """An instruction that kernels may hand back: `function(values, *rows)` of these registers."""

    function: Callable[..., Array]
    arguments: slice
    target: int


class Program:
    """Tapes whose `constants` and `functions` are found by their place in these lists of names.

    Calls of the `fields` read `Machine.fields`. A machine has at least so many `rows`, and no
    tape writes to the last.
    """

    def __init__(
        self,
        tapes: Sequence[Tape],
        constants: Sequence[str],
        functions: Sequence[str],
        fields: Sequence[str] = (),
        rows: int = 0,
    ) -> None:
        self.constants, self.functions, self.fields = list(constants), list(functions), list(fields)
        self.tapes = list(tapes)
        self.literals: dict[float, int] = {}
        self.highest_order = 0
        code: list[tuple[int, ...]] = []
        limits, self._in_python, self._registers = [], {}, 1
        for tape in tapes:
            writer = _Writer(self, tape)
            instructions = [*writer.prologue, *writer.body]
            places = (len(code) + k for k in (0, len(writer.prologue), len(instructions)))
            limits.append([*places, len(tape.outputs), writer.judged])
            for instruction in instructions:
                if instruction[0] in (op.CALL, op.PYTHON):
                    self._in_python[len(code)] = writer.in_python[instruction[1]]
                code.append(instruction)
            self._registers = max(self._registers, len(writer.varies))
        self._code, self._limits = np.array(code, np.int64).reshape(-1, 5), np.array(limits)
        self._constants = np.array([np.nan] * len(constants) + list(self.literals))
        self._rows = max(rows, *(len(tape.inputs) + len(tape.outputs) + 2 for tape in tapes))
        self._needs_python = op.PYTHON in self._code[:, 0]

    def load(
        self,
        members: ParameterBatch,
        points: int,
        fields: Array = _NO_FIELDS,
        linear_ends: tuple[bool, bool] = (False, False),
    ) -> Loaded:
        """A machine for so many points at once."""
        in_python = self._needs_python or members.has_python_functions
        registers = np.empty((self._registers, _ROW_FOR_PYTHON if in_python else _ROW))
        callback = partial(self._call, members.functions, registers)
        machine = op.Machine(
            code=self._code,
            tapes=self._limits,
            constants=self._constants.copy(),
            rows=np.empty((self._rows, points)),
            tables=members.tables,
            registers=registers,
            scratch=np.empty(SCRATCH_SIZE + 2 * self.highest_order),
            fields=fields,
            linear_ends=linear_ends,
            callback=id(callback),
        )
        return Loaded(machine, callback)

    def _call(self, functions: Values, registers: Array, instruction: int, count: int) -> None:
        function, arguments, target = self._in_python[instruction]
        registers[target, :count] = function(functions, *registers[arguments, :count].copy())


class Loaded(NamedTuple):
    """Keep it while a kernel runs the machine, which holds only the address of the callback."""

    machine: op.Machine
    callback: Callable[[int, int], None]


class _Writer:
    """Writes one tape. Every value gets a register of its own, and is computed once."""

    def __init__(self, program: Program, tape: Tape) -> None:
        self._program, self._inputs = program, list(tape.inputs)
        self.prologue: list[tuple[int, ...]] = []
        self.body: list[tuple[int, ...]] = []
        self.varies: list[bool] = []
        self.in_python: dict[int, _InPython] = {}
        self._known: dict[sp.Basic, int] = {}
        self._spread: set[int] = set()
        for name, meaning in tape.definitions.items():
            self._known[name] = self._value(meaning)
        outputs, self.judged = list(tape.outputs), len(tape.inputs)
        if outputs and isinstance(outputs[0], AveragedLike):
            self.judged += len(outputs)
            outputs = [outputs[0].args[0], *outputs[1:], outputs[0].args[1]]
        for k, expression in enumerate(outputs, len(tape.inputs)):
            self.body.append((op.OUTPUT, self._as_row(self._value(sp.S(expression))), k, 0, 0))

    def _as_row(self, register: int) -> int:
        if not self.varies[register] and register not in self._spread:
            self._spread.add(register)
            self.prologue.append((op.SPREAD, register, 0, 0, 0))
        return register

    def _write(self, operation: int, varies: bool, a: int = 0, b: int = 0, c: int = 0) -> int:
        (self.body if varies else self.prologue).append((operation, len(self.varies), a, b, c))
        self.varies.append(varies)
        return len(self.varies) - 1

    def _apply(self, operation: int, *operands: int) -> int:
        varies = any(self.varies[operand] for operand in operands)
        return self._write(
            operation, varies, *(map(self._as_row, operands) if varies else operands)
        )

    def _literal(self, value: float) -> int:
        literals = self._program.literals
        index = literals.setdefault(value, len(literals))
        return self._write(op.CONSTANT, False, len(self._program.constants) + index)

    def _value(self, node: sp.Basic) -> int:
        if node not in self._known:
            self._known[node] = self._translate(node)
        return self._known[node]

    def _translate(self, node: sp.Basic) -> int:
        if node in self._inputs:
            return self._write(op.INPUT, True, self._inputs.index(node))
        if node.is_Symbol:
            return self._write(op.CONSTANT, False, self._program.constants.index(node.name))
        if node.is_Number or node.is_NumberSymbol:
            return self._literal(float(node))
        if node in (sp.true, sp.false):
            return self._literal(float(bool(node)))
        if node.is_Add:
            signs = [(term, term.could_extract_minus_sign()) for term in node.args]
            return self._chain(signs, op.ADD, op.SUBTRACT, lambda term: -term)
        if node.is_Mul:
            signs = [(f, f.is_Pow and f.exp.is_Number and f.exp.is_negative) for f in node.args]
            return self._chain(signs, op.MULTIPLY, op.DIVIDE, lambda f: f.base**-f.exp)
        if node.is_Pow:
            return self._power(*node.args)
        if (operation := entry_of(node).operation) is not None:
            return self._apply(operation, *map(self._value, node.args))
        if node.func in _FOLDS:
            return reduce(partial(self._apply, _FOLDS[node.func]), map(self._value, node.args))
        if isinstance(node, FunctionCall):
            return self._call(node)
        return self._choice(node)

    def _chain(
        self,
        parts: Sequence[tuple[sp.Expr, bool]],
        direct: int,
        inverse: int,
        invert: Callable[[sp.Expr], sp.Expr],
    ) -> int:
        """A sum or a product, with what the prologue can do first."""
        steps = [(self._value(invert(part) if flag else part), bool(flag)) for part, flag in parts]
        steps.sort(key=lambda step: (self.varies[step[0]], step[1]))
        total = self._literal(float(direct == op.MULTIPLY)) if steps[0][1] else steps.pop(0)[0]
        for register, is_inverted in steps:
            total = self._apply(inverse if is_inverted else direct, total, register)
        return total

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> int:
        x = self._value(base)
        if exponent.is_Rational and exponent.q <= 2 and abs(exponent.p) <= _LARGEST_PRODUCT:
            root = self._apply(op.SQRT, x) if exponent.q == 2 else x
            product = reduce(partial(self._apply, op.MULTIPLY), [root] * abs(exponent.p))
            return product if exponent > 0 else self._apply(op.DIVIDE, self._literal(1.0), product)
        return self._apply(op.POWER, x, self._value(exponent))

    def _choice(self, node: sp.Basic) -> int:
        """Comparisons, and the functions that are made of them."""
        apply, value, literal = self._apply, self._value, self._literal
        if isinstance(node, Relational):
            left, right = map(value, node.args[:: -1 if ">" in node.rel_op else 1])
            if node.rel_op == "!=":
                return apply(op.SUBTRACT, literal(1.0), apply(op.EQUAL, left, right))
            return apply(_RELATIONS[node.rel_op.replace(">", "<")], left, right)
        if isinstance(node, sp.Not):
            return apply(op.SUBTRACT, literal(1.0), value(node.args[0]))
        if isinstance(node, sp.ITE):
            return apply(op.SELECT, *map(value, node.args))
        if isinstance(node, sp.Piecewise):
            result = literal(np.nan)
            for branch, condition in reversed(node.args):
                chosen = value(branch)
                result = (
                    chosen
                    if condition == sp.true
                    else apply(op.SELECT, value(condition), chosen, result)
                )
            return result
        if isinstance(node, sp.Heaviside | sp.sign):
            x, zero = value(node.args[0]), literal(0.0)
            below, at = (-1.0, 0) if isinstance(node, sp.sign) else (0.0, node.args[1])
            # x itself is left only if it is NaN.
            result = apply(op.SELECT, apply(op.EQUAL, x, zero), value(sp.S(at)), x)
            result = apply(op.SELECT, apply(op.LESS, x, zero), literal(below), result)
            return apply(op.SELECT, apply(op.LESS, zero, x), literal(1.0), result)
        if isinstance(node, sp.DiracDelta):
            return literal(0.0)  # As in `formulas`: only derivatives of kinks get here.
        return self._through_numpy(node)

    def _call(self, call: FunctionCall) -> int:
        name, orders, program = call.handle.name, call.orders, self._program
        if name in program.fields:
            x = self._value(call.arguments[0])
            program.highest_order = max(program.highest_order, orders[0])
            return self._write(op.FIELD, self.varies[x], program.fields.index(name), x, orders[0])
        return self._on_arguments(
            op.CALL,
            call.arguments,
            lambda values, *rows: values[name](orders, *rows),
            program.functions.index(name),
            pack_orders(orders),
        )

    def _through_numpy(self, node: sp.Basic) -> int:
        """A rare function of what the tape can compute; or all of a sum or an integral."""
        if isinstance(node, sp.Function) and all(isinstance(a, sp.Expr) for a in node.args):
            arguments = [a for a in dict.fromkeys(node.args) if a.free_symbols]
        else:
            handles = {call.handle for call in node.atoms(FunctionCall)}
            arguments = sorted(node.free_symbols - handles, key=str)
        stand_ins = {
            a: a if a.is_Symbol else sp.Symbol(f"<argument {k}>") for k, a in enumerate(arguments)
        }
        function = formula(node.xreplace(stand_ins), tuple(stand_ins.values())).function
        return self._on_arguments(op.PYTHON, arguments, function)

    def _on_arguments(
        self,
        operation: int,
        arguments: Sequence[sp.Expr],
        function: Callable[..., Array],
        index: int = 0,
        orders: int = 0,
    ) -> int:
        """The arguments are copied into neighbouring registers."""
        registers = list(map(self._value, arguments))
        varies, first = any(self.varies[register] for register in registers), len(self.varies)
        for register in registers:
            self._write(op.COPY, varies, self._as_row(register) if varies else register)
        target = self._write(operation, varies, index, first, orders)
        self.in_python[target] = _InPython(function, slice(first, target), target)
        return target
