"""Numbers and dates as people and spreadsheets write them. A `ValueError` says what is wrong."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import datetime, time

_CURRENCY = re.compile(r"^([+-]?)[$€£¥]\s*|\s*[$€£¥]$")
_EITHER_MARK = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_POINT = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}([,'’\s])(\d{2,3}\2)*\d{3})(\.\d*)?")
_WITH_COMMA = re.compile(r"[+-]?(\d+|[1-9]\d{0,2}([.'’\s])(\d{3}\2)*\d{3})(,\d+)?")

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[\s,.]+)?"
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})"
_YEAR, _GAP = r"'?(?P<year>\d{4}|\d\d)", r"[\s,./-]"
_CLOCK = (
    r"(?:(?:[\s,:T]+|\sat\s)(?P<hour>\d\d?)(?=:|\s*[ap]m)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?)?"
    r"\s*(?P<half>[ap]m)?\s*(?P<zone>[+-]\d\d(?::?\d\d)?|[a-z]{1,5})?)?"
)
_FORMS = [
    re.compile(_WEEKDAY + form + _CLOCK, re.IGNORECASE)
    for form in (
        rf"(?P<year>\d{{4}}){_GAP}(?P<month>\d\d?|[a-z]{{3,9}}){_GAP}{_DAY}",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?:\.0*)?",
        rf"{_DAY}{_GAP}*{_MONTH}{_GAP}*{_YEAR}",
        rf"{_MONTH}{_GAP}*{_DAY}{_GAP}+{_YEAR}",
    )
]
_YEAR_LAST = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})(?!\d)")


def _bare(text: str) -> str:
    return _CURRENCY.sub(r"\1", text.strip().replace("−", "-"))


def has_decimal_comma(text: str) -> bool:
    text = _bare(text)
    return "," in text and bool(_WITH_COMMA.fullmatch(text)) and not _WITH_POINT.fullmatch(text)


def read_number(text: str, *, among_commas: bool = False) -> float:
    """`among_commas` says that other entries of its column have a decimal comma."""
    text = _bare(text)
    if _EITHER_MARK.fullmatch(text) and ("," in text or among_commas):
        mark = "comma" if "," in text else "point"
        raise ValueError(
            f"is ambiguous: its {mark} may mark thousands or decimals. Read the column with the "
            "thousands= and decimal= of pandas.read_csv"
        )
    with suppress(ValueError):
        return float(text)
    for form, others in ((_WITH_POINT, r"[^\d.+-]"), (_WITH_COMMA, r"[^\d,+-]")):
        if form.fullmatch(text):
            with suppress(ValueError):
                return float(re.sub(others, "", text).replace(",", "."))
    raise ValueError("is not a number")


def read_date(text: str, near_year: int, *, time_of_day: bool) -> datetime:
    """A year of two digits lies within fifty of `near_year`."""
    text = text.strip()
    if match := next(filter(None, (form.fullmatch(text) for form in _FORMS)), None):
        year = int(match["year"])
        if len(match["year"]) == 2:
            year = near_year + (year - near_year + 49) % 100 - 49
        try:
            day, clock = datetime(year, _month(match["month"]), int(match["day"])), _clock(match)
        except ValueError as fault:
            raise ValueError(f"is not a valid date: {fault}") from None
        if time_of_day and match["zone"] and not clock.tzinfo:
            raise ValueError("names its time zone by letters. Give an offset, such as -05:00")
        return datetime.combine(day, clock)
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    if _YEAR_LAST.match(text):
        # Also where the day is above 12, or a column would pass or fail by the luck of its dates.
        raise ValueError(
            "is in an ambiguous form: the day or the month may come first. Write it as YYYY-MM-DD, "
            "or read it with pandas.to_datetime(..., format=...)"
        )
    raise ValueError('is not a valid date in a form such as "2026-03-20" or "20 Mar 2026"')


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    for number, name in enumerate(_MONTHS, 1):
        if name.startswith(text.lower()):
            return number
    raise ValueError(f"{text!r} is not the English name of a month")


def _clock(match: re.Match[str]) -> time:
    hour, zone = int(match["hour"] or 0), (match["zone"] or "").upper()
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    offset = "Z" if zone in ("Z", "UTC", "GMT") else "" if zone.isalpha() else zone
    return time.fromisoformat(f"{hour:02}{match['rest'] or ''}{offset}")
