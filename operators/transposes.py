"""Products with the transposes of operators, and solves with those of factored lines."""

from __future__ import annotations

import numpy as np

from parabolix.jit.compilation import Array, routine
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator, Product, Sum
from parabolix.operators.integrals import Convolution, Nonlocal


@routine
def _add_bands(bands: Array, cyclic: bool, x: Array, out: Array) -> None:
    """Layouts are those of `kernels.py`."""
    lines, n, width = x.shape
    for p in range(lines):
        for band in range(3):
            weights = bands[band, p if bands.shape[1] > 1 else 0]
            if width == 1:
                # Along the last axis, the rows but the two outermost are one loop.
                for j in range(n - 2):
                    out[p, j + band, 0] += weights[j + 1, 0] * x[p, j + 1, 0]
            for i in range(0, n, n - 1 if width == 1 else 1):
                j = i + band - 1
                if not 0 <= j < n:
                    j = j % n if cyclic else 2 if j < 0 else n - 3
                source, target, row = x[p, i], out[p, j], weights[i]
                if row.size == 1:
                    for q in range(width):
                        target[q] += row[0] * source[q]
                else:
                    for q in range(width):
                        target[q] += row[q] * source[q]


@routine
def _solve_across(f: Array, x: Array) -> None:
    """Lines side by side; x is (n, Q), and f is (3, n, Q or 1)."""
    (n, width), own = x.shape, np.uint64(f.shape[2] > 1)
    for k in range(width):
        x[2, k] -= f[0, 0, k * (f.shape[2] > 1)] * x[0, k]
    for i in range(n):
        here, inverse, upper = x[i], f[1, i], f[2, i]
        if i < n - 1:
            after = x[i + 1]
            for q in range(np.uint64(width)):
                after[q] -= upper[own * q] * here[q]
                here[q] *= inverse[own * q]
        else:
            for q in range(np.uint64(width)):
                here[q] *= inverse[own * q]
                x[n - 3, q] -= upper[own * q] * here[q]
    for i in range(n - 1, 0, -1):
        here, before, multiplier = x[i], x[i - 1], f[0, i]
        for q in range(np.uint64(width)):
            before[q] -= multiplier[own * q] * here[q]


class TransposedLines:
    """Solves with the transpose of a `Banded` matrix that `sweeps.factor_lines` has factored."""

    def __init__(self, factors: Array, layout: tuple[int, int, int]) -> None:
        self._layout, self._is_last = layout, layout[2] == 1
        # Lines along the last axis are turned, so that they too lie side by side.
        self._factors = np.ascontiguousarray(
            factors.transpose(3, 0, 2, 1) if self._is_last else factors.swapaxes(0, 1)
        )

    def solve(self, rhs: Array, guess: Array) -> Array:
        x = rhs.reshape(self._layout)
        if self._is_last:
            turned = np.ascontiguousarray(x[..., 0].T)
            _solve_across(self._factors[0], turned)
            x[..., 0] = turned.T
        else:
            for p, lines in enumerate(x):
                _solve_across(self._factors[p % len(self._factors)], lines)
        return rhs


def add_transposed(operator: Operator, x: Array, out: Array) -> Array:
    """Adds Aᵀ·x to `out`."""
    if isinstance(operator, Banded):
        layout = operator.layout
        _add_bands(operator.packed, operator.cyclic, x.reshape(layout), out.reshape(layout))
    elif isinstance(operator, Sum):
        for term in operator.terms:
            add_transposed(term, x, out)
    elif isinstance(operator, Product):
        add_transposed(operator.inner, add_transposed(operator.outer, x, np.zeros(x.size)), out)
    elif isinstance(operator, Nonlocal):
        lines = (operator.rate * x.reshape(operator.shape)).swapaxes(0, operator.axis)
        columns, matrix = lines.reshape(len(lines), -1), operator.matrix
        is_dense = isinstance(matrix, np.ndarray)
        product = matrix.T @ columns if is_dense else _correlated(matrix, columns)
        out += product.reshape(lines.shape).swapaxes(0, operator.axis).ravel()
    else:
        out += operator.tocsr().T @ x
    return out


def _correlated(matrix: Convolution, columns: Array) -> Array:
    fft, leading = matrix._fft, matrix._leading
    first = 0 if leading is None else leading.shape[0]
    even = np.zeros((matrix._length, columns.shape[1]))
    even[matrix._valid] = matrix._after.T @ columns[first:]
    even = fft.irfft(fft.rfft(even, axis=0) * matrix._spectrum.conj(), matrix._length, axis=0)
    result: Array = matrix._before.T @ even[: matrix._before.shape[0]]
    return result if leading is None else result + leading.T @ columns[:first]
