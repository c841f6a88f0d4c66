"""Exact prices, to check others against. SymPy differentiates them for the Greeks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

import parabolix as pb
from parabolix.finance._pricing import quote
from parabolix.finance._quote import Quote
from parabolix.finance.instruments._contracts import Contract, Digital, KnockOut, Maximum, Minimum
from parabolix.finance.instruments._curves import is_constant
from parabolix.finance.instruments._models import BlackScholes, CorrelatedAssets, Merton, Model
from parabolix.finance.instruments._numbers import Numbers, changed, common_shape, template
from parabolix.finance.instruments._support import checked_pair

_JUMPS = sp.Symbol("jumps")


def closed_form(contract: Contract, model: Model) -> Quote:
    """The exact price and Greeks of a European option under constant coefficients.

    There is one for calls, puts and digitals under `BlackScholes` and `Merton`; for the
    down-and-out put without rebate under `BlackScholes`; and for calls and puts on the `Maximum`
    or `Minimum` of two `CorrelatedAssets`. `price` never uses it.
    """
    given = model
    contract, model = checked_pair(contract, model)
    if not has_formula(contract, model):
        raise pb.ProblemError(
            f"There is no closed form for this {type(contract).__name__} under "
            f"{type(model).__name__}. Use price()."
        )
    shape = common_shape((contract, model))
    exact = quote(contract, model, shape, lambda terms, market, _: _Formula(terms, market))
    return replace(exact, _model=given)


def has_formula(contract: Contract, model: Model) -> bool:
    if not isinstance(model, BlackScholes | Merton | CorrelatedAssets):
        return False
    terms = [model.rate, *_volatilities(model), *(a.dividend_yield for a in model._assets())]
    if contract.exercise or model.dividends or not all(map(is_constant, terms)):
        return False
    if barrier := contract.barrier:
        down_and_out = isinstance(barrier, KnockOut) and barrier.upper is None
        plain = not barrier.times and not np.any(barrier.rebate)
        is_put = bool(np.all(contract._sign < 0)) and not isinstance(contract, Digital)
        return down_and_out and plain and is_put and type(model) is BlackScholes
    if isinstance(contract.on, Maximum | Minimum):
        return len(model.spot) == 2 and not isinstance(contract, Digital)
    return contract.on is None


def _volatilities(model: Any) -> Any:
    return model.volatility if isinstance(model, CorrelatedAssets) else [model.volatility]


def _bell(x: sp.Expr) -> sp.Expr:
    return sp.exp(-(x**2) / 2) / sp.sqrt(2 * sp.pi)


class Normal(sp.Function):
    """The standard normal distribution function."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return _bell(self.args[0])


class Binormal(sp.Function):
    """P(X < a, Y < b) for standard normals with correlation rho."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        a, b, rho = self.args
        a, b, rest = *((b, a) if argindex == 2 else (a, b)), sp.sqrt(1 - rho**2)
        given = (b - rho * a) / rest
        return _bell(a) * (_bell(given) / rest if argindex == 3 else Normal(given))


def _binormal(a: Numbers, b: Numbers, rho: Numbers) -> Numbers:
    """Owen's formula. It divides by a and b, and is continuous at zero."""
    from scipy.special import ndtr, owens_t

    a, b = (np.where(x == 0, 1e-100, x) for x in (a, b))
    rest = np.sqrt(1 - rho**2)
    wedges = owens_t(a, (b - rho * a) / (a * rest)) + owens_t(b, (a - rho * b) / (b * rest))
    return (ndtr(a) + ndtr(b) - (a * b < 0)) / 2 - wedges


