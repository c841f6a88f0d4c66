"""`calibrate` recovers the models that made the quotes, and says when it has not."""

import runpy
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from shared.common import t
from shared.oracles import bates_call

import parabolix as pb
from parabolix import finance as fin

matplotlib.use("Agg")
AMERICAN = fin.American()
FLAT = fin.BlackScholes(100, volatility=0.3, rate=0.04)
START = replace(FLAT, volatility=0.15)
CHAIN = fin.Option(["p", "p", "c", "c"], [85, 95, 105, 120], [[0.5], [1.5]])
PRICES = fin.closed_form(CHAIN, FLAT).value


def test_numbers():
    truth = replace(FLAT, spot=103.0, dividend_yield=0.02)
    prices = fin.closed_form(CHAIN, truth).value
    fit = fin.calibrate(CHAIN, START, prices, fit=["volatility", "spot", "dividend_yield"])
    assert fit.converged
    found = fit.model.spot, fit.model.volatility, fit.model.dividend_yield
    assert found == pytest.approx((103, 0.3, 0.02), rel=1e-4, abs=5e-5)
    exact = fin.closed_form(CHAIN, fit.model).value - prices
    assert fit.price_residuals == pytest.approx(exact, abs=1e-3)


def test_one_quote():
    put = fin.Put(100, 1, exercise=AMERICAN)
    fit = fin.calibrate(put, START, 10.0, "volatility")
    assert fit.model.volatility == pytest.approx(fin.implied_volatility(put, START, 10), abs=1e-4)


def test_weights_and_residuals_where_the_model_cannot_fit():
    smile, weights = np.array([0.34, 0.31, 0.29, 0.28]), np.array([[1, 4, 2, 0], [3, 1, 1, 5]])
    prices = fin.closed_form(CHAIN, replace(FLAT, volatility=smile)).value
    fit = fin.calibrate(CHAIN, START, prices, ["volatility"], weights=100 * weights)
    candidates = np.linspace(0.28, 0.34, 601)[:, None, None]
    errors = fin.closed_form(CHAIN, replace(FLAT, volatility=candidates)).value - prices
    best = candidates.flat[((weights * errors) ** 2).sum(axis=(1, 2)).argmin()]
    assert fit.converged
    assert fit.model.volatility == pytest.approx(best, abs=5e-4)
    expected = np.where(weights, fit.model.volatility - smile, np.nan)
    assert fit.volatility_residuals == pytest.approx(expected, abs=1e-4, nan_ok=True)


def test_a_curve_and_dividends():
    def market(volatilities, amounts):
        paid = [
            fin.Dividend(time, amount=a) for time, a in zip((0.1, 0.6, 1.2), amounts, strict=True)
        ]
        return replace(FLAT, volatility=fin.Curve(times, volatilities), dividends=paid)

    times, volatilities, amounts = (
        np.array([0.25, 0.5, 1, 1.5]),
        [0.35, 0.2, 0.3, 0.25],
        [1, 2, 0.5],
    )
    chain = fin.Option(["p", "p", "c"], [90, 100, 105], times[:, None], exercise=AMERICAN)
    prices = fin.price(chain, market(volatilities, amounts)).value
    fit = fin.calibrate(chain, market([0.2] * 4, [0] * 3), prices, ["volatility", "dividends"])
    assert fit.converged
    assert fit.model.volatility.values == pytest.approx(volatilities, abs=3e-4)
    assert [paid.amount for paid in fit.model.dividends] == pytest.approx(amounts, abs=5e-3)


def test_a_few_uneven_quotes_are_not_taken_for_noise():
    times, truth = [0.25, 0.5, 1, 2], [0.4, 0.2, 0.3, 0.15]
    calls = fin.Call(100, times)
    prices = fin.price(calls, replace(FLAT, volatility=fin.Curve(times, truth))).value
    start = replace(FLAT, volatility=pb.Table(times, [0.2] * 4, "step"))
    fit = fin.calibrate(calls, start, prices, ["volatility"])
    assert fit.model.volatility.values == pytest.approx(truth, abs=2e-4)


def test_more_pillars_than_the_quotes_can_fix():
    puts, times = fin.Put([90, 100, 110], [[0.5], [2]], exercise=AMERICAN), np.arange(1, 13) / 4
    start = replace(FLAT, volatility=fin.Curve(times, [0.0] * 12))
    fit = fin.calibrate(puts, start, fin.price(puts, FLAT).value, ["volatility"])
    assert fit.converged
    assert fit.model.volatility.values == pytest.approx([0.3] * 12, abs=3e-3)


def test_heston_from_fourier_prices():
    truth = {
        "variance": 0.05,
        "mean_reversion": 1.8,
        "long_variance": 0.07,
        "vol_of_vol": 0.5,
        "correlation": -0.65,
    }
    strikes, expiries = np.array([[90, 100, 110], [75, 100, 130]]), np.array([[0.3], [2]])
    prices = np.vectorize(bates_call)(100, strikes, expiries, *truth.values(), 0.03)
    start = fin.Heston(100, rate=0.03, **dict(zip(truth, (0.04, 1, 0.04, 0.3, -0.3), strict=True)))
    fit = fin.calibrate(fin.Call(strikes, expiries), start, prices, list(truth))
    assert fit.converged
    assert {name: getattr(fit.model, name) for name in truth} == pytest.approx(truth, rel=1e-2)


