"""The error of each boundary condition against the domain's width and its number of unknowns.

The error is that of the boundary alone: the largest difference from the same scheme on the same
grid continued far outward.
"""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

x, t, W = sp.symbols("x t W")
u = sp.Function("u")(x, t)
RATE, SIGMA, STRIKE = 0.05, 0.25, 100
SPACING, STEPS, FAR = 0.01, 400, 4
WIDTHS = [0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0, 1.2]
UNKNOWNS = [2, 4, 6, 8, 12, 20]

FORWARD = STRIKE * (sp.exp(x) - sp.exp(-RATE * t))
CONDITIONS = {
    "Dirichlet": (pb.Dirichlet(0), pb.Dirichlet(FORWARD)),
    "Neumann": (pb.Neumann(0), pb.Neumann(FORWARD.diff(x))),
    "Mayfield": (pb.Mayfield(),) * 2,
    "Han–Wu": (pb.HanWu(),) * 2,
    "Tordeux–Voltchkova, 10 unknowns": (pb.TordeuxVoltchkova(10),) * 2,
    "Ehrhardt–Mickens, last 100 levels": (pb.EhrhardtMickens(history=100),) * 2,
    "Ehrhardt–Mickens, 20 exponentials": (pb.EhrhardtMickens(exponentials=20),) * 2,
    "Ehrhardt–Mickens, exact": (pb.EhrhardtMickens(),) * 2,
    "Transparent(), the default": (pb.Transparent(),) * 2,
}
FAMILIES = {
    "Tordeux–Voltchkova": pb.TordeuxVoltchkova,
    "Ehrhardt–Mickens, past levels": lambda n: pb.EhrhardtMickens(history=n),
    "Ehrhardt–Mickens, exponentials": lambda n: pb.EhrhardtMickens(exponentials=n),
    "Transparent": lambda n: pb.Transparent(unknowns=n),
}


def call(ends):
    """A call in x = log(S / K), with t the time to expiry."""
    drift = RATE - SIGMA**2 / 2
    return pb.Problem(
        sp.Eq(u.diff(t), SIGMA**2 / 2 * u.diff(x, 2) + drift * u.diff(x) - RATE * u),
        time=(t, 0, 1),
        domain={x: (-W, W)},
        initial=STRIKE * sp.Max(sp.exp(x) - 1, 0),
        boundary={x: ends},
    )


def solve(problem, width):
    # Undamped Crank–Nicolson with constant steps is the one scheme that all conditions accept.
    grid = pb.Uniform(round(2 * width / SPACING))
    return pb.solve(problem, {W: width}, grid=grid, steps=STEPS, scheme=pb.Theta(0.5, damping=0))


def draw(path, title, label, counts, errors, colours):
    figure, ax = plt.subplots(figsize=(8.4, 4.2), layout="constrained")
    for (name, error), colour in zip(errors.items(), colours, strict=True):
        ax.semilogy(counts, error, "o-", color=colour, markersize=4, label=name)
    ax.lines[-1].set(linewidth=2.5)
    ax.set(title=title, xlabel=label, ylabel="largest error due to the boundary")
    ax.locator_params("x", steps=[1, 2, 5, 10])
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=92)
    print(f"\n{label:34}", *(f"{count:7}" for count in counts))
    for name, error in errors.items():
        print(f"{name:34}", *(f"{value:7.0e}" for value in error))


def main():
    wide = solve(call(CONDITIONS["Dirichlet"]), FAR)

    def errors(problem, widths):
        runs = (solve(problem, width) for width in widths)
        return np.array([np.abs(run.values - wide(*run.nodes)).max() for run in runs])

    by_width = {name: errors(call(ends), WIDTHS) for name, ends in CONDITIONS.items()}
    by_unknowns = {
        name: np.concatenate([errors(call((family(n),) * 2), [0.2]) for n in UNKNOWNS])
        for name, family in FAMILIES.items()
    }
    title, colours = "Call, K = 100, r = 0.05, σ = 0.25, T = 1", ["C2", "C8", "C9", "C4", "C3"]
    draw(
        *("transparent_width.png", title, "W, for log(S/K) in ±W", WIDTHS, by_width),
        ["k", "C7", "C5", "C1", *colours],
    )
    draw(
        *("transparent_unknowns.png", f"{title}, W = 0.2", "auxiliary unknowns at each end"),
        *(UNKNOWNS, by_unknowns, [*colours[:3], colours[-1]]),
    )
    return {"reference": wide, "by width": by_width, "by unknowns": by_unknowns}


if __name__ == "__main__":
    main()
