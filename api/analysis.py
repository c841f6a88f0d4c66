"""Convergence, stability and monotonicity of a discretization."""

from parabolix._analysis_convergence import Convergence, convergence
from parabolix._analysis_matrix import Monotonicity, monotonicity
from parabolix._analysis_stability import Stability, stability
from parabolix._analysis_symbols import VonNeumann, stability_function, von_neumann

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
