"""A total beside the parts that it is the sum of."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sm_excess.graphics import plots
from sm_excess.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOTAL_COLOUR = "0.35"


def waterfall(
    ax: Axes | None, labels: Sequence[str], intervals: Iterable[Array], x_label: str
) -> Axes:
    """A bar for each part, starting where the one before ended, and last one for their total.

    `intervals` holds the estimates, lower and upper limits.
    """
    estimate, lower, upper = intervals
    ax = plots.new_axes(ax, height=1.4 + 0.5 * len(labels))
    ax.use_sticky_edges = False
    places, ends = np.arange(len(labels))[::-1], estimate[:-1].cumsum()
    starts = np.r_[0, ends[:-1], 0]
    colours = [*plots.COLOURS[: len(ends)], _TOTAL_COLOUR]
    ax.barh(places, estimate, height=0.6, left=starts, color=colours, alpha=0.6)
    ax.hlines(places, starts + lower, starts + upper, color="black", linewidth=1.2)
    ax.vlines(ends, places[1:] - 0.3, places[:-1] + 0.3, color=_TOTAL_COLOUR, linewidth=0.6)
    ax.axvline(0, **plots.GUIDE)
    ticks = [f"{label}\n{value:+.3g}" for label, value in zip(labels, estimate, strict=True)]
    ax.set_yticks(places, [plots.as_text(tick) for tick in ticks])
    return plots.finish(ax, x_label, "")
