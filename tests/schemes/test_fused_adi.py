"""The compiled ADI march against the same scheme taken part by part through SciPy."""

import os
import subprocess
import sys
from itertools import combinations

import numba
import numpy as np
import pytest
import sympy as sp
from shared.common import t, worst, x, y
from sympy.core.function import AppliedUndef

import parabolix as pb

w = sp.Function("w")(x, y, t)
KINKED = sp.Max(1 - x - y / 2, 0) + sp.sin(x * y)
SCHEMES = [pb.Douglas(), pb.CraigSneyd(), pb.ModifiedCraigSneyd(), pb.HundsdorferVerwer(damping=0)]


def plate(rate, **more):
    ends = {x: (pb.Dirichlet(1 + y), pb.Robin(1, 2, y)), y: (pb.Neumann(x), pb.Linear())}
    setting = {"time": (t, 0, 0.3), "initial": KINKED, "boundary": ends}
    return pb.Problem(w.diff(t) - rate, domain={x: (0, 2), y: (0, 1)}, **setting | more)


PLAIN = w.diff(x, 2) + w.diff(y, 2) / 2 + w.diff(x) - w
COUPLED = (1 + y) * w.diff(x, 2) + (1 + x * y) * w.diff(y, 2) + x * (1 + y) / 3 * w.diff(x, y) + x
# No end needs a condition, so all four have one-sided rows with a third entry.
DEGENERATE = x * (2 - x) * w.diff(x, 2) + y * (1 - y) * w.diff(y, 2) + (1 - x) * w.diff(x)
DEGENERATE += (1 - 2 * y) * w.diff(y) + x * (2 - x) * y * (1 - y) * w.diff(x, y)
PROBLEMS = {
    "plain": plate(PLAIN),
    "coupled": plate(COUPLED),
    "degenerate": plate(DEGENERATE, boundary={}),
    "obstacle": plate(DEGENERATE - w, boundary={}, obstacle=KINKED),
    "window and event": plate(
        DEGENERATE + y,
        boundary={},
        obstacle=pb.Obstacle(KINKED, window=(0.1, 0.2)),
        events=[pb.Event(0.15, w / 2)],
    ),
    "transparent": plate(
        PLAIN,
        initial=sp.Max(0.5 - abs(x - 1), 0) * y,
        boundary={x: (pb.Transparent(),) * 2, y: (pb.Dirichlet(0), pb.Neumann(0))},
    ),
}


@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: type(scheme).__name__)
@pytest.mark.parametrize("name", PROBLEMS)
def test_equals_the_generic_march(name, scheme):
    # The sizes fall below, on and above a multiple of the vector's width.
    for across, along in ((4, 4), (7, 5), (8, 6), (16, 7), (21, 30)):
        grid = {x: pb.Sinh(across, 1, 2), y: pb.Uniform(along)}
        options = {
            "grid": grid,
            "steps": 9,
            "scheme": scheme,
            "save": [0.05],
            "convection": "mixed",
        }
        fused, generic = (pb.solve(PROBLEMS[name], backend=b, **options) for b in ("auto", "scipy"))
        assert fused.statistics.compiled_steps == generic.statistics.steps
        assert generic.statistics.compiled_steps == 0
        assert worst(fused.values, generic.values) < 1e-11


def assert_equal_marches(problem, values=None, *, by=(), within=1e-11, **options):
    options = {"grid": 9, "steps": 20, "sensitivities": by} | options
    fused, generic = (pb.solve(problem, values, backend=b, **options) for b in ("auto", "scipy"))
    assert fused.statistics.compiled_steps == generic.statistics.steps
    assert worst(fused.values, generic.values) < within
    for parameter in by:
        slopes = [each.diff(parameter).values for each in (fused, generic)]
        assert np.abs(slopes[1]).max() > 1e-4
        assert worst(*slopes) < 1e3 * within


p, k, size = sp.symbols("p k size")
f, g = sp.Function("f"), sp.Function("g")
TABLES = {
    "f": pb.Table([0.02, 0.1, 0.11, 0.22, 0.3], [1.0, 1.1, 1.05, 1.15, 1.2], kind="step"),
    "g": pb.Table(([0, 1, 2], [0, 0.13, 0.3]), [[1, 1.1, 1.2], [1.2, 1, 1.1], [1, 1.3, 1]]),
}
JUMPS = sp.Integral((w.subs(x, x + size) - w) * sp.exp(-20 * size**2), (size, -sp.oo, sp.oo))
MOVING_ENDS = {
    x: (pb.Dirichlet((1 + y) * sp.cos(t) + p), pb.Robin(1, 2, y * t)),
    y: (pb.Neumann(sp.sin(x * t)), pb.Linear()),
}
MOVING = {
    "source": plate(PLAIN + p * t * x),
    "separable": plate((1 + p * t) * COUPLED + sp.sin(9 * t) * y * w.diff(y) - t**2 * w),
    "not separable": plate(PLAIN + sp.exp(p * x * t) * w.diff(y, 2) + sp.cos(y + t) * w.diff(x)),
    "mixed": plate(PLAIN + p * sp.sin(x * y + t) * w.diff(x, y)),
    "tables": plate(f(t) * COUPLED + p * f(t) ** 2 * w.diff(x) + t * x),
    "table in space and time": plate(p * g(x, t) * COUPLED),
    "ends": plate(f(t) * COUPLED, boundary=MOVING_ENDS),
    "weights of an end": plate(
        COUPLED,
        boundary=MOVING_ENDS | {x: (pb.Dirichlet(1), pb.Robin(p + y + t, 2, y))},
    ),
    "vast range": plate(PLAIN + p * 200 * sp.exp(-200 * t)),
    "obstacle": plate(p * (1 + t) * DEGENERATE - w, boundary={}, obstacle=KINKED),
    "moving obstacle": plate(DEGENERATE - w, boundary={}, obstacle=KINKED * (1 + p * t)),
    "obstacle on an end": plate(p * COUPLED - 9 * w, obstacle=KINKED + sp.Rational(1, 10)),
    "event": plate((1 + t) * COUPLED, events=[pb.Event(0.15, p * w + x)]),
    "jumps": plate(COUPLED + p * (1 + t) * JUMPS),
}


