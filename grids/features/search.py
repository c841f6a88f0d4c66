"""Finds what a coarse grid would miss in the formulas and functions of a problem.

Boxes are halved while a term bends within them, or while its bounds are far wider than its
samples. So a formula's feature cannot hide, however narrow. A Python function has only samples.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from parabolix.grids.automatic.fitted import SizeConstraint
from parabolix.jit.compilation import Array, Integers
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.binding.knots import table_of
from parabolix.symbolic.calculus.calls import FunctionCall
from parabolix.symbolic.calculus.enclosures import Interval, enclose, hull
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.terms import Subexpression, curved_parts, terms_of

_BEND = 0.1
"""A second difference above this share of a term's range asks for boxes of about its own scale."""
_BEND_IN_A_BRANCH = 0.025
"""Boxes close in on its edge, so an onset such as exp(−1/t) shows only an octave at a time."""
_STEEP = 0.8
"""A box across which a term changes by this share of its range counts as bent too."""
_STEPS_A_BOX = 2
"""Time starts with far fewer steps than an axis has cells, so its features get more."""
_LEAST_RANGE = 1e-3
"""The least range that counts, relative to a term's size.

Smaller wiggles come from terms within it, which are scanned too.
"""
_DEEPEST = 40
"""What still bends after so many halvings is a jump or a pole."""
_MOST_AT_FIRST, _MOST_ON_EDGES, _MOST_BOXES = 20_000, 4000, 200_000
_MOST_WORK = 6e6
"""Boxes × operations for all terms of one member, which take a quarter of a second."""
_DENSER_FOR_SAMPLES = {1: 32, 2: 3}


class _Boxes(NamedTuple):
    """For each box its member, and by axis its ends and how often it has been halved."""

    rows: Integers
    low: Array
    high: Array
    depth: Integers

    def take(self, kept: Any) -> _Boxes:
        return _Boxes(self.rows[kept], self.low[:, kept], self.high[:, kept], self.depth[:, kept])

    def halved(self, axes: Integers) -> _Boxes:
        is_cut = np.arange(len(self.low))[:, None] == axes
        middle = (self.low + self.high) / 2
        return _Boxes(
            np.tile(self.rows, 2),
            np.hstack((self.low, np.where(is_cut, middle, self.low))),
            np.hstack((np.where(is_cut, middle, self.high), self.high)),
            np.tile(self.depth + is_cut, 2),
        )


def _first_boxes(edges: Sequence[Array], rows: Integers) -> _Boxes:
    cells = np.indices((rows.size, *(x.shape[1] - 1 for x in edges))).reshape(len(edges) + 1, -1)
    owners = rows[cells[0]]
    low, high = (
        np.array([x[owners, k + shift] for x, k in zip(edges, cells[1:], strict=True)])
        for shift in (0, 1)
    )
    return _Boxes(owners, low, high, np.zeros(low.shape, np.int64))


def _resampled(edges: Array, cells: int) -> Array:
    places = np.linspace(0, edges.shape[1] - 1, cells + 1)
    below = np.minimum(places.astype(int), edges.shape[1] - 2)
    return np.asarray(edges[:, below] + (places - below) * (edges[:, below + 1] - edges[:, below]))


@once_per_form
def _masked(form: Form, term: Subexpression) -> tuple[sp.Expr, bool]:
    """The term with NaN where it does not count, and whether it can be bounded."""
    masked = sp.Piecewise((term.node, term.taken), (sp.nan, True))
    return masked, not isinstance(term.node, FunctionCall | sp.Sum | sp.Integral)


@once_per_form
def _size(form: Form, term: Subexpression) -> int:
    return sum(1 for _ in sp.preorder_traversal(term.node))


