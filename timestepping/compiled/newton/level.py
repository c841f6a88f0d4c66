"""Newton's method for one level on one axis, as `solvers/newton.py` has it, but compiled."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parabolix.jit.callback import NODES_BETWEEN_CHECKS, check_signals
from parabolix.jit.compilation import Array, Integers, subroutine
from parabolix.operators.nonlinear import FAR_SHARE, Flags, LineTables, run_step
from parabolix.operators.storage import Storage, follow_storage, keep_diagonal_positive, store
from parabolix.operators.tapes.fused import Fused
from parabolix.operators.tapes.interpreter import Machine
from parabolix.operators.tolerances import NOISE
from parabolix.solvers.guards import Guards, arm, crossing, shorten
from parabolix.solvers.newton import LEAST_DAMPING, MOST_ITERATIONS, TOLERANCE
from parabolix.solvers.tridiagonal.blocks import DIAGONAL, solve_blocks, solve_ring

STEPS, SOLVES = range(2)
_SAMPLES = 64


class NewtonEquations(NamedTuple):
    machine: Machine
    fused: Fused
    line: LineTables
    holding: Flags
    """For each unknown, whether its floor holds and whether its ceiling does."""


class NewtonScratch(NamedTuple):
    """Up to `places`, they are (unknowns, nodes)."""

    x: Array
    before: Array
    rhs: Array
    update: Array
    residual: Array
    held: Array
    """1 where the floor holds the value, −1 where the ceiling does, and else 0."""
    stored: Array
    capacity: Array
    """Without a storage, `stored` is x itself and the capacity is 1."""
    stiffness: Array
    first_stored: Array
    """What the level before stores."""
    places: Integers
    sizes: Array
    bands: Array
    row: Array
    folded: Array
    doubled: Array
    tangents: Array
    tangent_rhs: Array
    """The tangents and their right-hand sides have a first axis over the parameters."""
    guards: Guards
    guarded: Array
    """The values of the guards before an update and after it, and `shares` what is left of it."""
    shares: Array
    counts: Integers
    """The counts of `STEPS` and `SOLVES`."""


@subroutine
def copy(source: Array, target: Array) -> None:
    for k in range(source.shape[0]):
        own, other = source[k], target[k]
        for i in range(own.size):
            other[i] = own[i]


@subroutine
def evaluate(equations: NewtonEquations, x: Array, t: float) -> None:
    line, rows, n = equations.line, equations.machine.rows, x.shape[1]
    for k in range(len(line.taps)):
        row, values, offset = rows[k], x[line.taps[k, 0]], line.taps[k, 1]
        if abs(offset) == 2:  # Only an end reads so far.
            row[0 if offset > 0 else n - 1] = values[2 if offset > 0 else n - 3]
            continue
        inner, source = row[1:], values[1 + offset :]
        for i in range(n - 2):
            inner[i] = source[i]
        row[0], row[n - 1] = values[offset % n], values[(n - 1 + offset) % n]
    for k in range(len(line.shifted)):
        row, values = rows[len(line.taps) + k], x[line.shifted[k]]
        for j in range(line.shift_nodes.shape[1]):
            nodes, weights = line.shift_nodes[k, j], line.shift_weights[k, j]
            for i in range(n):
                row[i] = (row[i] if j else 0.0) + weights[i] * values[nodes[i]]
    run_step(equations.machine, equations.fused, line.starts, t, line.is_autonomous)


@subroutine
def store_level(storage: Storage, space: NewtonScratch) -> None:
    for k in range(len(space.x) if storage.knots.size else 0):
        store(storage, space.places[k], space.x[k], space.stored[k], space.capacity[k])


@subroutine
def _measure(x: Array, sizes: Array) -> None:
    """As `NonlinearOperator.sizes`, from a sample of the nodes."""
    n = x.shape[1]
    for k in range(len(x)):
        sizes[k] = 0.0
        for i in range(0, n, 1 + n // _SAMPLES):
            share = 1.0 if n // 4 <= i < n - n // 4 else FAR_SHARE
            sizes[k] = max(sizes[k], share * abs(x[k, i]))


@subroutine
def _defect(
    rows: Array, line: LineTables, holding: Flags, scale: float, space: NewtonScratch
) -> int:
    """Fills in the residual, and counts the values for which it is too large."""
    unmet = 0
    for zone in range(line.starts.size - 1):
        first, count = line.starts[zone], line.starts[zone + 1] - line.starts[zone]
        for k in range(len(space.x)):
            mass, weight = (0.0, 1.0) if line.is_algebraic[zone, k] else (1.0, scale)
            # An equation without a time derivative is not in the units of its unknown.
            tolerance, size = TOLERANCE if mass or count == 1 else 0.0, space.sizes[k]
            rate = rows[line.rates[zone, k]][first:]
            slope = rows[line.entries[zone, k, k, DIAGONAL]][first:]
            x, rhs = space.x[k][first:], space.rhs[k][first:]
            residual, held = space.residual[k][first:], space.held[k][first:]
            stored, capacity = space.stored[k][first:], space.capacity[k][first:]
            has_floor, has_ceiling = holding[k, 0], holding[k, 1]
            if not (has_floor or has_ceiling):
                for i in range(count):
                    residual[i] = r = mass * (stored[i] - rhs[i]) - weight * rate[i]
                    noise = NOISE * (2 * abs(weight * slope[i] * x[i]) + mass * abs(stored[i]))
                    allowed = tolerance * capacity[i] * (abs(x[i]) + size) + noise
                    unmet += not ((abs(r) <= allowed) & (allowed < np.inf))
                continue
            floor = rows[line.limits[zone, k, 0]][first:]
            ceiling = rows[line.limits[zone, k, 1]][first:]
            for i in range(count):
                r = mass * (stored[i] - rhs[i]) - weight * rate[i]
                diagonal = mass * capacity[i] - weight * slope[i]
                low = floor[i] if has_floor else -np.inf
                high = ceiling[i] if has_ceiling else np.inf
                reached = x[i] - r / diagonal
                held[i] = side = 1.0 if reached < low else -1.0 if reached > high else 0.0
                residual[i] = r = x[i] - low if side > 0 else x[i] - high if side < 0 else r
                noise = 0.0 if side else NOISE * (2 * abs(diagonal * x[i]) + mass * abs(stored[i]))
                share = TOLERANCE if side else tolerance * capacity[i]
                allowed = share * (abs(x[i]) + size) + noise
                is_ordered = high >= low - TOLERANCE * abs(low)
                unmet += not ((abs(r) <= allowed) & (allowed < np.inf) & is_ordered)
    return unmet


@subroutine
def _norm(rows: Array, line: LineTables, scale: float, space: NewtonScratch) -> float:
    """With each row divided by its diagonal."""
    total = 0.0
    for zone in range(line.starts.size - 1):
        for k in range(len(space.x)):
            slope, own = rows[line.entries[zone, k, k, DIAGONAL]], space.residual[k]
            weight = 1.0 if line.is_algebraic[zone, k] else scale
            for i in range(line.starts[zone], line.starts[zone + 1]):
                total += abs(own[i]) / (space.capacity[k, i] + abs(weight * slope[i]))
    return total


@subroutine
def _is_finite(values: Array) -> bool:
    faults = 0
    for k in range(len(values)):
        own = values[k]
        for i in range(own.size):
            faults += not abs(own[i]) < np.inf
    return faults == 0


@subroutine
def solve_for_update(rows: Array, line: LineTables, scale: float, space: NewtonScratch) -> None:
    """For the update. The slopes by shifted values are left out, so those lag by an iteration."""
    for zone in range(line.starts.size - 1):
        first, width = line.starts[zone], line.starts[zone + 1] - line.starts[zone]
        reach = 2 if width == 1 else 1
        for k in range(len(space.x)):
            mass, weight = (0.0, -1.0) if line.is_algebraic[zone, k] else (1.0, -scale)
            held, capacity = space.held[k][first:], space.capacity[k][first:]
            for j in range(len(space.x)):
                for band in range(DIAGONAL - reach, DIAGONAL + reach + 1):
                    slope = rows[line.entries[zone, k, j, band]][first:]
                    out, unit = space.bands[band, k, j][first:], 1.0 * (band == DIAGONAL and j == k)
                    for i in range(width):
                        entry = weight * slope[i] if abs(slope[i]) < np.inf else 0.0
                        out[i] = unit if held[i] else entry + mass * unit * capacity[i]
    copy(space.residual, space.update)
    if line.is_cyclic:
        solve_ring(space.bands, space.update, space.folded, space.doubled, space.row)
    else:
        solve_blocks(space.bands, space.update, space.row)
    space.counts[SOLVES] += 1


@subroutine
def _move(space: NewtonScratch, share: float) -> int:
    """By this share of the update. Counts the values whose update is not negligible."""
    moved = 0
    for k in range(len(space.x)):
        x, update, size = space.x[k], space.update[k], space.sizes[k]
        for i in range(x.size):
            moved += not abs(update[i]) <= TOLERANCE * (abs(x[i]) + size)
            x[i] -= share * update[i]
    return moved


@subroutine
def _read_guards(rows: Array, line: LineTables, out: Array) -> None:
    for g in range(len(out)):
        for zone in range(line.starts.size - 1):
            values = rows[line.guards[zone, g]]
            for i in range(line.starts[zone], line.starts[zone + 1]):
                out[g, i] = values[i]


@subroutine
def _guarded(rows: Array, line: LineTables, space: NewtonScratch) -> int:
    """Takes back as much of the update just made as the guards ask.

    Gives −1 if they ask nothing, and else counts as `_move` does, without the nodes that stay.
    """
    _read_guards(rows, line, space.guarded[1])
    if not shorten(space.guards, space.guarded[0], space.guarded[1], space.shares):
        return -1
    moved = 0
    for k in range(len(space.x)):
        x, update, size = space.x[k], space.update[k], space.sizes[k]
        for i in range(x.size):
            share = space.shares[i]
            moved += share > 0 and not abs(update[i]) <= TOLERANCE * (abs(x[i]) + size)
            x[i] += (1 - share) * update[i]
            update[i] *= share
    return moved


@subroutine
def _solve_with_storage(rows: Array, line: LineTables, scale: float, space: NewtonScratch) -> bool:
    """`solve_for_update` and then `follow_storage`, whose answer it gives."""
    for k in range(len(space.x)):
        stiffness = space.stiffness[k]
        for zone in range(line.starts.size - 1):
            slope, is_algebraic = (
                rows[line.entries[zone, k, k, DIAGONAL]],
                line.is_algebraic[zone, k],
            )
            for i in range(line.starts[zone], line.starts[zone + 1]):
                stiffness[i] = np.nan if is_algebraic or space.held[k, i] else -scale * slope[i]
        keep_diagonal_positive(space.capacity[k], stiffness)
    solve_for_update(rows, line, scale, space)
    has_changed = False
    for k in range(len(space.x)):
        places, stiffness = space.places[k], space.stiffness[k]
        has_changed |= follow_storage(line.storage, places, space.x[k], stiffness, space.update[k])
    return has_changed


@subroutine
def _iterate(equations: NewtonEquations, t: float, scale: float, space: NewtonScratch) -> bool:
    rows, line, holding, norm = equations.machine.rows, equations.line, equations.holding, np.inf
    has_guards, n = space.guards.kinds.size > 0, space.x.shape[1]
    has_edge = has_guards or not line.is_smooth
    _measure(space.x, space.sizes)
    _defect(rows, line, holding, scale, space)
    for _ in range(MOST_ITERATIONS + (n if has_edge else 0)):
        is_altered = False
        if line.storage.knots.size:
            is_altered = _solve_with_storage(rows, line, scale, space)
        else:
            solve_for_update(rows, line, scale, space)
        if space.counts[SOLVES] % (1 + NODES_BETWEEN_CHECKS // space.x.size) == 0:
            check_signals()
        norm = np.inf if is_altered else norm
        _read_guards(rows, line, space.guarded[0])
        damping, moved, is_unguarded = 1.0, _move(space, 1.0), has_guards
        while True:
            evaluate(equations, space.x, t)
            if is_unguarded:
                is_unguarded, still_moved = False, _guarded(rows, line, space)
                if still_moved >= 0:
                    moved, norm = still_moved, np.inf
                    continue
            store_level(line.storage, space)
            unmet = _defect(rows, line, holding, scale, space)
            if unmet == 0:
                return True
            # Policy iteration converges through larger defects, so it takes any that is finite.
            latest = _norm(rows, line, scale, space) if line.is_smooth else 0.0
            if moved == 0 and not is_altered and line.is_smooth and latest < np.inf:
                return True
            if latest < norm if line.is_smooth else _is_finite(space.residual):
                norm = latest
                break
            damping /= 2
            if damping < LEAST_DAMPING:
                return False
            _move(space, -damping)
    return False


@subroutine
def solve_level(equations: NewtonEquations, t: float, scale: float, space: NewtonScratch) -> bool:
    """From the guess in `space.x`. The machine holds the evaluation there, before and after."""
    rows, line, guarded = equations.machine.rows, equations.line, space.guarded[0]
    _read_guards(rows, line, guarded)
    arm(space.guards, guarded)
    if not _iterate(equations, t, scale, space):
        return False
    _read_guards(rows, line, guarded)
    return crossing(space.guards, guarded)[0] < 0
