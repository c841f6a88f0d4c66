"""The gradient of the compiled θ-march: its tangent equations, transposed and marched backward.

That needs the solution in reverse order, so the march is repeated from checkpoints.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parabolix.jit.callback import call_python
from parabolix.jit.compilation import Array, Integers, inlined, routine, subroutine
from parabolix.jit.lanes import Lanes, any_lane, as_lanes
from parabolix.operators.line.layout import AMPLITUDES, FLOOR, LineEquations, RowArrays
from parabolix.solvers.tridiagonal.complementarity import FROM_HIGH
from parabolix.timestepping.compiled.theta import adjoint_step as back
from parabolix.timestepping.compiled.theta import lane as own
from parabolix.timestepping.compiled.theta import lane_adjoint
from parabolix.timestepping.compiled.theta import step as theta_step
from parabolix.timestepping.compiled.theta.adjoint_step import ADJOINT, Weights
from parabolix.timestepping.compiled.theta.lane import (
    BEGINS,
    FAULT,
    IMPLICIT,
    PREPARED,
    SIZE,
    ThetaOptions,
)
from parabolix.timestepping.compiled.theta.lane_adjoint import CONSTRAINED, Sampler
from parabolix.timestepping.compiled.theta.march import _BETWEEN_REPORTS, ThetaScratch, _advance
from parabolix.timestepping.compiled.theta.step import RHS, LaneStep, Views
from parabolix.timestepping.sensitivity.checkpoints import stride
from parabolix.timestepping.sensitivity.contact_adjoint import retract

_ABOVE_DENORMAL = 1e-100
"""Relative to the seed. The adjoint is multiplied by the solution's tails, so it needs more."""


class Jobs(NamedTuple):
    """Each is a weighted sum of one member's values on the nodes, at the kept time `slot`."""

    members: Integers
    slot: int
    seeds: Array
    values: Array
    """Receives the solution that the repeated march gave."""
    gradients: Array
    """Receives the gradients, except where that march fails."""


class Checkpoints(NamedTuple):
    """Scratch for one thread. The first three end in an axis over the lanes."""

    steps: Array
    """All of them, as in a block."""
    states: Array
    profiles: Array
    """Beside each state, those of the step before it that the sampler has `kept`."""
    positions: Integers
    """The step before which each checkpoint stands."""
    lasts: Integers
    """Each lane's step that ends at the time of its seed."""


class Stretch(NamedTuple):
    """So many steps from `first` on, and the slot of the trail for the state before them."""

    first: int
    length: int
    slot: int


@subroutine
def _copy(source: Lanes, target: Lanes) -> None:
    for i in range(source.size):
        target[i] = source[i]


@inlined
def _views(rows: RowArrays, space: ThetaScratch, width: tuple[int, ...]) -> Views:
    return Views(
        as_lanes(rows.profiles, width),
        as_lanes(rows.timed, width),
        as_lanes(rows.states, width),
        as_lanes(space.bands, width),
        as_lanes(space.work, width),
        as_lanes(space.gauges, width),
    )


@subroutine
def _changes(equations: LineEquations, views: Views, place: int) -> bool:
    """Whether the amplitudes of this step of the block and of the next differ."""
    amplitudes, change = views.timed[AMPLITUDES], 0.0
    for k in range(4 * equations.moves[AMPLITUDES]):
        change += abs(amplitudes[2 * place + 3, 0, k] - amplitudes[2 * place + 1, 0, k])
    return any_lane(change > 0.0)


