"""Direct line solves and `tol=` on one to four ranks. One launch for each number serves all."""

import os
import pickle
import re
from functools import cache

import numpy as np
import pytest
import sympy as sp
from shared.common import worst, x
from shared.mpi import launch
from shared.petsc_cases import needs_petsc, plane
from shared.petsc_lines import (
    CASES,
    DIAGONALS,
    GRIDS,
    PIVOTING,
    SMALL,
    UNSPLIT,
    random_lines,
    system_on,
)
from shared.petsc_search import SEARCHES, SEARCHES_ON, readings

import parabolix as pb

pytestmark = needs_petsc
DECAY = np.exp(-0.2 * np.pi**2)
"""What is left of the lowest mode on the unit square at t = 0.1."""


def seen_by(ranks):
    code, output, seen = launch(ranks, "petsc_lines")
    assert code == 0, output
    assert [own["ranks"] for own in seen] == [ranks] * ranks, output
    return seen


@cache
def assembled_solution(name):
    """By SuperLU, which pivots and shares no code with the sweeps."""
    problem, options = (CASES | PIVOTING | UNSPLIT)[name]()
    return pb.solve(problem, backend=pb.SciPy("superlu"), **options).values


@pytest.mark.parametrize("name", CASES | PIVOTING)
@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_ranks_agree_with_one_process(ranks, name):
    expected = assembled_solution(name)
    owners = np.zeros(expected.shape)
    for own in seen_by(ranks):
        found = own["solutions"][name]
        owners[found["block"]] += 1
        assert worst(found["values"], expected[found["block"]]) < 1e-10
    assert (owners == 1).all()


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_nothing_iterates_and_only_pivoting_assembles_a_matrix(ranks):
    for name in CASES | PIVOTING:
        found = [own["solutions"][name] for own in seen_by(ranks)]
        assert not any(own["iterations"] for own in found), name
        assert any(own["matrices"] for own in found) == (name in PIVOTING), name


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_blocks_march_in_the_compiled_loop_where_one_process_does(ranks):
    for name, case in CASES.items():
        problem, options = case()
        expected = pb.solve(problem, **options).statistics.compiled_steps
        assert all(own["solutions"][name]["compiled steps"] == expected for own in seen_by(ranks))
        assert bool(expected) == ("torus" not in name and name != "box"), name


@pytest.mark.parametrize("name", UNSPLIT)
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_default_scheme_stops_splitting_where_one_process_does(ranks, name):
    problem, options = UNSPLIT[name]()
    expected = pb.solve(problem, scheme=pb.TRBDF2(), backend=pb.SciPy("superlu"), **options).values
    assert worst(assembled_solution(name), expected) < 1e-12
    for own in seen_by(ranks):
        found = own["solutions"][name]
        assert worst(found["values"], expected[found["block"]]) < 1e-10


@pytest.mark.parametrize("kind", DIAGONALS)
@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_random_lines_on_the_block_and_after_the_last_axis_on_its_halo(ranks, name, kind):
    system = system_on(GRIDS[name])
    for axis in range(len(system.shape)):
        matrix, rhs = random_lines(system, axis, DIAGONALS[kind])
        expected = np.linalg.solve(matrix.tocsr().toarray(), rhs.ravel()).reshape(rhs.shape)
        for own in seen_by(ranks):
            held, block, found = own["random"][name, kind]
            valid = ... if axis == len(system.shape) - 1 else block
            assert worst(found[axis][valid], expected[held][valid]) < 1e-12


@pytest.mark.parametrize("ranks", [1, 2])
def test_only_asking_for_a_krylov_method_gives_one(ranks):
    for own in seen_by(ranks):
        direct = {name for name, iterations in own["choices"].items() if iterations == 0}
        assert direct == {"nothing", "tol", "a copy", "another prefix"}


def test_without_a_launcher_the_lines_go_to_the_krylov_method():
    assert pb.solve(plane(), backend="petsc", **SMALL).statistics.linear_iterations > 0


def test_ranks_share_the_cores_during_a_solve():
    for own in seen_by(2):
        before, during, after = own["threads"]
        assert during <= max(1, os.cpu_count() // 2)
        assert after == before


def test_ranks_scale_tiny_data_alike():
    expected = pb.solve(plane(initial=sp.Max(x - 0.7, 0)), **SMALL)(0.5, 0.5)
    for own in seen_by(2):
        assert own["tiny data"] * 1e170 == pytest.approx(expected, rel=1e-9)


def test_the_default_method_still_reads_gmres():
    backend = pickle.loads(pickle.dumps(pb.PETSc()))
    assert (backend.method, backend.preconditioner, backend.max_iterations) == ("gmres", None, 2000)
    assert repr(backend) == repr(pb.PETSc("gmres"))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("singular line", r"SolverError: .*singular"),
        ("exception in one rank's march", r"ProblemError: .*The function a failed .*'no data'"),
        ("one rank names a method", r"ProblemError: Rank 1 names a PETSc method.* rank 0 does not"),
        ("Ctrl-C on one rank", r"KeyboardInterrupt"),
        ("bad data in one block", r"ProblemError: .*The initial data.* is nan at x = 0\.9"),
    ],
)
def test_every_rank_gets_the_message(name, message):
    for own in seen_by(2):
        assert re.search(message, str(own["failures"][name])), own["failures"][name]


