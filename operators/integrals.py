"""Jump integrals along one axis: a dense matrix, or a convolution by FFT."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from parabolix.jit.compilation import Array
from parabolix.operators.base import Operator, combine


class Convolution:
    """after·Toeplitz(weights)·before, for sparse `before` and `after`; O(m log m) to apply.

    Any `leading` sparse rows come first, and bypass the convolution.
    """

    def __init__(self, after: Any, weights: Array, before: Any, leading: Any = None) -> None:
        from scipy import fft

        self._fft, self._after, self._before, self._leading = fft, after, before, leading
        self._weights, self._length = weights, fft.next_fast_len(before.shape[0], real=True)
        self._spectrum = fft.rfft(weights[::-1], self._length)[:, None]
        self._valid = slice(weights.size - 1, before.shape[0])
        self.shape = (
            after.shape[0] + (0 if leading is None else leading.shape[0]),
            before.shape[1],
        )

    def following(self, first: Any) -> Convolution:
        """This times a sparse matrix."""
        leading = None if self._leading is None else self._leading @ first
        return Convolution(self._after, self._weights, self._before @ first, leading)

    def __matmul__(self, columns: Array) -> Array:
        spectrum = self._fft.rfft(self._before @ columns, self._length, axis=0)
        spectrum *= self._spectrum
        even = self._fft.irfft(spectrum, self._length, axis=0, overwrite_x=True)
        result: Array = self._after @ even[self._valid]
        return result if self._leading is None else np.vstack((self._leading @ columns, result))

    def transposed(self, columns: Array) -> Array:
        """The transpose times the columns."""
        fft, leading = self._fft, self._leading
        first = 0 if leading is None else leading.shape[0]
        even = np.zeros((self._length, columns.shape[1]))
        even[self._valid] = self._after.T @ columns[first:]
        even = fft.irfft(fft.rfft(even, axis=0) * self._spectrum.conj(), self._length, axis=0)
        result: Array = self._before.T @ even[: self._before.shape[0]]
        return result if leading is None else result + leading.T @ columns[:first]


def apply_along(matrix: Any, values: Array, axis: int) -> Array:
    """A dense matrix or a `Convolution` applied to every line along `axis`."""
    lines = values.swapaxes(0, axis)
    result: Array = matrix @ lines.reshape(lines.shape[0], -1)
    return result.reshape(-1, *lines.shape[1:]).swapaxes(0, axis)


class Nonlocal(Operator):
    """`rate`, which broadcasts over the grid, times `matrix` along one axis."""

    def __init__(self, matrix: Any, shape: tuple[int, ...], axis: int, rate: Any) -> None:
        self.matrix, self.shape, self.axis, self.rate = matrix, shape, axis, rate
        self.size = math.prod(shape)

    def accumulate(self, u: Array, out: Array, scale: float, keep: float) -> None:
        product = apply_along(self.matrix, u.reshape(self.shape), self.axis)
        combine(out, keep, scale, (self.rate * product).ravel())

    def add_transposed(self, x: Array, out: Array) -> Array:
        lines = (self.rate * x.reshape(self.shape)).swapaxes(0, self.axis)
        columns, matrix = lines.reshape(len(lines), -1), self.matrix
        product = (
            matrix.T @ columns if isinstance(matrix, np.ndarray) else matrix.transposed(columns)
        )
        out += product.reshape(lines.shape).swapaxes(0, self.axis).ravel()
        return out

    def factor(self) -> sparse.csr_array:
        dense = isinstance(self.matrix, np.ndarray)
        return sparse.csr_array(
            self.matrix if dense else self.matrix @ np.eye(self.matrix.shape[1])
        )

    def tocsr(self) -> sparse.csr_array:
        before, after = (
            sparse.eye_array(math.prod(part))
            for part in (self.shape[: self.axis], self.shape[self.axis + 1 :])
        )
        rate = sparse.diags_array(np.broadcast_to(self.rate, self.shape).astype(float).ravel())
        return sparse.csr_array(
            rate @ sparse.kron(sparse.kron(before, self.factor(), "csr"), after, "csr")
        )
