"""Pictures of one quantity's estimates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sm_excess.data.specification import Sample
from sm_excess.graphics.curves import Chart, Curve, draw_curves
from sm_excess.graphics.forest import draw_points
from sm_excess.graphics.layout import panel_grid
from sm_excess.graphics.legend import place_legend
from sm_excess.graphics.options import Drawing
from sm_excess.graphics.surfaces import heat_map
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array
from sm_excess.prediction.keywords import PredictionKeywords
from sm_excess.prediction.table import Caption, Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def parse_options(
    options: Mapping[str, Any], sample: Sample | None
) -> tuple[Drawing, dict[str, Any]]:
    """The keywords of a fitted model's `plot`: those for drawing, and those for predicting."""
    predicting = [parameter.name for parameter in PredictionKeywords.parameters()]
    drawing, others = Drawing.split("plot", options, [*predicting, "ax", "alpha"])
    if drawing.rug is True and sample is not None:
        drawing = replace(drawing, rug=np.unique(sample.rows.time[sample.rows.event]))
    if any(others.get(name) is not None for name in ("by", "age_standard")):
        # These average over the fitted rows, not over a made-up one.
        others = {"average": True} | others
    return drawing, others


def draw(
    estimates: Estimates,
    ax: Axes | Sequence[Axes] | None,
    x: str | None,
    alpha: float,
    drawing: Drawing,
    title: str = "",
    marks: Mapping[str, Array] | None = None,
) -> Any:
    """Curves over time or over the covariate `x`; at one time, points with their intervals.

    `marks` are named times, with one value for each row.
    """
    caption, times = estimates.caption, estimates.times
    grids = [estimates.values, *_drawn_limits(estimates, alpha)]
    is_probability = estimates.scale.transform == "loglog" and caption.null is None
    chart = Chart(
        caption.time, axis_title(caption), caption.null, from_zero=is_probability, title=title
    )
    if x is not None:
        axis, chart = _covariate(caption, x), replace(chart, x_label=x)
        names = [{}] if times is None else [{"time": _time_name(caption, t)} for t in times]
        if drawing.label and times is not None and len(times) == 1:
            names, chart = [{}], _at_one_time(chart, caption.moment(times[0]), ax)
    elif times is not None and len(times) > 1:
        axis, chart = times, replace(chart, steps=caption.is_step)
        names, grids = _row_names(estimates), [grid.T for grid in grids]
    else:
        quantity = chart.y_label + ("" if times is None else f" at {caption.moment(times[0])}")
        labels = [", ".join(name.values()) for name in _row_names(estimates)]
        chart = replace(chart, x_label=quantity, y_label="")
        return draw_points(ax, labels, [grid[0] for grid in grids], chart, drawing)
    if drawing.panels is None and (x is not None or not caption.is_of_groups):
        # Many single patients, or many times, are read as one family of curves.
        drawing = replace(drawing, panels=False)
    curves = []
    for at, (name, y, lower, upper) in enumerate(zip(names, *grids, strict=True)):
        own = {mark: values[at] for mark, values in (marks or {}).items()}
        curves.append(Curve(", ".join(name.values()), axis, y, lower, upper, name, own))
    return draw_curves(ax, curves, chart, drawing)


def draw_quantities(
    quantities: Sequence[Estimates],
    ax: Axes | Sequence[Axes] | None,
    alpha: float,
    drawing: Drawing,
    title: str,
    marks: Mapping[str, Array] | None = None,
) -> Any:
    """The same rows' curves, in a panel for each of several quantities."""
    if len(quantities) == 1:
        return draw(quantities[0], ax, None, alpha, drawing, title, marks)
    drawing.refuse("several quantities: choose one with which=", "panels")
    axes, unnamed = panel_grid(ax, len(quantities)), replace(drawing, legend=False)
    for estimates, panel in zip(quantities, axes, strict=True):
        draw(estimates, panel, None, alpha, unnamed, title if panel is axes[0] else "", marks)
    if drawing.legend:
        place_legend(list(axes))
    return axes if ax is None else ax


def draw_surface(estimates: Estimates, y: str, ax: Axes | None) -> Axes:
    """A heat map over time and the covariate `y`."""
    caption, times = estimates.caption, estimates.times
    if times is None or min(estimates.values.shape) < 2:
        raise ValueError("A surface needs several times and several rows.")
    labels = caption.time, y, axis_title(caption)
    return heat_map(ax, times, _covariate(caption, y), estimates.values.T, *labels)


def axis_title(caption: Caption) -> str:
    """The quantity, with a capital and its unit."""
    return caption.with_unit[:1].upper() + caption.with_unit[1:]


def describe_row(row: Mapping[Any, object]) -> str:
    """``age = 70, sex = female``."""
    return ", ".join(
        f"{k} = {v:.10g}" if isinstance(v, float) else f"{k} = {v}" for k, v in row.items()
    )


def _drawn_limits(estimates: Estimates, alpha: float) -> tuple[Array, Array]:
    """The limits to draw: those of the table, without their spikes.

    Where a curve meets 0 or 1, a log-scale limit explodes though the standard error vanishes. The
    natural-scale limits are drawn there.
    """
    values, errors = estimates.values, estimates.errors
    lower, upper = estimates.limits(alpha)
    known = values[np.isfinite(values)]
    if estimates.times is None or len(estimates.times) < 2 or not len(known):
        return lower, upper
    scale = replace(estimates.scale, transform="natural")
    natural = scale.limits(values, errors, estimates.critical_value(alpha))
    with np.errstate(all="ignore"):
        is_spike = upper - lower > 1.5 * (natural[1] - natural[0])
        is_spike &= errors < 0.05 * np.ptp(known)
    if estimates.tabulated is not None:
        is_spike.flat[estimates.tabulated.cells] = False
    return np.where(is_spike, natural[0], lower), np.where(is_spike, natural[1], upper)


def _at_one_time(chart: Chart, moment: str, ax: Axes | Sequence[Axes] | None) -> Chart:
    """Add the time to the vertical label, unless the axes already have another label."""
    label = f"{chart.y_label} at {moment}"
    earlier = "" if ax is None else panel_grid(ax, 1)[0].get_ylabel()
    return replace(chart, y_label=label) if earlier.split() in ([], label.split()) else chart


def _time_name(caption: Caption, time: float) -> str:
    return f"At {caption.moment(time)}" if caption.time_unit else f"{caption.time} = {time:g}"


def _covariate(caption: Caption, name: str) -> Array:
    covariates = caption.covariates
    if name not in covariates:
        raise ValueError(f"The predicted rows have no column {name!r}: {listing(covariates)}.")
    return covariates[name].to_numpy()


def _row_names(estimates: Estimates) -> list[dict[str, str]]:
    """Each row's name, such as ``{"sex": "sex = male"}``, from the covariates that vary."""
    rows, caption = estimates.rows, estimates.caption
    if rows is None or (len(rows) == 1 and estimates.times is not None):
        return [{}]
    covariates, varying = caption.covariates, caption.named_by
    if not caption.is_of_groups:
        varying = [name for name in varying if covariates[name].nunique() > 1]
    if not varying or rows.inferred_type == "string":
        return [{"row": str(label)} for label in rows]
    return [
        {str(name): describe_row({name: value}) for name, value in row.items()}
        for row in covariates[varying].to_dict("records")
    ]
