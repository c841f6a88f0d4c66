import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.special import ndtr
from shared.common import (
    BOOK,
    CALL,
    IN_LOG,
    PUT,
    K,
    S,
    T,
    V,
    american,
    exact,
    heat,
    option,
    sigma,
    t,
    u,
    worst,
    x,
)
from shared.families import attempts
from shared.models import LOGNORMAL, MAX_CALL, MERTON, A, B, heston, rho, two_assets, v
from shared.oracles import bates_call, call_on_maximum, levy_call, normal_jumps

import parabolix as pb

LINE = {x: (-sp.oo, sp.oo)}


def test_the_front_door():
    price = pb.solve(american(PUT), BOOK, region={S: (80, 120)}, tol=1e-4)
    assert abs(price(100.0) - 7.974482) <= price.error <= 1e-4
    assert price.diff(S)(100.0) == pytest.approx(-0.409511, abs=2e-5)
    assert price.diff(sigma)(100.0) == pytest.approx(37.830, abs=5e-3)


def test_a_slice_of_the_random_options():
    assert max(attempts.attempt(seed)[2] for seed in range(96)) <= 1


@pytest.mark.parametrize("tol", [1e-3, 1e-5, 1e-8])
def test_error_bounds_the_truth_all_over_the_region_and_at_saved_times(tol):
    spots = np.linspace(60, 150, 301)
    price = pickle.loads(
        pickle.dumps(pb.solve(option(CALL), BOOK, tol=tol, region={S: (60, 150)}, save=[0.8]))
    )
    assert worst(price(spots), exact("call", spots)) <= price.error <= tol
    assert (
        worst(price.at(0.8)(spots), exact("call", spots, BOOK | {T: 0.2}))
        <= price.at(0.8).error
        <= tol
    )
    for order in (1, 2):
        greek = price.diff(S, order)
        assert worst(greek(spots), exact("call", spots, order=order)) <= greek.error < 10 * tol


def forward(equation, initial, end=1, domain=LINE, **more):
    return pb.Problem(
        sp.Eq(u.diff(t), equation), time=(t, 0, end), domain=domain, initial=initial, **more
    )


def vasicek_bond(rate):
    b = (1 - np.exp(-0.3 * 5)) / 0.3
    return np.exp((0.05 - 0.02**2 / 0.18) * (b - 5) - 0.02**2 * b**2 / 1.2 - b * rate)


