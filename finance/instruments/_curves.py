"""Rates and volatilities that change with time, or with the spot."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

import parabolix as pb
from parabolix.finance.instruments._numbers import (
    Check,
    Floats,
    Numbers,
    Record,
    Validator,
    each,
    floats,
    positive,
    real,
    warn,
)
from parabolix.finance.instruments._rounding import TODAY, same_date

S, t = sp.symbols("S t")

HIGHEST_RATE, HIGHEST_VOLATILITY, _LONGEST = 1.0, 3.0, 150.0
"""Beyond these, market data is more likely in the wrong unit than true."""


@dataclass(frozen=True)
class Curve(Record):
    """An instantaneous rate or volatility that is `values[k]` up to `times[k]`.

    The last value also holds after the last time. A curve is a function of time, and so may be
    given to `parabolix.solve` as the value of one.
    """

    times: Any
    values: Any

    def __post_init__(self) -> None:
        self._check(times=each(positive.single), values=each(real.single))
        if not self.times or len(self.times) != len(self.values):
            raise pb.ProblemError(
                f"A Curve needs as many values as times, and at least one; got "
                f"{len(self.values)} values and {len(self.times)} times."
            )
        if any(a >= b for a, b in pairwise(self.times)):
            raise pb.ProblemError(f"The times of a Curve must increase; got {self.times}.")

    def __call__(self, time: ArrayLike) -> Floats:
        """The value at each time."""
        return self._as_table()(time)

    def _as_table(self) -> pb.Table:
        return step_table(self.times, self.values)

    @classmethod
    def from_discount_factors(cls, times: ArrayLike, factors: ArrayLike) -> Curve:
        """The forward rates, constant between the times, that give these discount factors."""
        pillars = _Pillars.read(times, factors, "discount factor")
        pillars.require(pillars.values > 0, "must be positive")
        pillars.require((pillars.times > 0) | (abs(pillars.values - 1) < 1e-12), "must be 1 today")
        totals = -np.log(pillars.values)
        # Negative rates lift a factor above 1, but only slowly.
        growth = -totals / (0.35 + 0.02 * pillars.times)
        pillars.doubt(growth, "is far above 1. Is it in percent? Write 97.5% as 0.975")
        rates = abs(totals) / np.where(pillars.times > 0, pillars.times, np.inf)
        pillars.doubt(
            rates / HIGHEST_RATE,
            "means a rate beyond 100% a year. Give the value today of 1 paid then",
        )
        return cls(*pillars.slopes(totals))

    @classmethod
    def from_zero_rates(cls, times: ArrayLike, rates: ArrayLike) -> Curve:
        """The forward rates that give these continuously compounded zero rates."""
        pillars = _Pillars.read(times, rates, "zero rate")
        fault = "is beyond 100% a year. Is it in percent? Write 3.5% as 0.035"
        pillars.doubt(abs(pillars.values) / HIGHEST_RATE, fault)
        return cls(*pillars.slopes(pillars.values * pillars.times))

    @classmethod
    def from_implied_volatilities(cls, times: ArrayLike, volatilities: ArrayLike) -> Curve:
        """The forward volatilities that give European options of these expiries these ones."""
        pillars = _Pillars.read(times, volatilities, "implied volatility")
        pillars.require(pillars.values >= 0, "must be zero or more")
        variances = pillars.values**2 * pillars.times
        # Over a day or two, a volatility may well be that high.
        excess = np.minimum(pillars.values / HIGHEST_VOLATILITY, 2 * np.sqrt(variances))
        pillars.doubt(excess, "is above 300%. Is it in percent? Write 20% as 0.2")
        pillars.require(
            np.diff(variances, prepend=0.0) >= -1e-14 * variances,
            "makes the total variance, volatility² × time, fall from the pillar before",
        )
        ends, forward_variances = pillars.slopes(variances)
        return cls(ends, np.sqrt(np.maximum(forward_variances, 0.0)))


@lru_cache(maxsize=64)
def step_table(times: tuple[float, ...], values: tuple[float, ...]) -> pb.Table:
    return pb.Table(times, values, "step")


class _Pillars(NamedTuple):
    """Market data by time. The first time may be today."""

    times: Floats
    values: Floats
    what: str

    @classmethod
    def read(cls, times: ArrayLike, values: ArrayLike, what: str) -> _Pillars:
        pillars = cls(floats("times", times), floats(f"Each {what}", values), what)
        ends = pillars.times
        if ends.ndim != 1 or ends.shape != pillars.values.shape:
            raise pb.ProblemError(
                f"A Curve needs a flat array of times and one {what} for each; got the shapes "
                f"{ends.shape} and {pillars.values.shape}."
            )
        pillars.require(np.isfinite(ends), "needs a finite time")
        ends[abs(ends) <= TODAY] = 0.0
        pillars.require(ends >= 0, "lies in the past")
        is_later = np.diff(ends, prepend=-1.0) > 0
        pillars.require(is_later, "is not after the pillar before; the times must increase")
        pillars.require(np.isfinite(pillars.values), "is missing or not finite")
        pillars.doubt(
            ends / _LONGEST, "is too far off. Times are in years; see years(dates, today)"
        )
        is_new = ~same_date(ends, np.append(-1.0, ends[:-1]))
        agrees = np.isclose(pillars.values, np.roll(pillars.values, 1), rtol=1e-6, atol=0)
        pillars.require(is_new | agrees, "contradicts the pillar before, which has the same date")
        return cls(ends[is_new], pillars.values[is_new], what)

    def require(self, good: NDArray[np.bool_], fault: str) -> None:
        if not good.all():
            raise pb.ProblemError(self._message(int(good.argmin()), fault))

    def doubt(self, excess: Floats, fault: str) -> None:
        """Warns of what exceeds a market's limit, and refuses what is twice that."""
        self.require(excess <= 2, fault)
        if (excess > 1).any():
            warn(pb.AccuracyWarning(self._message(int(excess.argmax()), fault)))

    def _message(self, k: int, fault: str) -> str:
        return (
            f"The {self.what} {self.values[k]:g} of the pillar at index {k} (time "
            f"{self.times[k]:g}) {fault}."
        )

    def slopes(self, totals: Floats) -> tuple[Floats, Floats]:
        """The times after today, and the rate at which the totals grow up to each."""
        times, totals = self.times[self.times > 0], totals[self.times > 0]
        return times, np.diff(totals, prepend=0.0) / np.diff(times, prepend=0.0)


