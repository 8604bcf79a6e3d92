"""The results of `FineGray` and `LogitCIF`."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_excess.competing.baseline import Baseline, FittedBaseline, SavedBaseline
from sm_excess.competing.cumulative_scores import ProportionalityTest, simulate_scores
from sm_excess.competing.incidence import Incidence
from sm_excess.core.bootstrap import as_generator
from sm_excess.core.records import Fit
from sm_excess.core.regression_results import RegressionResults
from sm_excess.core.summary import Report
from sm_excess.data.strata import keys_of
from sm_excess.graphics import plots
from sm_excess.messages import check_choice, check_count, listing
from sm_excess.numerics.arrays import Array
from sm_excess.prediction.engine import Estimand
from sm_excess.prediction.estimates import checked_times, describe_row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from sm_excess.core.model import BaseModel

_MOST_PLOTTED_TIMES = 400
_MOST_PLOTTED_STRATA = 7
_KINDS = {
    "event": "cause",
    "competing": "competing",
    "censored": "censored",
    "admin": "administratively censored",
}


class IncidenceResults(RegressionResults):
    """The results of `FineGray` and `LogitCIF`. They predict ``which="cif"``."""

    _default_quantity = "cif"

    def baseline(self, times: Any) -> pd.Series:
        """The baseline at covariates and offset 0, by stratum and time.

        It is the cumulative subdistribution hazard for `FineGray`, and the odds for `LogitCIF`.
        """
        steps, index = self._baseline_steps(times)
        with np.errstate(over="ignore"):
            values = np.exp(self._baseline.log_level[steps] - self.params @ self._baseline.centre)
        return pd.Series(values, index, name="baseline")

    def influence(self, times: Any = None) -> pd.DataFrame:
        """Each fitted row's influence on the coefficients, or with `times` on `baseline`.

        It is about how far the estimate falls when the row is left out, and includes the row's
        weight. The products of two columns sum to their covariance: after summing within
        clusters, or else dividing each product by the row's frequency weight.
        """
        fitted, labels = self._fitted_baseline(), self.model.data.row_labels
        if times is None:
            problem = fitted.problem
            influence = problem.unsort(problem.influence(fitted.point))
            return pd.DataFrame(
                influence.T @ problem.whitening.to_public.T, labels, self.model.exog_names
            )
        steps, index = self._baseline_steps(times)
        with np.errstate(all="ignore"):
            influence = fitted.influence(steps).T * self.baseline(times).to_numpy()
        return pd.DataFrame(influence, labels, index)

    def test_proportionality(self, n_sim: int = 1000, rng: Any = None) -> ProportionalityTest:
        """Test that each coefficient is the same at all times, by its cumulative score.

        Parameters
        ----------
        n_sim : int
            How many paths to simulate under the model. Each costs about two iterations of the fit.
        rng : int or numpy Generator, optional

        Returns
        -------
        ProportionalityTest
        """
        check_count("n_sim", n_sim)
        if not len(self.params):
            raise ValueError("The model has no coefficient to test.")
        if not self.converged:
            raise ValueError("The fit did not converge, so its scores cannot be tested.")
        scores = simulate_scores(self._fitted_baseline(), n_sim, as_generator(rng))
        return ProportionalityTest(scores, self.model.exog_names, self._time_label())

    def plot(
        self,
        exog: Any = None,
        which: str | None = None,
        times: Any = None,
        ax: Axes | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> Axes:
        """Draw the cumulative incidence with its band, and return the axes.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            One curve for each row. By default one made-up row, which the title describes, in each
            stratum.
        which : {"cif"}, optional
        times : array_like, optional
            By default the event times, or 400 of them.
        ax : matplotlib Axes, optional
        alpha : float
        **options
            For `get_prediction`, such as ``average=True``.
        """
        title = ""
        if exog is None and not options.get("average"):
            exog, title = self._typical_rows()
            options = self._typical_options() | options
        if times is None:
            times = self._step_times(exog)
        ax = self.get_prediction(exog, which, times, **options).plot(ax, alpha=alpha)
        plots.entitle(ax, title)
        return ax

    @cached_property
    def _baseline(self) -> Baseline:
        extras = self._fit.extras
        if "baseline" in extras:
            return SavedBaseline(extras["baseline"])
        clusters, correction = extras.get("rows:clusters"), extras.get("cov_correction", 1.0)
        return FittedBaseline(self.model._problem, self.params, clusters, correction)

    def _fitted_baseline(self) -> FittedBaseline:
        if not isinstance(self._baseline, FittedBaseline):
            raise ValueError("This needs the fitted rows, which remove_data() has removed.")
        return self._baseline

    def _without_data(self) -> tuple[BaseModel, Fit]:
        model, fit = super()._without_data()
        return model, replace(fit, extras=fit.extras | {"baseline": self._baseline.state()})

    def _baseline_steps(self, times: Any) -> tuple[Array, pd.Index]:
        times, levels = checked_times(times), self.model._spec.settings["strata"]
        steps = [self._baseline.steps.at(stratum, times) for stratum in range(len(levels))]
        index = pd.Index(times, name="time")
        if levels[0]:
            labels = [(*level, time) for level in levels for time in times]
            index = pd.MultiIndex.from_tuples(labels, names=[*self.model._strata_columns, "time"])
        return np.concatenate(steps), index

    def _typical_rows(self) -> tuple[pd.DataFrame, str]:
        """The made-up row in each stratum, and what to call it."""
        columns, levels = self.model._strata_columns, self.model._spec.settings["strata"]
        if len(levels) > _MOST_PLOTTED_STRATA:
            raise ValueError(
                f"There are {len(levels)} strata: say which rows to draw with exog=, or give "
                "average=True."
            )
        typical = {k: v for k, v in self.model._typical().items() if k not in columns}
        rows = [typical | dict(zip(columns, level, strict=True)) for level in levels]
        return pd.DataFrame(rows, range(len(rows))), describe_row(typical)

    def _step_times(self, exog: Any) -> Array:
        """Where the curves step, for as long as every stratum that is drawn is followed."""
        ends, events = self._baseline.ends, np.unique(self._baseline.steps.time)[1:]
        if exog is not None and len(ends) > 1:
            rows, complete = self.model._new_rows(self.model._frame(exog), "cif", 0.0)
            ends = ends[rows["stratum"][complete]]
        end = ends.min(initial=self._baseline.ends.max())
        events = events[events < end]
        if len(events) > _MOST_PLOTTED_TIMES:
            events = events[np.linspace(0, len(events) - 1, _MOST_PLOTTED_TIMES).astype(int)]
        return np.r_[0.0, events, end]

    def _estimand(
        self, which: str, given: float, *, marginal: bool = False, group: Any = None
    ) -> Estimand:
        check_choice("which", which, ("cif",))
        name = type(self.model).__name__
        if given:
            raise ValueError(
                f"given= needs the chance of having had no event of any cause, which {name} does "
                "not model. Refit to the rows still at risk then, counting time from there."
            )
        if marginal or group is not None:
            raise ValueError(f"marginal= and group= need a random effect, which {name} lacks.")
        return Incidence(self._baseline, self.params, self.model._problem_class.link.incidence)

    def _terms(self) -> dict[str, list[int]]:
        return self.model._spec.designs["main"].terms

    def _ratios(self) -> tuple[str, list[int]]:
        names = self.model._spec.designs["main"].plain_columns()
        return self.model._ratio, [self.model.exog_names.index(name) for name in names]

    @property
    def _likelihood_label(self) -> str:
        return "Pseudo Log-Lik."

    def _likelihood_kind(self) -> str:
        spec = self.model._spec
        kind = f"{super()._likelihood_kind()} for cause {listing(spec.settings['codes']['event'])}"
        kind += f" with {spec.totals['competing']:.10g} competing events"
        for keyword in ("strata", "censoring_strata", "admin_time", "weights"):
            columns = [
                str(spec.columns[key] or "an array") for key in keys_of(keyword, spec.columns)
            ]
            kind += f", {keyword} by {' and '.join(columns)}" if columns else ""
        return kind

    def _report(self, alpha: float) -> Report:
        report, spec = super()._report(alpha), self.model._spec
        settings, totals = spec.settings, spec.totals
        report.left["Competing events"] = f"{totals['competing']:.10g}"
        report.left["Censored"] = f"{totals['nobs'] - totals['events'] - totals['competing']:.10g}"
        if self.model._strata_columns:
            report.right["Strata"] = f"{len(settings['strata'])}"
        if settings["censoring_strata"] > 1:
            report.right["Censoring strata"] = f"{settings['censoring_strata']}"
        codes = [(label, settings["codes"][kind]) for kind, label in _KINDS.items()]
        said = "; ".join(f"{label} {listing(found, 12)}" for label, found in codes if found)
        report.notes.insert(0, f"Status codes: {said}.")
        if self.cov_type == "nonrobust":
            report.notes.append(
                "The inverse information ignores the censoring weights. Predictions keep the "
                "sandwich."
            )
        return report
