"""Problems on which coarse grids agree and are wrong, with and without `tol`."""

import re

import numpy as np
import pytest
import sympy as sp
from shared.common import heat, t, u, x, y
from shared.families import attempts, hard_cases

import parabolix as pb
from parabolix import finance as fin

LINE, WALLS = {x: (-sp.oo, sp.oo)}, (pb.Neumann(0),) * 2
u_x, u_xx, w = u.diff(x), u.diff(x, 2), sp.Function("w")(x, y, t)


def stated(rate, data=0, span=1, **more):
    return heat(sp.S(data), equation=sp.Eq(u.diff(t), rate), time=(t, 0, span), **more)


def on_the_line(rate, data, span=1, **more):
    return stated(rate, data, span, domain=LINE, boundary=None, **more)


def density(x, width):
    return sp.exp(-(x**2) / (2 * width**2)) / (width * sp.sqrt(2 * sp.pi))


def square(top, source=0, span=2):
    cold = pb.Dirichlet(0)
    return pb.Problem(
        w.diff(t) - w.diff(x, 2) - w.diff(y, 2) - source,
        time=(t, 0, span),
        domain={x: (0, 1), y: (0, 1)},
        initial=0,
        boundary={x: (cold, cold), y: (cold, pb.Dirichlet(top))},
    )


WELL = on_the_line(u_xx + (x * u).diff(x), density(x - 2, 0.1), 20)
BUMP = 49 * sp.sin(sp.pi * x) + sp.exp(-((x - 0.393) ** 2) / (2 * 0.00037**2))
SHIFTED = on_the_line(u_xx / 20, sp.exp(-(x**2) / 2), events=[pb.Event(0.5, u.subs(x, x - 13))])
OSCILLATING = stated((1 + sp.cos(3072 * sp.pi * t)) * u_xx / 10, sp.sin(sp.pi * x))
BALL, CENTRE = u_xx + 2 * u_x / x, pb.Neumann(0)
SPHERE = stated(BALL, 20, 11.5, domain={x: (0, 0.01)}, ends=(CENTRE, pb.Robin(1, 1, 100)))
MODE = stated(BALL, sp.sin(x) / x, domain={x: (0, sp.pi)}, ends=(CENTRE, pb.Dirichlet(0)))
SLOT = square(sp.Piecewise((1, abs(x - 0.43) < 0.004), (0, True)))
# The problem, its region, the tolerance, a point and the value there.
CASES = {
    "late source": (stated(u_xx + 2 * sp.Heaviside(t - 5e6), 0, 1e7), None, 1e-3, [0.5], 0.25),
    "narrow data": (on_the_line(u_xx, density(x, 1e-4)), 2, 1e-4, [2], 0.103777),
    "quick source": (stated(u_xx + 5000 * sp.exp(-5000 * t), ends=WALLS), None, 1e-4, [0.5], 1),
    "bump on a wave": (stated(u_xx / 1000, BUMP, 0.069), None, 1e-3, [0.393], 46.2575),
    "oscillating diffusion": (OSCILLATING, None, 1e-4, [0.5], 0.372708),
    "density in a well": (WELL, (-1, 1), 1e-3, [0], 0.398942),
    "shifting event": (SHIFTED, (12, 14), 1e-3, [13], 0.953463),
    "thin layer": (stated(2e-8 * u_xx + 1), None, 1e-2, [1.35e-4], 0.7015),
    "rounding": (stated(u_xx, x**2, 1.4e8, ends=WALLS), None, 1e-6, [0.3], 1 / 3),
    "small sphere": (SPHERE, None, 1e-4, [0], 100),
    "limit at a centre": (MODE, None, 1e-5, [0], np.exp(-1)),
    "growth": (on_the_line(u_xx + 1.62 * x * u, 1), (-0.5, 0.5), 1e-3, [0], np.exp(1.62**2 / 3)),
    "slot in a face": (SLOT, None, 1e-3, [0.43, 0.9], 0.0250),
    "long heating": (square(0, 1, 1e6), None, 1e-3, [0.5, 0.5], 0.073671),
}


@pytest.mark.parametrize("name", CASES)
def test_within_tol(name):
    problem, region, tol, point, truth = CASES[name]
    solution = pb.solve(problem, tol=tol, region=region and {x: region})
    assert solution(*point) == pytest.approx(truth, abs=tol)
    assert solution.error <= tol


@pytest.mark.parametrize("name", CASES)
def test_the_default_grid_is_within_a_percent(name):
    problem, region, _, point, truth = CASES[name]
    assert pb.solve(problem, region=region and {x: region})(*point) == pytest.approx(
        truth, rel=0.01
    )


