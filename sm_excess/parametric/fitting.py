"""Fitting a parametric model: the likelihood that its settings give, and its maximum."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.estimation.covariance import refitted_share
from sm_excess.estimation.fit import Estimate, FrailtyFit, Maximum, Posterior, Smoothing
from sm_excess.estimation.frailty import (
    TOLERATED_ERROR,
    FrailtyLikelihood,
    maximize_with_frailty,
    reml,
    to_posterior_mean,
)
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.estimation.likelihood import CensoredLikelihood, Coordinates
from sm_excess.estimation.penalized import Maximizer
from sm_excess.estimation.search import Search, default_starts
from sm_excess.estimation.valid_curves import TOLERATED_RISE, FittedCurves
from sm_excess.exceptions import FitWarning, QuadratureWarning
from sm_excess.hazards.cumulative import CumulativeFamily
from sm_excess.numerics.arrays import Array, Codes, Mask
from sm_excess.numerics.newton import Evaluation
from sm_excess.parametric.keywords import ParametricSettings
from sm_excess.population.expected import expected_deaths, expected_deaths_after

Clusters: TypeAlias = tuple[Posterior, list[object], Codes]


@dataclass(frozen=True)
class Cohort:
    """All that a fit reads of its patients. Across sites, each member is a sum over those."""

    coordinates: Coordinates
    rows: Rows
    settings: ParametricSettings
    group_labels: Sequence[object] = ()

    @property
    def nobs(self) -> float:
        return self.rows.total_of_people()

    @property
    def expected_deaths(self) -> float:
        return expected_deaths(self.rows)

    def likelihood(self, points: int | None = None) -> CensoredLikelihood | FrailtyLikelihood:
        """The log-likelihood without its penalties; a random effect's at `points` nodes."""
        plain, effect = self.without_effect(), self.settings.random_effect
        if effect is None:
            return plain
        points = points or effect.quad_points or effect.frailty.default_points
        return FrailtyLikelihood(
            self.coordinates, plain.rows, effect.frailty, points, effect.is_selected
        )

    def without_effect(self) -> CensoredLikelihood:
        coordinates = self.coordinates
        return CensoredLikelihood(coordinates, with_unit_weights(self.rows, coordinates.model))

    def starts(self, likelihood: CensoredLikelihood) -> Iterable[Array]:
        return default_starts(likelihood)

    @cached_property
    def curves(self) -> FittedCurves:
        population = self.settings.background.population
        return FittedCurves(self.coordinates.model, self.rows, population)

    def rise(self, params: Array) -> str | None:
        """How survival rises, in words, if it does so more than the family's `monotone` allows."""
        if self.curves.family.monotone is True:
            return "survival rises" if len(self.curves.broken(params)) else None
        rise = self.curves.largest_rise(params)
        return f"one row's survival rises by {rise}" if rise.size > TOLERATED_RISE else None

    def region(self, flaw: str) -> FittedCurves:
        """Where to search again, if the free maximum has a `flaw`."""
        return self.curves

    def clusters(self, likelihood: FrailtyLikelihood, point: Array) -> Clusters | None:
        """The posteriors, labels and sizes of a random effect's clusters, if they have labels."""
        if not self.group_labels:
            return None
        is_counted = None if self.rows.is_first is None else self.rows.is_first.astype(float)
        sizes = np.bincount(likelihood.groups, is_counted).astype(np.intp)
        return likelihood.posterior(point), list(self.group_labels), sizes

    def deaths_after(self, start: float, params: Array) -> Array:
        """The deaths, the expected deaths and the person-time after some time."""
        rows = self.rows
        span = np.maximum(rows.time - np.maximum(rows.start, start), 0)
        factor = self.coordinates.model.background_factor(rows, params)
        if rows.cum_bhazard is not None and not start:
            expected = expected_deaths(rows, factor)
        else:
            expected = expected_deaths_after(
                rows, start, self.settings.background.time_unit, factor
            )
        return np.array(
            [
                rows.total(rows.event & ((rows.time > start) | (not start))),
                expected,
                rows.total(span),
            ]
        )


