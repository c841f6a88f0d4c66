"""Checks what the user gave for each parameter and numerical function."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.operators.table import Table, derivative_of
from parabolix.symbolic.calculus.calls import from_single_precision, handle_of
from parabolix.symbolic.stencils.weights import stencil

_ASSUMPTIONS: dict[str, Callable[[Any], Any]] = {
    "positive": lambda value: value > 0,
    "negative": lambda value: value < 0,
    "nonnegative": lambda value: value >= 0,
    "nonpositive": lambda value: value <= 0,
    "integer": lambda value: value % 1 == 0,
}


class NumericalFunction:
    """A user's Python function, made to broadcast and to give its derivatives."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.name = name
        self.function = function
        self._is_elementwise: bool | None = None
        self.breaks: dict[int, Array] = {}
        """By argument, where it was found to jump or to have a kink."""
        self.searched: dict[int, tuple[float, float]] = {}

    def __call__(self, orders: tuple[int, ...], *arguments: Any) -> Any:
        if isinstance(self.function, Table):
            return derivative_of(self.function, orders, arguments)
        if not any(orders):
            return self._evaluate(arguments)
        rules = [_difference_rule(n, x) for n, x in zip(orders, arguments, strict=True)]
        return sum(
            math.prod(weight for weight, _ in terms) * self._evaluate([x for _, x in terms])
            for terms in product(*rules)
        )

    def _evaluate(self, arguments: Iterable[Any]) -> Any:
        arrays = [np.asarray(x, dtype=float) for x in arguments]
        if len({array.shape for array in arrays}) > 1:
            arrays = list(np.broadcast_arrays(*arrays))
        flat = [array.ravel() for array in arrays]
        try:
            if self._is_elementwise is None and flat[0].size:
                self._is_elementwise = self._takes_arrays(flat)
            if self._is_elementwise:
                result = np.asarray(self.function(*flat), dtype=float)
            else:
                result = np.array([self._scalar(point) for point in zip(*flat, strict=True)])
            return result.reshape(arrays[0].shape)
        except (ArithmeticError, LookupError, TypeError, ValueError, RuntimeError) as error:
            ranges = ", ".join(f"[{x.min():.6g}, {x.max():.6g}]" for x in flat)
            raise ProblemError(
                f"The function {self.name} failed on arguments in {ranges}: {error}"
            ) from error

    def _scalar(self, point: Iterable[float]) -> float:
        return float(np.asarray(self.function(*map(float, point))).item())

    def _takes_arrays(self, flat: list[Any]) -> bool:
        """Whether the function maps arrays element by element (a spline may give a table)."""
        sample = [x[[0, x.size // 2, -1]] for x in flat]
        try:
            together = np.asarray(self.function(*sample), dtype=float)
        except (TypeError, ValueError):
            return False
        return together.shape == (3,)


def _difference_rule(order: int, x: Any) -> list[tuple[Any, Any]]:
    """Weights and points of a central difference, with a step that balances rounding."""
    if order == 0:
        return [(1.0, x)]
    offsets = range(-((order + 1) // 2), (order + 1) // 2 + 1)
    step = 1e-16 ** (1 / (order + 2)) * np.maximum(np.abs(x), 1e-2)
    weights = stencil(order, offsets, 1).weights
    return [
        (float(weight) / step**order, x + offset * step)
        for weight, offset in zip(weights, offsets, strict=True)
        if weight
    ]


def name_of(key: Any) -> str:
    if isinstance(key, str):
        return key
    if isinstance(key, sp.Symbol | UndefinedFunction | AppliedUndef):
        return str(key.name)
    raise ProblemError(f"{key!r} is not a symbol, a function or the name of one.")


class Signature:
    """The parameters and numerical functions of one problem."""

    def __init__(self, symbols: Iterable[sp.Symbol], functions: Iterable[UndefinedFunction]):
        self.symbols = {symbol.name: symbol for symbol in sorted(symbols, key=str)}
        self.functions = {function.name: function for function in functions}
        self._handles = {name: handle_of(name).name for name in self.functions}
        self._assumed = [
            (name, assumption, holds)
            for name, symbol in self.symbols.items()
            for assumption, holds in _ASSUMPTIONS.items()
            if symbol.assumptions0.get(assumption)
        ]

    def joined(self, other: Signature) -> Signature:
        symbols = other.symbols | self.symbols
        return Signature(symbols.values(), (self.functions | other.functions).values())

    def bind(self, parameters: Mapping[Any, Any]) -> dict[str, Any]:
        if not hasattr(parameters, "items"):
            raise ProblemError(f"parameters must map symbols to numbers; got {parameters!r}.")
        values: dict[str, Any] = {}
        for key, value in parameters.items():
            name = name_of(key)
            if name in self.functions and (name not in self.symbols or callable(value)):
                if not callable(value):
                    raise ProblemError(f"{name} is a function; give a callable, not {value!r}.")
                # A curve of `parabolix.finance` is a table, whose knots no search need find.
                value = value._as_table() if hasattr(value, "_as_table") else value
                name, value = self._handles[name], NumericalFunction(name, value)
            elif name in self.symbols:
                value = as_number(value, f"The parameter {name}")
            else:
                known = ", ".join([*self.symbols, *self.functions]) or "none"
                raise ProblemError(f"Unknown parameter {name}. This problem has: {known}.")
            if name in values:
                raise ProblemError(f"The parameter {name} is given twice.")
            values[name] = value
        missing = [name for name in self.symbols if name not in values]
        for name, function in self.functions.items():
            if self._handles[name] not in values:
                built_in = getattr(function, "_imp_", None)
                if built_in is None:
                    missing.append(f"the function {name}")
                else:
                    values[self._handles[name]] = NumericalFunction(name, built_in)
        if missing:
            raise ProblemError(f"No value for {', '.join(missing)}. Add to the parameters.")
        for name, assumption, holds in self._assumed:
            if not holds(values[name]):
                raise ProblemError(
                    f"The symbol {name} was declared {assumption}, but its value is {values[name]}."
                )
        return values

    def admits(self, name: str, numbers: Any) -> Any:
        """Flags the numbers that `bind` would take for this symbol."""
        flags = np.isfinite(numbers)
        for assumed, _, holds in self._assumed:
            flags &= holds(np.where(flags, numbers, 0)) if assumed == name else True
        return flags


def as_number(value: Any, what: str) -> np.float64:
    """A NumPy scalar, so that 1/0 in a formula gives infinity, which is then reported."""
    if type(value) is float and math.isfinite(value):
        return np.float64(value)
    try:
        real = isinstance(value, float | int) or (
            np.ndim(value) == 0 and not isinstance(value, str | bytes) and np.isrealobj(value)
        )
        value = from_single_precision(value) if isinstance(value, np.float32) else value
        number = float(value) if real else math.nan
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ProblemError(f"{what} must be a finite real number; got {value!r}.")
    return np.float64(number)
