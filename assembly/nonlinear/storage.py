"""Integrates each capacity along its unknown, over the range that the solution takes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.polynomial import legendre

from parabolix.assembly.averaging import sample
from parabolix.assembly.cells import joined_at_seam
from parabolix.assembly.nonlinear.layout import NodeLayout
from parabolix.errors import warn
from parabolix.grids.features.search import narrow_features
from parabolix.jit.compilation import Array
from parabolix.operators.nonlinear import Flags
from parabolix.operators.storage import Storage
from parabolix.operators.tolerances import ATTAINABLE
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.binding.knots import knots_along
from parabolix.symbolic.calculus.capacity import capacity_of
from parabolix.symbolic.calculus.kinks import kinks_along
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.components import jet, jets_in
from parabolix.symbolic.form import Form, once_per_form

_POINTS = legendre.leggauss(8)[0]
_TO_POWERS = np.linalg.inv(np.vander(_POINTS))
_TO_LAST_TWO = np.linalg.inv(legendre.legvander(_POINTS, _POINTS.size - 1))[-2:]
_RESOLVED = 1e-9
"""The share of a capacity that its last two Legendre coefficients may make up in an interval."""
_FIRST_INTERVALS, _MOST_HALVINGS, _MOST_INTERVALS = 64, 44, 100_000
_MARGIN = 2.0
"""The knots reach beyond the values by so many times their spread."""

_Term = tuple[int, sp.Expr, sp.Expr]
"""An unknown, a weight, and a capacity with the first space variable in place of that unknown."""


@once_per_form
def _terms(form: Form, parameter: sp.Symbol | None) -> list[_Term]:
    """The terms of all capacities, or of their derivatives by a parameter."""
    found = [
        (k, weight, c.xreplace({jet(k): form.space[0]}))
        for k in range(len(form.components))
        if (capacity := capacity_of(form, k))
        for weight, c in capacity.terms
    ]
    if parameter is None:
        return found
    pairs = [(k, partial(a, parameter), c) for k, a, c in found]
    pairs += [(k, a, partial(c, parameter)) for k, a, c in found]
    return [term for term in pairs if 0 not in term[1:]]


def _first_knots(bound: BoundProblem, c: sp.Expr, low: float, high: float) -> Array:
    """Even knots, with those of the capacity's kinks, tables and narrow peaks."""
    form, x, even = bound.form, bound.form.space[0], np.linspace(low, high, _FIRST_INTERVALS + 1)
    points = np.concatenate(
        [
            even,
            bound.constants(kinks_along(c, x, form.variables)[0]),
            *(each.points[0] for each in knots_along(form, bound.values, (c,), x)),
            *narrow_features(form, ParameterBatch.single(bound.values), c, even),
        ]
    )
    return points[(low <= points) & (points <= high)]


def _primitive(
    bound: BoundProblem, c: sp.Expr, low: float, high: float, anchor: float
) -> tuple[Array, Array]:
    """The knots and the polynomials of the integral from the anchor. NaN counts as zero."""
    knots = np.unique(np.append(_first_knots(bound, c, low, high), anchor))
    unused = [0.0] * (len(bound.form.space) - 1)
    for halvings in range(_MOST_HALVINGS + 1):
        halves = np.diff(knots)[:, None] / 2
        u = knots[:-1, None] + halves * (1 + _POINTS)
        values = np.nan_to_num(bound.raw(c, [u, *unused], 0.0) + 0 * u, posinf=0.0, neginf=0.0)
        tails, sizes = abs(values @ _TO_LAST_TWO.T).sum(axis=1), abs(values).max(axis=1)
        is_rough = (tails > _RESOLVED * sizes) & (halves[:, 0] > ATTAINABLE * abs(knots[1:]))
        is_rough &= tails * halves[:, 0] > ATTAINABLE * np.median(sizes) * (high - low)
        if not is_rough.any() or halvings == _MOST_HALVINGS or knots.size > _MOST_INTERVALS:
            break
        knots = np.union1d(knots, (knots[:-1] + halves[:, 0])[is_rough])
    polynomials = np.zeros((knots.size, _POINTS.size + 1))
    polynomials[:-1, :-1] = halves * (values @ _TO_POWERS.T) / np.arange(_POINTS.size, 0, -1)
    at_low, at_high = (np.polyval(polynomials[:-1].T, s) for s in (-1.0, 1.0))
    # Summed outward, so that a vast integral far away does not round off what is near.
    rises, middle = at_high - at_low, knots.searchsorted(anchor)
    below, above = -rises[:middle][::-1].cumsum()[::-1], np.append(0.0, rises[middle:].cumsum())
    polynomials[:-1, -1] = np.append(below, above[:-1]) - at_low
    return knots, polynomials


