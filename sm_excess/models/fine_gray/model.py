"""Regression on one cause's cumulative incidence: `FineGray` and `LogitCIF`."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.core.comparison import LikelihoodKind, Trait
from sm_excess.core.model import SavedResults, without_data
from sm_excess.core.regression import Ratios, RegressionModel, RegressionResults
from sm_excess.core.summary import Report
from sm_excess.data.causes import CauseKeywords, StatusCodes, competing_rows
from sm_excess.data.cohort import cohort, rejoined
from sm_excess.data.frames import PerRow, Strata, per_row
from sm_excess.data.privacy import rounded_intervals
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection, code_strata, select_rows
from sm_excess.data.source import Source
from sm_excess.data.specification import Sample, Specification, require_sample, specification_of
from sm_excess.data.transforms import FEWEST_ROWS
from sm_excess.estimation.covariance import Units, jackknife
from sm_excess.estimation.fit import Estimate, Fit, Maximum, infinite_estimate
from sm_excess.estimation.likelihood import Likelihood
from sm_excess.estimation.search import Search
from sm_excess.exceptions import FitWarning
from sm_excess.graphics.layout import round_ticks
from sm_excess.graphics.plots import describes_drawing
from sm_excess.messages import check_choice, check_count, describe_row, listing, refuse_rows
from sm_excess.models.fine_gray.baseline import Baseline, FittedBaseline, SavedBaseline
from sm_excess.models.fine_gray.equations import (
    Equations,
    Estimator,
    OddsEquations,
    PseudoLikelihood,
    RiskSets,
)
from sm_excess.models.fine_gray.incidence import IncidencePredictor, IncidenceSettings
from sm_excess.models.fine_gray.proportionality import ProportionalityTest, cumulative_score_test
from sm_excess.numerics.arrays import (
    Array,
    Codes,
    Floats,
    Seed,
    as_generator,
    quietly,
)
from sm_excess.numerics.newton import Curvature, Evaluation, Optimum, maximize
from sm_excess.prediction.drawing import draw, parse_options
from sm_excess.prediction.request import MOST_DRAWS, NewRows, requested_times
from sm_excess.storage.saved import SavedSteps

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_PLOTTED_TIMES = 400
_MOST_PLOTTED_STRATA = 7
# The log baseline depends on a coefficient if doubling that would move it by more than this.
_NEGLIGIBLE = 1e-3

_USE_CAUSE_SPECIFIC = "CauseSpecific gives the cumulative incidence for such data."
# A hazard too low by this share lowers the incidence by under a point, or two under odds.
_MOST_TIE_BIAS = 0.025
# The most steps of a search that only finds a start.
_WARM_UP_STEPS = 30


class IncidenceResults(RegressionResults, SavedSteps):
    """The results of `FineGray` and `LogitCIF`. They predict ``which="cif"``."""

    model: IncidenceModel
    _spec: Specification[IncidenceSettings]
    _predictor: IncidencePredictor

    def baseline(self, times: ArrayLike) -> pd.Series:
        """The baseline `A`, at covariates and offset 0.

        It is the cumulative subdistribution hazard for `FineGray`, and the odds for `LogitCIF`.

        Parameters
        ----------
        times : array_like
            When to read it. After a stratum's follow-up it is NaN.

        Returns
        -------
        Series
            By time, or by stratum and time.

        See Also
        --------
        standard_errors : Its standard errors.

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_mgus2()
        >>> res = sx.FineGray.from_formula("Surv(etime, event) ~ age + mspike", data).fit()
        >>> res.baseline([60, 120]).round(3).tolist()
        [0.034, 0.064]
        """
        steps, index = self._baseline_steps(times)
        baseline = self._predictor.baseline
        with np.errstate(over="ignore"):
            values = np.exp(baseline.log_level[steps] - self._fit.params @ baseline.centre)
        strata, tolerance = np.arange(len(baseline.steps))[:, None], self._spec.totals.tolerance
        baseline.warn_past_follow_up(strata, requested_times(times), tolerance)
        is_followed = baseline.is_followed(strata, requested_times(times), tolerance)
        return pd.Series(np.where(is_followed.ravel(), values, np.nan), index, name="baseline")

    def influence(
        self,
        times: ArrayLike | None = None,
        *,
        part: Literal["total", "martingale", "censoring"] = "total",
    ) -> pd.DataFrame:
        """Each fitted row's influence on the coefficients, or with `times` on `baseline`.

        It is about how far the estimate falls when the row is left out, and includes the row's
        weight. The products of two columns sum to their covariance: after summing within
        clusters, or else dividing each product by the row's frequency weight.

        Parameters
        ----------
        times : array_like, optional
            The times of the baseline. Without them, the influence is on the coefficients.
        part : {"total", "martingale", "censoring"}
            The total is the sum of two parts. The martingale part is the influence that the row
            would have if the censoring curve were known. The censoring part is what it has through
            its share in estimating that curve.

        Returns
        -------
        DataFrame
            A line for each fitted row; with ``id=``, for each person's last. A column for each
            coefficient, or for each entry of ``baseline(times)``.

        References
        ----------
        Fine and Gray (1999). A proportional hazards model for the subdistribution of a competing
        risk. Journal of the American Statistical Association 94, 496-509.

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_mgus2()
        >>> res = sx.FineGray.from_formula("Surv(etime, event) ~ age + mspike", data).fit()
        >>> (res.influence() ** 2).sum().pow(0.5).round(4).tolist()
        [0.0058, 0.1551]
        """
        check_choice("part", part, ("total", "martingale", "censoring"))
        if part == "censoring":
            return self.influence(times) - self.influence(times, part="martingale").to_numpy()
        fitted, labels = self._fitted_baseline, self.model.data.row_labels
        if part == "martingale":
            fitted = fitted.with_known_censoring
        if times is None:
            return pd.DataFrame(fitted.coefficient_influence().T, labels, self.model.exog_names)
        steps, index = self._baseline_steps(times)
        with np.errstate(all="ignore"):
            influence = fitted.influence(steps).T * self.baseline(times).to_numpy()
        return pd.DataFrame(influence, labels, index)

    def standard_errors(
        self, times: ArrayLike | None = None, *, part: Literal["total", "martingale"] = "total"
    ) -> pd.Series:
        """The standard errors of the coefficients, or with `times` of `baseline`.

        They are those that `influence` implies, with the fit's clusters and small-sample factor.
        So the coefficients' are `bse`, unless the fit has ``cov_type="nonrobust"``.

        Parameters
        ----------
        times : array_like, optional
            The times of the baseline. Without them, the errors are the coefficients'.
        part : {"total", "martingale"}
            ``"martingale"`` treats the censoring curve as known, as a robust Cox fit with fixed
            censoring weights does. It needs the fitted rows.

        Returns
        -------
        Series
            Labelled as `params`, or as ``baseline(times)``. For an interval of the baseline, work
            on the log scale: ``baseline * exp(+/- 1.96 * se / baseline)``. An error is NaN if
            its estimate is, or depends on, an infinite coefficient, and before the first event.

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_mgus2()
        >>> res = sx.FineGray.from_formula("Surv(etime, event) ~ age + mspike", data).fit()
        >>> res.standard_errors([60, 120]).round(3).tolist()
        [0.015, 0.03]
        >>> res.standard_errors(part="martingale").round(4).tolist()
        [0.0058, 0.1551]
        """
        check_choice("part", part, ("total", "martingale"))
        baseline = self._predictor.baseline
        if part == "martingale":
            baseline = self._fitted_baseline.with_known_censoring
        if times is None:
            errors = np.linalg.norm(baseline.loadings.root, axis=1)
            errors[self._fit.infinite] = np.nan
            return pd.Series(errors, self.model.exog_names, name="se")
        tied = self._tied(requested_times(times))
        strata = range(len(baseline.steps))
        variances = np.concatenate([baseline.log_variance_at_zero(s, tied) for s in strata])
        if self._fit.infinite:
            gradient = baseline.log_gradient_at_zero(self._baseline_steps(times)[0])
            dependence = abs(self._fit.params * gradient.T)[:, self._fit.infinite].sum(axis=1)
            variances[(dependence > _NEGLIGIBLE) & (variances > 0)] = np.nan
        values = self.baseline(times)
        variances[(values == 0) & (np.tile(tied, len(strata)) > 0)] = np.nan
        return (values * np.sqrt(variances)).rename("se")

    def test_proportionality(self, n_sim: int = 1000, rng: Seed = None) -> ProportionalityTest:
        """Test that each coefficient is the same at all times, by its cumulative score.

        The score of a coefficient, summed over the events up to each time, is compared with paths
        that are simulated under the model, by giving each row or cluster a normal multiplier.

        Parameters
        ----------
        n_sim : int
            How many paths to simulate under the model. Each costs about two iterations of the fit.
        rng : int or numpy Generator, optional
            Their seed.

        Returns
        -------
        ProportionalityTest
            With `summary_frame` and `plot`.

        References
        ----------
        Li, Scheike and Zhang (2015). Checking Fine and Gray subdistribution hazards model with
        cumulative sums of residuals. Lifetime Data Analysis 21, 197-217.

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_mgus2()
        >>> res = sx.FineGray.from_formula("Surv(etime, event) ~ age + mspike", data).fit()
        >>> test = res.test_proportionality(n_sim=200, rng=0)
        >>> (test.summary_frame()["pvalue"] < 0.05).to_dict()
        {'age': True, 'mspike': False}
        """
        check_count("n_sim", n_sim, most=MOST_DRAWS)
        if not len(self.params):
            raise ValueError("The model has no coefficient to test.")
        if not self.converged:
            raise ValueError("The fit did not converge, so its scores cannot be tested.")
        fitted, label = self._fitted_baseline, self._predictor.time_label
        test = cumulative_score_test(fitted, n_sim, as_generator(rng), self.model.exog_names, label)
        test._pvalues[self._fit.infinite] = np.nan
        return test

    def plot_residuals(self, *args: object, **keywords: object) -> NoReturn:
        """Not available: to check a covariate's form, fit a spline of it and use `plot_effect`."""
        raise NotImplementedError("To check a covariate's form, fit ns(x, 3) and use plot_effect.")

    @describes_drawing
    def plot(
        self,
        exog: NewRows | None = None,
        which: Literal["cif"] | None = None,
        times: ArrayLike | None = None,
        ax: Axes | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> Any:
        """Draw the cumulative incidence with its band.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            One curve for each row. By default one made-up row, which the title describes, in each
            stratum.
        which : {"cif"}, optional
            The only quantity.
        times : array_like, optional
            By default the event times, or 400 of them.
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure.
        alpha : float
            One minus the coverage of the band.
        {drawing}
        **options
            For `get_prediction`, such as ``average=True``.

        Returns
        -------
        Axes, or an array of them with `panels`

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_mgus2()
        >>> res = sx.FineGray.from_formula("Surv(etime, event) ~ age + mspike", data).fit()
        >>> ax = res.plot({"age": [60, 80], "mspike": 1.2})
        """
        drawing, options = parse_options(options, self.model._sample)
        title = ""
        if exog is None and not options.get("average"):
            exog, title = self._typical_rows()
            options = self._typical_options() | options
        if times is None:
            times = self._step_times(exog)
        estimates = self.get_prediction(exog, which, times, **options)._only()
        return draw(estimates, ax, None, alpha, drawing, title)

    @property
    def _fitted_baseline(self) -> FittedBaseline:
        if not isinstance(baseline := self._predictor.baseline, FittedBaseline):
            raise ValueError("This needs the fitted rows, which remove_data() has removed.")
        return baseline

    @property
    def _strata_columns(self) -> list[str]:
        return [str(lookup) for lookup in self._spec.lookups.get("strata", [])]

    def _fit_without_data(self) -> Fit:
        baseline = self._predictor.baseline
        if baseline.kept_times is not None:
            return self._fit
        return self._fit_at(round_ticks(baseline.ends.max()))

    def _to_grid_record(self, times: ArrayLike) -> SavedResults:
        return without_data(self.model, self._fit_at(requested_times(times)))

    def _fit_at(self, times: Array) -> Fit:
        """The fit with its baseline at these times, in the strata that are not too small."""
        baseline, sample = self._predictor.baseline, self.model._sample
        is_small = np.zeros(len(baseline.steps), dtype=bool)
        if sample is not None:
            is_small = np.bincount(sample.rows.strata, sample.rows.freq_weights) < FEWEST_ROWS
        saved = baseline.saved_at(times, self._spec.totals.tolerance, is_small)
        return replace(self._fit, baseline=saved)

    def _tied(self, times: Array) -> Array:
        """The times, with those that differ from an event time only by rounding moved onto it."""
        return self._predictor.baseline.tied(times, self._spec.totals.tolerance)

    def _baseline_steps(self, given: ArrayLike) -> tuple[Array, pd.Index]:
        """The baseline's step in each stratum at each of the times, and their labels."""
        times, levels = requested_times(given), self._spec.settings.strata
        baseline, tied = self._predictor.baseline, self._tied(times)
        steps = np.concatenate([baseline.steps.at(stratum, tied) for stratum in range(len(levels))])
        if not self._strata_columns:
            return steps, pd.Index(times, name="time")
        labels = [(*level, time) for level in levels for time in times]
        return steps, pd.MultiIndex.from_tuples(labels, names=[*self._strata_columns, "time"])

    def _typical_rows(self) -> tuple[pd.DataFrame, str]:
        """A row of typical covariates in each stratum, and a description of them for the title."""
        columns, levels = self._strata_columns, self._spec.settings.strata
        if len(levels) > _MOST_PLOTTED_STRATA:
            raise ValueError(
                f"There are {len(levels)} strata: say which rows to draw with exog=, or give "
                "average=True."
            )
        typical = {name: value for name, value in self._typical.items() if name not in columns}
        rows = [typical | dict(zip(columns, level, strict=True)) for level in levels]
        return pd.DataFrame(rows, range(len(rows))), describe_row(typical)

    def _step_times(self, exog: NewRows | None) -> Array:
        """Where the curves step, for as long as every stratum that is drawn is followed."""
        baseline = self._predictor.baseline
        ends = baseline.ends
        if exog is not None and len(ends) > 1:
            rows, complete = self._predictor.rows_of(self._spec.frame_of(exog), "cif", 0.0)
            ends = ends[rows.strata[complete]]
        end = ends.min(initial=baseline.ends.max())
        events = baseline.step_times[baseline.step_times < end]
        if len(events) > _MOST_PLOTTED_TIMES:
            events = events[np.linspace(0, len(events) - 1, _MOST_PLOTTED_TIMES).astype(int)]
        return np.r_[0.0, events, end]

    def _terms(self) -> dict[str, list[int]]:
        return self._spec.designs["main"].terms

    def _ratios(self) -> Ratios:
        return Ratios(self.model._equations_class.ratio, self._spec.designs["main"].plain_columns())

    def _likelihood_kind(self) -> LikelihoodKind:
        settings, totals = self._spec.settings, self._spec.totals
        endings, strata = settings.endings, self._strata_columns
        traits = [
            *super()._likelihood_kind().traits,
            Trait(endings.cause, f"is for cause {listing(endings.cause)}"),
            Trait(settings.n_competing, f"has {settings.n_competing:.10g} competing events"),
            Trait(strata, f"has strata by {' and '.join(strata) or 'nothing'}"),
            Trait(
                settings.censoring_by,
                f"has censoring_strata by {' and '.join(settings.censoring_by) or 'nothing'}",
            ),
            Trait(endings.admin, f"has the admin_code {listing(endings.admin) or None}"),
            # The risk sets grow with the weights, so no factor brings two scales together.
            Trait(round(totals.mean_weight, 9), f"has weights of mean {totals.mean_weight:.4g}"),
        ]
        return LikelihoodKind(totals, traits, is_pseudo=True, weight_scale=totals.mean_weight)

    def _report(self, alpha: float) -> Report:
        report, settings, totals = super()._report(alpha), self._spec.settings, self._spec.totals
        report.left["Competing events"] = f"{settings.n_competing:.10g}"
        report.left["Censored"] = f"{totals.nobs - totals.events - settings.n_competing:.10g}"
        if self._strata_columns:
            report.right["Strata"] = f"{len(settings.strata)}"
        if settings.n_censoring_strata > 1:
            report.right["Censoring strata"] = f"{settings.n_censoring_strata}"
        report.notes.insert(0, f"Status codes: {settings.endings}.")
        if self.cov_type == "nonrobust":
            report.notes.append(
                "The inverse information ignores the censoring weights. Predictions keep the "
                "sandwich."
            )
        return report


@dataclass(frozen=True, kw_only=True)
class IncidenceKeywords(CauseKeywords):
    """Strata, and how censoring is modelled. Delayed entry and `period` are refused.

    Parameters
    ----------
    strata : per row or list of columns, optional
        Each stratum has its own baseline.
    censoring_strata : per row or list of columns, optional
        Each has its own censoring curve `G`. Use them when censoring depends on covariates.
    admin_time : per row, optional
        When each row would have been censored administratively, known even after an event. A row
        with a competing event stays in the risk sets until then.
    admin_code : code or list of codes, optional
        With `admin_time`, the status of the rows censored at that time. They are not events for
        `G`. It overrides `censored` when they are equal.
    offset : per row, optional
        Added to the linear predictor of the formula.
    """

    strata: Strata | None = None
    censoring_strata: Strata | None = None
    admin_time: PerRow | None = None
    admin_code: StatusCodes = None
    offset: PerRow | None = None

    def check(self) -> None:
        if self.period is not None:
            raise ValueError(
                "period= means delayed entry, which is not supported in a regression on the "
                f"cumulative incidence. {_USE_CAUSE_SPECIFIC}"
            )
        super().check()
        if (self.admin_time is None) != (self.admin_code is None):
            raise ValueError(
                "Give admin_time and admin_code together: each row's administrative censoring "
                "time, and the status of the rows that were censored then."
            )


class IncidenceModel(RegressionModel[IncidenceResults]):
    """A model for one cause's cumulative incidence, with a step baseline in each stratum."""

    results_class = IncidenceResults
    _keywords_class = IncidenceKeywords
    _spec: Specification[IncidenceSettings]
    _equations_class: ClassVar[type[Equations]]

    @quietly
    def loglike(self, params: ArrayLike) -> float:
        """Breslow's partial log-likelihood on the weighted risk sets; NaN for `LogitCIF`."""
        return float(self._equations_at(params).log_likelihoods().sum())

    @quietly
    def loglikeobs(self, params: ArrayLike) -> Array:
        """Each fitted row's share of `loglike`, which is 0 unless it has the event."""
        sets, shares = self._estimator.sets, np.zeros(len(self._rows))
        shares[sets.order[sets.events]] = self._equations_at(params).log_likelihoods()
        return shares

    @quietly
    def score(self, params: ArrayLike) -> Array:
        """The estimating function: the gradient of `loglike`, where there is one."""
        score, _ = self._equations_at(params).score_and_jacobian()
        return score @ self._estimator.whitening.to_working

    @quietly
    def hessian(self, params: ArrayLike) -> Array:
        """The derivatives of `score`, a row for each element. For `LogitCIF` not symmetric."""
        to_working = self._estimator.whitening.to_working
        return to_working.T @ self._equations_at(params).score_and_jacobian()[1] @ to_working

    @quietly
    def score_obs(self, params: ArrayLike) -> Array:  # type: ignore[override]
        """Each row's share of `score`, with its effect on the censoring weights."""
        scores = self._estimator.sets.unsort(self._equations_at(params).into_scores())
        return scores.T @ self._estimator.whitening.to_working

    def _take(self, given: Mapping[str, object]) -> None:
        for name in {"tvc", "tvc_df", "time_formula"}.intersection(given):
            raise TypeError(
                f"{type(self).__name__}() has no effects that vary with time, so no {name}=. "
                "CauseSpecific gives the cumulative incidence with such effects."
            )
        super()._take(given)

    def _specify(
        self, source: Source, like: Specification[Any] | None = None
    ) -> tuple[Specification[IncidenceSettings], Sample]:
        keywords = self._keywords
        formulas = {"main": source.right_side.with_absorbed_intercept()}
        selection = select_rows(source, keywords, formulas, like.designs if like else None)
        smooths = [label for label, _, _ in selection.designs["main"].smooths()]
        if smooths:
            raise ValueError(
                "A regression on the cumulative incidence has no penalised terms such as "
                f"{smooths[0]}. Use a spline with fixed knots, as in ns(x, df=3)."
            )
        rows, endings = competing_rows(
            selection, keywords.cause, keywords.censored, keywords.admin_code
        )
        rows, notes = cohort(selection, rows, has_steps=True)
        stratum, levels = code_strata(selection.several("strata"))
        censoring_stratum, censoring_levels = code_strata(selection.several("censoring_strata"))
        rows = replace(rows, stratum=stratum, censoring_stratum=censoring_stratum)
        rows, selection = _from_time_zero(rows, selection)
        if selection.unit:
            _refuse_coarse_units(rows)

        settings = IncidenceSettings(
            endings=endings,
            strata=levels,
            n_competing=rows.total(rows.has_failed & ~rows.event),
            n_censoring_strata=len(censoring_levels),
            censoring_by=[str(found.lookup) for found in selection.several("censoring_strata")],
        )
        return specification_of(selection, rows, settings, notes), Sample.of(rows, selection)

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self._rows, self.exog_names, self._equations_class)

    def _equations_at(self, params: ArrayLike) -> Equations:
        return self._estimator.at(self._estimator.whitening.to_working @ self._as_params(params))

    def _parameter_names(self) -> list[str]:
        return self._spec.designs["main"].names

    def _refuse_collinear(self) -> None:
        self._estimator = Estimator(self._rows, self.exog_names, self._equations_class)

    def _solve(self, estimator: Estimator, search: Search) -> Estimate:
        """The root of an estimator's equations, with the rows' scores in order of time."""
        raise NotImplementedError

    def _estimate(self, search: Search) -> Estimate:
        estimate = self._solve(self._estimator, search)
        fit, rows = estimate.fit, self._rows
        if rows.weights is not None:
            # The risk sets grow with the weights, so each event has the log of their scale too.
            scale, events = self._spec.totals.mean_weight, rows.total(rows.weights * rows.event)
            fit = replace(fit, unit_llf=(fit.llf + events * np.log(scale)) / scale)
        infinite = [self.exog_names[at] for at in fit.infinite]
        found: list[FitWarning] = [infinite_estimate(infinite)] if infinite else []
        return replace(estimate, fit=fit, warnings=found, order=self._estimator.sets.order)

    def _units(self, groups: object) -> Units:
        units = super()._units(groups)
        if groups is not None:
            self._refuse_changing_clusters(groups)
        return units

    def _refuse_changing_clusters(self, groups: object) -> None:
        """With ``id=`` only each person's last row is fitted, so check the other rows' clusters."""
        sample = require_sample(self._sample)
        if sample.source is None or self._given is None or self._keywords.id is None:
            return
        data, chosen = sample.source.data, sample.source.chosen
        if isinstance(groups, Sized) and not isinstance(groups, str) and len(groups) != len(data):
            return  # `groups` has one value for each person
        at = slice(None) if chosen is None else chosen
        person = per_row(data, "id", self._keywords.id).iloc[at]
        clusters = per_row(data, "groups", groups).iloc[at]
        counts = clusters.groupby(person.to_numpy()).transform("nunique")
        refuse_rows(
            counts.to_numpy() > 1, person.index, "The cluster changes within a person (id=)"
        )

    def _refit(self, rows: Rows, search: Search) -> Array | None:
        estimator = Estimator(rows, self.exog_names, self._equations_class)
        return self._solve(estimator, search).fit.limiting_params

    def _spec_without_data(self) -> Specification[Any]:
        spec = super()._spec_without_data()
        if self._sample is None:
            return spec
        columns = [rounded_intervals(levels) for levels in zip(*spec.settings.strata, strict=True)]
        strata = [list(level) for level in zip(*columns, strict=True)] or [[]]
        return replace(spec, settings=replace(spec.settings, strata=strata))

    def _objective(self, fit: Fit) -> Likelihood | None:
        return PseudoLikelihood(self._estimator) if np.isfinite(fit.llf) else None

    def _predictor(self, fit: Fit, clusters: Codes | None) -> IncidencePredictor:
        def influence(clusters: Codes) -> Array:
            return jackknife(self._estimate(Search(fit.params)), Units(clusters))[0]

        covariance = fit.covariance
        if isinstance(fit.baseline, SavedBaseline):
            baseline: Baseline = fit.baseline
        else:
            jackknifed = influence if covariance.is_jackknife else None
            baseline = FittedBaseline(
                self._estimator, fit.params, clusters, covariance.correction, jackknifed
            )
        link = self._equations_class.incidence
        return IncidencePredictor(self._spec, self._sample, fit, baseline, link)


