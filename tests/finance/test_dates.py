"""Dates as feeds write them, dates that differ by rounding, and dates in the past."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import sympy as sp
import xarray as xr
from shared.common import heat, t, u, x

import parabolix as pb
from parabolix import finance as fin

TODAY = "2026-01-05"
MARKET = fin.BlackScholes(100, volatility=0.2, rate=0.05)
NANOSECONDS = np.array(["2026-03-20T16:00"], "datetime64[ns]")


@pytest.mark.parametrize(
    "given",
    [
        *("20-Mar-26", "20MAR26", "20mar2026", "Mar 20 2026", "March 20th, 2026", "20 Mar '26"),
        *("Fri, 20 Mar 2026 16:00:00 GMT", "20MAR26:16:00:00", "Mar 20, 2026 4:00 PM ET"),
        *("2026/03/20 16:00", "2026.3.20", "2026-Mar-20", "20260320.0", "20260320T160000"),
        20260320.0,
        b"2026-03-20",
        pd.Series([20260320.0]),
        xr.DataArray(NANOSECONDS),
        xr.DataArray(NANOSECONDS)[0],
        list(xr.DataArray(NANOSECONDS)),
    ],
    ids=lambda given: given if isinstance(given, str) else type(given).__name__,
)
def test_forms_of_a_date(given):
    assert np.all(fin.years(given, TODAY) == 74 / 365)


def test_a_short_year_is_near_today():
    days = [(date(year, 9, 1) - date(2026, 1, 5)).days for year in (2075, 1999)]
    assert fin.years(["1-Sept-75", "1SEP99"], "5-Jan-26") == pytest.approx(np.divide(days, 365))


@pytest.mark.parametrize(
    ("name", "rule"), [("30/360", ql.Thirty360.BondBasis), ("30e/360", ql.Thirty360.European)]
)
def test_thirty_days_a_month_as_quantlib_counts(name, rule):
    days = ["2026-01-15", "2026-01-30", "2026-01-31", "2026-02-28", "2028-02-29", "2028-03-31"]
    dates = [ql.Date(day, "%Y-%m-%d") for day in days]
    expected = [[ql.Thirty360(rule).yearFraction(a, b) for b in dates] for a in dates]
    assert fin.years(days, np.array(days)[:, None], name) == pytest.approx(np.array(expected))


def test_a_time_of_day_counts_on_request():
    closes = ["2026-01-05 16:00", "5 Jan 2026 4pm", "6-Jan-26 12:30 AM", NANOSECONDS[0]]
    hours = 365 * 24 * fin.years(closes, "2026-01-05T09:30", time_of_day=True)
    assert hours == pytest.approx([6.5, 6.5, 15, 74 * 24 + 6.5])
    start, end = (pd.Timestamp(f"2026-03-0{day} 12:00", tz="America/New_York") for day in (7, 8))
    hours = 365 * 24 * fin.years([end, "8 Mar 2026 16:00 UTC"], start, time_of_day=True)
    assert hours == pytest.approx([23, 23])


@pytest.mark.parametrize(
    ("arguments", "time_of_day", "message"),
    [
        (([TODAY] * 3, [TODAY] * 2), False, r"one for each .* \(2,\) and \(3,\)"),
        (("MAR2026", TODAY), False, "not a valid date"),
        (("Mar-26", TODAY), False, "not a valid date"),
        (("20 Mxr 2026", TODAY), False, "'Mxr' is not the English name of a month"),
        (("03/04/2026 16:00", TODAY), False, "ambiguous"),
        ((20260320.5, TODAY), False, "not a date"),
        ((pd.Series([20260321], dtype="float32"), TODAY), False, "too few digits"),
        ((pd.Series([20260320, None]), TODAY), False, "index 1 is missing"),
        (("2026-03-20T16:00Z", TODAY), True, "all have a time zone"),
        (("2026-03-20 16:00 EST", TODAY), True, "Give an offset"),
        ((TODAY, TODAY, "30/360"), True, "counts whole days"),
    ],
)
def test_bad_dates(arguments, time_of_day, message):
    with pytest.raises(pb.ProblemError, match=message):
        fin.years(*arguments, time_of_day=time_of_day)


ROUNDED = [0.1 * 3, 0.7 - 0.4, np.float32(0.3), np.nextafter(np.float32(0.3), np.float32(0))]
PAIRS = [(0.3, time) for time in ROUNDED] + [(time, 0.3) for time in ROUNDED]


def paying(*times, amount=5):
    return replace(MARKET, dividends=[fin.Dividend(time, amount=amount) for time in times])


@pytest.mark.parametrize(("expiry", "time"), PAIRS)
def test_a_dividend_at_expiry(expiry, time):
    """The put is then one with a higher strike, 6.3709."""
    exact = fin.closed_form(fin.Put(105, 0.3), MARKET).value
    put, model = fin.Put(100, expiry), paying(time)
    assert fin.price(put, model).value == pytest.approx(exact, abs=1e-4)
    assert fin.implied_volatility(put, model, exact) == pytest.approx(0.2, abs=1e-5)
    certain = fin.price(put, replace(model, volatility=0)).value
    assert certain == pytest.approx(105 * np.exp(-0.015) - 100)


def test_rounded_expiries_in_a_chain_a_problem_and_a_fit():
    exact = fin.closed_form(fin.Put(105, 0.3), MARKET).value
    puts, model = fin.Put(100, ROUNDED), paying(0.1 * 3)
    assert fin.price(puts, model).value == pytest.approx([exact] * 4, abs=1e-4)
    problem, parameters, point = fin.problem(puts, model)
    assert pb.solve(problem, parameters, region=point, tol=1e-4)(100) == pytest.approx(exact, 1e-4)
    fit = fin.calibrate(puts, paying(0.1 * 3, amount=1), [exact] * 4, "dividends")
    assert fit.model.dividends[0].amount == pytest.approx(5, abs=1e-3)
    assert fit.model.dividends[0].time == 0.1 * 3


@pytest.mark.parametrize(("expiry", "gap"), [(0.3, 1e-9), (1.0, 1e-9), (np.float32(0.3), 1e-5)])
def test_a_dividend_just_after_expiry_is_not_paid(expiry, gap):
    put = fin.Put(100, expiry)
    found = fin.price(put, paying(float(expiry) + gap)).value
    assert found == pytest.approx(fin.closed_form(put, MARKET).value, abs=1e-4)


@pytest.mark.parametrize(("paid", "time"), PAIRS)
@pytest.mark.parametrize("expiry", [0.3, 0.6])
@pytest.mark.parametrize(
    "terms",
    [
        lambda time: {"exercise": fin.Bermudan([0.1, time])},
        lambda time: {"exercise": fin.American(time)},
        lambda time: {"barrier": fin.KnockOut(lower=97, times=[0.1, time])},
    ],
    ids=["Bermudan", "American", "barrier"],
)
def test_rounding_does_not_change_the_order_on_one_date(terms, expiry, paid, time):
    clean = fin.price(fin.Call(90, expiry, **terms(0.3)), paying(0.3), tol=1e-3).value
    found = fin.price(fin.Call(90, expiry, **terms(time)), paying(paid), tol=1e-3).value
    assert found == pytest.approx(clean, abs=1e-5)


def test_dividends_of_one_date_are_paid_in_the_order_given():
    """Half the spot after 5 is taken leaves half a put struck at 105."""
    paid = [fin.Dividend(0.1 * 3, amount=5), fin.Dividend(0.3, fraction=0.5)]
    found = fin.price(fin.Put(50, 0.3), replace(MARKET, dividends=paid)).value
    assert found == pytest.approx(fin.closed_form(fin.Put(105, 0.3), MARKET).value / 2, abs=1e-4)


def test_daily_dates_summed_in_float32():
    times = np.cumsum(np.full(126, 1 / 252, np.float32))
    found, clean = (
        fin.price(fin.Put(100, 0.5, exercise=fin.Bermudan(each)), MARKET, tol=1e-3).value
        for each in (times, np.arange(1, 127) / 252)
    )
    assert found == pytest.approx(clean, abs=1e-4)


@pytest.mark.parametrize("kind", [fin.Curve, lambda *data: pb.Table(*data, "step")])
def test_a_rounded_pillar_leaves_no_risk_beyond_expiry(kind):
    put = fin.Put(100, np.float32(0.3))
    risk = fin.price(put, replace(MARKET, rate=kind([0.3, 1], [0.05, 0.08]))).gradient()["rate"]
    assert risk[0] == pytest.approx(fin.closed_form(put, MARKET).rho, rel=1e-3)
    assert risk[1] == 0


def test_pillars_on_one_date():
    curve = fin.Curve.from_zero_rates([0.3 - 0.1 * 3, 0.3, np.float32(0.3), 1], [0.04] * 4)
    assert (curve.times, curve.values) == ((0.3, 1), pytest.approx((0.04, 0.04)))
    with pytest.raises(pb.ProblemError, match=r"index 1 .* has the same date"):
        fin.Curve.from_zero_rates([0.3, 0.1 * 3], [0.04, 0.05])


def test_today_by_rounding():
    put = fin.Put(100, 1)
    exact = fin.closed_form(put, replace(MARKET, spot=95)).value
    assert fin.price(put, paying(0.3 - 0.1 * 3)).value == pytest.approx(exact, abs=1e-4)
    for time in (0.3 - 0.1 * 3, 0.1 * 3 - 0.3):
        out = fin.KnockOut(lower=100, rebate=2, times=[time, 0.5])
        assert fin.price(replace(put, barrier=out), MARKET).value == 2


def test_a_past_dividend_is_ignored_and_keeps_its_place():
    put = fin.Put(100, 0.3)
    plain, raised = (fin.closed_form(fin.Put(strike, 0.3), MARKET) for strike in (100, 105))
    assert fin.closed_form(put, paying(-0.1)).value == plain.value
    assert fin.price(put, paying(-0.1)).gradient()["dividends"].tolist() == [0]
    quote = fin.price(put, paying(0.3, -0.1))
    assert quote.value == pytest.approx(raised.value, abs=1e-4)
    by_strike = (raised.value - 100 * raised.delta) / 105
    assert quote.gradient()["dividends"] == pytest.approx([0, by_strike], abs=1e-3)
    fit = fin.calibrate(put, paying(-0.1, 0.3, amount=2), raised.value, "dividends")
    assert [paid.amount for paid in fit.model.dividends] == pytest.approx([2, 5], abs=1e-3)


def test_past_chances_to_exercise_are_gone():
    def value(exercise):
        return fin.price(fin.Put(130, 1, exercise=exercise), MARKET).value

    assert value(fin.Bermudan([-0.5, 0.5])) == value(fin.Bermudan([0.5]))
    assert value(fin.Bermudan([-0.5])) == value(None)
    assert value(fin.American(-0.5)) == pytest.approx(30, abs=1e-4)
    with pytest.raises(pb.ProblemError, match=r"times\[0\] must be zero or more"):
        fin.KnockOut(lower=80, times=[-0.5, 0.5])


def test_a_curve_is_a_function_for_any_problem():
    rate = sp.Function("rate")
    problem = heat(equation=u.diff(t) - u.diff(x, 2) + rate(t) * u)
    solution = pb.solve(problem, {"rate": fin.Curve([0.03, 1], [0.9, 0.2])}, tol=1e-7)
    assert solution(0.5) == pytest.approx(np.exp(-0.1 * np.pi**2 - 0.027 - 0.014), abs=1e-7)
