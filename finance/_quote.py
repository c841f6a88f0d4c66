"""`Quote`: a price with its error and Greeks, put together from parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

import parabolix as pb
from parabolix.finance._arguments import arguments_of, entries_of, shape_of
from parabolix.finance._gradient import gradient_of
from parabolix.finance._rows import OptionRows, Place
from parabolix.finance.instruments._contracts import Contract
from parabolix.finance.instruments._models import Model
from parabolix.finance.instruments._numbers import Floats, Indices, Numbers

if TYPE_CHECKING:
    import pandas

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


class QuotePart(NamedTuple):
    """`contract` and `model` hold the numbers of these members only."""

    members: Indices
    source: Source
    contract: Contract
    model: Model
    sign: int = 1


@dataclass(frozen=True, eq=False, repr=False)
class Quote:
    """A price and its Greeks, each worked out when it is first read.

    Each is a float, or an array in the shape of the inputs. With several assets, `delta` and
    `vega` gain a leading axis over the assets and `gamma` gains two.
    """

    _parts: Sequence[QuotePart]
    _rows: OptionRows
    _model: Model

    def _gather(self, quantity: str, *, error: bool = False) -> Numbers:
        rows, count = self._rows, len(self._model._assets())
        leading = (count,) * rank(quantity)
        total = np.zeros((*leading, rows.size))
        for assets in product(*map(range, leading)):
            for members, source, _, _, sign in self._parts:
                with rows.located(members):
                    found = (source.error if error else source.read)(quantity, assets)
                total[assets][members] += found if error else sign * found
        if rows.failed:
            total[..., list(rows.failed)] = np.nan
        total = total.reshape(leading * (count > 1) + rows.shape)
        return total if total.ndim else float(total)

    @cached_property
    def value(self) -> Numbers:
        """Today's price, in currency."""
        # No contract here pays less than nothing, but rounding and parity may.
        value = np.maximum(self._gather("value"), 0.0)
        return value if self._rows.shape else float(value)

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

    @property
    def reasons(self) -> dict[Place, str]:
        """Why each option that is NaN under `on_error="nan"` failed, by its index in `value`."""
        return self._rows.reasons

    def gradient(self) -> dict[str, Numbers]:
        """The derivative of `value` by each of the model's arguments, from one backward sweep.

        A number gives a number, a `Curve` or a `Table` an array like its values, `dividends` one
        entry for each amount, and a function or an expression the derivative by a parallel shift.
        The axes of `value` come first.
        """
        gradient = {}
        for name, argument in arguments_of(self._model).items():
            found = self._jacobian(name).reshape(self._rows.shape + shape_of(argument))
            gradient[name] = found if found.ndim else float(found)
        return gradient

    def _jacobian(self, name: str) -> Floats:
        """A row for each option, and a column for each entry of the argument."""
        total = np.zeros((self._rows.size, len(entries_of(getattr(self._model, name)))))
        for members, source, contract, model, sign in self._parts:
            with self._rows.located(members):
                found = gradient_of(source, contract, model, name)
            # Past dividends come first, and the parts do not have them.
            total[members, total.shape[1] - found.shape[1] :] += sign * found
        total[list(self._rows.failed)] = np.nan
        return total

    def to_pandas(self) -> pandas.DataFrame:
        """A row for each option, with its value, error and Greeks.

        It has the index of the columns that the options came from. With several assets the
        columns are `delta_0`, `gamma_0_1` and so on. `on_error="nan"` adds the column `reason`.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: pip install pandas") from error
        rows, columns = self._rows, {}
        for quantity in ("value", "error", "delta", "gamma", "theta", "vega", "rho"):
            found = np.asarray(getattr(self, quantity))
            for assets in np.ndindex(found.shape[: found.ndim - len(rows.shape)]):
                columns["_".join(map(str, (quantity, *assets)))] = found[assets].ravel()
        index = rows.labels.index if rows.labels else None
        if len(rows.shape) > 1:
            index = pandas.MultiIndex.from_product([range(size) for size in rows.shape])
        table = pandas.DataFrame(columns, index)
        if rows.on_error == "nan":
            table["reason"] = [rows.failed.get(member) for member in range(rows.size)]
        return table

    def __repr__(self) -> str:
        value = np.array2string(np.asarray(self.value), threshold=6)
        return f"<Quote {value}, error ≈ {np.nanmax(self.error, initial=0.0):.1e}>"
