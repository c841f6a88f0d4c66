"""A KSP or a SNES with its matrix and vectors, kept from one time step to the next."""

from __future__ import annotations

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from parabolix.errors import SolverError
from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator, Sum
from parabolix.operators.tolerances import ATTAINABLE
from parabolix.solvers.obstacle import Reductions
from parabolix.solvers.petsc.library import (
    calling,
    capped,
    csr_arrays,
    library,
    reason_name,
    warn_if_unused,
)
from parabolix.solvers.petsc.settings import PETScOptions
from parabolix.solvers.protocol import Statistics

# PETSc stops on a preconditioned estimate, or on none at all. The true residual may exceed the
# tolerance by this factor before the answer is refused.
_SLACK = 1000.0
# PETSc's norms square the entries. Within this factor of 1, even a residual's square is a double.
_SAFE_SIZE = 1e80
# GAMG's own smoother, Chebyshev with Jacobi, is for symmetric matrices and stalls on ours.
_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
}
# Without overlap, two ranks take half as many iterations again as one; with it, the same.
_SCHWARZ = {"pc_type": "asm", "pc_asm_overlap": 3}


class VectorLayout(Protocol):
    """How this process's vectors and matrices lie in PETSc's."""

    comm: Any
    grid: Any
    """The DMDA, if there is one."""
    sizes: tuple[int, int]
    """The unknowns of this rank, and of all."""

    def rows(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """This rank's rows, with PETSc's numbers for the columns."""

    def load(self, values: Array, vector: Any) -> None: ...

    def unload(self, vector: Any) -> Array:
        """A copy, with the halo if there is one; so it is collective."""

    def together(self) -> AbstractContextManager[None]:
        """Encloses calls that every rank must make."""

    def largest(self, values: Any) -> float: ...


class OneProcess(Reductions):
    grid = None

    def __init__(self, size: int) -> None:
        self.comm, self.sizes = library().COMM_SELF, (size, size)

    def rows(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return matrix

    def load(self, values: Array, vector: Any) -> None:
        vector.array_w[:] = values

    def unload(self, vector: Any) -> Array:
        return np.array(vector.array_r)

    def together(self) -> AbstractContextManager[None]:
        return nullcontext()


class Bounded(Sum):
    """A matrix with a lower bound on the solution: it asks the backend for a SNES."""

    def __init__(self, matrix: Operator, floor: Array, limit: int, statistics: Statistics) -> None:
        super().__init__([matrix])
        self.floor, self.limit, self.statistics = floor, limit, statistics


class Solver(ABC):
    """`residual` is the true one, each row divided by its diagonal, relative to the data."""

    def __init__(self, settings: PETScOptions, layout: VectorLayout, matrix: Operator) -> None:
        self._settings, self._layout = settings, layout
        # Overlap costs ADI's lines more than it saves. And SNES resets its preconditioner for each
        # active set, which blocks factored in place do not survive.
        self._overlaps = layout.grid is not None and not isinstance(matrix, Banded | Bounded)
        self._options = dict(settings.options)
        self._objects: list[Any] = []
        self._pattern = b""
        self._first_solve = True
        self.iterations, self.residual = 0, 0.0

    @contextmanager
    def _together(self) -> Iterator[None]:
        with calling(self._settings.prefix, self._options), self._layout.together():
            yield

    def _keep(self, created: Any) -> Any:
        self._objects.append(created)
        return created

    def create(self) -> None:
        layout = self._layout
        with self._together():
            self._matrix = self._keep(library().Mat())
            self._x = self._keep(library().Vec().create(layout.comm))
            self._x.setSizes(layout.sizes)
            self._x.setType("standard")
            self._rhs, self._weights, self._work = (self._like_x() for _ in range(3))
            self._create_solver()

    def _like_x(self) -> Any:
        return self._keep(self._x.duplicate())

    def _configure(self, ksp: Any) -> None:
        settings = self._settings
        ksp.setType(settings.method)
        if settings.preconditioner is not None:
            ksp.getPC().setType(settings.preconditioner)
        database = library().Options(settings.prefix or None)
        chosen = database.getString("pc_type", "") or settings.preconditioner
        if chosen == "gamg":
            self._options = _SMOOTHER | self._options
        if chosen is None and self._overlaps:
            # Factoring in place saves a copy of the block, but suits only the plain subsolver, and
            # only from PETSc 3.26.
            plain = not any(name.startswith("sub_") for name in database.getAll())
            plain &= library().Sys.getVersion() >= (3, 26)
            self._options = _SCHWARZ | {"sub_pc_factor_in_place": plain} | self._options
        # No absolute tolerance, as data has any scale; and a poor guess is no divergence.
        ksp.setTolerances(settings.tol, 0.0, 1e100, capped(settings.max_iterations))

    def update(self, matrix: Operator) -> None:
        """An unchanged pattern keeps its storage, and the preconditioner its symbolic phase."""
        starts, columns, entries = csr_arrays(self._layout.rows(_with_diagonal(matrix.tocsr())))
        digest = hashlib.sha256(starts)
        digest.update(columns)
        changed = self._layout.largest(digest.digest() != self._pattern)
        self._pattern = digest.digest()
        with self._together():
            if changed:
                # A new Mat: a preconditioner may not notice that an old one was allocated again.
                sizes, comm = (self._layout.sizes,) * 2, self._layout.comm
                self._matrix.createAIJ(sizes, csr=(starts, columns, entries), comm=comm)
                self._attach()
            else:
                self._matrix.setValuesCSR(starts, columns, entries)
                self._matrix.assemble()
            self._matrix.getDiagonal(self._weights)
            self._weights.array[:] = 1 / np.maximum(np.abs(self._weights.array_r), 1.0)

    def solve(self, rhs: Array, guess: Array) -> Array:
        self._layout.load(rhs, self._rhs)
        self._layout.load(guess, self._x)
        with self._together():
            exponent = self._bring_into_range()
            self._solve()
            if self._first_solve:
                warn_if_unused(self._settings.prefix, self._expected_options())
                self._first_solve = False
            x = self._layout.unload(self._x)
        return np.ldexp(x, exponent, out=x) if exponent else x

    def _bring_into_range(self) -> int:
        """Divides data of extreme size by a power of two, which is exact. It gives the exponent.

        Other data stays as it is, so that monitors and absolute tolerances keep the user's units.
        """
        size = self._size_of_data()
        if size == 0 or 1 / _SAFE_SIZE < size < _SAFE_SIZE:
            return 0
        if self._x.norm(library().NormType.INFINITY) > _SAFE_SIZE * size:
            self._x.zeroEntries()  # Such a guess is worse than none, and might overflow.
        exponent = math.frexp(size)[1]
        self._rescale(-exponent)
        return exponent

    def _size_of_data(self) -> float:
        return float(self._rhs.norm(library().NormType.INFINITY))

    def _rescale(self, exponent: int) -> None:
        for vector in (self._rhs, self._x):
            vector.array[:] = np.ldexp(vector.array_r, exponent)

    def _expected_options(self) -> list[str]:
        return [name for name in self._settings.options if not name.startswith("snes_")]

    def _find_defect(self) -> None:
        self._matrix.mult(self._x, self._work)
        self._work.axpy(-1.0, self._rhs)
        self._work.pointwiseMult(self._work, self._weights)

    def _judge(self, solver: Any, ksp: Any, size: float) -> None:
        """Refuses the answer unless PETSc and the defect in `_work` both speak for it."""
        size = max(size, self._x.norm())
        self.residual = self._work.norm() / (size or 1.0)
        relative, absolute = np.maximum(ksp.getTolerances()[:2], solver.getTolerances()[:2])
        wanted = max(relative, absolute / (size or 1.0), ATTAINABLE)
        if solver.getConvergedReason() > 0 and self.residual <= min(_SLACK * wanted, 0.5):
            return
        reasons = reason_name(solver)
        if solver is not ksp and ksp.getConvergedReason() < 0:
            reasons += f", {reason_name(ksp)}"
        raise SolverError(
            f"PETSc's {solver.getType()} with the preconditioner {ksp.getPC().getType()} did not "
            f"reach the tolerance {wanted:.2g}: it stopped with {reasons} after "
            f"{solver.getIterationNumber()} iterations, at the relative residual "
            f"{self.residual:.2g}. Raise max_iterations or tol, choose another method or "
            'preconditioner (such as "gamg", or "lu" on one process), or take smaller steps.'
        )

    @abstractmethod
    def _create_solver(self) -> None: ...

    @abstractmethod
    def _attach(self) -> None:
        """Hands the matrix to the solver."""

    @abstractmethod
    def _solve(self) -> None: ...

    def close(self) -> None:
        with calling():
            while self._objects:
                self._objects.pop().destroy()


class _KSP(Solver):
    def _create_solver(self) -> None:
        ksp = self._ksp = self._keep(library().KSP().create(self._layout.comm))
        ksp.setOptionsPrefix(self._settings.prefix or None)
        if self._layout.grid is not None:
            ksp.setDM(self._layout.grid)
            ksp.setDMActive(ksp.DMActive.ALL, False)
        self._configure(ksp)
        ksp.setInitialGuessNonzero(True)

    def _attach(self) -> None:
        self._ksp.setOperators(self._matrix)

    def _solve(self) -> None:
        ksp, size = self._ksp, self._rhs.norm()
        if self._first_solve:
            ksp.setFromOptions()
            if ksp.getType() in ("preonly", "none"):
                ksp.setInitialGuessNonzero(False)
        if size == 0:
            self._x.zeroEntries()
        ksp.solve(self._rhs, self._x)
        self.iterations = ksp.getIterationNumber()
        self._find_defect()
        self._judge(ksp, ksp, size)


class _ActiveSet(Solver):
    _bounded: Bounded | None = None

    def _create_solver(self) -> None:
        petsc = library()
        self._floor, self._ceiling = self._like_x(), self._like_x()
        self._ceiling.set(petsc.INFINITY)
        snes = self._snes = self._keep(petsc.SNES().create(self._layout.comm))
        snes.setOptionsPrefix(self._settings.prefix or None)
        snes.setType("vinewtonrsls")
        snes.setFunction(self._function, self._like_x())
        self._configure(snes.getKSP())
        # Whole Newton steps solve a linear problem. By default, 1e-8 above the floor is on it.
        defaults = {
            "snes_linesearch_type": "basic",
            "snes_vi_zero_tolerance": 0.0,
            "snes_divergence_tolerance": 1e100,
        }
        self._options = defaults | self._options

    def _attach(self) -> None:
        self._snes.setJacobian(lambda *_: None, self._matrix, self._matrix)

    def _function(self, snes: Any, x: Any, defect: Any) -> None:
        self._matrix.mult(x, defect)
        defect.axpy(-1.0, self._rhs)

    def update(self, matrix: Operator) -> None:
        if not isinstance(matrix, Bounded):  # A sensitivity's equation, which one step solves.
            matrix = Bounded(matrix, np.full(matrix.size, -np.inf), 1, Statistics())
        if self._bounded is None or self._bounded.terms != matrix.terms:
            super().update(matrix)
        self._bounded = matrix

    def solve(self, rhs: Array, guess: Array) -> Array:
        assert self._bounded is not None
        self._layout.load(np.maximum(self._bounded.floor, library().NINFINITY), self._floor)
        return super().solve(rhs, guess)

    def _size_of_data(self) -> float:
        return max(super()._size_of_data(), float(self._floor.max()[1]))

    def _rescale(self, exponent: int) -> None:
        super()._rescale(exponent)
        floor, unbounded = self._floor.array, library().NINFINITY
        with np.errstate(over="ignore"):
            np.ldexp(floor, exponent, out=floor, where=floor > unbounded)
        np.maximum(floor, unbounded, out=floor)

    def _expected_options(self) -> list[str]:
        # Without a Newton step the preconditioner never reads its options.
        stepped = self._snes.getIterationNumber() > 0
        return [name for name in self._settings.options if stepped or name.startswith("snes_")]

    def _solve(self) -> None:
        snes, bounded, size = self._snes, self._bounded, self._rhs.norm()
        assert bounded is not None
        if self._first_solve:
            snes.setTolerances(0.0, 0.0, ATTAINABLE, capped(bounded.limit))
            snes.setMaxFunctionEvaluations(capped(2 * bounded.limit + 10_000))
            snes.setFromOptions()
            self._least_atol = max(snes.getTolerances()[1], 1e-300)
        # Rounding in a stiff row is in proportion to its diagonal. The floor may lift zero data.
        self._work.pointwiseMax(self._x, self._floor)
        self._work.pointwiseDivide(self._work, self._weights)
        attainable = math.ulp(8.0) * self._work.norm()
        wanted = snes.getKSP().getTolerances()[0] * size
        snes.setTolerances(atol=max(wanted, attainable, self._least_atol))
        snes.setVariableBounds(self._floor, self._ceiling)
        snes.solve(None, self._x)
        self.iterations = snes.getLinearSolveIterations()
        bounded.statistics.obstacle_iterations += snes.getIterationNumber()
        self._find_defect()
        gap = self._x.array_r - self._floor.array_r
        self._work.array[:] = np.minimum(self._work.array_r, gap)
        self._judge(snes, snes.getKSP(), size)


def _with_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    """SciPy drops zeros, and PETSc's factorisations need a place for every diagonal entry."""
    missing = matrix.diagonal() == 0
    return matrix + sparse.diags_array(1e-300 * missing) if missing.any() else matrix


def empty_solver(matrix: Operator, settings: PETScOptions, layout: VectorLayout) -> Solver:
    """A solver of the kind that `matrix` needs. It holds no PETSc object until `create`."""
    kind = _ActiveSet if isinstance(matrix, Bounded) else _KSP
    return kind(settings, layout, matrix)


def solver_for(matrix: Operator, settings: PETScOptions, layout: VectorLayout) -> Solver:
    solver = empty_solver(matrix, settings, layout)
    try:
        solver.create()
        solver.update(matrix)
    except BaseException:
        solver.close()
        raise
    return solver
