"""A site's coarse summary of its patients, and the made-up rows that the centre builds from those.

The ordinary code learns levels, knots, scaling and starts from the made-up rows. They decide how a
model is written and where its search begins, and add nothing to its likelihood.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.cohort import NO_EVENTS, check_status, cohort, single_cause_rows
from sm_excess.data.expressions import names_in
from sm_excess.data.frames import as_codes, widen
from sm_excess.data.source import Source, split_formula
from sm_excess.messages import CallError
from sm_excess.numerics.arrays import Floats
from sm_excess.numerics.steps import SINGLE_TOLERANCE, tied
from sm_excess.sites.analysis import Analysis, merged_categories, merged_levels, refuse_mixed_units
from sm_excess.sites.disclosure import Disclosure, people_in

_MADE_UP_ROWS = 4000
# A number with no more values than this is summarised by their counts.
_MOST_CODES = 20
# Times have a step if several gaps between them are the smallest, up to this factor for rounding.
_FEWEST_STEPS, _SAME_STEP = 5, 1.05
_OF_ROWS = ("life_table", "by", "period", "completed", "zero_time", "recurrent")


def summary(analysis: Analysis, data: pd.DataFrame, rules: Disclosure) -> dict[str, Any]:
    """The counts of each variable's levels or bins, and those of the exit times."""
    selection, factors = analysis.looked_over(data)
    rows, keywords = single_cause_rows(selection), selection.keywords
    check_status(selection, keywords.status, rows)
    step = None
    if keywords.zero_time == "shift" and not selection.unit and rows.event[rows.end == 0].any():
        step = _time_step(rows.end, rules)
    rows = cohort(selection, rows, has_steps=False)[0]
    rules.check_cohort(rows)
    rules.check_formulas(selection)
    for code, (codes, _) in factors.items():
        rules.require(people_in(codes, rows.person), f"A level of {code}", "Merge it with another.")

    time_columns, variables = selection.time_columns, {}
    for code in (code for formula in analysis.formulas.values() for code in formula.codes.values()):
        has_moments = not {"center", "standardize"}.isdisjoint(names_in(code).called)
        for name in selection.expressions[code].variables:
            if name not in time_columns and (has_moments or name not in variables):
                table, _ = selection.frequencies.once_each(selection.table.only([name]))
                is_factor = name in factors or f"C({name})" in factors
                variables[name] = _distribution(table.series[name], is_factor, has_moments, rules)
    exits = {"deaths": rows.middle[rows.event], "others": rows.middle[~rows.event]}
    exits = {kind: times for kind, times in exits.items() if len(times) >= rules.min_count}
    return {
        "rows": len(rows),
        "exits": {kind: rules.histogram(times, rows.middle) for kind, times in exits.items()},
        "unit": selection.unit,
        "time_step": step,
        "time_columns": {name: float(f"{ratio:.14g}") for name, ratio in time_columns.items()},
        "variables": variables,
        "levels": {code: levels for code, (_, levels) in factors.items()},
    }


def _time_step(times: Floats, rules: Disclosure) -> float:
    """The step in which times were recorded, such as a day. Unlike the shortest, it is nobody's."""
    gaps = np.diff(np.unique(tied(times, SINGLE_TOLERANCE)))
    steps = gaps[gaps <= _SAME_STEP * gaps.min(initial=np.inf)]
    if len(steps) < max(rules.min_count, _FEWEST_STEPS):
        raise CallError("Some events are at time 0. Give zero_time= the time to move them to.")
    return float(steps[0])


def _distribution(
    values: pd.Series, is_factor: bool, has_moments: bool, rules: Disclosure
) -> dict[str, Any]:
    """A variable's common levels with their counts, or its histogram."""
    if values.dtype.kind in "mM":
        raise CallError(f"{values.name} holds dates. A formula across sites needs numbers.")
    is_number = widen(values).dtype.kind in "if"
    found: dict[str, Any]
    if is_factor or not is_number or values.iloc[:1000].nunique() <= _MOST_CODES:
        codes, levels = as_codes(widen(values))
        counts = people_in(codes, None)[: len(levels)]
        is_common = ~rules.is_few(counts)
        if not is_number or (is_common.all() and (is_factor or len(levels) <= _MOST_CODES)):
            common = [level for level, kept in zip(levels, is_common, strict=True) if kept]
            found = {"levels": common, "counts": counts[is_common]}
            if isinstance(dtype := values.dtype, pd.CategoricalDtype):
                places = dtype.categories.get_indexer(pd.Index(common))
                found |= {"ordered": dtype.ordered, "places": places}
            return found
    numbers = widen(values).to_numpy(float)
    numbers = numbers[np.isfinite(numbers)]
    rules.require(len(numbers), str(values.name), "Leave it out.")
    found = {**rules.histogram(numbers), "is_whole": not np.any(numbers[:1000] % 1)}
    if has_moments and not rules.rests_on_few((numbers - numbers.mean()) ** 2):
        found |= {"mean": numbers.mean(), "variance": numbers.var()}
    return found


