"""Chapter 8: the step limit of forward Euler, and why Crank–Nicolson needs damping."""

from _book import CALL, CALL_FORMULA, CALL_VALUES, SIZES, compare, panels, sinh_grids, steps_for

import parabolix as pb
from parabolix import analysis

EULER = pb.Theta(0, damping=0, allow_unstable=True)
SCHEMES = {
    "backward Euler": pb.Theta(1, damping=0),
    "Crank–Nicolson": pb.Theta(0.5, damping=0),
    "Crank–Nicolson, damped": pb.Theta(0.5, damping=2),
}
STEPS = [1, 2, 3, 4, 6, 8, 11, 15, 20, 25, 35, 50, 70, 100]


def studies(**runs):
    return {
        name: analysis.convergence(CALL, CALL_VALUES, exact=CALL_FORMULA, scheme=scheme, **runs)
        for name, scheme in SCHEMES.items()
    }


def main():
    figure, axes = panels(
        "Figure 8.1: forward Euler, 50 intervals",
        "Its eigenvalues with 75 steps",
        "Figure 8.2: 50 intervals",
        "Figure 8.3: 200 intervals",
        "Figure 8.4: one step to five intervals",
    )
    grids = sinh_grids([50, 100, 200, 400])
    explicit = [analysis.stability(pb.discretize(CALL, CALL_VALUES, grid=g), EULER) for g in grids]
    found = {"least steps": [1 / each.largest_step for each in explicit]}
    for grid, least in zip(grids, found["least steps"], strict=True):
        print(f"Forward Euler on {grid.intervals} intervals needs {least:.1f} steps.")
    for steps in (75, 80):
        found[steps] = pb.solve(CALL, CALL_VALUES, grid=grids[0], steps=steps, scheme=EULER)
        found[steps].plot(axes[0], label=f"{steps} steps")
    axes[0].legend()
    explicit[0].plot(1 / 75, axes[1])

    found["coarse"] = compare(axes[2], studies(grids=grids[0], steps=STEPS), "temporal")
    found["fine"] = compare(axes[3], studies(grids=grids[2], steps=STEPS), "temporal")
    found["total"] = compare(axes[4], studies(grids=sinh_grids(SIZES), steps=steps_for(SIZES, 5)))
    figure.savefig("book_08_time.png")
    return found


if __name__ == "__main__":
    main()
