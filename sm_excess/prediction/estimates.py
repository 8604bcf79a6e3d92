"""Predictions with their intervals, as a table and as a picture."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from sm_excess.graphics import plots
from sm_excess.messages import check_fraction, listing
from sm_excess.numerics.arrays import Array, Floats
from sm_excess.prediction.scales import NATURAL, Scale
from sm_excess.storage.records import Restorable, record
from sm_excess.storage.saved import Saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@record("caption")
@dataclass(frozen=True)
class Caption:
    """What a plot needs to say.

    `covariates` has a row for each predicted row, and a legend shows the columns it is `named_by`.
    """

    quantity: str = "estimate"
    time: str = "Time"
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)
    named_by: list[str] = field(default_factory=list)
    null: float | None = None
    is_step: bool = False


class Prediction(Saved):
    """Estimates with standard errors: what `get_prediction` and `delta_method` return.

    Attributes
    ----------
    predicted, se : ndarray
        One value for each row and time, times varying fastest. `se` is on the natural scale.
    """

    def __init__(
        self,
        values: Array,
        errors: Array,
        scale: Scale = NATURAL,
        rows: pd.Index | None = None,
        times: Array | None = None,
        caption: Caption | None = None,
        draws: Array | None = None,
    ) -> None:
        """`values` and `errors` are (times, rows), and `draws` is (draws, times, rows)."""
        self._values, self._errors, self._draws = values, errors, draws
        self._scale, self._rows, self._times = scale, rows, times
        self._caption = caption or Caption()

    @property
    def predicted(self) -> Array:
        return self._values.T.ravel()

    @property
    def se(self) -> Array:
        return self._errors.T.ravel()

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper limits, as two columns."""
        return np.column_stack([limit.T.ravel() for limit in self._limits(alpha)])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns `predicted`, `se`, `ci_lower` and `ci_upper`, by row and time."""
        lower, upper = self.conf_int(alpha).T
        columns = {"predicted": self.predicted, "se": self.se, "ci_lower": lower, "ci_upper": upper}
        return pd.DataFrame(columns, index=self._index())

    def test(self, value: float | None = None) -> pd.DataFrame:
        """Wald tests that each estimate equals `value`, by default "no effect" for a contrast.

        A ratio is tested on the log scale, so that the test agrees with its interval.
        """
        null = self._caption.null if value is None else value
        if null is None:
            raise ValueError("Give the value to test against: this prediction is not a contrast.")
        statistic = self._scale.z_score(self.predicted, self.se, null)
        columns = {"predicted": self.predicted, "statistic": statistic}
        return pd.DataFrame(columns | {"pvalue": 2 * special.ndtr(-abs(statistic))}, self._index())

    def plot(
        self,
        ax: Axes | None = None,
        x: str | None = None,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> Axes:
        """Draw the estimates with their bands, and return the axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        x : str, optional
            A covariate for the horizontal axis; there is then one curve for each time. By default
            the axis is time, with one curve for each row; estimates at one time are points.
        alpha : float
            One minus the bands' coverage.
        label : str, optional
            The legend's entry, or its prefix when there are several curves.
        """
        caption, times = self._caption, self._times
        grids = [self._values, *self._drawn_limits(alpha)]
        quantity = caption.quantity[:1].upper() + caption.quantity[1:]
        if x is not None:
            axis, x_label = self._covariate(x), x
            names = [""] if times is None else [f"{caption.time} = {time:g}" for time in times]
        elif times is not None and len(times) > 1:
            axis, x_label = times, caption.time
            names, grids = self._row_names(), [grid.T for grid in grids]
        else:
            quantity += "" if times is None else f" at {times[0]:g}"
            return plots.forest(
                ax, self._row_names(), [g[0] for g in grids], quantity, caption.null
            )
        curves = [
            plots.Curve(", ".join(filter(None, [label, name])), axis, *values)
            for name, *values in zip(names, *grids, strict=True)
        ]
        return plots.curves(
            ax, curves, x_label, quantity, caption.null, caption.is_step and x is None
        )

    def plot_surface(self, y: str, ax: Axes | None = None) -> Axes:
        """Draw a heat map of the estimates over time and the covariate `y`; return the axes."""
        if self._times is None or min(self._values.shape) < 2:
            raise ValueError("A surface needs several times and several rows.")
        caption = self._caption
        labels = caption.time, y, caption.quantity[:1].upper() + caption.quantity[1:]
        return plots.heat_map(ax, self._times, self._covariate(y), self._values.T, *labels)

    def __repr__(self) -> str:
        return f"<Prediction of {self._caption.quantity}>\n{self.summary_frame()!r}"

    def _to_record(self, remove_data: bool) -> SavedPrediction:
        rows, caption = self._rows, self._caption
        if remove_data and len(caption.covariates):
            # The rows may be patients, so they lose their labels and covariates.
            rows = pd.RangeIndex(len(caption.covariates))
            caption = replace(caption, covariates=pd.DataFrame(), named_by=[])
        return SavedPrediction(
            self._values, self._errors, self._scale, rows, self._times, caption, self._draws
        )

    def _limits(self, alpha: float) -> tuple[Array, Array]:
        if self._draws is None:
            return self._scale.interval(self._values, self._errors, alpha)
        check_fraction("alpha", alpha)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # an incomplete row is all NaN
            limits = np.nanquantile(self._draws, [alpha / 2, 1 - alpha / 2], 0, method="nearest")
        return self._scale.confine(self._values, *limits)

    def _drawn_limits(self, alpha: float) -> tuple[Array, Array]:
        """Where a curve meets 0 or 1, a log-scale limit explodes though the error vanishes."""
        lower, upper = self._limits(alpha)
        known = self._values[np.isfinite(self._values)]
        if self._times is None or len(self._times) < 2 or not len(known):
            return lower, upper
        natural = replace(self._scale, transform="natural").interval(
            self._values, self._errors, alpha
        )
        with np.errstate(all="ignore"):
            is_spike = upper - lower > 1.5 * (natural[1] - natural[0])
            is_spike &= self._errors < 0.05 * np.ptp(known)
        return np.where(is_spike, natural[0], lower), np.where(is_spike, natural[1], upper)

    def _index(self) -> pd.Index:
        rows, times = self._rows, self._times
        if times is None:
            return pd.Index(["average"]) if rows is None else rows
        if rows is None:
            return pd.Index(times, name="time")
        names = [rows.name or "row", "time"]
        return pd.MultiIndex.from_product([rows.to_flat_index(), times], names=names)

    def _covariate(self, name: str) -> Array:
        covariates = self._caption.covariates
        if name not in covariates:
            raise ValueError(f"The predicted rows have no column {name!r}: {listing(covariates)}.")
        return covariates[name].to_numpy()

    def _row_names(self) -> list[str]:
        """Each row by the covariates that tell it from the others."""
        if self._rows is None or (len(self._rows) == 1 and self._times is not None):
            return [""]
        covariates = self._caption.covariates
        varying = [name for name in self._caption.named_by if covariates[name].nunique() > 1]
        if not varying or self._rows.inferred_type == "string":
            return [str(label) for label in self._rows]
        return [describe_row(row) for row in covariates[varying].to_dict("records")]


@record("prediction")
@dataclass(frozen=True)
class SavedPrediction(Restorable):
    """The saved form of a `Prediction`."""

    values: Floats
    errors: Floats
    scale: Scale
    rows: pd.Index | None
    times: Floats | None
    caption: Caption
    draws: Floats | None

    def restore(self) -> Prediction:
        return Prediction(
            self.values, self.errors, self.scale, self.rows, self.times, self.caption, self.draws
        )


def describe_row(row: Mapping[Any, object]) -> str:
    """``age = 70, sex = female``."""
    return ", ".join(
        f"{k} = {v:.10g}" if isinstance(v, float) else f"{k} = {v}" for k, v in row.items()
    )
