"""The arrays in which compiled code finds a problem on one axis, and keeps its rows.

An equation is that of the solution or of one of its tangents. Unknowns are as for `Axis`. A state
also holds the halo: the value next beyond the unknowns at each end.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parabolix.jit.compilation import Array, Integers

DIFFUSION, DRIFT, REACTION, SOURCE, FLOOR, CEILING, DATA, FIRST_EVENT = range(8)
"""An equation's expressions in x. The first four are profiles, to be scaled by amplitudes."""
ZERO, STEADY, MOVING = range(3)
"""How such an expression depends on time."""
AMPLITUDES, LOW_END, HIGH_END, STENCILS, FIRST_SAMPLED = range(5)
"""The tapes. The first three run over time, and give four numbers for each equation: those of an
end are the weights of three unknowns in its halo, and the rest of that."""
POSITION, SPACING, NEXT_SPACING, WINDOWS, PARAMETERS = 1, 2, 3, 4, 8
"""The constants that follow the time. The windows are the obstacle's and then the ceiling's."""
FIXED, CONDITION, FLAT, STRAIGHT, FREE, OPEN, WRAPPED = range(7)
"""Kinds of ends: Dirichlet, another condition, zero slope, zero curvature, none, transparent,
periodic."""
CENTRAL, UPWIND, MIXED = range(3)
SECOND, FIRST, CENTRED, FORWARD, BACKWARD = range(5)
"""Stencils. The last three exist only where the first derivative's is chosen among them."""


class ExteriorLayers(NamedTuple):
    """The layers beyond transparent ends, from low to high.

    Expressions are read at `points`, and `lifts` takes them to the layers: its first matrix for
    coefficients, and its second for data.
    """

    counts: tuple[int, int]
    neighbours: tuple[float, float]
    second: Array
    points: Array
    lifts: Array


NO_EXTERIOR = ExteriorLayers((0, 0), (0.0, 0.0), np.zeros((3, 0)), np.zeros(0), np.zeros((2, 0, 0)))


class LineEquations(NamedTuple):
    kinds: Integers
    """For each equation and expression: `ZERO`, `STEADY` or `MOVING`."""
    ends: tuple[int, int]
    bounds: int
    """1 for an obstacle, plus 2 for a ceiling."""
    convection: int
    is_averaged: bool
    moves: tuple[int, int, int]
    """1 for each tape over time that depends on it."""
    rows_move: NDArray[np.bool_]
    """For each equation."""
    matrix_moves: bool


class Lines(NamedTuple):
    """What differs among the members, in a row for each. Knots may have one row for all."""

    numbers: Array
    nodes: Array
    knots: Array
    """The knots of the tables in x: a run for each expression, from its entry in `knot_starts`."""
    knot_starts: Integers
    time_knots: Array
    has_means: bool
    """Whether coefficients stand, during each step, at their mean over it."""


class RowArrays(NamedTuple):
    """Each array has a last axis over the lanes, and but for `timed` one before it over x."""

    stencils: Array
    profiles: Array
    """By equation and expression."""
    timed: Array
    """By tape, by the start and the end of each step of a block, by equation and by output."""
    states: Array