@subroutine
def _forward(
    sampler: Sampler,
    rows: RowArrays,
    space: ThetaScratch,
    checkpoints: Checkpoints,
    owed: Array,
    stretch: Stretch,
    keeps_all: bool,
    width: tuple[int, ...],
) -> None:
    """Advances the state, and keeps it after each step if it `keeps_all`."""
    views, equations, lanes = _views(rows, space, width), sampler.equations, space.lanes
    stencils, steps = as_lanes(rows.stencils, width), as_lanes(checkpoints.steps, width)
    states, floor, new = as_lanes(checkpoints.states, width), views.profiles[0, FLOOR], 0
    alternates = equations.rows_move[0] and not sampler.lines.has_means
    for place in range(stretch.length):
        j, old = stretch.first + place, new
        is_fresh = place == 0 or any_lane(steps[j, BEGINS] > 0.0)
        if is_fresh:
            lane_adjoint.open_intervals(
                sampler, lanes, checkpoints.steps, j, rows.states[0], space.gauges
            )
        for at_end in range(0 if alternates and is_fresh else 1, 2):
            is_stale = is_fresh or alternates or _changes(equations, views, place - 1)
            if is_fresh or sampler.is_sampled:
                is_stale |= lane_adjoint.resample(
                    sampler, lanes, checkpoints.steps[j], at_end, False, rows.profiles[0], owed
                )
            new = 1 - new if at_end and alternates else new
            if is_stale:
                time = 2 * place + at_end
                theta_step.assemble_rows(equations, views, stencils, time, new, False)
        for k in range(len(width) if j == 0 else 0):
            mode = FROM_HIGH * any_lane(floor[floor.size - 1] > floor[0])
            lanes[k]["mode"] = lanes[k]["direction"] = mode
        implicit = steps[j, IMPLICIT]
        step = LaneStep(place, old, new, steps[j, SIZE] - implicit, implicit)
        _advance(equations, views, space, rows, step)
        if keeps_all:
            slot = stretch.slot + place + 1
            _copy(views.states[0], states[slot])
            for k in range(sampler.kept.size):
                _copy(
                    views.profiles[0, sampler.kept[k]],
                    as_lanes(checkpoints.profiles, width)[slot, k],
                )


@subroutine
def _backward(
    sampler: Sampler,
    rows: RowArrays,
    space: ThetaScratch,
    checkpoints: Checkpoints,
    owed: Weights,
    stretch: Stretch,
    jobs: Jobs,
    group: Integers,
    width: tuple[int, ...],
) -> None:
    """Takes the adjoint back through steps whose states are all on the trail."""
    views, equations, lanes = _views(rows, space, width), sampler.equations, space.lanes
    stencils, steps = as_lanes(rows.stencils, width), as_lanes(checkpoints.steps, width)
    weights = Weights(
        as_lanes(owed.profiles, width),
        as_lanes(owed.timed, width),
        as_lanes(owed.vectors, width),
        as_lanes(owed.bias, width),
    )
    states, adjoint = as_lanes(checkpoints.states, width), weights.vectors[ADJOINT]
    bands, floor, offset = views.bands[0, 0], views.profiles[0, FLOOR], sampler.offset
    alternates, is_fresh = equations.rows_move[0] and not sampler.lines.has_means, True
    for place in range(stretch.length - 1, -1, -1):
        j, slot = stretch.first + place, stretch.slot + place
        before, after, implicit = states[slot], states[slot + 1], steps[j, IMPLICIT]
        explicit, has_floor = steps[j, SIZE] - implicit, any_lane(steps[j, CONSTRAINED] > 0.0)
        begins = any_lane(steps[j, BEGINS] > 0.0)
        if begins:
            # The trail holds the state before a date's events.
            before = views.states[0]
            _copy(states[slot], before)
            lane_adjoint.open_intervals(
                sampler, lanes, checkpoints.steps, j, rows.states[0], space.gauges
            )
            theta_step.close_halo(equations, views, 2 * place, 0, before)
        for k in range(len(width)):
            if checkpoints.lasts[k] == j:
                owed.bias[0, k] = _ABOVE_DENORMAL
                for i in range(jobs.seeds.shape[1]):
                    owed.vectors[ADJOINT, offset + i, k] = jobs.seeds[group[k], i]
                    jobs.values[group[k], i] = checkpoints.states[slot + 1, offset + i, k]
        for at_end in range(1, -1 if alternates else 0, -1):
            # Rows that alternate are left at this step's end by the start of the next.
            is_stale = is_fresh or (not at_end if alternates else _changes(equations, views, place))
            if is_fresh or sampler.is_sampled:
                is_stale |= lane_adjoint.resample(
                    sampler,
                    lanes,
                    checkpoints.steps[j],
                    at_end,
                    True,
                    rows.profiles[0],
                    owed.profiles,
                )
            for k in range(sampler.kept.size):
                _copy(
                    as_lanes(checkpoints.profiles, width)[slot + 1, k],
                    views.profiles[0, sampler.kept[k]],
                )
            time = 2 * place + at_end
            if is_stale:
                theta_step.assemble_rows(equations, views, stencils, time, 0, False)
            if at_end:
                back.open_halo(equations, views, weights, time, after)
                back.solve_back(equations, views, weights, time, implicit, after, has_floor)
            back.weigh_rows(
                views,
                weights,
                stencils,
                sampler.wanted,
                equations.moves[AMPLITUDES] * time,
                before,
                explicit * (0.0 if alternates and at_end else 1.0),
                after,
                implicit * float(at_end),
            )
        back.multiply_back(views.work[RHS], bands, explicit, adjoint)
        back.open_halo(equations, views, weights, 2 * place, before)
        if has_floor:
            retract(before[1:-1], after[1:-1], floor, 1.0, weights.profiles[FLOOR], adjoint[1:-1])
        if begins:
            lane_adjoint.close_intervals(
                sampler,
                lanes,
                checkpoints.steps[j],
                checkpoints.states[slot],
                owed.vectors[ADJOINT],
            )
        is_fresh = begins


