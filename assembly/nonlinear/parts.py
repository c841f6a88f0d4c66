"""The parts of a nodal system: its differences sorted by direction, and linearised.

Each difference keeps its own share of the node's weight. The axes share the reaction equally, and
the first takes the source. For linear equations the parts are exact, and are assembled once unless
they depend on time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from parabolix.assembly.cells import cell_edges
from parabolix.assembly.nonlinear.nodal import NodalOperator
from parabolix.assembly.recent import recent
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator, Sparse, total
from parabolix.operators.block_banded import BlockBanded
from parabolix.operators.system import Part, Patches
from parabolix.symbolic.binding.bound import along

MIXED, SHIFTED, JUMPS, NODE = "mixed", "shifted", "jumps", "<node>"
Stencil = Mapping[tuple[int, ...], Array]
"""The weights of a node's neighbours over the grid, by their offsets."""
_FEWEST_FOR_BANDS = 3
_SAME_LINE = 1e-14
"""Lines whose bands differ by this share of the diagonal are stored as one."""


def owners_of(nodal: NodalOperator) -> list[str]:
    """For each input of the tapes, the name of the part that it belongs to, or `NODE`."""
    names = []
    for _, offset in nodal.tapes.taps:
        axes = [x.name for x, step in zip(nodal.form.space, offset, strict=True) if step]
        names.append(MIXED if len(axes) > 1 else axes[0] if axes else NODE)
    return names + [SHIFTED] * len(nodal.equations.shifted) + [JUMPS] * len(nodal.integrals)


def part_names(nodal: NodalOperator) -> list[str]:
    owners = owners_of(nodal)
    used = {owners[source] for zone in nodal.tapes.zones for _, source, _ in zone.entries}
    return [x.name for x in nodal.form.space] + [n for n in (MIXED, JUMPS, SHIFTED) if n in used]


def selections(nodal: NodalOperator, name: str | None) -> list[tuple[float, Integers | None]]:
    """One part of a linear F as a weighted sum of all of F, run on selections of its inputs.

    With the node's own value in place of a neighbour's, that difference drops out.
    """
    if name is None:
        return [(1.0, None)]
    taps, axes = nodal.tapes.taps, [x.name for x in nodal.form.space]
    nothing, centres = np.full((2, nodal.inputs), -1)
    centres[: len(taps)] = [taps.index((unknown, (0,) * len(axes))) for unknown, _ in taps]
    own = np.where(np.array(owners_of(nodal)) == name, np.arange(nodal.inputs), centres)
    share = (name in axes) / len(axes)
    weighted = [(1.0, own), (share - 1, centres), ((name == axes[0]) - share, nothing)]
    return [(weight, selection) for weight, selection in weighted if weight]


def _stencil(nodal: NodalOperator, row: int, column: int) -> Stencil:
    """How one unknown's rate depends on another, in the state that the machine has run on."""
    used = {entry[1] for zone in nodal.tapes.zones for entry in zone.entries if entry[0] == row}
    return {
        offset: nodal.on_grid(nodal.slope_rows(row, source))
        for source, (unknown, offset) in enumerate(nodal.tapes.taps)
        if source in used and unknown == column
    }


def _along(stencil: Stencil, axis: int) -> Iterator[tuple[int, Array]]:
    """Each step along an axis with its weights, which have that axis first."""
    for offset, weights in stencil.items():
        if offset[axis] and np.count_nonzero(offset) == 1:
            yield offset[axis], weights.swapaxes(0, axis)


def _diagonals(nodal: NodalOperator, stencil: Stencil) -> list[Any]:
    """The node's own weight, shared out among the axes.

    Each axis takes what makes its rows sum to zero, or in a forward equation its columns, so that
    its sweep keeps the mass. What is left is the reaction.
    """
    own: list[Any] = [0.0] * nodal.dimension
    is_forward = _is_forward(nodal)
    for axis, x in enumerate(nodal.nodes):
        for step, weights in _along(stencil, axis):
            if is_forward:
                cells = along(_cells(x, nodal.cyclic[axis]), 0, nodal.dimension)
                weights = np.roll(cells * weights, step, axis=0) / cells
            own[axis] = own[axis] - weights.swapaxes(0, axis)
    centre = stencil.get((0,) * nodal.dimension, 0.0)
    reaction = centre - sum(own) if is_forward else sum(stencil.values())
    return [each + reaction / nodal.dimension for each in own]


def _is_forward(nodal: NodalOperator) -> bool:
    return any(component.generator for component in nodal.equations.components)


