"""The volatility at which `price` gives a quoted price."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

import parabolix as pb
from parabolix.finance._bounds import black_deviation, exact_limits, rough_limits
from parabolix.finance._contracts import Contract, Digital
from parabolix.finance._curves import integral, is_constant
from parabolix.finance._models import Diffusion, LocalVolatility, Model
from parabolix.finance._numbers import (
    Numbers,
    changed,
    common_shape,
    located,
    nonnegative,
    position,
    positive,
    taken,
)
from parabolix.finance._pricing import price as price_of
from parabolix.finance._solved import Solved
from parabolix.finance._support import check_pair

_DEVIATIONS = (1e-4, 8.0)
"""The range of volatility·√expiry that is searched."""
_RUNG = 1.5
"""The largest factor by which one step changes the volatility."""
_REUSED_WITHIN = 1.2
"""A grid serves for volatilities within this factor of the one that it was laid for."""
_ROUGH = 2e-3
"""The accuracy of the first prices, as a share of their room to the nearer bound."""
_SLOPE_ERROR = 0.03
"""What a vega on such a rough grid may be off by, relative to its size."""
_PRICE_SHARE = 0.6
"""Of `tol`. The rest is for the error of the last Newton step."""
_MOST_STEPS = 40


def implied_volatility(
    contract: Contract, model: Model, price: Numbers, *, tol: float = 1e-5
) -> Numbers:
    """The constant `volatility` with which the model gives the contract this price.

    All else in the model stays: curves, dividends and jumps. Several volatilities may fit a
    barrier or a digital; the search for those starts from the model's own.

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
    found = _Search(contract, model, shape, prices).roots(tol) if math.prod(shape) else np.zeros(0)
    return found.reshape(shape) if shape else float(found[0])


class _Grids(NamedTuple):
    """Solves that can be repeated, and the members that they are for."""

    members: Any
    solved: Solved


