"""The result of a distributed solve: each rank holds its own block of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn, Self

import numpy as np

from parabolix._solution import Solution
from parabolix.accuracy.error import Result
from parabolix.assembly.blocks import HIGHEST_DERIVATIVE, Block
from parabolix.engine.distributed import refuse
from parabolix.engine.level import Level
from parabolix.engine.request import Request
from parabolix.engine.run import SystemRun
from parabolix.errors import ProblemError
from parabolix.operators.compilation import Array
from parabolix.solvers.petsc.ranks import world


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
        run = self._result.quantity.finest.run
        assert isinstance(run, SystemRun) and isinstance(run.system, Block)
        return run.system

    @property
    def _local(self) -> Solution:
        return Solution(self._result)

    @property
    def nodes(self) -> tuple[Array, ...]:
        """The nodes of the whole grid along each axis."""
        return tuple(
            np.sort(self._result.quantity.own(k, x)) for k, x in enumerate(self._system.whole_nodes)
        )

    @property
    def values(self) -> NoReturn:
        refuse("This rank has only `local_values`. The array `values` over the whole grid")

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

    def diff(self, *symbols: Any) -> Self:
        """A derivative by space, up to the second along each axis."""
        found = super().diff(*symbols)
        derivatives = found._result.quantity.derivatives
        for symbol in derivatives:
            if symbol not in self.problem.form.space:
                refuse(f"The derivative by {symbol}")
            if derivatives.count(symbol) > HIGHEST_DERIVATIVE:
                refuse(f"A derivative by {symbol} beyond the second")
        return found

    def __call__(self, *coordinates: Any) -> Any:
        ranks = world()
        with ranks.guard():
            points = self._broadcast(coordinates)
            fingerprint = hash(tuple(np.nan_to_num(np.ravel(points)).tolist()))
            asked = (
                fingerprint,
                points[0].shape,
                str(self._result.quantity.derivatives),
                self.time,
            )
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
        solved = self._result.quantity.solved_coordinates(points, self.time)
        for k, (axis, share) in enumerate(zip(system.whole_axes, system.shares, strict=True)):
            x, low, high = np.asarray(solved[k]), axis.nodes[0], axis.nodes[-1]
            beyond = np.isfinite(x) & ((x < low) | (x > high))
            if axis.cyclic and beyond.any():
                with np.errstate(invalid="ignore"):
                    x = np.where(beyond, low + (x - low) % (high - low), x)
                points[k] = np.where(beyond, self._result.quantity.own(k, x), points[k])
            mine &= share.covers(x)
        return points, mine

    def gather(self) -> Solution | None:
        """The whole solution, as an ordinary `Solution`, on rank 0; None on the other ranks.

        Any further solve that it needs, as for a derivative by a parameter, runs on rank 0 alone.
        """
        quantity = self._result.quantity
        with world().guard():
            levels = [_gathered(level) for level in quantity.levels]
        return None if world().rank else Solution(Result(quantity.on(levels, quantity.gain)))

    def plot(self, ax: Any = None, **options: Any) -> NoReturn:
        refuse("Plotting")

    def to_xarray(self) -> NoReturn:
        refuse("An xarray")

    def __reduce__(self) -> NoReturn:
        refuse("Pickling")

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, rank {self.rank} of {self.ranks}>"


def _gathered(level: Level) -> Level:
    """Only that of rank 0 holds anything."""
    run, states = level.run, []
    assert isinstance(run, SystemRun) and isinstance(run.system, Block)
    system, own = run.system, tuple(share.own for share in run.system.shares)
    place = tuple(slice(share.start, share.stop) for share in system.shares)
    for u in run.states:
        pieces = world().collect((place, u.reshape(system.shape)[own]))
        whole = np.empty([axis.size for axis in system.whole_axes] if pieces else 0)
        for where, piece in pieces:
            whole[where] = piece
        states.append(whole.ravel())
    return level.on(SystemRun(Request(**vars(run.request)), states, run.statistics()))