def _cells(nodes: Array, is_cyclic: bool) -> Array:
    cells = np.diff(cell_edges(nodes))
    return np.append(cells[0] + cells[-1], cells[1:-1]) if is_cyclic else cells


def _banded(
    stencil: Stencil, diagonal: Any, shape: tuple[int, ...], axis: int, is_cyclic: bool
) -> Banded:
    """The neighbours along an axis, with its share of the diagonal."""
    bands = np.zeros((3, *shape))
    bands[1] = diagonal
    lines = bands.swapaxes(1, axis + 1)
    for step, weights in _along(stencil, axis):
        if abs(step) == 2:  # The third entry of a one-sided row takes the slot beyond the end.
            lines[2 * (step < 0)] += weights
        else:
            inside = slice(None) if is_cyclic else slice(step < 0, -(step > 0) or None)
            lines[1 + step, inside] += weights[inside]
    for other in (k for k in range(len(shape)) if k != axis):
        first = bands.take([0], other + 1)
        if (abs(bands - first) <= _SAME_LINE * abs(first[1])).all():
            bands = first
    return Banded(bands, shape, axis, is_cyclic)


def _finite(slopes: Array) -> Array:
    """A root's infinite slope counts as zero."""
    return np.where(np.isfinite(slopes), slopes, 0.0)


def _block_bands(nodal: NodalOperator) -> Iterator[BlockBanded]:
    """The part of each axis, in the state that the machine has run on."""
    count = len(nodal.is_fixed)
    stencils = {
        (row, column): {offset: _finite(weights) for offset, weights in stencil.items()}
        for row, column in np.ndindex(count, count)
        if (stencil := _stencil(nodal, row, column)) or row == column
    }
    diagonals = {place: _diagonals(nodal, stencil) for place, stencil in stencils.items()}
    for axis, is_cyclic in enumerate(nodal.cyclic):
        blocks = {
            place: _banded(stencil, diagonals[place][axis], nodal.shape, axis, is_cyclic)
            for place, stencil in stencils.items()
        }
        yield BlockBanded(blocks, nodal.free)


class _OffAxis(Sparse):
    """The mixed differences or the shifted values, in the state that the machine has run on."""

    def __init__(self, nodal: NodalOperator, name: str) -> None:
        terms = nodal.terms
        is_own = (np.array(owners_of(nodal)) == name)[terms.sources]
        rows, columns, places, weights, _ = (each[is_own] for each in terms)
        entries = _finite(nodal.machine.rows.ravel()[places] * weights)
        shape = nodal.free.size, nodal.is_fixed.size
        self._whole = sparse.csr_array((entries, (rows, columns)), shape=shape)
        if name == MIXED and not _is_forward(nodal):
            centres = columns - columns % nodal.count + nodal.entry_nodes[rows]
            self._whole -= sparse.csr_array((entries, (rows, centres)), shape=shape)
        super().__init__(self._whole[:, nodal.free])

    def of_values(self, values: Array) -> Array:
        return np.asarray(self._whole @ values.ravel())


def local_parts(nodal: NodalOperator) -> dict[str, BlockBanded | _OffAxis]:
    """All parts but the jumps, in the state that the machine has run on."""
    names = part_names(nodal)
    found: dict[str, BlockBanded | _OffAxis] = dict(zip(names, _block_bands(nodal), strict=False))
    return found | {name: _OffAxis(nodal, name) for name in (MIXED, SHIFTED) if name in names}


@np.errstate(all="ignore")
def linearised(
    nodal: NodalOperator, t: float, u: Array, when: float
) -> dict[str, tuple[Operator, Array]]:
    """As `System.linearised`."""
    about, fixed = nodal.expand(u, when), nodal.expand(0 * u, t)
    source = nodal.run(t, about)[nodal.rate_places]
    found: dict[str, tuple[Operator, Array]] = {}
    for name, part in local_parts(nodal).items():
        found[name] = part, part.of_values(fixed)
        source -= part.of_values(about)
    if JUMPS in part_names(nodal):
        couplings, forcing = nodal.jump_couplings(), np.zeros(u.size)
        jumps = nodal.equations.jumps.values()
        for coupling, integral, jump in zip(couplings, nodal.integrals, jumps, strict=True):
            forcing += coupling.slopes * integral(fixed[jump.unknown], t).take(coupling.nodes)
            source -= coupling.slopes * integral(about[jump.unknown], t).take(coupling.nodes)
        found[JUMPS] = total(couplings), forcing
    first = found[nodal.form.space[0].name][1]
    first += source
    return found


