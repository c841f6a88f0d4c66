"""How much to smooth a table, judged from the quotes themselves."""

from __future__ import annotations

import numpy as np

from parabolix.finance.instruments._numbers import Floats

_CANDIDATES = np.logspace(-7, 3, 31)
_INSIGNIFICANT = 2.0
"""A difference in −2·log(likelihood) that is no evidence either way."""
_DECISIVE = 10.0
"""The evidence needed to call quotes noisy. With less, a few uneven ones would be smoothed away."""


def likely_smoothness(
    slopes: Floats, errors: Floats, roughness: Floats, x: Floats, least_noise: float
) -> float:
    """The least penalty whose restricted likelihood is about the best, for the linearised fit.

    The errors in the quotes and the table's differences are both taken for Gaussian noise, and the
    penalty is the ratio of their variances. Quotes that some table fits exactly get almost none.
    """
    from scipy.linalg import eigh  # Slow to import.

    data, penalty = slopes.T @ slopes, roughness.T @ roughness
    # In this basis both are diagonal, and sum to one. The ridge is for entries that neither sees.
    total = data + penalty
    rough, basis = eigh(penalty, total + np.diag(1e-12 * total.diagonal() + 1e-30))
    rough, rank = np.clip(rough, 0.0, 1.0), np.linalg.matrix_rank(penalty, hermitian=True)
    freedom = errors.size - (x.size - rank)
    if freedom < 1:
        return float(_CANDIDATES[0])
    scores, is_exact = np.empty(_CANDIDATES.size), np.empty(_CANDIDATES.size, bool)
    for k, weight in enumerate(_CANDIDATES):
        curvatures = 1 - rough + weight * rough
        step = -basis @ (basis.T @ (slopes.T @ errors + weight * penalty @ x) / curvatures)
        cost = np.sum((errors + slopes @ step) ** 2) + weight * np.sum(
            (roughness @ (x + step)) ** 2
        )
        variance = max(cost / freedom, least_noise**2)
        misfit = freedom * np.log(variance) + cost / variance
        scores[k] = misfit + np.log(curvatures).sum() - rank * np.log(weight)
        is_exact[k] = k == 0 or variance == least_noise**2
    if scores[is_exact].min() < scores.min() + _DECISIVE:
        scores[~is_exact] = np.inf
    return float(_CANDIDATES[np.argmax(scores <= scores.min() + _INSIGNIFICANT)])
