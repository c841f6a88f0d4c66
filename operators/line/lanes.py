"""Puts one member of a problem on one axis into its lane: stencils, profiles, data and events.

Nothing here raises. A member that is not well posed gets NaN or a fault, and the assembly in
Python then says why.
"""

from __future__ import annotations

import numpy as np

from parabolix.jit.compilation import Array, subroutine
from parabolix.operators.line.layout import (
    AMPLITUDES,
    BACKWARD,
    CEILING,
    CENTRED,
    DATA,
    DIFFUSION,
    DRIFT,
    FIRST,
    FIRST_SAMPLED,
    FIXED,
    FLAT,
    FLOOR,
    FREE,
    NEXT_SPACING,
    OPEN,
    POSITION,
    SECOND,
    SOURCE,
    SPACING,
    STENCILS,
    WRAPPED,
    ZERO,
    ExteriorLayers,
    LineEquations,
)
from parabolix.operators.tapes.interpreter import TIME, Machine, evaluate
from parabolix.operators.tapes.sampling import sample
from parabolix.operators.tolerances import ROUNDING

_AT_ONCE = 256


@subroutine
def lay_stencils(
    machine: Machine, ends: tuple[int, int], exterior: ExteriorLayers, nodes: Array, out: Array
) -> None:
    """`out` is (stencil, 3, unknown)."""
    rows, n, before, size = machine.rows, nodes.size, exterior.counts[0], out.shape[2]
    skipped, count = int(ends[0] == FIXED), size - before - exterior.counts[1]
    # Beyond an end lies the next node of the exterior, or else the mirror image of the last.
    below = nodes[0] - exterior.neighbours[0] if ends[0] == OPEN else nodes[1] - nodes[0]
    above = (
        exterior.neighbours[1] - nodes[n - 1] if ends[1] == OPEN else nodes[n - 1] - nodes[n - 2]
    )
    below = nodes[n - 1] - nodes[n - 2] if ends[0] == WRAPPED else below
    for first in range(0, count, _AT_ONCE):
        width = min(_AT_ONCE, count - first)
        for j in range(width):
            i = skipped + first + j
            rows[0, j] = nodes[i] - nodes[i - 1] if i else below
            rows[1, j] = nodes[i + 1] - nodes[i] if i < n - 1 else above
        evaluate(machine, STENCILS, 0, width)
        for k in range(3 * len(out)):
            weights, target = rows[2 + k], out[k // 3, k % 3][before + first :]
            for j in range(width):
                target[j] = weights[j]
    for band in range(3):
        for rule in range(len(out)):
            for layer in range(size - count):
                weight = exterior.second[band, layer] if rule == SECOND else 0.0
                out[rule, band, layer if layer < before else count + layer] = weight
            for side in range(2):
                i = side * (size - 1)
                if ends[side] == FLAT:
                    # The slope is zero, so this stencil is free to carry a pole: see `put`.
                    out[rule, band, i] = out[SECOND, band, i]
                elif FIXED < ends[side] < FREE and CENTRED < rule <= BACKWARD:
                    # A ghost point gives the slope at an end exactly.
                    out[rule, band, i] = out[FIRST, band, i]


@subroutine
def _at(machine: Machine, tape: int, column: int, x: float) -> float:
    machine.rows[0, column] = x
    evaluate(machine, tape, column, 1)
    return float(machine.rows[1, column])


@subroutine
def put(
    machine: Machine,
    equations: LineEquations,
    exterior: ExteriorLayers,
    nodes: Array,
    knots: Array,
    equation: int,
    expression: int,
    t: float,
    kept: float,
    weight: float,
    out: Array,
) -> bool:
    """out = kept·out + weight·(the expression on the unknowns). False if that is not finite."""
    rows, n, before, layers = machine.rows, nodes.size, exterior.counts[0], exterior.second.shape[1]
    if equations.kinds[equation, expression] == ZERO and not layers:
        for i in range(0 if expression == SOURCE else out.size):
            out[i] = 0.0
        return True
    tape = FIRST_SAMPLED + 2 * (equation * equations.kinds.shape[1] + expression)
    machine.constants[TIME], values, total = t, rows[1], 0.0
    sample(machine, tape, nodes, knots)
    for side in range(2):
        i, inward = side * (n - 1), 1 - 2 * side
        step = nodes[i + inward] - nodes[i]
        if (
            equations.ends[side] == FREE
            and values[i] != values[i]
            and (equation or expression < SOURCE)
        ):
            # S·log(S) is 0·∞ at S = 0; a point just inside gives the limit.
            nudge = max(1e-60 * abs(step), 2 * np.spacing(abs(nodes[i])))
            values[i] = _at(machine, tape, n, nodes[i] + inward * nudge)
        elif equations.ends[side] == FLAT and expression == DRIFT:
            # At a centre of symmetry (c / r)·u_r tends to c·u_rr. The residue c shows the pole.
            near, further = nodes[i] + 1e-6 * step, nodes[i] + 2e-6 * step
            near = (near - nodes[i]) * _at(machine, tape, n, near)
            further = (further - nodes[i]) * _at(machine, tape, n, further)
            is_pole = abs(further - near) < 1e-3 * abs(near)
            values[i] = 2 * near - further if is_pole else 0 * values[i]
        if expression == DIFFUSION and abs(values[i]) < ROUNDING * abs(values[i + inward]):
            values[i] = values[i] if values[i] * values[i + inward] > 0 else 0.0
    is_bound = FLOOR <= expression <= CEILING
    if (
        equations.ends[0] == WRAPPED
        and equations.is_averaged
        and DIFFUSION < expression <= DATA
        and not is_bound
    ):
        # The seam has half a cell on each side of any jump there.
        share = (nodes[1] - nodes[0]) / (nodes[1] - nodes[0] + nodes[n - 1] - nodes[n - 2])
        values[0] = share * values[0] + (1 - share) * values[n - 1]
    # A bound may be infinite where it does not bind.
    absent = np.nan if equation or not is_bound else -np.inf if expression == FLOOR else np.inf
    real, free = out[before:], values[int(equations.ends[0] == FIXED) :]
    for i in range(out.size - layers):
        real[i] = (real[i] if kept else 0.0) + weight * free[i]
        total += 0.0 if free[i] == absent else 0 * free[i]
    if layers and expression <= DATA:
        points, lift = (
            exterior.points,
            exterior.lifts[int(expression >= SOURCE and not is_bound)],
        )
        for k in range(points.size):
            rows[0, k] = points[k]
        evaluate(machine, tape, 0, points.size)
        for layer in range(layers):
            i, value = layer if layer < before else out.size - layers + layer, 0.0
            for k in range(points.size):
                value += lift[layer, k] * values[k] if lift[layer, k] else 0.0
            out[i] = -np.inf if expression == FLOOR else (out[i] if kept else 0.0) + weight * value
            total += 0 * value
    return total == 0


@subroutine
def next_piece(knots: Array, start: float, low: float, high: float) -> tuple[float, float]:
    """From `start` within a step: the next knot or the step's end, and that share of the step."""
    first, last = 0, knots.size
    while first < last:
        middle = (first + last) // 2
        first, last = (middle + 1, last) if knots[middle] <= start else (first, middle)
    end = knots[first] if first < knots.size and knots[first] < high else high
    return end, (end - start) / (high - low) if high > low else 1.0


@subroutine
def run_over_time(
    machine: Machine,
    tape: int,
    nodes: Array,
    times: Array,
    knots: Array,
    has_means: bool,
    out: Array,
) -> None:
    """A tape's outputs at the start and at the end of each step, or its means over the steps.

    `times` is (step, start or end), and `out` is (time, equation, output).
    """
    rows, constants, count = machine.rows, machine.constants, 0
    if tape != AMPLITUDES:
        i, inward = (nodes.size - 1, -1) if tape - 1 else (0, 1)
        constants[POSITION], constants[SPACING] = nodes[i], abs(nodes[i + inward] - nodes[i])
        constants[NEXT_SPACING] = abs(nodes[i + 2 * inward] - nodes[i + inward])
    shares, has_means = rows[len(rows) - 1], has_means and tape == AMPLITUDES
    for k in range(len(times)):
        if not has_means:
            rows[0, count], rows[0, count + 1], count = times[k, 0], times[k, 1], count + 2
            continue
        low, high = min(times[k, 0], times[k, 1]), max(times[k, 0], times[k, 1])
        start = end = low
        while start == low or end < high:
            end, share = next_piece(knots, end, low, high)
            # The last piece of each step is marked by its sign.
            rows[0, count], shares[count] = (start + end) / 2, share if end < high else -share
            start, count = end if end < high else np.inf, count + 1
    evaluate(machine, tape, 0, count)
    for output in range(4 * out.shape[1]):
        values, target, total, k = rows[1 + output], out[:, output >> 2, output & 3], 0.0, 0
        for j in range(count):
            if not has_means:
                target[j] = values[j]
                continue
            total += abs(shares[j]) * values[j]
            if shares[j] < 0:
                target[k], target[k + 1], total, k = total, total, 0.0, k + 2
