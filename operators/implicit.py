"""The matrix of an implicit step in several dimensions, kept as its parts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator, combine, total


class Implicit(Operator):
    """I - scale·diag(rows)·(Σ axes + Σ others). Without `rows` all count in full."""

    def __init__(
        self,
        axes: Sequence[Banded],
        others: Sequence[Operator],
        scale: float,
        rows: Array | None = None,
    ) -> None:
        self.axes, self.others, self.scale, self.rows = axes, others, scale, rows
        self._rate, self.size = total([*axes, *others]), axes[0].size

    def accumulate(self, u: Array, out: Array, scale: float, keep: float) -> None:
        if self.rows is None:
            self._rate.accumulate(u, out, -scale * self.scale, keep)
        else:
            combine(out, keep, -scale * self.scale, self.rows * (self._rate @ u))
        combine(out, 1.0, scale, u)

    def shifted(self, rows: float | Array, diagonal: float | Array) -> Operator:
        """As for any operator.

        The parts are kept where rows are only pinned, as under an obstacle.
        """
        if self.rows is None and isinstance(rows, np.ndarray) and np.all(rows + diagonal == 1):
            return Implicit(self.axes, self.others, self.scale, rows)
        return super().shifted(rows, diagonal)

    def tocsr(self) -> sparse.csr_array:
        rows = 1.0 if self.rows is None else self.rows
        return self._rate.shifted(-self.scale * rows, 1.0).tocsr()
