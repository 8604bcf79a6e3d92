"""Curves with their bands, marks, rugs and numbers at risk, on one panel or several."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sm_excess.graphics.at_risk import RiskRow, print_at_risk
from sm_excess.graphics.layout import as_text, panel_grid
from sm_excess.graphics.legend import FOR_ALL_COLOURS, place_legend
from sm_excess.graphics.options import Drawing
from sm_excess.graphics.style import COLOURS, GUIDE, entitle, label_axes, start_at_zero
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_CURVE = "curve"
_LINE_STYLES = ("-", "--", "-.")
_MARK_STYLES = ("--", ":")
_MOST_DISTINCT = len(COLOURS) * len(_LINE_STYLES)
_MOST_BANDS = 12
_MOST_RISK_ROWS = 8
# More ticks than this cannot be told apart in print.
_RUG_RESOLUTION = 2000


@dataclass(frozen=True)
class Curve:
    """One line, and what is known beside it.

    `levels` has, for each variable that names the curve, its part of the `label`. `marks` are
    named times, `fits` are models' curves to draw over this one, and `events` are the times for a
    rug. `at_risk` counts the people at any times; curves of the same people have one `cohort`,
    which is their name under the axis.
    """

    label: str
    x: Array
    y: Array
    lower: Array | None = None
    upper: Array | None = None
    levels: Mapping[str, str] = field(default_factory=dict)
    marks: Mapping[str, float] = field(default_factory=dict)
    fits: Sequence[Curve] = ()
    events: Floats | None = None
    at_risk: Callable[[Floats], Floats] | None = None
    cohort: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Chart:
    """What the axes of some curves show. `null` is the value of no effect, `end` the last x."""

    x_label: str
    y_label: str
    null: float | None = None
    steps: bool = False
    from_zero: bool = False
    title: str = ""
    end: float | None = None


def draw_curves(
    ax: Axes | Sequence[Axes] | None, curves: Sequence[Curve], chart: Chart, drawing: Drawing
) -> Any:
    """Draw the curves, and return their axes: an array of them if `drawing` asks for panels.

    Colours go on from those already on the axes.
    """
    panels = _by_panel(curves, drawing.panels)
    if any(curve.at_risk is None for curve in curves):
        drawing.refuse("these curves, which have no risk sets", "at_risk")
    elif drawing.at_risk is None:
        most = max(len({_name(curve.cohort) for curve in panel}) for _, panel in panels)
        drawing = replace(drawing, at_risk=ax is None and most <= _MOST_RISK_ROWS)
    if drawing.rug is True and any(curve.events is None for curve in curves):
        raise ValueError("These results do not hold the data. Give rug= the values to tick.")
    axes = panel_grid(ax, len(panels), shared=True)
    # A label has one colour in all the panels.
    labels = list(dict.fromkeys(curve.label for _, panel in panels for curve in panel))
    for panel_ax, (title, panel) in zip(axes, panels, strict=True):
        positions = [labels.index(c.label) for c in panel] if drawing.panels else range(len(panel))
        _draw_panel(panel_ax, panel, positions, chart, drawing)
        entitle(panel_ax, title if drawing.panels else chart.title)
    if drawing.panels and chart.title and ax is None:
        axes[0].figure.suptitle(as_text(chart.title), fontsize="medium")
    if drawing.legend:
        place_legend(list(axes), once=True)
    return axes if drawing.panels else axes[0]


def _by_panel(curves: Sequence[Curve], by: bool | str) -> list[tuple[str, list[Curve]]]:
    """Each panel's title and curves. What the title says, the curves' names leave out."""
    if by is False:
        return [("", list(curves))]
    if by is True:
        return [(curve.label, [replace(curve, label="", cohort={})]) for curve in curves]
    if by not in curves[0].levels:
        named = listing(curves[0].levels, 12) or "no variable"
        raise ValueError(f"There can be no panels by {by!r}: these curves are named by {named}.")
    panels: dict[str, list[Curve]] = {}
    for curve in curves:
        levels, cohort = (
            {name: text for name, text in naming.items() if name != by}
            for naming in (curve.levels, curve.cohort)
        )
        renamed = replace(curve, label=_name(levels), cohort=cohort)
        panels.setdefault(curve.levels[by], []).append(renamed)
    return list(panels.items())


def _name(levels: Mapping[str, str]) -> str:
    return ", ".join(levels.values())


def _draw_panel(
    ax: Axes, curves: Sequence[Curve], positions: Sequence[int], chart: Chart, drawing: Drawing
) -> None:
    earlier = sum(line.get_gid() == _CURVE for line in ax.lines)
    has_bands = len(curves) <= _MOST_BANDS if drawing.ci is None else drawing.ci
    lines = []
    for position, curve in zip(positions, curves, strict=True):
        style = _style(curve, earlier + position, len(curves)) | drawing.style_of(position)
        if len(curves) <= _MOST_DISTINCT:
            style["label"] = as_text(", ".join(filter(None, [drawing.label, curve.label]))) or None
        lines.append(_draw_line(ax, curve, chart, has_bands, style))
    _draw_fits(ax, curves, lines)
    _draw_marks(ax, curves, lines)
    if chart.null is not None:
        ax.axhline(chart.null, **GUIDE)
    if chart.from_zero:
        start_at_zero(ax, lines[0], "y")
    if chart.end is not None:
        ax.set_xlim(right=chart.end)
    label_axes(ax, chart.x_label, chart.y_label)
    if isinstance(drawing.rug, np.ndarray):
        _draw_rug(ax, drawing.rug, GUIDE["color"])
    for curve, line in zip(curves, lines, strict=True):
        if drawing.rug is True and curve.events is not None:
            _draw_rug(ax, curve.events, line.get_color())
    if drawing.at_risk is not None and drawing.at_risk is not False:
        times = None if drawing.at_risk is True else drawing.at_risk
        print_at_risk(ax, _risk_rows(curves, lines, drawing.label), times)


def _style(curve: Curve, position: int, count: int) -> dict[str, Any]:
    """The look of one of `count` curves. Under models' fits an estimate is thin, or grey."""
    if count > _MOST_DISTINCT:
        return {"color": COLOURS[0], "alpha": 0.3}
    colour = COLOURS[position % len(COLOURS)]
    dashes = _LINE_STYLES[position % len(_LINE_STYLES)]
    if len(curve.fits) > 1:
        return {"color": "0.25", "linestyle": dashes, "linewidth": 1.0, "zorder": 3}
    if curve.fits:
        return {"color": colour, "linewidth": 1.0}
    return {"color": colour, "linestyle": dashes}


