"""A three-year autocallable note with conditional coupons and capital at risk."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

S, t = sp.symbols("S t")
V = sp.Function("V")(S, t)
rate, dividend_yield, volatility = 0.03, 0.01, 0.25

coupon = sp.Piecewise((4, S >= 80), (0, True))
redemption = sp.Piecewise((100, S >= 60), (S, True))
autocall = sp.Piecewise((100, S >= 100), (V, True))

diffusion = volatility**2 * S**2 / 2 * V.diff(S, 2)
NOTE = pb.Problem(
    sp.Eq(V.diff(t) + diffusion + (rate - dividend_yield) * S * V.diff(S), rate * V),
    time=(t, 0, 3),
    domain={S: (0, sp.oo)},
    terminal=redemption + coupon,
    events=[pb.Event([0.5, 1, 1.5, 2, 2.5], autocall + coupon)],
)


def main():
    # On the eve of a date the barriers show as steps, which make the note hard to hedge.
    eve = 2.5 - 1 / 365
    price = pb.solve(NOTE, region={S: (50, 120)}, save=[eve], tol=1e-3)
    print(f"At issue: {price(100):.3f}")

    spots = np.linspace(50, 120, 281)
    figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
    ax.plot(spots, price(spots), label="at issue")
    ax.plot(spots, price.at(eve)(spots), label="a day before the last call date")
    ax.set(xlabel="spot", ylabel="value of the note")
    ax.legend()
    figure.savefig("autocallable.png")
    return price


if __name__ == "__main__":
    main()
