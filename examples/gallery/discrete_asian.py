"""A call on the average of thirteen monthly fixings, of which the first is today's spot."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

# The price is S·W(x, t), with x = (strike - the fixings' part of the average so far) / S.
# Counting in shares leaves one dimension, and one solve prices every strike.
x, t = sp.symbols("x t")
W = sp.Function("W")(x, t)
spot, rate, volatility = 100, 0.0367, 0.17801
fixings = np.linspace(0, 1, 13)

ASIAN = pb.Problem(
    sp.Eq(W.diff(t) + volatility**2 * x**2 / 2 * W.diff(x, 2), rate * x * W.diff(x)),
    time=(t, 0, 1),
    domain={x: (-sp.oo, sp.oo)},
    terminal=sp.Max(-x, 0),
    events=[pb.Event(fixings, W.subs(x, x - 1 / len(fixings)))],
)


def main():
    in_shares = pb.solve(ASIAN, region={x: (0.8, 1.2)}, tol=1e-6)

    def price(strike):
        return spot * in_shares(strike / spot)

    print(f"At the money: {price(100):.4f}")
    strikes = np.linspace(80, 120, 81)
    figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
    ax.plot(strikes, price(strikes))
    ax.set(xlabel="strike", ylabel="value of the Asian call")
    figure.savefig("discrete_asian.png")
    return price


if __name__ == "__main__":
    main()
