"""Prices and their slopes for a calibration, on grids that stand still while the unknowns move."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

import parabolix as pb
from parabolix.finance._pricing import priced, repriced, sketched
from parabolix.finance._quote import Quote
from parabolix.finance.calibration._targets import Targets
from parabolix.finance.calibration._unknowns import Unknowns
from parabolix.finance.instruments._contracts import Average
from parabolix.finance.instruments._numbers import Floats

_INTERVALS = {1: 64, 2: 40, 3: 24}
"""By the number of axes. With half as many steps, that is good to about 0.1 volatility points."""
_MOST_DIFFERENCES = 6
"""For so few unknowns, a solve for each costs no more than one backward sweep."""
_DIFFERENCE = 1e-5


class Trial(NamedTuple):
    """The prices at `x`, on grids that were laid at `origin`."""

    x: Floats
    origin: Floats
    quote: Quote
    values: Floats


class Pricer:
    def __init__(self, targets: Targets, unknowns: Unknowns) -> None:
        self._targets, self._unknowns = targets, unknowns
        # An Asian's one axis is the strike over the expected average, which the rates move too.
        is_asian = isinstance(targets.contract.on, Average)
        self._loose_axes = {"x"} if is_asian else unknowns.moved_axes()

    def _trial(self, x: Floats, origin: Floats, quote: Quote) -> Trial:
        # Not `Quote.value`, which is cut off at zero, and so has a kink.
        return Trial(x, origin, quote, np.ravel(quote._gather("value"))[self._targets.members])

    def accurate(self, x: Floats, tol: float) -> Trial:
        """To a tolerance in volatility."""
        targets, model = self._targets, self._unknowns.model(x)
        tols = {"value": targets.spread_out(tol * targets.vegas, fill=1.0)[()]}
        return self._trial(x, x, priced(targets.contract, model, targets.rows, tols))

    def coarse(self, x: Floats, refinement: int) -> Trial:
        targets, model = self._targets, self._unknowns.model(x)
        intervals = _INTERVALS.get(len(model._state()), 12) * refinement
        with warnings.catch_warnings():
            # These grids only guide the search, and the accurate prices warn for themselves.
            warnings.simplefilter("ignore", pb.AccuracyWarning)
            quote = sketched(targets.contract, model, targets.rows, intervals, self._loose_axes)
        return self._trial(x, x, quote)

    def on_grids_of(self, earlier: Trial, x: Floats) -> Trial:
        """A `ProblemError` if today's point has left them."""
        return self._trial(x, earlier.origin, repriced(earlier.quote, self._unknowns.model(x)))

    def distance(self, origin: Floats, x: Floats) -> float:
        """The most that an argument has moved, as a share of its size; for a table, typically."""
        shares, owners = ((x - origin) / self._unknowns.sizes(origin)) ** 2, self._unknowns.owners
        return float(max(shares[owners == name].mean() for name in self._unknowns.arguments) ** 0.5)

    def slopes(self, trial: Trial) -> Floats:
        """The Jacobian of the prices."""
        if trial.x.size > _MOST_DIFFERENCES:
            blocks = [trial.quote._jacobian(name) for name in self._unknowns.arguments]
            return np.hstack(blocks)[self._targets.members]
        steps = self._unknowns.steps(trial.x, _DIFFERENCE)
        moved = [self.on_grids_of(trial, trial.x + step).values for step in np.diag(steps)]
        slopes: Floats = (np.array(moved) - trial.values).T / steps
        return slopes
