"""Pictures of one quantity's estimates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sm_excess.graphics import plots
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array
from sm_excess.prediction.table import Caption, Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw(
    estimates: Estimates, ax: Axes | None, x: str | None, alpha: float, label: str | None
) -> Axes:
    """Curves over time or over the covariate `x`; at one time, points with their intervals."""
    caption, times = estimates.caption, estimates.times
    grids, quantity = [estimates.values, *_drawn_limits(estimates, alpha)], axis_title(caption)
    if x is not None:
        axis, x_label = _covariate(caption, x), x
        names = [""] if times is None else [f"{caption.time} = {time:g}" for time in times]
    elif times is not None and len(times) > 1:
        axis, x_label = times, caption.time
        names, grids = _row_names(estimates), [grid.T for grid in grids]
    else:
        quantity += "" if times is None else f" at {times[0]:g}"
        points = [grid[0] for grid in grids]
        return plots.forest(ax, _row_names(estimates), points, quantity, caption.null)
    curves = [
        plots.Curve(", ".join(filter(None, [label, name])), axis, *values)
        for name, *values in zip(names, *grids, strict=True)
    ]
    return plots.curves(ax, curves, x_label, quantity, caption.null, caption.is_step and x is None)


def draw_surface(estimates: Estimates, y: str, ax: Axes | None) -> Axes:
    """A heat map over time and the covariate `y`."""
    caption, times = estimates.caption, estimates.times
    if times is None or min(estimates.values.shape) < 2:
        raise ValueError("A surface needs several times and several rows.")
    labels = caption.time, y, axis_title(caption)
    return plots.heat_map(ax, times, _covariate(caption, y), estimates.values.T, *labels)


def axis_title(caption: Caption) -> str:
    """The quantity, with a capital."""
    return caption.quantity[:1].upper() + caption.quantity[1:]


def describe_row(row: Mapping[Any, object]) -> str:
    """``age = 70, sex = female``."""
    return ", ".join(
        f"{k} = {v:.10g}" if isinstance(v, float) else f"{k} = {v}" for k, v in row.items()
    )


def _drawn_limits(estimates: Estimates, alpha: float) -> tuple[Array, Array]:
    """Where a curve meets 0 or 1, a log-scale limit explodes though the error vanishes."""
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


def _covariate(caption: Caption, name: str) -> Array:
    covariates = caption.covariates
    if name not in covariates:
        raise ValueError(f"The predicted rows have no column {name!r}: {listing(covariates)}.")
    return covariates[name].to_numpy()


def _row_names(estimates: Estimates) -> list[str]:
    """Each row by the covariates that tell it from the others."""
    rows, caption = estimates.rows, estimates.caption
    if rows is None or (len(rows) == 1 and estimates.times is not None):
        return [""]
    covariates, varying = caption.covariates, caption.named_by
    if not caption.is_of_groups:
        varying = [name for name in varying if covariates[name].nunique() > 1]
    if not varying or rows.inferred_type == "string":
        return [str(label) for label in rows]
    return [describe_row(row) for row in covariates[varying].to_dict("records")]
