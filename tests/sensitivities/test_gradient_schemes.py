"""`gradient` through schemes that step a system: ADI, jumps, users' own, nonlinear problems."""

import numpy as np
import pytest
import sympy as sp
from scipy.sparse.linalg import splu
from shared.common import PUT, K, S, V, r, sigma, t, u, x, y
from shared.gradients import (
    DIVIDENDS,
    SPOTS,
    a,
    along,
    assert_equals_tangents,
    b,
    diffusion,
    epsilon,
    f,
    in_market,
    local,
    tilted,
    values_for,
)

import parabolix as pb

pytestmark = pytest.mark.usefixtures("always_sweep")
w, v = sp.Function("w")(x, y, t), sp.Function("v")(x, t)
g = sp.Function("g")
PLANE = (np.array([0.3, 0.62, 1.0]), np.array([0.45, 0.2, 0.7]))
SMALL = {"grid": 14, "steps": 8}


class Midpoint(pb.Scheme):
    def step(self, work, step, u):
        half, middle = step.size / 2, (step.start + step.end) / 2
        return 2 * work.solve(middle, half, u + half * work.forcing(middle), u) - u


class BDF2(pb.Scheme):
    """It remembers the level before; for equal steps."""

    damping = 2

    def damped_step(self, work, step, u):
        if not work.vector(1).any():
            work.vector(0)[:] = work.vector(1)[:] = u
        return super().damped_step(work, step, u)

    def step(self, work, step, u):
        rhs = (4 * u - work.vector(0)) / 3 + 2 / 3 * step.size * work.forcing(step.end)
        work.vector(0)[:] = u
        return work.solve(step.end, 2 / 3 * step.size, rhs, u)


class Clipped(Midpoint):
    def step(self, work, step, u):
        return np.maximum(super().step(work, step, u), 0.0)


class Direct:
    """A backend that knows nothing of transposes."""

    def prepare(self, matrix):
        return Factored(splu(matrix.tocsr().tocsc()))


class Factored:
    def __init__(self, factors):
        self.factors = factors

    def solve(self, rhs, guess):
        return self.factors.solve(rhs)


def tables_for(problem, shapes, kind="linear"):
    """The problem's values with random tables on [0, 1] and [0, 0.1], and directions for those."""
    rng, values, directions = np.random.default_rng(2), values_for(problem), {}
    for function, lengths in shapes.items():
        knots = tuple(np.linspace(0.07, 0.93, 4) * length for length in lengths)
        values[function] = pb.Table(knots, rng.uniform(0.8, 1.2, [4] * len(knots)), kind)
        directions[function] = pb.Table(knots, rng.normal(size=[4] * len(knots)), kind)
        values[f"d_{function}"] = directions[function]
    return values, directions


def assert_dot_product(solution, directions, *points, within=1e-8):
    gradient, expected = solution.gradient(*points), solution.diff(epsilon)(*points)
    assert {f"{function}()" for function in directions} <= gradient._found.keys()
    assert np.abs(along(gradient, directions) - expected).max() <= within * np.abs(expected).max()


@pytest.mark.parametrize(
    "options",
    [
        {"backend": Direct()},
        {"scheme": pb.TRBDF2()},
        {"scheme": Midpoint()},
        {"obstacle_method": pb.IkonenToivanen()},
        {"obstacle_method": pb.ExplicitPayoff(), "backend": "scipy"},
    ],
    ids=["own backend", "TRBDF2", "own scheme", "IkonenToivanen", "ExplicitPayoff"],
)
def test_an_american_put_in_a_market(options):
    solution, directions = in_market(("linear", "step"), grid=50, steps=16, **options)
    assert_dot_product(solution, directions, SPOTS)
    assert_equals_tangents(solution, 97.3, symbols=[K, epsilon])


def test_a_scheme_that_remembers():
    """On this grid the march is repeated from checkpoints, which must hold that memory too."""
    problem, options = diffusion(f(x) * u.diff(x, 2)), {"grid": 6000, "steps": 60, "scheme": BDF2()}
    values, directions = tables_for(problem, {f: (1,)})
    table, direction = values[f], directions[f].values
    solution = pb.solve(problem, {f: table}, **options)
    above, below = (
        pb.solve(
            problem,
            {f: pb.Table(table.knots, table.values + step * direction)},
            grid=solution,
            scheme=BDF2(),
        )(0.4)
        for step in (1e-3, -1e-3)
    )
    gradient = solution.gradient(0.4)
    assert "f()" in gradient._found
    assert gradient[f] @ direction == pytest.approx((above - below) / 2e-3, rel=1e-3)


def test_a_scheme_that_is_not_linear_is_left_to_differences():
    problem = diffusion(tilted(f, x) * u.diff(x, 2))
    values, _ = tables_for(problem, {f: (1,)})
    clipped, plain = (pb.solve(problem, values, scheme=s, **SMALL) for s in (Clipped(), Midpoint()))
    assert not clipped.gradient(0.4)._found
    assert clipped.gradient(0.4)[f] == pytest.approx(plain.gradient(0.4)[f], rel=1e-6)


def plane(terms=0, ends=None, **more):
    rates = a * w.diff(x, 2) + w.diff(y, 2) / 2 + b * w.diff(x, y) + b * y * w.diff(x) - a * w
    walls = {x: (pb.Dirichlet(b * y * t), pb.Neumann(b)), y: (pb.Neumann(0), pb.Dirichlet(b * x))}
    arguments = {"initial": sp.Max(x + y - a, 0), "boundary": walls | (ends or {})} | more
    return pb.Problem(
        sp.Eq(w.diff(t), rates + terms),
        time=(t, 0, 0.1),
        domain={x: (0, 1), y: (0, 1)},
        **arguments,
    )


