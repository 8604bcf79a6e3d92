"""The answer to `predict` and `get_prediction`: for each row, or for averages of rows."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sm_excess.data.bands import AgeStandard
from sm_excess.data.cohort import require_people
from sm_excess.data.completed import midpoints
from sm_excess.data.frames import as_codes, as_list, as_numbers, crossed, per_row, snapshot
from sm_excess.data.rows import KEYWORDS_OF_NEW_ROWS
from sm_excess.data.specification import Lookup, Sample, Settings, Specification, look_up
from sm_excess.estimation.valid_curves import TOLERATED_RISE
from sm_excess.exceptions import NewRowsWarning, UndefinedEstimateWarning
from sm_excess.messages import counted, describe_row, refuse_rows, warn, warning_once
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask
from sm_excess.numerics.steps import members
from sm_excess.prediction.estimands import (
    CONTRASTS,
    Average,
    Averages,
    EachRow,
    Group,
    Influences,
    Statistic,
    Target,
)
from sm_excess.prediction.estimates import Caption, Estimates, side_by_side
from sm_excess.prediction.prediction import SINGLE, Prediction
from sm_excess.prediction.request import PredictionKeywords, Predictor, Request, Scenario
from sm_excess.prediction.uncertainty import measure, measure_contrast, with_special_limits


def predict(predictor: Predictor, keywords: PredictionKeywords) -> pd.Series | pd.DataFrame:
    """The estimates without their uncertainty: rows by times, or a column for each quantity."""
    parts = _answers(predictor, keywords, None)._parts
    if SINGLE in parts:
        return parts[SINGLE].rows_by_times(str(keywords.which or predictor.default_quantity))
    return side_by_side(parts)


def get_prediction(
    predictor: Predictor, keywords: PredictionKeywords, influences: Influences
) -> Prediction:
    """The estimates with their standard errors and intervals."""
    return _answers(predictor, keywords, influences)


def _answers(
    predictor: Predictor, keywords: PredictionKeywords, influences: Influences | None
) -> Prediction:
    """A part for each quantity and state that is asked for. One alone has the name `SINGLE`."""
    answer = _for_groups if keywords.is_averaged else _for_rows
    is_list, parts = not isinstance(keywords.which, str | None), {}
    with warning_once():
        for which in keywords.quantities or [predictor.default_quantity]:
            states = predictor.several_states(which, keywords)
            asked = {state: replace(keywords, state=state) for state in states}
            for state, own in (asked or {SINGLE: keywords}).items():
                name = f"{which} {state}".strip() if is_list else state
                if predictor.summed and own.exog is None and own.is_averaged:
                    parts[name] = predictor.summed(predictor, own, which, influences)
                else:
                    parts[name] = answer(Request.of(predictor, own, which), influences)
    return Prediction(parts, _level="which" if is_list else "state")


def _for_rows(request: Request, influences: Influences | None) -> Estimates:
    """An estimate for each row. One that is incomplete, or has no valid curve, gets NaN."""
    scenarios, keywords, estimand = request.scenarios(), request.keywords, request.estimand
    asked, *reference = scenarios
    request.refuse_oversized(len(asked.rows), len(asked.rows))
    included = np.logical_and(asked.complete, scenarios[-1].complete)
    landmark = keywords.landmark if asked.rows.landmark is None else asked.rows.landmark
    time = request.shared_time
    if has_own_times := estimand.depends_on_time and request.times is None:
        time = estimand.tied(_own_times(request, asked)[None])
        included &= time[0] >= landmark
    included &= ~is_invalid(request.check(scenarios, included, time), "row")

    contrast = CONTRASTS[keywords.contrast]
    target = EachRow(time, asked.rows, reference[0].rows if reference else None, contrast)
    if not included.all():
        at = np.flatnonzero(included)
        target = target.part(at, time[:, at] if has_own_times else time)
    found = _estimates(request, target, influences, time - landmark).spread(included)
    found = replace(found, origin=lambda: (request, target, influences, included))
    if request.times is not None and keywords.has_own_landmarks:
        found = found.blanked(time < landmark)
    caption = (
        found.caption if influences is None else _with_covariates(found.caption, request, asked)
    )
    return replace(found, rows=asked.frame.index, caption=caption)


def _for_groups(request: Request, influences: Influences | None) -> Estimates:
    """An estimate that is standardised over all the rows, or one for each group of `by`."""
    scenarios = request.scenarios()
    codes, levels = group_codes(request)
    scenarios[0] = replace(scenarios[0], complete=scenarios[0].complete & (codes >= 0))
    groups, invalid = checked_groups(request, scenarios, codes, levels)
    averages = [
        Average(scenario.rows, group if len(scenario.rows) == len(codes) else None)
        for scenario in scenarios
        for group in groups.values()
    ]
    return averaged(request, averages, levels.iloc[list(groups)], invalid, influences)


def averaged(
    request: Request,
    averages: Sequence[Average],
    levels: pd.DataFrame,
    invalid: Mask,
    influences: Influences | None,
) -> Estimates:
    """The estimates from an average for each line of `levels`, and then from any references'."""
    keywords, time, count = request.keywords, request.shared_time, len(levels)
    statistics = [Statistic([at]) for at in range(count)]
    if keywords.reference is not None:
        combine = CONTRASTS[keywords.contrast].combine
        statistics = [Statistic([at, at + count], lambda ab: combine(*ab)) for at in range(count)]
    target = Averages(time, averages, statistics)
    found = _estimates(request, target, influences, time - keywords.landmark).blanked(invalid)
    found = replace(found, origin=lambda: (request, target, influences, slice(None)))
    if keywords.by is None:
        return found
    return found.of_groups(levels.reset_index(drop=True))


