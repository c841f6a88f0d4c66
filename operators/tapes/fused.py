"""Tapes rewritten for a loop that runs them at every Newton iteration.

They read and write the machine's rows in place, multiply and add in one instruction, and reuse a
few short registers that stay in the nearest cache.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parabolix.jit.compilation import (
    JIT_DISABLED,
    Array,
    Integers,
    inlined,
    routine,
    subroutine,
)
from parabolix.jit.lanes import select
from parabolix.jit.vectors import WIDTH, aligned_zeros, load, store
from parabolix.operators.tapes import interpreter as op
from parabolix.operators.tapes.interpreter import Machine, _arithmetic, evaluate

PRODUCT_PLUS, PRODUCT_MINUS, MINUS_PRODUCT = range(-3, 0)
"""a·b + c, a·b − c and c − a·b."""
_WIDTH = 256
_Instruction = list[int]
"""The operation, the target and three operands: a register, or −1 − k for the k-th row."""


class FusedCode(NamedTuple):
    code: Integers
    scalars: Integers
    """Registers of the machine that a prologue fills, each with the register here that it fills."""
    limits: Integers
    """For each tape, where its code and its scalars start; empty if the tapes cannot be fused."""
    prologues: Integers
    """As `Machine.tapes`, for the prologues alone."""
    registers: int


class Fused(NamedTuple):
    """`memory` holds the machine's rows, and then the registers."""

    code: Integers
    scalars: Integers
    limits: Integers
    memory: Array
    first_prologue: int


def _operands(operation: int) -> int:
    if operation < 0 or operation == op.SELECT:
        return 3
    return 2 if operation < op.SELECT or operation == op.POWER else 1


def _in_place(body: list[_Instruction]) -> list[_Instruction]:
    """Without the copies of inputs and outputs."""
    places = {target: -1 - row for operation, target, row, *_ in body if operation == op.INPUT}
    made, copies = {each[1] for each in body if each[0] != op.OUTPUT}, []
    for _, source, row, *_ in (each for each in body if each[0] == op.OUTPUT):
        if source in places or source not in made:
            copies.append([op.COPY, -1 - row, places.get(source, source)])
        else:
            places[source] = -1 - row
    kept = (each for each in body if each[0] not in (op.INPUT, op.OUTPUT))
    return [
        [o, *(places.get(r, r) for r in rest[: 1 + _operands(o)])] for o, *rest in kept
    ] + copies


def _with_products_folded(body: list[_Instruction]) -> list[_Instruction]:
    uses = Counter(operand for each in body for operand in each[2:])
    products = {
        target: factors
        for operation, target, *factors in body
        if operation == op.MULTIPLY and target >= 0 and uses[target] == 1
    }
    folded, result = set(), []
    for operation, target, *operands in body:
        sides = [k for k, operand in enumerate(operands) if operand in products]
        if operation in (op.ADD, op.SUBTRACT) and sides:
            product, other = operands[sides[0]], operands[1 - sides[0]]
            operation = (
                (PRODUCT_MINUS, MINUS_PRODUCT)[sides[0]]
                if operation == op.SUBTRACT
                else PRODUCT_PLUS
            )
            operands = [*products[product], other]
            folded.add(product)
        result.append([operation, target, *operands])
    return [each for each in result if each[1] not in folded]


def _allocated(
    body: list[_Instruction], first: int
) -> tuple[list[_Instruction], dict[int, int], int]:
    """With registers from `first` on. Gives those of the scalars, and the first that is left."""
    made, last_use = {each[1] for each in body}, {r: k for k, e in enumerate(body) for r in e[2:]}
    scalars = {r: k for k, r in enumerate((r for r in last_use if r >= 0 and r not in made), first)}
    names, spare, count, result = dict(scalars), list[int](), first + len(scalars), []
    for k, (operation, target, *operands) in enumerate(body):
        if target >= 0:
            # Never one of the operands, since a loop's last vector may overlap the one before.
            names[target], count = (spare.pop(), count) if spare else (count, count + 1)
        renamed = [names.get(r, r) for r in (target, *operands)]
        result.append([operation, *renamed, *[renamed[-1]] * (3 - len(operands))])
        spare += [names[r] for r in set(operands) if r >= 0 and r in made and last_use[r] == k]
    return result, scalars, count


def fuse(machine: Machine, tapes: Sequence[int]) -> FusedCode:
    """The fused code of these tapes, which depends only on the machine's program."""
    code, scalars, limits, count = list[_Instruction](), list[tuple[int, int]](), [[0, 0]], 0
    prologues = machine.tapes[list(tapes)]
    for start, end in prologues[:, [op.BODY, op.END]].tolist():
        body = machine.code[start:end].tolist()
        if any(each[0] in (op.CALL, op.PYTHON) for each in body):
            code, scalars, limits = [], [], []
            break
        own, spread, count = _allocated(_with_products_folded(_in_place(body)), count)
        code, scalars = code + own, scalars + list(spread.items())
        limits.append([len(code), len(scalars)])
    prologues[:, op.END] = prologues[:, op.BODY]
    tables = (
        np.array(each, np.int64).reshape(-1, n)
        for each, n in ((code, 5), (scalars, 2), (limits, 2))
    )
    return FusedCode(next(tables), next(tables), next(tables), prologues, count)


