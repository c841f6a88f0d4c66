"""Further families for `hard_cases`, in two and three dimensions."""

import numpy as np
import sympy as sp

import parabolix as pb
from shared.families.hard_cases import (
    FAMILIES,
    LINE,
    A,
    D,
    L,
    T,
    a,
    b,
    bell,
    c,
    family,
    heat,
    s,
    spread_between_cold_walls,
    t,
    w,
    x,
    y,
    z,
)


def bump_in_a_box(d, space, narrowest, shortest):
    width, centre = d.L * d.log(narrowest, 5e-2), d.L * d.uniform(0.35, 0.65)
    span = d.log(shortest, 5e-2)
    height = (np.sqrt(width**2 + 2 * span * d.L**2) / width) ** len(space)

    def truth(*points):
        lines = [
            spread_between_cold_walls(p, centre, width, 2 * span * d.L**2, d.L) for p in points
        ]
        return d.A * height * np.prod(lines, axis=0)

    return d.case(
        heat(data=c * sp.prod(bell(k - a, w, sp.exp) for k in space), space=space),
        {T: span * d.tau, a: centre, w: width, c: d.A * height},
        truth,
        near=([centre],) * len(space),
    )


def heated_box(d, space):
    span, rate = d.log(1e-2, 1e8), len(space) * np.pi**2
    start = span * d.uniform(0, 0.9) * (d.uniform() < 0.5)
    source = (
        A * D * rate / L**2 * sp.Heaviside(t - s) * sp.prod(sp.sin(sp.pi * k / L) for k in space)
    )
    reached = -np.expm1(-rate * (span - start))
    return d.case(
        heat(source, space=space),
        {T: span * d.tau, s: start * d.tau},
        lambda *points: d.A * reached * np.prod(np.sin(np.pi * np.array(points) / d.L), axis=0),
    )


def boiled_box(d, space):
    span, k = d.log(3e-3, 1e7), np.pi * np.arange(1, 100, 2)[:, None]

    def truth(*points):
        lines = [(4 / k * np.sin(k * p / d.L) * np.exp(-(k**2) * span)).sum(axis=0) for p in points]
        return d.A * (1 - 0.8 * np.prod(lines, axis=0))

    problem = heat(data=A / 5, ends=(pb.Dirichlet(A),) * 2, space=space)
    return d.case(problem, {T: span * d.tau}, truth)


@family
def plume_on_the_plane(d):
    width, speed, rho = d.L * d.log(1e-2, 1), d.uniform(-3, 3), d.uniform(-0.9, 0.9)
    v = sp.Function("u")(x, y, t)
    covariance = width**2 * np.eye(2) + 2 * d.L**2 * np.array([[1, rho], [rho, 1]])
    data = A * (L / w) ** 2 * bell(x, w, sp.exp) * bell(y, w, sp.exp)

    def truth(x, y):
        offsets = np.array([x - speed * d.L, y])
        exponent = (offsets * np.linalg.solve(covariance, offsets)).sum(axis=0)
        return d.A * d.L**2 * np.exp(-exponent / 2) / np.sqrt(np.linalg.det(covariance))

    return d.case(
        heat(2 * D * c * v.diff(x, y) - b * v.diff(x), data, LINE, None, space=(x, y)),
        {T: d.tau, w: width, b: speed * d.L / d.tau, c: rho},
        truth,
        [((speed - 1) * d.L, (speed + 1) * d.L), (-d.L, d.L)],
    )


FAMILIES |= {
    "bump in a square": lambda d: bump_in_a_box(d, (x, y), 1e-4, 1e-4),
    "heated square": lambda d: heated_box(d, (x, y)),
    "boiled square": lambda d: boiled_box(d, (x, y)),
    "bump in a cube": lambda d: bump_in_a_box(d, (x, y, z), 5e-3, 3e-3),
    "heated cube": lambda d: heated_box(d, (x, y, z)),
    "boiled cube": lambda d: boiled_box(d, (x, y, z)),
}


def is_plane(family):
    return "square" in family or "plane" in family
