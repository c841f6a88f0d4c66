"""Bid and ask of a digital call whose volatility is only known to lie in a band."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

S, t, sigma = sp.symbols("S t sigma")
V = sp.Function("V")(S, t)
rate, band = 0.1, (0.15, 0.25)


def digital(worst_case):
    diffusion = worst_case(sigma**2 * S**2 / 2 * V.diff(S, 2), {sigma: band})
    return pb.Problem(
        sp.Eq(V.diff(t) + diffusion + rate * S * V.diff(S), rate * V),
        time=(t, 0, 0.25),
        domain={S: (0, sp.oo)},
        terminal=sp.Heaviside(S - 100),
    )


def main():
    # The buyer fears the volatility that lowers the value, the seller the one that raises it.
    bid = pb.solve(digital(pb.Inf), region={S: (75, 125)}, tol=1e-4)
    ask = pb.solve(digital(pb.Sup), region={S: (75, 125)}, tol=1e-4)
    print(f"At the money: bid {bid(100):.3f}, ask {ask(100):.3f}")

    spots = np.linspace(75, 125, 201)
    figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
    ax.plot(spots, ask(spots), label="ask")
    ax.plot(spots, bid(spots), label="bid")
    ax.fill_between(spots, bid(spots), ask(spots), color="0.92")
    ax.set(xlabel="spot", ylabel="value of the digital")
    ax.legend()
    figure.savefig("uncertain_volatility.png")
    return bid, ask


if __name__ == "__main__":
    main()
