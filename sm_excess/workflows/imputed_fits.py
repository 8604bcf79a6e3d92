"""One model or estimator, fitted to each of several imputed data sets."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import pandas as pd

from sm_excess.core.regression import RegressionModel
from sm_excess.data.frames import Data, as_frame, per_row, to_pandas
from sm_excess.data.patsy_bridge import caller_variables
from sm_excess.data.source import Source, Subset
from sm_excess.data.specification import require_sample
from sm_excess.estimation.fit import Fit
from sm_excess.messages import collecting_warnings, warn, warning_once
from sm_excess.nonparametric.curves import CurveEstimator
from sm_excess.numerics.arrays import Codes
from sm_excess.numerics.tasks import run_tasks
from sm_excess.workflows.pooling import PooledCurves, PooledResults

_Model = RegressionModel[Any, Any, Any]


def fit_imputed(
    model: type,
    /,
    formula: str,
    frames: Iterable[Data],
    *,
    subset: Subset | None = None,
    fit_kwds: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **keywords: object,
) -> PooledResults | PooledCurves:
    """Fit a model or an estimator to each imputed data set, and pool by Rubin's rules.

    Knots, levels and contrasts are learned once, from the first data set, so that a coefficient
    means the same in all.

    Parameters
    ----------
    model : class
        A regression model, `NetSurvival` or `CumulativeIncidence`.
    formula : str
        As for the model's `from_formula`.
    frames : list of DataFrame
        Two or more completed versions of the data, as from `impute`.
    subset : array_like or str, optional
        The rows to use. A condition is evaluated in each data set.
    fit_kwds : dict, optional
        For `fit`, such as `cov_type`.
    executor : concurrent.futures.Executor, optional
        Threads, processes, or a Dask client's ``get_executor()``.
    progress : bool, optional
        By default a bar appears once the run is long.
    **keywords
        The model's own.

    Returns
    -------
    PooledResults or PooledCurves
        The first has `params`, `bse`, `summary` and `get_prediction`; the second `summary_frame`.

    References
    ----------
    Rubin (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_gbsg()
    >>> data["grade"] = data["grade"].mask(data.index % 5 == 0)
    >>> frames = sx.impute(data, "grade ~ age + hormon", time="years", event="status", rng=0)
    >>> pooled = sx.fit_imputed(sx.RoystonParmar, "Surv(years, status) ~ hormon + C(grade)", frames)
    >>> round(float(pooled.params["hormon"]), 1)
    -0.3
    """
    if not (isinstance(model, type) and issubclass(model, RegressionModel | CurveEstimator)):
        raise TypeError(
            f"model must be a class such as RoystonParmar or NetSurvival, not {model!r}."
        )
    completed = _as_frames(frames)
    _refuse_shared_rows(completed, keywords.get("id"), keywords.get("freq_weights"))
    caller, options = caller_variables(0), dict(fit_kwds or {})
    with warning_once():
        sources = [Source.from_formula(formula, frame, subset, caller) for frame in completed]
        if issubclass(model, CurveEstimator):
            tasks = [(model(source, None, **keywords), options) for source in sources]
            outcomes = run_tasks(_fit_curves, tasks, executor, progress, "fit_imputed")
            return PooledCurves([_passing_on(*outcome) for outcome in outcomes])
        groups = (options.get("cov_kwds") or {}).get("groups")
        if groups is not None:
            sources = [_with_known_clusters(source, groups) for source in sources]
        first = model(sources[0], None, **keywords)
        models = [first, *(first._applied_to(source) for source in sources[1:])]
        jobs = [(each, _with_cluster_values(options, each, groups)) for each in models]
        fits = run_tasks(_fit_model, jobs, executor, progress, "fit_imputed")
        pairs = zip(models, fits, strict=True)
        return PooledResults([each._results(*_passing_on(*fit)) for each, fit in pairs])


def _as_frames(frames: Iterable[Data]) -> list[pd.DataFrame]:
    is_one = isinstance(to_pandas(frames), pd.DataFrame | Mapping)
    completed = [] if is_one else [as_frame(frame) for frame in frames]
    if len(completed) < 2:
        raise ValueError("frames must be a list of two or more data sets, as impute returns.")
    if len({frame.shape for frame in completed}) > 1:
        raise ValueError("The frames must be versions of one data set, with its rows and columns.")
    return completed


def _refuse_shared_rows(frames: list[pd.DataFrame], identifiers: object, repeats: object) -> None:
    """Refuse imputed values that are not one for each person."""
    first, other = frames[0], frames[-1].set_axis(frames[0].index)
    for name in first.columns if identifiers is not None or repeats is not None else ():
        is_drawn = first[name].astype(object).ne(other[name].astype(object)) & first[name].notna()
        if repeats is not None and (is_drawn & (per_row(first, "freq_weights", repeats) > 1)).any():
            raise ValueError(
                f"One imputed {name} cannot stand for the several people of a frequency weight. "
                "Impute with one row for each person."
            )
        if identifiers is not None and is_drawn.any():
            person = per_row(first, "id", identifiers).to_numpy()
            varies = first[name].groupby(person).transform("nunique") > 1
            if (varies & is_drawn).any():
                raise ValueError(
                    f"The imputed {name} changes within a person. Impute before splitting."
                )


def _with_known_clusters(source: Source, groups: object) -> Source:
    """Rows without a cluster go before the knots are learned, as they would in a single fit."""
    return source.excluding(per_row(source.data, "groups", groups).isna().to_numpy(), None)


def _with_cluster_values(options: dict[str, Any], model: _Model, groups: object) -> dict[str, Any]:
    """A model reaches a worker with only its own columns, so the clusters go as values."""
    if groups is None:
        return options
    values = require_sample(model._sample).values("groups", groups)
    return options | {"cov_kwds": {**options["cov_kwds"], "groups": values}}


def _fit_model(
    model: _Model, options: dict[str, Any]
) -> tuple[tuple[Fit, Codes | None], list[Warning]]:
    """Only the fit travels back, so that the caller's results keep all their data."""
    with collecting_warnings() as warned:
        saved = model.fit(**options)._to_record(remove_data=False)
    return (saved.fit, saved.clusters), warned


def _fit_curves(estimator: Any, options: dict[str, Any]) -> tuple[object, list[Warning]]:
    with collecting_warnings() as warned:
        return estimator.fit(**options), warned


def _passing_on(outcome: object, warned: list[Warning]) -> Any:
    for warning in warned:
        warn(warning)
    return outcome
