"""Volatilities from tiny prices, from prices that rise and fall, and from poor starts."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import norm

import parabolix as pb
from parabolix import finance as fin

AMERICAN = fin.American()
TRUTH = fin.BlackScholes(100, volatility=0.3, rate=0.04)
START = replace(TRUTH, volatility=0.15)


def black(sign, spot, strike, expiry):
    deviation, owed = 0.3 * np.sqrt(expiry), strike * np.exp(-0.04 * expiry)
    d = np.log(spot / owed) / deviation + deviation / 2
    return sign * (spot * norm.cdf(sign * d) - owed * norm.cdf(sign * (d - deviation)))


def test_an_unrounded_chain():
    strikes, expiries = np.linspace(50, 160, 40), np.geomspace(2 / 365, 2, 10)[:, None]
    signs = np.where(strikes < 100, -1, 1)
    prices = black(signs, 100, strikes, expiries)
    assert prices.min() < 1e-200
    chain = fin.Option(np.where(signs < 0, "p", "c"), strikes, expiries)
    assert abs(fin.implied_volatility(chain, START, prices) - 0.3).max() < 1e-5
    # Early exercise adds least where the price is least, and can only lower the volatility.
    found = fin.implied_volatility(replace(chain, exercise=AMERICAN), START, prices)
    assert abs(found - 0.3)[prices < 1e-20].max() < 2e-5
    assert found.max() < 0.3 + 1e-5


def test_an_unrounded_chain_in_the_money():
    strikes = np.linspace(60, 99, 400)
    prices = black(1, 100, strikes, 7 / 365)
    found = fin.implied_volatility(fin.Call(strikes, 7 / 365), START, prices)
    has_time_value = black(-1, 100, strikes, 7 / 365) > 1e-8
    assert np.all((abs(found - 0.3) < 1e-5) | ((found == 0) & ~has_time_value))


@pytest.mark.parametrize(("kind", "sign"), [(fin.Put, -1), (fin.Call, 1)])
def test_tiny_prices_under_a_cash_dividend(kind, sign):
    """The reference integrates Black's formula over the spot on the dividend's date."""

    def exact(strike):
        def density(z):
            spot = 100 * np.exp((0.04 - 0.045) * 0.04 + 0.3 * 0.2 * z) - 2
            return norm.pdf(z) * black(sign, spot, strike, 0.06)

        return np.exp(-0.04 * 0.04) * quad(density, -20, 20, epsabs=0, points=range(-10, 11))[0]

    strikes = 98 * np.exp(sign * np.array([4, 6, 9, 11]) * 0.3 * 0.1**0.5)
    prices = [exact(strike) for strike in strikes]
    assert prices[-1] < 1e-25
    model = replace(START, dividends=[fin.Dividend(0.04, amount=2)])
    found = fin.implied_volatility(kind(strikes, 0.1), model, prices)
    assert found == pytest.approx([0.3] * 4, abs=1e-5)
    assert fin.implied_volatility(kind(strikes[-1], 0.1), model, 1e-80) == 0


def test_a_premium_for_early_exercise_is_kept_in_a_wing():
    put = fin.Put(100 * np.exp(-1.3), 1, exercise=AMERICAN)
    quoted = fin.price(put, TRUTH, tol=1e-9).value
    assert quoted < 1e-4
    assert fin.implied_volatility(put, START, quoted) == pytest.approx(0.3, abs=1e-5)
    assert fin.implied_volatility(replace(put, exercise=None), START, quoted) > 0.3 + 3e-5


def test_tiny_digitals():
    strikes = np.array([150, 250, 400])
    prices = np.exp(-0.004) * norm.cdf((np.log(100 / strikes) - 0.0005) / (0.3 * 0.1**0.5))
    model = replace(START, rate=fin.Curve([0.05, 1], [0.02, 0.06]))
    found = fin.implied_volatility(fin.DigitalCall(strikes, 0.1), model, prices)
    assert found == pytest.approx([0.3] * 3, abs=1e-5)


@pytest.mark.parametrize("dividends", [[], [fin.Dividend(0.1)]], ids=["formula", "solved"])
@pytest.mark.parametrize(("start", "root"), [(0.05, 1.6145), (0.2, 1.6145), (5, 1.7468)])
def test_a_digital_near_its_highest_price(start, root, dividends):
    digital = fin.DigitalCall(65, 218 / 365, cash=100)
    model = fin.BlackScholes(28, volatility=start, rate=0, dividends=dividends)
    assert fin.implied_volatility(digital, model, 9.70) == pytest.approx(root, abs=6e-5)
    with pytest.raises(pb.ProblemError, match=r"outside the range .* nearest is about 9\.[67]"):
        fin.implied_volatility(digital, model, 9.75)


@pytest.mark.parametrize(
    ("contract", "sign"),
    [(fin.Put(100, 1, barrier=fin.KnockOut(lower=80)), -1), (fin.DigitalPut(140, 1), 1)],
)
def test_a_price_near_a_peak_or_a_trough(contract, sign):
    def exact(volatility):
        return fin.closed_form(contract, replace(TRUTH, volatility=volatility)).value

    turn = minimize_scalar(lambda v: sign * exact(v), bounds=(0.05, 2)).x
    root = 0.98 * turn
    other = brentq(lambda v: exact(v) - exact(root), turn, 3)
    for start, expected in ((turn / 4, root), (4 * turn, other)):
        model = replace(TRUTH, volatility=start, dividends=[fin.Dividend(0.5)])
        found = fin.implied_volatility(contract, model, exact(root), tol=1e-4)
        assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("start", [0.01, 0.04, 2.9, 20])
@pytest.mark.parametrize(
    "chain",
    [
        fin.Call([80, 100, 120], 1),
        fin.Call([170, 200], 0.5),
        fin.Put([100, 110, 120], 1, barrier=fin.KnockOut(lower=75)),
    ],
)
def test_a_fit_from_a_poor_start(chain, start):
    prices = fin.closed_form(chain, TRUTH).value
    fit = fin.calibrate(chain, replace(TRUTH, volatility=start), prices, "volatility")
    assert fit.converged
    assert fit.model.volatility == pytest.approx(0.3, abs=1e-4)


@pytest.mark.parametrize("start", [0.01, 20])
def test_a_surface_from_a_poor_start(start):
    chain = fin.Call([80, 100, 120], [[0.5], [1]])
    surface = pb.Table(([80, 120], [0.5, 1]), np.full((2, 2), start))
    model = fin.LocalVolatility(100, volatility=surface, rate=0.04)
    fit = fin.calibrate(chain, model, fin.closed_form(chain, TRUTH).value, "volatility")
    assert fit.model.volatility.values == pytest.approx(np.full((2, 2), 0.3), abs=1e-4)
