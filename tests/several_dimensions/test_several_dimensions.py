from functools import reduce

import matplotlib
import numba
import numpy as np
import pytest
import sympy as sp
from scipy import sparse
from scipy.special import ndtr
from shared.common import (
    BOOK,
    PUT,
    K,
    S,
    T,
    V,
    assert_order,
    exact,
    option,
    q,
    r,
    sigma,
    t,
    worst,
    x,
    y,
    z,
)
from shared.models import LINEAR, MAX_CALL, A, B, W, heston, rho, two_assets, v
from shared.oracles import bates_call, call_on_maximum

import parabolix as pb

matplotlib.use("Agg")
w = sp.Function("w")(x, y, t)
SCHEMES = [pb.Douglas, pb.CraigSneyd, pb.ModifiedCraigSneyd, pb.HundsdorferVerwer]
SPOTS = np.meshgrid(np.linspace(50, 150, 7), np.linspace(50, 150, 7))


def max_call(m, steps=None, problem=MAX_CALL, **options):
    return pb.solve(problem, {rho: 0.4}, grid=pb.Sinh(m, 100, 100 / 3), steps=steps or m, **options)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        (pb.Douglas(), 1),
        *((s(), 2) for s in SCHEMES[1:]),
        (pb.HundsdorferVerwer(1 - 0.5**0.5, 2, full_damping=True), 2),
        (pb.Theta(), 2),
    ],
)
def test_order_in_time_for_the_call_on_the_maximum(scheme, order):
    errors = [
        worst(max_call(m, scheme=scheme)(*SPOTS), max_call(m, 12 * m)(*SPOTS)) for m in (20, 40, 80)
    ]
    assert_order(errors, order, 0.25)


def test_call_on_the_maximum_is_second_order_and_matches_stulz():
    assert call_on_maximum(100, 100) == pytest.approx(23.526045, abs=1e-6)
    truth = np.vectorize(call_on_maximum)(*SPOTS)
    assert_order(
        [
            worst(max_call(m, problem=two_assets(MAX_CALL.terminal, 1000))(*SPOTS), truth)
            for m in (50, 100, 200)
        ]
    )
    assert pb.solve(two_assets(MAX_CALL.terminal, sp.oo), {rho: 0.4}, grid=300)(
        100, 100
    ) == pytest.approx(23.526045, abs=2e-3)


def test_jump_along_the_diagonal_is_cell_averaged():
    problem = two_assets(sp.Piecewise((1, A > 1.1 * B), (0, True)), 1500)
    deviation = np.sqrt((0.09 + 0.25 - 2 * 0.4 * 0.15) * 0.75)
    truth = np.exp(-0.015) * ndtr((np.log(SPOTS[0] / SPOTS[1] / 1.1) + 0.08 * 0.75) / deviation)
    assert_order([worst(max_call(m, problem=problem)(*SPOTS), truth) for m in (50, 100, 200)])


@pytest.mark.parametrize(
    "model", [(2, 0.04, 0.25, -0.5, 0.03), (1, 0.04, 0.8, -0.7, 0.03)], ids=["feller", "violated"]
)
def test_heston_is_second_order(model):
    truth = bates_call(100, 100, 1, 0.04, *model)
    runs = (
        pb.solve(
            heston(model), {K: 100, T: 1}, grid={S: 2 * m, v: m}, steps=m, region={S: 100, v: 0.04}
        )
        for m in (40, 80, 160)
    )
    errors = [run(100, 0.04) - truth for run in runs]
    assert_order(errors, within=0.3)
    assert abs(errors[-1]) < 2e-3


@pytest.mark.parametrize(
    "problem",
    [
        MAX_CALL.replace(equation=MAX_CALL.equation.subs(rho, 0.4 * t)),
        heston((2, 0.04, 0.25, -0.5, 0.03), sp.Max(S - 100, 0)).replace(time=(t, 0, 1)),
    ],
)
def test_kronecker_form_equals_the_assembled_matrix(problem):
    system = pb.discretize(problem, grid=dict(zip(problem.domain, (9, 12), strict=True)))
    vector = np.random.default_rng(0).normal(size=system.size)
    assert list(system.parts) == [*map(str, problem.domain), "mixed"]
    for part in system.parts.values():
        kronecker = sum(reduce(sparse.kron, factors) for factors in part.kronecker(0.3))
        assert kronecker.toarray() == pytest.approx(part.matrix(0.3).toarray(), rel=1e-10, abs=1e-9)
        assert part.operator(0.3) @ vector == pytest.approx(kronecker @ vector)


