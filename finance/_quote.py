"""`Quote`: a price with its error and Greeks, put together from parts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np

import parabolix as pb
from parabolix.finance._numbers import Numbers, located

_RANKS = {"value": 0, "delta": 1, "gamma": 2, "theta": 0, "vega": 1, "rho": 0}


def rank(quantity: str) -> int:
    """How many assets the quantity is indexed by."""
    if quantity not in _RANKS:
        raise pb.ProblemError(f"A quantity must be one of {', '.join(_RANKS)}; got {quantity!r}.")
    return _RANKS[quantity]


class Source(Protocol):
    """Gives a quantity, for the assets with the given indices, for some members of a batch."""

    def read(self, quantity: str, assets: tuple[int, ...]) -> Numbers: ...

    def error(self, quantity: str, assets: tuple[int, ...]) -> Numbers: ...


class Part(NamedTuple):
    members: Any
    source: Source
    sign: int = 1


@dataclass(frozen=True, eq=False, repr=False)
class Quote:
    """A price and its Greeks, each worked out when it is first read.

    Each is a float, or an array in the shape of the inputs. With several assets, `delta` and
    `vega` gain a leading axis over the assets and `gamma` gains two.
    """

    _parts: Sequence[Part]
    _shape: tuple[int, ...]
    _assets: int

    def _gather(self, quantity: str, *, error: bool = False) -> Numbers:
        leading = (self._assets,) * rank(quantity)
        total = np.zeros((*leading, math.prod(self._shape)))
        for assets in product(*map(range, leading)):
            for members, source, sign in self._parts:
                with located(members, self._shape):
                    found = (source.error if error else source.read)(quantity, assets)
                total[assets][members] += found if error else sign * found
        total = total.reshape(leading * (self._assets > 1) + self._shape)
        return total if total.ndim else float(total)

    @cached_property
    def value(self) -> Numbers:
        """Today's price, in currency."""
        # No contract here pays less than nothing, but rounding and parity may.
        value = np.maximum(self._gather("value"), 0.0)
        return value if self._shape else float(value)

    @cached_property
    def error(self) -> Numbers:
        """The estimated absolute error of `value`."""
        return self.error_of("value")

    @cached_property
    def delta(self) -> Numbers:
        """∂value/∂spot."""
        return self._gather("delta")

    @cached_property
    def gamma(self) -> Numbers:
        """∂²value/∂spot²."""
        return self._gather("gamma")

    @cached_property
    def theta(self) -> Numbers:
        """The change in value per year, as time passes and the market stands still."""
        return self._gather("theta")

    @cached_property
    def vega(self) -> Numbers:
        """Per 1.00 of volatility: a parallel shift, or today's value where it is stochastic."""
        return self._gather("vega")

    @cached_property
    def rho(self) -> Numbers:
        """Per 1.00 of parallel shift in the rate, with the spot and the dividends held."""
        return self._gather("rho")

    def error_of(self, quantity: str) -> Numbers:
        """The estimated absolute error of "value", "delta", "gamma", "theta", "vega" or "rho"."""
        return self._gather(quantity, error=True)

    def __repr__(self) -> str:
        value = np.array2string(np.asarray(self.value), threshold=6)
        return f"<Quote {value}, error ≈ {np.max(self.error, initial=0.0):.1e}>"