def _draw_line(
    ax: Axes, curve: Curve, chart: Chart, has_band: bool, style: Mapping[str, Any]
) -> Line2D:
    order = np.argsort(curve.x, kind="stable")
    if chart.end is not None:
        # What lies beyond would be unseen, and yet stretch the other axis.
        order = order[: np.searchsorted(curve.x[order], chart.end) + 1]
    x, y = curve.x[order], curve.y[order]
    shape = {"drawstyle": "steps-post" if chart.steps else "default", "gid": _CURVE}
    (line,) = ax.plot(x, y, **{**shape, **style})
    if x[0] == 0:
        line.sticky_edges.x.append(0)  # type: ignore[union-attr]
    if has_band and curve.lower is not None and curve.upper is not None:
        _draw_band(ax, [x, y, curve.lower[order], curve.upper[order]], line, chart.steps)
    return line


def _draw_band(ax: Axes, parts: list[Array], line: Line2D, steps: bool) -> None:
    """A band whose widest stretches run off the axes, rather than flatten the curve."""
    x, y, lower, upper = parts
    known = np.isfinite(y) & np.isfinite(lower) & np.isfinite(upper)
    if not known.any():
        return
    reach = max(np.ptp(y[known]), 3 * np.median((upper - lower)[known]))
    limits = ax.dataLim.frozen()
    far = y[known].min() - 100 * reach, y[known].max() + 100 * reach
    style: dict[str, Any] = {"color": line.get_color(), "alpha": 0.18, "linewidth": 0}
    ax.fill_between(x, lower.clip(*far), upper.clip(*far), step="post" if steps else None, **style)
    ax.dataLim.set(limits)
    for edge in (lower, upper):
        points = np.column_stack([ax.convert_xunits(x), edge])
        ax.update_datalim(points[known & (abs(edge - y) <= reach)])


