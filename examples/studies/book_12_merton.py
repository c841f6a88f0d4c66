"""Chapter 12: a put under Merton's jumps, where IMEX is as accurate as Crank–Nicolson."""

import numpy as np
import sympy as sp
from _book import (
    BLACK_SCHOLES,
    CALL_FORMULA,
    DISCOUNT,
    REGION,
    SIZES,
    K,
    T,
    compare,
    option,
    panels,
    r,
    s,
    sigma,
    sinh_grids,
    steps_for,
    t,
    u,
)
from scipy.stats import poisson

import parabolix as pb
from parabolix import analysis

VALUES = {K: 100, T: 1, r: 0.05, sigma: 0.15}
INTENSITY, MEAN, DEVIATION = 0.1, -0.9, 0.45
KAPPA = np.exp(MEAN + DEVIATION**2 / 2) - 1

y = sp.Symbol("y")
DENSITY = sp.exp(-((sp.log(y) - MEAN) ** 2) / (2 * DEVIATION**2)) / (
    y * DEVIATION * sp.sqrt(2 * sp.pi)
)
JUMPS = sp.Integral(u.subs(s, s * y) * DENSITY, (y, 0, sp.oo)) - u - KAPPA * s * u.diff(s)
PUT = option(sp.Max(K - s, 0), K * DISCOUNT, 0, (0, 5 * K), BLACK_SCHOLES + INTENSITY * JUMPS)
PLAIN_PUT = sp.lambdify((s, r, sigma), (CALL_FORMULA - s + K * DISCOUNT).subs({t: 1, K: 100}))
SCHEMES = {"Crank–Nicolson": pb.Theta(0.5, damping=2), "IMEX": pb.IMEX(damping=2)}


def merton_series(spots):
    """Equation (12.3): Black–Scholes puts, weighted by the number of jumps."""
    return sum(
        poisson.pmf(k, INTENSITY * (1 + KAPPA))
        * PLAIN_PUT(
            spots,
            VALUES[r] - INTENSITY * KAPPA + k * np.log1p(KAPPA),
            np.sqrt(VALUES[sigma] ** 2 + k * DEVIATION**2),
        )
        for k in range(15)
    )


def main():
    figure, axes = panels("Figure 12.1: the put", "Figure 12.2: one step to three intervals")
    price = pb.solve(PUT, VALUES, grid=sinh_grids([400])[0], steps=134)
    spots = np.linspace(50, 300, 251)
    axes[0].plot(spots, price(spots), label="Merton")
    axes[0].plot(spots, PLAIN_PUT(spots, VALUES[r], VALUES[sigma]), "--", label="Black–Scholes")
    axes[0].set(xlabel="s", ylabel="u")
    axes[0].legend()
    print(f"The put is {price(100):.6f} at s = 100; the series gives {merton_series(100):.6f}.")

    found = {"price": price(100), "series": merton_series(100)}
    for (name, scheme), size in zip(SCHEMES.items(), (8, 3), strict=True):
        study = analysis.convergence(
            PUT,
            VALUES,
            grids=sinh_grids(SIZES[:-1]),
            steps=steps_for(SIZES[:-1], 3),
            exact=merton_series,
            region=REGION,
            scheme=scheme,
        )
        found |= compare(axes[1], {name: study}, markersize=size)
    figure.savefig("book_12_merton.png")
    return found


if __name__ == "__main__":
    main()
