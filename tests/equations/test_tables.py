"""`Table`: its values, its refusals, and tables as coefficients, data and schedules."""

import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.interpolate import CubicSpline, RegularGridInterpolator
from shared.common import BOOK, PUT, K, S, T, V, exact, heat, option, r, sigma, t, u, x

import parabolix as pb
from parabolix import finance as fin

RANDOM = np.random.default_rng(0)
KNOTS, VALUES = np.sort(RANDOM.uniform(0, 1, 9)), RANDOM.normal(size=9)
POINTS = np.concatenate((RANDOM.uniform(-0.2, 1.2, 50), KNOTS))
f = sp.Function("f")


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("step", VALUES[np.minimum(KNOTS.searchsorted(POINTS), 8)]),
        ("linear", np.interp(POINTS, KNOTS, VALUES)),
        ("cubic", CubicSpline(KNOTS, VALUES)(POINTS.clip(KNOTS[0], KNOTS[-1]))),
    ],
)
def test_each_kind_is_flat_beyond_its_ends(kind, expected):
    table = pickle.loads(pickle.dumps(pb.Table(KNOTS, VALUES, kind)))
    assert table(POINTS) == pytest.approx(expected, abs=1e-11)


def test_two_arguments_broadcast():
    axes, values = (KNOTS, [0.0, 0.4, 1.0]), RANDOM.normal(size=(9, 3))
    first, second = np.linspace(KNOTS[0], KNOTS[-1], 7)[:, None], np.linspace(0, 1, 5)
    expected = RegularGridInterpolator(axes, values)((first, second))
    assert pb.Table(axes, values)(first, second) == pytest.approx(expected)
    stepped = pb.Table(axes, values, kind=("linear", "step"))
    assert stepped(first[:, 0], 0.1) == pytest.approx(np.interp(first[:, 0], KNOTS, values[:, 1]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [1, 2, 3]), r"knots\[2\] = 1 is below knots\[1\]"),
        (([0, 1, 1], [1, 2, 3]), r"knots\[2\] = 1 repeats"),
        ((([0, 1], [3, 2]), np.ones((2, 2))), r"knots\[1\]\[1\] = 2 is below"),
        (([0, np.nan], [1, 2]), r"knots\[1\] is nan"),
        (([0, 1], [1, np.nan]), r"values\[1\] is nan"),
        (([0, 1], np.ma.array([1, 2], mask=[1, 0])), r"values\[0\] is nan"),
        (([0, 1], [1, 2, 3]), r"values .* shape of its knots, \(2,\)"),
        ((([0, 1], [0, 1, 2]), np.ones((3, 2))), "Transpose"),
        (([0, 1], [1, 2], "spline"), "kind .* 'spline'. Known: step, linear, cubic"),
        ((([0, 1], [0, 1]), np.ones((2, 2)), ("step", "flat")), r"kind\[1\]"),
        (([], []), "at least one number"),
        ((["a"], [1]), "knots.* real numbers"),
    ],
)
def test_a_bad_table_names_the_argument_and_the_index(arguments, message):
    with pytest.raises(pb.ProblemError, match=message):
        pb.Table(*arguments)


def test_a_table_must_fit_its_call():
    with pytest.raises(pb.ProblemError, match="calls f with 1 arguments"):
        pb.solve(heat(f(x)), {f: pb.Table(([0, 1], [0, 1]), np.ones((2, 2)))})


@pytest.mark.parametrize("pillars", [12, 1200])
def test_pillars_are_no_time_levels(pillars):
    times, rates = np.linspace(0, 1, pillars + 1)[1:], RANDOM.uniform(0.049, 0.051, pillars)
    problem = option(PUT).replace(equation=option(PUT).equation.subs(r, f(t)))
    values = {key: value for key, value in BOOK.items() if key != r}
    price = pb.solve(
        problem, values | {f: pb.Table(times, rates, "step")}, tol=1e-6, region={S: 100}
    )
    assert price(100) == pytest.approx(exact("put", 100, BOOK | {r: rates.mean()}), abs=1e-6)
    assert price.statistics.steps < 500


def test_a_derivative_of_a_cubic_table_in_a_divergence():
    knots = np.linspace(0, 1, 6)
    problem = heat(x, (pb.Dirichlet(0), pb.Dirichlet(1)), time=(t, 0, 20))
    problem = problem.replace(equation=u.diff(t) - (f(x) * u.diff(x)).diff(x))
    steady = pb.solve(problem, {f: pb.Table(knots, (1 + knots) ** 2, "cubic")}, tol=1e-7)
    assert steady(knots) == pytest.approx(2 * knots / (1 + knots), abs=1e-7)


def test_an_event_on_the_knots_of_a_table_equals_one_event_for_each():
    dates, amounts = [0.2, 0.55, 0.9, 1.4], [1.0, 2.5, 0.5, 9.0]

    def paying(amount):
        return V.subs(S, sp.Max(S - amount, 0))

    apart = option(PUT, events=[pb.Event(d, paying(a)) for d, a in zip(dates[:3], amounts)])  # noqa: B905
    listed, grid = option(PUT, events=[pb.Event(f, paying(f(t)))]), {"grid": 80, "steps": 30}
    found = pb.solve(listed, BOOK | {f: pb.Table(dates, amounts, "step")}, **grid)
    assert found.values == pytest.approx(pb.solve(apart, BOOK, **grid).values, abs=1e-9)


def test_curves_and_dividends_of_any_length_share_one_problem():
    def problem_behind(count):
        times = np.arange(1, count + 1) / (count + 1)
        dividends = [fin.Dividend(time, amount=1 / count) for time in times]
        market = fin.BlackScholes(
            100, volatility=0.2, rate=fin.Curve(times, 0.03 + times / 100), dividends=dividends
        )
        (part,) = fin.price(fin.Put(100, 1), market, tol=1e-2)._parts
        return part.source.solution.problem

    assert problem_behind(3) is problem_behind(30)


def test_an_earlier_batch_lends_its_grids():
    values = BOOK | {K: [90.0, 100.0, 110.0], T: [0.5, 1.0, 2.0]}
    first = pb.solve(option(PUT), values, tol=1e-6, region={S: 100})
    again = pb.solve(first.problem, values | {sigma: 0.26}, grid=first)
    for k in range(3):
        own = BOOK | {K: values[K][k], T: values[T][k], sigma: 0.26}
        assert again[k](100) == pytest.approx(exact("put", 100, own), abs=1e-6)
        assert (again[k].nodes[0] == first[k].nodes[0]).all()
    assert (again[[2, 0]](100) == again(100)[[2, 0]]).all()
