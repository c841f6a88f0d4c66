"""Whether a grid sees the problem at all: a narrow peak can hide between the nodes of many."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from parabolix.operators.compilation import Array
from parabolix.symbolic.bound import BoundProblem, lattice
from parabolix.symbolic.calls import is_unknown
from parabolix.symbolic.form import Form, once_per_form

FINEST = 256
"""The survey looks at this many points in each cell."""


@once_per_form
def _wavy(form: Form, variable: sp.Symbol) -> tuple[sp.Expr, ...]:
    """The expressions that could have features besides their kinks along this variable."""
    given = [
        *(form.data, form.obstacle or sp.S.Zero, *form.rates.expressions()),
        *(e for end in form.relations for e in (*end.weights, end.data)),
        *(event.replace(is_unknown, lambda _: sp.S.One) for _, event in form.events),
    ]

    def is_plain(node: sp.Expr) -> bool:
        if not node.has(variable) or node == variable:
            return True
        if node.is_Pow:
            return bool(node.exp.is_positive) and is_plain(node.base)
        if isinstance(node, sp.exp):
            return not node.args[0].diff(variable).has(variable)
        if isinstance(node, sp.Piecewise):
            return all(is_plain(value) for value, _ in node.args)
        simple = sp.Add | sp.Mul | sp.Max | sp.Min | sp.Abs
        return isinstance(node, simple) and all(map(is_plain, node.args))

    return tuple(expression for expression in given if not is_plain(expression))


@once_per_form
def could_hide_features(form: Form) -> bool:
    return any(_wavy(form, variable) for variable in form.variables)


def refinement_needed(bound: BoundProblem, k: int, vectors: Sequence[Array]) -> int:
    """How many times finer the k-th of these vectors (space, then time) should be."""
    expressions = _wavy(bound.form, bound.form.variables[k])
    if not expressions:
        return 1
    index = np.arange(vectors[k].size)
    dense = np.interp(np.arange(index[-1] * FINEST + 1) / FINEST, index, vectors[k])
    most = 32 if len(vectors) == 2 else 6
    *points, t = lattice(
        [dense if j == k else x[:: 1 + x.size // most] for j, x in enumerate(vectors)]
    )
    needed = 1
    for values in bound.raw(expressions, points, t):
        lines: Any = np.moveaxis(
            values + 0 * (points[k] if k < len(points) else t), k - len(vectors), -1
        )
        lines = np.nan_to_num(lines, nan=0.0, posinf=0.0, neginf=0.0).reshape(-1, dense.size)
        while needed < FINEST and _misses(lines, FINEST // needed):
            needed *= 2
    return needed


def _misses(lines: Array, stride: int) -> bool:
    """Whether every `stride`-th point leaves out much of the lines' variation."""
    seen = np.abs(np.diff(lines[:, ::stride])).sum(axis=1)
    variation = np.abs(np.diff(lines)).sum(axis=1)
    noise = 1e-9 * np.abs(lines).max()
    return bool((variation - seen > 0.05 * variation + noise).any())