KNOTS = np.linspace(70, 130, 7), np.array([0.25, 0.5, 1])
SURFACE = 0.25 * (KNOTS[0][:, None] / 100) ** -0.6 + 0.03 * KNOTS[1]
QUOTED = fin.Put(
    100 + np.linspace(-22, 12, 10) * KNOTS[1][:, None] ** 0.5, KNOTS[1][:, None], exercise=AMERICAN
)


def local(values):
    surface = pb.Table(KNOTS, values, ("linear", "step"))
    return fin.LocalVolatility(100, volatility=surface, rate=0.04)


@pytest.fixture(scope="module")
def fair():
    return fin.price(QUOTED, local(SURFACE), tol=2e-4).value


def surface_from(prices, **options):
    fit = fin.calibrate(QUOTED, local(np.full((7, 3), 0.2)), prices, ["volatility"], **options)
    assert fit.converged
    return fit, abs(fit.model.volatility.values - SURFACE)[2:5].max()


def test_a_surface(fair):
    fit, distance = surface_from(fair)
    assert abs(fit.volatility_residuals).max() < 2e-4
    assert distance < 2e-3


def test_noise_is_smoothed_away_unless_that_is_forbidden(fair):
    noisy = fair + np.random.default_rng(0).uniform(-0.05, 0.05, fair.shape)
    (smooth, near), (rough, far) = surface_from(noisy), surface_from(noisy, smoothness=1e-6)
    assert near < 0.015 < far
    assert rough.price_residuals.std() < smooth.price_residuals.std() < 0.05


def test_a_bound_holds_and_is_named():
    prices = fin.closed_form(CHAIN, replace(FLAT, dividend_yield=-0.01)).value
    model = replace(FLAT, dividends=[fin.Dividend(0.2, amount=1)])
    fit = fin.calibrate(CHAIN, model, prices, ["dividends"])
    assert 0 <= fit.model.dividends[0].amount < 1e-3
    assert "At a bound: dividends" in fit.message


@pytest.mark.parametrize(
    ("contract", "model", "options", "cause"),
    [
        (CHAIN, replace(FLAT, volatility=2.0), {"max_iterations": 1}, "still improving"),
        (
            fin.Call([170, 200], 0.5),
            replace(FLAT, volatility=0.01),
            {"fit": "rate"},
            "hardly depend",
        ),
    ],
)
def test_a_fit_that_has_not_converged_says_so(contract, model, options, cause):
    prices = fin.closed_form(contract, FLAT).value
    with pytest.warns(pb.AccuracyWarning, match=f"has not converged: .*{cause}"):
        fit = fin.calibrate(contract, model, prices, **{"fit": "volatility"} | options)
    assert fit.converged is False
    assert "NOT converged" in repr(fit)
    assert "not converged" in fit.plot().get_title()
    pyplot.close("all")


def test_bad_quotes_are_named_or_left_out():
    calls = fin.Option("c", [90, 100, 110, 100, 60], [1, 1, 1, -0.5, 1])
    good = fin.closed_form(fin.Call([90, 110], 1), FLAT).value
    prices = pd.Series([good[0], None, good[1], 3, 20], index=list("abcde"))
    with pytest.raises(pb.ProblemError, match=r"\(row 'e'\) is outside the no-arbitrage"):
        fin.calibrate(calls, START, prices, ["volatility"], weights=[1, 0, 1, 0, 1])
    with pytest.warns(fin.FailureWarning, match="3 of 5 options failed, and are left out"):
        fit = fin.calibrate(calls, START, prices, ["volatility"], on_error="nan")
    assert fit.model.volatility == pytest.approx(0.3, abs=1e-4)
    assert np.isnan(fit.price_residuals).tolist() == [False, True, False, True, True]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fit": ["vol"]}, "fit must name arguments of this BlackScholes, which are spot, rate"),
        ({"fit": []}, "fit must name"),
        ({"fit": ["dividends"]}, "dividends must start as"),
        ({"model": replace(FLAT, volatility=0.2 + t)}, "volatility must start as"),
        ({"model": replace(FLAT, volatility=[0.2] * 4)}, "the same for all the quotes"),
        ({"prices": [1, 2, 3]}, r"prices \(3,\)"),
        ({"prices": np.where(PRICES > 10, np.nan, PRICES)}, "at index 1, 2 is missing"),
        ({"weights": -1}, "weights must be zero or more"),
        ({"weights": 0}, "no usable quote"),
        ({"smoothness": -1}, "smoothness must be zero or more"),
        ({"max_iterations": 0}, "max_iterations must be a whole number"),
    ],
)
def test_bad_input(changes, message):
    given = {"contract": CHAIN, "model": START, "prices": PRICES, "fit": ["volatility"]}
    with pytest.raises(pb.ProblemError, match=message):
        fin.calibrate(**given | changes)


def test_the_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "option_chain.py"))
    quotes, fit, risk = script["main"]().values()
    pyplot.close("all")
    assert "synthetic" in capsys.readouterr().out
    assert (tmp_path / "option_chain.png").exists()
    assert quotes.index[quotes.implied.isna()].tolist() == [3, 17, 44]
    assert fit.converged
    assert abs(fit.model.volatility.values - script["true_surface"]())[3:6].max() < 0.015
    # No option depends on the volatility after its expiry.
    assert ((risk.loc["vega per point"] > 0) == np.triu(np.ones((4, 4), bool))).all(axis=None)
