"""Equations from other fields, each written in several ways, against their closed forms."""

import numpy as np
import pytest
import sympy as sp
from scipy import sparse, special, stats

import parabolix as pb

x, y, t, k = sp.symbols("x y t k")
u, w = sp.Function("u")(x, t), sp.Function("w")(x, y, t)
D, R = sp.Derivative, sp.Rational
LINE, HALF_LINE, FLAT, ZERO = (-sp.oo, sp.oo), (0, sp.oo), pb.Neumann(0), pb.Dirichlet(0)
BESSEL_ZERO = special.jn_zeros(0, 1)[0]


def agree(problems, points, truth, tol, parameters=None):
    """Every spelling meets the closed form, and gives the numbers of the first."""
    results = []
    for problem in problems:
        region = {s: (min(p), max(p)) for s, p in zip(problem.domain, points, strict=True)}
        values = {s: parameters[s.name] for s in problem.parameters}
        results.append(pb.solve(problem, values, region=region, tol=tol)(*points))
        assert results[-1] == pytest.approx(truth, abs=tol)
        assert results[-1] == pytest.approx(results[0], abs=1e-4 * tol)


def spelled(equations, **setting):
    return [pb.Problem(equation, **setting) for equation in equations]


def test_fokker_planck_of_an_ornstein_uhlenbeck_process():
    points, variance = np.linspace(-1, 2, 7), 0.04 * np.exp(-1.5) + (1 - np.exp(-1.5)) / 12
    bell = sp.exp(-25 * (x - 1) ** 2 / 2) / sp.sqrt(2 * sp.pi / 25)
    problems = spelled(
        [
            sp.Eq(u.diff(t), D(R(3, 2) * x * u, x) + D(u / 8, x, 2)),
            D(u, t) + D(-1.5 * x * u - 0.125 * D(u, x), x),
        ],
        time=(t, 0, R(1, 2)),
        domain={x: LINE},
        initial=bell,
    )
    z, (s, rate) = sp.Symbol("z", real=True), sp.symbols("s rate", positive=True)
    p = sp.Function("p", positive=True)(s, z)
    problems += spelled(
        [sp.Eq(8 * rate * (z * p).diff(z) + p.diff(z, z), 8 * p.diff(s))],
        time=(s, 0, 0.5),
        domain={z: (-np.inf, float("inf"))},
        initial=bell.subs(x, z),
    )
    agree(
        problems,
        [points],
        stats.norm.pdf(points, np.exp(-0.75), variance**0.5),
        1e-5,
        {"rate": 1.5},
    )


def ball(equation, ends=(FLAT, ZERO)):
    setting = {"time": (t, 0, 0.1), "domain": {x: (0, 1)}, "initial": sp.sinc(sp.pi * x)}
    return pb.Problem(equation, boundary={x: ends}, **setting)


RADIAL = u.diff(x, 2) + 2 / x * u.diff(x) - u.diff(t)


def test_cooling_of_a_ball():
    points = np.array([0, 0.3, 0.7, 1])
    problems = [
        ball(sp.Eq(u.diff(t), D(x**2 * u.diff(x), x) / x**2)),
        ball(sp.Eq(x * u.diff(t), (x * u).diff(x, 2))),
        ball(RADIAL, (sp.Eq(u.diff(x).subs(x, 0), 0), sp.Eq(u.subs(x, 1), 0))),
    ]
    agree(problems, [points], np.sinc(points) * np.exp(-0.1 * np.pi**2), 1e-6)


def test_the_row_of_a_centre_is_the_limit_of_the_equation():
    level = sp.IndexedBase("u")
    assert pb.row(ball(RADIAL), "low", spacing=1).rhs == 6 * level[1] - 6 * level[0]
    matrix = pb.discretize(ball(RADIAL), grid=pb.Uniform(10)).matrix().toarray()
    assert matrix[0, :3] == pytest.approx([-600, 600, 0])


@pytest.mark.parametrize("centre", [None, pb.Neumann(1), pb.Robin(1, 1, 0)])
def test_a_pole_without_symmetry_is_refused(centre):
    with pytest.raises(pb.ProblemError, match=r"2/x, is inf at x = 0.*Neumann\(0\)"):
        pb.solve(ball(RADIAL, (centre, ZERO)))


