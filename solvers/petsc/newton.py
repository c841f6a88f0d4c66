"""PETSc's SNES for the equations of an implicit level, on one process."""

from __future__ import annotations

from typing import Any

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.operators.base import Sparse
from parabolix.solvers.newton import TOLERANCE, Defect, LevelEquations
from parabolix.solvers.petsc.library import capped, csr_arrays, library, warn_if_unused
from parabolix.solvers.petsc.settings import PETScOptions
from parabolix.solvers.petsc.solvers import OneProcess, Solver
from parabolix.solvers.protocol import Statistics

_LINEAR_TOLERANCE = 1e-10
"""The next iteration corrects the rest, so the backend's own may be more than a Jacobian allows."""


class NonlinearSolver(Solver):
    """PETSc's SNES, stopped by the test of the default Newton's method.

    It takes `snes_` options.
    """

    def __init__(self, settings: PETScOptions, equations: LevelEquations, statistics: Statistics):
        pattern = equations.nonlinear.pattern
        structure = pattern.matrix(np.ones(pattern.rows.size))
        super().__init__(settings, OneProcess(structure.shape[0]), Sparse(structure))
        self._equations, self._statistics = equations, statistics
        self._structure = csr_arrays(structure)
        self._scales = np.ones(structure.shape[0])

    def _create_solver(self) -> None:
        layout, is_smooth = self._layout, self._equations.nonlinear.is_smooth
        self._matrix.createAIJ((layout.sizes,) * 2, csr=self._structure, comm=layout.comm)
        snes = self._snes = self._keep(library().SNES().create(layout.comm))
        snes.setOptionsPrefix(self._settings.prefix or None)
        snes.setType("newtonls")
        snes.setFunction(self._function, self._like_x())
        snes.setConvergenceTest(self._converged)
        self._attach()
        self._configure(snes.getKSP())
        snes.getKSP().setTolerances(rtol=max(self._settings.tol, _LINEAR_TOLERANCE))
        snes.setTolerances(max_it=capped(self._equations.most_iterations))
        # Policy iteration converges through larger defects, which a line search would refuse.
        self._options = {"snes_linesearch_type": "bt" if is_smooth else "basic"} | self._options

    def _attach(self) -> None:
        self._snes.setJacobian(self._jacobian, self._matrix, self._matrix)

    def _defect(self, x: Any) -> Defect:
        return self._equations.defect(np.array(x.array_r))

    def _function(self, snes: Any, x: Any, out: Any) -> None:
        out.array_w[:] = self._scales * self._defect(x).residual

    def _jacobian(self, snes: Any, x: Any, matrix: Any, _: Any) -> None:
        entries = (
            self._scales[self._equations.nonlinear.pattern.rows] * self._defect(x).matrix.entries
        )
        matrix.setValuesCSR(*self._structure[:2], entries)
        matrix.assemble()

    def _converged(self, snes: Any, iteration: int, _: Any) -> Any:
        reasons, defect = library().SNES.ConvergedReason, self._defect(snes.getSolution())
        if not defect.residual.any() or (iteration and defect.is_met):
            return reasons.CONVERGED_FNORM_ABS
        if iteration and (abs(snes.getSolutionUpdate().array_r) <= TOLERANCE * defect.sizes).all():
            return reasons.CONVERGED_SNORM_RELATIVE
        return reasons.ITERATING

    def _solve(self) -> None:
        snes = self._snes
        if self._first_solve:
            snes.setFromOptions()
        snes.solve(None, self._x)
        if self._first_solve and snes.getIterationNumber():
            warn_if_unused(self._settings.prefix, list(self._settings.options))
            self._first_solve = False
        self._statistics.factorizations += snes.getIterationNumber()
        self._statistics.linear_solves += snes.getIterationNumber()
        self._statistics.linear_iterations += snes.getLinearSolveIterations()

    def level(self, equations: LevelEquations, guess: Array) -> Array:
        self._equations, first = equations, equations.start(guess)
        if not np.isfinite(first.residual).all():
            raise equations.failure(first)
        # Rows of one size, so that the line search and the Krylov method weigh them alike.
        diagonal = abs(first.matrix.diagonal)
        self._scales = 1 / np.where(diagonal * equations.nonlinear.is_smooth, diagonal, 1.0)
        self._layout.load(guess, self._x)
        with self._together():
            self._solve()
            x, has_converged = self._layout.unload(self._x), self._snes.getConvergedReason() > 0
        if not (has_converged or (last := equations.defect(x)).is_met):
            raise equations.failure(last)
        return equations.finished(x)


def snes_for(
    settings: PETScOptions, equations: LevelEquations, work: Statistics
) -> NonlinearSolver:
    solver = NonlinearSolver(settings, equations, work)
    try:
        solver.create()
    except BaseException:
        solver.close()
        raise
    return solver
