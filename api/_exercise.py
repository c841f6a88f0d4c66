"""The exercise boundary of a 1-D obstacle problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from parabolix import _plots
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class ExerciseBoundary:
    """`points[n]` holds the boundaries at `times[n]` in rising order, padded with NaN.

    Times are in the order of the march. An end of the domain is not a boundary.
    """

    times: Array
    points: Array
    _variables: tuple[Any, ...]

    def __call__(self, t: float = np.inf) -> Array:
        """The boundaries at time t: interpolated, unless their number changes there.

        A steady problem needs no t.
        """
        if np.isinf(self.times[0]):
            return np.asarray(self.points[0][~np.isnan(self.points[0])])
        order = np.argsort(self.times)
        times, points = self.times[order], self.points[order]
        slack = (times[-1] - times[0]) / times.size
        if not times[0] - slack <= t <= times[-1] + slack:
            raise ProblemError(f"The time {t} is outside [{times[0]:g}, {times[-1]:g}].")
        k = int(np.clip(times.searchsorted(t), 1, times.size - 1))
        weight = float(np.clip((t - times[k - 1]) / (times[k] - times[k - 1]), 0, 1))
        if (np.isnan(points[k - 1]) == np.isnan(points[k])).all():
            row = (1 - weight) * points[k - 1] + weight * points[k]
        else:
            row = points[k - 1 + round(weight)]
        return np.asarray(row[~np.isnan(row)])

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draws the boundaries against time and returns the axes."""
        ax = _plots.axes_or_new(ax)
        several = len({int(count) for count in np.isfinite(self.points).sum(axis=1)} - {0}) > 1
        style = {"color": "C0"} | ({"linestyle": "", "marker": "."} if several else {})
        options = style | options
        ax.plot(self.times, self.points, **options)
        ax.set(xlabel=str(self._variables[-1]), ylabel=f"exercise boundary in {self._variables[0]}")
        return ax
