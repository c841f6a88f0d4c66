"""Spots grow from a nearly even mixture, as Turing foresaw, under Schnakenberg's kinetics."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

x, y, t = sp.symbols("x y t")
activator, substrate = (sp.Function(name)(x, y, t) for name in ("activator", "substrate"))
noise = sp.Function("noise")(x, y)
a, b, ratio, side = 0.1, 0.9, 12, 40


def laplacian(u):
    return u.diff(x, 2) + u.diff(y, 2)


# The activator makes more of itself from a substrate that diffuses faster than it does.
reaction = activator**2 * substrate
DISH = pb.Problem(
    [
        sp.Eq(activator.diff(t), laplacian(activator) + a - activator + reaction),
        sp.Eq(substrate.diff(t), ratio * laplacian(substrate) + b - reaction),
    ],
    time=(t, 0, 100),
    domain={x: (0, side), y: (0, side)},
    initial={activator: a + b + noise, substrate: b / (a + b) ** 2},  # The even steady state.
    boundary={x: pb.Periodic(), y: pb.Periodic()},
)


def main():
    knots = np.linspace(0, side, 21)
    specks = pb.Table((knots, knots), np.random.default_rng(1).normal(0, 0.05, (21, 21)))
    pattern = pb.solve(DISH, {"noise": specks}, grid=pb.Uniform(48), steps=100)[activator]
    print(f"The activator ranges from {pattern.values.min():.2f} to {pattern.values.max():.2f}")

    figure, ax = plt.subplots(figsize=(4.2, 3.4), layout="constrained")
    pattern.plot(ax)
    ax.set_aspect("equal")
    figure.savefig("turing_pattern.png")
    return pattern


if __name__ == "__main__":
    main()
