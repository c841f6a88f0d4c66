"""The volatility at which `price` gives a quoted price."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import parabolix as pb
from parabolix.finance._certain import Path
from parabolix.finance._contracts import Call, Contract, Digital
from parabolix.finance._curves import is_constant
from parabolix.finance._models import Diffusion, LocalVolatility, Model
from parabolix.finance._numbers import (
    Numbers,
    changed,
    common_shape,
    nonnegative,
    position,
    positive,
    taken,
)
from parabolix.finance._pricing import price as price_of
from parabolix.finance._support import check_pair

_DEVIATIONS = (1e-4, 8.0)
"""The range of volatility·√expiry that is searched."""
_RUNG = 1.5


def implied_volatility(
    contract: Contract, model: Model, price: Numbers, *, tol: float = 1e-5
) -> Numbers:
    """The constant `volatility` with which the model gives the contract this price.

    All else in the model stays: curves, dividends and jumps. Its own `volatility` is where the
    search starts, which decides the answer only if several fit, as for a barrier or a digital.

    Args:
        contract: As for `price`.
        model: `BlackScholes`, `Merton` or `Kou`.
        price: The quoted price, or an array of them.
        tol: The absolute error allowed in the volatility.
    """
    check_pair(contract, model)
    if not isinstance(model, Diffusion) or isinstance(model, LocalVolatility):
        raise pb.ProblemError(
            f"An implied volatility under {type(model).__name__} is not supported: it needs "
            "BlackScholes, Merton or Kou."
        )
    if not is_constant(model.volatility):
        raise pb.ProblemError("The model's volatility starts the search, and must be a number.")
    prices, tol = nonnegative("price", price), positive.single("tol", tol)
    positive("expiry", contract.expiry)
    shape = common_shape((contract, model), price=prices)
    found = np.empty(shape)
    for k, index in enumerate(np.ndindex(shape)):
        target = float(np.broadcast_to(prices, shape)[index])
        label = f"price = {target:g}{position(index)}"
        terms, market = taken(contract, shape, k), taken(model, shape, k)
        try:
            found[index] = _invert(terms, market, target, tol, label)
        except pb.SolverError as error:
            raise pb.SolverError(
                f"{label} gives no volatility to within tol = {tol:g}, as the option cannot be "
                f"priced finely enough. {error}"
            ) from error
    return found if shape else float(found)


def _limits(contract: Contract, model: Diffusion) -> tuple[float, float]:
    """Bounds on a convex payoff: its value without chance, and with all the chance there can be."""
    least = Path(contract, model).value([model.spot])
    if not isinstance(contract, Call):
        return least, Path(contract, model).value([0.0])
    # A spot that is almost surely near zero pays no cash dividends.
    dividends = tuple(changed(dividend, amount=0.0) for dividend in model.dividends)
    asset = Path(changed(contract, strike=0.0), changed(model, dividends=dividends))
    return least, asset.value([model.spot])


def _invert(contract: Contract, model: Diffusion, target: float, tol: float, label: str) -> float:
    from scipy.optimize import brentq

    rises = not (contract.barrier or isinstance(contract, Digital))
    room = target
    if rises:
        least, most = _limits(contract, model)
        slack = 1e-13 * max(model.spot, contract.strike)
        if abs(target - least) <= slack and changed(model, volatility=0.0)._is_certain():
            return 0.0
        if not least < target < most - slack:
            raise pb.ProblemError(
                f"{label} is outside the no-arbitrage range, from {least:.10g} to {most:.10g}."
            )
        room = min(target - least, most - target)
    elif target == 0:
        raise pb.ProblemError(f"{label} does not determine a volatility for this contract.")

    def excess(volatility: float, accuracy: float) -> float:
        market = changed(model, volatility=volatility)
        return float(price_of(contract, market, tol=accuracy).value - target)

    accuracy = 1e-4 * room
    rough = cache(lambda volatility: excess(volatility, accuracy))
    low, high = (deviation / math.sqrt(contract.expiry) for deviation in _DEVIATIONS)
    start = min(max(model.volatility or 0.2, low), high)
    bracket = _bracket(rough, start, (low, high), rises)
    if bracket is None:
        raise pb.ProblemError(
            f"{label} is outside the range of prices found for volatilities from {low:.2g} to "
            f"{high:.2g}."
        )
    root = float(brentq(rough, *bracket, rtol=1e-3))

    # Newton's method, on prices as accurate as the slope demands.
    for _ in range(8):
        priced = price_of(contract, changed(model, volatility=root), tol=accuracy)
        step = (priced.value - target) / priced.vega if priced.vega else math.inf
        if not abs(step) < root / 2:
            break
        root, needed = root - step, tol * abs(priced.vega) / 2
        if abs(step) <= max(tol / 2, 1e-2 * math.sqrt(tol * root)) and priced.error <= needed:
            return root
        accuracy = min(accuracy, needed / 2)
    raise pb.SolverError(f"Near {root:.3g} the price hardly changes with the volatility.")


def _bracket(
    excess: Callable[[float], float], start: float, limits: tuple[float, float], rises: bool
) -> Any:
    """Climbs down and up from the start until the sign changes; only one way if the price rises."""
    above = excess(start) > 0
    fronts = {side: start for side in (0, 1) if not rises or side != above}
    while fronts:
        for side, last in list(fronts.items()):
            step = min(last * _RUNG, limits[1]) if side else max(last / _RUNG, limits[0])
            if step == last:
                del fronts[side]
            elif (excess(step) > 0) != above:
                return sorted((last, step))
            else:
                fronts[side] = step
    return None
