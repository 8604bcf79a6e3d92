"""Survival without a model: Pohar Perme, Ederer II and Kaplan-Meier."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.core.model import FitKeywords
from sm_excess.data.cohort import cohort, single_cause_rows, tie_tolerance
from sm_excess.data.completed import without_unfollowed_unit
from sm_excess.data.dates import YEARS_PER_UNIT
from sm_excess.data.frames import Column, Strata, as_codes, per_row
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection, code_strata
from sm_excess.data.source import CohortKeywords
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.messages import check_choice, check_fraction, counted, refuse_rows, warn
from sm_excess.nonparametric.estimates import Measure, MeasureRequest, NetMeasure
from sm_excess.nonparametric.influence import log_rank
from sm_excess.nonparametric.net_curve import (
    INSTANT,
    AgeMethod,
    GroupCurve,
    NetSettings,
    Standardize,
    standardized,
    standardized_columns,
)
from sm_excess.nonparametric.results import (
    CurveEstimator,
    CurveResults,
    Finding,
    Quantity,
    Reference,
    Tables,
    describes_contrasts,
    gaps_in,
    start_time,
)
from sm_excess.nonparametric.risk_sets import (
    checked_breaks,
    interval_edges,
    onto_breaks,
)
from sm_excess.nonparametric.summed import CurvesPart, summed_estimator
from sm_excess.nonparametric.weighted_totals import Weighting
from sm_excess.numerics.arrays import Codes, Floats, quietly
from sm_excess.numerics.quadratic_forms import HypothesisTest
from sm_excess.numerics.steps import DOUBLE_TOLERANCE, first_reached, members
from sm_excess.population.expected import LifeTableKeywords, refuse_wrong_units
from sm_excess.prediction.estimates import FAILURE, POSITIVE, SURVIVAL, Caption, Estimates, Scale
from sm_excess.storage.records import record

IntervalScale: TypeAlias = Literal["log", "loglog"]

_REPORTED_YEARS = np.array([1, 3, 5, 10])
_LABELS: dict[Measure, str] = {
    "net": "Net survival",
    "observed": "Observed survival",
    "expected": "Expected survival",
    "cif": "Probability of death from the disease",
    "cif_other": "Probability of death from other causes",
    "life_years_lost": "Time lost to the disease",
}
# Nobody outlives an expected survival of exp(-50); such a weight would also swamp all the others.
_MOST_EXPECTED_HAZARD = 50


@dataclass(frozen=True, kw_only=True)
class EstimatorKeywords(LifeTableKeywords):
    """The estimator of net survival.

    Parameters
    ----------
    method : {"pohar-perme", "ederer2"}
        Whether people are weighted by the inverse of their expected survival, or equally.
    breaks : array_like, optional
        The times, from 0, at which tables give the estimates; the curves end at the last. Deaths
        that are all at midpoints between them are taken to be known only to their interval.
    """

    method: Literal["pohar-perme", "ederer2"] = "pohar-perme"
    breaks: ArrayLike | None = None

    def check(self) -> None:
        if self.life_table is None:
            raise ValueError("Net survival needs life_table=, with age= and year= at time 0.")
        super().check()


@dataclass(frozen=True, kw_only=True)
class NetSurvivalKeywords(EstimatorKeywords):
    """The standard that makes groups comparable.

    Parameters
    ----------
    age_standard : {"ICSS1", "ICSS2", "ICSS3", "ICSS1-prostate"} or dict, optional
        Standardise by age, with an International Cancer Survival Standard or with weights such as
        ``{"15-64": 0.42, "65+": 0.58}``.
    standardize : str, list of str or dict, optional
        Standardise over these columns too: to their joint distribution among all the patients, or
        to weights such as ``{"stage": {"early": 0.6, "late": 0.4}}``. Weights of several columns,
        and those of `age_standard`, are multiplied.
    age_method : {"traditional", "brenner"}
        Average the curves of the standard's strata; or weight each person by the stratum's weight
        over its size, so that no stratum needs follow-up of its own to the end.
    """

    age_standard: str | Mapping[str, float] | None = None
    standardize: Standardize | None = None
    age_method: AgeMethod = "traditional"

    def check(self) -> None:
        super().check()
        is_standardized = standardized_columns(self.standardize) or self.age_standard is not None
        if self.age_method == "brenner" and not is_standardized:
            raise ValueError("age_method says how to standardise: give age_standard= too.")

    def columns(self, data: pd.DataFrame) -> list[Column]:
        names = standardized_columns(self.standardize)
        return super().columns(data) + [Column.of("standardize", name, data) for name in names]


def weighting_and_breaks(keywords: EstimatorKeywords) -> tuple[Weighting, Floats | None]:
    """The keywords `method` and `breaks`, as the estimator takes them."""
    weighting = Weighting(keywords.population, keywords.method == "pohar-perme")
    if keywords.breaks is None:
        return weighting, None
    return weighting, checked_breaks(keywords.breaks, YEARS_PER_UNIT[keywords.time_unit])


def net_cohort(
    keywords: EstimatorKeywords, selection: Selection, needs_events: bool = True
) -> tuple[Rows, list[str]]:
    """The checked rows, placed in the life table, and the summary's notes.

    Their `cum_bhazard` runs to their exit: from time 0 for Pohar Perme, and else from entry.
    """
    if "left" in selection.outcome:
        raise ValueError("Net survival needs exact times, Surv(...), not Interval(...).")
    weighting, breaks = weighting_and_breaks(keywords)
    population, is_inverse = weighting.population, weighting.is_inverse
    assert population is not None
    rows, notes = cohort(selection, single_cause_rows(selection), True, needs_events)
    rows = without_unfollowed_unit(rows, selection.unit, selection.source.cut_off)
    if breaks is not None:
        rows = onto_breaks(rows, breaks, tie_tolerance(selection))
    rows = population.place_selection(rows, selection)
    # Pohar Perme's weights count from time 0, so the table must reach back to it.
    whole = population.with_background(replace(rows, entry=None) if is_inverse else rows)
    assert whole.cum_bhazard is not None
    refuse_rows(
        is_inverse & (whole.cum_bhazard > _MOST_EXPECTED_HAZARD),
        selection.index,
        "By the life table, survival to the exit time is all but impossible",
        "Check their ages and dates; a death may have been missed.",
    )
    return replace(rows, cum_bhazard=whole.cum_bhazard), notes


class SurvivalEstimator(CurveEstimator):
    """What `NetSurvival` and `KaplanMeier` share: errors that allow for clusters."""

    _across, _part = summed_estimator, CurvesPart
    _settings: NetSettings
    _weighting: Weighting
    _data: pd.DataFrame
    _positions: Codes | None

    def _with_covariance(
        self, cov_type: str | None, cov_kwds: Mapping[str, object] | None
    ) -> tuple[Rows | Tables, NetSettings]:
        asked = FitKeywords.parse("newton", None, cov_type, cov_kwds, {}, ("nonrobust", "cluster"))
        if isinstance(self._rows, Tables):
            if asked.cov_type == "cluster":
                raise ValueError(
                    "A curve's clustered variance does not add over sites or partitions."
                )
            return self._rows, self._settings
        rows, settings = replace(self._rows, cum_bhazard=None), self._settings
        if asked.cov_type == "cluster":
            rows = replace(rows, group=self._clusters(asked.groups))
            settings = replace(settings, is_clustered=True, use_correction=asked.use_correction)
        return rows, settings

    def _clusters(self, given: object) -> Codes:
        values = per_row(self._data, "groups", given)
        if self._positions is not None:
            values = values.iloc[self._positions]
        codes, levels = as_codes(values)
        remedy = "Leave those rows out with subset=."
        refuse_rows(codes < 0, values.index, "The cluster is missing", remedy)
        if len(levels) < 2:
            raise ValueError("cov_type='cluster' needs two clusters or more.")
        return codes


class NetSurvival(SurvivalEstimator):
    r"""Survival if the disease were the only cause of death, by group. Use `from_formula`.

    With :math:`N_i` the deaths, :math:`Y_i` the at-risk indicator and :math:`b_i` the population's
    hazard, the curve is the product integral of the excess hazard

    .. math:: d\Lambda(t) = \frac{\sum_i w_i(t) \, [dN_i(t) - Y_i(t) \, b_i(t) \, dt]}
                                 {\sum_i w_i(t) \, Y_i(t)}

    Pohar Perme's weight :math:`w_i` is the inverse of the person's expected survival from time 0;
    Ederer II's is 1. The population's part is integrated exactly.

    The variance is the sum of ``w^2 dN / (sum w Y)^2``, with Greenwood's correction where over 0.5%
    of those at risk die at once. With sampling weights, and for ``"expected"`` and the crude
    measures, it is the sum of each person's squared influence. Without `id`, a row is taken to go
    on from one that is censored at its entry and has the same age, year and strata.

    With completed units the censored count as half at risk, the curve is linear between whole
    units, and the crude measures place the first unit's deaths by a Weibull curve through the first
    two. In a period analysis, Brenner's weights count those diagnosed in the window.

    Parameters
    ----------
    {keywords}

    Examples
    --------
    >>> import sm_excess as sx
    >>> data, table = sx.datasets.load_mgus2(), sx.datasets.load_us_life_table()
    >>> res = sx.NetSurvival.from_formula(
    ...     "Surv(years, death) ~ sex", data, life_table=table, age="age", year="dxyr"
    ... ).fit()
    >>> res.summary_frame(times=[5])["estimate"].round(2).tolist()
    [0.91, 0.83]

    References
    ----------
    Pohar Perme, Stare and Estève (2012). On estimation in relative survival. Biometrics 68,
    113-120.

    Brenner, Arndt, Gefeller and Hakulinen (2004). An alternative approach to age adjustment
    of cancer survival rates. European Journal of Cancer 40, 2317-2322.
    """

    _keywords_class = NetSurvivalKeywords

    def _prepare(self, keywords: NetSurvivalKeywords, selection: Selection) -> None:
        rows, self._notes = net_cohort(keywords, selection)
        refuse_wrong_units(rows, selection, keywords.population)
        self._rows, standard = standardized(
            rows, selection, keywords.age_standard, keywords.standardize, keywords.age_method
        )
        self._data, self._positions = selection.source.data, selection.positions
        self._weighting, breaks = weighting_and_breaks(keywords)
        self._settings = NetSettings(standard, breaks, unit=selection.unit)

    def fit(
        self,
        cov_type: Literal["nonrobust", "cluster"] | None = None,
        cov_kwds: Mapping[str, object] | None = None,
    ) -> NetSurvivalResults:
        """Estimate the curves.

        Parameters
        ----------
        cov_type : {"nonrobust", "cluster"}, optional
            Whether people are independent, or only clusters of them, such as hospitals.
        cov_kwds : dict, optional
            For ``"cluster"``: ``groups``, a column name or an array, and ``use_correction``
            (True), for the jackknife over a curve's `G` clusters and limits from Student's t on
            ``G - 1`` degrees of freedom. Without it, the plain sandwich and normal limits.

        Returns
        -------
        NetSurvivalResults
        """
        rows, settings = self._with_covariance(cov_type, cov_kwds)
        has_rows = isinstance(rows, Rows)
        notes = self._notes + (self._warn_of_few_deaths() if has_rows else [])
        results = NetSurvivalResults(
            rows, self._groups, notes, self._tolerance, self._weighting, settings
        )
        # The check of all the rows together misses a small group that the table does not cover.
        curves = results._estimated if has_rows and len(self._groups) > 1 else []
        for at, curve in enumerate(curves):
            if problem := self._weighting.uncovered(curve.rows):
                raise ValueError(f"For {self._groups.label(at)}: {problem}")
        results._warn()
        return results

    def _warn_of_few_deaths(self) -> list[str]:
        """Warn of groups that die no faster than the population; return the summary's note."""
        rows, hazard = self._rows, self._weighting.expected_hazard(self._rows)
        repeats, codes = 1.0 if rows.freq_weights is None else rows.freq_weights, self._groups.codes
        expected, seen = (np.bincount(codes, values * repeats) for values in (hazard, rows.event))
        short = np.flatnonzero((expected >= seen) & (expected > 0))
        if not len(short):
            return []
        label = self._groups.label(int(short[0]))
        where = f" for {label}" if label else ""
        if len(short) > 1:
            where += f" (and likewise in {len(short) - 1} more)"
        warn(
            f"{round(expected[short[0]], 1):.10g} deaths were expected from the population's "
            f"rates and {seen[short[0]]:.10g} seen{where}, so net survival may pass 1. Check the "
            "rates and their units."
        )
        # The note goes into shared files, so it has no group's counts.
        return ["Warning: In some group, more deaths were expected than seen."]


