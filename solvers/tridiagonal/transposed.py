"""One solve with the transpose of a tridiagonal matrix, in the pass that factors the matrix."""

from __future__ import annotations

import numpy as np

from parabolix.jit.compilation import subroutine
from parabolix.jit.lanes import Lanes, any_lane
from parabolix.solvers.tridiagonal.sweeps import GROWTH_LIMIT


@subroutine
def solve_transposed(matrix: Lanes, rhs: Lanes, bias: Lanes, x: Lanes, factors: Lanes) -> Lanes:
    """Solves for rhs + bias; the matrix is as in `Banded`. False if pivoting is needed.

    With matrix = L·U and a unit diagonal in U, it solves with Uᵀ going down and with Lᵀ going up.
    """
    n, lower, diagonal, upper = x.size, matrix[0], matrix[1], matrix[2]
    inverses, ratios = factors[0], factors[1]
    inverse = inverses[0] = 1.0 / diagonal[0]
    ratio = ratios[0] = upper[0] * inverse
    corner, carried = lower[0] * inverse, rhs[0] + bias
    x[0], coupling, is_safe = carried * inverse, upper[0], True
    # Pivots are quotients of successive minors, which keeps division out of the dependent chain.
    minor, previous, fill, spill = 1.0, inverse, corner, 0.0
    k = 1
    while k < n - 1:
        # Rescaling leaves this loop. As a choice inside, it would put the division in the chain.
        while k < n - 1:
            i, k = np.uint64(k), k + 1
            is_safe &= abs(lower[i] * ratio) <= GROWTH_LIMIT * (abs(diagonal[i]) + abs(lower[i]))
            minor, previous = diagonal[i] * minor - lower[i] * coupling * previous, minor
            inverse, coupling = previous / minor, upper[i] - lower[i] * fill
            # The first row's third entry fills into the second row, and spills into the third.
            carried, spill, fill = (rhs[i] + bias - spill) - ratio * carried, fill * carried, 0.0
            ratio = ratios[i] = coupling * inverse
            x[i], inverses[i] = carried * inverse, inverse
            if any_lane((abs(minor) < 1e-100) | (abs(minor) > 1e100)):
                break
        minor, previous = 1.0, inverse
    far = upper[n - 1]
    near = lower[n - 1] - far * ratios[n - 3]
    last = x[n - 1] = (rhs[n - 1] + bias - ratio * carried) / (diagonal[n - 1] - near * ratio)
    value = x[n - 2] = x[n - 2] - near * inverse * last
    x[n - 3] -= far * inverses[n - 3] * last
    for k in range(n - 2):
        i = np.uint64(n - 3 - k)
        value = x[i] = -lower[i + np.uint64(1)] * inverses[i] * value + x[i]
    return is_safe
