"""The population's death rate, and its integral, along a person's path through a life table."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.labels import level_key
from sm_excess.messages import counted, listing, warn
from sm_excess.numerics.arrays import Array
from sm_excess.population.grid import OLDEST_AGE, RateGrid

# A sum such as 70.1 + 0.9 must land in the cell that starts at 71, whichever way it rounds.
_ROUNDING = 1e-9


class RateLookup:
    """Reads a `RateGrid` at exact ages and calendar years. All times are in years."""

    def __init__(self, grid: RateGrid) -> None:
        self.grid = grid

    @property
    def is_timeless(self) -> bool:
        """Whether the rates hold for all calendar years."""
        return self.grid.is_timeless

    def stratum(self, strata: Mapping[str, Any]) -> Array:
        """Each person's stratum, or -1 where a level is missing."""
        grid = self.grid
        if not grid.levels:
            return np.zeros((), dtype=int)
        codes = np.broadcast_arrays(*(self._level_codes(n, strata[n]) for n in grid.levels))
        sizes = [len(levels) for levels in grid.levels.values()]
        known = np.ravel_multi_index(tuple(grid.combinations.T), sizes)
        wanted = np.ravel_multi_index(codes, sizes, mode="clip")
        stratum = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        complete = np.min(codes, axis=0) >= 0
        absent = np.flatnonzero(complete & (known[stratum] != wanted))
        if len(absent):
            pairs = zip(grid.levels.items(), codes, strict=True)
            example = {name: levels[np.ravel(code)[absent[0]]] for (name, levels), code in pairs}
            raise ValueError(f"The life table has no stratum {example}.")
        return np.where(complete, stratum, -1)

    def _level_codes(self, name: str, values: Any) -> Array:
        levels = self.grid.levels[name]
        codes, found = pd.factorize(values if isinstance(values, pd.Series) else np.ravel(values))
        position = {level_key(level): i for i, level in enumerate(levels)}
        unknown = [i for i, level in enumerate(found) if level_key(level) not in position]
        if unknown:
            raise ValueError(
                f"{name} is {listing(found[unknown])} in "
                f"{counted(np.isin(codes, unknown).sum(), 'row')}, but the life table's {name} is "
                f"{listing(levels, 12)}. Recode one of them to match."
            )
        mapped = np.array([*(position[level_key(level)] for level in found), -1])
        return mapped[codes].reshape(np.shape(values))

    def check_span(self, age: Array, year: Array, start: Any, stop: Any) -> None:
        """Refuse follow-up in the wrong units, and warn once if it leaves the table."""
        ages, years = self.grid.ages, self.grid.years
        if np.any(age < 0) or np.any(stop < 0):
            raise ValueError("Ages and times for a life table must not be negative.")
        if np.any(age > OLDEST_AGE):
            raise ValueError(f"An age is {np.nanmax(age):.6g}. Its units must be years, not days.")
        # Far-off predictions may pass the oldest age; most of a cohort twice that is a unit.
        if np.any(np.isinf(stop)) or np.any(age + stop > 2 * OLDEST_AGE):
            raise ValueError(
                f"Age plus follow-up reaches {np.nanmax(age + stop):.6g} years. Check the units: "
                "if times are in days or months, say so with time_unit=."
            )
        if not self.grid.is_timeless and np.any(abs(year + stop - years.starts[-1]) > 500):
            raise ValueError(
                f"Calendar years run from {np.nanmin(year):.6g} to {np.nanmax(year):.6g}, but the "
                f"life table covers {years}. Their units must be years, or they must be dates."
            )
        outside = False
        for origin, bands in ((age, ages), (year, years)):
            before = origin + start < bands.starts[0] - _ROUNDING
            after = (origin + stop > bands.end + _ROUNDING) | (origin + start >= bands.end)
            outside = outside | before | after
        if np.any(outside):
            warn(
                f"Follow-up goes beyond the life table ({', '.join(self.grid.coverage)}) "
                f"in {counted(np.sum(outside), 'row')}; the nearest cell's rate is used there."
            )

    def rate(self, stratum: Array, age: Array, year: Array) -> Array:
        return self._cell(stratum, np.floor(age + _ROUNDING), np.floor(year + _ROUNDING))

    def cumulative(self, stratum: Array, age: Array, year: Array, time: Array) -> Array:
        birth = year - age
        start, stop = (self._since_birth(stratum, birth, at) for at in (age, age + time))
        return np.maximum(stop - start, 0.0)

    def _cell(self, stratum: Array, age: Array, year: Array) -> Array:
        grid = self.grid
        at_age, at_year = (
            band.take((whole - bands.starts[0]).astype(np.intp), mode="clip")
            for whole, bands, band in zip(
                (age, year), (grid.ages, grid.years), self._band_of, strict=True
            )
        )
        return grid.rates[stratum, at_age, at_year]

    def _since_birth(self, stratum: Array, birth: Array, age: Array) -> Array:
        """The cumulative hazard from birth, in constant time.

        Born a share `late` into a year, a person spends that share of every year of age in the
        later of two calendar years: whole years of age are a mix of two cohorts' diagonals.
        """
        cohort, whole = np.floor(birth), np.floor(age)
        late, part = birth - cohort, age - whole
        first, sums = self._diagonals
        last_age = sums.shape[2] - 1
        held = np.minimum(whole, last_age).astype(np.intp)
        total = 0.0
        for step, share in ((0, 1 - late), (1, late)):
            diagonal = np.clip(cohort + step - first, 0, sums.shape[1] - 1).astype(np.intp)
            spent = np.clip(part - step * (1 - late), 0, share)
            rate = self._cell(stratum, whole, cohort + step + whole)
            total = (
                total
                + share * sums[stratum, diagonal, held]
                + (spent + share * (whole - held)) * rate
            )
        return np.asarray(total)

    @cached_property
    def _band_of(self) -> tuple[Array, Array]:
        return self.grid.ages.of_each_year(), self.grid.years.of_each_year()

    @cached_property
    def _diagonals(self) -> tuple[int, Array]:
        """The first cohort, and sums of rates as (strata, cohorts, completed years of age)."""
        starts = self.grid.years.starts
        cohorts, ages = np.ogrid[starts[0] - OLDEST_AGE : starts[-1] + 1, :OLDEST_AGE]
        rates = self._cell(np.arange(len(self.grid.rates))[:, None, None], ages, cohorts + ages)
        return int(cohorts[0, 0]), np.pad(rates.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
