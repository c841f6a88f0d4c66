"""Distributed runs, on real ranks. One launch for each number of ranks serves all these tests."""

import os
import re
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from shared.common import BOOK, PUT, K, exact, option, q, sigma, worst, x, y
from shared.mpi import TESTS, launch, mpiexec
from shared.petsc_cases import (
    DISTRIBUTABLE,
    ON_THREE_RANKS,
    THETA,
    needs_petsc,
    plane,
    probes,
    transformed,
)

import parabolix as pb

pytestmark = needs_petsc


def seen_by(ranks):
    _, output, seen = launch(ranks)
    assert [own["ranks"] for own in seen] == [ranks] * ranks, output
    return seen


@cache
def on_one_process(name):
    if name == "saved":
        return on_one_process("basket, theta").at(0.5)
    name = {"snes": "american basket, theta", "gamg": "basket, theta"}.get(name, name)
    problem, parameters, options = transformed() if name == "original" else DISTRIBUTABLE[name]()
    return pb.solve(problem, parameters, backend="petsc", **options).original


@pytest.mark.parametrize(
    ("ranks", "name"),
    [(2, name) for name in (*DISTRIBUTABLE, "snes", "gamg", "original", "saved")]
    + [(3, name) for name in ON_THREE_RANKS],
)
def test_ranks_agree_with_one_process(ranks, name):
    expected, found = on_one_process(name), [own["solutions"][name] for own in seen_by(ranks)]
    slope = expected.diff(expected.problem.form.space[0]).values
    owners = np.zeros(expected.values.shape)
    for own in found:
        owners[own["block"]] += 1
        assert own["local"].size < 0.65 * owners.size
        assert all(map(np.array_equal, own["nodes"], expected.nodes))
        assert worst(own["local"], expected.values[own["block"]]) < 1e-8
        assert worst(own["local slope"], slope[own["block"]]) < 1e-8
        assert worst(own["probes"], probes(expected)) < 1e-8
        assert own["statistics"] == found[0]["statistics"]
        assert own["statistics"].steps == expected.statistics.steps
    assert (owners == 1).all()
    assert worst(found[0]["gathered"], expected.values) < 1e-8
    assert all(own["gathered"] is None for own in found[1:])


@pytest.mark.parametrize("ranks", [2, 3])
def test_a_rank_reads_coefficients_only_on_its_block_and_halo(ranks):
    for rank, own in enumerate(seen_by(ranks)):
        share = np.array([rank, rank + 1]) / own["ranks"]
        assert worst(np.array(own["evaluated"]), share) < 3 / 60


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bad data in one block", r"ProblemError: .*The initial data.* is nan at x = 0\.9"),
        ("exception in one rank's march", r"ProblemError: .*The function a failed .*'no data'"),
        ("diverged", r"SolverError: In the step to time 0\.025.*DIVERGED_\w+ .*residual \d"),
        ("diverged", r"SolverError: .*with the preconditioner asm"),
        ("diverged lines", r"SolverError: .*with the preconditioner bjacobi"),
        ("no parallel LU", r"ProblemError: PETSc stopped.*ILU"),
        ("one dimension", r"ProblemError: Only problems in two or three dimensions"),
        ("jumps", r"ProblemError: A jump integral is not distributed"),
        ("nonlinear", r"ProblemError: Only one linear equation in time is distributed"),
        ("point data", r"ProblemError: Only one linear equation .*DiracDelta"),
        ("gradient", r"ProblemError: A gradient is not distributed"),
        ("integral", r"ProblemError: An integral is not distributed"),
        ("own scheme", r"ProblemError: The scheme .*Own.* is not distributed"),
        ("projected SOR", r"ProblemError: The obstacle method ProjectedSOR.* is not distributed"),
        ("too few nodes", r"ProblemError: A grid of 4 × 4 unknowns cannot be cut"),
        ("different parameters", r"ProblemError: The ranks differ in their parameters"),
        ("different points", r"ProblemError: The ranks asked .* for different values"),
        ("point outside", r"ProblemError: .*x = 2 is outside the domain \[0, 1\]"),
        ("no number", r"ProblemError: .*x = nan is outside"),
        ("too few coordinates", r"ProblemError: Give one coordinate for each"),
        ("fast growth", r"ProblemError: .*unstable for a reaction that grows"),
        ("batch", r"ProblemError: .*batches.* not distributed"),
        ("xarray", r"ProblemError: An xarray is not distributed"),
        ("values", r"ProblemError: .*local_values.*gather\(\)"),
        ("time derivative", r"ProblemError: The derivative by t is not distributed"),
        ("third derivative", r"ProblemError: .*beyond the second is not distributed"),
        ("beyond a transparent end", r"ProblemError: .*further solve.* is not distributed"),
        ("other backend", r"UserWarning: This backend is not distributed"),
    ],
)
def test_every_rank_gets_the_message(name, message):
    for own in seen_by(2):
        assert re.search(message, str(own["failures"][name])), own["failures"][name]


def test_ranks_go_on_together_after_errors():
    expected = pb.solve(plane(), grid={x: 14, y: 6}, steps=2, **THETA)(0.5, 0.5)
    for own in seen_by(2):
        assert own["failures"]["afterwards"] == pytest.approx(expected, abs=1e-10)


def test_ranks_can_solve_problems_of_their_own():
    for rank, own in enumerate(seen_by(2)):
        expected = pb.solve(option(PUT), BOOK | {K: 100 + rank}, grid=20)(100)
        assert own["failures"]["alone"] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("ranks", "message"),
    [
        (2, "SolverError: Rank 1 has ended with ZeroDivisionError: in the user's own code"),
        (3, "SolverError: Rank 1 has ended while others wait for it"),
    ],
)
def test_a_rank_that_leaves_ends_the_others(ranks, message):
    code, output, _ = launch(ranks)
    assert code != 0
    assert message in output


def test_a_failure_of_one_rank_inside_petsc_ends_all():
    code, output = mpiexec(2, "-m", "shared.petsc_ranks")
    assert code != 0
    assert re.search("Rank 1: .*out of memory in the preconditioner", output), output


def test_the_example():
    code, output = mpiexec(2, TESTS.parent / "examples" / "distributed.py", "--intervals", 24)
    assert code == 0, output
    assert output.count("2 ranks") == 1
    found, closed_form = map(float, re.search(r"price (\S+), closed form (\S+)", output).groups())
    assert closed_form == pytest.approx(geometric_basket_put(), abs=1e-4)
    assert found == pytest.approx(closed_form, abs=0.03)


def geometric_basket_put():
    """The geometric mean of three assets is one asset, with less volatility and a dividend."""
    variance = 0.3**2 * (1 + 2 * 0.5) / 3
    return exact("put", 100, BOOK | {sigma: variance**0.5, q: (0.3**2 - variance) / 2})


def test_a_petsc_that_does_not_see_the_ranks_is_refused():
    """The launcher's variable without its ranks is what a PETSc built without MPI meets."""
    script = "from shared.common import heat, pb; pb.solve(heat(), backend='petsc')"
    done = subprocess.run(
        [sys.executable, "-c", f"import sys; sys.path.append({str(TESTS)!r}); {script}"],
        env=os.environ | {"SLURM_STEP_NUM_TASKS": "4"},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert "ProblemError: The launcher started 4 ranks, but PETSc sees only one" in done.stderr
