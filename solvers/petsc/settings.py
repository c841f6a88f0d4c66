"""What the solvers read of the user's `PETSc(...)`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol

from parabolix.solvers.petsc.library import calling, library


class _Unnamed(str):
    """A default that reads like any string, but can be told from the same word given by name."""


DEFAULT_METHOD: str = _Unnamed("gmres")
DEFAULT_MAX_ITERATIONS = 2000
_TYPE_OPTIONS = ("ksp_type", "pc_type", "sub_ksp_type", "sub_pc_type")


class PETScOptions(Protocol):
    @property
    def method(self) -> str: ...

    @property
    def preconditioner(self) -> str | None: ...

    @property
    def tol(self) -> float: ...

    @property
    def max_iterations(self) -> int: ...

    @property
    def options(self) -> Mapping[str, object]: ...

    @property
    def prefix(self) -> str: ...


def asks_for_krylov(settings: PETScOptions) -> bool:
    """Whether the user names a KSP or a PC anywhere, or passes what only these would read."""
    with calling():
        database = library().Options(settings.prefix or None)
        named = any(name in database for name in _TYPE_OPTIONS)
    return (
        named
        or not isinstance(settings.method, _Unnamed)
        or settings.preconditioner is not None
        or settings.max_iterations != DEFAULT_MAX_ITERATIONS
        or bool(settings.options)
    )
