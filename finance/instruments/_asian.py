"""Options on the average, by the reduction of Rogers and Shi to one dimension.

Their variable, (strike − the average accrued)/spot, is swept along by a drift that outweighs its
diffusion. Here it is followed along that drift: x starts at the strike over the expected average,
and V_t + ½σ²(x − a(t))² V_xx = 0, where a(t) is the share of that expectation accrued by time t.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

import parabolix as pb
from parabolix.finance._statement import Reading, Statement, Terms, handle, parameters_of
from parabolix.finance.instruments._contracts import Contract
from parabolix.finance.instruments._curves import t
from parabolix.finance.instruments._models import BlackScholes
from parabolix.finance.instruments._numbers import Numbers, template

x, carry, worth, expiry = sp.symbols("x carry average_worth expiry")
_SMALL_CARRY = 1e-3
"""Below this, series take the place of quotients that tend to 0/0."""


@lru_cache(maxsize=32)
def _problem(sign: int | sp.Symbol, variance: sp.Expr) -> pb.Problem:
    V, share = sp.Function("V")(x, t), t / expiry
    accrued = sp.Piecewise(
        (
            share + share * (share - 1) * carry * (6 + carry * (2 * share - 1)) / 12,
            carry**2 < _SMALL_CARRY**2,
        ),
        ((sp.exp(carry * share) - 1) / (sp.exp(carry) - 1), True),
    )
    payoff = worth * sp.Max(sign * (1 - x), 0)
    return pb.Problem(
        V.diff(t) + variance / 2 * (x - accrued) ** 2 * V.diff(x, 2),
        time=(t, 0, expiry),
        domain={x: (0, sp.oo)},
        terminal=payoff,
        boundary={x: (pb.Dirichlet(payoff.subs(x, 0)), None)},
    )


def mean_growth(total: Numbers) -> Numbers:
    """The mean of exp(total·s) for s from 0 to 1."""
    from scipy.special import exprel

    return exprel(total)


def state_average(contract: Contract, model: BlackScholes) -> tuple[Statement, Reading]:
    spot, span, drift = model.spot, contract.expiry, model.rate - model.dividend_yield
    total = drift * span
    expected = spot * mean_growth(total)
    point = contract.strike / expected
    values = {expiry.name: span, carry.name: total}
    values[worth.name] = expected * np.exp(-model.rate * span)
    sign = template(contract, values)._sign if np.ndim(contract._sign) else contract._sign
    problem = _problem(sign, template(model, values)._variance())

    def terms(quantity: str, _: tuple[int, ...]) -> Terms:
        def by_log_spot(weight: Numbers) -> Terms:
            return [(weight, ()), (-weight * point, (x,))]

        by_drift: Terms = [(span, (carry,)), *by_log_spot(span * _mean_time(total))]
        readings: dict[str, Any] = {
            "value": [(1.0, ())],
            "delta": by_log_spot(1 / spot),
            "gamma": [((point / spot) ** 2, (x, x))],
            "theta": [(1.0, (t,)), (model.dividend_yield, ()), (drift * point, (x,))],
            "vega": [(1.0, (handle(model.volatility, "volatility"),))],
            "rho": [(-span, ()), *by_drift],
            "dividend_yield": [(-weight, symbols) for weight, symbols in by_drift],
        }
        chosen: Terms = readings[quantity]
        return chosen

    return Statement(problem, parameters_of(problem, values), {x: point}), terms


def _mean_time(total: Numbers) -> Numbers:
    """The derivative of the logarithm of `mean_growth`."""
    small = np.abs(total) < _SMALL_CARRY
    safe = np.where(small, 1.0, total)
    return np.where(small, 0.5 + total / 12, -1 / np.expm1(-safe) - 1 / safe)
