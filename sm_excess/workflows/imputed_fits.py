"""One model or estimator, fitted to each of several imputed data sets."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from sm_excess.core.fit_task import FitTask
from sm_excess.core.regression import RegressionModel, applied_to
from sm_excess.data.frames import Data, as_frame, per_row, to_pandas
from sm_excess.data.patsy_bridge import caller_variables
from sm_excess.data.source import Source, Subset
from sm_excess.messages import collecting_warnings, warn, warning_once
from sm_excess.nonparametric.curves import CurveEstimator
from sm_excess.numerics.tasks import run_tasks
from sm_excess.workflows.pooling import PooledCurves, PooledResults

Result = TypeVar("Result")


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
        The model's own, including the `model` of `CauseSpecific`.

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
            estimators: list[Any] = [model(source, None, **keywords) for source in sources]
            fits = [partial(estimator.fit, **options) for estimator in estimators]
            return PooledCurves(_run_all(fits, executor, progress))
        groups = (options.get("cov_kwds") or {}).get("groups")
        if groups is not None:
            sources = [_with_known_clusters(source, groups) for source in sources]
        first = model(sources[0], None, **keywords)
        models = [first, *(applied_to(first, source) for source in sources[1:])]
        tasks = [FitTask.of(each, options) for each in models]
        outcomes = _run_all([task.run for task in tasks], executor, progress)
        pairs = zip(tasks, outcomes, strict=True)
        return PooledResults([task.results(outcome) for task, outcome in pairs])


def _as_frames(frames: Iterable[Data]) -> list[pd.DataFrame]:
    is_one = isinstance(to_pandas(frames), pd.DataFrame | Mapping)
    completed = [] if is_one else [as_frame(frame) for frame in frames]
    if len(completed) < 2:
        raise ValueError("frames must be a list of two or more data sets, as impute returns.")
    if len({frame.shape for frame in completed}) > 1:
        raise ValueError("The frames must be versions of one data set, with its rows and columns.")
    return completed


def _refuse_shared_rows(frames: list[pd.DataFrame], identifiers: object, repeats: object) -> None:
    """Refuse imputed values that are not one for each person, given `id` and `freq_weights`."""
    if identifiers is None and repeats is None:
        return
    first, other = frames[0], frames[-1].set_axis(frames[0].index)
    for name in first.columns:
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


def _run_all(
    fits: Sequence[Callable[[], Result]], executor: Executor | None, progress: bool | None
) -> list[Result]:
    """The result of each fit. Their warnings are given here, wherever the fits ran."""
    finished = run_tasks(_run, [(fit,) for fit in fits], executor, progress, "fit_imputed")
    for _, warned in finished:
        for warning in warned:
            warn(warning)
    return [result for result, _ in finished]


def _run(fit: Callable[[], Result]) -> tuple[Result, list[Warning]]:
    with collecting_warnings() as warned:
        return fit(), warned
