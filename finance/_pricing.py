"""`price` and `problem`."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import parabolix as pb
from parabolix.finance._quote import Quote, QuotePart, Source, rank
from parabolix.finance._rows import OnError, OptionRows
from parabolix.finance._solved import Solved, solved
from parabolix.finance._statement import Reading, Statement, state, wants_moving_frame
from parabolix.finance._units import doubt_units
from parabolix.finance.instruments._asian import state_average
from parabolix.finance.instruments._certain import Certain, Settled, after_dividends
from parabolix.finance.instruments._contracts import Average, Contract, KnockIn, KnockOut
from parabolix.finance.instruments._models import BlackScholes, Model
from parabolix.finance.instruments._numbers import (
    Indices,
    Numbers,
    changed,
    common_shape,
    positive,
    require,
    taken,
)
from parabolix.finance.instruments._option import Option, without_kind
from parabolix.finance.instruments._schedules import dividend_groups, dividends_due, until
from parabolix.finance.instruments._support import checked_pair

Method = Callable[[Contract, Model, Indices], Source]
"""Prices some members of a batch, given their contract, their model and their indices."""
_TOL = 1e-4


def price(
    contract: Contract,
    model: Model,
    *,
    tol: ArrayLike | Mapping[str, ArrayLike] = _TOL,
    budget: float | None = None,
    on_error: OnError = "raise",
) -> Quote:
    """Prices the contract by solving its equation under the model.

    Any number in either, and `tol`, may be an array; the arrays broadcast together.

    Args:
        contract: A `Call`, `Put`, `Option`, `DigitalCall` or `DigitalPut`.
        model: The market, with today's spot.
        tol: The absolute error allowed in the value, in currency; or a mapping that bounds Greeks
            too, such as `{"value": 1e-4, "gamma": 1e-6}`.
        budget: The most work that one solve may take, as in `parabolix.solve`.
        on_error: With "nan", an option that fails is NaN and the others are kept. One
            `FailureWarning` counts them, and `Quote.reasons` has the cause of each.
    """
    given = model
    contract, model = checked_pair(contract, model)
    doubt_units(model)
    wanted = {"value": _TOL, **tol} if isinstance(tol, Mapping) else {"value": tol}
    tols = {quantity: positive("tol", allowed) for quantity, allowed in wanted.items()}
    shape = common_shape((contract, model), **{f"tol of {q}": x for q, x in tols.items()})
    rows = OptionRows(shape, contract._labels, model._labels, on_error=on_error)
    options = {} if budget is None else {"budget": budget}
    result = priced(contract, model, rows, tols, **options)
    rows.warn()
    return replace(result, _model=given)


def priced(
    contract: Contract,
    model: Model,
    rows: OptionRows,
    tols: Mapping[str, Numbers],
    **options: Any,
) -> Quote:
    """`price` for the rows that have not failed. The options are those of `pb.solve`."""
    if len(model._state()) > 3:
        raise pb.ProblemError(
            "price() with more than three assets is not supported. Take problem(contract, model) "
            "and solve it with grid= and steps=."
        )
    solves = 2 if isinstance(contract.barrier, KnockIn) else 1
    shares = {
        (quantity, assets): allowed / solves
        for quantity, allowed in tols.items()
        for assets in product(range(len(model._assets())), repeat=rank(quantity))
    }

    def method(terms: Contract, market: Model, members: Indices) -> Source:
        own = {key: taken(share, rows.shape, members) for key, share in shares.items()}
        return solved(*_state(terms, market, as_tables=True), own, options)

    return quote(contract, model, rows.shape, method, rows)


def sketched(
    contract: Contract, model: Model, rows: OptionRows, intervals: int, loose_axes: Container[str]
) -> Quote:
    """Rough prices on one small grid each, as in `Solved.on_grid`."""

    def method(terms: Contract, market: Model, _: Indices) -> Source:
        return Solved.on_grid(*_state(terms, market, as_tables=True), intervals, loose_axes)

    return quote(contract, model, rows.shape, method, rows)


def problem(contract: Contract, model: Model) -> Statement:
    """The `Problem` behind `price`, its parameter values, and the point of today's price."""
    contract, model = checked_pair(contract, model)
    if isinstance(contract.barrier, KnockIn):
        raise pb.ProblemError(
            "A KnockIn has no single Problem: it is the plain option less a KnockOut. Ask for "
            "each of those."
        )
    shape = common_shape((contract, model))
    rows = OptionRows(shape, contract._labels, model._labels)
    _require_alive(rows, contract)
    everyone = rows.sound()
    require(everyone.size > 0, "The arrays are empty, so there is no Problem to state")
    contract, model = without_kind(taken(contract, shape, everyone)), taken(model, shape, everyone)
    if np.ptp(dividends_due(contract.expiry, model)):
        raise pb.ProblemError(
            "The expiries lie on both sides of a dividend, so they have no Problem in common. Ask "
            "for each group of expiries apart."
        )
    return _state(contract, model, as_tables=False)[0]


