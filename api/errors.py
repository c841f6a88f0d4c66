"""The two errors and the warning. A leaf: every layer may import it."""

from __future__ import annotations

import sys
import warnings
from numbers import Integral
from typing import Any


class ProblemError(ValueError):
    """What was asked cannot be solved as stated. In a batch, `member` is the index at fault."""

    member: int | None = None


class TooCoarseError(ProblemError):
    """The problem is sound, but not on this grid or with these steps."""


class SolverError(RuntimeError):
    """The solve went wrong. `solution` holds the best result so far, where there is one."""

    solution: Any = None
    member: int | None = None


class AccuracyWarning(UserWarning):
    """The chosen grid is likely to give a poor result."""


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the caller's own line."""
    frame, depth = sys._getframe(), 1
    # NumPy's `errstate` wraps some of the library's functions.
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("parabolix", "numpy.")):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, AccuracyWarning, stacklevel=depth)


def whole_number(value: Any, name: str, least: int) -> int:
    """`value` as an int, or a `ProblemError` that names the argument."""
    if type(value) is int and value >= least:
        return value
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or int(value) < least:
        raise ProblemError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)
