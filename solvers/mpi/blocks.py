"""The backend of a distributed march, and each rank's place in the grid.

A rank marches its own block and a halo around it as if they were a whole grid. Only its own rows
count in a solve. The neighbours' values are back in the halo before the next product needs them.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numba
import numpy as np
from scipy import sparse

from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array, thread_count
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.mpi.halo import HaloExchange
from parabolix.solvers.mpi.lines import DirectLines
from parabolix.solvers.mpi.ranks import Ranks
from parabolix.solvers.mpi.share import Share
from parabolix.solvers.obstacle import Reductions
from parabolix.solvers.petsc.library import calling, check_index_range, library
from parabolix.solvers.petsc.settings import PETScOptions, asks_for_krylov
from parabolix.solvers.petsc.solvers import Solver, empty_solver
from parabolix.solvers.protocol import LinearSolver


class BlockBackend(Compiled, Reductions):
    """Compiled sweeps for lines, and PETSc's solvers, whose `VectorLayout` it is, for the rest.

    As with `Compiled`, a guess may be the right-hand side itself, which spares ADI a vector.
    """

    def __init__(self, settings: PETScOptions, ranks: Ranks) -> None:
        self._settings, self._ranks, self.comm = settings, ranks, ranks.comm
        self._solvers: list[Solver] = []
        self._objects: list[Any] = []
        self._halos: list[HaloExchange] = []
        self._threads_before: int | None = None
        self.lines: DirectLines | None = None
        """None if the user asks for a Krylov method."""
        self.grid: Any = None

    def place(self, shares: Sequence[Share], halo: int) -> None:
        self._shares, self._halo = shares, halo
        self.cut_axes = [axis for axis, share in enumerate(shares) if share.pieces > 1]
        self._shape = tuple(share.held.size for share in shares)
        self._own = tuple(share.own for share in shares)
        size = math.prod(share.cuts[-1] for share in shares)
        self.sizes = (math.prod(share.stop - share.start for share in shares), size)
        with calling(), self.together():
            self._halos = [HaloExchange(shares, axis, halo, self._ranks) for axis in self.cut_axes]
        self._objects += self._halos
        # Threads beyond the cores would wait for ranks that spin while they wait for them.
        if (cores := self._ranks.cores_each()) < thread_count():
            self._threads_before = thread_count()
            numba.set_num_threads(cores)
        krylov = self._ranks.share(asks_for_krylov(self._settings))
        if not any(krylov):
            self.lines = DirectLines(shares, self._ranks, self.fill_halo)
            self._objects.append(self.lines)
        elif not all(krylov):
            raise ProblemError(
                f"Rank {krylov.index(True)} names a PETSc method or preconditioner and rank "
                f"{krylov.index(False)} does not, but they share one solve. Give all ranks the "
                "same backend, command line and PETSC_OPTIONS."
            )

    def _create_grid(self) -> None:
        """The DMDA of all unknowns, whose first axis is the fastest and so the last of ours."""
        backward = self._shares[::-1]
        check_index_range(self.sizes[1])
        with calling(), self.together():
            self.grid = library().DMDA()
            self.grid.create(
                sizes=[share.cuts[-1] for share in backward],
                ownership_ranges=[np.diff(share.cuts).tolist() for share in backward],
                boundary_type=["periodic" if share.cyclic else "none" for share in backward],
                stencil_type="box",
                stencil_width=self._halo,
                comm=self.comm,
            )
            self._objects.append(self.grid)
            assert list(self.grid.getRanges()) == [(s.start, s.stop) for s in backward]
            self._numbers = self._numbering(self._shares)

    def _numbering(self, shares: Sequence[Share]) -> Any:
        """PETSc's number for each unknown that this rank holds."""
        ghosted = self.grid.getGhostRanges()[::-1]
        mapping = self.grid.getLGMap()
        numbers = mapping.getIndices().reshape([stop - start for start, stop in ghosted])
        mapping.destroy()
        picks = (
            (share.held - start) % share.cuts[-1]
            for share, (start, _) in zip(shares, ghosted, strict=True)
        )
        return numbers[np.ix_(*picks)].ravel()

    def prepare(self, matrix: Operator) -> LinearSolver:
        if self.lines is not None and isinstance(matrix, Banded):
            return self.lines.prepare(matrix)
        if self.grid is None:
            self._create_grid()
        solver = empty_solver(matrix, self._settings, self)
        self._solvers.append(solver)
        solver.create()
        solver.update(matrix)
        return _Lent(solver)

    def _owned(self, values: Any) -> Any:
        return values.reshape(self._shape)[self._own]

    def rows(self, matrix: sparse.csr_array) -> sparse.csr_array:
        own = matrix[self._owned(np.arange(matrix.shape[0])).ravel()]
        return sparse.csr_array((own.data, self._numbers[own.indices], own.indptr), self.sizes)

    def load(self, values: Array, vector: Any) -> None:
        owned = self._owned(values)
        vector.array_w.reshape(owned.shape)[...] = owned

    def unload(self, vector: Any) -> Array:
        values = np.empty(self._shape)
        owned = values[self._own]
        owned[...] = vector.array_r.reshape(owned.shape)
        self._exchange_halos(values)
        return values.ravel()

    def fill_halo(self, u: Array) -> None:
        with calling(), self.together():
            self._exchange_halos(u.reshape(self._shape))

    def _exchange_halos(self, block: Array) -> None:
        for halo in self._halos:
            halo.fill(block)

    def together(self) -> AbstractContextManager[None]:
        return self._ranks.together()

    def largest(self, values: Any) -> float:
        return self._ranks.largest(
            float(np.max(self._owned(values) if np.ndim(values) else values))
        )

    def count(self, values: Any) -> int:
        return self.sizes[1]

    def fingerprint(self, flags: Any) -> int:
        return hash(tuple(self._ranks.share(zlib.crc32(self._owned(flags).tobytes()))))

    def close(self) -> None:
        if self._threads_before is not None:
            numba.set_num_threads(self._threads_before)
        while self._solvers:
            self._solvers.pop().close()
        while self._objects:
            self._objects.pop().destroy()


class _Lent:
    """A solver without `close`. Freeing is collective, and a march may fail on one rank alone."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self.solve, self.update = solver, solver.solve, solver.update

    @property
    def iterations(self) -> int:
        return self._solver.iterations

    @property
    def residual(self) -> float:
        return self._solver.residual