@dataclass(eq=False, repr=False)
class SurvivalCurves(CurveResults):
    """What the results of `NetSurvival` and `KaplanMeier` share."""

    _weighting: Weighting
    _settings: NetSettings

    def effective_at_risk(self, times: ArrayLike | None = None) -> pd.Series:
        """The effective number at risk, ``sum(w) ** 2 / sum(w ** 2)``, by group and time.

        The weights `w` are those of net survival, with any standard's. Far fewer than are at risk
        means that a few patients, usually the oldest, carry the estimate.

        Parameters
        ----------
        times : array_like, optional
            As for `risk_table`.

        Returns
        -------
        Series
        """
        self._rows("effective_at_risk")
        times, frames = self._distinct_times(times), []
        for at, curve in enumerate(self._estimated):
            size = curve.effective_at_risk(self._snapped(at, times))
            frames.append(pd.DataFrame({"effective_at_risk": size}, pd.Index(times, name="time")))
        return self._groups.stacked(frames)["effective_at_risk"]

    def test(self) -> HypothesisTest:
        """The log-rank test that all the groups have the same hazard, or the same excess hazard.

        It uses the estimator's own weights, and all the follow-up whatever the `breaks`. It is
        stratified by `strata` or by a standard, whose weights play no part. With sampling weights
        it is the robust score test.

        Returns
        -------
        statistic, pvalue, df : float
        """
        if len(self._groups) < 2:
            raise ValueError("A test needs two or more groups on the right of the formula.")
        if self._settings.is_clustered:
            raise ValueError("The test takes people to be independent: fit without cov_type.")
        rows = replace(self._rows("A test"), group=self._groups.codes)
        rows = rows.take(np.argsort(rows.time))
        strata = [
            [own.take(np.flatnonzero(own.group == at)) for at in range(len(self._groups))]
            for own in map(rows.take, members(rows.strata))
        ]
        return log_rank(self._weighting, strata, self._settings.corrected)

    @cached_property
    def _estimated(self) -> list[GroupCurve]:
        rows, settings = self._rows("Estimation"), self._settings
        # Kaplan-Meier's times are exact even if all are at the midpoints of its breaks.
        breaks = settings.breaks if self._weighting.population else None
        edges = interval_edges(rows, settings.unit, breaks)
        return [
            GroupCurve(self._weighting, settings, edges, own) for own in self._groups.split(rows)
        ]

    def _find(self) -> Iterator[Finding]:
        """Groups that cannot be standardised, which is an error if none can; and gaps."""
        curves, settings = self._estimated, self._settings

        def name(group: int, stratum: str) -> str:
            return ", ".join(filter(None, [self._groups.label(group), stratum]))

        empty = [name(at, own.empty_stratum) for at, own in enumerate(curves) if own.empty_stratum]
        if empty:
            verb = "followed" if settings.averages_strata else "diagnosed"
            problem = f"Nobody is {verb} in {'; '.join(empty[:10])}."
            remedy = "Give the standard fewer, wider groups."
            if len(empty) == len(curves):
                raise ValueError(f"{problem} {remedy}")
            groups = counted(len(empty), "group")
            outcome = f"With an empty stratum, the estimates of {groups} are NaN. {remedy}"
            yield problem, outcome, UndefinedEstimateWarning
        strata = (
            settings.standard.labels if settings.standard and settings.averages_strata else [""]
        )
        parts = (
            (at, *pair)
            for at, own in enumerate(curves)
            for pair in zip(strata, own.parts, strict=False)
        )
        yield from gaps_in([(name(at, label), part.gap) for at, label, part in parts if part.gap])


