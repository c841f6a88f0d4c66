import numpy as np
import pytest
import QuantLib as ql
import sympy as sp
from shared.common import (
    BOOK,
    CALL,
    DIGITAL,
    PUT,
    K,
    S,
    T,
    V,
    american,
    assert_order,
    exact,
    option,
    q,
    r,
    sigma,
    t,
    worst,
)
from shared.models import BOOK_PUT, MERTON, gamma, heston, lam, v
from shared.peers import pricer, process, vanilla

import parabolix as pb
from parabolix import finance as fin

a, D, H = sp.symbols("a D H")
SPOTS = np.linspace(80, 120, 9)


def quotient(function, values, symbol, step=1e-4):
    step *= abs(values[symbol]) or 1
    above, below = (function(values | {symbol: values[symbol] + s}) for s in (step, -step))
    return (above - below) / (2 * step)


@pytest.mark.parametrize("symbol", [sigma, r, q, K, T])
@pytest.mark.parametrize(("kind", "payoff"), [("call", CALL), ("digital", DIGITAL)])
def test_second_order_against_the_closed_form(kind, payoff, symbol):
    truth = quotient(lambda values: exact(kind, SPOTS, values), BOOK, symbol)
    runs = (pb.solve(option(payoff), BOOK, grid=m, steps=m // 2) for m in (80, 160, 320))
    assert_order([worst(run.diff(symbol)(SPOTS), truth) for run in runs], within=0.3)


def test_mixed_and_second_derivatives():
    price = pb.solve(option(CALL), BOOK, tol=1e-7, region={S: (80, 120)})

    def vega(values):
        return quotient(lambda w: exact("call", SPOTS, w), values, sigma, 1e-3)

    vanna = quotient(lambda w: exact("call", SPOTS, w, 1), BOOK, sigma)
    assert price.diff(sigma, S)(SPOTS) == pytest.approx(vanna, abs=1e-5)
    assert price.diff(sigma, 2)(SPOTS) == pytest.approx(quotient(vega, BOOK, sigma, 1e-3), abs=1e-3)
    assert price.diff(sigma, t)(SPOTS) == pytest.approx(-quotient(vega, BOOK, T, 1e-3), abs=1e-3)


FIXED = {"grid": pb.Sinh(150, 100, 30), "steps": 40}
BOX, WALLS = (0, 400), (None, pb.Dirichlet(0))
DIVIDEND = pb.Event([0, 0.4], V.subs(S, sp.Max(S - D, 0)))
MORE = {a: 1.3, D: 3.0}
EXACT_CASES = {
    "splitting": (
        american(PUT, domain=BOX, ends=WALLS),
        [sigma, K],
        {"obstacle_method": pb.IkonenToivanen()},
    ),
    "explicit payoff": (
        american(PUT, domain=BOX, ends=WALLS),
        [r],
        {"obstacle_method": pb.ExplicitPayoff()},
    ),
    "dividend": (option(PUT, BOX, WALLS, events=[DIVIDEND]), [D, sigma], {}),
    "Bermudan": (
        option(PUT, BOX, WALLS, events=[pb.Event([0.3, 0.6], sp.Max(V, K - S))]),
        [K, sigma],
        {},
    ),
    "boundary data": (
        option(CALL, (50, 200), (pb.Neumann(a * t), pb.Dirichlet(S - K * sp.exp(r * (t - T))))),
        [a, r, K],
        {},
    ),
    "Robin weight": (option(CALL, (70, 150), (pb.Robin(a, -20, 1), pb.Linear())), [a], {}),
    "upwind": (option(PUT, BOX, WALLS), [r, sigma], {"convection": "upwind"}),
    "power": (option(sp.Max(S**a / 4 - K, 0), BOX, (None, pb.Linear())), [a], {}),
    "moving coefficients": (
        option(PUT, BOX, WALLS).replace(
            equation=option(PUT).equation.subs(sigma, sigma * (1 + a * t)) + a * S * t
        ),
        [a, sigma],
        {},
    ),
}


@pytest.mark.parametrize("name", EXACT_CASES)
def test_the_tangent_is_the_derivative_of_the_discrete_solution(name):
    problem, symbols, options = EXACT_CASES[name]
    values = {s: (BOOK | MORE)[s] for s in problem.parameters}
    spots = np.array([93.0, 100.0, 112.0])
    together = pb.solve(problem, values, sensitivities=symbols, **FIXED | options)
    for symbol in symbols:
        expected = quotient(
            lambda w: pb.solve(problem, w, **FIXED | options)(spots), values, symbol, 1e-7
        )
        assert together.diff(symbol)(spots) == pytest.approx(expected, rel=2e-4, abs=1e-6)
        later = pb.solve(problem, values, **FIXED | options).diff(symbol)
        assert later(spots) == pytest.approx(together.diff(symbol)(spots), abs=1e-10)


def converged_slope(problem, values, symbol, spots):
    def price(values):
        return pb.solve(problem, values, tol=1e-5, region={S: tuple(spots[[0, -1]])})(spots)

    return (4 * quotient(price, values, symbol, 0.01) - quotient(price, values, symbol, 0.02)) / 3


def test_second_order_up_to_the_exercise_boundary():
    spots, problem = np.array([85.0, 90, 100, 120]), american(PUT)
    truth = converged_slope(problem, BOOK, sigma, spots)
    runs = (pb.solve(problem, BOOK, grid=m, steps=3 * m) for m in (70, 140, 280))
    assert_order([worst(run.diff(sigma)(spots), truth) for run in runs], within=0.5)


@pytest.mark.parametrize("symbol", [sigma, r])
@pytest.mark.parametrize("expiry", [0.2, 1, 4])
def test_error_of_a_tangent_under_an_obstacle_covers_the_truth(symbol, expiry):
    def quantlib(step):
        values = BOOK | {symbol: BOOK[symbol] + step}
        market = process(100, values[r], 0, values[sigma])
        engine = ql.QdFpAmericanEngine(market, ql.QdFpLegendreTanhSinhScheme(65, 20, 32, 1e-12))
        return pricer(vanilla(days=round(365 * expiry), american=True), engine)()

    truth = (quantlib(1e-5) - quantlib(-1e-5)) / 2e-5
    slope = pb.solve(american(PUT), BOOK | {T: expiry}, tol=1e-4, region={S: 100}).diff(symbol)
    assert abs(slope(100) - truth) <= slope.error < 5e-3 * abs(truth)


@pytest.mark.parametrize(
    ("problem", "symbols"),
    [
        (american(PUT), [r, K]),
        (american(CALL, events=[DIVIDEND]), [D, sigma]),
        (american(PUT, domain=(90, 400), ends=(pb.Dirichlet(0), pb.Dirichlet(a))), [K, a]),
        (american(sp.Max(20 - sp.Abs(S - K), 0)), [sigma]),
    ],
)
def test_under_an_obstacle_by_every_exact_method(problem, symbols):
    values, spots = {s: (BOOK | MORE)[s] for s in problem.parameters}, np.array([93.0, 112.0])
    first, *others = (
        pb.solve(problem, values, grid=400, steps=150, sensitivities=symbols, **options)
        for options in ({}, {"backend": "scipy"}, {"obstacle_method": pb.Penalty(1e10)})
    )
    for symbol in symbols:
        slope = first.diff(symbol)(spots)
        assert slope == pytest.approx(
            converged_slope(problem, values, symbol, spots), rel=1e-3, abs=1e-5
        )
        for other in others:
            assert other.diff(symbol)(spots) == pytest.approx(slope, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("backend", ["auto", "scipy"])
def test_factorisations_are_shared(backend):
    alone, together = (
        pb.solve(option(PUT), BOOK, sensitivities=s, backend=backend).statistics
        for s in ([], [sigma, r])
    )
    assert together.factorizations == alone.factorizations
    assert together.linear_solves == 3 * alone.linear_solves


@pytest.mark.parametrize("end", [pb.Transparent(), pb.TordeuxVoltchkova(20)])
def test_transparent_ends(end):
    price = pb.solve(option(CALL, (80, 125), (end, end)), BOOK, grid=200, steps=200)
    spots = np.array([70.0, 100.0, 124.0])
    truth = quotient(lambda values: exact("call", spots, values), BOOK, sigma)
    assert price.diff(sigma)(spots) == pytest.approx(truth, abs=2e-3)


def test_a_barrier_and_a_date_that_move():
    def knocked_out(values):
        image = (values[H] / SPOTS) ** (2 * values[r] / values[sigma] ** 2 - 1)
        return exact("call", SPOTS, values) - image * exact("call", values[H] ** 2 / SPOTS, values)

    values, barrier = BOOK | {H: 80.0}, option(CALL, (H, sp.oo), (pb.Dirichlet(0), None))
    price = pb.solve(barrier, values, tol=1e-6, region={S: (80, 120)})
    assert price.diff(H)(SPOTS) == pytest.approx(quotient(knocked_out, values, H), abs=1e-5)
    coupon = option(PUT, events=[pb.Event(a, V + 5)])
    slope = pb.solve(coupon, BOOK | {a: 0.5}).diff(a)(100)
    assert slope == pytest.approx(-0.25 * np.exp(-0.025), abs=1e-4)


def test_through_a_change_of_variables():
    price = pb.solve(
        pb.log_price(option(PUT), scale=K), BOOK, tol=1e-6, region={"x": (-0.3, 0.3)}
    ).original
    for symbol in (K, sigma):
        truth = quotient(lambda values: exact("put", SPOTS, values), BOOK, symbol)
        assert price.diff(symbol)(SPOTS) == pytest.approx(truth, abs=1e-4)


@pytest.mark.parametrize("symbol", [sigma, r, lam, gamma, K])
@pytest.mark.parametrize(
    "problem",
    [BOOK_PUT.replace(domain={S: (0, 500)}), BOOK_PUT.replace(domain={S: (0, 500)}, obstacle=PUT)],
)
def test_jumps(problem, symbol):
    options = {"grid": pb.Sinh(300, 100, 30), "steps": 100}
    expected = quotient(lambda w: pb.solve(problem, w, **options)(100), MERTON, symbol, 0.01)
    slope = pb.solve(problem, MERTON, **options).diff(symbol)(100)
    assert slope == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("obstacle", [None, PUT])
def test_two_dimensions(obstacle):
    xi, rho = sp.symbols("xi rho")
    problem = heston((2, 0.04, xi, rho, r), PUT, obstacle=obstacle)
    values = {K: 100, T: 1, xi: 0.4, rho: -0.6, r: 0.05}
    options = {
        "grid": {S: 400 * np.linspace(0, 1, 61) ** 1.5, v: np.linspace(0, 1, 31) ** 2},
        "steps": 60,
    }
    price = pb.solve(problem, values, sensitivities=[xi, rho, r], **options)
    for symbol in (xi, rho, r):
        expected = quotient(
            lambda w: pb.solve(problem, w, **options)(100, 0.04), values, symbol, 1e-6
        )
        assert price.diff(symbol)(100, 0.04) == pytest.approx(expected, rel=3e-3)


def test_bad_input():
    with pytest.raises(pb.ProblemError, match="second derivative by parameters"):
        pb.solve(american(PUT), BOOK).diff(sigma, 2)(100)
    with pytest.raises(pb.ProblemError, match="sensitivities names nu"):
        pb.solve(option(PUT), BOOK, sensitivities=["nu"])


@pytest.mark.parametrize(
    ("rate", "dividend_yield", "amount"), [(0, 0, 20), (0, 0, 2), (0.08, 0.02, 2), (0, 0.06, 0.5)]
)
def test_vega_where_a_call_lifts_off_its_payoff_before_a_dividend(rate, dividend_yield, amount):
    def quote(volatility, tol):
        paid = [fin.Dividend(time, amount=amount) for time in (0.5, 1.2)]
        terms = {"rate": rate, "dividend_yield": dividend_yield, "dividends": paid}
        market = fin.BlackScholes(100, volatility=volatility, **terms)
        return fin.price(fin.Call(100, 1.5, exercise=fin.American()), market, tol=tol)

    vega = (quote(0.201, 1e-6).value - quote(0.199, 1e-6).value) / 0.002
    for tol in (1e-2, 1e-5):
        assert quote(0.2, tol).vega == pytest.approx(vega, rel=2e-3)
