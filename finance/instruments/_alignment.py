"""The dates of a contract and a model, made to agree."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

import parabolix as pb
from parabolix.finance.instruments._contracts import American, Barrier, Bermudan, Contract
from parabolix.finance.instruments._curves import Curve
from parabolix.finance.instruments._models import Dividend, Model
from parabolix.finance.instruments._numbers import Numbers, Record, changed
from parabolix.finance.instruments._rounding import common_dates

Market = TypeVar("Market", bound=Model)


def aligned(contract: Contract, model: Market) -> tuple[Contract, Market]:
    """Copies in which times that differ by rounding are equal, and past dates are gone."""
    moves = {}
    if times := _times_in((contract, model)):
        span = np.max(contract.expiry, initial=0.0)
        moves = common_dates(np.concatenate([contract.expiry, *times], axis=None), span)
    if moves:
        move = np.vectorize(lambda time: moves.get(time, time), otypes=[float])
        contract, model = _moved((contract, model), lambda x: move(x).tolist())
    if model.dividends and model.dividends[0].time < 0:
        model = changed(model, dividends=tuple(d for d in model.dividends if d.time >= 0))
    return _from_today(contract), model


def _from_today(contract: Contract) -> Contract:
    exercise = contract.exercise
    if isinstance(exercise, Bermudan) and exercise.times[0] < 0:
        left = tuple(time for time in exercise.times if time >= 0)
        return changed(contract, exercise=changed(exercise, times=left) if left else None)
    return contract


def _time_knots(table: pb.Table) -> Any:
    return table.knots[-1] if isinstance(table.knots, tuple) else table.knots


def _times_in(item: Any) -> list[Numbers]:
    """All but the expiry."""
    if isinstance(item, Curve | Bermudan | Barrier):
        return [item.times] if item.times else []
    if isinstance(item, Dividend):
        return [item.time]
    if isinstance(item, American):
        return [] if isinstance(item.start, float) and not item.start else [item.start]
    if isinstance(item, pb.Table):
        return [_time_knots(item)]
    if isinstance(item, Record):
        item = tuple(vars(item).values())
    return [time for part in item for time in _times_in(part)] if isinstance(item, tuple) else []


def _moved(item: Any, move: Callable[[Numbers], Any]) -> Any:
    def numbers(times: Numbers) -> Numbers:
        return np.reshape(move(times), times.shape) if np.ndim(times) else move(times)

    if isinstance(item, Bermudan | Barrier):
        return changed(item, times=item.times and tuple(sorted(set(move(item.times)))))
    if isinstance(item, Dividend):
        return changed(item, time=move(item.time))
    if isinstance(item, American):
        return changed(item, start=numbers(item.start))
    # Two knots on one date may mark a jump, and must stay apart.
    if isinstance(item, Curve):
        times = move(item.times)
        return changed(item, times=tuple(times)) if _increase([0.0, *times]) else item
    if isinstance(item, pb.Table):
        times = move(_time_knots(item))
        knots = (*item.knots[:-1], times) if isinstance(item.knots, tuple) else times
        return pb.Table(knots, item.values, item.kind) if _increase(times) else item
    if isinstance(item, Contract):
        item = changed(item, expiry=numbers(item.expiry))
    if isinstance(item, Record):
        return changed(item, **{name: _moved(part, move) for name, part in vars(item).items()})
    return tuple(_moved(part, move) for part in item) if isinstance(item, tuple) else item


def _increase(times: list[float]) -> bool:
    return all(a < b for a, b in pairwise(times))
