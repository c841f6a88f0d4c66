"""A table of quotes as pandas gives it: kinds, dates, curves, bad rows, and results by row."""

import pickle
from dataclasses import replace
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import sympy as sp
import xarray as xr

import parabolix as pb
from parabolix import finance as fin

AMERICAN = fin.American()
MARKET = fin.BlackScholes(100, volatility=0.2, rate=0.05, dividend_yield=0.02)
TODAY = "2026-01-05"


def apart(pricer, kinds, strikes, model=MARKET, **terms):
    pairs = zip(kinds, strikes, strict=True)
    return [pricer(kind(strike, 0.5, **terms), model).value for kind, strike in pairs]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_kinds_as_people_write_them(dtype):
    kinds = pd.Series([" Call ", "p", "PUT", "C"], dtype=dtype, index=[7, 3, 3, 1])
    strikes = pd.Series([90, 95, 105, 110], dtype="Int64")
    chain = fin.Option(kinds, strikes, 0.5)
    exact = apart(fin.closed_form, [fin.Call, fin.Put, fin.Put, fin.Call], strikes)
    assert chain.kind.tolist() == ["call", "put", "put", "call"]
    assert fin.price(chain, MARKET).value == pytest.approx(exact, abs=1e-4)
    assert fin.closed_form(chain, MARKET).value == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize(
    "terms", [{"exercise": AMERICAN}, {"barrier": fin.KnockIn(lower=90)}, {"on": fin.Average()}]
)
def test_an_option_takes_the_other_terms(terms):
    chain = fin.Option(["c", "p"], [95, 105], 0.5, **terms)
    alone = apart(fin.price, [fin.Call, fin.Put], [95, 105], **terms)
    assert fin.price(chain, MARKET).value == pytest.approx(alone, abs=2e-4)


def test_an_option_is_copied_and_pickled():
    chain = fin.Option(pd.Series(["c", "p"], index=["a", "b"]), 100, 1)
    copy = pickle.loads(pickle.dumps(replace(chain, strike=[95, 105], expiry=0.5)))
    exact = apart(fin.closed_form, [fin.Call, fin.Put], [95, 105])
    assert fin.price(copy, MARKET).value == pytest.approx(exact, abs=1e-4)


def test_calls_and_puts_share_a_problem():
    problem, parameters, point = fin.problem(fin.Option(["c", "p"], [95, 105], 0.5), MARKET)
    batch = pb.solve(problem, parameters, region=point, tol=1e-4)
    exact = apart(fin.closed_form, [fin.Call, fin.Put], [95, 105])
    assert batch(100) == pytest.approx(exact, abs=1e-4)


def test_numbers_as_objects_and_categories():
    strikes = pd.Series([Decimal("95"), " 105 "], dtype=object)
    chain = fin.Option(["c", "p"], strikes, pd.Series([0.5, 0.5], dtype="category"))
    exact = apart(fin.closed_form, [fin.Call, fin.Put], [95, 105])
    assert fin.closed_form(chain, MARKET).value == pytest.approx(exact)


DATES = ["2026-03-20", "2028-03-01", "2025-12-31"]
STAMPS = pd.to_datetime(pd.Series(DATES, index=[5, 1, 9]))


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        np.array(DATES),
        [date.fromisoformat(each) for each in DATES],
        np.array(DATES, "datetime64[D]"),
        np.array(DATES, "datetime64[ns]"),
        STAMPS,
        STAMPS.astype("category"),
        pd.DatetimeIndex(STAMPS),
        STAMPS.dt.tz_localize("Asia/Tokyo"),
        (STAMPS + pd.Timedelta(hours=22)).dt.tz_localize("America/New_York"),
        pd.Series([20260320, 20280301, 20251231], dtype="Int64"),
        [" 2026-03-20T16:00:00-04:00 ", "1 Mar 2028", "2025/12/31"],
    ],
)
def test_years_count_days_as_quantlib_does(dates):
    start, ends = ql.Date(TODAY, "%Y-%m-%d"), [ql.Date(each, "%Y-%m-%d") for each in DATES]
    for name, count in (("ACT/365F", ql.Actual365Fixed()), ("act/360", ql.Actual360())):
        expected = [count.yearFraction(start, end) for end in ends]
        assert fin.years(dates, TODAY, name) == pytest.approx(expected, abs=1e-15)


