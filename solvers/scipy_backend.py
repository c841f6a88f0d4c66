"""SciPy's solvers: banded LAPACK, SuperLU, and GMRES or BiCGStab with incomplete LU."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from parabolix.errors import ProblemError, SolverError, whole_number
from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator
from parabolix.solvers.protocol import LinearSolver

_METHODS = ("auto", "banded", "superlu", "gmres", "bicgstab")
_SINGULAR = "The matrix of an implicit step is singular. Take smaller steps."
# LAPACK stores the whole band, so a wide one would exhaust memory.
_LARGEST_BAND_STORAGE = 2e8
# A guess so many times the right-hand side would bury the solution in its rounding.
_FARTHEST_GUESS = 1e16
_PIVOT_THRESHOLD = 0.1


def check_tolerance(tol: Any, owner: str) -> None:
    if not (isinstance(tol, float) and 0 < tol < 1):
        raise ProblemError(f"{owner} needs 0 < tol < 1; got {tol!r}.")


@dataclass(frozen=True)
class SciPy:
    """`method` is "banded", "superlu", "gmres", "bicgstab", or "auto" for a direct one that fits.

    `tol` (on the relative residual), `max_iterations` and the `drop_tol` of the incomplete LU
    concern the two iterative methods.
    """

    method: str = "auto"
    _: KW_ONLY
    tol: float = 1e-12
    max_iterations: int = 500
    drop_tol: float = 1e-4

    def __post_init__(self) -> None:
        if self.method not in _METHODS:
            raise ProblemError(f"Unknown method {self.method!r}. Known: {', '.join(_METHODS)}.")
        check_tolerance(self.tol, "SciPy")
        whole_number(self.max_iterations, "max_iterations", 1)

    def prepare(self, matrix: Operator) -> LinearSolver:
        if self.method in ("gmres", "bicgstab"):
            return _Krylov(matrix.tocsr(), self)
        narrow = isinstance(matrix, Banded) and not matrix.cyclic and matrix.layout[2] == 1
        if self.method == "banded" or (self.method == "auto" and narrow):
            return _BandedLU(matrix.tocsr())
        return _SuperLU(matrix.tocsr())


class _BandedLU:
    def __init__(self, matrix: Any) -> None:
        from scipy.linalg import lapack

        entries = matrix.tocoo()
        offsets = entries.row - entries.col
        below, above = int(offsets.max(initial=0)), int(-offsets.min(initial=0))
        shape = (2 * below + above + 1, matrix.shape[0])
        if shape[0] * shape[1] > _LARGEST_BAND_STORAGE:
            raise ProblemError(f'A band of {below + above + 1} is too wide; use SciPy("superlu").')
        storage = np.zeros(shape, order="F")
        storage[below + above + offsets, entries.col] = entries.data
        factors, self._pivots, info = lapack.dgbtrf(storage, below, above, overwrite_ab=True)
        if info:
            raise SolverError(_SINGULAR)
        self._substitute, self._factors = lapack.dgbtrs, (factors, below, above)

    def solve(self, rhs: Array, guess: Array) -> Array:
        solution: Array = self._substitute(*self._factors, rhs, self._pivots, overwrite_b=True)[0]
        return solution


class _SuperLU:
    def __init__(self, matrix: Any) -> None:
        from scipy.sparse.linalg import splu

        columns, sizes = matrix.tocsc(), abs(matrix)
        # The ordering for a symmetric pattern fills in least, unless pivoting upsets it.
        is_weak = sizes.diagonal() < _PIVOT_THRESHOLD * sizes.max(axis=1).toarray().ravel()
        ordering = "COLAMD" if is_weak.mean() > _PIVOT_THRESHOLD else "MMD_AT_PLUS_A"
        try:
            self._factors = splu(columns, permc_spec=ordering, diag_pivot_thresh=_PIVOT_THRESHOLD)
        except RuntimeError as error:
            raise SolverError(_SINGULAR) from error

    def solve(self, rhs: Array, guess: Array) -> Array:
        solution: Array = self._factors.solve(rhs)
        return solution


class _Krylov:
    def __init__(self, matrix: Any, options: SciPy) -> None:
        from scipy.sparse import diags_array, linalg

        # Rows of equal size, or the residual of a stiff row could never meet the tolerance.
        self._scale = 1 / abs(matrix).sum(axis=1)
        self._matrix, self._options = diags_array(self._scale) @ matrix, options
        try:
            incomplete = linalg.spilu(self._matrix.tocsc(), drop_tol=options.drop_tol)
        except RuntimeError as error:
            raise SolverError(f"The incomplete LU failed ({error}). Lower drop_tol.") from error
        self._preconditioner = linalg.LinearOperator(matrix.shape, incomplete.solve, dtype=float)
        self._method = getattr(linalg, options.method)
        self.iterations, self.residual = 0, 0.0

    def solve(self, rhs: Array, guess: Array) -> Array:
        options, rhs = self._options, np.asarray(rhs * self._scale, dtype=np.float64)
        self.iterations, self.residual = 0, 0.0
        largest = float(np.abs(rhs).max())
        if largest == 0:
            return rhs
        # Norms square the entries, and BiCGStab's test for breakdown is absolute. So the system is
        # solved at unit size.
        rhs /= largest
        norm = float(np.linalg.norm(rhs))
        rhs /= norm
        is_near = float(np.abs(guess).max()) <= _FARTHEST_GUESS * largest

        def count(_: Any) -> None:
            self.iterations += 1

        # Only with this kind of callback does GMRES count iterations, and not its restarts.
        restarts = {"restart": 30, "callback_type": "legacy"} if options.method == "gmres" else {}
        unit, info = self._method(
            self._matrix,
            rhs,
            guess / largest / norm if is_near else None,
            rtol=options.tol,
            maxiter=options.max_iterations,
            M=self._preconditioner,
            callback=count,
            **restarts,
        )
        self.residual = float(np.linalg.norm(self._matrix @ unit - rhs))
        if (info and not self.residual <= options.tol) or not self.residual <= 100 * options.tol:
            raise SolverError(
                f"{options.method} did not converge: relative residual {self.residual:.2g} after "
                f"{self.iterations} iterations, wanted {options.tol:.2g}. Raise max_iterations "
                "or tol, or use a direct method."
            )
        solution: Array = unit * norm * largest
        return solution
