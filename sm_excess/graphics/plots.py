"""The pictures: curves, points with intervals, bars, areas and surfaces, and their options."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, starmap
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from sm_excess.graphics import layout
from sm_excess.graphics.layout import COLOURS, FOR_ALL_COLOURS, GUIDE, as_text, panel_grid
from sm_excess.messages import as_flag, listing, refuse_unknown_keywords
from sm_excess.numerics.arrays import Array, Floats
from sm_excess.numerics.steps import latest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.text import Text


Method = TypeVar("Method", bound=Callable[..., object])

_STYLES = (
    *("color", "linestyle", "linewidth", "dashes", "drawstyle", "zorder", "clip_on", "marker"),
    *("markersize", "markeredgecolor", "markerfacecolor", "markeredgewidth", "markevery"),
    *("fillstyle", "solid_capstyle", "dash_capstyle", "path_effects", "rasterized"),
)
_OWN = ("ci", "label", "legend", "panels", "rug", "at_risk", "censor_marks")
_FOR_CURVES = ("names", "panels", "rug", "at_risk", "censor_marks")
_KEYWORDS = (*_OWN, *_STYLES)
_MOST_RISK_TIMES = 50

_HELP = """\
ci : bool, optional
    Draw the intervals. By default they are left out of more than 12 curves.
label : str or list of str, optional
    The legend's entry, or its prefix when there are several curves. A list names each curve.
legend : bool
    False leaves the legend out.
panels : bool or str, optional
    A variable's name gives a panel to each of its levels, and True to each curve; the result is
    then an array of axes. By default a new figure of more than 12 groups is split into panels,
    and the result is the last one, which shows all the groups. False keeps them in one.
rug : bool or array_like
    Values to tick along the horizontal axis. True takes the times of the events, where the
    results hold them.
**options
    matplotlib's keywords for a line, such as `color`. A list has a value for each curve."""
_AT_RISK_HELP = """\
at_risk : bool or array_like, optional
    Print the numbers at risk under the axis: at its ticks, or at these times. By default they
    are printed in a new figure or under earlier ones, for up to 8 groups in a panel.
censor_marks : bool
    Tick each curve where a patient is censored."""

# The gids by which a later plot finds what is already on the axes.
_CURVE, _ROW_NAME, _NUMBER = "curve", "at risk: name", "at risk: number"

_LINE_STYLES, _MARK_STYLES, _MODEL_MARKERS = ("-", "--", "-."), ("--", ":"), "os^vDPX*"
# A fitted model is dashed, so the estimates under it are not.
_UNDER_FIT_STYLES = ("-", ":", "-.")
_FAINT: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.3}
_TOTAL_COLOUR, _CONTOUR_LEVELS = "0.35", 14

# How many curves, bands, rows of numbers at risk and panels can be read.
_MOST_DISTINCT = len(COLOURS) * len(_LINE_STYLES)
_MOST_BANDS, _MOST_RISK_ROWS, _MOST_AUTOMATIC_PANELS = 12, 8, 23
# The upper limit of net survival stretches the axis no further than this.
_HIGHEST_SURVIVAL_LIMIT = 1.2
# One model among several stretches the axis to at most this many times the usual model's height.
_SOARING = 5
# On a log axis, a band stretches the axis by at most this many powers of ten.
_MOST_DECADES = 2
# More ticks than this cannot be told apart in print.
_RUG_RESOLUTION = 2000

# For the numbers at risk, in multiples of the font's size.
_ROW_HEIGHT, _DIGIT_WIDTH = 1.3, 0.66
# In points: the y axis's own labels leave this much room for the rows' names.
_AXIS_MARGIN = 40
_MOST_INTERVALS = 8

# For points with intervals.
_SMALL_FONT, _MOST_FULL_SIZE, _MOST_FOREST_ROWS = 7, 30, 200
# An imprecise ratio runs off the axis at this factor from 1, rather than squeeze the others.
_WIDEST_RATIO = 1e3


