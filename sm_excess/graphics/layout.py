"""What all plots share: figures, panels, colours, axes and legends."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from sm_excess.numerics.arrays import Array, Floats

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.legend import Legend
    from matplotlib.lines import Line2D
    from matplotlib.path import Path


# Okabe and Ito's colours stay distinct with colour blindness; line styles, in grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": ":"}
# matplotlib's default steps include 2.5, which would put a tick at the year 1997.5.
ROUND_STEPS = (1, 2, 5, 10)
# In characters.
_TITLE_WIDTH, _X_LABEL_WIDTH, _Y_LABEL_WIDTH, _LEGEND_WIDTH = 46, 60, 42, 24
# As a share of an axis's range.
_NEGLIGIBLE = 0.02

POINTS_PER_INCH = 72
_OWN_FIGURE = "sm_excess"
_MOST_PANELS = 60

#: The gid of a line whose entry stands for lines of several colours, and so is grey.
FOR_ALL_COLOURS = "for all colours"
_BESIDE = "beside"
_CORNERS = ("upper right", "lower left", "upper left", "lower right")
_PLACES = (*_CORNERS, "center right", "center left", "lower center", "upper center")
_CLEARANCE_INCHES = 0.04
_MOST_IN_COLUMN = 16


def entitle(ax: Axes, title: str) -> None:
    """A small title over the axes, unless it is empty."""
    if title:
        ax.set_title(_wrapped(title, _TITLE_WIDTH), loc="left", fontsize="medium")


def label_axes(ax: Axes, x_label: str, y_label: str, title: str = "") -> None:
    """Label the axes, put their ticks at round numbers, and remove the top and right frame."""
    from matplotlib import ticker

    for locator in (ax.xaxis.get_major_locator(), ax.yaxis.get_major_locator()):
        if isinstance(locator, ticker.AutoLocator):
            locator.set_params(steps=ROUND_STEPS)
    ax.set_xlabel(_wrapped(x_label, _X_LABEL_WIDTH))
    ax.set_ylabel(_wrapped(y_label, _Y_LABEL_WIDTH))
    entitle(ax, title)
    ax.spines[["top", "right"]].set_visible(False)


def tick_ratios(axis: Axis) -> None:
    """Plain round numbers along a log axis, as many as suit its range."""
    from matplotlib import ticker

    axis.axes.autoscale_view()
    lower, upper = axis.get_view_interval()
    if upper < 5 * lower:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=ROUND_STEPS))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if upper < 1000 * lower else (1,)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def start_at_zero(ax: Axes, line: Line2D, axis: Literal["x", "y"]) -> None:
    """Make an axis reach 0. It still grows for whatever is drawn later, below 0 too."""
    ax.update_datalim([(0, 0)], updatex=axis == "x", updatey=axis == "y")
    limits = ax.dataLim.intervalx if axis == "x" else ax.dataLim.intervaly
    # A crude probability dips just below 0 before the first death.
    if limits[0] > -_NEGLIGIBLE * limits[1]:
        setattr(ax.dataLim, f"{axis}0", 0.0)
    getattr(line.sticky_edges, axis).append(0)
    ax.autoscale_view()


def _wrapped(label: str, width: int) -> str:
    """A label on as few lines as `width` allows, with their lengths evened out."""
    lines = textwrap.wrap(label, width)
    for narrower in range(width - 1, width // 2, -1):
        evener = textwrap.wrap(label, narrower, break_long_words=False, break_on_hyphens=False)
        if len(evener) == len(lines):
            lines = evener
    return as_text("\n".join(lines))


def round_ticks(end: float) -> Floats:
    """At most seven round times, from 0 up to `end`."""
    power = 10.0 ** np.floor(np.log10(end / 6))
    step = next(size * power for size in (1, 2, 5, 10) if end / (size * power) < 7 - 1e-9)
    return np.round(step * np.arange(int(end / step + 1e-9) + 1), 12)


def panel_grid(
    ax: Axes | Sequence[Axes] | None, panels: int, height: float = 4.0, shared: bool = False
) -> Array:
    """The caller's axes, or those of a new figure, as a flat array.

    In a new figure, `shared` panels have the same scales, and a single row is `height` inches high.
    """
    if ax is not None:
        given = np.ravel(np.asarray(ax, dtype=object))
        if not all(hasattr(each, "plot") and hasattr(each, "xaxis") for each in given):
            raise TypeError(f"ax must be matplotlib axes, not {type(ax).__name__}.")
        if len(given) != panels:
            raise ValueError(f"This plot has {panels} panel(s), so ax must be that many axes.")
        return given
    if panels > _MOST_PANELS:
        raise ValueError(f"This plot would have {panels} panels; the limit is {_MOST_PANELS}.")
    from matplotlib import pyplot
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    across = panels if panels <= 3 else min(math.ceil(math.sqrt(panels)), 4)
    down = math.ceil(panels / across)
    size = (6.4 if panels == 1 else 4.0 * across), (height if down == 1 else 3.2 * down)
    figure = pyplot.figure(figsize=size, layout=ConstrainedLayoutEngine(hspace=0.06, wspace=0.04))
    figure.set_gid(_OWN_FIGURE)
    first = figure.add_subplot(down, across, 1)
    scales = {"sharex": first, "sharey": first} if shared else {}
    others = [figure.add_subplot(down, across, at + 1, **scales) for at in range(1, panels)]
    return np.array([first, *others])


def settle(ax: Axes) -> None:
    """Give the axes the limits and the size with which they will be drawn."""
    ax.autoscale_view()
    figure = ax.figure.figure
    if engine := figure.get_layout_engine():
        engine.execute(figure)


def can_grow(ax: Axes) -> bool:
    """Whether the figure was made by `panel_grid`, and not by the caller."""
    return ax.figure.figure.get_gid() == _OWN_FIGURE


def make_room(ax: Axes, left: float = 0.0, right: float = 0.0, below: float = 0.0) -> None:
    """Free this many inches on each side of the axes.

    A figure made by `panel_grid` grows. The caller's own keeps its size, and its axes shrink.
    """
    figure, place = ax.figure.figure, ax.get_subplotspec()
    width, height = figure.get_size_inches()
    if can_grow(ax):
        # Every panel asks, but the figure grows only once for each column and each row.
        wider = right + (left if place is None or place.is_first_row() else 0.0)
        taller = below if place is None or place.is_first_col() else 0.0
        figure.set_size_inches(width + wider, height + taller)
    elif figure.get_constrained_layout() or figure.get_tight_layout():
        return
    elif ax.figure is figure and all(each.get_subplotspec() for each in figure.axes):
        figure.tight_layout()
    else:
        box = ax.get_position()
        indent, margin = (min(inches / width, box.width / 3) for inches in (left, right))
        lift = min(below / height, box.height / 2)
        corner = box.x0 + indent, box.y0 + lift
        ax.set_position((*corner, box.width - indent - margin, box.height - lift))


def in_points(ax: Axes, pixels: float) -> float:
    """A length on the screen, in the unit of font sizes."""
    return pixels / ax.figure.dpi * POINTS_PER_INCH


def along_axis(values: Array) -> Array:
    """The positions of the values in an axis's order. Text keeps the order that it has."""
    return np.arange(len(values)) if values.dtype.kind == "U" else np.argsort(values, kind="stable")


