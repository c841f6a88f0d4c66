"""A problem on one axis as tapes with their partial derivatives, for the backward march."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from parabolix.jit.compilation import Integers
from parabolix.operators.line.layout import FIRST_SAMPLED, SOURCE, STENCILS
from parabolix.operators.table import pack_orders
from parabolix.operators.tapes.adjoint import (
    AT_KNOTS,
    BY_PARAMETER,
    BY_TABLE,
    BY_UNKNOWN,
    IF_ROUGH,
    LEAF,
    LIKE_OUTPUT,
)
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.calculus.calls import UNKNOWN, is_unknown
from parabolix.symbolic.calculus.tangent import kind_along
from parabolix.symbolic.calculus.variations import Inputs, partials_of
from parabolix.symbolic.codegen.tapes import Program, Tape
from parabolix.symbolic.form import Form, once_per_form


class ReverseProgram(NamedTuple):
    """The forward tapes and then those of their partials; `leaves` and `starts` as in `Reverse`."""

    program: Program
    leaves: NDArray[np.void]
    starts: Integers
    along_x: list[tuple[int, str, int]]
    """Each leaf that calls a table along x, with that table and the axis."""

    def leaves_for(self, members: ParameterBatch) -> NDArray[np.void]:
        """A copy, which knows the kinds of these members' tables."""
        leaves = self.leaves.copy()
        for leaf, handle, axis in self.along_x:
            if kind_along(members, handle, axis) != "cubic":
                leaves["mean"][leaf] |= AT_KNOTS
        return leaves

    @property
    def profiles(self) -> list[sp.Expr]:
        """The profiles in x of the coefficients and of the source."""
        return [self.program.tapes[FIRST_SAMPLED + 2 * k].outputs[0] for k in range(SOURCE + 1)]


def _expressions(index: int, tape: Tape) -> list[sp.Expr]:
    """A tape's outputs, without the stencils and without what only serves to find kinks."""
    if index < STENCILS:
        return list(tape.outputs)
    is_sampled = index >= FIRST_SAMPLED and (index - FIRST_SAMPLED) % 2 == 0
    return [tape.outputs[0]] if is_sampled else []


def _mean_of(expression: sp.Expr, factor: sp.Expr) -> int:
    """Where a parameter's tangent is averaged: see `event_tangent`."""
    if not expression.has(UNKNOWN):
        return IF_ROUGH
    return LIKE_OUTPUT if factor.has(UNKNOWN) else LIKE_OUTPUT | IF_ROUGH


@once_per_form
def reverse_program(
    form: Form, forward: Program, names: tuple[str, ...], inputs: Inputs
) -> ReverseProgram:
    """`forward` has no tangents, and `names` are those of the members' numbers."""
    leaves: list[tuple[int, ...]] = []
    tapes, starts, along_x = [], [0], []
    for index, tape in enumerate(forward.tapes):
        outputs: list[sp.Expr] = []
        for output, expression in enumerate(_expressions(index, tape)):
            for by, factor in partials_of(form, sp.S(expression), inputs):
                row = len(tape.inputs) + len(outputs)
                if by.is_Symbol:
                    mean = _mean_of(expression, factor)
                    leaves.append((BY_PARAMETER, output, row, names.index(by.name), 0, mean, 0))
                    outputs.append(factor)
                elif is_unknown(by):
                    leaves.append((BY_UNKNOWN, output, row, 0, by.orders[0], LIKE_OUTPUT, 0))
                    outputs += [factor, by.arguments[0]]
                else:
                    function = forward.functions.index(by.handle.name)
                    orders = pack_orders(by.orders)
                    axes = (k for k, each in enumerate(by.arguments) if each.has(*form.space))
                    along_x += [(len(leaves), by.handle.name, axis) for axis in axes]
                    leaves.append((BY_TABLE, output, row, function, orders, LIKE_OUTPUT, 0))
                    outputs += [factor, *by.arguments]
        tapes.append(Tape(outputs, tape.inputs))
        starts.append(len(leaves))
    program = Program(
        [*forward.tapes, *tapes], forward.constants, forward.functions, forward.fields
    )
    return ReverseProgram(program, np.array(leaves, LEAF), np.array(starts), along_x)
