"""Lays a grid's vectors and operators out for `passes.py`, and writes programs over them."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parabolix.jit.addresses import FLOAT_BYTES
from parabolix.jit.compilation import Array, run, thread_count
from parabolix.jit.vectors import WIDTH, aligned_zeros
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator, Product, Sum
from parabolix.timestepping.compiled.adi import passes
from parabolix.timestepping.compiled.adi.passes import LineBands, Pass, PassCode, PassOperation

# These passes are so short that threads pay only on grids this many times the usual size.
_THREADS_LATER = 8
_RECORDS = {
    kind: np.dtype([(name, np.int64) for name in kind._fields], align=True)
    for kind in (Pass, PassOperation, LineBands)
}


class Plane(NamedTuple):
    """`nodes` is the grid within the padded `rows`, which start at `place`."""

    place: int
    rows: Array
    nodes: Array

    def put(self, values: Array) -> None:
        self.nodes[:] = values.reshape(self.nodes.shape)
        self.pad()

    def pad(self) -> None:
        n = self.nodes.shape[-1]
        self.rows[:, 0], self.rows[:, n + 1] = self.rows[:, 3], self.rows[:, n - 2]

    def copy_to(self, vector: Array) -> None:
        vector.reshape(self.nodes.shape)[:] = self.nodes


class Bands(NamedTuple):
    stencil: LineBands
    values: Array

    def blank(self) -> Bands:
        values = aligned_zeros(*self.values.shape)
        return Bands(LineBands(_place(values), *self.stencil[1:]), values)


class WeightedProduct(NamedTuple):
    """weights·operator·source, with a weight for each step; without an operator, the identity."""

    weights: Array
    source: Plane
    operator: Operator | Bands | None = None


def _place(array: Array) -> int:
    return int(array.__array_interface__["data"][0]) // FLOAT_BYTES


@lru_cache(maxsize=16)
def _table_of_rows(shape: tuple[int, ...]) -> NDArray[np.int64]:
    """For each row: its two neighbours along each axis, then its row in bands of each shape."""
    columns = []
    for k, index in enumerate(np.indices(shape)):
        stride = math.prod(shape[k + 1 :])
        columns.append(stride * np.where(index == 0, 2, -1))
        columns.append(stride * np.where(index == shape[k] - 1, -2, 1))
    for stored in product(*((1, n) for n in shape)):
        columns.append(np.broadcast_to(np.arange(math.prod(stored)).reshape(stored), shape))
    return np.stack(columns, axis=-1, dtype=np.int64).reshape(-1, len(columns))


class PaddedLayout:
    """The padded arrays of one march."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.table = shape, _table_of_rows(shape[:-1])
        self.width = WIDTH * -(-(shape[-1] + 2) // WIDTH)
        self._groups = -(-len(self.table) // WIDTH)
        self.scratch = aligned_zeros(thread_count(), passes.SCRATCH_ROWS, self.width)
        self._planes: dict[Hashable, Plane] = {}

    def new_plane(self, values: Array | None = None) -> Plane:
        rows = aligned_zeros(self._groups * WIDTH + 2, self.width)[1 : len(self.table) + 1]
        nodes = rows.reshape(*self.shape[:-1], -1)[..., 1 : self.shape[-1] + 1]
        plane = Plane(_place(rows), rows, nodes)
        if values is not None:
            plane.put(values)
        return plane

    def plane(self, *name: Hashable) -> Plane:
        """The same one for the same name, throughout the march."""
        if name not in self._planes:
            self._planes[name] = self.new_plane()
        return self._planes[name]

    def padded(self, bands: Array, axis: int) -> Bands:
        *leading, columns = bands.shape[1:]
        wide, last = columns > 1, len(leading)
        length = self.width if wide else WIDTH
        values = aligned_zeros(3, *leading, length)
        values[..., slice(1, columns + 1) if wide else slice(None)] = bands
        pattern = sum(2 ** (last - 1 - k) for k, n in enumerate(leading) if n > 1)
        stencil = LineBands(
            place=_place(values),
            lines=math.prod(leading[:axis]),
            n=leading[axis] if axis < last else 1,
            across=math.prod(leading[axis + 1 :]) * length,
            length=length,
            wide=wide,
            neighbours=2 * axis if axis < last else -1,
            owner=2 * last + pattern,
        )
        return Bands(stencil, values)

    def transposed(self, bands: Array) -> Bands:
        """Bands along the last axis, with the lines of each group of rows side by side."""
        n = self.shape[-1]
        lines = bands.reshape(3, -1, n)
        groups = self._groups if lines.shape[1] > 1 else 1
        values = aligned_zeros(3, groups, n, WIDTH)
        if lines.shape[1] == 1:
            values[:] = lines[..., None]
        else:
            for lane in range(WIDTH):
                own = lines[:, lane::WIDTH]
                values[:, : own.shape[1], :, lane] = own
        stencil = LineBands(
            _place(values), groups, n, WIDTH, length=n * WIDTH, wide=True, neighbours=-1, owner=0
        )
        return Bands(stencil, values)


class _Call(NamedTuple):
    """Python's work before a pass, in each step that has a weight; it is given the step."""

    before_pass: int
    weights: Array
    action: Callable[[int], None]


def _multiply(operator: Operator, source: Plane, result: Plane, step: int) -> None:
    """A product that has no compiled form."""
    result.nodes[:] = (operator @ source.nodes.ravel()).reshape(result.nodes.shape)


class PassProgram:
    """The passes of a step, with weights for `steps` steps. It keeps alive what it points to."""

    def __init__(self, layout: PaddedLayout, steps: int) -> None:
        self._layout, self._steps = layout, steps
        self._passes: list[tuple[int, int]] = []
        self._operations: list[PassOperation] = []
        self._weights: list[Array] = []
        self._bands: list[Bands] = []
        self._terms: list[WeightedProduct] = []
        self._padded: dict[Banded, Bands] = {}
        self._calls: list[_Call] = []
        self.stopped = np.array([-1], np.int64)

    def pause(self, weights: Array, action: Callable[[int], None]) -> None:
        """After the passes so far."""
        self._calls.append(_Call(len(self._passes), weights, action))

    def begin(self, kind: int) -> None:
        self._passes.append((kind, len(self._operations)))

    def add(self, operation: PassOperation, weights: Array) -> None:
        self._operations.append(operation)
        self._weights.append(weights)

    def stencil(self, bands: Bands | Banded) -> int:
        """The number by which operations refer to these bands."""
        if isinstance(bands, Banded):
            if bands not in self._padded:
                self._padded[bands] = self._layout.padded(bands.bands, bands.axis)
            bands = self._padded[bands]
        self._bands.append(bands)
        return len(self._bands) - 1

    def sum(self, target: Plane, terms: Sequence[WeightedProduct], *, keep: bool = False) -> None:
        """The sum of the terms, added to the target if `keep`. A step with no term leaves it."""
        found = []
        for term in terms:
            if not np.count_nonzero(term.weights):
                continue
            self._terms.append(term)
            summands = term.operator.terms if isinstance(term.operator, Sum) else [term.operator]
            found += [(self._operation(target, term, each), term.weights) for each in summands]
        for k, (operation, weights) in enumerate(self._joined(found)):
            self.add(operation if k or keep else operation._replace(starts=True), weights)

    def _joined(
        self, terms: list[tuple[PassOperation, Array]]
    ) -> list[tuple[PassOperation, Array]]:
        """With a mixed term and those of its two axes as one operation, if there are such."""
        banded = {
            (each.source, self._bands[each.outer].stencil.neighbours): k
            for k, (each, _) in enumerate(terms)
            if each.kind == passes.BANDED
        }
        for k, (mixed, weights) in enumerate(terms):
            if mixed.kind != passes.COMMUTED:
                continue
            sides = self._bands[mixed.outer].stencil.neighbours, -1
            i, j = (banded.get((mixed.source, side), -1) for side in sides)
            if min(i, j) < 0 or not (terms[i][1] == terms[j][1]).all():
                continue
            if ((weights == 0) == (terms[i][1] == 0)).all():
                joined = [(mixed._replace(kind=passes.NINE_POINTS), weights)]
                joined += [(terms[n][0]._replace(kind=passes.OPERAND), terms[n][1]) for n in (i, j)]
                return [each for n, each in enumerate(terms) if n not in (i, j, k)] + joined
        return terms

    def _operation(
        self, target: Plane, term: WeightedProduct, operator: Operator | Bands | None
    ) -> PassOperation:
        source, last = term.source, len(self._layout.shape) - 1
        kind, outer, inner = passes.MULTIPLE, 0, 0
        if isinstance(operator, Bands | Banded):
            kind, outer = passes.BANDED, self.stencil(operator)
        elif (
            isinstance(operator, Product)
            and isinstance(operator.outer, Banded)
            and isinstance(operator.inner, Banded)
            and operator.outer.axis < last
        ):
            commutes = operator.outer.bands.shape[-1] == operator.inner.packed.shape[1] == 1
            kind = passes.COMMUTED if commutes and operator.inner.axis == last else passes.PRODUCT
            outer, inner = self.stencil(operator.outer), self.stencil(operator.inner)
        elif operator is not None:
            source = self._layout.plane("product", len(self._calls))
            multiply = partial(_multiply, operator, term.source, source)
            self._calls.append(_Call(len(self._passes) - 1, term.weights, multiply))
        return PassOperation(kind, target.place, source.place, outer, inner)

    def run(self) -> int:
        """Takes the steps, up to one whose matrix needs pivoting, and says how many it took."""
        layout, count = self._layout, len(self._passes)
        ends = [first for _, first in self._passes[1:]] + [len(self._operations)]
        code = PassCode(
            passes=np.array(
                [(*each, end) for each, end in zip(self._passes, ends, strict=True)], _RECORDS[Pass]
            ),
            operations=np.array(self._operations, _RECORDS[PassOperation]),
            stencils=np.array([bands.stencil for bands in self._bands], _RECORDS[LineBands]),
            weights=np.array(self._weights, dtype=float).T.copy(),
            table=layout.table,
            width=layout.width,
            scratch=_place(layout.scratch[0, 1]),
            shares=len(layout.scratch),
            stopped=self.stopped,
        )
        size, done = math.prod(layout.shape), 0

        def run_up_to(item: int) -> int:
            kernels = passes.run_passes, passes.run_passes_threaded
            run(*kernels, item - done, size // _THREADS_LATER, done, code)
            return item

        for step, call in product(range(self._steps), self._calls):
            if call.weights[step] and code.stopped[0] < 0:
                done = run_up_to(step * count + call.before_pass)
                call.action(step)
        run_up_to(self._steps * count)
        return self._steps if code.stopped[0] < 0 else int(code.stopped[0])