@record("net_survival")
@dataclass(eq=False, repr=False)
class NetSurvivalResults(SurvivalCurves):
    """The curves of `NetSurvival`: `summary`, `summary_frame`, `risk_table`, `plot` and `test`.

    A curve is NaN from when nobody in its group is at risk, unless everyone has died.
    """

    @describes_contrasts
    def summary_frame(
        self,
        times: ArrayLike | None = None,
        alpha: float = 0.05,
        *,
        which: NetMeasure = "net",
        given: float | None = None,
        ci_scale: IntervalScale = "log",
        reference: Reference | None = None,
        contrast: str = "difference",
    ) -> pd.DataFrame:
        """Estimates with standard errors and pointwise limits, by group and time.

        Parameters
        ----------
        times : array_like, optional
            By default each group's own times of death and its end of follow-up; or the `breaks`,
            or the ends of completed units.
        alpha : float
            The intervals have the level ``1 - alpha``.
        which : {"net", "observed", "expected", "cif", "cif_other", "life_years_lost"}
            Net survival; all-cause survival (Kaplan-Meier); the survival that the life table gives
            those at risk (Ederer II); the crude probability of having died of the disease, or of
            other causes; or the time lost to the disease, which is the area under `cif`.
        given : float, optional
            For those alive at this time. `times` still count from 0.
        ci_scale : {"log", "loglog"}
            The scale on which the limits are symmetric. Net survival and its log limits may pass
            1. Log-log limits stay between 0 and 1 wherever the estimate does.
        {contrasts}

        Returns
        -------
        DataFrame
            The columns `estimate`, `se`, `ci_lower` and `ci_upper`. Before the first death `se` is
            0, and the limits are exact binomial ones; net survival has none, and gets NaN.
        """
        quantity = self._asked(reference, contrast, which=which, given=given, ci_scale=ci_scale)
        return self._table(quantity, times, alpha)

    def _quantity(
        self, which: Measure = "net", given: float | None = None, ci_scale: IntervalScale = "log"
    ) -> Quantity:
        check_choice("which", which, _LABELS)
        check_choice("ci_scale", ci_scale, get_args(IntervalScale))
        start, settings, population = start_time(given), self._settings, self._weighting.population
        unit = "" if population is None else population.time_unit
        label = "Survival" if population is None else _LABELS[which]
        if settings.standard is not None:
            prefix = "Age-standardised" if settings.standard.is_by_age_alone else "Standardised"
            label = f"{prefix} {label.lower()}"
        if given is not None:
            label += f", if alive at {unit.removesuffix('s') or 'time'} {given:g}"
        is_kaplan_meier = which == "observed" or population is None
        caption = Caption(
            label,
            f"Time ({unit})" if unit else "Time",
            is_step=is_kaplan_meier and settings.breaks is None and not settings.unit,
            unit=unit if which == "life_years_lost" else "",
            time_unit=unit,
        )
        scale = SURVIVAL if population is None else _scale(which, ci_scale)
        notes = [] if (which, given) == ("net", None) else [f"The estimates are: {label.lower()}."]
        return Quantity(which, start, scale, caption, notes)

    def _heading(self) -> tuple[str, dict[str, str]]:
        settings, standard = self._settings, self._settings.standard
        described = {"Method": self._weighting.name}
        kind = "Age standard" if standard is None or standard.is_by_age_alone else "Standard"
        described[kind] = "none" if standard is None else standard.name
        if standard is not None and standard.method == "brenner":
            described["Standardised by"] = "Brenner's weights"
        if settings.breaks is not None:
            described["Intervals"] = str(len(settings.breaks) - 1)
        if settings.is_clustered:
            described["Covariance Type"] = "cluster"
        return "NetSurvival Results", described

    def _to_grid_record(self, times: ArrayLike) -> NetSurvivalResults:
        settings = self._settings
        if standard := settings.standard:
            # Only warnings need the strata's labels, which may hold a rare level or an extreme.
            unnamed = replace(standard, labels=[""] * len(standard.labels))
            settings = replace(settings, standard=unnamed)
        return replace(super()._to_grid_record(times), _settings=settings)

    def _summary_times(self, start: float, longest: float) -> Floats:
        population = self._weighting.population
        times = _REPORTED_YEARS / (1.0 if population is None else population.years_per_unit)
        times = times[(times > start) & (times <= longest * (1 + self._tolerance))]
        return times if len(times) else super()._summary_times(start, longest)[-1:]


