"""A model before it is fitted: a `Specification`, which holds no patient, and a `Sample`."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeAlias, TypeVar, get_args

import numpy as np
import pandas as pd

from sm_excess.data import privacy
from sm_excess.data.cohort import first_entry, tie_tolerance
from sm_excess.data.dates import TimeUnit
from sm_excess.data.design import Design, typical_values
from sm_excess.data.expressions import required_variables
from sm_excess.data.frames import Table, as_frame, as_numbers, column, per_row, to_pandas, widen
from sm_excess.data.period import Period
from sm_excess.data.rows import KEYWORDS, KEYWORDS_OF_NEW_ROWS, InBlocks, Rows
from sm_excess.data.selection import Selection
from sm_excess.data.source import Response, Role, Source
from sm_excess.data.transforms import rounded_times
from sm_excess.messages import listing, refuse_rows
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask, over_rows
from sm_excess.numerics.steps import DOUBLE_TOLERANCE
from sm_excess.storage.records import NOT_SAVED, record

#: How new rows give a per-row keyword: the name of their column, or one number for all.
Lookup: TypeAlias = str | float
# A sample has the response in its rows, and keeps no identifier.
_NOT_KEPT = (*get_args(Role), "is_cut", "id")
#: Follow-up of more than this many years suggests another unit.
DOUBTFUL_YEARS = 25


class Settings:
    """The base of the records of what one kind of model chose and learned."""


OwnSettings = TypeVar("OwnSettings", bound=Settings, covariant=True)
NewSettings = TypeVar("NewSettings", bound=Settings)


@record("totals")
@dataclass(frozen=True)
class Totals:
    """The cohort's totals, for the summary and to tell whether two fits are of the same data.

    `nobs` counts people. Follow-up runs from `earliest` to `longest`, and times within the
    relative `tolerance` are tied. `checksum` is the weighted sum of the event times; it is None in
    results that were saved without it.
    """

    nobs: int | float
    events: float = 0.0
    person_time: float = 0.0
    earliest: float = 0.0
    longest: float = 0.0
    n_missing: int = 0
    tolerance: float = DOUBLE_TOLERANCE
    mean_weight: float = 1.0
    checksum: float | None = None
    #: The length of the completed months or years that the exit times count; 0 if they are exact.
    unit: float = 0.0

    @classmethod
    def of(cls, rows: Rows, selection: Selection) -> Totals:
        nobs = rows.total_of_people()
        mean_weight = 1.0 if rows.weights is None else rows.total_of_people(rows.weights) / nobs
        events = replace(rows, designs={}, variables={}).take(np.flatnonzero(rows.event))
        times = events.time
        if events.right is not None:
            # A weighted geometric mean of an interval's ends. Unlike its midpoint or either end,
            # nobody fits that as an exact time, so the two responses get different checksums.
            times = np.cbrt(events.time * events.right**2)
        earliest, longest = rounded_times(first_entry(rows), rows.end.max())
        return cls(
            nobs=int(nobs) if nobs.is_integer() else nobs,
            events=events.total(),
            person_time=rows.total(rows.middle - rows.start),
            earliest=earliest,
            longest=longest,
            n_missing=selection.n_missing,
            tolerance=tie_tolerance(selection),
            mean_weight=mean_weight,
            checksum=float(over_rows(times, events.weights_or_ones)) / mean_weight,
            unit=selection.unit,
        )


def look_up(frame: pd.DataFrame, lookup: Lookup) -> pd.Series:
    """A per-row keyword's values in new rows."""
    if isinstance(lookup, str):
        return column(frame, lookup, "the prediction")
    return pd.Series(lookup, frame.index)


