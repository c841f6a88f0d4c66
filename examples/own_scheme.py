"""Your own time scheme: TR-BDF2, which is of second order and needs no damping steps."""

import matplotlib.pyplot as plt
import sympy as sp

import parabolix as pb
from parabolix import analysis

GAMMA = 2 - 2**0.5
"""With this split of the step both stages solve with the same matrix."""


class TRBDF2(pb.Scheme):
    """A trapezoidal stage over part of the step, then a backward difference over all of it."""

    damping = 0

    def step(self, work, step, u):
        scale, middle = GAMMA / 2 * step.size, step.start + GAMMA * (step.end - step.start)
        rhs = u + scale * (work.rate(step.start, u) + work.forcing(middle))
        stage = work.solve(middle, scale, rhs, u)
        rhs = (stage - (1 - GAMMA) ** 2 * u) / (GAMMA * (2 - GAMMA))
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
    function = analysis.stability_function(TRBDF2(), z)
    print("R(z) =", sp.simplify(function).evalf(4))
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    found = {"stability function": function}
    for name, scheme in {"TR-BDF2": TRBDF2(), "undamped Crank–Nicolson": pb.Theta(0.5, 0)}.items():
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
