"""The PETSc backend on one process."""

import os
import pickle
import re
import runpy
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp
from scipy import sparse
from scipy.special import ndtr
from shared.common import BOOK, PUT, american, exact, heat, option, sigma, t, u, worst, x
from shared.petsc_cases import BASKET, DISTRIBUTABLE, ON_A_LINE, THETA, basket, needs_petsc, plane

import parabolix as pb
from parabolix.solvers.petsc.library import OLDEST_VERSION, library
from parabolix.solvers.petsc.solvers import _ActiveSet

ROOT = Path(__file__).parents[2]
CASES = ON_A_LINE | DISTRIBUTABLE
SQUARE = {"grid": 20, "steps": 5} | THETA
BACKENDS = [
    pytest.param("scipy"),
    pytest.param(pb.SciPy("gmres"), id="scipy-gmres"),
    pytest.param("petsc", marks=needs_petsc),
    pytest.param(pb.PETSc("bcgs", "ilu"), marks=needs_petsc, id="petsc-bcgs"),
    pytest.param(pb.PETSc("preonly", "lu"), marks=needs_petsc, id="petsc-lu"),
]


@cache
def reference(name):
    problem, parameters, options = CASES[name]()
    return problem, parameters, options, pb.solve(problem, parameters, **options).values


def run_python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_problem_on_every_backend(name, backend):
    problem, parameters, options, expected = reference(name)
    assert worst(pb.solve(problem, parameters, backend=backend, **options).values, expected) < 1e-8


@needs_petsc
@pytest.mark.parametrize(
    "name", ["american", "dividend", "jumps, american", "american basket, theta"]
)
def test_obstacles_through_snes(name):
    problem, parameters, options, expected = reference(name)
    solution = pb.solve(
        problem, parameters, backend="petsc", obstacle_method=pb.PETScVI(), **options
    )
    assert worst(solution.values, expected) < 1e-8
    assert solution.statistics.obstacle_iterations >= solution.statistics.steps


@needs_petsc
@pytest.mark.parametrize("method", [None, pb.PETScVI()])
@pytest.mark.parametrize("scale", [1e-290, 1e-170, 1e-70, 0, 1e70, 1e170])
def test_the_scale_of_the_data_does_not_matter(method, scale):
    def values(factor, **options):
        problem = heat(
            factor * sp.sin(sp.pi * x), obstacle=factor * sp.Max(0.8 - 5 * abs(x - 0.4), 0)
        )
        return pb.solve(problem, grid=pb.Uniform(40), steps=10, averaging=False, **options).values

    found = values(scale, backend="petsc", obstacle_method=method)
    assert worst(found, scale * values(1)) <= 1e-10 * scale


@needs_petsc
def test_a_tiny_obstacle_over_zero_data():
    def values(factor, **options):
        problem = heat(0, obstacle=factor * (t - 20 * (x - 0.4) ** 2))
        return pb.solve(problem, grid=pb.Uniform(20), steps=4, **options).values

    found = values(1e-170, backend="petsc", obstacle_method=pb.PETScVI())
    assert worst(found * 1e170, values(1)) < 1e-10


@needs_petsc
def test_a_guess_far_larger_than_the_data():
    matrix = pb.discretize(heat(), grid=10).operator().shifted(-0.01, 1.0)
    ones, solver = np.ones(matrix.size), pb.PETSc().prepare(matrix)
    found = solver.solve(1e-200 * ones, ones)
    solver.close()
    assert worst(found * 1e200, np.linalg.solve(matrix.tocsr().toarray(), ones)) < 1e-12


@needs_petsc
@pytest.mark.parametrize("method", [None, pb.PETScVI(max_iterations=10**10)])
def test_a_limit_beyond_petscs_integers(method):
    problem, parameters, options, expected = reference("american")
    backend = pb.PETSc(max_iterations=10**10)
    solution = pb.solve(problem, parameters, backend=backend, obstacle_method=method, **options)
    assert worst(solution.values, expected) < 1e-8


@needs_petsc
def test_ctrl_c_inside_snes_stays_an_interrupt(monkeypatch):
    problem, parameters, options, expected = reference("american")
    options = options | {"backend": "petsc", "obstacle_method": pb.PETScVI()}
    # A job that a shell starts in the background inherits an ignored SIGINT.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_ActiveSet, "_function", lambda *_: signal.raise_signal(signal.SIGINT))
        pb.solve(problem, parameters, **options)
    assert worst(pb.solve(problem, parameters, **options).values, expected) < 1e-8


@needs_petsc
@pytest.mark.parametrize("method", [None, pb.PETScVI()])
def test_sensitivities(method):
    auto, petsc = (
        pb.solve(american(PUT), BOOK, grid=50, steps=12, sensitivities=[sigma], **options)
        for options in ({}, {"backend": "petsc", "obstacle_method": method})
    )
    assert worst(auto.diff(sigma).values, petsc.diff(sigma).values) < 1e-8