def test_heat_on_a_globe_with_its_tangent_and_as_a_batch():
    points = np.array([0, 1, np.pi])
    problems = spelled(
        [
            sp.Eq(u.diff(t), k * D(sp.sin(x) * u.diff(x), x) / sp.sin(x)),
            u.diff(t) / k - u.diff(x, 2) - sp.cot(x) * u.diff(x),
        ],
        time=(t, 0, 1),
        domain={x: (0, sp.pi)},
        initial=sp.cos(x),
        boundary={x: (FLAT, FLAT)},
    )
    truth = np.cos(points) / np.e
    agree(problems, [points], truth, 1e-6, {"k": 0.5})
    slope = pb.solve(problems[0], {k: 0.5}, tol=1e-6).diff(k)
    assert slope(points) == pytest.approx(-2 * truth, abs=1e-6)
    batch = pb.solve(problems[0], {k: [0.5, 1]}, tol=1e-6)
    assert batch(points) == pytest.approx(np.array([truth, truth / np.e]), abs=1e-6)


def test_cooling_of_a_cylinder():
    radii, heights = np.array([0, 0.5]), np.array([0, 0.8])
    problems = spelled(
        [
            sp.Eq(x * w.diff(t), D(x * w.diff(x), x) + x * w.diff(y, 2)),
            w.diff(t) - w.diff(x, 2) - w.diff(x) / x - w.diff(y, 2),
        ],
        time=(t, 0, 0.1),
        domain={x: (0, 1), y: (0, 1)},
        initial=sp.besselj(0, BESSEL_ZERO * x) * sp.cos(sp.pi * y),
        boundary={x: (FLAT, ZERO), y: (FLAT, FLAT)},
    )
    mode = special.j0(BESSEL_ZERO * radii) * np.cos(np.pi * heights)
    agree(problems, [radii, heights], mode * np.exp(-0.1 * (BESSEL_ZERO**2 + np.pi**2)), 1e-5)
    part = pb.discretize(problems[0], grid=10).parts["x"]
    assert abs(sum(sparse.kron(*f) for f in part.kronecker(0)) - part.matrix(0)).max() < 1e-10


def test_vasicek_bond_in_both_directions_of_time():
    rates, weight = np.array([-0.01, 0.03, 0.08]), (1 - np.exp(-1.5)) / 0.3
    level = (0.04 - 0.0002 / 0.09) * (weight - 5) - 0.0004 * weight**2 / 1.2
    backward = sp.Eq(x * u, u.diff(t) + 0.3 * (0.04 - x) * u.diff(x) + k**2 / 2 * u.diff(x, 2))
    forward = 5000 * (u.diff(t) + x * u) - 1500 * (R(1, 25) - x) * u.diff(x) - u.diff(x, x)
    problems = [
        pb.Problem(backward, time=(t, 0, 5), domain={x: LINE}, terminal=1),
        pb.Problem(forward, time=(t, 2020, 2025), domain={x: LINE}, initial=1.0),
    ]
    agree(problems, [rates], np.exp(level - weight * rates), 1e-7, {"k": 0.02})


def test_current_injected_into_a_cable():
    points, root = np.array([0, 0.5, 2]), 1.5**0.5
    inward, outward = (
        np.exp(s * points) * special.erfc(points / 2 / root + s * root) for s in (-1, 1)
    )
    problems = [
        pb.Problem(e, time=(t, 0, 1.5), domain={x: HALF_LINE}, initial=0, boundary={x: (end, None)})
        for e, end in (
            (sp.Eq(k**2 * u.diff(x, 2), u.diff(t) + u), pb.Neumann(-1)),
            (sp.Eq(D(sp.exp(t) * u, t), sp.exp(t) * u.diff(x, 2)), sp.Eq(-3 * u.diff(x), 3)),
            (u.diff(t) + u - u.diff(x, 2), pb.Robin(0, 2, -2)),
        )
    ]
    agree(problems, [points], (inward - outward) / 2, 1e-4, {"k": 1})


def test_wright_fisher_drift_of_genes():
    points, size = np.array([0, 0.2, 0.5, 1]), sp.Symbol("N", integer=True, positive=True)
    problems = spelled(
        [
            sp.Eq(u.diff(t), x * (1 - x) / (4 * size) * u.diff(x, 2)),
            400 * u.diff(t) / (x - x**2) - u.diff(x, 2),
        ],
        time=(t, 0, 100),
        domain={x: (0, 1)},
        initial=x**2,
    )
    problems.append(problems[0].replace(boundary={x: (ZERO, pb.Dirichlet(1))}))
    agree(problems, [points], points - points * (1 - points) * np.exp(-0.5), 1e-6, {"N": 100})


