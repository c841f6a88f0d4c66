"""Calibrations to synthetic American quotes, exact and with the noise of a bid–ask spread."""

import sys
import time
from dataclasses import replace
from functools import partial

import numpy as np
from harness import duration, row, table
from markets import curve, in_quantlib, real_market

import parabolix as pb
from parabolix import finance as fin

HALF_SPREAD = 0.0025
"""In volatility. A noisy quote lies anywhere between the bid and the ask, and is in whole cents."""
HESTON = {
    "variance": 0.05,
    "mean_reversion": 1.8,
    "long_variance": 0.07,
    "vol_of_vol": 0.5,
    "correlation": -0.65,
}
HESTON_START = dict(zip(HESTON, (0.03, 1.0, 0.04, 0.3, -0.3), strict=True))


def cpu_time(function):
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def quantlib_solve():
    option, engine = in_quantlib((800, 3200))
    option.setPricingEngine(engine)
    return option.NPV()


def chain(days, count):
    """Puts below the spot and calls above it, out to about two standard deviations."""
    expiries = np.array(days)[:, None] / 360
    strikes = np.round(100 * np.exp(0.22 * np.sqrt(expiries) * np.linspace(-2, 1.6, count)), 1)
    kinds = np.where(strikes < 100, "put", "call")
    return fin.Option(kinds, strikes, expiries, exercise=fin.American())


def with_noise(options, prices, market):
    volatilities = fin.implied_volatility(options, market, prices)
    volatilities += np.random.default_rng(0).uniform(-HALF_SPREAD, HALF_SPREAD, prices.shape)
    return fin.price(options, replace(market, volatility=volatilities)).value.round(2)


def misses(options, model, prices, market):
    """In volatility points, with the model priced afresh."""
    fitted = fin.price(options, model, tol=2e-4).value
    implied = [fin.implied_volatility(options, market, each) for each in (fitted, prices)]
    return 100 * abs(implied[0] - implied[1])


def local_volatility():
    spots, times = (
        100 * np.exp(np.linspace(-0.7, 0.56, 15)),
        np.array([0, 1, 2, 4, 7, 11, 17, 24]) / 12,
    )
    x = np.log(spots / 100)[:, None]
    surface = 0.21 + 0.03 * times / (1 + times) + (0.35 * x**2 - 0.1 * np.tanh(3 * x)) / (1 + times)
    market = real_market()

    def model(values):
        volatility = pb.Table((spots, times), values)
        return fin.LocalVolatility(
            100, volatility=volatility, rate=market.rate, dividends=market.dividends
        )

    options = chain([30, 60, 90, 135, 180, 270, 360, 450, 540, 720], 20)
    # Only there do the quotes say much about the table.
    is_seen = abs(x + 0.03) < 1.5 * 0.22 * np.sqrt(np.maximum(times, 1 / 12))

    def distance(fitted):
        gaps = 100 * abs(fitted.volatility.values - surface)[is_seen]
        return f"{gaps.max():.2g} points, among the strikes"

    start = model(np.full(surface.shape, 0.25))
    return options, model(surface), start, ["volatility"], market, distance


def heston():
    market = fin.BlackScholes(100, volatility=0.25, rate=curve(), dividend_yield=0.01)
    truth = fin.Heston(100, rate=market.rate, dividend_yield=0.01, **HESTON)

    def distance(fitted):
        return f"{max(abs(getattr(fitted, name) / x - 1) for name, x in HESTON.items()):.2%}"

    start = replace(truth, **HESTON_START)
    return chain([45, 90, 180, 360, 720], 8), truth, start, list(HESTON), market, distance


def main(cases):
    table(
        "Model",
        "Quotes",
        "CPU time",
        "In QuantLib solves at 800 × 3200",
        "Steps",
        "Converged",
        "Largest miss of the true prices, in volatility points",
        "Largest error in the parameters",
    )
    for case in cases:
        options, truth, start, names, market, distance = case()
        exact = fin.price(options, truth, tol=2e-4).value
        fin.calibrate(options, truth, exact, names, tol=1e-2)  # It loads the kernels.
        for name, prices in (("exact", exact), ("noisy", with_noise(options, exact, market))):
            peer = min(cpu_time(quantlib_solve)[0] for _ in range(3))
            seconds, fit = cpu_time(partial(fin.calibrate, options, start, prices, names))
            row(
                type(truth).__name__,
                f"{prices.size} {name}",
                duration(seconds),
                f"{seconds / peer:.3g}",
                fit.iterations,
                fit.converged,
                f"{misses(options, fit.model, exact, market).max():.2g}",
                distance(fit.model),
            )


if __name__ == "__main__":
    main(
        [
            case
            for case in (local_volatility, heston)
            if case.__name__ in sys.argv[1:] or not sys.argv[1:]
        ]
    )
