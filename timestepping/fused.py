"""The θ-method on one line with the whole loop compiled, obstacle included."""

from __future__ import annotations

from typing import Any

import numpy as np

from parabolix.operators.compilation import Array, kernel
from parabolix.solvers import complementarity, twisted
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import Exact
from parabolix.timestepping.schedule import Block
from parabolix.timestepping.scheme import Scheme
from parabolix.timestepping.theta import Theta
from parabolix.timestepping.workspace import SAME_SCALE, Workspace, check_clearance

# Added to every right-hand side, relative to the largest value: tails that decayed to denormal
# numbers would be many times slower on some processors.
_ABOVE_DENORMAL = 1e-200


@kernel
def _largest(u: Array) -> float:
    largest = 0.0
    for i in range(u.size):
        largest = max(largest, abs(u[i]))
    return largest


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
def _march(
    bands: Array,
    edges: Array,
    source: Array,
    sizes: Array,
    thetas: Array,
    u: Array,
    work: Array,
    prepared: float,
) -> tuple[int, int, float]:
    """Gives the steps done (fewer if one needs pivoting), factorisations and the scale factored."""
    rhs, matrix, factors = work[0], work[1:4], work[4:7]
    bias, factorizations = _ABOVE_DENORMAL * _largest(u), 0
    for k in range(sizes.size):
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
    return sizes.size, factorizations, prepared


@kernel
def _march_above(
    bands: Array,
    edges: Array,
    source: Array,
    sizes: Array,
    thetas: Array,
    u: Array,
    work: Array,
    floors: Array,
    watched: Any,
    seen: Array,
) -> tuple[int, int]:
    """The same above an obstacle. Gives the steps done and the solves; `seen` records nodes."""
    rhs, x, matrix, space = work[0], work[1], work[2:5], work[5:]
    largest, solves, mode = _largest(u), 0, np.int64(0)
    for k in range(sizes.size):
        scale = thetas[k] * sizes[k]
        _shift(bands, k + 1, scale, matrix)
        _right_side(
            bands, edges, source, k, sizes[k] - scale, scale, _ABOVE_DENORMAL * largest, u, rhs
        )
        floor = floors[k + 1 if floors.shape[0] > 1 else 0]
        taken, mode = complementarity.solve_exactly(
            matrix, rhs, floor, x, space, complementarity.NEGLIGIBLE * largest, mode
        )
        if not taken:
            return k, solves
        solves += taken
        for i in range(u.size):
            u[i] = x[i]
        for j in range(watched.size):
            seen[k, j] = u[watched[j]]
    return sizes.size, solves


def fits(work: Workspace, scheme: Scheme) -> bool:
    """Whether this march can run in the compiled loop. A subclass may have changed the step."""
    system = work.system
    return (
        type(scheme) is Theta
        and type(work.backend) is Compiled
        and len(work.parts) == 1
        and work.parts[0].bands is not None
        and system.size >= twisted.SMALLEST
        and not system.algebraic
        and (system.floor is None or type(work.method) is Exact)
    )


class FusedMarch:
    """Evaluates what depends on time for a block of levels in NumPy, then runs the kernel."""

    def __init__(self, work: Workspace, theta: float) -> None:
        self._work, self._theta = work, float(theta)
        rows = 7 if work.system.floor is None else 5 + complementarity.WORK_ROWS
        self._space = np.empty((rows, work.system.size))
        self._prepared = np.nan

    def block_length(self) -> int:
        """Short enough to stay in cache where arrays hold every level, and to heed Ctrl-C."""
        (part,), system = self._work.parts, self._work.system
        per_level = not (
            part.steady and system.steady_source and (not system.floor or system.floor.steady)
        )
        return max(1, min(4096, (2**15 if per_level else 2**23) // system.size))

    def advance(self, block: Block, u: Array) -> int:
        """Moves u along the block, and gives the number of steps that it could take."""
        work, (part,) = self._work, self._work.parts
        assert part.bands is not None
        times, n = block.times[:, None], u.size
        edges, source = np.zeros((times.size, 2)), np.zeros((0, n))
        for (index,), values in part.patches(times):
            if index == slice(None):
                source = np.ascontiguousarray(values).reshape(-1, n)
            else:
                edges[:, index] += values
        thetas = np.where(block.damped, 1.0, self._theta)
        common = (
            part.bands(times).reshape(3, -1, n),
            edges,
            source,
            block.sizes,
            thetas,
            u,
            self._space,
        )
        if work.constrained:
            done = self._advance_above(common, times, u)
        else:
            done, factorizations, self._prepared = _march(*common, self._prepared)
            work.statistics.factorizations += factorizations
            work.statistics.linear_solves += done
        work.statistics.steps += done
        work.statistics.compiled_steps += done
        return done

    def _advance_above(self, common: Any, times: Array, u: Array) -> int:
        floor, statistics = self._work.system.floor, self._work.statistics
        assert floor is not None
        values = floor.values(times).reshape(-1, u.size)
        floors = np.full(values.shape, -np.inf)
        floors[:, floor.inside[0]] = values[:, floor.inside[0]]
        watched = np.array([index for (index,), _ in floor.watched], np.int64)
        seen = np.full((times.size - 1, watched.size), np.inf)
        done, solves = _march_above(*common, floors, watched, seen)
        self._prepared = np.nan
        for j, (_, message) in enumerate(floor.watched):
            check_clearance(seen[:, j], values[-len(seen) :, watched[j]], u, message)
        statistics.obstacle_iterations += solves
        statistics.linear_solves += solves
        statistics.factorizations += solves
        return done