def test_the_books_matrix_has_one_product_per_part():
    system = pb.discretize(MAX_CALL, {rho: 0.4}, grid=9)
    assert [len(part.kronecker(0)) for part in system.parts.values()] == [1, 1, 1]
    assert system.parts["A"].operator(0).bands.size == 3 * 10


def test_coefficients_that_do_not_factor():
    """A leverage of √(1 + S/v) is taken line by line."""
    model, leverage = (2, 0.04, 0.25, -0.5, 0.03), sp.sqrt(1 + 20 / (S + 100 * v + 1))
    problem, values = heston(model, leverage=leverage), {K: 100, T: 1}
    split, unsplit = (
        pb.solve(problem, values, grid=40, steps=200, scheme=s) for s in (None, pb.Theta())
    )
    assert split(100, 0.04) == pytest.approx(unsplit(100, 0.04), abs=1e-4)
    with pytest.raises(pb.ProblemError, match="does not factor"):
        pb.discretize(problem, values, grid=9).parts["S"].kronecker(0)


def manufactured(kind):
    solution = sp.cos(2 * x + t) * sp.exp(y / 2) + x * y
    if kind == "linear":
        solution = (sp.sin(sp.pi * x) + x * sp.cos(t)) * sp.exp(y / 2)
    elif kind == "periodic":
        solution = sp.sin(2 * sp.pi * x + y + t)

    def residual(f):
        wave = sp.cos(2 * sp.pi * x + y)
        spread = (
            (3 + wave) * (1 + t) * f.diff(x, 2)
            + (2 + y) * f.diff(y, 2)
            + (1 + t * wave) * f.diff(x, y)
        )
        return f.diff(t) - spread / 10 - y * f.diff(x) + wave * f.diff(y) + f

    slope, a = solution.diff(x), 1 + y + t
    ends = {
        "dirichlet": (pb.Dirichlet(solution),) * 2,
        "neumann": (pb.Neumann(slope),) * 2,
        "robin": (pb.Robin(a, -1, a * solution - slope), pb.Robin(a, 1, a * solution + slope)),
        "linear": (pb.Linear(),) * 2,
        "periodic": pb.Periodic(),
    }[kind]
    problem = pb.Problem(
        residual(w) - residual(solution),
        time=(t, 0, 0.5),
        domain={x: (0, 1), y: (0, 1)},
        initial=solution.subs(t, 0),
        boundary={
            x: ends,
            y: (pb.Dirichlet(solution), pb.Robin(1, 2, solution + 2 * solution.diff(y))),
        },
    )
    return problem, sp.lambdify((x, y), solution.subs(t, 0.5))


@pytest.mark.parametrize(
    ("kind", "scheme"),
    [
        *((kind, None) for kind in ("dirichlet", "neumann", "robin", "linear", "periodic")),
        ("neumann", pb.CraigSneyd()),
        ("dirichlet", pb.HundsdorferVerwer()),
        ("robin", pb.Theta()),
    ],
)
def test_every_face_kind_with_sources_and_moving_coefficients(kind, scheme):
    problem, truth = manufactured(kind)
    runs = [
        pb.solve(
            problem, grid={x: pb.Uniform(m), y: pb.Sinh(m + 2, 0.3, 0.5)}, steps=m, scheme=scheme
        )
        for m in (16, 32, 64)
    ]
    assert_order(
        [worst(run.values, truth(run.nodes[0][:, None], run.nodes[1])) for run in runs], within=0.3
    )


