"""What a feature costs beside the same problem without it, and what a batch gains from threads."""

import numba
import numpy as np
import sympy as sp
from harness import duration, race, row, table
from problems import AMERICAN_PUT, VALUES, K, S
from shared.composed import callable_convertible, regime_put, regime_switching_merton

import parabolix as pb
from parabolix.accuracy import tolerance

x, y, t, k = sp.symbols("x y t k")
ZERO = pb.Dirichlet(0)
SPOTS = np.array([80.0, 100.0, 120.0])


def plate(conductivity=1, **more):
    u = sp.Function("u")(x, y, t)
    fluxes = sum(sp.Derivative(conductivity * u.diff(z), z) for z in (x, y))
    return pb.Problem(
        u.diff(t) - (fluxes if conductivity != 1 else u.diff(x, 2) + u.diff(y, 2)),
        time=(t, 0, 0.05),
        domain={x: (0, 1), y: (0, 1)},
        initial=sp.sin(sp.pi * x) * sp.sin(sp.pi * y),
        boundary={x: (ZERO, ZERO), y: (ZERO, ZERO)},
        **more,
    )


def line(ends):
    u = sp.Function("u")(x, t)
    return pb.Problem(
        u.diff(t) - u.diff(x, 2),
        time=(t, 0, 0.02),
        domain={x: (0, 1)},
        initial=sp.sin(2 * sp.pi * x),
        boundary={x: ends},
    )


def beside(name, wanted, feature, plain):
    """Each side gives its error, or None if it has no reference."""
    (slow, error), (quick, plain_error) = race(feature, plain)
    errors = ("" if each is None else f"{each:.1e}" for each in (error, plain_error))
    row(name, duration(slow), duration(quick), f"{slow / quick:.2f}", wanted, *errors)


def error_of(problem, exact, point, parameters=None, **options):
    return lambda: np.max(abs(pb.solve(problem, parameters, **options)(*point) - exact))


def plates():
    options, centre = {"grid": 100, "steps": 50}, (0.5, 0.5)
    plain = error_of(plate(), np.exp(-0.1 * np.pi**2), centre, **options)
    fluxes = error_of(plate(conservative=True), np.exp(-0.1 * np.pi**2), centre, **options)
    beside("2-D heat on 100² × 50, `conservative=True`", 1.5, fluxes, plain)
    two = plate(sp.Piecewise((1, x < 0.5), (5, True)))
    finer = pb.solve(two, tol=2e-6, region={x: 0.5, y: 0.5})(*centre)
    beside("The same with two materials", 3, error_of(two, finer, centre, **options), plain)


def puts():
    capped, strikes = AMERICAN_PUT.replace(ceiling=2 * K), np.linspace(80, 120, 64)
    for name, wanted, values, grid, steps in (
        ("64 American puts on 200 × 50 under an idle ceiling", 2, VALUES | {K: strikes}, 200, 50),
        ("One such put on 20000 × 10", 3, VALUES, 20000, 10),
    ):
        exact = pb.solve(AMERICAN_PUT, values, tol=1e-5, region={S: 100})(100.0)
        sides = (
            error_of(problem, exact, (100.0,), values, grid=grid, steps=steps)
            for problem in (capped, AMERICAN_PUT)
        )
        beside(name, wanted, *sides)


def ring_and_boundary():
    exact, options = np.exp(-0.08 * np.pi**2), {"grid": 400, "steps": 200}
    ring, rod = (
        error_of(line(ends), exact, (0.25,), **options) for ends in (pb.Periodic(), (ZERO, ZERO))
    )
    beside("A ring beside a rod, 400 × 200", 2, ring, rod)
    solution = pb.solve(AMERICAN_PUT, VALUES, **options)

    def trace():
        solution.exercise_boundary()

    def solve():
        pb.solve(AMERICAN_PUT, VALUES, **options)

    beside("`exercise_boundary()` beside its solve, 400 × 200", 2, trace, solve)


def witnesses():
    rod, decay = line((ZERO, ZERO)), np.exp(-0.08 * np.pi**2)
    for name, solve in {
        "rod": error_of(rod, decay, (0.25,), tol=1e-6),
        "plate": error_of(plate(), np.exp(-0.1 * np.pi**2), (0.5, 0.5), tol=1e-4),
    }.items():

        def unwitnessed(solve=solve):
            asks, tolerance.offers_a_witness = tolerance.offers_a_witness, lambda _: False
            error, tolerance.offers_a_witness = solve(), asks
            return error

        beside(
            f"The maximum principle as a witness of `tol`, on a {name}", 1.05, solve, unwitnessed
        )


def with_jumps():
    table("Problem", "Time", "Error", "Estimate")
    problem, region = regime_switching_merton(), {S: (80, 120)}
    ((seconds, solution),) = race(lambda: pb.solve(problem, tol=1e-4, region=region))
    errors = [solution[name](SPOTS) - regime_put(SPOTS, j) for j, name in enumerate(("V0", "V1"))]
    name = "Regime-switching Merton put to 1e-4, against Fourier"
    row(name, duration(seconds), f"{np.abs(errors).max():.1e}", f"{solution.error:.1e}")
    bond = callable_convertible()
    values = [pb.solve(bond, grid=n, steps=n)(100.0) for n in (100, 200, 400, 800, 1600, 3200)]
    table("Callable convertible with jumps", "Value", "Change")
    for n, value, change in zip(
        (200, 400, 800, 1600, 3200), values[1:], np.diff(values), strict=True
    ):
        row(f"{n} × {n}", f"{value:.6f}", f"{change:.1e}")


def on_threads():
    u = sp.Function("u")(x, t)
    fisher = line((ZERO, ZERO)).replace(equation=u.diff(t) - u.diff(x, 2) - k * u * (1 - u))
    sheet = plate(k * sp.Piecewise((1, x < 0.5), (5, True)))
    table("Batch of 32", "One thread", f"{numba.get_num_threads()} threads", "Gain")
    for name, problem, values, grid, steps in (
        ("Fisher's equation, 2000 × 200", fisher, {k: np.linspace(1, 5, 32)}, 2000, 200),
        ("Two materials, 100² × 200", sheet, {k: np.linspace(1, 2, 32)}, 100, 200),
    ):

        def solve(threads, arguments=(problem, values), options={"grid": grid, "steps": steps}):  # noqa: B006
            numba.set_num_threads(threads)
            pb.solve(*arguments, **options)

        most = numba.config.NUMBA_NUM_THREADS
        (one, _), (every, _) = race(lambda: solve(1), lambda most=most: solve(most))
        row(name, duration(one), duration(every), f"{one / every:.2f}")


def main():
    table("Case", "Time", "Its plain twin", "Ratio", "Wanted", "Error", "Twin's error")
    plates()
    puts()
    ring_and_boundary()
    witnesses()
    with_jumps()
    on_threads()


if __name__ == "__main__":
    main()
