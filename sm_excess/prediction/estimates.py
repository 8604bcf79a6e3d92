"""One quantity's estimates, with their scale, their limits and their labels."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special, stats

from sm_excess.data.privacy import with_rounded_intervals
from sm_excess.messages import check_fraction
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask, quietly
from sm_excess.numerics.steps import first_reached
from sm_excess.storage.records import NOT_SAVED, record

_ALPHAS = [1, 0.8, 0.6, 0.5, 0.32, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.001, 1e-4, 1e-6]
#: The normal quantiles of those values of alpha, which include all the usual ones.
TABULATED_QUANTILES = -special.ndtri(np.array(_ALPHAS) / 2)


@record("scale")
@dataclass(frozen=True)
class Scale:
    """Where the normal approximation is made: "natural", "log" or "loglog".

    With `complement`, it is made for one minus the quantity. An estimate outside the
    transformation's domain, such as a negative excess hazard, gets a natural-scale interval.
    """

    transform: Literal["natural", "log", "loglog"]
    complement: bool = False
    lowest: float = -np.inf
    highest: float | Floats = np.inf

    @quietly
    def forward(self, estimate: Array, se: Array) -> tuple[Array, Array]:
        """An estimate and its error on this scale, which rises with the estimate.

        Outside the transformation's domain the first is not finite.
        """
        if self.transform == "natural":
            return estimate, se
        value = 1 - estimate if self.complement else estimate
        log = np.log1p(-estimate) if self.complement else np.log(estimate)
        sign = -1 if self.complement else 1
        if self.transform == "log":
            return sign * log, se / value
        return -sign * np.log(-log), se / (value * -log)

    @quietly
    def inverse(self, point: Array, se: Array | float = 0.0) -> tuple[Array, Array]:
        """The estimate and its error on the natural scale, from those that `forward` gives."""
        if self.transform == "natural":
            return point, np.asarray(se)
        signed = -point if self.complement else point
        log = signed if self.transform == "log" else -np.exp(-signed)
        slope = np.exp(log) if self.transform == "log" else np.exp(log) * -log
        return -np.expm1(log) if self.complement else np.exp(log), slope * se

    def interval(self, estimate: Array, se: Array, alpha: float) -> tuple[Array, Array]:
        """The delta-method limits, from a standard error on the natural scale."""
        check_fraction("alpha", alpha)
        return self.limits(estimate, se, -special.ndtri(alpha / 2))

    @quietly
    def limits(self, estimate: Array, se: Array, critical: Array | float) -> tuple[Array, Array]:
        """The limits that are `critical` standard errors away on this scale."""
        point, error = self.forward(estimate, se)
        is_transformed = np.isfinite(point) & (se > 0)
        lower, upper = (
            np.where(is_transformed, self.inverse(point + step * error)[0], estimate + step * se)
            for step in (-critical, critical)
        )
        return self.confine(estimate, lower, upper)

    @quietly
    def z_score(self, estimate: Array, se: Array, null: float) -> Array:
        """The Wald statistic against `null`: on the log scale where the interval is."""
        natural = (estimate - null) / se
        if self.transform != "log":
            return natural
        point, error = self.forward(estimate, se)
        distance = point - self.forward(np.asarray(null, dtype=float), se)[0]
        return np.where(np.isfinite(distance), distance / error, natural)

    def confine(self, estimate: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Limits that contain the estimate, and stay within the range if the estimate does."""
        lower = np.where(estimate < self.lowest, lower, np.maximum(lower, self.lowest))
        upper = np.where(estimate > self.highest, upper, np.minimum(upper, self.highest))
        return np.minimum(lower, estimate), np.maximum(upper, estimate)


NATURAL = Scale("natural")
POSITIVE = Scale("log", lowest=0)
SURVIVAL = Scale("loglog", lowest=0, highest=1)
FAILURE = Scale("loglog", complement=True, lowest=0, highest=1)
ONE_MINUS_RATIO = Scale("log", complement=True, highest=1)