def _estimates(
    request: Request, target: Target, influences: Influences | None, elapsed: Array
) -> Estimates:
    """The target's estimates of a quantity or of its contrast, `elapsed` after the landmark."""
    keywords, estimand = request.keywords, request.estimand
    is_joint, contrast = keywords.by is not None, CONTRASTS[keywords.contrast]
    if keywords.reference is None:
        found = measure(request, target, influences, is_joint)
        estimand.review(found.values)
        found = replace(found, scale=estimand.scale_after(elapsed))
        return with_special_limits(found, request, target, influences, is_contrast=False)
    return measure_contrast(
        request,
        target,
        influences,
        contrast.scale(estimand.scale),
        is_joint,
        quantity=contrast.label.format(request.caption.quantity),
        null=contrast.null,
        unit=request.caption.unit if keywords.contrast == "difference" else "",
    )


def _own_times(request: Request, asked: Scenario) -> Floats:
    """When each row's follow-up ends: in completed units, at their middle."""
    spec = request.predictor.spec
    if request.sample is not None:
        rows = request.sample.rows
        return rows.middle if spec.totals.unit else rows.end
    time = spec.response.exits_in(asked.frame)
    refuse_rows((time < 0) | np.isinf(time), request.index, "The time is negative or infinite")
    if not spec.totals.unit:
        return time
    entry = spec.response.times_in(asked.frame, "entry")
    return midpoints(0.0 if entry is None else entry, time, spec.totals.unit)


def _with_covariates(caption: Caption, request: Request, asked: Scenario) -> Caption:
    """The caption with the model's columns, and all numeric ones: a plot's `x` may be any."""
    spec, frame = request.predictor.spec, asked.frame
    used = [*spec.covariates, *spec.columns_of("strata", "by", "age", "year", "groups")]
    kept: dict[Hashable, int] = {}
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if name in used or dtype.kind in "biuf":
            kept.setdefault(name, position)
    shown = frame if len(kept) == frame.shape[1] else frame.take(list(kept.values()), axis=1)
    named = [name for name in kept if name in used and isinstance(name, str)]
    return replace(caption, covariates=snapshot(shown), named_by=named)


def group_codes(request: Request) -> tuple[Codes, pd.DataFrame]:
    """Each row's group of `by` (-1 if it is missing), and a line of levels for each group."""
    names, count = as_list(request.keywords.by), len(request.index)
    if not names:
        return np.zeros(count, dtype=np.intp), pd.DataFrame(index=pd.RangeIndex(1))
    coded = [as_codes(request.values("by", name)) for name in names]
    is_known = np.all([codes >= 0 for codes, _ in coded], axis=0)
    known, levels = crossed([(c[is_known], found) for c, found in coded], int(is_known.sum()))
    codes = np.full(count, -1)
    codes[is_known] = known
    return codes, pd.DataFrame(levels, columns=names)


