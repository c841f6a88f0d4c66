"""A Bermudan payer swaption under the Hull–White short rate, fitted to a flat curve."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

r, t, strike = sp.symbols("r t strike")
V = sp.Function("V")(r, t)
reversion, sigma, flat = 0.1, 0.01, 0.05
variance = sigma**2 * (1 - sp.exp(-2 * reversion * t)) / (2 * reversion)  # Of the short rate.


def bond(maturity):
    duration = (1 - sp.exp(-reversion * (maturity - t))) / reversion
    return sp.exp(-flat * (maturity - t) - duration * (r - flat) - variance * duration**2 / 2)


def exercise(year):
    swap = 100 * (1 - bond(6) - strike * sum(bond(paid) for paid in range(year + 1, 7)))
    return pb.Event(year, sp.Max(V, swap))


drift = reversion * (flat - r) + variance  # With which the model's bonds match today's curve.
BERMUDAN = pb.Problem(
    sp.Eq(V.diff(t) + sigma**2 / 2 * V.diff(r, 2) + drift * V.diff(r), r * V),
    time=(t, 0, 5),
    domain={r: (-sp.oo, sp.oo)},
    terminal=0,
    events=[exercise(year) for year in range(1, 6)],
)
EUROPEAN = BERMUDAN.replace(events=[exercise(1)])


def main():
    rates, prices = np.linspace(0.02, 0.07, 101), {}
    figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
    for name, swaption in [("Bermudan", BERMUDAN), ("European", EUROPEAN)]:
        prices[name] = pb.solve(swaption, {strike: 0.05}, region={r: (0.02, 0.07)}, tol=1e-4)
        print(f"{name}: {prices[name](flat):.4f}")
        ax.plot(100 * rates, prices[name](rates), label=name)
    ax.set(xlabel="short rate (%)", ylabel="value of the swaption")
    ax.legend()
    figure.savefig("hull_white_bermudan.png")
    return prices


if __name__ == "__main__":
    main()
