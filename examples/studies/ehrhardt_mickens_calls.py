"""Ehrhardt and Mickens, Figures 8.1, 8.2 and 8.4 to 8.7: two American calls on a short domain.

As in the paper the problem becomes the heat equation, marched in 400 steps at the mesh ratio 1.
"""

import math

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

S, t, r, q, sigma, T, low, high = sp.symbols("S t r q sigma T low high")
V = sp.Function("V")(S, t)
STRIKE, STEPS = 100, 400
EXAMPLES = {1: {r: 0.03, q: 0.03, sigma: 0.4, T: 0.5}, 2: {r: 0.03, q: 0.07, sigma: 0.4, T: 3}}
FIGURES = {1: ("8.1", "8.2", "8.4"), 2: ("8.5", "8.6", "8.7")}
CONDITIONS = {
    "Mayfield": pb.Mayfield(),
    "Han–Wu": pb.HanWu(),
    "10 exponentials": pb.EhrhardtMickens(exponentials=10),
    "20 exponentials": pb.EhrhardtMickens(exponentials=20),
    "Transparent()": pb.Transparent(),
}
PAYOFF = sp.Max(S - STRIKE, 0)
HEAT = pb.to_heat(
    pb.Problem(
        V.diff(t) + sigma**2 * S**2 / 2 * V.diff(S, 2) + (r - q) * S * V.diff(S) - r * V,
        time=(t, 0, T),
        domain={S: (STRIKE * sp.exp(low), STRIKE * sp.exp(high))},
        terminal=PAYOFF,
        obstacle=PAYOFF,
        boundary={S: (pb.EhrhardtMickens(), pb.Dirichlet(PAYOFF))},
    ),
    scale=STRIKE,
)
(x,) = HEAT.domain


def solve(problem, values, start, saved=0):
    """On x from `start` to just past 1, which lies in the exercise region."""
    span = values[sigma] ** 2 / 2 * values[T]
    spacing = math.sqrt(span / STEPS)
    intervals = math.ceil((1 - start) / spacing)
    return pb.solve(
        problem,
        values | {low: start, high: start + intervals * spacing},
        grid=pb.Uniform(intervals),
        steps=STEPS,
        scheme=pb.Theta(0.5, damping=0),
        obstacle_method=pb.FrontTracking(),
        save=np.linspace(0, span, saved + 1)[1:],
    )


def boundary_errors(ax, values, problems):
    """The ℓ² distance (7.2) from the exact discrete condition, over time."""
    reference = solve(HEAT, values, -0.2, saved=50)
    times, (nodes,), errors = reference.times, reference.nodes, {}
    exact = np.array([reference.at(time).values for time in times])
    for name, problem in problems.items():
        run = solve(problem, values, -0.2, saved=50)
        gaps = np.array([run.at(time).values for time in times]) - exact
        errors[name] = np.sqrt((nodes[1] - nodes[0]) * (gaps[:, 1:] ** 2).sum(axis=1))
        ax.semilogy(times, errors[name], label=name)
        print(f"  {name:16} error at the end {errors[name][-1]:.1e}")
    ax.set(xlabel="τ", ylabel="ℓ² error", ylim=(1e-14, 0.1))
    ax.legend(fontsize="small", loc="lower right", ncols=2)
    return {name: error[-1] for name, error in errors.items()}


def main():
    figure, rows = plt.subplots(2, 3, figsize=(13.5, 7.6), layout="constrained")
    upper = HEAT.boundary[x][1]
    problems = {name: HEAT.replace(boundary={x: (end, upper)}) for name, end in CONDITIONS.items()}
    found = {}
    for axes, (number, values) in zip(rows, EXAMPLES.items(), strict=True):
        run = solve(HEAT, values, -1)
        price, spots = run.original, np.linspace(10, 220, 211)
        axes[0].plot(spots, price(spots), label="price")
        axes[0].plot(spots, np.maximum(spots - STRIKE, 0), "--", label="payoff")
        axes[0].axvline(STRIKE / math.e, color="k", linestyle=":", label="end of the grid")
        axes[0].set(xlabel="S", ylabel="V")
        axes[0].legend()

        boundary = run.exercise_boundary()
        boundary.plot(axes[1]).set(xlabel="τ")
        (front,) = boundary(run.time)
        print(f"Example {number}: {price(100):.4f} at S = 100, exercised above x = {front:.3f}")
        errors = boundary_errors(axes[2], values, problems)
        subjects = ("price", "exercise boundary", "boundary at x = -0.2")
        for ax, name, subject in zip(axes, FIGURES[number], subjects, strict=True):
            ax.set(title=f"Figure {name}: example {number}, {subject}")
        found[number] = {"price": price, "front": front, "errors": errors}
    figure.savefig("ehrhardt_mickens_calls.png")
    return found


if __name__ == "__main__":
    main()
