"""Tordeux and Voltchkova, Figure 2: the extended matrix, and the accuracy that it buys."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

x, t = sp.symbols("x t")
u = sp.Function("u")(x, t)
RATE, SIGMA, STRIKE = 0.05, 0.25, 100


def call(low, high):
    """Their equation (6): x = log(S / K), t is the time to expiry, and u is not discounted."""
    return pb.Problem(
        sp.Eq(u.diff(t), SIGMA**2 / 2 * u.diff(x, 2) + (RATE - SIGMA**2 / 2) * u.diff(x)),
        time=(t, 0, 1),
        domain={x: (-0.2, 0.2)},
        initial=STRIKE * sp.Max(sp.exp(x) - 1, 0),
        boundary={x: (low, high)},
    )


def main():
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    system = pb.discretize(call(*[pb.TordeuxVoltchkova(3)] * 2), grid=pb.Uniform(4))
    matrix = system.step_matrix(0.1, theta=0.5).toarray()
    print("The extended matrix for Δx = 0.1 and Δt = 0.1:")
    for label, row in zip(system.labels, matrix, strict=True):
        print(f"{label:>12}", *(f"{value:6.2f}" if value else "     ." for value in row))
    pb.plot_pattern(system, axes[0])
    axes[0].set(title="Figure 2: three unknowns at each end")

    def price(condition):
        run = pb.solve(call(condition, condition), grid=pb.Uniform(200), steps=200)
        return np.exp(-RATE) * run.values

    nodes, reference, prices = np.linspace(-0.2, 0.2, 201), price(pb.Transparent()), {}
    for count in (3, 5, 10, 20):
        prices[count] = price(pb.TordeuxVoltchkova(count))
        error = np.abs(prices[count] - reference)
        axes[1].semilogy(nodes, error, label=f"{count} unknowns")
        print(f"{count:2} unknowns: the boundary's error is {error.max():.1e}")
    axes[1].set(title="A call at T = 1", xlabel="log(S/K)", ylabel="difference from Transparent()")
    axes[1].locator_params("x", nbins=5)
    axes[1].legend()
    figure.savefig("tordeux_voltchkova.png")
    return {"matrix": matrix, "nodes": nodes, "prices": prices}


if __name__ == "__main__":
    main()
