"""The θ-method on one line with the whole loop compiled, obstacle and tangents included."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from parabolix.operators.compilation import Array
from parabolix.operators.reductions import extremes
from parabolix.operators.system import Floor, Part, Tangent
from parabolix.solvers import complementarity, twisted
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import Exact
from parabolix.timestepping.compiled import loops
from parabolix.timestepping.schedule import Block
from parabolix.timestepping.scheme import Scheme
from parabolix.timestepping.theta import Theta
from parabolix.timestepping.workspace import Workspace, check_clearance

Weighted = Sequence[tuple[float, Part]]


def fits(work: Workspace, scheme: Scheme) -> bool:
    """Whether this march can run in the compiled loop. A subclass may have changed the step."""
    system = work.system
    return (
        type(scheme) is Theta
        and type(work.backend) is Compiled
        and len(work.parts) == 1
        and work.parts[0].bands is not None
        and system.size >= twisted.SMALLEST
        and not (system.algebraic or system.means)
        and (system.floor is None or type(work.method) is Exact)
    )


def _bands(part: Part, times: Array) -> Array:
    assert part.bands is not None
    return part.bands(times).reshape(3, -1, *part.shape)


def _forcing(parts: Weighted, times: Array, n: int) -> tuple[Array, Array]:
    """At the two end rows, and as a source, which has no rows if it is zero."""
    edges, source = np.zeros((times.size, 2)), np.zeros((0, n))
    for weight, part in parts:
        for (index,), values in part.patches(times):
            if index == slice(None):
                source = weight * values.reshape(-1, n) + (source if source.size else 0.0)
            else:
                edges[:, index] += weight * values
    return edges, source


def _floors(floor: Floor, times: Array, n: int) -> Array:
    values = floor.values(times).reshape(-1, n)
    floors = np.full(values.shape, -np.inf)
    floors[:, floor.inside[0]] = values[:, floor.inside[0]]
    return floors


def _stacked(arrays: Sequence[Array]) -> Array:
    return np.array(np.broadcast_arrays(*arrays))


class FusedMarch:
    """Evaluates what depends on time for a block of levels in NumPy, then runs the kernel."""

    def __init__(self, work: Workspace, theta: float, tangents: Sequence[Tangent]) -> None:
        self._work, self._theta, self._tangents = work, float(theta), tangents
        rows = 7 if work.system.floor is None else 5 + complementarity.WORK_ROWS
        self._space = np.empty((rows, work.system.size))
        self._prepared = np.nan

    def block_length(self) -> int:
        """Short enough to stay in cache where arrays hold every level, and to heed Ctrl-C."""
        (part,), system = self._work.parts, self._work.system
        steady = part.steady and system.steady_source and (not system.floor or system.floor.steady)
        return max(1, min(4096, (2**23 if steady else 2**15) // system.size))

    def advance(self, block: Block, u: Array, w: Array) -> int:
        """Moves u and its tangents w along the block, and gives the steps that it could take."""
        work, (part,), floor = self._work, self._work.parts, self._work.system.floor
        times, steps = block.times[:, None], block.sizes.size
        base: Any = (
            *(_bands(part, times), *_forcing([(1.0, part)], times, u.size)),
            *(block.sizes, np.maximum(block.damped, self._theta)),
            *(u, self._space, float(max(map(abs, extremes(u))))),
        )
        watched = floor.watched if floor and work.constrained else ()
        obstacle: Any = None
        if work.constrained or self._tangents:
            obstacle = (
                _floors(floor, times, u.size) if floor else u[None],
                np.array([index for (index,), _ in watched], np.int64),
                np.full((steps, len(watched)), np.inf),
            )
        alone: Any = (*base, 0, steps, *((*obstacle, 0) if work.constrained else [self._prepared]))
        if self._tangents:
            done, count, self._prepared = loops.march_with_tangents(
                base, steps, obstacle, work.constrained, self._prepared, self._driving(times, w)
            )
        elif work.constrained:
            done, count, _ = loops.march_above(*alone)
        else:
            done, count, self._prepared = loops.march(*alone)
        for j, ((index,), message) in enumerate(watched):
            assert floor is not None
            check_clearance(
                obstacle[2][:, j], floor.values(times)[..., index].ravel()[-steps:], u, message
            )
        statistics = work.statistics
        if work.constrained:
            self._prepared = np.nan
            statistics.obstacle_iterations += count
        statistics.factorizations += count
        statistics.linear_solves += (count if work.constrained else done) + done * len(w)
        statistics.steps += done
        statistics.compiled_steps += done
        return done

    def _driving(self, times: Array, w: Array) -> tuple[Array, ...]:
        n, rows = w.shape[1], []
        for tangent in self._tangents:
            ((name, own),), floor = tangent.system.parts.items(), tangent.system.floor
            drivers = tangent.drivers[name]
            products = (weight * _bands(part, times) for weight, part in drivers)
            edges, source = _forcing([(1.0, own), *drivers], times, n)
            held = _floors(floor, times, n) if floor else np.zeros((1, n))
            rows.append([sum(products, np.zeros((3, 1, n))), edges, source, held])
        if any(row[2].size for row in rows):
            for row in rows:
                row[2] = row[2] if row[2].size else np.zeros((1, n))
        return (*map(_stacked, zip(*rows, strict=True)), w)
