"""Expected mortality: a life table matched to the rows of a cohort, or rates given for each row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from sm_excess.data.dates import YEARS_PER_UNIT, TimeUnit, decimal_years
from sm_excess.data.frames import Column, PerRow, as_numbers, find_name
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection
from sm_excess.data.source import CohortKeywords
from sm_excess.data.specification import DOUBTFUL_YEARS, Lookup, look_up
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask, quotient, row_blocks
from sm_excess.numerics.parallel import map_blocks
from sm_excess.population.grid import RateGrid
from sm_excess.population.table import LifeTable
from sm_excess.storage.records import NOT_SAVED, record

# A lifetime is followed up to this cumulative hazard, at which a share of 1e-10 is left alive.
_LAST_CUMHAZ = 23.0
# After the table's last age, the cumulative hazard between two of the `rate_changes`.
_STEP_CUMHAZ = 0.5
# If the rate at the last age is 0, life ends there, provided that no larger share reaches it.
_FEW_LEFT = 0.005
# The most cumulative hazards that are remembered. Each is for a block of rows: 100 MB in all.
_MOST_REMEMBERED = 200

BackgroundKind: TypeAlias = Literal["none", "bhazard", "cum_bhazard", "life_table"]

# So many times more deaths expected than seen is a mistake in units, not a healthy cohort.
_IMPLAUSIBLE_RATIO = 25
# No cohort's population has a mean yearly rate above this, which is that of people aged 95.
_HIGHEST_MEAN_RATE = 0.25
# The yearly rise in the log death rate of adults.
_AGEING = 0.09
# Follow-up of more than this many years is taken for months, in which people age less.
_LONGEST_FOLLOW_UP = 55


@record("population")
@dataclass(frozen=True)
class Population:
    """The rates of a life table, for rows that have been placed in it.

    Times and rates are in the cohort's own unit, and include each row's `smr`. `grid` has all
    the rates that a fit used, so a saved fit does not depend on how a table is extended.
    """

    grid: RateGrid
    time_unit: TimeUnit
    #: If it is `remembering`: the cumulative hazards found so far, by their arguments.
    found: dict[bytes, Array] | None = field(default=None, compare=False, metadata=NOT_SAVED)

    @classmethod
    def of(cls, table: LifeTable, time_unit: TimeUnit) -> Population:
        if not isinstance(table, LifeTable):
            raise TypeError("life_table must be a LifeTable: see LifeTable.from_frame(frame).")
        return cls(table._lookup, time_unit)

    @property
    def years_per_unit(self) -> float:
        return YEARS_PER_UNIT[self.time_unit]

    def remembering(self) -> Population:
        """A copy that keeps its cumulative hazards, for draws that ask for the same ones again."""
        return replace(self, found={})

    def strata_in(self, data: pd.DataFrame, by: Mapping[str, PerRow] | None) -> dict[str, PerRow]:
        """For each of the table's strata, the data's column of that name or what `by` gives."""
        strata, by = self.grid.levels, {} if by is None else by
        if not isinstance(by, Mapping) or any(find_name(strata, name) is None for name in by):
            raise ValueError(
                f"by must map the life table's strata ({listing(strata)}) to columns of the data, "
                "as in by={'sex': 'gender'}."
            )
        named = {find_name(strata, name): values for name, values in by.items()}
        found = {}
        for name in strata:
            given = named[name] if name in named else find_name(data.columns, name)
            if given is None:
                raise ValueError(
                    f"The life table is stratified by {name!r}, but the data has no such column. "
                    f"Say which column it is, with by={{{name!r}: ...}}, or build the table "
                    "without it, with strata=."
                )
            found[name] = given
        return found

    def place(
        self, rows: Rows, age: pd.Series, year: pd.Series | None, strata: Sequence[pd.Series]
    ) -> Rows:
        """The rows with their age, year and stratum. A table for all years needs no `year`."""
        stratum = self.grid.stratum(dict(zip(self.grid.levels, strata, strict=True)))
        is_dated = year is not None and not self.grid.is_timeless
        return replace(
            rows,
            age=as_numbers(age, "age"),
            year=decimal_years(year) if is_dated else np.zeros(len(rows)),
            table_stratum=np.broadcast_to(stratum, len(rows)).astype(np.intp),
        )

    def place_selection(self, rows: Rows, selection: Selection) -> Rows:
        """`place` for the rows of a fit."""
        (age,), year = selection.several("age"), selection.column("year")
        strata = [found.values for found in selection.several("by")]
        return self.place(rows, age.values, None if year is None else year.values, strata)

    def place_frame(
        self, rows: Rows, frame: pd.DataFrame, lookups: Mapping[str, list[Lookup]]
    ) -> tuple[Rows, Mask]:
        """`place` for the rows of a prediction, and a mask of those with nothing missing."""

        def read(keyword: str) -> list[pd.Series]:
            return [look_up(frame, lookup) for lookup in lookups.get(keyword, ())]

        dates = [] if self.grid.is_timeless else read("year")
        rows = self.place(rows, read("age")[0], dates[0] if dates else None, read("by"))
        for smr in read("smr"):
            rows = replace(rows, smr=as_numbers(smr, "smr"))
        stratum, age, years = position(rows)
        return rows, (stratum >= 0) & np.isfinite(age + years + _times_smr(0.0, rows))

    def check_span(
        self, rows: Rows, start: Array | float, stop: Array, is_observed: bool = False
    ) -> None:
        """Refuse times in the wrong units, and warn once if they leave the table."""
        _, age, year = position(rows)
        start, stop = start * self.years_per_unit, stop * self.years_per_unit
        self.grid.check_span(age, year, start, stop, is_observed)

    def check_follow_up(self, rows: Rows, start: Array | float) -> None:
        self.check_span(rows, start, rows.end, is_observed=True)

    def hazard(self, rows: Rows, time: Array) -> Array:
        """Each row's death rate in the population, at a time of its follow-up."""
        stratum, age, year = position(rows)
        years = time * self.years_per_unit
        rate = self.grid.rate(stratum, age + years, year + years)
        return _times_smr(rate * self.years_per_unit, rows)

    def cumulative_hazard(self, rows: Rows, time: Array, start: Array | float = 0.0) -> Array:
        """The integral of `hazard` from `start` to `time`."""
        stratum, age, year = position(rows)
        if self.found is not None:
            arguments = stratum, age, year, rows.smr, time, start, np.shape(time)
            key = b"|".join(np.asarray(each, dtype=float).tobytes() for each in arguments)
            if key in self.found:
                return self.found[key]
        skipped, years = start * self.years_per_unit, (time - start) * self.years_per_unit
        hazard = self.grid.cumulative(stratum, age + skipped, year + skipped, years)
        hazard = _times_smr(hazard, rows)
        if self.found is not None and len(self.found) < _MOST_REMEMBERED:
            self.found[key] = hazard
        return hazard

    def cell_changes(self, rows: Rows, until: float) -> Array:
        """Birthdays and new years up to `until` (and a few beyond), as (times, rows)."""
        _, age, year = position(rows)
        whole = np.arange(np.ceil(until * self.years_per_unit))[:, None]
        return np.concatenate([whole + -age % 1, whole + -year % 1]) / self.years_per_unit

    def rate_changes(self, rows: Rows, until: float) -> Array:
        """Times that cut the follow-up to `until` into short stretches of constant rate.

        They are birthdays and new years, as (times, rows), while the table lasts. After its last
        age they are as far apart as the rate allows, and they end once hardly anyone is left.
        """
        stratum, age, year = position(rows)
        years = np.ceil(until * self.years_per_unit)
        birthdays_left = np.maximum(self.grid.ages.starts[-1] - np.ceil(age), 0)
        count = np.arange(min(years, birthdays_left.max() + _LAST_CUMHAZ / _STEP_CUMHAZ))[:, None]
        last_rate = _times_smr(self.grid.rates[stratum, -1, -1], rows)
        step = np.fmax(_STEP_CUMHAZ / np.maximum(last_rate, 1e-9), 1)
        birthdays = count + -age % 1 + np.maximum(count - birthdays_left, 0) * (step - 1)
        years_left = 0 if self.grid.is_timeless else self.grid.years.starts[-1] + 1 - year.min()
        new_years = np.arange(min(years, years_left))[:, None] + -year % 1
        return np.concatenate([birthdays, new_years]) / self.years_per_unit

    def end_of_life(self, rows: Rows, start: Array | float, factor: Array | float) -> Array:
        """When hardly any of those alive at `start` are left, at `factor` times the rates.

        The result is one time for all the rows, as (1, 1). But in a small country's raw rates the
        last age may have the rate 0. Rows with that rate end there, and the result is (1, rows).
        """
        _, age, year = position(rows)
        years = np.maximum(self.grid.ages.starts[-1] - age, self.grid.years.starts[-1] - year)
        # From this time on a row stays in the table's last cell.
        settled = np.atleast_2d(np.maximum(years / self.years_per_unit, start))
        rate = factor * self.hazard(rows, settled + 1 / self.years_per_unit)
        cumhaz = factor * self.cumulative_hazard(rows, settled, start)
        if np.any((rate == 0) & (np.exp(-cumhaz) > _FEW_LEFT)):
            raise ValueError(
                "The population's death rate is 0 at the life table's last age, which is carried "
                "on, so life would never end. Give that age a rate, or ask for 'total_rmst'."
            )
        end = (settled + quotient(np.maximum(_LAST_CUMHAZ - cumhaz, 0), rate)).max(keepdims=True)
        return end if rate.all() else np.where(rate > 0, end, settled)

    def with_background(self, rows: Rows) -> Rows:
        """The rows with the population's hazards over their own follow-up."""

        def of_block(block: slice) -> list[Array]:
            part = rows.take(block)
            found = [
                self.hazard(part, part.time),
                self.cumulative_hazard(part, part.time, part.start),
            ]
            if part.right is not None:
                found.append(self.cumulative_hazard(part, part.right, part.time))
            return found

        self.check_follow_up(rows, rows.start)
        blocks = map_blocks(of_block, row_blocks(len(rows)))
        hazard, cumulative, *interval = (np.concatenate(p) for p in zip(*blocks, strict=True))
        in_interval = interval[0] if interval else None
        return replace(rows, bhazard=hazard, cum_bhazard=cumulative, interval_bhazard=in_interval)


