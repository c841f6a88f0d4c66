"""The result of a distributed solve: each rank holds its own block of it."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, NoReturn

import numpy as np

from parabolix._solution import Solution
from parabolix.assembly.blocks import HIGHEST_DERIVATIVE, Block
from parabolix.engine.level import Level
from parabolix.engine.request import Request, Run
from parabolix.errors import ProblemError
from parabolix.grids.dates import Dates
from parabolix.operators.compilation import Array
from parabolix.solvers.petsc.ranks import world


def _refuse(what: str) -> NoReturn:
    raise ProblemError(
        f"{what} is not distributed. Call gather() on every rank, and use the solution that it "
        "returns on rank 0."
    )


@dataclass
class Finished(Request):
    """It refuses to be run again, which every rank would do whole."""

    def schedule(self, dates: Dates) -> NoReturn:
        _refuse("A result that needs a further solve, such as a value beyond a transparent end,")


@dataclass(frozen=True, eq=False, repr=False)
class DistributedSolution(Solution):
    """A `Solution` spread over the ranks of an MPI run.

    Calling it and `gather` are collective: every rank makes the same call. The rest is local.
    """

    @property
    def rank(self) -> int:
        return world().rank

    @property
    def ranks(self) -> int:
        return world().size

    @property
    def _system(self) -> Block:
        system = self._finest.run.system
        assert isinstance(system, Block)
        return system

    @property
    def _local(self) -> Solution:
        return Solution(**{field.name: getattr(self, field.name) for field in fields(Solution)})

    @property
    def nodes(self) -> tuple[Array, ...]:
        """The nodes of the whole grid along each axis."""
        return tuple(np.sort(self._own(k, x)) for k, x in enumerate(self._system.whole_nodes))

    @property
    def values(self) -> NoReturn:
        _refuse("This rank has only `local_values`. The array `values` over the whole grid")

    @property
    def block(self) -> tuple[slice, ...]:
        """Which of `nodes` this rank owns: a slice for each axis."""
        pairs = list(zip(self.nodes, self._local.nodes, strict=True))
        starts = [int(whole.searchsorted(own[0])) if own.size else 0 for whole, own in pairs]
        return tuple(slice(i, i + own.size) for i, (_, own) in zip(starts, pairs, strict=True))

    @property
    def local_values(self) -> Array:
        """An array over the nodes of `block`."""
        return self._local.values

    def diff(self, *symbols: Any) -> DistributedSolution:
        """A derivative by space, up to the second along each axis."""
        derivatives = self._local.diff(*symbols)._derivatives
        for symbol in derivatives:
            if symbol not in self.problem.form.space:
                _refuse(f"The derivative by {symbol}")
            if derivatives.count(symbol) > HIGHEST_DERIVATIVE:
                _refuse(f"A derivative by {symbol} beyond the second")
        return replace(self, _derivatives=derivatives)

    def __call__(self, *coordinates: Any) -> Any:
        ranks = world()
        with ranks.guard():
            points = self._broadcast(coordinates)
            fingerprint = hash(tuple(np.nan_to_num(np.ravel(points)).tolist()))
            asked = (fingerprint, points[0].shape, str(self._derivatives), self.time)
            points, mine = self._assign(points)
            answers = ranks.share((asked, mine, self._local(*(x[mine] for x in points))))
            if any(theirs != asked for theirs, _, _ in answers):
                raise ProblemError(
                    "The ranks asked a distributed solution for different values. Give all the "
                    "points on every rank, or read `local_values`."
                )
        result = np.full(mine.shape, np.nan)
        for _, theirs, values in answers:
            result[theirs] = values
        return result[()]

    def _broadcast(self, coordinates: tuple[Any, ...]) -> list[Array]:
        try:
            points = np.broadcast_arrays(*(np.asarray(x, dtype=float) for x in coordinates))
        except (TypeError, ValueError):
            points = ()
        if len(points) != len(self._system.shares):
            self._local(*coordinates)  # It knows what to say of malformed coordinates.
        return list(points)

    def _assign(self, points: list[Array]) -> tuple[list[Array], Any]:
        """The points, taken back into one period where an axis has one; and this rank's."""
        system, mine = self._system, np.ones(points[0].shape, bool)
        solved = self._solved_coordinates(points, self.time)
        for k, (axis, share) in enumerate(zip(system.whole_axes, system.shares, strict=True)):
            x, low, high = np.asarray(solved[k]), axis.nodes[0], axis.nodes[-1]
            beyond = np.isfinite(x) & ((x < low) | (x > high))
            if axis.cyclic and beyond.any():
                with np.errstate(invalid="ignore"):
                    x = np.where(beyond, low + (x - low) % (high - low), x)
                points[k] = np.where(beyond, self._own(k, x), points[k])
            mine &= share.covers(x)
        return points, mine

    def gather(self) -> Solution | None:
        """The whole solution, as an ordinary `Solution`, on rank 0; None on the other ranks.

        Any further solve that it needs, as for a derivative by a parameter, runs on rank 0 alone.
        """
        ranks, system, level = world(), self._system, self._finest
        run, own = level.run, tuple(share.own for share in system.shares)
        place = tuple(slice(share.start, share.stop) for share in system.shares)
        shape, states = tuple(axis.size for axis in system.whole_axes), {}
        with ranks.guard():
            for t, u in run.states.items():
                pieces = ranks.collect((place, u.reshape(system.shape)[own]))
                whole = np.empty(shape if pieces else 0)
                for where, piece in pieces:
                    whole[where] = piece
                states[t] = whole.ravel()
        if ranks.rank:
            return None
        request = Request(**vars(run.request))
        return replace(
            self._local, _levels=[(1.0, Level(Run(request, states, run.statistics), level.t))]
        )

    def plot(self, ax: Any = None, **options: Any) -> NoReturn:
        _refuse("Plotting")

    def to_xarray(self) -> NoReturn:
        _refuse("An xarray")

    def __reduce__(self) -> NoReturn:
        _refuse("Pickling")

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, rank {self.rank} of {self.ranks}>"
