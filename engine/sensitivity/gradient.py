"""The gradient of a quantity by its parameters and tables, from a backward sweep of each level."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from parabolix.assembly.linear.discretization import BandedDiscretization
from parabolix.assembly.sensitivity.accumulator import GradientAccumulator, Reading
from parabolix.assembly.sensitivity.interpolation import transposed_interpolation
from parabolix.assembly.sensitivity.linear import reached
from parabolix.assembly.sensitivity.tangent import bump
from parabolix.engine.results.extrapolation import Extrapolation
from parabolix.engine.results.level import Level
from parabolix.engine.run import LineSolution, SystemSolution, run, run_system
from parabolix.engine.sensitivity.line_adjoint import is_reversible, march_lines_back
from parabolix.engine.sensitivity.system_adjoint import march_system_back
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.operators.table import Table
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.binding.knots import table_of
from parabolix.symbolic.binding.parameters import NumericalFunction
from parabolix.symbolic.calculus.calls import is_handle, unknown_index
from parabolix.symbolic.calculus.tangent import bears_on_jumps, has_tangent
from parabolix.symbolic.calculus.variations import Inputs, moves_dates

_SWEEP_COSTS = {"line": 0.5, "compiled": 8.0, "stepped": 2.0}
"""The cost of one adjoint solve, in forward sensitivity solves. On a line eight go side by side;
any other is stepped in Python, even where the march itself is compiled."""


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
    if isinstance(quantity.finest.run, LineSolution) and not is_reversible(quantity.solved.form):
        if not any(map(is_handle, inputs_of(quantity))):
            return {}  # The kernel's tangents are quicker than a sweep in Python.
        if members.count > 1:
            return _swept_one_by_one(quantity, points, weights)
        quantity = quantity.mapped(
            lambda level: level.on(run_system(level.run.request.with_settings(sensitivities=())))
        )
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
            for reading in readings:
                level = level.covering(reading.arguments)
            if not _sweep(level, own, accumulator):
                return {}
    return accumulator.by_name()


def _swept_one_by_one(
    quantity: Extrapolation, points: Sequence[Array], weights: Array
) -> dict[str, Array]:
    schedule, found = quantity.finest.run.schedule, []
    for rows in ([k] for k in range(quantity.members.count)):
        own = quantity.take(rows, schedule.take(rows))
        found.append(swept(own, [x[rows] for x in points], weights[rows]))
    names = set.intersection(*map(set, found))
    return {name: np.concatenate([each[name] for each in found]) for name in names}


def _within_reach(quantity: Extrapolation) -> Inputs:
    form, members = quantity.solved.form, quantity.members
    inputs = tuple(
        symbol
        for symbol in inputs_of(quantity)
        if has_tangent(form, members, symbol)
        and not (is_handle(symbol) and bears_on_jumps(form, symbol))
    )
    for each in (level.run for level in quantity.levels):
        if isinstance(each, SystemSolution) and isinstance(each.system, BandedDiscretization):
            inputs = reached(each.system, inputs)
    return inputs


def _is_worth_sweeping(quantity: Extrapolation, inputs: Inputs, sums: int) -> bool:
    """Each sum takes a sweep of its own, while a few parameters' tangents serve all points."""
    run = quantity.finest.run
    if any(map(is_handle, inputs)) or quantity.members.count > 1:
        return bool(inputs)
    is_compiled = isinstance(run, SystemSolution) and run.statistics().compiled_steps > 0
    cost = _SWEEP_COSTS[
        "line" if isinstance(run, LineSolution) else "compiled" if is_compiled else "stepped"
    ]
    return len(inputs) > cost * sums


def by_tangent(quantity: Extrapolation, parameter: sp.Symbol, points: Sequence[Array]) -> Array:
    """As `diff`. If the parameter has a tangent, one march gives those of the others as well."""
    form, members, by = quantity.solved.form, quantity.members, (*quantity.derivatives, parameter)
    expected = [s for s in quantity.problem.parameters if has_tangent(form, members, s)]
    levels, gain, component = quantity.levels, quantity.gain, quantity.component
    return Extrapolation(quantity.problem, levels, gain, by, expected, component).evaluate(points)


def _read(quantity: Extrapolation) -> tuple[BoundProblem, sp.Expr]:
    """The expression that gives the quantity within its bounds, with all that it calls."""
    bound, expression = quantity.expression()
    for limit in quantity.limits() if quantity.finest.run.method.uses_newton else ():
        expression = (sp.Min if limit.side else sp.Max)(expression, limit.expression)
    return bound, expression


def _sweep(level: Level, readings: Sequence[Reading], accumulator: GradientAccumulator) -> bool:
    """Adds to the accumulator what these weights on the level mean. False if no sweep can say."""
    run, sums = level.run, accumulator.totals.shape[1]

    def seeds(readings: Iterable[Reading], sums: int) -> Array:
        """The weights on the values, by unknown, member, sum and node."""
        shape = len(run.schedule.form.components), len(run.nodes[0]), sums
        found = np.zeros((*shape, *(x.shape[1] for x in run.nodes)))
        for reading in readings:
            unknown = unknown_index(reading.call)
            found[unknown] += transposed_interpolation(level.interpolant(unknown), reading, sums)
        return found

    def of_sum(reading: Reading, index: int) -> Reading:
        arrays = np.broadcast_arrays(reading.weights, *reading.arguments)
        weights, *arguments = (each.reshape(sums, -1)[index] for each in arrays)
        return Reading(reading.call, weights, arguments)

    if isinstance(run, LineSolution):
        accumulator.totals += march_lines_back(
            run, level.slot, seeds(readings, sums)[0], accumulator.inputs
        )
        return True
    assert isinstance(run, SystemSolution)
    each = (seeds((of_sum(r, k) for r in readings), 1)[:, 0, 0] for k in range(sums))
    return march_system_back(run, level.slot, each, accumulator)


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
    if any(quantity.parameters) and quantity.problem.form.limits:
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
