"""The nonlocal part: jump integrals of the piecewise linear interpolant.

The interpolant lives on the nodes continued beyond each end, as far as jumps carry. Out there it
takes the far-field value: a Dirichlet end's expression, or else the linear continuation of the
solution plus whatever the data adds to its own linear continuation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from parabolix.assembly.averaging import on_grid
from parabolix.assembly.jump_convolution import EvenGrid, interpolation
from parabolix.assembly.linear.axes import Grid
from parabolix.assembly.linear.ends import End
from parabolix.assembly.linear.parts import recent
from parabolix.assembly.linear.profiles import profiles_of
from parabolix.errors import ProblemError
from parabolix.grids.jump_law import JumpLaw
from parabolix.grids.size_limit import check_memory
from parabolix.jit.compilation import Array
from parabolix.operators.base import Operator, total
from parabolix.operators.integrals import Nonlocal, apply_along
from parabolix.operators.system import Part, Patches
from parabolix.symbolic.bound import lattice
from parabolix.symbolic.parsing.jumps import Jump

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


class _Integral:
    def __init__(self, grid: Grid, jump: Jump, start: float, product: str) -> None:
        self.grid, self.jump, self.start = grid, jump, start
        self.axis = axis = grid.axes[jump.axis]
        self.law = JumpLaw(grid.bound, jump)
        if jump.multiplicative and (axis.nodes[0] < 0 or axis.cyclic):
            x = grid.bound.form.space[jump.axis]
            raise ProblemError(
                f"Multiplicative jumps need {x} to be non-negative and not periodic."
            )
        self.far = [self._beyond(end) for end in axis.ends]
        self.nodes = np.concatenate((self.far[0][::-1], axis.nodes, self.far[1]))
        fold = self._fold()
        if even := self._even_grid(product):
            self.whole: Any = even.convolution(self.nodes)
            self.matrix: Any = self.whole.following(fold)
        else:
            check_memory([axis.size, self.nodes.size], 6)
            self.whole = _hat_weights(self.law, jump.multiplicative, axis.coordinates, self.nodes)
            self.matrix = np.ascontiguousarray(self.whole @ fold)
            # Entries this small count for nothing, and as denormal numbers they would be slow.
            self.matrix[np.abs(self.matrix) < 1e-100] = 0.0

    def _even_grid(self, product: str) -> EvenGrid | None:
        """None for the dense product."""
        n, has_many = self.axis.size, len(self.grid.axes) > 1
        if product == "dense" or (product == "auto" and n < _FFT_FROM[has_many]):
            return None
        even = EvenGrid(self.law, self.jump.multiplicative, self.axis.coordinates)
        return even if product == "fft" or _FFT_COST[has_many] * even.size < n**2 else None

    def _land(self, x: float, sizes: Any) -> Any:
        return x * np.exp(sizes) if self.jump.multiplicative else x + sizes

    def _beyond(self, end: End) -> Array:
        """The nodes past one end, from the inside out."""
        size, nodes = self.law.support()[end.side], self.axis.nodes
        if abs(self._land(end.position, size) - end.position) <= 1e-9 * end.spacings[0]:
            return np.zeros(0)
        if self.axis.cyclic:
            period, sign = nodes[-1] - nodes[0], 2 * end.side - 1
            copies = np.arange(1, math.ceil(abs(size) / period) + 1)[:, None]
            check_memory([copies.size, nodes.size, nodes.size], 6)
            return np.asarray((nodes[::sign][1:] + sign * period * copies).ravel())
        count = min(max(32, nodes.size // 4), 1024)
        return np.asarray(self._land(end.position, size * (np.arange(1, count + 1) / count) ** 2))

    def _fold(self) -> sparse.csr_array:
        """From the unknowns to the continued nodes, apart from what is known there."""
        axis, points = self.axis, self.nodes
        if axis.cyclic:
            points = axis.nodes[0] + (points - axis.nodes[0]) % (axis.nodes[-1] - axis.nodes[0])
        matrix = interpolation(axis.nodes, points)
        if axis.cyclic:
            matrix.indices[matrix.indices == axis.size] = 0
        known = np.zeros(points.size, bool)
        for end, outside in zip(
            axis.ends, (points <= axis.nodes[0], points >= axis.nodes[-1]), strict=True
        ):
            known |= outside & (end.kind == "fixed")
        return sparse.csr_array(sparse.diags_array(1.0 - known) @ matrix[:, axis.free])

    def known_values(self, t: float) -> Array | None:
        """What does not depend on the unknowns, on the continued nodes; None if all is zero."""
        grid, k = self.grid, self.jump.axis
        shape = (*grid.shape[:k], self.nodes.size, *grid.shape[k + 1 :])
        values = np.zeros(shape)
        for end, far in zip(self.axis.ends, self.far, strict=True):
            if end.kind == "fixed" or (far.size and not self.axis.cyclic):
                lines = values.swapaxes(0, k)[:: 1 - 2 * end.side]
                lines[: far.size + 1] = self._far_field(end, far, t)[::-1]
        return values if values.any() else None

    def _far_field(self, end: End, far: Array, t: float) -> Array:
        """Values at the end and beyond it, with the jump's axis first."""
        grid, k, bound = self.grid, self.jump.axis, self.grid.bound
        form, inner = bound.form, self.axis.nodes[1 - 3 * end.side]
        points = np.concatenate(([inner, end.position], far))

        def outside(expression: Any, time: float) -> Array:
            vectors = [points if j == k else a.coordinates for j, a in enumerate(grid.axes)]
            values = bound.evaluate(
                expression, lattice(vectors), time, f"The far field beyond {end.name}"
            )
            return on_grid(values, tuple(map(len, vectors))).swapaxes(0, k)

        if end.kind != "fixed":
            data = outside(form.data, self.start)
            fractions = ((points - end.position) / (end.position - inner)).reshape(
                -1, *[1] * (data.ndim - 1)
            )
            bend = data - data[1] - fractions * (data[1] - data[0])
            return np.where(np.abs(bend) > 1e-9 * np.abs(data), bend, 0.0)[1:]
        weight = outside(end.relation.weights[0], t)
        values = outside(end.relation.data, t) / weight
        if not form.formula(end.relation.data).uses[k]:
            # A value that continues the data marks a truncation, and grows as the data does.
            # One that breaks with the data marks a barrier.
            data, first = (
                outside(form.data, self.start),
                outside(end.relation.data, self.start) / weight,
            )
            values += np.where(
                np.isclose(first[1], data[1], rtol=1e-9, atol=0), data - data[1], 0.0
            )
        if grid.window is not None and grid.window[0] <= t <= grid.window[1]:
            floor = outside(form.obstacle, t)
            values = np.where(floor[1] >= values[1], np.maximum(values, floor), values)
        return values[1:]


