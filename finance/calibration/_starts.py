"""Where a calibration starts: from the model, or else from the best of some flat volatilities."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

import parabolix as pb
from parabolix.finance.calibration._fitting import Outcome, Search
from parabolix.finance.calibration._surrogate import Pricer
from parabolix.finance.calibration._targets import Targets
from parabolix.finance.calibration._unknowns import Unknowns
from parabolix.finance.instruments._contracts import Digital
from parabolix.finance.instruments._models import SABR, Model
from parabolix.finance.instruments._numbers import Floats

_LEVELS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)
_LOWEST, _HIGHEST = 0.025, 3.0
"""Outside these volatilities most prices lie near a bound, and their slopes say little."""
_POOR = 1e-3
"""A typical error, in volatility, that another minimum may beat."""


def _at_level(model: Model, unknowns: Unknowns, level: float) -> Floats:
    """The entries that make the lognormal volatility `level`, and NaN for all others."""
    scale = np.mean(model.forward ** (1 - model.beta)) if isinstance(model, SABR) else 1.0
    entries = {"volatility": level * scale, "variance": level**2, "long_variance": level**2}
    return np.array([entries.get(name, np.nan) for name in unknowns.owners])


def best_fit(
    search: Callable[[Floats], Search],
    model: Model,
    targets: Targets,
    unknowns: Unknowns,
    most_steps: int,
) -> Outcome:
    """Flat volatilities are tried if the model's own is extreme, or does not lead to a fit."""
    start = unknowns.start
    low, high = (_at_level(model, unknowns, level) for level in (_LOWEST, _HIGHEST))
    if np.isnan(low).all():
        return search(start).run(most_steps)
    flat = [np.where(np.isnan(low), start, _at_level(model, unknowns, x)) for x in _LEVELS]

    def misfit(prices: Floats) -> float:
        size = np.linalg.norm(targets.weights * (prices - targets.prices))
        return float(np.nan_to_num(size, nan=np.inf))

    def rough_misfit(x: Floats) -> float:
        try:
            return misfit(Pricer(targets, unknowns).coarse(x, 1).values)
        except (pb.ProblemError, pb.SolverError):
            return np.inf

    if np.any((start < low) | (start > high)):
        start = min([start, *flat], key=rough_misfit)
    first = search(start).run(most_steps)
    # A price that rises and falls with the volatility has false minima.
    may_turn = targets.contract.barrier or isinstance(targets.contract, Digital)
    is_poor = may_turn and misfit(first.prices) > _POOR * targets.prices.size**0.5
    if not (first.fault or is_poor) or first.steps >= most_steps:
        return first
    other = min((x for x in flat if x is not start), key=rough_misfit)
    second = search(other).run(most_steps - first.steps)
    better = min(first, second, key=lambda outcome: misfit(outcome.prices))
    return better._replace(steps=first.steps + second.steps)
