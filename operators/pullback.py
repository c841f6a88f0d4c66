"""What a backward march hands its weights to."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.operators.nonlinear import Contact


class Pullback(Protocol):
    """Turns weights on the pieces of a system into a gradient by the parameters and tables."""

    def from_nodes(self, t: float, weights: Array) -> Array:
        """Takes weights on each unknown's nodes, which it may spoil, to those on the state."""

    def rate(self, t: float, u: Array, weights: Array, name: str | None = None) -> None:
        """Takes weights on the rate of the named part, or of all parts, with u held still."""

    def bound(self, side: int, t: float, weights: Array) -> None:
        """Takes weights on the obstacle (side 0) or the ceiling (side 1)."""

    def events(self, t: float, u: Array, weights: Array) -> Array:
        """Gives the weights on the state u before a date, from those on the state after it."""

    def data(self, weights: Array) -> None:
        """Takes weights on the initial state."""

    def settle(self) -> None:
        """Adds to the gradient whatever has been put off. Call it last."""


def released(pullback: Pullback, t: float, contact: Contact, weights: Array) -> Array:
    """Passes the weights on what is in contact to the bounds, and gives the others."""
    for side, flags in contact.items():
        if weights[flags].any():
            pullback.bound(side, t, np.where(flags, weights, 0.0))
            weights = np.where(flags, 0.0, weights)
    return weights
