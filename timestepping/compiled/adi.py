"""ADI in two dimensions with steady coefficients: each stage in two compiled passes."""

from __future__ import annotations

from itertools import groupby

import numpy as np

from parabolix.operators.banded import Banded
from parabolix.operators.base import Product
from parabolix.operators.compilation import JIT_DISABLED, Array, kernel, run, thread_count
from parabolix.operators.vectors import WIDTH, aligned_zeros
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import IkonenToivanen
from parabolix.solvers.sweeps import factor_lines
from parabolix.timestepping.adi import ADI, BUILT_IN
from parabolix.timestepping.compiled import adi_stages as stages
from parabolix.timestepping.schedule import Block
from parabolix.timestepping.workspace import SAME_SCALE, Workspace

# These passes are so short that threads pay only on grids this many times the usual size.
_THREADS_LATER = 8


@kernel
def _interleave(given: Array, bands: Array) -> None:
    """Puts (3, rows, columns) in vectors, after the halo's column; one column fills a vector."""
    for row in range(given.shape[1]):
        for k in range(3):
            if given.shape[2] == 1:
                for lane in range(WIDTH):
                    bands[row, 0, k, lane] = given[k, row, 0]
            else:
                for j in range(1, given.shape[2] + 1):
                    bands[row, j // WIDTH, k, j % WIDTH] = given[k, row, j - 1]


def _factors_of_mixed(work: Workspace) -> list[Banded] | None:
    """The outer and the inner difference, if the kernel can take them; none without the term."""
    if not work.others:
        return []
    product = work.others[0].operator(work.system.timeline.start)
    if len(work.others) > 1 or not isinstance(product, Product):
        return None
    outer, inner = product.outer, product.inner
    assert isinstance(outer, Banded) and isinstance(inner, Banded)
    separable = outer.axis == 0 and outer.bands.shape[2] == inner.bands.shape[1] == 1
    return [outer, inner] if separable else None


def fits(work: Workspace, scheme: ADI) -> bool:
    system, floor = work.system, work.system.floor
    if JIT_DISABLED or len(system.shape) != 2 or type(scheme) not in BUILT_IN:
        return False
    axes = [part.operator(system.timeline.start) for part in work.axes]
    return (
        type(work.backend) is Compiled
        and not scheme.full_damping
        and min(system.shape) > 3
        and all(p.steady and p.steady_forcing and p.kind != "nonlocal" for p in work.parts)
        and all(isinstance(axis, Banded) and not axis.cyclic for axis in axes)
        and _factors_of_mixed(work) is not None
        and (floor is None or (floor.steady and not floor.watched))
        and (floor is None or type(work.method) is IkonenToivanen)
    )


class FusedADI:
    """Keeps the state and the bands in the padded form of `stages`."""

    def __init__(self, work: Workspace, scheme: ADI) -> None:
        self._work, self._scheme, system = work, scheme, work.system
        (n, m), t = system.shape, system.timeline.start
        self._groups, self._width = -(-n // WIDTH), WIDTH * -(-(m + 2) // WIDTH)
        forced = any(part.patches(t) for part in work.parts)
        count = stages.FLOOR + 1 if system.floor else stages.FORCING + forced
        self._planes = aligned_zeros(count, self._groups * WIDTH + 2, self._width)
        self._scratch = aligned_zeros(thread_count(), WIDTH * self._width)
        if forced:
            self._put(stages.FORCING, system.forcing(t))
        if system.floor:
            self._put(stages.FLOOR, work.floor(t))
        axes, mixed = [part.operator(t) for part in work.axes], _factors_of_mixed(work)
        padded = [
            self._padded(each) for each in (*axes, *(mixed or ())) if isinstance(each, Banded)
        ]
        down, sideways = padded[:2]
        self._operators = (
            *(padded if mixed else padded * 2),
            aligned_zeros(3, n, down[0, :, 0].size),
        )
        self._factors = aligned_zeros(3, -(-len(sideways) // WIDTH), m, WIDTH)
        self._prepared = np.nan

    def _padded(self, operator: Banded) -> Array:
        _, rows, columns = operator.bands.shape
        if operator.axis == 1 and rows > 1:
            rows = self._groups * WIDTH
        bands = aligned_zeros(rows, self._width // WIDTH if columns > 1 else 1, 3, WIDTH)
        _interleave(operator.bands, bands)
        return bands

    def _nodes(self, plane: int) -> Array:
        n, m = self._work.system.shape
        return self._planes[plane, 1 : n + 1, 1 : m + 1]

    def _put(self, plane: int, values: Array) -> None:
        nodes = self._nodes(plane)
        nodes[:], (n, m) = values.reshape(nodes.shape), nodes.shape
        self._planes[plane, 1 : n + 1, 0] = nodes[:, 2]
        self._planes[plane, 1 : n + 1, m + 1] = nodes[:, -3]

    def _prepare(self, scale: float) -> bool:
        """False if a line needs pivoting."""
        if abs(scale - self._prepared) <= SAME_SCALE * scale:
            return True
        down, sideways, _, _, factors = self._operators
        _, groups, m, _ = self._factors.shape
        np.multiply(
            down.transpose(2, 0, 1, 3), -scale, out=factors.reshape(3, len(down), -1, WIDTH)
        )
        for k, target in enumerate(self._factors):
            lines = sideways[:, :, k].reshape(groups, -1, self._width)[..., 1 : m + 1]
            np.multiply(lines.swapaxes(1, 2), -scale, out=target)
        self._prepared = np.nan
        for target in (factors[:, None], self._factors):
            target[1] += 1.0
            if not factor_lines(target, target):
                return False
        self._prepared = scale
        self._work.statistics.factorizations += 2
        return True

    def block_length(self) -> int:
        return max(1, min(4096, 2**25 // self._work.system.size))

    def advance(self, block: Block, u: Array, w: Array) -> int:
        """Moves u along the block, and gives the steps that it could take."""
        work, scheme, done = self._work, self._scheme, 0
        arrays = (self._planes, self._scratch, self._factors, *self._operators)
        self._put(stages.U, u)
        if work.system.floor:
            self._put(stages.MULTIPLIER, 0 * u if work.multiplier is None else work.multiplier)
        for (size, damped), alike in groupby(
            zip(block.sizes.tolist(), block.damped.tolist(), strict=True)
        ):
            theta = scheme._damped_theta(2) if damped else scheme.theta_for(2)
            if not self._prepare(theta * size):
                break
            table = self._stages(size, None if damped else scheme._correction(theta))
            count = len(list(alike))
            passes = 2 * len(table) * count
            run(
                stages.passes,
                stages.passes_threaded,
                passes,
                u.size // _THREADS_LATER,
                arrays,
                table,
            )
            done += count
            work.statistics.linear_solves += passes
        for plane, vector in ((stages.U, u), (stages.MULTIPLIER, work.multiplier)):
            if vector is not None:
                vector.reshape(work.system.shape)[:] = self._nodes(plane)
        work.statistics.steps += done
        work.statistics.compiled_steps += done
        return done

    def _stages(self, size: float, correction: tuple[float, float] | None) -> Array:
        mixed = size if self._work.others else 0.0
        obstacle_step = 0.0 if self._work.multiplier is None else size
        table = [stages.Stage(size, mixed, 0.0, False, correction is None, obstacle_step)]
        if correction is not None:
            on_axes, kept = correction
            table.append(stages.Stage(on_axes * size, mixed / 2, kept, True, True, obstacle_step))
        return np.array(table)
