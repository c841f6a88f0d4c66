"""The quotes that a calibration aims at: which are usable, and what an error in each weighs."""

from __future__ import annotations

from typing import Any

import numpy as np

import parabolix as pb
from parabolix.finance._rows import OnError, OptionRows
from parabolix.finance.calibration._bounds import black_deviation, black_vega, rough_limits
from parabolix.finance.calibration._implied import implied
from parabolix.finance.calibration._quotes import Column, require_one_each, require_quotes
from parabolix.finance.instruments._alignment import aligned
from parabolix.finance.instruments._contracts import Contract, Digital
from parabolix.finance.instruments._curves import integral
from parabolix.finance.instruments._models import BlackScholes, Model
from parabolix.finance.instruments._numbers import (
    Floats,
    Labels,
    Numbers,
    common_shape,
    taken,
)

_SPREAD = 2e-3
"""A mid price may lie outside the no-arbitrage range by this share of the spot."""
_LEAST_VEGA = 0.01
"""As a share of the vega at the money: prices are no more accurate than this vega asks for."""
_TRUSTED_VEGA = 0.1
"""Below this share, the tick and the spread are large in volatility, and a quote counts less."""


def lognormal(model: Model) -> BlackScholes | None:
    """The model with the same forwards that volatilities are quoted in, if it has one asset."""
    asset, *others = model._assets()
    if others:
        return None
    paid = model.rate if model._is_forward else asset.dividend_yield
    return BlackScholes(
        asset.spot, volatility=0.2, rate=model.rate, dividend_yield=paid, dividends=model.dividends
    )


class Targets:
    """Arrays have an entry for each usable quote, in the order of `members`."""

    def __init__(
        self,
        contract: Contract,
        model: Model,
        prices: Any,
        weights: Any,
        on_error: OnError,
        *,
        knows_forwards: bool,
    ) -> None:
        column = Column.read("prices", prices, on_error)
        shares = Column.read("weights", 1.0 if weights is None else weights, on_error)
        quoted, given = column.numbers, shares.numbers
        shape = common_shape((contract, model), prices=quoted, weights=given)
        require_one_each(quoted.shape, given.shape, common_shape((contract, model)))
        labels = Labels.of(prices), contract._labels, model._labels
        self.contract, self.rows = contract, OptionRows(shape, *labels, on_error=on_error)
        rows = self.rows
        for member in np.flatnonzero(rows.flat(given) == 0).tolist():
            rows.failed[member] = "Its weight is zero."
        skipped = set(rows.failed)
        column.require_read(rows, "price")
        require_quotes(rows, contract.expiry, quoted)
        shares.require_read(rows, "weight")
        rows.require(np.isfinite(given), "weights must be finite; got {:g}{at}.", given)
        rows.require(given >= 0, "weights must be zero or more; got {:g}{at}.", given)
        self._quoted = rows.flat(quoted)
        vegas, at_the_money = self._vegas(model, knows_forwards)
        self.members = rows.sound()
        faults = rows.without(skipped, on_error)
        if not self.members.size:
            first = next(iter(faults.failed.values()), "")
            raise pb.ProblemError(
                f"There is no usable quote with a positive weight. {first}".strip()
            )
        faults.warn("left out of the fit")
        rows.on_error = "raise"  # From here on, a failure is the model's and not a quote's.
        vegas, at_the_money = vegas[self.members], at_the_money[self.members]
        self.prices: Floats = self._quoted[self.members]
        self.vegas: Floats = np.maximum(vegas, _LEAST_VEGA * at_the_money)
        trusted = np.hypot(vegas, _TRUSTED_VEGA * at_the_money)
        factors = 1 / trusted if weights is None else rows.flat(given)[self.members]
        # Whatever the unit of the weights, a typical weighted error is then one in volatility.
        self.weights: Floats = factors / np.sqrt(np.mean((factors * trusted) ** 2))

    def _vegas(self, model: Model, knows_forwards: bool) -> tuple[Floats, Floats]:
        """Rough ones for every row, from Black's formula, which also checks the range."""
        rows, vegas = self.rows, np.ones((2, self.rows.size))
        if not (members := rows.sound()).size:
            return vegas[0], vegas[1]
        contract = taken(self.contract, rows.shape, members)
        model = taken(model, rows.shape, members)
        spot, root = model._assets()[0].spot, np.sqrt(contract.expiry)
        is_digital, market = isinstance(contract, Digital), lognormal(model)
        size = getattr(contract, "cash", spot * root)
        vegas[:, members] = np.maximum(size, 1e-300) / np.sqrt(2 * np.pi)
        if market and not (is_digital or contract.barrier or contract.on):
            limits, prices = rough_limits(contract, market), self._quoted[members]
            growth = np.exp(integral(model.rate, contract.expiry))
            time_value = (prices - limits.least) * growth
            deviation = black_deviation(limits.forward, contract.strike, time_value)
            if knows_forwards:
                vegas[0, members] = (
                    black_vega(limits.forward, contract.strike, deviation) * root / growth
                )
                self._require_range(limits.least, limits.most, _SPREAD * spot)
        return vegas[0], vegas[1]

    def _require_range(self, least: Numbers, most: Numbers, margin: Numbers) -> None:
        members = self.rows.sound()
        prices, least, most = np.broadcast_arrays(self._quoted[members], least, most)
        for k in np.flatnonzero((prices < least - margin) | (prices > most + margin)).tolist():
            fault = (
                f"price = {prices[k]:g}{self.rows.position(members[k])} is outside the "
                f"no-arbitrage range, from {least[k]:.6g} to {most[k]:.6g}."
            )
            self.rows.fail(int(members[k]), pb.ProblemError(fault))

    def spread_out(self, numbers: Floats, fill: float = np.nan) -> Floats:
        """In the shape of the user's arrays."""
        whole = np.full(self.rows.size, fill)
        whole[self.members] = numbers
        return whole.reshape(self.rows.shape)

    def volatilities(self, model: Model, prices: Floats, tol: float) -> Floats:
        """The implied volatilities under `lognormal`, or NaN where a price implies none."""
        if (market := lognormal(model)) is None:
            return np.full(self.members.size, np.nan)
        rows = self.rows.without(set(), "nan")
        contract, market = aligned(self.contract, market)
        found = implied(contract, market, rows, self.spread_out(prices), tol)[self.members]
        return np.where(found > 0, found, np.nan)