@pytest.mark.parametrize(
    "today", [date(2026, 1, 5), np.datetime64(TODAY), datetime(2026, 1, 5, 15, tzinfo=UTC)]
)
def test_one_date_gives_a_float(today):
    time = fin.years(pd.Timestamp("2027-01-05"), today)
    assert (type(time), time) == (float, 1.0)


def test_curves_give_back_what_they_were_made_from():
    times, rates = np.array([0.25, 1, 2.5]), np.array([0.03, -0.002, 0.045])
    volatilities, factors = np.array([0.3, 0.22, 0.25]), np.exp(-rates * times)
    flat = fin.BlackScholes(100, volatility=volatilities, rate=rates)
    exact = fin.closed_form(fin.Put(105, times), flat).value
    forward = fin.Curve.from_implied_volatilities(pd.Series(times), volatilities)
    for curve in (
        fin.Curve.from_zero_rates(times, rates),
        fin.Curve.from_discount_factors([0, *times], [1, *factors]),
    ):
        model = fin.BlackScholes(100, volatility=forward, rate=curve)
        assert fin.price(fin.Put(105, times), model).value == pytest.approx(exact, abs=1e-4)


@pytest.fixture
def book():
    """Rows b, c, d and e are bad."""
    book = pd.DataFrame(
        {
            "kind": list("cppccp"),
            "strike": [95, 100, 130, 100, 100, 105],
            "expiry": [0.5, 1, 1, -0.1, 1, 0.25],
        },
        index=list("abcdef"),
    )
    good = book.loc[["a", "f"]]
    prices = fin.closed_form(fin.Option(good.kind, good.strike, good.expiry), MARKET).value
    return book.assign(price=pd.array([prices[0], None, 20, 1, 150, prices[1]], dtype="Float64"))


def implied(book, **options):
    chain = fin.Option(book.kind, book.strike, book.expiry)
    return fin.implied_volatility(chain, replace(MARKET, volatility=0.5), book.price, **options)


CAUSES = {"b": "missing", "c": "no-arbitrage", "d": "expired", "e": "no-arbitrage"}


@pytest.mark.parametrize("label", CAUSES)
def test_a_bad_quote_names_its_row(book, label):
    with pytest.raises(pb.ProblemError, match=rf"at index 2 \(row '{label}'\).*{CAUSES[label]}"):
        implied(book.loc[["a", "f", label]])


@pytest.mark.parametrize("dtype", ["Float64", object])
def test_bad_quotes_leave_the_good_ones(book, dtype):
    with pytest.warns(fin.FailureWarning, match="4 of 6 options failed") as caught:
        found = implied(book.astype({"price": dtype}), on_error="nan")
    (warning,) = caught
    assert warning.filename == __file__
    assert found == pytest.approx([0.2, *[np.nan] * 4, 0.2], abs=1e-5, nan_ok=True)
    assert list(warning.message.reasons) == [1, 2, 3, 4]
    for cause, reason in zip(CAUSES.values(), warning.message.reasons.values(), strict=True):
        assert cause in reason


def test_a_spreadsheets_dash_is_a_missing_quote():
    calls, prices = fin.Call([100, 100], 1), pd.Series(["9.227006", "-"])
    with pytest.raises(pb.ProblemError, match="got '-' at index 1"):
        fin.implied_volatility(calls, MARKET, prices)
    with pytest.warns(fin.FailureWarning, match="1 of 2"):
        found = fin.implied_volatility(calls, MARKET, prices, on_error="nan")
    assert found == pytest.approx([0.2, np.nan], abs=1e-5, nan_ok=True)


def test_a_barrier_that_fits_no_volatility_leaves_the_others():
    put = fin.Put(100, 1, barrier=fin.KnockOut(lower=75))
    quoted = fin.closed_form(put, replace(MARKET, volatility=0.3)).value
    with pytest.warns(fin.FailureWarning, match="2 of 3"):
        found = fin.implied_volatility(put, MARKET, [0, quoted, 30], tol=1e-4, on_error="nan")
    assert found == pytest.approx([np.nan, 0.3, np.nan], abs=1e-4, nan_ok=True)


