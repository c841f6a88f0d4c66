"""The no-arbitrage range of calls and puts, and a first guess at their implied volatility."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parabolix.finance.instruments._certain import CertainPath, after_dividends
from parabolix.finance.instruments._contracts import American, Bermudan, Contract
from parabolix.finance.instruments._curves import Curve, integral
from parabolix.finance.instruments._models import Diffusion
from parabolix.finance.instruments._numbers import Numbers, changed

DEVIATIONS = (1e-4, 12.0)
"""The range of volatility·√expiry that is searched."""
_SAMPLES = 33
_HALVINGS = 44


def _with_all_chance(contract: Contract, model: Diffusion) -> tuple[Contract, Diffusion]:
    """The spot is then almost surely near zero, where it pays no cash dividends."""
    is_call = contract._sign > 0
    dividends = tuple(changed(dividend, amount=0.0) for dividend in model.dividends)
    market = changed(model, spot=model.spot * is_call, dividends=dividends)
    return changed(contract, strike=contract.strike * (1 - is_call)), market


def exact_limits(contract: Contract, model: Diffusion) -> tuple[float, float]:
    """One option's value without chance, and with all the chance there can be."""
    pairs = (contract, model), _with_all_chance(contract, model)
    least, most = (CertainPath(terms, market).value([market.spot]) for terms, market in pairs)
    return least, most


class _Sampled(NamedTuple):
    """The best payoff at some times along the certain path, and how much more may lie between."""

    value: Numbers
    slack: Numbers
    forward: Numbers


def _sampled(contract: Contract, model: Diffusion) -> _Sampled:
    expiry, exercise, last = contract.expiry, contract.exercise, np.max(contract.expiry)
    terms = (model.rate, model.dividend_yield)
    knots = [time for term in terms if isinstance(term, Curve) for time in term.times]
    chances = exercise.times if isinstance(exercise, Bermudan) else ()
    opens = exercise.start if isinstance(exercise, American) else expiry
    paid = {dividend.time for dividend in model.dividends}
    dates = np.unique([*np.linspace(0, last, _SAMPLES), *knots, *chances, *paid])
    to_expiry = [integral(term, expiry) for term in terms]
    spot, before, best, slack = model.spot, [0.0, 0.0], 0.0, 0.0
    for date in dates[dates <= last].tolist():
        pairs = zip(terms, to_expiry, strict=True)
        now = [np.where(date < expiry, integral(term, date), end) for term, end in pairs]
        interest, dividend = (a - b for a, b in zip(now, before, strict=True))
        spot, before = spot * np.exp(interest - dividend), now
        # Between dates the discounted payoff is a sum of two exponentials.
        slack = np.maximum(slack, (interest**2 * contract.strike + dividend**2 * spot) / 4)
        spots = [spot] if isinstance(exercise, American) else []
        if date in paid:
            spot = np.where(date <= expiry, after_dividends(model, spot, date), spot)
        is_open = (date >= opens) | (date in chances)
        for level in (*spots, spot):
            payoff = np.exp(-now[0]) * contract._sign * (level - contract.strike)
            best = np.maximum(best, payoff * is_open)
    may_miss = contract.on is not None or np.any((opens > 0) & (opens < expiry))
    return _Sampled(best, np.inf if may_miss else slack * isinstance(exercise, American), spot)


class Range(NamedTuple):
    """For many options at once. Each limit may be too low by up to `slack`."""

    least: Numbers
    most: Numbers
    slack: Numbers
    forward: Numbers


def rough_limits(contract: Contract, model: Diffusion) -> Range:
    least, most = _sampled(contract, model), _sampled(*_with_all_chance(contract, model))
    return Range(least.value, most.value, least.slack + most.slack, least.forward)


def black_vega(forward: Numbers, strike: Numbers, deviation: Numbers) -> Numbers:
    """The derivative of a European option's undiscounted price by volatility·√expiry."""
    small, large = np.minimum(forward, strike), np.maximum(forward, strike)
    d = np.log(np.maximum(small, 1e-300) / large) / deviation + deviation / 2
    return small * np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi)


def black_deviation(forward: Numbers, strike: Numbers, time_value: Numbers) -> Numbers:
    """The volatility·√expiry that gives a European option this undiscounted time value."""
    from scipy.special import ndtr  # Slow to import.

    small, large = np.minimum(forward, strike), np.maximum(forward, strike)
    distance = np.log(np.maximum(small, 1e-300) / large)
    low, high = DEVIATIONS
    deviation, factor = np.sqrt(low * high), (high / low) ** 0.25
    for _ in range(_HALVINGS):
        d = distance / deviation + deviation / 2
        is_dear = small * ndtr(d) - large * ndtr(d - deviation) > time_value
        deviation, factor = deviation * np.where(is_dear, 1 / factor, factor), factor**0.5
    return deviation
