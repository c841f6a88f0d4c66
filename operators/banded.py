"""Three-point operators along one axis of a grid."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from parabolix.jit.compilation import Array, run
from parabolix.operators import kernels
from parabolix.operators.base import Operator


class Banded(Operator):
    """Couples each unknown to its two neighbours along `axis` of a grid of `shape`.

    `bands` is (3, *shape), for lower, diagonal and upper, with length 1 along any other axis on
    which they do not depend. Where that is every other axis, this is I ⊗ A ⊗ I and stores only A.

    The two slots that point off the grid hold the wrap-around entries if `cyclic`, and otherwise
    the third entry of a one-sided row: (0, 2) and (n - 1, n - 3).
    """

    def __init__(self, bands: Array, shape: tuple[int, ...], axis: int = 0, cyclic: bool = False):
        self.shape, self.axis, self.cyclic = shape, axis, cyclic
        self.size = math.prod(shape)
        self.layout = (math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))
        stored = list(bands.shape)
        for group in (slice(1, axis + 1), slice(axis + 2, None)):
            if math.prod(stored[group]) > 1:
                stored[group] = (3, *shape)[group]
        if tuple(stored) != bands.shape:
            bands = np.broadcast_to(bands, stored)
        self.bands = np.ascontiguousarray(bands)
        self.packed = self.bands.reshape(3, math.prod(stored[1 : axis + 1]), shape[axis], -1)

    def accumulate(self, u: Array, out: Array, scale: float, keep: float) -> None:
        lines, n, width = self.layout
        run(
            kernels.apply_bands,
            kernels.apply_bands_threaded,
            *(lines * n if width > 1 else lines, self.size, self.packed, self.cyclic),
            *(u.reshape(self.layout), out.reshape(self.layout), float(scale), float(keep)),
        )

    def add_transposed(self, x: Array, out: Array) -> Array:
        layout = self.layout
        kernels.add_transposed_bands(
            self.packed, self.cyclic, x.reshape(layout), out.reshape(layout)
        )
        return out

    def shifted(self, rows: float | Array, diagonal: float | Array) -> Banded:
        scaling, added = (
            value.reshape(self.shape) if isinstance(value, np.ndarray) else value
            for value in (rows, diagonal)
        )
        bands = self.bands * scaling
        if np.ndim(added) and bands.shape[1:] != self.shape:
            bands = np.broadcast_to(bands, (3, *self.shape)).copy()
        bands[1] += added
        return Banded(bands, self.shape, self.axis, self.cyclic)

    def tocsr(self) -> sparse.csr_array:
        _, n, width = self.layout
        index = np.int32 if 3 * self.size < 2**31 else np.int64
        steps = np.tile(np.array([-1, 0, 1], dtype=index), (n, 1))
        steps[0, 0], steps[-1, 2] = (n - 1, 1 - n) if self.cyclic else (2, -2)
        columns = (
            np.arange(self.size, dtype=index).reshape(*self.layout, 1) + steps[:, None] * width
        )
        entries = np.moveaxis(np.broadcast_to(self.packed, (3, *self.layout)), 0, -1).flatten()
        starts = np.arange(0, 3 * self.size + 1, 3, dtype=index)
        matrix = sparse.csr_array((entries, columns.ravel(), starts), shape=(self.size, self.size))
        matrix.eliminate_zeros()
        matrix.sum_duplicates()
        return matrix