@dataclass(frozen=True)
class Drawing:
    """How to draw some curves. None leaves a choice to the plot."""

    ci: bool | None = None
    label: str = ""
    names: Sequence[str] = ()
    legend: bool = True
    panels: bool | str | None = None
    rug: bool | Floats = False
    at_risk: bool | Floats | None = None
    censor_marks: bool = False
    style: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def split(
        cls, function: str, keywords: Mapping[str, Any], others: Collection[str]
    ) -> tuple[Drawing, dict[str, Any]]:
        """The drawing options, and the remaining `keywords`, which must be among the `others`."""
        from matplotlib import cbook, lines

        keywords = cbook.normalize_kwargs(dict(keywords), lines.Line2D)
        refuse_unknown_keywords(function, keywords, [*others, *_KEYWORDS])
        given = {name: value for name, value in keywords.items() if value is not None}
        panels, label = given.get("panels"), given.get("label", "")
        if isinstance(label, Mapping):
            raise TypeError("label is one text, or a list with a name for each curve.")
        has_names = np.ndim(label) == 1
        at_risk = _flag_or_numbers("at_risk", given["at_risk"]) if "at_risk" in given else None
        if isinstance(at_risk, np.ndarray) and len(at_risk) > _MOST_RISK_TIMES:
            raise ValueError(f"at_risk has {len(at_risk)} times; the limit is {_MOST_RISK_TIMES}.")
        drawing = cls(
            ci=as_flag("ci", given["ci"], "alpha= sets the level.") if "ci" in given else None,
            label="" if has_names else str(label),
            names=[*map(str, label)] if has_names else (),
            legend=as_flag("legend", given.get("legend", True)),
            panels=panels if isinstance(panels, str | None) else as_flag("panels", panels),
            rug=_flag_or_numbers("rug", given.get("rug", False)),
            at_risk=at_risk,
            censor_marks=as_flag("censor_marks", given.get("censor_marks", False)),
            style={name: value for name, value in given.items() if name in _STYLES},
        )
        return drawing, {name: value for name, value in keywords.items() if name not in _KEYWORDS}

    @property
    def styles_each_curve(self) -> bool:
        """Whether the label or some line keyword is a list, with a value for each curve."""
        return bool(self.names) or any(starmap(_is_for_each_curve, self.style.items()))

    def style_of(self, position: int) -> dict[str, Any]:
        """The user's line keywords for the curve at this position."""
        return {
            name: value[position % len(value)] if _is_for_each_curve(name, value) else value
            for name, value in self.style.items()
        }

    def refuse(self, picture: str, *names: str) -> None:
        """Raise a ValueError if any of these options was asked of a `picture` that lacks it."""
        for name in names:
            value = getattr(self, name)
            if isinstance(value, np.ndarray) or value:
                keyword = "A list as label" if name == "names" else name
                raise ValueError(f"{keyword}= does not apply to {picture}.")


def describes_drawing(method: Method) -> Method:
    """Put the options' help in the place of ``{drawing}`` and ``{at_risk}`` in a docstring."""
    text = inspect.cleandoc(method.__doc__ or "")
    method.__doc__ = text.replace("{drawing}", _HELP).replace("{at_risk}", _AT_RISK_HELP)
    return method


def _is_for_each_curve(name: str, value: object) -> bool:
    if not isinstance(value, list) or not value or name in ("dashes", "markevery", "path_effects"):
        return False
    is_rgb = name.endswith("color") and isinstance(value[0], numbers.Real)
    return not is_rgb


