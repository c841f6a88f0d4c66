"""Bounds on an expression over boxes, by interval arithmetic. They may be wide, but they hold."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from parabolix.symbolic.calculus.calls import FunctionCall
from parabolix.symbolic.codegen.formulas import Values, formula

Interval = tuple[Any, Any]
"""The lower and the upper bounds, as numbers or arrays. For a condition they are 0 or 1."""
ANYTHING: Interval = (-np.inf, np.inf)

_X = sp.Symbol("x", real=True)
_MONOTONE = (
    *(sp.exp, sp.sinh, sp.tanh, sp.asinh, sp.atan, sp.erf, sp.erfc),
    *(sp.floor, sp.ceiling, sp.sign),
)
_EVEN = (sp.Abs, sp.cosh, sp.sech)
_FOLDS = {sp.Max: np.maximum, sp.Or: np.maximum, sp.Min: np.minimum, sp.And: np.minimum}
_SHARES = np.linspace(0.0, 1.0, 5)


def hull(*numbers: Any) -> Interval:
    return reduce(np.fmin, numbers), reduce(np.fmax, numbers)


def magnitude(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _sum(a: Interval, b: Interval) -> Interval:
    return a[0] + b[0], a[1] + b[1]


def _product(a: Interval, b: Interval) -> Interval:
    return hull(a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1])


def _power(base: Interval, exponent: Interval) -> Interval:
    (low, high), (first, last) = base, exponent
    is_whole = (first == last) & (first % 1 == 0)
    is_even, least = is_whole & (first % 2 == 0), np.where(is_whole, low, np.maximum(low, 0.0))
    least, most = np.where(is_even, magnitude(base), np.broadcast_arrays(least, high))
    low, high = hull(least**first, most**first, least**last, most**last)
    has_pole = (first < 0) & (least < 0) & (most >= 0)
    return np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high)


def _cosine(low: Any, high: Any) -> Interval:
    def passes(phase: float) -> Any:
        return np.floor((high - phase) / (2 * np.pi)) >= np.ceil((low - phase) / (2 * np.pi))

    least, most = hull(np.cos(low), np.cos(high))
    return np.where(passes(np.pi), -1.0, least), np.where(passes(0.0), 1.0, most)


def _of_one_argument(kind: Any, argument: Interval) -> Interval:
    low, high = argument
    if kind in (sp.cos, sp.sin):
        shift = np.pi / 2 * (kind is sp.sin)
        return _cosine(low - shift, high - shift)
    function = formula(kind(_X), (_X,)).function
    if kind in (*_MONOTONE, *_EVEN, sp.log):
        low, high = magnitude(argument) if kind in _EVEN else argument
        return hull(
            function({}, np.maximum(low, 0.0) if kind is sp.log else low), function({}, high)
        )
    # Special functions change on a scale of about one in their argument.
    least, most = hull(*(function({}, low + share * (high - low)) for share in _SHARES))
    is_narrow = high - low <= 1
    return np.where(is_narrow, least, -np.inf), np.where(is_narrow, most, np.inf)


def enclose(
    expression: sp.Basic,
    box: Mapping[sp.Symbol, Interval],
    values: Values,
    of_call: Callable[[sp.Basic], Interval],
) -> Interval:
    """`of_call` bounds what has no rule here: a call, a sum, an integral, a rare function."""

    def of(node: Any) -> Interval:
        if node in box:
            return box[node]
        if isinstance(node, FunctionCall):
            return of_call(node)
        if not node.has(*box):
            number = 1.0 * np.asarray(formula(node).function(values), float)
            return number, number
        if node.is_Add or node.is_Mul:
            return reduce(_sum if node.is_Add else _product, map(of, node.args))
        if node.is_Pow:
            return _power(*map(of, node.args))
        if node.func in _FOLDS:
            lows, highs = zip(*map(of, node.args), strict=True)
            return reduce(_FOLDS[node.func], lows), reduce(_FOLDS[node.func], highs)
        if isinstance(node, Relational) and node.rel_op not in ("==", "!="):
            (a, b), (c, d) = of(node.lts), of(node.gts)
            return 1.0 * (b < c), 1.0 * (a <= d)
        if isinstance(node, sp.Heaviside):
            low, high = of(node.args[0])
            return 1.0 * (low > 0), 1.0 * (high >= 0)
        if isinstance(node, sp.Piecewise):
            return _of_branches([(of(value), of(condition)) for value, condition in node.args])
        if isinstance(node, sp.logic.boolalg.Boolean):
            return np.float64(0.0), np.float64(1.0)
        if isinstance(node, sp.Function) and len(node.args) == 1:
            return _of_one_argument(node.func, of(node.args[0]))
        return of_call(node)

    with np.errstate(all="ignore"):
        return of(expression)


def _of_branches(branches: list[tuple[Interval, Interval]]) -> Interval:
    least: Any = np.nan
    most: Any = np.nan
    is_open: Any = True
    for (low, high), (surely, possibly) in branches:
        counts = is_open & (possibly > 0)
        least = np.where(counts, np.fmin(least, low), least)
        most = np.where(counts, np.fmax(most, high), most)
        is_open = is_open & (surely < 1)
    return least, most