class FineGray(IncidenceModel):
    r"""Fine and Gray's proportional subdistribution hazards, for competing risks.

    .. math:: F(t \mid x) = 1 - \exp\{-A(t) \exp(x'\beta)\}

    is the probability of the cause of interest by time `t`. A row with a competing event at `T`
    stays in the risk sets with the weight ``G(t-) / G(T-)``, where `G` is the Kaplan-Meier curve of
    censoring. `loglike` is the weighted Breslow partial likelihood, a pseudo-likelihood. The
    covariance is the sandwich, with the term for estimating `G`.

    Time and memory are linear in the rows, unless many `strata` cross many `censoring_strata`.
    Errors at all event times cost more with many censoring strata, or with clusters and many
    strata. ``cov_type="nonrobust"`` applies to the coefficients alone: predictions keep the
    sandwich. New rows give their stratum in the columns of `strata`, or in ``"strata"`` if that was
    an array.

    Parameters
    ----------
    endog : array_like or Surv
        The exit times. `from_formula` is the usual way in.
    exog : array_like, optional
        The covariates. There is no intercept: a column of ones is dropped.
    {keywords}

    References
    ----------
    Fine and Gray (1999). A proportional hazards model for the subdistribution of a competing
    risk. Journal of the American Statistical Association 94, 496-509.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_mgus2()
    >>> res = sx.FineGray.from_formula("Surv(etime, event) ~ age + mspike", data, cause=1).fit()
    >>> res.exp_params().round(2)
            ratio  ci_lower  ci_upper
    age      0.98      0.97      0.99
    mspike   2.45      1.81      3.32
    """

    _equations_class = Equations
    _cov_types = ("HC0", "HC1", "cluster", "nonrobust")

    @quietly
    def _solve(self, estimator: Estimator, search: Search) -> Estimate:
        likelihood = PseudoLikelihood(estimator)
        start = likelihood.start(search)
        optimum = search.run(likelihood.evaluate, start, estimator.whitening, likelihood.scale)
        _refuse_overflow(optimum, search)
        root = Curvature(optimum.at.hessian, likelihood.scale).inverse_root
        scores = cache(lambda: likelihood.into_scores(optimum.point))
        fit = Maximum(optimum, root).fit(estimator.whitening)
        return Estimate(fit, [], root, scores, share=estimator.shares(optimum.point))


