"""Searches users' Python functions for jumps and kinks, which then count like a table's knots."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.operators.tolerances import NOISE
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.binding.bound import lattice
from parabolix.symbolic.binding.knots import table_of
from parabolix.symbolic.binding.parameters import NumericalFunction
from parabolix.symbolic.form import Form
from parabolix.symbolic.terms import calls_of

_SAMPLES, _LINES, _MOST_BREAKS = 4096, (0.2, 0.5, 0.8), 1024
_ISOLATED = 8.0
"""A break bends the samples this much more than those a few places away."""
_ZOOM = np.linspace(-2.0, 2.0, 65)
"""In cells about a suspect, so that each look makes them 16 times smaller."""
_SMOOTHING = 1 / 4096
"""Over two looks the bend of a kink falls by about 16², and a smooth one by 16⁴."""


def _breaks(function: Callable[[Array], Array], x: Array) -> Array:
    """`function` gives its values on each of a few lines."""
    y = function(x)
    noise = 2 * NOISE * np.abs(y[np.isfinite(y)]).max(initial=0.0)
    cells = np.minimum(x[2:] - x[1:-1], x[1:-1] - x[:-2])
    bends = np.nan_to_num(np.abs(np.diff(np.diff(y) / np.diff(x))).max(axis=0) * cells)
    padded = np.pad(bends, 3, "reflect")
    is_peak = (bends >= padded[2:-4]) & (bends > padded[4:-2])
    far = np.minimum(padded[:-6], padded[6:])
    suspects = np.flatnonzero(is_peak & (bends > _ISOLATED * far + 1e4 * noise))
    suspects = suspects[np.argsort(-bends[suspects])[:_MOST_BREAKS]]
    centres, cells, first = x[suspects + 1], (x[suspects + 2] - x[suspects]) / 2, bends[suspects]
    for look in range(14):
        if not centres.size:
            break
        points = (centres[:, None] + cells[:, None] * _ZOOM).clip(x[0], x[-1])
        is_inside = (x[0] < points[:, :-2]) & (points[:, 2:] < x[-1])
        closer = np.nan_to_num(np.abs(np.diff(function(points), 2)).max(axis=0)) * is_inside
        largest, rows = closer.max(axis=1), np.arange(centres.size)
        centres = np.where(largest > noise, points[rows, closer.argmax(axis=1) + 1], centres)
        cells = cells * (_ZOOM[1] - _ZOOM[0])
        if look == 1:
            is_break = largest > _SMOOTHING * first
            centres, cells = centres[is_break], cells[is_break]
    return centres


def _search(function: NumericalFunction, arguments: Sequence[Array]) -> None:
    """Over what it has not been searched on yet. Each argument's values are sorted and distinct."""
    for axis, known in enumerate(arguments):
        low, high = function.searched.get(axis, (np.inf, -np.inf))
        if known.size < 2 or (low <= known[0] and known[-1] <= high):
            continue
        function.searched[axis] = min(low, known[0]), max(high, known[-1])
        others = [np.quantile(x, _LINES[: 1 if len(arguments) == 1 else None]) for x in arguments]

        def on_lines(x: Array, axis: int = axis, others: Sequence[Array] = others) -> Array:
            at = [x if k == axis else o.reshape(-1, *[1] * x.ndim) for k, o in enumerate(others)]
            return np.reshape(function((0,) * len(at), *at), (-1, *x.shape))

        known = np.quantile(known, np.linspace(0, 1, min(known.size, 33)))
        places = np.linspace(0, known.size - 1, _SAMPLES // len(arguments) + 1)
        # A function may fail between the points that a solve gives it; the solve will tell.
        with contextlib.suppress(ProblemError):
            found = _breaks(on_lines, np.unique(np.interp(places, np.arange(known.size), known)))
            found = found[(found < low) | (found > high)]
            function.breaks[axis] = np.union1d(function.breaks.get(axis, ()), found)


@np.errstate(all="ignore")
def find_breaks(form: Form, members: ParameterBatch, edges: Sequence[Array]) -> None:
    """Notes them on the functions. `edges` are as for `features`."""
    outermost = {row for x in edges for row in (x[:, 0].argmin(), x[:, -1].argmax())}
    for call in calls_of(form):
        if table_of(members.values, call.handle.name) is None:
            for row in sorted(outermost):
                points = lattice([x[row] for x in edges])
                arguments = form.formula(call.arguments)(members.values_of(int(row)), *points)
                finite = [np.unique(np.extract(np.isfinite(a), a)) for a in arguments]
                if all(a.size for a in finite):
                    _search(members.functions[call.handle.name], finite)
