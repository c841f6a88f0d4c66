"""The derivatives of prices by a model's arguments, from those by the solver's parameters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

import parabolix as pb
from parabolix.finance._arguments import entries_of, terms_in, with_entries
from parabolix.finance._solved import Solved
from parabolix.finance.instruments._certain import Certain, Settled
from parabolix.finance.instruments._contracts import Average, Contract
from parabolix.finance.instruments._curves import Curve, is_constant
from parabolix.finance.instruments._models import SABR, Model
from parabolix.finance.instruments._numbers import Floats, Numbers, changed
from parabolix.finance.instruments._schedules import amount_shares, until

_STEP = 1e-6
"""The step of a central difference of exact values, relative to the entry or to `_LEAST_SIZE`."""
_LEAST_SIZE = 0.1
_RANDOM = ("volatility", "variance", "leverage")


def gradient_of(source: Any, contract: Contract, model: Model, name: str) -> Floats:
    """A column for each entry of the argument, and a row for each member or one for all."""
    argument = getattr(model, name)
    count = len(entries_of(argument))
    if isinstance(source, Settled) or not count:
        return np.zeros((1, count))
    if not isinstance(source, Solved):
        return _side_by_side(_of_exact(source, model, name))
    if name == "dividends":
        return _by_dividends(source, contract, model)
    return _side_by_side([_by_term(source, contract, model, *x) for x in terms_in(name, argument)])


def _side_by_side(blocks: list[Floats]) -> Floats:
    rows = max(map(len, blocks))
    return np.hstack([np.broadcast_to(block, (rows, block.shape[1])) for block in blocks])


def _column(numbers: Numbers) -> Floats:
    return np.reshape(numbers, (-1, 1))


def _by_term(solved: Solved, contract: Contract, model: Model, name: str, term: Any) -> Floats:
    # These place today's point on the grid, and so are not just parameters of the equation.
    readings: dict[str, tuple[str, tuple[int, ...]]] = {"variance": ("variance", ())}
    readings |= {f"spot{a.suffix}": ("delta", (k,)) for k, a in enumerate(model._assets())}
    if isinstance(model, SABR):
        readings |= {"forward": ("delta", (0,)), "volatility": ("vega", (0,))}
    if isinstance(contract.on, Average):
        readings |= {"rate": ("rho", ()), "dividend_yield": ("dividend_yield", ())}
    if name in readings:
        return _column(solved.read_alone(*readings[name]))
    if isinstance(term, Curve):
        name += "_values"
    elif not (is_constant(term) or isinstance(term, pb.Table)):
        name += "_shift"
    return solved.gradient(name, len(entries_of(term)))


def _by_dividends(solved: Solved, contract: Contract, model: Model) -> Floats:
    due = until(contract.expiry, model).dividends
    unpaid = np.zeros((1, len(model.dividends) - len(due)))
    if (shares := amount_shares(due)) is not None:
        return _side_by_side([solved.gradient("dividends_0_amount", len(shares)) @ shares, unpaid])
    paid = [solved.gradient(f"dividends_{k}_amount", 1) for k in range(len(due))]
    return _side_by_side([*paid, unpaid])


def _of_exact(source: Any, model: Model, name: str) -> list[Floats]:
    """A formula, or the path of a spot without chance, has no grid to make a difference noisy."""
    argument = getattr(model, name)
    entries = entries_of(argument)
    if isinstance(source, Certain) and name in _RANDOM:
        return [_column(source.read("vega", (0,)))] * len(entries)
    if isinstance(source, Certain) and name == "jump_intensity":
        # The first jump would leave the one path that is known.
        return [_column(np.where(source.contract.expiry > 0, np.nan, 0.0))]

    def value(k: int, step: Numbers) -> Numbers:
        moved = with_entries(argument, [*entries[:k], entries[k] + step, *entries[k + 1 :]])
        return replace(source, model=changed(model, **{name: moved})).read("value", ())

    columns = []
    for k, entry in enumerate(entries):
        step = _STEP * np.maximum(abs(entry), _LEAST_SIZE)
        down = step * (entry != 0)  # Zero may be the least value allowed.
        columns.append(_column((value(k, step) - value(k, -down)) / (step + down)))
    return columns