class LogitCIF(IncidenceModel):
    r"""Proportional odds for the cumulative incidence, for competing risks.

    .. math:: \frac{F(t \mid x)}{1 - F(t \mid x)} = A(t) \exp(x'\beta)

    so ``exp`` of a coefficient is the odds ratio of having had the cause of interest, at every
    time. On the weighted risk sets of `FineGray`, with sum `S0` and mean `E`, event `j` has
    ``p = 1 + exp(x'beta) A(t-)``; `A` jumps by ``p / S0``; and the estimate solves
    ``sum p (x - E) = 0``. There is no likelihood, so `llf` and `aic` are NaN. The covariance is
    the sandwich, with the terms for estimating `A` and the censoring weights.

    Parameters
    ----------
    endog : array_like or Surv
        The exit times. `from_formula` is the usual way in.
    exog : array_like, optional
        The covariates. There is no intercept: a column of ones is dropped.
    {keywords}

    References
    ----------
    Eriksson, Li, Scheike and Zhang (2015). The proportional odds cumulative incidence model for
    competing risks. Biometrics 71, 687-695.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_mgus2()
    >>> res = sx.LogitCIF.from_formula("Surv(etime, event) ~ age + mspike", data, cause=1).fit()
    >>> res.exp_params().round(2)
            ratio  ci_lower  ci_upper
    age      0.98      0.97      0.99
    mspike   2.59      1.86      3.61
    """

    _equations_class = OddsEquations
    _cov_types = ("HC0", "HC1", "cluster")

    @quietly
    def _solve(self, estimator: Estimator, search: Search) -> Estimate:
        # Fine and Gray's fit is near, and its information puts the norm on a likelihood's scale.
        likelihood = PseudoLikelihood(estimator)
        start = likelihood.start(search)
        steps, design = _WARM_UP_STEPS if search.start is None else 0, likelihood.design
        near = maximize(likelihood.evaluate, start, steps, likelihood.scale)
        _refuse_overflow(near, search)
        metric = Curvature(near.at.hessian, likelihood.scale).inverse_root.T

        def norm(point: Floats, order: int) -> Evaluation:
            """Minus half the squared norm of the equations, whose steps are Newton's for a root."""
            score, jacobian = estimator.at(point, design).score_and_jacobian()
            score, jacobian = metric @ score, metric @ jacobian
            return Evaluation(-float(score @ score) / 2, -score @ jacobian, -jacobian.T @ jacobian)

        optimum = search.run(norm, near.point, estimator.whitening, likelihood.scale)
        _refuse_overflow(optimum, search)
        # The Jacobian is not symmetric and has no root, so the influences stand for the scores.
        identity = np.eye(len(design))
        fit = replace(Maximum(optimum, identity).fit(estimator.whitening), llf=np.nan)
        scores = cache(lambda: estimator.influence(optimum.point, design))
        return Estimate(fit, [], identity, scores, share=estimator.shares(optimum.point))


