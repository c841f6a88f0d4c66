"""From a contract and a model to a `Problem`, its numbers, and how Greeks are read from it."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

import parabolix as pb
from parabolix.finance.instruments._contracts import American, Barrier, Contract, KnockIn
from parabolix.finance.instruments._curves import S, in_symbols, integral, is_constant, shift_of, t
from parabolix.finance.instruments._models import SABR, Diffusion, Heston, Jumps, Model, alpha, v
from parabolix.finance.instruments._numbers import Numbers, changed, template
from parabolix.finance.instruments._schedules import with_tables

Terms = list[tuple[Numbers, tuple[Any, ...]]]
"""A sum of weights times derivatives of the solution, each given by the arguments of `diff`."""
Reading = Callable[[str, tuple[int, ...]], Terms]


class Statement(NamedTuple):
    """A `Problem`, the values of its parameters, and today's coordinate on each of its axes."""

    problem: pb.Problem
    parameters: dict[str, Any]
    point: dict[sp.Symbol, Numbers]


def carries(contract: Contract, model: Model) -> list[Numbers]:
    """The drift of each asset between jumps, integrated up to expiry."""
    growth = integral(model.rate, contract.expiry) + model._compensation() * contract.expiry
    return [growth - integral(a.dividend_yield, contract.expiry) for a in model._assets()]


def wants_moving_frame(contract: Contract, model: Model) -> Any:
    """Whether drift would carry the payoff's kink over the grid faster than it is smoothed.

    Barriers and exercise regions stand still in the spot, and so does their grid.
    """
    if contract.exercise or contract.barrier:
        return False
    spread = model._lowest_volatility() * np.sqrt(np.maximum(contract.expiry, 1e-300))
    return sum(abs(carry) > spread for carry in carries(contract, model)) > 0


def state(
    contract: Contract, model: Model, moving: bool, *, as_tables: bool
) -> tuple[Statement, Reading]:
    """For a `KnockIn`, this states what the plain option is worth more than the contract.

    Curves and dates are tables, or else each of their entries is a parameter.
    """
    values: dict[str, Any] = {}
    if isinstance(contract.exercise, American) and not np.any(contract.exercise.start):
        contract = changed(contract, exercise=changed(contract.exercise, start=None))
    records = with_tables((contract, model)) if as_tables else (contract, model)
    problem = _problem(*(template(record, values) for record in records), moving)
    growth = [0.0] * len(model._assets())
    if moving:
        growth = [carry / np.maximum(contract.expiry, 1e-300) for carry in carries(contract, model)]
        values |= {f"frame{a.suffix}": g for a, g in zip(model._assets(), growth, strict=True)}
    statement = Statement(problem, parameters_of(problem, values), model._state())
    return statement, partial(_terms, model, growth if moving else None)


def parameters_of(problem: pb.Problem, values: dict[str, Any]) -> dict[str, Any]:
    """What the problem uses of the values; the shifts of curves are zero."""
    names = (symbol.name for symbol in problem.parameters)
    parameters = {name: 0.0 if name.endswith("_shift") else values[name] for name in names}
    for name, value in values.items():
        if callable(value):
            kind = name.partition("_")[0]
            is_squared = kind in ("volatility", "leverage") and not isinstance(value, pb.Table)
            parameters[name] = partial(_checked_sign, kind, value) if is_squared else value
    return parameters


