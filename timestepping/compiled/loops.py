"""The compiled time loops of the θ-method on one line.

Bands are (3, levels, n) and sources and floors (levels, n), where one level stands for all if
they are steady. `edges` is (levels, 2): the forcing of the first and the last row.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from parabolix.operators.compilation import Array, kernel
from parabolix.solvers import complementarity, twisted
from parabolix.timestepping import contact
from parabolix.timestepping.workspace import SAME_SCALE

# Added to every right-hand side, relative to the largest value: tails that decayed to denormal
# numbers would be many times slower on some processors.
ABOVE_DENORMAL = 1e-200


@kernel
def _right_side(
    bands: Array,
    edges: Array,
    source: Array,
    k: int,
    old: float,
    new: float,
    bias: float,
    u: Array,
    rhs: Array,
) -> None:
    """u + old·(A·u + g) at level k, + new·g at level k + 1. One row stands for all levels."""
    n = u.size
    b = k if bands.shape[1] > 1 else 0
    for j in range(n - 2):
        product = bands[0, b, j + 1] * u[j] + bands[1, b, j + 1] * u[j + 1]
        rhs[j + 1] = u[j + 1] + old * (product + bands[2, b, j + 1] * u[j + 2]) + bias
    for side, i, below, above in ((0, 0, 2, 1), (1, n - 1, n - 2, n - 3)):
        product = bands[0, b, i] * u[below] + bands[1, b, i] * u[i] + bands[2, b, i] * u[above]
        rhs[i] = u[i] + old * (product + edges[k, side]) + new * edges[k + 1, side] + bias
    if source.shape[0]:
        now, then = (k, k + 1) if source.shape[0] > 1 else (0, 0)
        for i in range(n):
            rhs[i] += old * source[now, i] + new * source[then, i]


@kernel
def _shift(bands: Array, level: int, scale: float, matrix: Array) -> None:
    b = level if bands.shape[1] > 1 else 0
    for i in range(matrix.shape[1]):
        matrix[0, i], matrix[2, i] = -scale * bands[0, b, i], -scale * bands[2, b, i]
        matrix[1, i] = 1.0 - scale * bands[1, b, i]


@kernel
def march(
    bands: Array,
    edges: Array,
    source: Array,
    sizes: Array,
    thetas: Array,
    u: Array,
    work: Array,
    largest: float,
    first: int,
    last: int,
    prepared: float,
) -> tuple[int, int, float]:
    """Gives the level reached (early, if pivoting is needed), factorisations and their scale."""
    rhs, matrix, factors = work[0], work[1:4], work[4:7]
    bias, factorizations = ABOVE_DENORMAL * largest, 0
    for k in range(first, last):
        scale = thetas[k] * sizes[k]
        if bands.shape[1] > 1 or not abs(scale - prepared) <= SAME_SCALE * scale:
            _shift(bands, k + 1, scale, matrix)
            if not twisted.factor(matrix, factors):
                return k, factorizations, np.nan
            prepared, factorizations = scale, factorizations + 1
        _right_side(bands, edges, source, k, sizes[k] - scale, scale, bias, u, rhs)
        twisted.solve(factors, rhs)
        for i in range(u.size):
            u[i] = rhs[i]
    return last, factorizations, prepared


@kernel
def march_above(
    bands: Array,
    edges: Array,
    source: Array,
    sizes: Array,
    thetas: Array,
    u: Array,
    work: Array,
    largest: float,
    first: int,
    last: int,
    floors: Array,
    watched: Any,
    seen: Array,
    mode: int,
) -> tuple[int, int, int]:
    """The same above an obstacle: the level, solves and the sweep's mode. `seen` records nodes."""
    rhs, matrix, x, space = work[0], work[1:4], work[4], work[5:]
    solves = 0
    for k in range(first, last):
        scale = thetas[k] * sizes[k]
        _shift(bands, k + 1, scale, matrix)
        _right_side(
            bands, edges, source, k, sizes[k] - scale, scale, ABOVE_DENORMAL * largest, u, rhs
        )
        floor = floors[k + 1 if floors.shape[0] > 1 else 0]
        taken, mode = complementarity.solve_exactly(
            matrix, rhs, floor, x, space, complementarity.NEGLIGIBLE * largest, mode
        )
        if not taken:
            return k, solves, mode
        solves += taken
        for i in range(u.size):
            u[i] = x[i]
        for j in range(watched.size):
            seen[k, j] = u[watched[j]]
    return last, solves, mode


@kernel
def _add_product(bands: Array, level: int, scale: float, u: Array, out: Array) -> None:
    n = u.size
    b = level if bands.shape[1] > 1 else 0
    for j in range(n - 2):
        product = bands[0, b, j + 1] * u[j] + bands[1, b, j + 1] * u[j + 1]
        out[j + 1] += scale * (product + bands[2, b, j + 1] * u[j + 2])
    for i, below, above in ((0, 2, 1), (n - 1, n - 2, n - 3)):
        product = bands[0, b, i] * u[below] + bands[1, b, i] * u[i] + bands[2, b, i] * u[above]
        out[i] += scale * product


@kernel
def march_with_tangents(
    base: Any, last: int, obstacle: Any, constrained: bool, prepared: float, tangents: Any
) -> tuple[int, int, float]:
    """`march` or `march_above`, whose factors then serve a step of every tangent.

    Each array in `tangents` has a leading axis over the parameters.
    """
    bands, edges, source, sizes, thetas, u, work, largest = base
    floors, watched, seen = obstacle
    drivers, own_edges, own_sources, own_floors, w = tangents
    matrix, factors, sides = work[1:4], work[4:7], np.empty(w.shape)
    before, blend = np.empty(u.size), np.empty(u.size)
    counted, n = 0, u.size
    mode: Any = np.int64(0)
    for k in range(last):
        new = thetas[k] * sizes[k]
        old = sizes[k] - new
        for i in range(n):
            before[i] = u[i]
        floor = floors[k + 1 if floors.shape[0] > 1 else 0]
        if constrained:
            level, count, mode = march_above(
                bands,
                edges,
                source,
                sizes,
                thetas,
                u,
                work,
                largest,
                k,
                k + 1,
                floors,
                watched,
                seen,
                mode,
            )
            contact.hold_rows(u, floor, matrix)
            if not twisted.factor(matrix, factors):
                level = k
        else:
            level, count, prepared = march(
                bands, edges, source, sizes, thetas, u, work, largest, k, k + 1, prepared
            )
        if level == k:
            for i in range(n):
                u[i] = before[i]
            return k, counted, np.nan
        counted += count
        bias, steady = ABOVE_DENORMAL * largest, drivers.shape[2] == 1
        if steady:
            for i in range(n):
                blend[i] = old * before[i] + new * u[i]
        for j in range(len(w)):
            rhs = sides[j]
            held = own_floors[j, k + 1 if own_floors.shape[1] > 1 else 0]
            if constrained:
                contact.extend(before, u, floor, held, w[j])
            _right_side(bands, own_edges[j], own_sources[j], k, old, new, bias, w[j], rhs)
            if steady:
                _add_product(drivers[j], k, 1.0, blend, rhs)
            else:
                _add_product(drivers[j], k, old, before, rhs)
                _add_product(drivers[j], k + 1, new, u, rhs)
            if constrained:
                contact.hold_values(u, floor, matrix, held, rhs)
        twisted.solve_rows(factors, sides)
        for j in range(len(w)):
            for i in range(n):
                w[j, i] = sides[j, i]
    return last, counted, prepared
