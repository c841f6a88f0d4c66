"""Heat enters a wall of two layers, of which the second conducts less and stores more."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

x, t = sp.symbols("x t")
T = sp.Function("T")(x, t)
conductivity = sp.Piecewise((1, x < 0.5), (0.1, True))
capacity = sp.Piecewise((1, x < 0.5), (4, True))

WALL = pb.Problem(
    # sp.Derivative keeps the flux whole, so that it stays continuous across the interface.
    sp.Eq(capacity * T.diff(t), sp.Derivative(conductivity * T.diff(x), x)),
    time=(t, 0, 20),
    domain={x: (0, 1)},
    initial=0,
    boundary={x: (pb.Dirichlet(1), pb.Dirichlet(0))},
)


def main():
    temperature = pb.solve(WALL, save=[0.05, 0.5, 2], tol=1e-5)

    depths = np.linspace(0, 1, 201)
    figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
    ax.axvspan(0.5, 1, color="0.92")
    for time in temperature.times:
        profile = temperature.at(time)
        print(f"At t = {time:g} the interface is at {profile(0.5):.4f}")
        ax.plot(depths, profile(depths), label=f"t = {time:g}")
    ax.set(xlabel="depth", ylabel="temperature", xlim=(0, 1))
    ax.legend()
    figure.savefig("layered_wall.png")
    return temperature


if __name__ == "__main__":
    main()
