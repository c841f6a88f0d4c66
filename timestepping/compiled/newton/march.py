"""The θ-method or TR-BDF2 with Newton's method on one axis, in one compiled loop.

A step that it cannot take is left to the scheme in Python, which pivots, and knows what to say.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parabolix.jit.compilation import Array, routine, subroutine
from parabolix.operators.nonlinear import Flags, LineTables
from parabolix.operators.storage import is_covered, most_negative
from parabolix.operators.system import System
from parabolix.operators.tapes.fused import Fused
from parabolix.operators.tapes.interpreter import Machine
from parabolix.operators.tolerances import NEGATIVE
from parabolix.solvers.guards import guards_for
from parabolix.solvers.protocol import Statistics
from parabolix.timestepping.compiled.newton.level import (
    STEPS,
    NewtonEquations,
    NewtonScratch,
    copy,
    evaluate,
    solve_level,
    store_level,
)
from parabolix.timestepping.compiled.newton.tangents import begin_tangents, finish_tangents
from parabolix.timestepping.free_boundary import NO_TRACE, Trace, note_edges
from parabolix.timestepping.intervals import Block
from parabolix.timestepping.schemes.trbdf2 import GAMMA, STAGE_WEIGHT

FAST_GROWTH, LARGE_CHANGE = 0.75, 0.1
"""A step is too long if its implicit part times a reaction's growth is above the first, where it
also changes the solution by the second share of its largest value."""
_SHORTEST = 1 << 10
"""A step is cut into at most so many pieces here."""
_NODES_AND_STEPS_AT_ONCE = 2**22


class Stage(NamedTuple):
    """The weights of the old rate and of the new. If it `is_two`, a BDF2 stage follows."""

    explicit: float
    implicit: float
    is_two: bool


@subroutine
def _stage(theta: float, is_damped: bool, size: float) -> Stage:
    """θ is NaN for TR-BDF2."""
    if theta != theta and not is_damped:
        return Stage(GAMMA / 2 * size, GAMMA / 2 * size, True)
    theta = 1.0 if is_damped else theta
    return Stage((1 - theta) * size, theta * size, False)


@subroutine
def _turns_negative(rows: Array, line: LineTables) -> bool:
    """Whether something watched dips too far below zero. Those that do not update their peaks."""
    for k in range(line.watched.shape[1]):
        below, peak = 0, line.peaks[k]
        for zone in range(line.starts.size - 1):
            values = rows[line.watched[zone, k]][line.starts[zone] :]
            for i in range(line.starts[zone + 1] - line.starts[zone]):
                below += (values[i] < 0) | (values[i] > peak)
        least, largest = 0.0, peak if peak > 0 else 0.0
        for zone in range(line.starts.size - 1 if below else 0):
            values = rows[line.watched[zone, k]]
            for i in range(line.starts[zone], line.starts[zone + 1]):
                least, largest = min(least, values[i]), max(largest, values[i])
        if least < -NEGATIVE * largest:
            return True
        line.peaks[k] = largest if largest > peak else peak
    return False


@subroutine
def _outruns_growth(rows: Array, line: LineTables, scale: float, space: NewtonScratch) -> bool:
    x, before = space.x, space.before
    leap = largest = 0.0
    for zone in range(line.starts.size - 1):
        first, count = line.starts[zone], line.starts[zone + 1] - line.starts[zone]
        for k in range(len(x)):
            growth, fast = rows[line.growths[zone, k]][first:], 0
            capacity = space.capacity[k][first:]
            for i in range(0 if line.is_algebraic[zone, k] else count):
                fast += scale * growth[i] > FAST_GROWTH * capacity[i]
            for i in range(count if fast else 0):
                if scale * growth[i] > FAST_GROWTH * capacity[i]:
                    leap = max(leap, abs(x[k, first + i] - before[k, first + i]))
    for k in range(len(x) if leap else 0):
        for i in range(x.shape[1]):
            largest = max(largest, abs(before[k, i]))
    return bool(leap > LARGE_CHANGE * largest > 0)


@subroutine
def _onto_limits(rows: Array, line: LineTables, holding: Flags, space: NewtonScratch) -> None:
    """Exactly, where the iteration has left a rounding error."""
    for zone in range(line.starts.size - 1):
        first, count = line.starts[zone], line.starts[zone + 1] - line.starts[zone]
        for k in range(len(space.x)):
            x, held = space.x[k][first:], space.held[k][first:]
            for side in range(2):
                limit, way = rows[line.limits[zone, k, side]][first:], 1 - 2 * side
                for i in range(count if holding[k, side] else 0):
                    x[i] = limit[i] if (held[i] == way) | (way * x[i] < way * limit[i]) else x[i]


@subroutine
def _implicit(equations: NewtonEquations, t: float, scale: float, space: NewtonScratch) -> bool:
    """Solves for a level or a stage, and says if it is sound."""
    rows, line = equations.machine.rows, equations.line
    if not line.is_autonomous:
        evaluate(equations, space.x, t)
    if not solve_level(equations, t, scale, space) or _turns_negative(rows, line):
        return False
    for k in range(len(space.x) if line.storage.knots.size else 0):
        if not is_covered(line.storage, space.places[k], space.x[k]):
            return False
        if most_negative(space.capacity[k]) >= 0:
            return False
    _onto_limits(rows, line, equations.holding, space)
    return True


@subroutine
def _step(
    equations: NewtonEquations, start: float, end: float, stage: Stage, space: NewtonScratch
) -> bool:
    rows, line = equations.machine.rows, equations.line
    for zone in range(line.starts.size - 1):
        first = line.starts[zone]
        for k in range(len(space.x)):
            rate, x = rows[line.rates[zone, k]][first:], space.x[k][first:]
            rhs, before = space.rhs[k][first:], space.before[k][first:]
            stored = space.stored[k][first:]
            for i in range(line.starts[zone + 1] - first):
                rhs[i], before[i] = stored[i] + stage.explicit * rate[i], x[i]
    begin_tangents(equations, stage.explicit, space)
    if stage.is_two:
        copy(space.stored, space.first_stored)
        if not _implicit(equations, start + GAMMA * (end - start), stage.implicit, space):
            return False
        for k in range(len(space.x)):
            rhs, stored, earlier = space.rhs[k], space.stored[k], space.first_stored[k]
            for i in range(rhs.size):
                rhs[i] = (1 - STAGE_WEIGHT) * earlier[i] + STAGE_WEIGHT * stored[i]
    if not _implicit(equations, end, stage.implicit, space):
        return False
    if _outruns_growth(rows, line, stage.implicit, space):
        return False
    finish_tangents(equations, stage.implicit, space)
    return True


@subroutine
def _trace(equations: NewtonEquations, stage: Stage, space: NewtonScratch, trace: Trace) -> None:
    """Puts the level of a step that has been taken into the trace."""
    rows, line, k, level = equations.machine.rows, equations.line, trace.unknown, trace.level
    size = stage.implicit + (0.0 if stage.is_two else stage.explicit)
    holds = equations.holding[k, trace.side]
    for zone in range(line.starts.size - 1):
        rate, bound = rows[line.rates[zone, k]], rows[line.limits[zone, k, trace.side]]
        for i in range(line.starts[zone], line.starts[zone + 1]):
            level[1, i], level[2, i] = space.x[k, i], bound[i] if holds else np.nan
            multiplier = (space.stored[k, i] - space.rhs[k, i] - stage.implicit * rate[i]) / size
            level[3, i] = 0.0 if line.is_algebraic[zone, k] else multiplier / space.capacity[k, i]


@subroutine
def _copy_all(source: Array, target: Array) -> None:
    for k in range(len(source)):
        copy(source[k], target[k])


@routine
def _advance(
    equations: NewtonEquations,
    block: Block,
    theta: float,
    u: Array,
    w: Array,
    space: NewtonScratch,
    levels: Array,
    trace: Trace,
) -> int:
    """Gives the number of steps taken, after which u holds the level and w its tangents.

    A `levels` that is not empty receives each level, and then no step is taken in pieces.
    """
    copy(u, space.x)
    _copy_all(w, space.tangents)
    evaluate(equations, u, block.times[0])
    store_level(equations.line.storage, space)
    for k in range(block.sizes.size):
        start, end = block.times[k], block.times[k + 1]
        # A piece that fails is halved, as by `NewtonWorkspace`.
        piece, done, taken = _SHORTEST, 0, 0
        while done < _SHORTEST:
            since = start + (end - start) * done / _SHORTEST
            until = end - (end - start) * (_SHORTEST - done - piece) / _SHORTEST
            stage = _stage(theta, block.damped[k], block.sizes[k] * piece / _SHORTEST)
            if _step(equations, since, until, stage, space):
                done, taken = done + piece, taken + 1
                if done == _SHORTEST and trace.level.size:
                    _trace(equations, stage, space, trace)
                    note_edges(trace, end, u.shape[1])
                piece = done & -done
                continue
            if piece == _SHORTEST:
                copy(space.before, u)
                _copy_all(space.tangents, w)
            if piece == 1 or len(levels):
                return k
            copy(space.before, space.x)
            evaluate(equations, space.x, since)
            store_level(equations.line.storage, space)
            piece //= 2
        space.counts[STEPS] += taken
        if len(levels):
            copy(space.x, levels[k])
    copy(space.x, u)
    _copy_all(space.tangents, w)
    return int(block.sizes.size)


def compiled_newton(
    systems: Sequence[System], theta: float | None, work: Statistics, trace: Trace = NO_TRACE
) -> CompiledNewton | None:
    """The kernel for a system and those of its tangents, if their tapes allow one.

    Without a θ it takes the steps of TR-BDF2.
    """
    assert systems[0].nonlinear is not None
    tapes = systems[0].nonlinear.line()
    theta = np.nan if theta is None else float(theta)
    return None if tapes is None else CompiledNewton(systems, tapes, theta, work, trace)


class CompiledNewton:
    def __init__(
        self,
        systems: Sequence[System],
        tapes: tuple[Machine, Fused, LineTables],
        theta: float,
        work: Statistics,
        trace: Trace,
    ) -> None:
        assert systems[0].nonlinear is not None
        self._nonlinear, self._tangents, self._trace = systems[0].nonlinear, systems[1:], trace
        self._tapes, self._theta, self._statistics = tapes, theta, work
        line = tapes[-1]
        count, n = line.rates.shape[1], int(line.starts[-1])
        size, half = (2 * count, (n + 1) // 2) if line.is_cyclic else (count, 0)
        x, before, rhs, update, residual, held = np.zeros((6, count, n))
        self._space = NewtonScratch(
            x=x,
            before=before,
            rhs=rhs,
            update=update,
            residual=residual,
            held=held,
            stored=x if self._nonlinear.storage is None else np.empty((count, n)),
            capacity=np.ones((count, n)),
            stiffness=np.empty((count, n)),
            first_stored=np.empty((count, n)),
            places=np.arange(count * n).reshape(count, n),
            sizes=np.empty(count),
            bands=np.zeros((5, count, count, n)),
            row=np.empty((size, 5 * size + 1)),
            folded=np.empty((5, size, size, half)),
            doubled=np.empty((size, half)),
            tangents=np.empty((len(self._tangents), count, n)),
            tangent_rhs=np.empty((len(self._tangents), count, n)),
            guards=guards_for(self._nonlinear.guard_kinds),
            guarded=np.empty((2, line.guards.shape[1], n)),
            shares=np.empty(n),
            counts=np.zeros(2, np.int64),
        )

    def block_length(self) -> int:
        return max(1, _NODES_AND_STEPS_AT_ONCE // self._space.x.size)

    def advance(self, block: Block, u: Array, w: Array) -> int:
        """Takes the block's steps in place, up to any that fails. Gives their number."""
        return self._take(block, u, w, np.empty((0, *self._space.x.shape)))

    def levels(self, block: Block, u: Array) -> list[Array]:
        """The level after each of the block's steps from u, up to any that would be halved."""
        levels = np.empty((block.sizes.size, *self._space.x.shape))
        return [
            self._nonlinear.gather(each)
            for each in levels[: self._take(block, u.copy(), np.empty((0, u.size)), levels)]
        ]

    def _take(self, block: Block, u: Array, w: Array, levels: Array) -> int:
        nonlinear, space, statistics = self._nonlinear, self._space, self._statistics
        values = nonlinear.expand(u, block.times[0])
        nonlinear.widen_storage(block.times[0], u)
        (machine, fused, line), holding = self._tapes, nonlinear.holding(block.times[0])
        line = line._replace(storage=nonlinear.storage) if nonlinear.storage else line
        equations = NewtonEquations(machine, fused, line, holding)
        space.counts[:], space.held[:] = 0, 0.0
        slopes = np.empty(space.tangents.shape)
        for own, system, row in zip(slopes, self._tangents, w, strict=True):
            own[:] = system.expand(row, block.times[0])
        done = _advance(equations, block, self._theta, values, slopes, space, levels, self._trace)
        for vector, own in zip((u, *w), (values, *slopes), strict=True):
            vector[:] = nonlinear.gather(own)
        steps, solves = space.counts.tolist()
        statistics.steps += steps
        statistics.compiled_steps += steps
        statistics.factorizations += solves
        statistics.linear_solves += solves
        return done
