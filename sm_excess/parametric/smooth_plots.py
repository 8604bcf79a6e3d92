"""What to draw of a fit's penalised terms, and of a prediction over two variables."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.data.frames import as_numbers
from sm_excess.data.rows import KEYWORDS_OF_NEW_ROWS
from sm_excess.data.specification import Sample, require_sample
from sm_excess.graphics.layout import entitle, panel_grid
from sm_excess.graphics.plots import Chart, Curve, Drawing, contour, draw_curves
from sm_excess.hazards.family import Penalty
from sm_excess.messages import describe_row, listing
from sm_excess.numerics.arrays import Array, Floats, combine
from sm_excess.numerics.splines import Axis
from sm_excess.parametric.random_effects import FittedRandomTerm, caterpillar
from sm_excess.prediction.drawing import axis_title
from sm_excess.prediction.estimates import NATURAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS, _SURFACE_POINTS, _MOST_GRID_POINTS = 200, 50, 500
# A contour leaves out the extreme values of a covariate, where there is little to go on.
_SHOWN_QUANTILES = (0.01, 0.99)


def draw_smooths(
    results: Any, ax: Axes | Sequence[Axes] | None, alpha: float, drawing: Drawing
) -> Array:
    """Draw a fit's penalised terms, one to a panel."""
    penalties = results._predictor.model.layout.penalties
    if not penalties:
        raise ValueError("This model has no penalised term, such as s(x) or penalized=True.")
    drawing.refuse("plot_smooths, which has a panel for each term", "panels")
    random = {term.label: term for term in FittedRandomTerm.all_of(penalties, results._fit)}
    axes = panel_grid(ax, len(penalties))
    for panel, penalty in zip(axes, penalties, strict=True):
        if penalty.label in random:
            caterpillar(panel, random[penalty.label].effects(), "effect", alpha)
        else:
            _draw_smooth(results, penalty, panel, alpha, drawing)
    return axes


def _draw_smooth(results: Any, penalty: Penalty, ax: Axes, alpha: float, drawing: Drawing) -> None:
    """A curve with its band, or a surface's contours at any third variable's middle knot."""
    smooth, (across, *others) = penalty.smooth, penalty.smooth.axes
    params, cov_root = results._fit.params[penalty.columns], results._fit.cov_root[penalty.columns]
    at_knots = smooth.columns(*np.ix_(*(axis.basis.breaks for axis in smooth.axes)))
    center = at_knots.reshape(len(smooth), -1).mean(axis=1)
    title = re.sub(r", (df|knots|bounds)=[^()]*", "", penalty.label)
    title += f", edf {results.smooth_terms['edf'][penalty.labels[0]]:.1f}"
    if others:
        up, *others = others
        (x, at_x), (y, at_y) = (_grid(axis, _SURFACE_POINTS) for axis in (across, up))
        held = [np.median(axis.basis.breaks, keepdims=True) for axis in others]
        surface = combine(params, smooth.columns(at_x, at_y[:, None], *held)) - params @ center
        contour(ax, x, y, surface, across.name, up.name, "Centred effect")
        for axis, (value,) in zip(others, held, strict=True):
            title += f", {axis.name} = {np.exp(value) if axis.is_log else value:.4g}"
    else:
        x, at_x = _grid(across, _CURVE_POINTS)
        columns = smooth.columns(at_x) - center[:, None]
        curve, errors = params @ columns, np.linalg.norm(cov_root.T @ columns, axis=0)
        line = Curve("", x, curve, *NATURAL.interval(curve, errors, alpha))
        if drawing.rug is True:
            drawing = replace(drawing, rug=_rug(require_sample(results.model._sample), across.name))
        draw_curves(ax, [line], Chart(across.name, "Centred effect", 0.0), drawing)
    entitle(ax, title)


def _rug(sample: Sample, name: str) -> Floats:
    """A variable's values, or the events' times. The smooth of an expression has none."""
    if name in sample.table.series:
        return np.unique(as_numbers(sample.table.series[name], name))
    return np.unique(sample.rows.time[sample.rows.event] if name == "time" else [])


