"""Reads what users give by axis: bounds, regions, points and numbers of intervals."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from parabolix.errors import ProblemError, whole_number
from parabolix.grids.specifications import FEWEST_INTERVALS, Sinh, Uniform, given_nodes
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.batch import ParameterBatch, naming
from parabolix.symbolic.binding.parameters import name_of
from parabolix.symbolic.calculus.calls import as_expression
from parabolix.symbolic.conditions import OpenEnd
from parabolix.symbolic.form import Form


class ByMember:
    """In place of a number: one for each member of the user's batch."""

    def __init__(self, entries: Array | list[Any]) -> None:
        self.entries = entries


def by_axis(form: Form, given: Any, what: str) -> list[Any]:
    """A mapping from space variables, or their names, as a list by axis."""
    names = [x.name for x in form.space]
    if not isinstance(given, dict | Mapping):
        raise ProblemError(f"{what} must map space variables to values; got {given!r}.")
    entries = {name_of(key): value for key, value in given.items()}
    for name in entries.keys() - names:
        raise ProblemError(f"{what} names {name}, but the space variables are {', '.join(names)}.")
    return [entries.get(name) for name in names]


def _column(members: ParameterBatch, item: Any, what: str) -> Any:
    if isinstance(item, int | float) and math.isfinite(item):
        return item
    if isinstance(item, ByMember) and isinstance(item.entries, list):
        column = np.empty(members.count)
        for row in range(members.count):
            with naming(place := members.place_of(row)):
                column[row : row + 1] = _column(members.take([row]), item.entries[place or 0], what)
    elif isinstance(item, ByMember):
        column = np.asarray(item.entries)[members.places]
    elif isinstance(item, float):
        column = np.array([item])
    else:
        expression = as_expression(item, what)
        for symbol in expression.free_symbols:
            if symbol.name not in members.values:
                raise ProblemError(f"{what} holds {symbol}, which is not a parameter.")
        column = members.constants((expression,))[:, 0]
    for row in np.flatnonzero(~np.isfinite(column)).tolist():
        raise members.refusal(row, f"{what} must be finite; got {column[row]}.")
    return column


def numbers(members: ParameterBatch, given: Any, what: str) -> Array:
    """One value or several, each a number or an expression in the parameters, in a column each."""
    items = given if isinstance(given, list | tuple | np.ndarray) else [given]
    found = np.empty((members.count, len(items)))
    for k, item in enumerate(items):
        found[:, k] = _column(members, item, what)
    return found


def _first(flags: Any) -> int | None:
    row = int(flags.argmax())
    return row if flags[row] else None


def bounds_of(form: Form, members: ParameterBatch, axis: int) -> Array:
    bounds = members.constants(form.bounds[axis])
    if (row := _first(~(bounds[:, 0] < bounds[:, 1]))) is not None:
        raise members.refusal(
            row,
            f"The domain of {form.space[axis]}, {form.bounds[axis]}, is ({bounds[row, 0]:g}, "
            f"{bounds[row, 1]:g}); its low end must be below its high end.",
        )
    return bounds


def regions_of(form: Form, members: ParameterBatch, region: Any) -> Array:
    """For each member and axis (low, high), or NaN. Only a transparent end may be passed."""
    regions = np.empty((members.count, len(form.space), 2))
    regions.fill(np.nan)
    for axis, given in enumerate(by_axis(form, region, "region") if region else ()):
        if given is None:
            continue
        x, bounds = form.space[axis], members.constants(form.bounds[axis])
        points = numbers(members, given, f"The region of {x.name}")
        if points.shape[1] not in (1, 2):
            raise ProblemError(f"The region of {x} must be a point or (low, high); got {given!r}.")
        regions[:, axis] = points
        first, last = points[:, 0], points[:, -1]
        faults = first > last
        if not isinstance(form.hints.ends[axis][0], OpenEnd):
            faults |= first < bounds[:, 0]
        if not isinstance(form.hints.ends[axis][1], OpenEnd):
            faults |= last > bounds[:, 1]
        if (row := _first(faults)) is not None:
            low, high = bounds_of(form, members, axis)[row]
            shown = given if members.places is None else tuple(points[row].tolist())
            raise members.refusal(
                row,
                f"The region of {x} must be a point or (low, high); got {shown!r}."
                if first[row] > last[row]
                else f"The region {shown} of {x} leaves its domain [{low:g}, {high:g}].",
            )
    return regions


def intervals_of(spec: Any, name: str) -> int:
    if isinstance(spec, int | float | np.number):
        return whole_number(spec, f"The number of intervals of {name}", FEWEST_INTERVALS)
    if isinstance(spec, Uniform | Sinh):
        return int(spec.intervals)
    return given_nodes(spec, name).size - 1
