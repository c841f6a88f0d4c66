"""A system whose matrix is one that is easy to solve with, plus one that is easy to multiply by."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.solvers.newton import NotConvergedError

_TOLERANCE = 1e-11
_RESTART, _MOST_RESTARTS = 100, 10


def solve_perturbed(
    solve: Callable[[Array], Array], perturbation: Callable[[Array], Array], rhs: Array
) -> Array:
    """Solves (A + B)·x = rhs by GMRES on I + A⁻¹·B, from solves with A and products with B."""
    from scipy.sparse.linalg import LinearOperator, gmres  # Slow to import.

    first = solve(rhs).copy()
    unit = float(abs(first).max())  # At unit size no norm underflows.
    if not 0 < unit < np.inf:
        return first
    matrix = LinearOperator((rhs.size, rhs.size), lambda x: x + solve(perturbation(x)), dtype=float)
    x, has_failed = gmres(
        matrix, first / unit, rtol=_TOLERANCE, restart=_RESTART, maxiter=_MOST_RESTARTS
    )
    if has_failed:
        raise NotConvergedError("GMRES does not converge for the jump integrals")
    return np.asarray(unit * x)
