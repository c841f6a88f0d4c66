"""Problems of every kind for the PETSc tests, and the mark for tests that need PETSc."""

import importlib.util
import os

import numpy as np
import pytest
import sympy as sp

import parabolix as pb
from shared.common import (
    BLACK_SCHOLES,
    BOOK,
    CALL,
    PUT,
    S,
    V,
    american,
    heat,
    option,
    t,
    u,
    x,
    y,
    z,
)

# Where PETSc is required nothing is skipped, so that the tests fail without it.
needs_petsc = pytest.mark.skipif(
    importlib.util.find_spec("petsc4py") is None
    and os.environ.get("PARABOLIX_REQUIRE_PETSC") != "1",
    reason="petsc4py is not installed; `make petsc` installs it",
)

w, cube = sp.Function("w")(x, y, t), sp.Function("c")(x, y, z, t)
ZERO = (pb.Dirichlet(0), pb.Dirichlet(0))
LAPLACE = w.diff(x, 2) + w.diff(y, 2)
BASKET = sp.Max(100 - (x + y) / 2, 0)
THETA = {"scheme": pb.Theta()}


def plane(rate=LAPLACE, initial=x * y, ends=(ZERO, ZERO), **more):
    return pb.Problem(
        sp.Eq(w.diff(t), rate),
        time=(t, 0, 0.1),
        domain={x: (0, 1), y: (0, 1)},
        initial=initial,
        boundary=dict(zip((x, y), ends, strict=True)),
        **more,
    )


def basket(**more):
    equation = w.diff(t) - 0.05 * w + 0.02 * x * y * w.diff(x, y)
    equation += sum(
        a * s**2 * w.diff(s, 2) + 0.05 * s * w.diff(s) for s, a in ((x, 0.04), (y, 0.03))
    )
    domain = dict.fromkeys((x, y), (0, 300))
    boundary = dict.fromkeys((x, y), (None, pb.Linear()))
    return pb.Problem(
        equation, time=(t, 0, 1), domain=domain, terminal=BASKET, boundary=boundary, **more
    )


def _merton(**more):
    density = sp.exp(-((y + 0.2) ** 2) / 0.08) / sp.sqrt(0.08 * sp.pi)
    jumps = sp.Integral(V.subs(S, S * sp.exp(y)) * density, (y, -sp.oo, sp.oo)) - V
    return option(PUT, (0, 400), (None, pb.Linear()), **more).replace(
        equation=BLACK_SCHOLES + 0.3 * jumps
    )


def _open(condition):
    equation = sp.Eq(u.diff(t), u.diff(x, 2) + u.diff(x) - u)
    return heat(sp.Max(0.2 - abs(x - 0.5), 0), (condition, condition), equation=equation)


def _moving():
    """Only one end's coefficients move, so only the ranks at that end can see them do so."""
    return plane(
        LAPLACE + x * w.diff(x, y) + 9 * (y - 0.5) * w.diff(y) + sp.sin(5 * x * t),
        sp.Max(x - y, 0),
        (
            (pb.Dirichlet(sp.sin(y + t)), pb.Robin(1 + t, 1, y**2)),
            (pb.Neumann(x**3 * t), pb.Robin(1 + x * t, 1, sp.cos(x))),
        ),
    )


def _torus():
    return plane(
        LAPLACE + w.diff(x, y) + sp.sqrt(x * (1 - x)) * w.diff(x),
        sp.Piecewise((1 + y, x < 0.4), (0, True)),
        (pb.Periodic(), pb.Periodic()),
    )


def _box():
    rate = sum((1 + s) * cube.diff(s, 2) for s in (x, y, z)) + cube.diff(x, z) + cube.diff(y, z) / 2
    return pb.Problem(
        sp.Eq(cube.diff(t), rate),
        time=(t, 0, 0.1),
        domain=dict.fromkeys((x, y, z), (0, 1)),
        initial=sp.Max(x + y - z, 0),
        boundary={x: (pb.Dirichlet(y * z), pb.Neumann(1)), y: pb.Periodic(), z: ZERO},
    )


def _strip():
    ends = ((pb.Transparent(), pb.Transparent()), (pb.Neumann(0), pb.Neumann(0)))
    return plane(initial=sp.Max(0.2 - abs(x - 0.5), 0) * (1 + y), ends=ends)


