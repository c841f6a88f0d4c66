"""A swing put: up to six rights to sell at the strike, at most one in each month of a year."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

S, t = sp.symbols("S t")
rate, volatility, strike = 0.05, 0.3, 100
V = {rights: sp.Function(f"V{rights}")(S, t) for rights in range(1, 7)}


def black_scholes(U):
    diffusion = volatility**2 * S**2 / 2 * U.diff(S, 2)
    return sp.Eq(U.diff(t) + diffusion + rate * S * U.diff(S), rate * U)


# Either wait, or take the payoff and go on with one right fewer.
exercise = {V[rights]: sp.Max(V[rights], strike - S + V.get(rights - 1, 0)) for rights in V}
SWING = pb.Problem(
    [black_scholes(U) for U in V.values()],
    time=(t, 0, 1),
    domain={S: (0, sp.oo)},
    terminal=dict.fromkeys(V.values(), 0),
    events=[pb.Event(np.arange(1, 13) / 12, exercise)],
)


def main():
    solution = pb.solve(SWING, region={S: (70, 130)}, tol=1e-3)
    prices = {rights: solution[U] for rights, U in V.items()}

    spots = np.linspace(70, 130, 121)
    figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
    for rights, price in prices.items():
        print(f"{rights} of 12 dates: {price(100):.3f}")
        ax.plot(spots, price(spots), label=rights)
    ax.set(xlabel="spot", ylabel="value of the swing")
    ax.legend(title="rights", ncols=2)
    figure.savefig("swing_option.png")
    return prices


if __name__ == "__main__":
    main()
