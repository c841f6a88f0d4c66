"""One θ-step of a solution and of its tangents, in all lanes at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parabolix.jit.compilation import inlined, subroutine
from parabolix.jit.lanes import Lanes, any_lane, select
from parabolix.operators.line.layout import (
    AMPLITUDES,
    FIXED,
    FLOOR,
    HIGH_END,
    LOW_END,
    SOURCE,
    WRAPPED,
    LineEquations,
)
from parabolix.operators.line.rows import (
    assemble,
    beyond,
    choose_stencils,
    end_rows,
    inner_rows,
    misfits,
)
from parabolix.operators.tolerances import ABOVE_DENORMAL, NOISE, SAME_SCALE
from parabolix.solvers.tridiagonal import complementarity, rings
from parabolix.solvers.tridiagonal.complementarity import NEGLIGIBLE
from parabolix.timestepping.compiled.theta.lane import (
    FACTORIZATIONS,
    FAULT,
    HELD,
    INEXACT,
    LARGEST,
    LONGEST,
    PREPARED,
)
from parabolix.timestepping.sensitivity import contact

_STIFF = 1e5
"""With no fixed end, a step of so many diffusion times of a cell loses as many roundings of the
mean. A round of iterative refinement wins them back."""
RHS, MATRIX, FACTORS = 0, 1, 4
"""The first row of each in the work array."""


class Views(NamedTuple):
    """Arrays of `RowArrays` and `ThetaScratch`, each entry of which holds all lanes.

    After the equations' own states come the solution before the step, and a blend of the two.
    """

    profiles: Lanes
    timed: Lanes
    states: Lanes
    bands: Lanes
    work: Lanes
    gauges: Lanes


class LaneStep(NamedTuple):
    """A step's place in the block, the bands at its start and its end, and its two parts."""

    place: int
    old: int
    new: int
    explicit: Lanes
    implicit: Lanes


@subroutine
def assemble_rows(
    equations: LineEquations, views: Views, stencils: Lanes, time: int, slot: int, is_partial: bool
) -> None:
    """Fills a slot of the bands for a time of the block; if `is_partial`, only those that move."""
    profiles, gauges = views.profiles, views.gauges
    amplitudes, is_faulty = views.timed[AMPLITUDES, equations.moves[AMPLITUDES] * time], False
    if equations.convection:
        choose_stencils(equations.convection, profiles[0], amplitudes[0], stencils)
    for e in range(len(equations.kinds) - 1, -1, -1):
        if equations.rows_move[e] or equations.convection or not is_partial:
            has_source, bands = equations.kinds[e, SOURCE] > 0, views.bands[slot, e]
            is_faulty = assemble(
                profiles[e], amplitudes[e], stencils, has_source, gauges[LONGEST], bands
            ) & (e == 0)
    for side in range(2):
        is_faulty |= misfits(equations.ends[side], side, profiles[0], amplitudes[0])
    gauges[FAULT] = select(is_faulty, 1.0, gauges[FAULT])


@subroutine
def repeats(views: Views, time: int) -> bool:
    """Whether the amplitudes are those of the step before, as between the pillars of a curve."""
    now, before = views.timed[AMPLITUDES, time], views.timed[AMPLITUDES, max(time - 2, 0)]
    is_same = time >= 2
    for e in range(len(now)):
        for k in range(SOURCE + 1):
            is_same &= not any_lane(~(abs(now[e, k] - before[e, k]) <= 0.0))
    return is_same


@subroutine
def _product(bands: Lanes, state: Lanes, i: int) -> Lanes:
    return bands[0, i] * state[i] + bands[1, i] * state[i + 1] + bands[2, i] * state[i + 2]


@subroutine
def _add_product(bands: Lanes, state: Lanes, scale: Lanes, out: Lanes) -> None:
    for i in range(out.size):
        out[i] += scale * _product(bands, state, i)


