"""`calibrate`, and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

import parabolix as pb
from parabolix.finance._rows import OnError
from parabolix.finance._units import doubt_units
from parabolix.finance.calibration._fitting import Search
from parabolix.finance.calibration._starts import best_fit
from parabolix.finance.calibration._targets import Targets
from parabolix.finance.calibration._unknowns import Unknowns
from parabolix.finance.instruments._contracts import Contract
from parabolix.finance.instruments._models import Model
from parabolix.finance.instruments._numbers import (
    Floats,
    Validator,
    nonnegative,
    optional,
    positive,
    warn,
)
from parabolix.finance.instruments._support import checked_pair

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Fitted = TypeVar("Fitted", bound=Model)

_OF_FORWARDS = {"spot", "forward", "rate", "dividend_yield", "dividends"}
_COUNT = Validator("a whole number, at least 1", lambda x: (x >= 1) & (x % 1 == 0))
_IMPLIED_SHARE = 0.1
"""The share of `tol` allowed to the implied volatilities whose difference is reported."""


def calibrate(
    contract: Contract,
    model: Fitted,
    prices: ArrayLike,
    fit: str | Sequence[str],
    *,
    weights: ArrayLike | None = None,
    smoothness: float | None = None,
    tol: float = 5e-5,
    max_iterations: int = 100,
    on_error: OnError = "raise",
) -> Calibration[Fitted]:
    """Fits some of the model's arguments to quoted prices, by least squares.

    A fit that does not converge gives an `AccuracyWarning`, and says so in `converged`.

    Args:
        contract: The quoted options, as for `price`.
        model: Its numbers start the search, and those not fitted stay. A volatility from which
            the search cannot move is replaced by the best of some flat ones.
        prices: One for each option.
        fit: The names of the arguments to fit. A `Curve` or a `Table` keeps its knots and has all
            its values fitted; `dividends` has its amounts.
        weights: They multiply the errors in price, before these are squared; only their ratios
            matter. The default is about 1/vega, which makes it a fit in volatility. A quote with
            the weight zero is left out.
        smoothness: The weight of the squared differences between neighbouring values of a `Table`
            or a `Curve`, beside the squared errors in volatility. By default it is what the
            noise in the quotes calls for.
        tol: The error allowed in the model's prices, as a volatility.
        max_iterations: The most steps that the search may take.
        on_error: With "nan", quotes that are missing, expired or outside the no-arbitrage range
            are left out, with one `FailureWarning`. So are those whose weight is not usable.
    """
    from tqdm import tqdm

    given = model
    contract, model = checked_pair(contract, model)
    unknowns, tol = Unknowns(model, fit), positive.single("tol", tol)
    doubt_units(model, unknowns.arguments)
    smoothness = optional(nonnegative.single)("smoothness", smoothness)
    most_steps = int(_COUNT.single("max_iterations", max_iterations))
    knows_forwards = _OF_FORWARDS.isdisjoint(unknowns.arguments)
    targets = Targets(contract, model, prices, weights, on_error, knows_forwards=knows_forwards)
    layout = "Calibrating: step {n}, {elapsed}{postfix}"
    with tqdm(bar_format=layout, disable=None, leave=False, delay=1) as bar:

        def on_step(error: float) -> None:
            bar.set_postfix_str(f"error ≈ {100 * error:.3f} volatility points", refresh=False)
            bar.update()

        search = partial(Search, targets, unknowns, smoothness, tol, on_step)
        x, values, smoothness, fault, steps = best_fit(search, model, targets, unknowns, most_steps)
    message = f"The fit has not converged: {fault}." if fault else "The fit has converged."
    if bounded := unknowns.at_bounds(x):
        message += f" At a bound: {', '.join(bounded)}."
    if fault:
        warn(pb.AccuracyWarning(f"{message} Its .model is only the last one tried."))
    fitted = unknowns.written_into(given, x)
    return Calibration(fitted, not fault, message, steps, smoothness, targets, values, tol)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Generic[Fitted]):
    """What `calibrate` found. Residuals are the model's less the quote's, NaN if it was left out.

    Attributes:
        model: The model with the fitted numbers.
        converged: Whether no further step would improve the fit. The residuals say how good it is.
        message: Why the search ended, and which arguments lie on a bound.
        iterations: The steps that it took.
        smoothness: The weight of the penalty, given or chosen.
    """

    model: Fitted
    converged: bool
    message: str
    iterations: int
    smoothness: float
    _targets: Targets
    _prices: Floats
    _tol: float

    @property
    def price_residuals(self) -> Floats:
        """In currency."""
        return self._targets.spread_out(self._prices - self._targets.prices)

    @cached_property
    def _volatilities(self) -> list[Floats]:
        """The implied volatilities of the model's prices, and of the quotes."""
        targets, tol = self._targets, _IMPLIED_SHARE * self._tol
        return [targets.volatilities(self.model, x, tol) for x in (self._prices, targets.prices)]

    @property
    def volatility_residuals(self) -> Floats:
        """In Black–Scholes implied volatility, with the same exercise, curves and dividends.

        It is NaN where either price implies no volatility, as when it has no time value.
        """
        return self._targets.spread_out(np.subtract(*self._volatilities))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws each expiry's smile, the quotes as dots and the model as a line.

        Where there are no implied volatilities it draws the prices. It returns the axes.
        """
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plotting needs matplotlib: pip install matplotlib") from error
        ax = ax or pyplot.figure(layout="constrained").add_subplot()
        targets, contract = self._targets, self._targets.contract
        (fitted, quoted), label = self._volatilities, "Implied volatility"
        if np.isnan(quoted).all():
            fitted, quoted, label = self._prices, targets.prices, "Price"
        strikes, expiries = (
            targets.rows.flat(x)[targets.members] for x in (contract.strike, contract.expiry)
        )
        distinct = np.unique(expiries)
        colors = pyplot.get_cmap("viridis")(np.linspace(0, 0.9, distinct.size))
        for expiry, color in zip(distinct, colors, strict=True):
            own = np.flatnonzero(expiries == expiry)
            own = own[np.argsort(strikes[own])]
            ax.plot(strikes[own], quoted[own], ".", color=color)
            own = own[~np.isnan(fitted[own])]
            ax.plot(strikes[own], fitted[own], color=color, linewidth=1, label=f"{expiry:.3g}")
        title = "Quotes (dots) and model (lines)" + ("" if self.converged else ": not converged")
        ax.set(xlabel="Strike", ylabel=label, title=title)
        ax.legend(title="Expiry in years", fontsize="small", ncols=1 + distinct.size // 7)
        return ax

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        largest = np.max(abs(self._prices - self._targets.prices))
        return (
            f"<Calibration of {type(self.model).__name__} to {self._prices.size} quotes: {state}, "
            f"largest error in price {largest:.2g}>"
        )
