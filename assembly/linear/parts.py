"""The differential parts of the system: one for each axis, and one for the mixed derivatives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from parabolix.assembly.averaging import on_grid
from parabolix.assembly.linear import checks
from parabolix.assembly.linear.axes import Grid
from parabolix.assembly.linear.ends import End
from parabolix.assembly.linear.profiles import profiles_of
from parabolix.assembly.linear.singular_ends import with_centres
from parabolix.assembly.recent import quietly, recent
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator, Product, total
from parabolix.operators.system import Part, Patches, Profiles
from parabolix.symbolic.calculus.separation import (
    axis_terms,
    factors_in_time,
    separate,
    split_mixed,
)

Factors = list[tuple[sparse.csr_array, ...]]


class _Rows:
    """Three-point rows along one axis, with the halo of each end eliminated."""

    def __init__(self, grid: Grid, k: int, t: Any, bands: Array, one_sided: bool = False) -> None:
        axis, self._grid, self._k = grid.axes[k], grid, k
        self._tail: Any = (slice(None),) * (len(grid.axes) - 1 - k)
        self.gains: list[tuple[End, Array]] = []
        for end in axis.ends:
            if end.kind in ("open", "wrapped"):
                continue
            outer = 2 * end.side
            weights = end.halo(grid.bound, grid.face(k, end), t, one_sided)
            if np.ndarray in map(type, weights):
                shape = np.broadcast_shapes(bands.shape[1:], *map(np.shape, weights))
                bands = bands.reshape(3, *[1] * (len(shape) + 1 - bands.ndim), *bands.shape[1:])
                if bands.shape[1:] != shape:
                    bands = np.broadcast_to(bands, (3, *shape)).copy()
            # A single line's end row is three numbers, far quicker to work on than arrays.
            row: Any = -end.side if bands.ndim == 2 else (..., end.edge, *self._tail)
            gain = bands[outer][row] * 1.0
            if end.kind != "fixed":
                bands[1][row] += gain * weights[0]
                bands[2 - outer][row] += gain * weights[1]
            bands[outer][row] = gain * weights[2]
            if has_data(grid, end):
                self.gains.append((end, np.atleast_1d(gain * weights[3])))
        self.bands = bands

    def operator(self) -> Banded:
        return Banded(self.bands, self._grid.shape, self._k, self._grid.axes[self._k].cyclic)

    def patch(self, end: End, values: Array) -> tuple[Any, Any]:
        """Values over a face, with length 1 along this axis, as a patch."""
        face: Any = (..., 0, *self._tail)
        return (*[slice(None)] * self._k, -end.side), values[face]


def has_data(grid: Grid, end: End) -> bool:
    if end.kind not in ("fixed", "ghost") or end.is_linear:
        return False
    may_bind = end.kind == "fixed" and bool(grid.held)
    return may_bind or not grid.bound.form.formula(end.relation.data).is_zero


def _boundary_data(grid: Grid, axes: Sequence[int]) -> tuple[Any, ...] | None:
    """The data of these axes' conditions; None if a bound changes it in time."""
    bound, form = grid.bound, grid.bound.form
    ends = [end for k in axes for end in grid.axes[k].ends if has_data(grid, end)]
    data = tuple(end.relation.data for end in ends)
    for limit, *_ in grid.held if any(end.kind == "fixed" for end in ends) else ():
        if limit.window != form.span or bound.depends_on_time(limit.expression, *data):
            return None
    return data


def _data_is_steady(grid: Grid, axes: Sequence[int]) -> bool:
    data = _boundary_data(grid, axes)
    return data is not None and not (data and grid.bound.depends_on_time(*data))


def _forcing_profiles(
    grid: Grid, axes: Sequence[int], coefficients: Sequence[Any]
) -> Profiles | None:
    data = _boundary_data(grid, axes)
    return None if data is None else profiles_of(grid, coefficients, data)


def _condition_weights(grid: Grid, axes: Sequence[int]) -> tuple[Any, ...]:
    return tuple(w for k in axes for end in grid.axes[k].ends for w in end.relation.weights)


def _varies_along_face(grid: Grid, k: int) -> bool:
    uses = grid.bound.form.formula(_condition_weights(grid, [k])).uses
    return any(used for j, used in enumerate(uses[:-1]) if j != k)


def _spread(grid: Grid, k: int, weights: Array) -> Array:
    """(3, n) weights, shaped to multiply coefficients over the grid."""
    return weights.reshape(3, *[1] * k, -1, *[1] * (len(grid.axes) - 1 - k))


