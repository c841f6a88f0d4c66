"""TR-BDF2: its order, its L-stability, and each feature that reaches it through the workspace."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm
from shared.common import (
    BLACK_SCHOLES,
    BOOK,
    DIGITAL,
    IN_LOG,
    PUT,
    K,
    S,
    T,
    V,
    american,
    assert_order,
    exact,
    heat,
    option,
    r,
    sigma,
    t,
    u,
    worst,
    x,
    y,
    z,
)
from shared.oracles import levy_call, normal_jumps

import parabolix as pb
from parabolix import analysis

SCHEME = pb.TRBDF2()
POINTS, SPOTS = np.linspace(0.1, 0.9, 9), np.array([90.0, 100.0, 110.0])
AMERICAN_PUT = 7.974482


def solve(*arguments, **options):
    return pb.solve(*arguments, scheme=SCHEME, **options)


def test_second_order_with_coefficient_source_and_ends_that_move():
    # Central differences are exact on it, so all the error is that of time.
    known = (1 + x + x**2) * sp.cos(3 * t)
    left = u.diff(t) - (1 + t * x) * u.diff(x, 2) + sp.sin(t) * u.diff(x)
    problem = heat(
        known.subs(t, 0),
        (pb.Dirichlet(known), pb.Neumann(known.diff(x))),
        equation=sp.Eq(left, left.subs(u, known).doit()),
        time=(t, 0, 1),
    )
    truth = sp.lambdify(x, known.subs(t, 1))(POINTS)
    assert_order([worst(solve(problem, grid=20, steps=n)(POINTS), truth) for n in (40, 80, 160)])


def test_second_order_from_a_jump_against_the_matrix_exponential():
    problem = heat(sp.Heaviside(x - 0.5))
    system = pb.discretize(problem, grid=100)
    truth = expm(0.1 * system.matrix().toarray()) @ system.initial
    found = [solve(problem, grid=100, steps=n) for n in (20, 40, 80)]
    assert_order([worst(each.values[1:-1], truth) for each in found], within=0.05)
    assert (found[0].statistics.factorizations, found[0].statistics.linear_solves) == (1, 40)


def test_the_stability_function_is_l_stable():
    function = sp.lambdify(z, analysis.stability_function(SCHEME, z))
    axis = 1j * np.geomspace(1e-3, 1e9, 200)
    points = np.concatenate([axis, axis - 1, axis * 1j])
    by_hand = (1 + (2**0.5 - 1) * points) / (1 - (1 - 0.5**0.5) * points) ** 2
    assert function(points) == pytest.approx(by_hand, abs=1e-12)
    assert np.abs(function(axis)).max() <= 1 + 1e-12
    assert abs(function(-1e12)) < 1e-11


def test_long_steps_reach_the_steady_state_after_a_source_jumps():
    equation = sp.Eq(u.diff(t), u.diff(x, 2) + 2 * sp.Heaviside(t - 5e6))
    problem = heat(sp.S.Zero, equation=equation, time=(t, 0, 1e7))
    assert solve(problem, grid=20, steps=4)(POINTS) == pytest.approx(POINTS * (1 - POINTS))


def test_analysis_finds_no_limit_and_second_order():
    report = analysis.stability(pb.discretize(heat(), grid=20), SCHEME)
    assert report.largest_step == np.inf
    assert report.spectral_radius(1e8) < 1e-8
    known = sp.exp(-(sp.pi**2) * t) * sp.sin(sp.pi * x)
    study = analysis.convergence(heat(), grids=4000, steps=[4, 8, 16], exact=known, scheme=SCHEME)
    assert study.order() == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize(("kind", "payoff"), [("put", PUT), ("digital", DIGITAL)])
def test_a_tolerance_holds(kind, payoff, tol):
    price = solve(option(payoff), BOOK, tol=tol, region={S: (80, 120)})
    assert worst(price(SPOTS), exact(kind, SPOTS)) <= price.error <= tol


def test_tangents_are_of_second_order():
    vega = sigma.subs(BOOK) * SPOTS**2 * exact("put", SPOTS, order=2)
    found = [
        solve(option(PUT), BOOK, grid=10 * n, steps=n, sensitivities=[sigma]) for n in (20, 40, 80)
    ]
    assert_order([worst(each.diff(sigma)(SPOTS), np.array(vega, dtype=float)) for each in found])


def test_an_obstacle_keeps_second_order():
    prices = [solve(american(PUT), BOOK, grid=800, steps=n)(100) for n in (10, 20, 40, 80)]
    assert_order(np.diff(prices))
    price = solve(american(PUT), BOOK, tol=1e-5, region={S: (80, 120)})
    assert price(100) == pytest.approx(AMERICAN_PUT, abs=1e-5)


@pytest.mark.parametrize(
    "method",
    [pb.BrennanSchwartz(), pb.PolicyIteration(), pb.Penalty(), pb.IkonenToivanen()],
    ids=lambda method: type(method).__name__,
)
def test_each_obstacle_method(method):
    price = solve(american(PUT), BOOK, grid=400, steps=200, obstacle_method=method)
    assert price(100) == pytest.approx(AMERICAN_PUT, abs=1e-3)


@pytest.mark.parametrize(
    ("obstacle", "method", "within"),
    [
        (PUT, None, 1e-4),
        (PUT * sp.exp(r * (t - T) / 2), None, 1e-3),
        (PUT, pb.IkonenToivanen(), 1e-3),
    ],
    ids=["fixed", "moving", "split"],
)
def test_tangents_on_an_obstacle_against_differences_of_prices(obstacle, method, within):
    problem, options = option(PUT, obstacle=obstacle), {"grid": 800, "steps": 160}
    price = solve(problem, BOOK, sensitivities=[sigma, r], obstacle_method=method, **options)
    for parameter in (sigma, r):
        up, down = (
            pb.solve(problem, BOOK | {parameter: BOOK[parameter] + h}, grid=3200, steps=800)(SPOTS)
            for h in (5e-4, -5e-4)
        )
        assert price.diff(parameter)(SPOTS) == pytest.approx((up - down) / 1e-3, rel=within)


def test_a_table_whose_knots_are_no_time_levels():
    knots = np.linspace(0, 1, 38)[1:]
    rates = 0.05 + 0.0005 * np.arange(37)
    curve = sp.Function("curve")
    problem = option(PUT).replace(equation=BLACK_SCHOLES.subs(r, curve(t)))
    values = {name: value for name, value in BOOK.items() if name != r}
    values[curve] = pb.Table(knots, rates, kind="step")
    found = [solve(problem, values, grid=10 * n, steps=n) for n in (10, 20, 40)]
    truth = exact("put", SPOTS, BOOK | {r: rates.mean()})
    assert_order([worst(each(SPOTS), truth) for each in found])
    assert found[0].statistics.steps < knots.size


def test_jumps_against_a_fourier_integral():
    density = sp.exp(-((y + 0.2) ** 2) / (2 * 0.3**2)) / (0.3 * sp.sqrt(2 * sp.pi))
    integral = sp.Integral((V.subs(S, S * sp.exp(y)) - V) * density, (y, -sp.oo, sp.oo))
    jumps = integral - (np.exp(-0.2 + 0.3**2 / 2) - 1) * S * V.diff(S)
    problem = option(PUT).replace(equation=BLACK_SCHOLES + jumps / 2)
    price = solve(problem, BOOK, tol=1e-3, region={S: (80, 120)})
    calls = [levy_call(spot, 100, 1, 0.05, 0.25, 0.5, normal_jumps(-0.2, 0.3)) for spot in SPOTS]
    assert worst(price(SPOTS), calls - SPOTS + 100 * np.exp(-0.05)) <= 1e-3


def test_second_order_in_two_dimensions_with_a_mixed_derivative():
    w = sp.Function("w")(x, y, t)
    wave = pb.Problem(
        sp.Eq(w.diff(t), w.diff(x, 2) + w.diff(x, y) + w.diff(y, 2)),
        time=(t, 0, 0.5),
        domain={x: (0, 2 * sp.pi), y: (0, 2 * sp.pi)},
        initial=sp.cos(x + y),
        boundary={x: pb.Periodic(), y: pb.Periodic()},
    )
    assert_order(np.diff([solve(wave, grid=16, steps=n)(0, 0) for n in (5, 10, 20, 40)]))
    assert solve(wave, tol=1e-3)(0, 0) == pytest.approx(np.exp(-1.5), abs=1e-3)


def test_long_steps_reach_the_steady_state_of_a_cube():
    w = sp.Function("w")(x, y, z, t)
    cube = pb.Problem(
        sp.Eq(w.diff(t), 1.1e-4 * (w.diff(x, 2) + w.diff(y, 2) + w.diff(z, 2))),
        time=(t, 0, 3600),
        domain=dict.fromkeys((x, y, z), (0, 0.005)),
        initial=20,
        boundary=dict.fromkeys((x, y, z), (pb.Dirichlet(100), pb.Dirichlet(100))),
    )
    assert solve(cube, grid=8, steps=4)(0.0025, 0.0025, 0.0025) == pytest.approx(100)


def log_put(condition):
    return pb.Problem(
        IN_LOG,
        time=(t, 0, T),
        domain={x: (sp.log(K) - 0.3, sp.log(K) + 0.3)},
        terminal=sp.Max(K - sp.exp(x), 0),
        boundary={x: (condition, condition)},
    )


def test_transparent_ends():
    price = solve(log_put(pb.Transparent()), BOOK, grid=200, steps=100)
    assert worst(price(np.log(SPOTS)), exact("put", SPOTS)) < 1e-4


@pytest.mark.parametrize("condition", [pb.HanWu(), pb.Mayfield(), pb.EhrhardtMickens()], ids=repr)
def test_conditions_that_remember_each_level_are_refused(condition):
    with pytest.raises(pb.ProblemError, match=r"Use Theta\(0.5, damping=0\), or Transparent"):
        solve(log_put(condition), BOOK, grid=40, steps=10)


@pytest.mark.parametrize("damping", [1, -2, 0.5, "4"])
def test_bad_damping(damping):
    with pytest.raises(pb.ProblemError, match="damping"):
        pb.TRBDF2(damping)


def test_the_scheme_of_the_example_is_another_one_of_second_order():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own_scheme.py"))
    options = {"grids": pb.Uniform(2000), "steps": [10, 20, 40], "exact": example["EXACT"]}
    study = analysis.convergence(example["STEP"], scheme=example["SDIRK2"](), **options)
    assert study.order() == pytest.approx(2, abs=0.1)
