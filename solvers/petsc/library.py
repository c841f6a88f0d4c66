"""Loading petsc4py, its options database, its errors, and matrices in its format."""

from __future__ import annotations

import os
import re
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from parabolix.errors import ProblemError, SolverError

# Set by MPICH and Intel MPI, by Open MPI, and by srun.
_LAUNCHER_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
# PETSC_ERR_SUP, ARG_WRONG, ARG_OUTOFRANGE, ARG_INCOMP, ARG_UNKNOWN_TYPE, MISSING_FACTOR, USER_INPUT
_BAD_REQUESTS = (56, 62, 63, 75, 86, 92, 95)
_one_thread_at_a_time = threading.RLock()
_INSTALL = (
    "Install it with `make petsc` in a checkout of Parabolix, or with `conda install -c "
    "conda-forge petsc4py`."
)
OLDEST_VERSION = "3.25"


@cache
def _launcher_size() -> int | None:
    sizes = (os.environ.get(name, "") for name in _LAUNCHER_SIZES)
    return next((int(size) for size in sizes if size.isdigit()), None)


def is_launched() -> bool:
    """Whether `mpiexec` or the like started this program, if only on one rank."""
    return _launcher_size() is not None


def launched_ranks() -> int:
    """How many copies of this program the launcher started, found without touching MPI."""
    return _launcher_size() or 1


def _arguments_for_petsc() -> list[str]:
    """The command line without `--long` and `-x` options, which PETSc would report as misspelt."""
    program = "".join(sys.argv[:1]).lstrip("-") or "python"  # It may be "-c".
    # PETSc's signal handler would turn a closed pipe into an abort, and displace Python's.
    kept, keeping = [program, "-no_signal_handler"], False
    for word in sys.argv[1:]:
        if re.match(r"-[-A-Za-z]", word):
            keeping = bool(re.fullmatch(r"-[A-Za-z]\w+", word))
        if keeping:
            kept.append(word)
    return kept


def _check_version(version: str) -> None:
    found, oldest = ([int(n) for n in re.findall(r"\d+", v)] for v in (version, OLDEST_VERSION))
    if found < oldest:
        raise ProblemError(
            f"The PETSc backend needs petsc4py {OLDEST_VERSION} or later, and this is {version}. "
            f"{_INSTALL}"
        )


@cache
def library() -> Any:
    """`petsc4py.PETSc`, which reads the command line unless the user has started it already."""
    try:
        import petsc4py

        _check_version(petsc4py.__version__)
        if "petsc4py.PETSc" not in sys.modules:
            petsc4py.init(_arguments_for_petsc())
        from petsc4py import PETSc
    except ImportError as error:
        raise ProblemError(
            f"The PETSc backend needs petsc4py, which cannot be imported ({error}). {_INSTALL}"
        ) from error
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ProblemError(
            f"This PETSc was built for {np.dtype(PETSc.ScalarType)} numbers. Install one for real "
            "numbers in double precision."
        )
    return PETSc


@contextmanager
def calling(prefix: str = "", options: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Calls into PETSc, which is not thread-safe, with its errors turned into ours.

    `options` are in the database only meanwhile, and only where the user has not set them there.
    """
    petsc = library()
    with _one_thread_at_a_time:
        database = petsc.Options(prefix or None)
        added = [name for name in options or () if name not in database]
        try:
            for name in added:
                database[name] = (options or {})[name]
            yield
        except petsc.Error as error:
            # Ctrl-C, or an exit from a signal handler, can only strike in a Python callback.
            if not isinstance(cause := _first_cause(error), Exception):
                raise cause from None
            kind = ProblemError if error.ierr in _BAD_REQUESTS else SolverError
            raise kind(f"PETSc stopped: {explanation(error)}") from error
        finally:
            for name in added:
                del database[name]


def _first_cause(error: BaseException) -> BaseException:
    return error if error.__cause__ is None else _first_cause(error.__cause__)


def explanation(error: BaseException) -> str:
    """A PETSc error without its trace of C functions."""
    lines = (line.split("] ", 1)[-1].strip() for line in str(error).splitlines())
    text = " ".join(f"{line.rstrip('.')}." for line in lines if line and "() at " not in line)
    return text if error.__cause__ is None else f"{text} It was caused by {error.__cause__!r}."


def warn_if_unused(prefix: str, names: list[str]) -> None:
    database = library().Options(prefix or None)
    unused = [name for name in names if not database.used(name)]
    if unused:
        warnings.warn(
            f"PETSc did not use the options {', '.join(unused)}. Check their spelling, and that "
            "they belong to the chosen method and preconditioner.",
            stacklevel=2,
        )


def reason_name(solver: Any) -> str:
    """The name of the reason for which a KSP or a SNES stopped."""
    reason = solver.getConvergedReason()
    names = (name for name, value in vars(solver.ConvergedReason).items() if value == reason)
    return max(names, key=len, default=str(reason))


def capped(limit: int) -> int:
    """A limit on a count, lowered to the largest that PETSc's integers hold."""
    return min(int(limit), int(np.iinfo(library().IntType).max))


def check_index_range(count: int) -> None:
    if count > np.iinfo(library().IntType).max:
        raise ProblemError(
            f"{count:,} unknowns or matrix entries are too many for this PETSc's indices. Build "
            "it with --with-64-bit-indices."
        )


def csr_arrays(matrix: sparse.csr_array) -> tuple[Any, Any, Any]:
    """Row starts, columns and entries, in the types that PETSc was built for."""
    check_index_range(max(matrix.nnz, *matrix.shape))
    index = library().IntType
    return (
        matrix.indptr.astype(index, copy=False),
        matrix.indices.astype(index, copy=False),
        matrix.data.astype(float, copy=False),
    )


def to_petsc(matrix: Any) -> Any:
    """A copy of an operator or a SciPy sparse matrix as a sequential PETSc AIJ matrix.

    It is the caller's to `destroy()`.
    """
    if not hasattr(matrix, "tocsr"):
        raise ProblemError(
            "to_petsc needs an operator or a SciPy sparse matrix, such as system.matrix(t); got "
            f"{type(matrix).__name__}."
        )
    rows = sparse.csr_array(matrix.tocsr(), copy=True)
    if rows.dtype.kind == "c":
        raise ProblemError("to_petsc needs a real matrix.")
    rows.sum_duplicates()
    petsc = library()
    with calling():
        return petsc.Mat().createAIJ(rows.shape, csr=csr_arrays(rows), comm=petsc.COMM_SELF)