def test_a_solve_that_fails_leaves_the_others():
    puts = fin.Option("p", [90, 100, 110], [[-1], [1]], exercise=AMERICAN)
    with pytest.warns(fin.FailureWarning, match="4 of 6") as caught:
        quote = fin.price(puts, MARKET, tol=[1e-2, 1e-10, 1e-2], budget=1e5, on_error="nan")
    assert len(caught) == 1
    assert list(quote.reasons) == [(0, 0), (0, 1), (0, 2), (1, 1)]
    assert "at index 1, 1: tol = 1e-10" in quote.reasons[1, 1]
    kept = fin.price(fin.Put([90, 110], 1, exercise=AMERICAN), MARKET)
    assert quote.value[1, ::2] == pytest.approx(kept.value, abs=1e-2)
    for found in (quote.value, quote.error, quote.delta, quote.vega, quote.gradient()["rate"]):
        assert np.isnan(found).tolist() == [[True] * 3, [False, True, False]]


def test_a_quote_joins_the_table_it_came_from(book):
    with pytest.warns(fin.FailureWarning):
        quote = fin.price(fin.Option(book.kind, book.strike, book.expiry), MARKET, on_error="nan")
    table = book.join(quote.to_pandas())
    exact = fin.closed_form(fin.Put(105, 0.25), MARKET)
    for name in ("value", "delta", "gamma", "theta", "vega", "rho"):
        assert table.loc["f", name] == pytest.approx(getattr(exact, name), rel=1e-3)
    assert table.reason.notna().tolist() == table.value.isna().tolist() == list(book.expiry < 0)


def test_tables_of_other_shapes():
    grid = fin.closed_form(fin.Call([90, 100, 110], [[0.5], [1]]), MARKET)
    assert grid.to_pandas().value.unstack().to_numpy() == pytest.approx(grid.value)
    pair = fin.CorrelatedAssets((100, 90), volatility=(0.2, 0.3), correlation=0.5, rate=0.05)
    one = fin.closed_form(fin.Call(100, 1, on=fin.Maximum()), pair)
    assert one.to_pandas().loc[0, ["delta_1", "gamma_0_1"]].tolist() == [
        one.delta[1],
        one.gamma[0, 1],
    ]


def test_implied_volatilities_from_a_day_to_ten_years():
    expiry = np.array([[1 / 365], [0.5], [10]])
    volatility = np.array([[0.02, 0.02, 0.02], [0.3, 0.3, 0.3], [3, 3, 1.5]])[..., None]
    distance = np.clip(np.array([-4, -1, 0, 2, 4]) * volatility * expiry**0.5, -2.5, 2.5)
    strike = 100 * np.exp(0.03 * expiry + distance)
    chain = fin.Option([[[["c"]]], [[["p"]]]], strike, expiry)
    prices = fin.closed_form(chain, replace(MARKET, volatility=volatility)).value
    found = fin.implied_volatility(chain, MARKET, prices)
    assert abs(found - volatility).max() < 1e-5


def test_a_tiny_price_is_not_taken_for_none():
    call = fin.Call(200, 0.25)
    quoted = fin.closed_form(call, MARKET).value
    assert quoted < 1e-11
    assert fin.implied_volatility(call, MARKET, quoted) == pytest.approx(0.2, abs=1e-5)


x, t, kappa = sp.symbols("x t kappa")
u, w = sp.Function("u")(x, t), sp.Function("w")(x, t)
WALLS = {x: (pb.Dirichlet(0), pb.Dirichlet(0))}
ROD = {"time": (t, 0, 0.1), "domain": {x: (0, 1)}}
MODE = sp.sin(sp.pi * x)
HEAT = pb.Problem(u.diff(t) - kappa * u.diff(x, 2), **ROD, initial=MODE, boundary=WALLS)


def assert_decays(array, accuracy):
    exact = np.exp(-(np.pi**2) * array.kappa * array.t) * np.sin(np.pi * array.x)
    assert float(abs(array - exact).max()) < accuracy


