"""Prices when nothing is left to chance: no volatility, or no time.

The equation is then of first order, and its solution is carried along one known path of the spot.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from parabolix.finance.instruments._asian import mean_growth
from parabolix.finance.instruments._contracts import American, Average, Bermudan, Contract, KnockIn
from parabolix.finance.instruments._curves import Curve, integral
from parabolix.finance.instruments._models import Model
from parabolix.finance.instruments._numbers import Numbers, common_shape, taken, template

_SAMPLES = 65
"""Points on each smooth stretch of the path, to bracket a touch or the best time to exercise."""


@lru_cache(maxsize=64)
def _payoff(contract: Contract, count: int) -> tuple[Callable[..., Any], list[str]]:
    spots = sp.symbols(f"S:{count}")
    payoff = contract._payoff(spots)
    parameters = list(payoff.free_symbols - set(spots))
    return sp.lambdify([*spots, *parameters], payoff), [symbol.name for symbol in parameters]


def after_dividends(model: Model, spot: Numbers, date: float, now: float = 0.0) -> Numbers:
    """The spot less the dividends of the date; those overdue are paid `now`."""
    for dividend in model.dividends:
        if max(dividend.time, now) == date:
            spot = np.maximum(spot * (1 - dividend.fraction) - dividend.amount, 0.0)
    return spot


@dataclass(frozen=True)
class CertainPath:
    """One contract under one model, seen from the time `now`, with the rate moved by `shift`.

    For a `KnockIn` the value is what the plain option is worth more than the contract.
    """

    contract: Contract
    model: Model
    now: float = 0.0
    shift: float = 0.0

    def _interest(self, start: float, end: Numbers) -> Numbers:
        rate = self.model.rate
        return integral(rate, end) - integral(rate, start) + self.shift * (end - start)

    def _grown(self, spots: list[Any], start: float, end: Numbers) -> list[Any]:
        interest, yields = (
            self._interest(start, end) * (not self.model._is_forward),
            (asset.dividend_yield for asset in self.model._assets()),
        )
        return [
            spot * np.exp(interest - integral(paid, end) + integral(paid, start))
            for spot, paid in zip(spots, yields, strict=True)
        ]

    def _discounted(self, amount: Numbers, time: Numbers) -> Numbers:
        return amount * np.exp(-self._interest(self.now, time))

    def _exercised(self, spots: list[Any], time: Numbers) -> Numbers:
        values: dict[str, Any] = {}
        payoff, names = _payoff(template(self.contract, values), len(spots))
        return self._discounted(payoff(*spots, *(values[name] for name in names)), time)

    def _clipped(self, times: Any) -> set[float]:
        return {min(max(time, self.now), self.contract.expiry) for time in times or ()}

    def value(self, spots: list[Any]) -> float:
        contract, model, expiry = self.contract, self.model, self.contract.expiry
        if isinstance(contract.on, Average):
            past = self.now / expiry if self.now else 0.0
            growth = mean_growth(math.log(self._grown([1.0], self.now, expiry)[0]))
            return float(self._exercised([spots[0] * (past + (1 - past) * growth)], expiry))
        barrier, exercise = contract.barrier, contract.exercise
        opens = exercise.start if isinstance(exercise, American) else math.inf
        chances = self._clipped(exercise.times if isinstance(exercise, Bermudan) else ())
        watched = self._clipped(barrier and barrier.times)
        terms = (model.rate, *(asset.dividend_yield for asset in model._assets()))
        knots = [time for term in terms if isinstance(term, Curve) for time in term.times]
        others = self._clipped([0.0, expiry, opens, *knots, *(d.time for d in model.dividends)])
        kept, lost = (0.0, barrier.rebate) if barrier else (0.0, 0.0)
        if isinstance(barrier, KnockIn):
            kept, lost = -lost, 0.0

        best, start = -math.inf, self.now
        for date in sorted(others | chances | watched):
            touch = self._first_touch(spots, start, date)
            end = date if touch is None else touch
            if end >= opens:
                best = max(best, self._best_exercise(spots, start, max(start, opens), end))
            spots, start = self._grown(spots, start, end), end
            if touch is None:
                spots[0] = after_dividends(model, spots[0], date, self.now)
            is_watched = barrier and (not barrier.times or date in watched)
            if touch is not None or (barrier and is_watched and barrier._touched(spots[0])):
                return float(max(best, self._discounted(lost, end)))
            if date in chances:
                best = max(best, self._exercised(spots, date))
        return float(max(best, self._exercised(spots, expiry) + self._discounted(kept, expiry)))

    def _first_touch(self, spots: list[Any], start: float, end: float) -> float | None:
        barrier = self.contract.barrier
        if barrier is None or barrier.times:
            return None
        times = np.linspace(start, end, _SAMPLES)
        while (touched := barrier._touched(self._grown(spots, start, times)[0])).any():
            first = touched.argmax()
            if first == 0 or times[first] - times[first - 1] <= 1e-15 * end:
                return float(times[first])
            times = np.linspace(times[first - 1], times[first], _SAMPLES)
        return None

    def _best_exercise(self, spots: list[Any], start: float, first: float, last: float) -> float:
        # Each round narrows the search 32 times, and the value is flat at its peak.
        for _ in range(5):
            times = np.linspace(first, last, _SAMPLES)
            values = self._exercised(self._grown(spots, start, times), times)
            peak = values.argmax()
            first, last = times[max(peak - 1, 0)], times[min(peak + 1, _SAMPLES - 1)]
        return float(values[peak])


def _quotient(contract: Contract, model: Model, quantity: str, assets: Any, step: float) -> float:
    spots = [asset.spot for asset in model._assets()]
    if quantity == "rho":
        up, down = (CertainPath(contract, model, shift=s).value(spots) for s in (step, -step))
        return (up - down) / (2 * step)
    if quantity == "theta":
        step *= contract.expiry
        a, b, c = (CertainPath(contract, model, now=k * step).value(spots) for k in range(3))
        return float((4 * b - 3 * a - c) / (2 * step))

    def by_spots(indices: tuple[int, ...], point: list[Any]) -> float:
        if not indices:
            return CertainPath(contract, model).value(point)
        k, width = indices[0], step * spots[indices[0]]
        up, down = (
            by_spots(indices[1:], [*point[:k], point[k] + move, *point[k + 1 :]])
            for move in (width, -width)
        )
        return float((up - down) / (2 * width))

    return by_spots(assets, spots)


def _measure(contract: Contract, model: Model, quantity: str, assets: Any) -> tuple[float, float]:
    """A quantity and its error. A Greek that grows without bound, as at a kink, is NaN."""
    if quantity == "value":
        return _quotient(contract, model, quantity, (), 0.0), 0.0
    if quantity in ("theta", "vega", "rho") and contract.expiry == 0:
        return 0.0, 0.0
    if quantity == "vega":
        # Where the value is smooth in the spot, it starts to move only with volatility squared.
        gamma, _ = _measure(contract, model, "gamma", assets * 2)
        return 0.0 * gamma, 0.0 * gamma
    spots = [asset.spot for asset in model._assets()]
    size = max(*spots, abs(contract.strike)) / math.prod(spots[k] for k in assets)
    previous = math.inf
    for step in (1e-4, 2e-5, 4e-6, 8e-7):
        quotient = _quotient(contract, model, quantity, assets, step)
        change, previous = abs(quotient - previous), quotient
        rounding = 1e-15 * size / step ** max(len(assets), 1)
        if change <= 1e-4 * abs(quotient) + rounding / (
            contract.expiry if quantity == "theta" else 1
        ):
            return quotient, change
    return math.nan, math.nan


@dataclass(frozen=True)
class Certain:
    contract: Contract
    model: Model

    def _measures(self, quantity: str, assets: tuple[int, ...]) -> Any:
        shape = common_shape((self.contract, self.model))
        members = range(math.prod(shape))
        pairs = ((taken(self.contract, shape, k), taken(self.model, shape, k)) for k in members)
        return np.array([_measure(*pair, quantity, assets) for pair in pairs])

    def read(self, quantity: str, assets: tuple[int, ...]) -> Numbers:
        return self._measures(quantity, assets)[:, 0]

    def error(self, quantity: str, assets: tuple[int, ...]) -> Numbers:
        return self._measures(quantity, assets)[:, 1]


@dataclass(frozen=True)
class Settled:
    """Cash that is due today."""

    amount: Numbers

    def read(self, quantity: str, assets: tuple[int, ...]) -> Numbers:
        return self.amount if quantity == "value" else 0.0

    def error(self, quantity: str, assets: tuple[int, ...]) -> Numbers:
        return 0.0
