"""The options of one call, as the user knows them: where each stands, and which have failed."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, TypeVar

import numpy as np

import parabolix as pb
from parabolix.finance.instruments._numbers import Indices, Labels, Numbers, position, warn

OnError = Literal["raise", "nan"]
Place = int | tuple[int, ...]
"""An index into the user's arrays."""
Result = TypeVar("Result")

_MOST_LISTED = 10


class FailureWarning(pb.AccuracyWarning):
    """Some options failed under `on_error="nan"`. `reasons` maps the index of each to its cause."""

    reasons: Mapping[Place, str]


class OptionRows:
    """Members are counted in the flattened order of `shape`. Of `labels`, the first fit serves."""

    def __init__(
        self, shape: tuple[int, ...], *labels: Labels | None, on_error: OnError = "raise"
    ) -> None:
        if on_error not in ("raise", "nan"):
            raise pb.ProblemError(f'on_error must be "raise" or "nan"; got {on_error!r}.')
        self.shape, self.size, self.on_error = shape, math.prod(shape), on_error
        self.labels = None
        if len(shape) == 1:
            self.labels = next((x for x in labels if x and len(x.index) == self.size), None)
        self.failed: dict[int, str] = {}

    def flat(self, numbers: Numbers) -> Any:
        return np.broadcast_to(numbers, self.shape).ravel()

    def position(self, member: int) -> str:
        return position(member, self.shape, self.labels)

    def sound(self, members: Indices | None = None) -> Indices:
        """The members, among these or among all, that have not failed."""
        members = np.arange(self.size) if members is None else members
        return members[~np.isin(members, list(self.failed))] if self.failed else members

    def without(self, members: Container[int], on_error: OnError) -> OptionRows:
        """A copy in which these members do not count as failed."""
        copy = OptionRows(self.shape, self.labels, on_error=on_error)
        copy.failed = {k: reason for k, reason in self.failed.items() if k not in members}
        return copy

    def fail(self, member: int, error: pb.ProblemError | pb.SolverError) -> None:
        """The error's message must already name the place."""
        if member in self.failed:
            return
        if self.on_error == "raise":
            error.member = member if self.shape else None
            raise error
        self.failed[member] = str(error)

    def require(self, good: Any, message: str, *shown: Numbers) -> None:
        """Fails each member that is not good. `{at}` in the message stands for its place."""
        if good is True or np.all(good):
            return
        columns = [self.flat(numbers) for numbers in shown]
        for member in np.flatnonzero(~self.flat(good)).tolist():
            text = message.format(*(x[member] for x in columns), at=self.position(member))
            self.fail(member, pb.ProblemError(text))

    @contextmanager
    def located(self, members: Indices) -> Iterator[None]:
        """Makes an error from work on some members name its place in the user's own arrays."""
        try:
            yield
        except (pb.ProblemError, pb.SolverError) as error:
            if self.shape and (error.member is not None or len(members) == 1):
                cause = str(error) if error.member is None else str(error).partition(": ")[2]
                error.member = int(members[error.member or 0])
                error.args = (f"The option{self.position(error.member)}: {cause}",)
            raise

    def attempts(self, members: Indices, work: Callable[[Indices], Result]) -> Iterator[Result]:
        """The work on all the members at once, or else on groups of those for which it succeeds."""
        if not members.size:
            return
        try:
            with self.located(members):
                result = work(members)
        except (pb.ProblemError, pb.SolverError) as error:
            if self.on_error == "raise":
                raise
            if error.member is not None or members.size == 1:
                self.fail(error.member or 0, error)
        else:
            yield result
            return
        # In halves, so that each further failure wastes less work.
        for half in np.array_split(self.sound(members), 2):
            yield from self.attempts(half, work)

    @property
    def reasons(self) -> dict[Place, str]:
        def place(member: int) -> Place:
            index = tuple(map(int, np.unravel_index(member, self.shape)))
            return index if len(index) > 1 else member

        return {place(member): reason for member, reason in sorted(self.failed.items())}

    def warn(self, outcome: str = "NaN") -> None:
        if not self.failed:
            return
        reasons = self.reasons
        lines = [f"{len(reasons)} of {self.size} options failed, and are {outcome}:"]
        lines += list(reasons.values())[:_MOST_LISTED]
        if len(reasons) > _MOST_LISTED:
            lines.append(f"... and {len(reasons) - _MOST_LISTED} more, in this warning's .reasons.")
        warning = FailureWarning("\n  ".join(lines))
        warning.reasons = reasons
        warn(warning)
