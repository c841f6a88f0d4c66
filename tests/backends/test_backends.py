import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm, lu_factor, lu_solve
from shared.common import BOOK, CALL, PUT, american, heat, option, t, u, worst, x

import parabolix as pb
from parabolix.operators.banded import Banded
from parabolix.solvers.tridiagonal import twisted


class Dense:
    def prepare(self, matrix):
        return DenseSolver(lu_factor(matrix.tocsr().toarray()))


class DenseSolver:
    def __init__(self, factors):
        self.factors = factors

    def solve(self, rhs, guess):
        return lu_solve(self.factors, rhs)


class Stepwise(pb.Theta):
    """A subclass never takes the compiled loop."""


DIRECT = ["scipy", pb.SciPy("banded"), pb.SciPy("superlu"), Dense()]
ITERATIVE = [pb.SciPy("gmres"), pb.SciPy("bicgstab"), "sor", pb.SOR(1.2)]
MOVING = sp.Eq(u.diff(t), x * (1 + t) * u.diff(x, 2) + (1 - x) * u.diff(x) + sp.sin(x * t))
PROBLEMS = {
    "put": (option(PUT), BOOK),
    "moving": (heat(ends=(None, pb.Robin(1, 1 + t, t)), equation=MOVING), {}),
    "periodic": (heat(sp.sin(2 * sp.pi * x), pb.Periodic()), {}),
    "transparent": (option(CALL, (80, 125), (pb.Transparent(),) * 2), BOOK),
    "american": (american(PUT), BOOK),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("backend", DIRECT + ITERATIVE)
def test_backends_agree(name, backend):
    reference, other = (
        pb.solve(*PROBLEMS[name], grid=60, steps=40, backend=b) for b in ("auto", backend)
    )
    assert worst(other.values, reference.values) < (1e-10 if backend in DIRECT else 1e-8)
    assert other.statistics.compiled_steps == 0


@pytest.mark.parametrize("name", ["put", "moving", "transparent", "american"])
@pytest.mark.parametrize("grid", [59, 60])
@pytest.mark.parametrize("steps", [700, pb.Steps(9, 2)])
def test_compiled_loop_equals_the_generic_one(name, grid, steps):
    fused, generic = (
        pb.solve(*PROBLEMS[name], grid=grid, steps=steps, scheme=s(0.6))
        for s in (pb.Theta, Stepwise)
    )
    assert fused.statistics.compiled_steps == fused.statistics.steps == generic.statistics.steps
    assert generic.statistics.compiled_steps == 0
    assert worst(fused.values, generic.values) < 1e-10


@pytest.mark.parametrize("backend", ["auto", "scipy"])
def test_one_factorisation_serves_damping_and_all_steps(backend):
    assert (
        pb.solve(option(PUT), BOOK, steps=5000, grid=50, backend=backend).statistics.factorizations
        == 1
    )


@pytest.mark.parametrize("seed", range(30))
def test_banded_operators_and_solvers_against_dense(seed):
    """Random entries need pivoting; every third case is made diagonally dominant."""
    random = np.random.default_rng(seed)
    shape = tuple(int(n) for n in random.integers(3, 9, random.integers(1, 4)))
    axis, cyclic = int(random.integers(len(shape))), seed % 5 == 0
    stored = [n if k == axis or random.random() < 0.5 else 1 for k, n in enumerate(shape)]
    bands = random.normal(size=(3, *stored))
    bands[1] = bands[1] + 9 if seed % 3 == 0 else bands[1] * 10.0 ** -random.integers(0, 12)
    dense, n = np.zeros(shape + shape), shape[axis]
    for index in np.ndindex(shape):
        i = index[axis]
        columns = (
            [(i - 1) % n, i, (i + 1) % n]
            if cyclic
            else [i - 1 if i else 2, i, i + 1 if i < n - 1 else n - 3]
        )
        for band, column in zip(np.broadcast_to(bands, (3, *shape)), columns, strict=True):
            dense[(*index, *index[:axis], column, *index[axis + 1 :])] += band[index]
    operator = Banded(bands, shape, axis, cyclic)
    dense, vector = dense.reshape(operator.size, -1), random.normal(size=operator.size)
    assert operator.tocsr().toarray() == pytest.approx(dense)
    assert operator @ vector == pytest.approx(dense @ vector)
    for backend in (pb.Compiled(), pb.SciPy()):
        solved = backend.prepare(operator).solve(vector.copy(), vector)
        assert worst(dense @ solved, vector) < 1e-12 * np.abs(solved).max()


@pytest.mark.parametrize("row", range(9))
def test_two_ended_elimination_refuses_a_tiny_pivot(row):
    bands = np.array([[0] + [1.0] * 8, [4.0] * 9, [1.0] * 8 + [0]])
    factors = np.empty_like(bands)
    assert twisted.factor(bands, factors)
    bands[1, row] += 1e-16 - 1 / factors[1, row]
    assert not twisted.factor(bands, factors)


def test_march_leaves_the_compiled_loop_when_it_needs_pivoting():
    """The Linear row's diagonal is 1 - θ·Δt·drift / h, which is zero here."""
    problem = heat(
        sp.cos(x),
        (pb.Dirichlet(1), pb.Linear()),
        equation=u.diff(t) - u.diff(x, 2) / 4 - 2 * u.diff(x),
    )
    options = {"grid": {x: pb.Uniform(10)}, "steps": 1}
    solution = pb.solve(problem, **options)
    assert solution.statistics.compiled_steps == 0
    assert worst(solution.values, pb.solve(problem, backend=Dense(), **options).values) < 1e-12


def test_discretize_gives_the_system_that_is_marched():
    problem = heat(x, (pb.Dirichlet(1), pb.Neumann(2)), equation=u.diff(t) - u.diff(x, 2) - x)
    system = pb.discretize(problem, grid=20)
    matrix = system.matrix(0).toarray()
    rest = np.linalg.solve(matrix, -system.forcing(0))
    final = rest + expm(0.1 * matrix) @ (system.initial - rest)
    assert worst(system.values(final, 0.1), pb.solve(problem, grid=20, steps=4000).values) < 1e-7
    assert list(system.parts) == ["x"]


def test_own_scheme():
    class Midpoint(pb.Scheme):
        def step(self, work, step, u):
            middle, half = (step.start + step.end) / 2, step.size / 2
            return 2 * work.solve(middle, half, u + half * work.forcing(middle), u) - u

    own, theta = (
        pb.solve(*PROBLEMS["moving"], grid=30, steps=200, scheme=s) for s in (Midpoint(), None)
    )
    assert 0 < worst(own.values, theta.values) < 1e-6