def fit_hazard_model(cohort: Cohort, search: Search) -> Estimate:
    """The maximum of the (penalised) likelihood.

    If survival rises at the free maximum and the family is `monotone`, the search is repeated
    among the parameters at which it does not, with the same smoothing parameters.
    """
    family, smoothing = cohort.coordinates.family, cohort.settings.smoothing
    free = _maximize(cohort, smoothing, search)
    if not isinstance(family, CumulativeFamily) or not family.monotone or search.maxiter == 0:
        return free
    if not free.fit.converged and not (free.optimum and search.was_cut_short(free.optimum)):
        flaw = "The free search found no maximum."
    elif rise := cohort.rise(free.fit.params):
        flaw = f"At the free maximum {rise}."
    else:
        return free
    if free.fit.smoothing is not None and free.fit.converged:
        smoothing = replace(smoothing, sp=free.fit.smoothing.sp)
    curves = cohort.region(flaw)
    constrained = _maximize(cohort, smoothing, replace(search, region=curves))
    assert constrained.optimum is not None
    notes = [f"{flaw} {curves.describe(constrained.optimum.binding)}"]
    return replace(constrained, fit=replace(constrained.fit, notes=notes))


def _maximize(cohort: Cohort, smoothing: Smoothing, search: Search) -> Estimate:
    """One search. A model with a random effect starts from its fit without the effect."""
    model, effect = cohort.coordinates.model, cohort.settings.random_effect
    maximizer = Maximizer(model.layout, smoothing, cohort.nobs)
    likelihood = cohort.likelihood()
    if isinstance(likelihood, CensoredLikelihood):
        maximum = maximizer(likelihood, cohort.starts(likelihood), search)
        return _estimate(likelihood, to_posterior_mean(likelihood, maximum, model))

    plain = cohort.without_effect()
    without_effect = maximizer(plain, cohort.starts(plain), Search(region=search.region))
    refines = effect is not None and effect.quad_points is None
    likelihood, maximum, error = maximize_with_frailty(
        likelihood, without_effect, maximizer, search, refines
    )
    llf_without_effect, mode = without_effect.optimum.at.value, maximum
    maximum = to_posterior_mean(likelihood, mode, model)
    if model.layout.random_terms:
        # Without groups=, the ranef effects absorb its variation, so compare the fits by REML.
        gain = reml(likelihood, mode, model) - reml(plain, without_effect, model)
        llf_without_effect = maximum.optimum.at.value - gain
    estimate = _estimate(likelihood, maximum)

    # A variance at zero is an estimate like any other, not an infinite coefficient.
    unbounded, first_variance = estimate.fit.infinite, model.of_frailty.start
    fit = replace(estimate.fit, infinite=[at for at in unbounded if at < first_variance])
    fit = replace(fit, flat=fit.flat_directions * (np.arange(len(fit.params)) < first_variance))
    if clusters := cohort.clusters(likelihood, maximum.optimum.point):
        frailty = FrailtyFit(
            *clusters,
            quad_points=likelihood.points,
            llf_without_effect=llf_without_effect,
            at_boundary=[model.layout.names[at] for at in unbounded if at >= first_variance],
        )
        fit = replace(fit, frailty=frailty)
    warnings = [] if refines else _quadrature_warnings(likelihood.points, error)
    return replace(estimate, fit=fit, warnings=warnings)


def has_unit_weights(model: HazardModel) -> bool:
    """Whether sampling weights are scaled to average 1.

    With a penalty or a random effect, the estimates would otherwise depend on the weights' scale.
    """
    return bool(model.layout.penalties) or model.frailty is not None


def with_unit_weights(rows: Rows, model: HazardModel) -> Rows:
    if rows.weights is None or not has_unit_weights(model):
        return rows
    mean = rows.total_of_people(rows.weights) / rows.total_of_people()
    return replace(rows, weights=rows.weights / mean)


def _estimate(likelihood: CensoredLikelihood | FrailtyLikelihood, maximum: Maximum) -> Estimate:
    optimum, root = maximum.optimum, maximum.inverse_root

    def share(chosen: Mask) -> Evaluation:
        own = likelihood.of_rows(chosen).evaluate(optimum.point)
        if not (optimum.is_clean and own.is_finite) or len(optimum.binding) or chosen.all():
            return own
        return refitted_share(
            own, lambda: likelihood.of_rows(~chosen).evaluate, optimum.point, root, likelihood.scale
        )

    return Estimate(
        maximum.fit(likelihood.whitening),
        inverse_root=root,
        scores=lambda: likelihood.per_row(optimum.point, 1).jacobian(),
        optimum=optimum,
        share=share,
    )


def _quadrature_warnings(points: int, error: float) -> list[FitWarning]:
    if not error > TOLERATED_ERROR:
        return []
    message = (
        f"With {points} quadrature points the log-likelihood is off by about {error:.2g}. "
        "Raise quad_points, or leave it out."
    )
    return [QuadratureWarning(message)]