def test_a_solute_entering_a_column():
    points, spread = np.array([5.0, 20, 40]), 2 * 80**0.5
    ahead, behind = (special.erfc((points + shift) / spread) for shift in (-20, 20))
    problems = spelled(
        [
            sp.Eq(u.diff(t) + u.diff(x) / 2, 2 * u.diff(x, 2)),
            sp.Eq(0.3 * u.diff(t), -D(0.15 * u - 0.6 * u.diff(x), x)),
        ],
        time=(t, 0, 40),
        domain={x: HALF_LINE},
        initial=0,
        boundary={x: (pb.Dirichlet(1), None)},
    )
    agree(problems, [points], (ahead + np.exp(points / 4) * behind) / 2, 1e-5)


def test_a_call_under_constant_elasticity_of_variance():
    spots = np.array([80.0, 100, 120])
    truth = spots * stats.ncx2.sf(50, 4, spots / 2) - 100 * stats.ncx2.cdf(spots / 2, 2, 50)
    plain = u.diff(t) + 2.0 * x * u.diff(x, 2)
    problems = [
        pb.Problem(equation, time=(t, 0, 2), domain={x: HALF_LINE}, terminal=payoff)
        for equation, payoff in (
            (u.diff(t) + 2 * x ** (2 * k) * u.diff(x, 2), sp.Max(x - 100, 0)),
            (sp.Eq(-u.diff(t) / x, 2 * u.diff(x, x)), (x - 100 + sp.Abs(x - 100)) / 2),
            (plain, (x - 100) * sp.Heaviside(x - 100)),
            (plain, sp.Piecewise((x - 100, x > 100), (0, x <= 100))),
        )
    ]
    agree(problems, [spots], truth, 1e-5, {"k": 0.5})


def test_an_anisotropic_plate():
    a, b, v = np.array([0.3, 2, 5]), np.array([1, 0.2, 4]), sp.Function("v")(t, y, x)
    flux = sp.Matrix([[1, R(3, 10)], [R(3, 10), R(1, 2)]]) * sp.Matrix([w.diff(x), w.diff(y)])
    problems = spelled(
        [
            sp.Eq(w.diff(t), flux[0].diff(x) + flux[1].diff(y)),
            10 * v.diff(x, 2) + 3 * (D(v, x, y) + D(v, y, x)) + 5.0 * v.diff(y, 2) - 10 * v.diff(t),
        ],
        time=(t, 0, 0.2),
        domain=dict.fromkeys((x, y), (0, 2 * sp.pi)),
        initial=sp.sin(x + 2 * y),
        boundary=dict.fromkeys((x, y), pb.Periodic()),
    )
    agree(problems, [a, b], np.sin(a + 2 * b) * np.exp(-0.84), 1e-4)


def test_kolmogorov_equation_of_position_and_velocity():
    """Position has no diffusion of its own, yet its cut must allow for that of the velocity."""
    a, b = np.array([0, 0.5]), np.array([0.3, -0.2])
    problems = spelled(
        [
            w.diff(t) + y * w.diff(x) + w.diff(y, 2) / 2,
            sp.Eq(-2 * w.diff(t), D(2 * y * w, x) + w.diff(y, 2)),
        ],
        time=(t, 0, 1),
        domain={x: LINE, y: LINE},
        terminal=sp.cos(x),
    )
    agree(problems, [a, b], np.cos(a + b) * np.exp(-1 / 6), 1e-3)


def test_seasons_in_the_soil():
    depths, scale = np.array([0, 0.5, 2]), (1 + x**2) * (2 + sp.sin(t))
    problems = spelled(
        [u.diff(t) - u.diff(x, 2), sp.Eq(scale * u.diff(t), scale * u.diff(x, 2))],
        time=(t, 0, 3),
        domain={x: HALF_LINE},
        initial=sp.exp(-x) * sp.cos(x),
        boundary={x: (pb.Dirichlet(sp.cos(2 * t)), None)},
    )
    agree(problems, [depths], np.exp(-depths) * np.cos(6 - depths), 1e-5)
