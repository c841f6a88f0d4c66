"""The gradient of a quantity by its parameters and tables, from a backward sweep of each level."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from parabolix.assembly.fields import LineField
from parabolix.assembly.sensitivity.accumulator import GradientAccumulator, Reading
from parabolix.assembly.sensitivity.interpolation import (
    transposed_interpolation,
    transposed_on_lines,
)
from parabolix.assembly.sensitivity.linear import reached
from parabolix.assembly.sensitivity.tangent import bump
from parabolix.engine.results.components import expression_read
from parabolix.engine.results.extrapolation import Extrapolation
from parabolix.engine.results.level import Level
from parabolix.engine.run import GeneralRun, LineRun, SystemRun, run
from parabolix.engine.sensitivity.line_adjoint import march_lines_back
from parabolix.engine.sensitivity.system_adjoint import march_general_back, march_system_back
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.operators.table import Table
from parabolix.symbolic.actions import _limited, unknowns_of
from parabolix.symbolic.batch import ParameterBatch
from parabolix.symbolic.bound import BoundProblem
from parabolix.symbolic.calculus.calls import UNKNOWN, unknown_index
from parabolix.symbolic.calculus.variations import Inputs, is_handle, is_smooth_in, moves_dates
from parabolix.symbolic.form import derivative
from parabolix.symbolic.knots import table_of
from parabolix.symbolic.parameters import NumericalFunction

_SWEEP_COSTS = {"line": 0.5, "compiled": 8.0, "stepped": 2.0}
"""As how many parameters' tangents or differences one sweep counts. On a line eight sweeps go side
by side; any other is stepped in Python, even where the march itself is compiled."""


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
    members, (_, sums, _) = quantity.members, weights.shape
    if quantity.component.control or not set(quantity.derivatives) <= set(
        quantity.problem.form.space
    ):
        return {}
    if quantity.finest.has_chains:
        quantity = quantity.mapped(Level.without_chains)
    accumulator = GradientAccumulator(members, _within_reach(quantity), sums)
    if not _is_worth_sweeping(quantity, accumulator.inputs, sums):
        return {}
    *flat, flat_weights = (array.reshape(members.count, -1) for array in (*points, weights))
    readings = accumulator.pull(*_read(quantity), flat, quantity.time, flat_weights)
    if any(reading.call.orders[-1] for reading in readings):
        return {}
    gain = np.zeros(members.count) if quantity.gain is None else quantity.gain
    for level, share in zip(quantity.levels[::-1], (1 + gain, -gain), strict=False):
        if readings and share.any():
            own = [each._replace(weights=share[:, None] * each.weights) for each in readings]
            if not _sweep(_covering(level, readings), own, accumulator):
                return {}
    return accumulator.by_name()


def _within_reach(quantity: Extrapolation) -> Inputs:
    form, members = quantity.solved.form, quantity.members
    inputs = tuple(symbol for symbol in inputs_of(quantity) if is_smooth_in(form, members, symbol))
    for level in quantity.levels:
        if type(level.run) is SystemRun:
            inputs = reached(level.run.system, inputs)
    return inputs


def _is_worth_sweeping(quantity: Extrapolation, inputs: Inputs, sums: int) -> bool:
    """Each sum takes a sweep of its own, while a few parameters' tangents serve all points."""
    run = quantity.finest.run
    if any(map(is_handle, inputs)) or quantity.members.count > 1:
        return bool(inputs)
    is_compiled = isinstance(run, SystemRun) and run.statistics().compiled_steps > 0
    cost = _SWEEP_COSTS[
        "line" if isinstance(run, LineRun) else "compiled" if is_compiled else "stepped"
    ]
    return len(inputs) > cost * sums


def by_tangent(quantity: Extrapolation, parameter: sp.Symbol, points: Sequence[Array]) -> Array:
    """As `diff`. If the parameter has a tangent, one march gives those of the others as well."""
    form, members, by = quantity.solved.form, quantity.members, (*quantity.derivatives, parameter)
    expected = [s for s in quantity.problem.parameters if is_smooth_in(form, members, s)]
    expected = expected if form.general is None else []
    levels, gain, component = quantity.levels, quantity.gain, quantity.component
    return Extrapolation(quantity.problem, levels, gain, by, expected, component).evaluate(points)


