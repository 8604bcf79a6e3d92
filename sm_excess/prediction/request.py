"""From the arguments of `predict` and `get_prediction` to the answer, for any predictor."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sm_excess.data.frames import snapshot
from sm_excess.data.specification import Settings, Specification
from sm_excess.messages import refuse_rows, warning_once
from sm_excess.numerics.arrays import Array, Floats
from sm_excess.prediction.averaging import group_codes, groups_of, is_in
from sm_excess.prediction.engine import CONTRASTS
from sm_excess.prediction.estimates import SINGLE, Prediction, assembled
from sm_excess.prediction.keywords import PredictionKeywords
from sm_excess.prediction.predictor import Predictor
from sm_excess.prediction.question import Question
from sm_excess.prediction.sampling import Sampling
from sm_excess.prediction.scales import Scale
from sm_excess.prediction.subjects import Scenario
from sm_excess.prediction.table import Caption, Estimates, side_by_side
from sm_excess.prediction.targets import Average, Averages, EachRow, Statistic, Target
from sm_excess.prediction.uncertainty import Measured, Uncertainty


@dataclass(frozen=True)
class Request:
    """A checked request, with an answer for each quantity by its name.

    If `which` is not a list, the only answer has the name `SINGLE`.
    """

    answers: dict[str, _Answer]

    @classmethod
    def of(cls, predictor: Predictor, keywords: PredictionKeywords) -> Request:
        kind = _ForGroups if keywords.is_averaged else _ForRows
        is_list = not isinstance(keywords.which, str | None)
        with warning_once():
            questions = {
                which if is_list else SINGLE: Question.of(predictor, keywords, which)
                for which in keywords.quantities or [predictor.default_quantity]
            }
            return cls({name: kind(question) for name, question in questions.items()})

    def table(self) -> pd.Series | pd.DataFrame:
        """The estimates without their uncertainty: rows by times, or a column for each quantity."""
        parts = {which: answer.estimates(None) for which, answer in self.answers.items()}
        if SINGLE in parts:
            return parts[SINGLE].rows_by_times(self.answers[SINGLE].question.subjects.which)
        return side_by_side(parts)

    def prediction(self, sampling: Sampling) -> Prediction:
        """The estimates with their standard errors and intervals."""
        parts = {which: answer.estimates(sampling) for which, answer in self.answers.items()}
        return assembled(Prediction, parts)


class _Answer(ABC):
    """One quantity for the rows that are asked about, or its contrast with reference rows."""

    target: Target

    def __init__(self, question: Question) -> None:
        self.question, self.keywords = question, question.keywords
        self.asked, self.reference = question.subjects.asked(), question.subjects.reference()
        self.contrast = None if self.reference is None else CONTRASTS[self.keywords.contrast]
        self.scenarios: list[Scenario] = [self.asked]
        self.included = self.asked.complete
        if self.reference is not None:
            self.scenarios.append(self.reference)
            self.included = self.included & self.reference.complete

    def estimates(self, sampling: Sampling | None) -> Estimates:
        """The labelled estimates. Without `sampling`, their errors are not worked out."""
        estimand, target, caption = self.question.estimand, self.target, self.question.caption
        if sampling is None:
            values = target.values(estimand)
            measured = Measured(values, np.broadcast_to(np.nan, values.shape))
        else:
            uncertainty = Uncertainty(self.keywords, sampling)
            measured = uncertainty.measure(target, estimand, is_joint=self.keywords.by is not None)
            if self.contrast is None:
                measured = uncertainty.with_special_limits(measured, target, estimand)
        if self.contrast is None:
            estimand.review(measured.values)
            scale = estimand.scale_after(self._elapsed())
        else:
            scale, label = self.contrast.scale(estimand.scale), self.contrast.label
            caption = replace(
                caption,
                quantity=label.format(caption.quantity),
                null=self.contrast.null,
                unit=caption.unit if self.contrast is CONTRASTS["difference"] else "",
            )
        return self._labelled(measured, scale, caption, with_covariates=sampling is not None)

    @abstractmethod
    def _elapsed(self) -> Array:
        """The time from the landmark to each estimate."""

    @abstractmethod
    def _labelled(
        self, measured: Measured, scale: Scale, caption: Caption, with_covariates: bool
    ) -> Estimates:
        """The target's estimates as the lines of a table."""


