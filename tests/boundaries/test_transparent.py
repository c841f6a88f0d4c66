import matplotlib
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad
from shared.common import (
    BLACK_SCHOLES,
    BOOK,
    CALL,
    IN_LOG,
    PUT,
    K,
    S,
    T,
    V,
    assert_order,
    exact,
    heat,
    option,
    orders,
    q,
    r,
    sigma,
    t,
    u,
    worst,
    x,
    y,
)

import parabolix as pb

matplotlib.use("Agg")
OPEN = pb.Transparent()
LOG_PAYOFFS = {
    "call": K * sp.Max(sp.exp(x) - 1, 0),
    "put": K * sp.Max(1 - sp.exp(x), 0),
    "digital": K * sp.Heaviside(x),
}
W = sp.Symbol("W")
UNDAMPED = pb.Theta(0.5, damping=0)


def in_log(payoff, ends, equation=IN_LOG, **more):
    ends = ends if isinstance(ends, tuple) else (ends, ends)
    return pb.Problem(
        equation, time=(t, 0, T), domain={x: (-W, W)}, terminal=payoff, boundary={x: ends}, **more
    )


def gap_to_wide_grid(problem, values, half=0.2, m=200, times=25, **options):
    """Differences from the same scheme on the grid continued `times` as far, and the solution."""
    small = pb.solve(problem, values | {W: half}, grid={x: pb.Uniform(m)}, **options)
    wide = problem.replace(boundary={x: (pb.Linear(), pb.Linear())})
    large = pb.solve(wide, values | {W: half * times}, grid={x: pb.Uniform(m * times)}, **options)
    first = m * (times - 1) // 2
    return np.abs(small.values - large.values[first : first + m + 1]), small


@pytest.mark.parametrize("kind", LOG_PAYOFFS)
@pytest.mark.parametrize("expiry", [0.02, 1, 10])
def test_default_equals_the_wide_grid(kind, expiry):
    problem, values, half = in_log(LOG_PAYOFFS[kind], OPEN), BOOK | {T: expiry}, 0.2 * expiry**0.5
    gap, solution = gap_to_wide_grid(problem, values, half, steps=200)
    assert gap.max() < (1e-6 if kind == "digital" else 1e-7)
    assert solution.statistics.compiled_steps == solution.statistics.steps
    labels = pb.discretize(problem, values | {W: half}, grid=200).labels
    assert max(sum(side in label for label in labels) for side in ("low", "high")) <= 24


@pytest.mark.parametrize("payoff", [CALL, PUT])
def test_black_scholes_in_the_price_needs_no_transformation(payoff):
    nodes = 100 * np.exp(0.002 * np.arange(-1500, 1501))
    near = nodes[1400:1601]
    small = pb.solve(option(payoff, (near[0], near[-1]), (OPEN, OPEN)), BOOK, grid={S: near})
    assert (
        worst(
            small.values,
            pb.solve(
                option(payoff, (nodes[0], sp.oo), (pb.Linear(), None)), BOOK, grid={S: nodes}
            ).values[1400:1601],
        )
        < 1e-7
    )


@pytest.mark.parametrize(
    "grid", [int, lambda m: {S: pb.Sinh(m, 100, 10)}, lambda m: {S: pb.Uniform(m)}]
)
def test_second_order_without_a_floor(grid):
    problem = option(CALL, (80, 120), (OPEN, OPEN))
    runs = [pb.solve(problem, BOOK, grid=grid(m), steps=m) for m in (400, 800, 1600, 3200)]
    errors = [worst(run.values, exact("call", run.nodes[0])) for run in runs]
    assert_order(errors)
    assert errors[-1] < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": pb.Theta(1), "steps": 30},
        {"scheme": pb.Theta(0.7, 2), "steps": pb.Steps(40, 2)},
        {"scheme": pb.Theta(0, 0), "steps": 700},
        {"convection": "upwind", "steps": 50},
        {"convection": "central-a", "steps": 50},
    ],
)
def test_any_scheme_and_steps(options):
    assert (
        gap_to_wide_grid(in_log(LOG_PAYOFFS["call"], OPEN), BOOK, m=40, **options)[0].max() < 1e-6
    )


@pytest.mark.parametrize("rate", [0.25**2 / 2, 2.0, -2.0])
@pytest.mark.parametrize("kind", ["put", "digital"])
def test_zero_and_strong_drift(rate, kind):
    values = BOOK | {q: 0.05 - rate}
    assert (
        gap_to_wide_grid(in_log(LOG_PAYOFFS[kind], OPEN), values, steps=400, times=31)[0].max()
        < 1e-6
    )