def free_box(nodal: NodalOperator) -> tuple[slice, ...] | None:
    """The nodes that no condition fixes, if there is one unknown and they form a box."""
    if len(nodal.is_fixed) > 1 or not nodal.free.size:
        return None
    lows, highs = np.transpose(np.unravel_index(nodal.free[[0, -1]], nodal.shape)).tolist()
    box = tuple(slice(low, high + 1) for low, high in zip(lows, highs, strict=True))
    is_whole = nodal.is_fixed[0][box].size == nodal.free.size and not nodal.is_fixed[0][box].any()
    return box if is_whole else None


class _Bands:
    """The axes' parts of one linear equation on its free nodes, as the ADI kernel takes them."""

    def __init__(self, nodal: NodalOperator, box: tuple[slice, ...], start: float) -> None:
        self._nodal, self._box = nodal, box
        steady = not nodal.tapes.has_moving_jacobian
        self._stencil = recent(self._weights, steady, start)

    def _weights(self, t: float) -> tuple[Stencil, list[Any]]:
        """The stencil and each axis's diagonal, on the free nodes."""
        nodal, box = self._nodal, self._box
        if nodal.tapes.has_moving_jacobian:
            nodal.run_at_zero(t)
        stencil = _stencil(nodal, 0, 0)
        diagonals = [np.broadcast_to(each, nodal.shape)[box] for each in _diagonals(nodal, stencil)]
        return {offset: each[box] for offset, each in stencil.items()}, diagonals

    def operator(self, axis: int, t: float) -> Banded:
        stencil, diagonals = self._stencil(t)
        is_cyclic = self._nodal.cyclic[axis]
        return _banded(stencil, diagonals[axis], diagonals[axis].shape, axis, is_cyclic)

    def patches(self, axis: int, t: float) -> Patches:
        nodal, box, found = self._nodal, self._box, list[tuple[Any, Any]]()
        fixed = nodal.expand(np.zeros(nodal.free.size), t)[0]
        for step, weights in _along(self._stencil(t)[0], axis):
            side = int(step > 0)
            beyond = box[axis].stop if side else box[axis].start - 1
            if abs(step) == 1 and 0 <= beyond < nodal.shape[axis]:
                face: Any = (*[slice(None)] * axis, -side)
                values = fixed[(*box[:axis], beyond, *box[axis + 1 :])]
                found.append((face, weights.swapaxes(0, axis)[face] * values))
        if axis == 0:
            nodal.run_at_zero(t)
            found.append(
                ((slice(None),), nodal.on_grid([z.rates[0] for z in nodal.tapes.zones])[box])
            )
        return [(index, values) for index, values in found if values.any()]


class NodalParts(Mapping[str, Part]):
    """The parts about the `initial` state. Each is assembled when it is first asked for."""

    def __init__(self, nodal: NodalOperator, initial: Array) -> None:
        self._nodal, self._box = nodal, free_box(nodal)
        self._linearised = lru_cache(2)(lambda t: linearised(nodal, t, initial, t))
        self.shape = (nodal.free.size,) if self._box is None else nodal.is_fixed[0][self._box].shape
        self.are_banded = (
            nodal.equations.are_linear
            and self._box is not None
            and min(self.shape) >= _FEWEST_FOR_BANDS
        )

    @cached_property
    def _parts(self) -> dict[str, Part]:
        nodal, parts = self._nodal, {}
        start, has_windows = nodal.timeline.just_after(nodal.timeline.start), nodal.has_windows
        steady_forcing = nodal.tapes.is_autonomous and not has_windows
        steady = nodal.tapes.is_autonomous or not nodal.tapes.has_moving_jacobian
        bands = _Bands(nodal, self._box, start) if self._box and self.are_banded else None
        for k, name in enumerate(part_names(nodal)):
            operator: Callable[[float], Operator] = partial(self._operator, name)
            patches = partial(self._patches, name)
            if bands and k < nodal.dimension:
                operator, patches = partial(bands.operator, k), partial(bands.patches, k)
            parts[name] = Part(
                name,
                "axis" if k < nodal.dimension else "mixed" if name == MIXED else "nonlocal",
                self.shape,
                operator=recent(operator, steady, start),
                patches=recent(patches, steady_forcing, start),
                steady=steady,
                steady_forcing=steady_forcing,
            )
        return parts

    def _operator(self, name: str, t: float) -> Operator:
        return self._linearised(t)[name][0]

    def _patches(self, name: str, t: float) -> Patches:
        return [(..., self._linearised(t)[name][1].reshape(self.shape))]

    def __getitem__(self, name: str) -> Part:
        return self._parts[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)
