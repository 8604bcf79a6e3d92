"""`StageShift`: the likelihood of a trial's counts, and the estimates that follow from it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from sm_excess.core.constructors import FromFormula
from sm_excess.core.model import BaseModel
from sm_excess.core.results import BaseResults, Wald
from sm_excess.core.summary import Report, estimate_table
from sm_excess.data.source import Response, Source
from sm_excess.data.specification import Settings, Specification, Totals
from sm_excess.estimation.fit import Estimate, Fit
from sm_excess.estimation.search import Search
from sm_excess.graphics.layout import place_legend
from sm_excess.graphics.plots import Chart, Curve, Drawing, draw_curves
from sm_excess.messages import check_fraction, listing
from sm_excess.models.stage_shift.natural_history import (
    calibrated_hazards,
    implied_hazard,
    multiplier,
)
from sm_excess.models.stage_shift.trial import (
    GROUPS,
    Counts,
    PooledStages,
    StageShiftKeywords,
    TrialLabels,
    pooled_registry,
    positive_number,
    trial_counts,
    trial_table,
)
from sm_excess.numerics.arrays import Array, Codes, Mask, quietly
from sm_excess.prediction.estimates import FAILURE, ONE_MINUS_RATIO, POSITIVE
from sm_excess.prediction.special_limits import profile_limits
from sm_excess.storage.records import record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_SCALES = {
    "incidence": POSITIVE,
    "late_fraction": FAILURE,
    "late_reduction": ONE_MINUS_RATIO,
    "hazard_early": POSITIVE,
    "hazard_late": POSITIVE,
    "multiplier": ONE_MINUS_RATIO,
    "mortality_reduction": ONE_MINUS_RATIO,
}
_CAUTION = (
    "The intervals cover sampling error in the trial only, not the model's assumptions. Its "
    "authors found that the prediction did not consistently match trials' observed mortality."
)


@record("stage_shift")
@dataclass(frozen=True)
class StageShiftSettings(Settings):
    """A trial's totals, and a registry's survival in each group of stages if one was given."""

    labels: TrialLabels
    duration: float
    counts: Counts
    registry: dict[str, PooledStages] | None = None


class StageShiftResults(BaseResults):
    """A fitted stage-shift model. Its `bootstrap` is parametric: it draws new counts."""

    model: StageShift

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values: Wald's, or for an infinite coefficient exact ones."""
        pvalues = super().pvalues
        for at in self._fit.infinite:
            pvalues[at] = self.model._counts.exact_pvalue(at)
        return pvalues

    def conf_int(self, alpha: float = 0.05, *args: Any, **keywords: Any) -> Any:
        """Limits with the coverage ``1 - alpha``, in the columns 0 and 1.

        They are Wald's, or for an infinite coefficient exact ones.
        """
        limits, params = super().conf_int(alpha, *args, **keywords), self._fit.limiting_params
        for at in self._fit.infinite:
            limits[at] = sorted([params[at], self.model._counts.exact_limit(at, alpha)])
        return limits

    @quietly
    def estimates(self, alpha: float = 0.05) -> pd.DataFrame:
        """The model's quantities, with delta-method intervals for the trial's sampling error.

        If a group has no deaths or no survivors, or the screened arm no late cases, the intervals
        allow for that count's exact limit. An estimate that it puts on a boundary has no `se`.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            The columns `predicted`, `se`, `ci_lower` and `ci_upper` for `incidence` and
            `late_fraction` in the control arm, `late_reduction` (the stage shift), the death rates
            `hazard_early` and `hazard_late`, the `multiplier`, and the `mortality_reduction`.
        """
        check_fraction("alpha", alpha)
        fit, table = self._fit, self.predict().to_frame("predicted")
        at_bounds = Wald(replace(fit, params=fit.limiting_params, infinite=[]))
        errors = np.nan_to_num(at_bounds.errors_of(lambda at: self.model.predict(at).to_numpy())[0])
        limits, rests_on_bound = self._limits(errors, alpha)
        # As in other models, the error is then the one that the 95% limits imply.
        implied = np.ptp(self._limits(errors, 0.05)[0], axis=0) / (2 * special.ndtri(0.975))
        table["se"] = np.where(rests_on_bound, np.where(errors > 0, implied, np.nan), errors)
        return table.assign(ci_lower=limits[0], ci_upper=limits[1])

    def predict(self) -> pd.Series:  # type: ignore[override]
        """The quantities of `estimates`, without their uncertainty."""
        return self.model.predict(self._fit.limiting_params)

    def plot(
        self,
        observed: ArrayLike | None = None,
        ax: Axes | None = None,
        alpha: float = 0.05,
        **options: object,
    ) -> Axes:
        """Draw the mortality reduction against the stage shift, and return the axes.

        Parameters
        ----------
        observed : float or three floats, optional
            The reduction that the trial saw, as a proportion; then the limits of its interval.
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure.
        alpha : float
            One minus the coverage of the line's band and of the prediction's interval.
        **options
            `ci`, `label`, `legend`, and matplotlib's keywords for the line, such as `color`.

        Returns
        -------
        Axes
        """
        drawing, _ = Drawing.split("plot", options, ["observed", "ax", "alpha"])
        drawing.refuse("this plot", "panels")
        seen = None if observed is None else 100 * _checked_observed(observed)
        percent = 100 * self.estimates(alpha).drop(columns="se")
        shift = float(percent["predicted"]["late_reduction"])
        slopes = percent.loc["multiplier"] / 100
        shifts = np.array([min(1.2 * shift, 0), 0, 100])
        line = Curve("" if drawing.label else "Model", shifts, *np.outer(slopes, shifts))
        labels = "Reduction in late-stage incidence (%)", "Reduction in cancer mortality (%)"
        panel = draw_curves(ax, [line], Chart(*labels, null=0), replace(drawing, legend=False))
        colour = panel.lines[-2].get_color()  # the last line is the null's
        predicted = percent.loc["mortality_reduction"].to_numpy()
        _point(panel, shift, predicted, "Predicted", color=colour, marker="o", capsize=5)
        if seen is not None:
            style = {"color": "black", "marker": "D", "fillstyle": "none", "markersize": 9}
            _point(panel, shift, seen, "Observed in the trial", capsize=3, elinewidth=0.9, **style)
        if drawing.legend:
            place_legend([panel])
        return panel

    def _limits(self, errors: Array, alpha: float) -> tuple[Array, Mask]:
        """The quantities' limits as (2, quantities), and which depend on a count at a bound.

        `errors` are those that the other counts cause.
        """
        values, critical = self.predict(), -special.ndtri(alpha / 2)
        ends = np.empty((len(self._fit.infinite), len(values)))
        for end, at in zip(ends, self._fit.infinite, strict=True):
            params = self._fit.limiting_params
            params[at] = self.model._counts.exact_limit(at, alpha)
            end[:] = self.model.predict(params)
        rests_on_bound = (ends != values.to_numpy()).any(axis=0)
        limits = np.empty((2, len(values)))
        for at, (name, value) in enumerate(values.items()):
            scale, value = _SCALES[str(name)], np.array(value)
            if not rests_on_bound[at]:
                limits[:, at] = scale.limits(value, errors[at], critical)
            elif errors[at]:
                limits[:, at] = profile_limits(value, critical * errors[at], ends[:, at], scale)
            else:
                limits[:, at] = min(value, *ends[:, at]), max(value, *ends[:, at])
        return limits, rests_on_bound

    def _report(self, alpha: float) -> Report:
        report, settings = super()._report(alpha), self._spec.settings
        labels, registry = settings.labels, settings.registry
        report.left["Duration (years)"] = f"{settings.duration:g}"
        report.left["Death rates from"] = "deaths by stage" if registry is None else "registry"
        report.tables.append(("Estimates", estimate_table(self.estimates(alpha), alpha)))
        report.notes += [
            f"Control arm: {labels.control}. Screened arm: {labels.screen}.",
            f"Early stages: {', '.join(labels.early)}. Late stages: {', '.join(labels.late)}.",
        ]
        if labels.unknown:
            report.notes.append(f"Counted as unknown stage: {', '.join(labels.unknown)}.")
        for group, pooled in (registry or {}).items():
            report.notes.append(
                f"Registry, {group} ({', '.join(pooled.stages)}): survival "
                f"{pooled.survival:.4f} at {pooled.interval:g} years, taken as known."
            )
        if infinite := [self.model.exog_names[at] for at in self._fit.infinite]:
            report.notes.append(
                f"An empty count makes {listing(infinite)} infinite, with exact limits and no "
                "standard error. The intervals of the estimates allow for those limits."
            )
        report.notes.append(_CAUTION)
        return report


