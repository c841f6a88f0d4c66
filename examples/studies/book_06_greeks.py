"""Chapter 6: delta, gamma, vega and rho of a call, on a uniform and on a sinh grid.

Vega and rho come from the equation differentiated by the parameter, solved along with the price.
"""

import numpy as np
from _book import CALL, CALL_FORMULA, CALL_VALUES, K, compare, panels, r, s, sigma, sinh_grids

import parabolix as pb
from parabolix import analysis

GREEKS = {"delta": (s,), "gamma": (s, 2), "vega": (sigma,), "rho": (r,)}
SIZES = [10, 16, 25, 40, 63, 100]
GRIDS = {"uniform": [pb.Uniform(m) for m in SIZES], "sinh": sinh_grids(SIZES)}


def study(grids, derivative):
    return analysis.convergence(
        CALL,
        CALL_VALUES,
        grids=grids,
        steps=25,
        exact=CALL_FORMULA,
        region={s: (K / 100, 3 * K)},  # The formulas have no value at s = 0.
        derivative=derivative,
    )


def main():
    figure, axes = panels(
        *(f"Figure 6.1: {name}" for name in GREEKS),
        *(f"Figure 6.{k}: {name}" for k, name in enumerate(GREEKS, 2)),
        columns=4,
    )
    price = pb.solve(CALL, CALL_VALUES, grid=sinh_grids([200])[0], steps=100)
    spots, found = np.linspace(0, 300, 301), {"solution": price}
    for above, below, (name, derivative) in zip(axes[:4], axes[4:], GREEKS.items(), strict=True):
        above.plot(spots, price.diff(*derivative)(spots))
        above.set(xlabel="s")
        studies = {label: study(grids, derivative) for label, grids in GRIDS.items()}
        found[name] = compare(below, studies, "spatial")
    figure.savefig("book_06_greeks.png")
    return found


if __name__ == "__main__":
    main()
