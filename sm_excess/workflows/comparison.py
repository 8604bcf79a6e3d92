"""A table of fitted models."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from sm_excess.core.results import BaseResults, likelihood_kind
from sm_excess.exceptions import ComparisonWarning
from sm_excess.messages import warn


def compare(results: Mapping[Hashable, BaseResults] | Sequence[BaseResults]) -> pd.DataFrame:
    """A table of fits to the same rows, with a warning if their likelihoods do not compare.

    They compare only for the same rows, response, weights and population rates. Where sampling
    weights differ only in their scale, they are all scaled to average 1.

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
    kinds = [likelihood_kind(fit) for fit in fits]
    for problem in dict.fromkeys(filter(None, map(kinds[0].mismatch, kinds[1:]))):
        warn(f"These likelihoods do not compare: {problem}", ComparisonWarning)
    if not all(fit.converged for fit in fits):
        warn("Some of these fits did not converge.", ComparisonWarning)

    llf, size = np.array([fit.llf for fit in fits]), np.array([fit.df_modelwc for fit in fits])
    scales = np.array([kind.weight_scale for kind in kinds])
    if not np.allclose(scales, scales[0], rtol=1e-9, atol=0):
        llf = llf / scales
    aic, bic = 2 * size - 2 * llf, np.log([fit.nobs for fit in fits]) * size - 2 * llf
    names = [fit.model.formula or type(fit.model).__name__ for fit in fits]
    numbered = [f"{number}: {name}" for number, name in enumerate(names, 1)]
    index = pd.Index(list(results) if isinstance(results, Mapping) else numbered)
    table = pd.DataFrame({"llf": llf, "k_params": size, "aic": aic, "bic": bic}, index)
    return table.assign(delta_aic=table["aic"] - table["aic"].min())
