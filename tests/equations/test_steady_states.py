"""The default scheme in several dimensions, on steps far longer than the modes that they meet."""

import numpy as np
import pytest
import sympy as sp
from shared.common import assert_order, t, worst, x, y, z

import parabolix as pb

ZERO, WALLS = (pb.Dirichlet(0),) * 2, (pb.Neumann(0),) * 2
p = sp.Symbol("p")
w, c = sp.Function("w")(x, y, t), sp.Function("c")(x, y, z, t)


def laplacian(f):
    return sum(f.diff(s, 2) for s in (x, y, z))


def box(rate, span, initial=0, ends=ZERO, side=1, **more):
    u = c if rate.has(c) else w
    return pb.Problem(
        u.diff(t) - rate,
        time=(t, 0, span),
        domain=dict.fromkeys(u.args[:-1], (0, side)),
        initial=initial,
        boundary=dict.fromkeys(u.args[:-1], ends),
        **more,
    )


@pytest.mark.parametrize("options", [{"grid": 20, "steps": 10}, {"tol": 0.1}], ids=str)
def test_a_boiled_cube_gets_hot(options):
    cube = box(1.1e-4 * laplacian(c), 3600, 20, (pb.Dirichlet(100),) * 2, side=0.005)
    assert worst(pb.solve(cube, **options).values, 100) < 1e-6


@pytest.mark.parametrize("span", [5, 1e3, 1e6, 1e10])
@pytest.mark.parametrize("options", [{"grid": 64, "steps": 12}, {"tol": 1e-4}], ids=str)
def test_a_heated_square(span, options):
    solution = pb.solve(box(laplacian(w) + 1, span), **options)
    assert solution(0.5, 0.5) == pytest.approx(0.0736714, abs=3e-5)


@pytest.mark.parametrize("ends", [WALLS, pb.Periodic()], ids=["walls", "periodic"])
def test_a_closed_box_evens_out(ends):
    data = 3 + sp.cos(2 * sp.pi * x) * sp.cos(2 * sp.pi * y) * (1 + sp.cos(4 * sp.pi * z))
    solution = pb.solve(box(laplacian(c), 1e5, data, ends), grid=pb.Uniform(12), steps=8)
    assert worst(solution.values, 3) < 1e-7


RATES = {
    "anisotropic": lambda f: 1e3 * f.diff(x, 2) + f.diff(y, 2) + f.diff(z, 2) / 10,
    "layered": lambda f: sp.exp(5 * x * y) * laplacian(f) + (1 + y) * f.diff(x, y),
    "whirl": lambda f: laplacian(f) + 30 * ((y - 0.5) * f.diff(x) - (x - 0.5) * f.diff(y)),
    "reaction": lambda f: laplacian(f) / 1e7 - 5 * f,
}


