"""Which contracts go with which models."""

from __future__ import annotations

import numpy as np

import parabolix as pb
from parabolix.finance.instruments._alignment import Market, aligned
from parabolix.finance.instruments._contracts import (
    Average,
    Basket,
    Contract,
    Digital,
    KnockIn,
    Spread,
)
from parabolix.finance.instruments._curves import is_constant, vanishes
from parabolix.finance.instruments._models import BlackScholes, CorrelatedAssets, Kou, Merton, Model


def checked_pair(contract: Contract, model: Market) -> tuple[Contract, Market]:
    """The two with their dates aligned, if they go together."""
    if not (isinstance(contract, Contract) and isinstance(model, Model)):
        raise pb.ProblemError(
            "Give a contract, such as Call(...), and then a model, such as BlackScholes(...); got "
            f"{type(contract).__name__} and {type(model).__name__}."
        )
    contract, model = aligned(contract, model)
    if reason := _objection(contract, model):
        raise pb.ProblemError(
            f"This {type(contract).__name__} under {type(model).__name__} is not supported: "
            f"{reason}."
        )
    return contract, model


def _objection(contract: Contract, model: Model) -> str | None:
    on = contract.on
    if contract.exercise and isinstance(contract, Digital):
        return "a digital is European; cash paid at a first touch is the rebate of a KnockOut"
    if contract.exercise and isinstance(contract.barrier, KnockIn):
        return "a KnockIn is European, because in-out parity fails with early exercise"
    if isinstance(model, Merton | Kou) and contract.barrier and not contract.barrier.times:
        pure_jumps = vanishes(model.volatility) & (model.jump_intensity > 0)
        if np.any(pure_jumps):
            return "with jumps, a barrier that is watched continuously needs a positive volatility"
    if on and contract.barrier:
        return f"a barrier watches one spot, and does not go with on={type(on).__name__}"
    if isinstance(on, Average):
        if contract.exercise or isinstance(contract, Digital):
            return "on=Average() is for European calls and puts"
        if not isinstance(model, BlackScholes) or model.dividends:
            return "on=Average() needs BlackScholes without discrete dividends"
        if not (is_constant(model.rate) and is_constant(model.dividend_yield)):
            return "on=Average() needs a constant rate and dividend_yield"
    elif not isinstance(model, CorrelatedAssets):
        return f"on={type(on).__name__} needs CorrelatedAssets" if on else None
    elif on is None:
        return "say what it is written on, with on=Maximum(), Minimum(), Spread() or Basket(...)"
    elif isinstance(on, Spread) and len(model.spot) != 2:
        return f"a Spread is on two assets, and the model has {len(model.spot)}"
    elif isinstance(on, Basket) and len(on.weights) != len(model.spot):
        return f"the Basket has {len(on.weights)} weights for {len(model.spot)} assets"
    return None
