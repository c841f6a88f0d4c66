"""The result of a distributed solve: each rank holds its own block of it."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn, Self

from parabolix._solution import Solution, points_of
from parabolix.accuracy.estimate.error import Result
from parabolix.assembly.distributed import HIGHEST_DERIVATIVE
from parabolix.engine.results.distributed import DistributedGridSolution, refuse
from parabolix.engine.run import GridSolution
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.solvers.mpi.ranks import world


def _spread(run: GridSolution) -> DistributedGridSolution:
    assert isinstance(run, DistributedGridSolution)
    return run


def spread_alike(result: Result) -> Result:
    """With all levels of its extrapolation in the subdomains of the finest. It is collective."""
    quantity = result.quantity
    *coarser, finest = quantity.levels
    levels = [
        level.on(_spread(level.run).distributed_like(_spread(finest.run))) for level in coarser
    ]
    return result._replace(quantity=quantity.on([*levels, finest], quantity.gain))


@dataclass(frozen=True, eq=False, repr=False)
class DistributedSolution(Solution):
    """A `Solution` spread over the ranks of an MPI run.

    Calling it and `gather` are collective: every rank makes the same call. So is the `error` of
    a derivative or of a saved time. The rest is local.
    """

    @property
    def rank(self) -> int:
        """The number of this rank, from 0."""
        return world().rank

    @property
    def ranks(self) -> int:
        """How many share the solution."""
        return world().size

    @cached_property
    def _local(self) -> Solution:
        quantity = self._result.quantity.mapped(lambda level: level.on(_spread(level.run).local))
        return Solution(Result(quantity))

    @cached_property
    def error(self) -> float | None:
        """The estimated largest error on the region; None without `tol`."""
        if self._result.estimate is None or self._result.known_error is not None:
            return Solution(self._result).error
        with world().guard():
            self._check_same_question("error")
            return Solution(self._result).error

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
        """Every rank gives the same points, and gets all the values."""
        with world().guard():
            points = points_of(self.problem, coordinates)
            self._check_same_question([(x.shape, zlib.crc32(x.tobytes())) for x in points])
            return super().__call__(*points)

    def _check_same_question(self, question: Any) -> None:
        asked = (question, str(self._result.quantity.derivatives), self.time)
        if any(theirs != asked for theirs in world().share(asked)):
            raise ProblemError(
                "The ranks asked a distributed solution for different values. Give all the "
                "points on every rank, or read `local_values`."
            )

    def gather(self) -> Solution | None:
        """The whole solution, as an ordinary `Solution`, on rank 0; None on the other ranks.

        Any further solve that it needs, as for a derivative by a parameter, runs on rank 0 alone.
        """
        quantity, estimate, known_error = self._result
        by_request: dict[int, GridSolution] = {}

        def whole(run: GridSolution) -> GridSolution:
            if id(run.request) not in by_request:
                by_request[id(run.request)] = _spread(run).gathered()
            return by_request[id(run.request)]

        with world().guard():
            self._check_same_question("gather")
            quantity = quantity.mapped(lambda level: level.on(whole(level.run)))
            if estimate is not None:
                pairs = [(k, whole(one), whole(other)) for k, one, other in estimate.pairs]
                estimate = estimate._replace(runs=list(map(whole, estimate.runs)), pairs=pairs)
        return None if world().rank else Solution(Result(quantity, estimate, known_error))

    def integral(self, weight: Any = 1) -> NoReturn:
        refuse("An integral")

    def gradient(self, *coordinates: Any, weights: Any = None) -> NoReturn:
        refuse("A gradient")

    def plot(self, ax: Any = None, **options: Any) -> NoReturn:
        refuse("Plotting")

    def to_xarray(self) -> NoReturn:
        refuse("An xarray")

    def __reduce__(self) -> NoReturn:
        refuse("Pickling")

    def __repr__(self) -> str:
        # Printing must not be collective, so it shows only an error that is already known.
        whole = Solution(self._result._replace(estimate=None))
        return f"{repr(whole)[:-1]}, rank {self.rank} of {self.ranks}>"
