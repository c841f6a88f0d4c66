"""Threads, processes, pickles, terminals, notebooks and storage."""

import multiprocessing
import os
import pickle
import select
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
import xarray
from shared.common import (
    BOOK,
    CALL,
    PUT,
    K,
    S,
    V,
    american,
    exact,
    heat,
    option,
    r,
    sigma,
    t,
    worst,
    x,
    y,
)

import parabolix as pb

PATIENCE = 240
"""Seconds after which a child counts as hung; it may have to compile first."""
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and terminals")
w, k = sp.Function("w")(x, y, t), sp.Symbol("k")


def plate():
    return pb.Problem(
        sp.Eq(w.diff(t), k * w.diff(x, 2) + w.diff(y, 2)),
        time=(t, 0, 0.01),
        domain={x: (0, 1), y: (0, 1)},
        initial=x * (1 - x) * y * (1 - y),
        boundary={x: (pb.Dirichlet(0),) * 2, y: (pb.Dirichlet(0),) * 2},
    )


def jobs():
    """On problems that have derived nothing yet. The plate is large enough for threaded kernels."""
    put, square, strikes = american(PUT), plate(), {K: [90, 100, 110]}
    return [
        *(partial(pb.solve, put, BOOK | {sigma: s}, region={S: 100}, tol=1e-3) for s in (0.2, 0.3)),
        *(partial(pb.solve, square, {k: value}, grid=200, steps=8) for value in (1, 2, 3)),
        partial(pb.solve, put, BOOK | strikes, grid=100, steps=20),
        partial(pb.solve, put, BOOK, grid=100, steps=20, backend="scipy"),
    ]


@pytest.fixture(scope="module")
def one_by_one():
    return [job().values for job in jobs()]


def test_threads_give_the_same_numbers(one_by_one):
    with ThreadPoolExecutor(4) as pool:
        futures = [pool.submit(job) for job in jobs() * 3]
    for future, expected in zip(futures, one_by_one * 3, strict=True):
        assert np.array_equal(future.result().values, expected)


@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_processes_give_the_same_numbers_and_errors(method, one_by_one):
    with multiprocessing.get_context(method).Pool(2) as pool:
        results = [pool.apply_async(job) for job in jobs()]
        for result, expected in zip(results, one_by_one, strict=True):
            assert worst(result.get(PATIENCE).values, expected) < 1e-11
        hopeless = {"region": {S: 100}, "tol": 1e-12, "budget": 1e6}
        with pytest.raises(pb.SolverError, match="budget") as failure:
            pool.apply_async(pb.solve, (option(PUT), BOOK), hopeless).get(PATIENCE)
    assert failure.value.solution(100) == pytest.approx(exact("put", 100), abs=1e-4)


def copied(value):
    return pickle.loads(pickle.dumps(value))


PICKLED = {
    "tolerance": lambda: pb.solve(american(PUT), BOOK, region={S: (90, 110)}, tol=1e-3),
    "event": lambda: pb.solve(option(PUT, events=[pb.Event(0.5, V.subs(S, 0.9 * S))]), BOOK),
    "transparent": lambda: pb.solve(option(CALL, (80, 125), (pb.Transparent(),) * 2), BOOK),
    "new variables": lambda: pb.solve(pb.log_price(option(PUT)), BOOK).original,
    "saved time": lambda: pb.solve(option(PUT), BOOK, save=[0.5]).at(0.5),
    "batch": lambda: pb.solve(option(PUT), BOOK | {K: [95, 105]}, region={S: 100}, tol=1e-3),
    "function": lambda: pb.solve(option(PUT * sp.Function("f")(S)), BOOK | {"f": np.log1p}),
}


@pytest.mark.parametrize("name", PICKLED)
def test_a_pickled_solution_still_does_everything(name):
    solution = PICKLED[name]()
    copy = copied(solution)
    assert repr(copy) == repr(solution)
    assert copy(100) == pytest.approx(solution(100), abs=1e-12)
    for symbol in (S, t, sigma):
        assert copy.diff(symbol)(100) == pytest.approx(solution.diff(symbol)(100), abs=1e-9)
    assert copied(solution.diff(S, 2))(100) == pytest.approx(copy.diff(S, 2)(100), abs=1e-12)


ENDLESS = """
import signal, sys, threading, time
from shared.common import heat, pb

def announce():
    while "tqdm" not in sys.modules:  # It is imported once a march has proved long.
        time.sleep(0.05)
    time.sleep(0.5)
    print("marching", flush=True)

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits none.
work = pb.solve(heat(), grid=2000, steps=10).statistics
assert work.compiled_steps == work.steps and "tqdm" not in sys.modules
threading.Thread(target=announce, daemon=True).start()
try:
    pb.solve(heat(), grid=2000, steps=10**9)
except KeyboardInterrupt:
    print(f"stopped; next {pb.solve(heat())(0.5):.3f}")
"""


