"""A legend where it covers nothing: in a free corner, or else beside the axes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sm_excess.graphics.layout import make_room, settle

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend
    from matplotlib.path import Path

#: The gid of a line whose entry stands for lines of several colours, and so is grey.
FOR_ALL_COLOURS = "for all colours"
_BESIDE = "beside"
_CORNERS = ("upper right", "lower left", "upper left", "lower right")
_PLACES = (*_CORNERS, "center right", "center left", "lower center", "upper center")
_CLEARANCE_INCHES = 0.04
_MOST_IN_COLUMN = 16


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
    edge = next((ax for ax in axes if _ends_row(ax)), axes[-1])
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


def _ends_row(ax: Axes) -> bool:
    place = ax.get_subplotspec()
    return place is not None and place.is_last_col()


def _remove_legend(ax: Axes) -> None:
    legend = ax.get_legend()
    if legend is not None:
        legend.remove()
