"""Expressions on arrays of floats, against SymPy's own evaluation in high precision."""

import numpy as np
import pytest
import sympy as sp
from shared.common import heat, t, u, worst, x, y, z

import parabolix as pb
from parabolix.symbolic.codegen.formulas import formula

j, k, n = sp.symbols("j k n")
HALF = sp.S.Half
POINTS = [sp.Rational(1, 8), HALF, sp.Rational(7, 8)]
EXPRESSIONS = [
    sp.Sum(sp.sin(k * x) / k**2, (k, 1, 5)),
    sp.Sum((-x) ** k / sp.factorial(k) * 2**-k, (k, 0, n)),
    sp.Sum(x**j * k, (j, 1, k), (k, 1, n)),
    sp.Sum(k * x, (k, 1, sp.floor(4 * x))),
    sp.Sum(k * x, (k, 6, n)),
    sp.Sum(sp.Integral(y**k, (y, 0, x)), (k, 1, 2)),
    sp.Sum(x * sp.Symbol("lambda"), (sp.Symbol("lambda"), 1, 3)),
    sp.Product(x + k, (k, 1, n)),
    sp.Product(x + k, (k, 6, n)),
    sp.Integral(x * y * z**2, (y, 0, 1), (z, 0, 2)),
    sp.LambertW(x),
    sp.LambertW(-x / 3, -1),
    sp.LambertW(-sp.exp(-1 - (2 * x - 1) ** 2)),
    x * sp.log(10**20),
    sp.sqrt(10**30 + 1) * x,
    sp.Max(x, 10**20),
    x * sp.Rational(10**400 + 1, 10**400),
    2 ** sp.Piecewise((-1, x < HALF), (1, True)),
    sp.Pow(sp.Piecewise((10**10, x < HALF), (1, True)), 2, evaluate=False),
    3 ** -sp.KroneckerDelta(2 * x, n - 2),
    x * sp.CRootOf(y**5 + y + 3, 0),
    sp.factorial(x - 1),
    sp.hermite(n, x),
    sp.hermite_prob(n, x),
    sp.jn(n, x) + sp.yn(n, x),
    sp.erfinv(x),
    sp.erfi(x),
    sp.expint(n, x),
    sp.expint(n / 2 - 2, x),
    sp.li(x) + sp.Li(x + 2),
    sp.Shi(x) + 2 * sp.Chi(x),
    sp.zeta(x) + sp.zeta(n, x),
    sp.elliptic_k(x) + sp.elliptic_e(x),
    sp.elliptic_f(x, HALF) + sp.elliptic_e(1, x),
    sp.hyper((1, 2), (n,), x) + sp.hyper((1,), (n,), x) + sp.hyper((), (n,), x),
    sp.SingularityFunction(x, HALF / 2, 2),
    sp.conjugate(x),
]


def on_points(expression):
    return formula(expression, (x,))({"n": np.float64(3)}, np.array(POINTS, dtype=float))


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=lambda e: str(e)[:40])
def test_values_are_those_of_sympy(expression):
    expected = [float(expression.subs({x: point, n: 3}).doit().evalf(30)) for point in POINTS]
    found = on_points(expression)
    assert found.dtype == float
    assert found == pytest.approx(expected, rel=1e-11)


def test_functions_that_sympy_does_not_evaluate():
    assert on_points(sp.erfcinv(x)) == pytest.approx([float(sp.erfinv(1 - p)) for p in POINTS])
    assert list(on_points(sp.Rem(-8 * x, n))) == [-1, -1, -1]


def test_a_fourier_series_decays_term_by_term():
    solution = pb.solve(heat(sp.Sum(sp.sin(k * sp.pi * x) / k**2, (k, 1, n))), {n: 4}, tol=1e-6)
    points, waves = np.linspace(0, 1, 11), np.pi * np.arange(1, 5)[:, None]
    terms = np.exp(-0.1 * waves**2) * np.sin(waves * points) * (np.pi / waves) ** 2
    assert worst(solution(points), terms.sum(axis=0)) < 1e-6


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (sp.Integral(sp.exp(-(x**2)), x), "Integral needs both its limits"),
        (sp.Integral(x * y, (y, 1)), "Integral needs both its limits"),
        (sp.Sum(x**k, (k, 1, sp.oo)), "limits of a Sum .* got 1 and inf"),
        (sp.Product(x + k, (k, 1, 2.5)), "limits of a Product must be whole"),
        (sp.LambertW(x - 2), r"LambertW\(x - 2\), is nan at x ="),
        (sp.cbrt(-8) * x, "is nan at x ="),
        (sp.pi**1000 * x, "is (inf|nan) at x ="),
        (sp.Float("1e400") * x, "is (inf|nan) at x ="),
        (sp.polylog(3, x), "polylog is a function that NumPy and SciPy cannot evaluate"),
        (sp.Limit(sp.sin(x * y) / y, y, 0), "Limit is a function that"),
        (sp.Derivative(sp.floor(x), x), "Derivative is a function that"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_has_no_real_value_is_refused_with_its_cause(data, message):
    with pytest.raises(pb.ProblemError, match=message):
        pb.solve(heat(data), grid=20, steps=5)


@pytest.mark.parametrize("backend", ["auto", "scipy"])
def test_a_fixed_value_that_is_a_square_meets_an_obstacle_of_zero(backend):
    """SymPy 1.14 cannot build a Piecewise whose condition compares a square with zero."""
    a, b, x0 = sp.symbols("a b x0")
    front = x - x0 - b * t
    source = sp.Piecewise((-2 * b * front - 2 * a, front > 0), (-2 * a, True))
    problem = heat(
        sp.Max(x - x0, 0) ** 2,
        (pb.Dirichlet(0), pb.Dirichlet((1 - x0 - b * t) ** 2)),
        equation=sp.Eq(u.diff(t), a * u.diff(x, 2) + source),
        time=(t, 0, 1),
        obstacle=0,
    )
    solution = pb.solve(problem, {a: 0.37, x0: 0.589, b: 0.05}, tol=1e-5, backend=backend)
    assert solution(0.8) == pytest.approx(0.025921, abs=1e-5)
    assert solution.diff(a)(0.8) == pytest.approx(0, abs=1e-3)


def test_a_step_and_an_angle_jump_where_the_grid_knows():
    walls, short = (pb.Neumann(0), pb.Neumann(0)), (t, 0, 0.01)
    step = heat(sp.SingularityFunction(x, 0.3137, 0), walls, time=short)
    assert pb.solve(step, tol=1e-5)(0.4) == pytest.approx(0.729147, abs=1e-5)
    angle, plain = (
        pb.solve(heat(data, walls, time=short), {k: 0.46}, tol=1e-5).diff(k)(0.4)
        for data in (sp.atan2(x - k, -1), sp.pi * sp.sign(x - k) - sp.atan(x - k))
    )
    assert angle == pytest.approx(plain, abs=1e-3) and angle == pytest.approx(-15.2, abs=0.1)
