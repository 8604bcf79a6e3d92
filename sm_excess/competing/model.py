"""What the regressions on the cumulative incidence share, as a statsmodels model."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sm_excess.competing.equations import HazardEquations
from sm_excess.competing.predictor import IncidencePredictor
from sm_excess.competing.problem import Problem
from sm_excess.competing.results import IncidenceResults
from sm_excess.competing.settings import IncidenceSettings
from sm_excess.core.regression import RegressionModel
from sm_excess.data.rows import Rows
from sm_excess.estimation.fit import Estimate, Fit, Maximum, infinite_estimate
from sm_excess.estimation.search import Search
from sm_excess.exceptions import FitWarning
from sm_excess.numerics.arrays import Array, Codes, quietly


class IncidenceModel(RegressionModel[IncidenceSettings, IncidenceResults, IncidencePredictor]):
    """A model for one cause's cumulative incidence, with a step baseline in each stratum."""

    results_class = IncidenceResults
    _problem_class: ClassVar[type[Problem]]

    @quietly
    def loglike(self, params: ArrayLike) -> float:
        """The pseudo log-likelihood; NaN for a model that has none."""
        return float(self._equations_at(params)[0].log_likelihoods().sum())

    @quietly
    def loglikeobs(self, params: ArrayLike) -> Array:
        """Each row's share of `loglike`, which is 0 unless it has the event."""
        sets, shares = self._problem.sets, np.zeros(len(self._rows))
        shares[sets.events] = self._equations_at(params)[0].log_likelihoods()
        return sets.unsorted(shares)

    @quietly
    def score(self, params: ArrayLike) -> Array:
        """The estimating function: the gradient of `loglike`, where there is one."""
        equations, design = self._equations_at(params)
        return equations.linearised(design)[0] @ self._problem.whitening.to_working

    @quietly
    def hessian(self, params: ArrayLike) -> Array:
        """The derivatives of `score`, with one row for each of its elements."""
        equations, design = self._equations_at(params)
        to_working = self._problem.whitening.to_working
        return to_working.T @ equations.linearised(design)[1] @ to_working

    @quietly
    def score_obs(self, params: ArrayLike) -> Array:  # type: ignore[override]
        """Each row's share of `score`, with its effect on the censoring weights."""
        return self._problem.scores(self._working(params)).T @ self._problem.whitening.to_working

    @cached_property
    def _problem(self) -> Problem:
        return self._problem_class(self._rows, self.exog_names)

    def _working(self, params: ArrayLike) -> Array:
        return self._problem.whitening.to_working @ self._as_params(params)

    def _equations_at(self, params: ArrayLike) -> tuple[HazardEquations, Array]:
        return self._problem.at(self._working(params))

    def _parameter_names(self) -> list[str]:
        return self._spec.designs["main"].names

    def _refuse_collinear(self) -> None:
        self._problem = self._problem_class(self._rows, self.exog_names)

    def _estimate_at(self, maximum: Maximum, scores: Callable[[], Array]) -> Estimate:
        fit, found = maximum.fit(self._problem.whitening), list[FitWarning]()
        if fit.infinite:
            found.append(infinite_estimate([self.exog_names[at] for at in fit.infinite]))
        return Estimate(fit, found, maximum.inverse_root, scores)

    def _refit(self, rows: Rows, search: Search) -> Array | None:
        problem = self._problem_class(rows, self.exog_names)
        optimum = problem.solve(search)
        return problem.whitening.to_public @ optimum.point if optimum.is_clean else None

    def _predictor(self, fit: Fit, clusters: Codes | None) -> IncidencePredictor:
        problem = None if self._sample is None else self._problem
        link = self._problem_class.link
        return IncidencePredictor(self._spec, self._sample, link, problem, fit, clusters)