def _refuse_overflow(optimum: Optimum, search: Search) -> None:
    if not optimum.at.is_finite:
        culprit = "the offset" if search.start is None else "start_params"
        raise ValueError(f"The risks overflow at the first step. Check {culprit}.")


def _from_time_zero(rows: Rows, selection: Selection) -> tuple[Rows, Selection]:
    """One row for each person, who must be followed from time 0."""
    remedy = "If follow-up was split, give id=."
    if rows.person is not None:
        remedy = "Some person's first row starts after time 0, or was left out."
        rows, last = rejoined(rows, selection.index, _USE_CAUSE_SPECIFIC)
        selection = selection.keeping(last, "")
    if rows.entry is not None:
        raise ValueError(
            f"Delayed entry ({selection.outcome['entry'].label}) is not supported in a regression "
            f"on the cumulative incidence. {remedy} {_USE_CAUSE_SPECIFIC}"
        )
    return rows, selection


def _refuse_coarse_units(rows: Rows) -> None:
    """Refuse completed units that are too long for Breslow's method.

    It keeps the rows that leave in an event's unit at risk of that event, though half of them left
    before it. So the hazard is too low by half of their share of the risk set.
    """
    sets = RiskSets(rows)
    leaves = (sets.sorted(rows.time) == sets.steps.time[sets.step]) & ~sets.sorted(rows.competing)
    leaving = sets.at_events(sets.steps.totals(sets.step, sets.weight * leaves))
    others = leaving - sets.sorted(rows.weights, 1.0)[sets.events]
    shares = others / sets.at_events(sets.sum_at_risk(sets.weight))
    bias = np.average(shares, weights=sets.weight[sets.events]) / 2
    if bias > _MOST_TIE_BIAS:
        raise ValueError(
            "The exit times count completed units, and so many are tied that this model's hazard "
            f"would be about {bias:.0%} too low, and its ratios too near 1. Use finer times, or "
            "CauseSpecific, which takes each unit as an interval. If the times are exact, or to "
            "accept Breslow's method as cmprsk does, give completed=False."
        )
