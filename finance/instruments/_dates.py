"""`years`: from dates to times."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, time, timedelta
from functools import cache, partial
from numbers import Real
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

import parabolix as pb
from parabolix.finance.instruments._numbers import Floats, Labels, is_missing, position
from parabolix.finance.instruments._text import read_date

Date = date | np.datetime64 | str

_CENTURY = 2019
"""A year of two digits in `today` is nearest to this one, much as in `strptime`."""


def _actual(length: int, start: datetime, end: datetime) -> float:
    offsets = (end.utcoffset() or timedelta()) - (start.utcoffset() or timedelta())
    # Within one zone Python subtracts the clocks, and would miss a change to summer time.
    elapsed = end.replace(tzinfo=None) - start.replace(tzinfo=None) - offsets
    return elapsed / timedelta(days=length)


def _thirty(start: datetime, end: datetime, *, is_european: bool) -> float:
    first = min(start.day, 30)
    last = min(end.day, 30) if is_european or first == 30 else end.day
    return (360 * (end.year - start.year) + 30 * (end.month - start.month) + last - first) / 360


_CONVENTIONS: dict[str, Callable[[datetime, datetime], float]] = {
    "ACT/365F": partial(_actual, 365),
    "ACT/360": partial(_actual, 360),
    "30/360": partial(_thirty, is_european=False),
    "30E/360": partial(_thirty, is_european=True),
}


@overload
def years(  # type: ignore[overload-overlap]
    dates: Date, today: Date, convention: str = ..., *, time_of_day: bool = ...
) -> float: ...


@overload
def years(
    dates: Sequence[Date] | ArrayLike,
    today: Date | Sequence[Date] | ArrayLike,
    convention: str = ...,
    *,
    time_of_day: bool = ...,
) -> Floats: ...


def years(
    dates: Any, today: Any, convention: str = "ACT/365F", *, time_of_day: bool = False
) -> float | Floats:
    """The time in years from `today` to each date, negative for one in the past.

    Args:
        dates: One date, or a list, array or column of them: those of `datetime`, NumPy, pandas or
            xarray, text such as "2026-03-04" or "4-Mar-26", or a number such as 20260304.
        today: A date, or one for each of `dates`.
        convention: "ACT/365F", "ACT/360", "30/360" (the bond basis) or "30E/360".
        time_of_day: Whether hours count too. Without it whole calendar days are counted, and a
            date with a time zone is the date in that zone.
    """
    name = re.sub(r"[\s()]|(?<=ACT)UAL|(?<=F)IXED", "", str(convention).upper())
    if name not in _CONVENTIONS:
        known = ", ".join(f'"{each}"' for each in _CONVENTIONS)
        raise pb.ProblemError(f"convention must be one of {known}; got {convention!r}.")
    if time_of_day and not name.startswith("ACT"):
        raise pb.ProblemError(
            f"{name} counts whole days, so time_of_day needs ACT/365F or ACT/360."
        )
    starts = _moments("value of today", today, _CENTURY, time_of_day)
    ends = _moments("date", dates, starts.flat[0].year if starts.size else _CENTURY, time_of_day)
    try:
        pairs = np.broadcast(starts, ends)
    except ValueError:
        raise pb.ProblemError(
            f"today must be one date, or one for each of the dates; their shapes are "
            f"{starts.shape} and {ends.shape}."
        ) from None
    if time_of_day and len({x.tzinfo is None for x in (*starts.flat, *ends.flat)}) > 1:
        raise pb.ProblemError(
            "With time_of_day, today and the dates must all have a time zone, or all have none."
        )
    count = _CONVENTIONS[name]
    times = np.array([count(*pair) for pair in pairs], float).reshape(pairs.shape)
    return times if times.ndim else float(times)


def _moments(name: str, given: Any, near_year: int, time_of_day: bool) -> NDArray[Any]:
    # As objects, the nanoseconds of an array would turn into bare integers.
    entries = np.asarray(given) if hasattr(given, "__array__") else np.asarray(given, dtype=object)
    moments = np.empty(entries.shape, object)
    read = cache(partial(read_date, near_year=near_year, time_of_day=time_of_day))
    for k, entry in enumerate(entries.flat):
        try:
            moment = _moment(entry, read)
        except ValueError as fault:
            shown = repr(str(entry)) if isinstance(entry, str) else entry
            place = position(k, entries.shape, Labels.of(given))
            raise pb.ProblemError(f"The {name} {shown}{place} {fault}.") from None
        moments.flat[k] = datetime.combine(moment, moment.timetz() if time_of_day else time())
    return moments


def _moment(entry: Any, read: Callable[[str], datetime]) -> datetime:
    if hasattr(entry, "__array__"):
        entry = np.asarray(entry)[()]
    if is_missing(entry):
        raise ValueError("is missing")
    if isinstance(entry, date):
        return entry if isinstance(entry, datetime) else datetime.combine(entry, time())
    if isinstance(entry, np.datetime64):
        return read(str(entry.astype("datetime64[us]")))
    if isinstance(entry, str | bytes):
        return read(entry if isinstance(entry, str) else entry.decode())
    # pandas reads the compact ISO form, 20260304, as an integer, or beside a gap as a float.
    if isinstance(entry, Real) and 1e7 <= float(entry) < 1e8 and float(entry).is_integer():
        if isinstance(entry, np.float32):
            raise ValueError("is a float32, which has too few digits to hold the day")
        return read(f"{float(entry):.0f}")
    raise ValueError('is not a date. Give a datetime, or text such as "2026-03-04"')
