"""Convergence, stability and monotonicity of a discretization."""

from parabolix.analysis._convergence import Convergence, convergence
from parabolix.analysis._matrix import Monotonicity, monotonicity
from parabolix.analysis._stability import Stability, stability
from parabolix.analysis._symbols import VonNeumann, stability_function, von_neumann

__all__ = [
    "Convergence",
    "Monotonicity",
    "Stability",
    "VonNeumann",
    "convergence",
    "monotonicity",
    "stability",
    "stability_function",
    "von_neumann",
]