@pytest.mark.parametrize("drift", [0, 3, -3])
def test_no_growth_over_a_hundred_thousand_steps(drift):
    problem = heat(
        sp.Max(0.25 - abs(x - 0.5), 0),
        (OPEN, OPEN),
        time=(t, 0, 1000),
        equation=u.diff(t) - u.diff(x, 2) - drift * u.diff(x),
    )
    solution = pb.solve(problem, grid=50, steps=100_000, save=np.linspace(0, 1000, 11))
    peaks = [np.abs(solution.at(time).values).max() for time in solution.times]
    assert np.diff(peaks).max() < 1e-14
    assert peaks[-1] == pytest.approx(0 if drift else 0.0625 / np.sqrt(4000 * np.pi), abs=1e-6)


@pytest.mark.parametrize(
    ("payoff", "source"),
    [
        (sp.Max(x, 0), 0),
        (sp.Max(x, 0) ** 3 + sp.cosh(x), 0),
        (sp.Abs(x), t * sp.exp(x) + 1 + sp.Max(0.1 - abs(x), 0)),
    ],
)
def test_polynomials_exponentials_and_sources_outside(payoff, source):
    problem = in_log(K * payoff, OPEN, IN_LOG + source)
    assert gap_to_wide_grid(problem, BOOK, m=80, steps=50)[0].max() < 1e-6


def test_any_coefficients_inside():
    bump = 1 + 5 * sp.Max(0.01 - x**2, 0) * (10 + t)
    problem = in_log(LOG_PAYOFFS["put"], OPEN, IN_LOG.subs(sigma, sigma * bump))
    assert gap_to_wide_grid(problem, BOOK, m=80, steps=50)[0].max() < 1e-6


def test_tolerance_sets_the_number_of_unknowns():
    gaps, sizes = [], []
    for tol in (1e-3, 1e-6, 1e-9):
        problem = in_log(LOG_PAYOFFS["put"], pb.Transparent(tol=tol))
        gap, solution = gap_to_wide_grid(problem, BOOK, steps=200)
        assert gap.max() < tol * solution.values.max()
        gaps.append(gap.max())
        sizes.append(pb.discretize(problem, BOOK | {W: 0.2}, grid=200).size)
    assert sizes == sorted(set(sizes))
    assert gaps == sorted(gaps, reverse=True)


def test_symbol_and_exterior_solution():
    system = pb.discretize(option(CALL, (80, 120), (OPEN, OPEN)), BOOK)
    expected = S * sp.exp(-q * (T - t)) - K * sp.exp(-r * (T - t))
    assert sp.simplify(system.exterior("high").solution - expected) == 0
    assert system.exterior("low").solution == 0
    for side, sign in (("low", 1), ("high", -1)):
        exponent = float(system.exterior(side).symbol(2).subs(BOOK))
        assert 0.25**2 / 2 * exponent * (exponent - 1) + 0.05 * exponent - 0.05 == pytest.approx(2)
        assert sign * exponent > 0


TERM_STRUCTURE = BLACK_SCHOLES.subs(
    {
        r: 0.02 + 0.06 * t,
        q: sp.Piecewise((0.04, t < 0.25), (0, True)),
        sigma: sp.sqrt(0.0225 + 0.08 * t),
    }
)


@pytest.mark.parametrize(
    ("domain", "ends"),
    [((80, 120), (OPEN, OPEN)), ((0, 120), (None, OPEN)), ((10, 120), (pb.Dirichlet(0), OPEN))],
)
def test_time_dependent_rate_yield_and_volatility(domain, ends):
    problem, spots = (
        option(CALL, domain, ends).replace(equation=TERM_STRUCTURE),
        np.linspace(80, 120, 9),
    )
    runs = [pb.solve(problem, {K: 100, T: 1}, grid=m, steps=m, save=[0.5]) for m in (200, 400, 800)]
    assert_order(
        [worst(run(spots), exact("call", spots, BOOK | {q: 0.01})) for run in runs], within=0.25
    )
    later = BOOK | {r: 0.065, sigma: 0.0825**0.5, T: 0.5}
    assert worst(runs[-1].at(0.5)(spots), exact("call", spots, later)) < 1e-4
    price, delta, gamma = (exact("call", spots, BOOK | {q: 0.01}, order) for order in range(3))
    theta = 0.02 * price + 0.02 * spots * delta - 0.0225 / 2 * spots**2 * gamma
    assert worst(runs[-1].diff(t)(spots), theta) < 1e-3


@pytest.mark.parametrize("condition", [OPEN, pb.EhrhardtMickens()])
def test_evaluation_outside_the_grid(condition):
    spots = np.array([5, 40, 79, 100, 121, 300])
    scheme = None if condition is OPEN else UNDAMPED
    price = pb.solve(
        option(CALL, (80, 120), (condition,) * 2), BOOK, grid=100, steps=800, scheme=scheme
    )
    assert worst(price(spots), exact("call", spots)) < 1e-4
    assert worst(price.diff(S)(spots), exact("call", spots, order=1)) < 1e-4
    with pytest.raises(pb.ProblemError, match="not in the exterior"):
        price(-1)


