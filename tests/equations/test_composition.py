"""Features that were built apart, put together. Each result is held against an independent one."""

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import brentq
from shared.common import (
    BOOK,
    PUT,
    K,
    S,
    T,
    V,
    american,
    assert_order,
    exact,
    option,
    sigma,
    t,
    u,
    worst,
    x,
    y,
)
from shared.composed import (
    DEVIATION,
    MEAN,
    RATE,
    callable_convertible,
    merton,
    regime_put,
    regime_switching_merton,
)
from shared.oracles import levy_call, normal_jumps

import parabolix as pb

a, c, k = sp.symbols("a c k")
w = sp.Function("w")(x, t)
ZERO = pb.Dirichlet(0)
SPOTS, POINTS = np.array([80.0, 100.0, 120.0]), np.linspace(0.1, 0.9, 5)
NEAR = {S: (80, 120)}


def on_unit_interval(equation, **more):
    arguments = {
        "time": (t, 0, 0.2),
        "domain": {x: (0, 1)},
        "initial": sp.sin(sp.pi * x),
        "boundary": {x: (ZERO, ZERO)},
    }
    return pb.Problem(equation, **arguments | more)


def merton_call(volatility, intensity):
    transform = normal_jumps(MEAN, DEVIATION)
    return [levy_call(spot, 100, 1.0, RATE, volatility, intensity, transform) for spot in SPOTS]


def test_a_regime_switching_merton_put_has_its_fourier_price():
    solution = pb.solve(regime_switching_merton(), tol=1e-4, region=NEAR)
    for regime, name in enumerate(("V0", "V1")):
        assert worst(solution[name](SPOTS), regime_put(SPOTS, regime)) < 1e-4


