"""The few kinds of plot that every result is drawn with. matplotlib is imported on first use."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sm_excess.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours stay distinct with colour blindness; line styles, in grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": ":"}
_LINE_STYLES = ("-", "--", "-.")
_MOST_IN_LEGEND = 12
_MOST_LABELLED = 60


@dataclass(frozen=True)
class Curve:
    label: str
    x: Array
    y: Array
    lower: Array | None = None
    upper: Array | None = None


def new_axes(ax: Any = None, panels: int = 1, height: float = 4.0) -> Any:
    """The caller's axes, or those of a new figure: an array of them for several panels."""
    if ax is not None:
        if np.size(ax) != panels:
            raise ValueError(f"This plot has {panels} panel(s), so ax must be that many axes.")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    width = 6.4 if panels == 1 else 4.0 * panels
    return pyplot.subplots(1, panels, figsize=(width, height), layout="constrained")[1]


def as_text(label: Any) -> str:
    """A user's label that matplotlib neither reads as mathematics nor hides from the legend."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def curves(
    ax: Axes | None,
    lines: Sequence[Curve],
    x_label: str,
    y_label: str,
    null: float | None = None,
    steps: bool = False,
) -> Axes:
    """Lines with bands. Colours go on from those already on the axes."""
    ax = new_axes(ax)
    drawn = sum(line.get_gid() == "curve" for line in ax.lines)
    is_crowded = len(lines) > _MOST_IN_LEGEND
    for position, line in enumerate(lines, drawn):
        order = np.argsort(line.x, kind="stable")
        colour = COLOURS[0 if is_crowded else position % len(COLOURS)]
        ax.plot(
            line.x[order],
            line.y[order],
            color=colour,
            linestyle="-" if is_crowded else _LINE_STYLES[position % len(_LINE_STYLES)],
            alpha=0.3 if is_crowded else 1.0,
            drawstyle="steps-post" if steps else "default",
            label=None if is_crowded else as_text(line.label) or None,
            gid="curve",
        )
        if line.lower is not None and line.upper is not None and not is_crowded:
            _band(
                ax,
                [part[order] for part in (line.x, line.y, line.lower, line.upper)],
                colour,
                steps,
            )
    if null is not None:
        ax.axhline(null, **GUIDE)
    return finish(ax, x_label, y_label)


def _band(ax: Axes, parts: list[Array], colour: str, steps: bool) -> None:
    """A band whose widest stretches run off the axes, rather than flatten the curve."""
    x, y, lower, upper = parts
    known = np.isfinite(y) & np.isfinite(lower) & np.isfinite(upper)
    if not known.any():
        return
    reach = max(np.ptp(y[known]), 3 * np.median((upper - lower)[known]))
    limits = ax.dataLim.frozen()
    far = y[known].min() - 100 * reach, y[known].max() + 100 * reach
    style: dict[str, Any] = {"color": colour, "alpha": 0.18, "linewidth": 0}
    ax.fill_between(x, lower.clip(*far), upper.clip(*far), step="post" if steps else None, **style)
    ax.dataLim.set(limits)
    for edge in (lower, upper):
        ax.update_datalim(np.column_stack([x, edge])[known & (abs(edge - y) <= reach)])


def mark(ax: Axes, x: float, label: str, style: Any = ":") -> None:
    """A vertical line, with an entry in the legend unless `label` is empty."""
    ax.axvline(x, label=as_text(label) or None, **GUIDE).set_linestyle(style)
    ax.legend(frameon=False)


def entitle(axes: Any, title: str) -> None:
    """A small title over the first of the axes."""
    if title:
        np.ravel(axes)[0].set_title(
            as_text(textwrap.fill(title, 50)), loc="left", fontsize="medium"
        )


def forest(
    ax: Axes | None,
    labels: Sequence[str],
    intervals: Iterable[Array],
    x_label: str,
    null: float | None = None,
    y_label: str = "",
    log: bool = False,
) -> Axes:
    """Points one under another. `intervals` holds the estimates, lower and upper limits."""
    estimate, lower, upper = intervals
    is_labelled = len(labels) <= _MOST_LABELLED
    ax = new_axes(ax, height=min(1.6 + 0.28 * len(labels), 8.0))
    places = np.arange(len(labels))[::-1]
    ax.hlines(places, lower, upper, color=COLOURS[0], linewidth=1.5 if is_labelled else 0.5)
    ax.plot(estimate, places, "o", color=COLOURS[0], markersize=5 if len(labels) < 30 else 2.5)
    ticks = (places, [as_text(label) for label in labels]) if is_labelled else ([], [])
    ax.set_yticks(*ticks, fontsize=None if len(labels) < 30 else 7)
    ax.set_ylim(-0.7, len(labels) - 0.3)
    if null is not None:
        ax.axvline(null, **GUIDE)
    if log:
        _log_axis(ax)
    return finish(ax, x_label, y_label)


def heat_map(
    ax: Axes | None, x: Array, y: Array, values: Array, x_label: str, y_label: str, label: str
) -> Axes:
    """`values` is (y, x)."""
    ax = new_axes(ax)
    across, up = np.argsort(x), np.argsort(y)
    shown = np.ma.masked_invalid(values[np.ix_(up, across)])
    mesh = ax.pcolormesh(
        x[across], y[up], shown, shading="nearest", cmap="viridis", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=as_text(label))
    return finish(ax, x_label, y_label)


def finish(ax: Axes, x_label: str, y_label: str) -> Axes:
    """Label the axes, and add a legend if anything has an entry."""
    ax.set(xlabel=as_text(x_label), ylabel=as_text(y_label))
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax


def _log_axis(ax: Axes) -> None:
    from matplotlib import ticker

    ax.set_xscale("log")
    lower, upper = ax.get_xlim()
    if upper < 5 * lower:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6))
    elif upper < 1000 * lower:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
