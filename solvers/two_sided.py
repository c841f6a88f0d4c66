"""A linear system between a floor and a ceiling, by any method that takes a floor alone.

A ceiling is the floor of the negated problem. With both, the two are solved in turn, each with the
nodes pinned that touched the other. For an M-matrix those nodes touch in the solution too, so the
iterates close in on it from above and from below.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parabolix.errors import SolverError
from parabolix.jit.compilation import Array
from parabolix.operators.base import Operator
from parabolix.operators.tolerances import TOUCHING
from parabolix.solvers.obstacle import Complementarity, Solving

MOST_TURNS = 200


def solve_between(
    method: Complementarity,
    work: Solving,
    matrix: Operator,
    rhs: Array,
    bounds: Sequence[Array],
    guess: Array,
) -> Array:
    """`bounds` are the floor and the ceiling."""
    x, pinned = guess, np.zeros(rhs.size, bool)
    for turn in range(MOST_TURNS):
        side, sign = turn % 2, 1 - 2 * (turn % 2)
        own, other = bounds[side], bounds[1 - side]
        system = matrix.shifted(1.0 - pinned, 1.0 * pinned) if turn else matrix
        target, floor = (sign * np.where(pinned, other, each) for each in (rhs, own))
        x = sign * method.solve(work, system, target, floor, sign * x)
        passes = ~pinned & (sign * (x - other) > TOUCHING * abs(x))
        if not passes.any():
            return np.where(pinned | (sign * (x - other) > 0), other, x)
        pinned = ~pinned & (sign * (x - own) <= 0)
    raise SolverError(
        "The regions of contact with the obstacle and the ceiling did not settle. Take smaller "
        'steps, or convection="mixed" for an M-matrix.'
    )
