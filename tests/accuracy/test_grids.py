import numpy as np
import pytest
import sympy as sp
from shared.common import BOOK, PUT, S, T, exact, heat, option, q, r, sigma, t, worst, x

import parabolix as pb


def nodes_of(grid):
    return pb.discretize(heat(), grid={x: grid}).nodes[0]


def test_sinh_grid_is_the_formula():
    xi = np.linspace(np.arcsinh(-0.3 / 0.05), np.arcsinh(0.7 / 0.05), 41)
    assert nodes_of(pb.Sinh(40, 0.3, 0.05)) == pytest.approx(0.3 + 0.05 * np.sinh(xi), abs=1e-13)


def test_several_centres_each_attract_nodes():
    nodes = nodes_of(pb.Sinh(200, [0.2, 0.7], [0.01, 0.02]))
    count = np.arcsinh((nodes - 0.2) / 0.01) + np.arcsinh((nodes - 0.7) / 0.02)
    assert np.ptp(np.diff(count)) < 1e-10


@pytest.mark.parametrize("seed", range(20))
def test_points_lie_on_nodes_or_midway(seed):
    random = np.random.default_rng(seed)
    on, between = random.uniform(0.05, 0.45), random.uniform(0.5, 0.95)
    pins = {"node_at": on, "midway": [between]}
    for grid in (pb.Uniform(50, **pins), pb.Sinh(50, random.uniform(), 0.1, **pins)):
        nodes = nodes_of(grid)
        assert on in nodes
        assert np.abs((nodes[1:] + nodes[:-1]) / 2 - between).min() < 1e-15
        assert (nodes.size, nodes[0], nodes[-1]) == (51, 0, 1)


def test_a_bare_number_puts_a_node_on_each_kink_and_crowds_there():
    spread = sp.Max(S - 90, 0) - sp.Max(S - 111.1, 0)
    nodes = pb.discretize(option(spread), {r: 0.05, q: 0, sigma: 0.2, T: 1}, grid=101).nodes[0]
    assert {90, 111.1} <= set(nodes)
    assert np.diff(nodes)[nodes.searchsorted(100)] < np.diff(nodes)[-1] / 5


def test_given_nodes_are_used_as_they_are():
    given = np.linspace(0, 1, 21) ** 1.5
    assert (nodes_of(given) == given).all()


def test_a_near_cut_of_an_infinite_end_warns():
    with pytest.warns(pb.AccuracyWarning, match="cuts the infinite end"):
        pb.solve(option(PUT), BOOK, grid={S: np.linspace(0, 120, 61)})


def test_given_times_and_graded_steps_agree():
    graded = pb.solve(option(PUT), BOOK, steps=pb.Steps(30, power=2))
    given = pb.solve(option(PUT), BOOK, steps=np.sort(1 - np.linspace(0, 1, 31) ** 2))
    assert worst(graded.values, given.values) < 1e-10
    assert worst(graded.values, pb.solve(option(PUT), BOOK, steps=30).values) > 1e-5


def test_gamma_on_a_pinned_node_is_second_order():
    problem, region = option(PUT, (0, 333), (None, pb.Dirichlet(0))), {S: 100}
    gamma = pb.solve(problem, BOOK, tol=1e-6, region=region).diff(S, 2)(100)
    assert gamma == pytest.approx(exact("put", 100, order=2), rel=1e-5)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_jump_square_to_one_axis_is_averaged_along_it(axis):
    space = sp.symbols("x0:3")
    w = sp.Function("w")(*space, t)
    problem = pb.Problem(
        w.diff(t) - sum(w.diff(s, 2) for s in space),
        time=(t, 0, 1),
        domain=dict.fromkeys(space, (0, 1)),
        initial=sp.Heaviside(space[axis] - 0.45) * (1 + space[axis - 1]),
        boundary=dict.fromkeys(space, (pb.Neumann(0),) * 2),
    )
    system = pb.discretize(problem, grid=pb.Uniform(4))
    nodes = np.meshgrid(*system.nodes, indexing="ij")
    share = np.clip((nodes[axis] + 0.125 - 0.45) / 0.25, 0, 1)
    assert system.initial == pytest.approx((share * (1 + nodes[axis - 1])).ravel(), abs=1e-14)
