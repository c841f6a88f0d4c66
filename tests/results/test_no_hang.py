"""Long iterations hear Ctrl-C, and what cannot fit in memory is refused before it starts."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs timers and limits")

INTERRUPTED = """
import signal
from shared.common import *

problem, values = {stated}
pb.solve(problem, values, grid=50, steps=4)
signal.signal(signal.SIGALRM, signal.default_int_handler)
try:
    signal.setitimer(signal.ITIMER_REAL, 1.5)
    pb.solve(problem, values, grid={grid}, steps={steps})
except KeyboardInterrupt:
    print("stopped")
"""
LIMITED = """
import resource
from shared.common import *

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 3 * 10**9, resource.RLIM_INFINITY))
w, ends = sp.Function("w")(x, y, z, t), (pb.Dirichlet(0), pb.Dirichlet(0))
cube = pb.Problem(
    w.diff(t) - sum(w.diff(each, 2) for each in (x, y, z)) + w**3,
    time=(t, 0, 1),
    domain=dict.fromkeys((x, y, z), (0, 1)),
    initial=1,
    boundary=dict.fromkeys((x, y, z), ends),
)
for problem, options in (
    (heat(), dict(grid=10**5, steps=10**4, save=np.linspace(0, 0.1, 10001))),
    (cube, dict(grid=200, steps=10)),
):
    try:
        pb.solve(problem, **options)
    except pb.ProblemError as error:
        print(error)
"""


def output_of(code):
    command, folder = [sys.executable, "-c", code], Path(__file__).parents[1]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("stated", "grid", "steps"),
    [
        ("heat(equation=u.diff(t) - u.diff(x, 2) + u**3), {}", 10**4, 10**7),
        ("american(PUT, ceiling=sp.Max(K - S, 0) + 1), BOOK", 10**5, 10**6),
    ],
    ids=["Newton's method", "two bounds"],
)
def test_ctrl_c_stops_an_iteration(stated, grid, steps):
    assert output_of(INTERRUPTED.format(stated=stated, grid=grid, steps=steps)) == "stopped\n"


def test_the_size_guard_counts_saved_times_and_nonlinear_work_against_the_limit_of_the_process():
    saving, nonlinear = output_of(LIMITED).splitlines()
    assert "GB of memory" in saving and "Save fewer times" in saving
    assert "201 × 201 × 201 nodes needs about" in nonlinear
