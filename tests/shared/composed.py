"""Problems that put jumps together with other features, and what is known of their values."""

import numpy as np
import sympy as sp
from scipy.linalg import expm

import parabolix as pb
from shared.common import S, t, y
from shared.oracles import fourier_call

RATE, STRIKE, EXPIRY = 0.05, 100, 1.0
VOLATILITIES, INTENSITIES, SWITCHES = (0.15, 0.35), (0.3, 1.0), (0.8, 2.0)
MEAN, DEVIATION = -0.2, 0.25
MEAN_JUMP = np.exp(MEAN + DEVIATION**2 / 2) - 1


def merton(V, volatility, intensity, rate=RATE, mean=MEAN):
    """The generator of a price with lognormal jumps, and the discounting."""
    density = sp.exp(-((y - mean) ** 2) / (2 * DEVIATION**2)) / (DEVIATION * sp.sqrt(2 * sp.pi))
    jumps = sp.Integral(V.subs(S, S * sp.exp(y)) * density, (y, -sp.oo, sp.oo)) - V
    drift = rate - intensity * (sp.exp(mean + DEVIATION**2 / 2) - 1)
    return (
        volatility**2 * S**2 / 2 * V.diff(S, 2)
        + drift * S * V.diff(S)
        - rate * V
        + intensity * jumps
    )


def regime_switching_merton():
    values = [sp.Function(f"V{k}")(S, t) for k in (0, 1)]
    equations = [
        V.diff(t) + merton(V, VOLATILITIES[k], INTENSITIES[k]) + SWITCHES[k] * (values[1 - k] - V)
        for k, V in enumerate(values)
    ]
    payoffs = dict.fromkeys(values, sp.Max(STRIKE - S, 0))
    return pb.Problem(equations, time=(t, 0, EXPIRY), domain={S: (0, sp.oo)}, terminal=payoffs)


def regime_put(spots, regime):
    """By Fourier inversion. The characteristic function is the exponential of a 2 × 2 matrix."""
    generator = np.array([[-SWITCHES[0], SWITCHES[0]], [SWITCHES[1], -SWITCHES[1]]])

    def exponent(u):
        jump = np.exp(1j * u * MEAN - (u * DEVIATION) ** 2 / 2) - 1 - 1j * u * MEAN_JUMP
        own = -np.square(VOLATILITIES) / 2 * u * (u + 1j) + np.multiply(INTENSITIES, jump)
        return np.log(expm(EXPIRY * (generator + np.diag(own)))[regime].sum() + 1e-300)

    calls = [fourier_call(spot, STRIKE, EXPIRY, RATE, exponent) for spot in spots]
    return np.array(calls) - spots + STRIKE * np.exp(-RATE * EXPIRY)


def callable_convertible(intensity=0.3):
    """The bond pays 4 a year, converts into one share, and is callable at 115 after a year."""
    V = sp.Function("V")(S, t)
    return pb.Problem(
        V.diff(t) + merton(V, 0.25, intensity) + 4,
        time=(t, 0, 3),
        domain={S: (0, sp.oo)},
        terminal=sp.Max(100, S),
        obstacle=S,
        ceiling=pb.Obstacle(sp.Max(115, S), (1, 3)),
    )
