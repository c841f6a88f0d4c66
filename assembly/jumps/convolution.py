"""A jump integral as a convolution on an even grid of jump sizes, for the FFT.

The interpolant, the law and the result each pass through quintic B-splines on that grid, and a
short filter undoes their smoothing. So the product differs from the dense one only at sixth order
in the grid's step, and results from the two can be extrapolated together.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import sparse

from parabolix.grids.jump_law import JumpLaw
from parabolix.grids.quadrature import gauss
from parabolix.jit.compilation import Array
from parabolix.operators.integrals import Convolution

_ORDER = 6
_FILTER_REACH = 7
_MOST_POINTS = 4
"""For each node. A law with kinks needs them all, and a smooth one only enough to resolve it."""
_RESOLVED = 2e-4
"""The share of the law's spectrum that may lie above one radian in a step."""


def interpolation(nodes: Array, points: Array) -> sparse.csr_array:
    """Linear, and continued as such beyond the ends."""
    cell = np.clip(nodes.searchsorted(points) - 1, 0, nodes.size - 2)
    upper = (points - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
    entries = (np.c_[1 - upper, upper].ravel(), np.c_[cell, cell + 1].ravel())
    return sparse.csr_array(
        (*entries, np.arange(0, 2 * points.size + 1, 2)), (points.size, nodes.size)
    )


def _splines(points: Array, count: int, order: int = _ORDER) -> sparse.csr_array:
    """A row for each point, of `count` B-splines; the k-th begins at k + 1 - order."""
    cell = np.clip(np.floor(points), 0, count - order).astype(int)
    fraction, values = points - cell, np.ones((1, points.size))
    for degree in range(1, order):
        rising = values * (fraction + np.arange(degree - 1, -1, -1)[:, None]) / degree
        values = np.vstack((values - rising, np.zeros(points.size)))
        values[1:] += rising
    columns, starts = cell[:, None] + np.arange(order), order * np.arange(points.size + 1)
    return sparse.csr_array((values.T.ravel(), columns.ravel(), starts), (points.size, count))


def _quadrature(cells: int, kinks: Array) -> tuple[Array, Array]:
    """Points and weights from 0 to `cells`, split at whole numbers and at the kinks."""
    edges = np.union1d(np.arange(cells + 1.0), kinks[(kinks > 0) & (kinks < cells)])
    (points, weights), lengths = gauss(4), np.diff(edges)[:, None]
    return (edges[:-1, None] + lengths * points).ravel(), (lengths * weights).ravel()


@cache
def _sharpening() -> Array:
    """The inverse of three splines' smoothing, as a series in the second difference."""
    terms = range(_FILTER_REACH + 1)
    arcsine = [math.comb(2 * k, k) / 4**k / (2 * k + 1) for k in terms]
    series = np.polynomial.polynomial.polypow(arcsine, 3 * _ORDER, maxpower=3 * _ORDER)
    taps = series[[_FILTER_REACH]]
    for coefficient in series[_FILTER_REACH - 1 :: -1]:
        taps = np.convolve(taps, [-0.25, 0.5, -0.25])
        taps[taps.size // 2] += coefficient
    return taps


def _step(law: JumpLaw, sizes: Array) -> float:
    (low, high), nodes = law.support(), sizes.size
    whole = sizes[-1] - sizes[0] + high - low
    finest = max(np.diff(sizes).min() / 2, whole / (_MOST_POINTS * nodes))
    masses = np.diff(law.moments(np.arange(low - finest, high + 2 * finest, finest))[0])
    length = 8 * masses.size
    spectrum = np.abs(np.fft.rfft(masses, length))
    highest = np.flatnonzero(spectrum >= _RESOLVED * spectrum.max())[-1] + 1
    # It shrinks with the cells in any case, so that refining shows what error is left.
    return float(max(finest, min(finest * length / (2 * np.pi * highest), 2 * whole / nodes)))


class EvenGrid:
    """For jumps from the `origins`. Its coordinate is their logarithm if they multiply."""

    def __init__(self, law: JumpLaw, multiplicative: bool, origins: Array) -> None:
        self._law, self._multiplicative = law, multiplicative
        self._at_zero = bool(multiplicative and origins[0] == 0)
        self._sizes = np.log(origins[int(self._at_zero) :]) if multiplicative else origins
        self._step = step = _step(law, self._sizes)
        low, high = law.support()
        self._first = math.floor(low / step) - 1
        self._cells = math.ceil(high / step) + 1 - self._first
        self._results = math.floor((self._sizes[-1] - self._sizes[0]) / step) + _ORDER
        self.size = self._results + self._cells + _ORDER + 2 * _FILTER_REACH - 2

    def _weights(self) -> Array:
        """The law's integrals of the splines, by parts from its running mass."""
        law, step, cells = self._law, self._step, self._cells
        points, weights = _quadrature(cells, law.knots / step - self._first)
        running = law.moments((points + self._first) * step)[0]
        splines = _splines(points, cells + _ORDER - 2, _ORDER - 1)
        means, inside = (running * weights) @ splines, weights @ splines
        # Above the last cell all the mass has been gathered.
        means[cells:] += law.mass * (1 - inside[cells:])
        found: Array = np.diff(means, prepend=0.0, append=law.mass)
        if self._multiplicative:
            # The tail has little mass, but perhaps a share of the mean. It lands on a line.
            factors = np.exp((self._first + 1 - _ORDER / 2 + np.arange(found.size)) * step)
            smoothed = law.mean * (math.sinh(step / 2) / (step / 2)) ** _ORDER
            found[-2:] += np.array([-1, 1]) * (smoothed - found @ factors) / np.ptp(factors[-2:])
        return found

    def convolution(self, nodes: Array) -> Convolution:
        """From values on the nodes to the integrals of their interpolant."""
        step, size, multiplicative = self._step, self.size, self._multiplicative
        after = _splines((self._sizes - self._sizes[0]) / step, self._results)
        weights = np.convolve(self._weights(), _sharpening())
        # Where the first of the splines that the interpolant meets begins.
        start = self._sizes[0] + (self._first + 2 - 3 * _ORDER / 2 - _FILTER_REACH) * step
        kinks = np.log(nodes[nodes > 0]) if multiplicative else nodes
        points, shares = _quadrature(size + _ORDER - 1, (kinks - start) / step)
        places = np.exp(start + points * step) if multiplicative else start + points * step
        splines = _splines(points, size + 2 * _ORDER - 2).T.tocsr()[_ORDER - 1 : 1 - _ORDER]
        before = splines @ (interpolation(nodes, places) * shares[:, None])
        if multiplicative:
            # The FFT's rounding follows the largest value. Halfway between a bounded solution and
            # one that grows as x does, neither end of the grid drowns the middle.
            tilt = np.exp(step / 2 * (np.arange(size) - size / 2))
            before, after = before * (1 / tilt[:, None]), after * tilt[: self._results]
            weights = weights * tilt[: weights.size] / tilt[0]
        still = self._law.mass * interpolation(nodes, np.zeros(1)) if self._at_zero else None
        return Convolution(sparse.csr_array(after), weights, sparse.csr_array(before), still)
