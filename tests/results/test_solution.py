import math
import pickle

import matplotlib
import numpy as np
import pytest
import sympy as sp
from scipy.interpolate import RectBivariateSpline
from shared.common import (
    BLACK_SCHOLES,
    BOOK,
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
    q,
    r,
    sigma,
    t,
    u,
    worst,
    x,
    y,
)
from sympy.utilities.lambdify import implemented_function

import parabolix as pb

matplotlib.use("Agg")
SPOTS = np.linspace(60, 160, 21)


def test_interpolation_is_exact_for_cubics_and_broadcasts():
    cubic = x**3 + 6 * x * t
    solution = pb.solve(heat(x**3, (pb.Dirichlet(cubic),) * 2), grid={x: pb.Uniform(7)}, steps=3)
    points = np.random.default_rng(0).uniform(size=(4, 5))
    assert solution(points) == pytest.approx(points**3 + 0.6 * points)
    assert solution.diff(x)(points) == pytest.approx(3 * points**2 + 0.6)
    assert solution.diff(x).diff("x")(points) == pytest.approx(6 * points)
    assert solution.diff((x, 3))(1) == pytest.approx(6)
    assert solution.diff(t, x)(0) == pytest.approx(6)
    assert isinstance(solution(0.5), float)
    assert solution([]).shape == (0,)


def test_theta_is_second_order_and_in_the_users_time():
    later, sooner = (exact("put", SPOTS, BOOK | {T: 1 + shift}) for shift in (-1e-5, 1e-5))
    thetas = [
        pb.solve(option(PUT), BOOK, grid=m, steps=m // 2).diff(t)(SPOTS) for m in (100, 200, 400)
    ]
    assert_order([worst(theta, (later - sooner) / 2e-5) for theta in thetas], within=0.3)


def test_saved_levels():
    price = pb.solve(option(PUT), BOOK, grid=800, steps=400, save=[0.3, 0.777, 1])
    assert price.times == pytest.approx([0, 0.3, 0.777, 1])
    for time in (0.3, 0.777):
        assert worst(price.at(time)(SPOTS), exact("put", SPOTS, BOOK | {T: 1 - time})) < 2e-4
    assert price.at(1)(99.99) == pytest.approx(0.01)
    with pytest.raises(pb.ProblemError, match=r"save=\[0.5\]"):
        price.at(0.5)


def test_saving_on_time_levels_changes_nothing():
    plain, saved = (
        pb.solve(option(PUT), BOOK, steps=50, save=s) for s in ((), np.linspace(0, 1, 51))
    )
    assert worst(plain.values, saved.values) < 1e-11


def test_no_time_left_gives_the_data():
    assert pb.solve(option(PUT), BOOK | {T: 0})([99.9, 100.1]) == pytest.approx([0.1, 0])


def test_periodic_solution_wraps_around():
    solution = pb.solve(heat(sp.sin(2 * sp.pi * x), pb.Periodic()), grid=40)
    assert solution([-0.75, 3.25]) == pytest.approx([solution(0.25)] * 2)


@pytest.mark.parametrize(
    "curve", [lambda s: 0.02 + 0.06 * s, lambda s: math.fsum([0.02, 0.06 * s])]
)
@pytest.mark.parametrize("built_in", [False, True])
def test_rate_curve_as_a_python_function(curve, built_in):
    rate = implemented_function("rate", curve) if built_in else sp.Function("rate")
    discount = sp.exp(-sp.Integral(rate(y), (y, t, T)))
    problem = option(PUT, (0, 400), (pb.Dirichlet(K * discount), pb.Dirichlet(0)))
    problem = problem.replace(equation=BLACK_SCHOLES.subs(r, rate(t)))
    values = {q: 0, sigma: 0.25, K: 100, T: 1} | ({} if built_in else {rate: curve})
    price = pb.solve(problem, values, grid=400, steps=100)
    assert worst(price(SPOTS), exact("put", SPOTS)) < 1e-3
    assert price(0) == pytest.approx(100 * math.exp(-0.05))


def test_volatility_surface_as_a_spline_equals_its_formula():
    spots, times = np.linspace(0, 400, 9), np.linspace(0, 1, 5)
    spline = RectBivariateSpline(spots, times, 0.3 - spots[:, None] / 4000 + 0.1 * times**2)
    base, values = option(PUT, (0, 400), (None, pb.Dirichlet(0))), {r: 0.05, q: 0, K: 100, T: 1}
    options = {"grid": {S: pb.Sinh(40, 100, 30)}, "steps": 10}
    formula = base.replace(equation=BLACK_SCHOLES.subs(sigma, 0.3 - S / 4000 + 0.1 * t**2))
    surface = base.replace(equation=BLACK_SCHOLES.subs(sigma, sp.Function("vol")(S, t)))
    for function in (spline, spline.ev):
        numerical = pb.solve(surface, values | {"vol": function}, **options)
        assert worst(numerical.values, pb.solve(formula, values, **options).values) < 1e-10


def test_python_function_in_divergence_form():
    def run(k, values):
        return pb.solve(heat(equation=u.diff(t) - (k * u.diff(x)).diff(x)), values, grid=50).values

    assert worst(run(sp.Function("k")(x), {"k": np.exp}), run(sp.exp(x), {})) < 1e-9


def test_coefficient_with_a_limit_at_a_degenerate_end():
    """The mean of an exponential Ornstein–Uhlenbeck process."""
    equation = V.diff(t) + S**2 / 50 * V.diff(S, 2) + (1 - sp.log(S)) * S * V.diff(S)
    problem = pb.Problem(equation, time=(t, 0, 1), domain={S: (0, sp.oo)}, terminal=S)
    mean = 0.98 * (1 - math.exp(-1)) + math.log(2) * math.exp(-1) + 0.01 * (1 - math.exp(-2))
    assert pb.solve(problem, region={S: (1, 3)})(2.0) == pytest.approx(math.exp(mean), abs=1e-4)


def test_plot_draws_the_values():
    delta = pb.solve(option(PUT), BOOK, grid=50).diff(S)
    (line,) = delta.plot().lines
    assert (line.get_xdata() == delta.nodes[0]).all()
    assert (line.get_ydata() == delta.values).all()
    assert line.axes.get_ylabel() == "V_S"


def test_solution_pickles():
    price = pb.solve(american(PUT), BOOK, save=[0.5])
    copy = pickle.loads(pickle.dumps(price))
    assert copy.at(0.5).diff(t)(100.0) == price.at(0.5).diff(t)(100.0)
    assert repr(copy).startswith("<Solution V(S, t) at t = 0: 401 nodes of S")