def _read(quantity: Extrapolation) -> tuple[BoundProblem, sp.Expr]:
    """The expression that gives the quantity, with all that it calls."""
    run, levels, form = quantity.finest.run, quantity.levels, quantity.problem.form
    if not isinstance(run, GeneralRun):
        unknown = partial(quantity._combined, levels)
        values = {**quantity.finest.bound.values, UNKNOWN.name: unknown}
        return BoundProblem(form, values), quantity._reading()[0]
    system, index, t = run.system, quantity.component.unknown or 0, quantity.time
    fields = [
        partial(quantity._combined, [partial(level.fields.unknown, k) for level in levels])
        for k in range(len(form.symbol_map.unknowns))
    ]
    expression = expression_read(system, index, quantity.derivatives, t)
    for symbol in quantity.derivatives:
        expression = derivative(system.form, expression, symbol)
    if expression == unknowns_of(system.form)[index]:
        holding = tuple(map(tuple, system.nodal.holding(t).tolist()))
        expression = _limited(system.form, expression, index, holding, form.time)
    return system.with_fields(t, fields), expression


def _covering(level: Level, readings: Sequence[Reading]) -> Level:
    """One whose grid reaches all the points, some of which may be beyond a transparent end."""
    for reading in readings if level.run.open_ends else ():
        while cover := level._uncovered(reading.arguments):
            level = level._continued(cover)
    return level


def _sweep(level: Level, readings: Sequence[Reading], accumulator: GradientAccumulator) -> bool:
    """Adds to the accumulator what these weights on the level mean. False if no sweep can say."""
    run, slot, sums = level.run, level.slot, accumulator.totals.shape[1]
    if isinstance(run, LineRun):
        assert isinstance(level.field, LineField)
        seeds = np.sum([transposed_on_lines(level.field, each, sums) for each in readings], axis=0)
        accumulator.totals += march_lines_back(run, slot, seeds, accumulator.inputs)
        return True
    if isinstance(run, GeneralRun):
        t, values = run.time_of(slot), run.all_values(slot)
        fields = [run.system.field_of(k, own, t, level.width) for k, own in enumerate(values)]
        return march_general_back(
            run, slot, _seeds(fields, values.shape, readings, sums), accumulator
        )
    assert isinstance(run, SystemRun)
    seeds = _seeds([level.field], run.values(slot).shape, readings, sums)
    return march_system_back(run, slot, seeds, accumulator)


def _seeds(
    fields: Sequence[Any], shape: tuple[int, ...], readings: Sequence[Reading], sums: int
) -> Iterator[Array]:
    """For each sum the weights on the fields' values, which together have this shape."""
    for total in range(sums):
        seed = np.zeros(shape)
        for call, weights, arguments in readings:
            own, *points = (
                x.reshape(sums, -1)[total] for x in np.broadcast_arrays(weights, *arguments)
            )
            index = unknown_index(call)
            seed[index] += transposed_interpolation(fields[index], Reading(call, own, points))
        yield seed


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
    if any(quantity.parameters) and quantity.problem.form.obstacle is not None:
        raise ProblemError(
            f"The gradient of a derivative by a parameter is a second derivative, and so there is "
            f"none by the Table {name} in a problem with an obstacle."
        )
    # Longer than a parameter's step, since an entry bears on little and rounding is no smaller.
    step = 10 * bump(np.abs(table.values).max())

    def moved(index: tuple[int, ...], by: float) -> Array:
        values = table.values.copy()
        values[index] += by
        function = NumericalFunction(name, Table(table.knots, values, table.kind))
        functions = {**members.functions, handle.name: function}
        changed = ParameterBatch(members.names, members.numbers, functions, members.places)

        def again(level: Level) -> Level:
            request = level.run.request.with_settings(sensitivities=())
            return level.on(
                run(replace(request, schedule=request.schedule._replace(members=changed)))
            )

        return quantity.mapped(again).evaluate(points)

    slopes = [
        (moved(k, step) - moved(k, -step)) / (2 * step) for k in np.ndindex(table.values.shape)
    ]
    return np.stack(slopes, axis=-1).reshape(*slopes[0].shape, *table.values.shape)
