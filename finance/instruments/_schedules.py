"""Curves and dates as tables, so that their length adds no algebra."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np

from parabolix.finance.instruments._contracts import Barrier, Bermudan
from parabolix.finance.instruments._curves import Curve, step_table
from parabolix.finance.instruments._models import Dividend, Model
from parabolix.finance.instruments._numbers import Floats, Numbers, Record, changed


def with_tables(item: Any) -> Any:
    """A contract or a model, only fit for `template`, with a `Table` for each list of numbers."""
    if item is None or isinstance(item, float):
        return item
    if isinstance(item, Curve):
        return changed(item, times=None, values=item._as_table())
    if isinstance(item, Bermudan | Barrier) and item.times:
        return changed(item, times=step_table(item.times, item.times))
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
    times = sorted({paid.time for paid in dividends})
    return tuple(times), [bisect_left(times, paid.time) for paid in dividends]


def _in_one(dividends: Sequence[Dividend]) -> Dividend:
    times, places = _dates(dividends)
    amounts, fractions = [0.0] * len(times), [0.0] * len(times)
    for paid, k in zip(dividends, places, strict=True):
        amounts[k] = amounts[k] * (1 - paid.fraction) + paid.amount
        fractions[k] += paid.fraction * (1 - fractions[k])
    dates = step_table(times, tuple(amounts))
    shares = step_table(times, tuple(fractions)) if any(fractions) else 0.0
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

    A table's dates after expiry are ignored.
    """
    due = dividends_due(expiry, model)
    if isinstance(expiry, float) or not (model.dividends and _are_shared(model.dividends)):
        return due
    return np.where(due > 0, len(model.dividends), due)
