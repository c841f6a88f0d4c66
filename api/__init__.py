"""Parabolic PDEs written in SymPy and solved on compiled kernels."""

from parabolix import analysis
from parabolix._batch import Batch
from parabolix._distributed_solution import DistributedSolution
from parabolix._exercise import ExerciseBoundary
from parabolix._plots import plot_pattern
from parabolix._solution import Solution
from parabolix._solve import discretize, solve
from parabolix.assembly.discretization import Discretization
from parabolix.assembly.transparent.discrete_kernel import (
    DiscreteKernel,
    ExponentialSum,
    satisfies_growth_condition,
)
from parabolix.errors import AccuracyWarning, ProblemError, SolverError
from parabolix.grids.specifications import Sinh, Uniform
from parabolix.grids.time.steps import Steps
from parabolix.operators.table import Table
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import (
    BrennanSchwartz,
    Cryer,
    Exact,
    ExplicitPayoff,
    FrontTracking,
    IkonenToivanen,
    Penalty,
    PolicyIteration,
    ProjectedSOR,
)
from parabolix.solvers.petsc.backend import PETSc, PETScVI
from parabolix.solvers.petsc.library import to_petsc
from parabolix.solvers.protocol import Backend, LinearSolver
from parabolix.solvers.scipy_backend import SciPy
from parabolix.solvers.sor import SOR
from parabolix.symbolic.conditions import (
    Dirichlet,
    EhrhardtMickens,
    Event,
    HanWu,
    Linear,
    Mayfield,
    Neumann,
    Obstacle,
    Periodic,
    Robin,
    TordeuxVoltchkova,
    Transparent,
)
from parabolix.symbolic.controls import Inf, Sup
from parabolix.symbolic.problem import Problem
from parabolix.symbolic.rewrites.transforms import (
    change_variables,
    discount,
    log_price,
    reverse_time,
    to_heat,
)
from parabolix.symbolic.rows import row
from parabolix.symbolic.stencils.weights import stencil
from parabolix.timestepping.schemes.adi import (
    CraigSneyd,
    Douglas,
    HundsdorferVerwer,
    ModifiedCraigSneyd,
)
from parabolix.timestepping.schemes.base import Scheme
from parabolix.timestepping.schemes.imex import IMEX
from parabolix.timestepping.schemes.theta import Theta
from parabolix.timestepping.schemes.trbdf2 import TRBDF2

__version__ = "0.2.0"
"""The number of this release, as text."""

__all__ = [
    "IMEX",
    "SOR",
    "TRBDF2",
    "AccuracyWarning",
    "Backend",
    "Batch",
    "BrennanSchwartz",
    "Compiled",
    "CraigSneyd",
    "Cryer",
    "Dirichlet",
    "DiscreteKernel",
    "Discretization",
    "DistributedSolution",
    "Douglas",
    "EhrhardtMickens",
    "Event",
    "Exact",
    "ExerciseBoundary",
    "ExplicitPayoff",
    "ExponentialSum",
    "FrontTracking",
    "HanWu",
    "HundsdorferVerwer",
    "IkonenToivanen",
    "Inf",
    "Linear",
    "LinearSolver",
    "Mayfield",
    "ModifiedCraigSneyd",
    "Neumann",
    "Obstacle",
    "PETSc",
    "PETScVI",
    "Penalty",
    "Periodic",
    "PolicyIteration",
    "Problem",
    "ProblemError",
    "ProjectedSOR",
    "Robin",
    "Scheme",
    "SciPy",
    "Sinh",
    "Solution",
    "SolverError",
    "Steps",
    "Sup",
    "Table",
    "Theta",
    "TordeuxVoltchkova",
    "Transparent",
    "Uniform",
    "analysis",
    "change_variables",
    "discount",
    "discretize",
    "log_price",
    "plot_pattern",
    "reverse_time",
    "row",
    "satisfies_growth_condition",
    "solve",
    "stencil",
    "to_heat",
    "to_petsc",
]