@record("specification")
@dataclass(frozen=True)
class Specification(Generic[OwnSettings]):
    """What the user asked for, and what was learned from the data before fitting.

    It can be applied to other data, and holds nothing about any one patient. `formula` is None for
    a model built from arrays. `typical` is filled in when the sample is removed.
    """

    formula: str | None
    response: Response
    settings: OwnSettings
    totals: Totals
    designs: dict[str, Design] = field(default_factory=dict)
    #: For each per-row keyword that the call gave: one lookup, or one for each of its columns.
    lookups: dict[str, list[Lookup]] = field(default_factory=dict)
    period: Period | None = None
    notes: list[str] = field(default_factory=list)
    typical: dict[str, object] | None = None
    #: The keyword `time_unit`, if the call gave it.
    time_unit: TimeUnit | None = None

    def lookup(self, keyword: str) -> Lookup | None:
        """How new rows give a keyword of one column; None if the call did not have it."""
        return next(iter(self.lookups.get(keyword, ())), None)

    def columns_of(self, *keywords: str) -> list[str]:
        """The columns in which new rows give some keywords."""
        lookups = (lookup for keyword in keywords for lookup in self.lookups.get(keyword, ()))
        return [lookup for lookup in lookups if isinstance(lookup, str)]

    @property
    def is_weighted(self) -> bool:
        """Whether the rows have sampling weights."""
        return "weights" in self.lookups

    @property
    def covariates(self) -> list[str]:
        """The variables that the right sides read."""
        return list(dict.fromkeys(n for design in self.designs.values() for n in design.covariates))

    @property
    def varying(self) -> list[str]:
        """The covariates whose effect changes with time, or that act on a distribution's shape."""
        keys = [key for key in ("tvc", "time", "shape") if key in self.designs]
        return [name for key in keys for name in self.designs[key].covariates]

    @property
    def has_random_terms(self) -> bool:
        """Whether a formula has ``ranef``."""
        return any(design.random_levels for design in self.designs.values())

    @property
    def known_unit(self) -> TimeUnit | None:
        """The unit of the times, if the call gave it, or their column has its very name."""
        time = self.response.parts.get("time")
        named = (unit for unit in get_args(TimeUnit) if time and time.text == unit)
        return self.time_unit or next(named, None)

    def unit_for(self, purpose: str) -> TimeUnit:
        """The unit of the times: years unless it is known, or an error if that is in doubt."""
        if self.known_unit is not None:
            return self.known_unit
        if "year" in self.lookups:
            # The fit has checked the times against the calendar.
            return "years"
        self.response.refuse_unstated_unit(purpose)
        time = self.response.parts.get("time")
        is_converted = time is not None and re.search(r"/ *(12|36[56])\b", time.text)
        is_plainly_years = is_converted or self.response.suggested_unit == "years"
        if self.totals.longest > DOUBTFUL_YEARS and not is_plainly_years:
            raise ValueError(
                f"{purpose} is in years, and the times, up to {self.totals.longest:.4g}, may not "
                "be. Give their unit to from_formula, as time_unit=."
            )
        return "years"

    def typical_row(self, sample: Sample | None) -> dict[str, object]:
        """The made-up covariates that summaries and plots show by default."""
        if self.typical is not None or sample is None:
            return self.typical or {}
        rows = sample.rows
        weights = rows.weights_or_ones
        if rows.is_first is not None:
            weights = np.where(rows.is_first, weights, 0.0)
        return typical_values(sample.table, list(self.designs.values()), weights)

    def without_data(self, sample: Sample | None) -> Specification[OwnSettings]:
        """The specification to keep when its `sample` is dropped, with no patient's values."""
        table = None if sample is None else sample.table
        typical = privacy.shareable_row(self.typical_row(sample), self.designs.values(), table)
        designs = {key: privacy.shareable_design(d, table) for key, d in self.designs.items()}
        response = privacy.shareable_response(self.response)
        return replace(self, response=response, designs=designs, typical=typical)

    def frame_of(self, exog: object) -> pd.DataFrame:
        """New rows as a frame. A model that was built from arrays also takes an array."""
        exog, names = to_pandas(exog), self.designs["main"].covariates
        if isinstance(exog, pd.Series):
            return exog.to_frame() if exog.name in names else exog.to_frame().T.infer_objects()
        if self.formula is not None or hasattr(exog, "keys"):
            frame = as_frame(exog)
            return frame if self.formula is not None else frame.rename(columns=str)
        values = np.asarray(exog)
        is_column = values.ndim < 2 and len(names) == 1
        values = values.reshape(-1, 1) if is_column else np.atleast_2d(values)
        if values.shape[1] != len(names):
            raise ValueError(f"exog must have {len(names)} columns: {listing(names, 12)}.")
        return pd.DataFrame(values, columns=names)

    def rows_of(
        self, frame: pd.DataFrame, offset: object = None, unused: Collection[str] = ()
    ) -> tuple[Rows, Mask]:
        """New rows with their offset and all but the `unused` designs, and which are complete."""
        designs = InBlocks()
        variables: dict[str, Array] = {}
        complete = np.ones(len(frame), dtype=bool)
        for key, design in self.designs.items():
            if key in unused:
                continue
            table = Table({name: look_up(frame, name) for name in design.covariates}, frame.index)
            for gap in table.incomplete(required_variables(design.expressions)).values():
                complete &= ~gap
            if design.time_columns:
                variables |= time_formula_variables(design, table)
            else:
                designs[key] = blocks = design.blocks(table)
                for block in blocks:
                    complete &= ~np.isnan(block).any(axis=0)
        numbers: dict[str, Any] = {}
        for keyword in KEYWORDS_OF_NEW_ROWS:
            given = offset if keyword == "offset" else None
            if given is not None or keyword in self.lookups:
                numbers[keyword] = self._numbers(frame, keyword, given)
                complete &= ~np.isnan(numbers[keyword])
        rows = Rows.unfollowed(len(frame))
        return replace(rows, designs=designs, variables=variables, **numbers), complete

    def _numbers(self, frame: pd.DataFrame, keyword: str, given: object) -> Floats:
        if given is None:
            given = self.lookup(keyword)
            if isinstance(given, str) and given not in frame.columns:
                remedy = ", or give offset= (0 for none)" if keyword == "offset" else ""
                raise ValueError(
                    f"The model has {keyword}=, but the new rows lack its column {given!r}. Add "
                    f"it{remedy}."
                )
        values = as_numbers(per_row(frame, keyword, given), keyword)
        refuse_rows(np.isinf(values), frame.index, f"{keyword} is infinite")
        if not KEYWORDS[keyword]["signed"]:
            refuse_rows(values < 0, frame.index, f"{keyword} is negative")
        return values


