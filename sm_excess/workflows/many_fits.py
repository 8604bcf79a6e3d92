"""Many fits: the same model for each group of rows, and several models for the same rows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from itertools import combinations
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.core.constructors import per_row_keywords
from sm_excess.core.regression import predictor_of
from sm_excess.core.results import BaseResults, likelihood_kind
from sm_excess.data.expressions import Binder
from sm_excess.data.formula import Formula, caller_variables
from sm_excess.data.frames import (
    Data,
    PerRow,
    as_codes,
    as_frame,
    as_list,
    column,
    is_per_row,
    per_row,
    to_pandas,
)
from sm_excess.data.selection import bind
from sm_excess.data.source import CohortKeywords, Source, Subset, chosen_positions, split_formula
from sm_excess.exceptions import ComparisonWarning, FailedFitsWarning
from sm_excess.messages import (
    check_fraction,
    collecting_warnings,
    counted,
    listing,
    warn,
    warning_once,
)
from sm_excess.numerics.parallel import run_tasks
from sm_excess.prediction.request import NewRows

Results = TypeVar("Results")
#: One quantity, several, or several with the times of each.
Quantities: TypeAlias = str | Sequence[str] | Mapping[str, Any]


@dataclass(frozen=True)
class _Coding:
    """A factor in one group's fit.

    Its coefficients are measured against `reference`: one level, or under a contrast such as
    ``Sum`` all of them. `is_free` says, for each column of the designs, whether its coefficient
    means the same whatever that reference is.
    """

    levels: list[Any]
    reference: list[Any]
    is_free: dict[str, bool]


def fit_by(
    model: type,
    /,
    formula: str,
    data: Data,
    by: str | Sequence[str],
    *,
    subset: Subset | None = None,
    table_by: Mapping[str, PerRow] | None = None,
    fit_kwds: Mapping[str, Any] | None = None,
    collect: Callable[[Any], pd.DataFrame] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **keywords: object,
) -> pd.DataFrame:
    """Fit a model to each group of rows, and return one tidy table.

    A group that fails gets one line with its `error`, and loses no other. In a group that lacks
    a factor's reference level, the coefficients that depend on that level are NaN.

    A task gets only its group's rows. On Dask, what the tasks share goes to each worker once.

    Parameters
    ----------
    model : class
        Such as `RoystonParmar`.
    formula : str
        As for the model's `from_formula`.
    data : DataFrame or dict
        The rows of all the groups.
    by : str or list of str
        The columns that make the groups. A missing value is a group of its own.
    subset : array_like or str, optional
        The rows to use, as for `from_formula`.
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
    **keywords
        The model's own, including the `model` of `CauseSpecific`.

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
    frame, names = as_frame(data), [by] if isinstance(by, str) else list(by)
    if not names:
        raise ValueError("by must name at least one column.")
    for name in names:
        column(frame, name, "by")
    caller = caller_variables(0)
    frame, keywords = _with_arrays(frame, keywords, per_row_keywords(model))
    frame, variables = _with_variables(frame, _codes_in(formula, keywords), caller)
    if table_by is not None:
        frame, keywords["by"] = _with_arrays(frame, table_by, list(table_by), "by ")
    fit_kwds = dict(fit_kwds or {})
    if fit_kwds.get("cov_kwds"):
        frame, fit_kwds["cov_kwds"] = _with_arrays(frame, fit_kwds["cov_kwds"], ["groups"], "cov ")
    is_cohort = issubclass(getattr(model, "_keywords_class", object), CohortKeywords)
    if is_cohort and keywords.get("completed") is None and "zero_time" not in keywords:
        keywords["completed"] = _is_completed(formula, frame, caller, keywords)
    if subset is not None:
        frame = frame.iloc[chosen_positions(frame, subset, caller)]
    if frame.empty:
        raise ValueError("No rows are left to fit: the data or subset is empty.")

    # Modules travel to a worker by their names.
    modules = {k: v.__name__ for k, v in variables.items() if isinstance(v, ModuleType)}
    variables = {k: v for k, v in variables.items() if k not in modules}
    fit = partial(_fit, model, formula, variables, modules, keywords, fit_kwds)
    keys, groups = zip(*frame.groupby(names, observed=True, dropna=False), strict=True)
    tasks, shared = [(rows,) for rows in groups], [fit, collect or _default_table]
    fitted = run_tasks(_lines_of_group, tasks, executor, progress, "fit_by", shared)
    tables = [table for table, _ in fitted]
    for factor in dict.fromkeys(name for _, own in fitted for name in own if name not in names):
        having = [(table, own[factor]) for table, own in fitted if factor in own]
        _blank_other_references(factor, having, frame)
    _warn_about(keys, tables)
    return _stack(names, keys, tables)