class _Scan:
    """A scan of one term for some members at once, within a `work` in boxes × operations."""

    def __init__(
        self, form: Form, term: Subexpression, members: ParameterBatch, work: float
    ) -> None:
        self._form, self._term, self._members = form, term, members
        self._work, self.work_left, self._size = work, work, _size(form, term)
        self._expression, self._has_bounds = _masked(form, term)
        self._bend = _BEND if term.taken == sp.true else _BEND_IN_A_BRANCH
        self._least, self._most = np.full((2, members.count), np.nan)

    def _values(self, boxes: _Boxes) -> Any:
        members = self._members
        if members.count == 1:
            return members.values
        return {**dict(zip(members.names, members.numbers[boxes.rows].T)), **members.functions}  # noqa: B905

    def _samples(self, expression: sp.Basic, boxes: _Boxes) -> Array:
        """At the centre of each box, and then at the centres of its two faces along each axis."""
        points: list[Any] = [0.0] * len(self._form.variables)
        for k, axis in enumerate(self._term.axes):
            x = np.tile((boxes.low[k] + boxes.high[k]) / 2, (2 * len(boxes.low) + 1, 1))
            x[2 * k + 1], x[2 * k + 2], points[axis] = boxes.low[k], boxes.high[k], x
        return np.asarray(self._form.formula(expression)(self._values(boxes), *points) + 0 * x)

    def _bounds(self, boxes: _Boxes) -> Interval:
        variables = (self._form.variables[axis] for axis in self._term.axes)
        box = dict(zip(variables, zip(boxes.low, boxes.high, strict=True), strict=True))
        return enclose(
            self._term.node,
            box,
            self._values(boxes),
            lambda node: hull(*self._samples(node, boxes)),
        )

    def _ranges(self) -> Array:
        size = np.fmax(abs(self._least), abs(self._most))
        return np.asarray(np.fmax(self._most - self._least, _LEAST_RANGE * size))

    def _most_telling(self, boxes: _Boxes) -> Integers:
        """The axis that, held at its middle, narrows the bounds most; else the least halved."""
        if len(boxes.low) == 1 or not boxes.rows.size:
            return np.zeros(boxes.rows.size, np.int64)
        widths, middle = [], (boxes.low + boxes.high) / 2
        for is_held in np.eye(len(middle), dtype=bool)[..., None]:
            low, high = (np.where(is_held, middle, ends) for ends in (boxes.low, boxes.high))
            least, most = self._bounds(boxes._replace(low=low, high=high))
            widths.append(np.nan_to_num(most - least + 0 * middle[0], nan=np.inf))
        is_close = (
            np.array(widths) <= 2 * np.min(widths, axis=0) + _BEND * self._ranges()[boxes.rows]
        )
        return np.asarray(np.where(is_close, boxes.depth, _DEEPEST + 1).argmin(axis=0))

    def bent(self, boxes: _Boxes) -> Iterator[tuple[_Boxes, Array]]:
        """Boxes of every size that bend, and by how much along each axis."""
        while 0 < boxes.rows.size <= _MOST_BOXES and self.work_left > -self._work:
            self.work_left -= boxes.rows.size * self._size
            samples = self._samples(self._expression, boxes)
            samples[np.isinf(samples)] = np.nan
            least, most = np.fmin.reduce(samples), np.fmax.reduce(samples)
            np.fmin.at(self._least, boxes.rows, least)
            np.fmax.at(self._most, boxes.rows, most)
            allowed = self._bend * self._ranges()[boxes.rows]
            bends = abs(samples[1::2] + samples[2::2] - 2 * samples[0])
            # Half a wave has no bend at its middle, but spans the whole range.
            bends = np.maximum(bends, self._bend / _STEEP * abs(samples[2::2] - samples[1::2]))
            is_bent, axes = bends.max(axis=0) > allowed, bends.argmax(axis=0)
            is_hidden = np.zeros_like(is_bent)
            # The bounds of a long formula are so wide that they would never stop asking for boxes.
            if self._has_bounds and self.work_left > 0:
                low, high = self._bounds(boxes)
                # The corners of a box go beyond the centres of its faces.
                allowed = allowed + (len(bends) - 1) * (most - least) + 0 * bends.sum(axis=0)
                is_hidden = ~is_bent & ((high > most + allowed) | (low < least - allowed))
                axes[is_hidden] = self._most_telling(boxes.take(is_hidden))
            if self._term.taken != sp.true:
                # A branch may do anything just inside its edge, unless that is a long curve.
                is_out = np.isnan(samples)
                differs = (is_out[1::2] != is_out[0]) | (is_out[2::2] != is_out[0])
                if np.count_nonzero(is_edge := differs.any(axis=0)) <= _MOST_ON_EDGES:
                    is_hidden, axes = (
                        is_hidden | is_edge,
                        np.where(is_edge, differs.argmax(0), axes),
                    )
            if is_bent.any():
                yield boxes.take(is_bent), bends[:, is_bent]
            is_cut = (is_bent | is_hidden) & (boxes.depth.max(axis=0) < _DEEPEST)
            if not is_cut.any():
                return
            boxes = boxes.take(is_cut).halved(axes[is_cut])

    def size_constraints(self, first: _Boxes) -> Iterator[SizeConstraint]:
        found = list(self.bent(first))
        if not found:
            return
        boxes = _Boxes(*map(np.hstack, zip(*(each for each, _ in found), strict=True)))
        matters = np.hstack([bends for _, bends in found]) > self._bend * self._ranges()[boxes.rows]
        for k, axis in enumerate(self._term.axes):
            low, high = boxes.low[k], boxes.high[k]
            is_singular = matters[k] & (boxes.depth[k] >= _DEEPEST - 4)
            singular = np.unique(low[is_singular])
            is_clear = singular.searchsorted(low) == singular.searchsorted(high, "right")
            kept = matters[k] & is_clear
            widths = (high - low)[kept]
            sizes = widths / (_STEPS_A_BOX if axis == len(self._form.space) else 1)
            yield SizeConstraint(
                axis, boxes.rows[kept], low[kept] + widths / 2, sizes, self._term.is_data
            )


