"""Runs a tape's instructions backward. It serves tapes too long to differentiate as formulas."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parabolix.jit.callback import call_python
from parabolix.jit.compilation import Array, Integers, routine, subroutine
from parabolix.operators.table import MOST_AXES, ORDER_BITS, look_up
from parabolix.operators.table_adjoint import scatter
from parabolix.operators.tapes import interpreter as op
from parabolix.operators.tapes.interpreter import Machine, evaluate

_STEP = 5e-6
"""The step of a central difference of a function in Python, relative to its argument."""


class Reversal(NamedTuple):
    """Weights on a machine's `rows` and `registers`, and where they end up."""

    rows: Array
    registers: Array
    spare: Array
    is_active: NDArray[np.bool_]
    """For each instruction, whether it leads from what the gradient is by to a weighted output."""
    parameters: int
    """The number of parameters. They follow the time among the constants, and lead the gradient."""
    gradient: Array


def reversal_of(
    machine: Machine,
    parameters: int,
    gradient: Array,
    tapes: Mapping[int, tuple[Container[int], Container[int]]],
) -> Reversal:
    """For each of these `tapes`, the rows of the inputs that matter and of the weighted outputs."""
    is_active = [False] * len(machine.code)
    for tape, (inputs, outputs) in tapes.items():
        first, end = machine.tapes[tape, [op.PROLOGUE, op.END]].tolist()
        code, active = list(enumerate(machine.code[first:end].tolist(), first)), set[int]()
        sources: dict[int, Sequence[int]] = {}
        for k, (operation, target, a, b, c) in code:
            if operation in (op.SPREAD, op.OUTPUT):
                flag = target in active
            elif operation == op.CONSTANT:
                flag = 0 < a <= parameters
            elif operation == op.INPUT:
                flag = a in inputs
            elif operation in (op.CALL, op.PYTHON):
                is_table = operation == op.CALL and machine.tables[a] > 0
                sources[k] = range(b, target)
                flag = is_table or not active.isdisjoint(range(b, target))
            elif operation in (op.LESS, op.LESS_EQUAL, op.EQUAL, op.FLOOR):
                flag = False
            else:
                is_binary = operation <= op.MINIMUM or operation == op.POWER
                sources[k] = [b, c] if operation == op.SELECT else [a, b if is_binary else a]
                flag = not active.isdisjoint(sources[k])
            is_active[k] = flag
            active |= {target} if flag else set()
        # Much of a tape serves only the Jacobian, and so is owed nothing.
        owed = {target for _, (o, target, row, *_) in code if o == op.OUTPUT and row in outputs}
        for k, (_, target, *_) in reversed(code):
            is_active[k] &= target in owed
            owed.update(sources.get(k, ()) if is_active[k] else ())
    rows, registers = np.zeros(machine.rows.shape), np.zeros(machine.registers.shape)
    spare = np.empty((MOST_AXES + 2, machine.registers.shape[1]))
    return Reversal(rows, registers, spare, np.array(is_active, bool), parameters, gradient)


@subroutine
def _slopes(operation: int, x: float, y: float, value: float) -> tuple[float, float]:
    """The derivatives of an operation by its two operands.

    Sums and products have their own loops.
    """
    if operation == op.DIVIDE:
        return 1 / y, -value / y
    if operation <= op.MINIMUM:
        return (1.0, 0.0) if value == x else (0.0, 1.0)
    if operation == op.COPY:
        return 1.0, 0.0
    if operation == op.POWER:
        return y * x ** (y - 1), value * np.log(x) if value else 0.0
    if operation == op.SQRT:
        return 0.5 / value, 0.0
    if operation == op.ABS:
        return float(np.sign(x)), 0.0
    if operation <= op.LOG:
        return value if operation == op.EXP else 1 / x, 0.0
    if operation <= op.COS:
        return np.cos(x) if operation == op.SIN else -np.sin(x), 0.0
    if operation <= op.ATAN:
        return 1 + value * value if operation == op.TAN else 1 / (1 + x * x), 0.0
    if operation == op.TANH:
        return 1 - value * value, 0.0
    return (2 if operation == op.ERF else -2) / math.sqrt(math.pi) * np.exp(-x * x), 0.0


