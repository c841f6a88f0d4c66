"""The gradient of a quantity by its parameters and tables, from one backward sweep of each level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp

from parabolix.assembly.fields import LineField
from parabolix.assembly.ledger import Ledger, Reading
from parabolix.assembly.tangent import bump
from parabolix.engine.extrapolation import Extrapolation
from parabolix.engine.level import Level
from parabolix.engine.line_adjoint import march_lines_back
from parabolix.engine.run import LineRun, run
from parabolix.errors import ProblemError
from parabolix.operators.compilation import Array
from parabolix.operators.interpolation import spread_along_lines
from parabolix.operators.table import Table
from parabolix.symbolic.bound import BoundProblem
from parabolix.symbolic.calls import UNKNOWN
from parabolix.symbolic.knots import table_of
from parabolix.symbolic.members import Members
from parabolix.symbolic.parameters import NumericalFunction
from parabolix.symbolic.variations import Inputs, is_smooth_in, moves_dates


def inputs_of(quantity: Extrapolation) -> Inputs:
    """All that its gradient is by."""
    functions = quantity.members.functions
    handles = (sp.Symbol(name) for name in functions if table_of(functions, name))
    return (*quantity.problem.parameters, *handles)


@np.errstate(all="ignore")
def swept(quantity: Extrapolation, points: Sequence[Array], weights: Array) -> dict[str, Array]:
    """The gradients of weighted sums of the quantity; all arrays are by member, sum and term.

    It leaves out what no backward sweep gives, and has NaN where one has failed.
    """
    form, members = quantity.problem.form, quantity.members
    inputs = tuple(s for s in inputs_of(quantity) if is_smooth_in(quantity.solved.form, members, s))
    if not inputs or not set(quantity.derivatives) <= set(form.space):
        return {}
    if quantity.finest.has_chains:
        quantity = quantity.mapped(Level.without_chains)
    if not all(isinstance(level.run, LineRun) for level in quantity.levels):
        return {}
    ledger = Ledger(members, inputs, weights.shape[1])
    values = {
        **quantity.finest.bound.values,
        UNKNOWN.name: partial(quantity._combined, quantity.levels),
    }
    *flat, flat_weights = (array.reshape(members.count, -1) for array in (*points, weights))
    expression, _ = quantity._reading()
    readings = ledger.pull(
        BoundProblem(form, values), expression, flat, quantity.time, flat_weights
    )
    if any(reading.call.orders[-1] for reading in readings):
        return {}
    gain = np.zeros(members.count) if quantity.gain is None else quantity.gain
    for level, share in zip(quantity.levels[::-1], (1 + gain, -gain), strict=False):
        if readings and share.any():
            level = _covering(level, readings)
            seeds = sum(_seeds(level, reading, weights.shape) for reading in readings)
            ledger.totals += march_lines_back(
                level.run, level.slot, share[:, None, None] * seeds, inputs
            )
    return ledger.by_name()


def _covering(level: Level, readings: Sequence[Reading]) -> Level:
    """The level whose grid reaches all the points, some of which may be beyond a transparent end."""
    for reading in readings if level.run.open_ends else ():
        while cover := level._uncovered(reading.arguments):
            level = level._continued(cover)
    return level


def _seeds(level: Level, reading: Reading, shape: tuple[int, ...]) -> Array:
    """The weights on the level's nodes, by member and by sum."""
    field, order = level.field, reading.call.orders[0]
    assert isinstance(field, LineField)
    points = (reading.arguments[0] + np.zeros(reading.weights.shape)).reshape(shape)
    seeds = np.zeros((*shape[:2], field.nodes.shape[1]))
    spread_along_lines(
        field.nodes,
        reading.weights.reshape(shape),
        points,
        order,
        field.width,
        field.limits,
        field.kinks,
        np.empty(2 * (field.width + order)),
        seeds,
    )
    return seeds


@np.errstate(all="ignore")
def by_differences(quantity: Extrapolation, handle: sp.Symbol, points: Sequence[Array]) -> Array:
    """The derivatives by a table's entries, on axes after the points', from two solves for each."""
    members, name = quantity.members, handle.name.removesuffix("()")
    table = table_of(members.functions, handle.name)
    assert table is not None
    if moves_dates(quantity.solved.form, handle):
        raise ProblemError(
            f"There is no gradient by the Table {name}, whose values move a date or an end. Use a "
            "parameter for that."
        )
    # Longer than a parameter's step, since an entry bears on little and rounding is no smaller.
    step = 10 * bump(np.abs(table.values).max())

    def moved(index: tuple[int, ...], by: float) -> Array:
        values = table.values.copy()
        values[index] += by
        function = NumericalFunction(name, Table(table.knots, values, table.kind))
        functions = {**members.functions, handle.name: function}
        changed = Members(members.names, members.numbers, functions, members.places)

        def again(level: Level) -> Level:
            request = level.run.request.with_settings(sensitivities=())
            return level.on(
                run(replace(request, calendar=request.calendar._replace(members=changed)))
            )

        return quantity.mapped(again).evaluate(points)

    slopes = [
        (moved(k, step) - moved(k, -step)) / (2 * step) for k in np.ndindex(table.values.shape)
    ]
    return np.stack(slopes, axis=-1).reshape(*slopes[0].shape, *table.values.shape)