def _flag_or_numbers(name: str, value: object) -> bool | Floats:
    """A flag, or the distinct finite values in order."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(())
    if values.ndim != 1:
        raise TypeError(f"{name} must be True, False or a list of numbers.")
    return np.unique(values[np.isfinite(values)])


@dataclass(frozen=True)
class Curve:
    """One line of a plot, with its limits and whatever else can be drawn for it.

    Attributes
    ----------
    levels
        The parts of `label`, by variable, as in ``{"sex": "sex = male"}``.
    marks
        Times to mark with a vertical line, by their names in the legend.
    fits
        Fitted models' curves, to draw over this one.
    beside
        Curves to compare this one with, such as the population's: dotted, in its colour.
    events, censored
        The times for a rug, and those for `censor_marks`.
    at_risk
        Counts the people at risk at any increasing times.
    cohort
        The parts of `levels` that say which people these are. The curves of several causes in
        one cohort share a row of the numbers at risk.
    """

    label: str
    x: Array
    y: Array
    lower: Array | None = None
    upper: Array | None = None
    levels: Mapping[str, str] = field(default_factory=dict)
    marks: Mapping[str, float] = field(default_factory=dict)
    fits: Sequence[Curve] = ()
    beside: Sequence[Curve] = ()
    events: Floats | None = None
    censored: Floats | None = None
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
    is_log: bool = False
    is_log_x: bool = False


#: Each panel's title and curves.
Panels: TypeAlias = list[tuple[str, list[Curve]]]


def draw_curves(
    ax: Axes | Sequence[Axes] | None, curves: Sequence[Curve], chart: Chart, drawing: Drawing
) -> Any:
    """Draw the curves, and return their axes: an array of them if `drawing` asks for panels.

    Unless told otherwise, a new figure splits a crowd of curves into panels. Its last panel then
    holds them all and is returned alone, so that the type of the result never depends on the data.
    """
    if any(curve.at_risk is None for curve in curves):
        drawing.refuse("these curves, which have no risk sets", "at_risk")
    if any(curve.censored is None for curve in curves):
        drawing.refuse("curves that do not hold the patients' times", "censor_marks")
    if drawing.rug is True and any(curve.events is None for curve in curves):
        raise ValueError("These results do not hold the data. Give rug= the values to tick.")
    if drawing.panels is True and len(drawing.names) == len(curves):
        curves, drawing = [*map(_renamed, curves, drawing.names)], replace(drawing, names=())
    asked = _asked_panels(curves, drawing.panels) if drawing.panels else []
    may_split = drawing.panels is None and ax is None and not drawing.styles_each_curve
    automatic = _automatic_panels(curves) if may_split else []
    panels = asked or automatic
    if drawing.names and len(drawing.names) != (count := len(_labels(panels)) or len(curves)):
        raise ValueError(f"label has {len(drawing.names)} names, but there are {count} curves.")
    if drawing.at_risk is None:
        has_table = ax is None or all(map(_rows_printed, panel_grid(ax, len(panels) or 1)))
        fits = _risk_table_fits(panels or [("", [*curves])])
        drawing = replace(drawing, at_risk=has_table and fits)

    if not panels:
        (single,) = panel_grid(ax, 1)
        _draw_panel(single, curves, range(len(curves)), chart, drawing)
        if drawing.legend:
            layout.place_legend([single])
        return single

    axes = panel_grid(ax, len(panels) + bool(automatic), shared=True)
    _draw_panels(axes, panels, chart, drawing)
    if ax is None and chart.title:
        axes[0].figure.suptitle(as_text(chart.title), fontsize="medium")
    if drawing.legend and automatic:
        layout.place_legend([axes[-1]], beside=True)
    elif drawing.legend:
        layout.place_legend(list(axes), once=True)
    return axes[-1] if automatic else axes


def _asked_panels(curves: Sequence[Curve], by: bool | str) -> Panels:
    if not isinstance(by, str):
        return [(curve.label, [replace(curve, label="", cohort={})]) for curve in curves]
    if by not in curves[0].levels:
        named = listing(curves[0].levels, 12) or "no variable"
        raise ValueError(f"There can be no panels by {by!r}: these curves are named by {named}.")
    return _split(curves, [by])


def _automatic_panels(curves: Sequence[Curve]) -> Panels:
    """The fewest panels in which each curve has a look of its own.

    There are none if one panel is readable, or if it would take too many.
    """
    # Under several models the colours are the models', so each curve needs a panel.
    has_models = len(curves[0].fits) > 1
    readable = 1 if has_models else _MOST_BANDS
    per_panel = 1 if has_models else len(COLOURS)
    if not readable < len(curves) <= _MOST_AUTOMATIC_PANELS * per_panel:
        return []
    variables = list(curves[0].levels)
    choices = (by for size in range(len(variables)) for by in combinations(variables, size + 1))
    splits = (_split(curves, by) for by in choices)
    fewest = min((each for each in splits if len(_labels(each)) <= per_panel), key=len, default=[])
    return fewest if len(fewest) <= _MOST_AUTOMATIC_PANELS else []


def _split(curves: Sequence[Curve], by: Sequence[str]) -> Panels:
    """A panel for each combination of levels. Its curves' names leave out what its title says."""

    def others(levels: Mapping[str, str]) -> dict[str, str]:
        return {variable: level for variable, level in levels.items() if variable not in by}

    panels: dict[str, list[Curve]] = {}
    for curve in curves:
        title = ", ".join(curve.levels[variable] for variable in by)
        renamed = replace(curve, label=_name(others(curve.levels)), cohort=others(curve.cohort))
        panels.setdefault(title, []).append(renamed)
    return list(panels.items())


def _name(levels: Mapping[str, str]) -> str:
    return ", ".join(levels.values())


def _labels(panels: Panels) -> list[str]:
    return list(dict.fromkeys(curve.label for _, curves in panels for curve in curves))


def _risk_table_fits(panels: Panels) -> bool:
    """Whether every panel has numbers at risk, in few enough rows to print them unasked."""
    return all(
        all(curve.at_risk is not None for curve in curves)
        and len({_name(curve.cohort) for curve in curves}) <= _MOST_RISK_ROWS
        for _, curves in panels
    )


def _draw_panels(axes: Array, panels: Panels, chart: Chart, drawing: Drawing) -> None:
    """Draw each panel, and all the curves together on the last axes if one is left over."""
    labels, everything = _labels(panels), [curve for _, curves in panels for curve in curves]
    for ax, (title, curves) in zip(axes, [*panels, ("Together", everything)], strict=False):
        if curves is everything:
            thin = {"linewidth": 0.8, **drawing.style}
            drawing = replace(drawing, ci=bool(drawing.ci), at_risk=False, style=thin)
        # A label has the same colour in all the panels.
        positions = [labels.index(curve.label) for curve in curves]
        _draw_panel(ax, curves, positions, replace(chart, title=title), drawing)


