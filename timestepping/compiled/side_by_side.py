"""The θ-method for many 1-D problems of one size, with steady matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import prange

from parabolix.operators.compilation import Array, kernel, run, threaded_kernel
from parabolix.solvers.complementarity import FROM_HIGH, NEGLIGIBLE, WORK_ROWS
from parabolix.solvers.lanes import LANES, solve_lanes
from parabolix.timestepping.compiled.loops import ABOVE_DENORMAL

_BETWEEN_INTERRUPTS = 2**26
"""The nodes × steps of one compiled call, during which Ctrl-C has to wait."""


@kernel
def _march_lanes(given: Array, edges: Array, sizes: Array, thetas: Array, spans: Array) -> None:
    """`given` is (6, n, lanes): three bands, source, floor and u. `edges` is (levels, 2, lanes)."""
    _, n, lanes = given.shape
    source, floor, u = given[3], given[4], given[5]
    work, one = np.empty((5, n, lanes)), np.empty((6 + WORK_ROWS, n))
    matrix, rhs, ratios = work[:3], work[3], work[4]
    tiny, bias, modes = np.zeros(lanes), np.zeros(lanes), np.full(lanes, FROM_HIGH)
    for i in range(n):
        for k in range(lanes):
            tiny[k] = max(tiny[k], NEGLIGIBLE * abs(u[i, k]))
            bias[k] = max(bias[k], ABOVE_DENORMAL * abs(u[i, k]))
    for step in range(sizes.size):
        size, new = sizes[step], thetas[step] * sizes[step]
        for i in range(n):
            lower, diagonal, upper, added, out = (
                given[0, i],
                given[1, i],
                given[2, i],
                source[i],
                rhs[i],
            )
            below, here, above = u[i - 1 if i else 2], u[i], u[i + 1 if i < n - 1 else n - 3]
            for k in range(lanes):
                product = lower[k] * below[k] + diagonal[k] * here[k] + upper[k] * above[k]
                out[k] = here[k] + spans[k] * ((size - new) * product + size * added[k]) + bias[k]
            for band in range(3):
                rate, out, unit = given[band, i], matrix[band, i], 1.0 if band == 1 else 0.0
                for k in range(lanes):
                    out[k] = unit - new * spans[k] * rate[k]
        for side in range(2):
            for k in range(lanes):
                forcing = (size - new) * edges[step, side, k] + new * edges[step + 1, side, k]
                rhs[side * (n - 1), k] += spans[k] * forcing
        solve_lanes(matrix, rhs, floor, u, ratios, one, tiny, modes)


@kernel
def _march_groups(
    first: int, last: int, given: Array, edges: Array, sizes: Array, thetas: Array, spans: Array
) -> None:
    _, members, n = given.shape
    for start in range(first * LANES, min(last * LANES, members), LANES):
        lanes = min(LANES, members - start)
        packed, ends = np.empty((6, n, lanes)), np.empty((len(edges), 2, lanes))
        # A member whose obstacle is higher at its low end is mirrored, to be swept from there.
        mirrored = given[4, start : start + lanes, 0] > given[4, start : start + lanes, n - 1]
        for k in range(lanes):
            for row in range(6):
                target = 2 - row if mirrored[k] and row < 3 else row
                for i in range(n):
                    packed[target, n - 1 - i if mirrored[k] else i, k] = given[row, start + k, i]
            for level in range(len(edges)):
                for side in range(2):
                    ends[level, 1 - side if mirrored[k] else side, k] = edges[
                        level, start + k, side
                    ]
        _march_lanes(packed, ends, sizes, thetas, spans[start : start + lanes])
        for k in range(lanes):
            for i in range(n):
                given[5, start + k, i] = packed[5, n - 1 - i if mirrored[k] else i, k]


@threaded_kernel
def _march_groups_threaded(
    threads: int, items: int, given: Array, edges: Array, sizes: Array, thetas: Array, spans: Array
) -> None:
    for k in prange(threads):
        first, last = items * k // threads, items * (k + 1) // threads
        _march_groups(first, last, given, edges, sizes, thetas, spans)


def march_side_by_side(
    rows: list[Any], edges: Array, sizes: Array, thetas: Array, spans: Array
) -> Array:
    """The final states, (members, n); NaN for a member that needs another solver.

    `rows` are the three bands, the source, the floor and the initial state, each broadcasting
    to (members, n). `edges` is (levels, members, 2), and `sizes` are fractions of `spans`.
    """
    rows, states = list(np.broadcast_arrays(*rows)), []
    each = rows[0].shape[1] * sizes.size
    count = 2 * LANES * max(1, _BETWEEN_INTERRUPTS // (2 * LANES * each))
    for first in range(0, spans.size, count):
        part = slice(first, first + count)
        given, ends = np.array([row[part] for row in rows]), np.ascontiguousarray(edges[:, part])
        groups, work = -(-given.shape[1] // LANES), given.shape[1] * each
        run(
            _march_groups,
            _march_groups_threaded,
            groups,
            work,
            given,
            ends,
            sizes,
            thetas,
            spans[part],
        )
        states.append(given[5])
    return np.concatenate(states)
