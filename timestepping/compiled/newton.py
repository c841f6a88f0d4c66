"""The θ-method with Newton's method on one axis, in one compiled loop.

It solves the equations of `solvers/newton.py`. A step that it cannot take is left to the scheme in
Python, which pivots, and knows what to say.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parabolix.operators.compilation import Array, Integers, routine, subroutine
from parabolix.operators.dynamics import NEGATIVE, STEP_TAPE, Dynamics, Flags, Line, run_zones
from parabolix.operators.tape import Machine
from parabolix.solvers.blocks import DIAGONAL, solve_blocks, solve_ring
from parabolix.solvers.newton import LEAST_DAMPING, MOST_ITERATIONS, ROUNDING, TOLERANCE
from parabolix.solvers.protocol import Statistics
from parabolix.timestepping.schedule import Block

MOST_HALVINGS = 20
FAST_GROWTH, LARGE_CHANGE = 0.75, 0.1
"""A step is too long if its implicit part times a reaction's growth is above the first, where it also
changes the solution by the second share of its largest value."""
_HALVINGS_HERE = 10
_NODES_AND_STEPS_AT_ONCE = 2**22
_FAR_SHARE = 1e-6


class Space(NamedTuple):
    """The first six are (unknowns, nodes)."""

    rhs: Array
    x: Array
    last: Array
    update: Array
    residual: Array
    held: Array
    """1 where a limit holds the value, and else 0."""
    before: Array
    sizes: Array
    bands: Array
    row: Array
    folded: Array
    doubled: Array
    counts: Integers
    """Steps and solves."""


@subroutine
def _copy(source: Array, target: Array) -> None:
    for k in range(source.shape[0]):
        a, b = source[k], target[k]
        for i in range(a.size):
            b[i] = a[i]


@subroutine
def _evaluate(machine: Machine, line: Line, x: Array, t: float) -> None:
    n, taps = x.shape[1], len(line.taps)
    for k in range(taps):
        row, values, offset = machine.rows[k], x[line.taps[k, 0]], line.taps[k, 1]
        if abs(offset) == 2:  # Only an end reads so far.
            row[0 if offset > 0 else n - 1] = values[2 if offset > 0 else n - 3]
            continue
        inner, source = row[1:], values[1 + offset :]
        for i in range(n - 2):
            inner[i] = source[i]
        row[0], row[n - 1] = values[offset % n], values[(n - 1 + offset) % n]
    for k in range(len(line.shift_nodes)):
        row = machine.rows[taps + k]
        for i in range(n):
            row[i] = 0.0
            for j in range(line.shift_nodes.shape[1]):
                index = line.shift_nodes[k, j, i]
                row[i] += line.shift_weights[k, j, i] * x[index // n, index % n]
    run_zones(machine, STEP_TAPE, line.starts, t)


@subroutine
def _measure(x: Array, sizes: Array) -> None:
    """As `Dynamics.sizes`, from a sample of the nodes."""
    n = x.shape[1]
    for k in range(len(x)):
        sizes[k] = 0.0
        for i in range(0, n, 1 + n // 64):
            sizes[k] = max(
                sizes[k], abs(x[k, i]) * (1.0 if n // 4 <= i < n - n // 4 else _FAR_SHARE)
            )


@subroutine
def _defect(rows: Array, line: Line, holding: Flags, scale: float, space: Space) -> int:
    """Fills in the residual, and counts the values for which it is too large."""
    unmet = 0
    for zone in range(line.starts.size - 1):
        first, count = line.starts[zone], line.starts[zone + 1] - line.starts[zone]
        for k in range(len(space.x)):
            mass = 0.0 if line.is_algebraic[zone, k] else 1.0
            own, size = scale if mass else 1.0, space.sizes[k]
            rate, slope = (
                rows[line.rates[zone, k]][first:],
                rows[line.entries[zone, k, k, DIAGONAL]][first:],
            )
            x, rhs, residual = space.x[k][first:], space.rhs[k][first:], space.residual[k][first:]
            tolerance = TOLERANCE * (mass or 1.0 * (count == 1))
            if not (holding[k, 0] or holding[k, 1]):
                for i in range(count):
                    residual[i] = r = mass * (x[i] - rhs[i]) - own * rate[i]
                    allowed = tolerance * (abs(x[i]) + size) + 2 * ROUNDING * abs(
                        own * slope[i] * x[i]
                    )
                    unmet += not abs(r) <= allowed < np.inf
                continue
            floor, ceiling = (
                rows[line.limits[zone, k, 0]][first:],
                rows[line.limits[zone, k, 1]][first:],
            )
            held, has_floor, has_ceiling = space.held[k][first:], holding[k, 0], holding[k, 1]
            for i in range(count):
                r, diagonal = mass * (x[i] - rhs[i]) - own * rate[i], mass - own * slope[i]
                low, high = (
                    floor[i] if has_floor else -np.inf,
                    ceiling[i] if has_ceiling else np.inf,
                )
                reached = x[i] - r / diagonal
                is_held = (reached < low) | (reached > high)
                gap = x[i] - (low if reached < low else high)
                held[i], residual[i] = is_held, gap if is_held else r
                allowed = TOLERANCE * (abs(x[i]) + size)
                allowed = (
                    allowed
                    if is_held
                    else allowed * (tolerance > 0) + 2 * ROUNDING * abs(diagonal * x[i])
                )
                unmet += not ((abs(residual[i]) <= allowed) & (high >= low - 1e-12 * abs(low)))
    return unmet


@subroutine
def _norm(rows: Array, line: Line, scale: float, residual: Array) -> float:
    """With each row divided by its diagonal."""
    total = 0.0
    for zone in range(line.starts.size - 1):
        for k in range(len(residual)):
            slope, own = rows[line.entries[zone, k, k, DIAGONAL]], residual[k]
            weight = 1.0 if line.is_algebraic[zone, k] else scale
            for i in range(line.starts[zone], line.starts[zone + 1]):
                total += abs(own[i]) / (1 + abs(weight * slope[i]))
    return total


@subroutine
def _solve(rows: Array, line: Line, holding: Flags, scale: float, space: Space) -> None:
    """For the update."""
    count, n = space.x.shape
    for zone in range(line.starts.size - 1):
        first, width = line.starts[zone], line.starts[zone + 1] - line.starts[zone]
        reach = 2 if width == 1 else 1
        for k in range(count):
            mass = 0.0 if line.is_algebraic[zone, k] else 1.0
            own, held = -scale if mass else -1.0, space.held[k][first:]
            for j in range(count):
                for band in range(DIAGONAL - reach, DIAGONAL + reach + 1):
                    slope, out = (
                        rows[line.entries[zone, k, j, band]][first:],
                        space.bands[band, k, j][first:],
                    )
                    unit = 1.0 * (band == DIAGONAL and j == k)
                    for i in range(width):
                        entry = mass * unit + (own * slope[i] if abs(slope[i]) < np.inf else 0.0)
                        out[i] = unit if held[i] else entry
    _copy(space.residual, space.update)
    if line.is_cyclic:
        solve_ring(space.bands, space.update, space.folded, space.doubled, space.row)
    else:
        solve_blocks(space.bands, space.update, space.row)
    space.counts[1] += 1


@subroutine
def _move(space: Space, damping: float) -> int:
    """From the last iterate. Counts the values whose update is not negligible."""
    moved = 0
    for k in range(len(space.x)):
        x, last, update, size = space.x[k], space.last[k], space.update[k], space.sizes[k]
        for i in range(x.size):
            x[i] = last[i] - damping * update[i]
            moved += not abs(update[i]) <= TOLERANCE * (abs(last[i]) + size)
    return moved


@subroutine
def _newton(
    machine: Machine, line: Line, holding: Flags, t: float, scale: float, space: Space
) -> bool:
    """The machine holds the evaluation at `space.x`, before and after."""
    rows = machine.rows
    _defect(rows, line, holding, scale, space)
    norm = np.inf
    for _ in range(MOST_ITERATIONS + (0 if line.is_smooth else space.x.shape[1])):
        _solve(rows, line, holding, scale, space)
        _copy(space.x, space.last)
        damping = 1.0
        while True:
            moved = _move(space, damping)
            _evaluate(machine, line, space.x, t)
            unmet = _defect(rows, line, holding, scale, space)
            if unmet == 0 or (moved == 0 and line.is_smooth):
                return True
            latest = _norm(rows, line, scale, space.residual)
            if latest < (norm if line.is_smooth else np.inf):
                break
            damping /= 2
            if damping < LEAST_DAMPING:
                return False
        norm = latest
    return False


@subroutine
def _is_sound(rows: Array, line: Line, size: float, space: Space) -> bool:
    """Whether nothing watched has turned negative, and the step has not outrun a growth."""
    zones = line.starts.size - 1
    for w in range(line.watched.shape[1]):
        least = largest = 0.0
        for zone in range(zones):
            values = rows[line.watched[zone, w]]
            for i in range(line.starts[zone], line.starts[zone + 1]):
                least, largest = min(least, values[i]), max(largest, values[i])
        if least < -NEGATIVE * largest:
            return False
    fast = 0
    for zone in range(zones):
        for k in range(len(space.x)):
            growth = rows[line.growths[zone, k]][line.starts[zone] :]
            for i in range(
                0 if line.is_algebraic[zone, k] else line.starts[zone + 1] - line.starts[zone]
            ):
                fast += size * growth[i] > FAST_GROWTH
    leap = largest = 0.0
    for zone in range(zones if fast else 0):
        for k in range(len(space.x)):
            for i in range(line.starts[zone], line.starts[zone + 1]):
                largest = max(largest, abs(space.before[k, i]))
                if (
                    size * rows[line.growths[zone, k], i] > FAST_GROWTH
                    and not line.is_algebraic[zone, k]
                ):
                    leap = max(leap, abs(space.x[k, i] - space.before[k, i]))
    return not leap > LARGE_CHANGE * largest > 0


@subroutine
def _step(
    machine: Machine,
    line: Line,
    holding: Flags,
    end: float,
    size: float,
    theta: float,
    space: Space,
) -> bool:
    rows = machine.rows
    for zone in range(line.starts.size - 1):
        first, weight = line.starts[zone], (1 - theta) * size
        for k in range(len(space.x)):
            rate, x = rows[line.rates[zone, k]][first:], space.x[k][first:]
            rhs, before = space.rhs[k][first:], space.before[k][first:]
            for i in range(line.starts[zone + 1] - first):
                rhs[i], before[i] = x[i] + weight * rate[i] if weight else x[i], x[i]
    _measure(space.x, space.sizes)
    if not line.is_autonomous:
        _evaluate(machine, line, space.x, end)
    if not (
        _newton(machine, line, holding, end, theta * size, space)
        and _is_sound(rows, line, theta * size, space)
    ):
        return False
    for zone in range(line.starts.size - 1):
        first = line.starts[zone]
        for k in range(len(space.x)):
            for side in range(2):
                limit, x, way = (
                    rows[line.limits[zone, k, side]][first:],
                    space.x[k][first:],
                    1 - 2 * side,
                )
                for i in range(line.starts[zone + 1] - first if holding[k, side] else 0):
                    is_held = (space.held[k, first + i] > 0) & (
                        abs(x[i] - limit[i]) <= 1e-11 * abs(x[i])
                    )
                    x[i] = limit[i] if is_held | (way * x[i] < way * limit[i]) else x[i]
    return True


@routine
def _advance(
    machine: Machine, line: Line, holding: Flags, block: Block, theta: float, u: Array, space: Space
) -> int:
    """Gives the number of steps taken, after which u holds the level."""
    _copy(u, space.x)
    _evaluate(machine, line, u, block.times[0])
    for k in range(block.sizes.size):
        start, end, own = block.times[k], block.times[k + 1], 1.0 if block.damped[k] else theta
        # The step is `whole` units long. A piece that fails is halved, as by `NewtonWorkspace`.
        whole = piece = 1 << _HALVINGS_HERE
        done = taken = 0
        while done < whole:
            t = end if done + piece == whole else start + (end - start) * (done + piece) / whole
            if _step(machine, line, holding, t, block.sizes[k] * piece / whole, own, space):
                done, taken = done + piece, taken + 1
                piece = done & -done
            elif piece == 1:
                return k
            else:
                _copy(space.before, space.x)
                _evaluate(machine, line, space.x, start + (end - start) * done / whole)
                piece //= 2
        _copy(space.x, u)
        space.counts[0] += taken
    return int(block.sizes.size)


class CompiledNewton:
    def __init__(
        self, dynamics: Dynamics, machine: Machine, line: Line, theta: float, statistics: Statistics
    ) -> None:
        self._dynamics, self._machine, self._line = dynamics, machine, line
        self._theta, self._statistics = theta, statistics
        count, n = line.rates.shape[1], int(line.starts[-1])
        size, half = (2 * count, (n + 1) // 2) if line.is_cyclic else (count, 0)
        self._space = Space(
            *np.zeros((7, count, n)),
            sizes=np.empty(count),
            bands=np.zeros((5, count, count, n)),
            row=np.empty((size, 5 * size + 1)),
            folded=np.empty((5, size, size, half)),
            doubled=np.empty((size, half)),
            counts=np.zeros(2, np.int64),
        )

    def block_length(self) -> int:
        return max(1, _NODES_AND_STEPS_AT_ONCE // self._space.x.size)

    def advance(self, block: Block, u: Array, _: Array) -> int:
        """Takes the block's steps in place, up to any that fails. Gives their number."""
        dynamics, space, statistics = self._dynamics, self._space, self._statistics
        values, holding = dynamics.expand(u, block.times[0]), dynamics.holding(block.times[0])
        space.counts[:], space.held[:] = 0, 0.0
        done = _advance(self._machine, self._line, holding, block, self._theta, values, space)
        u[:] = dynamics.gather(values)
        steps, solves = space.counts.tolist()
        statistics.steps += steps
        statistics.compiled_steps += steps
        statistics.factorizations += solves
        statistics.linear_solves += solves
        return done
