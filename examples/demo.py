"""Prices a European put from its equation, and prints the error against the closed form."""

import math
from statistics import NormalDist

import sympy as sp

import parabolix as pb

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
    return price


if __name__ == "__main__":
    main()
