"""One quantity of a request, with its rows and its times: where every kind of answer starts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_excess.data.dates import TimeUnit
from sm_excess.messages import counted, warning_once
from sm_excess.numerics.arrays import Array, Floats, Mask
from sm_excess.prediction.engine import MOST_EVALUATED, MOST_VALUES, Estimand
from sm_excess.prediction.keywords import PredictionKeywords, requested_times
from sm_excess.prediction.predictor import Predictor
from sm_excess.prediction.subjects import Scenario, Subjects
from sm_excess.prediction.table import Caption

_RATES = {"hazard", "total_hazard", "density"}
_DURATIONS = {
    *("rmst", "total_rmst", "mean", "quantile", "uncured_quantile", "ttc", "tau"),
    *("life_years_lost", "life_expectancy", "population_life_expectancy", "life_expectancy_lost"),
}


@dataclass(frozen=True)
class Question:
    """A quantity, whom it is asked for, and when.

    `times` is None if the quantity has none, or if each row is evaluated at its own.
    """

    subjects: Subjects
    estimand: Estimand
    times: Floats | None

    @classmethod
    def of(cls, predictor: Predictor, keywords: PredictionKeywords, which: str | None) -> Question:
        which = which or predictor.default_quantity
        predictor = predictor.with_life_table(keywords)
        estimand, times = predictor.estimand(which, keywords), None
        if estimand.depends_on_time and keywords.times is not None:
            times = requested_times(keywords.times, keywords.landmark)
        if estimand.depends_on_time and times is None and keywords.is_averaged:
            raise ValueError("An average needs the times to standardise at: times=.")
        if keywords.interval == "simultaneous" and times is None:
            raise ValueError(
                "A simultaneous band holds over times=, for a quantity that depends on them. "
                f"This request for the {estimand.label} has none."
            )
        return cls(Subjects(predictor, keywords, which), estimand, times)

    @property
    def keywords(self) -> PredictionKeywords:
        return self.subjects.keywords

    @property
    def shared_time(self) -> Array:
        """The times as (times, 1); any one time for a quantity that has none."""
        return np.ones((1, 1)) if self.times is None else self.estimand.tied(self.times[:, None])

    @property
    def caption(self) -> Caption:
        keywords, label = self.keywords, self.estimand.label
        if keywords.marginal:
            label = f"marginal {label}"
        if keywords.is_averaged:
            label = f"{'' if keywords.age_standard is None else 'age-'}standardised {label}"
        if keywords.landmark:
            label += f", given alive at {keywords.landmark:g}"
        elif keywords.has_own_landmarks:
            label += ", given alive at each row's own time"
        predictor = self.subjects.predictor
        unit = _unit_of(self.subjects.which, predictor.time_unit)
        return Caption(
            label,
            predictor.time_label,
            is_step=self.estimand.is_step,
            unit=unit,
            time_unit=predictor.time_unit or "",
        )

    def check(self, scenarios: list[Scenario], included: Mask, time: Array) -> None:
        """Refuse, or warn once about, the `included` rows at the times that they are asked for."""
        predictor, at = self.subjects.predictor, np.flatnonzero(included)
        with warning_once():
            for scenario in scenarios if len(at) else ():
                rows, frame = scenario.rows, scenario.frame
                is_paired = len(rows) == len(included)
                if is_paired and not included.all():
                    rows, frame = rows.take(at), frame.iloc[at]
                self.estimand.check(rows, time if is_paired else time.max(axis=1, keepdims=True))
                # The fit checked its own rows, but only at no random effect.
                if scenario.is_new or self.keywords.marginal or self.keywords.group is not None:
                    asked = time if self.estimand.depends_on_time else None
                    predictor.check_new_rows(rows, frame, asked, self.keywords)

    def refuse_oversized(self, rows: int, curves: int) -> None:
        """Refuse to evaluate too many `rows`, or to hold too many `curves`."""
        keywords, times = self.keywords, 1 if self.times is None else len(self.times)
        if keywords.interval == "simultaneous":
            # A band draws errors for each curve, and keeps only each draw's maximum.
            draws = keywords.band_draws
            evaluated, held = max(rows, curves * draws) * times, curves * max(times, draws)
        else:
            draws = keywords.n_sim if keywords.interval == "simulation" else 1
            evaluated, held = rows * times * draws, curves * times * draws
        if held > MOST_VALUES or evaluated > MOST_EVALUATED:
            request = f"{counted(rows, 'row')} at {counted(times, 'time')}"
            if draws > 1:
                request += f" and {counted(draws, 'draw')}"
            raise ValueError(
                f"{request} make {evaluated:,} predictions. The limit is {MOST_VALUES:,}, or "
                f"{MOST_EVALUATED:,} in an average. Ask for fewer at once."
            )


def _unit_of(which: str, time_unit: TimeUnit | None) -> str:
    """Such as "years" or "per month"; empty for a pure number, or if the time's unit is unknown."""
    if time_unit is None:
        return ""
    if which in _RATES:
        return f"per {time_unit.removesuffix('s')}"
    return time_unit if which in _DURATIONS else ""