UNIT, WALLS = {x: (0, 1)}, {x: (pb.Dirichlet(0),) * 2}
PULSE = sp.exp(-(((t - 0.43) / 0.002) ** 2)) / (0.002 * sp.sqrt(sp.pi))
CASES = {
    "sine": (heat(), None, lambda p: np.exp(-(np.pi**2) / 10) * np.sin(np.pi * p)),
    "sine that vanishes on coarse grids": (
        forward(1e-5 * u.diff(x, 2), sp.sin(64 * sp.pi * x), domain=UNIT, boundary=WALLS),
        None,
        lambda p: np.exp(-1e-5 * (64 * np.pi) ** 2) * np.sin(64 * np.pi * p),
    ),
    "peak between the nodes": (
        forward(u.diff(x, 2), 100 * sp.exp(-1e5 * (x - 0.371) ** 2), 1e-3, UNIT, boundary=WALLS),
        (0.2, 0.6),
        lambda p: 100 / 401**0.5 * np.exp(-1e5 * (p - 0.371) ** 2 / 401),
    ),
    "pulse between the steps": (
        forward(u.diff(x, 2) + PULSE, 0, domain=UNIT, boundary={x: pb.Periodic()}),
        None,
        np.ones_like,
    ),
    "front with drift": (
        forward(u.diff(x, 2) / 50 - 2 * u.diff(x), sp.Heaviside(x)),
        (1, 3),
        lambda p: ndtr((p - 2) / 0.2),
    ),
    "growing data": (forward(u.diff(x, 2), sp.exp(2 * x)), (-1, 0), lambda p: np.exp(2 * p + 4)),
    "wave on the line": (forward(u.diff(x, 2), sp.cos(x)), (0, 4), lambda p: np.cos(p) / np.e),
    "Ornstein-Uhlenbeck": (
        forward(u.diff(x, 2) - x * u.diff(x), x**2),
        (-2, 2),
        lambda p: 1 + (p**2 - 1) * np.exp(-2),
    ),
    "Vasicek": (
        forward(0.0002 * u.diff(x, 2) + 0.3 * (0.05 - x) * u.diff(x) - x * u, 1, 5),
        (0, 0.1),
        vasicek_bond,
    ),
    "cold wall": (
        forward(u.diff(x, 2), 1, domain={x: (0, sp.oo)}, boundary={x: (pb.Dirichlet(0), None)}),
        (0, 2),
        lambda p: 2 * ndtr(p / 2**0.5) - 1,
    ),
    "power claim": (
        forward(x**2 / 2 * u.diff(x, 2), x**3, domain={x: (0, sp.oo)}),
        (0.5, 1),
        lambda p: p**3 * np.exp(3),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_equations_from_outside_finance(name):
    problem, region, truth = CASES[name]
    solution = pb.solve(problem, tol=1e-5, region=region and {x: region})
    points = np.linspace(*region or (0, 1), 997)
    assert worst(solution(points), truth(points)) <= 1e-5
    assert solution.error <= 1e-5


def test_infinite_ends_are_transparent_where_a_cut_would_not_be_exact():
    call = pb.Problem(IN_LOG, time=(t, 0, T), domain=LINE, terminal=K * sp.Max(sp.exp(x) - 1, 0))
    values = BOOK | {sigma: 1.0, T: 4.0}
    price = pb.solve(call, values, tol=1e-6, region={x: 0})
    assert price(0) == pytest.approx(exact("call", 100, values), abs=1e-6)
    assert price.nodes[0][-1] < 2.5 * 2
    vega = 100 * 2 * np.exp(-(1.1**2) / 2) / np.sqrt(2 * np.pi)
    assert price.diff(sigma)(0) == pytest.approx(vega, abs=1e-4)


def test_events_and_jumps():
    paying = option(CALL, events=[pb.Event([0, 0.4], V.subs(S, 0.95 * S))])
    assert pb.solve(paying, BOOK, tol=1e-6, region={S: 100})(100) == pytest.approx(
        exact("call", 90.25), abs=1e-6
    )
    merton = pb.solve(option(CALL).replace(equation=LOGNORMAL), MERTON, tol=1e-4, region={S: 100})
    assert merton(100) == pytest.approx(
        levy_call(100, 100, 1, 0.05, 0.15, 0.1, normal_jumps(-0.9, 0.45)), abs=1e-4
    )


def test_two_dimensions():
    model = (1, 0.04, 0.8, -0.7, 0.03)
    price = pb.solve(heston(model), {K: 100, T: 1}, tol=1e-4, region={S: 100, v: 0.04})
    assert abs(price(100, 0.04) - bates_call(100, 100, 1, 0.04, *model)) <= 1e-4
    problem = two_assets(MAX_CALL.terminal, sp.oo)
    price = pb.solve(problem, {rho: 0.4}, tol=1e-3, region={A: (90, 110), B: 100})
    assert abs(price(95, 100) - call_on_maximum(95, 100)) <= price.error <= 1e-3


def test_a_first_order_scheme_is_not_taken_for_second_order():
    price = pb.solve(option(PUT), BOOK, tol=1e-4, region={S: 100}, scheme=pb.Theta(1))
    assert abs(price(100) - exact("put", 100)) <= price.error <= 1e-4


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"tol": 1e-9, "budget": 1e5}, "budget"), ({"tol": 1e-15, "budget": 3e7}, "not reached")],
)
def test_an_unreachable_tolerance_carries_the_best_solution(options, reason):
    with pytest.raises(pb.SolverError, match=reason) as caught:
        pb.solve(option(PUT), BOOK, region={S: 100}, **options)
    best = caught.value.solution
    assert abs(best(100) - exact("put", 100)) <= best.error < 1e-4
    assert best.error > options["tol"]


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (option(PUT), {"tol": -1}, "tol must be positive"),
        (option(PUT), {"tol": 1e-3, "grid": 100}, "either it or them"),
        (option(PUT), {"tol": 1e-3, "region": {S: (-5, 100)}}, "leaves its domain"),
        (option(PUT, (80, 120), (pb.TordeuxVoltchkova(),) * 2), {"tol": 1e-3}, "Use Transparent"),
    ],
)
def test_bad_input(problem, options, message):
    with pytest.raises(pb.ProblemError, match=message):
        pb.solve(problem, BOOK, **options)


def test_a_region_across_the_peak_of_an_obstacle():
    """The peak is always exercised, so above it this is a barrier that pays 20."""
    butterfly, spots = sp.Max(20 - sp.Abs(S - K), 0), np.linspace(100, 112, 200)
    barrier = option(butterfly, (K, sp.oo), (pb.Dirichlet(20), None), obstacle=butterfly)
    price, truth = (
        pb.solve(problem, BOOK, tol=1e-5, region={S: region}, budget=2e7)
        for problem, region in ((american(butterfly), (93, 112)), (barrier, (100, 112)))
    )
    assert worst(price(spots), truth(spots)) <= 2e-5


def test_the_lag_of_a_splitting_counts():
    """Ikonen and Toivanen's put, whose errors in space and in time cancel on coarse grids."""
    problem = heston((5, 0.16, 0.9, 0.1, 0.1), PUT, obstacle=PUT)
    price = pb.solve(problem, {K: 10, T: 0.25}, tol=1e-4, region={S: 9, v: 0.0625})
    assert price(9, 0.0625) == pytest.approx(1.107621, abs=1e-4)