def _is_completed(
    formula: str, data: pd.DataFrame, caller: Mapping[str, object], keywords: Mapping[str, Any]
) -> bool | None:
    """Whether the whole column of times counts completed units. One group's may have no 0."""
    read = {k: v for k, v in keywords.items() if k in ("entry", "id", "time_unit")}
    with suppress(ValueError):
        source = Source.from_formula(formula, data, None, caller)
        return bind(source, CohortKeywords(**read), {}).unit > 0
    return None


def _codes_in(formula: str, keywords: Mapping[str, object]) -> list[str]:
    """Each part of the response, and each factor of every formula."""
    texts, codes = list(_formulas_in(keywords)), list[str]()
    # It is left to the model to refuse a malformed formula.
    with suppress(ValueError):
        _, response, right_side = split_formula(formula)
        texts.append(right_side)
        codes += response.values()
    for text in texts:
        with suppress(ValueError):
            codes += Formula.parse(text).codes.values()
    return codes


def _formulas_in(keywords: Mapping[Any, object]) -> Iterator[str]:
    """The keywords' formulas, also within the dicts of `causes`, and the bare names among them."""
    for keyword, value in keywords.items():
        if isinstance(value, Mapping):
            yield from _formulas_in(value)
        elif keyword == "tvc" or str(keyword).endswith("formula"):
            yield from (text for text in as_list(value) if isinstance(text, str))
        elif isinstance(value, str) and value.isidentifier():
            yield value