@contextmanager
def endless_march(stderr):
    """A child in a compiled march that would take hours."""
    command, folder = [sys.executable, "-c", ENDLESS], Path(__file__).parents[1]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=stderr) as child:
        try:
            assert select.select([child.stdout], [], [], PATIENCE)[0]
            assert child.stdout.readline() == b"marching\n"
            yield child
        finally:
            child.kill()


@posix
def test_ctrl_c_stops_a_compiled_march_that_is_silent_on_a_pipe():
    with endless_march(subprocess.PIPE) as child:
        child.send_signal(signal.SIGINT)
        output, errors = child.communicate(timeout=20)
    assert output.decode() == f"stopped; next {np.exp(-(np.pi**2) / 10):.3f}\n"
    assert (errors, child.returncode) == (b"", 0)


@posix
def test_a_long_march_shows_progress_on_a_terminal():
    import termios

    screen, terminal = os.openpty()
    try:
        termios.tcsetwinsize(terminal, (24, 80))
        with endless_march(terminal):
            assert select.select([screen], [], [], PATIENCE)[0]
            shown = os.read(screen, 4096)
    finally:
        os.close(screen)
        os.close(terminal)
    assert b"Marching:" in shown
    assert b"%|" in shown


def test_reprs_say_what_a_thing_is():
    assert repr(heat()).splitlines() == [
        "Problem(",
        "    Eq(Derivative(u(x, t), t), Derivative(u(x, t), (x, 2))),",
        "    time=(t, 0, 1/10),",
        "    initial=sin(pi*x),",
        "    domain={x: (0, 1)},",
        "    boundary={x: (Dirichlet(value=0), Dirichlet(value=0))},",
        ")",
    ]
    slope = pb.solve(heat(), grid=10).diff(x)
    assert repr(slope) == "<Solution u(x, t).diff(x) at t = 0.1: 11 nodes of x in [0, 1]>"
    controlled = pb.solve(heat(), tol=1e-4)
    assert repr(controlled).endswith(f", error ≈ {controlled.error:.1e}>")
    batch = pb.solve(option(PUT), BOOK | {K: [90, 110]})
    assert repr(batch) == f"<Batch of 2 solutions, the first {batch[0]!r}>"
    system = pb.discretize(plate(), {k: 1}, grid={x: 5, y: 6})
    assert repr(system) == "<Discretization: 4 × 5 unknowns, parts x, y>"


def test_a_notebook_shows_a_problem_as_mathematics():
    ends, event = (pb.Neumann(-1), pb.Transparent()), pb.Event([0.25, 0.5], V + 1)
    latex = option(PUT, (50, 200), ends, obstacle=K - S, events=[event])._repr_latex_()
    assert latex.startswith(r"$$\begin{array}")
    assert latex.endswith(r"\end{array}$$")
    assert latex.count("{") == latex.count("}")
    equation, ranges, data, low, high, obstacle, dates = latex.split(r" \\ ")
    assert sp.latex(V.diff(S, 2)) in equation
    assert ranges == r"50 < S < 200,\quad 0 < t < T"
    assert data == r"V{\left(S,T \right)} = " + sp.latex(PUT)
    assert low == sp.latex(V.diff(S)) + r" = -1 \quad\text{at } S = 50"
    assert high == r"\text{Transparent} \quad\text{at } S = 200"
    assert obstacle == sp.latex(V) + r" \geq K - S"
    assert r"\leftarrow " + sp.latex(V + 1) in dates
    assert "t = 0.25, 0.5" in dates


def stored(solution, folder):
    array = solution.to_xarray()
    array.to_netcdf(folder / "solution.nc")
    loaded = xarray.load_dataarray(folder / "solution.nc")
    xarray.testing.assert_identical(loaded, array)
    return loaded


def test_a_price_survives_netcdf_with_its_error_and_parameters(tmp_path):
    price = pb.solve(option(PUT), BOOK, region={S: (80, 120)}, tol=1e-5, save=[0.5])
    loaded = stored(price, tmp_path)
    assert (loaded.name, loaded.dims, list(loaded.t)) == ("V", ("t", "S"), [0, 0.5])
    assert loaded.attrs["parameter_r"] == BOOK[r]
    assert price.error <= loaded.attrs["error"] <= 1e-5
    today = loaded.sel(t=0, S=slice(*loaded.attrs["region_S"]))
    assert worst(today.values, exact("put", today.S)) < 1e-5


def test_axes_keep_their_order_in_netcdf(tmp_path):
    solution = pb.solve(plate(), {k: 1}, grid={x: 8, y: 12}, steps=5)
    loaded = stored(solution.diff(y), tmp_path)
    assert (loaded.name, loaded.dims, loaded.shape) == ("w_y", ("t", "x", "y"), (1, 9, 13))
    assert loaded.sel(x=0.5, y=0.25, method="nearest") == pytest.approx(solution.diff(y)(0.5, 0.25))
