"""Backends by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from parabolix.errors import ProblemError
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.petsc.backend import PETSc
from parabolix.solvers.protocol import Backend
from parabolix.solvers.scipy_backend import SciPy
from parabolix.solvers.sor import SOR

_NAMED: dict[str, Callable[[], Backend]] = {
    "auto": Compiled,
    "scipy": SciPy,
    "petsc": PETSc,
    "sor": SOR,
}


def backend_from(choice: Any) -> Backend:
    if isinstance(choice, str) and choice in _NAMED:
        return _NAMED[choice]()
    if isinstance(choice, type) or not hasattr(choice, "prepare"):
        raise ProblemError(
            f"Unknown backend {choice!r}. Give one of {', '.join(map(repr, _NAMED))}, or an object "
            "with a prepare(matrix) method."
        )
    backend: Backend = choice
    return backend