def _draw_panel(
    ax: Axes, curves: Sequence[Curve], positions: Sequence[int], chart: Chart, drawing: Drawing
) -> None:
    """Draw the curves, each in the style of its position after those already on the axes."""
    earlier = sum(line.get_gid() == _CURVE for line in ax.lines)
    has_bands = len(curves) <= _MOST_BANDS if drawing.ci is None else drawing.ci
    is_crowded = len(set(positions)) > _MOST_DISTINCT
    if drawing.names:
        curves = [
            _renamed(curve, drawing.names[at]) for curve, at in zip(curves, positions, strict=True)
        ]
    if chart.is_log and not earlier:
        ax.set_yscale("log")
    if chart.is_log_x:
        ax.set_xscale("log")
    lines = []
    for at, (position, curve) in enumerate(zip(positions, curves, strict=True)):
        usual = _FAINT if is_crowded else _style(curve, earlier + position)
        style = usual | drawing.style_of(position)
        if not is_crowded and position not in positions[:at]:
            style["label"] = as_text(", ".join(filter(None, [drawing.label, curve.label]))) or None
        lines.append(_draw_line(ax, curve, chart, has_bands, style))
    _draw_fits(ax, curves, lines)
    _draw_beside(ax, curves, lines, chart)
    _draw_marks(ax, curves, lines)
    if chart.null is not None:
        ax.axhline(chart.null, **GUIDE)
    if chart.is_log and ax.get_yscale() == "log":
        layout.tick_ratios(ax.yaxis)
    if chart.from_zero:
        layout.start_at_zero(ax, lines[0], "y")
    if chart.end is not None:
        ax.set_xlim(right=chart.end)
    if chart.is_log_x:
        layout.tick_ratios(ax.xaxis)
    layout.label_axes(ax, chart.x_label, chart.y_label, chart.title)
    if isinstance(drawing.rug, np.ndarray):
        _draw_rug(ax, drawing.rug, GUIDE["color"])
    for curve, line in zip(curves, lines, strict=True):
        if drawing.rug is True and curve.events is not None:
            _draw_rug(ax, curve.events, line.get_color())
        if drawing.censor_marks and curve.censored is not None:
            _draw_censoring(ax, curve, curve.censored, line.get_color())
    if drawing.at_risk is not None and drawing.at_risk is not False:
        _print_at_risk(ax, curves, lines, drawing)


def _renamed(curve: Curve, name: str) -> Curve:
    """The curve under another name, as are its numbers at risk unless other curves share them."""
    is_own_cohort = curve.label == _name(curve.cohort)
    return replace(curve, label=name, cohort={"": name} if is_own_cohort else curve.cohort)


