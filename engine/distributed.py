"""One solve shared among the ranks of an MPI run."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from parabolix.assembly.blocks import HALO, Block, assemble_block, share_out
from parabolix.assembly.discretization import Discretization, build_axes
from parabolix.engine.request import Request
from parabolix.engine.run import SystemRun, run_system
from parabolix.errors import ProblemError
from parabolix.solvers import obstacle
from parabolix.solvers.petsc.backend import PETSc, PETScVI
from parabolix.solvers.petsc.blocks import BlockBackend
from parabolix.solvers.petsc.library import launched_ranks, library
from parabolix.solvers.petsc.ranks import world
from parabolix.timestepping import adi
from parabolix.timestepping.imex import IMEX
from parabolix.timestepping.schedule import Leg, legs_of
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


def refuse(what: str) -> NoReturn:
    raise ProblemError(
        f"{what} is not distributed. Call gather() on every rank, and use the solution that it "
        "returns on rank 0."
    )


@dataclass
class _Finished(Request):
    """It refuses to be run again, which every rank would do whole."""

    def plan(self) -> NoReturn:
        refuse("A result that needs a further solve, such as a value beyond a transparent end,")


def run_distributed(request: Request) -> SystemRun:
    """Every rank calls this with the same request, inside the guard of `world`."""
    assert isinstance(request.settings.backend, PETSc)
    backend = BlockBackend(request.settings.backend, world())
    try:
        _check_distributable(request)
        own = _BlockRequest(**vars(request)).with_settings(backend=backend)
        run = run_system(own, at_step=lambda system, step, u: backend.fill_halo(u))
    finally:
        backend.close()
    run.request = _Finished(**vars(request))
    return run


def _check_distributable(request: Request) -> None:
    form, scheme, method = request.problem.form, request.settings.scheme, request.settings.method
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
    @np.errstate(all="ignore")
    def prepare(self) -> tuple[Discretization, list[Leg]]:
        legs, system = legs_of(self.plan()), self._block()
        # The march would allow a longer step on the word of an eigenvalue, here only a block's.
        if largest_step(legs) * system.growth >= 1:
            raise ProblemError(
                f"A step of {largest_step(legs):.4g} may be unstable for a reaction that grows "
                f"this fast. Take at least {math.ceil(2 * system.growth * system.timeline.span)} "
                "equal steps."
            )
        return system, legs

    def _block(self) -> Block:
        backend, options, ranks = self.settings.backend, self.settings.options, world()
        assert isinstance(backend, BlockBackend)
        dates, open_ends, times = self.lay_out()
        axes = build_axes(open_ends, options.convection, times)
        self._check_same_everywhere([axis.nodes for axis in axes])
        shares = share_out(self.problem.form, axes, ranks.rank, ranks.size)
        backend.place(shares, HALO)
        return assemble_block(axes, shares, open_ends, dates, times, options, backend.fill_halo)

    def _check_same_everywhere(self, nodes: list[Any]) -> None:
        """Blocks of different problems would fit together into a wrong answer."""
        form, settings, members = self.problem.form, self.settings, self.calendar.members
        mine = {
            "problem": str((form.rates, form.data, form.ends, form.obstacle, form.events)),
            "parameters": dict(zip(members.names, members.numbers[0].tolist(), strict=True)),
            # Rounded, as processors of different kinds may place nodes a last digit apart.
            "grid": [(x.size, f"{np.abs(x).sum():.9g}") for x in nodes],
            "time steps": str((self.plan().legs.tolist(), self.plan().given.tolist(), form.window)),
            "methods": repr((settings.scheme, settings.method, settings.options)),
        }
        everyone = world().share(mine)
        for name in mine:
            if any(theirs[name] != everyone[0][name] for theirs in everyone):
                raise ProblemError(
                    f"The ranks differ in their {name}, but they share one solve and must all ask "
                    "for the same. Pass PETSc(distributed=False) to give each its own problem."
                )