class _ForRows(_Answer):
    """An estimate for each row. Rows that are not `included` are not evaluated, and get NaN."""

    def __init__(self, question: Question) -> None:
        super().__init__(question)
        rows, estimand = self.asked.rows, question.estimand
        question.refuse_oversized(len(rows), len(rows))
        self.landmark = self.keywords.landmark if rows.landmark is None else rows.landmark
        self.time = time = question.shared_time
        has_own_times = estimand.depends_on_time and question.times is None
        if has_own_times:
            self.time = estimand.tied(self._own_times()[None])
            self.included = self.included & (self.time[0] >= self.landmark)
            time = self.time[:, self.included]
        question.check(self.scenarios, self.included, time)
        reference = None if self.reference is None else self.reference.rows
        self.target = EachRow(rows, time, reference, self.contrast)
        if not self.included.all():
            self.target = self.target.part(np.flatnonzero(self.included), time)

    def _own_times(self) -> Floats:
        subjects = self.question.subjects
        if subjects.sample is not None:
            return subjects.sample.rows.end
        time = subjects.predictor.spec.response.exits_in(self.asked.frame)
        refuse_rows((time < 0) | np.isinf(time), subjects.index, "The time is negative or infinite")
        return time

    def _elapsed(self) -> Array:
        return self.time - self.landmark

    def _labelled(
        self, measured: Measured, scale: Scale, caption: Caption, with_covariates: bool
    ) -> Estimates:
        times, frame = self.question.times, self.asked.frame
        if not self.included.all():
            measured = measured.spread(self.included)
        if times is not None and self.keywords.has_own_landmarks:
            measured = measured.blanked(self._elapsed() < 0)
        if with_covariates:
            caption = _with_covariates(caption, frame, self.question.subjects.predictor.spec)
        return measured.labelled(scale, frame.index, times, caption)


class _ForGroups(_Answer):
    """An estimate that is standardised over all the rows, or one for each group of `by`."""

    def __init__(self, question: Question) -> None:
        super().__init__(question)
        subjects, time = question.subjects, question.shared_time
        codes, levels = group_codes(subjects)
        groups = groups_of(subjects, self.included & (codes >= 0), codes, levels)
        self.levels = levels.iloc[list(groups)].reset_index(drop=True)
        question.refuse_oversized(len(codes), len(groups))
        question.check(self.scenarios, is_in(groups.values(), len(codes)), time)

        averages = [Average(self.asked.rows, group) for group in groups.values()]
        statistics = [Statistic([at]) for at in range(len(groups))]
        if self.reference is not None and (contrast := self.contrast) is not None:
            rows = self.reference.rows
            is_paired = len(rows) == len(codes)
            averages += [Average(rows, group if is_paired else None) for group in groups.values()]
            statistics = [
                Statistic([at, at + len(groups)], lambda pair: contrast.combine(*pair))
                for at in range(len(groups))
            ]
        self.target = Averages(averages, statistics, time)

    def _elapsed(self) -> Array:
        return self.target.time - self.keywords.landmark

    def _labelled(
        self, measured: Measured, scale: Scale, caption: Caption, with_covariates: bool
    ) -> Estimates:
        if self.keywords.by is None:
            return measured.labelled(scale, None, self.question.times, caption)
        caption = caption.of_groups(self.levels)
        return measured.labelled(scale, self.levels.index, self.question.times, caption)


def _with_covariates(
    caption: Caption, frame: pd.DataFrame, spec: Specification[Settings]
) -> Caption:
    """The caption with the model's columns, and all numeric ones: a plot's `x` may be any."""
    lookups = spec.lookups
    used = [*spec.covariates, *lookups.strata, *lookups.by, lookups.age, lookups.year]
    kept: dict[Hashable, int] = {}
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if name in used or dtype.kind in "biuf":
            kept.setdefault(name, position)
    shown = frame if len(kept) == frame.shape[1] else frame.take(list(kept.values()), axis=1)
    named = [name for name in kept if name in used and isinstance(name, str)]
    return replace(caption, covariates=snapshot(shown), named_by=named)
