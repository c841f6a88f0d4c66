"""Puts on given grids beside QuantLib, start-up time and memory."""

import os
import tempfile

import numpy as np
import QuantLib as ql
from harness import PEAK, cheapest, compare, comparisons, duration, in_fresh_process, row, table
from problems import AMERICAN_PUT, EUROPEAN_PUT, VALUES, sigma
from shared.peers import pricer, process, vanilla

import parabolix as pb

AMERICAN = 7.974482


def european(volatility=0.25):
    market = process(volatility=volatility)
    return pricer(vanilla(), ql.AnalyticEuropeanEngine(market))()


def theirs(grid, american=False, volatility=0.25, damping=0):
    intervals, steps = grid
    engine = ql.FdBlackScholesVanillaEngine(
        process(volatility=volatility), steps, intervals + 1, damping
    )
    return pricer(vanilla(american=american), engine)


def ours(grid, problem=AMERICAN_PUT):
    return lambda: pb.solve(problem, VALUES, grid=grid[0], steps=grid[1])(100.0)


def with_new_volatilities(grid):
    """Both sides price with a new volatility on every call."""
    quote, volatilities = ql.SimpleQuote(0.25), np.linspace(0.2, 0.3, 50)
    peer = theirs(grid, volatility=quote)

    def mine():
        for volatility in volatilities:
            value = pb.solve(
                EUROPEAN_PUT, VALUES | {sigma: volatility}, grid=grid[0], steps=grid[1]
            )(100.0)
        return value

    def other():
        for volatility in volatilities:
            quote.setValue(volatility)
            value = peer()
        return value

    return mine, other, european(volatilities[-1])


def start_up_and_memory():
    solve = "from problems import *; pb.solve({}, VALUES, grid={}, steps={})(100); " + PEAK
    table("New process", "Time", "Peak memory")

    def report(name, *arguments, **options):
        seconds, (peak,) = in_fresh_process(solve.format(*arguments), **options)
        row(name, duration(seconds), f"{peak:.0f} MB")

    with tempfile.TemporaryDirectory() as cache:
        cold = os.environ | {"NUMBA_CACHE_DIR": cache}
        report("Import and solve, nothing compiled yet", "EUROPEAN_PUT", 200, 50, env=cold)
        report("Import and solve, kernels cached", "EUROPEAN_PUT", 200, 50, env=cold)
    for problem in ("EUROPEAN_PUT", "AMERICAN_PUT"):
        for intervals, steps in ((1000, 100), (1000, 100_000), (10**6, 20)):
            name = f"{problem[:-4].title()} put, {intervals} × {steps}"
            report(name, problem, intervals, steps)


def main():
    comparisons()
    large = (2000, 1000)
    compare("European put, 2000 × 1000", ours(large, EUROPEAN_PUT), theirs(large), european())
    compare("50 European puts, 200 × 50", *with_new_volatilities((200, 50)))
    compare("American put, 2000 × 1000", ours(large), theirs(large, True), AMERICAN)
    mine, peer = (cheapest(side, AMERICAN, 1e-4) for side in (ours, lambda g: theirs(g, True)))
    name = "American put to 1e-4: {} × {} against {} × {}".format(*mine, *peer)
    compare(name, ours(mine), theirs(peer, True), AMERICAN)
    start_up_and_memory()


if __name__ == "__main__":
    main()
