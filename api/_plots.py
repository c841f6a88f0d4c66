"""Drawing, with matplotlib as an optional extra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from parabolix.assembly.discretization import Discretization
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: Axes | None, **subplot: Any) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plotting needs matplotlib: pip install matplotlib") from error
    new: Axes = pyplot.figure(layout="constrained").add_subplot(**subplot)
    return new


def draw_solution(
    nodes: Sequence[Array],
    values: Array,
    space: Sequence[Any],
    name: str,
    ax: Axes | None,
    kind: str | None = None,
    **options: Any,
) -> Axes:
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
        ax.plot_surface(*mesh, values, **{"cmap": "viridis"} | options)  # type: ignore[attr-defined]
        ax.set(zlabel=name)
    else:
        ax = axes_or_new(ax)
        options.setdefault("levels", 20)
        ax.figure.colorbar(ax.contourf(*mesh, values, **options), ax=ax, label=name)
    ax.set(xlabel=str(space[0]), ylabel=str(space[1]))
    return ax


def plot_pattern(system: Discretization, ax: Axes | None = None, **options: Any) -> Axes:
    """Draws the non-zero entries of the system's matrix, with row labels if they fit."""
    ax = axes_or_new(ax)
    options.setdefault("markersize", min(6.0, 200 / system.size))
    ax.spy(abs(system.matrix()) + system.mass, **options)
    if system.size <= 48:
        ax.set_yticks(range(system.size), system.labels, fontsize="x-small")
    return ax
