"""A new PDE from finance: a bond, and a call on it, under the Cox–Ingersoll–Ross short rate.

Neither end needs a condition: the diffusion vanishes at r = 0, and the other end is infinite.
"""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

r, t, kappa, mean, sigma, maturity, expiry, K = sp.symbols("r t kappa mean sigma maturity expiry K")
P = sp.Function("P")(r, t)
BOND = pb.Problem(
    sp.Eq(P.diff(t) + sigma**2 * r / 2 * P.diff(r, 2) + kappa * (mean - r) * P.diff(r), r * P),
    time=(t, 0, maturity),
    domain={r: (0, sp.oo)},
    terminal=1,
)
# Marching back, the bond turns into the call on it at the call's expiry.
CALL = BOND.replace(events=[pb.Event(expiry, sp.Max(P - K, 0))])


def main():
    model = {kappa: 0.5, mean: 0.04, sigma: 0.12, maturity: 5}
    options = {"grid": 800, "steps": 800, "region": {r: (0, 0.1)}}
    bond = pb.solve(BOND, model, **options)
    call = pb.solve(CALL, model | {expiry: 1, K: 0.85}, **options)

    rates = np.array([0.01, 0.02, 0.04, 0.06, 0.1])
    found = {"rate": rates, "bond": bond(rates), "call": call(rates)}
    found["duration"] = -bond.diff(r)(rates) / found["bond"]
    print(*(f"{name:>10}" for name in found))
    for row in zip(*found.values(), strict=True):
        print(*(f"{value:10.6f}" for value in row))

    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    fine = np.linspace(0, 0.1, 101)
    titles = ["Five-year bond", "One-year call on it, strike 0.85"]
    for ax, price, title in zip(axes, (bond, call), titles, strict=True):
        ax.plot(fine, price(fine))
        ax.set(title=title, xlabel="short rate", ylabel="price")
    figure.savefig("cir_bond_option.png")
    return found


if __name__ == "__main__":
    main()
