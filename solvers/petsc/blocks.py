"""The backend of a distributed march: a DMDA, and each rank's place in it.

A rank marches its own block and a halo around it as if they were a whole grid. Only its own rows
reach PETSc, and each solution comes back with the neighbours' values in the halo.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from parabolix.operators.base import Operator
from parabolix.operators.compilation import Array
from parabolix.solvers.obstacle import Reductions
from parabolix.solvers.petsc.library import calling, check_index_range, library
from parabolix.solvers.petsc.ranks import Ranks
from parabolix.solvers.petsc.settings import Settings
from parabolix.solvers.petsc.solvers import Solver, empty_solver


class Share(Protocol):
    """A rank's part of one axis. It owns the unknowns `start` to `stop`, and holds `held`."""

    cuts: Sequence[int]
    cyclic: bool
    start: int
    stop: int
    held: Any
    own: slice


class BlockBackend(Reductions):
    """It is also the `Layout` of its solvers."""

    def __init__(self, settings: Settings, ranks: Ranks) -> None:
        self._settings, self._ranks, self.comm = settings, ranks, ranks.comm
        self._solvers: list[Solver] = []
        self._objects: list[Any] = []

    def place(self, shares: Sequence[Share], halo: int) -> None:
        """Creates the DMDA, whose first axis is the fastest and so the last of ours."""
        petsc, backward = library(), shares[::-1]
        self._shape = tuple(share.held.size for share in shares)
        self._own = tuple(share.own for share in shares)
        size = math.prod(share.cuts[-1] for share in shares)
        self.sizes = (math.prod(share.stop - share.start for share in shares), size)
        check_index_range(size)
        with calling(), self.together():
            self.grid = petsc.DMDA().create(
                sizes=[share.cuts[-1] for share in backward],
                ownership_ranges=[np.diff(share.cuts).tolist() for share in backward],
                boundary_type=["periodic" if share.cyclic else "none" for share in backward],
                stencil_type="box",
                stencil_width=halo,
                comm=self.comm,
            )
            self._objects.append(self.grid)
            assert list(self.grid.getRanges()) == [(s.start, s.stop) for s in backward]
            self._numbers = self._numbering(shares)
            spread = self.grid.createGlobalVec()
            held = petsc.Vec().createSeq(self._numbers.size, comm=petsc.COMM_SELF)
            wanted = petsc.IS().createGeneral(self._numbers, comm=petsc.COMM_SELF)
            self._scatter = petsc.Scatter().create(spread, wanted, held, None)
            self._objects.append(self._scatter)
            for template in (spread, held, wanted):
                template.destroy()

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

    def prepare(self, matrix: Operator) -> _Lent:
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
        values = np.empty(self._numbers.size)
        held = library().Vec().createWithArray(values, comm=library().COMM_SELF)
        self._scatter.scatter(vector, held)
        held.destroy()
        return values

    def fill_halo(self, u: Array) -> None:
        with calling(), self.together():
            spread = self.grid.getGlobalVec()
            self.load(u, spread)
            u[:] = self.unload(spread)
            self.grid.restoreGlobalVec(spread)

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
