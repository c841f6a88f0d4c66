"""Slips of shape and unit in market data, and numbers written as text."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from shared.common import t, u, x

import parabolix as pb
from parabolix import finance as fin

MARKET = fin.BlackScholes(100, volatility=0.3, rate=0.04)
START = replace(MARKET, volatility=0.2)
STRIKES = np.array([80, 90, 100, 110, 120])
CHAIN = fin.Call(STRIKES, 1)
PRICES = fin.closed_form(CHAIN, MARKET).value


@pytest.mark.parametrize(
    ("chain", "prices"),
    [
        (CHAIN, PRICES[:, None]),
        (CHAIN, pd.DataFrame({"price": PRICES})),
        (fin.Call(STRIKES[:, None], 1), PRICES),
        (fin.Call(STRIKES, np.ones((5, 1))), PRICES),
    ],
)
def test_a_column_against_a_row(chain, prices):
    with pytest.raises(pb.ProblemError, match="one entry for each option"):
        fin.calibrate(chain, START, prices, "volatility")
    with pytest.raises(pb.ProblemError, match="would meet the options of other rows"):
        fin.implied_volatility(chain, START, prices, on_error="nan")


def test_a_fit_repeats_no_quote():
    with pytest.raises(pb.ProblemError, match="one entry for each option"):
        fin.calibrate(CHAIN, START, 10.0, "volatility")
    with pytest.raises(pb.ProblemError, match=r"weights must have at most .* \(5, 1\)"):
        fin.calibrate(CHAIN, START, PRICES, "volatility", weights=np.ones((5, 1)))


def test_two_sides_of_a_chain_are_no_slip():
    sides = fin.closed_form(CHAIN, replace(MARKET, volatility=[[0.29], [0.31]])).value
    expected = np.repeat([[0.29], [0.31]], 5, axis=1)
    assert fin.implied_volatility(CHAIN, START, sides) == pytest.approx(expected, abs=1e-5)
    fit = fin.calibrate(CHAIN, START, sides, "volatility", weights=np.ones(5))
    assert fit.volatility_residuals == pytest.approx(fit.model.volatility - expected, abs=1e-4)
    assert 0.299 < fit.model.volatility < 0.301


@pytest.mark.parametrize("weight", [np.nan, np.inf, -1, "-"])
@pytest.mark.parametrize("price", [np.nan, 20.0])
def test_a_row_with_a_bad_weight_is_left_out(price, weight):
    prices, weights = [*PRICES[:2], price, *PRICES[3:]], [1, 1, weight, 1, 1]
    with pytest.warns(fin.FailureWarning, match="1 of 5"):
        fit = fin.calibrate(CHAIN, START, prices, "volatility", weights=weights, on_error="nan")
    assert fit.model.volatility == pytest.approx(0.3, abs=1e-4)
    with pytest.raises(pb.ProblemError, match="at index 2"):
        fin.calibrate(CHAIN, START, prices, "volatility", weights=weights)


@pytest.mark.parametrize(
    ("make", "times", "values", "message"),
    [
        (fin.Curve.from_discount_factors, [0.5, 1], [97.5, 95.1], "index 0 .* in percent"),
        (fin.Curve.from_discount_factors, [1, 30], [0.95, 22.3], "index 1 .* in percent"),
        (fin.Curve.from_discount_factors, [0.5, 1], [0.04, 0.05], "means a rate beyond"),
        (fin.Curve.from_discount_factors, [182, 365], [0.975, 0.951], "Times are in years"),
        (fin.Curve.from_zero_rates, [0.5, 1], [3.5, 4], "in percent"),
        (fin.Curve.from_implied_volatilities, [0.5, 1], [20, 22], "in percent"),
    ],
)
def test_a_curve_in_the_wrong_unit(make, times, values, message):
    with pytest.raises(pb.ProblemError, match=message):
        make(times, values)


def test_unusual_curves_are_kept():
    times = np.array([1, 50])
    negative = fin.Curve.from_discount_factors(times, np.exp(0.01 * times))
    assert negative.values == pytest.approx([-0.01] * 2)
    assert fin.Curve.from_implied_volatilities([1 / 365], [8]).values == pytest.approx([8])
    with pytest.warns(pb.AccuracyWarning, match="in percent"):
        assert fin.Curve.from_zero_rates([1], [1.3]).values == pytest.approx([1.3])


@pytest.mark.parametrize(
    "slip", [{"rate": 4}, {"dividend_yield": fin.Curve([1, 2], [2, 3])}, {"volatility": [20, 25]}]
)
def test_a_model_in_percent_is_doubted(slip):
    with pytest.warns(pb.AccuracyWarning, match=rf"A {next(iter(slip))} of \d+ means \d+00%"):
        fin.price(fin.Put(100, 0.01), replace(MARKET, **slip), tol=1e-2)


INDEX, ON_INDEX = fin.BlackScholes(10_000, volatility=0.2, rate=0), fin.Call(10_000, 1)


@pytest.mark.parametrize(
    "text", ["1,250.00", " $1,250.00 ", "1.250,00", "1 250,00 €", "1'250", "1250,0", "1250"]
)
def test_a_price_as_text(text):
    for given in (text, [text], pd.Series([text], dtype="string")):
        found = fin.implied_volatility(ON_INDEX, INDEX, given, on_error="nan")
        assert fin.closed_form(ON_INDEX, replace(INDEX, volatility=found)).value == pytest.approx(
            1250
        )


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["900", "1,250"], "ambiguous: its comma"),
        (["900,50", "1.250"], "ambiguous: its point"),
        (["900", "1,25.00"], "not a number"),
    ],
)
def test_text_that_is_no_clear_price(texts, cause):
    with pytest.raises(pb.ProblemError, match=f"at index 1, which is {cause}"):
        fin.implied_volatility(ON_INDEX, INDEX, texts)
    with pytest.warns(fin.FailureWarning, match=f"index 1 is '{texts[1]}', which is {cause}"):
        found = fin.implied_volatility(ON_INDEX, INDEX, texts, on_error="nan")
    assert np.isnan(found).tolist() == [False, True]


def test_a_curve_is_a_function_for_solve():
    k, times, values = sp.Function("k"), [0.3, 0.3 + 1 / 365, 0.7], [0.2, 30, 0.6]
    rod = pb.Problem(
        u.diff(t) - k(t) * u.diff(x, 2),
        time=(t, 0, 1),
        domain={x: (0, sp.pi)},
        initial=sp.sin(x),
        boundary={x: (pb.Dirichlet(0), pb.Dirichlet(0))},
    )
    found = pb.solve(rod, {k: fin.Curve(times, values)}, tol=1e-6)(np.pi / 2)
    assert found == pytest.approx(np.exp(-0.06 - 30 / 365 - 0.6 * (0.7 - 1 / 365)), abs=1e-6)


CLEAN = "expiry,type,strike,bid,ask\n2026-02-20,Put,95.0,1.25,1.3\n2026-04-17,Call,105.0,,2.5\n"


@pytest.fixture
def read(tmp_path):
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "option_chain.py"))

    def read(text, encoding="utf-8"):
        (tmp_path / "quotes.csv").write_bytes(text.encode(encoding))
        return script["read_quotes"](tmp_path / "quotes.csv")

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN.replace("\n", ",\n"), "utf-8"),
        (CLEAN.replace("\n", ",\n").replace("ask,", "ask"), "utf-8-sig"),
        (CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n"), "cp1252"),
        ("Quotes in €\n\n" + CLEAN.upper().replace(",", "\t") + "\t\t\n", "utf-16"),
        (CLEAN.replace("2026-02-20", "20-Feb-26").replace(",,", ", #N/A ,"), "utf-8"),
    ],
)
def test_the_examples_file_as_people_save_it(read, text, encoding):
    expected = {
        "expiry": ["2026-02-20", "2026-04-17"],
        "type": ["put", "call"],
        "strike": [95.0, 105.0],
        "bid": [1.25, np.nan],
        "ask": [1.3, 2.5],
    }
    pd.testing.assert_frame_equal(read(text, encoding), pd.DataFrame(expected))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.25", "1,25", "Line 2 .* more cells"),
        ("1.25", '"1,250"', r"bid .*\(row 2\), which is ambiguous"),
        ("2026-04-17", "04/05/2026", r"\(row 3\) is in an ambiguous form"),
        ("strike", "K", "no header with the columns"),
    ],
)
def test_the_example_names_what_it_cannot_read(read, old, new, message):
    with pytest.raises(SystemExit, match=message):
        read(CLEAN.replace(old, new))
