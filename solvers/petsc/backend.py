"""PETSc as a backend, and its variational inequality solver as a method for obstacles."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any

from parabolix.errors import ProblemError, whole_number
from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator
from parabolix.solvers.mpi.blocks import BlockBackend
from parabolix.solvers.obstacle import Complementarity, Solving
from parabolix.solvers.petsc.library import is_launched
from parabolix.solvers.petsc.settings import DEFAULT_MAX_ITERATIONS, DEFAULT_METHOD, asks_for_krylov
from parabolix.solvers.petsc.solvers import Bounded, OneProcess, solver_for
from parabolix.solvers.protocol import LinearSolver
from parabolix.solvers.scipy_backend import check_tolerance
from parabolix.solvers.tridiagonal.partition import whole_lines

_NAME = re.compile(r"[A-Za-z]\w*")


@dataclass(frozen=True)
class PETSc:
    """PETSc's Krylov solvers, on one process or on all the ranks that `mpiexec` starts.

    The command line and `PETSC_OPTIONS` take precedence over everything given here. Under
    `mpiexec` ADI's lines are solved directly, unless a method or a preconditioner is named in any
    of these places, or `max_iterations` or `options` is given.

    Args:
        method: A KSP type, such as "gmres", "bcgs", "cg" or "preonly".
        preconditioner: A PC type, such as "gamg" or "lu". By default incomplete LU, on each
            rank's block if there are several ranks; for unsplit schemes the blocks overlap.
        tol: The relative tolerance, `-ksp_rtol`.
        max_iterations: For each solve, `-ksp_max_it`.
        options: Any other PETSc options, such as `{"pc_factor_levels": 1, "ksp_monitor": None}`.
        prefix: With "heat_", these solvers answer to `-heat_ksp_type` and not to `-ksp_type`.
        distributed: If False, each rank solves a whole problem of its own.
    """

    method: str = DEFAULT_METHOD
    preconditioner: str | None = None
    _: KW_ONLY
    tol: float = 1e-13
    max_iterations: int = DEFAULT_MAX_ITERATIONS
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    prefix: str = ""
    distributed: bool = True

    def __post_init__(self) -> None:
        _check_name(self.method, "method")
        if self.preconditioner is not None:
            _check_name(self.preconditioner, "preconditioner")
        if self.prefix != "":
            _check_name(self.prefix, "prefix")
        check_tolerance(self.tol, "PETSc")
        whole_number(self.max_iterations, "max_iterations", 1)
        if not isinstance(self.options, Mapping):
            raise ProblemError(
                f'options must be a dict, such as {{"ksp_monitor": None}}; got {self.options!r}.'
            )
        options = {str(name).removeprefix("-"): value for name, value in self.options.items()}
        for name, value in options.items():
            _check_name(name, "option")
            if not (value is None or isinstance(value, str | Real)):
                raise ProblemError(
                    f"The PETSc option {name} must be a string, a number or None; got {value!r}."
                )
        object.__setattr__(self, "options", options)

    def prepare(self, matrix: Operator) -> LinearSolver:
        # One rank under mpiexec solves as several do, so that their times can be compared.
        direct = self.distributed and is_launched() and not asks_for_krylov(self)
        if direct and isinstance(matrix, Banded) and len(matrix.shape) > 1:
            return whole_lines(matrix)
        return solver_for(matrix, self, OneProcess(matrix.size))


def _check_name(name: Any, what: str) -> None:
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise ProblemError(f"A PETSc {what} is one word of letters, digits and _; got {name!r}.")


@dataclass(frozen=True, kw_only=True)
class PETScVI(Complementarity):
    """PETSc's active-set Newton method, SNES `vinewtonrsls`. It needs the PETSc backend.

    It stops at the backend's `tol`, and takes the `snes_` options from there.
    """

    max_iterations: int = 1000

    def __post_init__(self) -> None:
        whole_number(self.max_iterations, "max_iterations", 1)

    def solve(
        self, work: Solving, matrix: Operator, rhs: Array, floor: Array, guess: Array
    ) -> Array:
        if not isinstance(work.backend, PETSc | BlockBackend):
            raise ProblemError('PETScVI needs backend="petsc", or a PETSc(...) object.')
        bounded = Bounded(matrix, floor, int(self.max_iterations), work.statistics)
        return work.solve_with(bounded, rhs, guess)