def _rows(grid: Grid, k: int, t: Any, diffusion: Any, drift: Any, reaction: Any) -> _Rows:
    axis = grid.axes[k]
    second = _spread(grid, k, axis.second)
    if axis.convection.startswith("central"):
        first = axis.central.reshape(second.shape)
    else:
        first = axis.first(diffusion, drift, len(grid.axes) - 1 - k)
        first = first.reshape(3, *[1] * (second.ndim - first.ndim), *first.shape[1:])
    bands = diffusion * second + drift * first
    if isinstance(reaction, np.ndarray):
        bands = bands + np.zeros(np.shape(reaction))
    bands[1] += reaction
    return _Rows(grid, k, t, bands, one_sided=not axis.convection.startswith("central"))


def axis_part(grid: Grid, k: int, start: Any) -> Part:
    """The derivatives along axis k, an equal share of the reaction and, for axis 0, the source."""
    bound, form, dimension = grid.bound, grid.bound.form, len(grid.axes)
    rates = form.rates
    expressions = (rates.diffusion[k], rates.drift[k], rates.reaction)
    steady_ends = not (
        form.hints.varies_in_time and bound.depends_on_time(*_condition_weights(grid, [k]))
    )
    steady = steady_ends and not (form.hints.varies_in_time and bound.depends_on_time(*expressions))
    has_source = k == 0 and not form.formula(rates.source).is_zero
    steady_source = not (has_source and bound.depends_on_time(rates.source))

    def build(t: Any) -> _Rows:
        diffusion, drift, reaction = grid.mean(
            partial(checks.coefficients, grid, k, expressions), t
        )
        return _rows(grid, k, t, diffusion, drift, reaction / dimension)

    remember = partial(recent, steady=steady, start=start, means=grid.means, only_means=steady_ends)
    rows = remember(build)

    def mean_source(t: float) -> Array:
        source: Array = grid.mean(lambda s: [grid.data(rates.source, s, "The source")], t)[0]
        return source

    source = recent(mean_source, steady_source, start, grid.means, only_means=True)

    def patches(t: Any) -> Patches:
        now = rows(t)
        found = [now.patch(end, gain * grid.face_data(k, end, t)) for end, gain in now.gains]
        return [*found, ((slice(None),), source(t))] if has_source else found

    def factors(t: float) -> Factors:
        groups = axis_terms(form, k)
        nonlinear = groups and len(groups) > 1 and not grid.axes[k].convection.startswith("central")
        if groups is None or nonlinear or _varies_along_face(grid, k):
            raise ProblemError(
                f"The part of {form.space[k]} does not factor by axis, so it is held line by line. "
                "Use matrix(t)."
            )
        return [
            _factors(grid, t, others, {k: _rows(grid, k, t, *with_centres(grid, k, tuple(own), t))})
            for others, own in groups.items()
        ]

    has_patches = has_source or any(has_data(grid, end) for end in grid.axes[k].ends)
    steady_forcing = not has_patches or (steady and steady_source and _data_is_steady(grid, [k]))
    profiles = forcing_profiles = None
    if dimension > 1 and (steady or (steady_ends and _is_affine_in_time(grid, k))):
        profiles = None if steady else profiles_of(grid, expressions)
        if not steady_forcing:
            moving = (*expressions, rates.source) if has_source else expressions
            forcing_profiles = _forcing_profiles(grid, [k], moving)
    return Part(
        *(form.space[k].name, "axis", grid.shape),
        operator=remember(lambda t: rows(t).operator()),
        patches=recent(patches, steady_forcing, start, grid.means),
        steady=steady,
        steady_in_steps=steady_ends and grid.means is not None,
        steady_forcing=steady_forcing,
        factors=partial(quietly, factors),
        profiles=profiles,
        forcing_profiles=forcing_profiles,
    )


def _is_affine_in_time(grid: Grid, k: int) -> bool:
    """Whether the rows are linear in what moves, and its extremes show any negative diffusion."""
    form = grid.bound.form
    diffusion, drift = form.rates.diffusion[k], form.rates.drift[k]
    if not grid.axes[k].convection.startswith("central"):
        return not grid.bound.depends_on_time(diffusion, drift)
    factors = factors_in_time(form, (diffusion,))
    return factors is not None and (len(factors) < 2 or not grid.parabolic)


def _factors(
    grid: Grid, t: float, diagonals: Sequence[Any], rows: dict[int, _Rows]
) -> tuple[sparse.csr_array, ...]:
    """One Kronecker term: for each axis a diagonal, times that axis's rows if it has any."""
    result = []
    for k, (axis, diagonal) in enumerate(zip(grid.axes, diagonals, strict=True)):
        values = grid.bound.raw(diagonal, [axis.coordinates] * len(grid.axes), t)
        matrix = sparse.diags_array(on_grid(values, (axis.size,))).tocsr()
        if k in rows:
            matrix = (
                matrix @ Banded(rows[k].bands.reshape(3, -1), (axis.size,), 0, axis.cyclic).tocsr()
            )
        result.append(matrix)
    return tuple(result)


