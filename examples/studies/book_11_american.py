"""Chapter 11: an American put by three methods, on constant and on graded time steps."""

import numpy as np
import sympy as sp
from _book import SIZES, K, T, compare, option, panels, r, s, sigma, sinh_grids, steps_for

import parabolix as pb
from parabolix import analysis

VALUES = {K: 100, T: 0.5, r: 0.02, sigma: 0.25}
PUT = option(sp.Max(K - s, 0), K, 0, obstacle=sp.Max(K - s, 0))
METHODS = {
    "explicit payoff": pb.ExplicitPayoff(),
    "Ikonen–Toivanen": pb.IkonenToivanen(),
    "penalty": pb.Penalty(1e6, tol=1e-8),
}
STUDIED = SIZES[2:-2]


def studies(theta, power):
    return {
        f"{name}, θ = {theta}": analysis.convergence(
            PUT,
            VALUES,
            grids=sinh_grids(STUDIED),
            steps=[pb.Steps(count, power) for count in steps_for(STUDIED, 2)],
            region={s: (4 * K / 5, 5 * K / 4)},
            scheme=pb.Theta(theta, damping=2),
            obstacle_method=method,
        )
        for name, method in METHODS.items()
    }


def main():
    figure, axes = panels(
        "Figure 11.1: the put and its payoff",
        "Figure 11.2: the exercise boundary",
        "Figure 11.3: constant steps",
        "Figure 11.4: steps at (n/N)²·T",
        columns=2,
    )
    price = pb.solve(PUT, VALUES, grid=pb.Sinh(3000, K, K / 3), steps=600)
    boundary, spots = price.exercise_boundary(), np.linspace(50, 150, 201)
    axes[0].plot(spots, price(spots), spots, np.maximum(100 - spots, 0), "--")
    axes[0].set(xlabel="s", ylabel="u")
    boundary.plot(axes[1])
    found = {"price": price(100), "boundary": boundary(0.5)[0]}
    print(
        f"The put is {found['price']:.6f} at s = 100, and exercised below {found['boundary']:.2f}."
    )

    for ax, name, power in ((axes[2], "constant", 1), (axes[3], "graded", 2)):
        found[name] = compare(ax, studies(1, power) | studies(0.5, power), "temporal")
        ax.set(ylim=(1e-6, 0.1))
    work = pb.solve(
        PUT, VALUES, grid=sinh_grids([200])[0], steps=100, obstacle_method=METHODS["penalty"]
    ).statistics
    found["iterations"] = work.obstacle_iterations / work.steps
    print(f"The penalty method takes {found['iterations']:.2f} iterations a step.")
    figure.savefig("book_11_american.png")
    return found


if __name__ == "__main__":
    main()