def _checked_sign(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The equation holds only its square, which would hide a negative one."""
    volatility = function(*arguments)
    if np.any(np.less(volatility, 0)):
        lowest = np.nanargmin(volatility)
        where = ", ".join(f"{np.ravel(x)[lowest]:g}" for x in arguments)
        raise pb.ProblemError(f"{name}({where}) is negative.")
    return volatility


def handle(term: Any, name: str) -> sp.Symbol:
    """The parameter that moves a term in parallel."""
    return sp.Symbol(name) if is_constant(term) else shift_of(name)


def _terms(model: Any, growth: Any, quantity: str, indices: tuple[int, ...]) -> Terms:
    assets = model._assets()
    if quantity == "theta":
        # A fixed spot slides backward through a moving frame.
        pairs = zip(assets, growth, strict=True) if growth else ()
        return [(1.0, (t,)), *((-g * asset.spot, (asset.symbol,)) for asset, g in pairs)]
    if quantity == "rho":
        return [(1.0, (handle(model.rate, "rate"),))]
    if quantity == "variance":
        return [(1.0, (v,))]
    if quantity != "vega":
        return [(1.0, tuple(assets[k].symbol for k in indices))]
    if isinstance(model, Heston):
        return [(2 * np.sqrt(model.variance), (v,))]
    if isinstance(model, SABR):
        return [(1.0, (alpha,))]
    (k,) = indices
    volatility = model.volatility if isinstance(model, Diffusion) else model.volatility[k]
    return [(1.0, (handle(volatility, f"volatility{assets[k].suffix}"),))]


@lru_cache(maxsize=256)
def _problem(contract: Contract, model: Model, moving: bool) -> pb.Problem:
    """In a moving frame the coordinate is spot·exp(−frame·t), which today is the spot."""
    domain = dict.fromkeys(model._state(), (0, sp.oo))
    V = sp.Function("V")(*domain, t)
    rate = in_symbols(model.rate, "rate", t)
    equation, spots = V.diff(t) - rate * V, []
    for x, _, dividend_yield, suffix in model._assets():
        frame = sp.Symbol(f"frame{suffix}") if moving else 0
        if not model._is_forward:
            carry = rate - in_symbols(dividend_yield, f"dividend_yield{suffix}", t)
            equation += (carry - frame) * x * V.diff(x)
        spots.append(x * sp.exp(frame * t))
    payoff = contract._payoff([spot.subs(t, contract.expiry) for spot in spots])

    barrier, boundary, events, obstacle = contract.barrier, None, [], None
    rebate = barrier.rebate if barrier else 0
    if isinstance(barrier, KnockIn):
        payoff, rebate = payoff - rebate, 0
    walls = barrier if barrier and not barrier.times else None
    if walls:
        domain[S] = (walls.lower or 0, walls.upper or sp.oo)
        boundary = {S: [level and pb.Dirichlet(rebate) for level in (walls.lower, walls.upper)]}
        if isinstance(model, Jumps):
            payoff = _beyond(walls, rebate, payoff)

    # The march runs backward: on one date the dividend comes first, and exercise last.
    if isinstance(contract.exercise, American):
        start = contract.exercise.start
        obstacle = payoff if start is None else pb.Obstacle(payoff, (start, contract.expiry))
    elif contract.exercise:
        events.append(pb.Event(contract.exercise.times, sp.Max(V, payoff)))
    if barrier and barrier.times:
        watched = sp.Piecewise((rebate, barrier._touched(S)), (V, True))
        events.append(pb.Event(barrier.times, watched))
    for dividend in reversed(model.dividends):
        fraction, amount = (
            each if isinstance(each, sp.Symbol) else each(t)
            for each in (dividend.fraction, dividend.amount)
        )
        after = S * (1 - fraction) - amount * S / spots[0]
        dropped = V.subs(S, sp.Max(after, 0))
        if walls and walls.lower:
            dropped = sp.Piecewise((rebate, after <= walls.lower), (V.subs(S, after), True))
        events.append(pb.Event(dividend.time, dropped))

    return pb.Problem(
        equation + model._noise(V),
        time=(t, 0, contract.expiry),
        domain=domain,
        terminal=payoff,
        boundary=boundary,
        obstacle=obstacle,
        events=events,
    )


def _beyond(barrier: Barrier, rebate: Any, payoff: sp.Expr) -> sp.Expr:
    """A jump over a barrier lands on the rebate, whatever the payoff would be out there."""
    below = False if barrier.lower is None else barrier.lower > S
    above = False if barrier.upper is None else barrier.upper < S
    return sp.Piecewise((rebate, sp.Or(below, above)), (payoff, True))
