"""Symbols, closed forms and measures that many tests share. No solver code is used here."""

import numpy as np
import sympy as sp
from scipy.special import ndtr

import parabolix as pb

S, x, y, z, t, r, q, sigma, K, T = sp.symbols("S x y z t r q sigma K T")
V = sp.Function("V")(S, t)
u = sp.Function("u")(x, t)
BOOK = {r: 0.05, q: 0.0, sigma: 0.25, K: 100.0, T: 1.0}
CALL, PUT = sp.Max(S - K, 0), sp.Max(K - S, 0)
DIGITAL = sp.Piecewise((1, S > K), (0, True))
BLACK_SCHOLES = V.diff(t) + sigma**2 * S**2 / 2 * V.diff(S, 2) + (r - q) * S * V.diff(S) - r * V
IN_LOG = u.diff(t) + sigma**2 / 2 * u.diff(x, 2) + (r - q - sigma**2 / 2) * u.diff(x) - r * u


def option(payoff, domain=(0, sp.oo), ends=None, **more):
    return pb.Problem(
        BLACK_SCHOLES,
        time=(t, 0, T),
        domain={S: domain},
        terminal=payoff,
        boundary={S: ends},
        **more,
    )


def american(payoff, **more):
    return option(payoff, obstacle=payoff, **more)


def heat(initial=None, ends=None, **more):
    arguments = {
        "equation": sp.Eq(u.diff(t), u.diff(x, 2)),
        "time": (t, 0, sp.Rational(1, 10)),
        "domain": {x: (0, 1)},
        "initial": sp.sin(sp.pi * x) if initial is None else initial,
        "boundary": {x: ends or (pb.Dirichlet(0), pb.Dirichlet(0))},
    }
    return pb.Problem(**arguments | more)


def exact(kind, spot, values=BOOK, order=0):
    """A Black–Scholes "call", "put" or "digital", or its delta or gamma."""
    spot = np.asarray(spot, dtype=float)
    deviation = values[sigma] * np.sqrt(values[T])
    cash, stock = np.exp(-values[r] * values[T]), np.exp(-values[q] * values[T])
    with np.errstate(divide="ignore", invalid="ignore"):
        d1 = np.log(spot * stock / (values[K] * cash)) / deviation + deviation / 2
        d2 = d1 - deviation
        bell = cash * np.exp(-(d2**2) / 2) / np.sqrt(2 * np.pi) / (spot * deviation)
        if kind == "digital":
            return [cash * ndtr(d2), bell, -bell * d1 / (spot * deviation)][order]
        sign = 1 if kind == "call" else -1
        price = sign * (spot * stock * ndtr(sign * d1) - values[K] * cash * ndtr(sign * d2))
        return [price, sign * stock * ndtr(sign * d1), bell * values[K] / spot][order]


def orders(errors):
    """Observed orders from errors on grids that halve."""
    errors = np.abs(errors)
    return np.log2(errors[:-1] / errors[1:])


def assert_order(errors, expected=2.0, within=0.2):
    assert np.abs(orders(errors) - expected).max() < within, (errors, orders(errors))


def worst(a, b):
    return np.abs(a - b).max()
