"""`years`: from dates to times."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from numbers import Integral
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

import parabolix as pb
from parabolix.finance.instruments._numbers import Floats, Labels, is_missing, position

Date = date | np.datetime64 | str

_DAYS_IN_A_YEAR = {"ACT/365F": 365, "ACT/360": 360}
_YEAR_LAST = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})(?!\d)")
_UNAMBIGUOUS = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d-%b-%Y",
    "%d %b %Y",
    "%d %B %Y",
    "%b %d, %Y",
    "%B %d, %Y",
)


@overload
def years(dates: Date, today: Date, convention: str = ...) -> float: ...  # type: ignore[overload-overlap]


@overload
def years(dates: Sequence[Date] | ArrayLike, today: Date, convention: str = ...) -> Floats: ...


def years(dates: Any, today: Date, convention: str = "ACT/365F") -> float | Floats:
    """The time in years from `today` to each date, negative for one in the past.

    Whole calendar days are counted. A time of day is ignored, and a date with a time zone is the
    date in that zone.

    Args:
        dates: One date, or a list, array or column of them: those of `datetime`, NumPy or pandas,
            or ISO strings such as "2026-03-04".
        today: A date.
        convention: "ACT/365F" or "ACT/360".
    """
    length = _DAYS_IN_A_YEAR.get(str(convention).strip().upper())
    if length is None:
        raise pb.ProblemError(f'convention must be "ACT/365F" or "ACT/360"; got {convention!r}.')
    times: Floats = (_day_numbers("date", dates) - _day_numbers("value of today", today)) / length
    return times if times.ndim else float(times)


def _day_numbers(name: str, given: Any) -> Floats:
    # As objects, the nanoseconds of a NumPy array would turn into bare integers.
    entries = given if isinstance(given, np.ndarray) else np.asarray(given, dtype=object)
    days = np.empty(entries.shape)
    known: dict[str, int] = {}
    for k, entry in enumerate(entries.flat):
        try:
            if not isinstance(entry, str):
                days.flat[k] = _date(entry).toordinal()
            else:
                days.flat[k] = known[entry] = known.get(entry) or _date(entry).toordinal()
        except ValueError as fault:
            shown = repr(str(entry)) if isinstance(entry, str) else entry
            place = position(k, entries.shape, Labels.of(given))
            raise pb.ProblemError(f"The {name} {shown}{place} {fault}.") from None
    return days


def _date(entry: object) -> date:
    if is_missing(entry):
        raise ValueError("is missing")
    if isinstance(entry, date):
        return entry
    if isinstance(entry, np.datetime64):
        return _parsed(str(entry.astype("datetime64[D]")))
    # pandas reads the compact ISO form, 20260304, as an integer.
    if isinstance(entry, str) or (isinstance(entry, Integral) and len(str(entry)) == 8):
        return _parsed(str(entry).strip())
    raise ValueError('is not a date. Give a datetime, or text such as "2026-03-04"')


def _parsed(text: str) -> date:
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    for form in _UNAMBIGUOUS:
        with suppress(ValueError):
            return datetime.strptime(text, form)
    if _YEAR_LAST.match(text):
        # Also where the day is above 12, or a column would pass or fail by the luck of its dates.
        raise ValueError(
            "is in an ambiguous form: the day or the month may come first. Write it as YYYY-MM-DD, "
            "or read it with pandas.to_datetime(..., format=...)"
        )
    raise ValueError("is not a valid date in the ISO form YYYY-MM-DD")