@once_per_form
def _along_its_unknown(form: Form, unknown: int) -> tuple[sp.Expr, dict[sp.Symbol, sp.Symbol]]:
    """A mass as in `_Term`, with a parameter for each of its other variables."""
    mass, own = form.components[unknown].balance.mass, jet(unknown)
    others = [*form.variables, *jets_in(mass), *form.equations.nonlocal_symbols]
    names = {each: sp.Symbol(f"<at {each}>") for each in others if each != own}
    return mass.xreplace(names | {own: form.space[0]}), names


def warn_of_peaks(layout: NodeLayout, unknown: int, values: Array, t: float) -> None:
    """Warns if a step could pass over a peak of a mass that is not integrated."""
    form, (mass, names) = layout.form, _along_its_unknown(layout.form, unknown)
    typical = {jet(k): np.median(each) for k, each in enumerate(values)} | {form.time: t}
    typical |= {x: np.median(nodes) for x, nodes in zip(form.space, layout.nodes, strict=True)}
    frozen = {name.name: np.float64(typical.get(each, 0.0)) for each, name in names.items()}
    low, high = values[unknown].min(), values[unknown].max()
    margin = (high - low) / 2 or abs(high) or 1.0
    bound = BoundProblem(form, {**layout.bound.values, **frozen})
    knots = np.unique(_first_knots(bound, mass, low - margin, high + margin))
    if (knots[2:] - knots[:-2]).min() < margin / _FIRST_INTERVALS:
        warn(
            f"The factor on the time derivative of {layout.name(unknown)} changes abruptly, and "
            "a step may pass over that. It is conserved only by Theta, TRBDF2 or IMEX, and as a "
            "sum of products of a function of space and one of the unknown."
        )


class StorageBuilder:
    """The `Storage` of a nodal system. It `is_plain` on rows that a condition replaces."""

    def __init__(self, layout: NodeLayout, values: Array, is_plain: Flags) -> None:
        self._layout, self._is_plain = layout, is_plain
        self._anchors = np.median(values.reshape(len(values), -1), axis=1)
        self._ranges = np.tile(self._anchors, (2, 1))
        self.cover(values)

    def cover(self, values: Array) -> None:
        """Widens the range of each unknown, to well beyond these values."""
        flat = np.hstack((values.reshape(len(values), -1), self._ranges.T))
        low, high = flat.min(axis=1), flat.max(axis=1)
        spread = np.maximum(high - low, 1e-2 * abs(high))
        margin = _MARGIN * np.where(spread, spread, 1.0)
        self._ranges = np.array([low - margin, high + margin])
        self._built: dict[sp.Symbol | None, Storage] = {}

    def storage(self, parameter: sp.Symbol | None = None) -> Storage:
        """H itself, or its derivative by a parameter."""
        if parameter not in self._built:
            self._built[parameter] = self._build(
                _terms(self._layout.form, parameter), not parameter
            )
        return self._built[parameter]

    def _weights(self, weight: sp.Expr) -> Array:
        layout = self._layout
        values = sample(layout.bound, weight, layout.nodes, np.float64(0.0), averaged=True)
        for axis in np.flatnonzero(layout.cyclic).tolist():
            values = joined_at_seam(values, layout.nodes[axis], axis)
        return values

    def _build(self, terms: Sequence[_Term], has_plain_rows: bool) -> Storage:
        weights = np.zeros((*self._is_plain.shape, len(terms) + 1))
        knots, polynomials = [np.zeros(0)], [np.zeros((0, _POINTS.size + 1))]
        for place, (k, weight, c) in enumerate(terms):
            weights[k, ..., place] = np.where(self._is_plain[k], 0.0, self._weights(weight))
            low, high = self._ranges[:, k]
            own = _primitive(self._layout.bound, c, low, high, self._anchors[k])
            knots.append(own[0])
            polynomials.append(own[1])
        weights[..., -1] = self._is_plain & has_plain_rows
        starts = np.cumsum([each.size for each in knots])
        flat = weights.reshape(-1, len(terms) + 1)
        return Storage(starts, np.concatenate(knots), np.concatenate(polynomials), flat)