def checked_groups(
    request: Request, scenarios: Sequence[Scenario], codes: Codes, levels: pd.DataFrame
) -> tuple[dict[int, Group], Mask]:
    """The groups to average the scenarios over, by their code, and which have no valid curve.

    A row whose code is -1 is in no group, and a group that has no complete row is left out.
    """
    complete = np.logical_and(scenarios[0].complete, scenarios[-1].complete)
    groups = _groups(request, complete, codes, levels)
    request.refuse_oversized(len(codes), len(groups))
    for scenario in scenarios:
        refuse_changing_covariates(request, scenario.frame)
    included = np.zeros(len(codes), dtype=bool)
    included[np.concatenate([group.positions for group in groups.values()])] = True
    rise = request.check(scenarios, included, request.shared_time)
    mean_rise = [np.average(rise[g.positions], weights=g.weights) for g in groups.values()]
    return groups, is_invalid(np.array(mean_rise), "average")


def refuse_changing_covariates(request: Request, frame: pd.DataFrame) -> None:
    """An average holds each person's covariates as they were at first."""
    spec = request.predictor.spec
    person = None if request.sample is None else request.sample.rows.person
    if request.sample is None and spec.lookup("id") in frame.columns:
        entry = spec.response.times_in(frame, "entry")
        if entry is not None and (entry > 0).any():
            person = as_codes(frame[spec.lookup("id")])[0]
    if person is None or len(person) != len(frame):
        return
    offsets = spec.columns_of(*KEYWORDS_OF_NEW_ROWS) if request.keywords.offset is None else []
    for name in frame.columns.intersection([*request.predictor.columns(request.which), *offsets]):
        refuse_rows(
            frame[name].groupby(person).transform("nunique").to_numpy() > 1,
            frame.index,
            f"{name!r} changes within a person (id=)",
            "An average would hold it at its first value, as if it never changed. Say which value "
            f"is meant, as in at={{{name!r}: ...}}. If the change is an event, use MultiState.",
        )


def _groups(
    request: Request, complete: Mask, codes: Codes, levels: pd.DataFrame
) -> dict[int, Group]:
    """The groups by their code, each with its complete rows of positive weight."""
    keywords, sample, spec = request.keywords, request.sample, request.predictor.spec
    if sample is None:
        weights = _frame_weights(spec, request.frame, keywords.agg_weights)
    else:
        weights = _fitted_weights(spec, sample, keywords.agg_weights)
    age = None if keywords.age_standard is None else ages_of(request)
    if age is not None:
        complete = complete & ~np.isnan(age)
    if not complete.all():
        left_out = counted((~complete).sum(), "incomplete row")
        warn(f"{left_out} left out of the average.", NewRowsWarning)
    at = np.flatnonzero(complete & (codes >= 0) & (weights > 0))
    if not len(at):
        raise ValueError("There is no complete row with a positive weight to average over.")
    split = [at[own] for own in members(codes[at])]
    groups = {code: Group(own, weights[own]) for code, own in enumerate(split) if len(own)}
    if age is None:
        return groups
    standard, age_group = AgeStandard.of(keywords.age_standard), np.zeros(len(age), dtype=np.intp)
    age_group[at] = standard.group_of(age[at], request.index[at])
    return {
        code: _age_standardised(
            group, standard, age_group, describe_row(levels.iloc[code].to_dict())
        )
        for code, group in groups.items()
    }


def ages_of(request: Request) -> Floats:
    given = request.keywords.age
    lookup = request.predictor.spec.lookup("age") if given is None else given
    if lookup is None:
        raise ValueError("age_standard needs the age at diagnosis: name its column with age=.")
    return as_numbers(look_up(request.frame, lookup), "age")


def _age_standardised(group: Group, standard: AgeStandard, age_groups: Codes, name: str) -> Group:
    """The group with weights that sum to the standard's within each age group."""
    age_group = age_groups[group.positions]
    totals = np.bincount(age_group, group.weights, len(standard.weights))
    refuse_empty_ages(totals, standard, name)
    return Group(group.positions, group.weights * (standard.weights / totals)[age_group], age_group)


def refuse_empty_ages(totals: Array, standard: AgeStandard, name: str) -> None:
    if not totals.all():
        raise ValueError(
            f"Nobody is aged {standard.labels[totals.argmin()]}{' where ' + name if name else ''}, "
            "so that age group's weight cannot be met. Give age_standard wider age groups, as in "
            "{'15-64': 0.42, '65+': 0.58}."
        )


