"""The unsplit implicit system, by GMRES with a cycle of ADI sweeps as its preconditioner.

One sweep, the factors Π(I - s·A_k), solves well only for the modes that decay in about the time s,
or that vary along one axis alone. So the cycle takes one for each scale of time that the grid has.
Its length grows with the logarithm of the nodes along an axis, and not with the step.
"""

from __future__ import annotations

import math

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.operators.base import Sum, combine
from parabolix.operators.implicit import Implicit
from parabolix.operators.integrals import Nonlocal
from parabolix.solvers.protocol import Backend, LinearSolver
from parabolix.solvers.scipy_backend import SciPy

_TOLERANCE = 1e-11
"""The error of a solve, relative to its solution."""
_RATIO = 4.0
"""Between the scales of successive sweeps."""
_RESTART, _MOST_RESTARTS = 20, 10
_SWEEPS_IN_A_FACTORISATION = 300
"""About what sparse LU costs in two dimensions. It takes over once a matrix has cost as much."""
_LARGEST_FACTORISATION = 500_000


def slowest_rates(bands: Array) -> Array:
    """How fast diffusion evens out each line of (3, P, n, Q) bands: (π / ∫ dx / √D)².

    That is a property of the equation, on which the grid has almost no bearing.
    """
    with np.errstate(divide="ignore"):
        crossings = (np.abs(bands[0, :, 1:-1] + bands[2, :, 1:-1]) / 2) ** -0.5
    return np.asarray((np.pi / (crossings.mean(axis=1) * bands.shape[2])) ** 2)


class Alternating:
    """`lines` solves along one axis. A system on which GMRES fails is factored."""

    def __init__(self, matrix: Implicit, lines: Backend) -> None:
        self._matrix, self._sweeps = matrix, 0
        self._direct: LinearSolver | None = None
        self.iterations, self.residual = 0, 0.0
        axes, scale = matrix.axes, matrix.scale
        rows = 1.0 if matrix.rows is None else matrix.rows
        fastest = scale * max(np.abs(axis.bands).sum(axis=0).max() for axis in axes)
        slowest = max(1.0, scale * min(slowest_rates(axis.packed).min() for axis in axes))
        count = math.ceil(math.log(fastest / slowest, _RATIO)) + 1 if fastest > slowest else 0
        # Douglas's iteration, with the least θ that is stable; then the plain factors.
        weight = 2.0 if len(axes) == 2 or not matrix.others else 4.5 / len(axes)
        fractions = 1 / np.geomspace(max(fastest / 2, slowest), slowest, count)
        self._cycle = [
            (
                weight * fraction,
                [lines.prepare(axis.shifted(-fraction * scale * rows, 1.0)) for axis in axes],
            )
            for fraction, weight in [*((each, weight) for each in fractions), (1.0, 1.0)]
        ]

    def _precondition(self, rhs: Array) -> Array:
        x, residual = np.zeros(rhs.size), np.empty(rhs.size)
        for k, (weight, solvers) in enumerate(self._cycle):
            residual[:] = rhs
            if k:
                self._matrix.accumulate(x, residual, -1.0, 1.0)
            for solver in solvers:
                residual = solver.solve(residual, residual)
            combine(x, 1.0, weight, residual)
        self._sweeps += len(self._cycle)
        return x

    def solve(self, rhs: Array, guess: Array) -> Array:
        matrix = self._matrix
        is_local = not any(isinstance(each, Nonlocal | Sum) for each in matrix.others)
        fills_little = len(matrix.axes) == 2 and is_local and matrix.size <= _LARGEST_FACTORISATION
        self.iterations, self.residual = 0, 0.0
        factors = self._direct or (fills_little and self._sweeps > _SWEEPS_IN_A_FACTORISATION)
        if not factors and (x := self._iterate(rhs, guess)) is not None:
            return x
        if self._direct is None:
            self._direct = SciPy().prepare(matrix)
        return self._direct.solve(rhs, guess)

    def _iterate(self, rhs: Array, guess: Array) -> Array | None:
        """Runs GMRES for the correction, preconditioned from the left so that it sees the error."""
        from scipy.sparse.linalg import LinearOperator, gmres

        matrix = self._matrix
        change = self._precondition(rhs - matrix @ guess)
        # At unit size no norm underflows.
        unit = max(np.abs(guess).max(), np.abs(change).max()) or 1.0
        if not math.isfinite(unit):
            return None
        allowed = _TOLERANCE * max(np.linalg.norm(each / unit) for each in (guess, change))
        if np.linalg.norm(change / unit) <= allowed:
            return guess + change

        def count(residual: float) -> None:
            self.iterations, self.residual = self.iterations + 1, residual

        preconditioned = LinearOperator(
            (matrix.size, matrix.size), lambda x: self._precondition(matrix @ x), dtype=float
        )
        correction, failed = gmres(
            preconditioned,
            change / unit,
            rtol=0.0,
            atol=allowed,
            restart=_RESTART,
            maxiter=_MOST_RESTARTS,
            callback=count,
            callback_type="pr_norm",
        )
        self.residual *= float(np.linalg.norm(change / unit)) * _TOLERANCE / allowed
        return None if failed else np.asarray(guess + unit * correction)
