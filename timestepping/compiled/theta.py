"""The θ-method on one axis with the whole march compiled, for one member or `WIDTH` at once.

It is `theta_step` and `TangentWorkspace` again, and tests hold them equal. Each lane takes its own
steps and meets its own events; one that has finished takes steps of no size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parabolix.assembly.line_layout import (
    AMPLITUDES,
    FIXED,
    FLOOR,
    HIGH_END,
    LOW_END,
    MOVING,
    OPEN,
    SOURCE,
    Equations,
    Exterior,
    Lines,
    Rows,
)
from parabolix.assembly.line_rows import assemble, beyond, choose_stencils, eliminate, misfits
from parabolix.operators.callback import call_python
from parabolix.operators.compilation import Array, Integers, routine, subroutine
from parabolix.operators.lanes import Lanes, any_lane, as_lanes, select
from parabolix.operators.tape import Machine
from parabolix.solvers import complementarity, twisted
from parabolix.solvers.complementarity import FAR_END_HELD, FROM_HIGH, NEGLIGIBLE
from parabolix.timestepping import contact
from parabolix.timestepping.compiled import lane as own
from parabolix.timestepping.compiled.lane import (
    BEGINS,
    CLOSING,
    FACTORIZATIONS,
    FAULT,
    FINISHES,
    FIRST_STEP,
    HELD,
    IMPLICIT,
    LARGEST,
    LONGEST,
    OPENING,
    SIZE,
    WATCHED,
    Method,
    Results,
    Schedules,
)
from parabolix.timestepping.workspace import SAME_SCALE

ABOVE_DENORMAL = 1e-200
"""Added to every right-hand side, relative to the largest value: tails that decayed to denormal
numbers would be many times slower on some processors."""
_CLEARANCE = 1e-7
_BETWEEN_REPORTS = 2**21
"""Nodes × steps, during which Ctrl-C and the progress bar have to wait."""


class Space(NamedTuple):
    """Scratch for one thread. All arrays but the last two end in an axis over the lanes."""

    bands: Array
    """For the start and for the end of a step, and for each equation."""
    work: Array
    """A right-hand side, a matrix and its factors."""
    block: Array
    gauges: Array
    lanes: NDArray[np.void]
    single: Array
    """For one lane's complementarity problem."""


@subroutine
def _explicit(bands: Lanes, state: Lanes, scale: Lanes, bias: Lanes, out: Lanes) -> None:
    for i in range(out.size):
        product = bands[0, i] * state[i] + bands[1, i] * state[i + 1] + bands[2, i] * state[i + 2]
        out[i] = state[i + 1] + bias + scale * product


@subroutine
def _add_product(bands: Lanes, state: Lanes, scale: Lanes, out: Lanes) -> None:
    for i in range(out.size):
        product = bands[0, i] * state[i] + bands[1, i] * state[i + 1] + bands[2, i] * state[i + 2]
        out[i] += scale * product


@subroutine
def _blend(a: Lanes, x: Lanes, b: Lanes, y: Lanes, out: Lanes) -> None:
    for i in range(out.size):
        out[i] = a * x[i] + b * y[i]


@subroutine
def _solve_alone(
    lane: np.void, work: Array, floor: Array, u: Array, gauges: Array, single: Array
) -> None:
    """For a lane whose sweep proved wrong."""
    for i in range(u.size):
        for k in range(4):
            single[k, i] = work[k, i]
        single[4, i] = floor[i]
    tiny = NEGLIGIBLE * gauges[LARGEST]
    solves, lane["mode"] = complementarity.solve_exactly(
        single[1:4], single[0], single[4], single[5], single[6:], tiny, lane["mode"]
    )
    gauges[FAULT], gauges[HELD] = solves == 0, lane["mode"] & FAR_END_HELD
    lane["more_solves"] += solves - 1
    for i in range(u.size):
        u[i] = single[5, i]


