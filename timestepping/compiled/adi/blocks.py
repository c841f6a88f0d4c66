"""The compiled ADI march on one block of a grid that ranks share.

It runs the program of one process, and pauses it where the other ranks are needed: to solve along
an axis that is cut, and to fill the halo before a product. Every rank pauses at the same points of
every step, however it groups its steps into blocks.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.operators.system import Part, Tangent
from parabolix.operators.tolerances import SAME_SCALE
from parabolix.solvers.mpi.blocks import BlockBackend
from parabolix.solvers.protocol import LinearSolver
from parabolix.timestepping.compiled.adi import passes
from parabolix.timestepping.compiled.adi.march import FusedADI, _Memory, _Steps, is_programmable
from parabolix.timestepping.compiled.adi.program import Plane, WeightedProduct
from parabolix.timestepping.compiled.adi.samples import ScaledProfiles
from parabolix.timestepping.intervals import Block
from parabolix.timestepping.schemes.adi import ADI
from parabolix.timestepping.sensitivity.tangents import TangentWorkspace
from parabolix.timestepping.workspace import Workspace

_Solvers = dict[Part, tuple[float, LinearSolver]]
"""For each axis that is cut, with the scale that it was prepared for."""


def compiled_on_block(work: Workspace, scheme: ADI) -> BlockADI | None:
    """None unless the march of every rank's block can be compiled."""
    backend = work.backend
    if not (isinstance(backend, BlockBackend) and backend.lines):
        return None
    return None if backend.largest(not is_programmable(work, scheme)) else BlockADI(work, scheme)


class BlockADI(FusedADI):
    def __init__(self, work: Workspace, scheme: ADI) -> None:
        super().__init__(work, scheme)
        self._solvers: _Solvers = {}
        self._needs_pivoting = False

    def advance(self, block: Block, u: Array, w: Array) -> int:
        # Once a step is left to Python, all are: the next block begins elsewhere on each rank.
        done = 0 if self._needs_pivoting else super().advance(block, u, w)
        self._needs_pivoting = done < block.sizes.size
        return done

    def _steps(self, block: Block, scaled: ScaledProfiles) -> _Steps:
        return _BlockSteps(self._work, self._scheme, self._memory, block, scaled, self._solvers)


class _BlockSteps(_Steps):
    def __init__(
        self,
        work: Workspace,
        scheme: ADI,
        memory: _Memory,
        block: Block,
        scaled: ScaledProfiles,
        solvers: _Solvers,
    ) -> None:
        super().__init__(work, scheme, memory, block, scaled)
        assert isinstance(work.backend, BlockBackend)
        self._backend, self._solvers = work.backend, solvers

    def take(self, followers: Sequence[TangentWorkspace]) -> int:
        try:
            return super().take(followers)
        finally:
            del self._program  # Its pauses refer back to this, which would keep the planes alive.

    def _step(self, k: int, member: Workspace, tangent: Tangent | None) -> None:
        self._program.pause(self._ones, self._begin_step)
        super()._step(k, member, tangent)

    def _begin_step(self, step: int) -> None:
        for part in [part for part in self._solvers if not part.steady]:
            del self._solvers[part]
        # A line that needs pivoting, on any rank, ends the program on all.
        if self._backend.largest(self._program.stopped[0] >= 0):
            self._program.stopped[0] = step

    def _complete(self, plane: Plane, active: Array) -> None:
        def fill_halo(step: int) -> None:
            self._backend.fill_halo(plane.nodes)
            plane.pad()

        self._program.pause(active, fill_halo)

    def _sweep(self, part: Part, target: Plane, rhs: Plane, active: Array) -> None:
        if self._work.axes.index(part) not in self._backend.cut_axes:
            return super()._sweep(part, target, rhs, active)
        if rhs is not target:
            self._program.sum(target, [WeightedProduct(active, rhs)])
        self._program.pause(active, partial(self._solve_across, part, target))
        self._program.begin(passes.DOWN)

    def _solve_across(self, part: Part, plane: Plane, step: int) -> None:
        # Rows are solved across as they lie, padding and all. Along them it is in the way.
        is_last = part is self._work.axes[-1]
        rhs = (plane.nodes if is_last else plane.rows).ravel()
        solved = self._solver(part, step).solve(rhs, rhs)
        if is_last:
            plane.put(solved)
        elif not np.may_share_memory(solved, rhs):
            rhs[:] = solved

    def _solver(self, part: Part, step: int) -> LinearSolver:
        scale, axis = float(self._scales[step]), self._work.axes.index(part)
        last_scale, solver = self._solvers.get(part, (np.inf, None))
        if solver is None or abs(scale - last_scale) > SAME_SCALE * scale:
            (stencil, bands), shape = self._axes[part.name].bands, self._layout.shape
            if axis == len(shape) - 1:
                bands = bands[..., 1 : shape[-1] + 1]
            else:
                bands = bands if stencil.wide else bands[..., :1]
                shape = (*shape[:-1], self._layout.width)
            assert self._backend.lines is not None
            solver = self._backend.lines.on_own_rows(
                Banded(bands, shape, axis).shifted(-scale, 1.0)
            )
            self._solvers[part] = scale, solver
        return solver
