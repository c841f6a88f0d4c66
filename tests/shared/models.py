"""Merton's and Heston's equations, and that of two assets."""

import sympy as sp

import parabolix as pb
from shared.common import BLACK_SCHOLES, BOOK, CALL, PUT, K, S, T, V, option, r, sigma, t, y

lam, gamma, delta, A, B, v, rho = sp.symbols("lambda gamma delta A B v rho")
MERTON = BOOK | {sigma: 0.15, lam: 0.1, gamma: -0.9, delta: 0.45}
NORMAL = sp.exp(-((y - gamma) ** 2) / (2 * delta**2)) / (delta * sp.sqrt(2 * sp.pi))
MEAN_JUMP = sp.exp(gamma + delta**2 / 2) - 1


def with_jumps(integral, mean_jump=MEAN_JUMP):
    return BLACK_SCHOLES + lam * (integral - V - mean_jump * S * V.diff(S))


LOGNORMAL = with_jumps(sp.Integral(V.subs(S, S * y) * NORMAL.subs(y, sp.log(y)) / y, (y, 0, sp.oo)))
BOOK_PUT = option(
    PUT, (0, 5 * K), (pb.Dirichlet(K * sp.exp(-r * (T - t))), pb.Dirichlet(0))
).replace(equation=LOGNORMAL)


W = sp.Function("W")(A, B, t)


LINEAR = (None, pb.Linear())


def two_assets(payoff, high=500, **more):
    equation = W.diff(t) - 0.02 * W + rho * 0.3 * 0.5 * A * B * W.diff(A, B)
    equation += sum(
        vol**2 / 2 * s**2 * W.diff(s, 2) + 0.02 * s * W.diff(s) for s, vol in ((A, 0.3), (B, 0.5))
    )
    domain, boundary = dict.fromkeys((A, B), (0, high)), dict.fromkeys((A, B), LINEAR)
    return pb.Problem(
        equation, time=(t, 0, 0.75), domain=domain, terminal=payoff, boundary=boundary, **more
    )


MAX_CALL = two_assets(sp.Max(sp.Max(A, B) - 100, 0))


def heston(values, payoff=CALL, leverage=1, **more):
    U = sp.Function("U")(S, v, t)
    kappa, mean, xi, correlation, rate = values
    equation = (
        U.diff(t)
        + leverage**2 * v * S**2 / 2 * U.diff(S, 2)
        + leverage * correlation * xi * v * S * U.diff(S, v)
        + xi**2 * v / 2 * U.diff(v, 2)
        + rate * S * U.diff(S)
        + kappa * (mean - v) * U.diff(v)
        - rate * U
    )
    return pb.Problem(
        equation, time=(t, 0, T), domain={S: (0, sp.oo), v: (0, sp.oo)}, terminal=payoff, **more
    )
