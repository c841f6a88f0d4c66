"""The iterative solvers at the ends of the range of numbers, and at their limits of iterations."""

import numpy as np
import pytest
import sympy as sp
from scipy import sparse
from shared.common import heat, x

import parabolix as pb

ITERATIVE = [pb.SciPy("gmres"), pb.SciPy("bicgstab"), pb.SOR()]
POINTS = np.linspace(0.1, 0.9, 9)
size = sp.Symbol("size")
HUMP = heat(size * x * (1 - x))


def scaled_back(factor, backend):
    return pb.solve(HUMP, {size: factor}, grid=40, steps=10, backend=backend)(POINTS) / factor


@pytest.mark.parametrize("backend", ITERATIVE, ids=["gmres", "bicgstab", "sor"])
@pytest.mark.parametrize("factor", [1e-290, 1e-170, 1e-160, 1e170, 1e290])
def test_the_size_of_the_data_does_not_matter(backend, factor):
    assert scaled_back(factor, backend) == pytest.approx(scaled_back(1.0, pb.SciPy()), rel=1e-9)


@pytest.mark.parametrize("backend", ITERATIVE, ids=["gmres", "bicgstab", "sor"])
def test_a_solution_may_decay_through_the_subnormal_numbers(backend):
    problem = heat(1e-300 * x * (1 - x), time=(sp.Symbol("t"), 0, 20))
    solution = pb.solve(problem, grid=40, steps=100, scheme=pb.Theta(1), backend=backend)
    assert np.abs(solution.values).max() < np.finfo(float).smallest_normal


class Laplacian:
    """On 60 × 60 points, which takes some hundred iterations without a good preconditioner."""

    def tocsr(self):
        line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(60, 60))
        return sparse.csr_array(sparse.kronsum(line, line))


@pytest.mark.parametrize("method", ["gmres", "bicgstab"])
def test_a_guess_far_larger_than_the_solution_does_no_harm(method):
    matrix = Laplacian()
    found = pb.SciPy(method).prepare(matrix).solve(np.full(3600, 1e-200), np.ones(3600))
    assert matrix.tocsr() @ (found * 1e200) == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("method", ["gmres", "bicgstab"])
@pytest.mark.parametrize("limit", [1, 29, 31, 45])
def test_max_iterations_is_kept_exactly(method, limit):
    solver = pb.SciPy(method, max_iterations=limit, drop_tol=0.9).prepare(Laplacian())
    with pytest.raises(pb.SolverError, match=f"after {limit} iterations"):
        solver.solve(np.ones(3600), np.zeros(3600))


@pytest.mark.parametrize("limit", [10**10, 2**63, 10**30])
def test_max_iterations_may_be_huge(limit):
    direct = scaled_back(1.0, pb.SciPy())
    for backend in (
        pb.SciPy("gmres", max_iterations=limit),
        pb.SciPy("bicgstab", max_iterations=limit),
        pb.SOR(max_iterations=limit),
    ):
        assert scaled_back(1.0, backend) == pytest.approx(direct, rel=1e-9)
