"""Implied volatilities of calls and puts that need no search on grids laid to a tolerance.

Far from the money a price falls like exp(−d²/2). The solver's absolute tolerance would have to be
absurdly small there, but the volatility that Black's formula gives the price converges quickly.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

import parabolix as pb
from parabolix.finance._arguments import entries_of
from parabolix.finance._pricing import sketched
from parabolix.finance._rows import OptionRows
from parabolix.finance.calibration._bounds import black_deviation
from parabolix.finance.instruments._contracts import Contract
from parabolix.finance.instruments._curves import Curve, integral, is_constant
from parabolix.finance.instruments._models import Diffusion
from parabolix.finance.instruments._numbers import Floats, Numbers, changed, taken

FAR = 1e-5
"""A price below this share of the spot lies in a far wing."""
NOTHING = 1e-50
"""And below this share, beyond the reach of any grid."""
_COARSEST, _FINEST = 128, 8192
_ROUNDS = 6
_ROUGH = 1e-3
"""The first round's accuracy, as a share of the volatility."""
_DRIFT = 0.1
"""The relative error of a step, which takes Black's volatility as proportional to the model's."""


def _extremes(term: Any) -> tuple[Numbers, Numbers]:
    if is_constant(term):
        return term, term
    if isinstance(term, Curve) or (isinstance(term, pb.Table) and term.kind != "cubic"):
        return min(entries_of(term)), max(entries_of(term))
    return -np.inf, np.inf


@np.errstate(all="ignore")
def black_error(contract: Contract, model: Diffusion, deviation: Floats) -> Floats:
    """A bound on the error of Black's volatility under `BlackScholes`; it may be infinite."""
    expiry, error = contract.expiry, np.zeros(deviation.shape)
    if contract.on:
        return error + np.inf
    if contract.exercise:
        (low_r, high_r), (low_q, high_q) = _extremes(model.rate), _extremes(model.dividend_yield)
        # Exercise earns at most this share of the strike a year, and only while in the money.
        put, call = (
            np.maximum(a, 0) - np.minimum(b, 0) for a, b in ((high_r, low_q), (high_q, low_r))
        )
        gain = np.where(contract._sign > 0, call, put)
        drift = np.maximum(high_r - low_q, high_q - low_r) * expiry + deviation**2 / 2
        distance = contract._sign * np.log(contract.strike / model.spot)
        d = (distance - drift) / deviation
        # Far out, the chance of that lasts 2/d² of the option's life.
        bound = 2 * gain * np.sqrt(expiry) / d**3 * (distance + drift) / (distance - drift)
        error += np.where(gain == 0, 0.0, np.where(d > 5, bound, np.inf))
    for paid in model.dividends:
        matters = (paid.amount > 0) | ((paid.fraction > 0) & bool(contract.exercise))
        error += np.where(matters & (paid.time <= expiry), np.inf, 0.0)
    return error


def wing_volatilities(
    contract: Contract, model: Diffusion, forward: Floats, deviation: Floats, tol: float
) -> Floats:
    """The volatilities that give the prices Black's `deviation`; NaN where grids do not tell."""
    target = deviation / np.sqrt(contract.expiry)
    volatility, members = target.copy(), np.arange(target.size)
    found = np.full(target.size, np.nan)
    for attempt in range(_ROUNDS):
        terms, market = taken(
            (contract, changed(model, volatility=volatility)), found.shape, members
        )
        # Cash dividends put the start far off, and then a rough step comes first.
        is_rough = attempt == 0 and bool(model.dividends or contract.on)
        allowed = _ROUGH * target[members] if is_rough else np.full(members.size, tol / 2)
        reached = _black_volatilities(terms, market, forward[members], allowed)
        step = volatility[members] * (target[members] / reached - 1)
        volatility[members] += step
        is_done = (abs(step) * _DRIFT <= tol / 2) & (not is_rough)
        found[members[is_done]] = volatility[members[is_done]]
        if not (members := members[~is_done & np.isfinite(step)]).size:
            break
    return found


def _black_volatilities(
    contract: Contract, model: Diffusion, forward: Floats, allowed: Floats
) -> Floats:
    """Black's volatilities of the model's prices, by Romberg's method on doubling grids."""
    found, members = np.full(forward.size, np.nan), np.arange(forward.size)
    earlier: list[Floats] = []
    intervals = _COARSEST
    while members.size and intervals <= _FINEST:
        terms, market = taken((contract, model), found.shape, members)
        rows = OptionRows(members.shape, on_error="nan")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pb.AccuracyWarning)
            prices = sketched(terms, market, rows, intervals, ()).value
        prices *= np.exp(integral(market.rate, terms.expiry))
        deviation = black_deviation(forward[members], terms.strike, prices)
        row = [np.where(prices > 0, deviation / np.sqrt(terms.expiry), np.nan)]
        for order, before in enumerate(earlier[:2], 1):
            row.append(row[-1] + (row[-1] - before) / (4**order - 1))
        is_done = np.zeros(members.size, bool)
        if len(earlier) > 1:
            # The change is the coarser result's error, and the finer one's is a fraction of that.
            is_done = abs(row[-1] - earlier[-1]) <= 2 * allowed[members]
        found[members[is_done]] = row[-1][is_done]
        members, earlier, intervals = members[~is_done], [x[~is_done] for x in row], 2 * intervals
    return found
