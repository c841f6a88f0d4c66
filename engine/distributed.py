"""One solve shared among the ranks of an MPI run."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from parabolix._distributed_solution import DistributedSolution, Finished
from parabolix.assembly.blocks import HALO, Block, assemble_block, share_out
from parabolix.assembly.discretization import Discretization, build_axes, lay_out
from parabolix.engine.level import Level
from parabolix.engine.request import Request, Run
from parabolix.errors import ProblemError
from parabolix.grids.dates import Dates
from parabolix.solvers import obstacle
from parabolix.solvers.petsc.backend import PETSc, PETScVI
from parabolix.solvers.petsc.blocks import BlockBackend
from parabolix.solvers.petsc.library import launched_ranks, library
from parabolix.solvers.petsc.ranks import world
from parabolix.symbolic.bound import BoundProblem
from parabolix.timestepping import adi
from parabolix.timestepping.imex import IMEX
from parabolix.timestepping.schedule import Leg
from parabolix.timestepping.stability import largest_step
from parabolix.timestepping.theta import Theta

# Each of these takes a solve between any two products, and the solve refills the halo.
_SCHEMES = (Theta, IMEX, *adi.BUILT_IN)
_METHODS = (
    obstacle.Exact,
    obstacle.PolicyIteration,
    obstacle.Penalty,
    obstacle.IkonenToivanen,
    obstacle.ExplicitPayoff,
    PETScVI,
)
_ALONE = "Run on one process, or pass PETSc(distributed=False) to give each rank its own problem."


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


def solve_distributed(request: Request) -> DistributedSolution:
    """Every rank calls this with the same request."""
    assert isinstance(request.backend, PETSc)
    ranks = world()
    backend = BlockBackend(request.backend, ranks)
    options = replace(request.options, ranks=ranks.size)
    own = replace(_BlockRequest(**vars(request)), backend=backend, options=options)
    try:
        with ranks.guard():
            _check_distributable(request)
            run = own.run(lambda system, step, u: backend.fill_halo(u))
    finally:
        backend.close()
    run = Run(Finished(**vars(request)), run.states, run.statistics, run.system)
    return DistributedSolution(request.problem, [(1.0, Level(run, run.system.timeline.end))])


def _check_distributable(request: Request) -> None:
    form, scheme, method = request.problem.form, request.scheme, request.method
    if len(form.space) not in (2, 3):
        raise ProblemError(
            "Only problems in two or three dimensions are distributed; this one has "
            f"{len(form.space)}. {_ALONE}"
        )
    if form.rates.jumps:
        raise ProblemError(f"A jump integral is not distributed. {_ALONE}")
    for choice, known, what in (
        (scheme, _SCHEMES, "scheme"),
        (method, _METHODS, "obstacle method"),
    ):
        if choice is not None and type(choice) not in known:
            raise ProblemError(
                f"The {what} {choice!r} is not distributed. Those that are: "
                f"{', '.join(kind.__name__ for kind in known)}."
            )
    if isinstance(scheme, adi.ADI) and scheme.theta == 0:
        raise ProblemError("An ADI scheme with theta = 0 is not distributed. Use Theta(0).")


@dataclass
class _BlockRequest(Request):
    def prepare(self, dates: Dates | None = None) -> tuple[Discretization, list[Leg], list[float]]:
        system, legs, saved = super().prepare(dates)
        # The march would allow a longer step on the word of an eigenvalue, here only a block's.
        if largest_step(legs) * system.growth >= 1:
            raise ProblemError(
                f"A step of {largest_step(legs):.4g} may be unstable for a reaction that grows "
                f"this fast. Take at least {math.ceil(2 * system.growth * system.timeline.span)} "
                "equal steps."
            )
        return system, legs, saved

    def assemble(self, bound: BoundProblem, dates: Dates, count: int | None) -> Block:
        assert isinstance(self.backend, BlockBackend)
        ranks = world()
        open_ends, times = lay_out(bound, dates, self.options)
        axes = build_axes(open_ends, self.options.convection, times)
        self._check_same_everywhere([axis.nodes for axis in axes])
        shares = share_out(bound.form, axes, ranks.rank, ranks.size)
        self.backend.place(shares, HALO)
        return assemble_block(
            axes, shares, open_ends, dates, times, self.options, self.backend.fill_halo
        )

    def _check_same_everywhere(self, nodes: list[Any]) -> None:
        """Blocks of different problems would fit together into a wrong answer."""
        form, options = self.problem.form, self.options
        mine = {
            "problem": str((form.rates, form.data, form.ends, form.obstacle, form.events)),
            "parameters": {name: v for name, v in self.values.items() if isinstance(v, Real)},
            # Rounded, as processors of different kinds may place nodes a last digit apart.
            "grid": [(x.size, f"{np.abs(x).sum():.9g}") for x in nodes],
            "time steps": str((np.ravel(self.steps).tolist(), self.save, form.span, form.window)),
            "methods": repr((self.scheme, self.method, options.convection, options.averaging)),
        }
        everyone = world().share(mine)
        for name in mine:
            if any(theirs[name] != everyone[0][name] for theirs in everyone):
                raise ProblemError(
                    f"The ranks differ in their {name}, but they share one solve and must all ask "
                    "for the same. Pass PETSc(distributed=False) to give each its own problem."
                )
