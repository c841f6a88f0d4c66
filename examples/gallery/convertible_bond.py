"""A convertible bond with coupons, a call, a put and the risk of default."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

S, t, drop = sp.symbols("S t drop")
V = sp.Function("V")(S, t)
rate, volatility, hazard = 0.05, 0.2, 0.02
face, coupon = 100, 4

diffusion = volatility**2 * S**2 / 2 * V.diff(S, 2)
drift = (rate + hazard * drop) * S * V.diff(S)
# On default the bond recovers nothing, so the holder converts into what is left of the share.
default = hazard * ((1 - drop) * S - V)
accrued = coupon * sp.frac(2 * t)
BOND = pb.Problem(
    sp.Eq(V.diff(t) + diffusion + drift + default, rate * V),
    time=(t, 0, 5),
    domain={S: (0, sp.oo)},
    terminal=sp.Max(face + coupon, S),
    obstacle=S,  # The holder may convert at any time, even when called.
    ceiling=pb.Obstacle(sp.Max(110 + accrued, S), window=(2, 5)),  # No call for two years.
    # Marching back, the put just after the coupon of year 3 comes before that coupon.
    events=[pb.Event(3, sp.Max(V, 105)), pb.Event(np.arange(1, 10) / 2, V + coupon)],
)


def main():
    spots, prices = np.linspace(40, 150, 111), {}
    figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
    for loss, name in [(0, "the share survives default"), (1, "the share is wiped out")]:
        prices[loss] = pb.solve(BOND, {drop: loss}, region={S: (40, 150)}, tol=1e-2)
        print(f"If {name}: {prices[loss](100):.2f}")
        ax.plot(spots, prices[loss](spots), label=name)
    ax.plot(spots, spots, "k:", label="converted today")
    ax.set(xlabel="share price", ylabel="value of the bond", ylim=(90, 170))
    ax.legend()
    figure.savefig("convertible_bond.png")
    return prices


if __name__ == "__main__":
    main()
