"""Merton's portfolio: the share of wealth that an investor should hold in stock."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

wealth, t, share, limit, pension = sp.symbols("wealth t share limit pension")
V = sp.Function("V")(wealth, t)
rate, stock_return, volatility = 0.03, 0.08, 0.2

drift = (rate + share * (stock_return - rate)) * wealth
variance = (share * volatility * wealth) ** 2
gain = drift * V.diff(wealth) + variance / 2 * V.diff(wealth, 2)
PORTFOLIO = pb.Problem(
    V.diff(t) + pb.Sup(gain, {share: (0, limit)}),
    time=(t, 0, 5),
    domain={wealth: (0, sp.oo)},
    terminal=-1 / (wealth + pension),  # Utility with a relative risk aversion of 2.
)
INVESTORS = {
    "Merton's investor": {limit: 1.5, pension: 0},
    "at most half in stock": {limit: 0.5, pension: 0},
    "with a pension to come": {limit: 1.5, pension: 0.5},
}


def main():
    figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
    points, values = np.linspace(0.2, 3, 141), {}
    for name, investor in INVESTORS.items():
        values[name] = pb.solve(PORTFOLIO, investor, region={wealth: (0.2, 3)}, tol=1e-5)
        policy = values[name].control(share)
        print(f"{name}: expected utility {values[name](1):.4f}, {policy(1):.1%} in stock")
        ax.plot(points, policy(points), label=name)
    ax.set(xlabel="wealth", ylabel="best share in stock", ylim=(0, 1.6))
    ax.legend()
    figure.savefig("merton_portfolio.png")
    return values


if __name__ == "__main__":
    main()
