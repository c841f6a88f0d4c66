"""Transparent conditions with a memory: Ehrhardt–Mickens, Mayfield and Han–Wu.

Each is one algebraic row Σₘ Pₘ·w₀ⁿ⁻ᵐ + Qₘ·w₁ⁿ⁻ᵐ = 0, in the difference w between the solution and
the free exterior solution, on the end (0) and next to it (1).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from parabolix.assembly.recent import recent
from parabolix.assembly.transparent.discrete_kernel import DiscreteKernel, ExponentialSum
from parabolix.assembly.transparent.outside import Outside
from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.operators.system import Memory, Part, Timeline
from parabolix.symbolic.conditions import EhrhardtMickens, Mayfield, OpenEnd


class _Convolution:
    """`kernel` is (levels, 2), for P and Q. `tail` continues P from m = 2 on, by recursion."""

    def __init__(
        self,
        row: int,
        inner: int,
        kernel: Array,
        tail: ExponentialSum | None,
        free: Callable[[], Iterator[Array]],
    ) -> None:
        self.row, self._inner, self._kernel, self._tail = row, inner, kernel, tail
        self._free = free()
        self._outside = next(self._free)
        # Twice the memory's length, so that the newest levels are always one slice.
        self._length = len(kernel) - 1
        self._past = np.zeros((2 * self._length, 2))
        self._position, self._sums = 0, np.zeros(1)

    def advance(self, u: Array) -> float:
        load = 0.0
        if self._tail is not None:
            before_last = self._past[self._position, 0]
            self._sums = (
                self._sums + self._tail.weights / self._tail.poles * before_last
            ) / self._tail.poles
            load = -float(self._sums.sum().real)
        self._position = start = (self._position - 1) % self._length
        self._past[start] = self._past[start + self._length] = (
            u[[self.row, self._inner]] - self._outside
        )
        self._outside = next(self._free)
        past = np.vdot(self._kernel[1:], self._past[start : start + self._length])
        return load + float(past - self._kernel[0] @ self._outside)


def _discrete(
    outside: Outside, condition: EhrhardtMickens, convection: str, timeline: Timeline, steps: int
) -> tuple[Array, ExponentialSum | None, Callable[[], Iterator[Array]]]:
    bound, step = outside.bound, timeline.span / steps
    (reaction,) = bound.constants((outside.exterior.reaction,))
    stencil = outside.stencil(convection)
    inward, centre, outward = (step * outside.diffusion * weight for weight in stencil)
    exact = DiscreteKernel(inward, centre + step * reaction, outward)
    tail = exact.exponentials(condition.exponentials) if condition.exponentials else None
    length = 2 if tail else min(int(condition.history or steps), steps) + 1
    kernel = np.zeros((length, 2))
    kernel[:, 0], kernel[:2, 1] = -exact.coefficients(length), 1.0

    def free() -> Iterator[Array]:
        """The data's modes as Crank–Nicolson itself advances them, which keeps the row exact."""
        distances, identity = outside.sample_distances, np.eye(outside.modes[0].size)
        data = bound.raw(bound.form.data, [outside.position(distances)], timeline.start)
        amplitudes = np.linalg.solve(outside.basis(distances), data + 0 * distances)
        half = (
            step / 2 * (outside.diffusion * outside.mode_generator(stencil) + reaction * identity)
        )
        advance, basis = (
            np.linalg.solve(identity - half, identity + half),
            outside.basis([0, -outside.spacing]),
        )
        while True:
            yield basis @ amplitudes
            amplitudes = advance @ amplitudes

    return kernel, tail, free


def _quadrature(
    outside: Outside, condition: OpenEnd, timeline: Timeline, steps: int
) -> tuple[Array, None, Callable[[], Iterator[Array]]]:
    """The published rows are for the heat equation; a factor exp(k·y + β·τ) brings it about."""
    bound, step, h, a = outside.bound, timeline.span / steps, outside.spacing, outside.diffusion
    ratio, m = a * step / h**2, np.arange(steps + 1)
    weights = 1 / (np.sqrt(m + 1) + np.sqrt(m))
    kernel = np.zeros((steps + 1, 2))
    if isinstance(condition, Mayfield):
        kernel[:, 0], kernel[:, 1] = -weights, weights
        kernel[0, 0] -= math.sqrt(math.pi / ratio) / 2
    else:
        kernel[:, 0] = -4 * math.sqrt(ratio / math.pi) * np.diff(weights, prepend=0.0)
        kernel[0] += (-1 - 2 * ratio, 2 * ratio)
        kernel[1, 0] += 1.0
    (reaction,) = bound.constants((outside.exterior.reaction,))
    kernel *= np.exp((reaction - outside.drift**2 / (4 * a)) * step * m)[:, None]
    kernel[:, 1] *= math.exp(-outside.sign * h * outside.drift / (2 * a))
    points = np.array([outside.end, outside.inner])

    def free() -> Iterator[Array]:
        for level in count():
            t = timeline.start + timeline.direction * step * level
            yield bound.raw(outside.exterior.free_solution, [points], t) + np.zeros(2)

    return kernel, None, free


def with_memory_rows(
    part: Part,
    ends: Sequence[tuple[Outside, OpenEnd]],
    convection: str,
    timeline: Timeline,
    steps: int,
) -> tuple[Part, list[int], list[Callable[[], Memory]]]:
    """The part with its end rows replaced, those rows, and a maker of each one's memory."""
    (size,) = part.shape
    rows = {}
    memories: list[Callable[[], Memory]] = []
    for outside, condition in ends:
        kernel, tail, free = (
            _discrete(outside, condition, convection, timeline, steps)
            if isinstance(condition, EhrhardtMickens)
            else _quadrature(outside, condition, timeline, steps)
        )
        row = outside.side * (size - 1)
        rows[row] = np.array([0.0, *kernel[0]])[:: -outside.sign]
        memories.append(partial(_Convolution, row, row - outside.sign, kernel, tail, free))

    def operator(t: float) -> Banded:
        line = part.operator(t)
        assert isinstance(line, Banded)
        bands = line.bands.copy()
        for row, entries in rows.items():
            bands[:, row] = entries
        return Banded(bands, part.shape)

    def patches(t: float) -> list[tuple[object, object]]:
        """A source inside the domain has no place in these rows."""
        forcing = part.forcing(t)
        forcing[list(rows)] = 0.0
        return [(..., forcing)]

    changed = replace(
        part,
        operator=recent(operator, part.steady, timeline.start),
        patches=recent(patches, part.steady_forcing, timeline.start),
        factors=None,
    )
    return changed, list(rows), memories
