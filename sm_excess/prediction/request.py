"""From the arguments of `predict` and `get_prediction` to the answer, for any predictor."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sm_excess.data.frames import as_numbers, snapshot
from sm_excess.data.rows import Rows
from sm_excess.data.specification import require_sample
from sm_excess.exceptions import NewRowsWarning, UndefinedEstimateWarning
from sm_excess.messages import counted, refuse_rows, warn, warning_once
from sm_excess.numerics.arrays import Array, Floats, Mask
from sm_excess.numerics.random import as_generator
from sm_excess.prediction.averaging import fitted_weights, frame_weights
from sm_excess.prediction.engine import CONTRASTS, Estimand, Target
from sm_excess.prediction.estimates import Prediction
from sm_excess.prediction.keywords import PredictionKeywords, requested_times
from sm_excess.prediction.predictor import Predictor
from sm_excess.prediction.table import Caption

#: The most numbers that a prediction may hold, draws included, and that an average may go over.
MOST_VALUES = 200_000_000
MOST_AVERAGED = 20_000_000_000


@dataclass(frozen=True)
class Request:
    """A checked request. The `target` holds only those rows of the `frame` that are `included`."""

    predictor: Predictor
    keywords: PredictionKeywords
    estimand: Estimand
    target: Target
    frame: pd.DataFrame
    included: Mask
    times: Floats | None

    @classmethod
    def of(cls, predictor: Predictor, keywords: PredictionKeywords) -> Request:
        which = keywords.which or predictor.default_quantity
        estimand, times = predictor.estimand(which, keywords), None
        if estimand.depends_on_time and keywords.times is not None:
            times = requested_times(keywords.times, keywords.landmark)
        frame, rows, included = _rows(predictor, which, keywords)
        _refuse_oversized(len(frame), 1 if times is None else len(times), keywords)
        reference = None
        if keywords.reference is not None:
            reference, is_known = _reference_rows(predictor, which, keywords, len(frame))
            included = included & is_known

        time = np.ones((1, 1)) if times is None else times[:, None]
        if estimand.depends_on_time and times is None:
            time = _own_times(predictor, keywords, frame, rows)[None]
            included = included & (time[0] >= keywords.landmark)
        weights = None
        if keywords.average:
            weights = _average_weights(predictor, keywords, frame, included)
            included = included & (weights > 0)
        contrast = CONTRASTS[keywords.contrast]
        target = Target(rows, estimand.tied(time), weights, reference, contrast).only(included)
        with warning_once():
            target.check(estimand)
        return cls(predictor, keywords, estimand, target, frame, included, times)

    def table(self) -> pd.Series | pd.DataFrame:
        """The estimates without their uncertainty, as rows by times."""
        values = self._for_all_rows(self._estimate(with_se=False)[0])
        name = self.keywords.which or self.predictor.default_quantity
        if self.times is None:
            index = pd.Index(["average"]) if self.keywords.average else self.frame.index
            return pd.Series(values[0], index, name=name)
        times = pd.Index(self.times, name="time")
        if self.keywords.average:
            return pd.Series(values[:, 0], times, name=name)
        return pd.DataFrame(values.T, self.frame.index, times)

    def prediction(self) -> Prediction:
        """The estimates with their standard errors and intervals."""
        keywords, estimand, target = self.keywords, self.estimand, self.target
        values, errors = self._estimate(with_se=keywords.interval == "delta")
        draws = None
        if keywords.interval == "simulation":
            draws = target.simulate(estimand, as_generator(keywords.rng), keywords.n_sim)
            errors = _spread_of(draws, values)
        if target.reference is not None:
            scale = target.contrast.scale(estimand.scale)
        elif self.times is None and estimand.depends_on_time:
            scale = estimand.scale_at(self._for_all_rows(target.time))
        else:
            scale = estimand.scale_at(target.time)
        return Prediction(
            self._for_all_rows(values),
            self._for_all_rows(errors),
            scale,
            None if keywords.average else self.frame.index,
            self.times,
            self._caption(),
            None if draws is None else self._for_all_rows(draws),
        )

    def _estimate(self, with_se: bool) -> tuple[Array, Array]:
        values, errors = self.target.estimate(self.estimand, with_se)
        if self.target.reference is None:
            self.estimand.review(values)
        return values, errors

    def _for_all_rows(self, values: Array) -> Array:
        """Put NaN where rows were left out."""
        if self.keywords.average or self.included.all():
            return values
        spread = np.full((*values.shape[:-1], len(self.included)), np.nan)
        spread[..., self.included] = values
        return spread

    def _caption(self) -> Caption:
        keywords, spec, label = self.keywords, self.predictor.spec, self.estimand.label
        if keywords.marginal:
            label = f"marginal {label}"
        if keywords.average:
            label = f"standardised {label}"
        if keywords.landmark:
            label += f", given alive at {keywords.landmark:g}"
        caption = Caption(label, self.predictor.time_label, is_step=self.estimand.is_step)
        if self.target.reference is not None:
            contrast = self.target.contrast
            caption = replace(caption, quantity=contrast.label.format(label), null=contrast.null)
        if keywords.average:
            return caption
        lookups = spec.lookups
        used = [*spec.covariates, *lookups.strata, *lookups.by, lookups.age, lookups.year]
        frame = self.frame.loc[:, ~self.frame.columns.duplicated()]
        named = [name for name in frame.columns if name in used]
        kept = [name for name in frame.columns if name in used or frame[name].dtype.kind in "biuf"]
        return replace(caption, covariates=snapshot(frame[kept]), named_by=named)


def _rows(
    predictor: Predictor, which: str, keywords: PredictionKeywords
) -> tuple[pd.DataFrame, Rows, Mask]:
    """The rows to predict for, as a frame and as numbers, and whether each is complete."""
    if keywords.exog is not None:
        frame = predictor.spec.frame_of(keywords.exog)
        return frame, *predictor.rows_of(frame, which, keywords.offset)
    sample = require_sample(predictor.sample)
    rows = sample.rows
    if keywords.offset is not None:
        rows = replace(rows, offset=as_numbers(sample.values("offset", keywords.offset), "offset"))
    return sample.table.to_frame(), rows, np.ones(len(rows), dtype=bool)


def _reference_rows(
    predictor: Predictor, which: str, keywords: PredictionKeywords, count: int
) -> tuple[Rows, Mask]:
    frame = predictor.spec.frame_of(keywords.reference)
    if len(frame) not in (1, count):
        raise ValueError(f"reference must have 1 row or {count}, not {len(frame)}.")
    offset = keywords.offset
    is_shared = isinstance(offset, str | int | float) or len(frame) == count
    return predictor.rows_of(frame, which, offset if is_shared else None)


def _own_times(
    predictor: Predictor, keywords: PredictionKeywords, frame: pd.DataFrame, rows: Rows
) -> Floats:
    if keywords.average:
        raise ValueError("average=True needs the times to standardise at: times=.")
    time = rows.end if keywords.exog is None else predictor.spec.response.exits_in(frame)
    refuse_rows((time < 0) | np.isinf(time), frame.index, "The time is negative or infinite")
    return time


def _average_weights(
    predictor: Predictor, keywords: PredictionKeywords, frame: pd.DataFrame, complete: Mask
) -> Floats:
    if keywords.exog is None:
        sample = require_sample(predictor.sample)
        weights = fitted_weights(predictor.spec, sample, keywords.agg_weights)
    else:
        weights = frame_weights(predictor.spec, frame, keywords.agg_weights)
    if not complete.all():
        left_out = counted((~complete).sum(), "incomplete row")
        warn(f"{left_out} left out of the average.", NewRowsWarning)
    if not weights[complete].sum() > 0:
        raise ValueError("There is no complete row with a positive weight to average over.")
    return weights


def _refuse_oversized(rows: int, times: int, keywords: PredictionKeywords) -> None:
    draws = keywords.n_sim if keywords.interval == "simulation" else 1
    evaluated = rows * times * draws
    held = times * draws if keywords.average else evaluated
    if held > MOST_VALUES or evaluated > MOST_AVERAGED:
        request = f"{counted(rows, 'row')} at {counted(times, 'time')}"
        if draws > 1:
            request += f" and {counted(draws, 'draw')}"
        raise ValueError(
            f"{request} make {evaluated:,} predictions. The limit is {MOST_VALUES:,}, or "
            f"{MOST_AVERAGED:,} in an average. Ask for fewer at once."
        )


def _spread_of(draws: Array, values: Array) -> Array:
    """The draws' standard deviation, without those at which the model is not defined."""
    undefined = (np.isnan(draws) & ~np.isnan(values)).mean(axis=0).max(initial=0)
    if undefined > 0.01:
        warn(
            f"The quantity is undefined at up to {undefined:.0%} of the drawn parameters, "
            "which are left out.",
            UndefinedEstimateWarning,
        )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanstd(draws, axis=0, ddof=1)
