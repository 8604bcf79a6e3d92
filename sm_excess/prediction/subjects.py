"""The rows that a prediction is about: as they are, and with some of their columns overwritten."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.frames import as_numbers, per_row, snapshot, to_pandas
from sm_excess.data.rows import Rows
from sm_excess.data.specification import Sample, require_sample
from sm_excess.messages import listing, refuse_rows
from sm_excess.numerics.arrays import Floats, Mask
from sm_excess.prediction.keywords import PredictionKeywords
from sm_excess.prediction.predictor import Predictor


@dataclass(frozen=True)
class Scenario:
    """Rows as a frame and as numbers, and whether each is complete.

    `is_new` is False only for the fitted rows with their own covariates.
    """

    frame: pd.DataFrame
    rows: Rows
    complete: Mask
    is_new: bool = True


@dataclass(frozen=True)
class Subjects:
    """The rows of a request for the quantity `which`: its `exog`, or else the fitted ones."""

    predictor: Predictor
    keywords: PredictionKeywords
    which: str

    @property
    def sample(self) -> Sample | None:
        """The fitted rows, if it is they that are asked about."""
        return require_sample(self.predictor.sample) if self.keywords.exog is None else None

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The rows with all their columns, before `at` changes any."""
        sample = self.sample
        return (
            self.predictor.spec.frame_of(self.keywords.exog)
            if sample is None
            else all_columns(sample)
        )

    @property
    def index(self) -> pd.Index:
        return self.frame.index if self.sample is None else self.sample.table.index

    def values(self, name: str, given: object) -> pd.Series:
        """A per-row argument, such as a column's name."""
        if self.sample is None:
            return per_row(self.frame, name, given)
        return self.sample.values(name, given)

    def asked(self) -> Scenario:
        """The rows to predict for, with any changes that `at` makes."""
        keywords, sample = self.keywords, self.sample
        if keywords.at is not None:
            return self.scenario(self.overwritten("at", keywords.at))
        if sample is None or keywords.life_table is not None:
            return replace(self.scenario(self.frame), is_new=sample is None)
        rows = sample.rows if self._offset is None else replace(sample.rows, offset=self._offset)
        complete = np.ones(len(rows), dtype=bool)
        return self._conditioned(Scenario(sample.table.to_frame(), rows, complete, is_new=False))

    def reference(self) -> Scenario | None:
        """The rows to contrast with: one, or as many as there are subjects."""
        given, count = self.keywords.reference, len(self.index)
        if given is None:
            return None
        if callable(given) or (isinstance(given, Mapping) and self._is_partial(given)):
            return self.scenario(self.overwritten("reference", given))
        frame = self.predictor.spec.frame_of(given)
        if len(frame) not in (1, count):
            raise ValueError(f"reference must have 1 row or {count}, not {len(frame)}.")
        offset = self.keywords.offset
        is_shared = isinstance(offset, str | int | float) or len(frame) == count
        if len(frame) == 1 and self.landmarks is not None:
            frame = frame.iloc[np.zeros(count, dtype=np.intp)]
        rows = self.predictor.rows_of(frame, self.which, offset if is_shared else None)
        return self._conditioned(Scenario(frame, *rows))

    def scenario(self, frame: pd.DataFrame) -> Scenario:
        """The subjects with the covariates of `frame`, which has a row for each."""
        offset = self.keywords.offset
        if not isinstance(offset, str):
            offset = self._offset
        return self._conditioned(
            Scenario(frame, *self.predictor.rows_of(frame, self.which, offset))
        )

    def overwritten(self, name: str, given: object) -> pd.DataFrame:
        """The frame with the changes that the keyword `name` asks for."""
        if callable(given):
            changes = self._changes_by_function(name, given(snapshot(self.frame)))
        else:
            assert isinstance(given, Mapping)
            changes = {key: self._column(f"{name}[{key!r}]", v) for key, v in given.items()}
        read = self._columns_read()
        unknown = [key for key in changes if key not in read and key not in self.frame.columns]
        if (unknown and not callable(given)) or (changes and not set(changes) & set(read)):
            raise ValueError(
                f"{name} sets {listing(unknown or changes)}, which this prediction does not read. "
                f"It reads {listing(read, 20) or 'no column'}."
            )
        return with_columns(self.frame, changes)

    @cached_property
    def landmarks(self) -> Floats | None:
        """Each row's own `given`, unless one time is given for all."""
        if not self.keywords.has_own_landmarks:
            return None
        values = as_numbers(self.values("given", self.keywords.given), "given")
        refuse_rows((values < 0) | np.isinf(values), self.index, "given is negative or infinite")
        return values

    @cached_property
    def _offset(self) -> Floats | None:
        given = self.keywords.offset
        return None if given is None else as_numbers(self.values("offset", given), "offset")

    def _conditioned(self, scenario: Scenario) -> Scenario:
        """The scenario with each row's own `given`, if the rows have their own."""
        if self.landmarks is None:
            return scenario
        rows = replace(scenario.rows, landmark=self.landmarks)
        return replace(scenario, rows=rows, complete=scenario.complete & ~np.isnan(self.landmarks))

    def _is_partial(self, columns: Mapping[str, object]) -> bool:
        """Whether a dict given as `reference` changes the subjects, rather than listing rows."""
        needed = (
            self.predictor.columns(self.which) if self.keywords.at is None else self._columns_read()
        )
        lacks_some = not set(needed) <= {str(key) for key in columns}
        return lacks_some or any(callable(values) for values in columns.values())

    def _columns_read(self) -> list[str]:
        """The columns that any of the requested quantities reads."""
        keywords, predictor = self.keywords, self.predictor
        read = [name for q in keywords.quantities or [self.which] for name in predictor.columns(q)]
        offset = predictor.spec.lookups.offset if keywords.offset is None else keywords.offset
        return list(dict.fromkeys([*read, offset] if isinstance(offset, str) else read))

    def _column(self, name: str, given: object) -> object:
        """One value for all the rows, or an array with one for each."""
        values = to_pandas(given(snapshot(self.frame)) if callable(given) else given)
        if np.ndim(values) == 0:
            return values
        if np.shape(values) == (1,):
            return next(iter(values))
        return self.values(name, values).array

    def _changes_by_function(self, name: str, returned: object) -> dict[str, object]:
        returned, frame = to_pandas(returned), self.frame
        if isinstance(returned, Mapping):
            return {key: self._column(f"{name}[{key!r}]", v) for key, v in returned.items()}
        if not isinstance(returned, pd.DataFrame) or len(returned) != len(frame):
            raise ValueError(
                f"The function given as {name} must return the same rows as a frame, as in "
                "lambda rows: rows.assign(age=rows['age'] + 10), or a dict of their new columns."
            )
        return {
            str(key): per_row(frame, f"the frame that {name} returned", values).array
            for key, values in returned.items()
            if key not in frame.columns or not values.equals(frame[key])
        }


def all_columns(sample: Sample) -> pd.DataFrame:
    """The fitted rows with all the columns of their data, as far as those are still known."""
    own, source = sample.table.to_frame(), sample.source
    if source is None:
        return own
    data = source.data.loc[:, ~source.data.columns.isin(own.columns)]
    data = data if sample.positions is None else data.iloc[sample.positions]
    return pd.concat([own, data.set_axis(own.index)], axis=1)


def with_columns(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """A copy of the frame with these columns, whatever their names."""
    changed = frame.copy(deep=False)
    for name, values in columns.items():
        changed[name] = values
    return changed