def test_a_batch_on_one_grid_as_xarray():
    array = pb.solve(HEAT, {kappa: [0.5, 1, 2]}, grid=pb.Uniform(64), save=[0.05]).to_xarray()
    assert array.sizes == {"member": 3, "t": 2, "x": 65}
    assert_decays(array, 1e-3)


def test_a_batch_on_several_grids_as_xarray(tmp_path):
    batch = pb.solve(HEAT, {kappa: [0.5, 2]}, tol=[1e-3, 1e-7])
    batch.to_xarray().to_netcdf(tmp_path / "batch.nc")
    array = xr.load_dataarray(tmp_path / "batch.nc")
    assert array.count("x_index").values.ravel().tolist() == [x.size for x in batch.nodes[0]]
    assert array.error.values == pytest.approx(batch.error)
    assert_decays(array[0], 1e-3)
    assert_decays(array[1], 1e-7)


def test_a_batch_of_systems_as_xarray():
    equations = [each.diff(t) - kappa * each.diff(x, 2) for each in (u, w)]
    problem = pb.Problem(
        equations, **ROD, initial={u: MODE, w: 2 * MODE}, boundary={u: WALLS, w: WALLS}
    )
    data = pb.solve(problem, {kappa: [0.5, 1]}, grid=64).to_xarray()
    assert_decays(data.u, 1e-3)
    assert_decays(data.w / 2, 1e-3)


LABELLED = pd.Series([100, None], index=["x", "y"], dtype="Int64")
BAD = [
    (lambda: fin.Option(["call", "straddle"], 100, 1), "got 'straddle' at index 1"),
    (lambda: fin.Option(pd.Series(["c", None], index=[4, 2]), 100, 1), r"index 1 \(row 2\)"),
    (lambda: fin.Option(1, 100, 1), 'kind must be "call" or "put"'),
    (lambda: fin.Option(["c", "p"], [1, 2, 3], 1), r"kind \(2,\), strike \(3,\)"),
    (lambda: fin.Option("c", LABELLED, 1), r"strike .* at index 1 \(row 'y'\)"),
    (lambda: fin.Option("c", 100, -1), "expiry must be zero or more"),
    (lambda: fin.Option("c", 100, STAMPS), r"got dates.* years\("),
    (lambda: fin.price(fin.Option("c", 100, [1, -1]), MARKET), "index 1: the option has expired"),
    (lambda: fin.problem(fin.Option("c", 100, [1, -1]), MARKET), "has expired"),
    (lambda: fin.price(fin.Call(100, 1), MARKET, on_error="skip"), "on_error must be"),
    (lambda: fin.years("03/04/2026", TODAY), "'03/04/2026' is in an ambiguous form"),
    (lambda: fin.years([TODAY, "3.4.26"], TODAY), "at index 1 is in an ambiguous"),
    (lambda: fin.years(TODAY, "03/04/2026"), "today '03/04/2026' is in an ambiguous"),
    (lambda: fin.years("2026-02-30", TODAY), "not a valid date"),
    (lambda: fin.years(STAMPS.shift(-1), TODAY), r"index 2 \(row 9\) is missing"),
    (lambda: fin.years([46100], TODAY), "46100 at index 0 is not a date"),
    (lambda: fin.years(TODAY, TODAY, "BUS/252"), "convention must be"),
    (
        lambda: fin.Curve.from_discount_factors([1, 2], [0.9, 0]),
        r"pillar at index 1 \(time 2\) must be positive",
    ),
    (lambda: fin.Curve.from_discount_factors([0, 1], [0.9, 0.8]), "must be 1 today"),
    (
        lambda: fin.Curve.from_implied_volatilities([1, 2, 3], [0.2, 0.3, 0.2]),
        r"pillar at index 2 \(time 3\) makes the total variance",
    ),
    (lambda: fin.Curve.from_zero_rates([1, 1], [0.1, 0.1]), "index 1 .* must increase"),
    (lambda: fin.Curve.from_zero_rates([1, 2], LABELLED), "index 1 .* is missing"),
    (lambda: fin.Curve.from_zero_rates([1, 2], [0.1]), "one zero rate for each"),
]


@pytest.mark.parametrize(("action", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input(action, message):
    with pytest.raises(pb.ProblemError, match=message):
        action()