@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: type(scheme).__name__)
@pytest.mark.parametrize("name", MOVING)
def test_coefficients_that_move_and_tangents(name, scheme):
    problem = MOVING[name]
    called = {call.name for call in problem.equation.atoms(AppliedUndef)}
    values = {p: 0.7} | {key: table for key, table in TABLES.items() if key in called}
    assert_equal_marches(problem, values, by=[p], scheme=scheme, grid={x: 12, y: 9})


@pytest.mark.parametrize("method", [None, pb.IkonenToivanen()], ids=repr)
def test_upwind_rows_and_both_splittings_of_an_obstacle(method):
    problem = plate(PLAIN + 90 * (t - 0.1) * w.diff(y) - p * w, obstacle=k * KINKED)
    options = {"convection": "mixed", "obstacle_method": method, "within": 1e-10}
    assert_equal_marches(problem, {p: 5, k: 0.9}, by=[p, k], **options)


@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: type(scheme).__name__)
@pytest.mark.parametrize("counts", [(5, 7, 9), (9, 4, 6), (4, 5, 4, 6)], ids=str)
@pytest.mark.parametrize("varying", [False, True])
def test_three_and_four_dimensions(varying, counts, scheme):
    space = sp.symbols(f"x:{len(counts)}")
    u, first, second, last = sp.Function("u")(*space, t), space[0], space[1], space[-1]
    rate = sum(s * (1 - s) * u.diff(s, 2) + (p - s) * u.diff(s) for s in space) - u
    rate += sum(a * (1 - a) * b * (1 - b) * u.diff(a, b) / 2 for a, b in combinations(space, 2))
    if varying:
        rate += (1 + t * second) * first * (1 - first) * u.diff(first, 2) + t * first
        rate += first * last * second * (1 - second) * u.diff(second, 2)
        rate += second * last * (1 - last) * u.diff(last, 2)
    data = sp.cos(first + 2 * second * last)
    problem = pb.Problem(
        u.diff(t) - rate,
        time=(t, 0, 0.3),
        domain=dict.fromkeys(space, (0, 1)),
        initial=data,
        obstacle=data - 0.05 if varying else None,
    )
    grid = dict(zip(space, counts, strict=True))
    assert_equal_marches(problem, {p: 0.4}, by=[p], grid=grid, steps=6, scheme=scheme)


def test_a_diffusion_that_turns_negative_for_a_while_is_refused():
    dip = 1 - 2 * sp.exp(-((100 * (t - 0.11)) ** 2))
    with pytest.raises(pb.ProblemError, match="is negative"):
        pb.solve(plate(dip * w.diff(x, 2) + w.diff(y, 2) + t * w.diff(x) - 9 * t**2 * w), grid=9)


def test_lines_that_need_pivoting_go_on_in_python():
    problem = plate(w.diff(x, 2) + w.diff(y, 2) + 1e8 * sp.Max(t - 0.2, 0) ** 2 * w.diff(x))
    # On uneven cells the drift would add to the diagonal, and no line would need pivoting.
    options = {"grid": pb.Uniform(9), "steps": 12, "scheme": pb.Douglas()}
    fused, generic = (pb.solve(problem, backend=b, **options) for b in ("auto", "scipy"))
    assert 0 < fused.statistics.compiled_steps < fused.statistics.steps == generic.statistics.steps
    assert worst(fused.values, generic.values) < 1e-9 * np.abs(generic.values).max()


def test_does_not_depend_on_the_number_of_threads():
    def run(threads):
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        return pb.solve(PROBLEMS["coupled"], grid={x: 530, y: 501}, steps=4).values

    assert np.array_equal(run(1), run(64))


HEAT = """
import os, numba, sympy as sp, parabolix as pb
x, y, t = sp.symbols("x y t")
u = sp.Function("u")(x, y, t)
heat = pb.Problem(
    u.diff(t) - u.diff(x, 2) - u.diff(y, 2),
    time=(t, 0, 0.01),
    domain={x: (0, 1), y: (0, 1)},
    initial=sp.sin(sp.pi * x) * sp.sin(sp.pi * y),
    boundary=dict.fromkeys((x, y), (pb.Dirichlet(0), pb.Dirichlet(0))),
)
"""
LOWERED_THREADS = """
os.environ["NUMBA_NUM_THREADS"] = "1"
numba.njit(lambda: 0)()  # Compiling makes Numba read its settings again.
"""


@pytest.mark.parametrize(
    ("prelude", "grid", "variables"),
    [(LOWERED_THREADS, 520, {"NUMBA_NUM_THREADS": "4"}), ("", 16, {"NUMBA_DISABLE_JIT": "1"})],
    ids=["threads lowered after import", "no jit"],
)
def test_numbas_settings(prelude, grid, variables):
    code = HEAT + prelude + f"print(pb.solve(heat, grid={grid}, steps=8)(0.5, 0.5))"
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | variables)
    assert float(printed) == pytest.approx(np.exp(-0.02 * np.pi**2), abs=2e-3)
