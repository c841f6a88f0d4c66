"""The distribution of jump sizes: running mass and first moment, closed form where there is one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from parabolix.errors import ProblemError
from parabolix.grids.quadrature import RunningIntegral, roots_on
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.calculus.kinks import choose_branches, kinks_along, switches
from parabolix.symbolic.codegen.formulas import formula
from parabolix.symbolic.components import SIZE, Jump
from parabolix.symbolic.parsing.jumps import gaussian_pieces

_NEAREST = 1e-13
_TAIL = 1e-8
"""Mass beyond this quantile still counts, but lands on a linear continuation of the solution."""
_ONE_DEVIATION = 0.16
_MISSED = 3.0
"""With fewer jumps expected than this, enough paths have none to keep a kink sharp."""


@lru_cache(maxsize=256)
def _pieces_on_branch(density: Any, signs: tuple[int, ...]) -> Any:
    return gaussian_pieces(
        choose_branches(density, dict(zip(switches(density), signs, strict=True)))
    )


def _exp_quadratic(a: float, b: float, c: float, low: float, w: Any) -> Any:
    """The integral of exp(a·s² + b·s + c) from `low` to w, for a ≤ 0."""
    if a == 0:
        return (np.exp(b * w + c) - np.exp(b * low + c)) / b if b else (w - low) * np.exp(c)
    from scipy.special import ndtr

    mean, scale = -b / (2 * a), math.sqrt(-2 * a)
    # Differences of the distribution function are accurate only on its lower half.
    side = -1.0 if low > mean else 1.0
    mass = side * (ndtr(side * scale * (w - mean)) - ndtr(side * scale * (low - mean)))
    return np.exp(c + b * mean / 2) * math.sqrt(-math.pi / a) * mass


def _exp_quadratic_moment(a: float, b: float, c: float, low: float, w: Any) -> Any:
    """The same with a factor s, by parts."""

    def boundary(s: Any) -> Any:
        value = (
            np.exp((a * s + b) * s + c) if a else np.exp(b * s + c) * s if b else s * s * np.exp(c)
        )
        return np.where(np.isinf(s) & np.isnan(value), 0.0, value)

    ends, mass = boundary(w) - boundary(np.float64(low)), _exp_quadratic(a, b, c, low, w)
    return (ends - b * mass) / (2 * a) if a else (ends - mass) / b if b else ends / 2


class JumpLaw:
    """`moments(w)` integrates the density up to w: alone, and times exp(w) or w."""

    def __init__(self, bound: BoundProblem, jump: Jump) -> None:
        self._bound, self._jump = bound, jump
        first, second = bound.constants(jump.limits)
        self._sign = 1.0 if first <= second else -1.0
        low, high = min(first, second), max(first, second)
        points, unsolved = kinks_along(jump.density, SIZE, (SIZE,))
        farthest = 300.0 if jump.multiplicative else 1e9
        offsets = np.geomspace(_NEAREST, farthest, 64)[:48], np.geomspace(1e-3, farthest, 3000)
        probes = np.concatenate([[0.0], *offsets, *(-o for o in offsets)])
        kinks = bound.constants(points)
        for switch in unsolved:
            kinks += roots_on(partial(self._at, switch), np.unique(probes))
        self._breaks = [low, *sorted({w for w in kinks if low < w < high}), high]
        edges = np.concatenate((probes, [w for w in self._breaks if math.isfinite(w)]))
        self._edges = np.unique(edges[(edges >= low) & (edges <= high)])
        self._closed = self._closed_form()
        self.mass, self.mean = (float(total) for total in self.moments(np.float64(high)))
        if not (math.isfinite(self.mass + self.mean) and (self._closed or self._converges())):
            shown = bound.form.show(jump.density)
            raise ProblemError(
                f"The jump integral diverges: the density {shown} needs a finite mass and a finite "
                "mean jump. Check its parameters; cut off small jumps of infinite activity."
            )

    def _at(self, expression: Any, w: Any) -> Any:
        return formula(expression, (SIZE,))(self._bound.values, w)

    def _closed_form(self) -> list[tuple[float, ...]] | None:
        found = []
        for low, high in pairwise(self._breaks):
            inside = np.float64((max(low, min(high, 0.0) - 2) + min(high, max(low, 0.0) + 2)) / 2)
            signs = tuple(int(np.sign(self._at(s, inside))) for s in switches(self._jump.density))
            pieces = _pieces_on_branch(self._jump.density, signs)
            if pieces is None:
                return None
            found += [(low, high, *self._bound.constants(piece)) for piece in pieces]
        found = [piece for piece in found if piece[2] != 0]
        return None if any(piece[3] > 0 for piece in found) else found

    @cached_property
    def _numerical(self) -> tuple[RunningIntegral, RunningIntegral]:
        def density(w: Array) -> Any:
            value = self._at(self._jump.density, w)
            # Far out, a formula may overflow into inf·0 where the density has long vanished.
            return np.where(np.isnan(value) & (np.abs(w) > 30), 0.0, value)

        factor = np.exp if self._jump.multiplicative else np.asarray
        weighted = RunningIntegral(lambda w: factor(w) * density(w), self._edges)
        return RunningIntegral(density, self._edges), weighted

    def _converges(self) -> bool:
        """The panels next to zero and toward infinity must add nothing."""
        sizes = np.abs(self._edges[:-1]), np.abs(self._edges[1:])
        suspect = (np.maximum(*sizes) < 10 * _NEAREST) & (np.minimum(*sizes) > 0)
        suspect[[0, -1]] |= np.isinf([self._breaks[0], self._breaks[-1]])
        return all(
            np.abs(integral.panels[suspect]).sum() <= 1e-6 * np.abs(integral.panels).sum()
            and np.abs(integral.panels[[0, -1]] * suspect[[0, -1]]).sum()
            <= 1e-10 * np.abs(integral.panels).sum()
            for integral in self._numerical
        )

    def moments(self, w: Any) -> tuple[Any, Any]:
        if self._closed is None:
            return self._sign * self._numerical[0](w), self._sign * self._numerical[1](w)
        mass = moment = np.zeros(np.shape(w))
        for low, high, scale, a, b, c in self._closed:
            upper = np.clip(w, low, high)
            mass = mass + self._sign * scale * _exp_quadratic(a, b, c, low, upper)
            moment = moment + self._sign * scale * (
                _exp_quadratic(a, b + 1, c, low, upper)
                if self._jump.multiplicative
                else _exp_quadratic_moment(a, b, c, low, upper)
            )
        return mass, moment

    @cached_property
    def _panels(self) -> Array:
        masses: Array = np.abs(np.diff(self.moments(self._edges)[0]))
        return masses

    @property
    def knots(self) -> Array:
        """Sizes between which the running mass is smooth, even if the density has a pole at 0."""
        return np.union1d(self._breaks, self._edges[::16])

    @property
    def activity(self) -> float:
        return float(self._panels.sum())

    def support(self, tail: float = _TAIL) -> tuple[float, float]:
        """The sizes beyond which only the fraction `tail` of the mass lies; they enclose zero."""
        running = np.concatenate(([0.0], self._panels.cumsum()))
        low = np.searchsorted(running, tail * running[-1], "right") - 1
        high = min(np.searchsorted(running, (1 - tail) * running[-1]), running.size - 1)
        return min(float(self._edges[low]), 0.0), max(float(self._edges[high]), 0.0)


def _expected(
    bound: BoundProblem, axis: int, point: Sequence[float], span: float
) -> Iterator[tuple[JumpLaw, float, bool]]:
    """Each law along this axis, its expected number of jumps, and whether they multiply."""
    first, last = bound.constants(bound.form.span)
    times = np.linspace(first, last, 5)
    for jump in bound.form.hints.rates.jumps:
        if jump.axis == axis:
            law = JumpLaw(bound, jump)
            count = law.activity * span * float(np.abs(bound.raw(jump.rate, point, times)).max())
            if count > 0:
                yield law, count, jump.multiplicative


def jump_spreads(
    bound: BoundProblem, axis: int, point: Sequence[float], span: float
) -> tuple[float, float]:
    """The standard deviation that jumps add at the point: on the whole, and on calm paths."""
    whole = calm = 0.0
    for law, count, multiplies in _expected(bound, axis, point, span):
        size = max(map(abs, law.support(_ONE_DEVIATION))) * (point[axis] if multiplies else 1.0)
        whole, calm = whole + count * size**2, calm + max(count - _MISSED, 0.0) * size**2
    return math.sqrt(whole), math.sqrt(calm)


def jump_reach(
    bound: BoundProblem,
    axis: int,
    x: float,
    sign: int,
    point: Sequence[float],
    span: float,
    deviations: float,
) -> float:
    """How much further out an infinite end must be cut for the jumps along this axis.

    Jumps toward the inside count as much: from the cut they must not reach the kinks.
    """
    size, relative = 0.0, False
    for law, count, multiplies in _expected(bound, axis, point, span):
        rare = min(0.1, math.exp(-(deviations**2) / 2) / count)
        typical, extreme = (max(map(abs, law.support(tail))) for tail in (_ONE_DEVIATION, rare))
        size += extreme + deviations * math.sqrt(count) * typical
        relative |= multiplies
    return sign * (abs(x) * math.expm1(min(size, 20.0)) if relative else size)
