"""Jump integrals of the piecewise linear interpolant.

The interpolant lives on the nodes continued beyond each end, as far as jumps carry. Out there it
takes the far-field value: a Dirichlet end's expression, or else the linear continuation of the
solution plus whatever the data adds to its own linear continuation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from parabolix.assembly.averaging import on_grid
from parabolix.assembly.bounds import bound_values, held_bounds
from parabolix.assembly.jumps.convolution import EvenGrid, interpolation
from parabolix.assembly.recent import recent
from parabolix.errors import ProblemError
from parabolix.grids.jump_law import JumpLaw
from parabolix.grids.size_limit import check_memory
from parabolix.grids.time.dates import Dates
from parabolix.jit.compilation import Array
from parabolix.operators.integrals import Nonlocal, apply_along
from parabolix.symbolic.binding.bound import BoundProblem, lattice
from parabolix.symbolic.components import Jump

PRODUCTS = ("auto", "dense", "fft")
_FFT_FROM = (500, 150)
"""Below this many nodes the dense product is the faster, on one line and on many."""
_FFT_COST = (50, 200)
"""What a point of the FFT costs in entries of the dense matrix, likewise."""


def _hat_weights(law: JumpLaw, multiplicative: bool, origins: Array, nodes: Array) -> Array:
    """Row i integrates the hat functions of `nodes` over jumps from origins[i]."""
    x = origins[:, None]
    mass, moment = law.moments(
        np.log(np.where(x > 0, nodes / x, 1.0)) if multiplicative else nodes - x
    )
    # The outermost cells take in the tails, which keeps the total mass and mean exact.
    mass[:, 0], mass[:, -1], moment[:, 0], moment[:, -1] = 0.0, law.mass, 0.0, law.mean
    mass, moment = np.diff(mass), np.diff(moment)
    landing = x * moment if multiplicative else x * mass + moment
    upper = (landing - nodes[:-1] * mass) / np.diff(nodes)
    weights = np.zeros((origins.size, nodes.size))
    weights[:, :-1] = mass - upper
    weights[:, 1:] += upper
    if multiplicative and origins[0] == 0:
        weights[0] = np.where(nodes == 0, law.mass, 0.0)
    return weights


class JumpIntegral:
    """One unknown's integral at the points of a lattice: `matrix`·values + `known`(t).

    `vectors` span the lattice. Along the jump's axis it has the slice `own` of all the `nodes`.
    """

    def __init__(
        self,
        bound: BoundProblem,
        dates: Dates,
        jump: Jump,
        nodes: Array,
        own: slice,
        vectors: Sequence[Array],
        product: str,
    ) -> None:
        form, self.axis = bound.form, jump.axis
        self._bound, self._jump, self._nodes, self._vectors = bound, jump, nodes, vectors
        self._start = np.float64(dates.timeline.just_after(dates.timeline.start))
        self._held = [
            each for each in held_bounds(form, dates) if each.limit.unknown == jump.unknown
        ]
        self._is_periodic, component = form.periodic[jump.axis], form.components[jump.unknown]
        self._data = sp.S.Zero if form.is_steady else component.data
        self._fixed = [
            e.expression if e.kind == "value" else None for e in component.ends[jump.axis]
        ]
        self.law, self.shape = JumpLaw(bound, jump), tuple(x.size for x in vectors)
        if jump.multiplicative and (nodes[0] < 0 or self._is_periodic):
            raise ProblemError(
                f"Multiplicative jumps need {form.space[jump.axis]} to be non-negative and not "
                "periodic."
            )
        self._far = [self._beyond(side) for side in (0, 1)]
        self._continued = np.concatenate((self._far[0][::-1], nodes, self._far[1]))
        fold = self._fold(own)
        if even := self._even_grid(product):
            self._whole: Any = even.convolution(self._continued)
            self.matrix: Any = self._whole.following(fold)
        else:
            check_memory([nodes[own].size, self._continued.size], 6)
            self._whole = _hat_weights(self.law, jump.multiplicative, nodes[own], self._continued)
            self.matrix = np.ascontiguousarray(self._whole @ fold)
            # Entries this small count for nothing, and as denormal numbers they would be slow.
            self.matrix[np.abs(self.matrix) < 1e-100] = 0.0
        fixed = [value for value in self._fixed if value is not None]
        self.is_steady = not (fixed and (self._held or bound.depends_on_time(*fixed)))
        """Whether what is `known` stays the same in time."""
        self.known = recent(self._known, self.is_steady, self._start)
        """The share of the integral that no unknown value bears on, or None if that is zero."""

    def operator(self, rate: Any = 1.0) -> Nonlocal:
        return Nonlocal(self.matrix, self.shape, self.axis, rate)

    def __call__(self, values: Array, t: float) -> Array:
        integral, known = apply_along(self.matrix, values, self.axis), self.known(t)
        return integral if known is None else integral + known

    def _even_grid(self, product: str) -> EvenGrid | None:
        """None for the dense product."""
        n, has_many = self.shape[self.axis], len(self.shape) > 1
        if product == "dense" or (product == "auto" and n < _FFT_FROM[has_many]):
            return None
        even = EvenGrid(self.law, self._jump.multiplicative, self._vectors[self.axis])
        return even if product == "fft" or _FFT_COST[has_many] * even.size < n**2 else None

    def _land(self, x: float, sizes: Any) -> Any:
        return x * np.exp(sizes) if self._jump.multiplicative else x + sizes

    def _beyond(self, side: int) -> Array:
        """The nodes past one end, from the inside out."""
        size, nodes, end = self.law.support()[side], self._nodes, self._nodes[-side]
        if abs(self._land(end, size) - end) <= 1e-9 * abs(nodes[1 - 3 * side] - end):
            return np.zeros(0)
        if self._is_periodic:
            period, sign = nodes[-1] - nodes[0], 2 * side - 1
            copies = np.arange(1, math.ceil(abs(size) / period) + 1)[:, None]
            check_memory([copies.size, nodes.size, nodes.size], 6)
            return np.asarray((nodes[::sign][1:] + sign * period * copies).ravel())
        count = min(max(32, nodes.size // 4), 1024)
        return np.asarray(self._land(end, size * (np.arange(1, count + 1) / count) ** 2))

    def _fold(self, own: slice) -> sparse.csr_array:
        """The matrix from the values to the continued nodes, apart from what is known there."""
        nodes, points = self._nodes, self._continued
        if self._is_periodic:
            points = nodes[0] + (points - nodes[0]) % (nodes[-1] - nodes[0])
        matrix = interpolation(nodes, points)
        if self._is_periodic:
            matrix.indices[matrix.indices == nodes.size - 1] = 0
        known = np.zeros(points.size, bool)
        for value, outside in zip(
            self._fixed, (points <= nodes[0], points >= nodes[-1]), strict=True
        ):
            known |= outside & (value is not None)
        return sparse.csr_array(sparse.diags_array(1.0 - known) @ matrix[:, own])

    def _known(self, t: float) -> Array | None:
        k = self.axis
        values = np.zeros((*self.shape[:k], self._continued.size, *self.shape[k + 1 :]))
        for side, far in enumerate(self._far):
            if self._fixed[side] is not None or (far.size and not self._is_periodic):
                lines = values.swapaxes(0, k)[:: 1 - 2 * side]
                lines[: far.size + 1] = self._far_field(side, t)[::-1]
        return apply_along(self._whole, values, k) if values.any() else None

    def _far_field(self, side: int, t: float) -> Array:
        """The values at an end and beyond it, with the jump's axis first."""
        k, bound, fixed = self.axis, self._bound, self._fixed[side]
        inner, end = self._nodes[1 - 3 * side], self._nodes[-side]
        points = np.concatenate(([inner, end], self._far[side]))
        vectors = [points if j == k else x for j, x in enumerate(self._vectors)]

        def outside(expression: Any, time: float) -> Array:
            what = f"The far field beyond {bound.form.space[k]} = {end:g}"
            values = bound.evaluate(expression, lattice(vectors), time, what)
            return on_grid(values, tuple(map(len, vectors))).swapaxes(0, k)

        if fixed is None:
            data = outside(self._data, self._start)
            fractions = ((points - end) / (end - inner)).reshape(-1, *[1] * (data.ndim - 1))
            bend = data - data[1] - fractions * (data[1] - data[0])
            return np.where(np.abs(bend) > 1e-9 * np.abs(data), bend, 0.0)[1:]
        values = outside(fixed, t)
        if not fixed.has(bound.form.space[k]):
            # A value that continues the data marks a truncation, and grows as the data does.
            # One that breaks with the data marks a barrier.
            data, first = outside(self._data, self._start), outside(fixed, self._start)
            values += np.where(
                np.isclose(first[1], data[1], rtol=1e-9, atol=0), data - data[1], 0.0
            )
        for limit, *_ in (each for each in self._held if each.holds(t)):
            gap = limit.sign * (
                bound_values(bound, limit, lattice(vectors), t).swapaxes(0, k) - values
            )
            values += limit.sign * np.where(gap[1] >= 0, np.maximum(gap, 0.0), 0.0)
        return values[1:]
