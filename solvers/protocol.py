"""What a linear-solver backend has to provide."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

from parabolix.jit.compilation import Array
from parabolix.operators.base import Operator


class LinearSolver(Protocol):
    """Solves with one matrix, many times.

    Optional members, used when present: `update(matrix)` moves the solver to a new matrix of the
    same size in place of a fresh `prepare`; `close()` frees it; `iterations` and `residual`
    describe the latest solve.
    """

    def solve(self, rhs: Array, guess: Array) -> Array:
        """The solution. It may overwrite `rhs`, but not `guess`. Raise `SolverError` on failure."""


class Backend(Protocol):
    def prepare(self, matrix: Operator) -> LinearSolver:
        """Factors or preconditions `matrix`, which offers `tocsr()`, `@` and `size`."""


@dataclass
class Statistics:
    """The work that one march took, and its method."""

    steps: int = 0
    """Time steps, each damping substep counted."""
    compiled_steps: int = 0
    """The steps that ran inside one compiled loop."""
    factorizations: int = 0
    linear_solves: int = 0
    linear_iterations: int = 0
    largest_residual: float = 0.0
    """The largest residual of the iterative solves, as each backend measures it."""
    obstacle_iterations: int = 0
    method: str = field(default="", compare=False)
    """The scheme, obstacle method, backend and kernel that gave the result."""