def _style(curve: Curve, position: int) -> dict[str, Any]:
    """The usual look of a curve. It is thin under one model's fit, and also grey under several."""
    colour = COLOURS[position % len(COLOURS)]
    dashes = _LINE_STYLES[position % len(_LINE_STYLES)]
    if len(curve.fits) > 1:
        return {"color": "0.25", "linestyle": dashes, "linewidth": 1.0, "zorder": 3}
    if curve.fits:
        dashes = _UNDER_FIT_STYLES[position // len(COLOURS) % len(_UNDER_FIT_STYLES)]
        return {"color": colour, "linestyle": dashes, "linewidth": 1.0}
    return {"color": colour, "linestyle": dashes}


def _draw_line(
    ax: Axes, curve: Curve, chart: Chart, has_band: bool, style: Mapping[str, Any]
) -> Line2D:
    order = layout.along_axis(curve.x)
    if chart.end is not None:
        # Later points would be out of sight, and yet stretch the vertical axis.
        order = order[: np.searchsorted(curve.x[order], chart.end) + 1]
    x, y = curve.x[order], curve.y[order]
    shape = {"drawstyle": "steps-post" if chart.steps else "default", "gid": _CURVE}
    shape |= {"marker": "o"} if x.dtype.kind == "U" else {}
    (line,) = ax.plot(x, y, **{**shape, **style})
    if x[0] == 0:
        line.sticky_edges.x.append(0)  # type: ignore[union-attr]
    if has_band and curve.lower is not None and curve.upper is not None:
        _draw_band(ax, [x, y, curve.lower[order], curve.upper[order]], line, chart)
    return line


def _draw_band(ax: Axes, parts: list[Array], line: Line2D, chart: Chart) -> None:
    """A band whose widest stretches run off the axes, rather than flatten the curve."""
    scale = ax.yaxis.get_transform()
    x, (y, lower, upper) = parts[0], map(scale.transform, parts[1:])
    restore = scale.inverted().transform
    known = np.isfinite(y) & np.isfinite(lower) & np.isfinite(upper)
    if not known.any():
        return
    # Only the limits within this distance of the curve count towards the range of the axis.
    reach = max(np.ptp(y[known]), 3 * np.median((upper - lower)[known]))
    reach = min(reach, _MOST_DECADES) if ax.get_yscale() == "log" else reach
    limits = ax.dataLim.frozen()
    far = y[known].min() - 100 * reach, y[known].max() + 100 * reach
    style: dict[str, Any] = {"color": line.get_color(), "alpha": 0.18, "linewidth": 0}
    style["step"] = "post" if chart.steps else None
    ax.fill_between(x, restore(lower.clip(*far)), restore(upper.clip(*far)), **style)
    ax.dataLim.set(limits)
    is_survival = chart.from_zero and y[0] == 1
    for edge in (lower, upper.clip(max=_HIGHEST_SURVIVAL_LIMIT) if is_survival else upper):
        is_near = known & (abs(edge - y) <= reach)
        points = np.column_stack([ax.convert_xunits(x), restore(edge.clip(*far))])
        ax.update_datalim(points[is_near])


def _draw_fits(ax: Axes, curves: Sequence[Curve], lines: Sequence[Line2D]) -> None:
    """One model is dashed in the groups' colours. Several differ by colour and by marker.

    With several models, the dashes show the group; if there is only one group, the model. One that
    soars far above most of the others runs off the axes.
    """
    is_one, (low, high) = len(curves[0].fits) == 1, ax.dataLim.intervaly
    has_groups = len({curve.label for curve in curves}) > 1
    for model, fits in enumerate(zip(*(curve.fits for curve in curves), strict=True)):
        for group, (fit, line) in enumerate(zip(fits, lines, strict=True)):
            style: dict[str, Any] = {"color": COLOURS[model % len(COLOURS)], "markersize": 4.5}
            style["marker"] = _MODEL_MARKERS[model % len(_MODEL_MARKERS)]
            # The markers take turns, so that they show where the curves coincide.
            style["markevery"] = (0.25 * (model + 0.5) / len(curves[0].fits), 0.25)
            if is_one:
                style = {"color": line.get_color(), "linestyle": "--"}
                style["gid"] = FOR_ALL_COLOURS if has_groups else None
            elif has_groups:
                style["linestyle"] = line.get_linestyle()
            else:
                style["linestyle"] = _LINE_STYLES[model % len(_LINE_STYLES)]
            ax.plot(fit.x, fit.y, label=None if group else as_text(fit.label), **style)
    if len(curves[0].fits) > 2 and ax.get_yscale() == "linear":
        usual = np.median([[np.fmax.reduce(fit.y) for fit in own.fits] for own in curves], 1).max()
        ax.dataLim.y1 = np.fmin(ax.dataLim.y1, max(high, low + _SOARING * (usual - low)))


def _draw_beside(ax: Axes, curves: Sequence[Curve], lines: Sequence[Line2D], chart: Chart) -> None:
    for at, (curve, line) in enumerate(zip(curves, lines, strict=True)):
        for other in curve.beside:
            style = {"color": line.get_color(), "linestyle": ":", "gid": FOR_ALL_COLOURS}
            _draw_line(ax, other, chart, False, style | {"label": None if at else other.label})


def _draw_marks(ax: Axes, curves: Sequence[Curve], lines: Sequence[Line2D]) -> None:
    """Vertical lines in their curves' colours, with one entry of the legend for each kind.

    The axis does not stretch to a mark so far off that the curves would be lost.
    """
    limits = ax.dataLim.frozen()
    is_only_curve = len(curves) == 1 and len(ax.get_shared_x_axes().get_siblings(ax)) == 1
    for kind, name in enumerate(curves[0].marks):
        style: dict[str, Any] = {"linewidth": 0.9, "linestyle": _MARK_STYLES[min(kind, 1)]}
        marks = [
            ax.axvline(curve.marks[name], color=line.get_color(), **style)
            for curve, line in zip(curves, lines, strict=True)
            if np.isfinite(curve.marks[name])
        ]
        if marks and is_only_curve:
            marks[0].set_label(as_text(f"{name} {curves[0].marks[name]:.3g}"))
        elif marks:
            marks[0].set(label=as_text(name), gid=FOR_ALL_COLOURS)
    times = [time for curve in curves for time in curve.marks.values() if np.isfinite(time)]
    if times:
        ax.dataLim.set(limits)
        near = [(time, 0) for time in times if time <= limits.x1 + limits.width]
        ax.update_datalim(near, updatey=False)
        ax.autoscale_view()


def _draw_censoring(ax: Axes, curve: Curve, times: Floats, colour: Any) -> None:
    """A tick on the curve at each of the times that it reaches."""
    end = curve.x[np.isfinite(curve.y)].max(initial=-np.inf)
    times = np.unique(times[(times >= curve.x[0]) & (times <= end)])
    ax.scatter(times, curve.y[latest(curve.x, times)], marker="|", color=colour, linewidths=0.8)


def _draw_rug(ax: Axes, values: Floats, colour: object) -> None:
    """Short ticks along the foot of the axes, which leave their limits alone."""
    from matplotlib.collections import LineCollection

    if len(values) > _RUG_RESOLUTION:
        cells = np.round((values - values.min()) / (np.ptp(values) or 1) * _RUG_RESOLUTION)
        values = values[np.unique(cells, return_index=True)[1]]
    ticks = LineCollection([[(value, 0), (value, 0.025)] for value in values])
    ticks.set(color=colour, linewidth=0.5, alpha=0.6, transform=ax.get_xaxis_transform(), gid="rug")
    ax.add_collection(ticks, autolim=False)


def _rows_printed(ax: Axes) -> int:
    """How many rows of numbers at risk the axes have."""
    return sum(text.get_gid() == _ROW_NAME for text in ax.texts)


def _print_at_risk(
    ax: Axes, curves: Sequence[Curve], lines: Sequence[Line2D], drawing: Drawing
) -> None:
    """Print a row for each cohort under any earlier ones: in black if it has several curves."""
    from matplotlib import rcParams, ticker

    colours: dict[str, Any] = {}
    counters = {}
    for curve, drawn in zip(curves, lines, strict=True):
        if curve.at_risk is not None:
            name = ", ".join(filter(None, [drawing.label, _name(curve.cohort)]))
            colours[name] = "black" if name in colours else drawn.get_color()
            counters[name] = curve.at_risk
    size = 0.9 * rcParams["font.size"]
    earlier = _rows_printed(ax)
    some_times = np.linspace(0, max(ax.get_xlim()), 20)
    largest = max(np.nan_to_num(count(some_times)).max() for count in counters.values())
    column = size * _DIGIT_WIDTH * (len(f"{largest:,.0f}") + 3)
    if isinstance(drawing.at_risk, np.ndarray):
        ax.set_xticks(drawing.at_risk)
    elif isinstance(ax.xaxis.get_major_locator(), ticker.AutoLocator):
        # The usual ticks change with the size of the axes, which the numbers would not follow.
        intervals = np.clip(layout.in_points(ax, ax.bbox.width) // column, 2, _MOST_INTERVALS)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(int(intervals), steps=layout.ROUND_STEPS))
    if not earlier:
        _write(ax, "Number at risk", None, 0, size, fontweight="bold", ha="left")

    _follow_ticks(ax, [*counters.values()], earlier + 1, size)
    widest, letter = 0.0, 0.9 * size * _DIGIT_WIDTH
    # Long names would squeeze axes that cannot grow, and the legend has them in the same colours.
    is_long = letter * max(map(len, colours)) > layout.in_points(ax, ax.bbox.width) / 2
    is_in_legend = drawing.legend and len(colours) == len(curves) <= len(COLOURS)
    for line, (name, colour) in enumerate(colours.items(), earlier + 1):
        name = "" if is_long and is_in_legend and not layout.can_grow(ax) else name
        style = {"ha": "right", "color": colour, "gid": _ROW_NAME}
        # A dash in the curve's colour tells unnamed rows apart.
        _write(ax, as_text(name) or "\N{EM DASH}", None, line, size, -column / 2, **style)
        widest = max(widest, letter * len(name) + column / 2)
    left = 0.0 if earlier else max(widest - _AXIS_MARGIN, 0.0)
    below = (len(colours) + (0 if earlier else 1.5)) * _ROW_HEIGHT * size
    layout.make_room(ax, left=left / layout.POINTS_PER_INCH, below=below / layout.POINTS_PER_INCH)


def _follow_ticks(
    ax: Axes, counters: Sequence[Callable[[Floats], Floats]], first_line: int, size: float
) -> None:
    """Write the numbers under the ticks, and again whenever new limits move the ticks."""
    written: list[float] | None = None
    numbers: list[Text] = []

    def write_numbers(changed: Axes) -> None:
        nonlocal written
        # Panels that share their scale change one by one, so `ax` may still have its old limits.
        start, stop = sorted(changed.get_xlim())
        ticks = np.unique(ax.xaxis.get_major_locator().tick_values(start, stop))
        ticks = ticks[(ticks >= max(start, 0)) & (ticks <= stop)]
        if list(ticks) == written:
            return
        written = list(ticks)
        while numbers:
            numbers.pop().remove()
        for line, at_risk in enumerate(counters, first_line):
            counts = at_risk(ticks) if len(ticks) else ticks
            # One zero says that follow-up has ended.
            shown = len(np.trim_zeros(counts, "b")) + 1
            for time, count in zip(ticks[:shown], counts, strict=False):
                if np.isfinite(count):
                    text = _write(ax, f"{count:,.0f}", time, line, size, ha="center", gid=_NUMBER)
                    numbers.append(text)

    write_numbers(ax)
    for panel in ax.get_shared_x_axes().get_siblings(ax):
        panel.callbacks.connect("xlim_changed", write_numbers)


def _write(
    ax: Axes, text: str, time: float | None, line: int, size: float, shift: float = 0, **style: Any
) -> Text:
    """Text on a `line` under the axis's label: at a `time`, or else at the left edge."""
    return ax.annotate(
        text,
        (time or 0, 0),
        (shift, -(line + 1) * _ROW_HEIGHT * size),
        xycoords=("axes fraction" if time is None else "data", ax.xaxis.label),
        textcoords="offset points",
        annotation_clip=False,
        fontsize=size,
        **style,
    )


_PLAIN = Drawing()
#: A line of a forest plot: its label, whether it is a level of a variable, and its ratio with the
#: two limits. A heading and a reference level have no ratio.
ForestRow: TypeAlias = tuple[str, bool, tuple[float, ...]]


def draw_points(
    ax: Axes | Sequence[Axes] | None,
    labels: Sequence[str],
    intervals: Iterable[Array],
    chart: Chart,
    drawing: Drawing = _PLAIN,
) -> Axes:
    """A labelled point for each estimate. `intervals` holds the estimates and their two limits."""
    drawing.refuse("estimates that are drawn as points", *_FOR_CURVES)
    (panel,) = panel_grid(ax, 1, height=min(1.6 + 0.28 * len(labels), 8.0))
    is_small = len(labels) >= _MOST_FULL_SIZE
    places = np.arange(len(labels))[::-1]
    height = layout.in_points(panel, panel.bbox.height)
    is_labelled = not is_small or _SMALL_FONT * len(labels) <= height
    style = {"markersize": 2.5 if is_small else 5, "linewidth": 1.5 if is_labelled else 0.5}
    _draw_intervals(panel, places, np.array([*intervals]), style, drawing, chart.is_log)
    ticks = (places, [*map(as_text, labels)]) if is_labelled else ([], [])
    panel.set_yticks(*ticks, fontsize=_SMALL_FONT if is_small else None)
    if chart.from_zero:
        layout.start_at_zero(panel, panel.lines[-1], "x")
    _finish(panel, len(labels), chart, drawing)
    return panel


def draw_ratios(
    ax: Axes | None, rows: Sequence[ForestRow], label: str, numbers: bool, drawing: Drawing
) -> Axes:
    """Ratios on a log axis, with their names on the left and any `numbers` on the right."""
    drawing.refuse("a forest plot", *_FOR_CURVES)
    if len(rows) > _MOST_FOREST_ROWS:
        raise ValueError(
            f"This forest plot has {len(rows)} rows; the limit is {_MOST_FOREST_ROWS}. Choose some "
            "with terms=."
        )
    (panel,) = panel_grid(ax, 1, height=1.0 + 0.26 * len(rows))
    places, (names, is_level, ratios) = np.arange(len(rows))[::-1], zip(*rows, strict=True)
    has_ratio, intervals = np.array([*map(bool, ratios)]), np.array([*filter(None, ratios)]).T
    style = {"marker": "s", "markersize": 5}
    _draw_intervals(panel, places[has_ratio], intervals, style, drawing, is_log=True)
    colour, references = panel.lines[-1].get_color(), places[is_level & ~has_ratio]
    _finish(panel, len(rows), Chart(label, "", null=1), drawing)
    hollow = {"marker": "s", "facecolor": "white", "edgecolor": colour, "zorder": 3}
    panel.scatter(np.ones(len(references)), references, 25, **hollow)
    _name_rows(panel, places, names, is_level)
    if numbers:
        _print_numbers(panel, places, rows)
    return panel


def _draw_intervals(
    ax: Axes, places: Array, intervals: Array, usual: dict[str, Any], drawing: Drawing, is_log: bool
) -> None:
    # 0 and infinity have no place on a log axis.
    estimate = intervals[0]
    lower, upper = intervals[1:].clip(1e-99, 1e99) if is_log else intervals[1:]
    style: dict[str, Any] = {"color": COLOURS[0], "marker": "o", "linewidth": 1.5}
    style |= usual | drawing.style_of(0)
    dashes = style.pop("linestyle", "-")
    if drawing.ci is not False:
        ax.hlines(places, lower, upper, [style["color"]], dashes, linewidth=style["linewidth"])
    ax.plot(estimate, places, linestyle="none", label=as_text(drawing.label) or None, **style)
    if is_log:
        _log_axis(ax, intervals)


def _finish(ax: Axes, rows: int, chart: Chart, drawing: Drawing) -> None:
    ax.set_ylim(-0.7, rows - 0.3)
    if chart.null is not None:
        ax.axvline(chart.null, **GUIDE)
    layout.label_axes(ax, chart.x_label, chart.y_label, chart.title)
    if drawing.legend:
        layout.place_legend([ax])


def _name_rows(ax: Axes, places: Array, names: Sequence[str], is_level: Sequence[bool]) -> None:
    """Names set flush left: variables in bold, and their levels indented."""
    texts = [as_text("   " * indent + name) for name, indent in zip(names, is_level, strict=True)]
    ax.set_yticks(places, texts, ha="left")
    for text, is_plain in zip(ax.get_yticklabels(), is_level, strict=True):
        text.set_fontweight("normal" if is_plain else "bold")
    widest = max(text.get_window_extent().width for text in ax.get_yticklabels())
    ax.tick_params(axis="y", length=0, pad=layout.in_points(ax, widest) + 8)
    ax.spines["left"].set_visible(False)


def _print_numbers(ax: Axes, places: Array, rows: Sequence[ForestRow]) -> None:
    widest, scales = 0.0, (ax.get_yaxis_transform(), "offset points")
    for place, (_, is_level, ratio) in zip(places, rows, strict=True):
        if ratio or is_level:
            text = "{} ({} to {})".format(*_rounded(ratio)) if ratio else "1 (reference)"
            note = ax.annotate(
                text, (1, place), (8, 0), *scales, annotation_clip=False, va="center"
            )
            widest = max(widest, note.get_window_extent().width)
    layout.make_room(ax, right=widest / ax.figure.dpi)


def _rounded(ratios: Sequence[float]) -> Iterator[str]:
    """Two decimals, or more where those would hide a distance from 0 or from 1."""
    decimals = 3 if any(0 < abs(ratio - 1) < 0.005 for ratio in ratios) else 2
    for ratio in ratios:
        plain = f"{ratio:.{decimals}f}" if 0.1 <= ratio < _WIDEST_RATIO else f"{ratio:.2g}"
        yield "?" if np.isnan(ratio) else plain


def _log_axis(ax: Axes, ratios: Array) -> None:
    earlier = ax.get_xlim() if ax.get_xscale() == "log" else (1, 1)
    ax.set_xscale("log")
    with np.errstate(all="ignore"):
        is_precise = ratios[2] / ratios[1] <= _WIDEST_RATIO
        is_near = (abs(np.log(ratios)) <= np.log(_WIDEST_RATIO)) | is_precise
    near = np.r_[1.0, ratios[is_near]]
    margin = (near.max() / near.min()) ** 0.06 * 1.001
    ax.set_xlim(min(near.min() / margin, earlier[0]), max(near.max() * margin, earlier[1]))
    layout.tick_ratios(ax.xaxis)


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
    layout.label_axes(panel, x_label, "")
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
    layout.label_axes(panel, chart.x_label, chart.y_label, chart.title)
    if drawing.legend:
        layout.place_legend([panel])
    return panel


def contour(
    ax: Axes | None, x: Array, y: Array, values: Array, x_label: str, y_label: str, label: str
) -> Axes:
    """Filled contours with labelled lines, and a colour bar called `label`. `values` is (y, x)."""
    from matplotlib import ticker

    (panel,) = panel_grid(ax, 1)
    shown = np.ma.masked_invalid(values)
    levels = ticker.MaxNLocator(_CONTOUR_LEVELS, steps=layout.ROUND_STEPS)
    filled = panel.contourf(x, y, shown, locator=levels, cmap="viridis", alpha=0.75)
    if np.ma.ptp(shown) > 0:
        lines = panel.contour(x, y, shown, levels=filled.levels, colors="black", linewidths=0.5)
        panel.clabel(lines, fontsize="small", fmt="%g")
    panel.figure.colorbar(filled, ax=panel, label=as_text(label))
    layout.label_axes(panel, x_label, y_label)
    return panel


def heat_map(
    ax: Axes | None, x: Array, y: Array, values: Array, x_label: str, y_label: str, label: str
) -> Axes:
    """A coloured cell for each of the `values`, which are (y, x)."""
    (panel,) = panel_grid(ax, 1)
    across, up = layout.along_axis(x), layout.along_axis(y)
    shown = np.ma.masked_invalid(values[np.ix_(up, across)])
    mesh = panel.pcolormesh(
        x[across], y[up], shown, shading="nearest", cmap="viridis", rasterized=True
    )
    panel.figure.colorbar(mesh, ax=panel, label=as_text(label))
    layout.label_axes(panel, x_label, y_label)
    return panel
