"""The search of a calibration.

SciPy's `least_squares` works on coarse grids, where prices and slopes are cheap. Whenever it has
settled, the quotes are priced accurately and the coarse prices are corrected by the difference.
So the fit is that of the accurate prices, at little of their cost.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

import parabolix as pb
from parabolix.finance.calibration._smoothness import likely_smoothness
from parabolix.finance.calibration._surrogate import Pricer, Trial
from parabolix.finance.calibration._targets import Targets
from parabolix.finance.calibration._unknowns import Unknowns
from parabolix.finance.instruments._numbers import Floats

_COARSE_REUSE, _ACCURATE_REUSE = 0.3, 0.1
"""Grids are laid anew once an argument has moved by this share of its size."""
_SLOPES_REUSE = 0.02
"""And the Jacobian is taken anew after this share."""
_COARSE_RESOLUTION = 3e-4
"""Before the first correction, smaller changes in volatility are not worth a step."""
_RESOLUTION = 0.2
"""After it, they are those below this share of `tol`."""
_SETTLED = 1e-3
"""Nor is a step worth it that could remove only this share of the cost."""
_ROUND_SHARE = 0.3
"""A round aims this much lower, so that it is not undone by the next correction."""
_WHILE_FAR = 30.0
"""The least smoothness, over the mean squared error: far off, a linearised fit is no guide."""
_TRIALS_IN_A_ROUND = 8
_CORRECTIONS = 3
"""Coarse grids that have not led to the fit after so many are too coarse."""
_MOST_REFINEMENT = 4
_LAST_GAP = 1e-3
"""The share of its way to a bound that is left to an entry, to keep it strictly inside."""
_UNRESPONSIVE = 0.02
"""On a plateau, a large change in all unknowns moves the residuals by less than this share."""


class Outcome(NamedTuple):
    """`prices` are accurate, and those of `x`. `fault` is empty if the fit has converged."""

    x: Floats
    prices: Floats
    smoothness: float
    fault: str
    steps: int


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
        start: Floats,
    ) -> None:
        self._targets, self._unknowns, self._tol, self._on_step = targets, unknowns, tol, on_step
        self._pricer, self._refinement, self.steps = Pricer(targets, unknowns), 1, 0
        self._roughness = unknowns.roughness()
        self._chooses_smoothness = smoothness is None and len(self._roughness) > 0
        self._smoothness, self._resolution = smoothness or 0.0, _COARSE_RESOLUTION
        self._correction = np.zeros(targets.prices.size)
        self._accurate: Trial | None = None
        self._accept(self._pricer.coarse(start, self._refinement))

    def run(self, most_steps: int) -> Outcome:
        try:
            fault = self._converge(most_steps)
        except pb.SolverError as error:
            fault = f"the model that it reached cannot be priced. {error}".rstrip(".")
            self._accurate = None
        prices = self._accurate.values if self._accurate else self._correction * np.nan
        return Outcome(self._best.x, prices, self._smoothness, fault, self.steps)

    def _converge(self, most_steps: int) -> str:
        """Why it could not, if so."""
        self._descend(most_steps)
        while True:
            for _ in range(_CORRECTIONS):
                self._correct()
                if self._is_settled():
                    return "the prices hardly depend on what is fitted" * self._is_on_a_plateau()
                if self.steps >= most_steps:
                    return f"it was still improving after max_iterations = {most_steps}"
                self._descend(most_steps)
            if self._refinement == _MOST_REFINEMENT:
                self._correct()
                return "it stalled, though the slope of the error is not zero"
            self._refinement *= 2
            self._accept(self._pricer.coarse(self._best.x, self._refinement))

    def _descend(self, most_steps: int) -> None:
        """To the best fit of the corrected coarse prices."""
        self._choose_smoothness()
        while self.steps < most_steps and not self._is_settled():
            before = self.steps
            self._round(most_steps)
            self._choose_smoothness()
            if self.steps == before:
                if self._slopes_at is self._best.x:
                    break
                self._accept(self._best)
        self._reach_bounds()

    @np.errstate(all="ignore")
    def _reach_bounds(self) -> None:
        """SciPy's steps stay inside, and only creep towards a bound that holds an entry back."""
        x, unknowns = self._best.x, self._unknowns
        residuals, jacobian = self._residuals(self._best), self._jacobian()
        wanted = x - np.nan_to_num(residuals @ jacobian / (jacobian**2).sum(axis=0))
        allowed = np.clip(wanted, unknowns.low, unknowns.high)
        is_held = (allowed != wanted) & (abs(x - allowed) > _LAST_GAP * unknowns.sizes(x))
        if is_held.any():
            with suppress(pb.ProblemError, pb.SolverError):
                moved = np.where(is_held, allowed + _LAST_GAP * (x - allowed), x)
                trial = self._pricer.on_grids_of(self._best, moved)
                if np.linalg.norm(self._residuals(trial)) < np.linalg.norm(residuals):
                    self._accept(trial)

    def _correct(self) -> None:
        x, last, pricer = self._best.x, self._accurate, self._pricer
        if last and last.x is not x and pricer.distance(last.origin, x) < _ACCURATE_REUSE:
            with suppress(pb.ProblemError):
                last = pricer.on_grids_of(last, x)
        self._accurate = last if last and last.x is x else pricer.accurate(x, self._tol)
        self._correction = self._accurate.values - self._best.values
        self._resolution = _RESOLUTION * self._tol
        self._choose_smoothness()

    def _accept(self, trial: Trial) -> None:
        self._slopes = self._targets.weights[:, None] * self._pricer.slopes(trial)
        self._best, self._slopes_at = trial, trial.x

    def _errors(self, trial: Trial) -> Floats:
        return self._targets.weights * (trial.values + self._correction - self._targets.prices)

    def _residuals(self, trial: Trial) -> Floats:
        return np.append(self._errors(trial), self._smoothness**0.5 * self._roughness @ trial.x)

    def _jacobian(self) -> Floats:
        return np.vstack([self._slopes, self._smoothness**0.5 * self._roughness])

    def _choose_smoothness(self) -> None:
        if self._chooses_smoothness:
            errors, x = self._errors(self._best), self._best.x
            likely = likely_smoothness(self._slopes, errors, self._roughness, x, self._resolution)
            likely = max(likely, _WHILE_FAR * float(np.mean(errors**2)))
            # Every change makes a new problem, so small ones are not worth following.
            if not likely / 3 < self._smoothness < 3 * likely:
                self._smoothness = likely

    def _round(self, most_steps: int) -> None:
        """Some steps on one set of grids, with one smoothness."""
        from scipy.optimize import least_squares  # Slow to import.

        unknowns, pricer, start = self._unknowns, self._pricer, self._best
        trial: Trial | None = None

        def residuals(x: Floats) -> Floats:
            nonlocal trial
            try:
                trial = pricer.on_grids_of(start, x.copy()) if trial else start
            except (pb.ProblemError, pb.SolverError):
                # The model or the grids do not allow these numbers, so SciPy shortens its step.
                return np.full(len(self._slopes) + len(self._roughness), np.inf)
            return self._residuals(trial)

        def jacobian(_: Floats) -> Floats:
            """SciPy asks for it just where it has accepted its last trial."""
            if trial and trial is not start:
                is_far = pricer.distance(trial.origin, trial.x) > _COARSE_REUSE
                if is_far:
                    self._accept(pricer.coarse(trial.x, self._refinement))
                elif pricer.distance(self._slopes_at, trial.x) > _SLOPES_REUSE:
                    self._accept(trial)
                else:
                    self._best = trial
                self.steps += 1
                self._on_step(float(np.sqrt(np.mean(self._errors(self._best) ** 2))))
                if is_far or self.steps >= most_steps or self._is_settled(_ROUND_SHARE):
                    raise _RoundIsOver
            return self._jacobian()

        with suppress(_RoundIsOver):
            least_squares(
                residuals,
                start.x,
                jacobian,
                (unknowns.low, unknowns.high),
                x_scale=unknowns.sizes(start.x),
                gtol=None,
                max_nfev=_TRIALS_IN_A_ROUND,
            )

    def _is_settled(self, share: float = 1.0) -> bool:
        """Whether a Gauss–Newton step, damped to the room that each unknown has, gains little."""
        x, unknowns = self._best.x, self._unknowns
        residuals, jacobian = self._residuals(self._best), self._jacobian()
        room = np.where(jacobian.T @ residuals > 0, x - unknowns.low, unknowns.high - x)
        scaled = jacobian * np.minimum(unknowns.sizes(x), room)
        cost, unseen = residuals @ residuals, len(self._slopes) * self._resolution**2
        descent, curvature = scaled.T @ residuals, scaled.T @ scaled
        gain = descent @ np.linalg.solve(curvature + (cost + unseen) * np.eye(x.size), descent)
        return bool(gain <= share * (_SETTLED * cost + unseen))

    def _is_on_a_plateau(self) -> bool:
        response = np.linalg.norm(abs(self._slopes) @ self._unknowns.sizes(self._best.x))
        errors = np.linalg.norm(self._errors(self._best))
        return bool(response <= max(_UNRESPONSIVE * errors, self._tol))
