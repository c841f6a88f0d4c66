"""Ehrhardt and Mickens, Figures 4.1, 5.1 and 8.3: their kernel as a sum of 20 exponentials."""

import matplotlib.pyplot as plt
import numpy as np

import parabolix as pb

COUNT = 400


def least_beta(kernel):
    """The least β, to two decimals, at which the growth condition (7.3) holds."""
    return next(k / 100 for k in range(100, 1000) if pb.satisfies_growth_condition(kernel, k / 100))


def main():
    figure, axes = plt.subplots(1, 3, figsize=(13.5, 3.8), layout="constrained")
    n = np.arange(COUNT)
    kernel, other = pb.DiscreteKernel.heat(1), pb.DiscreteKernel.heat(0.8)
    exact, twenty = kernel.coefficients(COUNT), kernel.exponentials(20)
    errors = {
        "ρ = 1": twenty.coefficients(COUNT) - exact,
        "Padé at ρ = 0.8": other.exponentials(20).coefficients(COUNT) - other.coefficients(COUNT),
        "rescaled from ρ = 1": twenty.rescaled(1, 0.8).coefficients(COUNT)
        - other.coefficients(COUNT),
    }
    axes[0].semilogy(n, np.abs(exact), "--", label="exact coefficient")
    for ax, (name, error) in zip(axes[[0, 1, 1]], errors.items(), strict=True):
        ax.semilogy(n, np.abs(error), label=f"error, {name}")
        print(f"Largest error of a coefficient, {name}: {np.abs(error).max():.2e}")
    axes[0].set(title="Figure 4.1: coefficients", xlabel="n", ylim=(1e-16, 10))
    axes[1].set(title="Figure 5.1: another mesh ratio", xlabel="n", ylim=(1e-10, 1e-4))

    angles, beta = np.linspace(0, 2 * np.pi, 1000), least_beta(twenty)
    print(f"The growth condition holds from β = {beta:.2f} on.")
    for radius in (1.42, 1.05):
        real = twenty.transform(radius * np.exp(1j * angles)).real
        axes[2].plot(angles, real, label=f"β = {radius}")
    axes[2].axhline(1, color="k", linestyle=":", label="the bound")
    axes[2].set(title="Figure 8.3: growth condition", xlabel="φ", ylabel="Re ℓ(β·exp(iφ))")
    axes[2].set(ylim=(0, 16))
    for ax in axes:
        ax.legend()
    figure.savefig("ehrhardt_mickens_kernel.png")
    return {"coefficients": exact, "errors": errors, "beta": beta}


if __name__ == "__main__":
    main()
