"""Pictures of one quantity's estimates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_excess.data.frames import as_codes
from sm_excess.data.specification import Sample
from sm_excess.graphics.layout import as_text, panel_grid, place_legend
from sm_excess.graphics.plots import Chart, Curve, Drawing, draw_curves, draw_points, heat_map
from sm_excess.messages import describe_row, listing
from sm_excess.numerics.arrays import Array, Codes
from sm_excess.prediction.estimates import Caption, Estimates
from sm_excess.prediction.request import PredictionKeywords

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
    caption, times, chart = estimates.caption, estimates.times, chart_of(estimates, title)
    if x is not None:
        chart, grids = replace(chart, x_label=x, steps=False), _drawn_values(estimates, alpha)
        names = [{}] if times is None else [{"time": _time_name(caption, t)} for t in times]
        if drawing.label and times is not None and len(times) == 1:
            names, chart = [{}], _at_one_time(chart, caption.moment(times[0]), ax)
        curves = [
            _curve(group | name, axis, grids[:, at, rows])
            for group, axis, rows in _series_along(estimates, x)
            for at, name in enumerate(names)
        ]
    elif times is not None and len(times) > 1:
        curves = curves_over_time(estimates, alpha, _row_names(estimates))
    else:
        quantity = chart.y_label + ("" if times is None else f" at {caption.moment(times[0])}")
        labels = [", ".join(name.values()) for name in _row_names(estimates)]
        chart = replace(chart, x_label=quantity, y_label="")
        return draw_points(ax, labels, _drawn_values(estimates, alpha)[:, 0], chart, drawing)
    if drawing.panels is None and (x is not None or not caption.is_of_groups):
        # Many single patients, or many times, are read as one family of curves.
        drawing = replace(drawing, panels=False)
    curves = [
        replace(curve, marks={name: values[at] for name, values in (marks or {}).items()})
        for at, curve in enumerate(curves)
    ]
    return draw_curves(ax, curves, chart, drawing)


def chart_of(estimates: Estimates, title: str = "") -> Chart:
    """The axes for some estimates over time."""
    caption, known = estimates.caption, estimates.values[~np.isnan(estimates.values)]
    return Chart(
        caption.time,
        axis_title(caption),
        caption.null,
        steps=caption.is_step,
        from_zero=estimates.scale.transform == "loglog" and caption.null is None,
        title=title,
        # A ratio of excess hazards may be negative, which a log axis would hide.
        is_log=caption.null == 1 and len(known) > 0 and known.min() > 0,
    )


def curves_over_time(
    estimates: Estimates, alpha: float, names: Sequence[dict[str, str]]
) -> list[Curve]:
    """Each row's curve with its band. A name is like ``{"sex": "sex = male"}``."""
    times, grids = np.asarray(estimates.times), _drawn_values(estimates, alpha)
    return [_curve(name, times, grids[:, :, at]) for at, name in enumerate(names)]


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
    axis, order = _covariate(caption, y)
    return heat_map(ax, times, axis, estimates.values.T[order], *labels)


def axis_title(caption: Caption) -> str:
    """The quantity, with a capital and its unit."""
    return caption.with_unit[:1].upper() + caption.with_unit[1:]


def _curve(name: dict[str, str], x: Array, values: Array) -> Curve:
    y, lower, upper = values
    return Curve(", ".join(name.values()), x, y, lower, upper, name)


def _drawn_values(estimates: Estimates, alpha: float) -> Array:
    """The estimates and their two limits, as (3, times, rows): the table's, without their spikes.

    Where a smooth curve meets 0 or 1, a log-scale limit explodes though the standard error
    vanishes. The natural-scale limits are drawn there, but never for a contrast.
    """
    values, errors = estimates.values, estimates.errors
    lower, upper = estimates.limits(alpha)
    caption, known = estimates.caption, values[np.isfinite(values)]
    if len(values) < 2 or caption.is_step or caption.null is not None or not len(known):
        return np.array([values, lower, upper])
    scale = replace(estimates.scale, transform="natural")
    natural = scale.limits(values, errors, estimates.critical_value(alpha))
    with np.errstate(all="ignore"):
        is_spike = upper - lower > 1.5 * (natural[1] - natural[0])
        is_spike &= errors < 0.05 * np.ptp(known)
    if estimates.tabulated is not None:
        is_spike.flat[estimates.tabulated.cells] = False
    return np.array([values, *np.where(is_spike, natural, (lower, upper))])


def _at_one_time(chart: Chart, moment: str, ax: Axes | Sequence[Axes] | None) -> Chart:
    """Add the time to the vertical label, unless the axes already have another label."""
    label = f"{chart.y_label} at {moment}"
    earlier = "" if ax is None else panel_grid(ax, 1)[0].get_ylabel()
    return replace(chart, y_label=label) if earlier.split() in ([], label.split()) else chart


def _time_name(caption: Caption, time: float) -> str:
    return f"At {caption.moment(time)}" if caption.time_unit else f"{caption.time} = {time:g}"


def _covariate(caption: Caption, name: str) -> tuple[Array, Codes]:
    """A covariate as an axis takes it, and the rows in that order. Levels become text."""
    covariates = caption.covariates
    if name not in covariates:
        raise ValueError(f"The predicted rows have no column {name!r}: {listing(covariates)}.")
    codes, levels = as_codes(covariates[name])
    # Groups come in the order of their levels, whatever the type of their labels.
    codes = pd.factorize(covariates[name])[0] if caption.is_of_groups else codes
    order = np.argsort(codes, kind="stable")[np.sum(codes < 0) :]
    values = covariates[name].iloc[order]
    if pd.Index(levels).dtype.kind in "iufM":
        return pd.Series(values.tolist()).to_numpy(), order
    return np.array([as_text(value) for value in values]), order


def _series_along(estimates: Estimates, x: str) -> Iterator[tuple[dict[str, str], Array, Codes]]:
    """The name, axis and rows of each curve along `x`: one for each level of the other groups."""
    caption = estimates.caption
    grouping = [name for name in caption.named_by if name != x and caption.is_of_groups]
    axis, order = _covariate(caption, x)
    if not grouping:
        yield {}, axis, order
        return
    rows = caption.covariates[grouping].iloc[order].reset_index(drop=True)
    for levels, group in rows.groupby(grouping, observed=True, sort=False, dropna=False):
        name = {str(k): describe_row({k: v}) for k, v in zip(grouping, levels, strict=True)}
        yield name, axis[group.index], order[group.index]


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