@needs_petsc
def test_against_the_closed_form():
    solution = pb.solve(option(PUT), BOOK, grid=400, steps=100, backend="petsc")
    assert solution(100) == pytest.approx(exact("put", 100), abs=5e-4)


@needs_petsc
def test_a_zero_on_the_diagonal():
    """The Linear row's diagonal is 1 - θ·Δt·drift / h, and PETSc's factors do not pivot."""
    equation = u.diff(t) - u.diff(x, 2) / 4 - 2 * u.diff(x)
    problem = heat(sp.cos(x), (pb.Dirichlet(1), pb.Linear()), equation=equation)
    auto, petsc = (
        pb.solve(problem, grid=pb.Uniform(10), steps=1, backend=b) for b in ("auto", "petsc")
    )
    assert worst(auto.values, petsc.values) < 1e-10


@needs_petsc
def test_statistics_and_one_preconditioner_for_all_steps():
    tight, loose = (
        pb.solve(plane(), backend=pb.PETSc("cg", "icc", tol=tol), **SQUARE).statistics
        for tol in (1e-12, 1e-4)
    )
    assert (tight.factorizations, tight.linear_solves) == (1, tight.steps)
    assert tight.linear_iterations > 2 * loose.linear_iterations > 0
    assert 0 < tight.largest_residual < 1e-11 < loose.largest_residual < 1e-3


@needs_petsc
@pytest.mark.parametrize(
    "backend", [pb.PETSc("gmres", "gamg"), pb.PETSc(options={"pc_type": "gamg"})]
)
def test_multigrid_needs_fewer_iterations_on_long_steps(backend):
    default, multigrid = (
        pb.solve(basket(), grid=100, steps=2, backend=b, **THETA) for b in ("petsc", backend)
    )
    assert worst(default.values, multigrid.values) < 1e-8
    assert multigrid.statistics.linear_iterations < default.statistics.linear_iterations / 2


@needs_petsc
def test_a_solve_starts_from_the_last_solution():
    ones = (pb.Dirichlet(1), pb.Dirichlet(1))
    steady = pb.solve(plane(initial=1, ends=(ones, ones)), backend="petsc", **SQUARE)
    assert steady.statistics.linear_iterations == 0
    assert worst(steady.values, 1) < 1e-12


@needs_petsc
def test_options_reach_petsc_and_leave_no_trace(capfd):
    def iterations(**options):
        backend = pb.PETSc(options=options)
        return pb.solve(plane(), backend=backend, **SQUARE).statistics.linear_iterations

    before, plain = library().Options().getAll(), iterations()
    assert iterations(pc_factor_levels=4) < plain < iterations(pc_type="jacobi")
    # A block's options are read only in the first solve.
    assert iterations(pc_type="bjacobi", sub_pc_type="lu", ksp_converged_reason=None) == 7
    assert capfd.readouterr().out.count("CONVERGED_RTOL") == 7
    assert library().Options().getAll() == before
    assert iterations() == plain


@needs_petsc
def test_a_misspelt_option_is_reported():
    with pytest.warns(UserWarning, match="did not use the options ksp_rtoll"):
        pb.solve(heat(), backend=pb.PETSc(options={"-ksp_rtoll": 1e-3}), grid=10, steps=2)


COMMAND_LINE = """
import sys
sys.path.insert(0, sys.argv[1])
import parabolix as pb
from shared.common import PUT, BOOK, american, heat
pb.solve(heat(), grid=10, steps=3)
backends = [pb.PETSc("cg"), pb.PETSc(prefix="other_")]
assert "petsc4py" not in sys.modules
for backend in backends:
    pb.solve(heat(), grid=10, steps=3, backend=backend)
for method in (None, pb.PETScVI()):
    pb.solve(american(PUT), BOOK, grid=20, steps=3, backend="petsc", obstacle_method=method)
"""


@needs_petsc
def test_command_line_environment_and_freeing():
    flags = "-ksp_type bcgs -ksp_monitor -ksp_view -log_view -objects_dump -other_ksp_view"
    done = run_python(
        *("-c", COMMAND_LINE, str(ROOT / "tests"), *flags.split()),
        PETSC_OPTIONS="-other_ksp_type tfqmr -snes_monitor",
    )
    assert done.returncode == 0, done.stderr
    for expected in ("type: bcgs", "type: tfqmr", "KSP Residual norm", "SNES Function", "KSPSolve"):
        assert expected in done.stdout
    assert "type: cg" not in done.stdout
    never_freed = done.stdout.partition("never freed")[2]
    assert set(re.findall(r"\[0\] (\w+)", never_freed)) <= {"PetscLogHandler"}