@record("caption")
@dataclass(frozen=True)
class Caption:
    """What a table or a plot needs to say.

    `covariates` has a row for each predicted row, and a legend shows the columns it is `named_by`.
    If the estimates are of groups, those columns are the groups' levels.
    """

    quantity: str = "estimate"
    time: str = "Time"
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)
    named_by: list[str] = field(default_factory=list)
    null: float | None = None
    is_step: bool = False
    is_of_groups: bool = False
    unit: str = ""
    time_unit: str = ""

    @property
    def with_unit(self) -> str:
        """The quantity, and its unit if it has a known one."""
        return f"{self.quantity} ({self.unit})" if self.unit else self.quantity

    def moment(self, time: float) -> str:
        """A time in words: ``5 years``, or ``5`` if the unit is unknown."""
        unit = self.time_unit.removesuffix("s") if time == 1 else self.time_unit
        return f"{time:g} {unit}".strip()

    def of_groups(self, levels: pd.DataFrame) -> Caption:
        """The caption of estimates that are labelled by the lines of `levels`."""
        return replace(self, covariates=levels, named_by=list(levels.columns), is_of_groups=True)


@record("tabulated_limits")
@dataclass(frozen=True)
class TabulatedLimits:
    """Confidence limits, at many levels, for estimates for which the delta method fails.

    `cells` are positions among the flattened estimates. `lower` and `upper` are (quantiles, cells),
    at each of the normal `quantiles`.
    """

    cells: Codes
    lower: Floats
    upper: Floats
    quantiles: Floats = field(default_factory=lambda: TABULATED_QUANTILES)

    def __add__(self, other: TabulatedLimits) -> TabulatedLimits:
        """Both sets of limits. For a cell that is in both, the `other` holds."""
        pairs = zip(
            (self.cells, self.lower, self.upper),
            (other.cells, other.lower, other.upper),
            strict=True,
        )
        return TabulatedLimits(*(np.concatenate(pair, axis=-1) for pair in pairs))

    @quietly
    def z_scores(self, null: float) -> Array:
        """The quantile at which each cell's limits reach `null`, signed; at most the last one."""
        is_above = self.lower[0] > null
        gaps = np.where(is_above, null - self.lower, self.upper - null)
        size = np.minimum(first_reached(self.quantiles, gaps, 0.0), self.quantiles[-1])
        return np.where(np.isnan(gaps[0]), np.nan, np.where(is_above, size, -size))

    def overwrite(self, limits: tuple[Array, Array], critical: Array | float) -> None:
        """Put these limits, interpolated at the `critical` values, in the place of the others."""
        critical = np.broadcast_to(critical, limits[0].shape).ravel()[self.cells]
        place = np.interp(np.nan_to_num(critical), self.quantiles, np.arange(len(self.quantiles)))
        below, each = place.astype(int), np.arange(len(self.cells))
        above, share = np.ceil(place).astype(int), place % 1
        for limit, table in zip(limits, (self.lower, self.upper), strict=True):
            near, far = table[below, each], table[above, each]
            with np.errstate(invalid="ignore"):
                between = np.where(share > 1e-9, (1 - share) * near + share * far, near)
            limit.flat[self.cells] = np.where(critical > self.quantiles[-1], np.nan, between)


