"""Your own time scheme: a two-stage implicit Runge–Kutta method that needs no damping steps."""

import matplotlib.pyplot as plt
import sympy as sp

import parabolix as pb
from parabolix import analysis

GAMMA = 1 - 0.5**0.5
"""With this diagonal the method is of second order, and both stages lie within the step."""


class SDIRK2(pb.Scheme):
    """A backward Euler stage over part of the step, whose slope the second stage then uses."""

    damping = 0

    def step(self, work, step, u):
        scale, early = GAMMA * step.size, step.start + GAMMA * (step.end - step.start)
        stage = work.solve(early, scale, u + scale * work.forcing(early), u)
        rhs = u + (1 - GAMMA) / GAMMA * (stage - u)
        return work.solve(step.end, scale, rhs + scale * work.forcing(step.end), stage)


x, t, z = sp.symbols("x t z")
u = sp.Function("u")(x, t)
# A jump in the data, and a boundary value that moves.
EXACT = sp.erf(x / (2 * sp.sqrt(t))) + sp.exp(x + t)
STEP = pb.Problem(
    sp.Eq(u.diff(t), u.diff(x, 2)),
    time=(t, 0, 0.1),
    domain={x: (-1, 1)},
    initial=sp.sign(x) + sp.exp(x),
    boundary={x: (pb.Dirichlet(EXACT),) * 2},
)


def main():
    function = analysis.stability_function(SDIRK2(), z)
    print("R(z) =", sp.simplify(function).evalf(4))
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    found = {"stability function": function}
    # TR-BDF2 has the same R(z), so the two differ only through the boundary value that moves.
    built_in = {"TR-BDF2": pb.TRBDF2(), "undamped Crank–Nicolson": pb.Theta(0.5, 0)}
    for name, scheme in {"SDIRK2": SDIRK2(), **built_in}.items():
        study = analysis.convergence(
            STEP, grids=pb.Uniform(2000), steps=[5, 10, 20, 40], exact=EXACT, scheme=scheme
        )
        study.plot(ax, "total", label=name)
        print(f"{name}: order {study.order():.2f}, error {study.total[-1]:.1e} with 40 steps")
        found[name] = study
    ax.set(title="The heat equation from a jump")
    figure.savefig("own_scheme.png")
    return found


if __name__ == "__main__":
    main()