def _sized(columns, rows, **more):
    return {"grid": {x: columns, y: rows}, "steps": 6} | more


# Each case gives the problem, its parameters and the other arguments of solve().
_LINE = {"grid": 50, "steps": 12}
ON_A_LINE = {
    "put": lambda: (option(PUT), BOOK, _LINE),
    "explicit": lambda: (heat(), {}, {"grid": 10, "steps": 40, "scheme": pb.Theta(0)}),
    "periodic": lambda: (heat(sp.sin(2 * sp.pi * x), pb.Periodic()), {}, _LINE),
    "transparent": lambda: (option(CALL, (80, 125), (pb.Transparent(),) * 2), BOOK, _LINE),
    "extended matrix": lambda: (_open(pb.TordeuxVoltchkova()), {}, _LINE),
    "convolution": lambda: (_open(pb.EhrhardtMickens()), {}, _LINE),
    "american": lambda: (american(PUT), BOOK, _LINE),
    "dividend": lambda: (
        american(CALL, events=[pb.Event(0.5, V.subs(S, sp.Max(S - 5, 0)))]),
        BOOK,
        _LINE,
    ),
    "jumps, IMEX": lambda: (_merton(), BOOK, _LINE),
    "jumps, implicit": lambda: (_merton(), BOOK, _LINE | THETA),
    "jumps, american": lambda: (_merton(obstacle=PUT), BOOK, _LINE),
}
# No number of unknowns along an axis divides by two or three.
DISTRIBUTABLE = {
    "basket, theta": lambda: (basket(), {}, _sized(18, 12, **THETA, save=[0.5])),
    "basket, ADI": lambda: (basket(), {}, _sized(12, 18)),
    "american basket, theta": lambda: (
        basket(obstacle=BASKET),
        {},
        _sized(18, 12, steps=3, **THETA),
    ),
    "american basket, ADI": lambda: (basket(obstacle=BASKET), {}, _sized(12, 16)),
    "american basket, penalty": lambda: (
        basket(obstacle=BASKET),
        {},
        _sized(12, 10, **THETA, obstacle_method=pb.Penalty()),
    ),
    "bermudan basket, undamped": lambda: (
        basket(events=[pb.Event([0, 0.5], sp.Max(w, BASKET))]),
        {},
        _sized(16, 10, scheme=pb.Theta(damping=0)),
    ),
    "basket with a dividend": lambda: (
        basket(events=[pb.Event(0.5, w.subs(x, sp.Max(x - 40, 0)))]),
        {},
        _sized(16, 10, **THETA),
    ),
    "moving ends": lambda: (_moving(), {}, _sized(17, 10, **THETA, convection="mixed")),
    "moving ends, ADI": lambda: (_moving(), {}, _sized(11, 16, scheme=pb.HundsdorferVerwer())),
    "torus": lambda: (_torus(), {}, _sized(13, 7, steps=3, **THETA)),
    "explicit plane": lambda: (plane(), {}, _sized(12, 6, steps=40, scheme=pb.Theta(0))),
    "transparent strip": lambda: (_strip(), {}, _sized(16, 4, **THETA)),
    "box": lambda: (_box(), {}, {"grid": {x: 5, y: 7, z: 12}, "steps": 4} | THETA),
}
ON_THREE_RANKS = ["torus", "transparent strip", "box"]


def transformed():
    """Solved in a variable that runs the other way."""
    problem = plane(initial=x**2 * y)
    return (
        pb.change_variables(problem, {x: (z, -z)}),
        {},
        {"grid": {z: 14, y: 6}, "steps": 3} | THETA,
    )


def probes(solution):
    """Values and derivatives at random points, at the corners, and a period outside."""
    space, random = solution.problem.form.space, np.random.default_rng(1)
    points, outside = [], []
    for nodes, ends in zip(solution.nodes, solution.problem.form.ends, strict=True):
        fractions = np.r_[0, 1, random.random(150)]
        periods = random.integers(-1, 2, fractions.size) * isinstance(ends[0], pb.Periodic)
        points.append(nodes[0] + fractions * (nodes[-1] - nodes[0]))
        outside.append(points[-1] + periods * (nodes[-1] - nodes[0]))
    views = (solution, solution.diff(space[0], 2), solution.diff(space[0], space[-1]))
    return np.array([solution(*outside), *(view(*points) for view in views)])
