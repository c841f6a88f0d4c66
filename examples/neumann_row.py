"""A Neumann row that is easy to get wrong by hand, derived by the library, and its problem solved.

A call in x = log(S / S0) has the slope u_x = S0·exp(x) at the upper end. Backward Euler needs a
ghost value there. With one sign wrong in it, the last row holds α - γ where α + γ belongs.
"""

import numpy as np
import sympy as sp
from scipy.sparse.linalg import splu

import parabolix as pb

x, tau, r, sigma, S0, K, T, B, h, k = sp.symbols("x tau r sigma S0 K T B h k")
u = sp.Function("u")(x, tau)
CALL = pb.Problem(
    sp.Eq(u.diff(tau), sigma**2 / 2 * u.diff(x, 2) + (r - sigma**2 / 2) * u.diff(x) - r * u),
    time=(tau, 0, T),
    domain={x: (-B, B)},
    initial=sp.Max(S0 * sp.exp(x) - K, 0),
    boundary={x: (pb.Dirichlet(0), pb.Neumann(S0 * sp.exp(x)))},
)
VALUES = {r: 0.05, sigma: 0.25, S0: 100, K: 100, T: 1, B: 1.5}
GRID, STEPS = pb.Uniform(300), 1000


def with_the_wrong_sign():
    """The same march, with the last row as the slip leaves it."""
    system, step = pb.discretize(CALL, VALUES, grid=GRID), VALUES[T] / STEPS
    matrix = system.step_matrix(step, theta=1).tolil()
    alpha, gamma = matrix[-2, -3], matrix[-2, -1]
    matrix[-1, -2] = alpha - gamma
    factors, level, forcing = splu(matrix.tocsc()), system.initial, step * system.forcing()
    for _ in range(STEPS):
        level = factors.solve(level + forcing)
    return system.values(level, VALUES[T])


def main():
    last_row = pb.row(CALL, "high", spacing=h, step=k)
    print("An inner row:", pb.row(CALL, spacing=h, step=k), sep="\n  ")
    print("The last row:", last_row, sep="\n  ")
    print("In LaTeX:", sp.latex(last_row), sep="\n  ")

    price = pb.solve(CALL, VALUES, grid=GRID, steps=STEPS, scheme=pb.Theta(1, damping=0))
    spots, wrong = VALUES[S0] * np.exp(price.nodes[0]), with_the_wrong_sign()
    print(f"\n{'S':>8} {'derived row':>12} {'wrong sign':>12}")
    for i in (150, 200, 250, 300):
        print(f"{spots[i]:8.2f} {price.values[i]:12.4f} {wrong[i]:12.4f}")
    return {"row": last_row, "spots": spots, "right": price.values, "wrong": wrong}


if __name__ == "__main__":
    main()