def basket(correlations=(0.5, 0.2, -0.3), **more):
    """The geometric mean of three prices, in their logarithms."""
    f, vols, space = sp.Function("f")(x, y, z, t), (0.2, 0.3, 0.25), (x, y, z)
    pairs = list(zip(((0, 1), (0, 2), (1, 2)), correlations, strict=True))
    equation = (
        f.diff(t)
        - 0.05 * f
        + sum(c * vols[i] * vols[j] * f.diff(space[i], space[j]) for (i, j), c in pairs)
    )
    equation += sum(
        s**2 / 2 * f.diff(a, 2) + (0.05 - s**2 / 2) * f.diff(a)
        for a, s in zip(space, vols, strict=True)
    )
    variance = (sum(s**2 for s in vols) + 2 * sum(c * vols[i] * vols[j] for (i, j), c in pairs)) / 9
    same = BOOK | {sigma: variance**0.5, q: sum(s**2 for s in vols) / 6 - variance / 2}
    payoff = 100 * sp.Max(1 - sp.exp((x + y + z) / 3), 0)
    return pb.Problem(
        equation,
        time=(t, 0, 1),
        domain=dict.fromkeys(space, (-sp.oo, sp.oo)),
        terminal=payoff,
        **more,
    ), exact("put", 100, same)


@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_geometric_basket_in_three_dimensions(scheme):
    problem, truth = basket()
    region = dict.fromkeys(problem.domain, 0)
    runs = (
        pb.solve(problem, grid=pb.Uniform(m, node_at=0), steps=m, region=region, scheme=scheme())
        for m in (16, 32, 64)
    )
    assert_order([run(0, 0, 0) - truth for run in runs], within=0.25)


@pytest.mark.parametrize("dimension", [2, 3, 4])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_default_theta_is_stable_at_full_correlation(scheme, dimension):
    space = sp.symbols(f"x:{dimension}")
    f = sp.Function("f")(*space, t)
    data = sp.prod(sp.exp(3 * sp.cos(2 * sp.pi * s)) for s in space) * sp.sin(
        2 * sp.pi * sum(space)
    )
    equation = f.diff(t) - sum(f.diff(a, b) for a in space for b in space)
    problem = pb.Problem(
        equation,
        time=(t, 0, T),
        domain=dict.fromkeys(space, (0, 1)),
        initial=data,
        boundary=dict.fromkeys(space, pb.Periodic()),
    )
    start = np.linalg.norm(pb.discretize(problem, {T: 1}, grid=8).initial)
    for span in (0.3, 1, 3):
        assert (
            np.linalg.norm(
                pb.solve(problem, {T: span}, grid=8, steps=60, scheme=scheme(damping=0)).values
            )
            < start
        )


@pytest.mark.parametrize("both", [False, True])
def test_transparent_axes_equal_the_wide_grid(both):
    def run(half, m, end):
        equation = w.diff(t) - w.diff(x, 2) - w.diff(x) - w.diff(y, 2) / (2 if both else 2 + y) + w
        across = (
            ((-half, half), (end, end), m)
            if both
            else ((-1, 1), (pb.Dirichlet(sp.exp(x) * t), pb.Neumann(0)), 20)
        )
        problem = pb.Problem(
            equation,
            time=(t, 0, 0.5),
            domain={x: (-half, half), y: across[0]},
            initial=sp.Max(sp.exp(x) - 1, 0) * (1 + sp.Max(y, 0)),
            boundary={x: (end, end), y: across[1]},
        )
        return pb.solve(problem, grid={x: pb.Uniform(m), y: pb.Uniform(across[2])}, steps=30)

    small, wide = run(0.5, 10, pb.Transparent()), run(9.5, 190, pb.Linear())
    assert worst(small.values, wide(small.nodes[0][:, None], small.nodes[1])) < 1e-6
    assert small(1.5, 0.2) == pytest.approx(wide(1.5, 0.2), abs=1e-6)


