"""Moving the values on a grid from the boxes that the ranks have to the boxes that they want."""

from __future__ import annotations

from typing import Any

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.solvers.mpi.ranks import Ranks
from parabolix.solvers.petsc.library import calling, check_index_range, library

Box = tuple[slice, ...]
"""A range of indices along each axis, with explicit limits."""


def within(inner: Box, outer: Box) -> Box:
    """`inner` as an index into an array over `outer`."""
    pairs = zip(inner, outer, strict=True)
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)


def _overlap(one: Any, other: Any) -> Any:
    """The overlap of boxes, as arrays whose last axes are the grid's axis and (start, stop)."""
    start = np.maximum(one[..., 0], other[..., 0])
    return np.stack([start, np.minimum(one[..., 1], other[..., 1]).clip(start)], axis=-1)


def _sizes(limits: Any) -> Any:
    return (limits[..., 1] - limits[..., 0]).prod(axis=-1)


def _box(limits: Any) -> Box:
    return tuple(slice(*pair) for pair in limits.tolist())


def redistribute(values: Array, held: Box, wanted: Box, ranks: Ranks) -> Array:
    """From `values` over `held` to a new array over `wanted`. It is collective.

    The ranks' `held` boxes tile the grid. Only what changes hands goes through PETSc.
    """
    mine = [[(part.start, part.stop) for part in box] for box in (held, wanted)]
    all_held, all_wanted = np.array(ranks.share(mine)).swapaxes(0, 1)

    def parcels(sender: int) -> Any:
        """What it sends to each rank, in this order."""
        limits = _overlap(all_held[sender], all_wanted)
        limits[sender] = 0
        return limits

    outgoing, incoming = parcels(ranks.rank), _overlap(all_held, all_wanted[ranks.rank])
    result = np.empty([part.stop - part.start for part in wanted])
    kept = _box(incoming[ranks.rank])
    result[within(kept, wanted)] = values[within(kept, held)]
    senders = [k for k in np.flatnonzero(_sizes(incoming)).tolist() if k != ranks.rank]
    sent = [values[within(_box(each), held)].ravel() for each in outgoing[_sizes(outgoing) > 0]]
    places = {
        k: _sizes(parcels(k))[: ranks.rank].sum() + np.arange(_sizes(incoming[k])) for k in senders
    }
    received = _fetch(np.concatenate([[], *sent]), places, ranks)
    for sender in senders:
        target = result[within(_box(incoming[sender]), wanted)]
        target[...], received = (
            received[: target.size].reshape(target.shape),
            received[target.size :],
        )
    return result


def _fetch(offered: Array, places: dict[int, Any], ranks: Ranks) -> Array:
    """For each rank in `places`, these entries of what it has `offered`."""
    petsc, counts = library(), ranks.share(offered.size)
    check_index_range(sum(counts))
    starts = np.cumsum([0, *counts])
    numbers = np.concatenate([[], *(starts[k] + each for k, each in places.items())])
    with calling(), ranks.together():
        source = petsc.Vec().createMPI((offered.size, sum(counts)), comm=ranks.comm)
        source.array_w[:] = offered
        target = petsc.Vec().createSeq(numbers.size, comm=petsc.COMM_SELF)
        picks = petsc.IS().createGeneral(numbers.astype(petsc.IntType), comm=petsc.COMM_SELF)
        scatter = petsc.Scatter().create(source, picks, target, None)
        scatter.scatter(source, target)
        received = np.array(target.array_r)
        for created in (scatter, picks, target, source):
            created.destroy()
    return received