def position(rows: Rows) -> tuple[Codes, Floats, Floats]:
    """The stratum, age and year of rows that have been placed in a life table."""
    assert rows.table_stratum is not None and rows.age is not None and rows.year is not None
    return rows.table_stratum, rows.age, rows.year


def _times_smr(hazard: Array | float, rows: Rows) -> Array:
    return np.asarray(hazard) if rows.smr is None else hazard * rows.smr


@dataclass(frozen=True, kw_only=True)
class LifeTableKeywords(CohortKeywords):
    """Where the rows are in a life table.

    Parameters
    ----------
    life_table : LifeTable, optional
        The general population's death rates, which are looked up by `age`, `year` and strata.
    age : per row, optional
        The age in years at time 0.
    by : dict, optional
        The data's column for a stratum of the life table, if its name differs, as in
        ``{"sex": "gender"}``.
    """

    life_table: LifeTable | None = None
    age: PerRow | None = None
    by: Mapping[str, PerRow] | None = None

    def check(self) -> None:
        population = self.population
        if population is None and (self.age is not None or self.by is not None):
            raise ValueError("age, year and by look up a life table: give life_table= too.")
        if population is not None:
            lacks_year = self.year is None and not population.grid.is_timeless
            if self.age is None or lacks_year:
                raise ValueError("life_table needs age= and year=: the age and the date at time 0.")
        super().check()

    @property
    def uses_year(self) -> bool:
        return super().uses_year or self.life_table is not None

    @property
    def population(self) -> Population | None:
        return None if self.life_table is None else Population.of(self.life_table, self.time_unit)

    def columns(self, data: pd.DataFrame) -> list[Column]:
        strata = {} if self.population is None else self.population.strata_in(data, self.by)
        return super().columns(data) + [Column.of("by", v, data, k) for k, v in strata.items()]


