"""The search of a calibration.

SciPy's `least_squares` works on coarse grids that stand still, so that prices are cheap and smooth
in the unknowns. Between its rounds the quotes are priced accurately, and the coarse prices are
corrected by the difference. So the fit is that of the accurate prices, at little of their cost.
"""

from __future__ import annotations

from collections.abc import Callable, Container
from contextlib import suppress
from itertools import count
from typing import NamedTuple

import numpy as np

import parabolix as pb
from parabolix.finance._contracts import Average
from parabolix.finance._numbers import Floats
from parabolix.finance._pricing import priced, repriced
from parabolix.finance._quote import Quote
from parabolix.finance._smoothness import likely_smoothness
from parabolix.finance._targets import Targets
from parabolix.finance._unknowns import Unknowns

_COARSE = 3e-3
"""The accuracy of the coarse grids, in volatility."""
_REUSED_WITHIN = 0.2
"""Coarse grids are laid anew once an unknown has moved by this share of its size."""
_MOST_DIFFERENCES = 6
"""For so few unknowns, a solve for each costs no more than one backward sweep."""
_DIFFERENCE = 1e-5
_TRIALS_IN_A_ROUND = 12
_SETTLED = 1e-3
"""A fit has converged once a further step could remove only this share of its cost."""
_UNSEEN = 0.2
"""It also has once a step could change the prices by only this share of `tol`."""
_ROUND_SHARE = 0.1
"""A round aims this much lower, so that it is not undone by the next correction."""
_UNRESPONSIVE = 0.02
"""On a plateau, a large change in all unknowns moves the residuals by less than this share."""


class Outcome(NamedTuple):
    """`prices` are accurate, and those of `x`. `fault` is empty if the fit has converged."""

    x: Floats
    prices: Floats
    smoothness: float
    fault: str


class _Trial(NamedTuple):
    """Coarse prices at `x`, on grids that were laid at `origin`."""

    x: Floats
    origin: Floats
    quote: Quote
    values: Floats


class _RoundIsOver(Exception):
    pass


