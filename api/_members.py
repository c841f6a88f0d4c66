"""From the parameters, region and tolerance given to `solve`, arrays or not, to its members."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from parabolix.errors import ProblemError
from parabolix.grids.arguments import ByMember
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.batch import ParameterBatch, naming
from parabolix.symbolic.binding.knots import check_tables
from parabolix.symbolic.binding.parameters import as_number, name_of
from parabolix.symbolic.calculus.calls import from_single_precision
from parabolix.symbolic.problem import Problem

Column = Array | list[Any]
"""One entry for each member: numbers, or else whatever was given."""


class Given(NamedTuple):
    """Members that share their functions form a group. `size` is None if there is no batch."""

    groups: Sequence[ParameterBatch]
    region: Any
    tols: Array | None
    size: int | None


def positive(value: Any, name: str) -> float:
    if not as_number(value, name) > 0:
        raise ProblemError(f"{name} must be positive; got {value!r}.")
    return float(value)


def _is_single(value: Any) -> bool:
    return (
        isinstance(value, float | int)
        or callable(value)
        or not hasattr(value, "__len__")
        or np.asarray(value, dtype=object if isinstance(value, list | tuple) else None).ndim == 0
    )


def _column(name: str, value: Any, lengths: dict[str, int]) -> Column:
    array = np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
    if array.ndim > 1 or array.size == 0:
        raise ProblemError(f"{name} must be a number or a flat array; its shape is {array.shape}.")
    lengths[name] = array.size
    array = from_single_precision(array) if array.dtype == np.float32 else array
    is_numeric = array.dtype.kind in "biuf" or {float, int, np.float64} >= set(map(type, array))
    return array.astype(float) if is_numeric else array.tolist()


def _region(region: Any, lengths: dict[str, int]) -> Any:
    def ends(x: Any, given: Any) -> tuple[Any, ...]:
        is_pair = hasattr(given, "__len__") and len(given) in (1, 2)
        return tuple(
            end if _is_single(end) else ByMember(_column(f"the region of {x}", end, lengths))
            for end in (given if is_pair else [given])
        )

    if not isinstance(region, Mapping):
        return region
    return {x: None if given is None else ends(x, given) for x, given in region.items()}


def _single(problem: Problem, parameters: Any) -> ParameterBatch:
    members = ParameterBatch.single(problem.signature.bind(parameters))
    if members.has_tables:
        check_tables(problem.form, members.functions)
    return members


def members_of(
    problem: Problem, parameters: Mapping[Any, Any] | None, region: Any, tol: Any
) -> Given:
    parameters = {} if parameters is None else parameters
    lengths: dict[str, int] = {}
    pairs = parameters.items() if hasattr(parameters, "items") else ()
    columns = {
        k: _column(str(k), v, lengths)
        for k, v in pairs
        if type(v) is not float and not _is_single(v)
    }
    tols = None if tol is None or _is_single(tol) else _column("tol", tol, lengths)
    if not lengths:
        members = _single(problem, parameters)
        return Given(
            [members], region, None if tol is None else np.array([positive(tol, "tol")]), None
        )
    region, count = _region(region, lengths), max(lengths.values())
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ProblemError(f"The arrays of a batch must have one length, but {listed}.")

    def member(place: int) -> ParameterBatch:
        own = {k: c[place] if isinstance(c, list) else c[place].item() for k, c in columns.items()}
        with naming(place):
            alone = _single(problem, {**parameters, **own})
        return ParameterBatch(alone.names, alone.numbers, alone.functions, np.array([place]))

    if all(isinstance(column, np.ndarray) for column in columns.values()):
        first = member(0)
        numbers = np.repeat(first.numbers, count, axis=0)
        for key, column in columns.items():
            for place in np.flatnonzero(~problem.signature.admits(name_of(key), column)).tolist():
                member(place)  # It knows what to say.
            numbers[:, first.names.index(name_of(key))] = column
        groups = [ParameterBatch(first.names, numbers, first.functions, np.arange(count))]
    else:
        groups = _joined([member(place) for place in range(count)])
    return Given(groups, region, _tolerances(tol, tols), count)


def _joined(singles: Sequence[ParameterBatch]) -> list[ParameterBatch]:
    alike: dict[tuple[int, ...], list[ParameterBatch]] = {}
    for each in singles:
        alike.setdefault(tuple(id(f.function) for f in each.functions.values()), []).append(each)
    return [
        ParameterBatch(
            group[0].names,
            np.concatenate([each.numbers for each in group]),
            group[0].functions,
            np.array([each.sole_place for each in group]),
        )
        for group in alike.values()
    ]


def _tolerances(tol: Any, column: Column | None) -> Array | None:
    if column is None:
        return None if tol is None else np.array([positive(tol, "tol")])
    if isinstance(column, list) or not ((column > 0) & (column < np.inf)).all():
        for place, each in enumerate(column if isinstance(column, list) else column.tolist()):
            with naming(place):
                positive(each, "tol")
    return np.array(column, float)