@record("estimates")
@dataclass(frozen=True)
class Estimates:
    """The `values` of one quantity and their standard `errors`, as (times, rows).

    `rows` is None for a single average. `covariance` is that of all the values, with the times
    varying fastest.

    With `draws`, (draws, times, rows), the limits are their percentiles. Otherwise they are the
    delta method's on the `scale`, except where they are `tabulated`. The critical value is then
    normal; or Student's t with `df`; or, for a band, a quantile of the `maxima`, (draws, rows),
    which are draws of each curve's largest absolute standardised error.
    """

    values: Floats
    errors: Floats
    scale: Scale
    rows: pd.Index | None
    times: Floats | None
    caption: Caption
    draws: Floats | None = None
    df: Floats | None = None
    maxima: Floats | None = None
    covariance: Floats | None = None
    tabulated: TabulatedLimits | None = None
    #: For draws: gives the request, its target, the influences, and which columns the target has.
    origin: Any = field(default=None, compare=False, repr=False, metadata=NOT_SAVED)

    def rebuilt(self, values: Floats, errors: Floats, df: Floats | None = None) -> Estimates:
        """The same lines with other values and errors, and plain pointwise intervals."""
        return Estimates(values, errors, self.scale, self.rows, self.times, self.caption, df=df)

    def of_groups(self, levels: pd.DataFrame) -> Estimates:
        """The estimates with a column for each line of `levels`."""
        return replace(self, rows=levels.index, caption=self.caption.of_groups(levels))

    def spread(self, included: Mask) -> Estimates:
        """With columns of NaN for the rows that were not `included`."""
        if included.all():
            return self
        wider: dict[str, Any] = {}
        for name in ("values", "errors", "draws", "df", "maxima"):
            if (values := getattr(self, name)) is not None:
                wider[name] = np.full((*values.shape[:-1], len(included)), np.nan)
                wider[name][..., included] = values
        if self.tabulated is not None:
            time, column = np.unravel_index(self.tabulated.cells, self.values.shape)
            cells = time * len(included) + np.flatnonzero(included)[column]
            wider["tabulated"] = replace(self.tabulated, cells=cells)
        return replace(self, **wider)

    def blanked(self, is_blank: Mask) -> Estimates:
        """With NaN in place of some estimates, and of their errors and limits."""
        if not is_blank.any():
            return self
        values = np.where(is_blank, np.nan, self.values)
        return replace(self.without_errors(is_blank), values=values)

    def with_errors(self, errors: Array, is_changed: Mask) -> Estimates:
        """With other standard errors where `is_changed`, and the same correlations."""
        errors = np.where(is_changed, errors, self.errors)
        draws = None if self.draws is None else np.where(is_changed, np.nan, self.draws)
        covariance = self.covariance
        if covariance is not None:
            with np.errstate(all="ignore"):
                factor = np.where(is_changed, errors / self.errors, 1).T.ravel()
                covariance = covariance * np.outer(factor, factor)
        return replace(self, errors=errors, draws=draws, covariance=covariance)

    def without_errors(self, is_blank: Mask) -> Estimates:
        """With NaN in place of the standard errors and the usual limits of some estimates."""
        return self.with_errors(np.array(np.nan), is_blank)

    def without_patients(self) -> Estimates:
        """The estimates without the rows' labels and covariates, since rows may be patients."""
        caption = self.caption
        if caption.is_of_groups:
            return self.of_groups(with_rounded_intervals(caption.covariates))
        if not len(caption.covariates):
            return self
        blank = replace(caption, covariates=pd.DataFrame(), named_by=[])
        return replace(self, rows=pd.RangeIndex(len(caption.covariates)), caption=blank)

    def critical_value(self, alpha: float) -> Array | float:
        """How many standard errors the limits are from the estimates."""
        check_fraction("alpha", alpha)
        half = alpha / 2
        pointwise = -special.ndtri(half) if self.df is None else stats.t.isf(half, self.df)
        if self.maxima is None:
            return pointwise
        return np.fmax(np.quantile(self.maxima, 1 - alpha, axis=0), pointwise)

    def limits(self, alpha: float) -> tuple[Array, Array]:
        critical = self.critical_value(alpha)
        if self.draws is None:
            limits = self.scale.limits(self.values, self.errors, critical)
        else:
            # With Student's t, the percentiles lie as far out as its critical value.
            tail = alpha / 2 if self.df is None else np.nan_to_num(special.ndtr(-critical))
            # Undefined draws sort last, and are left out.
            ordered, last = np.sort(self.draws, axis=0), np.sum(~np.isnan(self.draws), axis=0) - 1
            ranks = np.rint([tail * last, (1 - tail) * last]).astype(np.intp)
            lower, upper = np.take_along_axis(ordered, ranks, axis=0)
            limits = lower, upper
        if self.tabulated is not None:
            self.tabulated.overwrite(limits, critical)
        return self.scale.confine(self.values, *limits)

    def z_scores(self, null: float) -> Array:
        """The statistics against `null` that agree with the limits."""
        scores = np.array(self.scale.z_score(self.values, self.errors, null))
        if self.tabulated is not None:
            own = self.tabulated.z_scores(null)
            is_blank = np.isnan(self.values.flat[self.tabulated.cells])
            scores.flat[self.tabulated.cells] = np.where(is_blank, np.nan, own)
        return scores

    def pvalues(self, statistics: Array) -> Array:
        """Two-sided p-values of Wald's `statistics`. With a band, they allow for all its times."""
        size = abs(statistics)
        pointwise = 2 * (special.ndtr(-size) if self.df is None else stats.t.sf(size, self.df))
        if self.maxima is None:
            return pointwise
        exceeded = np.array([(self.maxima >= at_time).mean(axis=0) for at_time in size])
        return np.maximum(pointwise, exceeded)

    def row_index(self) -> pd.Index:
        """The labels of the rows or of the groups."""
        if not self.caption.is_of_groups:
            return pd.Index(["average"]) if self.rows is None else self.rows
        return self.caption.covariates.set_index(self.caption.named_by).index

    def index(self) -> pd.Index:
        """A label for each estimate, with the times varying fastest."""
        rows, times = self.rows, self.times
        if times is None:
            return self.row_index()
        if rows is None:
            return pd.Index(times, name="time")
        if not self.caption.is_of_groups:
            return _product(rows.to_flat_index(), pd.Index(times), [rows.name or "row", "time"])
        groups = self.row_index().repeat(len(times))
        levels = [groups.get_level_values(level) for level in range(groups.nlevels)]
        return pd.MultiIndex.from_arrays(
            [*levels, pd.Index(np.tile(times, len(rows)), name="time")]
        )

    def rows_by_times(self, name: str) -> pd.Series | pd.DataFrame:
        """The values alone. Without times, or for one average, they are a Series of this `name`."""
        if self.times is None:
            return pd.Series(self.values[0], self.row_index(), name=name)
        times = pd.Index(self.times, name="time")
        if self.rows is None:
            return pd.Series(self.values[:, 0], times, name=name)
        return pd.DataFrame(self.values.T, self.row_index(), times)

    def covariates(self) -> pd.DataFrame:
        """The model's covariates, with a line for each estimate. An average has none."""
        caption, (times, rows) = self.caption, self.values.shape
        if self.rows is None or caption.is_of_groups:
            return pd.DataFrame(index=self.index())
        if len(caption.covariates) != rows:
            raise ValueError("These estimates have no covariates, or were saved without them.")
        repeated = caption.covariates[caption.named_by].iloc[np.arange(rows).repeat(times)]
        return repeated.set_axis(self.index())


def side_by_side(parts: Mapping[str, Estimates]) -> pd.DataFrame:
    """A column of values for each quantity. One that has no times is repeated at each time."""
    fullest = max(parts.values(), key=lambda part: part.times is not None)
    columns = {
        which: np.broadcast_to(part.values, fullest.values.shape).T.ravel()
        for which, part in parts.items()
    }
    return pd.DataFrame(columns, fullest.index())


def _product(rows: pd.Index, times: pd.Index, names: list[Hashable]) -> pd.MultiIndex:
    """Every row at every time. Labels that are already in order need no sorting, which is slow."""
    if not all(level.is_monotonic_increasing and level.is_unique for level in (rows, times)):
        return pd.MultiIndex.from_product([rows, times], names=names)
    codes = np.divmod(np.arange(len(rows) * len(times)), len(times))
    return pd.MultiIndex([rows, times], codes, names=names, verify_integrity=False)  # type: ignore[arg-type, list-item]
