"""The ranks of an MPI run: small exchanges among them, and failing together.

Every collective step begins with a roll call. A rank that has failed, or whose program has ended,
answers the next roll call with its message, so the others raise an error and do not wait for it.
"""

from __future__ import annotations

import atexit
import faulthandler
import os
import pickle
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from parabolix.errors import ProblemError, SolverError, TooCoarseError
from parabolix.solvers.petsc.library import explanation, library

_PATIENCE = 20
"""Seconds that a rank which failed inside a collective call waits for the others to fail too."""
_SHORT = 128
"""Words that each rank may send through the scatter that is kept, its length among them."""
_OWN_ERRORS = (TooCoarseError, ProblemError, SolverError)
_OUT_OF_STEP = (
    "The ranks are out of step. Every rank must make the same calls to solve() and to a "
    "distributed solution; only the printing belongs under `if rank == 0`."
)


class _Report(NamedTuple):
    message: str
    kind: type[Exception] = SolverError
    ended: bool = False
    may_go_on: bool = False
    """The rank has only left an `attempt`."""


class _FailedElsewhere(BaseException):
    """Passes every handler on its way out to `Ranks.guard`; it carries the `_Report`."""


class Ranks:
    def __init__(self) -> None:
        petsc = library()
        self.comm = petsc.COMM_WORLD
        self.rank: int = self.comm.getRank()
        self.size: int = self.comm.getSize()
        self._one_each = petsc.Vec().createMPI((1, self.size), comm=self.comm)
        self._short = petsc.Vec().createMPI((_SHORT, None), comm=self.comm)
        self._to_all, self._all_short = petsc.Scatter.toAll(self._short)
        self._farewell: str | None = None
        self._process = os.getpid()
        if self.size > 1:
            atexit.register(self._leave)

    def _exchange(self, item: Any, to_all: bool = True) -> list[Any]:
        """petsc4py has no messages of its own, so the bytes travel as a vector's entries."""
        # Six bytes make a whole number that a double holds exactly.
        data = pickle.dumps(item)
        padded = np.zeros((-(-len(data) // 6), 8), np.uint8)
        padded[:, :6] = np.frombuffer(data.ljust(6 * len(padded), b"\0"), np.uint8).reshape(-1, 6)
        words = padded.view("<i8").ravel()
        pieces = self._send_short(words) if to_all else None
        return [
            pickle.loads(piece.astype("<i8").view(np.uint8).reshape(-1, 8)[:, :6].tobytes())
            for piece in pieces or self._send(words, to_all)
        ]

    def _send_short(self, words: Any) -> list[Any] | None:
        """In one message, where a new scatter takes several. None if any rank has too many."""
        head = np.append(words.size, words[: _SHORT - 1])
        self._short.array_w[: head.size] = head
        self._to_all.scatter(self._short, self._all_short)
        rows = self._all_short.array_r.reshape(self.size, _SHORT)
        return [row[1 : 1 + int(row[0])] for row in rows] if rows[:, 0].max() < _SHORT else None

    def _send(self, words: Any, to_all: bool) -> list[Any]:
        petsc = library()
        sent = petsc.Vec().createMPI((words.size, None), comm=self.comm)
        sent.array_w[:] = words
        scatter, received = (petsc.Scatter.toAll if to_all else petsc.Scatter.toZero)(sent)
        scatter.scatter(sent, received)
        starts, words = sent.getOwnershipRanges(), np.array(received.array_r)
        for created in (scatter, received, sent):
            created.destroy()
        return np.split(words, starts[1:-1]) if words.size else []

    def _roll_call(self, report: _Report | None = None, is_last: bool = False) -> _Report | None:
        """The report of the first rank that cannot go on, or else of the first that has one."""
        if self._farewell is not None:
            return _Report(self._farewell)
        # One sum tells whether any rank has a report, and how many think that the work is done.
        self._one_each.array_w[0] = is_last if report is None else self.size + 1
        total = self._one_each.sum()
        if total <= self.size:
            return None if total in (0, self.size) else _Report(_OUT_OF_STEP, ProblemError)
        reports: list[_Report] = [found for found in self._exchange(report) if found is not None]
        self._farewell = next((found.message for found in reports if found.ended), None)
        return min(reports, key=lambda found: found.may_go_on)

    def _leave(self) -> None:
        if os.getpid() == self._process and not library().Sys.isFinalized():
            error = getattr(sys, "last_value", None)
            cause = (
                " while others wait for it. Every rank must make the same calls to solve() and to "
                "a distributed solution; only the printing belongs under `if rank == 0`."
                if error is None
                else f" with {type(error).__name__}: {error}"
            )
            self._roll_call(_Report(f"Rank {self.rank} has ended{cause}", ended=True))

    @contextmanager
    def guard(self) -> Iterator[None]:
        """An error on any rank inside this is raised on all. It must enclose every exchange."""
        try:
            yield
        except _FailedElsewhere as failure:
            (elsewhere,) = failure.args
        except BaseException as error:
            own = isinstance(error, _OWN_ERRORS)
            message = f"On rank {self.rank}: {'' if own else type(error).__name__ + ': '}{error}"
            kind = ProblemError if isinstance(error, ProblemError) else SolverError
            self._roll_call(_Report(message, kind))
            raise
        else:
            elsewhere = self._roll_call(is_last=True)
        if elsewhere is not None:
            raise elsewhere.kind(elsewhere.message)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Inside a `guard`, encloses work that may fail without ending the solve.

        If any rank meets one of the library's errors, all raise the very same, and may catch it.
        """
        try:
            yield
        except _FailedElsewhere as failure:
            (report,) = failure.args
        except _OWN_ERRORS as error:
            kind = next(kind for kind in _OWN_ERRORS if isinstance(error, kind))
            report = self._roll_call(_Report(str(error), kind, may_go_on=True))
        else:
            report = self._roll_call()
        if report is not None:
            raise report.kind(report.message) if report.may_go_on else _FailedElsewhere(report)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Encloses collective calls. A `SolverError` in it must be one that all ranks raise."""
        if (elsewhere := self._roll_call()) is not None:
            raise _FailedElsewhere(elsewhere)
        try:
            yield
        except SolverError:
            raise
        except (Exception, KeyboardInterrupt) as error:
            # The others may be deep inside PETSc, out of reach of a roll call. If so the barrier
            # never opens, and this process exits, on which the launcher ends them all.
            reason = explanation(error) or type(error).__name__
            print(f"Rank {self.rank}: {reason}", file=sys.stderr, flush=True)
            faulthandler.dump_traceback_later(_PATIENCE, exit=True, file=2)
            self.comm.barrier()
            faulthandler.cancel_dump_traceback_later()
            raise

    def cores_each(self) -> int:
        """This rank's share of the cores that it may run on. It is collective."""
        known = hasattr(os, "sched_getaffinity")
        cores = frozenset(os.sched_getaffinity(0) if known else range(os.cpu_count() or 1))
        place = (platform.node(), hash(cores))
        return max(1, len(cores) // self.share(place).count(place))

    def largest(self, value: float) -> float:
        with self.together():
            self._one_each.array_w[0] = value
            return float(self._one_each.max()[1])

    def share(self, item: Any) -> list[Any]:
        """Every rank's item, on every rank."""
        with self.together():
            return self._exchange(item)

    def collect(self, item: Any) -> list[Any]:
        """Every rank's item on rank 0, and an empty list on the others."""
        with self.together():
            return self._exchange(item, to_all=False)


@cache
def world() -> Ranks:
    return Ranks()
