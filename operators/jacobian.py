"""The Jacobian of a nonlinear system: sparse entries, and jump integrals that stay unassembled."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from parabolix.jit.compilation import Array, Integers, routine
from parabolix.operators.base import Operator, combine


class Pattern(NamedTuple):
    """The places of a Jacobian's entries, row by row, with the whole diagonal among them."""

    rows: Integers
    columns: Integers
    starts: Integers
    diagonal: Integers

    def matrix(self, entries: Array) -> sparse.csr_array:
        size = self.diagonal.size
        return sparse.csr_array((entries, self.columns, self.starts), shape=(size, size))


@routine
def _add_transposed_product(pattern: Pattern, entries: Array, x: Array, out: Array) -> None:
    for k in range(entries.size):
        out[np.uint64(pattern.columns[k])] += entries[k] * x[np.uint64(pattern.rows[k])]


@routine
def _shift(pattern: Pattern, entries: Array, scales: Array, diagonal: Array, out: Array) -> None:
    for k in range(out.size):
        out[k] = scales[np.uint64(pattern.rows[k])] * entries[k]
    for i in range(diagonal.size):
        out[np.uint64(pattern.diagonal[i])] += diagonal[i]


class JumpCoupling(Operator):
    """Each row's slope times the jump integral of one unknown at that row's node.

    `sources` gives that unknown's entry of a vector at each node, or −1 where it is fixed. `nodes`
    gives the node of each entry.
    """

    def __init__(
        self, integral: Operator, sources: Integers, nodes: Integers, slopes: Array
    ) -> None:
        self.integral, self.sources, self.nodes, self.slopes = integral, sources, nodes, slopes
        self.size = slopes.size

    def accumulate(self, u: Array, out: Array, scale: float, keep: float) -> None:
        integrals = self.integral @ np.append(u, 0.0)[self.sources]
        combine(out, keep, scale, self.slopes * integrals[self.nodes])

    def add_transposed(self, x: Array, out: Array) -> Array:
        weights = np.bincount(self.nodes, self.slopes * x, self.integral.size).astype(float)
        found = self.integral.add_transposed(weights, np.zeros(weights.size))
        out[self.sources[self.sources >= 0]] += found[self.sources >= 0]
        return out

    def scaled(self, rows: Array) -> JumpCoupling:
        return JumpCoupling(self.integral, self.sources, self.nodes, rows * self.slopes)

    def tocsr(self) -> sparse.csr_array:
        places = np.flatnonzero(self.sources >= 0)
        entries = np.ones(places.size), (places, self.sources[places])
        scatter = sparse.csr_array(entries, shape=(self.sources.size, self.size))
        integrals = self.integral.tocsr()[self.nodes] @ scatter
        return sparse.csr_array(sparse.diags_array(self.slopes) @ integrals)


class Jacobian(Operator):
    """The `entries` in the places of a `pattern`, plus the `jumps`."""

    def __init__(
        self, pattern: Pattern, entries: Array, jumps: Sequence[JumpCoupling] = ()
    ) -> None:
        self.pattern, self.entries, self.jumps = pattern, entries, jumps
        self.size = pattern.diagonal.size

    @property
    def diagonal(self) -> Array:
        """The diagonal without the jumps."""
        return self.entries[self.pattern.diagonal]

    def accumulate(self, u: Array, out: Array, scale: float, keep: float) -> None:
        products = self.entries * u[self.pattern.columns]
        combine(out, keep, scale, np.add.reduceat(products, self.pattern.starts[:-1]))
        for jump in self.jumps:
            jump.accumulate(u, out, scale, 1.0)

    def add_transposed(self, x: Array, out: Array) -> Array:
        _add_transposed_product(self.pattern, self.entries, x, out)
        for jump in self.jumps:
            jump.add_transposed(x, out)
        return out

    def shifted(self, rows: Array, diagonal: Array) -> Jacobian:
        entries = np.empty(self.entries.size)
        _shift(self.pattern, self.entries, rows, diagonal, entries)
        return Jacobian(self.pattern, entries, [jump.scaled(rows) for jump in self.jumps])

    def tocsr(self) -> sparse.csr_array:
        return sum((jump.tocsr() for jump in self.jumps), self.pattern.matrix(self.entries))