@pytest.mark.parametrize("family", [name for name in hard_cases.FAMILIES if "cube" not in name])
def test_a_seeded_case_of_each_family(family):
    outcome = attempts.attempt_hard(family, 1)
    assert outcome.ratio <= 1
    assert not outcome.default_is_silently_off


@pytest.mark.parametrize("laps", [18, 32])
def test_a_wave_that_travels_around_a_ring(laps):
    ring = stated(4e-4 * u_xx - laps * u_x, sp.cos(2 * sp.pi * x), boundary={x: pb.Periodic()})
    assert pb.solve(ring)(0) == pytest.approx(0.984333, abs=0.01)


def test_a_python_function_that_jumps():
    days = np.array([7, 14, 30, 61, 91, 182, 273, 365])
    levels = np.array([0.26, 0.23, 0.26, 0.23, 0.23, 0.30, 0.21, 0.27])
    market = fin.LocalVolatility(
        100, rate=0.03, volatility=lambda _, t: levels[np.searchsorted(days[:-1], 365 * t)]
    )
    assert fin.price(fin.Put(100, 1), market, tol=1e-5).value == pytest.approx(8.654533, abs=1e-5)


def test_a_difference_step_follows_the_problem_and_not_the_value():
    a = sp.Symbol("a")
    slope = pb.solve(on_the_line(u_xx, sp.Heaviside(x - a)), {a: 5e5}, tol=1e-4).diff(a)
    assert abs(slope(5e5) + 0.5 / np.sqrt(np.pi)) <= slope.error < 1e-3


def test_each_member_of_a_batch_gets_the_grid_that_it_needs():
    width, widths = sp.Symbol("width"), np.array([1.0, 1e-4, 0.7, 1e-2, 0.8])
    batch = pb.solve(on_the_line(u_xx, density(x, width)), {width: widths}, tol=1e-5, region={x: 1})
    variance = 2 + widths**2
    assert batch(1) == pytest.approx(
        np.exp(-0.5 / variance) / np.sqrt(2 * np.pi * variance), abs=1e-5
    )


def test_an_early_saved_time_leaves_no_ringing():
    solution = pb.solve(stated(u_xx, 1, 1e4), tol=1e-6, save=[1e-3], region={x: (0.2, 0.8)})
    assert solution(np.linspace(0.2, 0.8, 9)) == pytest.approx(0, abs=1e-6)


def test_a_hopeless_tol_is_refused_early_with_one_in_reach():
    problem, options = square(sp.sin(sp.pi * x), span=0.1), {"budget": 3e7}
    with pytest.raises(pb.SolverError, match="cannot be within the budget") as refusal:
        pb.solve(problem, tol=1e-12, **options)
    (advised,) = re.findall(r"Raise tol to (\S+),", str(refusal.value))
    assert pb.solve(problem, tol=float(advised), **options).error <= float(advised)


def test_the_default_grid_warns_of_what_it_cannot_mend():
    spike = stated(u_xx + 1 / sp.Abs(x - 1 / sp.pi) ** 1.9)
    with pytest.warns(pb.AccuracyWarning, match="may be off"):
        pb.solve(spike)


def test_growth_that_the_equation_cannot_have():
    unstable = stated(1e-9 * u_xx - u_x, 1, 1e4, ends=(pb.Dirichlet(1), pb.Dirichlet(0)))
    with pytest.raises(pb.SolverError, match="cannot take its data beyond 1"):
        pb.solve(unstable, grid=pb.Uniform(20), steps=50)


@pytest.mark.parametrize("is_steady", [False, True])
def test_an_exercise_boundary_at_rest_on_one_node_of_all_grids(is_steady):
    """The perpetual put, and one of 300 years."""
    rate, volatility = sp.symbols("rate volatility")
    put, payoff = sp.Function("put")(x) if is_steady else u, sp.Max(100 - x, 0)
    problem = pb.Problem(
        put.diff(t) + volatility**2 * x**2 * put.diff(x, 2) / 2 + rate * (x * put.diff(x) - put),
        domain={x: (0, sp.oo)},
        obstacle=payoff,
        **({} if is_steady else {"time": (t, 0, 300), "terminal": payoff}),
    )
    volatilities = np.linspace(0.15, 0.25, 11)
    power = 0.1 / volatilities**2
    boundary = 100 * power / (1 + power)
    found = pb.solve(problem, {rate: 0.05, volatility: volatilities}, tol=1e-3, region={x: 100})
    assert found(100) == pytest.approx((100 - boundary) * (boundary / 100) ** power, abs=1e-3)
