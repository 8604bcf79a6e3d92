"""A table of fitted models."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.core.regression import predictor_of
from sm_excess.core.results import BaseResults, likelihood_kind
from sm_excess.exceptions import ComparisonWarning
from sm_excess.messages import check_fraction, listing, warn, warning_once
from sm_excess.prediction.request import NewRows

Results = TypeVar("Results")
#: One quantity, several, or several with the times of each.
Quantities: TypeAlias = str | Sequence[str] | Mapping[str, Any]


def compare(
    results: Mapping[Any, BaseResults] | Sequence[BaseResults],
    which: Quantities | None = None,
    times: ArrayLike | None = None,
    *,
    exog: NewRows | None = None,
    alpha: float | None = None,
    **options: Any,
) -> pd.DataFrame:
    """A table of fits to the same rows, with their information criteria.

    Likelihoods compare only for the same rows, response, weights and population rates. Otherwise
    all the criteria are NaN, and a warning says why. A fit that did not converge has a line of NaN.

    Parameters
    ----------
    results : dict or list of results
        A dict's keys label the rows; a list's rows are labelled by formula.
    which : str, list or dict, optional
        Quantities of `get_prediction` to add as columns, each standardised over the rows. A dict
        gives each its own times, as in ``{"survival": [5, 10], "rmst": 40, "mean": None}``.
    times : array_like, optional
        The times of all the quantities. Without `which`, those of the model's default one.
    exog : DataFrame or dict, optional
        The rows to standardise over; by default the fitted ones.
    alpha : float, optional
        Add the predictions' limits, with the coverage ``1 - alpha``.
    **options
        For `get_prediction`, such as `at`, `reference` or `life_table`.

    Returns
    -------
    DataFrame
        `llf`, `k_params` (effective, for a penalised fit), `aic`, `bic`, and `delta_aic`, the
        distance from the lowest AIC. Predictions follow as `survival_5`, and with `alpha` as
        `survival_5_lower` and `survival_5_upper`. The columns' heading names those that are net of
        other causes, and ``attrs["net"]`` has them for each fit. With sampling weights it says
        "design-based": the weights average 1, and `k_params` sums the parameters' design effects.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_gbsg()
    >>> model = "Surv(years, status) ~ hormon"
    >>> fits = {df: sx.RoystonParmar.from_formula(model, data, df=df).fit() for df in (1, 4)}
    >>> sx.compare(fits)["aic"].round(1).tolist()
    [1741.7, 1696.4]
    >>> sx.compare(fits, "survival", [5, 20])[["survival_5", "survival_20"]].round(2)
       survival_5  survival_20
    1        0.46         0.01
    4        0.49         0.06
    """
    named = labelled(results)
    fits = list(named.values())
    table = _criteria(named)
    if which is None and times is None:
        if exog is not None or alpha is not None or options:
            name = "exog" if exog is not None else "alpha" if alpha is not None else min(options)
            raise TypeError(f"compare() takes {name} only for predictions: give which= or times=.")
        return table

    for name in sorted({"by", "average"}.intersection(options)):
        raise TypeError(f"compare() shows one average for each fit, so it takes no {name}.")
    if alpha is not None:
        check_fraction("alpha", alpha)
    wanted, options = _times_of_each(which, times), {"exog": exog, "average": True} | options
    with warning_once():
        lines = [
            dict(_predicted(fit, wanted, alpha, options)) if fit.converged else {} for fit in fits
        ]
    table = table.assign(**pd.DataFrame(lines, table.index))
    net = {label: names for label, fit in named.items() if (names := _net_quantities(fit, wanted))}
    if net:
        whose = "" if len(net) == len(named) else f" for {listing(net)}"
        heading = f"net{whose}: {', '.join(next(iter(net.values())))}"
        before = table.columns.name
        table = table.rename_axis(columns=f"{before}; {heading}" if before else heading)
        table.attrs["net"] = net
    return table


def _net_quantities(fit: BaseResults, wanted: Mapping[Any, object]) -> list[str]:
    """The quantities that leave out the population's deaths."""
    predictor: Any = predictor_of(fit)
    if predictor.all_cause_survival != "total_survival":
        return []
    names = (which or predictor.default_quantity for which in wanted)
    return [name for name in names if not predictor.is_real_world(name)]


def _criteria(named: Mapping[Hashable, BaseResults]) -> pd.DataFrame:
    fits = list(named.values())
    kinds = [likelihood_kind(fit) for fit in fits]
    lines = [[*fit._criterion_terms(), fit.aic, fit.bic] for fit in fits]
    table = pd.DataFrame(lines, pd.Index(list(named)), ["llf", "k_params", "aic", "bic"])
    if problem := next(filter(None, (a.mismatch(b) for a, b in combinations(kinds, 2))), None):
        warn(
            f"AIC and BIC are NaN. These likelihoods do not compare: {problem}",
            ComparisonWarning,
        )
        table[["aic", "bic"]] = np.nan
    if failed := [label for label, fit in named.items() if not fit.converged]:
        warn(f"The line of {listing(failed)} is NaN: it did not converge.", ComparisonWarning)
        table.loc[[not fit.converged for fit in fits], ["llf", "aic", "bic"]] = np.nan
    table["delta_aic"] = table["aic"] - table["aic"].min()
    is_weighted = any(fit._is_weighted for fit in fits)
    return table.rename_axis(columns="design-based" if is_weighted else None)


def labelled(results: Mapping[Any, Results] | Sequence[Results]) -> dict[Hashable, Results]:
    """Fits by their keys, or those of a list by their number and formula."""
    fits = list(results.values() if isinstance(results, Mapping) else results)
    if not fits:
        raise ValueError("There are no results to compare.")
    if isinstance(results, Mapping):
        return dict(results)
    models = [getattr(fit, "model", fit) for fit in fits]
    names = [getattr(model, "formula", None) or type(model).__name__ for model in models]
    return {f"{at + 1}: {name}": fits[at] for at, name in enumerate(names)}


def _times_of_each(
    which: Quantities | None, times: ArrayLike | None
) -> Mapping[Any, ArrayLike | None]:
    if not isinstance(which, Mapping):
        return dict.fromkeys(which if isinstance(which, list | tuple) else [which], times)
    if times is not None:
        raise ValueError("Give the times in the dict `which` or as times=, not both.")
    return which


def _predicted(
    fit: BaseResults,
    wanted: Mapping[Any, ArrayLike | None],
    alpha: float | None,
    options: dict[str, Any],
) -> Iterator[tuple[str, float]]:
    """The name and value of each prediction's column."""
    default_quantity = predictor_of(fit).default_quantity
    results: Any = fit
    for which, times in wanted.items():
        prediction = results.get_prediction(which=which, times=times, **options)
        frame = prediction.summary_frame(alpha or 0.05)
        quantity = which or default_quantity
        for label, line in frame.iterrows():
            *state, time = label if isinstance(label, tuple) else [label]
            has_time = frame.index.names[-1] == "time"
            name = "_".join([quantity, *map(str, state), *([f"{time:.10g}"] if has_time else [])])
            yield name, line["predicted"]
            if alpha is not None:
                yield f"{name}_lower", line["ci_lower"]
                yield f"{name}_upper", line["ci_upper"]
