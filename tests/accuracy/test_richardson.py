"""The Richardson estimator, on sequences whose limit and error expansion are known."""

import numpy as np
import pytest

from parabolix.accuracy.estimate.richardson import SMOOTH, estimate

LIMIT = np.array([1.0, -2.0, 0.5])


def assessed(error_at, refinements=(1, 2, 4, 8), emphasis=(1.0, 1.0, 1.0)):
    """The estimate for one member, and the true error of the value that it recommends."""
    samples = np.array([[LIMIT + error_at(1 / k)] for k in refinements])
    found = estimate(refinements, samples, np.array(emphasis), SMOOTH)
    best = samples[-1, 0] + found.gain[0] * (samples[-1, 0] - samples[-2, 0])
    return found, np.max(np.array(emphasis) * abs(best - LIMIT))


@pytest.mark.parametrize("refinements", [(1, 2, 4), (1, 2, 4, 8), (2, 3, 4, 6)])
def test_second_order_is_extrapolated(refinements):
    found, error = assessed(lambda h: 0.1 * h**2 + 0.01 * h**4, refinements)
    assert found.gain[0] == pytest.approx(1 / ((refinements[-1] / refinements[-2]) ** 2 - 1))
    assert error <= found.error[0] < 0.1 / refinements[-1] ** 2
    assert found.doubt[0] == 0


def test_first_order_is_extrapolated_only_once_a_fourth_level_confirms_it():
    for refinements, gain in (((1, 2, 4), 0), ((1, 2, 4, 8), 1)):
        found, error = assessed(lambda h: 0.1 * h + 0.001 * h**2, refinements)
        assert found.gain[0] == pytest.approx(gain)
        assert error <= found.error[0]


def test_a_fractional_order_is_bounded_and_not_extrapolated():
    found, error = assessed(lambda h: 0.1 * h**0.55)
    assert found.gain[0] == 0
    assert error <= found.error[0] < 10 * error


def test_the_estimate_covers_nearly_all_random_smooth_expansions():
    random, ratios = np.random.default_rng(0), []
    for second, third, fourth in random.normal(size=(200, 3, LIMIT.size)):
        expansion = np.array([0 * second, 0 * second, second, third / 10, fourth / 10])
        found, error = assessed(lambda h, c=expansion: np.polynomial.polynomial.polyval(h / 2, c))
        ratios.append(error / found.error[0])
    assert np.quantile(ratios, 0.97) <= 1
    assert max(ratios) < 3


def test_levels_that_do_not_converge_are_doubted():
    found, _ = assessed(lambda h: 0.01 * np.log(h))
    assert found.doubt[0] == pytest.approx(0.01 * np.log(2))


def test_exact_levels_leave_only_rounding():
    found, _ = assessed(lambda h: 0.0)
    assert found.gain[0] == found.doubt[0] == 0
    assert 0 < found.error[0] < 1e-12


def test_a_point_counts_by_its_emphasis():
    weights = np.array([1.0, 1.0, 1000.0])
    found, _ = assessed(lambda h: weights * h**2, emphasis=(1.0, 1.0, 0.0))
    assert found.last[0] == pytest.approx(1 / 16 - 1 / 64)


def test_a_level_that_is_not_finite_gives_no_estimate():
    found, _ = assessed(lambda h: np.array([0, np.nan if h == 1 / 4 else 0, 0]) + h**2)
    assert np.isnan(found.error[0])
