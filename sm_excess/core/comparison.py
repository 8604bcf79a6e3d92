"""Comparing fitted models by their likelihoods."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sm_excess.messages import warn

# Totals that two fits to the same rows share.
_SAME_DATA = {"nobs": "observations", "events": "events", "person_time": "person-time"}


class HypothesisTest(NamedTuple):
    """The outcome of a chi-square test."""

    statistic: float
    pvalue: float
    df: float


def compare(results: Mapping[Any, Any] | Sequence[Any]) -> pd.DataFrame:
    """A table of fits to the same rows, with a warning if their likelihoods do not compare.

    Parameters
    ----------
    results : dict or list of results
        A dict's keys label the rows; a list's rows are labelled by formula.

    Returns
    -------
    DataFrame
        `llf`, `k_params` (effective, for a penalised fit), `aic`, `bic`, and `delta_aic`, the
        distance from the lowest AIC.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_gbsg()
    >>> model = "Surv(years, status) ~ hormon"
    >>> fits = {df: sx.RoystonParmar.from_formula(model, data, df=df).fit() for df in (1, 4)}
    >>> sx.compare(fits)["aic"].round(1).tolist()
    [1741.7, 1696.4]
    """
    fits = list(results.values() if isinstance(results, Mapping) else results)
    if not fits:
        raise ValueError("There are no results to compare.")
    labels = [
        f"{i + 1}: {fit.model.formula or type(fit.model).__name__}" for i, fit in enumerate(fits)
    ]
    for problem in dict.fromkeys(filter(None, (_mismatch(fits[0], other) for other in fits[1:]))):
        warn(f"These likelihoods do not compare: {problem}")
    if not all(fit.converged for fit in fits):
        warn("Some of these fits did not converge.")
    table = pd.DataFrame(
        [(fit.llf, fit.df_modelwc, fit.aic, fit.bic) for fit in fits],
        index=pd.Index(list(results)) if isinstance(results, Mapping) else labels,
        columns=["llf", "k_params", "aic", "bic"],
    )
    return table.assign(delta_aic=table["aic"] - table["aic"].min())


def likelihood_ratio_test(full: Any, restricted: Any) -> HypothesisTest:
    problem = _mismatch(full, restricted)
    if problem:
        raise ValueError(f"These likelihoods do not compare: {problem}")
    if full._likelihood_label != "Log-Likelihood" or not np.isfinite(full.llf):
        raise ValueError(
            "This fit has no true likelihood, so no likelihood-ratio test. Use wald_test."
        )
    df = full.df_modelwc - restricted.df_modelwc
    if df <= 0:
        raise ValueError(
            "The restricted model must have fewer parameters: call larger.compare_lr_test(smaller)."
        )
    if full.cov_type != "nonrobust":
        warn("A likelihood-ratio test ignores the robust covariance. Prefer wald_test.")
    if not (full.converged and restricted.converged):
        warn("One of these fits did not converge.")
    statistic = 2 * (full.llf - restricted.llf)
    if statistic < -1e-4:
        warn("The restricted model fits better, so it is not nested in this one.")
    at_boundary = full._variance_count() == restricted._variance_count() + 1
    return HypothesisTest(statistic, chi2_pvalue(statistic, df, at_boundary), df)


def chi2_pvalue(statistic: float, df: float, at_boundary: bool = False) -> float:
    """With a variance at its boundary, half the mass has one degree of freedom fewer."""
    if statistic <= (1e-6 if at_boundary else 0):
        return 1.0
    pvalue = special.chdtrc(df, statistic)
    if at_boundary:
        pvalue = (pvalue + (special.chdtrc(df - 1, statistic) if df > 1 else 0)) / 2
    return float(pvalue)


def _mismatch(one: Any, other: Any) -> str | None:
    kinds = one._likelihood_kind(), other._likelihood_kind()
    if kinds[0] != kinds[1]:
        return f"one {kinds[0]}, and the other {kinds[1]}."
    for key, label in _SAME_DATA.items():
        totals = [fit.model._spec.totals.get(key, 0) for fit in (one, other)]
        if not math.isclose(totals[0], totals[1], rel_tol=1e-9):
            return f"they are for different rows ({label}: {totals[0]:.10g} and {totals[1]:.10g})."
    # Rates that were rounded on their way through a file are still the same rates.
    rates = [fit.model._spec.totals.get("background", 0) for fit in (one, other)]
    if not math.isclose(rates[0], rates[1], rel_tol=1e-5):
        return "they use different population rates."
    return None
