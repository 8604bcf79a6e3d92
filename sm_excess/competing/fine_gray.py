"""Regression on one cause's cumulative incidence: `FineGray` and `LogitCIF`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_excess.competing.estimator import HazardEstimator, OddsEstimator
from sm_excess.competing.model import IncidenceModel
from sm_excess.competing.settings import IncidenceKeywords
from sm_excess.core.constructors import FromFormula
from sm_excess.estimation.fit import Estimate
from sm_excess.estimation.search import Search


class FineGray(IncidenceModel):
    r"""Fine and Gray's proportional subdistribution hazards, for competing risks.

    .. math:: F(t \mid x) = 1 - \exp\{-A(t) \exp(x'\beta)\}

    is the probability of the cause of interest by time `t`. A row with a competing event at `T`
    stays in the risk sets with the weight ``G(t-) / G(T-)``, where `G` is the Kaplan-Meier curve of
    censoring. `loglike` is the weighted Breslow partial likelihood, a pseudo-likelihood. The
    covariance is the sandwich, with the term for estimating `G`.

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

    from_formula = FromFormula(IncidenceKeywords)
    _estimator_class = HazardEstimator
    _cov_types = ("HC0", "HC1", "cluster", "nonrobust")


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

    from_formula = FromFormula(IncidenceKeywords)
    _estimator_class = OddsEstimator
    _cov_types = ("HC0", "HC1", "cluster")

    def _estimate(self, search: Search) -> Estimate:
        estimate = super()._estimate(search)
        return replace(estimate, fit=replace(estimate.fit, llf=np.nan))
