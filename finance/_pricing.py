"""`price` and `problem`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

import parabolix as pb
from parabolix.finance._asian import state_average
from parabolix.finance._certain import Certain, Settled, after_dividends
from parabolix.finance._contracts import Average, Contract, KnockIn, KnockOut
from parabolix.finance._models import BlackScholes, Model
from parabolix.finance._numbers import (
    Numbers,
    changed,
    common_shape,
    located,
    positive,
    require,
    taken,
)
from parabolix.finance._quote import Part, Quote, Source, rank
from parabolix.finance._schedules import dividend_groups, dividends_due
from parabolix.finance._solved import solved
from parabolix.finance._statement import Reading, Statement, state, wants_moving_frame
from parabolix.finance._support import check_pair

Method = Callable[[Contract, Model, Any], Source]
"""Prices some members of a batch, given their contract, their model and their indices."""
_TOL = 1e-4


def price(
    contract: Contract,
    model: Model,
    *,
    tol: Numbers | Mapping[str, Numbers] = _TOL,
    budget: float | None = None,
) -> Quote:
    """Prices the contract by solving its equation under the model.

    Any number in either, and `tol`, may be an array; the arrays broadcast together.

    Args:
        contract: A `Call`, `Put`, `DigitalCall` or `DigitalPut`.
        model: The market, with today's spot.
        tol: The absolute error allowed in the value, in currency; or a mapping that bounds Greeks
            too, such as `{"value": 1e-4, "gamma": 1e-6}`.
        budget: The most work that one solve may take, as in `parabolix.solve`.
    """
    check_pair(contract, model)
    if len(model._state()) > 3:
        raise pb.ProblemError(
            "price() with more than three assets is not supported. Take problem(contract, model) "
            "and solve it with grid= and steps=."
        )
    wanted = {"value": _TOL, **tol} if isinstance(tol, Mapping) else {"value": tol}
    solves = 2 if isinstance(contract.barrier, KnockIn) else 1
    shares = {
        (quantity, assets): positive("tol", allowed) / solves
        for quantity, allowed in wanted.items()
        for assets in product(range(len(model._assets())), repeat=rank(quantity))
    }
    options = {} if budget is None else {"budget": budget}
    shape = common_shape((contract, model), **{f"tol of {q}": x for (q, _), x in shares.items()})

    def method(terms: Contract, market: Model, members: Any) -> Source:
        own = {key: taken(share, shape, members) for key, share in shares.items()}
        return solved(*_state(terms, market, as_tables=True), own, options)

    return quote(contract, model, shape, method)


def problem(contract: Contract, model: Model) -> Statement:
    """The `Problem` behind `price`, its parameter values, and the point of today's price."""
    check_pair(contract, model)
    if isinstance(contract.barrier, KnockIn):
        raise pb.ProblemError(
            "A KnockIn has no single Problem: it is the plain option less a KnockOut. Ask for "
            "each of those."
        )
    shape = common_shape((contract, model))
    everyone = np.arange(math.prod(shape))
    require(everyone.size > 0, "The arrays are empty, so there is no Problem to state")
    contract, model = taken(contract, shape, everyone), taken(model, shape, everyone)
    if np.ptp(dividends_due(contract.expiry, model)):
        raise pb.ProblemError(
            "The expiries lie on both sides of a dividend, so they have no Problem in common. Ask "
            "for each group of expiries apart."
        )
    return _state(contract, model, as_tables=False)[0]


def quote(contract: Contract, model: Model, shape: tuple[int, ...], method: Method) -> Quote:
    """Uses the method wherever chance still plays a part."""
    parts = list(_parts(contract, model, shape, method))
    if isinstance(contract.barrier, KnockIn):
        plain = _parts(changed(contract, barrier=None), model, shape, method)
        parts = [*plain, *(part._replace(sign=-1) for part in parts)]
    return Quote(parts, shape, len(model._assets()))


_KNOCKED, _CERTAIN = -2, -1


def _parts(
    contract: Contract, model: Model, shape: tuple[int, ...], method: Method
) -> Iterator[Part]:
    """Sorts the members of a batch into groups that one `Problem`, or one limit, serves."""
    barrier = contract.barrier
    kinds = 2 * dividend_groups(contract.expiry, model) + wants_moving_frame(contract, model)
    kinds = np.where((contract.expiry == 0) | model._is_certain(), _CERTAIN, kinds)
    if barrier and (not barrier.times or barrier.times[0] == 0):
        spot = model._assets()[0].spot
        seen = after_dividends(model, spot, 0.0) if barrier.times else spot
        kinds = np.where(barrier._touched(seen), _KNOCKED, kinds)
    kinds = np.broadcast_to(kinds, shape).ravel()
    for kind in sorted(set(kinds.tolist())):
        members = np.flatnonzero(kinds == kind)
        terms, market = taken(contract, shape, members), taken(model, shape, members)
        if kind == _KNOCKED:
            paid = terms.barrier.rebate if isinstance(terms.barrier, KnockOut) else 0.0
            source: Source = Settled(paid)
        elif kind == _CERTAIN:
            source = Certain(terms, market)
        else:
            with located(members, shape):
                source = method(terms, market, members)
        yield Part(members, source)


def _state(contract: Contract, model: Model, *, as_tables: bool) -> tuple[Statement, Reading]:
    if isinstance(contract.on, Average):
        assert isinstance(model, BlackScholes)
        return state_average(contract, model)
    if model.dividends:
        due = dividends_due(np.max(contract.expiry), model)
        model = changed(model, dividends=model.dividends[:due])
    moving = bool(np.any(wants_moving_frame(contract, model)))
    return state(contract, model, moving, as_tables=as_tables)
