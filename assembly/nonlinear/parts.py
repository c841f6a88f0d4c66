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

from parabolix.assembly.nonlinear.nodal import NodalOperator
from parabolix.assembly.recent import recent
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator, Sparse, total
from parabolix.operators.nonlinear import Flags
from parabolix.operators.system import Part, Patches

MIXED, SHIFTED, JUMPS, NODE = "mixed", "shifted", "jumps", "<node>"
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


@np.errstate(all="ignore")
def linearised(
    nodal: NodalOperator, t: float, u: Array, when: float
) -> dict[str, tuple[Operator, Array]]:
    """As `System.linearised`, in sparse matrices."""
    (rows, columns, places, weights, sources), names = nodal.terms, part_names(nodal)
    about, fixed = nodal.expand(u, when), nodal.expand(0 * u, t)
    machine, owners = nodal.run(t, about), np.array(owners_of(nodal))
    entries = np.nan_to_num(machine[places] * weights, nan=0.0, posinf=0.0, neginf=0.0)
    centres = columns - columns % nodal.count + nodal.free[rows] % nodal.count

    def matrix(chosen: Flags, columns: Integers) -> sparse.csr_array:
        where = rows[chosen[sources]], columns[chosen[sources]]
        return sparse.csr_array((entries[chosen[sources]], where), shape=(u.size, about.size))

    found: dict[str, tuple[Operator, Array]] = {}
    shared, source = (
        matrix(owners != SHIFTED, centres) / nodal.dimension,
        machine[nodal.rate_places],
    )
    if JUMPS in names:
        couplings, forcing = nodal.jump_couplings(), np.zeros(u.size)
        jumps = nodal.equations.jumps.values()
        for coupling, integral, jump in zip(couplings, nodal.integrals, jumps, strict=True):
            forcing += coupling.slopes * integral(fixed[jump.unknown], t).take(coupling.nodes)
            source -= coupling.slopes * integral(about[jump.unknown], t).take(coupling.nodes)
        found[JUMPS] = total(couplings), forcing
    for k, name in reversed([each for each in enumerate(names) if each[1] != JUMPS]):
        part = matrix(owners == name, columns)
        part = part if name == SHIFTED else part - matrix(owners == name, centres)
        part = part + shared if k < nodal.dimension else part
        source = source - part @ about.ravel()
        found[name] = Sparse(part[:, nodal.free]), part @ fixed.ravel() + (k == 0) * source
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
    """The axes' parts of one linear equation, whose tapes hold the weights of its stencils."""

    def __init__(self, nodal: NodalOperator, box: tuple[slice, ...], start: float) -> None:
        self._nodal, self._box = nodal, box
        steady = not nodal.tapes.has_moving_jacobian
        self._stencil = recent(self._weights, steady, start)
        self._reaction = recent(
            lambda t: sum(self._stencil(t).values()) / nodal.dimension, steady, start
        )

    def _weights(self, t: float) -> dict[tuple[int, ...], Array]:
        """The weight of each neighbour, by its offset."""
        nodal = self._nodal
        if nodal.tapes.has_moving_jacobian:
            nodal.run_at_zero(t)
        used = {source for zone in nodal.tapes.zones for _, source, _ in zone.entries}
        return {
            offset: nodal.on_grid(nodal.slope_rows(0, source))[self._box]
            for source, (_, offset) in enumerate(nodal.tapes.taps)
            if source in used
        }

    def _along(self, axis: int, t: float) -> Iterator[tuple[int, Array]]:
        """Each step along an axis with its weights, which have that axis first."""
        for offset, weights in self._stencil(t).items():
            if offset[axis] and np.count_nonzero(offset) == 1:
                yield offset[axis], weights.swapaxes(0, axis)

    def operator(self, axis: int, t: float) -> Banded:
        nodal = self._nodal
        bands = np.zeros((3, *nodal.is_fixed[0][self._box].shape))
        bands[1] = self._reaction(t)
        lines = bands.swapaxes(1, axis + 1)
        for step, weights in self._along(axis, t):
            lines[1] -= weights
            if abs(step) == 2:  # The third entry of a one-sided row takes the slot beyond the end.
                lines[2 * (step < 0)] += weights
            else:
                inside = slice(None) if nodal.cyclic[axis] else slice(step < 0, -(step > 0) or None)
                lines[1 + step, inside] += weights[inside]
        shape = bands.shape[1:]
        for other in (k for k in range(nodal.dimension) if k != axis):
            first = bands.take([0], other + 1)
            if (abs(bands - first) <= _SAME_LINE * abs(first[1])).all():
                bands = first
        return Banded(bands, shape, axis, nodal.cyclic[axis])

    def patches(self, axis: int, t: float) -> Patches:
        nodal, box, found = self._nodal, self._box, list[tuple[Any, Any]]()
        fixed = nodal.expand(np.zeros(nodal.free.size), t)[0]
        for step, weights in self._along(axis, t):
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
        self._sparse = lru_cache(2)(lambda t: linearised(nodal, t, initial, t))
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
        return self._sparse(t)[name][0]

    def _patches(self, name: str, t: float) -> Patches:
        return [(..., self._sparse(t)[name][1].reshape(self.shape))]

    def __getitem__(self, name: str) -> Part:
        return self._parts[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)