def test_outside_value_is_the_integral_over_the_boundarys_past():
    times = np.linspace(0, 0.1, 401)
    solution = pb.solve(
        heat(sp.Max(0.25 - abs(x - 0.5), 0), (OPEN, OPEN)), grid=400, steps=400, save=times
    )
    past = [solution.at(time)(0.0) for time in times]

    def integrand(s):
        return np.exp(-0.09 / (4 * (0.1 - s))) * np.interp(s, times, past) / (0.1 - s) ** 1.5

    integral = quad(integrand, 0, 0.1, epsabs=1e-7, limit=500)[0]
    assert solution(-0.3) == pytest.approx(0.3 / (2 * np.sqrt(np.pi)) * integral, rel=1e-4)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (option(CALL, (110, 150), (OPEN, OPEN)), "kink"),
        (option(CALL, (50, 90), (pb.Linear(), OPEN)), "kink"),
        (option(CALL + sp.Max(S - 1e4, 0), (80, 120), (OPEN, OPEN)), "kink"),
        (option(CALL + sp.Max(1 - abs(S - 30), 0), (80, 120), (OPEN, OPEN)), "kink"),
        (option(CALL, (0, 120), (OPEN, OPEN)), "degenerates at 0"),
        (option(K * sp.sin(S), (80, 120), (OPEN, OPEN)), "not a sum of powers"),
        (
            option(CALL, (80, 120), (OPEN, OPEN)).replace(
                equation=BLACK_SCHOLES.subs(sigma, sigma * sp.exp(-S / 99))
            ),
            "the diffusion is",
        ),
        (
            option(CALL, (80, 120), (OPEN, OPEN)).replace(equation=BLACK_SCHOLES + V.diff(S)),
            "the drift is",
        ),
        (
            option(CALL, (80, 120), (OPEN, OPEN)).replace(equation=BLACK_SCHOLES - S * V),
            "the reaction is",
        ),
        (
            option(CALL, (80, 120), (OPEN, OPEN)).replace(
                equation=BLACK_SCHOLES + sp.Integral(V.subs(S, S * y), (y, 0.5, 1))
            ),
            "jump term",
        ),
    ],
)
def test_what_does_not_qualify_is_refused(problem, message):
    with pytest.raises(pb.ProblemError, match=message):
        pb.solve(problem, BOOK)


def test_extended_matrix_is_the_published_one():
    m, h, dt, a, mu = 3, 0.04, 0.01, 0.25**2 / 2, 0.05 - 0.25**2 / 2
    problem = in_log(
        LOG_PAYOFFS["call"], (pb.TordeuxVoltchkova(m), pb.TordeuxVoltchkova(2)), IN_LOG + r * u
    )
    system = pb.discretize(problem, BOOK | {W: 0.2}, grid={x: pb.Uniform(10)})
    matrix = system.step_matrix(dt).toarray()
    nodes = np.array([1, 2, 0.5])
    weights = np.linalg.solve(nodes[:, None] / (nodes[:, None] + nodes), np.sqrt(nodes))
    alpha, gamma = -weights * nodes / np.sqrt(a), mu**2 / (4 * a) + nodes
    xi = -mu / (2 * a) + weights.sum() / np.sqrt(a)
    assert system.labels[:5] == ["λ3 (low)", "λ2 (low)", "λ1 (low)", "ghost (low)", "x = -0.2"]
    assert system.labels[-3:] == ["ghost (high)", "ρ1 (high)", "ρ2 (high)"]
    assert matrix[:m, :m] == pytest.approx(np.diag(1 + dt / 2 * gamma[::-1]))
    assert matrix[:m, m + 1] == pytest.approx(-dt / 2)
    assert matrix[m, : m + 3] == pytest.approx([*(-2 * h * alpha[::-1]), -1, -2 * h * xi, 1])
    assert matrix[-3, -5] == -1
    lower, diagonal, upper = matrix[m + 1, m : m + 3]
    c_low = 2 * h * (xi + dt / 2 * (alpha / (1 + dt / 2 * gamma)).sum())
    condensed = system.implicit(system.operator(), dt / 2).condensed.tocsr().toarray()
    assert condensed[0, :3] == pytest.approx([diagonal - c_low * lower, lower + upper, 0])
    assert len(pb.plot_pattern(system).lines[0].get_xdata()) == np.count_nonzero(matrix)