@routine
def march(
    machine: Machine,
    equations: Equations,
    exterior: Exterior,
    lines: Lines,
    schedules: Schedules,
    method: Method,
    rows: Rows,
    space: Space,
    results: Results,
    members: Integers,
    width: tuple[int, ...],
    report: int,
) -> None:
    """Takes the `members` in groups as long as `width`. `report` is called with the steps taken."""
    stencils, profiles = as_lanes(rows.stencils, width), as_lanes(rows.profiles, width)
    timed, states = as_lanes(rows.timed, width), as_lanes(rows.states, width)
    bands, work = as_lanes(space.bands, width), as_lanes(space.work, width)
    block, gauges = as_lanes(space.block, width), as_lanes(space.gauges, width)
    kinds, moves, lanes, ends = equations.kinds, equations.moves, space.lanes, equations.ends
    count, n, rhs, matrix, factors = len(kinds), work.shape[1], work[0], work[1:4], work[4:7]
    u, before, blend, floor = states[0], states[count], states[count + 1], profiles[0, FLOOR]
    offset, is_sampled, unreported = exterior.counts[0] + (ends[0] != FIXED), False, 0
    for expression in range(FLOOR + 1):
        for equation in range(count):
            is_sampled |= kinds[equation, expression] == MOVING
    pauses, alternates = lines.has_means and len(results.rates) > 0, not lines.has_means
    for group in range(0, members.size, len(width)):
        for k in range(len(width)):
            own.begin(lanes[k], members[group + k], schedules, space.gauges[:, k])
        is_first, steps, new, mode, prepared = True, len(block), 0, 0, np.nan
        while steps == len(block):
            steps = 0
            for k in range(len(width)):
                if space.gauges[FAULT, k]:
                    lanes[k]["leg"] = schedules.legs.shape[1] - 1
                taken = own.next_steps(lanes[k], schedules, method, pauses, space.block[..., k])
                steps, unreported = max(steps, taken), unreported + taken
            for k in range(len(width) if steps else 0):
                ahead = space.block[:steps, :, k]
                own.time_block(machine, moves, lines, lanes[k], is_first, ahead, rows.timed[..., k])
                if not is_first:
                    own.measure(rows.states[0, 1:-1, k], space.gauges[:, k])
            for step in range(steps):
                # The rows at the start of the step, and then those at its end.
                begins, old, is_constrained = any_lane(block[step, BEGINS] > 0.0), new, False
                for at in range(2):
                    tasks = CLOSING if at else OPENING | FIRST_STEP * is_first
                    for k in range(len(width) if (is_sampled if at else begins) else 0):
                        if at or is_first or space.block[step, BEGINS, k]:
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
                                method.has_obstacle,
                                space.block[step, :, k],
                                space.gauges[:, k],
                            )
                    if equations.rows_move:
                        if not (at or (begins and alternates)):
                            continue
                        new = 1 - new if at and alternates else new
                    elif at or not is_first:
                        continue
                    amplitudes = timed[AMPLITUDES, moves[AMPLITUDES] * (2 * step + at)]
                    if equations.convection:
                        choose_stencils(equations.convection, profiles[0], amplitudes[0], stencils)
                    is_faulty = False
                    for e in range(count - 1, -1, -1):
                        has_source, longest = kinds[e, SOURCE] > 0, gauges[LONGEST]
                        is_faulty = assemble(
                            profiles[e], amplitudes[e], stencils, has_source, longest, bands[new, e]
                        )
                    for side in range(2):
                        is_faulty |= misfits(ends[side], side, profiles[0], amplitudes[0])
                    gauges[FAULT] = select(is_faulty, 1.0, gauges[FAULT])
                for k in range(len(width)):
                    is_constrained |= lanes[k]["is_constrained"] > 0
                if is_first and method.has_obstacle:
                    mode = FROM_HIGH * any_lane(floor[n - 1] > floor[0])
                    for k in range(len(width)):
                        lanes[k]["mode"] = mode
                is_first, implicit = False, block[step, IMPLICIT]
                explicit, largest = block[step, SIZE] - implicit, gauges[LARGEST]
                for e in range(count):
                    state = states[e]
                    inner = state[1:-1]
                    if e and is_constrained:
                        contact.extend(before[1:-1], u[1:-1], floor, profiles[e, FLOOR], inner)
                    # A tangent's halo also has the derivatives of the weights, times the solution.
                    for side in range(2):
                        weights = timed[LOW_END + side, moves[LOW_END + side] * 2 * step]
                        halo = beyond(weights[0], state, side) + weights[e, 3]
                        state[side * (n + 1)] = (
                            halo + beyond(weights[e], before, side) if e else halo
                        )
                    _explicit(bands[old, 0], state, explicit, ABOVE_DENORMAL * largest, rhs)
                    for i in range(n if kinds[e, SOURCE] else 0):
                        rhs[i] += (
                            explicit * bands[old, e, SOURCE, i]
                            + implicit * bands[new, e, SOURCE, i]
                        )
                    if e == 0:
                        for i in range(n + 2 if count > 1 else 0):
                            before[i] = u[i]
                    elif old == new:
                        if e == 1:
                            _blend(explicit, before, implicit, u, blend)
                        _add_product(bands[new, e], blend, 0.0 * implicit + 1.0, rhs)
                    else:
                        _add_product(bands[old, e], before, explicit, rhs)
                        _add_product(bands[new, e], u, implicit, rhs)
                    low = timed[LOW_END, moves[LOW_END] * (2 * step + 1)]
                    high = timed[HIGH_END, moves[HIGH_END] * (2 * step + 1)]
                    below = low[e, 3] + beyond(low[e], u, 0) if e else low[0, 3]
                    above = high[e, 3] + beyond(high[e], u, 1) if e else high[0, 3]
                    rhs[0] += implicit * bands[new, 0, 0, 0] * below
                    rhs[n - 1] += implicit * bands[new, 0, 2, n - 1] * above
                    is_stale = e == 0 and (is_constrained or equations.matrix_moves)
                    is_stale |= e == 0 and any_lane(
                        ~(abs(implicit - prepared) <= SAME_SCALE * implicit)
                    )
                    if is_stale:
                        eliminate(bands[new, 0], low[0], high[0], implicit, matrix)
                        gauges[FACTORIZATIONS] += select(block[step, SIZE] > 0.0, 1.0, 0.0)
                        prepared = select(is_constrained, np.nan, implicit)
                    if is_constrained and e == 0:
                        complementarity.sweep(
                            matrix, rhs, floor, inner, factors[0], mode, gauges[HELD] > 0.0
                        )
                        right = complementarity.is_solution(
                            matrix, rhs, floor, inner, NEGLIGIBLE * largest
                        )
                        factors[0, 0] = select(right | (gauges[FAULT] > 0.0), 0.0, 1.0)
                        for k in range(len(width)):
                            if space.work[4, 0, k]:
                                _solve_alone(
                                    lanes[k],
                                    space.work[..., k],
                                    rows.profiles[0, FLOOR, :, k],
                                    rows.states[0, 1:-1, k],
                                    space.gauges[:, k],
                                    space.single,
                                )
                                mode = lanes[k]["mode"]
                    else:
                        if is_constrained:
                            if e == 1:
                                contact.hold_rows(u[1:-1], floor, matrix)
                            contact.hold_values(u[1:-1], floor, matrix, profiles[e, FLOOR], rhs)
                        if is_stale or (is_constrained and e == 1):
                            gauges[FAULT] = select(
                                twisted.factor(matrix, factors), gauges[FAULT], 1.0
                            )
                        twisted.solve(factors, rhs, inner)
                    state[0] = beyond(low[0], state, 0) + below
                    state[n + 1] = beyond(high[0], state, 1) + above
                for side in range(2 if is_constrained else 0):
                    if ends[side] == OPEN:
                        shortfall = (
                            gauges[WATCHED + side] - u[offset + side * (lines.nodes.shape[1] - 1)]
                        )
                        gauges[FAULT] = select(shortfall > _CLEARANCE * largest, 1.0, gauges[FAULT])
                for k in range(len(width)):
                    if space.block[step, FINISHES, k]:
                        own.keep(
                            lanes[k],
                            int(space.block[step, FINISHES, k]),
                            schedules.kept,
                            offset,
                            kinds[0, SOURCE] > 0,
                            space.bands[new, 0, :, :, k],
                            rows.states[..., k],
                            space.gauges[:, k],
                            results,
                        )
            if unreported * n >= _BETWEEN_REPORTS:
                call_python(report, unreported, 0)
                unreported = 0
