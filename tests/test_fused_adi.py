"""The compiled ADI march against the same scheme taken part by part through SciPy."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
import sympy as sp
from common import t, worst, x, y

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


@pytest.mark.parametrize(
    "rate", [PLAIN + t, PLAIN + t * w.diff(y), PLAIN + sp.sin(x * y) * w.diff(x, y)], ids=str
)
def test_leaves_to_the_generic_march_what_it_cannot_do(rate):
    fused, generic = (pb.solve(plate(rate), grid=9, steps=6, backend=b) for b in ("auto", "scipy"))
    assert fused.statistics.compiled_steps == 0
    assert worst(fused.values, generic.values) < 1e-11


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