@record("background")
@dataclass(frozen=True)
class Background:
    """Where a model's population mortality came from, and whether a factor on it is estimated.

    `total_at_events` is the sum of its hazard at the events, which tells two sets of rates apart.
    """

    kind: BackgroundKind
    time_unit: TimeUnit
    population: Population | None = None
    is_scaled: bool = False
    total_at_events: float = 0.0


def with_background(
    rows: Rows, selection: Selection, population: Population | None, is_scaled: bool
) -> tuple[Rows, Background]:
    """The rows with the population's hazards, and the record of where those came from."""
    kind: BackgroundKind = "none"
    if population is not None:
        kind = "life_table"
        rows = population.with_background(population.place_selection(rows, selection))
    elif selection.column("bhazard") is not None:
        rows = _with_given_hazards(rows, selection)
        kind = "bhazard" if rows.cum_bhazard is None else "cum_bhazard"
    refuse_wrong_units(rows, selection, population)
    total = 0.0 if rows.bhazard is None else rows.total(rows.event * rows.bhazard)
    return rows, Background(kind, selection.keywords.time_unit, population, is_scaled, total)


def _with_given_hazards(rows: Rows, selection: Selection) -> Rows:
    if rows.right is not None and not selection.unit:
        raise ValueError(
            "Interval censoring with background mortality needs life_table=, not bhazard=."
        )
    hazard, cumulative = selection.numbers("bhazard"), selection.numbers("cum_bhazard")
    if (smr := rows.smr) is not None and hazard is not None:
        hazard = hazard * smr
        cumulative = None if cumulative is None else cumulative * smr
    if rows.right is not None and hazard is not None:
        # Within a completed month or year, the rate at exit holds.
        rows = replace(rows, interval_bhazard=hazard * (rows.right - rows.time))
    return replace(rows, bhazard=hazard, cum_bhazard=cumulative)