def varying(rule: Validator, *variables: sp.Symbol) -> Check:
    """Accepts numbers, a `Curve`, or a `Table`, function or SymPy expression of the variables."""

    def check(name: str, given: Any) -> Any:
        if isinstance(given, Curve):
            rule(name, given.values)
            return given
        if isinstance(given, pb.Table):
            rule(f"{name}.values", given.values)
            if given.values.ndim != len(variables):
                wanted = ", ".join(map(str, variables))
                raise pb.ProblemError(f"As a Table, {name} must have knots for ({wanted}).")
            return given
        if isinstance(given, sp.Expr) and given.free_symbols:
            known = {variable.name: variable for variable in variables}
            if unknown := {symbol.name for symbol in given.free_symbols} - known.keys():
                raise pb.ProblemError(
                    f"{name} may hold only symbols named {' and '.join(known)}; substitute "
                    f"numbers for {', '.join(sorted(unknown))}."
                )
            return given.xreplace({symbol: known[symbol.name] for symbol in given.free_symbols})
        if not callable(given):
            return rule(name, given)
        if not _accepts(given, len(variables)):
            wanted = ", ".join(map(str, variables))
            raise pb.ProblemError(f"As a function, {name} must take the arguments ({wanted}).")
        return given

    return check


def _accepts(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass  # A compiled function may have no signature to read.
    return True


def is_constant(term: Any) -> bool:
    return isinstance(term, float | np.ndarray)


def vanishes(term: Any) -> Any:
    if isinstance(term, Curve):
        return not any(term.values)
    return is_constant(term) and term == 0


def shift_of(name: str) -> sp.Symbol:
    """The parameter, zero in value, that moves a whole curve or surface."""
    return sp.Symbol(f"{name}_shift")


def in_symbols(term: Any, name: str, *variables: sp.Symbol) -> sp.Expr:
    """A term of a template as an expression."""
    if term == sp.Symbol(name):
        return term
    if isinstance(term, Curve) and callable(term.values):
        term = term.values(t)
    elif isinstance(term, Curve):
        pieces = [(value, t < time) for time, value in zip(term.times, term.values, strict=True)]
        term = sp.Piecewise(*pieces[:-1], (term.values[-1], True))
    elif not isinstance(term, sp.Expr):
        term = term(*variables)
    return term + shift_of(name)


@lru_cache(maxsize=64)
def _as_function(expression: sp.Expr) -> Callable[..., Any]:
    function: Callable[..., Any] = sp.lambdify(t, expression)
    return function


def _integral_of_table(table: pb.Table, end: Numbers) -> Numbers:
    """Two Gauss points are exact between knots."""
    edges = np.union1d(np.append(0.0, np.maximum(table.knots, 0.0)), end)
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    means = sum(table(middles + sign * widths / 12**0.5) for sign in (-1, 1)) / 2
    return np.append(0.0, np.cumsum(widths * means))[edges.searchsorted(end)]


def integral(term: Any, end: Numbers) -> Numbers:
    """The integral of a rate from time 0 to `end`."""
    if is_constant(term):
        return term * end
    if isinstance(term, Curve):
        starts, values = np.array([0.0, *term.times[:-1]]), np.array(term.values)
        totals = np.append(0.0, np.cumsum(values[:-1] * (starts[1:] - starts[:-1])))
        k = np.maximum(starts.searchsorted(end) - 1, 0)
        return totals[k] + values[k] * (end - starts[k])
    if isinstance(term, pb.Table):
        return _integral_of_table(term, end)
    from scipy.integrate import quad

    function = _as_function(term) if isinstance(term, sp.Expr) else term

    def up_to(time: float) -> float:
        total, error, *_ = quad(function, 0, time, epsabs=1e-13, limit=1000, full_output=True)
        if not error < 1e-6:
            raise pb.ProblemError(
                f"A rate or dividend_yield is not finite, or too rough to integrate, between t = 0 "
                f"and {time:g}. If it jumps, give it as a Curve."
            )
        return float(total)

    return np.reshape([up_to(time) for time in np.ravel(end)], np.shape(end))[()]
