"""What lies beyond a transparent end, in numbers: the continued grid and the data's modes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from parabolix.assembly.averaging import known_kinks
from parabolix.assembly.convection import central_rule, drift_weights, weights_of
from parabolix.errors import ProblemError, TooCoarseError
from parabolix.grids.mesh import Line
from parabolix.jit.compilation import Array
from parabolix.operators.reductions import any_true
from parabolix.symbolic.binding.bound import BoundProblem, lattice
from parabolix.symbolic.components import Limit
from parabolix.symbolic.stencils.exterior import exterior_of, exterior_switches, generator

_PROBES = np.geomspace(1.0, 1e7, 120)


class Outside:
    """Positions are given by their distance η from the end, in the exterior's own coordinate y."""

    def __init__(
        self,
        bound: BoundProblem,
        lines: Sequence[Line],
        axis: int,
        side: int,
        times: Sequence[float],
        span: float,
    ) -> None:
        self.bound, self.axis, self.side, self.sign = bound, axis, side, 2 * side - 1
        self._lines, self._times = lines, times
        nodes = lines[axis].nodes
        self.end, self.inner = nodes[-side].item(), nodes[1 - 3 * side].item()
        self.name = f"the transparent end {bound.form.space[axis].name} = {self.end:g}"
        self.exterior = exterior_of(bound.form, axis, side, self._signs())
        self.origin = None
        self.spacing = abs(self.end - self.inner)
        if self.exterior.origin is not None:
            (self.origin,) = bound.constants((self.exterior.origin,))
            if not nodes[0] > self.origin and (side == 0 or self.inner <= self.origin):
                raise ProblemError(
                    f"The equation degenerates at {self.origin:g}, so there is nothing beyond "
                    f"{self.name}. Give None for that end, or move it inward."
                )
            self.spacing = abs(math.log((self.end - self.origin) / (self.inner - self.origin)))
        coefficients = (self.exterior.diffusion, self.exterior.drift)
        diffusion, drift = bound.raw(coefficients, *self._around(self.end))
        if isinstance(diffusion + drift, np.ndarray):
            diffusion, drift = np.broadcast_arrays(diffusion, drift)
            diffusion, drift = diffusion.max(), drift.flat[diffusion.argmax()]
        if not (0 < diffusion < math.inf and math.isfinite(drift)):
            raise ProblemError(
                f"Beyond {self.name} the diffusion is {diffusion:g}; it must be positive. Check "
                "the time direction; an outflow end takes None."
            )
        self.diffusion, self.drift = float(diffusion), float(drift)
        self.clock = self.diffusion * span or 1.0
        """The diffusion integrated over the span, or a bound on that."""

    def position(self, distance: Any) -> Any:
        if self.origin is None:
            return self.end + self.sign * distance
        return self.origin + (self.end - self.origin) * np.exp(self.sign * distance)

    def distance(self, x: float) -> float:
        if self.origin is None:
            return float(self.sign * (x - self.end))
        ratio = (x - self.origin) / (self.end - self.origin)
        return self.sign * math.log(ratio) if ratio > 0 else math.inf

    @property
    def horizon(self) -> float:
        """The distance from which nothing comes back within the span."""
        return 8 * math.sqrt(2 * self.clock) + self.clock * abs(self.drift) / self.diffusion

    def _around(self, x: Any) -> tuple[list[Any], Any]:
        """Coordinates and times that cover the face through x."""
        vectors = [x if k == self.axis else line.nodes for k, line in enumerate(self._lines)]
        if len(self._times) == 1:
            return lattice(vectors), self._times[0]
        return lattice(vectors), np.reshape(self._times, (-1, *[1] * len(vectors)))

    def _signs(self) -> tuple[int, ...]:
        bound, form = self.bound, self.bound.form
        step = abs(self.end - self.inner)
        probes = self.end + self.sign * step * (_PROBES - 1.5)
        if (
            self.side == 0
            and self.end > 0
            and form.formula(form.rates.diffusion[self.axis]).uses[self.axis]
        ):
            # A price does not go below zero, and a kink there is no concern.
            probes = (self.end + step / 2) * (self.end / self.inner) ** np.minimum(
                _PROBES - 1, 30 * self.end / step
            )
        signs = []
        for switch in exterior_switches(form, self.axis):
            values = bound.raw(switch, *self._around(probes))
            above, below = any_true(values > 0), any_true(values < 0)
            if above and below:
                raise ProblemError(
                    f"The data or a coefficient has a kink, where {form.show(switch)} = 0, beyond "
                    f"{self.name} or in its last half cell. Move that end outward to enclose it."
                )
            signs.append(int(above) - int(below))
        low, high = sorted((probes[0], probes[-1]))
        for kink in known_kinks(bound, form.data):
            if low < kink < high:
                raise ProblemError(
                    f"The data has a kink at {kink:g}, beyond {self.name}. Move that end outward."
                )
        return tuple(signs)

    def stencil(self, convection: str) -> tuple[float, float, float]:
        """(inward, centre, outward) of a row outside, per unit of the diffusion in y."""
        drift, below, above = self.drift / self.diffusion, self.spacing, self.spacing
        if self.origin is not None:
            drift, below, above = drift + 1, -math.expm1(-below), math.expm1(above)
        second, first = weights_of(below, above, "second", central_rule(convection))
        if not convection.startswith("central"):
            first = drift_weights(convection, below, above, second, 1.0, drift)
        row = second + drift * first
        inward, centre, outward = row.tolist()[:: self.sign]
        if not (inward > 0 and outward > 0):
            raise TooCoarseError(
                f"The last cell before {self.name} is too wide for the drift there (its Péclet "
                'number is 2 or more). Refine the grid, or pass convection="upwind".'
            )
        return inward, centre, outward

    @cached_property
    def modes(self) -> tuple[Array, Any]:
        """Rates k and powers j of functions η**j·exp(k·η) that span the data, and their shifts."""
        rates, powers = self.exterior.basis
        degrees: dict[float, int] = {}
        for rate, power in zip(self.bound.constants(rates), powers, strict=True):
            rate = next((k for k in degrees if abs(k - self.sign * rate) < 1e-9), self.sign * rate)
            degrees[rate] = max(degrees.get(rate, 0), power)
        pairs = [(rate, power) for rate, degree in degrees.items() for power in range(degree + 1)]
        return np.array([k for k, _ in pairs], float), np.array([j for _, j in pairs], np.int64)

    def basis(self, distance: Any) -> Array:
        """The modes at these distances, along a new last axis."""
        rates, powers = self.modes
        distance = np.asarray(distance)[..., None]
        values: Array = distance**powers * np.exp(rates * distance)
        return values

    @cached_property
    def sample_distances(self) -> Array:
        """As many points as modes, far enough apart to tell the modes from each other."""
        rates = self.modes[0].tolist()
        gap = 1 / max(1 / math.sqrt(self.clock), *map(abs, rates), 0.0)
        return np.asarray(self.spacing + gap * np.arange(len(rates)))

    def mode_generator(self, stencil: tuple[float, float, float]) -> Array:
        """The matrix by which a row outside acts on the modes' amplitudes."""
        inward, _, outward = stencil
        rates, powers = (part.tolist() for part in self.modes)
        h, matrix = self.spacing, np.zeros((len(rates), len(rates)))
        for m, (rate, power) in enumerate(zip(rates, powers, strict=True)):
            matrix[m, m] = inward * math.expm1(-rate * h) + outward * math.expm1(rate * h)
            for lost in range(1, power + 1):
                shifts = inward * (-h) ** lost * math.exp(-rate * h) + outward * h**lost * math.exp(
                    rate * h
                )
                matrix[m - lost, m] = math.comb(power, lost) * shifts
        return matrix

    def binding_message(self, limit: Limit) -> str:
        return (
            f"The {limit.name} binds at or beyond {self.name}, where the exterior would then be "
            "wrong. "
            "Put a Dirichlet condition inside the exercise region, or make that end infinite."
        )

    def check_bound(self, limit: Limit, span: float) -> None:
        """Refuses a bound that may bind outside. An obstacle cannot if it is a subsolution."""
        bound, form = self.bound, self.bound.form
        expressions = (limit.expression, form.data)
        probes = self.position(self.horizon * np.linspace(0, 1, 64))
        found = bound.raw(
            (*expressions, *(generator(form, e) for e in expressions)), *self._around(probes)
        )
        floor, data, floor_rate, data_rate = (limit.sign * each for each in found)
        rounding = 1e-12 * (np.abs(floor) + np.abs(data))
        sinking = floor_rate * span < -rounding
        near = data - floor <= 2 * span * (np.abs(floor_rate) + np.abs(data_rate))
        if np.any((sinking & near) | (data < floor - rounding)):
            raise ProblemError(self.binding_message(limit))