@pytest.mark.parametrize("u", [w, c], ids=["square", "cube"])
@pytest.mark.parametrize("name", RATES)
def test_follows_slow_forcing_at_second_order(name, u):
    space, span = u.args[:-1], 1e6
    exact = sp.cos(sum(k * s for k, s in enumerate(space, 1)) / 2 + t / span)
    rate = RATES[name](u) - RATES[name](exact) + exact.diff(t)
    problem = box(rate, span, exact.subs(t, 0), (pb.Dirichlet(exact),) * 2)
    truth = sp.lambdify(space, exact.subs(t, span))
    runs = [pb.solve(problem, grid=pb.Uniform(n), steps=n // 2) for n in (8, 16)]
    errors = [worst(run.values, truth(*np.meshgrid(*run.nodes, indexing="ij"))) for run in runs]
    assert errors[1] < max(errors[0] / 3, 1e-8)
    assert errors[1] < 1e-3
    statistics = runs[1].statistics
    assert statistics.linear_iterations < 15 * statistics.linear_solves


def test_is_of_second_order_in_time():
    exact = sp.sin(t) * x * (1 - x) * y * (1 - y)
    problem = box(laplacian(w) + exact.diff(t) - laplacian(exact), 4)
    runs = (pb.solve(problem, grid=pb.Uniform(8), steps=n) for n in (400, 800, 1600))
    assert_order([run(0.5, 0.5) - np.sin(4) / 16 for run in runs])


def test_a_narrow_bump_spreads():
    """The domain is slow, but the bump is fast along both axes."""
    variance = 1e-6
    bump = sp.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / (2 * variance)) / variance
    problem, grid = box(laplacian(w), 0.005, bump), pb.Sinh(100, 0.5, 1e-3)
    truth = 1 / (variance + 0.01)
    assert pb.solve(problem, grid=grid, steps=40)(0.5, 0.5) == pytest.approx(truth, rel=1e-2)
    split = pb.solve(problem, grid=grid, steps=40, scheme=pb.ModifiedCraigSneyd())
    assert abs(split(0.5, 0.5) / truth - 1) > 0.1


def test_a_fast_patch_in_a_slow_plate():
    patch = sp.exp(-((x - 0.2) ** 2 + (y - 0.2) ** 2) / 0.003)
    problem = box((1e-3 + 1e4 * patch) * laplacian(w), 1, sp.sin(9 * x) * sp.sin(9 * y), WALLS)
    options = {"grid": pb.Uniform(30), "steps": 50}
    reference = pb.solve(problem, scheme=pb.Theta(1), **options | {"steps": 2000})
    assert worst(pb.solve(problem, **options).values, reference.values) < 1e-3


@pytest.mark.parametrize("backend", ["auto", "scipy"])
def test_a_membrane_settles_on_an_obstacle_with_its_tangent(backend):
    problem = box(laplacian(w) - p, 1e5, obstacle=-0.04)
    options = {"grid": pb.Uniform(16), "steps": 6, "backend": backend}
    settled = pb.solve(problem, {p: 1}, **options)
    relaxed = pb.solve(problem.replace(time=(t, 0, 2)), {p: 1}, grid=pb.Uniform(16), steps=2000)
    assert settled(0.5, 0.5) == pytest.approx(-0.04)
    assert worst(settled.values, relaxed.values) < 1e-8
    moved = pb.solve(problem, {p: 1 + 1e-5}, **options)
    assert worst(settled.diff(p).values, (moved.values - settled.values) / 1e-5) < 1e-5


def test_a_named_scheme_is_kept():
    problem = box(laplacian(w) + 1, 1e6)
    split = pb.solve(problem, grid=16, steps=10, scheme=pb.ModifiedCraigSneyd())
    assert split.statistics.compiled_steps == split.statistics.steps


def entering(dimension, drift, far_end):
    """The drift comes in through `Linear` ends, and brings the data's tangent with it."""
    space = (x, y, z)[:dimension]
    u = sp.Function("u")(*space, t)
    return pb.Problem(
        u.diff(t) + sum(drift * u.diff(s) - u.diff(s, 2) for s in space),
        time=(t, 0, 1),
        domain=dict.fromkeys(space, (0, 1)),
        initial=sp.prod(sp.sin(sp.pi * s) for s in space),
        boundary=dict.fromkeys(space, (pb.Linear(), far_end)),
    )


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_ringing_that_feeds_on_a_linear_inflow_end_is_refused(dimension):
    problem = entering(dimension, 50, pb.Dirichlet(0))
    with pytest.raises(pb.SolverError, match="cannot take its data beyond"):
        pb.solve(problem, grid=12, steps=10)
    corner = pb.solve(problem, grid=32, steps=40)(*[0] * dimension)
    assert corner == pytest.approx((-50 * np.pi) ** dimension, rel=0.05)


def test_a_flux_that_is_nonlinear_in_the_slope():
    """A capillary surface of constant curvature is an arc of a circle."""
    h = sp.Function("h")(x)
    curvature = sp.Derivative(h.diff(x) / sp.sqrt(1 + h.diff(x) ** 2), x)
    ends = pb.Neumann(0), pb.Dirichlet(0)
    problem = pb.Problem(curvature + 0.5, domain={x: (0, 1)}, boundary={x: ends})
    assert pb.solve(problem, tol=1e-6)(0) == pytest.approx(2 - np.sqrt(3), abs=1e-6)


def test_a_double_layer_decays_far_more_slowly_than_it_starts():
    h, ends = sp.Function("h")(x), (pb.Dirichlet(8), pb.Dirichlet(0))
    problem = pb.Problem(h.diff(x, 2) - sp.sinh(h), domain={x: (0, sp.oo)}, boundary={x: ends})
    found = pb.solve(problem, region={x: (0, 3)}, tol=1e-4)(3)
    assert found == pytest.approx(4 * np.arctanh(np.tanh(2) * np.exp(-3)), abs=1e-4)


@pytest.mark.parametrize("tol", [None, 1e-3])
def test_an_ekman_layer_has_the_depth_of_its_coupling(tol):
    along, across, D = sp.Function("a")(x), sp.Function("b")(x), pb.Dirichlet
    problem = pb.Problem(
        [5 * along.diff(x, 2) + 1e-4 * across, 5 * across.diff(x, 2) - 1e-4 * (along - 10)],
        domain={x: (0, sp.oo)},
        boundary={along: {x: (D(0), D(10))}, across: {x: (D(0), D(0))}},
    )
    found, depths = pb.solve(problem, region={x: 200}, tol=tol)[across](200), 200 * 1e-5**0.5
    assert found == pytest.approx(10 * np.exp(-depths) * np.sin(depths), abs=1e-3)


@pytest.mark.parametrize("radius", [5e-6, 5.0])
def test_a_disc_electrode_has_the_scale_of_its_edge(radius):
    c, is_disc = sp.Function("c")(x, y), sp.Piecewise((1, x <= radius), (0, True))
    far = pb.Dirichlet(1)
    problem = pb.Problem(
        c.diff(x, 2) + c.diff(x) / x + c.diff(y, 2),
        domain={x: (0, sp.oo), y: (0, sp.oo)},
        boundary={x: (pb.Neumann(0), far), y: (pb.Robin(is_disc, 1 - is_disc, 0), far)},
    )
    found = pb.solve(problem, grid=60, region={x: 0, y: radius})(0, radius)
    assert found == pytest.approx(0.5, abs=0.02)