def as_text(label: object) -> str:
    """A user's label that matplotlib neither reads as mathematics nor hides from the legend."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def place_legend(axes: Sequence[Axes], once: bool = False, beside: bool = False) -> None:
    """Put the legend of all these panels in each one that has room, or `once` in the first.

    If none has room, or if asked, it stands `beside` them.
    """
    entries: dict[str, Artist] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if not entries:
        return
    row_ends = (ax for ax in axes if (place := ax.get_subplotspec()) and place.is_last_col())
    edge = next(row_ends, axes[-1])
    if beside or _width_beside(edge):
        _place_beside(edge, entries)
        return
    for ax in axes:
        _remove_legend(ax)
    settle(axes[0])
    is_placed = False
    for ax in axes:
        is_placed |= _place_inside(ax, entries)
        if is_placed and once:
            return
    if not is_placed:
        _place_beside(edge, entries)


def _place_inside(ax: Axes, entries: Mapping[str, Artist]) -> bool:
    """Put the legend in the first free place, and say whether there was one."""
    drawn = list(_outlines(ax))
    for place in _PLACES:
        box = _legend(ax, entries, loc=place).get_window_extent()
        if box.width > ax.bbox.width or box.height > ax.bbox.height:
            break
        box = box.padded(_CLEARANCE_INCHES * ax.figure.dpi)
        if not any(path.intersects_bbox(box, filled=is_area) for path, is_area in drawn):
            return True
    _remove_legend(ax)
    return False


def _place_beside(ax: Axes, entries: Mapping[str, Artist]) -> None:
    before, columns = _width_beside(ax), math.ceil(len(entries) / _MOST_IN_COLUMN)
    if not can_grow(ax):
        entries = {textwrap.fill(label, _LEGEND_WIDTH): own for label, own in entries.items()}
    _legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1), ncols=columns).set_gid(_BESIDE)
    make_room(ax, right=_width_beside(ax) - before)


def _legend(ax: Axes, entries: Mapping[str, Artist], **place: Any) -> Legend:
    from matplotlib.lines import Line2D

    legend = ax.legend(entries.values(), entries.keys(), frameon=False, fontsize="small", **place)
    for handle, key in zip(entries.values(), legend.legend_handles, strict=True):
        if key is not None and isinstance(handle, Line2D) and handle.get_gid() == FOR_ALL_COLOURS:
            key.set(color="0.3")
    return legend


def _outlines(ax: Axes) -> Iterator[tuple[Path, bool]]:
    """Each line, band and bar in pixels, and whether it is filled."""
    from matplotlib.collections import PolyCollection

    for line in ax.lines:
        yield line.get_transform().transform_path(line.get_path()), False
    for patch in ax.patches:
        yield patch.get_transform().transform_path(patch.get_path()), True
    for collection in ax.collections:
        for path in collection.get_paths():
            if np.isfinite(path.vertices).any():
                is_area = isinstance(collection, PolyCollection)
                yield collection.get_transform().transform_path(path), is_area


def _width_beside(ax: Axes) -> float:
    """The width in inches of a legend that stands beside the axes, or else 0."""
    legend = ax.get_legend()
    if legend is None or legend.get_gid() != _BESIDE:
        return 0.0
    return legend.get_window_extent().width / ax.figure.dpi


def _remove_legend(ax: Axes) -> None:
    if legend := ax.get_legend():
        legend.remove()
