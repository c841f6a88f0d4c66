"""Hard cases, limits, arrays, implied volatility and bad input."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from shared.common import S, t

import parabolix as pb
from parabolix import finance as fin

AMERICAN = fin.American()
CALL = fin.Call(100, 1)
GREEKS = ("delta", "gamma", "theta", "vega", "rho")


def market(spot=100, volatility=0.2, rate=0.05, **more):
    return fin.BlackScholes(spot, volatility=volatility, rate=rate, **more)


def pair(spot=(100, 90), volatility=(0.2, 0.3), correlation=0.5):
    return fin.CorrelatedAssets(spot, volatility=volatility, correlation=correlation, rate=0.05)


def heston(**changes):
    terms = {"variance": 0.04, "mean_reversion": 2, "long_variance": 0.04, "vol_of_vol": 0.3}
    return fin.Heston(100, rate=0.05, **terms | {"correlation": -0.5} | changes)


def kou(**changes):
    terms = {"jump_intensity": 0.3, "up_probability": 0.3, "up_decay": 9, "down_decay": 6}
    return fin.Kou(100, rate=0.05, **terms | {"volatility": 0.2} | changes)


def assert_digits(quote, **printed):
    """Each figure to one unit in its last printed place."""
    for name, figure in printed.items():
        unit = 10.0 ** -len(figure.partition(".")[2])
        assert getattr(quote, name) == pytest.approx(float(figure), abs=unit), name


RINGING = (
    fin.Put(7.672765, 601 / 365, exercise=AMERICAN),
    market(7.050932, 0.214675, 0.132976, dividend_yield=0.012945),
)


@pytest.mark.parametrize("tol", [3e-6, 1e-6, 2e-7])
def test_gamma_does_not_ring_as_the_tolerance_falls(tol):
    assert_digits(fin.price(*RINGING, tol=tol), value="0.71841", delta="-0.6357", gamma="0.577")


def test_gamma_does_not_ring_with_many_nodes_and_few_steps():
    problem, parameters, point = fin.problem(*RINGING)
    solution = pb.solve(problem, parameters, region=point, grid=800, steps=100)
    assert solution(7.050932) == pytest.approx(0.71841, abs=2e-5)
    assert solution.diff(S)(7.050932) == pytest.approx(-0.6357, abs=1e-4)
    assert solution.diff(S, 2)(7.050932) == pytest.approx(0.577, abs=1e-3)


def test_short_expiry():
    quote = fin.price(fin.Call(100, 7 / 365, exercise=AMERICAN), market(), tol=1e-7)
    assert_digits(quote, value="1.152969", delta="0.519329", gamma="0.143869")


def test_long_expiry_and_high_volatility():
    assert_digits(fin.price(fin.Put(100, 10), market(volatility=0.6), tol=4e-7), value="34.423052")


@pytest.mark.parametrize(
    ("knock", "value"), [(fin.KnockOut, "0.0000000000"), (fin.KnockIn, "3.213599")]
)
def test_spot_already_past_the_barrier(knock, value):
    call = fin.Call(100, 1, barrier=knock(lower=90))
    assert_digits(fin.price(call, market(85), tol=4e-7), value=value)


def test_dividend_today():
    model = market(dividends=[fin.Dividend(0, amount=5)])
    assert_digits(fin.price(CALL, model, tol=4e-7), value="7.510872")


def test_theta_is_accurate_and_per_year():
    quote = fin.price(fin.Call(500, 12 / 365, exercise=AMERICAN), market(505, 0.16, 0), tol=1e-7)
    assert_digits(quote, value="8.654333", theta="-83.3866", vega="34.2685")


def test_exercise_window():
    put = fin.Put(100, 1, exercise=fin.American(start=358 / 365))
    assert_digits(fin.price(put, market(80, 0.25), tol=2e-5), value="18.3311")


def test_implied_volatility_keeps_the_dividend_and_the_exercise():
    model = market(volatility=0.5, rate=0, dividends=[fin.Dividend(182 / 365, amount=20)])
    found = fin.implied_volatility(fin.Call(100, 1, exercise=AMERICAN), model, 5.666017, tol=1e-6)
    assert found == pytest.approx(0.2, abs=1e-6)


def test_implied_volatility_of_a_chain():
    puts, truth = fin.Put([50, 90, 100, 130, 100], 0.5), np.array([0.3, 0.05, 0.2, 0.15, 2.5])
    prices = pd.Series(fin.closed_form(puts, market(volatility=truth)).value)
    assert fin.implied_volatility(puts, market(), prices) == pytest.approx(truth, abs=1e-5)


def test_implied_volatility_under_jumps():
    quoted = fin.price(CALL, kou(volatility=0.27), tol=1e-4).value
    assert fin.implied_volatility(CALL, kou(), quoted, tol=1e-4) == pytest.approx(0.27, abs=1e-4)


def test_the_start_chooses_among_implied_volatilities():
    put = fin.Put(100, 1, barrier=fin.KnockOut(lower=75))
    found = [fin.implied_volatility(put, market(volatility=start), 1.0) for start in (0.05, 0.4)]
    assert found[0] < 0.1 < 0.2 < found[1]
    assert fin.closed_form(put, market(volatility=found)).value == pytest.approx(1.0, abs=4e-4)


def test_a_price_without_time_value_implies_zero():
    assert fin.implied_volatility(fin.Put(100, 1, exercise=AMERICAN), market(60), 40) == 0


DISCOUNT = np.exp(-0.05)


@pytest.mark.parametrize(
    ("contract", "model", "value"),
    [
        (CALL, market(volatility=0), 100 - 100 * DISCOUNT),
        (fin.Put(100, 1), market(volatility=0), 0),
        (fin.DigitalCall(104, 1, cash=7), market(volatility=0), 7 * DISCOUNT),
        (fin.Put(110, 1, exercise=AMERICAN), market(volatility=0), 10),
        (fin.Put(110, 1, exercise=fin.American(0.4)), market(volatility=0), 110 / np.e**0.02 - 100),
        (
            fin.Put(110, 1, exercise=fin.Bermudan([0.6])),
            market(volatility=0),
            110 / np.e**0.03 - 100,
        ),
        # The best time is inside the span: when the spot has grown to rate·strike/yield.
        (fin.Call(100, 30, exercise=AMERICAN), market(100, 0, 0.1, dividend_yield=0.05), 25),
        (
            fin.Call(90, 1, exercise=AMERICAN),
            market(volatility=0, dividends=[fin.Dividend(0.5, amount=9)]),
            100 - 90 * DISCOUNT**0.5,
        ),
        (CALL, market(volatility=0, rate=fin.Curve([0.5, 1], [0.1, 0])), 100 - 100 * DISCOUNT),
        (CALL, market(volatility=0, rate=t / 10), 100 - 100 * DISCOUNT),
        (
            fin.Call(90, 1, barrier=fin.KnockOut(upper=103, rebate=2)),
            market(volatility=0),
            2 / 1.03,
        ),
        (
            fin.Call(90, 1, exercise=AMERICAN, barrier=fin.KnockOut(upper=103)),
            market(volatility=0),
            13 / 1.03,
        ),
        (
            fin.Call(90, 1, barrier=fin.KnockOut(upper=103, rebate=2, times=[0.2, 0.8])),
            market(volatility=0),
            2 * DISCOUNT**0.8,
        ),
        (
            fin.Call(90, 1, barrier=fin.KnockIn(upper=103)),
            market(volatility=0),
            100 - 90 * DISCOUNT,
        ),
        (
            fin.Call(90, 1, barrier=fin.KnockIn(lower=95, rebate=2)),
            market(volatility=0),
            2 * DISCOUNT,
        ),
        (fin.Call(90, 1, on=fin.Average()), market(volatility=0), 2000 - 2090 * DISCOUNT),
        (fin.Call(5, 1, on=fin.Spread()), pair(volatility=(0, 0)), 10 - 5 * DISCOUNT),
        (CALL, heston(variance=0, long_variance=0), 100 - 100 * DISCOUNT),
        (fin.Call(90, 0), heston(), 10),
        (fin.Put(110, 0, exercise=AMERICAN), kou(), 10),
        (fin.Put(110, 0, on=fin.Average()), market(), 10),
        (fin.Put(110, 0, on=fin.Minimum()), pair(), 20),
        (fin.Call(90, 0, barrier=fin.KnockIn(lower=95, rebate=2)), market(), 2),
        (fin.Call(90, 1, barrier=fin.KnockOut(upper=100, rebate=2)), heston(), 2),
        (fin.Call(90, 1, barrier=fin.KnockOut(upper=99, rebate=2, times=[0, 1])), market(), 2),
    ],
)
def test_limits(contract, model, value):
    assert fin.price(contract, model).value == pytest.approx(value, abs=1e-10)


@pytest.mark.parametrize("on", [None, fin.Average()])
def test_greeks_without_volatility_continue_those_with_little(on):
    call = fin.Call(90, 2, on=on)
    limit, near = (fin.price(call, market(volatility=s, dividend_yield=0.02)) for s in (0, 0.005))
    for name in ("value", *GREEKS):
        assert getattr(limit, name) == pytest.approx(getattr(near, name), rel=1e-5, abs=1e-4), name


def test_gamma_on_the_kink_of_an_expired_option_is_not_a_number():
    quote = fin.price(fin.Call([100, 99.999], 0), market())
    assert quote.delta == pytest.approx([0.5, 1])
    assert np.isnan(quote.gamma[0])
    assert quote.gamma[1] == pytest.approx(0, abs=1e-6)


def test_zero_strike():
    assert fin.price(fin.Call(0, 1), market()).value == pytest.approx(100, abs=1e-4)
    assert fin.closed_form(fin.Call(0, 1), market()).delta == pytest.approx(1)


def test_a_table_of_options_in_every_state():
    book = pd.DataFrame(
        {
            "spot": [100, 100, 70, 100, 90, 100],
            "strike": pd.array([100, 110, 100, 120, 95, 105], dtype="Int64"),
            "expiry": [1, 0, 1, 1, 0.25, 2],
            "volatility": np.array([0.25, 0.25, 0.25, 0, 0.5, 0.125], dtype=np.float32),
        },
        index=list("abcdef"),
    )

    def quote(rows):
        put = fin.Put(rows.strike, rows.expiry, barrier=fin.KnockIn(lower=np.int32(80), rebate=1))
        model = market(rows.spot, rows.volatility, dividends=[fin.Dividend(0.5, amount=2)])
        return fin.price(put, model, tol=1e-5)

    together, apart = quote(book), [quote(row) for row in book.itertuples()]
    assert type(apart[0].value) is float
    assert together.error.shape == (6,)
    assert together.value == pytest.approx([one.value for one in apart], abs=2e-5)
    for greek in GREEKS:
        alone = [getattr(one, greek) for one in apart]
        assert getattr(together, greek) == pytest.approx(alone, rel=1e-3, abs=1e-5)


def test_arrays_broadcast():
    calls, model = fin.Call([[90], [110]], 1), market([95, 100, 105], [0.01, 0.2, 0.4])
    assert fin.price(calls, model).value == pytest.approx(
        fin.closed_form(calls, model).value, abs=1e-4
    )
    assert fin.price(calls, model).vega.shape == (2, 3)
    assert fin.price(fin.Call([], 1), market()).delta.shape == (0,)


def test_a_ladder_of_spots():
    model = market(np.linspace(60, 150, 10))
    assert fin.price(CALL, model).value == pytest.approx(
        fin.closed_form(CALL, model).value, abs=1e-4
    )


def test_a_tolerance_out_of_reach_is_refused():
    with pytest.raises(pb.SolverError):
        fin.price(fin.Put(100, 1, exercise=AMERICAN), market(), tol=1e-10, budget=1e5)


def test_a_refusal_names_the_place_in_the_users_own_arrays():
    puts = fin.Put([90, 100, 110], [[0], [1]], exercise=AMERICAN)
    with pytest.raises(pb.SolverError, match="The option at index 1, 2: tol = 1e-10") as refusal:
        fin.price(puts, market(), tol=[1e-2, 1e-2, 1e-10], budget=1e5)
    assert refusal.value.member == 5


def local(volatility):
    return fin.price(CALL, fin.LocalVolatility(100, volatility=volatility, rate=0))


OUT, IN = fin.KnockOut(lower=80), fin.KnockIn(lower=80)
BAD = [
    (lambda: market(volatility=-0.2), "volatility must be zero or more; got -0.2"),
    (lambda: market(volatility=[0.2, np.nan]), "volatility must be finite; got nan at index 1"),
    (lambda: market(volatility=fin.Curve([1], [-0.1])), "volatility must be zero or more"),
    (lambda: market(volatility=S), "volatility may hold only symbols named t"),
    (lambda: local(0.3 - 20 / (S + 10)), r"negative .* at S = "),
    (lambda: local(lambda s, time: 0.3 - 20 / (s + 10)), r"volatility\(.*\) is negative"),
    (lambda: market(volatility=lambda s, time: 0.2), r"must take the arguments \(t\)"),
    (lambda: fin.price(CALL, market(rate=lambda time: np.nan)), "rate .* is not finite"),
    (lambda: market(0), "spot must be positive"),
    (lambda: market("100"), "spot must be a number"),
    (lambda: market(pd.Series([100, None], dtype="Int64")), "spot must be"),
    (lambda: market(rate=None), "rate must be a number"),
    (lambda: market(rate=sp.Symbol("r")), "substitute numbers for r"),
    (lambda: market(dividends=[(0.5, 2)]), r"dividends\[0\] must be Dividend"),
    (lambda: fin.Dividend(np.nan, amount=2), "time must be finite"),
    (lambda: fin.Dividend(1, fraction=3), "fraction must be between 0 and 1"),
    (lambda: fin.Curve([2, 1], [0.1, 0.2]), "must increase"),
    (lambda: fin.Curve([1, 2], [0.1]), "as many values as times"),
    (lambda: heston(correlation=-1.1), "correlation must be between -1 and 1"),
    (lambda: heston(variance=-0.1), "variance must be zero or more"),
    (lambda: kou(up_decay=1), "up_decay must be above 1"),
    (lambda: pair(volatility=[0.2]), "one entry for each"),
    (lambda: pair(spot=100), "spot must be a sequence"),
    (lambda: pair([100] * 3, [0.2] * 3, -0.9), "correlation must give a symmetric, positive"),
    (lambda: fin.Call(-1, 1), "strike must be zero or more"),
    (lambda: fin.Call(True, 1), "strike must be a number"),
    (lambda: fin.Put(100, -1), "expiry must be zero or more"),
    (lambda: fin.Put(100, np.timedelta64(30, "D")), "expiry must be a number"),
    (lambda: fin.Put(100, 1, exercise="american"), r"exercise must be American\(...\) or"),
    (
        lambda: fin.Put(100, 1, exercise=fin.American(2)),
        "start of exercise, 2, is after the expiry",
    ),
    (lambda: fin.Put(100, 1, exercise=fin.Bermudan([30, 60])), "60, is after the expiry"),
    (lambda: fin.KnockOut(lower=[80, 120], upper=110), "crossed: lower, 120.* at index 1"),
    (lambda: fin.KnockIn(), "needs lower=, upper= or both"),
    (lambda: fin.KnockOut(lower=80, times=[]), "at least one time"),
    (lambda: fin.price(fin.Call([1, 2], 1), market([1, 2, 3])), r"strike \(2,\), spot \(3,\)"),
    (lambda: fin.price(market(), CALL), "Give a contract"),
    (lambda: fin.price(CALL, market(), tol=0), "tol must be positive"),
    (lambda: fin.price(CALL, market()).error_of("vanna"), "quantity must be one of"),
    (lambda: fin.problem(replace(CALL, barrier=IN), market()), "no single Problem"),
    (lambda: fin.closed_form(CALL, heston()), "no closed form"),
    (lambda: fin.closed_form(replace(CALL, exercise=AMERICAN), market()), "no closed form"),
    (
        lambda: fin.implied_volatility(CALL, market(), 4.8),
        "price = 4.8 is outside the no-arbitrage",
    ),
    (lambda: fin.implied_volatility(CALL, market(), [10, 100]), "at index 1 is outside"),
    (lambda: fin.implied_volatility(fin.Put(100, 1), market(), 96), "from 0 to 95.12"),
    (lambda: fin.implied_volatility(fin.Call(100, 0), market(), 1), "expiry must be positive"),
    (
        lambda: fin.implied_volatility(fin.DigitalCall(100, 1), market(), 1.2),
        "price = 1.2 is outside",
    ),
    (lambda: fin.implied_volatility(CALL, heston(), 10), "not supported"),
]


@pytest.mark.parametrize(("action", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input(action, message):
    with pytest.raises(pb.ProblemError, match=message):
        action()


@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (fin.Put(100, 1, exercise=AMERICAN, barrier=IN), market()),
        (fin.DigitalPut(100, 1, exercise=AMERICAN), market()),
        (fin.Put(100, 1, on=fin.Average()), heston()),
        (fin.Put(100, 1, on=fin.Average()), market(rate=fin.Curve([1], [0.1]))),
        (fin.Put(100, 1, on=fin.Average(), exercise=AMERICAN), market()),
        (fin.Put(100, 1, on=fin.Maximum()), market()),
        (fin.Put(100, 1, on=fin.Maximum(), barrier=OUT), pair()),
        (fin.Put(100, 1, on=fin.Basket([1, 1, 1])), pair()),
        (fin.Put(100, 1, on=fin.Minimum()), pair([100] * 4, [0.2] * 4)),
        (fin.Put(100, 1), pair()),
        (fin.Put(100, 1, barrier=OUT), kou(volatility=0)),
    ],
)
def test_unsupported_pairs_say_so(contract, model):
    with pytest.raises(pb.ProblemError, match="not supported"):
        fin.price(contract, model)
