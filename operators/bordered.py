"""A tridiagonal core with a few more unknowns attached to its ends."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.operators.base import Sparse


class Bordered(Sparse):
    """The extended matrix of Tordeux and Voltchkova. `core` is the slice of the grid unknowns."""

    def __init__(self, matrix: Any, core: slice) -> None:
        super().__init__(matrix)
        self.core = core
        self.border = np.r_[0 : core.start, core.stop : self.size]

    def shifted(self, rows: float | Array, diagonal: float | Array) -> Bordered:
        return Bordered(super().shifted(rows, diagonal).tocsr(), self.core)

    @cached_property
    def _blocks(self) -> tuple[Array, sparse.csr_array, sparse.csr_array]:
        """The inverse of the border's own block, and its couplings into and from the core."""
        rows = self.matrix[self.border]
        inverse: Any = np.linalg.inv(rows[:, self.border].toarray())
        return inverse, self.matrix[self.core][:, self.border], rows[:, self.core]

    def solve(self, solve_condensed: Callable[[Array], Array], rhs: Array) -> Array:
        """Eliminates the border, hands the rest to `solve_condensed`, and substitutes back."""
        inverse, into_core, from_core = self._blocks
        x, border = np.empty_like(rhs), inverse @ rhs[self.border]
        x[self.core] = solve_condensed(rhs[self.core] - into_core @ border)
        x[self.border] = border - inverse @ (from_core @ x[self.core])
        return x

    @cached_property
    def condensed(self) -> Banded:
        """The tridiagonal matrix left when the border is eliminated."""
        inverse, into_core, from_core = self._blocks
        rest = (
            self.matrix[self.core][:, self.core] - into_core @ sparse.csr_array(inverse) @ from_core
        )
        n = rest.shape[0]
        bands = np.array(
            [
                np.r_[rest[0, 2], rest.diagonal(-1)],
                rest.diagonal(),
                np.r_[rest.diagonal(1), rest[n - 1, n - 3]],
            ]
        )
        return Banded(bands, (n,))
