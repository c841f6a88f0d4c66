import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad
from scipy.stats import norm
from shared.common import (
    BOOK,
    CALL,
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
    x,
)

import parabolix as pb

D, H = sp.symbols("D H")
CASH = V.subs(S, sp.Max(S - D, 0))
KNOCK_OUT = sp.Piecewise((0, S <= H), (V, True))
HALF = BOOK | {T: 0.5}


def half_a_year_before(function, kinks=(), spot=100.0):
    """The discounted mean of a function of the price half a year on, by quadrature."""
    centre, deviation = np.log(spot) + (0.05 - 0.25**2 / 2) / 2, 0.25 * 0.5**0.5
    points = [(np.log(kink) - centre) / deviation for kink in kinks]
    mean = quad(
        lambda n: function(np.exp(centre + deviation * n)) * norm.pdf(n),
        -9,
        9,
        points=points or None,
        epsabs=1e-11,
    )
    return np.exp(-0.025) * mean[0]


def errors(problem, values, truth):
    return [
        pb.solve(problem, values, grid=m, steps=m // 2)(100.0) - truth
        for m in (200, 400, 800, 1600)
    ]


def test_cash_dividend_is_second_order():
    truth = half_a_year_before(lambda s: exact("call", max(s - 5, 0), HALF))
    assert_order(errors(option(CALL, events=[pb.Event(0.5, CASH)]), BOOK | {D: 5}, truth))


def test_discrete_barrier_is_second_order():
    truth = half_a_year_before(lambda s: (s > 93) * exact("call", s, HALF), [93])
    assert_order(
        errors(option(CALL, events=[pb.Event(T / 2, KNOCK_OUT)]), BOOK | {H: 93}, truth), within=0.3
    )


def test_discrete_barrier_off_the_nodes():
    truth = half_a_year_before(lambda s: (s > 93) * exact("call", s, HALF), [93])
    problem = option(CALL, (0, 400), (None, pb.Linear()), events=[pb.Event(0.5, KNOCK_OUT)])
    for m in (401, 803, 1607):
        price = pb.solve(problem, BOOK | {H: 93}, grid={S: pb.Uniform(m)}, steps=m)
        assert abs(price(100.0) - truth) < 400 / m**2


def test_bermudan_date_is_second_order():
    truth = half_a_year_before(lambda s: max(exact("put", s, HALF), 100 - s))
    assert_order(
        errors(option(PUT, events=[pb.Event([0.5], sp.Max(V, K - S))]), BOOK, truth), within=0.3
    )


def test_coupons():
    dates = np.array([0, 0.25, 0.6, 1])
    price = pb.solve(option(PUT, events=[pb.Event(dates, V + 2)]), BOOK, grid=800, steps=400)
    assert price(100.0) == pytest.approx(
        exact("put", 100) + 2 * np.exp(-0.05 * dates).sum(), abs=1e-4
    )


@pytest.mark.parametrize("domain", [(0, sp.oo), (85, 115)])
def test_proportional_dividends_also_with_transparent_ends(domain):
    ends = (pb.Transparent(),) * 2 if domain[0] else None
    problem = option(PUT, domain, ends, events=[pb.Event([0.3, 0.8], V.subs(S, 0.9 * S))])
    assert_order(errors(problem, BOOK, exact("put", 81.0)), within=0.3)
    assert pb.solve(problem, BOOK, grid=800)(60.0) == pytest.approx(exact("put", 48.6), abs=1e-3)


def test_event_on_the_last_date_acts_exactly():
    values, spots = BOOK | {sigma: 0.2}, np.array([92.999, 93.001])
    paying = pb.solve(
        option(CALL, events=[pb.Event(0, CASH)]), values | {D: 5}, grid=4000, steps=500
    )
    assert paying(100.0) == pytest.approx(7.510872, abs=1e-5)
    assert paying.diff(S)(100.0) == pytest.approx(exact("call", 95, values, 1), abs=1e-6)
    watched = pb.solve(option(CALL, events=[pb.Event(0, KNOCK_OUT)]), BOOK | {H: 93})
    assert watched(spots) == pytest.approx([0, exact("call", 93.001)], abs=5e-4)


def test_event_on_the_first_date_changes_the_data():
    price = pb.solve(option(CALL, events=[pb.Event(T, CASH)]), BOOK | {D: 5}, grid=800)
    assert price(100.0) == pytest.approx(exact("call", 100, BOOK | {K: 105}), abs=1e-4)


@pytest.mark.parametrize("date", [0, 0.5, 1])
def test_events_of_one_date_act_in_the_order_listed(date):
    add, double = pb.Event(date, V + 1), pb.Event(date + 1e-15, 2 * V)
    first, second = (
        pb.solve(option(PUT, events=e), BOOK)(100.0) for e in ([add, double], [double, add])
    )
    assert first - second == pytest.approx(np.exp(-0.05 * date), abs=1e-5)


def test_obstacle_holds_on_both_sides_of_a_dividend():
    """Without interest the call is exercised, if ever, just before the dividend."""
    problem = american(CALL, events=[pb.Event(182 / 365, CASH)])
    price = pb.solve(problem, BOOK | {r: 0, sigma: 0.2, D: 20}, grid=3000, steps=1000)
    assert price(100.0) == pytest.approx(5.666017, abs=1e-5)


def test_event_times_become_levels_and_damping_restarts():
    price = pb.solve(option(PUT, events=[pb.Event([0.333, 0.777], V)]), BOOK, steps=20)
    assert price.statistics.steps == 20 + 3 * 2


def test_event_may_reach_past_a_linear_end_and_around_a_periodic_one():
    shifted = heat(x, (pb.Linear(), pb.Linear()), events=[pb.Event(0.05, u.subs(x, x + 0.3))])
    assert pb.solve(shifted)(1.0) == pytest.approx(1.3)
    turned = heat(
        sp.sin(2 * sp.pi * x), pb.Periodic(), events=[pb.Event(0.05, u.subs(x, x + 0.25))]
    )
    assert pb.solve(turned)(0.0) == pytest.approx(np.exp(-0.4 * np.pi**2), rel=1e-3)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (pb.Event(1.5, V), r"t = 1.5 is outside the span \[0, 1\]"),
        (pb.Event(0.5, V.subs(S, S - 5)), "outside the domain, where no condition gives it"),
        (pb.Event(0, V.subs(S, S - 5)), "outside the domain, where no condition gives it"),
        (pb.Event(0.5, V.subs(t, t - 1)), "only at its own time"),
    ],
)
def test_bad_events(event, message):
    with pytest.raises(pb.ProblemError, match=message):
        pb.solve(option(PUT, events=[event]), BOOK)(1.0)
