"""A total beside the parts that it is the sum of."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sm_excess.graphics.curves import Chart
from sm_excess.graphics.layout import as_text, panel_grid
from sm_excess.graphics.legend import place_legend
from sm_excess.graphics.options import Drawing
from sm_excess.graphics.style import COLOURS, GUIDE, entitle, label_axes
from sm_excess.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOTAL_COLOUR = "0.35"


def waterfall(
    ax: Axes | None,
    labels: Sequence[str],
    intervals: Iterable[Array],
    x_label: str,
    drawing: Drawing,
) -> Axes:
    """A bar for each part, starting where the one before ended, and last one for their total.

    `intervals` holds the estimates, lower and upper limits.
    """
    drawing.refuse("bars", "panels", "rug", "at_risk", "label")
    if set(drawing.style) - {"color"}:
        raise ValueError("Of the keywords for a line, bars take only color=.")
    estimate, lower, upper = intervals
    (panel,) = panel_grid(ax, 1, height=1.4 + 0.5 * len(labels))
    panel.use_sticky_edges = False
    places, ends = np.arange(len(labels))[::-1], estimate[:-1].cumsum()
    starts = np.r_[0, ends[:-1], 0]
    usual = [*COLOURS[: len(ends)], _TOTAL_COLOUR]
    colours = [drawing.style_of(bar).get("color", colour) for bar, colour in enumerate(usual)]
    panel.barh(places, estimate, height=0.6, left=starts, color=colours, alpha=0.6)
    if drawing.ci is not False:
        panel.hlines(places, starts + lower, starts + upper, color="black", linewidth=1.2)
    panel.vlines(ends, places[1:] - 0.3, places[:-1] + 0.3, color=_TOTAL_COLOUR, linewidth=0.6)
    panel.axvline(0, **GUIDE)
    ticks = [f"{label}\n{value:+.3g}" for label, value in zip(labels, estimate, strict=True)]
    panel.set_yticks(places, [as_text(tick) for tick in ticks])
    label_axes(panel, x_label, "")
    return panel


def stack(
    ax: Axes | None, x: Array, parts: Mapping[str, Array], chart: Chart, drawing: Drawing
) -> Axes:
    """Probabilities that exclude each other, each as an area on top of the one before."""
    drawing.refuse("a stacked plot", "ci", "panels", "rug", "at_risk", "label")
    (panel,), order = panel_grid(ax, 1), np.argsort(x)
    floor = np.zeros(len(x))
    for position, (name, values) in enumerate(parts.items()):
        style = {"color": COLOURS[position % len(COLOURS)]} | drawing.style_of(position)
        top, colour = floor + values[order], style.pop("color")
        style |= {"facecolor": colour, "edgecolor": "white", "alpha": 0.7, "label": as_text(name)}
        panel.fill_between(x[order], floor, top, **style)
        floor = top
    panel.set(xlim=(x.min(), x.max()), ylim=(0, 1))
    label_axes(panel, chart.x_label, chart.y_label)
    entitle(panel, chart.title)
    if drawing.legend:
        place_legend([panel])
    return panel