@np.errstate(all="ignore")
def features(
    form: Form, members: ParameterBatch, edges: Sequence[Array]
) -> Iterator[SizeConstraint]:
    """`edges` has each member's coarse nodes along each axis, and then its coarse times."""
    terms, work = sorted(terms_of(form), key=partial(_size, form)), _MOST_WORK * members.count
    for done, term in enumerate(terms):
        node, count = term.node, len(term.axes)
        if isinstance(node, FunctionCall) and table_of(members.values, node.handle.name):
            continue
        denser = 1 if _masked(form, term)[1] else _DENSER_FOR_SAMPLES.get(count, 1)
        most, own = round(_MOST_AT_FIRST ** (1 / count)), [edges[axis] for axis in term.axes]
        cells = [min(most, denser * (x.shape[1] - 1)) for x in own]
        own = [x if n == x.shape[1] - 1 else _resampled(x, n) for x, n in zip(own, cells)]  # noqa: B905
        # Short terms go first, and leave what they do not need to the long ones.
        share, at_once = work / (len(terms) - done), max(1, _MOST_AT_FIRST // math.prod(cells))
        scan = _Scan(form, term, members, share)
        for first in range(0, members.count, at_once):
            rows = np.arange(first, min(first + at_once, members.count))
            yield from scan.size_constraints(_first_boxes(own, rows))
        work -= share - max(scan.work_left, 0)


@np.errstate(all="ignore")
def narrow_features(
    form: Form, members: ParameterBatch, expression: sp.Expr, edges: Array
) -> Iterator[Array]:
    """The ends of the boxes in which a function of the first space variable bends."""
    for node, taken in curved_parts(expression, sp.true, form):
        scan = _Scan(form, Subexpression(node, taken, (0,), False), members, _MOST_WORK)
        for boxes, _ in scan.bent(_first_boxes([edges[None]], np.zeros(1, np.int64))):
            yield np.append(boxes.low, boxes.high)
