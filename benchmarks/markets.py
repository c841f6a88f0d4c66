"""A market as users have it, with a curve and dividends, for Parabolix and for QuantLib."""

import numpy as np
import QuantLib as ql

from parabolix import finance as fin

PILLAR_DAYS = np.array([7, 30, 60, 90, 180, 270, 360, 540, 720, 1080, 1800, 3600])
DIVIDEND_DAYS = [36, 126, 216, 306]
AMERICAN_PUT = 9.345488
"""At the money and for one year, with the volatility 0.25."""


def forward_rates(times):
    return 0.04 + 0.012 * np.sqrt(times) / (1 + times)


def curve(times=PILLAR_DAYS / 360):
    return fin.Curve(times, forward_rates(times))


def real_market(volatility=0.25):
    dividends = [fin.Dividend(days / 360, amount=0.8) for days in DIVIDEND_DAYS]
    return fin.BlackScholes(100, volatility=volatility, rate=curve(), dividends=dividends)


def chain():
    """The strikes and expiries of 500 options, in the shape (10, 50)."""
    return np.linspace(80, 120, 50), np.arange(72, 721, 72)[:, None] / 360


def in_quantlib(grid, volatility=0.25, strike=100.0, days=360, call=False):
    """An American option and its engine."""
    today, year = ql.Settings.instance().evaluationDate, ql.Actual360()
    rates = forward_rates(PILLAR_DAYS / 360).tolist()
    dates = [today, *(today + int(day) for day in PILLAR_DAYS)]
    if not isinstance(volatility, ql.Quote):
        volatility = ql.SimpleQuote(volatility)
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        ql.YieldTermStructureHandle(ql.ForwardCurve(dates, [rates[0], *rates], year)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), ql.QuoteHandle(volatility), year)
        ),
    )
    paid = ql.DividendVector([today + day for day in DIVIDEND_DAYS], [0.8] * len(DIVIDEND_DAYS))
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, float(strike)),
        ql.AmericanExercise(today, today + days),
    )
    return option, ql.FdBlackScholesVanillaEngine(process, paid, grid[1], grid[0] + 1)
