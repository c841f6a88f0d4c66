"""What the user chose for a solve, besides the grid."""

from __future__ import annotations

from typing import Any, NamedTuple

import sympy as sp

from parabolix.assembly.discretization import Options
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import ObstacleMethod
from parabolix.solvers.protocol import Backend
from parabolix.timestepping.schemes.base import Scheme


class Settings(NamedTuple):
    """What is the same for all members and on all grids."""

    options: Options
    scheme: Scheme | None = None
    backend: Backend = Compiled()
    obstacle_method: ObstacleMethod | None = None
    save: tuple[Any, ...] = ()
    sensitivities: tuple[sp.Symbol, ...] = ()
    """The parameters whose tangents are marched beside the solution."""
    keeps_rates: bool = True
    """If not, a derivative by time repeats the march."""

    def with_options(self, **changes: Any) -> Settings:
        return self._replace(options=self.options._replace(**changes))
