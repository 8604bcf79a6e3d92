"""Regression on one cause's cumulative incidence: `FineGray` and `LogitCIF`."""

from __future__ import annotations

import numpy as np

from sm_excess.competing.problem import OddsProblem, Problem
from sm_excess.competing.regression import IncidenceModel
from sm_excess.core.records import Solution
from sm_excess.estimation.search import Search
from sm_excess.numerics.newton import Curvature


class FineGray(IncidenceModel):
    r"""Fine and Gray's proportional subdistribution hazards, for competing risks.

    .. math:: F(t \mid x) = 1 - \exp\{-\Lambda_0(t) \exp(x'\beta)\}

    is the probability of the cause of interest by time `t`. A row with a competing event at `T`
    stays in the risk sets with the weight ``G(t-) / G(T-)``, where `G` is the Kaplan-Meier curve of
    censoring. `loglike` is the weighted Breslow partial likelihood, a pseudo-likelihood. The
    covariance is the sandwich, with the term for estimating `G`.

    A per-row keyword is a column name or an array, and follows `subset` and dropped rows.

    Parameters
    ----------
    endog : array_like or Surv
        The exit times. `from_formula` is the usual way in.
    exog : array_like, optional
        The covariates. There is no intercept: a column of ones is dropped.
    status : per-row, optional
        How follow-up ended, as numbers or words, if the response does not say.
    entry : per-row, optional
        Delayed entry is refused: entry times must all be 0.
    cause : code
        The status of interest.
    censored : code or list of codes
        The status of censored rows. Every other code is a competing event.
    strata : per-row or list of columns, optional
        Each stratum has its own baseline.
    censoring_strata : per-row or list of columns, optional
        Each has its own `G`. Use them when censoring depends on covariates.
    admin_time : per-row, optional
        When each row would have been censored administratively, known even after an event. A row
        with a competing event stays in the risk sets until then.
    admin_code : code or list of codes, optional
        With `admin_time`, the status of the rows censored at that time. They are not events for
        `G`. It overrides `censored` when they are equal.
    freq_weights, weights : per-row, optional
        Repeats of a row; sampling weights. Both also weigh the estimate of `G`.
    offset : per-row, optional
        Added to the linear predictor.
    missing : {"drop", "raise"}
    zero_time : {"shift", "raise"} or float
        Events at time 0 move to half the smallest positive time, are refused, or move to this time.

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

    _problem_class = Problem
    _ratio = "subdistribution hazard ratio"
    _cov_types = ("HC0", "cluster", "nonrobust")

    def _estimate(self, search: Search) -> Solution:
        problem = self._problem
        optimum = problem.solve(search)
        root = Curvature(optimum.at.hessian, problem.sets.scale).inverse_root
        return self._solution(
            optimum, optimum.at.value, root, lambda: problem.scores(optimum.point)
        )


class LogitCIF(IncidenceModel):
    r"""Proportional odds for the cumulative incidence, for competing risks.

    .. math:: \frac{F(t \mid x)}{1 - F(t \mid x)} = A(t) \exp(x'\beta)

    so ``exp`` of a coefficient is the odds ratio of having had the cause of interest, at every
    time. On the weighted risk sets of `FineGray`, with sum `S0` and mean `E`, event `j` has
    ``p = 1 + exp(x'beta) A(t-)``; `A` jumps by ``p / S0``; and the estimate solves
    ``sum p (x - E) = 0``. There is no likelihood, so `llf` and `aic` are NaN. The covariance is
    the sandwich, with the terms for estimating `A` and the censoring weights.

    The parameters are those of `FineGray`.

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

    _problem_class = OddsProblem
    _ratio = "odds ratio"
    _cov_types = ("HC0", "cluster")

    def _estimate(self, search: Search) -> Solution:
        problem = self._problem
        optimum = problem.solve(search)
        # The Jacobian is not symmetric and so has no root: the scores come already solved.
        root = np.eye(len(optimum.point))
        return self._solution(
            optimum, np.nan, root, lambda: problem.unsort(problem.influence(optimum.point))
        )
