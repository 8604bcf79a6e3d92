"""The weight of each row in a standardised curve."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_excess.data.frames import as_codes, as_numbers, per_row
from sm_excess.data.specification import Lookup, Sample, Settings, Specification, look_up
from sm_excess.exceptions import DelayedEntryWarning, NewRowsWarning
from sm_excess.messages import refuse_rows, warn
from sm_excess.numerics.arrays import Floats


def fitted_weights(spec: Specification[Settings], sample: Sample, agg_weights: object) -> Floats:
    """For the fitted rows: one for each person, and in a period for those diagnosed in it."""
    rows = sample.rows
    if rows.entry is not None and rows.person is None and spec.period is None:
        warn(
            "The average is over the fitted rows, and with delayed entry those over-represent the "
            "survivors. Fit with id= if follow-up was split, or with period= for a period "
            "analysis; or pass the patients at diagnosis as exog.",
            DelayedEntryWarning,
        )
    if not rows.is_averaged.any():
        raise ValueError(
            f"Nobody was diagnosed in the period {spec.period}, so there is no one to average "
            "over. Pass the patients as exog."
        )
    if agg_weights is None:
        return rows.weights_or_ones * rows.is_averaged
    given = _checked(sample.values("agg_weights", agg_weights), "agg_weights")
    return _times_repeats(given, rows.freq_weights) * rows.is_averaged


def frame_weights(
    spec: Specification[Settings], frame: pd.DataFrame, agg_weights: object
) -> Floats:
    """For other rows: the columns that weighed the fit, and one row for each person."""
    warns = agg_weights is None and len(frame) > 1
    repeats = _fit_column(frame, spec.lookups.freq_weights, "freq_weights", warns)
    if agg_weights is not None:
        weights = _checked(per_row(frame, "agg_weights", agg_weights), "agg_weights")
        return _times_repeats(weights, repeats) * _once_each(spec, frame)
    sampling = _fit_column(frame, spec.lookups.weights, "weights", warns)
    weights = _once_each(spec, frame)
    for factor in (repeats, sampling):
        if factor is not None:
            weights = weights * factor
    return weights


def _times_repeats(weights: Floats, repeats: Floats | None) -> Floats:
    """The frequency weights themselves, given as `agg_weights`, count once."""
    return weights if repeats is None or np.array_equal(weights, repeats) else weights * repeats


def _fit_column(
    frame: pd.DataFrame, lookup: Lookup | None, keyword: str, warns: bool
) -> Floats | None:
    if not isinstance(lookup, str):
        return None
    if lookup in frame.columns:
        return _checked(look_up(frame, lookup), f"{keyword} ({lookup!r})")
    if warns:
        warn(
            f"The fit has {keyword}, but these rows lack the column {lookup!r}, so they count "
            "equally in the average. Add it, or give agg_weights= (1 for equal weights).",
            NewRowsWarning,
        )
    return None


def _once_each(spec: Specification[Settings], frame: pd.DataFrame) -> Floats:
    """A person's earliest row, if the frame says which that is; or else equal shares of them."""
    lookup = spec.lookups.id
    if not isinstance(lookup, str) or lookup not in frame.columns:
        return np.ones(len(frame))
    person = as_codes(look_up(frame, lookup))[0]
    refuse_rows(person < 0, frame.index, f"id ({lookup!r}) is missing")
    entry = spec.response.times_in(frame, "entry")
    if entry is None:
        return 1 / np.bincount(person)[person]
    return (entry == pd.Series(entry).groupby(person).transform("min").to_numpy()).astype(float)


def _checked(values: pd.Series, name: str) -> Floats:
    weights = as_numbers(values, name)
    is_bad = ~(np.isfinite(weights) & (weights >= 0))
    refuse_rows(is_bad, values.index, f"{name} is negative or missing")
    return weights