def made_up(
    analysis: Analysis, summaries: Collection[Mapping[str, Any]]
) -> tuple[Source, dict[str, Any]]:
    """Rows whose columns have each site's distributions, and the keywords to fit them with."""
    if not any("deaths" in own["exits"] for own in summaries):
        raise ValueError(NO_EVENTS)
    refuse_mixed_units(own["unit"] for own in summaries)
    rng, total = np.random.default_rng(0), sum(own["rows"] for own in summaries)
    frame = pd.concat([_rows_like(own, total, rng) for own in summaries], ignore_index=True)
    first = next(iter(summaries))
    for name in first["variables"]:
        frame[name] = _as_in_whole(frame[name], [own["variables"][name] for own in summaries])
    for name, ratio in first["time_columns"].items():
        frame[name] = frame["(time)"] * ratio
    # A formula of time finds its columns among those that the response reads.
    exit_time = " + ".join(["Q('(time)')", *(f"0 * Q({name!r})" for name in first["time_columns"])])
    formula = f"Surv({exit_time}, Q('(dead)')) ~ {split_formula(analysis.formula)[2]}"
    given = analysis.call._keywords
    dropped = {*_OF_ROWS, *given.per_row_names()}
    keywords = {name: value for name, value in analysis.keywords.items() if name not in dropped}
    if given.life_table is not None or given.bhazard is not None:
        keywords |= {"bhazard": 1e-9, "cum_bhazard": 1e-9}
    if given.groups is not None:
        keywords["groups"] = np.arange(len(frame)) % 2
    keywords["completed"] = False
    if steps := [own["time_step"] for own in summaries if own["time_step"]]:
        keywords["zero_time"] = min(steps) / 2
    # Two levels may never meet at a site, but they do in these rows.
    here = replace(analysis, formula=formula, subset=None, keywords=keywords).looked_over(frame)[1]
    levels = {
        code: merged_levels(code, [here[code][1], *(own["levels"][code] for own in summaries)])
        for code in first["levels"]
    }
    source = Source.from_formula(formula, frame, None, analysis.caller)
    return replace(source, levels=levels), keywords


def _rows_like(summary: Mapping[str, Any], total: int, rng: np.random.Generator) -> pd.DataFrame:
    """One site's share of the made-up rows, among a `total` of true ones."""
    count, variables = summary["rows"], summary["variables"]
    most = max((len(each.get("levels", ())) for each in variables.values()), default=0)
    size = min(count, max(math.ceil(count * _MADE_UP_ROWS / total), 5 * most, 50))
    exits = {
        kind: _spread(histogram, math.ceil(size / count * histogram["counts"].sum()))
        for kind, histogram in summary["exits"].items()
    }
    time = np.resize(np.concatenate([*exits.values(), [] if exits else [1.0]]), size)
    outcome = {"(time)": time, "(dead)": np.arange(size) < len(exits.get("deaths", ()))}
    columns = {name: rng.permutation(_values(each, size)) for name, each in variables.items()}
    return pd.DataFrame(outcome | columns).infer_objects()


def _spread(histogram: Mapping[str, Any], size: int) -> Floats:
    """Values at evenly spaced quantiles of a histogram."""
    so_far = np.r_[0, np.cumsum(histogram["counts"])]
    return np.interp((np.arange(size) + 0.5) / size * so_far[-1], so_far, histogram["edges"])


def _values(distribution: Mapping[str, Any], size: int) -> Any:
    if "edges" in distribution:
        values = _spread(distribution, size)
        return np.ceil(values) if distribution["is_whole"] else values
    levels = np.array([*distribution["levels"], None], dtype=object)
    count = len(levels) - 1
    # Each level comes once, and the other rows are shared out in proportion.
    rest = {"counts": distribution["counts"] - 1, "edges": np.arange(count + 1)}
    others = _spread(rest, size - count).astype(int).clip(max=count - 1)
    return levels[np.r_[np.arange(count), others]]


def _as_in_whole(values: pd.Series, distributions: list[Mapping[str, Any]]) -> Any:
    """A made-up column with the categories, or the mean and variance, of the whole cohort."""
    kinds = {isinstance(x, str) for own in distributions for x in own.get("levels", [0])}
    if len(kinds) > 1:
        raise ValueError(f"{values.name} is text at some sites, and a number at others.")
    if all("places" in own for own in distributions):
        categories = merged_categories(str(values.name), distributions)
        return pd.Categorical(values, categories, distributions[0]["ordered"])
    if not all("mean" in own for own in distributions):
        return values
    means, variances, counts = np.transpose(
        [(d["mean"], d["variance"], d["counts"].sum()) for d in distributions]
    )
    mean = np.average(means, weights=counts)
    variance = np.average(variances + (means - mean) ** 2, weights=counts)
    return mean + (values - values.mean()) * np.sqrt(variance / values.var(ddof=0))