def test_american_put_under_heston():
    """Ikonen and Toivanen's published value."""
    problem, values = heston((5, 0.16, 0.9, 0.1, 0.1), PUT, obstacle=PUT), {K: 10, T: 0.25}
    region = {S: (8, 12), v: 0.0625}
    assert pb.solve(problem, values, grid={S: 240, v: 80}, steps=200, region=region)(
        10, 0.0625
    ) == pytest.approx(0.5200, abs=2e-4)
    split, *unsplit = (
        pb.solve(problem, values, grid=24, steps=60, region=region, scheme=s, obstacle_method=m)(
            10, 0.0625
        )
        for s, m in ((None, None), (pb.Theta(), pb.Penalty()), (pb.Theta(), None))
    )
    assert unsplit[0] == pytest.approx(unsplit[1], abs=1e-7)
    assert split == pytest.approx(unsplit[0], abs=3e-4)


def test_events_in_two_dimensions():
    paying = MAX_CALL.replace(events=[pb.Event(0.3, W.subs(B, 0.9 * B))])
    assert max_call(120, problem=paying)(100, 100) == pytest.approx(
        call_on_maximum(100, 90), abs=5e-3
    )
    bermudan = two_assets(sp.Max(100 - A, 0), events=[pb.Event([0.25, 0.5], sp.Max(W, 100 - A))])
    alone = option(PUT, events=[pb.Event([0.25, 0.5], sp.Max(V, K - S))])
    truth = pb.solve(alone, BOOK | {r: 0.02, sigma: 0.3, T: 0.75}, grid=2000, steps=900)(100)
    assert max_call(120, problem=bermudan)(100, 70) == pytest.approx(truth, abs=2e-3)


def test_result_does_not_depend_on_the_number_of_threads():
    def run(threads):
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        problem, grid = heston((2, 0.04, 0.25, -0.5, 0.03)), {S: 261, v: 150}
        # A tangent keeps the march on the generic kernels.
        return pb.solve(problem, {K: 100, T: 1}, grid=grid, steps=5, sensitivities=[K]).values

    assert (run(1) == run(64)).all()


def test_march_allocates_no_vectors():
    import tracemalloc

    class Watched(pb.HundsdorferVerwer):
        def step(self, work, step, u):
            tracemalloc.reset_peak()
            before = tracemalloc.get_traced_memory()[0]
            u = super().step(work, step, u)
            peaks.append((tracemalloc.get_traced_memory()[1] - before) / u.nbytes)
            return u

    peaks = []
    tracemalloc.start()
    try:
        max_call(150, 8, scheme=Watched())
    finally:
        tracemalloc.stop()
    assert max(peaks[1:]) < 0.1 < peaks[0]


@pytest.mark.parametrize(("kind", "name"), [(None, "rectilinear"), ("surface", "3d")])
def test_plots(kind, name):
    ax = max_call(10).plot(kind=kind)
    assert (ax.name, ax.get_xlabel(), ax.get_ylabel(), len(ax.collections)) == (name, "A", "B", 1)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: pb.solve(MAX_CALL, {rho: 1.01}), "not positive semidefinite.*A and B"),
        (lambda: pb.solve(basket((0.9, 0.9, -0.5))[0], grid=8), "contradict each other"),
        (
            lambda: pb.solve(basket()[0], grid=5000),
            r"5001 × 5001 × 5001 nodes needs about 10,0\d\d\.\d GB",
        ),
        (lambda: max_call(10, scheme=pb.ModifiedCraigSneyd(0.25)), "at least 0.3333"),
        (
            lambda: max_call(
                10, problem=MAX_CALL.replace(obstacle=0), obstacle_method=pb.Penalty()
            ),
            "one implicit solve",
        ),
        (
            lambda: max_call(
                10,
                problem=MAX_CALL.replace(obstacle=0),
                scheme=pb.Theta(),
                obstacle_method=pb.Cryer(),
            ),
            "one dimension",
        ),
        (
            lambda: max_call(
                10, problem=MAX_CALL.replace(boundary={A: (None, pb.Transparent()), B: LINEAR})
            ),
            "mixed derivative by A and B",
        ),
        (lambda: pb.solve(MAX_CALL, {rho: 0}, grid={A: 10}), "no entry for B"),
    ],
)
def test_bad_input(action, message):
    with pytest.raises(pb.ProblemError, match=message):
        action()
