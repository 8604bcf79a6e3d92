"""The model class that turns a hazard family into a statsmodels model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.core.model import FitKeywords
from sm_excess.core.regression import RegressionModel
from sm_excess.data.cohort import cohort, single_cause_rows
from sm_excess.data.design import Design
from sm_excess.data.formula import Formula
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection, select_rows
from sm_excess.data.source import Source
from sm_excess.data.specification import Sample, Specification, require_sample, specification_of
from sm_excess.estimation.covariance import Units
from sm_excess.estimation.fit import CovType, Estimate, Fit
from sm_excess.estimation.frailty import FrailtyLikelihood
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.estimation.likelihood import CensoredLikelihood, Coordinates, Likelihood
from sm_excess.estimation.penalized import PenalizedLikelihood, SmoothingUncertainty, corrected
from sm_excess.estimation.search import Search
from sm_excess.hazards.family import (
    Constant,
    Covariates,
    Family,
    HazardFamily,
    LinearPredictor,
    OwnFamily,
    Penalty,
)
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array, Codes
from sm_excess.parametric.diagnostics import diagnose
from sm_excess.parametric.fitting import Cohort, fit_hazard_model, with_unit_weights
from sm_excess.parametric.keywords import ParametricKeywords, ParametricSettings, with_clusters
from sm_excess.parametric.part import ParametricPart
from sm_excess.parametric.random_effects import (
    as_clusters,
    column_of,
    effects_root,
    integrated_term,
    poorly_approximated,
    predictor_with_levels,
    prior_spread,
    refuse_poor_terms,
    with_exact_term,
    with_few_clusters,
    with_levels_of,
    without_small_levels,
    without_term,
)
from sm_excess.parametric.results import ParametricResults
from sm_excess.parametric.summed import SummedCohort, summed_model
from sm_excess.parametric.summed_averages import summed_estimates
from sm_excess.population.expected import with_background
from sm_excess.prediction.hazard_predictor import HazardPredictor


class ParametricModel(RegressionModel[ParametricResults]):
    """The base of the parametric models. To fit a hazard of your own, subclass it.

    Each row adds ``d log(a b + h(t)) - H(t) + H(entry) - a B`` to the log-likelihood, where `h`
    is the model's (excess) hazard, `b` the population's at exit, `B` its integral, and `a` a
    factor that is usually 1. In a subclass, set `family_class` to a `HazardFamily`.

    Parameters
    ----------
    {arrays}
    {keywords}

    References
    ----------
    Estève, Benhamou, Croasdale and Raymond (1990). Relative survival and the estimation of net
    survival: elements for further discussion. Statistics in Medicine 9, 529-538.
    """

    results_class = ParametricResults
    _keywords_class = ParametricKeywords
    _keywords: ParametricKeywords
    _spec: Specification[ParametricSettings]
    #: For a model of your own: its family.
    family_class: ClassVar[type[HazardFamily]]
    _across, _part = summed_model, ParametricPart
    #: The cohort, if its rows are at sites or in partitions.
    _summed: SummedCohort | None = None

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood, without any penalty."""
        return self._likelihood.evaluate(self._working(params), 0).value

    def score(self, params: ArrayLike) -> Array:
        """The gradient of `loglike`."""
        gradient = self._likelihood.evaluate(self._working(params), 1).gradient
        return gradient @ self._likelihood.whitening.to_working

    def hessian(self, params: ArrayLike) -> Array:
        """The second derivatives of `loglike`."""
        hessian = self._likelihood.evaluate(self._working(params), 2).hessian
        to_working = self._likelihood.whitening.to_working
        return to_working.T @ hessian @ to_working

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Each row's share of `loglike`. A cluster with a random effect shares its own evenly."""
        return self._likelihood.per_row(self._working(params), 0).value

    def score_obs(self, params: ArrayLike) -> Array:  # type: ignore[override]
        """Each row's share of `score`, as (rows, parameters)."""
        scores = self._likelihood.per_row(self._working(params), 1).jacobian()
        return scores.T @ self._likelihood.whitening.to_working

    # A model says what it is by overriding the next three methods.

    def _formulas(self, right_side: Formula) -> dict[str, Formula]:
        """Each formula, by the key of its design."""
        keywords, formulas = self._keywords, {"main": right_side}
        if keywords.bhazard_formula is not None:
            formulas["bhazard"] = Formula.parse(keywords.bhazard_formula, "bhazard_formula")
        return formulas if keywords.slope is None else formulas | {"slope": keywords.slope}

    def _family(self, designs: Mapping[str, Design]) -> Family:
        """The hazard, over the learned formulas."""
        if not hasattr(self, "family_class"):
            raise TypeError(
                "A subclass of ParametricModel must set family_class to a HazardFamily."
            )
        return OwnFamily(self.family_class, Covariates("main", designs["main"]))

    def _facts(self) -> dict[str, str]:
        """What the summary says about the hazard."""
        return {"Baseline": self.family_class.__name__}

    @property
    def _is_additive(self) -> bool:
        """Whether effects add to the hazard. A normal one then has no exact integral."""
        return False

    def _specify(
        self, source: Source, like: Specification[Any] | None = None
    ) -> tuple[Specification[ParametricSettings], Sample]:
        keywords, term = self._keywords, None
        if keywords.groups is None and keywords.sp is None and not self._is_additive:
            term = integrated_term(source, like)
        if term is not None:
            source, keywords = without_term(source, term), replace(keywords, groups=column_of(term))
        formulas = self._formulas(source.right_side)
        selection = select_rows(source, keywords, formulas, like.designs if like else None)
        rows, notes = cohort(selection, single_cause_rows(selection), has_steps=False)
        return self._specify_for(selection, rows, notes, like, term)

    def _specify_for(
        self,
        selection: Selection,
        rows: Rows,
        notes: list[str],
        like: Specification[Any] | None,
        term: str | None = None,
    ) -> tuple[Specification[ParametricSettings], Sample]:
        """The rest of `_specify`, once the rows are selected and their follow-up is checked."""
        keywords, options = self._keywords, self._options if self._options.names() else None
        rows, background = with_background(
            rows, selection, keywords.population, keywords.scale_bhazard
        )
        rows, random_effect, labels = with_clusters(rows, selection, keywords, term)
        settings = ParametricSettings(options, background, keywords.smoothing, random_effect)
        spec = specification_of(selection, rows, settings, notes)
        return spec, Sample.of(rows, selection, labels)

    def _assemble(self, spec: Specification[ParametricSettings], sample: Sample | None) -> None:
        self._options = spec.settings.options
        super()._assemble(spec, sample)

    @cached_property
    def _hazard_model(self) -> HazardModel:
        settings, designs = self._spec.settings, self._spec.designs
        background: LinearPredictor | None = None
        if "bhazard" in designs:
            background = Covariates("bhazard", designs["bhazard"], "bhazard_")
        elif settings.background.is_scaled:
            background = Constant("log_bhazard_scale")
        frailty = None if settings.random_effect is None else settings.random_effect.frailty
        model = HazardModel(self._family(designs), background, frailty)

        sp, labels = settings.smoothing.sp, model.layout.penalty_labels
        if sp is not None and not labels:
            raise ValueError(
                "sp needs something to smooth: penalized=True, or a term such as s(x)."
            )
        if sp is not None and len(sp) not in (1, len(labels)):
            raise ValueError(f"sp must be one number, or one for each of {listing(labels, 12)}.")
        return model

    @cached_property
    def _cohort(self) -> Cohort:
        sample = require_sample(self._sample)
        coordinates = Coordinates(self._hazard_model, sample.rows)
        return Cohort(coordinates, sample.rows, self._spec.settings, sample.group_labels)

    @cached_property
    def _likelihood(self) -> CensoredLikelihood | FrailtyLikelihood:
        return self._cohort.likelihood()

    def _working(self, params: ArrayLike) -> Array:
        """The parameters in the whitened coordinates that the likelihood takes."""
        return self._likelihood.whitening.to_working @ self._as_params(params)

    def _parameter_names(self) -> list[str]:
        return list(self._hazard_model.layout.names)

    def _refuse_collinear(self) -> None:
        # `Coordinates` whitens the designs, which raises the error if they are collinear.
        _ = self._cohort

    def _estimate(self, search: Search) -> Estimate:
        model, estimate = self._hazard_model, self._maximum(search)
        poor = poorly_approximated(self._spec, self._cohort.rows, model.layout, estimate.fit)
        approximate, exact = estimate, None
        if poor is not None and not self._is_additive:
            estimate = self._by_quadrature(approximate, *poor)
            exact = None if estimate is approximate else poor[0]
        if self._chooses_smoothing:
            refuse_poor_terms(model.layout, approximate.fit, exact)
        fit = with_few_clusters(estimate.fit, model, self._spec.settings.random_effect)
        estimate = replace(
            estimate, fit=fit, effects_root=effects_root(model.layout.penalties, fit)
        )
        return diagnose(estimate, self._cohort, self._spec.totals)

    def _maximum(self, search: Search) -> Estimate:
        estimate = fit_hazard_model(self._cohort, search)
        fit = estimate.fit
        if fit.smoothing is None or not self._spec.settings.smoothing.is_reml:
            return estimate
        errors = SmoothingUncertainty(fit, self._hazard_model).log_sp_se
        return replace(
            estimate, fit=replace(fit, smoothing=replace(fit.smoothing, log_sp_se=errors))
        )

    def _by_quadrature(self, approximate: Estimate, term: Penalty, name: str) -> Estimate:
        """The estimate with one ``ranef`` term integrated exactly, if that fit converges."""
        if self._summed is not None:
            raise ValueError(
                f"{name} has too few events in each level. Give those clusters as groups=."
            )
        rows = with_unit_weights(self._rows, self._hazard_model)
        sample = replace(require_sample(self._sample), rows=rows)
        laplace, layout = approximate.fit, self._hazard_model.layout
        variance = prior_spread(laplace, layout)[term.columns[0]] ** 2
        start = np.append(np.delete(laplace.params, term.columns), np.log(variance))
        exact = self._assembled(*as_clusters(self._spec, sample, name))._maximum(Search(start))
        if not exact.has_maximum:
            return approximate
        fit = with_exact_term(laplace, exact.fit, layout, term)
        fit = replace(fit, llf=self.loglike(fit.params))
        root = self._cohort.coordinates.whitening.to_working @ fit.cov_root
        return replace(approximate, fit=fit, inverse_root=root)

    @property
    def _cov_types(self) -> tuple[CovType, ...]:  # type: ignore[override]
        usual = super()._cov_types
        return ("corrected", *usual) if self._chooses_smoothing else (*usual, "corrected")

    @property
    def _has_recurrences(self) -> bool:
        if self._summed is None:
            return super()._has_recurrences
        given = self._summed.analysis.call._keywords
        return given.events_recur and given.groups is None and not self._spec.has_random_terms

    @property
    def _chooses_smoothing(self) -> bool:
        is_penalized = bool(self._hazard_model.layout.penalties)
        return is_penalized and self._spec.settings.smoothing.sp is None

    def _units(self, groups: object) -> Units:
        if self._summed is None or (groups is not None and self._spec.has_random_terms):
            return super()._units(groups)
        return Units()

    def _with_known_clusters(self, groups: object) -> ParametricModel:
        if self._summed is None:
            return super()._with_known_clusters(groups)
        model = self._assembled(self._spec, None)
        model._cohort = model._summed = self._summed.clustered_by(groups)
        return model

    def _with_covariance(self, estimate: Estimate, units: Units, asked: FitKeywords) -> Fit:
        units = units if self._summed is None else self._summed.units(estimate)
        if asked.cov_type != "corrected":
            return super()._with_covariance(estimate, units, asked)
        if not self._chooses_smoothing:
            raise ValueError(
                "cov_type='corrected' allows for the choice of smoothing parameters, so it needs "
                "a penalised term, and no fixed sp."
            )
        usual = super()._with_covariance(estimate, units, replace(asked, cov_type="nonrobust"))
        return corrected(usual, self._correction_root(estimate.fit))

    def _correction_root(self, fit: Fit) -> Array:
        """A root of what ``"corrected"`` adds, from a fit with the inverse information."""
        if not (self._chooses_smoothing and fit.converged):
            return np.empty((len(fit.params), 0))
        return SmoothingUncertainty(fit, self._hazard_model).correction_root(
            self._spec.settings.smoothing.is_reml, self._spec.is_weighted
        )

    def _spec_without_data(self) -> Specification[ParametricSettings]:
        spec = super()._spec_without_data()
        if self._sample is None:
            return spec
        designs = without_small_levels(spec.designs, self._spec.designs, self._sample)
        return replace(spec, designs=designs)

    def _refit(self, rows: Rows, search: Search) -> Array | None:
        cohort = Cohort(Coordinates(self._hazard_model, rows), rows, self._spec.settings)
        try:
            fit = fit_hazard_model(cohort, search).fit
        except ValueError:
            # The original estimates may be an impossible start for these rows.
            fit = fit_hazard_model(cohort, replace(search, start=None)).fit
        return fit.limiting_params

    def _objective(self, fit: Fit) -> Likelihood:
        if fit.smoothing is None:
            return self._likelihood
        penalized = PenalizedLikelihood(self._likelihood, self._hazard_model.layout)
        penalized.sp = fit.smoothing.sp
        if self._spec.has_random_terms:
            # The estimates were moved off the maximum, to the effects' posterior mean.
            penalized.tilt = -penalized.evaluate(
                penalized.whitening.to_working @ fit.params, 1
            ).gradient
        return penalized

    def _predictor(self, fit: Fit, clusters: Codes | None) -> HazardPredictor:
        background = self._spec.settings.background
        predictor = HazardPredictor(self._spec, self._sample, self._hazard_model, background, fit)
        summed = partial(summed_estimates, self._summed) if self._summed else None
        return replace(
            predictor, with_levels=partial(predictor_with_levels, self, fit), summed=summed
        )

    def _spec_with_levels(
        self, frames: Sequence[pd.DataFrame]
    ) -> Specification[ParametricSettings]:
        return with_levels_of(self._spec, frames)

    def _prior_spread(self, fit: Fit) -> Array:
        return prior_spread(fit, self._hazard_model.layout)

    def _results(self, fit: Fit, clusters: Codes | None = None) -> ParametricResults:
        if fit.frailty is not None and (self._sample or self._summed):
            # Make `loglike` use this fit's quadrature rule, so that it reproduces `llf`.
            self._likelihood = self._cohort.likelihood(fit.frailty.quad_points)
        return super()._results(fit, clusters)
