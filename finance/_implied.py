"""The volatility at which `price` gives a quoted price."""

from __future__ import annotations

import math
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
    located,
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
_ROUGH = 3e-4
"""The accuracy of prices while bracketing, as a share of their room to the nearer bound."""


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
    search = _Search(contract, model, shape, prices)
    found = np.zeros(math.prod(shape))
    members = np.flatnonzero(search.room)
    found[members] = search.polished(members, *search.bracketed(members), tol)
    return found.reshape(shape) if shape else float(found[0])


def _limits(contract: Contract, model: Diffusion) -> tuple[float, float]:
    """Bounds on a convex payoff: its value without chance, and with all the chance there can be."""
    least = Path(contract, model).value([model.spot])
    if not isinstance(contract, Call):
        return least, Path(contract, model).value([0.0])
    # A spot that is almost surely near zero pays no cash dividends.
    dividends = tuple(changed(dividend, amount=0.0) for dividend in model.dividends)
    asset = Path(changed(contract, strike=0.0), changed(model, dividends=dividends))
    return least, asset.value([model.spot])


class _Search:
    """All members search together, so that each round of prices is one batch."""

    def __init__(
        self, contract: Contract, model: Diffusion, shape: tuple[int, ...], prices: Numbers
    ) -> None:
        self._contract, self._model, self._shape = contract, model, shape
        self._targets = self._flat(prices)
        self._rises = not (contract.barrier or isinstance(contract, Digital))
        self.room = np.array([self._room(member) for member in range(self._targets.size)])
        """How far each price is from its nearer bound; zero if it has no time value."""

    def _flat(self, numbers: Numbers) -> Any:
        return np.broadcast_to(numbers, self._shape).ravel()

    def _label(self, member: int) -> str:
        return f"price = {self._targets[member]:g}{position(member, self._shape)}"

    def _pair(self, members: Any) -> tuple[Contract, Diffusion]:
        return taken(self._contract, self._shape, members), taken(self._model, self._shape, members)

    def _room(self, member: int) -> float:
        (contract, model), target = self._pair(member), float(self._targets[member])
        if not self._rises:
            if target == 0:
                raise pb.ProblemError(f"{self._label(member)} fixes no volatility for this option.")
            return target
        least, most = _limits(contract, model)
        slack = 1e-13 * max(model.spot, contract.strike)
        if abs(target - least) <= slack and changed(model, volatility=0.0)._is_certain():
            return 0.0
        if not least < target < most - slack:
            raise pb.ProblemError(
                f"{self._label(member)} is outside the no-arbitrage range, from {least:.10g} to "
                f"{most:.10g}."
            )
        return min(target - least, most - target)

    def _excess(self, members: Any, volatility: Any, accuracy: Any = None) -> Any:
        """The model's price less the quoted one; rough, unless an accuracy is given."""
        if not members.size:
            return np.zeros(0)
        contract, model = self._pair(members)
        tol = _ROUGH * self.room[members] if accuracy is None else accuracy
        if members.size == 1:
            volatility, tol = volatility.item(), tol.item()
        try:
            with located(members, self._shape):
                quote = price_of(contract, changed(model, volatility=volatility), tol=tol)
        except pb.SolverError as error:
            error.args = (f"{error} Its implied volatility needs so fine a price.",)
            raise
        return quote.value - self._targets[members]

    def bracketed(self, members: Any) -> tuple[Any, Any]:
        """Two volatilities for each member, and their excesses, which differ in sign."""
        lowest, highest = np.outer(_DEVIATIONS, self._flat(self._contract.expiry)[members] ** -0.5)
        start = self._flat(self._model.volatility)[members]
        start = np.clip(np.where(start > 0, start, 0.2), lowest, highest)
        # A front moves down from the start and another up; only one, if the price rises.
        fronts, excesses = np.tile(start, (2, 1)), np.tile(self._excess(members, start), (2, 1))
        above, searching = excesses[0] > 0, np.ones(members.size, bool)
        moving = np.array([above, ~above]) | (not self._rises)
        while searching.any():
            moving &= searching & (fronts != [lowest, highest])
            for stuck in np.flatnonzero(searching & ~moving.any(axis=0)):
                raise pb.ProblemError(
                    f"{self._label(members[stuck])} is outside the range of prices found for "
                    f"volatilities from {lowest[stuck]:.2g} to {highest[stuck]:.2g}."
                )
            for side, rung in enumerate((1 / _RUNG, _RUNG)):
                k = np.flatnonzero(moving[side] & searching)
                last = fronts[side, k], excesses[side, k]
                fronts[side, k] = np.clip(fronts[side, k] * rung, lowest[k], highest[k])
                excesses[side, k] = self._excess(members[k], fronts[side, k])
                crossed = (excesses[side, k] > 0) != above[k]
                k = k[crossed]
                fronts[1 - side, k], excesses[1 - side, k] = (x[crossed] for x in last)
                searching[k] = False
        return fronts, excesses

    def polished(self, members: Any, ends: Any, excesses: Any, tol: float) -> Any:
        """Bisects for a slope, then takes secant steps on prices as fine as the slope demands."""
        k = np.arange(members.size)
        for _ in range(4):
            middle = ends.mean(axis=0)
            excess = self._excess(members, middle)
            side = ((excess > 0) != (excesses[0] > 0)).astype(int)
            ends[side, k], excesses[side, k] = middle, excess
        slope = (excesses[1] - excesses[0]) / (ends[1] - ends[0])
        root, step, last = ends[0] - excesses[0] / slope, np.zeros(k.size), np.zeros(k.size)
        for attempt in range(12):
            accuracy = np.minimum(tol * np.abs(slope[k]) / 3, _ROUGH * self.room[members[k]])
            excess = self._excess(members[k], root[k], accuracy)
            if attempt:
                clear = np.abs(excess - last[k]) > 20 * accuracy
                slope[k] = np.where(clear, (excess - last[k]) / step[k], slope[k])
            last[k], step[k] = excess, np.clip(-excess / slope[k], -root[k] / 20, root[k] / 20)
            root[k] += step[k]
            k = k[np.abs(step[k]) > tol]
            if not k.size:
                return root
        raise pb.SolverError(
            f"{self._label(members[k[0]])} does not fix the volatility to within tol = {tol:g}: "
            f"near {root[k[0]]:.3g} the price hardly changes with it."
        )
