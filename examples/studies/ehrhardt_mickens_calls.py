"""Ehrhardt and Mickens, Figures 8.1, 8.2 and 8.4 to 8.7: two American calls on a short domain.

As in the paper the problem becomes the heat equation, marched in 400 steps at the mesh ratio 1.
"""

import math

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

x, tau, alpha, beta, span, low, high = sp.symbols("x tau alpha beta span low high")
v = sp.Function("v")(x, tau)
RATE, SIGMA, STRIKE, STEPS = 0.03, 0.4, 100, 400
EXAMPLES = {1: {"dividend": 0.03, "expiry": 0.5}, 2: {"dividend": 0.07, "expiry": 3}}
FIGURES = {1: ("8.1", "8.2", "8.4"), 2: ("8.5", "8.6", "8.7")}
CONDITIONS = {
    "Mayfield": pb.Mayfield(),
    "Han–Wu": pb.HanWu(),
    "10 exponentials": pb.EhrhardtMickens(exponentials=10),
    "20 exponentials": pb.EhrhardtMickens(exponentials=20),
    "Transparent()": pb.Transparent(),
}
PAYOFF = sp.exp(-alpha * x - beta * tau) * sp.Max(sp.exp(x) - 1, 0)


def call(condition):
    """Problem (2.4), for V = K·exp(α·x + β·τ)·v and x = log(S / K)."""
    return pb.Problem(
        sp.Eq(v.diff(tau), v.diff(x, 2)),
        time=(tau, 0, span),
        domain={x: (low, high)},
        initial=PAYOFF.subs(tau, 0),
        obstacle=PAYOFF,
        boundary={x: (condition, pb.Dirichlet(PAYOFF))},
    )


EXACT = call(pb.EhrhardtMickens())


def parameters(dividend, expiry):
    slope = 0.5 - (RATE - dividend) / SIGMA**2
    return {alpha: slope, beta: -(slope**2) - 2 * RATE / SIGMA**2, span: SIGMA**2 / 2 * expiry}


def solve(problem, values, start, saved=0):
    """On x from `start` to 1 or just past it, which lies in the exercise region."""
    spacing = math.sqrt(values[span] / STEPS)
    intervals = math.ceil((1 - start) / spacing)
    return pb.solve(
        problem,
        values | {low: start, high: start + intervals * spacing},
        grid=pb.Uniform(intervals),
        steps=pb.Steps(STEPS, power=1),
        scheme=pb.Theta(0.5, damping=0),
        obstacle_method=pb.FrontTracking(),
        save=np.linspace(0, values[span], saved + 1)[1:],
    )


def boundary_errors(ax, values, problems):
    """The ℓ² distance (7.2) from the exact discrete condition, over time."""
    reference = solve(EXACT, values, -0.2, saved=50)
    times, (nodes,), errors = reference.times, reference.nodes, {}
    exact = np.array([reference.at(time).values for time in times])
    for name, problem in problems.items():
        run = solve(problem, values, -0.2, saved=50)
        gaps = np.array([run.at(time).values for time in times]) - exact
        errors[name] = np.sqrt((nodes[1] - nodes[0]) * (gaps[:, 1:] ** 2).sum(axis=1))
        ax.semilogy(times, errors[name], label=name)
        print(f"  {name:16} error at the end {errors[name][-1]:.1e}")
    ax.set(xlabel="τ", ylabel="ℓ² error", ylim=(1e-17, 0.1))
    ax.legend(fontsize="small", loc="lower right", ncols=2)
    return {name: error[-1] for name, error in errors.items()}


def main():
    figure, rows = plt.subplots(2, 3, figsize=(13.5, 7.6), layout="constrained")
    problems = {name: call(end) for name, end in CONDITIONS.items()}
    found = {}
    for axes, (number, example) in zip(rows, EXAMPLES.items(), strict=True):
        values, spots = parameters(**example), np.linspace(10, 220, 211)
        run, ratios = solve(EXACT, values, -1), spots / STRIKE
        factor = STRIKE * ratios ** values[alpha] * np.exp(values[beta] * values[span])
        prices = factor * run(np.log(ratios))
        axes[0].plot(spots, prices, label="price")
        axes[0].plot(spots, np.maximum(spots - STRIKE, 0), "--", label="payoff")
        axes[0].axvline(STRIKE / math.e, color="k", linestyle=":", label="end of the grid")
        axes[0].set(xlabel="S", ylabel="V")
        axes[0].legend()

        boundary = run.exercise_boundary()
        boundary.plot(axes[1]).set(xlabel="τ")
        (front,) = boundary(run.time)
        price = prices[spots == STRIKE][0]
        print(f"Example {number}: {price:.4f} at the money, exercised above x = {front:.3f}")
        errors = boundary_errors(axes[2], values, problems)
        subjects = ("price", "exercise boundary", "boundary at x = -0.2")
        for ax, name, subject in zip(axes, FIGURES[number], subjects, strict=True):
            ax.set(title=f"Figure {name}: example {number}, {subject}")
        found[number] = {"spots": spots, "prices": prices, "front": front, "errors": errors}
    figure.savefig("ehrhardt_mickens_calls.png")
    return found


if __name__ == "__main__":
    main()
