"""The problems that the benchmarks time."""

import sympy as sp

import parabolix as pb

S, A, B, C, v, t, r, q, sigma, K, T = sp.symbols("S A B C v t r q sigma K T")
V = sp.Function("V")(S, t)
BLACK_SCHOLES = V.diff(t) + sigma**2 * S**2 / 2 * V.diff(S, 2) + (r - q) * S * V.diff(S) - r * V
VALUES = {r: 0.05, q: 0.0, sigma: 0.25, K: 100.0, T: 1.0}
EUROPEAN_PUT = pb.Problem(
    BLACK_SCHOLES, time=(t, 0, T), domain={S: (0, sp.oo)}, terminal=sp.Max(K - S, 0)
)
AMERICAN_PUT = EUROPEAN_PUT.replace(obstacle=sp.Max(K - S, 0))
HESTON = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.3, "rho": -0.7}


def heston_call():
    U, (_, kappa, mean, xi, rho) = sp.Function("U")(S, v, t), HESTON.values()
    spread = S**2 * U.diff(S, 2) + 2 * rho * xi * S * U.diff(S, v) + xi**2 * U.diff(v, 2)
    drift = 0.05 * S * U.diff(S) + kappa * (mean - v) * U.diff(v)
    return pb.Problem(
        U.diff(t) + v / 2 * spread + drift - 0.05 * U,
        time=(t, 0, 1),
        domain={S: (0, sp.oo), v: (0, sp.oo)},
        terminal=sp.Max(S - 100, 0),
    )


def call_on_maximum(volatilities=(0.3, 0.5), correlation=0.4):
    assets = dict(zip((A, B, C), volatilities, strict=False))
    W = sp.Function("W")(*assets, t)
    spread = sum(
        (1 if a == b else correlation) * assets[a] * assets[b] * a * b * W.diff(a, b)
        for a in assets
        for b in assets
    )
    return pb.Problem(
        W.diff(t) + spread / 2 + 0.05 * (sum(a * W.diff(a) for a in assets) - W),
        time=(t, 0, 1),
        domain=dict.fromkeys(assets, (0, sp.oo)),
        terminal=sp.Max(sp.Max(*assets) - 100, 0),
    )
