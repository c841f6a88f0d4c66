"""The θ-method on one axis with the whole march compiled, for one member or `WIDTH` at once.

Tests hold it equal to the scheme `Theta` and to `TangentWorkspace`. Each lane takes its own
steps and meets its own events; one that has finished takes steps of no size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parabolix.jit.callback import call_python
from parabolix.jit.compilation import Array, Integers, routine, subroutine
from parabolix.jit.lanes import any_lane, as_lanes, select
from parabolix.operators.line.layout import (
    CEILING,
    FIXED,
    FLOOR,
    MOVING,
    OPEN,
    SOURCE,
    ExteriorLayers,
    LineEquations,
    Lines,
    RowArrays,
)
from parabolix.operators.tapes.interpreter import Machine
from parabolix.solvers.tridiagonal import complementarity
from parabolix.solvers.tridiagonal.complementarity import FAR_END_HELD, FROM_HIGH, NEGLIGIBLE
from parabolix.solvers.tridiagonal.two_sided import solve_two_sided
from parabolix.timestepping.compiled.theta import lane as own
from parabolix.timestepping.compiled.theta import step as theta_step
from parabolix.timestepping.compiled.theta.lane import (
    BEGINS,
    CLOSING,
    END,
    FAULT,
    FINISHES,
    FIRST_STEP,
    HELD,
    IMPLICIT,
    INEXACT,
    LARGEST,
    OPENING,
    SIZE,
    WATCHED,
    Results,
    Schedules,
    ThetaOptions,
)
from parabolix.timestepping.compiled.theta.step import FACTORS, MATRIX, RHS, LaneStep, Views
from parabolix.timestepping.free_boundary import Trace, note_edges

_CLEARANCE = 1e-7
_BETWEEN_REPORTS = 2**21
"""Nodes × steps, during which Ctrl-C and the progress bar have to wait."""


class SingleLane(NamedTuple):
    """Room for one lane's complementarity problem. A lone lane lends its own arrays."""

    system: Array
    """The right-hand side and the matrix."""
    bounds: Array
    x: Array
    work: Array


class ThetaScratch(NamedTuple):
    """Scratch for one thread. The first four arrays end in an axis over the lanes."""

    bands: Array
    """For the start and for the end of a step, and for each equation."""
    work: Array
    block: Array
    gauges: Array
    lanes: NDArray[np.void]
    single: SingleLane


@subroutine
def _solve_alone(space: ThetaScratch, rows: RowArrays, k: int, has_ceiling: bool) -> int:
    """Solves for a lane whose sweep proved wrong. Gives the mode to try next time."""
    lane, (system, bounds, x, work), gauges = space.lanes[k], space.single, space.gauges[:, k]
    rhs, matrix, tiny = system[RHS], system[MATRIX:], NEGLIGIBLE * gauges[LARGEST]
    for i in range(x.size):
        for row in range(FACTORS):
            system[row, i] = space.work[row, i, k]
        for side in range(1 + has_ceiling):
            bounds[side, i] = rows.profiles[0, FLOOR + side, i, k]
    if has_ceiling:
        solves, mode = solve_two_sided(matrix, rhs, bounds, x, work, tiny, lane["mode"])
    else:
        solves, mode = complementarity.solve_exactly(
            matrix, rhs, bounds[0], x, work, tiny, lane["mode"]
        )
    gauges[FAULT], gauges[HELD], lane["mode"] = solves == 0, mode & FAR_END_HELD, mode
    lane["more_solves"] += solves - 1
    for i in range(x.size):
        rows.states[0, i + 1, k] = x[i]
    return mode


@subroutine
def _trace(
    space: ThetaScratch, rows: RowArrays, nodes: Array, offset: int, step: LaneStep, trace: Trace
) -> None:
    """Notes the free boundaries of the first lane, if it has taken a step of any size."""
    block, u, rhs = space.block[step.place, :, 0], rows.states[0, :, 0], space.work[RHS, :, 0]
    bands, bound = space.bands[step.new, 0, :, :, 0], rows.profiles[0, FLOOR + trace.side, :, 0]
    level, first, last = trace.level, max(1 - offset, 0), min(rhs.size + 1 - offset, nodes.size)
    if block[SIZE] == 0:
        return
    # Slices that start at the first node keep the loop free of negative indices.
    skipped = first + offset - 1
    below, here, above, rhs, bound = (
        u[skipped:],
        u[skipped + 1 :],
        u[skipped + 2 :],
        rhs[skipped:],
        bound[skipped:],
    )
    lower, diagonal, upper = bands[0, skipped:], bands[1, skipped:], bands[2, skipped:]
    x, implicit, inverse, n = nodes[first:], block[IMPLICIT], 1 / block[SIZE], last - first
    for j in range(n):
        rate = lower[j] * below[j] + diagonal[j] * here[j] + upper[j] * above[j]
        level[0, j], level[1, j], level[2, j] = x[j], here[j], bound[j]
        level[3, j] = (here[j] - implicit * rate - rhs[j]) * inverse
    # The right-hand sides of the end rows hold their halos already.
    level[3, 0] = level[3, n - 1] = 0.0
    note_edges(trace, block[END], n)


