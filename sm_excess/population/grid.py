"""From a frame of population mortality to a complete grid of yearly rates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sm_excess.data.bands import Bands, read_bands
from sm_excess.data.labels import Level, find_name, level_key, plain_name
from sm_excess.data.table import as_numbers, crossed
from sm_excess.messages import check_choice, counted, listing, refuse_rows, warn
from sm_excess.numerics.arrays import Array

OLDEST_AGE = 150

MEASURES = {
    "rate": ("rate", "mx", "nmx", "m(x)", "hazard"),
    "survival": ("prob", "px", "npx", "p(x)", "survival"),
    "death_prob": ("qx", "nqx", "q(x)", "death_prob"),
}
# Other columns of a published life table, which are never strata.
_DERIVED = (
    "ax",
    "nax",
    "a(x)",
    "lx",
    "nlx",
    "l(x)",
    "dx",
    "ndx",
    "d(x)",
    "tx",
    "t(x)",
    "ex",
    "e(x)",
)
# The names that say whether a probability is for one year or for a whole band of ages.
_PROBABILITY_PER = {"prob": "year", "npx": "band", "nqx": "band"}
_LAST_YEAR = 3000
# Published tables have blanks where nobody was left: in their last rows from 90, anywhere from 100.
_VERY_OLD, _CENTENARIAN = 90, 100


@dataclass(frozen=True)
class RateGrid:
    """`rates` is (strata, age bands, year bands); `combinations` gives each stratum's levels."""

    rates: NDArray[np.float64]
    ages: Bands
    years: Bands
    levels: dict[str, list[Level]]
    combinations: NDArray[np.int64]

    @property
    def is_timeless(self) -> bool:
        """Whether the rates hold for all calendar years."""
        return not self.years.starts[-1]

    @property
    def coverage(self) -> list[str]:
        """The ages and the years in words, as in ``["ages 0-110+", "years 1990-2020"]``."""
        return [f"ages {self.ages}", "all years" if self.is_timeless else f"years {self.years}"]

    def describe(self, cell: int) -> str:
        """A cell by its flat position, as in ``age 70, year 2000, sex 'male'``."""
        stratum, age, year = np.unravel_index(cell, self.rates.shape)
        parts = [f"age {self.ages.starts[age]}"]
        if not self.is_timeless:
            parts.append(f"year {self.years.starts[year]}")
        codes = zip(self.levels.items(), self.combinations[stratum], strict=True)
        return ", ".join(parts + [f"{name} {levels[code]!r}" for (name, levels), code in codes])


@dataclass(frozen=True)
class TableColumns:
    """The user's account of a table's columns: the arguments of `LifeTable.from_frame`."""

    age: str = "age"
    year: str | None = "year"
    rate: str | None = None
    survival: str | None = None
    death_prob: str | None = None
    strata: str | Sequence[str] | None = None
    prob_per: str | None = None

    def measure(self, columns: pd.Index) -> tuple[str, Any]:
        """Which of `MEASURES` the table gives, and in which column."""
        for measure in MEASURES:
            if getattr(self, measure) is not None:
                return measure, _required(columns, getattr(self, measure))
        for measure, names in MEASURES.items():
            for found in (find_name(columns, name) for name in names):
                if found is not None:
                    return measure, found
        raise ValueError(
            f"None of the life table's columns ({listing(columns, 12)}) is known as a death "
            "rate or a probability. Name it with rate=, survival= or death_prob=. "
            "Counts of deaths are not rates."
        )

    def keys(self, columns: pd.Index) -> tuple[Any, Any, list[Any]]:
        """The columns of the age, of the year (None without one), and of the strata."""
        age, year = _required(columns, self.age, "Name the ages' column with age=."), None
        if self.year is not None:
            remedy = "Name the years' column with year=, or give year=None if there is none."
            year = _required(columns, self.year, remedy)
        if self.strata is not None:
            names = [self.strata] if isinstance(self.strata, str) else self.strata
            return age, year, [_required(columns, name) for name in names]
        known = {*_DERIVED, *(name for names in MEASURES.values() for name in names)}
        used = [age, year, *(find_name(columns, getattr(self, measure)) for measure in MEASURES)]
        return age, year, [c for c in columns if c not in used and plain_name(c) not in known]


