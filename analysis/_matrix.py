"""What the semidiscrete matrix alone tells: its eigenvalues, and the signs of its entries."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg, sparse

from parabolix.assembly.discretization import Discretization
from parabolix.errors import ProblemError
from parabolix.operators.tolerances import CANCELLATION
from parabolix.timestepping.intervals import snap
from parabolix.timestepping.schemes.base import check_theta

_LARGEST_DENSE = 4000


def checked_time(system: Any, t: float | None) -> float:
    """The time at which to freeze the system, which must be one that a matrix describes."""
    if not isinstance(system, Discretization):
        raise ProblemError(f"Give the system that discretize() returns; got a {type(system)}.")
    if system.memories:
        raise ProblemError(
            "A boundary condition of this system depends on all earlier time levels, so no matrix "
            "describes it. Use satisfies_growth_condition(), or analyse Transparent()."
        )
    return system.timeline.start if t is None else snap(t, system.timeline, "The time")


def _evolving(system: Discretization, t: float) -> tuple[sparse.csr_array, Any]:
    """A(t) once the algebraic rows are eliminated, and the unknowns that remain."""
    matrix, tied = system.matrix(t), list(system.algebraic)
    free = np.setdiff1d(np.arange(system.size), tied)
    if tied:
        inverse = sparse.csr_array(linalg.inv(matrix[tied][:, tied].toarray()))
        matrix = matrix[free][:, free] - matrix[free][:, tied] @ inverse @ matrix[tied][:, free]
    return matrix, free


def eigenvalues(system: Discretization, t: float) -> Any:
    """All of them, sorted by real part."""
    matrix = _evolving(system, t)[0]
    entries = matrix.tocoo()
    if (np.abs(entries.row - entries.col) <= 1).all():
        # Only these products matter. Sharing each out evenly keeps drift from spoiling the digits.
        products = matrix.diagonal(1) * matrix.diagonal(-1)
        roots = np.sqrt(np.abs(products))
        if (products >= 0).all():
            return linalg.eigvalsh_tridiagonal(matrix.diagonal(), roots).astype(complex)
        bands = [np.sign(products) * roots, matrix.diagonal(), roots]
        matrix = sparse.diags_array(bands, offsets=[-1, 0, 1])
    check_dense(system, _LARGEST_DENSE, "All eigenvalues of this system")
    return np.sort_complex(linalg.eigvals(matrix.toarray()))


def check_dense(system: Discretization, largest: int, what: str) -> None:
    if system.size > largest:
        raise ProblemError(
            f"{what} need a dense matrix, which is done up to {largest} unknowns; it has "
            f"{system.size}. Take a coarser grid, or use von_neumann()."
        )


@dataclass(frozen=True)
class Monotonicity:
    """The sign conditions on A that make u' = A·u + g obey a maximum principle."""

    positive: bool
    """No entry off the diagonal is negative, so u stays non-negative if u(0) and g are."""
    m_matrix: bool
    """-A is an M-matrix, perhaps singular: A is `positive` and has no growing mode."""
    contractive: bool
    """Two solutions never move apart in the maximum norm."""
    growth: float
    """The largest rate of growth in the maximum norm; if `positive`, the largest row sum."""
    negative_rows: tuple[str, ...] = field(repr=False)
    """The labels of the rows with a negative entry off the diagonal."""
    _least_diagonal: float = field(repr=False)

    def largest_step(self, theta: float = 0.5) -> float:
        """The step up to which both sides of the θ-method keep these signs; 0 if A lacks them."""
        check_theta(theta)
        if not self.positive:
            return 0.0
        rate = max((theta - 1) * self._least_diagonal, 0 if self.m_matrix else theta * self.growth)
        return 1 / rate if rate > 0 else math.inf


def monotonicity(system: Discretization, t: float | None = None) -> Monotonicity:
    """Checks the signs and row sums of A(t), by default at the start of the march."""
    matrix, free = _evolving(system, checked_time(system, t))
    diagonal, sizes = matrix.diagonal(), abs(matrix).sum(axis=1)
    others, noise = matrix - sparse.diags_array(diagonal), CANCELLATION * sizes
    negative = np.flatnonzero(others.min(axis=1).toarray().ravel() < -noise)
    rates = diagonal + abs(others).sum(axis=1)
    growth = float(np.where(np.abs(rates) <= noise, 0.0, rates).max())
    positive, contractive = not negative.size, growth <= 0
    m_matrix = positive and (contractive or _maps_positive(matrix, noise.max()))
    return Monotonicity(
        *(positive, m_matrix, contractive, growth),
        tuple(system.labels[free[row]] for row in negative),
        float(diagonal.min()),
    )


def _maps_positive(matrix: sparse.csr_array, shift: float) -> bool:
    """With these signs, -A is an M-matrix exactly if it maps some positive vector to one."""
    size = matrix.shape[0]
    shifted = sparse.csc_array(shift * sparse.eye_array(size) - matrix)
    return bool((sparse.linalg.splu(shifted).solve(np.ones(size)) > 0).all())
