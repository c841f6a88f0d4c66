"""Assembles the system u' = A·u + g, looks into it, and hands it to SciPy."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from scipy import sparse
from scipy.sparse.linalg import spsolve

import parabolix as pb
from parabolix import analysis

x, y, t = sp.symbols("x y t")
u, w = sp.Function("u")(x, t), sp.Function("w")(x, y, t)
ROD = pb.Problem(
    sp.Eq(u.diff(t), u.diff(x, 2) + 2),
    time=(t, 0, 1),
    domain={x: (0, 1)},
    initial=1,
    boundary={x: (pb.Dirichlet(1), pb.Neumann(0))},
)
PLATE = pb.Problem(
    sp.Eq(w.diff(t), w.diff(x, 2) + w.diff(x, y) + w.diff(y, 2)),
    time=(t, 0, 1),
    domain={x: (0, 1), y: (0, 1)},
    initial=x * (1 - x) * y * (1 - y),
    boundary={x: (pb.Dirichlet(0),) * 2, y: (pb.Dirichlet(0),) * 2},
)


def main():
    print("The stencil:", pb.stencil(2, [-1, 0, 1]))
    rod = pb.discretize(ROD, grid=pb.Uniform(5))
    matrix, forcing = rod.matrix(0), rod.forcing(0)
    print(rod, "A and g:", sep="\n")
    for label, row, entry in zip(rod.labels, matrix.toarray(), forcing, strict=True):
        print(f"  {label:8}", *(f"{value:6.1f}" for value in row), f" | {entry:5.1f}")
    steady = rod.values(spsolve(matrix, -forcing), 0)
    print("The steady state, from SciPy:", steady)
    explicit = analysis.stability(rod, pb.Theta(0))
    print("Eigenvalues:", explicit.eigenvalues.real.round(2))
    print(f"Forward Euler is stable up to the step {explicit.largest_step:.5f}.")
    print(analysis.monotonicity(rod))

    plate = pb.discretize(PLATE, grid=pb.Uniform(8))
    print(plate, analysis.monotonicity(plate), sep="\n")
    (factors,) = plate.parts["mixed"].kronecker(0)
    mismatch = np.abs(sparse.kron(*factors) - plate.parts["mixed"].matrix(0)).max()
    print(f"The mixed part is a Kronecker product of two 7 × 7 matrices, to {mismatch:.0e}.")
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), layout="constrained")
    for ax, (name, part) in zip(axes, plate.parts.items(), strict=True):
        ax.spy(part.matrix(0), markersize=2)
        ax.set(xlabel=f'the part "{name}"')
    figure.savefig("matrices.png")
    return {
        "matrix": matrix,
        "steady": steady,
        "largest step": explicit.largest_step,
        "factors": factors,
    }


if __name__ == "__main__":
    main()