@routine
def march_back(
    sampler: Sampler,
    method: ThetaOptions,
    rows: RowArrays,
    space: ThetaScratch,
    checkpoints: Checkpoints,
    owed: Weights,
    jobs: Jobs,
    order: Integers,
    width: tuple[int, ...],
    report: int,
) -> None:
    """Takes the jobs in this `order`, in groups as long as `width`; a lane idles on -1 - job.

    `report` is called with the steps that have been taken back.
    """
    lanes, gauges, block = space.lanes, space.gauges, len(space.block)
    states, u = as_lanes(checkpoints.states, width), as_lanes(rows.states, width)[0]
    adjoint, unreported = as_lanes(owed.vectors, width)[ADJOINT], 0
    for first_job in range(0, order.size, len(width)):
        group, end = order[first_job:], 0
        for k in range(len(width)):
            row = jobs.members[group[k]] if group[k] >= 0 else -1 - jobs.members[-1 - group[k]]
            own.begin(lanes[k], row, sampler.schedules, gauges[:, k])
            checkpoints.lasts[k] = lane_adjoint.begin(
                sampler,
                method,
                lanes[k],
                k,
                jobs.slot,
                checkpoints.steps[..., k],
                rows.stencils[..., k],
            )
            end, owed.bias[0, k] = max(end, checkpoints.lasts[k] + 1), 0.0
        for i in range(u.size):
            adjoint[i] = states[0, i] = 0.0
        depth = checkpoints.positions[0] = 0
        while end > 0:
            start, free = checkpoints.positions[depth], len(states) - 1 - depth
            fits = end - start <= free
            stop = end if fits else start + stride(end - start, free)
            blocks = (stop - start + block - 1) // block
            _copy(states[depth], u)
            for turn in range(2 * blocks if fits else blocks):
                first = start + block * min(turn, 2 * blocks - 1 - turn)
                stretch = Stretch(first, min(block, stop - first), depth + first - start)
                steps = checkpoints.steps[first : first + stretch.length]
                if turn != blocks:
                    lane_adjoint.load_block(sampler, lanes, steps, first == 0, rows.timed)
                for k in range(len(width)):
                    gauges[PREPARED, k] = np.nan
                if turn < blocks:
                    _forward(sampler, rows, space, checkpoints, owed.profiles, stretch, fits, width)
                else:
                    _backward(sampler, rows, space, checkpoints, owed, stretch, jobs, group, width)
                    lane_adjoint.settle_block(sampler, lanes, steps, owed.timed)
                    unreported += stretch.length * len(width)
                if unreported * u.size >= _BETWEEN_REPORTS or block * u.size >= _BETWEEN_REPORTS:
                    call_python(report, unreported, 0)
                    unreported = 0
            if fits:
                end, depth = start, depth - 1
            else:
                depth += 1
                checkpoints.positions[depth] = stop
                _copy(u, states[depth])
        for k in range(len(width)):
            for expression in range(FLOOR + 1):
                lane_adjoint.settle(
                    sampler, lanes[k], k, expression, owed.profiles[expression, :, k]
                )
            for i in range(
                jobs.gradients.shape[1] if group[k] >= 0 and not gauges[FAULT, k] else 0
            ):
                jobs.gradients[group[k], i] = sampler.gradients[k, i]
