"""The Kaplan-Meier estimator: that of net survival, when nobody is expected to die."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.core.summary import Report
from sm_excess.data.cohort import cohort, first_entry, single_cause_rows
from sm_excess.data.completed import without_unfollowed_unit
from sm_excess.data.frames import Strata
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection, code_strata
from sm_excess.data.source import CohortKeywords
from sm_excess.messages import check_choice, check_fraction
from sm_excess.nonparametric.breaks import checked_breaks, interval_edges
from sm_excess.nonparametric.contrasts import Reference
from sm_excess.nonparametric.curves import Groups
from sm_excess.nonparametric.estimates import CurveEstimate, Measure, MeasureRequest
from sm_excess.nonparametric.net_curve import GroupCurve, NetSettings
from sm_excess.nonparametric.net_survival import IntervalScale, SurvivalCurves, SurvivalEstimator
from sm_excess.nonparametric.results import Quantity, Tables, start_time
from sm_excess.nonparametric.weighted_totals import Weighting
from sm_excess.numerics.arrays import Floats, quietly
from sm_excess.numerics.steps import DOUBLE_TOLERANCE, first_reached
from sm_excess.prediction.estimates import SURVIVAL, Caption, Estimates, Scale
from sm_excess.storage.records import record

# A row is at risk only after its entry, so exits at time 0 are kept at this instant after it.
_INSTANT = 1e-100


@dataclass(frozen=True, kw_only=True)
class KaplanMeierKeywords(CohortKeywords):
    """The times of the tables, and the strata of the test.

    Parameters
    ----------
    breaks : array_like, optional
        The times, from 0, at which tables give the estimates; the curves end at the last.
    strata : per row or list of columns, optional
        The log-rank test compares the groups within these. The curves pool them, but a row
        with no stratum is dropped from both.
    """

    breaks: ArrayLike | None = None
    strata: Strata | None = None

    least_deaths_at_zero: ClassVar[int] = 10


class KaplanMeier(SurvivalEstimator):
    """Survival without a model, by group, with Greenwood's standard errors.

    Build it with `from_formula`, whose right side names the groups. As in R's ``survfit``, events
    at time 0 stay there unless `zero_time` is a time, and whole times are exact. They are
    `completed` units by default only if ten or more deaths are at time 0.

    Parameters
    ----------
    {keywords}

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_gbsg()
    >>> km = sx.KaplanMeier.from_formula("Surv(years, status) ~ hormon", data).fit()
    >>> km.quantile(0.5)["estimate"].round(1).tolist()
    [4.2, 5.5]

    References
    ----------
    Kaplan and Meier (1958). Nonparametric estimation from incomplete observations. Journal of the
    American Statistical Association 53, 457-481.
    """

    _keywords_class = KaplanMeierKeywords

    def _prepare(self, keywords: KaplanMeierKeywords, selection: Selection) -> None:
        if "left" in selection.outcome:
            raise ValueError("KaplanMeier needs exact times, Surv(...), not Interval(...).")
        rows = single_cause_rows(selection)
        if keywords.zero_time == "shift" and rows.event[rows.time == 0].any():
            rows = replace(rows, time=np.maximum(rows.time, _INSTANT))
        rows, self._notes = cohort(selection, rows, has_steps=True)
        rows = replace(rows, stratum=code_strata(selection.several("strata"))[0])
        self._rows = without_unfollowed_unit(rows, selection.unit, selection.source.cut_off)
        self._data, self._positions = selection.source.data, selection.positions
        # The times may be in any unit, so an interval may have any width.
        breaks = None if keywords.breaks is None else checked_breaks(keywords.breaks, 0.0)
        self._settings = NetSettings(breaks=breaks, unit=selection.unit)
        self._weighting = Weighting(None, False)
        self._time_label = selection.response.time_label

    def fit(
        self,
        cov_type: Literal["nonrobust", "cluster"] | None = None,
        cov_kwds: Mapping[str, object] | None = None,
    ) -> KaplanMeierResults:
        """Estimate the curves.

        Parameters
        ----------
        cov_type, cov_kwds : optional
            As for `NetSurvival.fit`: ``"cluster"``, with ``{"groups": column}``.

        Returns
        -------
        KaplanMeierResults
        """
        rows, settings = self._with_covariance(cov_type, cov_kwds)
        shared = rows, self._groups, self._notes, self._tolerance
        results = KaplanMeierResults(*shared, self._weighting, settings, self._time_label)
        if isinstance(rows, Rows) and any(curve.start for curve in results._estimated):
            note = "Each curve is conditional on survival to its group's first entry."
            results._notes = [note, *self._notes]
        results._warn()
        return results


class _Curve(GroupCurve):
    """A group's curve: with the deaths at time 0, and for those alive at its first entry."""

    def __init__(
        self, weighting: Weighting, settings: NetSettings, edges: Floats | None, rows: Rows
    ) -> None:
        self.start = 0.0 if rows.entry is None else first_entry(rows)
        self._zero = _INSTANT if rows.time.min() == _INSTANT else 0.0
        # Nobody is seen to die before the first entry, so it may as well be at time 0.
        entry = rows.entry if not self.start else rows.entries * (rows.entries > self.start)
        super().__init__(weighting, settings, edges, replace(rows, entry=entry))
        self.rows = rows

    @cached_property
    def own_times(self) -> Floats:
        times = super().own_times
        return np.union1d(times * (times > _INSTANT), [self.start] if self.start else [])

    def estimate(self, request: MeasureRequest) -> CurveEstimate:
        times = request.times
        if request.which == "observed":
            request = replace(request, times=np.maximum(times, self._zero))
        found = super().estimate(request)
        if not self.start:
            return found
        unknown = np.where(times < self.start, np.nan, 0)
        size = None if found.size is None else np.where(times > self.start, found.size, np.nan)
        return CurveEstimate(found.value + unknown, found.variance + unknown, size, found.df)

    def risk_counts(self, times: Floats) -> dict[str, Floats]:
        return super().risk_counts(np.maximum(times, self._zero))


