"""The rows of a problem on one axis, for one member or for several side by side.

Bands are (lower, diagonal, upper, source), and act on a state with its halo.
"""

from __future__ import annotations

from parabolix.jit.compilation import subroutine
from parabolix.jit.lanes import Lanes, select
from parabolix.operators.line.layout import (
    BACKWARD,
    CENTRED,
    CONDITION,
    DIFFUSION,
    DRIFT,
    FIRST,
    FLAT,
    FORWARD,
    FREE,
    REACTION,
    SECOND,
    SOURCE,
    UPWIND,
)
from parabolix.operators.tolerances import VANISHING


@subroutine
def choose_stencils(convection: int, profiles: Lanes, amplitudes: Lanes, stencils: Lanes) -> None:
    """The one-sided rules for the first derivative, which look at the coefficients."""
    for i in range(profiles.shape[1]):
        a, b = (
            amplitudes[DIFFUSION] * profiles[DIFFUSION, i],
            amplitudes[DRIFT] * profiles[DRIFT, i],
        )
        # A negative neighbour is exactly a cell Péclet number above 2.
        is_steep = (a * stencils[SECOND, 0, i] + b * stencils[CENTRED, 0, i] < 0.0) | (
            a * stencils[SECOND, 2, i] + b * stencils[CENTRED, 2, i] < 0.0
        )
        for band in range(3):
            upwind = select(b > 0.0, stencils[FORWARD, band, i], stencils[BACKWARD, band, i])
            stencils[FIRST, band, i] = select(
                is_steep | (convection == UPWIND), upwind, stencils[CENTRED, band, i]
            )


@subroutine
def assemble(
    profiles: Lanes, amplitudes: Lanes, stencils: Lanes, has_source: bool, step: Lanes, bands: Lanes
) -> Lanes:
    """Gives whether the diffusion is negative, or the reaction grows too fast for this step."""
    n, is_faulty = bands.shape[1], False
    diffusion, drift, reaction = amplitudes[DIFFUSION], amplitudes[DRIFT], amplitudes[REACTION]
    second, first = stencils[SECOND], stencils[FIRST]
    for i in range(n):
        a, b = diffusion * profiles[DIFFUSION, i], drift * profiles[DRIFT, i]
        c = reaction * profiles[REACTION, i]
        bands[0, i] = a * second[0, i] + b * first[0, i]
        bands[1, i] = a * second[1, i] + b * first[1, i] + c
        bands[2, i] = a * second[2, i] + b * first[2, i]
        is_faulty |= (a < 0.0) | (c * step >= 1.0)
    for i in range(n if has_source else 0):
        bands[SOURCE, i] = amplitudes[SOURCE] * profiles[SOURCE, i]
    return is_faulty


@subroutine
def misfits(kind: int, side: int, profiles: Lanes, amplitudes: Lanes) -> Lanes:
    """Whether an end may lack a condition that it needs, or have one too many."""
    i, inward = side * (profiles.shape[1] - 1), 1 - 2 * side
    diffusion, drift = amplitudes[DIFFUSION], amplitudes[DRIFT] * float(inward)
    a, next_a = diffusion * profiles[DIFFUSION, i], diffusion * profiles[DIFFUSION, i + inward]
    b, next_b = drift * profiles[DRIFT, i], drift * profiles[DRIFT, i + inward]
    is_still = a + next_a <= 0.0
    lacks = (a > VANISHING * next_a) | (b < -VANISHING * abs(next_b))
    return (
        (lacks & (kind == FREE))
        | (is_still & (b > 0.0) & (kind <= CONDITION))
        | ((is_still | (b * float(inward) < 0.0)) & (kind == FLAT))
    )


@subroutine
def beyond(weights: Lanes, state: Lanes, side: int) -> Lanes:
    """The part of an end's halo that comes from the unknowns."""
    i, inward = (state.size - 2, -1) if side else (1, 1)
    return (
        weights[0] * state[i] + weights[1] * state[i + inward] + weights[2] * state[i + 2 * inward]
    )


@subroutine
def inner_rows(bands: Lanes, scale: Lanes, matrix: Lanes) -> None:
    """Fills the inner rows of 1 − scale·A, laid out as for `Banded`."""
    for band in range(3):
        unit, given, out = 1.0 if band == 1 else 0.0, bands[band][1:], matrix[band][1:]
        for i in range(bands.shape[1] - 2):
            out[i] = unit - scale * given[i]


@subroutine
def end_rows(bands: Lanes, weights: Lanes, side: int, scale: Lanes, matrix: Lanes) -> None:
    """Fills the row of 1 − scale·A at one end, given the weights of the halo there."""
    i, outer, inner = side * (bands.shape[1] - 1), 2 * side, 2 - 2 * side
    gain = -scale * bands[outer, i]
    matrix[1, i] = 1.0 - scale * bands[1, i] + gain * weights[0]
    matrix[inner, i] = gain * weights[1] - scale * bands[inner, i]
    matrix[outer, i] = gain * weights[2]
