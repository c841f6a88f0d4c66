"""Prices by methods that solve no PDE."""

import numpy as np
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import norm


def fourier_call(spot, strike, expiry, rate, exponent):
    """Lewis's formula; `exponent(u)` is log E exp(iu·log(S_T / forward))."""
    moneyness = np.log(spot / strike) + rate * expiry

    def integrand(u):
        return np.exp(1j * u * moneyness + exponent(u - 0.5j)).real / (u * u + 0.25)

    integral = quad(integrand, 0, np.inf, epsabs=1e-12, limit=1000)[0]
    return spot - np.sqrt(spot * strike) * np.exp(-rate * expiry / 2) / np.pi * integral


def compensated(transform, intensity, expiry):
    return lambda u: intensity * expiry * (transform(u) - 1 - 1j * u * (transform(-1j) - 1))


def levy_call(spot, strike, expiry, rate, sigma, intensity, transform):
    jumps = compensated(transform, intensity, expiry)
    return fourier_call(
        spot, strike, expiry, rate, lambda u: jumps(u) - sigma**2 * expiry * u * (u + 1j) / 2
    )


def normal_jumps(mean, deviation):
    return lambda u: np.exp(1j * u * mean - (deviation * u) ** 2 / 2)


def bates_call(
    spot, strike, expiry, variance, kappa, mean, xi, rho, rate, intensity=0, transform=np.ones_like
):
    jumps = compensated(transform, intensity, expiry)

    def exponent(u):
        b = kappa - 1j * rho * xi * u
        d = np.sqrt(b * b + xi**2 * u * (u + 1j))
        g, decay = (b - d) / (b + d), np.exp(-d * expiry)
        constant = kappa * mean * ((b - d) * expiry - 2 * np.log((1 - g * decay) / (1 - g)))
        return (constant + variance * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2 + jumps(u)

    return fourier_call(spot, strike, expiry, rate, exponent)


def call_on_maximum(first, second, strike=100, expiry=0.75, rate=0.02, vols=(0.3, 0.5), rho=0.4):
    """Given the first price, the payoff is a cash amount plus a call on the second."""
    one, two = (vol * np.sqrt(expiry) for vol in vols)
    rest = two * np.sqrt(1 - rho**2)

    def conditional(n):
        level = max(first * np.exp(rate * expiry - one**2 / 2 + one * n), strike)
        forward = second * np.exp(rate * expiry - (rho * two) ** 2 / 2 + rho * two * n)
        d = np.log(forward / level) / rest + rest / 2
        return (level - strike + forward * ndtr(d) - level * ndtr(d - rest)) * norm.pdf(n)

    kink = (np.log(strike / first) - rate * expiry) / one + one / 2
    return np.exp(-rate * expiry) * quad(conditional, -10, 10, points=[kink])[0]
