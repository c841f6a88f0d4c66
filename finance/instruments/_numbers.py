"""The numbers inside contracts and models: checking them, and visiting them all."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import sympy as sp
from numpy.typing import NDArray

import parabolix as pb
from parabolix.finance.instruments._text import has_decimal_comma, read_number

Numbers = Any
"""A number or an array of them. In a template it is the symbol that stands for them."""
Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Check = Callable[[str, Any], Any]
Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Labels:
    """The index of a pandas column. It names rows, and never aligns them."""

    index: Any

    @classmethod
    def of(cls, given: Any) -> Labels | None:
        return cls(given.index) if hasattr(given, "iloc") and given.ndim == 1 else None


class Record:
    """A frozen dataclass whose fields hold numbers, functions, tuples and other records."""

    _labels: Labels | None = None

    def _check(self, **checks: Check) -> None:
        fields = vars(self)
        for name, check in checks.items():
            given = fields[name]
            fields[name] = checked = check(name, given)
            if type(checked) is np.ndarray and not self._labels and (labels := Labels.of(given)):
                fields["_labels"] = labels


@dataclass(frozen=True)
class Validator:
    """Turns an argument into a float or an array of floats, or says what is wrong with it."""

    wanted: str
    holds: Callable[[Any], Any]

    def __call__(self, name: str, given: Any) -> Numbers:
        if type(given) in (float, int, np.float64) and math.isfinite(given) and self.holds(given):
            return float(given)
        array = floats(name, given)
        for wanted, good in (("finite", np.isfinite(array)), (self.wanted, self.holds(array))):
            require(good, f"{name} must be {wanted}; got {{:g}}", array, labels=Labels.of(given))
        return array if array.ndim else float(array)

    def single(self, name: str, given: Any) -> float:
        value = self(name, given)
        if not isinstance(value, float):
            raise pb.ProblemError(f"{name} must be a single number; got {given!r}.")
        return value


real = Validator("real", lambda x: True)
positive = Validator("positive", lambda x: x > 0)
nonnegative = Validator("zero or more", lambda x: x >= 0)
proportion = Validator("between 0 and 1", lambda x: (x >= 0) & (x <= 1))
cosine = Validator("between -1 and 1", lambda x: abs(x) <= 1)


def is_missing(entry: object) -> bool:
    """None, NaN, blank text, and the NA and NaT of pandas and NumPy."""
    if isinstance(entry, str):
        return not entry.strip()
    return entry is None or str(entry) in ("nan", "<NA>", "NaT")


def floats(name: str, given: Any, unread: dict[int, str] | None = None) -> Floats:
    """A new array, with NaN for what is missing.

    Text that cannot be read is an error; or else it is NaN, and `unread` gets the cause by index.
    """
    wanted = f"{name} must be a number or an array of numbers"
    try:
        array = np.asarray(given)
    except (TypeError, ValueError):
        raise pb.ProblemError(f"{wanted}; got {given!r}.") from None
    if array.dtype.kind in "iuf":
        numbers: Floats = array.astype(float)
        if type(given) is not np.ndarray and np.ma.is_masked(given):
            numbers[np.ma.getmaskarray(given)] = np.nan
        return numbers
    if array.dtype.kind == "M":
        raise pb.ProblemError(
            f"{wanted}; got dates. Turn them into times with years(dates, today)."
        )
    if given is None or isinstance(given, str) or array.dtype.kind not in "OUT":
        raise pb.ProblemError(f"{wanted}; got {given!r}.")
    # From the original, since NumPy turns the numbers of a list that holds text into text too.
    entries = np.asarray(given, dtype=object).ravel()
    among_commas = any(isinstance(x, str) and has_decimal_comma(x) for x in entries)
    numbers = np.full(array.shape, np.nan)
    for k, entry in enumerate(entries):
        is_text = isinstance(entry, str)
        try:
            numbers.flat[k] = (
                read_number(entry, among_commas=among_commas) if is_text else float(entry)
            )
        except (TypeError, ValueError) as fault:
            if is_missing(entry):
                continue
            if is_text and unread is not None:
                unread[k] = f"{entry!r}, which {fault}"
                continue
            place = position(k, array.shape, Labels.of(given))
            cause = f", which {fault}" if is_text else ""
            raise pb.ProblemError(f"{wanted}; got {entry!r}{place}{cause}.") from None
    return numbers


def require(good: Any, message: str, *shown: Numbers, labels: Labels | None = None) -> None:
    """Raises the message, filled in with `shown` at the first position that is not good."""
    if good is True or np.asarray(good).all():
        return
    good, *arrays = np.broadcast_arrays(good, *shown)
    member = int(np.argmin(good))
    message = message.format(*(x.flat[member] for x in arrays))
    raise pb.ProblemError(f"{message}{position(member, good.shape, labels)}.")


def warn(warning: Warning) -> None:
    """Points at the caller's own line."""
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("parabolix"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(warning, stacklevel=depth)


def position(member: int, shape: tuple[int, ...], labels: Labels | None = None) -> str:
    if not shape:
        return ""
    place = f" at index {', '.join(map(str, np.unravel_index(member, shape)))}"
    if labels and (label := labels.index[member : member + 1].tolist()[0]) != member:
        return f"{place} (row {label!r})"
    return place


def each(check: Check) -> Check:
    """A check of every entry of a sequence, which becomes a tuple."""

    def check_all(name: str, given: Any) -> tuple[Any, ...]:
        if isinstance(given, str | Mapping) or not np.iterable(given):
            raise pb.ProblemError(f"{name} must be a sequence; got {given!r}.")
        return tuple(check(f"{name}[{k}]", entry) for k, entry in enumerate(given))

    return check_all


def optional(check: Check) -> Check:
    return lambda name, given: None if given is None else check(name, given)


def one_of(*kinds: type) -> Check:
    def check(name: str, given: Any) -> Any:
        if not isinstance(given, kinds):
            names = " or ".join(f"{kind.__name__}(...)" for kind in kinds)
            raise pb.ProblemError(f"{name} must be {names}; got {given!r}.")
        return given

    return check


def schedule(rule: Validator) -> Check:
    """A check of a list of times, which become a sorted tuple."""

    def check(name: str, given: Any) -> tuple[float, ...]:
        times = sorted(set(each(rule.single)(name, given)))
        if not times:
            raise pb.ProblemError(f"{name} must hold at least one time.")
        return tuple(times)

    return check


def changed(record: Item, **changes: Any) -> Item:
    """`dataclasses.replace` without the checks, which symbols and bumped numbers would fail."""
    copy = object.__new__(type(record))
    vars(copy).update(vars(record), **changes)
    return copy


_KEPT = (sp.Basic, Labels)


def mapped(item: Any, function: Callable[[str, Any], Any], name: str = "") -> Any:
    """A copy with `function(name, leaf)` in place of each number, array or function."""
    if isinstance(item, Record):
        prefix = name and f"{name}_"
        fields = {key: mapped(value, function, prefix + key) for key, value in vars(item).items()}
        return changed(item, **fields)
    if isinstance(item, tuple):
        return tuple(mapped(x, function, f"{name}_{k}") for k, x in enumerate(item))
    return item if item is None or isinstance(item, _KEPT) else function(name, item)


@lru_cache(maxsize=4096)
def _stand_in(name: str, is_function: bool) -> Any:
    """SymPy's own cache is slower to ask."""
    return sp.Function(name) if is_function else sp.Symbol(name)


def template(record: Item, values: dict[str, Any]) -> Item:
    """The record's structure, with symbols for its numbers. Their values go into `values`."""

    def symbol(name: str, leaf: Any) -> Any:
        values[name] = leaf
        return _stand_in(name, callable(leaf))

    result: Item = mapped(record, symbol)
    return result


def common_shape(records: Iterable[Record], **more: Numbers) -> tuple[int, ...]:
    leaves = dict(more)
    for record in records:
        mapped(record, leaves.setdefault)
    shapes = {name: x.shape for name, x in leaves.items() if isinstance(x, np.ndarray)}
    try:
        return np.broadcast_shapes(*shapes.values()) if shapes else ()
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise pb.ProblemError(f"These arrays do not broadcast together: {listed}.") from None


def taken(item: Item, shape: tuple[int, ...], members: Any) -> Item:
    """A record or an array for some members of a batch, counted in its flattened order."""

    def take(_: str, leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray):
            return leaf
        picked = np.asarray(np.broadcast_to(leaf, shape).flat[members])
        # A column of equal numbers is one number, and may then need one solve and no batch.
        return picked.item(0) if (picked == picked.item(0)).all() else picked

    result: Item = mapped(item, take) if shape else item
    return result
