"""The transpose of a tangent's θ-step, in all lanes at once.

The adjoint is the weight that the result puts on each entry of a state, its halo included.
"""

from __future__ import annotations

from typing import NamedTuple

from parabolix.jit.compilation import Integers, subroutine
from parabolix.jit.lanes import Lanes, select
from parabolix.operators.line.adjoint import dot, weigh_coefficient
from parabolix.operators.line.layout import (
    AMPLITUDES,
    FLOOR,
    HIGH_END,
    LOW_END,
    SOURCE,
    LineEquations,
)
from parabolix.operators.line.rows import end_rows, inner_rows
from parabolix.solvers.tridiagonal.transposed import solve_transposed
from parabolix.timestepping.compiled.theta.lane import FAULT
from parabolix.timestepping.compiled.theta.step import FACTORS, MATRIX, RHS, Views
from parabolix.timestepping.sensitivity import contact
from parabolix.timestepping.sensitivity.contact_adjoint import release_values

ADJOINT, BLEND, SCRATCH, VECTORS = range(4)
"""Rows as long as a state."""
OF_PROFILE, OF_AMPLITUDE = 1, 2
"""Flags for the factors of a coefficient that the gradient depends on."""


class Weights(NamedTuple):
    """What the result owes to the `profiles` and to the `timed` numbers of `Views`."""

    profiles: Lanes
    timed: Lanes
    vectors: Lanes
    bias: Lanes
    """A tiny addition that keeps the tails of the adjoint above denormal numbers."""


@subroutine
def _weigh_halo(
    weights: Weights, tape: int, time: int, state: Lanes, weight: Lanes, side: int
) -> None:
    """Passes a weight on the halo to the numbers of the end's tape."""
    i, inward = (state.size - 2, -1) if side else (1, 1)
    for j in range(3):
        weights.timed[tape, time, j] += weight * state[i + j * inward]
    weights.timed[tape, time, 3] += weight


@subroutine
def open_halo(
    equations: LineEquations, views: Views, weights: Weights, time: int, u: Lanes
) -> None:
    """The transpose of `close_halo`."""
    adjoint = weights.vectors[ADJOINT]
    for side in range(2):
        tape, edge = HIGH_END if side else LOW_END, side * (u.size - 1)
        own, weight, inward = equations.moves[tape] * time, adjoint[edge], 1 - 2 * side
        for j in range(3):
            adjoint[edge + (j + 1) * inward] += views.timed[tape, own, 0, j] * weight
        _weigh_halo(weights, tape, own, u, weight, side)
        adjoint[edge] = 0.0


@subroutine
def solve_back(
    equations: LineEquations,
    views: Views,
    weights: Weights,
    time: int,
    implicit: Lanes,
    u: Lanes,
    has_floor: bool,
) -> None:
    """From the adjoint after the step to the weights on its right-hand side, in the work array."""
    work, gauges, n = views.work, views.gauges, u.size - 2
    bands, floor = views.bands[0, 0], views.profiles[0, FLOOR]
    rhs, matrix, factors = work[RHS], work[MATRIX:FACTORS], work[FACTORS:]
    inner_rows(bands, implicit, matrix)
    for side in range(2):
        tape = HIGH_END if side else LOW_END
        end_rows(bands, views.timed[tape, equations.moves[tape] * time, 0], side, implicit, matrix)
    if has_floor:
        contact.hold_rows(u[1:-1], floor, 1.0, matrix)
    is_safe = solve_transposed(matrix, weights.vectors[ADJOINT][1:], weights.bias[0], rhs, factors)
    gauges[FAULT] = select(is_safe, gauges[FAULT], 1.0)
    if has_floor:
        release_values(u[1:-1], floor, 1.0, matrix, weights.profiles[FLOOR], rhs)
    for side in range(2):
        tape, i = HIGH_END if side else LOW_END, side * (n - 1)
        weight = implicit * bands[2 * side, i] * rhs[i]
        _weigh_halo(weights, tape, equations.moves[tape] * time, u, weight, side)


@subroutine
def weigh_rows(
    views: Views,
    weights: Weights,
    stencils: Lanes,
    wanted: Integers,
    time: int,
    before: Lanes,
    explicit: Lanes,
    after: Lanes,
    implicit: Lanes,
) -> None:
    """Passes the weights on the right-hand side to the coefficients that act on these states."""
    rhs, blend, own = views.work[RHS], weights.vectors[BLEND], weights.vectors[SCRATCH][2:]
    for i in range(blend.size):
        blend[i] = explicit * before[i] + implicit * after[i]
    for expression in range(SOURCE + 1):
        if wanted[expression]:
            weigh_coefficient(expression, stencils, rhs, blend, explicit + implicit, own)
        if wanted[expression] & OF_AMPLITUDE:
            weights.timed[AMPLITUDES, time, expression] += dot(own, views.profiles[0, expression])
        if wanted[expression] & OF_PROFILE:
            amplitude, out = (
                views.timed[AMPLITUDES, time, 0, expression],
                weights.profiles[expression],
            )
            for i in range(own.size):
                out[i] += amplitude * own[i]


@subroutine
def multiply_back(rhs: Lanes, bands: Lanes, explicit: Lanes, adjoint: Lanes) -> None:
    """The adjoint before the step: the transpose of the step's explicit part."""
    n, lower, middle, upper = rhs.size, bands[0], bands[1], bands[2]
    for i in range(n - 2):
        product = upper[i] * rhs[i] + middle[i + 1] * rhs[i + 1] + lower[i + 2] * rhs[i + 2]
        adjoint[i + 2] = rhs[i + 1] + explicit * product
    adjoint[0], adjoint[n + 1] = explicit * lower[0] * rhs[0], explicit * upper[n - 1] * rhs[n - 1]
    adjoint[1] = rhs[0] + explicit * (middle[0] * rhs[0] + lower[1] * rhs[1])
    adjoint[n] = rhs[n - 1] + explicit * (upper[n - 2] * rhs[n - 2] + middle[n - 1] * rhs[n - 1])
