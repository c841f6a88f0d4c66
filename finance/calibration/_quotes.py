"""Quoted prices as the user gives them: their text, their shape, and which are unusable."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import parabolix as pb
from parabolix.finance._rows import OnError, OptionRows
from parabolix.finance.instruments._numbers import Floats, Numbers, floats

Shape = tuple[int, ...]
_FLATTEN = "For a column, write table[name] and not table[[name]]"


class Column(NamedTuple):
    """`unread` has, for each NaN that stands for text, that text and what is wrong with it."""

    numbers: Floats
    unread: dict[int, str]

    @classmethod
    def read(cls, name: str, given: Any, on_error: OnError) -> Column:
        """With "nan", text such as a spreadsheet's "-" fails only its own row."""
        unread: dict[int, str] = {}
        given = np.array(given, object) if isinstance(given, str) else given
        return cls(floats(name, given, unread if on_error == "nan" else None), unread)

    def require_read(self, rows: OptionRows, what: str) -> None:
        if self.unread:
            causes = np.full(self.numbers.shape, "", object)
            causes.flat[list(self.unread)] = list(self.unread.values())
            rows.require(causes == "", f"The {what}{{at}} is {{}}.", causes)


def require_quotes(rows: OptionRows, expiry: Numbers, prices: Numbers) -> None:
    """What a quote needs to say anything about volatility."""
    expired = "expiry must be positive; got {:g}{at}: the option has expired."
    rows.require(expiry > 0, expired, expiry)
    rows.require(~np.isnan(prices), "The price{at} is missing: it must be finite, and is NaN.")
    rows.require(np.isfinite(prices), "price must be finite; got {:g}{at}.", prices)
    negative = "price must be zero or more; got {:g}{at}, outside the no-arbitrage range."
    rows.require(prices >= 0, negative, prices)


def refuse_crossing(prices: Shape, options: Shape) -> None:
    """Prices may be repeated along an axis, unless they could as well lie along it."""
    whole = np.broadcast_shapes(prices, options)
    padded = (1,) * (len(whole) - len(prices)) + prices
    if any(own == 1 < size and size in prices for own, size in zip(padded, whole, strict=True)):
        raise pb.ProblemError(
            f"price has the shape {prices} and the options {options}, so each price would meet "
            f"the options of other rows. {_FLATTEN}. If that is meant, broadcast price to {whole}."
        )


def require_one_each(prices: Shape, weights: Shape, options: Shape) -> None:
    """An option may have several prices and quotes may share a weight, but not the reverse."""
    quotes = np.broadcast_shapes(prices, options)
    if np.prod(quotes) != np.prod(prices):
        raise pb.ProblemError(
            f"prices must have one entry for each option; its shape is {prices}, and that of the "
            f"options is {options}. {_FLATTEN}."
        )
    if np.prod(np.broadcast_shapes(quotes, weights)) != np.prod(quotes):
        raise pb.ProblemError(
            f"weights must have at most one entry for each quote; its shape is {weights}, and that "
            f"of the quotes is {quotes}. {_FLATTEN}."
        )
