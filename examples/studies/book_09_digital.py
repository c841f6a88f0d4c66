"""Chapter 9: a cash-or-nothing call needs both cell averaging and damping, its gamma most."""

import numpy as np
import sympy as sp
from _book import (
    DISCOUNT,
    REGION,
    SIZES,
    K,
    T,
    compare,
    distances,
    draw_history,
    normal,
    option,
    panels,
    r,
    s,
    sigma,
    sinh_grids,
    steps_for,
)

import parabolix as pb
from parabolix import analysis

VALUES, CASH = {K: 100, T: 0.5, r: 0.03, sigma: 0.4}, 100
DIGITAL = option(sp.Piecewise((CASH, s > K), (0, True)), 0, CASH * DISCOUNT)
FORMULA = CASH * DISCOUNT * normal(distances(s / K)[1])
CASES = {
    "averaging, no damping": (True, 0),
    "averaging, 2 half-steps": (True, 2),
    "averaging, 4 half-steps": (True, 4),
    "no averaging, 4 half-steps": (False, 4),
}


def study(order, averaging, damping):
    return analysis.convergence(
        DIGITAL,
        VALUES,
        grids=sinh_grids(SIZES),
        steps=steps_for(SIZES, 5),
        exact=FORMULA,
        region=REGION,
        derivative=(s, order),
        averaging=averaging,
        scheme=pb.Theta(0.5, damping),
    )


def main():
    figure, axes = panels(
        *(
            "Figure 9.1: the solution",
            "Figure 9.2: price",
            "Figure 9.3: delta",
            "Figure 9.4: gamma",
        ),
        columns=2,
        surfaces=[0],
    )
    price = pb.solve(DIGITAL, VALUES, grid=400, steps=200, save=np.linspace(0, 0.5, 26))
    draw_history(axes[0], price, np.linspace(0, 300, 80))
    found = {"solution": price}
    for order, name in enumerate(["price", "delta", "gamma"]):
        studies = {label: study(order, *case) for label, case in CASES.items()}
        found[name] = compare(axes[order + 1], studies)
    figure.savefig("book_09_digital.png")
    return found


if __name__ == "__main__":
    main()