def refuse_wrong_units(rows: Rows, selection: Selection, population: Population | None) -> None:
    """Refuse times and rates whose units, to judge by the deaths, are not the same."""
    expected = expected_deaths(rows)
    if selection.source.is_part or not expected:
        return
    seen = rows.total(rows.has_failed)
    if population is not None and rows.entry is not None and seen < expected / 2:
        # For Pohar Perme's weights, the rows' cumulative hazards count from time 0.
        expected = rows.total(population.cumulative_hazard(rows, rows.time, rows.entry))
    refuse_too_many_expected(expected, rows.total(rows.event))
    unit = selection.keywords.stated_unit or selection.response.suggested_unit
    if rows.cum_bhazard is None and (unit or rows.end.max() > DOUBTFUL_YEARS):
        expected = expected_deaths_after(rows, 0.0, unit or "years")
    follow_up = rows.total(rows.middle - rows.start), rows.end.max()
    refuse_too_few_seen(seen, expected, *follow_up, unit, population is not None)
    if unit is None and population is not None and rows.end.max() > DOUBTFUL_YEARS:
        # Months read as years age the patients too fast, so that too few seem to die late.
        start = 2 / 3 * rows.end.max()
        late = rows.take(np.flatnonzero(rows.time > start))
        cumhaz = population.cumulative_hazard(late, late.time, np.maximum(late.start, start))
        _doubt_years(late.total(late.has_failed), late.total(cumhaz), 0.8, start)


def refuse_too_few_seen(
    seen: float,
    expected: float,
    person_time: float,
    longest: float,
    unit: TimeUnit | None,
    has_table: bool,
) -> None:
    """The part of `refuse_wrong_units` that needs only totals, which add over sites."""
    if unit is None and (has_table or longest > DOUBTFUL_YEARS):
        _doubt_years(seen, expected, 0.5 if has_table else 0.8)
    elif not has_table and unit not in (None, "years"):
        yearly = expected / person_time / YEARS_PER_UNIT[unit]
        if _falls_short(seen, expected, 0.5) or yearly > _HIGHEST_MEAN_RATE:
            raise ValueError(
                f"bhazard is per unit of the times, which are {unit}, so its mean would be "
                f"{yearly:.2g} a year. Divide a yearly rate by {1 / YEARS_PER_UNIT[unit]:g}. If "
                "it is right as it is, give the times and the rate in years."
            )


def _falls_short(seen: float, expected: float, share: float) -> bool:
    """Whether the deaths are fewer than a share of those expected, and not by chance."""
    return bool(seen < share * expected - 2 * expected**0.5)


def _doubt_years(seen: float, expected: float, share: float, start: float = 0.0) -> None:
    """Ask for the unit of the times, if the deaths after `start` fall short of those expected."""
    if _falls_short(seen, expected, share):
        when = f" after time {start:.3g}" if start else ""
        raise ValueError(
            f"If the times are in years, {expected:.0f} deaths were expected{when}, but "
            f"{seen:.10g} were seen. Give their unit, as in time_unit='months', or "
            "time_unit='years' if these people do outlive the population."
        )


def refuse_too_many_expected(expected: float, seen: float) -> None:
    """Refuse population rates that would kill far more people than died."""
    if expected <= _IMPLAUSIBLE_RATIO * (seen or 1):
        return
    if not seen:
        raise ValueError(
            f"There are no deaths, but the population's rates imply {expected:.0f}. Check the "
            "event indicator."
        )
    raise ValueError(
        f"The population's rates imply {expected:.0f} deaths, but {seen:.10g} were seen. "
        "Check the units: rates must be per person (not per 100,000) and per unit of the "
        "follow-up time."
    )


def expected_deaths(rows: Rows, factor: Array | float = 1.0) -> float:
    """The deaths that the population's rates give; from `bhazard` alone, an upper bound."""
    if rows.cum_bhazard is not None:
        in_interval = 0.0 if rows.interval_bhazard is None else rows.interval_bhazard / 2
        return rows.total(factor * (rows.cum_bhazard + in_interval))
    if rows.bhazard is not None:
        return rows.total(factor * rows.bhazard * (rows.time - rows.start))
    return 0.0


def expected_deaths_after(
    rows: Rows, start: float, time_unit: TimeUnit, factor: Array | float = 1.0
) -> float:
    """The deaths expected after some time, from the rates at exit, lowered for the ages before."""
    if rows.bhazard is None:
        return 0.0
    span = np.maximum(rows.time - np.maximum(rows.start, start), 0)
    years_per_unit = YEARS_PER_UNIT[time_unit]
    if (rows.time - rows.start).max() * years_per_unit > _LONGEST_FOLLOW_UP:
        years_per_unit *= YEARS_PER_UNIT["months"]
    younger = special.exprel(-_AGEING * span * years_per_unit)
    return rows.total(factor * rows.bhazard * span * younger)