@subroutine
def _reverse_call(machine: Machine, reversal: Reversal, k: int, count: int) -> None:
    code, values, spare = machine.code, machine.registers, reversal.spare
    target, function, first, orders = code[k, 1], code[k, 2], code[k, 3], code[k, 4]
    weights, arguments = reversal.registers[target], target - first
    start = int(machine.tables[function]) if code[k, 0] == op.CALL else 0
    if start:
        for j in range(1 + arguments):
            for i in range(count):
                spare[j, i] = values[first + j - 1, i] if j else weights[i]
        out = reversal.gradient[reversal.parameters + start :]
        scatter(machine.tables[start:], orders, spare, 0, 0, count, machine.scratch, out)
    for j in range(arguments):
        # The instructions that copy the arguments come just before.
        if not reversal.is_active[k - arguments + j]:
            continue
        if start:
            steeper = orders + (1 << ORDER_BITS * j)
            look_up(machine.tables[start:], steeper, spare, 1, 0, count, machine.scratch)
        else:
            x = values[first + j]
            for i in range(count):
                spare[0, i], spare[1, i] = 0.0, x[i]
            for sign in range(-1, 2, 2):
                for i in range(count):
                    spare[2, i] = sign * _STEP * max(abs(spare[1, i]), 1e-2)
                    x[i] = spare[1, i] + spare[2, i]
                call_python(machine.callback, k, count)
                for i in range(count):
                    spare[0, i] += values[target, i] / (2 * spare[2, i])
                    x[i] = spare[1, i]
        for i in range(count):
            reversal.registers[first + j, i] += weights[i] * spare[0, i] if weights[i] else 0.0


@subroutine
def _add_products(out: Array, weights: Array, slopes: Array, count: int) -> None:
    for i in range(count):
        out[i] += weights[i] * slopes[i] if (weights[i] != 0) & (slopes[i] != 0) else 0.0


@subroutine
def _reverse(
    machine: Machine, reversal: Reversal, k: int, start: int, count: int, width: int
) -> None:
    """One instruction on `count` points, of the `width` columns from `start` on."""
    code, values, owed = machine.code, machine.registers, reversal.registers
    operation, target, a, b, c = code[k, 0], code[k, 1], code[k, 2], code[k, 3], code[k, 4]
    weights = owed[target]
    if operation == op.OUTPUT:
        row = reversal.rows[a][start:]
        for i in range(width):
            weights[i] += row[i]
    elif operation == op.INPUT:
        row = reversal.rows[a][start:]
        for i in range(width):
            row[i] += weights[i]
    elif operation <= op.SUBTRACT:
        for side in range(2):
            out, sign = owed[b if side else a], -1.0 if side and operation == op.SUBTRACT else 1.0
            for i in range(count):
                out[i] += sign * weights[i]
    elif operation == op.MULTIPLY:
        _add_products(owed[a], weights, values[b], count)
        _add_products(owed[b], weights, values[a], count)
    elif operation == op.SPREAD:
        for i in range(1, width):
            weights[0] += weights[i]
    elif operation == op.CONSTANT:
        reversal.gradient[a - 1] += weights[0]
    elif operation == op.SELECT:
        for i in range(count):
            owed[b if values[a, i] else c, i] += weights[i]
    elif operation == op.CALL or operation == op.PYTHON:
        _reverse_call(machine, reversal, k, count)
    else:
        for i in range(count):
            # A zero wins over an infinity, as on a branch that is not taken or at a root's end.
            if weights[i]:
                by_a, by_b = _slopes(operation, values[a, i], values[b, i], values[target, i])
                owed[a, i] += weights[i] * by_a if by_a else 0.0
                owed[b, i] += weights[i] * by_b if by_b else 0.0


@routine
def reverse_zones(machine: Machine, reversal: Reversal, tapes: Integers, starts: Integers) -> None:
    """Moves the weights on each tape's outputs to its inputs, in the columns from its start on."""
    for zone in range(tapes.size):
        limits = machine.tapes[tapes[zone]]
        first, body, end = limits[op.PROLOGUE], limits[op.BODY], limits[op.END]
        for start in range(starts[zone], starts[zone + 1], machine.registers.shape[1]):
            width = min(machine.registers.shape[1], starts[zone + 1] - start)
            evaluate(machine, tapes[zone], start, width)
            for k in range(first, end):
                weights = reversal.registers[machine.code[k, 1]]
                for i in range(width if reversal.is_active[k] else 0):
                    weights[i] = 0.0
            for k in range(end - 1, first - 1, -1):
                if reversal.is_active[k]:
                    _reverse(machine, reversal, k, start, 1 if k < body else width, width)
                if machine.code[k, 0] == op.OUTPUT:
                    row = reversal.rows[machine.code[k, 2]][start:]
                    for i in range(width):
                        row[i] = 0.0