def grid_from_frame(frame: pd.DataFrame, layout: TableColumns) -> RateGrid:
    if not isinstance(frame, pd.DataFrame):
        raise TypeError("The life table must be a DataFrame. For a file, use LifeTable.read_csv.")
    if frame.empty or frame.columns.has_duplicates:
        raise ValueError("The life table must have at least one row, and no two columns of a name.")
    check_choice("prob_per", layout.prob_per, (None, "year", "band"))
    age, year, strata = layout.keys(frame.columns)
    measure, name = layout.measure(frame.columns)

    age_codes, ages = read_bands(frame[age], "age", OLDEST_AGE)
    year_codes, years = np.zeros(len(frame), dtype=int), Bands(np.zeros(1, dtype=int), np.inf)
    if year is not None:
        year_codes, years = read_bands(frame[year], "year", _LAST_YEAR)
    levels, combinations, stratum = _strata(frame, strata)

    # With a column wrongly taken for a stratum the grid is vast, so it takes no memory until sound.
    shape = (len(combinations), len(ages.starts), len(years.starts))
    cells = RateGrid(np.broadcast_to(np.nan, shape), ages, years, levels, combinations)
    cell = np.ravel_multi_index((stratum, age_codes, year_codes), shape)
    _refuse_repeats_and_gaps(cell, cells)
    grid = np.empty(len(cell))
    grid[cell] = as_numbers(frame[name], f"The life table's column {name!r}")
    cells = replace(cells, rates=grid.reshape(shape))
    _refuse_cells(cells, cells.rates < 0, name, "is negative.")
    if measure != "rate":
        cells = _from_probabilities(cells, measure, name, layout.prob_per)
    cells = _with_oldest_ages_filled(cells, name)
    _check_units(cells, name)
    return cells


def _required(columns: pd.Index, name: Any, remedy: str = "") -> Any:
    found = find_name(columns, name)
    if found is None:
        raise ValueError(
            f"The life table has no column {name!r}. Its columns are {listing(columns, 12)}. "
            f"{remedy}".strip()
        )
    return found


def _strata(frame: pd.DataFrame, names: list[Any]) -> tuple[dict[str, list[Any]], Array, Array]:
    """Each column's levels, each stratum's combination of them, and each row's stratum."""
    levels, coded = {}, []
    for name in names:
        codes, distinct = pd.factorize(frame[name])
        remedy = "If that column is not a stratum, name those that are with strata=."
        refuse_rows(codes < 0, frame.index, f"The life table's {name!r} is missing", remedy)
        spellings = [x.strip() if isinstance(x, str) else x for x in distinct.tolist()]
        keys = [level_key(level) for level in spellings]
        first_spelling = dict(zip(keys[::-1], spellings[::-1], strict=True))
        order = sorted(first_spelling, key=lambda key: (isinstance(key, str), key))
        levels[str(name).strip()] = [first_spelling[key] for key in order]
        coded.append((pd.Index(order, dtype=object).get_indexer(keys)[codes], range(len(order))))
    stratum, combinations = crossed(coded, len(frame))
    return levels, np.array(combinations, dtype=int), stratum


def _refuse_repeats_and_gaps(cell: Array, cells: RateGrid) -> None:
    ordered, size = np.sort(cell), math.prod(cells.rates.shape)
    repeated = ordered[1:][np.diff(ordered) == 0]
    if len(repeated):
        raise ValueError(
            f"The life table has a repeated cell: {cells.describe(repeated[0])} "
            f"({counted(len(repeated), 'row')} too many). Is a stratum's column left out?"
        )
    if len(cell) < size:
        first = int(np.argmax(np.r_[ordered, -1] != np.arange(len(cell) + 1)))
        raise ValueError(
            f"The life table has a missing cell: {cells.describe(first)} "
            f"({size - len(cell):,} in all). Its strata are taken to be "
            f"{list(cells.levels)}; if that is wrong, name them with strata=."
        )


