"""What the solvers read of the user's `PETSc(...)`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol


class Settings(Protocol):
    @property
    def method(self) -> str: ...

    @property
    def preconditioner(self) -> str | None: ...

    @property
    def tol(self) -> float: ...

    @property
    def max_iterations(self) -> int: ...

    @property
    def options(self) -> Mapping[str, str | float | None]: ...

    @property
    def prefix(self) -> str: ...