def _slope_rows(grid: Grid, k: int, t: Any, coefficient: Any) -> _Rows:
    """The first differences of a mixed derivative. They vanish where infinity is cut off.

    Nothing diffuses across such an end, so a mixed term would make the diffusion on it indefinite.
    """
    weights = grid.axes[k].central.copy()
    for end, limit in zip(grid.axes[k].ends, grid.bound.form.bounds[k], strict=True):
        if end.is_linear and limit.is_infinite:
            weights[:, end.edge] = 0.0
    return _Rows(grid, k, t, coefficient * _spread(grid, k, weights))


def mixed_part(grid: Grid, start: float) -> Part:
    """Each mixed derivative is one first difference applied to another."""
    bound, form = grid.bound, grid.bound.form
    terms = []
    for i, j, coefficient in form.rates.mixed:
        # The outer difference needs the condition differentiated along its face.
        outer, inner = (j, i) if _varies_along_face(grid, i) else (i, j)
        if _varies_along_face(grid, outer):
            raise ProblemError(
                f"With a mixed derivative, the Robin coefficients of {form.space[i]} and of "
                f"{form.space[j]} cannot both vary along their faces. Keep one pair constant."
            )
        terms.append((outer, inner, split_mixed(form, coefficient, inner)))
    involved = sorted({k for outer, inner, _ in terms for k in (outer, inner)})
    coefficients = [coefficient for _, _, coefficient in form.rates.mixed]
    steady_ends = not bound.depends_on_time(*_condition_weights(grid, involved))
    steady = steady_ends and not bound.depends_on_time(*coefficients)
    remember = partial(recent, steady=steady, start=start, means=grid.means, only_means=steady_ends)
    scratch = np.empty(math.prod(grid.shape))

    def factors_at(split: Sequence[Any], t: float) -> list[Any]:
        return [bound.evaluate(e, grid.coordinates, t, "A mixed coefficient") for e in split]

    def build(t: Any) -> list[tuple[_Rows, _Rows, Any]]:
        built = []
        for outer, inner, split in terms:
            rest, own = grid.mean(partial(factors_at, split), t)
            built.append((_slope_rows(grid, outer, t, rest), _slope_rows(grid, inner, t, own), own))
        return built

    rows = remember(build)

    def operator(t: float) -> Operator:
        return total([Product(a.operator(), b.operator(), scratch) for a, b, _ in rows(t)])

    def patches(t: float) -> Patches:
        found = []
        for (i, j, _), (outer, inner, own) in zip(terms, rows(t), strict=True):
            for end, gain in outer.gains:
                found.append(
                    outer.patch(end, gain * own * grid.face_data(i, end, t, slope_along=j))
                )
            for end, gain in inner.gains:
                shape = (*grid.shape[:j], 1, *grid.shape[j + 1 :])
                slab = Banded(
                    outer.bands.take([-end.side], axis=j + 1), shape, i, grid.axes[i].cyclic
                )
                values = slab @ on_grid(gain * grid.face_data(j, end, t), shape).ravel()
                found.append(inner.patch(end, values.reshape(shape)))
        return found

    def factors(t: float) -> Factors:
        found = []
        for i, j, coefficient in form.rates.mixed:
            products = separate(form, coefficient, i)
            if products is None or _varies_along_face(grid, i) or _varies_along_face(grid, j):
                raise ProblemError("The mixed part does not factor by axis. Use matrix(t).")
            slopes = {k: _slope_rows(grid, k, t, 1.0) for k in (i, j)}
            found += [_factors(grid, t, product, slopes) for product in products]
        return found

    has_patches = any(has_data(grid, end) for k in involved for end in grid.axes[k].ends)
    steady_forcing = not has_patches or (steady and _data_is_steady(grid, involved))
    profiles = forcing_profiles = None
    if steady_ends:
        profiles = None if steady else profiles_of(grid, coefficients)
        if not steady_forcing:
            forcing_profiles = _forcing_profiles(grid, involved, coefficients)
    return Part(
        *("mixed", "mixed", grid.shape),
        operator=remember(operator),
        patches=recent(patches, steady_forcing, start, grid.means),
        steady=steady,
        steady_in_steps=steady_ends and grid.means is not None,
        steady_forcing=steady_forcing,
        factors=factors,
        profiles=profiles,
        forcing_profiles=forcing_profiles,
    )
