"""Further families for `hard_cases`: free boundaries that have come to rest."""

import numpy as np
import sympy as sp

import parabolix as pb
from shared.families.hard_cases import A, D, L, T, family, s, t, u, x

UPTAKE = 2 * A * D / s**2
"""At a constant rate wherever any is left, so that a supply at x = 0 reaches as far as s."""
TISSUE = {"domain": {x: (0, L)}, "boundary": {x: (pb.Dirichlet(A), pb.Neumann(0))}, "obstacle": 0}
STEADY = pb.Problem(D * sp.Function("u")(x).diff(x, 2) - UPTAKE, **TISSUE)
SETTLING = pb.Problem(
    u.diff(t) - D * u.diff(x, 2) + UPTAKE, time=(t, 0, T), initial=A * (1 - x / L), **TISSUE
)


def supplied(d, problem):
    depth = d.uniform(0.1, 0.9) * d.L
    return d.case(
        problem,
        {s: depth, T: d.log(10, 1e4) * d.tau},
        lambda x: d.A * np.where(x.real < depth, (1 - x / depth) ** 2, 0),
    )


@family
def steady_obstacle(d):
    return supplied(d, STEADY)


@family
def settled_obstacle(d):
    return supplied(d, SETTLING)
