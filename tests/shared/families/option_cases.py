"""Seeded random options, with references that solve no PDE."""

import mpmath
import numpy as np
import QuantLib as ql
import sympy as sp

import parabolix as pb
from shared.common import BLACK_SCHOLES, K, S, T, q, r, sigma, t
from shared.peers import process, vanilla

H, side = sp.symbols("H side")
PAYOFF = sp.Max(side * (S - K), 0)


def option(payoff, domain=(0, sp.oo), **more):
    return pb.Problem(BLACK_SCHOLES, time=(t, 0, T), domain={S: domain}, terminal=payoff, **more)


PROBLEMS = {
    "European": option(PAYOFF),
    "digital": option(sp.Piecewise((10, side * (S - K) > 0), (0, True))),
    "down-and-out": option(PAYOFF, (H, sp.oo), boundary={S: (pb.Dirichlet(0), None)}),
    "up-and-out": option(PAYOFF, (0, H), boundary={S: (None, pb.Dirichlet(0))}),
    "American": option(PAYOFF, obstacle=PAYOFF),
}
FAMILIES = ["European", "digital", "barrier", "American"]


def paid_between(spot, low, high, stock, cash, v):
    """The value of stock·S + cash, paid if S ends between low and high."""
    deviation, drift = v[sigma] * mpmath.sqrt(v[T]), (v[r] - v[q]) * v[T]

    def chance(shift):
        a, b = (
            (mpmath.log(spot / x) + drift) / deviation + shift
            if 0 < x < np.inf
            else np.inf * (1 if x == 0 else -1)
            for x in (low, high)
        )
        return mpmath.ncdf(a) - mpmath.ncdf(b) if b < 0 else mpmath.ncdf(-b) - mpmath.ncdf(-a)

    forward = stock * spot * mpmath.exp(drift) * chance(deviation / 2)
    return mpmath.exp(-v[r] * v[T]) * (forward + cash * chance(-deviation / 2)) if low < high else 0


def closed_form(name, spot, v):
    low, high = (v[K], np.inf) if v[side] > 0 else (0, v[K])
    amounts = (0, 10) if name == "digital" else (v[side], -v[side] * v[K])
    with mpmath.workdps(40):
        spot = mpmath.mpf(spot)
        if H not in v:
            return float(paid_between(spot, low, high, *amounts, v))
        low, high = (max(low, v[H]), high) if name == "down-and-out" else (low, min(high, v[H]))
        image = (v[H] / spot) ** (2 * (v[r] - v[q]) / v[sigma] ** 2 - 1)
        direct, mirrored = (
            paid_between(s, low, high, *amounts, v) for s in (spot, v[H] ** 2 / spot)
        )
        return float(direct - image * mirrored)


def american(spot, v, tol):
    """QuantLib's fixed-point method at two resolutions; None where they disagree or it refuses."""
    contract = vanilla(v[K], round(v[T] * 365), call=v[side] > 0, american=True)
    prices = []
    for nodes, iterations in ((24, 16), (48, 24)):
        scheme = ql.QdFpLegendreTanhSinhScheme(2 * nodes + 1, iterations, nodes, 1e-11)
        contract.setPricingEngine(
            ql.QdFpAmericanEngine(process(spot, v[r], v[q], v[sigma]), scheme)
        )
        try:
            prices.append(contract.NPV())
        except RuntimeError:
            return None
    return prices[1] if abs(prices[1] - prices[0]) < 0.05 * tol else None


def draw(seed):
    """The family, problem, parameters, spot, tolerance and true value of one case."""
    random, family = np.random.default_rng(seed), FAMILIES[seed % 4]
    tol = 10.0 ** -(3 + seed // 4 % 4)
    while True:
        v = {
            sigma: np.exp(random.uniform(np.log(0.01), np.log(1.5))),
            T: round(np.exp(random.uniform(0, np.log(30 * 365)))) / 365,
            r: random.uniform(-0.03, 0.12),
            q: random.choice([0.0, random.uniform(-0.01, 0.08)]),
            K: 100.0,
            side: random.choice([-1.0, 1.0]),
        }
        width = min(v[sigma] * v[T] ** 0.5 + abs(v[r] - v[q]) * v[T], 0.8)
        spot = 100 * np.exp(random.uniform(-1, 1) * random.choice([width, 3 * width, 0.7]))
        name = random.choice(["down-and-out", "up-and-out"]) if family == "barrier" else family
        if family == "barrier":
            v[H] = spot * np.exp(
                (1 if name == "up-and-out" else -1) * width * random.uniform(0.02, 2)
            )
        truth = american(spot, v, tol) if family == "American" else closed_form(name, spot, v)
        if truth is not None:
            return family, PROBLEMS[name], v, spot, tol, truth
