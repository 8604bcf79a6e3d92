"""Putting the layers together: from a family and rows to the estimate."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.estimation.censored import CensoredLikelihood, Likelihood
from sm_excess.estimation.coordinates import Coordinates
from sm_excess.estimation.frailty import FrailtyLikelihood
from sm_excess.estimation.frailty_distributions import Frailty
from sm_excess.estimation.penalized import Smoothed, fit_penalised
from sm_excess.estimation.search import Search, default_starts, find_maximum, likeliest_first
from sm_excess.hazards.predictors import Penalty
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.newton import Curvature

_START_VARIANCES = (0.1, 1.0)
# In log-likelihood units: above the first the default rule is refined, above the second it warns.
_QUADRATURE_GOAL, QUADRATURE_LIMIT = 1e-4, 0.01
_MOST_NODES = 400
_MOST_POINTS = 120


@dataclass(frozen=True)
class Layers:
    """What lies over the censored likelihood. `smoothing` is a criterion or fixed parameters."""

    penalties: list[Penalty]
    smoothing: str | Array
    frailty: Frailty | None
    quad_points: int | None
    recurrent: bool

    def likelihood(
        self, coordinates: Coordinates, rows: Rows, points: int | None = None
    ) -> Likelihood:
        """The likelihood without its penalties."""
        rows = self.normalised(rows)
        if self.frailty is None:
            return CensoredLikelihood(coordinates, rows)
        points = points or self.quad_points or self.frailty.default_points
        return FrailtyLikelihood(coordinates, rows, self.frailty, points, self.recurrent)

    def normalised(self, rows: Rows) -> Rows:
        """A penalty or a prior is weighed against the data, so sampling weights must average 1."""
        if "weights" not in rows or not (self.penalties or self.frailty):
            return rows
        return rows.replace(weights=rows["weights"] * rows.total() / rows.total(rows["weights"]))


@dataclass(frozen=True)
class Estimate:
    """`without_effect` is the fit with no random effect, where the model has one."""

    likelihood: Likelihood
    fit: Smoothed
    without_effect: Smoothed | None = None
    quadrature_error: float = 0.0


def estimate(coordinates: Coordinates, rows: Rows, layers: Layers, search: Search) -> Estimate:
    plain = CensoredLikelihood(coordinates, layers.normalised(rows))
    frailty = layers.frailty
    if frailty is None:
        return Estimate(plain, _fit(plain, rows, layers, default_starts(plain), search))

    without_effect = _fit(plain, rows, layers, default_starts(plain), Search())
    slope_values = rows["design:slope"][0] if "design:slope" in rows else None
    starts = [
        np.concatenate([without_effect.optimum.point, frailty.start(variance, slope_values)])
        for variance in _START_VARIANCES
    ]
    likelihood, error = layers.likelihood(coordinates, rows), np.inf
    starts = likeliest_first(likelihood, starts)
    while True:
        assert isinstance(likelihood, FrailtyLikelihood)
        found = _fit_adaptively(likelihood, rows, layers, starts, search)
        points = 2 * likelihood.points + 1 if frailty.dimensions == 1 else likelihood.points + 6
        finer = layers.likelihood(coordinates, rows, points)
        earlier, error = (
            error,
            abs(finer.evaluate(found.optimum.point, 0).value - found.optimum.at.value),
        )
        is_finest = likelihood.points > _MOST_POINTS or points**frailty.dimensions > _MOST_NODES
        is_worthwhile = _QUADRATURE_GOAL < error < earlier / 2 and found.optimum.converged
        if layers.quad_points or is_finest or not is_worthwhile:
            return Estimate(likelihood, found, without_effect, error)
        likelihood, starts, search = finer, [found.optimum.point], replace(search, start=None)


def _fit(
    likelihood: Likelihood, rows: Rows, layers: Layers, starts: Iterable[Array], search: Search
) -> Smoothed:
    if search.start is not None:
        starts = [likelihood.whitening.to_working @ search.start]
    if layers.penalties:
        few = list(islice(starts, 3))
        return fit_penalised(
            likelihood, layers.penalties, few, search, layers.smoothing, rows.total()
        )
    optimum = find_maximum(likelihood, starts, search)
    inverse_root = Curvature(optimum.at.hessian, likelihood.scale).inverse_root
    return Smoothed(optimum, inverse_root, np.empty(0), np.empty(0))


def _fit_adaptively(
    likelihood: FrailtyLikelihood, rows: Rows, layers: Layers, starts: list[Array], search: Search
) -> Smoothed:
    """A coarse rule's value and score disagree, and the search stalls; it ends on held nodes."""
    found = _fit(likelihood, rows, layers, starts, search)
    if found.optimum.converged or search.was_cut_short(found.optimum):
        return found
    for _ in range(2):
        likelihood.hold_nodes(found.optimum.point)
        found = _fit(
            likelihood, rows, layers, [found.optimum.point], Search(maxiter=search.maxiter)
        )
    likelihood.hold_nodes(found.optimum.point)
    at = replace(found.optimum.at, value=likelihood.evaluate(found.optimum.point, 0).value)
    return replace(found, optimum=replace(found.optimum, at=at))
