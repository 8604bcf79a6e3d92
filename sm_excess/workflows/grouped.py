"""The same model for each site, sex or region."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.source import (
    as_frame,
    caller_variables,
    chosen_positions,
    is_per_row,
    per_row,
)
from sm_excess.data.table import Scope, column
from sm_excess.messages import collecting_warnings, counted, listing, warn
from sm_excess.numerics.tasks import run_tasks

# Keywords that may be arrays as long as the data, which must be split with it.
_PER_ROW = (
    *("status", "entry", "bhazard", "cum_bhazard", "age", "year", "offset", "groups"),
    *("freq_weights", "weights", "strata", "censoring_strata", "admin_time"),
)


@dataclass(frozen=True)
class _Job:
    """What is the same for every group."""

    model: Any
    formula: str
    scope: Scope
    keywords: dict[str, Any]
    fit_kwds: dict[str, Any]
    collect: Callable[[Any], pd.DataFrame]


def fit_by(
    model: Any,
    formula: str,
    data: Any,
    by: str | Sequence[str],
    *,
    subset: Any = None,
    table_by: Mapping[str, Any] | None = None,
    fit_kwds: Mapping[str, Any] | None = None,
    collect: Callable[[Any], pd.DataFrame] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Fit a model to each group of rows, and return one tidy table.

    A group that fails gets one line with its `error`, and loses no other.

    Parameters
    ----------
    model : class
        Such as `RoystonParmar`.
    formula, data, subset, **keywords
        As for the model's `from_formula`.
    by : str or list of str
        The columns that make the groups. A missing value is a group of its own.
    table_by : dict, optional
        The model's own keyword `by`, which matches a life table's strata to columns.
    fit_kwds : dict, optional
        For `fit`, such as `cov_type`.
    collect : callable, optional
        Makes a group's lines from its results, for instance a prediction's `summary_frame()`.
    executor : concurrent.futures.Executor, optional
        Threads, processes, or a Dask client's ``get_executor()``.
    progress : bool, optional
        By default a bar appears once the run is long.

    Returns
    -------
    DataFrame
        The `by` columns; by default `term`, `estimate`, `se`, `ci_lower`, `ci_upper`, `pvalue`,
        `nobs`, `llf` and `aic` (a non-parametric estimator gives its `summary_frame`); then
        `converged`, and the group's `warnings` and `error`, which are missing if there were none.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_gbsg()
    >>> table = sx.fit_by(sx.RoystonParmar, "Surv(years, status) ~ hormon", data, by="meno")
    >>> table.query("term == 'hormon'")["estimate"].round(1).tolist()
    [-0.4, -0.4]
    """
    data, names = as_frame(data), [by] if isinstance(by, str) else list(by)
    if not names:
        raise ValueError("by must name at least one column.")
    for name in names:
        column(data, name, "by")
    keywords |= {} if table_by is None else {"by": table_by}
    data, scope = _with_variables(data, [formula, *keywords.values()], caller_variables(0))
    data, keywords = _with_arrays(data, keywords, _PER_ROW)
    fit_kwds = dict(fit_kwds or {})
    if fit_kwds.get("cov_kwds"):
        data, fit_kwds["cov_kwds"] = _with_arrays(data, fit_kwds["cov_kwds"], ["groups"], "cov ")
    if subset is not None:
        data = data.iloc[chosen_positions(data, subset)]
    if data.empty:
        raise ValueError("No rows are left to fit: the data or subset is empty.")

    job = _Job(model, formula, scope, keywords, fit_kwds, collect or _default_table)
    keys, tasks = [], []
    for key, rows in data.groupby(names, observed=True, dropna=False):
        keys.append(key)
        tasks.append((job, rows))
    tables = run_tasks(_fit_group, tasks, executor, progress, "fit_by")
    _warn_about(keys, tables)
    return _stack(names, keys, tables)


