"""A PDE from physics: the density of a Brownian particle that hops between two wells.

The Fokker–Planck equation is written in divergence form, and the walls as "no flux".
"""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from scipy.integrate import simpson

import parabolix as pb

x, t, D = sp.symbols("x t D")
p = sp.Function("p")(x, t)
POTENTIAL = (x**2 - 1) ** 2
FLUX = -POTENTIAL.diff(x) * p - D * p.diff(x)
PARTICLE = pb.Problem(
    sp.Eq(p.diff(t), -sp.Derivative(FLUX, x)),
    time=(t, 0, 100),
    domain={x: (-2, 2)},
    initial=sp.exp(-50 * (x + 1) ** 2) * sp.sqrt(50 / sp.pi),
    boundary={x: (sp.Eq(FLUX, 0), sp.Eq(FLUX, 0))},
)


def main():
    times = [1, 5, 15, 100]
    density = pb.solve(
        PARTICLE, {D: 0.35}, grid=pb.Uniform(4000), steps=pb.Steps(500, power=2), save=times
    )
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    right, crossed = np.linspace(0, 2, 401), {}
    for time in times:
        now = density.at(time)
        now.plot(ax, label=f"t = {time}")
        crossed[time] = simpson(now(right), x=right) / simpson(now.values, x=now.nodes[0])
        print(f"t = {time:3}: in the right well with probability {crossed[time]:.4f}")
    ax.set(title="A particle that starts in the left well")
    ax.legend()
    figure.savefig("double_well.png")

    rate = np.log((0.5 - crossed[5]) / (0.5 - crossed[15])) / 10
    mass = simpson(density.values, x=density.nodes[0])
    print(f"The wells even out at the rate {rate:.5f}; the total probability ends at {mass:.4f}.")
    return {"rate": rate, "density": density}


if __name__ == "__main__":
    main()