@subroutine
def _drive(views: Views, step: LaneStep, e: int) -> None:
    """Adds to a tangent's right-hand side the derivative of the rows, times the solution."""
    count, rhs = len(views.states) - 2, views.work[RHS]
    u, before, blend = views.states[0], views.states[count], views.states[count + 1]
    if step.old != step.new:
        _add_product(views.bands[step.old, e], before, step.explicit, rhs)
        _add_product(views.bands[step.new, e], u, step.implicit, rhs)
        return
    for i in range(u.size if e == 1 else 0):
        blend[i] = step.explicit * before[i] + step.implicit * u[i]
    _add_product(views.bands[step.new, e], blend, 0.0 * step.implicit + 1.0, rhs)


@inlined
def _halo_weights(equations: LineEquations, views: Views, side: int, time: int) -> Lanes:
    tape = HIGH_END if side else LOW_END
    return views.timed[tape, equations.moves[tape] * time]


@subroutine
def _given_halo(weights: Lanes, e: int, u: Lanes, side: int) -> Lanes:
    """What does not come from the equation's own unknowns. For a tangent, u gives some of it."""
    return weights[e, 3] + beyond(weights[e], u, side) if e else weights[0, 3]


@subroutine
def close_halo(equations: LineEquations, views: Views, time: int, e: int, u: Lanes) -> None:
    """Brings an equation's halo up to date; u is the solution at that time of the block."""
    state = views.states[e]
    if equations.ends[0] == WRAPPED:
        state[0], state[state.size - 1] = state[state.size - 2], state[1]
        return
    for side in range(2):
        weights = _halo_weights(equations, views, side, time)
        halo = beyond(weights[0], state, side) + _given_halo(weights, e, u, side)
        state[side * (state.size - 1)] = halo


@inlined
def _sides(equations: LineEquations) -> int:
    """How many of the profiles for the floor and the ceiling are filled."""
    return 2 if equations.bounds > 1 else 1


@subroutine
def fill_system(
    equations: LineEquations, views: Views, step: LaneStep, e: int, is_bounded: bool
) -> None:
    """An equation's right-hand side, and with the solution's the two end rows of the matrix."""
    states, rhs, count = views.states, views.work[RHS], len(equations.kinds)
    state, u, before, n = states[e], states[0], states[count if e else 0], rhs.size
    old, new = views.bands[step.old], views.bands[step.new]
    for side in range(_sides(equations) if e and is_bounded else 0):
        bound, held = views.profiles[0, FLOOR + side], views.profiles[e, FLOOR + side]
        contact.extend(before[1:-1], u[1:-1], bound, 1.0 - 2.0 * side, held, state[1:-1])
    close_halo(equations, views, 2 * step.place, e, before)
    rows, bias = old[0], ABOVE_DENORMAL * views.gauges[LARGEST]
    for i in range(n):
        rhs[i] = state[i + 1] + bias + step.explicit * _product(rows, state, i)
    for i in range(n if equations.kinds[e, SOURCE] else 0):
        rhs[i] += step.explicit * old[e, SOURCE, i] + step.implicit * new[e, SOURCE, i]
    if e:
        _drive(views, step, e)
    for i in range(n + 2 if e == 0 and count > 1 else 0):
        states[count, i] = u[i]
    for side in range(2):
        i, weights = side * (n - 1), _halo_weights(equations, views, side, 2 * step.place + 1)
        rhs[i] += step.implicit * new[0, 2 * side, i] * _given_halo(weights, e, u, side)
        if e == 0:
            end_rows(new[0], weights[0], side, step.implicit, views.work[MATRIX:FACTORS])


@subroutine
def complete_matrix(views: Views, step: LaneStep) -> None:
    inner_rows(views.bands[step.new, 0], step.implicit, views.work[MATRIX:FACTORS])


@subroutine
def _count_factorization(gauges: Lanes, step: LaneStep, prepared: Lanes) -> None:
    gauges[FACTORIZATIONS] += select(step.explicit + step.implicit > 0.0, 1.0, 0.0)
    gauges[PREPARED] = prepared