@record("kaplan_meier")
@dataclass(eq=False, repr=False)
class KaplanMeierResults(SurvivalCurves):
    """The curves of `KaplanMeier`, with their tables, quantiles, plot and log-rank test.

    A curve is conditional on survival to its group's first entry. It is NaN before that, and from
    when nobody is at risk, unless everyone has died.
    """

    _time_label: str

    def summary_frame(
        self,
        times: ArrayLike | None = None,
        alpha: float = 0.05,
        *,
        which: Literal["survival", "rmst"] = "survival",
        given: float | None = None,
        ci_scale: IntervalScale = "loglog",
        reference: Reference | None = None,
        contrast: str = "difference",
    ) -> pd.DataFrame:
        """Estimates with standard errors and pointwise limits, by group and time.

        Parameters
        ----------
        times : array_like, optional
            By default each group's own times of death and its end of follow-up.
        alpha : float
            The intervals have the level ``1 - alpha``.
        which : {"survival", "rmst"}
            Survival, or the restricted mean: the area under it from 0, or from `given`.
        given : float, optional
            For those alive at this time. `times` still count from 0.
        ci_scale : {"loglog", "log"}
            The scale on which the limits of survival are symmetric.
        reference : level, tuple or dict, optional
            The group to contrast each other group with. A dict, such as ``{"arm": "control"}``,
            contrasts within the levels of the other variables.
        contrast : {"difference", "ratio", "attributable"}
            How to compare with `reference`. The last is 1 minus the ratio.

        Returns
        -------
        DataFrame
            The columns `estimate`, `se`, `ci_lower` and `ci_upper`. Before the first death `se` is
            0, and the limits are exact binomial ones.
        """
        quantity = self._asked(reference, contrast, which=which, given=given, ci_scale=ci_scale)
        return self._table(quantity, times, alpha)

    def quantile(
        self,
        q: float = 0.5,
        alpha: float = 0.05,
        *,
        given: float | None = None,
        ci_scale: IntervalScale = "loglog",
    ) -> pd.DataFrame:
        """The time by which the share `q` have died, with Brookmeyer and Crowley's limits.

        Where a curve equals ``1 - q`` for a while, it is the middle of that span. Within a
        completed unit it is interpolated.

        Parameters
        ----------
        q : float
            0.5 for the median.
        alpha, given, ci_scale
            As for `summary_frame`. The limits are where those of survival reach ``1 - q``.

        Returns
        -------
        DataFrame
            A line for each group, with `estimate`, `ci_lower` and `ci_upper`. One that is not
            reached is infinite; or NaN, if delayed entry leaves a gap before it.
        """
        check_fraction("q", q)
        self._rows("quantile")
        if self._settings.breaks is not None:
            exact = replace(self, _settings=replace(self._settings, breaks=None))
            return exact.quantile(q, alpha, given=given, ci_scale=ci_scale)
        quantity, lines = self._quantity("survival", given, ci_scale), []
        for at, curve in enumerate(self._estimated):
            times = np.union1d(quantity.given, np.maximum(curve.own_times, quantity.given))
            found = replace(self._line((at,), quantity, times, alpha), tabulated=None)
            lower, upper = found.limits(alpha)
            # Once all have died there is no upper limit.
            upper[found.values == 0] = 1
            dead = 1 - np.hstack([found.values, lower, upper])
            if curve.start:
                dead[times <= curve.start] = 0
            lines.append(_first_times(times, dead, q, quantity.caption.is_step))
        levels = self._groups.levels
        index = levels.set_index(list(levels)).index if levels.size else pd.Index(["all"])
        return pd.DataFrame(lines, index, ["estimate", "ci_lower", "ci_upper"])

    @cached_property
    def _estimated(self) -> list[_Curve]:  # type: ignore[override]
        rows, settings = self._rows("Estimation"), self._settings
        edges = interval_edges(rows, settings.unit)
        return [_Curve(self._weighting, settings, edges, own) for own in self._groups.split(rows)]

    def _report(self, tables: Sequence[pd.DataFrame], notes: list[str], levels: Groups) -> Report:
        # These are patients' own times, so they are not among the notes that a shared file keeps.
        curves = self._estimated if isinstance(self._cohort, Rows) else []
        firsts = [
            f"The curve of {self._groups.label(at) or 'everyone'} starts at {curve.start:.4g}."
            for at, curve in enumerate(curves)
            if curve.start
        ]
        return super()._report(tables, [*notes, *firsts], levels)

    def _quantity(
        self, which: str = "survival", given: float | None = None, ci_scale: str = "loglog"
    ) -> Quantity:
        check_choice("which", which, ["survival", "rmst"])
        check_choice("ci_scale", ci_scale, get_args(IntervalScale))
        start, is_mean = start_time(given), which == "rmst"
        label = "Restricted mean survival time" if is_mean else "Survival"
        if given is not None:
            label += f", if alive at {given:g}"
        is_step = not (is_mean or self._settings.unit) and self._settings.breaks is None
        caption = Caption(label, self._time_label, is_step=is_step)
        notes = [] if label == "Survival" else [f"The estimates are: {label.lower()}."]
        if is_mean:
            return Quantity("life_years_lost", start, Scale("natural", lowest=0), caption, notes)
        scale = SURVIVAL if ci_scale == "loglog" else Scale("log", False, 0, 1)
        return Quantity("observed", start, scale, caption, notes)

    def _estimate(
        self, at: int, request: MeasureRequest, quantity: Quantity, alpha: float
    ) -> Estimates:
        found = super()._estimate(at, request, quantity, alpha)
        if request.which == "observed":
            return found
        # The time lived is the span less the time lost.
        span, exact = request.times - request.given, found.tabulated
        if exact is not None:
            own = span[exact.cells]
            exact = replace(exact, lower=own - exact.upper, upper=own - exact.lower)
        return replace(found, values=span[:, None] - found.values, tabulated=exact)

    def _heading(self) -> tuple[str, dict[str, str]]:
        covariance = {"Covariance Type": "cluster"} if self._settings.is_clustered else {}
        return "KaplanMeier Results", {"Method": self._weighting.name} | covariance

    def _tabulation(self) -> tuple[list[Measure], bool]:
        cohort, measures = self._cohort, list[Measure](["observed", "life_years_lost"])
        if isinstance(cohort, Tables):
            return measures, cohort.curves[0].has_ratios
        return measures, cohort.weights is None and not self._settings.is_clustered


@quietly
def _first_times(times: Floats, dead: Floats, q: float, is_step: bool) -> Floats:
    """When each column of shares dead reaches `q`."""
    is_reached, is_passed = dead >= q - DOUBLE_TOLERANCE, dead > q + DOUBLE_TOLERANCE
    if is_step:
        end = np.where(is_passed.any(axis=0), times[is_passed.argmax(axis=0)], times[-1])
        found = (times[is_reached.argmax(axis=0)] + end) / 2
    else:
        found = first_reached(times, dead, q - DOUBLE_TOLERANCE)
    never = np.where(np.isnan(dead).any(axis=0), np.nan, np.inf)
    return np.where(is_reached.any(axis=0), found, never)