@pytest.mark.parametrize(("count", "published"), [(5, 1.9e-2), (10, 1.6e-2), (20, 2.5e-3)])
def test_tordeux_voltchkova_condensed_and_extended(count, published):
    problem = in_log(LOG_PAYOFFS["call"], pb.TordeuxVoltchkova(count))
    condensed, extended = (
        pb.solve(problem, BOOK | {W: 0.2}, grid=200, steps=200, backend=b)
        for b in ("auto", "scipy")
    )
    assert worst(condensed.values, extended.values) < 1e-9
    assert worst(
        condensed.values, exact("call", 100 * np.exp(condensed.nodes[0]))
    ) == pytest.approx(published, rel=0.06)


@pytest.mark.parametrize("ratio", [0.3, 0.5, 1, 4])
@pytest.mark.parametrize(
    "equation", [u.diff(t) + u.diff(x, 2), u.diff(t) + u.diff(x, 2) + 3 * u.diff(x) - u]
)
@pytest.mark.parametrize("payoff", [sp.Max(0.1 - abs(x), 0), sp.Max(sp.exp(x) - 1, 0)])
def test_exact_discrete_condition_equals_the_wide_grid(ratio, equation, payoff):
    problem = in_log(payoff, pb.EhrhardtMickens(), equation)
    gap, _ = gap_to_wide_grid(problem, {T: 300 * ratio * 0.01**2}, m=40, steps=300, scheme=UNDAMPED)
    assert gap.max() < 1e-11


def test_approximate_conditions_improve_as_they_should():
    def gap(condition, m=40):
        problem, steps = in_log(LOG_PAYOFFS["put"], condition), m * m // 4
        return gap_to_wide_grid(
            problem, BOOK | {T: 0.5}, m=m, times=11, steps=steps, scheme=UNDAMPED
        )[0].max()

    recent = [gap(pb.EhrhardtMickens(history=n)) for n in (20, 200, 400)]
    assert recent[0] > 5 * recent[1] > 1e-3 > 1e-10 > recent[2]
    sums = [gap(pb.EhrhardtMickens(exponentials=n)) for n in (5, 10, 30)]
    assert sums[0] > 10 * sums[1] > 1e4 * sums[2]
    assert_order([gap(pb.Mayfield(), m) for m in (20, 40, 80)], 1, 0.25)
    assert orders([gap(pb.HanWu(), m) for m in (20, 40, 80)]).min() > 1.4


def test_kernel_coefficients_and_pade():
    kernel = pb.DiscreteKernel.heat(1)
    published = [3.73205080757, -0.57735026919, -0.38490017946, -0.12830005982, -0.08553337321]
    assert kernel.coefficients(5) == pytest.approx(published, abs=1e-11)
    ten = kernel.exponentials(10)
    assert np.abs(ten.poles).min() == pytest.approx(1.0277541770449, abs=1e-12)
    assert ten.coefficients(22) == pytest.approx(kernel.coefficients(22), abs=1e-13)
    assert kernel.exponentials(5).poles.size == 4


def test_rescaling_rule_against_direct_computation():
    base = pb.DiscreteKernel.heat(1).exponentials(20)
    moved, direct = base.rescaled(1, 0.8), pb.DiscreteKernel.heat(0.8)
    assert moved.coefficients(60) == pytest.approx(direct.coefficients(60), abs=1e-9)
    assert moved.coefficients(60) == pytest.approx(
        direct.exponentials(20).coefficients(60), abs=1e-9
    )
    point = 1.3 * np.exp(0.7j)
    tangent = (point - 1) / (point + 1) / 0.8
    assert moved.transform(point) == pytest.approx(base.transform((1 + tangent) / (1 - tangent)))


def test_growth_condition():
    kernel = pb.DiscreteKernel.heat(1)
    assert pb.satisfies_growth_condition(kernel)
    assert pb.satisfies_growth_condition(kernel.exponentials(20), 1.42)
    harmful = pb.ExponentialSum((3.7, -0.6), np.array([-2.0]), np.array([1.1]))
    assert not pb.satisfies_growth_condition(harmful)
    assert pb.satisfies_growth_condition(harmful, 3)


@pytest.mark.parametrize(
    ("condition", "options", "message"),
    [
        (pb.EhrhardtMickens(), {"scheme": pb.Theta(1, 0)}, "only for Crank"),
        (pb.EhrhardtMickens(), {"scheme": pb.Theta()}, "no damping"),
        (pb.Mayfield(), {"steps": pb.Steps(10, 2)}, "constant time steps"),
        (pb.HanWu(), {"save": [0.123]}, "constant time steps"),
        (pb.TordeuxVoltchkova(), {"scheme": pb.Douglas()}, "cannot impose"),
    ],
)
def test_a_condition_says_which_scheme_it_needs(condition, options, message):
    with pytest.raises(pb.ProblemError, match=message):
        pb.solve(in_log(LOG_PAYOFFS["put"], condition), BOOK | {W: 0.2}, **options)