class _Search:
    """All members search together, so that each round of prices is a batch.

    Arrays have an entry for every member, and methods work on those named by `members`.
    """

    def __init__(
        self, contract: Contract, model: Diffusion, shape: tuple[int, ...], prices: Numbers
    ) -> None:
        self._contract, self._model, self._shape = contract, model, shape
        self._targets = self._flat(prices)
        self._rises = not (contract.barrier or isinstance(contract, Digital))
        self._limits = np.outer(_DEVIATIONS, self._flat(contract.expiry) ** -0.5)
        self._volatility = self._flat(model.volatility).copy()
        self._room = self._targets.copy()
        """How far each price is from its nearer bound; zero if it has no time value."""
        self._bracket = self._limits.copy()
        """Volatilities at which the price is too low and too high."""
        self._slope, self._doubt = np.zeros((2, self._targets.size))
        """The last vega, and its relative error at the present volatility."""

    def roots(self, tol: float) -> Any:
        if self._rises:
            self._start_from_black()
        else:
            self._start_from_bracket()
        members = np.flatnonzero(self._room)
        outermost = self._bracket.copy()
        self._iterate(members, _ROUGH * self._room, tol, is_rough=True)
        # Rough prices may have narrowed the bracket on the wrong side of the root.
        self._bracket = outermost
        accuracy = np.minimum(_PRICE_SHARE * tol * abs(self._slope), _ROUGH * self._room)
        self._iterate(members, accuracy, tol, is_rough=False)
        return np.where(self._room > 0, self._volatility, 0.0)

    def _flat(self, numbers: Numbers) -> Any:
        return np.broadcast_to(numbers, self._shape).ravel()

    def _label(self, member: int) -> str:
        return f"price = {self._targets[member]:g}{position(member, self._shape)}"

    def _pair(self, members: Any) -> tuple[Contract, Diffusion]:
        return taken(self._contract, self._shape, members), taken(self._model, self._shape, members)

    def _start_from_black(self) -> None:
        contract, model = self._pair(np.arange(self._targets.size))
        least, most, slack, forward = rough_limits(contract, model)
        time_value = self._targets - least
        self._room = np.minimum(time_value, most - self._targets)
        rounding = 1e-12 * np.maximum(model.spot, contract.strike)
        for member in np.flatnonzero(~(self._room > slack + rounding)).tolist():
            time_value[member], self._room[member] = self._exact_room(member)
        time_value *= np.exp(integral(model.rate, contract.expiry))
        deviation = black_deviation(forward, contract.strike, time_value, *_DEVIATIONS)
        self._volatility = deviation / np.sqrt(contract.expiry)

    def _exact_room(self, member: int) -> tuple[float, float]:
        """The time value, and the room."""
        (contract, model), target = self._pair(member), float(self._targets[member])
        least, most = exact_limits(contract, model)
        slack = 1e-13 * max(model.spot, contract.strike)
        if abs(target - least) <= slack and changed(model, volatility=0.0)._is_certain():
            return 0.0, 0.0
        if not least < target < most - slack:
            raise pb.ProblemError(
                f"{self._label(member)} is outside the no-arbitrage range, from {least:.10g} to "
                f"{most:.10g}."
            )
        return target - least, min(target - least, most - target)

    def _out_of_range(self, member: int) -> pb.ProblemError:
        lowest, highest = self._limits[:, member]
        return pb.ProblemError(
            f"{self._label(member)} is outside the range of prices found for volatilities from "
            f"{lowest:.2g} to {highest:.2g}."
        )

    def _start_from_bracket(self) -> None:
        """A front moves down from the model's volatility and another up, until one crosses."""
        for member in np.flatnonzero(self._targets == 0).tolist():
            raise pb.ProblemError(f"{self._label(member)} fixes no volatility for this option.")

        def is_above(members: Any, volatility: Any) -> Any:
            quote = self._priced(members, volatility, _ROUGH / 6 * self._room[members])
            return quote.value > self._targets[members]

        start = np.clip(np.where(self._volatility > 0, self._volatility, 0.2), *self._limits)
        fronts, searching = np.tile(start, (2, 1)), np.ones(start.size, bool)
        above = is_above(np.arange(start.size), start)
        while searching.any():
            moving = searching & (fronts != self._limits)
            for stuck in np.flatnonzero(searching & ~moving.any(axis=0)).tolist():
                raise self._out_of_range(stuck)
            for side, rung in enumerate((1 / _RUNG, _RUNG)):
                if (k := np.flatnonzero(moving[side] & searching)).size:
                    last = fronts[side, k]
                    fronts[side, k] = np.clip(last * rung, *self._limits[:, k])
                    ends = np.array([last, fronts[side, k]])
                    self._bracket[:, k] = np.where(above[k], ends[::-1], ends)
                    searching[k] = is_above(k, fronts[side, k]) == above[k]
        self._volatility = self._bracket.mean(axis=0)
        # These prices were rough, so the root may lie just outside.
        self._bracket += 0.05 * (self._bracket - self._volatility)

    def _priced(self, members: Any, volatility: Any, accuracy: Any) -> Any:
        contract, model = self._pair(members)
        if members.size == 1:
            volatility, accuracy = volatility.item(), accuracy.item()
        try:
            with located(members, self._shape):
                return price_of(contract, changed(model, volatility=volatility), tol=accuracy)
        except pb.SolverError as error:
            error.args = (f"{error} Its implied volatility needs so fine a price.",)
            raise

    def _iterate(self, members: Any, accuracy: Any, tol: float, *, is_rough: bool) -> None:
        """Newton's method. A vega is kept for as long as it is good for the step at hand."""
        grids: list[_Grids] = []
        laid_for, values = np.full(self._targets.size, np.inf), np.empty(self._targets.size)
        for attempt in range(_MOST_STEPS):
            if not members.size:
                return
            volatility, needs_slope = self._volatility, is_rough or attempt > 0
            is_near = np.maximum(volatility / laid_for, laid_for / volatility) < _REUSED_WITHIN
            reused, fresh = members[is_near[members]], members[~is_near[members]]
            grids = [
                _Grids(own[rows], solved.again(rows, volatility=volatility[own[rows]]))
                for own, solved in grids
                if (rows := np.flatnonzero(np.isin(own, reused))).size
            ]
            if fresh.size:
                quote = self._priced(fresh, volatility[fresh], accuracy[fresh])
                if self._contract.barrier:  # Its price may be the sum of several parts.
                    values[fresh], self._slope[fresh] = quote.value, quote.vega
                else:
                    grids += [_Grids(fresh[part.members], part.source) for part in quote._parts]
                    laid_for[fresh] = volatility[fresh]
            for own, solved in grids:
                with located(own, self._shape):
                    values[own] = solved.read("value", ())
                    if needs_slope:
                        self._slope[own] = solved.read_alone("vega", (0,))
            if needs_slope or self._contract.barrier:
                self._doubt[members] = _SLOPE_ERROR
            step = self._step(members, values[members] - self._targets[members])
            if is_rough:
                # What is left of this step is small beside the error of a rough price.
                allowed = accuracy[members] / (2 * abs(self._slope[members]) + 1e-300)
            else:
                allowed = (1 - _PRICE_SHARE) * tol
            members = members[~(abs(step) * self._doubt[members] <= allowed)]
        raise pb.SolverError(
            f"{self._label(members[0])} does not fix the volatility to within tol = {tol:g}: "
            f"near {self._volatility[members[0]]:.3g} the price hardly changes with it."
        )

    @np.errstate(all="ignore")
    def _step(self, members: Any, excess: Any) -> Any:
        """Takes Newton's step where that stays in the bracket. Any other counts as infinite."""
        volatility, slope = self._volatility[members], self._slope[members]
        self._bracket[(excess > 0).astype(int), members] = volatility
        low, high = np.sort(self._bracket[:, members], axis=0)
        proposed = volatility - excess / slope
        is_inside = (low <= proposed) & (proposed <= high)
        new = np.where(is_inside, proposed, np.sqrt(low * high))
        new = self._volatility[members] = np.clip(new, volatility / _RUNG, volatility * _RUNG)
        is_outermost = abs(np.log(new / self._limits[:, members])).min(axis=0) < 0.05
        for member in members[is_outermost & ~is_inside].tolist():
            raise self._out_of_range(member)
        # The vega changes on the scale of the room in price, and of the volatility itself.
        self._doubt[members] += abs(excess) / self._room[members] + abs(new / volatility - 1)
        return np.where(new == proposed, new - volatility, np.inf)
