"""The volatility at which `price` gives a quoted price."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import parabolix as pb
from parabolix.finance._pricing import priced
from parabolix.finance._quote import Quote
from parabolix.finance._rows import OnError, OptionRows
from parabolix.finance._units import doubt_units
from parabolix.finance.calibration._bounds import (
    DEVIATIONS,
    black_deviation,
    black_vega,
    exact_limits,
    rough_limits,
)
from parabolix.finance.calibration._bracket import RUNG, Bracket, Point, bracket
from parabolix.finance.calibration._quotes import Column, refuse_crossing, require_quotes
from parabolix.finance.calibration._wings import FAR, NOTHING, black_error, wing_volatilities
from parabolix.finance.instruments._closed_forms import closed_form, has_formula
from parabolix.finance.instruments._contracts import Contract, Digital
from parabolix.finance.instruments._curves import integral, is_constant
from parabolix.finance.instruments._models import BlackScholes, Diffusion, LocalVolatility, Model
from parabolix.finance.instruments._numbers import (
    Floats,
    Indices,
    Labels,
    Numbers,
    changed,
    common_shape,
    positive,
    taken,
)
from parabolix.finance.instruments._option import without_kind
from parabolix.finance.instruments._support import checked_pair

_REUSED_WITHIN = 1.2
"""A grid serves for volatilities within this factor of the one that it was laid for."""
_ROUGH = 2e-3
"""The accuracy of the first prices, as a share of their room to the nearer bound."""
_SLOPE_ERROR = 0.03
"""What a vega on such a rough grid may be off by, relative to its size."""
_PRICE_SHARE = 0.6
"""The share of `tol` for the price. The rest is for the error of the last Newton step."""
_NO_TIME_VALUE = 1e-10
"""A price within this share of its lower bound has no time value."""
_FINEST = 1e-12
"""Rounding keeps a solve from any smaller relative error."""
_ROUNDING = 4e-15
"""The relative error of a quote itself, and of its lower bound."""
_MOST_STEPS = 40


def implied_volatility(
    contract: Contract,
    model: Model,
    price: ArrayLike,
    *,
    tol: float = 1e-5,
    on_error: OnError = "raise",
) -> Numbers:
    """The constant `volatility` with which the model gives the contract this price.

    All else in the model stays: curves, dividends and jumps. Several volatilities may fit a
    barrier or a digital; the search for those starts from the model's own.

    Args:
        contract: As for `price`.
        model: `BlackScholes`, `Merton` or `Kou`.
        price: The quoted price, or an array of them.
        tol: The absolute error allowed in the volatility.
        on_error: With "nan", a quote that is missing, expired or fits no volatility gives NaN, and
            the others are kept. One `FailureWarning` counts them and holds their `reasons`.
    """
    contract, model = checked_pair(contract, model)
    if not isinstance(model, Diffusion) or isinstance(model, LocalVolatility):
        raise pb.ProblemError(
            f"An implied volatility under {type(model).__name__} is not supported: it needs "
            "BlackScholes, Merton or Kou."
        )
    if not is_constant(model.volatility):
        raise pb.ProblemError("The model's volatility starts the search, and must be a number.")
    doubt_units(model, ["volatility"])
    quoted, tol = Column.read("price", price, on_error), positive.single("tol", tol)
    shape = common_shape((contract, model), price=quoted.numbers)
    refuse_crossing(quoted.numbers.shape, common_shape((contract, model)))
    rows = OptionRows(shape, Labels.of(price), contract._labels, model._labels, on_error=on_error)
    quoted.require_read(rows, "price")
    found = implied(contract, model, rows, quoted.numbers, tol)
    rows.warn()
    return found.reshape(shape) if shape else float(found[0])


def implied(
    contract: Contract, model: Diffusion, rows: OptionRows, prices: Numbers, tol: float
) -> Floats:
    """A volatility for each row, or NaN where it has failed."""
    require_quotes(rows, contract.expiry, prices)
    if not rows.sound().size:
        return np.full(rows.size, np.nan)
    return _Search(contract, model, rows, prices).roots(tol)


def _with_mean_rates(model: Diffusion, expiry: Numbers) -> Diffusion:
    """The same model to a European payoff, and one that may have a closed form."""
    time = np.maximum(expiry, 1e-300)
    means = {x: integral(getattr(model, x), time) / time for x in ("rate", "dividend_yield")}
    return changed(model, **means)


class _Grids(NamedTuple):
    """Solves that can be repeated, and the members that they are for."""

    members: Any
    solved: Any


class _Search:
    """All members search together, so that each round of prices is a batch.

    Arrays have an entry for every member, and methods work on those named by `members`.
    """

    def __init__(
        self, contract: Contract, model: Diffusion, rows: OptionRows, prices: Numbers
    ) -> None:
        if isinstance(contract, Digital) and not (contract.barrier or model.dividends):
            model = _with_mean_rates(model, contract.expiry)
        self._contract, self._model, self._rows = contract, model, rows
        self._targets = rows.flat(prices)
        self._rises = not (contract.barrier or isinstance(contract, Digital))
        self._has_formula = not self._rises and has_formula(contract, model)
        self._is_whole = self._has_formula or bool(contract.barrier)
        """Whether prices are taken anew each time: a barrier's may be a sum of several solves."""
        self._limits = np.outer(DEVIATIONS, np.maximum(rows.flat(contract.expiry), 1e-300) ** -0.5)
        self._volatility = rows.flat(model.volatility).copy()
        self._room = self._targets.copy()
        """How far each price is from its nearer bound; zero if it has no time value."""
        self._bracket = self._limits.copy()
        """Volatilities at which the price is too low and too high."""
        self._slope, self._doubt = np.zeros((2, self._targets.size))
        """The last vega, and its relative error at the present volatility."""

    def roots(self, tol: float) -> Floats:
        members = self._start_from_black(tol) if self._rises else self._start_from_bracket()
        outermost = self._bracket.copy()
        self._iterate(members, _ROUGH * self._room, tol, is_rough=True)
        # Rough prices may have narrowed the bracket on the wrong side of the root.
        self._bracket = outermost
        accuracy = np.minimum(_PRICE_SHARE * tol * abs(self._slope), _ROUGH * self._room)
        for member in members[accuracy[members] < _FINEST * self._targets[members]].tolist():
            self._fail_as_flat(member, tol)
        self._iterate(members, accuracy, tol, is_rough=False)
        found = np.where(self._room > 0, self._volatility, 0.0)
        found[list(self._rows.failed)] = np.nan
        return found

    def _fail(self, member: int, fault: str, kind: Any = pb.ProblemError) -> None:
        label = f"price = {self._targets[member]:g}{self._rows.position(member)}"
        self._rows.fail(member, kind(f"{label} {fault}."))

    def _pair(self, members: Any) -> tuple[Contract, Diffusion]:
        shape = self._rows.shape
        return taken(self._contract, shape, members), taken(self._model, shape, members)

    def _start_from_black(self, tol: float) -> Indices:
        """The members that need a search."""
        members = self._rows.sound()
        (contract, model), targets = self._pair(members), self._targets[members]
        least, most, slack, forward = rough_limits(contract, model)
        time_value = targets - least
        room = np.minimum(time_value, most - targets)
        rounding = _NO_TIME_VALUE * np.maximum(model.spot, contract.strike) * (least > 0)
        for k in np.flatnonzero(~(room > slack + rounding)).tolist():
            time_value[k], room[k] = self._exact_room(int(members[k]))
        time_value *= np.exp(integral(model.rate, contract.expiry))
        deviation = black_deviation(forward, contract.strike, time_value)
        self._room[members], self._volatility[members] = room, deviation / np.sqrt(contract.expiry)
        is_open = (room > 0) & np.isin(members, self._rows.sound())
        if not isinstance(model, BlackScholes):
            return np.compress(is_open, members)
        is_inside = (deviation > 1.001 * DEVIATIONS[0]) & (deviation < DEVIATIONS[1] / 1.001)
        is_black = is_open & is_inside & (black_error(contract, model, deviation) <= tol)
        vega = black_vega(forward, contract.strike, deviation) * np.sqrt(contract.expiry)
        size = np.where(least > 0, np.maximum(model.spot, contract.strike), targets)
        is_flat = is_black & (tol * vega < _ROUNDING * size)
        has_none = is_flat & (time_value < _NO_TIME_VALUE * size)
        self._room[members[has_none]] = 0.0
        for member in members[is_flat & ~has_none].tolist():
            self._fail_as_flat(member, tol)
        is_far = is_open & ~is_black & (least == 0) & (targets < FAR * model.spot)
        self._room[members[is_far & (targets < NOTHING * model.spot)]] = 0.0
        if (far := np.flatnonzero(is_far & is_inside & (self._room[members] > 0))).size:
            forwards = np.broadcast_to(forward, members.shape)[far]
            found = wing_volatilities(*self._pair(members[far]), forwards, deviation[far], tol)
            far, found = far[~np.isnan(found)], found[~np.isnan(found)]
            self._volatility[members[far]], is_open[far] = found, False
        return np.compress(is_open & ~is_black & (self._room[members] > 0), members)

    def _exact_room(self, member: int) -> tuple[float, float]:
        """The time value, and the room."""
        (contract, model), target = self._pair(member), float(self._targets[member])
        least, most = exact_limits(without_kind(contract), model)
        slack = 1e-13 * max(model.spot, contract.strike)
        rounding = max(slack, _NO_TIME_VALUE * least) if least else 0.0
        if abs(target - least) <= rounding and changed(model, volatility=0.0)._is_certain():
            return 0.0, 0.0
        if not least < target < most - slack:
            self._fail(
                member, f"is outside the no-arbitrage range, from {least:.10g} to {most:.10g}"
            )
            return 0.0, 0.0
        return target - least, min(target - least, most - target)

    def _fail_as_flat(self, member: int, tol: float) -> None:
        fault = (
            f"does not fix the volatility to within tol = {tol:g}: near "
            f"{self._volatility[member]:.3g} the price hardly changes with it"
        )
        self._fail(member, fault, pb.SolverError)

    def _fail_out_of_range(self, member: int, detail: str = "") -> None:
        lowest, highest = self._limits[:, member]
        self._fail(
            member,
            f"is outside the range of prices found for volatilities from {lowest:.2g} to "
            f"{highest:.2g}{detail}",
        )

    def _start_from_bracket(self) -> Indices:
        """The members that have found one."""
        for member in np.flatnonzero(self._targets == 0).tolist():
            self._fail(member, "fixes no volatility for this option")
        starts = np.clip(np.where(self._volatility > 0, self._volatility, 0.2), *self._limits)
        accuracy, searches = _ROUGH / 6 * self._targets, {}
        for k in self._rows.sound().tolist():
            searches[k] = bracket(
                self._targets[k], starts[k], tuple(self._limits[:, k]), accuracy[k]
            )
            self._volatility[k], accuracy[k] = next(searches[k])
        while (members := self._rows.sound(np.array(list(searches), np.intp))).size:
            for own, quote in list(self._priced(members, accuracy)):
                for k, value in zip(
                    own.tolist(), np.broadcast_to(quote.value, own.shape), strict=True
                ):
                    try:
                        self._volatility[k], accuracy[k] = searches[k].send(value)
                    except StopIteration as end:
                        del searches[k]
                        self._begin_in(k, end.value)
        return self._rows.sound()

    def _begin_in(self, member: int, found: Bracket | Point) -> None:
        if isinstance(found, Point):
            nearest = self._targets[member] + found.excess
            self._fail_out_of_range(member, f"; the nearest is about {nearest:.4g}")
            return
        ends = np.array([found.below.volatility, found.above.volatility])
        self._volatility[member] = ends.mean()
        # The root may lie on an end.
        self._bracket[:, member] = ends + 1e-6 * (ends - ends.mean())
        self._room[member] = min(self._room[member], found.room)

    def _priced(self, members: Indices, accuracy: Floats) -> Iterator[tuple[Indices, Quote]]:
        """At the present volatilities, in as few groups as failures allow."""

        def work(own: Indices) -> tuple[Indices, Quote]:
            contract, model = self._pair(own)
            volatility, tol = (taken(x, x.shape, own) for x in (self._volatility, accuracy))
            model = changed(model, volatility=volatility)
            if self._has_formula:
                return own, closed_form(contract, model)
            rows = OptionRows(common_shape((contract, model), tol=tol))
            try:
                return own, priced(contract, model, rows, {"value": tol})
            except pb.SolverError as error:
                # The solver speaks of the price's tolerance, which is not the user's.
                lead, found, _ = str(error).partition("tol = ")
                if found:
                    fault = "no solve gives the price finely enough to fix its volatility to tol."
                    error.args = (f"{lead}{fault} Raise tol, or leave this quote out.",)
                raise

        return self._rows.attempts(self._rows.sound(members), work)

    def _iterate(self, members: Any, accuracy: Any, tol: float, *, is_rough: bool) -> None:
        """Newton's method. A vega is kept for as long as it is good for the step at hand."""
        grids: list[_Grids] = []
        laid_for, values = np.full(self._targets.size, np.inf), np.empty(self._targets.size)
        for attempt in range(_MOST_STEPS):
            if not (members := self._rows.sound(members)).size:
                return
            volatility, needs_slope = self._volatility, is_rough or attempt > 0
            is_near = np.maximum(volatility / laid_for, laid_for / volatility) < _REUSED_WITHIN
            reused, fresh = members[is_near[members]], members[~is_near[members]]
            grids = [
                _Grids(own[rows], solved.again(rows, volatility=volatility[own[rows]]))
                for own, solved in grids
                if (rows := np.flatnonzero(np.isin(own, reused))).size
            ]
            for own, quote in self._priced(fresh, accuracy):
                if self._is_whole:
                    values[own], self._slope[own] = quote.value, quote.vega
                else:
                    grids += [_Grids(own[part.members], part.source) for part in quote._parts]
                    laid_for[own] = volatility[own]
            members = self._rows.sound(members)
            for own, solved in grids:
                with self._rows.located(own):
                    values[own] = solved.read("value", ())
                    if needs_slope:
                        self._slope[own] = solved.read_alone("vega", (0,))
            if needs_slope or self._is_whole:
                self._doubt[members] = _SLOPE_ERROR
            step = self._step(members, values[members] - self._targets[members])
            if is_rough:
                # What is left of this step is small beside the error of a rough price.
                allowed = accuracy[members] / (2 * abs(self._slope[members]) + 1e-300)
            else:
                allowed = (1 - _PRICE_SHARE) * tol
            members = members[~(abs(step) * self._doubt[members] <= allowed)]
        for member in self._rows.sound(members).tolist():
            self._fail_as_flat(member, tol)

    @np.errstate(all="ignore")
    def _step(self, members: Any, excess: Any) -> Any:
        """Takes Newton's step where that stays in the bracket. Any other counts as infinite."""
        volatility, slope = self._volatility[members], self._slope[members]
        self._bracket[(excess > 0).astype(int), members] = volatility
        low, high = np.sort(self._bracket[:, members], axis=0)
        # In a tail the price changes by orders of magnitude, and its logarithm is the straighter.
        ratio = 1 + excess / self._targets[members]
        is_far = (ratio > 2) | ((ratio > 0) & (ratio < 0.5))
        way = np.where(is_far, self._targets[members] * ratio * np.log(ratio), excess)
        proposed = volatility - way / slope
        is_inside = (low <= proposed) & (proposed <= high)
        new = np.where(is_inside, proposed, np.sqrt(low * high))
        new = self._volatility[members] = np.clip(new, volatility / RUNG, volatility * RUNG)
        is_outermost = abs(np.log(new / self._limits[:, members])).min(axis=0) < 0.05
        for member in members[is_outermost & ~is_inside].tolist():
            self._fail_out_of_range(member)
        # The vega changes on the scale of the room in price, and of the volatility itself.
        self._doubt[members] += abs(excess) / self._room[members] + abs(new / volatility - 1)
        return np.where(new == proposed, new - volatility, np.inf)
