"""The numerical functions that generated code calls, where NumPy and SciPy have none that fits."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import mpmath
import numpy as np

from parabolix.errors import ProblemError

_BREAKS = np.concatenate((-np.geomspace(16, 1 / 64, 11), [0.0], np.geomspace(1 / 64, 16, 11)))
_MOST_TERMS = 10**6


def _integrate(integrand: Callable[..., float], low: Any, high: Any, *arguments: Any) -> Any:
    from scipy.integrate import quad

    def one(start: float, end: float, *rest: float) -> float:
        def finite(y: float) -> float:
            value = integrand(np.float64(y), *rest)
            # Far out, a formula may overflow into inf·0 where the integrand has long vanished.
            return 0.0 if abs(y) > 30 and np.isnan(value) else value

        # On an infinite range the rule would step over a narrow peak, so it gets short pieces.
        infinite = np.isinf(start) or np.isinf(end)
        inside = _BREAKS[(min(start, end) < _BREAKS) & (max(start, end) > _BREAKS) & infinite]
        pieces = pairwise([start, *inside[:: 1 if start < end else -1], end])
        options = {"epsabs": 1e-14, "epsrel": 1e-12, "limit": 400, "full_output": True}
        value, error = np.sum([quad(finite, a, b, **options)[:2] for a, b in pieces], axis=0)
        # The caller's check for NaN says where the integral failed.
        return float(value) if error <= 1e-7 * max(1.0, abs(value)) else np.nan

    return np.vectorize(one, otypes=[float])(low, high, *arguments)


def _series(is_product: bool, term: Callable[[Any], Any], low: Any, high: Any) -> Any:
    """A sum or a product. As in SymPy, reversed limits give the inverse of the terms between."""
    limits = np.append(low, high)
    if not np.isfinite(limits).all() or (limits % 1).any() or np.ptp(limits) > _MOST_TERMS:
        raise ProblemError(
            f"The limits of a {'Product' if is_product else 'Sum'} must be whole numbers, at most "
            f"{_MOST_TERMS} apart; got {np.min(low):g} and {np.max(high):g}. Cut it off where its "
            "terms no longer matter."
        )
    total = neutral = np.float64(is_product)
    for k in np.arange(np.min(np.minimum(low, high + 1)), np.max(np.maximum(low - 1, high)) + 1.0):
        sign = 1.0 * (low <= k) - 1.0 * (high < k)
        value = np.where(sign, term(k), neutral)
        total = total * value**sign if is_product else total + sign * value
    return total


def _of_whole_order(function: Callable[..., Any], order: Any, x: Any) -> Any:
    """SciPy refuses an order that is a float, or truncates it."""
    whole = (order >= 0) & (order % 1 == 0)
    return np.where(whole, function(np.where(whole, order, 0).astype(int), x), np.nan)


def _lambert_w(x: Any, branch: Any) -> Any:
    from scipy.special import lambertw

    value = lambertw(x, np.asarray(branch).astype(int), tol=1e-15)
    real = np.where(value.imag == 0, value.real, np.nan)
    # SciPy gives NaN at the branch point, which rounding puts just outside the domain.
    return np.where((x == -math.exp(-1)) & np.isin(branch, (0, -1)), -1.0, real)


def _exponential_integral(order: Any, x: Any) -> Any:
    from scipy.special import expn

    def one(order: float, x: float) -> float:
        if x == 0:
            return 1 / (order - 1) if order > 1 else math.inf
        value = complex(mpmath.expint(order, x))
        return math.nan if value.imag else value.real

    if np.all((order > 0) & (order % 1 == 0)):
        return _of_whole_order(expn, order, x)
    return np.vectorize(one, otypes=[float])(order, x)


def _upper_gamma(order: Any, x: Any) -> Any:
    from scipy.special import gamma, gammaincc

    if np.all(order > 0):
        return gamma(order) * gammaincc(order, x)
    return np.float_power(x, order) * _exponential_integral(1 - order, x)


def _sinc(order: int, x: Any) -> Any:
    """A derivative of sin(x)/x. Near zero the closed form cancels, and its series serves."""
    x, powers = np.asarray(x, float), range(order + order % 2, order + 30, 2)
    series = sum(
        (-1) ** (k // 2) * x ** (k - order) / (k + 1) / math.factorial(k - order) for k in powers
    )
    far = np.where(abs(x) < 1, 1.0, x)
    closed = np.sin(far) / far
    for k in range(1, order + 1):
        closed = (np.sin(far + k * np.pi / 2) - k * closed) / far
    return np.where(abs(x) < 1, series, closed)[()]


HELPERS = {
    helper.__name__: helper
    for helper in (
        *(_integrate, _series, _of_whole_order, _lambert_w),
        *(_exponential_integral, _upper_gamma, _sinc),
    )
}