def _grid(axis: Axis, points: int) -> tuple[Array, Array]:
    """Points from the first knot to the last: as they are shown, and as the basis takes them."""
    values = np.linspace(axis.basis.breaks[0], axis.basis.breaks[-1], points)
    return np.exp(values) if axis.is_log else values, values


def draw_contour(
    results: Any,
    x: str,
    y: str,
    which: str,
    times: ArrayLike | None,
    values: Mapping[str, Any],
    ax: Axes | None,
    options: dict[str, Any],
) -> Axes:
    """Draw a prediction over two covariates, or over one and time."""
    spec, start = results._spec, results._first_plotted_time(options)
    looked_up = spec.columns_of("age", "year", "smr", "by", *KEYWORDS_OF_NEW_ROWS)
    read = list(dict.fromkeys([*spec.covariates, *looked_up]))
    exit_time = spec.response.parts.get("time")
    clocks = [name for name in (x, y) if name not in read]
    for name in set(clocks) - {"time", exit_time and exit_time.text}:
        raise ValueError(
            f"An axis must be 'time' or a covariate ({listing(read, 12)}), not {name!r}."
        )
    if x == y or len(clocks) > 1:
        raise ValueError("A contour needs two different axes.")
    if times is not None and (clocks or np.size(times) != 1):
        raise ValueError("times is one number, for a contour over two covariates.")
    follow_up = np.linspace(start, spec.totals.longest, 2 * _SURFACE_POINTS + 1)[1:]
    given = dict.fromkeys(clocks, follow_up) | dict(values)
    grids = {name: _contour_axis(name, given, results.model._sample) for name in (y, x)}
    held = {
        k: v for k, v in (spec.typical_row(results.model._sample) | given).items() if k not in grids
    }
    if unread := [name for name in held if name not in read]:
        raise ValueError(f"values has {listing(unread)}, which the model does not read.")
    if several := [name for name, value in held.items() if not pd.api.types.is_scalar(value)]:
        raise ValueError(f"values must give one value of {listing(several)}, which is not an axis.")

    varying = {name: grid for name, grid in grids.items() if name in read}
    rows = pd.MultiIndex.from_product([*varying.values()], names=[*varying]).to_frame(index=False)
    at = grids[clocks[0]] if clocks else None if times is None else np.ravel(times).astype(float)
    options = results._typical_options() | options
    first, *more = results.get_prediction(rows.assign(**held), which, at, **options)._parts.values()
    if more or first.values.size != len(grids[x]) * len(grids[y]):
        raise ValueError("A contour shows one quantity for single rows, and no average.")
    surface = first.values if y in clocks else first.values.T.reshape(len(grids[y]), -1)
    across, up = (first.caption.time if name in clocks else name for name in (x, y))
    ax = contour(ax, grids[x], grids[y], surface, across, up, axis_title(first.caption))
    moment = {} if times is None else {"time": first.caption.moment(first.times[0])}
    entitle(ax, describe_row(moment | held))
    return ax


def _contour_axis(name: str, given: Mapping[str, Any], sample: Sample | None) -> Floats:
    """A variable's `given` values, or else points over its range."""
    if name in given:
        values = as_numbers(pd.Series(np.ravel(given[name])), name)
    elif sample is None:
        raise ValueError(f"The data were removed, so give values={{{name!r}: [...]}}.")
    else:
        low, high = np.nanquantile(as_numbers(sample.table.series[name], name), _SHOWN_QUANTILES)
        values = np.linspace(low, high, _SURFACE_POINTS)
    values = np.unique(values)
    if not (2 <= len(values) <= _MOST_GRID_POINTS and np.isfinite(values).all()):
        raise ValueError(
            f"A contour needs from 2 to {_MOST_GRID_POINTS} distinct, finite values of {name}."
        )
    return values
