"""Curves, dividends and chains, beside QuantLib and beside the last release.

Usage: real_market.py [folder in which the last release is installed]
"""

import itertools
import os
import sys

import numpy as np
import QuantLib as ql
from harness import PEAK, cheapest, duration, in_fresh_process, race, row, table
from markets import AMERICAN_PUT, chain, in_quantlib, real_market
from schedules import CASES
from shared.peers import pricer

from parabolix import finance as fin

AMERICAN = fin.American()
PUT = fin.Put(100, 1, exercise=AMERICAN)


def volatilities():
    """New on every call, and so close to 0.25 that the true prices stay."""
    return (0.25 + 1e-14 * k for k in itertools.count())


def beside_quantlib():
    grid = cheapest(lambda grid: pricer(*in_quantlib(grid)), AMERICAN_PUT, 1e-4)
    quote, fresh = ql.SimpleQuote(0.25), volatilities()
    theirs, kinds = pricer(*in_quantlib(grid, quote)), (fin.Call, fin.Put)
    contracts = [kind(*chain(), exercise=AMERICAN) for kind in kinds]
    truth = np.array([fin.price(each, real_market(), tol=2e-6).value for each in contracts])

    def peer():
        quote.setValue(next(fresh))
        return theirs() - AMERICAN_PUT

    def price(*greeks):
        found = fin.price(PUT, real_market(next(fresh)), tol=1e-4)
        return [getattr(found, name) for name in ("value", *greeks)][0] - AMERICAN_PUT  # noqa: RUF015

    def prices():
        return [fin.price(each, real_market(next(fresh))).value for each in contracts] - truth

    def implied():
        pairs, market = zip(contracts, truth, strict=True), real_market(0.3 + next(fresh))
        return np.array([fin.implied_volatility(each, market, p) for each, p in pairs]) - 0.25

    contestants = {
        "QuantLib, American put on {} × {}".format(*grid): peer,
        "American put to 1e-4": price,
        "The same with five Greeks": lambda: price("delta", "gamma", "theta", "vega", "rho"),
        "1000 calls and puts to 1e-4": prices,
        "Their implied volatilities to 1e-5": implied,
    }
    results = race(*contestants.values(), seconds=10)
    table("Real market", "Time", "Largest error", "QuantLib's time over this")
    for name, (time, errors) in zip(contestants, results, strict=True):
        row(name, duration(time), f"{np.abs(errors).max():.1e}", f"{results[0][0] / time:.3g}")


def beside_release(folder):
    table("Long schedules", "Time", "Error", "Release 0.1", "Error", "Speed-up")
    for name in CASES:
        code = f"import schedules; schedules.report({name!r})"
        now, error = in_fresh_process(code)[1]
        then, earlier = in_fresh_process(code, env=os.environ | {"PYTHONPATH": folder})[1]
        row(
            name,
            duration(now),
            f"{error:.0e}",
            duration(then),
            f"{earlier:.0e}",
            f"{then / now:.0f}×",
        )


def scaling():
    table("Size", "Pillars", "Barrier dates", "Members")
    for count in (100, 1000):
        times = np.arange(1, count + 1) / count
        curved = fin.BlackScholes(100, volatility=0.25, rate=fin.Curve(times, 0.04 + times / 100))
        barrier = fin.Call(100, 1, barrier=fin.KnockOut(lower=90, times=times))
        puts = fin.Put(80 + 40 * times, 1, exercise=AMERICAN)
        pairs = (PUT, curved), (barrier, real_market()), (puts, real_market())
        timed = race(*(lambda pair=pair: fin.price(*pair, tol=1e-3).value for pair in pairs))
        row(count, *(duration(time) for time, _ in timed))
    many = "fin.Put(np.linspace(80, 120, 100_000), 1, exercise=fin.American())"
    seconds, (peak,) = in_fresh_process(
        f"from markets import *; fin.price({many}, real_market()); {PEAK}"
    )
    print(f"\n100,000 American puts to 1e-4: {duration(seconds)} and {peak:.0f} MB.")


if __name__ == "__main__":
    beside_quantlib()
    scaling()
    for folder in sys.argv[1:]:
        beside_release(folder)
