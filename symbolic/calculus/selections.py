"""Comparisons and choices that SymPy leaves alone, for expressions that only the library writes.

SymPy tries to simplify its own `Piecewise`, `Max` and `Abs` at every substitution. On nested ones
that takes minutes, and it raises where a value is NaN. These have no kinks for a grid to heed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import sympy as sp


def _number(value: sp.Expr) -> float:
    try:
        return float(value)
    except TypeError:
        return math.nan


class _Flag(sp.Function):
    """1 or 0."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class Less(_Flag):
    @classmethod
    def eval(cls, left: sp.Expr, right: sp.Expr) -> Any:
        if (left.is_number and right.is_number) or sp.nan in (left, right):
            return sp.S(int(_number(left) < _number(right)))
        return None


class Same(_Flag):
    @classmethod
    def eval(cls, left: sp.Expr, right: sp.Expr) -> Any:
        if left.is_number and right.is_number:
            return sp.S(int(_number(left) == _number(right)))
        return None


class Where(sp.Function):
    """`Where(flag, chosen, otherwise)`."""

    @classmethod
    def eval(cls, flag: sp.Expr, chosen: sp.Expr, otherwise: sp.Expr) -> Any:
        if flag.is_number or chosen == otherwise:
            return otherwise if flag == 0 else chosen
        if sp.zoo in (chosen, otherwise):
            return cls(flag, *(sp.nan if each == sp.zoo else each for each in (chosen, otherwise)))
        return None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Where(self.args[0], int(argindex == 2), int(argindex == 3))


class Larger(sp.Function):
    @classmethod
    def eval(cls, first: sp.Expr, second: sp.Expr) -> Any:
        if first == second or (first.is_number and second.is_number):
            return second if _number(first - second) < 0 else first
        return None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Where(Less(*self.args), int(argindex == 2), int(argindex == 1))


class Size(sp.Function):
    """The absolute value."""

    @classmethod
    def eval(cls, value: sp.Expr) -> Any:
        if value.is_number:
            return sp.nan if math.isnan(_number(value)) else abs(value)
        return None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sign_of(self.args[0])


def sign_of(value: sp.Expr) -> sp.Expr:
    return Less(0, value) - Less(value, 0)


def largest(values: Sequence[sp.Expr | int]) -> sp.Expr:
    return sp.S(reduce(Larger, dict.fromkeys(values)))


def finite_or(value: sp.Expr, otherwise: sp.Expr | int) -> sp.Expr:
    if value.has(sp.zoo, sp.I):
        return sp.S(otherwise)
    return Where(Less(Size(value), 1e300), value, otherwise)


def between(value: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """1 if low ≤ value ≤ high, and else 0."""
    return (1 - Less(value, low)) * (1 - Less(high, value))
