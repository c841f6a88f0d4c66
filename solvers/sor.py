"""Successive over-relaxation, plain or projected on an obstacle."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from parabolix.errors import ProblemError, SolverError, whole_number
from parabolix.jit.compilation import Array, kernel
from parabolix.operators.base import Operator
from parabolix.solvers.scipy_backend import check_tolerance

_MOST_SWEEPS = 2**62  # The kernel counts in 64 bits.
# Below the normal numbers, rounding no longer shrinks with the values.
_SMALLEST_NORMAL = float(np.finfo(float).smallest_normal)


@kernel
def _relax(
    starts: Any,
    columns: Any,
    entries: Array,
    diagonal: Array,
    rhs: Array,
    floor: Array,
    x: Array,
    omega: float,
    tol: float,
    limit: int,
) -> tuple[int, float]:
    """Sweeps until the estimated error is within `tol`; gives the sweeps and that estimate."""
    earlier, rate, error = np.inf, 0.0, np.inf
    for sweep in range(1, limit + 1):
        change = size = 0.0
        for i in range(x.size):
            residual = rhs[i]
            for k in range(starts[i], starts[i + 1]):
                residual -= entries[k] * x[columns[k]]
            value = x[i] + omega * residual / diagonal[i]
            if not abs(value) < 1e300:
                return sweep, np.inf
            value = max(value, floor[i])
            change, size = max(change, abs(value - x[i])), max(size, abs(value))
            x[i] = value
        if change <= 2e-15 * max(size, _SMALLEST_NORMAL):
            return sweep, 0.0
        # A small change means a small error only as far as the iteration contracts.
        if sweep % 8 == 0:
            rate = (change / earlier) ** 0.125
            earlier = change
        error = change / size / (1 - rate) if sweep >= 16 and rate < 1 else np.inf
        if error <= tol:
            return sweep, error
    return limit, error


@dataclass(frozen=True)
class SOR:
    """`omega=None` takes Young's optimum for a bound on the Jacobi iteration's spectral radius.

    `tol` bounds the estimated error relative to the largest value.
    """

    omega: float | None = None
    _: KW_ONLY
    tol: float = 1e-13
    max_iterations: int = 20_000

    def __post_init__(self) -> None:
        if self.omega is not None and not 0 < self.omega < 2:
            raise ProblemError(f"SOR needs 0 < omega < 2; got {self.omega}.")
        check_tolerance(self.tol, "SOR")
        whole_number(self.max_iterations, "max_iterations", 1)

    def prepare(self, matrix: Operator) -> Relaxation:
        return Relaxation(matrix.tocsr(), self)


class Relaxation:
    def __init__(self, matrix: Any, options: SOR) -> None:
        self._options, diagonal = options, matrix.diagonal()
        if not diagonal.all():
            raise SolverError("SOR cannot work with a zero on the diagonal; use a direct method.")
        self._matrix = (matrix.indptr, matrix.indices, matrix.data, diagonal)
        self._omega = options.omega or _young(matrix, diagonal)
        self.iterations, self.residual = 0, 0.0

    def solve(self, rhs: Array, guess: Array, floor: Array | None = None) -> Array:
        options, x = self._options, guess.copy()
        floor = np.full(rhs.size, -np.inf) if floor is None else floor
        limit = min(int(options.max_iterations), _MOST_SWEEPS)
        self.iterations, self.residual = _relax(
            *self._matrix, rhs, floor, x, float(self._omega), options.tol, limit
        )
        if not self.residual <= options.tol:
            raise SolverError(
                f"SOR with omega = {self._omega:.3g} did not converge in {self.iterations} sweeps. "
                "Take smaller steps, change omega or max_iterations, or use a direct method."
            )
        return x


def _young(matrix: Any, diagonal: Array) -> float:
    """The bound is on the symmetrised matrix: over-relaxing a convection would diverge."""
    scaled = matrix.multiply(1 / diagonal[:, None]).tocsr()
    products = scaled.multiply(scaled.T)
    if products.min() < 0:
        return 1.0
    radius = min(float(products.sqrt().sum(axis=1).max()) - 1, 0.999)
    return float(2 / (1 + np.sqrt(1 - radius**2)))