def _fitted_weights(spec: Specification[Settings], sample: Sample, agg_weights: object) -> Floats:
    """The fitted rows' weights. Each person counts once, in a period only if diagnosed in it."""
    rows = sample.rows
    require_people(rows, "An average over the fitted rows")
    if not rows.is_averaged.any():
        raise ValueError(
            f"Nobody was diagnosed in the period {spec.period}, so there is no one to average "
            "over. Pass the patients as exog."
        )
    if agg_weights is None:
        return rows.weights_or_ones * rows.is_averaged
    given = _checked(sample.values("agg_weights", agg_weights), "agg_weights")
    return _times_repeats(given, rows.freq_weights) * rows.is_averaged


def _frame_weights(
    spec: Specification[Settings], frame: pd.DataFrame, agg_weights: object
) -> Floats:
    """New rows' weights, from the columns that weighted the fit. Each person counts once."""
    is_needed = agg_weights is None and len(frame) > 1
    repeats = _fit_column(frame, spec.lookup("freq_weights"), "freq_weights", is_needed)
    if agg_weights is not None:
        weights = _checked(per_row(frame, "agg_weights", agg_weights), "agg_weights")
        return _times_repeats(weights, repeats) * _once_each(spec, frame)
    sampling = _fit_column(frame, spec.lookup("weights"), "weights", is_needed)
    weights = _once_each(spec, frame)
    for factor in (repeats, sampling):
        if factor is not None:
            weights = weights * factor
    return weights


def _times_repeats(weights: Floats, repeats: Floats | None) -> Floats:
    """`agg_weights` times the frequency weights, unless the two are already proportional."""
    if repeats is None or np.allclose(weights * repeats.sum(), repeats * weights.sum(), 1e-9, 0):
        return weights
    return weights * repeats


def _fit_column(
    frame: pd.DataFrame, lookup: Lookup | None, keyword: str, is_needed: bool
) -> Floats | None:
    """The new rows' values of a column that weighted the fit; None if there is none."""
    if not isinstance(lookup, str):
        return None
    if lookup in frame.columns:
        return _checked(look_up(frame, lookup), f"{keyword} ({lookup!r})")
    if is_needed:
        raise ValueError(
            f"The fit has {keyword}, but the rows to average lack the column {lookup!r}. Add it, "
            "or give agg_weights= (1 for equal weights)."
        )
    return None


def _once_each(spec: Specification[Settings], frame: pd.DataFrame) -> Floats:
    """Weights that count each person once: on their earliest row, or else shared equally."""
    lookup, entry = spec.lookup("id"), spec.response.times_in(frame, "entry")
    if not isinstance(lookup, str) or lookup not in frame.columns:
        if entry is not None and _is_split(entry, spec.response.times_in(frame, "time")):
            raise ValueError(
                "These rows are split follow-up, so a survivor would count several times in the "
                "average. Pass one row for each person, or fit with id= and include its column."
            )
        return np.ones(len(frame))
    person = as_codes(look_up(frame, lookup))[0]
    refuse_rows(person < 0, frame.index, f"id ({lookup!r}) is missing")
    if entry is None:
        return 1 / np.bincount(person)[person]
    return (entry == pd.Series(entry).groupby(person).transform("min").to_numpy()).astype(float)


def _is_split(entry: Floats, time: Floats | None) -> bool:
    """Whether some rows enter late, and each just when another leaves."""
    late = pd.Series(entry[entry > 0]).value_counts()
    exits = pd.Series(time, dtype=float).value_counts().reindex(late.index, fill_value=0)
    return len(late) > 0 and bool((late <= exits).all())


def _checked(values: pd.Series, name: str) -> Floats:
    weights = as_numbers(values, name)
    is_bad = ~(np.isfinite(weights) & (weights >= 0))
    refuse_rows(is_bad, values.index, f"{name} is negative or missing")
    return weights


def is_invalid(rise: Floats, noun: str) -> Mask:
    """Which curves, each a "row" or an "average", `rise` too far to be survival curves."""
    invalid = rise > TOLERATED_RISE
    if invalid.any():
        warn(
            f"There is no prediction (NaN) for {counted(invalid.sum(), noun)}: the fitted hazard "
            f"is negative there, and survival would rise by up to {rise.max():.2g}. The model does "
            "not hold for such covariates or times.",
            UndefinedEstimateWarning,
        )
    return invalid
