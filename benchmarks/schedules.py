"""Contracts with many dates or pillars, written so that the last release runs them too."""

import time

import numpy as np
import sympy as sp
from harness import race

import parabolix as pb
from parabolix import finance as fin


def dividends(volatility, tol):
    paid = [fin.Dividend(0.1 + k / 4, amount=0.8) for k in range(40)]
    market = fin.BlackScholes(100, volatility=volatility, rate=0.05, dividends=paid)
    return fin.price(fin.Call(100, 10, exercise=fin.American()), market, tol=tol).value


def pillars(volatility, tol):
    times = np.arange(1, 121) / 12
    market = fin.BlackScholes(
        100,
        volatility=fin.Curve(times, volatility + 0.05 * np.sin(times)),
        rate=fin.Curve(times, 0.04 + 0.012 * np.sqrt(times) / (1 + times)),
    )
    return fin.price(fin.Put(100, 10), market, tol=tol).value


def barrier(volatility, tol):
    call = fin.Call(100, 1, barrier=fin.KnockOut(lower=90, times=np.arange(1, 253) / 252))
    return fin.price(call, fin.BlackScholes(100, volatility=volatility, rate=0.05), tol=tol).value


def swaption_solver(volatility):
    """Hull–White on a flat curve, in the short rate's deviation x. Each date has its formula."""
    x, t = sp.symbols("x t")
    V, a, sigma, rate = sp.Function("V")(x, t), 0.1, volatility / 25, 0.05

    def bond(date, maturity):
        B = (1 - np.exp(-a * (maturity - date))) / a
        convexity = sigma**2 * (1 - np.exp(-2 * a * date)) / (4 * a) * B**2
        return np.exp(-rate * (maturity - date) - convexity) * sp.exp(-B * x)

    def swap(date):
        return 1 - bond(date, 30) - 0.05 * sum(bond(date, k) for k in range(date + 1, 31))

    drift = sigma**2 * (1 - sp.exp(-2 * a * t)) / (2 * a) - a * x
    equation = V.diff(t) + sigma**2 / 2 * V.diff(x, 2) + drift * V.diff(x) - (rate + x) * V
    events = [pb.Event(date, sp.Max(V, swap(date))) for date in range(1, 30)]

    def solve(tol):
        line = {x: (-sp.oo, sp.oo)}
        problem = pb.Problem(equation, time=(t, 0, 29), domain=line, terminal=0, events=events)
        return pb.solve(problem, tol=tol / 10, region={x: 0})(0)

    return solve


CASES = {
    "American call, 40 dividends": dividends,
    "European put, curves of 120 pillars": pillars,
    "Barrier with 252 dates": barrier,
    "Hull–White Bermudan, 29 formulas: `Problem` and first solve": swaption_solver,
}


def report(name):
    """Prints the time with new numbers on every call, and the gap to a tenth of the tolerance."""
    price, fresh = CASES[name], iter(0.25 + 1e-12 * np.arange(10**6))
    if price is swaption_solver:
        dividends(0.25, 1.0)  # Which loads the kernels.
        solve, start = swaption_solver(0.25), time.perf_counter()
        value = solve(1e-4)
        print(time.perf_counter() - start, abs(value - solve(1e-5)))
    else:
        ((seconds, value),) = race(lambda: price(next(fresh), 1e-4), seconds=1, rounds=3)
        print(seconds, abs(value - price(0.25, 1e-5)))
