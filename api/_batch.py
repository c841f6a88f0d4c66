"""`Batch`: the solutions for arrays of parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, SupportsIndex, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sympy.core.function import AppliedUndef, UndefinedFunction

from parabolix._gradient import Gradient, gradient_of_each
from parabolix._labelled import stacked
from parabolix._plots import axes_or_new
from parabolix._solution import (
    Solution,
    differentiated,
    for_control,
    for_unknown,
    in_original_variables,
    points_of,
)
from parabolix.accuracy.estimate.error import Result
from parabolix.engine.results.extrapolation import Extrapolation
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array, Integers
from parabolix.symbolic.binding.batch import groups, naming
from parabolix.symbolic.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from sympy import Expr


class MemberGroup(NamedTuple):
    """Members whose results lie in the same arrays, and their places in the batch."""

    places: Integers
    result: Result

    @classmethod
    def of(cls, result: Result) -> MemberGroup:
        places = result.quantity.members.places
        assert places is not None
        return cls(places, result)


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """What `solve` gives for arrays of parameters: a `Solution` whose results gain a leading axis.

    `batch[i]` is one member, and a slice or an array of indices gives a smaller batch. Where
    members have grids of different sizes, as they may under `tol`, `nodes` and `values` hold one
    array for each member. For a system, `batch[u]` is the batch for one unknown.
    """

    _pieces: Sequence[MemberGroup]

    @property
    def problem(self) -> Problem:
        """What the members solve."""
        return self._pieces[0].result.quantity.problem

    @cached_property
    def _index(self) -> Integers:
        """The piece and the row of each member."""
        index = np.empty((sum(piece.places.size for piece in self._pieces), 2), np.int64)
        for k, (places, _) in enumerate(self._pieces):
            index[places, 0], index[places, 1] = k, np.arange(places.size)
        return index

    @cached_property
    def _solutions(self) -> dict[int, Solution]:
        return {}

    def __len__(self) -> int:
        return len(self._index)

    def __iter__(self) -> Iterator[Solution]:
        return (self[member] for member in range(len(self)))

    @overload
    def __getitem__(self, member: slice | Sequence[int] | NDArray[Any] | str) -> Batch: ...  # type: ignore[overload-overlap]

    @overload
    def __getitem__(self, member: SupportsIndex) -> Solution: ...

    @overload
    def __getitem__(self, member: Expr | UndefinedFunction) -> Batch: ...

    def __getitem__(self, member: Any) -> Solution | Batch:
        if isinstance(member, str | AppliedUndef | UndefinedFunction):
            return Batch(
                [MemberGroup(places, for_unknown(each, member)) for places, each in self._pieces]
            )
        if isinstance(member, slice) or np.ndim(member):
            chosen = self._index[member if isinstance(member, slice) else np.asarray(member)]
            if chosen.ndim != 2 or not chosen.size:
                raise ProblemError("A smaller batch needs a flat array of at least one index.")
            pieces = (
                (places, self._pieces[chosen[places[0], 0]]) for places in groups(chosen[:, 0])
            )
            return Batch(
                [
                    MemberGroup(some, piece.result.take(chosen[some, 1]))
                    for places, piece in pieces
                    for some in ([places] if piece.places.size > 1 else places[:, None])
                ]
            )
        member = range(len(self))[member]
        if member not in self._solutions:
            piece, row = self._index[member].tolist()
            self._solutions[member] = Solution(self._pieces[piece].result.take([row]))
        return self._solutions[member]

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, (self._pieces,)

    def diff(self, *symbols: Any) -> Batch:
        """As `Solution.diff`."""
        return Batch(
            [MemberGroup(places, differentiated(each, symbols)) for places, each in self._pieces]
        )

    def control(self, symbol: Any) -> Batch:
        """As `Solution.control`."""
        return Batch(
            [MemberGroup(places, for_control(each, symbol)) for places, each in self._pieces]
        )

    def integral(self, weight: Any = 1) -> Array:
        """Each member's `Solution.integral`."""
        return self._complete(
            np.full(len(self), np.nan), lambda member: self[member].integral(weight)
        )

    def at(self, t: float) -> Batch:
        """As `Solution.at`."""
        pieces = []
        for places, result in self._pieces:
            slots = result.quantity.slots_at(t)
            for rows in groups(slots):
                some = result if rows.size == places.size else result.take(rows)
                pieces.append(MemberGroup(places[rows], some.at(int(slots[rows[0]]))))
        return Batch(pieces)

    @property
    def original(self) -> Batch:
        """As `Solution.original`."""
        return Batch(
            [MemberGroup(places, in_original_variables(each)) for places, each in self._pieces]
        )

    def __call__(self, *coordinates: ArrayLike) -> Array:
        """Every member at the same points."""
        points = np.broadcast_arrays(*points_of(self.problem, coordinates))
        return self.each(*(np.broadcast_to(x, (len(self), *x.shape)) for x in points))

    def _complete(self, found: Array, read: Callable[[int], Any]) -> Array:
        """Reads members alone where together they gave NaN, which also explains an error."""
        for member in np.flatnonzero(
            ~np.isfinite(found.reshape(len(found), -1)).all(axis=1)
        ).tolist():
            with naming(member):
                found[member] = read(member)
        return found

    def each(self, *coordinates: ArrayLike) -> Array:
        """Every member at its own points: the first axis of the coordinates runs over members."""
        points = np.broadcast_arrays(*points_of(self.problem, coordinates))
        if points[0].shape[:1] != (len(self),):
            raise ProblemError(
                f"each() needs coordinates whose first axis has the batch's length, {len(self)}; "
                f"got the shape {points[0].shape}."
            )
        found = np.full(points[0].shape, np.nan)
        if not found.size:
            return found
        rows, first = found.reshape(len(self), -1), points[0].reshape(len(self), -1)
        for places, (quantity, _, _) in self._pieces:
            if places.size > 1:
                x = first[places]
                rows[places] = np.where(quantity.covers(x), quantity.evaluate([x]), np.nan)
        return self._complete(found, lambda member: self[member](*(x[member] for x in points)))

    def gradient(self, *coordinates: ArrayLike) -> Gradient:
        """`Solution.gradient` of every member at its own points, which are given as for `each`."""
        points = np.broadcast_arrays(*points_of(self.problem, coordinates))
        if points[0].shape[:1] != (len(self),) or not points[0].size:
            raise ProblemError(
                "gradient() needs coordinates whose first axis has the batch's length, "
                f"{len(self)}; got the shape {points[0].shape}."
            )
        self.each(*points)  # It refuses a point at which there is no value.
        pieces = [(places, result.quantity) for places, result in self._pieces]
        return gradient_of_each(pieces, lambda member: self[member]._result.quantity, points)

    @cached_property
    def error(self) -> Array | None:
        """Each member's `Solution.error`."""
        if self._pieces[0].result.estimate is None:
            return None
        errors = np.full(len(self), np.nan)
        for places, result in self._pieces:
            errors[places] = result.error() if places.size > 1 else np.nan
        return self._complete(errors, lambda member: self[member].error)

    @property
    def time(self) -> Array:
        """Each member's `Solution.time`."""
        times = np.empty(len(self))
        for places, result in self._pieces:
            times[places] = np.ravel(result.quantity.time)
        return times + np.inf if self.problem.form.is_steady else times

    def _gathered(
        self, read: Callable[[Extrapolation], Array], alone: Callable[[Solution], Array]
    ) -> Any:
        arrays = np.empty(len(self), object)
        for places, result in self._pieces:
            together = read(result.quantity) if places.size > 1 else [np.array(np.nan)]
            for member, array in zip(places.tolist(), together, strict=True):
                with naming(member):
                    arrays[member] = array if np.isfinite(array).all() else alone(self[member])
        return np.array(list(arrays)) if len({array.shape for array in arrays}) == 1 else arrays

    @cached_property
    def nodes(self) -> tuple[Any, ...]:
        """For each axis, every member's nodes."""

        def along(k: int) -> Any:
            return self._gathered(lambda quantity: quantity.nodes(k), lambda alone: alone.nodes[k])

        return tuple(map(along, range(len(self.problem.domain))))

    @cached_property
    def values(self) -> Any:
        """Every member's values on its own nodes."""
        return self._gathered(Extrapolation.values, lambda alone: alone.values)

    def to_xarray(self) -> Any:
        """Every member's `Solution.to_xarray`, along a first dimension named "member".

        The parameters that vary, and `error`, are coordinates along it. Where members differ in
        their nodes of x, the dimension is `x_index`, the coordinate x has a row for each member,
        and short rows end in NaN.
        """
        return stacked(list(self))

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draws every member of a 1-D batch on the same axes, and returns those."""
        if len(self.problem.domain) > 1:
            raise ProblemError("In several dimensions, plot one member: batch[i].plot().")
        ax = axes_or_new(ax)
        for member in self:
            member.plot(ax, **options)
        return ax

    def __repr__(self) -> str:
        return f"<Batch of {len(self)} solutions, the first {self[0]!r}>"


def pieces_of(solved: Solution | Batch) -> Sequence[MemberGroup]:
    if isinstance(solved, Batch):
        return solved._pieces
    return [MemberGroup(np.zeros(1, np.int64), solved._result)]
