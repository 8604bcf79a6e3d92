"""What the two spline models share: knots from the event times, `tvc` and `time_formula`."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.data.cohort import tie_tolerance
from sm_excess.data.design import Design, Frequencies, learn_design
from sm_excess.data.formula import Formula
from sm_excess.data.frames import Table
from sm_excess.data.keywords import Keywords
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection
from sm_excess.data.specification import Sample, Specification, time_formula_variables
from sm_excess.data.transforms import (
    FEWEST_ROWS,
    MOST_DF,
    count_distinct,
    quantile_knots,
    rounded_times,
)
from sm_excess.messages import CallError, check_count, listing
from sm_excess.numerics.arrays import Floats
from sm_excess.numerics.whitening import DesignSums
from sm_excess.parametric.keywords import Knots, ParametricSettings
from sm_excess.parametric.model import ParametricModel
from sm_excess.storage.records import NOT_SAVED

_PENALIZED_DF = 10
EVENT_TIMES = "event times"

#: The columns of each time-varying effect: one number for all, or one for each term.
TvcSizes: TypeAlias = int | Sequence[int] | Mapping[str, int]


@dataclass(frozen=True, kw_only=True)
class SplineOptions(Keywords):
    """The options of a baseline that is a spline in time. Each model describes them."""

    df: int | None = field(default=None, metadata=NOT_SAVED)
    knots: ArrayLike | None = field(default=None, metadata=NOT_SAVED)
    bounds: ArrayLike | None = field(default=None, metadata=NOT_SAVED)
    tvc: str | Sequence[str] | None = field(default=None, metadata=NOT_SAVED)
    tvc_df: TvcSizes | None = field(default=None, metadata=NOT_SAVED)
    time_formula: str | None = field(default=None, metadata=NOT_SAVED)
    penalized: bool = False

    def check_spline(self, df_without_knots: int, least_df: int) -> None:
        if self.df is not None:
            check_count("df", self.df, least_df, MOST_DF)
            if self.knots is not None and self.df != np.size(self.knots) + df_without_knots:
                raise ValueError("Give df or knots, not both.")
        has_spline = self.penalized or self.knots is not None or self.df is not None
        if self.time_formula is not None and has_spline:
            raise ValueError(
                "time_formula replaces the baseline, so it takes no df, knots or penalized. "
                "Its terms s(), te() and ti() are penalised in any case."
            )
        if self.tvc_df is not None and self.tvc is None:
            raise ValueError("tvc_df needs the terms that vary with time: tvc=.")


@dataclass(frozen=True)
class EventTimes:
    """The `times` that place the knots, with their frequency weights. They add over sets of rows.

    With interval censoring they are both ends of each event's interval, and `last_start` is the
    latest left end. `longest` is the end of all follow-up. `unit` is that of completed times.
    """

    times: Floats
    counts: Floats | None
    last_start: float
    longest: float
    unit: float

    @classmethod
    def of(cls, rows: Rows, unit: float) -> EventTimes:
        times = starts = rows.time[rows.event]
        counts = None if rows.freq_weights is None else rows.freq_weights[rows.event]
        if rows.right is not None:
            ends = np.concatenate([starts, rows.right[rows.event]])
            times, counts = ends[ends > 0], None if counts is None else np.tile(counts, 2)[ends > 0]
        return cls(times, counts, starts.max(initial=0), rows.end.max(), unit)

    def __add__(self, other: EventTimes) -> EventTimes:
        return EventTimes(
            np.concatenate([self.times, other.times]),
            None if other.counts is None else np.r_[self.counts, other.counts],
            max(self.last_start, other.last_start),
            max(self.longest, other.longest),
            self.unit,
        )

    def bounds(self) -> Floats:
        """The first and the last time, rounded outwards unless many events share it.

        Such a time is nobody's own, and with grouped times the likelihood is sensitive to it.
        """
        ends = np.array([self.times.min(), self.times.max()])
        counts = 1 if self.counts is None else self.counts
        shared = np.array([np.sum((self.times == end) * counts) for end in ends])
        return np.where(shared >= FEWEST_ROWS, ends, rounded_times(*ends))

    def knots(
        self, pieces: int, bounds: ArrayLike | None, first: int, extra: float | None = None
    ) -> Floats:
        """The `quantile_knots` of the times."""
        return quantile_knots(
            self.times, self.counts, pieces, bounds, EVENT_TIMES, extra, self.unit, first
        )

    def penalized_df(self, least: int) -> int:
        """The default columns of a penalised basis, or fewer if few times are distinct."""
        return max(least, count_distinct(self.times, _PENALIZED_DF + 1) - 1)


class SplineModel(ParametricModel):
    """A parametric model whose baseline is a spline in time."""

    _options: SplineOptions

    @property
    def knots(self) -> Floats:
        """The baseline's interior knots, on the time scale. The keyword `knots` takes them back."""
        return self._knots.inner.copy()

    @property
    def bounds(self) -> Floats:
        """The baseline's boundary knots, on the time scale."""
        return self._knots.bounds.copy()

    @property
    def _knots(self) -> Knots:
        if self._spec.settings.knots is None:
            raise ValueError("The model has no knots.")
        return self._spec.settings.knots

    def _place_knots(self, events: EventTimes, tvc_df: Mapping[str, int | None]) -> Knots:
        """The knots that the options ask for, and those of each time-varying term."""
        raise NotImplementedError

    def _formulas(self, right_side: Formula) -> dict[str, Formula]:
        formulas, tvc = super()._formulas(right_side), self._options.tvc
        if tvc is not None:
            terms = Formula.parse(" + ".join(tvc) if isinstance(tvc, list | tuple) else tvc, "tvc")
            formulas |= {"tvc": terms.with_absorbed_intercept()} if terms.codes else {}
        if self._options.time_formula is not None:
            in_time = Formula.parse(self._options.time_formula, "time_formula")
            formulas["time"] = replace(in_time.with_absorbed_intercept(), use="time")
        return formulas

    def _specify_for(
        self,
        selection: Selection,
        rows: Rows,
        notes: list[str],
        like: Specification[Any] | None,
        term: str | None = None,
    ) -> tuple[Specification[ParametricSettings], Sample]:
        _refuse_factor_as_number(selection.designs)
        designs, alone = dict(selection.designs), [] if like else _tvc_alone(selection, rows)
        # A curve that starts at no effect needs a main effect for its level, unless it is additive.
        if alone and not selection.formulas["main"].absorbs_intercept:
            formula, added = _with_terms(selection, alone)
            designs["main"], matrix = selection.learn(formula)
            rows, alone = replace(rows, designs={**rows.designs, "main": matrix}), []
            notes = [*notes, f"The formula gains {listing(added)}, the main effect of a tvc term."]
        if "time" in selection.formulas:
            designs["time"] = like.designs["time"] if like else _learn_time_formula(selection, rows)
            variables = time_formula_variables(designs["time"], selection.table)
            rows = replace(rows, variables={**rows.variables, **variables})
        _refuse_random_terms(designs)

        if like is None:
            sizes = tvc_sizes(selection.formulas.get("tvc"), self._options.tvc_df)
            events = rows.summed(lambda part: EventTimes.of(part, selection.unit))
            knots = replace(self._place_knots(events, sizes), tvc_alone=alone)
        else:
            knots = like.settings.knots
        rows = rows.snapped(self._jumps(knots), tie_tolerance(selection))
        selection = replace(selection, designs=designs)
        spec, sample = super()._specify_for(selection, rows, notes, like, term)
        return replace(spec, settings=replace(spec.settings, knots=knots)), sample

    def _jumps(self, knots: Knots) -> Floats:
        """The times at which the hazard jumps."""
        return np.empty(0)