@subroutine
def sweep(equations: LineEquations, views: Views, step: LaneStep, mode: int) -> bool:
    """The solution above its floor. False if some lane is `INEXACT`, or has passed its ceiling."""
    work, gauges = views.work, views.gauges
    is_right = complementarity.sweep(
        work[MATRIX:FACTORS],
        views.bands[step.new, 0],
        (1.0, step.implicit),
        work[RHS],
        views.profiles[0, FLOOR],
        views.states[0][1:-1],
        work[FACTORS:],
        mode,
        gauges[HELD] > 0.0,
        NEGLIGIBLE * gauges[LARGEST],
    )
    x, ceiling = views.states[0][1:-1], views.profiles[0, FLOOR + _sides(equations) - 1]
    for i in range(x.size if equations.bounds > 1 else 0):
        is_right &= x[i] <= ceiling[i]
    _count_factorization(gauges, step, np.nan * step.implicit)
    gauges[INEXACT] = select(is_right | (gauges[FAULT] > 0.0), 0.0, 1.0)
    return not any_lane(gauges[INEXACT] > 0.0)


@subroutine
def _residual(equations: LineEquations, views: Views, step: LaneStep) -> None:
    """The residual of the solution's step, in differences, which are exact where it is flat."""
    rhs, after, before = views.work[RHS], views.states[0], views.states[len(equations.kinds)]
    close_halo(equations, views, 2 * step.place + 1, 0, after)
    for i in range(rhs.size):
        rhs[i] = before[i + 1] - after[i + 1]
    for at_end in range(2):
        u, size = (after, step.implicit) if at_end else (before, step.explicit)
        rows = views.bands[step.new if at_end else step.old, 0]
        for i in range(rhs.size):
            reaction = rows[0, i] + rows[1, i] + rows[2, i]
            reaction = select(abs(reaction) > NOISE * abs(rows[1, i]), reaction, 0.0)
            rate = rows[0, i] * (u[i] - u[i + 1]) + rows[2, i] * (u[i + 2] - u[i + 1])
            rate += rows[SOURCE, i] if equations.kinds[0, SOURCE] else 0.0 * rate
            rhs[i] += size * (rate + reaction * u[i + 1])


@subroutine
def solve(
    equations: LineEquations, views: Views, step: LaneStep, e: int, is_bounded: bool, mode: int
) -> None:
    """A linear solve: for a tangent, or for a solution with no bound.

    `mode` is that of the solution's sweep if a tangent can use its factors, and else negative.
    """
    work, gauges, x = views.work, views.gauges, views.states[e][1:-1]
    rhs, matrix, factors = work[RHS], work[MATRIX:FACTORS], work[FACTORS:]
    u, floor, held = views.states[0][1:-1], views.profiles[0, FLOOR], views.profiles[e, FLOOR]
    if is_bounded and mode >= 0:
        contact.follow_sweep(u, floor, held, factors, rhs, x, mode, gauges[HELD] > 0.0)
        return
    is_stale, is_ring = e == 1, equations.ends[0] == WRAPPED
    last_side = _sides(equations) - 1 if is_bounded else -1
    if not is_bounded:
        is_same = abs(step.implicit - gauges[PREPARED]) <= SAME_SCALE * step.implicit
        is_stale = e == 0 and (equations.matrix_moves or any_lane(~is_same))
    if is_stale:
        complete_matrix(views, step)
        for side in range(last_side, -1, -1):
            contact.hold_rows(u, views.profiles[0, FLOOR + side], 1.0 - 2.0 * side, matrix)
        if not is_bounded:
            _count_factorization(gauges, step, step.implicit)
        gauges[FAULT] = select(rings.factor(matrix, factors, is_ring), gauges[FAULT], 1.0)
    for side in range(last_side, -1, -1):
        bound, held = views.profiles[0, FLOOR + side], views.profiles[e, FLOOR + side]
        contact.hold_values(u, bound, 1.0 - 2.0 * side, matrix, held, rhs)
    rounds, middle = 1, views.bands[step.new, 0, 1, x.size // 2]
    if e == 0 and min(equations.ends) > FIXED and any_lane(-step.implicit * middle > _STIFF):
        rounds = 2
        for i in range(x.size + 2):
            views.states[len(equations.kinds), i] = views.states[0, i]
    for again in range(rounds):
        if again:
            _residual(equations, views, step)
        rings.solve(factors, rhs, rhs if again else x, is_ring)
        for i in range(x.size if again else 0):
            x[i] += rhs[i]
