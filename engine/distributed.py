"""One solve shared among the ranks of an MPI run."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from parabolix.assembly.discretization import Discretization
from parabolix.assembly.distributed import HALO, BlockDiscretization, assemble_block, share_out
from parabolix.assembly.linear.discretization import build_axes
from parabolix.engine.growth import check_growth
from parabolix.engine.method import select_method
from parabolix.engine.request import Request
from parabolix.engine.results.distributed import DistributedGridSolution, Marched, subdomain_of
from parabolix.engine.run import run_system
from parabolix.engine.settings import Settings
from parabolix.errors import ProblemError, TooCoarseError
from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.mpi.blocks import BlockBackend
from parabolix.solvers.mpi.ranks import world
from parabolix.solvers.petsc.backend import PETSc
from parabolix.solvers.petsc.library import launched_ranks, library
from parabolix.solvers.petsc.settings import asks_for_krylov
from parabolix.symbolic.form import Form
from parabolix.timestepping.intervals import TimeInterval, intervals_of
from parabolix.timestepping.march import Observers
from parabolix.timestepping.method import Method
from parabolix.timestepping.schemes import adi
from parabolix.timestepping.stability import largest_step

_WORTH_SHARING = 20_000
"""On fewer nodes one process takes a step in less time than ranks need for their exchanges."""
_SMALLEST_BLOCK = 200
"""Fewer nodes for each rank may not be enough to cut the grid at all."""


def is_distributed(backend: Any) -> bool:
    """Whether this backend shares a solve among ranks. It speaks up if work would be repeated."""
    launched = launched_ranks()
    if not isinstance(backend, PETSc):
        if launched > 1:
            warnings.warn(
                f"This backend is not distributed: each of the {launched} ranks solves the whole "
                'of its problem. Pass backend="petsc" to share one problem among them.',
                stacklevel=3,
            )
        return False
    size = library().COMM_WORLD.getSize()
    if backend.distributed and size == 1 and launched > 1:
        raise ProblemError(
            f"The launcher started {launched} ranks, but PETSc sees only one: it was built without "
            "MPI, or for another MPI than this launcher's. Use the mpiexec that belongs to it, or "
            "build it again with `make petsc`. Or pass PETSc(distributed=False) to give each rank "
            "its own problem."
        )
    return backend.distributed and size > 1


def check_distributable(form: Form, settings: Settings) -> None:
    """Refuses, before any grid is built, what the blocks of the ranks cannot solve."""
    assert isinstance(settings.backend, PETSc)
    with closing(BlockBackend(settings.backend, world())) as backend:
        select_method(form, settings._replace(backend=backend))


def check_same_everywhere(mine: Mapping[str, Any]) -> None:
    """Blocks of different problems would fit together into a wrong answer."""
    everyone = world().share(mine)
    for name in mine:
        if any(theirs.get(name) != everyone[0].get(name) for theirs in everyone):
            raise ProblemError(
                f"The ranks differ in their {name}, but they share one solve and must all ask "
                "for the same. Pass PETSc(distributed=False) to give each its own problem."
            )


def run_distributed(request: Request) -> DistributedGridSolution:
    """Every rank calls this with the same request, inside the guard of `world`."""
    check_same_everywhere(_summary(request))
    try:
        run = _on_blocks(request)
    except TooCoarseError as error:  # As the other ranks will raise it.
        raise ProblemError(*error.args) from None
    check_growth(run.local)
    return run


def run_trial(request: Request) -> DistributedGridSolution:
    """`run_distributed` for a search, whose first grids are tiny and may prove too coarse."""
    ranks, nodes = world(), math.prod(mesh.nodes.size for mesh in request.meshes)
    check_same_everywhere(_summary(request))
    with ranks.attempt():
        is_small = nodes < max(_WORTH_SHARING, _SMALLEST_BLOCK * ranks.size)
        return _on_rank_zero(request) if is_small else _on_blocks(request)


def _summary(request: Request) -> dict[str, Any]:
    form, settings, members = request.problem.form, request.settings, request.schedule.members
    plan = request.plan()
    return {
        "problem": str((form.rates, form.data, form.ends, form.limits, form.events)),
        "parameters": dict(zip(members.names, members.numbers[0].tolist(), strict=True)),
        # Rounded, as processors of different kinds may place nodes a last digit apart.
        "grid": [(x.size, f"{np.abs(x).sum():.9g}") for x, _ in request.meshes],
        "time steps": str((plan.time_intervals.tolist(), plan.given.tolist())),
        "methods": repr((settings.scheme, settings.obstacle_method, settings.options)),
    }


def _on_blocks(request: Request) -> DistributedGridSolution:
    assert isinstance(request.settings.backend, PETSc)
    backend = BlockBackend(request.settings.backend, world())
    try:
        settings = request.settings._replace(backend=backend)
        own = _BlockRequest(
            request.problem, request.schedule, request.meshes, request.steps, settings
        )
        block, time_intervals = own.prepare()
        assert isinstance(block, BlockDiscretization)
        observers = Observers(at_step=lambda step, u: backend.fill_halo(u))
        run = run_system(own, (block, time_intervals), observers, partial(_central_line, block))
    finally:
        backend.close()
    shares, axes = block.shares, block.whole_axes
    unknowns = tuple(slice(share.start, share.stop) for share in shares)
    states = [u.reshape(block.shape)[tuple(share.own for share in shares)] for u in run.states]
    values = [run.values(slot)[0][block.own_nodes] for slot in range(len(states))]
    # Ranks whose coefficients move at different times count different factorisations.
    statistics = world().share(run.statistics())[0]
    method = replace(run.method, backend=request.settings.backend)
    marched = Marched(request, method, axes, block.whole_open_ends, statistics, unknowns, states)
    nodes = tuple(share.nodes for share in shares)
    del run, block  # The system's vectors make room for the result.
    return DistributedGridSolution(marched, subdomain_of(axes, nodes), nodes, values)


def _central_line(block: BlockDiscretization, lines: Banded) -> Array:
    """The bands along the central line of the whole grid, from the ranks that own its pieces."""
    axis, shares = lines.axis, block.shares
    place, is_crossed = [], True
    for others in (shares[:axis], shares[axis + 1 :]):
        sizes, flat = [share.cuts[-1] for share in others], 0
        centre = map(int, np.unravel_index(math.prod(sizes) // 2, sizes))
        for share, i in zip(others, centre, strict=True):
            is_crossed &= share.start <= i < share.stop
            flat = flat * share.held.size + share.own.start + i - share.start
        place.append(flat)
    bands = np.broadcast_to(lines.packed, (3, *lines.layout))
    piece = bands[:, place[0], shares[axis].own, place[1]] if is_crossed else np.empty((3, 0))
    return np.concatenate(world().share(piece), axis=1)


def _on_rank_zero(request: Request) -> DistributedGridSolution:
    """The others wait, and then take a slab of the result each."""
    ranks, settings = world(), request.settings
    assert isinstance(settings.backend, PETSc)
    _, open_ends, times = request.lay_out()
    axes = build_axes(open_ends, settings.options.convection, times)
    unknowns = nodes = (slice(0, 0),) * len(axes)
    states = values = [np.empty((0,) * len(axes))] * len(request.schedule.output_times)
    statistics = method = None
    if ranks.rank == 0:
        is_adi = isinstance(settings.scheme, adi.ADI | None)
        is_direct = is_adi and not asks_for_krylov(settings.backend)
        run = run_system(request.with_settings(backend=Compiled()) if is_direct else request)
        unknowns = tuple(slice(0, axis.size) for axis in axes)
        nodes = tuple(slice(0, axis.nodes.size) for axis in axes)
        states = [u.reshape(run.system.shape) for u in run.states]
        values, statistics = [run.values(k)[0] for k in range(len(states))], run.statistics()
        method = run.method
    method, statistics = ranks.share((method, statistics))[0]
    marched = Marched(request, method, axes, open_ends, statistics, unknowns, states)
    slab = [slice(0, axis.nodes.size) for axis in axes]
    slab[0] = slice(*(slab[0].stop * (ranks.rank + k) // ranks.size for k in (0, 1)))
    return DistributedGridSolution(marched, subdomain_of(axes, tuple(slab)), nodes, values)


@dataclass
class _BlockRequest(Request):
    @np.errstate(all="ignore")
    def prepare(self, method: Method | None = None) -> tuple[Discretization, list[TimeInterval]]:
        time_intervals, system = intervals_of(self.plan()), self._block()
        # The march would allow a longer step on the word of an eigenvalue, here only a block's.
        if largest_step(time_intervals) * system.growth >= 1:
            raise TooCoarseError(
                f"A step of {largest_step(time_intervals):.4g} may be unstable for a reaction "
                "that grows "
                f"this fast. Take at least {math.ceil(2 * system.growth * system.timeline.span)} "
                "equal steps."
            )
        return system, time_intervals

    def _block(self) -> BlockDiscretization:
        backend, options, ranks = self.settings.backend, self.settings.options, world()
        assert isinstance(backend, BlockBackend)
        dates, open_ends, times = self.lay_out()
        axes = build_axes(open_ends, options.convection, times)
        shares = share_out(self.problem.form, axes, ranks.rank, ranks.size)
        backend.place(shares, HALO)
        return assemble_block(axes, shares, open_ends, dates, times, options, backend.fill_halo)