@subroutine
def _advance(
    equations: LineEquations, views: Views, space: ThetaScratch, rows: RowArrays, step: LaneStep
) -> bool:
    """Gives whether a bound holds in any lane."""
    lanes, matrix, is_bounded = space.lanes, views.work[MATRIX:FACTORS], False
    for lane in lanes:
        is_bounded |= lane["is_constrained"] > 0
    mode = lanes[0]["direction"]
    for e in range(len(equations.kinds)):
        theta_step.fill_system(equations, views, step, e, is_bounded)
        if e or not is_bounded:
            theta_step.solve(equations, views, step, e, is_bounded, mode)
        elif not theta_step.sweep(equations, views, step, mode):
            theta_step.complete_matrix(views, step)
            for k in range(len(lanes)):
                if space.gauges[INEXACT, k]:
                    used = _solve_alone(space, rows, k, equations.bounds > 1)
                    lanes[0]["direction"], mode = used & FROM_HIGH, -1
        elif any_lane(abs(matrix[0, 0]) + abs(matrix[2, matrix.shape[1] - 1]) > 0.0):
            mode = -1  # A sweep's factors leave out the corners.
        theta_step.close_halo(equations, views, 2 * step.place + 1, e, views.states[0])
    return is_bounded


@subroutine
def _watch_open_ends(ends: tuple[int, int], views: Views, first: int, last: int) -> None:
    """The solution must clear the obstacle there unaided."""
    gauges = views.gauges
    for side in range(2):
        if ends[side] == OPEN:
            shortfall = gauges[WATCHED + side] - views.states[0, last if side else first]
            gauges[FAULT] = select(shortfall > _CLEARANCE * gauges[LARGEST], 1.0, gauges[FAULT])


@routine
def march(
    machine: Machine,
    equations: LineEquations,
    exterior: ExteriorLayers,
    lines: Lines,
    schedules: Schedules,
    method: ThetaOptions,
    rows: RowArrays,
    space: ThetaScratch,
    results: Results,
    trace: Trace,
    members: Integers,
    width: tuple[int, ...],
    report: int,
) -> None:
    """Takes the `members` in groups as long as `width`. `report` is called with the steps taken."""
    stencils, block = as_lanes(rows.stencils, width), as_lanes(space.block, width)
    views = Views(
        as_lanes(rows.profiles, width),
        as_lanes(rows.timed, width),
        as_lanes(rows.states, width),
        as_lanes(space.bands, width),
        as_lanes(space.work, width),
        as_lanes(space.gauges, width),
    )
    kinds, moves, lanes, floor = equations.kinds, equations.moves, space.lanes, views.profiles[0]
    offset, is_sampled, unreported = exterior.counts[0] + (equations.ends[0] != FIXED), False, 0
    for expression in range(CEILING + 1):
        for equation in range(len(kinds)):
            is_sampled |= kinds[equation, expression] == MOVING
    pauses, rows_move = lines.has_means and len(results.rates) > 0, equations.rows_move[0]
    # Means hold for a whole step; other moving rows differ at its two ends.
    alternates = rows_move and not lines.has_means
    for group in range(0, members.size, len(width)):
        for k in range(len(width)):
            own.begin(lanes[k], members[group + k], schedules, space.gauges[:, k])
        is_first, steps, new = True, len(block), 0
        while steps == len(block):
            steps = 0
            for k in range(len(width)):
                if space.gauges[FAULT, k]:
                    lanes[k]["interval"] = schedules.time_intervals.shape[1] - 1
                taken = own.next_steps(lanes[k], schedules, method, pauses, space.block[..., k])
                steps, unreported = max(steps, taken), unreported + taken
            for k in range(len(width) if steps else 0):
                ahead = space.block[:steps, :, k]
                own.time_block(machine, moves, lines, lanes[k], is_first, ahead, rows.timed[..., k])
                if not is_first:
                    own.measure(rows.states[0, 1:-1, k], space.gauges[:, k])
            for place in range(steps):
                begins, old = any_lane(block[place, BEGINS] > 0.0), new
                for at_end in range(2):
                    tasks = CLOSING if at_end else OPENING | FIRST_STEP * is_first
                    for k in range(len(width) if (is_sampled if at_end else begins) else 0):
                        if at_end or is_first or space.block[place, BEGINS, k]:
                            own.prepare_step(
                                machine,
                                equations,
                                exterior,
                                lines,
                                schedules,
                                rows,
                                lanes[k],
                                k,
                                tasks,
                                space.block[place, :, k],
                                space.gauges[:, k],
                            )
                    new = 1 - new if at_end and alternates else new
                    if (rows_move or is_first) if at_end else (begins and alternates):
                        is_partial, time = not (is_first or alternates), 2 * place + at_end
                        if not (is_partial and not is_sampled and theta_step.repeats(views, time)):
                            theta_step.assemble_rows(
                                equations, views, stencils, time, new, is_partial
                            )
                if is_first and equations.bounds:
                    mode = FROM_HIGH * any_lane(floor[FLOOR, floor.shape[1] - 1] > floor[FLOOR, 0])
                    for lane in lanes:
                        lane["mode"] = lane["direction"] = mode
                is_first, implicit = False, block[place, IMPLICIT]
                step = LaneStep(place, old, new, block[place, SIZE] - implicit, implicit)
                if _advance(equations, views, space, rows, step):
                    last = offset + lines.nodes.shape[1] - 1
                    _watch_open_ends(equations.ends, views, offset, last)
                if trace.level.size:
                    _trace(space, rows, lines.nodes[0], offset, step, trace)
                for k in range(len(width) if any_lane(block[place, FINISHES] > 0.0) else 0):
                    if space.block[place, FINISHES, k]:
                        own.keep(
                            lanes[k],
                            int(space.block[place, FINISHES, k]),
                            schedules.kept,
                            offset,
                            kinds[0, SOURCE] > 0,
                            space.bands[new, 0, :, :, k],
                            rows.states[..., k],
                            space.gauges[:, k],
                            results,
                        )
            if unreported * stencils.shape[2] >= _BETWEEN_REPORTS:
                call_python(report, unreported, 0)
                unreported = 0