def _with_variables(
    data: pd.DataFrame, texts: list[Any], caller: Mapping[str, Any]
) -> tuple[pd.DataFrame, Scope]:
    """The caller's variables that the formulas may use: as columns if per row, else in a scope."""
    words = {word for text in texts if isinstance(text, str) for word in re.findall(r"\w+", text)}
    found = {name: caller[name] for name in words if name in caller and name not in data}
    columns = {
        k: per_row(data, k, v) for k, v in found.items() if is_per_row(v, data) and np.ndim(v) == 1
    }
    return data.assign(**columns), Scope.of({k: v for k, v in found.items() if k not in columns})


def _with_arrays(
    data: pd.DataFrame, keywords: Mapping[str, Any], names: Sequence[str], prefix: str = ""
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Per-row keywords given as arrays, moved into the data."""
    moved = {k: f"<{prefix}{k}>" for k in names if is_per_row(keywords.get(k), data)}
    columns = {label: per_row(data, name, keywords[name]) for name, label in moved.items()}
    return data.assign(**columns), {**keywords, **moved}


def _fit_group(job: _Job, rows: pd.DataFrame) -> pd.DataFrame:
    table, converged, error, results = pd.DataFrame(index=[0]), False, None, None
    with collecting_warnings() as warned:
        try:
            scope = job.scope.namespace()
            model = job.model.from_formula(job.formula, rows, eval_env=scope, **job.keywords)
            results = model.fit(**job.fit_kwds)
            converged = bool(getattr(results, "converged", True))
            table = _labelled(pd.DataFrame(job.collect(results)))
        except Exception as failure:
            # A wrong keyword is wrong for every group.
            if results is None and isinstance(failure, TypeError):
                raise
            error = str(failure) if isinstance(failure, ValueError) else repr(failure)
    return table.assign(converged=converged, warnings=" ".join(warned) or None, error=error)


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    """The index as columns. Words without a name are taken to be terms."""
    if not any(table.index.names) and table.index.inferred_type == "string":
        table = table.rename_axis("term")
    return table.reset_index(drop=not any(table.index.names))


def _warn_about(keys: list[tuple[Any, ...]], tables: list[pd.DataFrame]) -> None:
    for name, verb in (("error", "could not be fitted"), ("warnings", "gave warnings")):
        which = [key for key, table in zip(keys, tables, strict=True) if table[name].notna().any()]
        if which:
            shown = listing(key[0] if len(key) == 1 else key for key in which)
            warn(f"{counted(len(which), 'group')} {verb} ({shown}): see the column {name!r}.")
    terms = [set(table["term"]) for table in tables if "term" in table]
    uneven = sorted(set.union(*terms) - set.intersection(*terms)) if terms else []
    if uneven:
        warn(
            f"Only some groups have {listing(uneven)}. A group that lacks a factor's reference "
            "level compares with another: check before comparing their estimates."
        )


def _default_table(results: Any) -> pd.DataFrame:
    if not hasattr(results, "params"):
        return results.summary_frame()
    limits = results.conf_int()
    columns = {"estimate": results.params, "se": results.bse}
    columns |= {"ci_lower": limits[0], "ci_upper": limits[1], "pvalue": results.pvalues}
    columns |= {"nobs": results.nobs, "llf": results.llf, "aic": results.aic}
    return pd.DataFrame(columns).rename_axis("term")


def _stack(
    names: list[str], keys: list[tuple[Any, ...]], tables: list[pd.DataFrame]
) -> pd.DataFrame:
    outcome = ["converged", "warnings", "error"]
    stacked = pd.concat(
        [table.astype({"warnings": object, "error": object}) for table in tables], ignore_index=True
    )
    groups = pd.DataFrame(keys, columns=names)
    groups = groups.loc[groups.index.repeat([len(table) for table in tables])].reset_index(
        drop=True
    )
    stacked = pd.concat([stacked.drop(columns=outcome), stacked[outcome]], axis=1)
    return pd.concat(
        [groups, stacked.rename(columns={name: f"{name}_fit" for name in names})], axis=1
    )
