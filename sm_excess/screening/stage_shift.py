"""The mortality reduction that a screening trial's stage shift predicts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_excess.core.model import BaseModel
from sm_excess.core.records import Solution, Specification
from sm_excess.core.regression import as_source
from sm_excess.data.rows import Rows
from sm_excess.data.source import FromFormula
from sm_excess.estimation.search import Search
from sm_excess.messages import warn
from sm_excess.numerics.arrays import Array
from sm_excess.screening import counts
from sm_excess.screening.natural_history import calibrated_hazards, implied_hazard, multiplier
from sm_excess.screening.results import StageShiftResults
from sm_excess.screening.trial import GROUPS, Trial, pooled_registry, positive_number


class StageShift(FromFormula, BaseModel):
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

    Parameters
    ----------
    endog, exog : array_like
        The numbers of cases; the arm and the stage, as two columns. `from_formula` is the usual
        way in. Rows of the same arm and stage are added.
    control
        The label of the arm without screening.
    early, late : list
        The labels of the stages. Any others count as unknown.
    person_years : dict
        Each arm's, by its label.
    duration : float
        The trial's length :math:`T`, in years.
    deaths : per-row or int
        The cancer deaths among each row's cases; or, with `registry`, the control arm's total.
    registry : DataFrame, optional
        Survival by stage, as from `read_seerstat`: `stage`, `cases`, `survival`, `interval`.
    registry_early, registry_late : list, optional
        The registry's labels, if they are not the trial's.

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

    results_class = StageShiftResults
    _cov_types = ("nonrobust",)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        control: Any,
        early: Any,
        late: Any,
        person_years: Mapping[Any, float],
        duration: float,
        deaths: Any,
        registry: pd.DataFrame | None = None,
        registry_early: Any = None,
        registry_late: Any = None,
    ) -> None:
        is_total = not isinstance(deaths, str) and np.ndim(deaths) == 0
        has_labels = registry_early is not None or registry_late is not None
        if deaths is None or is_total != (registry is not None) or (has_labels and not is_total):
            raise ValueError(
                "Give either deaths by stage, as a column, or the control arm's total deaths, as a "
                "number, together with registry=."
            )
        source = as_source(endog, exog)
        trial = Trial.of(source, control, early, late, person_years, None if is_total else deaths)
        settings: dict[str, Any] = {
            "labels": trial.labels,
            "duration": positive_number("duration", duration),
            "counts": counts.of_trial(trial, deaths if is_total else None),
            "registry": None,
        }
        if is_total:
            settings["registry"] = pooled_registry(
                registry,
                early if registry_early is None else registry_early,
                late if registry_late is None else registry_late,
            )
        notes = []
        if not is_total and "logit_fatality_early" not in settings["counts"]:
            notes.append(
                "No early case died in the control arm, so hazard_early is held at 0, and the "
                "intervals are too narrow."
            )
            warn(notes[0])
        totals: dict[str, float] = {"nobs": int(trial.cases.sum())}
        spec = Specification(source.response_name, source.text, settings, totals, notes)
        self._assemble(spec, counts.as_rows(settings["counts"]))
        # Refuses, before any fit, a fatality that the registry's rates cannot be scaled to.
        self.predict(counts.estimate(self._rows, self._design))

    def loglike(self, params: Any) -> float:
        """The log-likelihood of the counts."""
        return float(self.loglikeobs(params).sum())

    def loglikeobs(self, params: Any) -> Array:
        """Each count's share of `loglike`. There are as many counts as parameters."""
        return counts.log_probabilities(self._rows, self._predictors(params))

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`."""
        return self.score_obs(params).sum(axis=0)

    def score_obs(self, params: Any) -> Array:
        """Each count's share of `score`, as (counts, parameters)."""
        mean, _ = counts.moments(self._rows, self._predictors(params))
        return (self._design * (self._rows["count"] - mean)).T

    def hessian(self, params: Any) -> Array:
        """The second derivatives of `loglike`."""
        _, variance = counts.moments(self._rows, self._predictors(params))
        return -(self._design * variance) @ self._design.T

    def predict(self, params: Any) -> pd.Series:
        """The quantities of the results' `estimates`, at any parameters."""
        named = dict(zip(self.exog_names, self._as_params(params), strict=True))
        duration = self._spec.settings["duration"]
        # A count of 0 has no parameter: its rate is 0.
        incidence = {
            group: np.exp(named.get(f"log_incidence_{group}", -np.inf))
            for group in (*GROUPS, "unknown")
        }
        total = sum(incidence.values())
        if self._spec.settings["registry"] is None:
            early, late = (
                implied_hazard(
                    incidence[group] * duration,
                    special.expit(named.get(f"logit_fatality_{group}", -np.inf)),
                )
                for group in GROUPS
            )
        else:
            early, late = self._calibrated(total * duration, special.expit(named["logit_fatality"]))
        share, shift = incidence["late"] / total, -np.expm1(named["log_late_ratio"])
        factor = float(multiplier(total * duration, early, late, share))
        estimates = {"incidence": total, "late_fraction": share, "late_reduction": shift}
        estimates |= {"hazard_early": early / duration, "hazard_late": late / duration}
        return pd.Series(estimates | {"multiplier": factor, "mortality_reduction": factor * shift})

    def _calibrated(self, incidence: float, fatality: float) -> Array:
        """The registry's two cumulative hazards, scaled to the trial's `fatality`."""
        survival, interval, cases = (
            np.array([self._spec.settings["registry"][group][key] for group in GROUPS])
            for key in ("survival", "interval", "cases")
        )
        hazards, shares = 0.0 - np.log(survival) / interval, cases / cases.sum()
        overall = implied_hazard(incidence, fatality)
        if np.exp(-overall) <= shares[hazards == 0].sum() > 0:
            raise ValueError(
                f"No death rates can produce the trial's fatality of {fatality:.3g}: in the "
                "registry, no early case dies, and there are too few late ones."
            )
        return calibrated_hazards(hazards, shares, overall)

    def _set_up(self) -> list[str]:
        names = list(self._spec.settings["counts"])
        self._design = counts.design(names)
        return names

    def _endog_and_exog(self, rows: Rows) -> tuple[Array, Array]:
        return rows["count"], self._design.T

    def _predictors(self, params: Any) -> Array:
        return self._as_params(params) @ self._design

    def _estimate(self, search: Search) -> Solution:
        params = counts.estimate(self._rows, self._design)
        _, variance = counts.moments(self._rows, params @ self._design)
        # The counts' own log rates and logits are the working coordinates: they are independent.
        to_public, root = np.linalg.inv(self._design.T), np.diag(variance**-0.5)
        no_residuals = np.zeros_like(root)
        return Solution(
            params, self.loglike(params), True, 0, to_public, root, lambda: no_residuals
        )

    def _resample(self, clusters: Array | None, rng: np.random.Generator) -> Rows:
        return counts.redrawn(self._rows, self.exog_names, rng)

    def _refit(self, rows: Rows, search: Search) -> Array | None:
        params = counts.estimate(rows, self._design)
        return params if np.isfinite(params).all() else None
