"""A warning for a model whose numbers look like percentages."""

from __future__ import annotations

from collections.abc import Container

import numpy as np

import parabolix as pb
from parabolix.finance._arguments import entries_of
from parabolix.finance.instruments._curves import HIGHEST_RATE, HIGHEST_VOLATILITY
from parabolix.finance.instruments._models import SABR, Model
from parabolix.finance.instruments._numbers import warn

_LIMITS = {
    "rate": HIGHEST_RATE,
    "dividend_yield": HIGHEST_RATE,
    "volatility": 2 * HIGHEST_VOLATILITY,
}


def doubt_units(model: Model, ignored: Container[str] = ()) -> None:
    """One high entry may be a spike or a stress; a slip of unit lifts them all."""
    for name, limit in _LIMITS.items():
        argument = None if name in ignored else getattr(model, name, None)
        # SABR's α has the unit of a power of the forward.
        if argument is None or (name == "volatility" and isinstance(model, SABR)):
            continue
        entries = entries_of(argument)
        if type(entries[0]) is float and abs(entries[0]) <= limit:
            continue
        sizes = abs(np.concatenate(entries, axis=None))
        if sizes.size and (least := sizes.min()) > limit:
            message = f"A {name} of {least:g} means {least:.0%} a year. Write {least:g}% as "
            warn(pb.AccuracyWarning(f"{message}{least / 100:g}."))
