"""The numbers in one argument of a model, as a flat list: what a gradient or a fit moves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import fields
from itertools import combinations
from typing import Any

import numpy as np
import sympy as sp

import parabolix as pb
from parabolix.finance.instruments._curves import Curve, is_constant
from parabolix.finance.instruments._models import Dividend, Model
from parabolix.finance.instruments._numbers import Numbers, changed


def arguments_of(model: Model) -> dict[str, Any]:
    """The arguments for which the owner has a value."""
    given = {field.name: getattr(model, field.name) for field in fields(model)}  # type: ignore[arg-type]
    return {name: term for name, term in given.items() if term is not None}


def _is_matrix(term: Any) -> bool:
    return isinstance(term, tuple) and bool(term) and isinstance(term[0], tuple)


def terms_in(name: str, argument: Any) -> list[tuple[str, Any]]:
    """An argument's term for each asset, pair of assets or dividend, named as in a template."""
    if _is_matrix(argument):
        pairs = combinations(range(len(argument)), 2)
        return [(f"{name}_{i}_{j}", argument[i][j]) for i, j in pairs]
    if isinstance(argument, tuple):
        return [(f"{name}_{k}", term) for k, term in enumerate(argument)]
    return [(name, argument)]


def shape_of(argument: Any) -> tuple[int, ...]:
    """For one option. Terms of different shapes are flattened and follow one another."""
    if isinstance(argument, Curve | pb.Table):
        return np.shape(argument.values)
    if not isinstance(argument, tuple):
        return ()
    shapes = [shape_of(term) for _, term in terms_in("", argument)]
    return (len(shapes), *shapes[0]) if len(set(shapes)) == 1 else (sum(map(math.prod, shapes)),)


def entries_of(argument: Any) -> list[Numbers]:
    """A function or an expression has one entry: the shift added to it, which is zero."""
    if isinstance(argument, tuple):
        return [entry for _, term in terms_in("", argument) for entry in entries_of(term)]
    if isinstance(argument, Curve | pb.Table):
        return list(np.ravel(argument.values).tolist())
    if isinstance(argument, Dividend):
        return [argument.amount]
    return [argument if is_constant(argument) else 0.0]


def with_entries(argument: Any, entries: Sequence[Numbers]) -> Any:
    """The inverse of `entries_of`. Nothing is checked."""
    if _is_matrix(argument):
        matrix, (rows, columns) = np.eye(len(argument)), np.triu_indices(len(argument), 1)
        matrix[rows, columns] = matrix[columns, rows] = entries
        return tuple(map(tuple, matrix.tolist()))
    if isinstance(argument, tuple):
        rest = iter(entries)
        return tuple(
            with_entries(term, [next(rest) for _ in entries_of(term)]) for term in argument
        )
    if isinstance(argument, Curve):
        return changed(argument, values=tuple(entries))
    if isinstance(argument, pb.Table):
        return pb.Table(argument.knots, np.reshape(entries, argument.values.shape), argument.kind)
    (entry,) = entries
    if isinstance(argument, Dividend):
        return changed(argument, amount=entry)
    if is_constant(argument):
        return entry
    return argument + entry if isinstance(argument, sp.Expr) else lambda *x: argument(*x) + entry
