"""Plots of a surface over two variables, and figures of many panels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sm_excess.graphics import plots
from sm_excess.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = 14
_PANELS_ACROSS = 3


def contour(
    ax: Axes | None, x: Array, y: Array, values: Array, x_label: str, y_label: str, label: str
) -> Axes:
    """Filled contours with labelled lines, and a colour bar called `label`. `values` is (y, x)."""
    ax = plots.new_axes(ax)
    from matplotlib import ticker

    shown = np.ma.masked_invalid(values)
    levels = ticker.MaxNLocator(_LEVELS, steps=[1, 2, 5, 10])
    filled = ax.contourf(x, y, shown, locator=levels, cmap="viridis", alpha=0.75)
    if np.ma.ptp(shown) > 0:
        lines = ax.contour(x, y, shown, levels=filled.levels, colors="black", linewidths=0.5)
        ax.clabel(lines, fontsize="small", fmt="%g")
    ax.figure.colorbar(filled, ax=ax, label=plots.as_text(label))
    return plots.finish(ax, x_label, y_label)


def panel_grid(ax: Axes | Sequence[Axes] | None, panels: int) -> Array:
    """The caller's axes, or those of a new figure in rows of three, as a flat array."""
    if ax is not None or panels <= _PANELS_ACROSS:
        return np.ravel(plots.new_axes(ax, panels))
    placeholder, lines = plots.new_axes(), -(-panels // _PANELS_ACROSS)
    figure = placeholder.figure
    placeholder.remove()
    figure.set_size_inches(4.0 * _PANELS_ACROSS, 3.4 * lines)
    return np.array([figure.add_subplot(lines, _PANELS_ACROSS, i + 1) for i in range(panels)])
