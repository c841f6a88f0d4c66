"""How far the equation's own drift and diffusion carry information within the time span."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from parabolix.operators.compilation import Array, kernel
from parabolix.symbolic.bound import BoundProblem

_RATIO = 1.25
_OFFSETS = np.concatenate(([0.0], 1e-3 * _RATIO ** np.arange(48)))
_MIDDLES = (_OFFSETS[1:] + _OFFSETS[:-1]) / 2
_ZERO = np.zeros(_MIDDLES.size)
# A martingale gets this many times further out with at most the inverse probability.
_FARTHEST = 1e10


@kernel
def _travel(
    scale: float, diffusion: Array, drift: Array, sign: int, time: float, left: Array
) -> float:
    """Spends left[0] of time on outward drift, then left[1] standard deviations on diffusion.

    Gives the distance, or infinity if the probed stretch ends first.
    """
    for k in range(diffusion.size):
        width = scale * (_OFFSETS[k + 1] - _OFFSETS[k])
        used = 0.0
        if left[0] > 0 and sign * drift[k] > 0:
            used = min(width, left[0] * abs(drift[k]))
            left[0] -= used / abs(drift[k])
        if used < width:
            left[0] = 0.0
            spread = math.sqrt(2 * diffusion[k] * time) if diffusion[k] > 0 else 0.0
            if used + left[1] * spread <= width:
                return float(scale * _OFFSETS[k] + used + left[1] * spread)
            left[1] -= (width - used) / spread
    return math.inf


class Propagation:
    """Measures along one axis, with the other coordinates held at `point`."""

    def __init__(
        self,
        bound: BoundProblem,
        axis: int,
        point: Sequence[float],
        times: Sequence[float],
        span: float,
    ) -> None:
        rates = bound.form.rates
        self._bound, self._axis, self.point, self._span = bound, axis, list(point), span
        self._rates = (rates.diffusion[axis], rates.drift[axis])
        self._steady = len(times) == 1
        self._local: dict[float, tuple[float, float]] = {}
        self._times: Any = times[0] if self._steady else np.array(times)[:, None]
        uses = bound.form.formula(rates.drift[axis]).uses if len(point) > 1 else ()
        others = [k for k, used in enumerate(uses[:-1]) if used and k != axis]
        self._carriers = [(k, self._spread_along(k, times)) for k in others]

    def _spread_along(self, k: int, times: Sequence[float]) -> float:
        """One standard deviation, upward unless that leaves the domain."""
        bound, form = self._bound, self._bound.form
        point = list(np.array(self.point))
        diffusion = np.mean([bound.raw(form.rates.diffusion[k], point, t) for t in times])
        spread = math.sqrt(2 * diffusion * self._span) if 0 < diffusion < math.inf else 0.0
        low, high = (end - point[k] for end in bound.constants(form.bounds[k]))
        return float(max(min(spread, high), max(-spread, low), key=abs))

    def _coefficients(self, x: Any) -> tuple[Any, Any]:
        point = [*self.point[: self._axis], x, *self.point[self._axis + 1 :]]
        diffusion, drift = self._bound.raw(self._rates, point, self._times)
        for k, spread in self._carriers:
            # A drift that rides on another axis, as position on velocity, spreads as that one does.
            moved = [*point[:k], point[k] + spread, *point[k + 1 :]]
            change = self._bound.raw(self._rates[1], moved, self._times) - drift
            diffusion = diffusion + np.nan_to_num(change, posinf=0, neginf=0) ** 2 * self._span / 6
        if self._steady:
            return diffusion, drift
        zero = np.zeros((self._times.size, np.size(x)))
        means = ((value + zero).mean(axis=0).reshape(np.shape(x)) for value in (diffusion, drift))
        return next(means), next(means)

    def local(self, x: float) -> tuple[float, float]:
        """The standard deviation and the displacement by drift, with coefficients frozen at x."""
        if x not in self._local:
            diffusion, drift = map(float, self._coefficients(np.float64(x)))
            spread = math.sqrt(2 * diffusion * self._span) if 0 < diffusion < math.inf else 0.0
            self._local[x] = spread, drift * self._span if math.isfinite(drift) else 0.0
        return self._local[x]

    def beyond(self, x: float, sign: int, deviations: float) -> float:
        """The point that is `deviations` standard deviations from x, after any drift that way."""
        spread, shift = self.local(x)
        scale = spread + abs(shift) or 1e-3 * max(abs(x), 1.0)
        limit = _FARTHEST * max(abs(x), scale)
        left, position = np.array([self._span, deviations]), x
        while abs(position - x) < limit:
            diffusion, drift = self._coefficients(position + sign * scale * _MIDDLES)
            distance = _travel(scale, diffusion + _ZERO, drift + _ZERO, sign, self._span, left)
            if distance < math.inf:
                return position + sign * distance
            position += sign * scale * _OFFSETS[-1]
            scale = abs(position - x)
        return x + sign * limit
