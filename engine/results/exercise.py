"""Repeats a march on one axis to trace where a bound starts and stops binding."""

from __future__ import annotations

from functools import partial

import numpy as np

from parabolix.assembly.bounds import bound_values
from parabolix.assembly.discretization import Discretization
from parabolix.engine.lines import march_lines
from parabolix.engine.run import GridSolution, SystemSolution, run_system
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.timestepping.free_boundary import Trace, note_edges
from parabolix.timestepping.intervals import Step
from parabolix.timestepping.march import Observers

_EDGES_EXPECTED = 3
"""For each level. If there prove to be more, the march is repeated with room for all."""


@np.errstate(all="ignore")
def trace_exercise(run: GridSolution, unknown: int) -> tuple[Array, Array]:
    """The time of each level, and a row of its free boundaries that is padded with NaN."""
    form, schedule = run.schedule.form, run.schedule
    limits = [limit for limit in form.limits if limit.unknown == unknown]
    if len(form.space) > 1 or not limits:
        raise ProblemError("An exercise boundary needs a 1-D problem with an obstacle.")
    span = abs(schedule.times[0, -1] - schedule.starts[0])
    rows = (1 + _EDGES_EXPECTED) * (1 + run.statistics().steps)
    while True:
        level = np.empty((4, run.nodes[0].size))
        trace = Trace(
            unknown, limits[0].side, span, level, np.empty((rows, 2)), np.zeros(1, np.int64)
        )
        _fill(run, trace)
        if trace.total[0] <= rows:
            break
        rows = trace.total[0]
    times, positions = trace.found[: trace.total[0]].T
    if run.open_ends:
        positions = run.open_ends.bound.raw(run.open_ends.position, [positions], times)
    is_level = np.isnan(trace.found[: trace.total[0], 1])
    firsts, levels = np.flatnonzero(is_level), np.cumsum(is_level) - 1
    places = np.arange(times.size) - firsts[levels] - 1
    points = np.full((firsts.size, max(1, places.max(initial=0) + 1)), np.nan)
    points[levels[~is_level], places[~is_level]] = positions[~is_level]
    return times[is_level], points


def _fill(run: GridSolution, trace: Trace) -> None:
    request = run.request.with_settings(sensitivities=(), keeps_rates=False)
    if not isinstance(run, SystemSolution):
        march_lines(request, trace)
    elif run.schedule.form.is_steady:
        _note_step(run.system, trace, Step(np.inf, np.inf, 1.0), run.states[0])
    else:
        prepared, trace.level[0] = request.prepare(run.method), run.nodes[0][0]
        run_system(
            request,
            prepared,
            Observers(at_step=partial(_note_step, prepared[0], trace), trace=trace),
        )


def _note_step(system: Discretization, trace: Trace, step: Step, u: Array) -> None:
    """For a step in Python. The multiplier is how much faster the bound moves than the equation."""
    form, (nodes,), t = system.form, system.all_nodes, 0.0 if system.form.is_steady else step.end
    holding = [form.limits[k] for k in system.dates.holding(t)]
    limit = next((b for b in holding if (b.unknown, b.side) == (trace.unknown, trace.side)), None)
    if limit is None:
        note_edges(trace, step.end, 0)
        return
    (picks,), rate = system.rates(u, t, trace.unknown)
    x, level = nodes[picks], trace.level[:, : rate.size]
    bound = bound_values(system.bound, limit, [x], t)
    rise = (
        0.0
        if form.is_steady
        else (bound - bound_values(system.bound, limit, [x], step.start)) / step.size
    )
    level[:] = x, system.on_nodes(u, t)[trace.unknown, picks], bound, rise - rate
    note_edges(trace, step.end, x.size)