class Search:
    """`on_step` is told the typical weighted error after each step."""

    def __init__(
        self,
        targets: Targets,
        unknowns: Unknowns,
        smoothness: float | None,
        tol: float,
        on_step: Callable[[float], object],
    ) -> None:
        self._targets, self._unknowns, self._tol, self._on_step = targets, unknowns, tol, on_step
        self._roughness = unknowns.roughness(of_curves=smoothness is not None)
        self._chooses_smoothness = smoothness is None and len(self._roughness) > 0
        self._smoothness = smoothness or 0.0
        # An Asian's one axis is the strike over the expected average, which the rates move too.
        is_asian = isinstance(targets.contract.on, Average)
        self._loose_axes = {"x"} if is_asian else unknowns.moved_axes()
        self._correction, self.steps = np.zeros(targets.prices.size), 0
        self._best = self._on_new_grids(unknowns.start)
        self._slopes = self._differentiated(self._best)

    def run(self, most_steps: int) -> Outcome:
        self._choose_smoothness()
        for rounds in count():
            before = self._best
            try:
                self._round(most_steps)
                if self._best is not before or not rounds:
                    prices = self._values(self._priced(self._best.x, self._tol))
            except pb.SolverError as error:
                prices = np.full(self._correction.size, np.nan)
                fault = f"the model that it reached cannot be priced. {error}".rstrip(".")
                break
            self._correction = prices - self._best.values
            self._choose_smoothness()
            if self._is_settled(1.0):
                fault = "the prices hardly depend on what is fitted" * self._is_on_a_plateau()
                break
            if self.steps >= most_steps:
                fault = f"it was still improving after max_iterations = {most_steps}"
                break
            if rounds and self._best is before:
                fault = "it stalled, as no step lowered the error although the slope is not zero"
                break
        return Outcome(self._best.x, prices, self._smoothness, fault)

    def _priced(self, x: Floats, tol: float, loose_axes: Container[str] = ()) -> Quote:
        targets, model = self._targets, self._unknowns.model(x)
        tols = {"value": targets.spread_out(tol * targets.vegas, fill=1.0)[()]}
        return priced(targets.contract, model, targets.rows, tols, loose_axes=loose_axes)

    def _values(self, quote: Quote) -> Floats:
        """Not cut off at zero as `Quote.value` is, which would be a kink."""
        values: Floats = np.ravel(quote._gather("value"))[self._targets.members]
        return values

    def _on_new_grids(self, x: Floats) -> _Trial:
        quote = self._priced(x, max(_COARSE, self._tol), self._loose_axes)
        return _Trial(x, x, quote, self._values(quote))

    def _on_grids_of(self, earlier: _Trial, x: Floats) -> _Trial:
        quote = repriced(earlier.quote, self._unknowns.model(x))
        return _Trial(x, earlier.origin, quote, self._values(quote))

    def _tried(self, x: Floats) -> _Trial:
        origin = self._best.origin
        if np.all(abs(x - origin) <= _REUSED_WITHIN * self._unknowns.sizes(origin)):
            with suppress(pb.ProblemError):  # Today's point has left the grid.
                return self._on_grids_of(self._best, x)
        return self._on_new_grids(x)

    def _differentiated(self, trial: _Trial) -> Floats:
        """The Jacobian of the weighted prices."""
        targets, unknowns = self._targets, self._unknowns
        if trial.x.size > _MOST_DIFFERENCES:
            blocks = [trial.quote._jacobian(name) for name in unknowns.arguments]
            slopes = np.hstack(blocks)[targets.members]
        else:
            steps = unknowns.steps(trial.x, _DIFFERENCE)
            moved = [self._on_grids_of(trial, trial.x + step).values for step in np.diag(steps)]
            slopes = (np.array(moved) - trial.values).T / steps
        return targets.weights[:, None] * slopes

    def _errors(self, trial: _Trial) -> Floats:
        return self._targets.weights * (trial.values + self._correction - self._targets.prices)

    def _residuals(self, trial: _Trial) -> Floats:
        return np.append(self._errors(trial), self._smoothness**0.5 * self._roughness @ trial.x)

    def _jacobian(self) -> Floats:
        return np.vstack([self._slopes, self._smoothness**0.5 * self._roughness])

    def _choose_smoothness(self) -> None:
        if self._chooses_smoothness:
            errors, noise = self._errors(self._best), _UNSEEN * self._tol
            likely = likely_smoothness(self._slopes, errors, self._roughness, self._best.x, noise)
            # Every change makes a new problem, so small ones are not worth following.
            if not likely / 3 < self._smoothness < 3 * likely:
                self._smoothness = likely

    def _round(self, most_steps: int) -> None:
        """Moves to the best fit of the corrected coarse prices, or towards it."""
        from scipy.optimize import least_squares  # Slow to import.

        unknowns, start = self._unknowns, self._best.x
        trial: _Trial | None = None

        def residuals(x: Floats) -> Floats:
            nonlocal trial
            try:
                trial = self._tried(x.copy()) if trial else self._best
            except (pb.ProblemError, pb.SolverError):
                # The model does not allow these numbers, so SciPy shortens its step.
                return np.full(len(self._slopes) + len(self._roughness), np.inf)
            return self._residuals(trial)

        def jacobian(_: Floats) -> Floats:
            """SciPy asks for it just where it has accepted its last trial."""
            if trial and trial is not self._best:
                self._best, self._slopes = trial, self._differentiated(trial)
                self.steps += 1
                self._on_step(float(np.sqrt(np.mean(self._errors(trial) ** 2))))
            if self.steps >= most_steps or self._is_settled(_ROUND_SHARE):
                raise _RoundIsOver
            return self._jacobian()

        with suppress(_RoundIsOver):
            least_squares(
                residuals,
                start,
                jacobian,
                (unknowns.low, unknowns.high),
                x_scale=unknowns.sizes(start),
                gtol=None,
                max_nfev=_TRIALS_IN_A_ROUND,
            )

    def _is_settled(self, share: float) -> bool:
        """Whether a Gauss–Newton step, damped to the room that each unknown has, gains little."""
        x, unknowns = self._best.x, self._unknowns
        residuals, jacobian = self._residuals(self._best), self._jacobian()
        room = np.where(jacobian.T @ residuals > 0, x - unknowns.low, unknowns.high - x)
        scaled = jacobian * np.minimum(unknowns.sizes(x), room)
        cost, unseen = residuals @ residuals, len(self._slopes) * (_UNSEEN * self._tol) ** 2
        descent, curvature = scaled.T @ residuals, scaled.T @ scaled
        gain = descent @ np.linalg.solve(curvature + (cost + unseen) * np.eye(x.size), descent)
        return bool(gain <= share * (_SETTLED * cost + unseen))

    def _is_on_a_plateau(self) -> bool:
        response = np.linalg.norm(abs(self._slopes) @ self._unknowns.sizes(self._best.x))
        errors = np.linalg.norm(self._errors(self._best))
        return bool(response <= max(_UNRESPONSIVE * errors, self._tol))
