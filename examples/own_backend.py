"""Your own backend: LAPACK's tridiagonal solver, behind the two methods that a backend needs."""

import numpy as np
import sympy as sp
from scipy.linalg import lapack

import parabolix as pb


class Tridiagonal:
    def prepare(self, matrix):
        """Called once for each new matrix."""
        entries = matrix.tocsr().tocoo()
        if np.abs(entries.row - entries.col).max() > 1:
            raise pb.ProblemError("The backend Tridiagonal takes only tridiagonal matrices.")
        *factors, zero_pivot = lapack.dgttrf(*(entries.diagonal(k) for k in (-1, 0, 1)))
        if zero_pivot:
            raise pb.SolverError(f"The matrix is singular: pivot {zero_pivot} is zero.")
        return Factored(factors)


class Factored:
    def __init__(self, factors):
        self.factors = factors

    def solve(self, rhs, guess):
        """Called in every step. An iterative method would start from `guess`."""
        return lapack.dgttrs(*self.factors, rhs)[0]


S, t, r, sigma, K = sp.symbols("S t r sigma K")
V = sp.Function("V")(S, t)
PUT = pb.Problem(
    sp.Eq(V.diff(t) + sigma**2 * S**2 / 2 * V.diff(S, 2) + r * S * V.diff(S), r * V),
    time=(t, 0, 0.5),
    domain={S: (0, 3 * K)},
    terminal=sp.Max(K - S, 0),
    boundary={S: (None, pb.Dirichlet(0))},
)


def main():
    found = {}
    for name, put in {"European": PUT, "American": PUT.replace(obstacle=PUT.terminal)}.items():
        own, default = (
            pb.solve(put, {r: 0.02, sigma: 0.25, K: 100}, grid=600, steps=150, backend=backend)
            for backend in (Tridiagonal(), "auto")
        )
        difference, work = np.abs(own.values - default.values).max(), own.statistics
        print(
            f"{name} put: {own(100):.5f}, from {work.factorizations} factorizations and "
            f"{work.linear_solves} solves; the default backend differs by {difference:.0e}"
        )
        found[name] = own, difference
    return found


if __name__ == "__main__":
    main()