def _d(forward: sp.Expr, level: sp.Expr, deviation: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    centre = sp.log(forward / level) / deviation
    return centre + deviation / 2, centre - deviation / 2


def _black(contract: Any, forward: sp.Expr, deviation: sp.Expr, level: sp.Expr) -> sp.Expr:
    """The mean payoff over the outcomes beyond `level`."""
    sign = contract._sign
    asset, cash = (Normal(sign * d) for d in _d(forward, level, deviation))
    if isinstance(contract, Digital):
        return contract.cash * cash
    return sign * (forward * asset - contract.strike * cash)


def _down_and_out_put(contract: Any, model: Any, forward: sp.Expr, deviation: sp.Expr) -> sp.Expr:
    """The payoff between barrier and strike, less its image in the barrier."""
    barrier = contract.barrier.lower
    top = sp.Max(contract.strike, barrier)

    def between(mean: sp.Expr) -> sp.Expr:
        # From the upper tail, which keeps its digits where the image's weight is huge.
        call = changed(contract, _sign=1)
        return _black(call, mean, deviation, top) - _black(call, mean, deviation, barrier)

    ratio = barrier / model.spot
    power = 2 * (model.rate - model.dividend_yield) / model.volatility**2 - 1
    return between(forward) - ratio**power * between(forward * ratio**2)


def _merton_term(contract: Any, model: Any, forward: sp.Expr, deviation: sp.Expr) -> sp.Expr:
    """The share of the outcomes with a given number of jumps."""
    count, growth = model.jump_intensity * contract.expiry, model.jump_mean + model.jump_std**2 / 2
    chance = sp.exp(_JUMPS * sp.log(count) - count - sp.loggamma(_JUMPS + 1))
    forward *= sp.exp(_JUMPS * growth - count * (sp.exp(growth) - 1))
    deviation = sp.sqrt(deviation**2 + _JUMPS * model.jump_std**2)
    return chance * _black(contract, forward, deviation, contract.strike)


def _stulz(contract: Any, model: Any, forwards: Any, deviations: Any) -> sp.Expr:
    """Each asset where it is both the extreme and in the money, less the strike."""
    sign, side = contract._sign, 1 if isinstance(contract.on, Maximum) else -1
    rho, (first, second) = model.correlation, deviations
    apart = sp.sqrt(first**2 + second**2 - 2 * rho * first * second)
    assets, below = 0, []
    for i, j in ((0, 1), (1, 0)):
        share, cash = _d(forwards[i], contract.strike, deviations[i])
        leads = _d(forwards[i], forwards[j], apart)[0]
        link = sign * side * (deviations[i] - rho * deviations[j]) / apart
        assets += forwards[i] * Binormal(sign * share, side * leads, link)
        below.append(-side * cash)
    both = Binormal(*below, rho)
    return sign * (assets - contract.strike * (1 - both if sign == side else both))


@cache
def _function(
    contract: Any, model: Any, quantity: str, assets: tuple[int, ...]
) -> tuple[Callable[..., Any], list[str]]:
    from scipy.special import gammaln, ndtr

    expiry, spots = contract.expiry, [asset.spot for asset in model._assets()]
    forwards = [a.spot * sp.exp((model.rate - a.dividend_yield) * expiry) for a in model._assets()]
    deviations = [volatility * sp.sqrt(expiry) for volatility in _volatilities(model)]
    if contract.on:
        mean = _stulz(contract, model, forwards, deviations)
    elif contract.barrier or isinstance(model, Merton):
        formula = _down_and_out_put if contract.barrier else _merton_term
        mean = formula(contract, model, forwards[0], deviations[0])
    else:
        mean = _black(contract, forwards[0], deviations[0], contract.strike)
    value = sp.exp(-model.rate * expiry) * mean
    by = _volatilities(model) if quantity == "vega" else spots
    for symbol in {"theta": [expiry], "rho": [model.rate]}.get(quantity, [by[k] for k in assets]):
        value = value.diff(symbol)
    symbols = list(value.free_symbols)
    numerical = {"Normal": ndtr, "Binormal": _binormal, "loggamma": gammaln}
    result = -value if quantity == "theta" else value
    function = sp.lambdify(symbols, result, [numerical, "scipy", "numpy"], cse=True)
    return function, [symbol.name for symbol in symbols]


@dataclass(frozen=True)
class _Formula:
    contract: Contract
    model: Model

    def read(self, quantity: str, assets: tuple[int, ...]) -> Numbers:
        values: dict[str, Any] = {_JUMPS.name: 0.0}
        pair = template(self.contract, values), template(self.model, values)
        function, names = _function(*pair, quantity, assets)
        # The formulas take logarithms of these, or divide by them, and are continuous at zero.
        for name in values:
            if name.startswith(("strike", "jump_intensity", "volatility")):
                values[name] = np.maximum(values[name], 1e-30)
        if isinstance(model := self.model, Merton):
            factor = np.exp(np.maximum(model.jump_mean + model.jump_std**2 / 2, 0))
            count = np.max(model.jump_intensity * self.contract.expiry * factor)
            values[_JUMPS.name] = np.arange(count + 10 * count**0.5 + 20)[:, None]
        with np.errstate(all="ignore"):
            result = np.atleast_2d(function(*(values[name] for name in names))).sum(axis=0)
        if not np.isfinite(result).all():
            raise pb.ProblemError(
                f"The closed form of the {quantity} is singular or overflows for these numbers. "
                "Use price()."
            )
        return result

    def error(self, quantity: str, assets: tuple[int, ...]) -> Numbers:
        return 0.0