def _with_variables(
    data: pd.DataFrame, codes: Sequence[str], caller: Mapping[str, object]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The caller's variables that the `codes` use: as new columns if per row, or else apart.

    No other variable may go to the workers, since it could hold every patient.
    """
    binder = Binder(data, caller)
    for code in codes:
        with suppress(ValueError):
            binder.bind(code)
    own = binder.table.series
    columns = {k: own[k] for k in binder.taken if k in own and k not in data}
    # A bare name, as in dist="weibull", is either a column or no variable at all.
    others = {k: value for k, value in binder.taken.items() if k not in columns and k not in codes}
    return data.assign(**columns), others


def _with_arrays(
    data: pd.DataFrame, keywords: Mapping[str, Any], names: Sequence[str], prefix: str = ""
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The data with a column for each of the `names` that is an array, and keywords naming them."""
    arrays = [k for k in names if is_per_row(to_pandas(keywords.get(k)), data)]
    moved = {name: f"<{prefix}{name}>" for name in arrays}
    columns = {label: per_row(data, name, keywords[name]) for name, label in moved.items()}
    return data.assign(**columns), {**keywords, **moved}


def _fit(
    model: Any,
    formula: str,
    variables: dict[str, object],
    modules: dict[str, str],
    keywords: dict[str, object],
    fit_kwds: dict[str, object],
    rows: pd.DataFrame,
) -> Any:
    scope = variables | {name: import_module(path) for name, path in modules.items()}
    return model.from_formula(formula, rows, eval_env=scope, **keywords).fit(**fit_kwds)


def _lines_of_group(
    fit: Callable[[pd.DataFrame], Any], collect: Callable[[Any], pd.DataFrame], rows: pd.DataFrame
) -> tuple[pd.DataFrame, dict[str, _Coding]]:
    table, converged = pd.DataFrame(index=[0]), False
    error = results = None
    with collecting_warnings() as warned:
        try:
            results = fit(rows)
            converged = bool(getattr(results, "converged", True))
            table = _labelled(pd.DataFrame(collect(results)))
        except Exception as failure:
            # A wrong keyword is wrong for every group; a wrong value in the data is not.
            is_wrong_call = isinstance(failure, TypeError) and not isinstance(failure, ValueError)
            if results is None and is_wrong_call:
                raise
            error = str(failure) if isinstance(failure, ValueError) else repr(failure)
    said = " ".join(map(str, warned)) or None
    return table.assign(converged=converged, warnings=said, error=error), _codings(results)


def _codings(results: Any) -> dict[str, _Coding]:
    """The factors whose coefficients are measured against a reference."""
    designs = results._spec.designs.values() if hasattr(results, "_spec") else ()
    subterms, codings = [subterm for design in designs for subterm in design.subterms], {}
    for name, factor in (item for design in designs for item in design.factors.items()):
        coded = [each.contrasts for each in subterms if name in each.contrasts]
        levels, matrices = factor.levels or [], (contrasts[name] for contrasts in coded)
        reduced = next((m for m in matrices if m is not None and m.shape[1] < len(m)), None)
        if reduced is None and (coded or not levels):
            continue
        reference = levels
        if reduced is not None and np.isin(reduced, [0, 1]).all():
            reference = [levels[reduced.sum(axis=1).argmin()]]
        tied = {name}.union(*coded)
        is_free = {
            column: bool(each.contrasts) and tied.isdisjoint(each.contrasts)
            for each in subterms
            for column in each.names
        }
        codings[name] = _Coding(levels, reference, is_free)
    return codings


def _blank_other_references(
    factor: str, fits: Sequence[tuple[pd.DataFrame, _Coding]], data: pd.DataFrame
) -> None:
    """Put NaN in the tables for coefficients that are not against the factor's usual reference."""
    codings = list({str(coding): coding for _, coding in fits}.values())
    order = as_codes(data[factor])[1] if factor in data else []

    def rank(coding: _Coding) -> tuple[bool, int, str]:
        is_passed_over = any(
            other.reference != coding.reference and set(coding.reference) <= set(other.levels)
            for other in codings
        )
        first = coding.reference[0]
        return is_passed_over, order.index(first) if first in order else 0, str(first)

    usual = min(codings, key=rank)

    def is_free(term: object) -> bool:
        # A parameter's name may have a prefix, as in cure_age.
        named = (name for name in usual.is_free if f"_{term}".endswith(f"_{name}"))
        return usual.is_free.get(max(named, key=len, default=""), False)

    for table, coding in fits:
        if coding.reference != usual.reference and "term" in table:
            numbers = table.select_dtypes(float).columns.difference(["nobs", "llf", "aic"])
            table.loc[~table["term"].map(is_free), numbers] = np.nan
            lacking = listing(level for level in usual.reference if level not in coding.levels)
            reason = f"No row has {factor} {lacking}, so what is measured against it is NaN."
            table["warnings"] = " ".join(filter(None, [table["warnings"].iloc[0], reason]))


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    """The index as columns. An unnamed index of text is taken to hold the terms."""
    if not any(table.index.names) and table.index.inferred_type == "string":
        table = table.rename_axis("term")
    return table.reset_index(drop=not any(table.index.names))


def _warn_about(keys: Sequence[Any], tables: list[pd.DataFrame]) -> None:
    for name, verb in (("error", "could not be fitted"), ("warnings", "gave warnings")):
        which = [key for key, table in zip(keys, tables, strict=True) if table[name].notna().any()]
        if which:
            shown = listing(key[0] if len(key) == 1 else key for key in which)
            warn(
                f"{counted(len(which), 'group')} {verb} ({shown}): see the column {name!r}.",
                FailedFitsWarning,
            )


def _default_table(results: Any) -> pd.DataFrame:
    if not hasattr(results, "params"):
        return results.summary_frame()
    limits = results.conf_int()
    columns = {"estimate": results.params, "se": results.bse}
    columns |= {"ci_lower": limits[0], "ci_upper": limits[1], "pvalue": results.pvalues}
    columns |= {"nobs": results.nobs, "llf": results.llf, "aic": results.aic}
    return pd.DataFrame(columns).rename_axis("term")


def _stack(names: list[str], keys: Sequence[Any], tables: list[pd.DataFrame]) -> pd.DataFrame:
    outcome = ["converged", "warnings", "error"]
    stacked = pd.concat(
        [table.astype({"warnings": object, "error": object}) for table in tables], ignore_index=True
    )
    groups = pd.DataFrame(keys, columns=names)
    groups = groups.loc[groups.index.repeat([len(table) for table in tables])]
    stacked = pd.concat([stacked.drop(columns=outcome), stacked[outcome]], axis=1)
    stacked = stacked.rename(columns={name: f"{name}_fit" for name in names})
    return pd.concat([groups.reset_index(drop=True), stacked], axis=1)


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
