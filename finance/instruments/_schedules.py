"""Curves and dates as tables, so that their length adds no algebra."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

import parabolix as pb
from parabolix.finance.instruments._contracts import Barrier, Bermudan
from parabolix.finance.instruments._curves import Curve
from parabolix.finance.instruments._models import Dividend, Model
from parabolix.finance.instruments._numbers import Floats, Numbers, Record, changed

_SAME_DATE = 4e-12
"""The solver merges dates that are closer than this share of the span, or a little less."""


@lru_cache(maxsize=64)
def _steps(times: tuple[float, ...], values: tuple[float, ...]) -> pb.Table:
    return pb.Table(times, values, "step")


def with_tables(item: Any) -> Any:
    """A contract or a model, only fit for `template`, with a `Table` for each list of numbers."""
    if item is None or isinstance(item, float):
        return item
    if isinstance(item, Curve):
        return changed(item, times=None, values=_steps(item.times, item.values))
    if isinstance(item, Bermudan | Barrier) and item.times:
        return changed(item, times=_steps(item.times, item.times))
    if isinstance(item, Record):
        return changed(item, **{name: with_tables(value) for name, value in vars(item).items()})
    if isinstance(item, tuple) and item and isinstance(item[0], Dividend):
        return (_in_one(item),) if _are_shared(item) else item
    return tuple(map(with_tables, item)) if isinstance(item, tuple) else item


def _are_shared(dividends: Sequence[Dividend]) -> bool:
    """Whether they are the same for all members of a batch, as a table must be."""
    return all(type(d.amount) is type(d.fraction) is float for d in dividends)


def _dates(dividends: Sequence[Dividend]) -> tuple[tuple[float, ...], list[int]]:
    """The distinct dates, and which of them each dividend is paid on."""
    times: list[float] = []
    places = []
    for paid in dividends:
        if not times or paid.time - times[-1] > _SAME_DATE * dividends[-1].time:
            times.append(paid.time)
        places.append(len(times) - 1)
    return tuple(times), places


def _in_one(dividends: Sequence[Dividend]) -> Dividend:
    times, places = _dates(dividends)
    amounts, fractions = [0.0] * len(times), [0.0] * len(times)
    for paid, k in zip(dividends, places, strict=True):
        amounts[k] = amounts[k] * (1 - paid.fraction) + paid.amount
        fractions[k] += paid.fraction * (1 - fractions[k])
    dates = _steps(times, tuple(amounts))
    shares = _steps(times, tuple(fractions)) if any(fractions) else 0.0
    return changed(dividends[0], time=dates, amount=dates, fraction=shares)


def amount_shares(dividends: Sequence[Dividend]) -> Floats | None:
    """The matrix from the dividends' amounts to the entries of their table, if they have one."""
    if not (dividends and _are_shared(dividends)):
        return None
    times, places = _dates(dividends)
    shares = np.zeros((len(times), len(dividends)))
    for column, (paid, row) in enumerate(zip(dividends, places, strict=True)):
        shares[row] *= 1 - paid.fraction
        shares[row, column] = 1.0
    return shares


def until(expiry: Numbers, model: Model) -> Model:
    """The model without the dividends that come after every expiry."""
    if not model.dividends:
        return model
    latest = expiry if isinstance(expiry, float) else expiry.max()
    return changed(model, dividends=model.dividends[: dividends_due(latest, model)])


def dividends_due(expiry: Numbers, model: Model) -> Numbers:
    times = [dividend.time for dividend in model.dividends]
    if isinstance(expiry, float):
        return bisect_right(times, expiry)
    return np.searchsorted(times, expiry, "right") if times else 0


def dividend_groups(expiry: Numbers, model: Model) -> Numbers:
    """The same number for options whose dividends one `Problem` can state.

    A table's dates after expiry are ignored, unless they would be taken for the expiry itself.
    """
    due = dividends_due(expiry, model)
    if isinstance(expiry, float) or not (model.dividends and _are_shared(model.dividends)):
        return due
    is_clear = dividends_due(expiry * (1 + _SAME_DATE), model) == due
    return np.where(is_clear & (due > 0), len(model.dividends), due)
