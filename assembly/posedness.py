"""Whether a problem is parabolic, and has the right conditions, by its coefficients on the grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from parabolix.errors import ProblemError, SolverError
from parabolix.jit.compilation import Array
from parabolix.operators.reductions import extremes
from parabolix.operators.tolerances import NEGATIVE, ROUNDING, VANISHING
from parabolix.symbolic.binding.bound import BoundProblem

_NEAR = 4
"""So many nodes show the size of a coefficient beside an end."""
_MOST_MATRICES = 4000


class Site(NamedTuple):
    """Where the coefficients of one unknown were evaluated. They broadcast over the `points`."""

    bound: BoundProblem
    unknown: int
    points: Sequence[Any]
    t: float
    is_given: bool = True
    """False if they depend on the solution, which may make them dip below zero at a front."""

    @property
    def name(self) -> str:
        return self.bound.form.symbol_map.names[self.unknown]

    def where(self, flags: Any) -> str:
        return self.bound.where(flags, self.points, self.t)


def check_diffusion(site: Site, diffusion: Any, is_first: bool = True) -> None:
    """Refuses a negative diffusion. `is_first` says whether the solution is still the data."""
    if not np.fmin.reduce(diffusion, axis=None) < 0:
        return
    from scipy.ndimage import maximum_filter  # Slow to import.

    diffusion, form = np.asarray(diffusion), site.bound.form
    if site.is_given:
        # Rounding is measured against the neighbours: far out the diffusion may be vastly larger.
        slack = (
            ROUNDING * maximum_filter(np.nan_to_num(abs(diffusion)), 3) if diffusion.ndim else 0.0
        )
    else:
        slack = NEGATIVE * np.fmax.reduce(abs(diffusion), axis=None)
    if not (is_negative := diffusion < -slack).any():
        return
    message = (
        f"The diffusion of {site.name} is negative ({diffusion[is_negative].flat[0]:.3g}) at "
        f"{site.where(is_negative)}."
    )
    if is_first and not form.is_steady and not (diffusion > 0).any():
        given, other = ("initial", "terminal")[:: form.direction]
        raise ProblemError(
            f"{message} The time direction is probably wrong: give {other}= in place of {given}=, "
            "or check the equation's signs."
        )
    raise (ProblemError if site.is_given else SolverError)(
        f"{message} The equation is not parabolic there."
    )


def check_correlations(
    site: Site,
    diffusions: Sequence[Any],
    mixed: Mapping[tuple[int, int], Any],
    is_first: bool = True,
) -> None:
    """Refuses a diffusion matrix that is not positive semidefinite."""
    space, error = site.bound.form.space, ProblemError if site.is_given or is_first else SolverError
    message = f"The diffusion matrix of {site.name} is not positive semidefinite:"
    for (i, j), coefficient in mixed.items():
        determinant = (4 + 1e-8) * diffusions[i] * diffusions[j] - coefficient**2
        slack = 0.0 if site.is_given else NEGATIVE * np.fmax.reduce(abs(determinant), axis=None)
        if np.any(is_bad := determinant < -slack):
            raise error(
                f"{message} its mixed term implies a correlation of {space[i]} and {space[j]} "
                f"beyond ±1 at {site.where(is_bad)}."
            )
    if len(mixed) < 2 or not site.is_given:
        return
    pairs = mixed.items()
    correlations = np.broadcast_arrays(
        *(c / 2 / np.sqrt(diffusions[i] * diffusions[j]) for (i, j), c in pairs)
    )
    is_bad = np.zeros(correlations[0].shape, bool)
    picks = np.linspace(0, is_bad.size - 1, min(is_bad.size, _MOST_MATRICES)).astype(int)
    matrices = np.tile(np.eye(len(space)), (picks.size, 1, 1))
    for (i, j), rho in zip(mixed, correlations, strict=True):
        # It is 0 / 0 where the diffusion vanishes.
        matrices[:, j, i] = np.nan_to_num(rho.flat[picks], posinf=0.0, neginf=0.0)
    is_bad.flat[picks] = np.linalg.eigvalsh(matrices)[:, 0] < -1e-9
    if is_bad.any():
        raise error(f"{message} the correlations contradict each other at {site.where(is_bad)}.")


def _beside(values: Any, site: Site, axis: int, side: int, skipped: int = 0) -> Array:
    """A coefficient at the nodes nearest to an end, from the outside in along the first axis."""
    values = np.asarray(values)
    lines: Array = values.reshape((1,) * (len(site.points) - values.ndim) + values.shape).swapaxes(
        0, axis
    )
    return lines if len(lines) == 1 else lines[:: 1 - 2 * side][skipped : skipped + _NEAR]


def check_condition(
    site: Site, axis: int, side: int, position: float, diffusion: Any, drift: Any, skipped: int = 0
) -> None:
    """Refuses a condition at an end that the equation decides alone.

    The coefficients have no value at the `skipped` outermost nodes.
    """
    if extremes(diffusion)[0] > 0 or _beside(diffusion, site, axis, side, skipped)[:2].any():
        return
    if ((1 - 2 * side) * _beside(drift, site, axis, side, skipped)[0] > 0).all():
        raise ProblemError(
            f"The condition of {site.name} at {site.bound.form.space[axis]} = {position:g} is "
            "surplus: there is no diffusion and the solution flows out there, so the equation "
            "alone "
            "decides it. Give None for that end."
        )


def check_free_end(
    site: Site, axis: int, side: int, position: float, diffusion: Any, drift: Any
) -> None:
    """Refuses an end without a condition, unless nothing diffuses or is carried in there."""
    diffusion = _beside(diffusion, site, axis, side)
    inflow = (2 * side - 1) * _beside(drift, site, axis, side)
    diffuses, flows_in = (
        each[:1] > VANISHING * abs(each).max(axis=0) for each in (diffusion, inflow)
    )
    if (is_missing := diffuses | flows_in).any():
        reason = "the diffusion does not vanish" if diffuses.any() else "the drift carries data in"
        face = [position if k == axis else x for k, x in enumerate(site.points)]
        raise ProblemError(
            f"The end {site.bound.form.space[axis]} = {position:g} needs a boundary condition for "
            f"{site.name}: {reason} at "
            f"{site._replace(points=face).where(is_missing.swapaxes(0, axis))}. "
            "Give one with boundary=."
        )
