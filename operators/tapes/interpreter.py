"""Runs tapes: expressions flattened to instructions, so that a new one compiles nothing.

An instruction works on a row of points at a time. What is the same at all points is worked out
once, in the tape's prologue. `symbolic/codegen/tapes.py` writes the tapes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from parabolix.jit.callback import call_python
from parabolix.jit.compilation import Array, Integers, subroutine
from parabolix.operators.interpolation import values_on_line
from parabolix.operators.table import look_up

ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, MINIMUM, LESS, LESS_EQUAL, EQUAL, SELECT = range(10)
COPY, SPREAD, CONSTANT, INPUT, OUTPUT, CALL, PYTHON, FIELD = range(10, 18)
SQRT, ABS, FLOOR, POWER, EXP, LOG, SIN, COS, TAN, ATAN, TANH, ERF, ERFC = range(18, 31)
PROLOGUE, BODY, END, OUTPUTS, JUDGED = range(5)
TIME = 0
"""The first of the constants, for tapes that do not take the time as their input."""


class Machine(NamedTuple):
    """The tapes of one program, and what running them needs. One thread may use it at a time."""

    code: Integers
    """A row for each instruction: the operation, the target register and three operands."""
    tapes: Integers
    """For each tape where its `PROLOGUE`, `BODY` and `END` are, how many `OUTPUTS` it has, and
    the row that is `JUDGED` for kinks: that of the first output, or one after them all."""
    constants: Array
    """What the caller sets for each evaluation, then a member's parameters, then the literals."""
    rows: Array
    """A column for each point: a tape reads its inputs from the first rows and fills the next."""
    tables: Array
    """For each function the start of its table in this same array, or 0 if it is in Python."""
    registers: Array
    scratch: Array
    fields: Array
    """Nodes, then the values there of the unknown and of its tangent, for events to read."""
    linear_ends: tuple[bool, bool]
    """Whether the fields continue as straight lines beyond each end. If not, they are NaN there."""
    callback: int


@subroutine
def _function(operation: int, x: float, y: float) -> float:
    if operation == SQRT:
        return float(np.sqrt(x))
    if operation == ABS:
        return abs(x)
    if operation == FLOOR:
        return float(np.floor(x))
    if operation == POWER:
        return float(x**y)
    if operation == EXP:
        return float(np.exp(x))
    if operation == LOG:
        return float(np.log(x))
    if operation == SIN:
        return float(np.sin(x))
    if operation == COS:
        return float(np.cos(x))
    if operation == TAN:
        return float(np.tan(x))
    if operation == ATAN:
        return math.atan(x)
    if operation == TANH:
        return math.tanh(x)
    return math.erf(x) if operation == ERF else math.erfc(x)


@subroutine
def _arithmetic(operation: int, out: Array, a: Array, b: Array, c: Array, count: int) -> None:
    """Each of the quick operations has a loop of its own, which the compiler vectorises."""
    if operation == ADD:
        for i in range(count):
            out[i] = a[i] + b[i]
    elif operation == SUBTRACT:
        for i in range(count):
            out[i] = a[i] - b[i]
    elif operation == MULTIPLY:
        for i in range(count):
            out[i] = a[i] * b[i]
    elif operation == DIVIDE:
        for i in range(count):
            out[i] = a[i] / b[i]
    else:
        for i in range(count):
            x, y = a[i], b[i]
            if operation == MAXIMUM:
                out[i] = y if (y > x) | (y != y) else x
            elif operation == MINIMUM:
                out[i] = y if (y < x) | (y != y) else x
            elif operation == SELECT:
                out[i] = y if x else c[i]
            elif operation == COPY:
                out[i] = x
            elif operation <= EQUAL:
                out[i] = ((x < y) & (operation != EQUAL)) | ((x == y) & (operation != LESS))
            else:
                out[i] = _function(operation, x, y)


@subroutine
def evaluate(machine: Machine, tape: int, first: int, points: int) -> None:
    """Runs the tape on so many columns of `machine.rows`, from `first` on."""
    code, registers, rows = machine.code, machine.registers, machine.rows
    k, body, end = (
        machine.tapes[tape, PROLOGUE],
        machine.tapes[tape, BODY],
        machine.tapes[tape, END],
    )
    for start in range(first, first + points, registers.shape[1]):
        width = min(registers.shape[1], first + points - start)
        while k < end:
            operation, target, a, b, c = code[k, 0], code[k, 1], code[k, 2], code[k, 3], code[k, 4]
            count, out = 1 if k < body else width, registers[target]
            if operation <= COPY or operation >= SQRT:
                _arithmetic(operation, out, registers[a], registers[b], registers[c], count)
            elif operation == CONSTANT:
                out[0] = machine.constants[a]
            elif operation == SPREAD:
                value = out[0]
                for i in range(width):
                    out[i] = value
            elif operation <= OUTPUT:
                row = rows[a][start:]
                source, copy = (row, out) if operation == INPUT else (out, row)
                for i in range(width):
                    copy[i] = source[i]
            elif operation == FIELD:
                nodes, values, at = machine.fields[0], machine.fields[1 + a], registers[b][:count]
                values_on_line(nodes, values, at, c, machine.linear_ends, machine.scratch, out)
            elif operation == CALL and machine.tables[a]:
                table = machine.tables[int(machine.tables[a]) :]
                look_up(table, c, registers, b, target, count, machine.scratch)
            else:
                call_python(machine.callback, k, count)
            k += 1
        k = body


@subroutine
def set_parameters(machine: Machine, numbers: Array, first: int) -> None:
    for k in range(numbers.size):
        machine.constants[first + k] = numbers[k]