def jump_part(grid: Grid, start: float, times: Sequence[float], product: str) -> tuple[Part, float]:
    """The part, and the largest rate at which jumps occur."""
    bound, jumps = grid.bound, grid.bound.form.rates.jumps
    integrals = [_Integral(grid, jump, start, product) for jump in jumps]
    steady = not bound.depends_on_time(*(jump.rate for jump in jumps))
    fixed = [e.relation for i in integrals for e in i.axis.ends if e.kind == "fixed"]
    moving = fixed and (
        grid.window is not None
        or bound.depends_on_time(*(e for r in fixed for e in (r.data, *r.weights)))
    )

    def rates(t: float) -> list[Any]:
        return [bound.evaluate(j.rate, grid.coordinates, t, "The jump rate") for j in jumps]

    def operator(t: float) -> Operator:
        pairs = zip(integrals, grid.mean(rates, t), strict=True)
        return total([Nonlocal(i.matrix, grid.shape, i.jump.axis, rate) for i, rate in pairs])

    def patches(t: float) -> Patches:
        return [
            (..., rate * apply_along(integral.whole, known, integral.jump.axis))
            for integral, rate in zip(integrals, grid.mean(rates, t), strict=True)
            if (known := integral.known_values(t)) is not None
        ]

    profiles = None if steady else profiles_of(grid, [jump.rate for jump in jumps])
    part = Part(
        *("jumps", "nonlocal", grid.shape),
        operator=recent(operator, steady, start, grid.means, only_means=True),
        patches=recent(patches, steady and not moving, start, grid.means),
        steady=steady,
        steady_forcing=steady and not moving,
        profiles=profiles,
        forcing_profiles=None if moving else profiles,
    )
    activities = [integral.law.activity for integral in integrals]
    return part, max(np.dot([np.abs(r).max() for r in rates(t)], activities) for t in times)