@needs_petsc
@pytest.mark.parametrize("method", [None, pb.PETScVI()])
def test_divergence_names_the_reason_the_time_and_the_residual(method):
    backend = pb.PETSc(preconditioner="none", max_iterations=2)
    with pytest.raises(pb.SolverError, match=r"time 0\.98.*DIVERGED_(ITS|MAX_IT).*residual \d"):
        pb.solve(basket(obstacle=BASKET), backend=backend, obstacle_method=method, **SQUARE)


@needs_petsc
def test_an_inexact_direct_solve_is_refused():
    with pytest.raises(pb.SolverError, match=r"preonly.*ilu.*CONVERGED_ITS"):
        pb.solve(plane(), backend=pb.PETSc("preonly", "ilu"), **SQUARE)


@needs_petsc
@pytest.mark.parametrize(
    "backend",
    [pb.PETSc("gmrse"), pb.PETSc("gmres", "gmrse"), pb.PETSc(options={"pc_type": "gmrse"})],
)
def test_an_unknown_type_is_named(backend):
    with pytest.raises(pb.ProblemError, match=r"Unable to find requested (KSP|PC) type gmrse"):
        pb.solve(heat(), backend=backend)


@needs_petsc
def test_conversion():
    system = pb.discretize(basket(), grid=8)
    random = np.random.default_rng(0)
    unsorted = sparse.csr_array(([1, 2, 3], [2, 0, 2], [0, 3, 3]), shape=(2, 3))
    for matrix in (system.operator(), system.parts["mixed"].operator(0), system.matrix(), unsorted):
        converted = pb.to_petsc(matrix)
        vector, product = converted.createVecs()
        vector.array[:] = random.normal(size=vector.size)
        converted.mult(vector, product)
        assert product.array == pytest.approx(matrix @ vector.array, rel=1e-12)


def run_swap_backends(capsys):
    runpy.run_path(str(ROOT / "examples" / "swap_backends.py"), run_name="__main__")
    output = capsys.readouterr().out
    rows = re.findall(r"^(\S.*?) +\S+ ms +(\d+) +(\S+) +(\S+)$", output, re.MULTILINE)
    for _, _, price, difference in rows:
        # Margrabe's formula for these numbers.
        assert float(price) == pytest.approx(100 * (2 * ndtr(0.07**0.5 / 2) - 1), abs=0.02)
        assert float(difference) < 1e-8
    return output, {name: int(iterations) for name, iterations, _, _ in rows}


@needs_petsc
def test_the_example(capsys):
    output, iterations = run_swap_backends(capsys)
    assert iterations["PETSc GMRES + ILU"] > iterations["auto"] == 0
    assert len(iterations) == 6
    assert "skipped" not in output


def test_without_petsc(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "petsc4py", None)  # Which makes importing it fail.
    library.cache_clear()
    with pytest.raises(pb.ProblemError, match=r"`make petsc`.*conda install"):
        pb.solve(heat(), backend="petsc")
    output, iterations = run_swap_backends(capsys)
    assert (len(iterations), output.count("skipped")) == (3, 3)


@pytest.mark.parametrize("version", ["3.9.1", "3.24.4"])
def test_an_old_petsc4py_is_refused(version, monkeypatch):
    monkeypatch.setitem(sys.modules, "petsc4py", SimpleNamespace(__version__=version))
    library.cache_clear()
    with pytest.raises(pb.ProblemError, match=rf"petsc4py 3\.25 or later, and this is {version}"):
        pb.solve(heat(), backend="petsc")


def test_the_oldest_version_is_the_one_that_the_package_asks_for():
    assert f'"petsc4py>={OLDEST_VERSION}' in (ROOT / "pyproject.toml").read_text(encoding="utf-8")


def test_the_backend_is_a_value():
    backend = pb.PETSc("cg", options={"-ksp_monitor": None})
    assert {pickle.loads(pickle.dumps(backend))} == {pb.PETSc("cg", options={"ksp_monitor": None})}


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: pb.solve(heat(), backend="pets"), "'auto', 'scipy', 'petsc'"),
        (lambda: pb.PETSc("-ksp_type cg"), "one word"),
        (lambda: pb.PETSc(preconditioner=3), "one word"),
        (lambda: pb.PETSc(tol=0), "0 < tol < 1"),
        (lambda: pb.PETSc(max_iterations=0), "at least 1"),
        (lambda: pb.PETSc(options="-ksp_monitor"), "must be a dict"),
        (lambda: pb.PETSc(options={"ksp_rtol": {}}), "a string, a number or None"),
        (lambda: pb.to_petsc(np.eye(2)), "sparse matrix"),
        (lambda: pb.to_petsc(1j * sparse.eye_array(2)), "real"),
        (lambda: pb.solve(american(PUT), BOOK, obstacle_method=pb.PETScVI()), 'backend="petsc"'),
    ],
)
def test_bad_input(action, message):
    with pytest.raises(pb.ProblemError, match=message):
        action()