def _refuse_cells(cells: RateGrid, bad: Array, name: Any, problem: str) -> None:
    if bad.any():
        where = cells.describe(int(np.argmax(bad)))
        raise ValueError(f"The life table's {name!r} at {where} {problem}")


def _from_probabilities(cells: RateGrid, measure: str, name: Any, per: str | None) -> RateGrid:
    given, ages = cells.rates, cells.ages
    units = "is above 1. Its units must be probabilities, not percentages or counts."
    _refuse_cells(cells, given > 1, name, units)
    with np.errstate(divide="ignore"):
        rates = 0.0 - (np.log(given) if measure == "survival" else np.log1p(-given))
    if ages.starts[0] < _VERY_OLD and np.mean(rates[:, 0] > 2) > 0.5:
        other = "death_prob" if measure == "survival" else "survival"
        raise ValueError(
            f"With the life table's {name!r} as {measure}, nearly everyone dies within a "
            f"year. If it is the complement, give {other}={name!r}."
        )
    per, is_closed = per or _PROBABILITY_PER.get(plain_name(name)), np.isfinite(ages.widths)
    if per is None and np.any(ages.widths[is_closed] > 1):
        raise ValueError(
            f"The life table's ages are in bands, so {name!r} could be the probability for one "
            "year or, as in an abridged table, for the whole band. Give prob_per='year' or "
            "prob_per='band'."
        )
    if per == "band":
        rates[:, is_closed] /= ages.widths[is_closed, None]
        rates[:, ~is_closed] = np.inf
    return replace(cells, rates=rates)


def _with_oldest_ages_filled(cells: RateGrid, name: Any) -> RateGrid:
    """Give the rate of the age below to blanks, and to a closing death probability of 1."""
    rates, ages = cells.rates.copy(), cells.ages
    age, unknown = ages.starts[:, None], ~np.isfinite(rates)
    is_last = np.logical_and.accumulate(unknown[:, ::-1], axis=1)[:, ::-1]
    closes = np.isinf(rates) & (age == ages.starts[-1])
    fillable = closes | (is_last & (age >= _VERY_OLD)) | (age >= _CENTENARIAN)
    fillable[:, 0] = False
    _refuse_cells(cells, unknown & ~fillable, name, "is missing, or gives no finite rate.")
    for at in np.flatnonzero(unknown.any(axis=(0, 2))):
        rates[:, at] = np.where(unknown[:, at], rates[:, at - 1], rates[:, at])
    # Many patients live to 85+, whose rate is far above that of 84: the table ends there, so that
    # their follow-up draws the warning.
    if unknown[:, -1].all() and ages.starts[-1] < _CENTENARIAN:
        rates, ages = rates[:, :-1], Bands(ages.starts[:-1], float(ages.starts[-1]))
    return replace(cells, rates=rates, ages=ages)


def _check_units(cells: RateGrid, name: Any) -> None:
    ages, typical = cells.ages.starts, np.median(cells.rates, axis=(0, 2))
    if (typical[ages < _VERY_OLD] > 1).any() or typical.max() > 20 or cells.rates.max() > 100:
        raise ValueError(
            f"The life table's {name!r} reaches {cells.rates.max():.4g}. Its units must be deaths "
            "per person-year, not per 1,000 or 100,000, and not counts of deaths."
        )
    if ages[-1] >= 80 and 5 * typical.min() < typical[-1] < 0.005:
        warn(
            f"The life table's {name!r} is only {typical[-1]:.2g} at age {ages[-1]}. Its units "
            "must be deaths per person-year: multiply a daily rate by 365.25."
        )