def _checked_observed(observed: ArrayLike) -> Array:
    values = np.ravel(observed).astype(float)
    is_interval = len(values) == 3 and values[1] <= values[0] <= values[2]
    if not ((len(values) == 1 or is_interval) and np.all(np.isfinite(values) & (values <= 1))):
        raise ValueError(
            "observed must be the mortality reduction as a proportion, alone or before its lower "
            "and upper limits, as in (0.21, 0.09, 0.32)."
        )
    return values


def _point(ax: Axes, x: float, values: Array, label: str, **style: Any) -> None:
    """An estimate, with a bar if its limits follow it."""
    bar = abs(values[1:] - values[0])[:, None] if len(values) > 1 else None
    ax.errorbar([x], values[:1], bar, linestyle="none", label=label, **style)


class StageShift(FromFormula, BaseModel[StageShiftResults]):  # type: ignore[misc]
    r"""The fall in cancer mortality that a trial's fall in late-stage incidence predicts.

    The model is that of Owens, Gulati and Etzioni. With incidence :math:`\lambda_d` and a death
    rate :math:`\lambda` after diagnosis, the risk of dying of the cancer within the trial is

    .. math:: r(\lambda) = 1 - \frac{\lambda e^{-\lambda_d T} - \lambda_d e^{-\lambda T}}
                                    {\lambda - \lambda_d}

    If a share :math:`p` of cases are late, and screening lowers their incidence by :math:`\alpha`,
    mortality falls by :math:`\rho \alpha`, where :math:`\rho = p (r_1 - r_0) / (p r_1 + (1 - p)
    r_0)` compares late with early cases. Cases are Poisson and deaths binomial, so the estimates
    have a closed form, and `fit` needs no optimiser.

    The authors found that the prediction did not consistently match trials' observed mortality.

    A case fatality `f` at the incidence `i` gives the death rate that solves
    ``r = f (1 - exp(-i T))``. With `deaths` by stage, the early and the late cases of the control
    arm each give their own. With a `registry`, its survival is averaged over the early and over the
    late stages, by cases. The two constant rates that result are scaled by one factor, so that
    their mixture has the same survival at `T` as the trial's overall death rate gives.

    Parameters
    ----------
    endog : array_like
        The numbers of cases. `from_formula` is the usual way in.
    exog : array_like
        The arm and the stage, as two columns. Rows of the same arm and stage are added.
    {keywords}

    References
    ----------
    Owens, Gulati and Etzioni (2022). Stage shift as an endpoint in cancer screening trials:
    implications for evaluating multicancer early detection tests. Cancer Epidemiology, Biomarkers
    and Prevention 31, 1298-1304.

    Examples
    --------
    >>> import sm_excess as sx
    >>> trial = {
    ...     "arm": ["control", "control", "screen", "screen"],
    ...     "stage": ["early", "late", "early", "late"],
    ...     "cases": [300, 200, 400, 150],
    ...     "deaths": [30, 140, 35, 100],
    ... }
    >>> res = sx.StageShift.from_formula(
    ...     "cases ~ arm + stage", trial, control="control", early=["early"], late=["late"],
    ...     person_years={"control": 5e5, "screen": 5e5}, duration=10, deaths="deaths",
    ... ).fit()
    >>> res.estimates().loc["mortality_reduction"].round(2).tolist()
    [0.18, 0.06, 0.05, 0.29]
    """

    _keywords_class = StageShiftKeywords
    _spec: Specification[StageShiftSettings]
    results_class = StageShiftResults
    _cov_types = ("nonrobust",)

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood of the counts."""
        return float(self.loglikeobs(params).sum())

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Each count's share of `loglike`. There are as many counts as parameters."""
        return self._counts.log_probabilities(self._as_params(params))

    def score(self, params: ArrayLike) -> Array:
        """The gradient of `loglike`."""
        return self.score_obs(params).sum(axis=0)

    def score_obs(self, params: ArrayLike) -> Array:  # type: ignore[override]
        """Each count's share of `score`, as (counts, parameters)."""
        mean, _ = self._counts.moments(self._as_params(params))
        return (self._counts.design * (self._counts.count - mean)).T

    def hessian(self, params: ArrayLike) -> Array:
        """The second derivatives of `loglike`."""
        _, variance = self._counts.moments(self._as_params(params))
        return -(self._counts.design * variance) @ self._counts.design.T

    @quietly
    def predict(self, params: ArrayLike) -> pd.Series:  # type: ignore[override]
        """The quantities of the results' `estimates`, at any parameters."""
        named = dict(zip(self.exog_names, self._as_params(params), strict=True))
        duration, registry = self._spec.settings.duration, self._spec.settings.registry
        # A rate without a parameter is 0.
        incidence = {
            group: np.exp(named.get(f"log_incidence_{group}", -np.inf))
            for group in (*GROUPS, "unknown")
        }
        total = sum(incidence.values())
        if registry is None:
            fatality = special.expit([named.get(f"logit_fatality_{g}", -np.inf) for g in GROUPS])
            rates = [incidence[group] * duration for group in GROUPS]
            early, late = map(implied_hazard, rates, fatality)
        else:
            fatality = special.expit(named["logit_fatality"])
            early, late = _calibrated(registry, total * duration, fatality)
        share, shift = incidence["late"] / total, -np.expm1(named["log_late_ratio"])
        factor = float(multiplier(total * duration, early, late, share))
        estimates = {"incidence": total, "late_fraction": share, "late_reduction": shift}
        estimates |= {"hazard_early": early / duration, "hazard_late": late / duration}
        return pd.Series(estimates | {"multiplier": factor, "mortality_reduction": factor * shift})

    def _build(self, source: Source) -> None:
        given: StageShiftKeywords = self._keywords
        table = trial_table(source, given.deaths if given.registry is None else None)
        duration = positive_number("duration", given.duration)
        counts, labels = trial_counts(table, given)
        registry = None if given.registry is None else pooled_registry(given)
        settings = StageShiftSettings(labels, duration, counts, registry)
        response, totals = Response(source.response_name), Totals(int(table["cases"].sum()))
        self._assemble(Specification(source.formula, response, settings, totals), None)
        # Refuses, before any fit, a fatality that the registry's rates cannot be scaled to.
        self.predict(counts.estimate())

    @property
    def _counts(self) -> Counts:
        return self._spec.settings.counts

    def _parameter_names(self) -> list[str]:
        return list(self._counts.names)

    def _endog_and_exog(self) -> tuple[Array, Array]:
        return self._counts.count, self._counts.design.T

    def _estimate(self, search: Search) -> Estimate:
        counts = self._counts
        params = counts.inside_bounds().estimate()
        # The counts' own log rates and logits are independent, with these variances.
        variances = np.where(counts.is_at_bound, 0, 1 / counts.moments(params)[1])
        cov_root = np.linalg.inv(counts.design.T) * np.sqrt(variances)
        infinite = np.flatnonzero(counts.is_at_bound).tolist()
        return Estimate(Fit(params, cov_root, self.loglike(params), infinite=infinite))

    def _replicate(
        self, search: Search, clusters: Codes | None, rng: np.random.Generator
    ) -> Array | None:
        return self._counts.redrawn(rng).estimate()


def _calibrated(registry: dict[str, PooledStages], incidence: float, fatality: float) -> Array:
    """The registry's two cumulative hazards, scaled to the trial's `fatality`."""
    pooled = [registry[group] for group in GROUPS]
    hazards = np.array([0.0 - np.log(stages.survival) / stages.interval for stages in pooled])
    cases = np.array([stages.cases for stages in pooled])
    shares = cases / cases.sum()
    overall = implied_hazard(incidence, fatality)
    if np.exp(-overall) <= shares[hazards == 0].sum() > 0:
        raise ValueError(
            f"No death rates can produce the trial's fatality of {fatality:.3g}: in the "
            "registry, no early case dies, and there are too few late ones."
        )
    return calibrated_hazards(hazards, shares, overall)