def test_ranks_go_on_together_after_errors():
    expected = pb.solve(plane(), **SMALL)(0.5, 0.5)
    for own in seen_by(2):
        assert own["failures"]["afterwards"] == pytest.approx(expected, abs=1e-12)


@cache
def searched_alone(name):
    problem, options = SEARCHES[name]()
    return pb.solve(problem, **options)


def assert_reads_alike(found, solution):
    expected = readings(solution)
    assert all(map(np.array_equal, found["nodes"], expected["nodes"]))
    assert worst(found["values"], expected["values"]) < 1e-9
    assert found["errors"] == pytest.approx(expected["errors"], rel=1e-5)


@pytest.mark.parametrize(
    ("ranks", "name"),
    [(2, "all on rank 0"), *((n, name) for n, names in SEARCHES_ON.items() for name in names)],
)
def test_a_search_ends_as_on_one_process(ranks, name):
    expected = searched_alone(name if name in SEARCHES else "mode")
    found, owners = (
        [own["searches"][name] for own in seen_by(ranks)],
        np.zeros(expected.values.shape),
    )
    for own in found:
        owners[own["block"]] += 1
        assert_reads_alike(own, expected)
        assert own["errors"] == found[0]["errors"]
        assert worst(own["local"], expected.values[own["block"]]) < 1e-9
        assert worst(own["local slope"], expected.diff(x).values[own["block"]]) < 1e-9
        if ranks > 1:
            assert (own["shared runs"] > 0) == (name in SEARCHES)
            assert own["local"].size < 0.65 * owners.size
            assert worst(own["finest run"], expected._result.quantity.finest.run.values(-1)) < 1e-9
    assert (owners == 1).all()
    assert_reads_alike(found[0]["gathered"], expected)
    assert all(own["gathered"] is None for own in found[1:])


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_a_search_meets_its_tolerance(ranks):
    for own in seen_by(ranks):
        found = own["searches"]["mode"]
        across, up = (np.sin(np.pi * nodes) for nodes in found["nodes"])
        exact = DECAY * np.outer(across, up)[found["block"]]
        assert worst(found["local"], exact) <= found["errors"][0] <= 1e-4


def test_the_default_grid_is_fitted_to_the_problem():
    expected = np.exp(-1e-6 * np.pi**2) / np.sqrt(1.4)
    for own in seen_by(2):
        assert own["search"]["default grid"] == pytest.approx(expected, rel=0.01)


def test_a_search_that_gives_up_hands_every_rank_its_best():
    first, second = (own["search"]["unreached"] for own in seen_by(2))
    message, kind, error, centre = first
    assert first == second
    assert "tol = 1e-12 was not reached within the budget" in message
    assert kind == "DistributedSolution"
    assert abs(centre - DECAY) <= error < 1e-3


@pytest.mark.parametrize("name", ["too coarse on a block", "diverged on rank 0"])
def test_all_ranks_pass_over_a_grid_that_fails_on_one(name):
    first, second = (own["search"][name] for own in seen_by(2))
    error, centre = first
    assert first == second
    assert abs(centre - DECAY) <= error <= 1e-4


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("blown up", r"SolverError: .*The scheme is unstable on this grid"),
        ("crash on a block", r"KeyError: 'no data'"),
        ("crash on rank 0", r"KeyError: 'no data'"),
        ("bad data", r"ProblemError: .*The initial data.* is nan at x = 0\.9"),
        ("different tol", r"ProblemError: The ranks differ in their tol"),
        ("tol on one rank", r"ProblemError: The ranks differ in their tol"),
        ("different budget", r"ProblemError: The ranks differ in their budget"),
        ("different region", r"ProblemError: The ranks differ in their region"),
        ("different parameters", r"ProblemError: The ranks differ in their parameters"),
        ("one dimension", r"ProblemError: Only problems in two or three dimensions"),
        ("earlier grid", r"ProblemError: .*an earlier solution as grid= are not distributed"),
        ("an error and a value", r"ProblemError: The ranks asked .* for different values"),
        ("out of step", r"ProblemError: The ranks are out of step"),
        ("printing on one rank", r"^<Solution .* of 2>$"),
    ],
)
def test_every_rank_gets_the_message_of_a_search(name, message):
    for own in seen_by(2):
        assert re.search(message, str(own["search"][name])), own["search"][name]
        assert own["search"]["afterwards"] == pytest.approx(DECAY, abs=1e-4)