def _refuse_random_terms(designs: Mapping[str, Design]) -> None:
    for key, keyword in (("tvc", "tvc"), ("time", "time_formula")):
        if key in designs and designs[key].random_levels:
            raise ValueError(
                f"A random effect does not vary with time: move "
                f"{listing(designs[key].random_levels)} from {keyword} to the formula."
            )


def tvc_sizes(formula: Formula | None, given: TvcSizes | None) -> dict[str, int | None]:
    """Each term's `tvc_df`. A sequence follows the order in which the terms were written."""
    terms = [] if formula is None else [":".join(term) for term in formula.terms if term]
    sizes: dict[str, int | None] = {}
    if isinstance(given, Mapping):
        sizes = dict(given)
    elif given is None or isinstance(given, numbers.Number | int):
        sizes = dict.fromkeys(terms, given)
    elif len(given) == len(terms):
        sizes = dict(zip(terms, given, strict=True))
    if set(sizes) != set(terms):
        raise ValueError(f"tvc_df must be one number, or one for each of {listing(terms, 12)}.")
    for df in sizes.values():
        if df is not None:
            check_count("tvc_df", df, most=MOST_DF)
    return sizes


def _learn_time_formula(selection: Selection, rows: Rows) -> Design:
    """The design of a formula of time. Its transforms learn from the rows with an event."""
    formula, time_columns = selection.formulas["time"], selection.time_columns
    read = {
        name for code in formula.codes.values() for name in selection.expressions[code].variables
    }
    if not read & set(time_columns):
        names = listing(time_columns) or "none"
        raise ValueError(f"time_formula must use the response's time column ({names}).")
    exits = {
        name: pd.Series(rows.end * unit, selection.index) for name, unit in time_columns.items()
    }
    events = np.flatnonzero(rows.event)
    table = Table(selection.table.columns | exits, selection.index).take(events)
    frequencies = Frequencies(None if rows.freq_weights is None else rows.freq_weights[events])
    known = selection.source.levels
    return learn_design(formula, selection.expressions, table, frequencies, known, time_columns)[0]