def attach(machine: Machine, fused: FusedCode) -> tuple[Machine, Fused]:
    """The machine gets fresh rows."""
    skip = -machine.rows.size % WIDTH  # So that each register starts on a cache line.
    memory = aligned_zeros(skip + machine.rows.size + _WIDTH * fused.registers)[skip:]
    rows = memory[: machine.rows.size].reshape(machine.rows.shape)
    loaded = machine._replace(rows=rows, tapes=np.concatenate((machine.tapes, fused.prologues)))
    return loaded, Fused(fused.code, fused.scalars, fused.limits, memory, len(machine.tapes))


@routine
def run_prologues(machine: Machine, fused: Fused) -> None:
    """Needed again whenever a constant has changed."""
    for tape in range(len(fused.limits) - 1):
        evaluate(machine, fused.first_prologue + tape, 0, 1)
        for k in range(fused.limits[tape, 1], fused.limits[tape + 1, 1]):
            value = machine.registers[fused.scalars[k, 0], 0]
            register = fused.memory[machine.rows.size + _WIDTH * fused.scalars[k, 1] :]
            for i in range(_WIDTH):
                register[i] = value


@subroutine
def _in_vectors(operation: int, m: Array, out: int, a: int, b: int, c: int, count: int) -> bool:
    """On these places in the memory m; False if it is no quick operation.

    Left to itself, the compiler takes a choice one number at a time, and checks for overlaps.
    """
    last, starts = count - WIDTH, range(0, count, WIDTH)
    if operation == PRODUCT_PLUS:
        for start in starts:
            i = min(start, last)
            store(m, out + i, load(m, a + i) * load(m, b + i) + load(m, c + i))
    elif operation == PRODUCT_MINUS:
        for start in starts:
            i = min(start, last)
            store(m, out + i, load(m, a + i) * load(m, b + i) - load(m, c + i))
    elif operation == MINUS_PRODUCT:
        for start in starts:
            i = min(start, last)
            store(m, out + i, load(m, c + i) - load(m, a + i) * load(m, b + i))
    elif operation == op.ADD:
        for start in starts:
            i = min(start, last)
            store(m, out + i, load(m, a + i) + load(m, b + i))
    elif operation == op.SUBTRACT:
        for start in starts:
            i = min(start, last)
            store(m, out + i, load(m, a + i) - load(m, b + i))
    elif operation == op.MULTIPLY:
        for start in starts:
            i = min(start, last)
            store(m, out + i, load(m, a + i) * load(m, b + i))
    elif operation == op.SELECT:
        for start in starts:
            i = min(start, last)
            store(m, out + i, select(abs(load(m, a + i)) <= 0.0, load(m, c + i), load(m, b + i)))
    elif operation == op.LESS:
        for start in starts:
            i = min(start, last)
            store(m, out + i, select(load(m, a + i) < load(m, b + i), 1.0, 0.0))
    elif operation == op.MAXIMUM:
        for start in starts:
            i = min(start, last)
            x, y = load(m, a + i), load(m, b + i)
            store(m, out + i, select((y > x) | ~(y <= np.inf), y, x))
    elif operation == op.ABS:
        for start in starts:
            i = min(start, last)
            store(m, out + i, abs(load(m, a + i)))
    elif operation == op.COPY:
        for start in starts:
            i = min(start, last)
            store(m, out + i, load(m, a + i))
    else:
        return False
    return True


@subroutine
def _apply(operation: int, out: Array, a: Array, b: Array, c: Array, count: int) -> None:
    if operation >= 0:
        _arithmetic(operation, out, a, b, c, count)
        return
    sign = -1.0 if operation == MINUS_PRODUCT else 1.0
    other = -1.0 if operation == PRODUCT_MINUS else 1.0
    for i in range(count):
        added = other * c[i]
        out[i] = sign * a[i] * b[i] + added


@inlined
def _place(operand: int, rows: Array, start: int) -> int:
    return int(
        rows.size + _WIDTH * operand if operand >= 0 else start - rows.shape[1] * (1 + operand)
    )


@subroutine
def run_fused(fused: Fused, tape: int, rows: Array, first: int, last: int) -> None:
    """On these columns of the machine's rows."""
    code, memory = fused.code, fused.memory
    for start in range(first, last, _WIDTH):
        count = min(_WIDTH, last - start)
        has_vectors = count >= WIDTH and not JIT_DISABLED
        for k in range(fused.limits[tape, 0], fused.limits[tape + 1, 0]):
            out, a = _place(code[k, 1], rows, start), _place(code[k, 2], rows, start)
            b, c = _place(code[k, 3], rows, start), _place(code[k, 4], rows, start)
            if not (has_vectors and _in_vectors(code[k, 0], memory, out, a, b, c, count)):
                _apply(code[k, 0], memory[out:], memory[a:], memory[b:], memory[c:], count)
