"""Prices a put from its equation and a chain on a real market, and prints their errors."""

import math
import time
from statistics import NormalDist

import numpy as np
import sympy as sp

import parabolix as pb
from parabolix import finance as fin

S, t, r, sigma, K, T = sp.symbols("S t r sigma K T")
V = sp.Function("V")(S, t)
PUT = pb.Problem(
    sp.Eq(V.diff(t) + sigma**2 * S**2 / 2 * V.diff(S, 2) + r * S * V.diff(S), r * V),
    time=(t, 0, T),
    domain={S: (0, sp.oo)},
    terminal=sp.Max(K - S, 0),
)
MARKET = {r: 0.05, sigma: 0.25, K: 100, T: 1}
TOL = 1e-6


def closed_form(spot):
    deviation = MARKET[sigma] * math.sqrt(MARKET[T])
    strike_today = MARKET[K] * math.exp(-MARKET[r] * MARKET[T])
    d1, cdf = math.log(spot / strike_today) / deviation + deviation / 2, NormalDist().cdf
    return strike_today * cdf(deviation - d1) - spot * cdf(-d1)


def price_a_chain():
    pillars = np.array([1 / 12, 0.25, 0.5, 1, 2])
    market = fin.BlackScholes(
        100,
        volatility=0.25,
        rate=fin.Curve(pillars, 0.04 + 0.005 * np.sqrt(pillars)),
        dividends=[fin.Dividend(0.1 + quarter / 4, amount=0.8) for quarter in range(8)],
    )
    chain = fin.Put(np.linspace(80, 120, 21), pillars[1:, None], exercise=fin.American())
    print("\nAmerican puts on a rate curve with quarterly dividends, to 1e-4.", flush=True)
    # No closed form exists, so a far finer solve stands in. It also compiles what a batch needs.
    finer = fin.price(chain, market, tol=5e-6).value
    start = time.perf_counter()
    prices = fin.price(chain, market, tol=1e-4).value
    print(
        f"{prices.size} prices in {1e3 * (time.perf_counter() - start):.0f} ms. The largest error "
        f"is {np.abs(prices - finer).max():.1e}, against the same chain to 5e-6."
    )


def main():
    print(PUT)
    print(f"Solving for {MARKET} to {TOL:g}; a first run also compiles the kernels.", flush=True)
    price = pb.solve(PUT, MARKET, region={S: (80, 120)}, tol=TOL)
    print(f"\n{'S':>5} {'Parabolix':>12} {'closed form':>12} {'error':>9}")
    for spot in (80, 90, 100, 110, 120):
        found, known = price(spot), closed_form(spot)
        print(f"{spot:5} {found:12.8f} {known:12.8f} {found - known:9.1e}")
    work = price.statistics
    print(
        f"\nEstimated error {price.error:.1e}. The finest grid has {price.nodes[0].size} nodes, "
        f"and {work.compiled_steps} of its {work.steps} steps ran in the compiled loop."
    )
    price_a_chain()
    return price


if __name__ == "__main__":
    main()
