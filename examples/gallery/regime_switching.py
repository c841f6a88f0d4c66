"""An American put in a market that switches among three regimes, and jumps when it does."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

S, t = sp.symbols("S t")
V = [sp.Function(name)(S, t) for name in ("normal", "calm", "wild")]
rate, payoff = 0.02, sp.Max(100 - S, 0)
volatility = [0.2, 0.15, 0.3]
# From the regime of the row to that of the column: how often a year, and the factor on the spot.
intensity = [[0, 0.2, 3], [1, 0, 0.08], [3, 0.2, 0]]
jump = [[1, 0.9, 1.1], [1.2, 1, 1.3], [0.95, 0.8, 1]]


def equation(i):
    switches = sum(intensity[i][j] * (V[j].subs(S, jump[i][j] * S) - V[i]) for j in range(3))
    drift = rate - sum(intensity[i][j] * (jump[i][j] - 1) for j in range(3))
    diffusion = volatility[i] ** 2 * S**2 / 2 * V[i].diff(S, 2)
    return sp.Eq(V[i].diff(t) + diffusion + drift * S * V[i].diff(S) + switches, rate * V[i])


PUT = pb.Problem(
    [equation(i) for i in range(3)],
    time=(t, 0, 0.5),
    domain={S: (0, sp.oo)},
    terminal=dict.fromkeys(V, payoff),
    obstacle=dict.fromkeys(V, payoff),
)


def main():
    solution = pb.solve(PUT, region={S: (85, 120)}, tol=1e-3)
    prices = {regime.name: solution[regime] for regime in V}

    spots = np.linspace(85, 120, 141)
    figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
    for name, price in prices.items():
        print(f"At the money, {name}: {price(100):.3f}")
        ax.plot(spots, price(spots), label=name)
    ax.plot(spots, np.maximum(100 - spots, 0), "k:", label="payoff")
    ax.set(xlabel="spot", ylabel="value of the put")
    ax.legend()
    figure.savefig("regime_switching.png")
    return prices


if __name__ == "__main__":
    main()
