"""Chapter 5: the spatial error of a call, by cell averaging, grid, formula and boundary."""

import sympy as sp
from _book import CALL, CALL_FORMULA, CALL_VALUES, REGION, T, compare, panels, s, sinh_grids, t

import parabolix as pb
from parabolix import analysis

SIZES = range(10, 101)
FINE_SIZES = [100, 158, 251, 398, 631, 1000]


def study(grids, problem=CALL, **options):
    return analysis.convergence(
        problem, CALL_VALUES, grids=grids, steps=100, exact=CALL_FORMULA, **options
    )


def main():
    figure, axes = panels(
        "Figure 5.1: uniform grid, no averaging",
        "Figures 5.2 and 5.3: uniform grid",
        "Figure 5.5: sinh grid, cell averaging",
        "Figure 5.6: sinh grid, linear upper end",
        columns=2,
    )
    exact = sp.lambdify(s, CALL_FORMULA.subs(t, T).subs(CALL_VALUES))
    for m in (50, 51):
        price = pb.solve(CALL, CALL_VALUES, grid=pb.Uniform(m), steps=2000, averaging=False)
        spots = price.nodes[0][1:]
        axes[0].plot(spots, exact(spots) - price(spots), ".-", label=f"{m} intervals")
    axes[0].set(xlabel="s", ylabel="spatial error")
    axes[0].legend()

    uniform, sinh = [pb.Uniform(m) for m in SIZES], sinh_grids(SIZES[::5])
    linear = CALL.replace(boundary={s: (pb.Dirichlet(0), pb.Linear())})
    groups = [
        {"point values": study(uniform, averaging=False), "cell averaging": study(uniform)},
        {"formula A": study(sinh, convection="central-a"), "formula B": study(sinh)},
        {
            "whole domain": study(sinh_grids(FINE_SIZES), linear),
            "K/2 < s < 3K/2": study(sinh_grids(FINE_SIZES), linear, region=REGION),
        },
    ]
    found = {}
    for ax, studies in zip(axes[1:], groups, strict=True):
        found |= compare(ax, studies, "spatial")
    figure.savefig("book_05_space.png")
    return found


if __name__ == "__main__":
    main()
