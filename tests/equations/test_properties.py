"""Laws that hold for any parameters, on cases that Hypothesis draws the same way in every run."""

import math
from functools import cache

import numpy as np
import pytest
import sympy as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from shared.common import CALL, PUT, K, S, T, american, exact, option, q, r, sigma, t, u, worst, x

import parabolix as pb

a, b, c, f, g, h, H = sp.symbols("a b c f g h H")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
markets = st.fixed_dictionaries(
    {
        r: st.floats(-0.03, 0.12),
        q: st.floats(0, 0.08),
        sigma: st.floats(0.08, 0.8),
        K: st.floats(60, 160),
        T: st.floats(0.02, 5),
    }
)
SPOTS, REGION, TOL = np.linspace(85, 120, 8), {S: (85, 120)}, 1e-4
EUROPEAN = {"call": option(CALL), "put": option(PUT)}
AMERICAN = {"call": american(CALL), "put": american(PUT)}
kinds = st.sampled_from(["call", "put"])


def prices(problem, market, tol=TOL):
    return pb.solve(problem, market, region=REGION, tol=tol)(SPOTS)


DRIVEN = pb.Problem(
    sp.Eq(u.diff(t), a * (1 + x * t) * u.diff(x, 2) + b * u.diff(x) + c * u + f * sp.sin(x + t)),
    time=(t, 0, 1),
    domain={x: (0, 1)},
    initial=g * abs(x - 0.4),
    boundary={x: (pb.Dirichlet(h * t), pb.Robin(1, 2, f - h))},
)
equations = st.fixed_dictionaries({a: st.floats(0.05, 2), b: st.floats(-2, 2), c: st.floats(-2, 1)})
amplitudes = st.tuples(*[st.floats(-10, 10)] * 3).map(np.array)


@seeded
@given(equations, amplitudes, amplitudes, st.floats(-10, 10))
def test_the_solution_is_linear_in_source_data_and_boundary_values(equation, one, other, weight):
    def response(inputs):
        values = equation | dict(zip((f, g, h), inputs, strict=True))
        return pb.solve(DRIVEN, values, grid=pb.Uniform(40), steps=20).values

    combined = response(one) + weight * response(other)
    assert worst(response(one + weight * other), combined) < 1e-10


@seeded
@given(markets)
def test_put_call_parity(market):
    stock, cash = (math.exp(-market[rate] * market[T]) for rate in (q, r))
    difference = prices(EUROPEAN["call"], market) - prices(EUROPEAN["put"], market)
    assert worst(difference, SPOTS * stock - market[K] * cash) < 2 * TOL


def black_scholes_put():
    deviation, cash = sigma * sp.sqrt(T - t), K * sp.exp(-r * (T - t))
    stock = S * sp.exp(-q * (T - t))
    d1 = sp.log(stock / cash) / deviation + deviation / 2
    return (cash * sp.erfc((d1 - deviation) / sp.sqrt(2)) - stock * sp.erfc(d1 / sp.sqrt(2))) / 2


KNOCK_OUT = option(PUT, (H, sp.oo), (pb.Dirichlet(0), None))
# At the barrier it becomes the plain put, and if it never gets there it pays nothing.
KNOCK_IN = option(0, (H, sp.oo), (pb.Dirichlet(black_scholes_put()), None))


@seeded
@given(markets, st.floats(50, 84))
def test_in_out_parity(market, barrier):
    assume(barrier != market[K])  # The formula is 0/0 there at expiry.
    both = sum(prices(problem, market | {H: barrier}) for problem in (KNOCK_IN, KNOCK_OUT))
    assert worst(both, exact("put", SPOTS, market)) < 2 * TOL


@seeded
@given(markets, kinds)
def test_american_is_above_european_which_is_above_zero(market, kind):
    tol = 1e-3
    early, late = prices(AMERICAN[kind], market, tol), prices(EUROPEAN[kind], market, tol)
    intrinsic = (SPOTS - market[K]) * (1 if kind == "call" else -1)
    assert (early >= late - 2 * tol).all()
    assert (early >= np.maximum(intrinsic, 0)).all()
    assert (late >= -tol).all()


@seeded
@given(markets, kinds, st.booleans(), st.floats(-6, 6), st.floats(-3, 6))
def test_units_of_money_and_time_do_not_matter(market, kind, early, money, clock):
    problem, money, clock = (AMERICAN if early else EUROPEAN)[kind], 10**money, 10**clock
    factors = {r: 1 / clock, q: 1 / clock, sigma: clock**-0.5, K: money, T: clock}
    rescaled = {symbol: factors[symbol] * value for symbol, value in market.items()}
    usual = pb.solve(problem, market, region=REGION)(SPOTS)
    other = pb.solve(problem, rescaled, region={S: money * SPOTS[[0, -1]]})(money * SPOTS)
    assert worst(other / money, usual) < 1e-6


ENDS = {
    "dirichlet": ((0, 1), (pb.Dirichlet(1), pb.Dirichlet(t))),
    "flux": ((0, 1), (pb.Neumann(1), pb.Robin(1, 1, 0))),
    "linear": ((0, 1), (pb.Linear(), None)),
    "periodic": ((0, 1), pb.Periodic()),
    "transparent": ((0, 1), (pb.Transparent(), pb.Transparent())),
    "infinite": ((-sp.oo, sp.oo), None),
}
KINK = sp.Max(x - sp.Rational(1, 2), 0)
EXTRAS = {
    "plain": {},
    "obstacle": {"obstacle": KINK},
    "event": {"events": [pb.Event(T / 2, sp.Max(u, 0.25))]},
}


@cache
def general(ends, extra):
    domain, boundary = ENDS[ends]
    return pb.Problem(
        sp.Eq(u.diff(t), a * u.diff(x, 2) + b * u.diff(x) + c * u),
        time=(t, 0, T),
        domain={x: domain},
        initial=KINK,
        boundary={x: boundary},
        **EXTRAS[extra],
    )


sizes = st.floats(-3, 1).map(lambda p: 10**p) | st.floats(-12, 8).map(lambda p: 10**p) | st.just(0)
signed = sizes | sizes.map(lambda size: -size)
grids = st.fixed_dictionaries({"grid": st.integers(4, 60), "steps": st.integers(1, 30)})
tolerances = st.just({"tol": 1e-3, "budget": 1e5})
schemes = [None, pb.Theta(0), pb.Theta(1), pb.Theta(0.5, 0), pb.HundsdorferVerwer()]
methods = st.fixed_dictionaries(
    {
        "scheme": st.sampled_from(schemes),
        "convection": st.sampled_from(["central", "central-a", "upwind", "mixed"]),
        "backend": st.sampled_from(["auto", "scipy"]),
    }
)


@pytest.mark.filterwarnings("ignore::parabolix.AccuracyWarning")
@settings(seeded, max_examples=400)
@given(
    st.builds(general, st.sampled_from(list(ENDS)), st.sampled_from(list(EXTRAS))),
    st.fixed_dictionaries({a: sizes, b: signed, c: signed, T: sizes}),
    grids | tolerances,
    methods,
)
def test_a_result_is_finite_or_one_of_the_two_errors(problem, values, effort, method):
    try:
        solution = pb.solve(problem, values, region={x: (0, 1)}, **effort, **method)
        results = [solution.values, solution([0.1, 0.5]), solution.diff(x)([0.1, 0.5])]
    except (pb.ProblemError, pb.SolverError):
        return
    assert all(np.isfinite(result).all() for result in results)