def _draw_fits(ax: Axes, curves: Sequence[Curve], lines: Sequence[Line2D]) -> None:
    """One model is dashed in the groups' colours. Several differ by colour, groups by dashes."""
    is_one = len(curves[0].fits) == 1
    for model, fits in enumerate(zip(*(curve.fits for curve in curves), strict=True)):
        for group, (fit, line) in enumerate(zip(fits, lines, strict=True)):
            style: dict[str, Any] = {"color": COLOURS[model % len(COLOURS)]}
            if is_one:
                style = {"color": line.get_color(), "linestyle": "--"}
                style["gid"] = FOR_ALL_COLOURS if len(curves) > 1 else None
            elif len(curves) > 1:
                style["linestyle"] = line.get_linestyle()
            else:
                style["linestyle"] = _LINE_STYLES[model % len(_LINE_STYLES)]
            ax.plot(fit.x, fit.y, label=None if group else as_text(fit.label), **style)


def _draw_marks(ax: Axes, curves: Sequence[Curve], lines: Sequence[Line2D]) -> None:
    """Vertical lines in their curves' colours, with one entry of the legend for each kind.

    The axis does not stretch to a mark so far off that the curves would be lost.
    """
    limits = ax.dataLim.frozen()
    for kind, name in enumerate(curves[0].marks):
        style: dict[str, Any] = {"linewidth": 0.9, "linestyle": _MARK_STYLES[min(kind, 1)]}
        marks = [
            ax.axvline(curve.marks[name], color=line.get_color(), **style)
            for curve, line in zip(curves, lines, strict=True)
            if np.isfinite(curve.marks[name])
        ]
        if marks and len(curves) == 1 and not ax.get_shared_x_axes().get_siblings(ax)[1:]:
            marks[0].set_label(as_text(f"{name} {curves[0].marks[name]:.3g}"))
        elif marks:
            marks[0].set(label=as_text(name), gid=FOR_ALL_COLOURS)
    times = [time for curve in curves for time in curve.marks.values() if np.isfinite(time)]
    if times:
        ax.dataLim.set(limits)
        near = [(time, 0) for time in times if time <= limits.x1 + limits.width]
        ax.update_datalim(near, updatey=False)
        ax.autoscale_view()


def _draw_rug(ax: Axes, values: Floats, colour: object) -> None:
    """Short ticks along the foot of the axes, which leave their limits alone."""
    from matplotlib.collections import LineCollection

    if len(values) > _RUG_RESOLUTION:
        cells = np.round((values - values.min()) / (np.ptp(values) or 1) * _RUG_RESOLUTION)
        values = values[np.unique(cells, return_index=True)[1]]
    ticks = LineCollection([[(value, 0), (value, 0.025)] for value in values])
    ticks.set(color=colour, linewidth=0.5, alpha=0.6, transform=ax.get_xaxis_transform(), gid="rug")
    ax.add_collection(ticks, autolim=False)


def _risk_rows(curves: Sequence[Curve], lines: Sequence[Line2D], prefix: str) -> list[RiskRow]:
    """A row for each cohort, in its curve's colour if it has only one."""
    rows: dict[str, RiskRow] = {}
    for curve, line in zip(curves, lines, strict=True):
        assert curve.at_risk is not None
        name = ", ".join(filter(None, [prefix, _name(curve.cohort)]))
        rows[name] = RiskRow(name, "black" if name in rows else line.get_color(), curve.at_risk)
    return list(rows.values())