@record("sample")
@dataclass(frozen=True)
class Sample:
    """All that a model holds about single patients. Dropping it is `remove_data`.

    `table` has the variables behind the `rows`, and `group_labels` the clusters of a random effect.
    With the `source` and the rows' `positions` in it, a later argument may name any column of the
    data. Those two are not saved.
    """

    rows: Rows
    table: Table
    group_labels: list[object] = field(default_factory=list)
    source: Source | None = field(default=None, metadata=NOT_SAVED)
    positions: Codes | None = field(default=None, metadata=NOT_SAVED)

    @classmethod
    def of(cls, rows: Rows, selection: Selection, group_labels: Iterable[object] = ()) -> Sample:
        # With these columns too, applying the specification to the table gives the rows again.
        looked_up = {
            found.lookup: found.values
            for found in selection.columns
            if found.keyword not in _NOT_KEPT and isinstance(found.lookup, str)
        }
        table = Table(looked_up | selection.table.columns, selection.index)
        return cls(rows, table, list(group_labels), selection.source, selection.positions)

    def of_rows(self, rows: Rows, at: Codes | None) -> Sample:
        """The sample of other `rows`, which stand for those at some positions, or for all."""
        if at is None:
            return replace(self, rows=rows)
        positions = at if self.positions is None else self.positions[at]
        return replace(self, rows=rows, table=self.table.take(at), positions=positions)

    def values(self, name: str, given: object) -> pd.Series:
        """A per-row argument that comes after construction, for the fitted rows.

        It may be any column of the data, or an array as long as the data or as the fitted rows.
        """
        given, count = to_pandas(given), len(self.rows)
        if isinstance(given, pd.Series) and given.index.equals(self.table.index):
            return given
        is_array = not isinstance(given, str | pd.Series) and np.shape(given) == (count,)
        if self.source is None and isinstance(given, str) and given not in self.table.columns:
            remedy = "Pass the rows as exog" if name == "by" else "Give the values as an array"
            raise ValueError(
                f"{name} names {given!r}, but a saved or copied model keeps only the columns that "
                f"it used ({listing(self.table.columns, 12)}). {remedy}."
            )
        if self.source is None or (is_array and count != len(self.source.data)):
            return per_row(self.table.to_frame(), name, given)
        values = per_row(self.source.data, name, given)
        return values if self.positions is None else values.iloc[self.positions]


NO_SAMPLE = (
    "This needs the fitted rows, which remove_data() has removed or which stay in their sites or "
    "partitions. predict and get_prediction still work for new rows, given as exog."
)


def require_sample(sample: Sample | None) -> Sample:
    """The sample, or an error if the data were removed."""
    if sample is None:
        raise ValueError(NO_SAMPLE)
    return sample


def specification_of(
    selection: Selection, rows: Rows, settings: NewSettings, notes: list[str]
) -> Specification[NewSettings]:
    """The specification that a selection and a model's own settings make."""
    lookups: dict[str, list[Lookup]] = {}
    for found in selection.columns:
        if found.keyword != "is_cut":
            lookups.setdefault(found.keyword, []).append(found.lookup)
    return Specification(
        formula=selection.source.formula,
        response=selection.response,
        settings=settings,
        totals=Totals.of(rows, selection),
        designs=selection.designs,
        lookups=lookups,
        period=selection.keywords.window,
        notes=notes,
        time_unit=selection.keywords.stated_unit,
    )


def time_formula_variables(design: Design, table: Table) -> dict[str, Array]:
    """The covariates of a formula of time, as `Rows` holds them."""
    typed = design.typed(table.only(design.covariates))
    return {name: np.array(widen(values)) for name, values in typed.series.items()}
