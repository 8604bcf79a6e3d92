"""The results of `FineGray` and `LogitCIF`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.core.comparison import LikelihoodKind, Trait
from sm_excess.core.model import SavedResults, without_data
from sm_excess.core.regression import Ratios, RegressionResults
from sm_excess.core.summary import Report
from sm_excess.data.specification import Specification
from sm_excess.data.transforms import FEWEST_ROWS
from sm_excess.estimation.fit import Fit
from sm_excess.graphics.layout import round_ticks
from sm_excess.graphics.plots import describes_drawing
from sm_excess.messages import check_choice, check_count, listing
from sm_excess.models.fine_gray.incidence import IncidencePredictor, IncidenceSettings
from sm_excess.models.fine_gray.proportionality import ProportionalityTest, score_test
from sm_excess.numerics.arrays import Array, Seed, as_generator
from sm_excess.numerics.steps import snapped
from sm_excess.prediction.drawing import describe_row, draw, parse_options
from sm_excess.prediction.request import MOST_DRAWS, NewRows, requested_times
from sm_excess.storage.saved import SavedSteps

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_PLOTTED_TIMES = 400
_MOST_PLOTTED_STRATA = 7
# The log baseline depends on a coefficient if doubling that would move it by more than this.
_NEGLIGIBLE = 1e-3


class IncidenceResults(RegressionResults, SavedSteps):
    """The results of `FineGray` and `LogitCIF`. They predict ``which="cif"``."""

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
        fitted, labels = self._predictor.fitted_baseline, self.model.data.row_labels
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
            baseline = self._predictor.fitted_baseline.with_known_censoring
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
        fitted, label = self._predictor.fitted_baseline, self._predictor.time_label
        test = score_test(fitted, n_sim, as_generator(rng), self.model.exog_names, label)
        test._pvalues[self._fit.infinite] = np.nan
        return test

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
        return snapped(times, self._predictor.baseline.step_times, self._spec.totals.tolerance)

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
        return Ratios(self._predictor.equations.ratio, self._spec.designs["main"].plain_columns())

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
