"""A life table's rates on a grid, and their integral along a person's path through it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from sm_excess.data.bands import NEAR_YEARS, Bands
from sm_excess.data.frames import Level, find_levels
from sm_excess.exceptions import ExtrapolationWarning
from sm_excess.messages import counted, listing, warn
from sm_excess.numerics.arrays import Array, quotient
from sm_excess.storage.records import record

OLDEST_AGE, LAST_YEAR, CENTENARIAN = 150, 3000, 100
# Rates that end early follow the trend of their last ten years of age. They level off at 110, or
# before that at one death per person-year, which is about the most that is seen at any age.
_TREND_YEARS, _PLATEAU_AGE, _PLATEAU_RATE = 10, 110, 1.0
# A sum such as 70.1 + 0.9 must land in the cell that starts at 71, whichever way it rounds.
_ROUNDING = 1e-9
_MOST_YEARS_FROM_TABLE = 500
# The share of the observed follow-up that may be more than `NEAR_YEARS` outside the table.
_FAR_SHARE = 0.1


@record("rate_grid")
@dataclass(frozen=True)
class RateGrid:
    """A life table's death rates per person-year, by stratum, band of age and band of years.

    `rates` has those three axes, and is NaN in a cell that the table leaves empty. `levels` has
    the levels of each stratifying column, and row `i` of `combinations` the positions among them
    that make up stratum `i`. Rates that hold for all years have one band, from the year 0.
    In a grid that is `extended`, `own_end` is the age at which the table's own rates end.

    Times are in years. Beyond the grid the nearest cell applies, and to need the rate of an empty
    cell is an error.
    """

    rates: NDArray[np.float64]
    ages: Bands
    years: Bands
    levels: dict[str, list[Level]]
    combinations: NDArray[np.int64]
    own_end: float | None = None

    @property
    def own_ages(self) -> Bands:
        starts, end = self.ages.starts, self.own_end or self.ages.end
        return Bands(starts[starts < end], end)

    @property
    def is_timeless(self) -> bool:
        """Whether the rates hold for all calendar years."""
        return bool(self.years.starts[-1] == 0)

    @property
    def coverage(self) -> list[str]:
        """The ages and the years in words, as in ``["ages 0-110+", "years 1990-2020"]``."""
        return [f"ages {self.own_ages}", "all years" if self.is_timeless else f"years {self.years}"]

    def levels_of(self, stratum: int) -> dict[str, Level]:
        codes = zip(self.levels.items(), self.combinations[stratum], strict=True)
        return {name: levels[code] for (name, levels), code in codes}

    def describe(self, cell: int) -> str:
        """A cell by its flat position, as in ``age 70, year 2000, sex 'male'``."""
        stratum, age, year = np.unravel_index(cell, self.rates.shape)
        return self.describe_at(int(stratum), self.ages.starts[age], self.years.starts[year])

    def describe_at(self, stratum: int, age: object, year: object) -> str:
        when = [] if self.is_timeless else [f"year {year}"]
        levels = [f"{name} {level!r}" for name, level in self.levels_of(stratum).items()]
        return ", ".join([f"age {age}", *when, *levels])

    def extended(self) -> RateGrid:
        """The grid that people are looked up in. Rates that end below age 99 go on rising."""
        ages = self.ages
        if ages.end >= CENTENARIAN:
            return self
        added = np.arange(int(ages.end), _PLATEAU_AGE + 1)
        rates = np.concatenate([self.rates, self.trend(added + 0.5)], axis=1)
        longer = Bands(np.r_[ages.starts, added], np.inf)
        return replace(self, rates=rates, ages=longer, own_end=ages.end)

    def trend(self, at: Array) -> Array:
        """The rates `at` older ages, by Gompertz's law, for each stratum and year.

        The line is fitted to the log rates of the last ages that have rates, or the last two bands.
        If it does not rise, the last rate stays.
        """
        rates, ages = self.rates, self.ages
        ends, middles = ages.ends, ages.middles[:, None]
        last = len(ends) - 1 - np.argmax(~np.isnan(rates[:, ::-1]), axis=1, keepdims=True)
        last_rate = np.take_along_axis(rates, last, axis=1)
        youngest = np.minimum(ends[last] - _TREND_YEARS + 1, ages.starts[last])
        is_used = (ends[:, None] >= youngest) & (rates > 0)

        def mean(x: Array) -> Array:
            return quotient((x * is_used).sum(1, keepdims=True), is_used.sum(1, keepdims=True))

        log_rates = np.log(np.where(is_used, rates, 1.0))
        centre, level = mean(middles), mean(log_rates)
        centred = middles - centre
        slope = quotient(mean(centred * (log_rates - level)), mean(centred**2))
        line = level + slope * (at[:, None] - centre)
        plateau = np.log(np.maximum(last_rate, _PLATEAU_RATE))
        return np.where(slope > 0, np.exp(np.minimum(line, plateau)), last_rate)

    def strata_with(self, levels: Mapping[str, ArrayLike]) -> Array:
        """The strata that have these levels in some of the columns."""
        is_chosen = np.ones(len(self.combinations), dtype=bool)
        for name, codes in zip(self.levels, self.combinations.T, strict=True):
            if name in levels:
                is_chosen &= np.isin(codes, self._level_codes(name, levels[name]))
        if not is_chosen.any():
            raise ValueError(f"The life table has no stratum {dict(levels)}.")
        return np.flatnonzero(is_chosen)

    def stratum(self, strata: Mapping[str, ArrayLike]) -> Array:
        """Each person's stratum, from the levels in each column; -1 where one is missing."""
        if not self.levels:
            return np.zeros((), dtype=int)
        codes = np.broadcast_arrays(*(self._level_codes(n, strata[n]) for n in self.levels))
        sizes = [len(levels) for levels in self.levels.values()]
        known = np.ravel_multi_index(tuple(self.combinations.T), sizes)
        wanted = np.ravel_multi_index(codes, sizes, mode="clip")
        stratum = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        complete = np.min(codes, axis=0) >= 0
        absent = np.flatnonzero(complete & (known[stratum] != wanted))
        if len(absent):
            pairs = zip(self.levels.items(), codes, strict=True)
            example = {name: levels[np.ravel(code)[absent[0]]] for (name, levels), code in pairs}
            raise ValueError(f"The life table has no stratum {example}.")
        return np.where(complete, stratum, -1)

    def _level_codes(self, name: str, values: ArrayLike) -> Array:
        """The position of each value among one stratifying column's levels; -1 if missing."""
        levels = self.levels[name]
        codes, found = pd.factorize(values if isinstance(values, pd.Series) else np.ravel(values))
        positions = find_levels(found, levels)
        unknown = [i for i, at in enumerate(positions) if at < 0]
        if unknown:
            raise ValueError(
                f"{name} is {listing(found[unknown])} in "
                f"{counted(np.isin(codes, unknown).sum(), 'row')}, but the life table's {name} is "
                f"{listing(levels, 12)}. Recode one of them to match."
            )
        return np.array([*positions, -1])[codes].reshape(np.shape(values))

    def check_span(
        self, age: Array, year: Array, start: Array | float, stop: Array, is_observed: bool = False
    ) -> None:
        """Refuse follow-up in the wrong units, and warn once if it leaves the table.

        `age` and `year` are at time 0, and follow-up runs from the time `start` to `stop`.
        Unlike a prediction, follow-up that `is_observed` must lie mostly in or near the table.
        """
        ages, years = self.own_ages, self.years
        if np.any(age < 0) or np.any(stop < 0):
            raise ValueError("Ages and times for a life table must not be negative.")
        if np.any(age > OLDEST_AGE):
            raise ValueError(f"An age is {np.nanmax(age):.6g}. Its units must be years, not days.")
        # A prediction may run past the oldest age, but twice that age shows a mistake in units.
        if np.any(np.isinf(stop)) or np.any(age + stop > OLDEST_AGE * (1 if is_observed else 2)):
            raise ValueError(
                f"Age plus follow-up reaches {np.nanmax(age + stop):.6g} years. Check the units: "
                "age is in years at time 0, and times in days or months need time_unit=."
            )
        years_from_table = np.abs(year + stop - years.starts[-1])
        if not self.is_timeless and np.any(years_from_table > _MOST_YEARS_FROM_TABLE):
            raise ValueError(
                f"Calendar years run from {np.nanmin(year):.6g} to {np.nanmax(year):.6g}, but the "
                f"life table covers {years}. Their units must be years, or they must be dates."
            )
        outside = _leaves(ages, age + start, age + stop) | _leaves(years, year + start, year + stop)
        if np.any(outside):
            if is_observed:
                self._refuse_far_follow_up(age, year, start, stop)
            rule = "the nearest cell's rate is used"
            if self.own_end and np.any(age + stop > ages.end):
                rule = f"the trend of its last ages is continued, and elsewhere {rule}"
            warn(
                f"Follow-up goes beyond the life table ({', '.join(self.coverage)}) "
                f"in {counted(int(np.sum(outside)), 'row')}; {rule}.",
                ExtrapolationWarning,
            )

    def _refuse_far_follow_up(
        self, age: Array, year: Array, start: Array | float, stop: Array
    ) -> None:
        ages, years = self.ages, self.years
        near_from = np.maximum(years.starts[0] - year, ages.starts[0] - age) - NEAR_YEARS
        near_until = years.end - year + NEAR_YEARS
        near = np.maximum(np.minimum(stop, near_until) - np.maximum(start, near_from), 0).sum()
        total = np.sum(stop - start)
        if total - near > _FAR_SHARE * total:
            dates = f" and the years {np.min(year + start):.0f} to {np.max(year + stop):.0f}"
            raise ValueError(
                f"{1 - near / total:.0%} of the follow-up is over {NEAR_YEARS} years outside the "
                f"life table ({', '.join(self.coverage)}). It has ages from "
                f"{np.min(age + start):.0f}{'' if self.is_timeless else dates}. Use a table "
                "that covers it. If one year's rates are meant for all years, build the table "
                "from them alone, with year=None. If the times are not in years, give time_unit=."
            )

    def rate(self, stratum: Array, age: Array, year: Array, may_stop: bool = True) -> Array:
        """The death rate at a moment. On a birthday or at New Year, the cell that starts applies.

        Follow-up `may_stop` at the edge of an empty cell, and then has the rate of the one before.
        """
        cell = self._cell_at(stratum, age, year)
        if self._emptiness is not None:
            if may_stop:
                before = self._cell_at(stratum, age - 2 * _ROUNDING, year - 2 * _ROUNDING)
                cell = np.where(np.isnan(self.rates.take(cell)), before, cell)
            self._refuse_empty(cell)
        return self._known_rates.take(cell)

    def rate_in_cell(self, stratum: Array, whole_age: Array, whole_year: Array) -> Array:
        """The rate at a completed age in a calendar year. It is 0 if that cell is empty."""
        return self._known_rates.take(self._cell(stratum, whole_age, whole_year))

    def cumulative(self, stratum: Array, age: Array, year: Array, time: Array) -> Array:
        """The integral of the death rate over `time` years, from `age` in `year`."""
        if self._emptiness is not None:
            meets_empty = self._emptiness.cumulative(stratum, age, year, time) > _ROUNDING
            if meets_empty.any():
                paths = np.broadcast_arrays(stratum, age, year, time)
                self._refuse_empty(self._cells_passed(*(x[meets_empty][0] for x in paths)))
        birth = year - age
        to_start = self._since_birth(stratum, birth, age)
        return np.maximum(self._since_birth(stratum, birth, age + time) - to_start, 0.0)

    def _since_birth(self, stratum: Array, birth: Array, age: Array) -> Array:
        """The integral from birth, in constant time.

        Someone born a share `late` into a year spends that share of every year of age in the later
        of two calendar years. The integral over completed years of age is therefore a weighted mean
        of the integrals of two people born on 1 January: in that year, and in the next.
        """
        cohort = np.floor(birth)
        late = birth - cohort
        completed = np.floor(age)
        since_birthday = age - completed
        first_cohort, sums = self._diagonal_sums
        summed = np.minimum(completed, OLDEST_AGE).astype(np.intp)
        total = 0.0
        for step, share in ((0, 1 - late), (1, late)):
            diagonal = np.clip(cohort + step - first_cohort, 0, sums.shape[1] - 1).astype(np.intp)
            in_last_cell = np.clip(since_birthday - step * (1 - late), 0, share)
            last_value = self.rate_in_cell(stratum, completed, cohort + step + completed)
            total = (
                total
                + share * sums[stratum, diagonal, summed]
                + (in_last_cell + share * (completed - summed)) * last_value
            )
        return np.asarray(total)

    @cached_property
    def _diagonal_sums(self) -> tuple[int, Array]:
        """The first year of birth, and the integrals up to each birthday for births on 1 January.

        The integrals are (strata, years of birth, completed years of age).
        """
        first_cohort = int(self.years.starts[0]) - OLDEST_AGE
        cohorts = np.arange(first_cohort, self.years.starts[-1] + 1)[:, None]
        ages = np.arange(OLDEST_AGE)
        strata = np.arange(len(self.rates))[:, None, None]
        sums = self.rate_in_cell(strata, ages, cohorts + ages).cumsum(axis=2)
        return first_cohort, np.pad(sums, ((0, 0), (0, 0), (1, 0)))

    @cached_property
    def _known_rates(self) -> Array:
        return np.ascontiguousarray(np.nan_to_num(self.rates))

    @cached_property
    def _emptiness(self) -> RateGrid | None:
        """If any cell is empty: a grid whose integral is the time spent in empty cells."""
        is_empty = np.isnan(self.rates)
        return replace(self, rates=is_empty.astype(float)) if is_empty.any() else None

    def _cell(self, stratum: Array, whole_age: Array, whole_year: Array) -> Array:
        """The flat position of a cell."""
        _, ages, years = self.rates.shape
        age, year = self.ages.nearest(whole_age), self.years.nearest(whole_year)
        return (stratum * ages + age) * years + year

    def _cell_at(self, stratum: Array, age: Array, year: Array) -> Array:
        return self._cell(stratum, np.floor(age + _ROUNDING), np.floor(year + _ROUNDING))

    def _cells_passed(self, stratum: Array, age: float, year: float, time: float) -> Array:
        """The cells of one person's follow-up, in order."""
        edges = np.unique(np.r_[0.0, np.arange(-age % 1, time), np.arange(-year % 1, time), time])
        middles = ((edges[:-1] + edges[1:]) / 2)[np.diff(edges) > _ROUNDING / 10]
        return self._cell_at(stratum, age + middles, year + middles)

    def _refuse_empty(self, cells: Array) -> None:
        empty = np.extract(np.isnan(self.rates.take(cells)), cells)
        if len(empty):
            raise ValueError(
                "Follow-up passes through a cell that the life table leaves empty: "
                f"{self.describe(empty[0])}. End the follow-up before it, or give the cell a rate: "
                "fill it in the table's to_frame(), and pass that to LifeTable.from_frame."
            )


def usual_rates(ages: Array) -> Array:
    """Roughly the death rates of a rich country."""
    young = 4e-3 * (ages == 0) + 4e-4 * np.exp(-ages / 2) + 1e-4 * np.exp(-ages / 10)
    return np.exp(-10.2 + 0.092 * ages) + young * (ages < 32)


def _leaves(bands: Bands, first: Array, last: Array) -> Array:
    """Whether a stretch of age or of calendar time has a part outside the bands."""
    starts_before = first < bands.starts[0] - _ROUNDING
    return starts_before | (last > bands.end + _ROUNDING) | (first >= bands.end)