FLOOR = b * (1 - 4 * (x - 0.5) ** 2 - y)
PLANES = {
    "Douglas": (plane(), {"scheme": pb.Douglas()}),
    "Hundsdorfer-Verwer": (plane(sp.sin(b * t) * w.diff(y)), {"scheme": pb.HundsdorferVerwer()}),
    "staged multiplier": (plane(obstacle=FLOOR), {}),
    "unsplit obstacle": (plane(obstacle=FLOOR), {"scheme": pb.Theta()}),
    "periodic": (plane(ends={y: pb.Periodic()}, initial=sp.Abs(x - b) * y), {}),
    "events": (
        plane(events=[pb.Event([0.04], sp.Max(w.subs(x, sp.Max(x - b / 3, 0)), FLOOR))]),
        {"scheme": pb.CraigSneyd()},
    ),
}


@pytest.mark.parametrize("name", PLANES)
def test_two_dimensions(name):
    problem, options = PLANES[name]
    assert_equals_tangents(pb.solve(problem, values_for(problem), **SMALL | options), *PLANE)


def test_tables_in_two_dimensions():
    here, now = tilted(f, x, t), tilted(g, t)
    terms = here * (w.diff(x, 2) + w.diff(y) + w.diff(x, y) / 9 - w + 1) + now * w.diff(y, 2)
    ends = {x: (pb.Dirichlet(now), pb.Neumann(now)), y: (pb.Neumann(0), pb.Neumann(0))}
    problem = plane(terms, ends, initial=here * sp.Max(x - y, 0))
    values, directions = tables_for(problem, {f: (1, 0.1), g: (0.1,)})
    assert_dot_product(pb.solve(problem, values, **SMALL), directions, *PLANE)


def merton(volatility, intensity, **more):
    bell = sp.exp(-((y + b / 4) ** 2) / 0.08) / sp.sqrt(0.08 * sp.pi)
    jumps = intensity * (sp.Integral(V.subs(S, S * sp.exp(y)) * bell, (y, -sp.oo, sp.oo)) - V)
    plain = local(volatility, r, **more)
    return plain.replace(equation=plain.equation + jumps)


@pytest.mark.parametrize("product", ["dense", "fft"])
def test_jumps(product):
    problem = merton(sigma, a, obstacle=PUT, events=[DIVIDENDS])
    solution = pb.solve(problem, values_for(problem), grid=60, steps=20, jump_product=product)
    assert_equals_tangents(solution, 97.3)


def test_tables_with_jumps():
    problem = merton(tilted(f, S, t) / 4, tilted(g, t))
    values, directions = tables_for(problem, {f: (200, 1), g: (1,)})
    assert_dot_product(pb.solve(problem, values, grid=60, steps=20), directions, 97.3, within=1e-7)


SPACE = tilted(f, x)
ENDS = (pb.Dirichlet(b * (1 + t)), pb.Neumann(b))
NONLINEAR = {
    "Burgers": (diffusion(SPACE * u.diff(x, 2) / 9 - a * u * u.diff(x), ENDS), {}),
    "conductivity": (
        diffusion(sp.Derivative(tilted(f, u) * u.diff(x), x) + b * sp.exp(-a * u), ENDS),
        {"scheme": pb.TRBDF2()},
    ),
    "limits and an event": (
        diffusion(
            SPACE * u.diff(x, 2) - u**3,
            obstacle=b * x * (1 - x) * 3,
            ceiling=a * (0.3 + x / 9),
            events=[pb.Event([0.05], b * u + u**2 * SPACE)],
        ),
        {},
    ),
    "smooth": (
        diffusion(a * u.diff(x, 2) + b * u**2, (pb.Neumann(0),) * 2, initial=2 + sp.cos(sp.pi * x)),
        {},
    ),
    "control": (diffusion(pb.Sup(y * SPACE * u.diff(x, 2) - a * y**2, {y: (b, 2)})), {}),
    "system": (
        pb.Problem(
            [u.diff(t) - SPACE * u.diff(x, 2) + a * u * v, v.diff(x, 2) - v + b * u],
            time=(t, 0, 0.1),
            domain={x: (0, 1)},
            initial={u: sp.cos(a * x)},
            boundary={u: {x: ENDS}, v: {x: (pb.Robin(a, -1, b), pb.Dirichlet(b))}},
        ),
        {},
    ),
    "steady": (
        pb.Problem(
            SPACE * g(x).diff(x, 2) + a * sp.exp(-g(x)),
            domain={x: (0, 1)},
            boundary={x: (pb.Dirichlet(b),) * 2},
        ),
        {"steps": None},
    ),
}


@pytest.mark.parametrize("name", NONLINEAR)
def test_nonlinear_problems(name):
    """They have no tangents, and a difference is good to about seven digits."""
    problem, options = NONLINEAR[name]
    values, directions = tables_for(problem, {} if name == "smooth" else {f: (1,)}, "cubic")
    solution = pb.solve(problem, values, **{"grid": 30, "steps": 12} | options)
    for one in [solution[u], solution[v]] if name == "system" else [solution]:
        if directions:
            assert_dot_product(one, directions, np.array([0.02, 0.4]), within=2e-6)
        assert_equals_tangents(one, np.array([0.02, 0.4]), within=2e-6)