def _scale(which: Measure, ci_scale: IntervalScale) -> Scale:
    if ci_scale == "log":
        return POSITIVE if which in ("net", "life_years_lost") else Scale("log", False, 0, 1)
    if which == "life_years_lost":
        raise ValueError("ci_scale='loglog' is for probabilities, not for life_years_lost.")
    return FAILURE if which in ("cif", "cif_other") else SURVIVAL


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

    needs_deaths_at_zero: ClassVar[bool] = True


class KaplanMeier(SurvivalEstimator):
    """Survival without a model, by group, with Greenwood's standard errors.

    Build it with `from_formula`, whose right side names the groups. As in R's ``survfit``, events
    at time 0 stay there unless `zero_time` is a time, and whole times are exact. They are
    `completed` units by default only if ten deaths are at time 0, or a tenth of all and over one.

    If everyone enters late, as on the scale of age, survival from 0 is unknown. Say with `given`
    from when to count.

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
            rows = replace(rows, time=np.maximum(rows.time, INSTANT))
        rows, self._notes = cohort(selection, rows, has_steps=True)
        rows = replace(rows, stratum=code_strata(selection.several("strata"))[0])
        self._rows = without_unfollowed_unit(rows, selection.unit, selection.source.cut_off)
        self._data, self._positions = selection.source.data, selection.positions
        # The times may be in any unit, so an interval may have any width.
        breaks = None if keywords.breaks is None else checked_breaks(keywords.breaks, 0.0)
        self._settings = NetSettings(breaks=breaks, unit=selection.unit)
        self._weighting = Weighting(None, False)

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
        results._warn()
        return results


@record("kaplan_meier")
@dataclass(eq=False, repr=False)
class KaplanMeierResults(SurvivalCurves):
    """The curves of `KaplanMeier`, with their tables, quantiles, plot and log-rank test.

    A curve is NaN from when nobody in its group is at risk, unless everyone has died.
    """

    _time_label: str

    @describes_contrasts
    def summary_frame(
        self,
        times: ArrayLike | None = None,
        alpha: float = 0.05,
        *,
        which: Literal["survival", "failure", "rmst"] = "survival",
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
        which : {"survival", "failure", "rmst"}
            Survival, 1 minus it, or the restricted mean: the area under it from 0 or `given`.
        given : float, optional
            For those alive at this time. `times` still count from 0.
        ci_scale : {"loglog", "log"}
            The scale on which the limits of survival are symmetric.
        {contrasts}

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
            lines.append(_first_times(times, dead, q, quantity.caption.is_step))
        levels = self._groups.levels
        index = levels.set_index(list(levels)).index if levels.size else pd.Index(["all"])
        return pd.DataFrame(lines, index, ["estimate", "ci_lower", "ci_upper"])

    def _quantity(
        self, which: str = "survival", given: float | None = None, ci_scale: str = "loglog"
    ) -> Quantity:
        check_choice("which", which, ["survival", "failure", "rmst"])
        check_choice("ci_scale", ci_scale, get_args(IntervalScale))
        start, is_mean = start_time(given), which == "rmst"
        label = "Restricted mean survival time" if is_mean else which.capitalize()
        if given is not None:
            label += f", if alive at {given:g}"
        is_step = not (is_mean or self._settings.unit) and self._settings.breaks is None
        caption = Caption(label, self._time_label, is_step=is_step)
        notes = [] if label == "Survival" else [f"The estimates are: {label.lower()}."]
        if is_mean:
            return Quantity("life_years_lost", start, Scale("natural", lowest=0), caption, notes)
        scale = SURVIVAL if ci_scale == "loglog" else Scale("log", False, 0, 1)
        scale = replace(scale, complement=which == "failure")
        return Quantity("observed", start, scale, caption, notes)

    def _estimate(
        self, at: int, request: MeasureRequest, quantity: Quantity, alpha: float
    ) -> Estimates:
        found = super()._estimate(at, request, quantity, alpha)
        is_share = request.which == "observed"
        if is_share and not quantity.scale.complement:
            return found
        # Failure is 1 less survival, and the time lived is the span less the time lost.
        span = np.ones(len(request.times)) if is_share else request.times - request.given
        exact = found.tabulated
        if exact is not None:
            own = span[exact.cells]
            exact = replace(exact, lower=own - exact.upper, upper=own - exact.lower)
        return replace(found, values=span[:, None] - found.values, tabulated=exact)

    def _heading(self) -> tuple[str, dict[str, str]]:
        covariance = {"Covariance Type": "cluster"} if self._settings.is_clustered else {}
        return "KaplanMeier Results", {"Method": self._weighting.name} | covariance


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
