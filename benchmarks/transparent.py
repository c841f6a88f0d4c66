"""What a transparent boundary costs, and what it saves."""

import numpy as np
import sympy as sp
from harness import duration, race, row, table
from problems import VALUES, K, T, q, r, sigma, t
from scipy.special import ndtr

import parabolix as pb

x, L = sp.symbols("x L")
u = sp.Function("u")(x, t)
EQUATION = u.diff(t) + sigma**2 / 2 * u.diff(x, 2) + (r - q - sigma**2 / 2) * u.diff(x) - r * u
FORWARD = K * (sp.exp(x - q * (T - t)) - sp.exp(-r * (T - t)))
POINTS = np.linspace(-0.2, 0.2, 41)


def option(ends, side=1):
    payoff = K * sp.Max(side * (sp.exp(x) - 1), 0)
    return pb.Problem(
        EQUATION, time=(t, 0, T), domain={x: (-L, L)}, terminal=payoff, boundary={x: ends}
    )


OPEN = option((pb.Transparent(),) * 2)
CLOSED = option((pb.Dirichlet(0), pb.Dirichlet(FORWARD)))


def solver(problem, half_width, intervals, steps):
    values, grid = VALUES | {L: half_width}, pb.Uniform(intervals)
    return lambda: pb.solve(problem, values, grid=grid, steps=steps)(POINTS)


def error(prices):
    d = (POINTS + 0.05) / 0.25 + 0.125
    return np.abs(prices - 100 * (np.exp(POINTS) * ndtr(d) - np.exp(-0.05) * ndtr(d - 0.25))).max()


def against_a_wide_grid():
    table("Expiry", "Auxiliary unknowns, both sides", "Call", "Put")
    for expiry in (0.02, 1, 10):
        half, gaps = 0.2 * expiry**0.5, []
        values = VALUES | {T: expiry, L: half}
        for side in (1, -1):
            problem, wide = option((pb.Transparent(),) * 2, side), option((pb.Linear(),) * 2, side)
            small = pb.solve(problem, values, grid=pb.Uniform(200), steps=200)
            far = pb.solve(wide, values | {L: 13 * half}, grid=pb.Uniform(2600), steps=200)
            gaps.append(f"{np.abs(small.values - far.values[1200:1401]).max():.1e}")
        row(expiry, pb.discretize(problem, values, grid=pb.Uniform(200)).size - 201, *gaps)


def cost():
    table("Intervals × steps", "Transparent", "Error", "Dirichlet", "Error", "Ratio")
    for steps in (200, 2000, 20_000):
        (a, open_prices), (b, closed_prices) = race(
            *(solver(p, 0.2, 400, steps) for p in (OPEN, CLOSED))
        )
        errors = [f"{error(prices):.1e}" for prices in (open_prices, closed_prices)]
        row(f"400 × {steps}", duration(a), errors[0], duration(b), errors[1], f"{a / b:.2f}")


def time_to_accuracy():
    """Dirichlet gets the best of several widths."""
    table("Error", "Transparent grid", "Time", "Dirichlet grid", "Time", "Speed-up")
    sizes = [2 * round(5 * 2 ** (k / 3)) for k in range(30)]
    grids = sorted(((n, m) for n in sizes for m in sizes if n / 20 <= m <= 4 * n), key=np.prod)
    for tol in (1e-3, 1e-4, 1e-5):
        found = [
            next((p, w, *g) for g in grids for w in widths if error(solver(p, w, *g)()) <= tol)
            for p, widths in ((OPEN, [0.2]), (CLOSED, [0.6, 0.8, 1.0]))
        ]
        (a, _), (b, _) = race(*(solver(*each) for each in found))
        names = ["±{}, {} × {}".format(*each[1:]) for each in found]
        row(f"{tol:.0e}", names[0], duration(a), names[1], duration(b), f"{b / a:.2f}×")


if __name__ == "__main__":
    against_a_wide_grid()
    cost()
    time_to_accuracy()
