"""Chapter 10: a down-and-out put, with its barrier watched always or on five dates."""

import numpy as np
import sympy as sp
from _book import (
    SIZES,
    K,
    T,
    compare,
    draw_history,
    forward_above,
    option,
    panels,
    r,
    s,
    sigma,
    sinh_grids,
    steps_for,
    u,
)

import parabolix as pb
from parabolix import analysis

VALUES, H = {K: 100, T: 1, r: 0.06, sigma: 0.3}, 75
CONTINUOUS = option(sp.Max(K - s, 0), 0, 0, domain=(H, 3 * K))
KNOCK_OUT = pb.Event([j * T / 5 for j in range(5)], sp.Piecewise((0, s <= H), (u, True)))
# The last date is the expiry, so the put is worthless at s = 0 throughout.
DISCRETE = option(sp.Max(K - s, 0), 0, 0, events=[KNOCK_OUT])
CASES = {
    "averaging, no damping": (True, 0),
    "averaging, 2 half-steps": (True, 2),
    "no averaging, 2 half-steps": (False, 2),
}


def put_above_barrier(spot):
    return forward_above(spot, K) - forward_above(spot, H)


# The method of images.
FORMULA = put_above_barrier(s) - (H / s) ** (2 * r / sigma**2 - 1) * put_above_barrier(H**2 / s)


def main():
    figure, axes = panels(
        *("Figure 10.1: watched always", "Figure 10.2: its error", "Figure 10.3: on five dates"),
        surfaces=[0, 2],
    )
    studies = {
        name: analysis.convergence(
            CONTINUOUS,
            VALUES,
            grids=sinh_grids(SIZES),
            steps=steps_for(SIZES, 5),
            exact=FORMULA,
            region={s: (H, 3 * K / 2)},
            averaging=averaging,
            scheme=pb.Theta(0.5, damping),
        )
        for name, (averaging, damping) in CASES.items()
    }
    found = compare(axes[1], studies)

    options = {
        "grid": pb.Sinh(800, H, H / 3, midway=H),
        "steps": 800,
        "save": np.linspace(0, 1, 101),
    }
    found["always"] = pb.solve(CONTINUOUS, VALUES, **options | {"grid": 800})
    found["five dates"] = pb.solve(DISCRETE, VALUES, **options)
    for ax, name, low in ((axes[0], "always", H), (axes[2], "five dates", 55)):
        draw_history(ax, found[name], np.linspace(low, 130, 56))
        print(f"Watched {name}: {found[name](100):.5f} at s = 100")
    figure.savefig("book_10_barrier.png")
    return found


if __name__ == "__main__":
    main()
