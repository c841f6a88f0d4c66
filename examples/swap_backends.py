"""One problem, an option to exchange two assets, through every backend.

PETSc's own options work too: python swap_backends.py -ksp_converged_reason
"""

import importlib.util
import time

import numpy as np
import sympy as sp

import parabolix as pb

A, B, t = sp.symbols("A B t")
V = sp.Function("V")(A, B, t)
rate, first, second, correlation = 0.05, 0.3, 0.2, 0.5

exchange = pb.Problem(
    V.diff(t)
    + first**2 / 2 * A**2 * V.diff(A, 2)
    + second**2 / 2 * B**2 * V.diff(B, 2)
    + correlation * first * second * A * B * V.diff(A, B)
    + rate * (A * V.diff(A) + B * V.diff(B) - V),
    time=(t, 0, 1),
    domain={A: (0, 400), B: (0, 400)},
    terminal=sp.Max(A - B, 0),
    boundary={A: (None, pb.Linear()), B: (None, pb.Linear())},
)

BACKENDS = {
    "auto": "auto",
    "SciPy SuperLU": "scipy",
    "SciPy GMRES + ILU": pb.SciPy("gmres"),
    "PETSc GMRES + ILU": "petsc",
    "PETSc BiCGStab + GAMG": pb.PETSc("bcgs", "gamg"),
    "PETSc LU": pb.PETSc("preonly", "lu"),
}


def price(backend, intervals=80):
    grid = pb.Sinh(intervals, 100, 40)
    return pb.solve(exchange, grid=grid, steps=20, scheme=pb.Theta(), backend=backend)


if __name__ == "__main__":
    reference = price("auto").values
    print(f"{'backend':22}{'time':>10}{'iterations':>12}{'price':>12}{'difference':>12}")
    for name, backend in BACKENDS.items():
        if name.startswith("PETSc") and importlib.util.find_spec("petsc4py") is None:
            print(f"{name:22} skipped: petsc4py is not installed; `make petsc` installs it")
            continue
        price(backend, 8)  # Loads the backend, which is no part of its speed.
        start = time.perf_counter()
        solution = price(backend)
        milliseconds = 1e3 * (time.perf_counter() - start)
        print(
            f"{name:22}{milliseconds:7.0f} ms{solution.statistics.linear_iterations:12}"
            f"{solution(100, 100):12.6f}{np.abs(solution.values - reference).max():12.1e}"
        )