@pytest.mark.parametrize("scheme", [pb.Theta(), pb.TRBDF2(), pb.IMEX()])
def test_a_system_with_jumps_converges_under_any_scheme(scheme):
    problem = regime_switching_merton()
    found = [
        pb.solve(problem, grid=n, steps=n // 2, scheme=scheme)["V1"](100.0) for n in (50, 100, 200)
    ]
    assert_order(np.array(found) - regime_put(np.array([100.0]), 1))


def test_a_callable_convertible_with_jumps_converges():
    bond = callable_convertible()
    assert_order(
        np.diff([pb.solve(bond, grid=n, steps=n)(100.0) for n in (100, 200, 400, 800)]), within=0.4
    )


@pytest.mark.parametrize(
    ("optimum", "volatility", "intensity"), [(pb.Sup, 0.3, 1.0), (pb.Inf, 0.1, 0.2)]
)
def test_a_convex_payoff_takes_the_extreme_volatility_and_intensity(optimum, volatility, intensity):
    generator = optimum(merton(V, a, c), {a: [0.1, 0.3], c: [0.2, 1.0]})
    problem = pb.Problem(
        V.diff(t) + generator, time=(t, 0, 1), domain={S: (0, sp.oo)}, terminal=sp.Max(S - 100, 0)
    )
    solution = pb.solve(problem, tol=2e-3, region=NEAR)
    assert worst(solution(SPOTS), merton_call(volatility, intensity)) < 2e-3


def smoothed(unknown):
    """The mean over a unit normal shift, which multiplies cos(x) by exp(-1/2)."""
    density = sp.exp(-(y**2) / 2) / sp.sqrt(2 * sp.pi)
    return sp.Integral(unknown.subs(x, x + y) * density, (y, -sp.oo, sp.oo))


RING = {"domain": {x: (0, 2 * sp.pi)}, "boundary": {x: pb.Periodic()}}


def test_an_integral_inside_a_nonlinear_term():
    known = 2 + sp.exp(-t) * sp.cos(x)
    mean = 2 + sp.exp(-t - sp.S.Half) * sp.cos(x)
    equation = u.diff(t) - u.diff(x, 2) + u * smoothed(u) - known * mean
    problem = pb.Problem(equation, time=(t, 0, 1), initial=known.subs(t, 0), **RING)
    expected = 2 + np.exp(-1) * np.cos(POINTS)
    assert_order(
        [worst(pb.solve(problem, grid=n, steps=n)(POINTS), expected) for n in (20, 40, 80)]
    )


@pytest.mark.parametrize("power", [1, 3])
def test_a_steady_problem_with_jumps(power):
    f, known = sp.Function("f")(x), 2 + sp.cos(x)
    source = sp.cos(x) + 30 * (1 - sp.exp(-sp.S.Half)) * sp.cos(x) + known**power
    problem = pb.Problem(f.diff(x, 2) + 30 * (smoothed(f) - f) - f**power + source, guess=2, **RING)
    assert worst(pb.solve(problem, tol=1e-5)(POINTS), 2 + np.cos(POINTS)) < 1e-5


def test_a_perpetual_put_with_exponential_falls():
    """The value is a sum of two powers, with smooth pasting and no term in S**-eta left over."""
    f, eta, intensity, variance = sp.Function("f")(S), 5, 0.5, 0.04
    drift = RATE + intensity / (eta + 1)
    falls = sp.Integral(f.subs(S, S * sp.exp(y)) * eta * sp.exp(eta * y), (y, -sp.oo, 0))
    equation = (
        variance / 2 * S**2 * f.diff(S, 2)
        + drift * S * f.diff(S)
        - RATE * f
        + intensity * (falls - f)
    )

    def exponent(b):
        return variance / 2 * b * (b + 1) - drift * b - RATE + intensity * (eta / (eta - b) - 1)

    b1, b2 = brentq(exponent, 1e-9, eta - 1e-9), brentq(exponent, eta + 1e-9, 100)
    edge = 100 * (eta + 1) / eta * b1 / (1 + b1) * b2 / (1 + b2)
    weights = np.linalg.solve([[1, 1], [b1, b2]], [100 - edge, edge])
    far = pb.Dirichlet(float(weights @ (2000 / edge) ** -np.array([b1, b2])))
    problem = pb.Problem(
        equation, domain={S: (0, 2000)}, boundary={S: (None, far)}, obstacle=sp.Max(100 - S, 0)
    )
    solution = pb.solve(problem, grid=1000)
    assert solution(100.0) == pytest.approx(weights @ (100 / edge) ** -np.array([b1, b2]), abs=0.02)
    assert solution.exercise_boundary()()[0] == pytest.approx(edge, abs=0.3)


METHODS = [
    None, pb.Exact(), pb.PolicyIteration(), pb.Penalty(), pb.ProjectedSOR(), pb.BrennanSchwartz(),
    pb.FrontTracking(), pb.Cryer(), pb.IkonenToivanen(), pb.ExplicitPayoff(),
]  # fmt: skip
GRID = {"grid": np.linspace(0, 300, 151), "steps": 40}


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_ceiling_is_the_obstacle_of_the_negated_problem(method):
    ends = (None, ZERO)
    lower = option(PUT, (0, 300), ends, obstacle=PUT)
    upper = option(-PUT, (0, 300), ends, ceiling=-PUT)
    first, second = (pb.solve(p, BOOK, obstacle_method=method, **GRID) for p in (lower, upper))
    assert worst(first.values, -second.values) < 1e-9
    assert worst(first.diff(sigma)(SPOTS), -second.diff(sigma)(SPOTS)) < 1e-7
    assert np.allclose(
        first.exercise_boundary().points, second.exercise_boundary().points, equal_nan=True
    )


def between_bounds(**more):
    """The source presses it onto the ceiling on the left, and the obstacle on the right."""
    source = 30 * k * sp.sin(2 * sp.pi * x)
    return on_unit_interval(
        u.diff(t) - a * u.diff(x, 2) - source,
        initial=0,
        obstacle=-0.2 * c,
        ceiling=c * (0.3 + x / 10),
        **more,
    )


VALUES = {a: 1.0, c: 1.0, k: 1.0}


@pytest.mark.parametrize(
    "method",
    [m for m in METHODS if not isinstance(m, pb.BrennanSchwartz | pb.FrontTracking)],
    ids=repr,
)
def test_every_method_finds_both_regions_of_contact(method):
    grid = {"grid": np.linspace(0, 1, 101), "steps": 400}
    newton = pb.solve(between_bounds(conservative=True), VALUES, **grid)
    assert "Newton" in newton.statistics.method
    solution = pb.solve(between_bounds(), VALUES, obstacle_method=method, **grid)
    assert worst(solution.values, newton.values) < (
        1e-2 if isinstance(method, pb.ExplicitPayoff) else 1e-5
    )
    assert solution.values.min() == pytest.approx(-0.2, abs=1e-6) and solution(
        0.25
    ) == pytest.approx(0.325, abs=1e-6)


def test_a_batch_between_bounds_equals_the_scheme_in_python():
    values, grid = VALUES | {k: np.linspace(0.1, 2, 11)}, {"grid": 80, "steps": 30}
    kernel, python = (
        pb.solve(between_bounds(), values, backend=b, **grid) for b in ("auto", "scipy")
    )
    assert "line kernel" in kernel[0].statistics.method and "Python" in python[0].statistics.method
    assert worst(kernel.values, python.values) < 1e-12
    for parameter in VALUES:
        assert worst(kernel.diff(parameter)(POINTS), python.diff(parameter)(POINTS)) < 1e-9


def test_a_ceiling_beside_a_transparent_end():
    data = sp.Max(1 - x**2, 0)
    arguments = {"initial": data, "ceiling": 0.5 + x**2, "time": (t, 0, 1)}
    equation = u.diff(t) - u.diff(x, 2) - 3 * data
    whole = pb.Problem(equation, domain={x: (-12, 12)}, boundary={x: (ZERO, ZERO)}, **arguments)
    cut = pb.Problem(
        equation, domain={x: (-2, 2)}, boundary={x: (pb.Transparent(),) * 2}, **arguments
    )
    found = [
        pb.solve(p, grid=np.linspace(-n, n, 40 * n + 1), steps=50)(POINTS)
        for p, n in ((whole, 12), (cut, 2))
    ]
    assert worst(*found) < 1e-6


def test_a_ring_in_the_kernel_equals_the_scheme_in_python():
    equation = (
        u.diff(t) - a * (2 + sp.sin(x + t)) * u.diff(x, 2) - sp.cos(x) * u.diff(x) + k * x * u - x
    )
    ring = pb.Problem(equation, time=(t, 0, 1), initial=x, events=[pb.Event(0.5, 2 * u)], **RING)
    values, grid = {a: np.linspace(0.5, 2, 9), k: 0.1}, {"grid": 61, "steps": 20}
    kernel, python = (pb.solve(ring, values, backend=b, **grid) for b in ("auto", "scipy"))
    assert "line kernel" in kernel[3].statistics.method
    points = np.linspace(-7, 9, 12)
    for read in (lambda s: s, lambda s: s.diff(a), lambda s: s.diff(t)):
        assert worst(read(kernel)(points), read(python)(points)) < 1e-9


def test_the_traced_boundary_is_the_same_in_every_stepper():
    kernel = pb.solve(american(PUT), BOOK, grid=200, steps=50)
    nodes = {"grid": kernel.nodes[0], "steps": 50}
    plain = option(PUT, (0, float(kernel.nodes[0][-1])), (None, ZERO), obstacle=PUT)
    others = [
        pb.solve(plain, BOOK, backend="scipy", **nodes),
        pb.solve(plain.replace(conservative=True), BOOK, **nodes),
    ]
    edge = kernel.exercise_boundary()
    assert edge(0.0) == pytest.approx(74.9, abs=0.2)
    for other, within in zip(others, (1e-6, 0.05), strict=True):
        assert max(worst(other.exercise_boundary()(s), edge(s)) for s in (0, 0.5)) < within


def test_the_derivative_by_time_at_the_start_comes_from_the_equation():
    for more in ({}, {"conservative": True}):
        problem = on_unit_interval(u.diff(t) - u.diff(x, 2), **more)
        first = pb.solve(problem, grid=400, steps=4, save=[0]).at(0)
        assert worst(first.diff(t)(POINTS), -(np.pi**2) * np.sin(np.pi * POINTS)) < 1e-3


def test_ends_are_judged_alike_with_and_without_fluxes():
    equation = u.diff(t) - (x**2 + 1e-9) * u.diff(x, 2)
    for more in ({}, {"ceiling": 5}, {"conservative": True}):
        pb.solve(on_unit_interval(equation, boundary={x: (None, ZERO)}, **more), grid=50, steps=5)
        with pytest.raises(pb.ProblemError, match="x = 0 needs a boundary condition"):
            pb.solve(on_unit_interval(equation - u.diff(x, 2), boundary={x: (None, ZERO)}, **more))


def test_a_european_put_under_an_idle_ceiling_has_its_closed_form():
    solution = pb.solve(
        option(PUT, ceiling=sp.Piecewise((2 * K, S < 50), (sp.oo, True))),
        BOOK,
        tol=1e-5,
        region=NEAR,
    )
    assert (
        worst(solution(SPOTS), exact("put", SPOTS)) < 1e-5
        and "line kernel" in solution.statistics.method
    )


def test_a_ceiling_stops_a_growth_that_outruns_the_steps():
    """The steady state is a quarter wave of a sine, and then the ceiling."""
    problem = on_unit_interval(u.diff(t) - u.diff(x, 2) - 200 * u, ceiling=2, time=(t, 0, 1))
    solution = pb.solve(problem, grid=100, steps=20)
    assert solution(0.05) == pytest.approx(2 * np.sin(0.05 * np.sqrt(200)), abs=5e-3)


@pytest.mark.parametrize("more", [{}, {"conservative": True}], ids=["bands", "nodes"])
@pytest.mark.parametrize("sign", [1, -1], ids=["ceiling", "obstacle"])
def test_a_bound_that_jumps_acts_at_once(sign, more):
    """A bound that tightens at t = 1/2 must give what a window that opens then gives."""
    name, level = "ceiling" if sign > 0 else "obstacle", sp.Function("level")
    tight, values = sign * (12 + S / 20), BOOK
    window = option(sign * PUT, **{name: pb.Obstacle(tight, (0, 0.5))}, **more)
    expected = pb.solve(window, values, tol=1e-4, region=NEAR)(SPOTS)
    for bound, given in (
        (sp.Piecewise((tight, t < 0.5), (sign * 200, True)), {}),
        (sign * (level(t) + S / 20), {level: pb.Table([0.5, 1], [12, 200], "step")}),
    ):
        solution = pb.solve(window.replace(**{name: bound}), values | given, tol=3e-4, region=NEAR)
        assert worst(solution(SPOTS), expected) < 4e-4


@pytest.mark.parametrize("sign", [1, -1], ids=["ceiling", "obstacle"])
@pytest.mark.parametrize("is_table", [False, True])
def test_each_call_price_of_a_schedule_gets_a_node(sign, is_table):
    price = sp.Function("price")(t) if is_table else sp.Piecewise((103, t < 1), (120, True))
    call = sign * sp.Max(price, S)
    bond = option(sign * sp.Max(K, S), **{"ceiling" if sign > 0 else "obstacle": call})
    table = {"price": pb.Table([1, 2], [103, 120], "step")} if is_table else {}
    values = BOOK | {T: 2.0} | table
    expected = pb.solve(bond, values, grid=np.linspace(0, 500, 2001), steps=800)(90.0)
    assert pb.solve(bond, values, tol=1e-3, region={S: 90})(90.0) == pytest.approx(
        expected, abs=1e-3
    )