def _refuse_factor_as_number(designs: Mapping[str, Design]) -> None:
    """Refuse ``tvc="stage"`` beside ``C(stage)``, which would be a trend in the stage's code."""
    for name, own in designs["tvc"].factors.items() if "tvc" in designs else ():
        for text, factor in designs["main"].factors.items():
            is_coded = text.startswith((f"C({name})", f"C({name},"))
            if is_coded and own.levels is None and len(factor.levels or ()) > 2:
                raise CallError(
                    f"{name} is a factor in the formula, but a number in tvc. There, write {text} "
                    f"for a curve for each level, or I({name}) for a trend in its code."
                )


def _tvc_alone(selection: Selection, rows: Rows) -> list[str]:
    """The `tvc` columns that the main formula and a constant do not span."""
    designs = selection.designs
    if "tvc" not in designs or set(designs["tvc"].names) <= set(designs["main"].names):
        return []

    def sums(part: Rows) -> DesignSums:
        return DesignSums.of(
            np.vstack([np.ones(len(part)), part.designs["main"], part.designs["tvc"]])
        )

    # Without the constant's line, the triangle has the cross-products of the centred columns.
    centered = rows.thinned(20_000).summed(sums).triangle[1:, 1:]
    main, varying = np.hsplit(centered, [len(designs["main"].names)])
    sizes = np.linalg.norm(main, axis=0)
    main = main[:, sizes > 1e-12 * sizes.max(initial=0)]
    main = main / np.linalg.norm(main, axis=0)
    residuals = varying - main @ np.linalg.lstsq(main, varying, rcond=None)[0]
    is_alone = np.linalg.norm(residuals, axis=0) > 1e-6 * np.linalg.norm(varying, axis=0)
    return [name for name, alone in zip(designs["tvc"].names, is_alone, strict=True) if alone]


def _with_terms(selection: Selection, columns: list[str]) -> tuple[Formula, list[str]]:
    """The main formula with the `tvc` terms that have these columns, and those terms' names."""
    main, tvc = selection.formulas["main"], selection.formulas["tvc"]
    varying = selection.designs["tvc"]
    names = {part.term for part in varying.subterms if set(part.names) & set(columns)}
    added = [term for term in tvc.terms if ":".join(term) in names]
    codes = main.codes | {name: tvc.codes[name] for term in added for name in term}
    return replace(main, terms=[*main.terms, *added], codes=codes), sorted(names)