def _require_alive(rows: OptionRows, contract: Contract) -> None:
    if isinstance(contract, Option):
        expired = "expiry must be zero or more; got {:g}{at}: the option has expired."
        rows.require(contract.expiry >= 0, expired, contract.expiry)


def quote(
    contract: Contract,
    model: Model,
    shape: tuple[int, ...],
    method: Method,
    rows: OptionRows | None = None,
) -> Quote:
    """Uses the method wherever chance still plays a part, for the rows that have not failed."""
    rows = rows or OptionRows(shape, contract._labels, model._labels)
    _require_alive(rows, contract)
    parts = list(_parts(contract, model, rows, method))
    if isinstance(contract.barrier, KnockIn):
        plain = _parts(changed(contract, barrier=None), model, rows, method)
        parts = [*plain, *(part._replace(sign=-1) for part in parts)]
    return Quote(parts, rows, model)


def repriced(earlier: Quote, model: Model) -> Quote:
    """The same options on the same grids, so that their values are smooth in the model."""
    rows, parts = earlier._rows, []
    for part in earlier._parts:
        market, source = taken(model, rows.shape, part.members), part.source
        if isinstance(source, Solved):
            with rows.located(part.members):
                stated = _state(part.contract, market, as_tables=True, moving=source.is_moving)
                source = source.restated(*stated)
        elif isinstance(source, Certain):
            source = Certain(part.contract, market)
        parts.append(part._replace(source=source, model=market))
    return Quote(parts, rows, model)


_KNOCKED, _CERTAIN = -2, -1


def _parts(
    contract: Contract, model: Model, rows: OptionRows, method: Method
) -> Iterator[QuotePart]:
    """Sorts the members of a batch into groups that one `Problem`, or one limit, serves."""
    barrier, shape = contract.barrier, rows.shape
    cases = 2 * dividend_groups(contract.expiry, model) + wants_moving_frame(contract, model)
    cases = np.where((contract.expiry == 0) | model._is_certain(), _CERTAIN, cases)
    if barrier and (not barrier.times or barrier.times[0] == 0):
        spot = model._assets()[0].spot
        seen = after_dividends(model, spot, 0.0) if barrier.times else spot
        cases = np.where(barrier._touched(seen), _KNOCKED, cases)

    def part(case: int, members: Indices) -> QuotePart:
        terms, market = without_kind(taken(contract, shape, members)), taken(model, shape, members)
        if case == _KNOCKED:
            paid = terms.barrier.rebate if isinstance(terms.barrier, KnockOut) else 0.0
            return QuotePart(members, Settled(paid), terms, market)
        source = Certain(terms, market) if case == _CERTAIN else method(terms, market, members)
        return QuotePart(members, source, terms, market)

    # Calls and puts go apart, as they are exercised on opposite sides of the grid.
    groups = rows.flat(2 * cases + (contract._sign > 0))
    for group in sorted(set(groups.tolist())):
        members = rows.sound(np.flatnonzero(groups == group))
        yield from rows.attempts(members, partial(part, group // 2))


def _state(
    contract: Contract, model: Model, *, as_tables: bool, moving: bool | None = None
) -> tuple[Statement, Reading]:
    if isinstance(contract.on, Average):
        assert isinstance(model, BlackScholes)
        return state_average(contract, model)
    model = until(contract.expiry, model)
    if moving is None:
        moving = bool(np.any(wants_moving_frame(contract, model)))
    return state(contract, model, moving, as_tables=as_tables)
