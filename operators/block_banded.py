"""Three-point operators along one axis of a grid, for several unknowns at each node."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from parabolix.jit.compilation import Array, Integers
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator, combine


class BlockBanded(Operator):
    """A `Banded` on all nodes for each pair of unknowns that is coupled, and for each with itself.

    Values are (unknowns, nodes). A vector holds those of the flattened values that are `free`.
    """

    def __init__(self, blocks: Mapping[tuple[int, int], Banded], free: Integers) -> None:
        self.blocks, self.free, self.size = blocks, free, free.size
        self.first = blocks[0, 0]
        self.count = 1 + max(row for row, _ in blocks)

    def scatter(self, u: float | Array, fixed: float = 0.0) -> Array:
        """A vector as values, with `fixed` for those that it does not hold."""
        values = np.full((self.count, self.first.size), fixed)
        values.ravel()[self.free] = u
        return values

    def of_values(self, values: Array) -> Array:
        """The product with all values, fixed or not, as a vector."""
        values, product = values.reshape(self.count, -1), self.scatter(0.0)
        for (row, column), block in self.blocks.items():
            block.accumulate(values[column], product[row], 1.0, 1.0)
        return product.ravel()[self.free]

    def accumulate(self, u: Array, out: Array, scale: float, keep: float) -> None:
        combine(out, keep, scale, self.of_values(self.scatter(u)))

    def add_transposed(self, x: Array, out: Array) -> Array:
        values, product = self.scatter(x), self.scatter(0.0)
        for (row, column), block in self.blocks.items():
            block.add_transposed(values[row], product[column])
        out += product.ravel()[self.free]
        return out

    def shifted(self, rows: float | Array, diagonal: float | Array) -> BlockBanded:
        """The rows of fixed values become those of the identity, so that a solve leaves them."""
        scales, added = self.scatter(rows), self.scatter(diagonal, fixed=1.0)
        blocks = {
            (row, column): block.shifted(scales[row], added[row] if row == column else 0.0)
            for (row, column), block in self.blocks.items()
        }
        return BlockBanded(blocks, self.free)

    def tocsr(self) -> sparse.csr_array:
        grid = np.full((self.count, self.count), None)
        for place, block in self.blocks.items():
            grid[place] = block.tocsr()
        matrix = sparse.block_array(grid, format="csr")[self.free][:, self.free]
        matrix.sort_indices()
        return matrix
