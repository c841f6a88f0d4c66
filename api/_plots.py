"""Drawing, with matplotlib as an optional extra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from parabolix.assembly.discretization import Discretization
from parabolix.errors import ProblemError
from parabolix.operators.compilation import Array


def axes_or_new(ax: Any, **subplot: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plotting needs matplotlib: pip install matplotlib") from error
    return pyplot.figure(layout="constrained").add_subplot(**subplot)


def draw_solution(
    nodes: Sequence[Array],
    values: Array,
    space: Sequence[Any],
    name: str,
    ax: Any,
    kind: str | None = None,
    **options: Any,
) -> Any:
    if len(nodes) == 1 and kind is None:
        ax = axes_or_new(ax)
        ax.plot(nodes[0], values, **options)
        ax.set(xlabel=str(space[0]), ylabel=name)
        return ax
    if len(nodes) != 2 or kind not in (None, "contour", "surface"):
        raise ProblemError(
            'plot() draws a curve in one dimension, and kind="contour" or "surface" in two. In '
            "more, evaluate the solution on a slice and plot that."
        )
    mesh = np.meshgrid(*nodes, indexing="ij")
    if kind == "surface":
        ax = axes_or_new(ax, projection="3d")
        ax.plot_surface(*mesh, values, **{"cmap": "viridis"} | options)
        ax.set(zlabel=name)
    else:
        ax = axes_or_new(ax)
        ax.figure.colorbar(
            ax.contourf(*mesh, values, **{"levels": 20} | options), ax=ax, label=name
        )
    ax.set(xlabel=str(space[0]), ylabel=str(space[1]))
    return ax


def plot_pattern(system: Discretization, ax: Any = None, **options: Any) -> Any:
    """Draws the non-zero entries of the system's matrix, with row labels if they fit."""
    ax = axes_or_new(ax)
    ax.spy(
        abs(system.matrix()) + system.mass, **{"markersize": min(6.0, 200 / system.size)} | options
    )
    if system.size <= 48:
        ax.set_yticks(range(system.size), system.labels, fontsize="x-small")
    return ax
