"""From a frame of population mortality to a complete grid of yearly rates."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.formula.table import as_numbers
from sm_excess.messages import counted, listing, refuse_rows, warn
from sm_excess.numerics.arrays import Array

OLDEST_AGE = 150

MEASURES = {
    "rate": ("rate", "mx", "nmx", "m(x)", "hazard"),
    "survival": ("prob", "px", "npx", "p(x)", "survival"),
    "death_prob": ("qx", "nqx", "q(x)", "death_prob"),
}
# Other columns of a published life table, which are never strata.
_DERIVED = ("ax", "nax", "lx", "nlx", "dx", "ndx", "tx", "ex")
_BAND = re.compile(r"(<)?\s*(\d+)(?:\.0*)?\s*(?:(\+)|[-\u2013]\s*(\d+))?")


@dataclass(frozen=True)
class Bands:
    """Whole-year bands of age or calendar time: where each starts, and where the last ends."""

    starts: Array
    end: float

    def of_each_year(self) -> Array:
        """The band of every single year from the first start to the last."""
        years = np.arange(self.starts[0], self.starts[-1] + 1)
        return np.searchsorted(self.starts, years, side="right") - 1


@dataclass(frozen=True)
class Cells:
    """`rates` is (strata, age bands, year bands); `combinations` gives each stratum's levels."""

    rates: Array
    ages: Bands
    years: Bands
    levels: dict[str, list[Any]]
    combinations: Array


def plain_name(name: Any) -> str:
    """A column name without case, spaces or Stata's leading underscore."""
    return str(name).strip().lower().lstrip("_")


def level_key(level: Any) -> Any:
    """What two spellings of one level share: 1, 1.0 and " 1"; "Male" and "male "."""
    try:
        number = float(level)
    except (TypeError, ValueError):
        return str(level).strip().casefold()
    return number if math.isfinite(number) else str(level).strip().casefold()


def find_column(frame: pd.DataFrame, name: Any) -> Any:
    """The column called `name`, or failing that the only one spelt nearly so; else None."""
    if name in frame.columns:
        return name
    near = [found for found in frame.columns if plain_name(found) == plain_name(name)]
    return near[0] if len(near) == 1 else None


def cells_from_frame(
    frame: pd.DataFrame,
    age: str,
    year: str | None,
    measures: dict[str, str | None],
    strata: str | Sequence[str] | None,
) -> Cells:
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise ValueError("The life table must be a DataFrame with at least one row.")
    age = _required(frame, age)
    year = None if year is None else _required(frame, year)
    measure, values = _choose_measure(frame, measures)
    if strata is None:
        known = {*_DERIVED, *(name for names in MEASURES.values() for name in names)}
        strata = [c for c in frame if c not in (age, year, values) and plain_name(c) not in known]
    strata = [_required(frame, name) for name in ([strata] if isinstance(strata, str) else strata)]

    age_codes, ages = _bands(frame[age], "age")
    if ages.starts[-1] >= OLDEST_AGE:
        raise ValueError(
            f"The life table's ages reach {ages.starts[-1]}. Their units must be years."
        )
    year_codes, years = np.zeros(len(frame), dtype=int), Bands(np.zeros(1, dtype=int), np.inf)
    if year is not None:
        year_codes, years = _bands(frame[year], "year")
    levels, combinations, stratum = _strata(frame, strata)

    shape = (len(combinations), len(ages.starts), len(years.starts))
    cells = Cells(np.empty(0), ages, years, levels, combinations)
    cell = np.ravel_multi_index((stratum, age_codes, year_codes), shape)
    _refuse_repeats_and_gaps(cell, shape, cells)
    grid = np.empty(math.prod(shape))
    grid[cell] = as_numbers(frame[values], f"The life table's column {values!r}")
    rates = _as_rates(grid.reshape(shape), measure, str(values), cells)
    return Cells(rates, ages, years, levels, combinations)


def _required(frame: pd.DataFrame, name: Any) -> Any:
    found = find_column(frame, name)
    if found is None:
        raise ValueError(
            f"The life table has no column {name!r}. Its columns are {listing(frame.columns, 12)}."
        )
    return found


def _choose_measure(frame: pd.DataFrame, named: dict[str, str | None]) -> tuple[str, Any]:
    for measure, name in named.items():
        if name is not None:
            return measure, _required(frame, name)
    for measure, names in MEASURES.items():
        for found in (find_column(frame, name) for name in names):
            if found is not None:
                return measure, found
    raise ValueError(
        f"None of the life table's columns ({listing(frame.columns, 12)}) is known as a death "
        "rate or a probability. Name it with rate=, survival= or death_prob=. "
        "Counts of deaths are not rates."
    )


def _bands(labels: pd.Series, what: str) -> tuple[Array, Bands]:
    codes, distinct = pd.factorize(labels)
    refuse_rows(codes < 0, labels.index, f"The life table's {what} is missing")
    starts, stated_ends = np.array([_band(label, what) for label in distinct]).T
    ordered, position = np.unique(starts.astype(int), return_inverse=True)
    ends = np.full(len(ordered), np.nan)
    np.fmax.at(ends, position, stated_ends)
    widths = np.diff(ordered)
    # A band wider than those on both sides, or than all the single years, hides a missing one.
    beside = np.maximum(np.r_[np.inf, widths][:-1], np.r_[widths, np.inf][1:])
    stands_out = (widths > beside) | ((widths > 1) & ((widths == 1).sum() == len(widths) - 1 > 1))
    gaps = np.where(np.isnan(ends[:-1]), stands_out, ends[:-1] != ordered[1:])
    if gaps.any():
        at = int(np.argmax(gaps))
        raise ValueError(
            f"The life table's {what}s go from {ordered[at]} to {ordered[at + 1]}, so some are "
            "missing or overlap. Label bands of uneven width by their range, as in '15-44'."
        )
    end = ordered[-1] + (widths[-1] if len(widths) else 1) if np.isnan(ends[-1]) else ends[-1]
    return position[codes], Bands(ordered, float(end))


def _band(label: Any, what: str) -> tuple[float, float]:
    """Where a label such as 70, "70-74", "<1" or "110+" starts, and ends if it says so."""
    match = _BAND.fullmatch(str(label).strip())
    if not match:
        raise ValueError(
            f"The life table's {what} {label!r} is not a whole year, a band such as '70-74', "
            "or an open band such as '110+'."
        )
    under, first, is_open, last = match.groups()
    if under:
        return 0, int(first)
    return int(first), np.inf if is_open else int(last) + 1 if last else np.nan


def _strata(frame: pd.DataFrame, names: list[Any]) -> tuple[dict[str, list[Any]], Array, Array]:
    levels, columns = {}, []
    stratum = np.zeros(len(frame), dtype=int)
    for name in names:
        codes, distinct = pd.factorize(frame[name])
        refuse_rows(codes < 0, frame.index, f"The life table's {name!r} is missing")
        keys = [level_key(level) for level in distinct.tolist()]
        spelling = dict(zip(keys[::-1], distinct.tolist()[::-1], strict=True))
        order = {
            key: i for i, key in enumerate(sorted(spelling, key=lambda k: (type(k) is str, k)))
        }
        levels[str(name).strip()] = [
            spelling[key].strip() if isinstance(spelling[key], str) else spelling[key]
            for key in order
        ]
        columns.append(np.array([order[key] for key in keys])[codes])
        stratum = pd.factorize(stratum * len(order) + columns[-1], sort=True)[0]
    combinations = np.empty((stratum.max() + 1, len(names)), dtype=int)
    for position, codes in enumerate(columns):
        combinations[stratum, position] = codes
    return levels, combinations, stratum


def _describe(cell: int, shape: tuple[int, ...], cells: Cells) -> str:
    stratum, age, year = np.unravel_index(cell, shape)
    parts = [f"age {cells.ages.starts[age]}"]
    if cells.years.starts[-1]:
        parts.append(f"year {cells.years.starts[year]}")
    codes = zip(cells.levels.items(), cells.combinations[stratum], strict=True)
    return ", ".join(parts + [f"{name} {levels[code]!r}" for (name, levels), code in codes])


def _refuse_repeats_and_gaps(cell: Array, shape: tuple[int, ...], cells: Cells) -> None:
    ordered = np.sort(cell)
    repeated = ordered[1:][np.diff(ordered) == 0]
    if len(repeated):
        raise ValueError(
            f"The life table has a repeated cell: {_describe(repeated[0], shape, cells)} "
            f"({counted(len(repeated), 'row')} too many). Is a stratum's column left out?"
        )
    if len(cell) < math.prod(shape):
        first = int(np.argmax(np.r_[ordered, -1] != np.arange(len(cell) + 1)))
        raise ValueError(
            f"The life table has a missing cell: {_describe(first, shape, cells)} "
            f"({math.prod(shape) - len(cell):,} in all). Its strata are taken to be "
            f"{list(cells.levels)}; if that is wrong, name them with strata=."
        )


def _as_rates(grid: Array, measure: str, name: str, cells: Cells) -> Array:
    def refuse(bad: Array, problem: str) -> None:
        if bad.any():
            where = _describe(int(np.argmax(bad)), grid.shape, cells)
            raise ValueError(f"The life table's {name!r} at {where} {problem}")

    refuse(grid < 0, "is negative.")
    rates = grid
    if measure != "rate":
        refuse(grid > 1, "is above 1. Its units must be probabilities, not percentages or counts.")
        with np.errstate(divide="ignore"):
            rates = -np.log(grid) if measure == "survival" else -np.log1p(-grid)
        if np.nanmedian(rates[:, 0]) > 2 and cells.ages.starts[0] < 90:
            other = "death_prob" if measure == "survival" else "survival"
            raise ValueError(
                f"With the life table's {name!r} as {measure}, nearly everyone dies within a "
                f"year. If it is the complement, give {other}={name!r}."
            )
    # Published tables end in blanks where nobody is left, or in a death probability of 1.
    unknown = ~np.isfinite(rates)
    trailing = np.logical_and.accumulate(unknown[:, ::-1], axis=1)[:, ::-1]
    closes = np.isinf(rates) & (cells.ages.starts == cells.ages.starts[-1])[:, None]
    fillable = (trailing & closes) | (cells.ages.starts >= 100)[:, None]
    fillable[:, 0] = False
    refuse(unknown & ~fillable, "is missing, or gives no finite rate.")
    for age in np.flatnonzero(unknown.any(axis=(0, 2))):
        rates[:, age] = np.where(unknown[:, age], rates[:, age - 1], rates[:, age])
    _check_units(rates, name, cells.ages.starts)
    return rates + 0.0


def _check_units(rates: Array, name: str, ages: Array) -> None:
    typical = np.median(rates, axis=(0, 2))
    if (typical[ages < 90] > 1).any() or typical.max() > 20:
        raise ValueError(
            f"The life table's {name!r} reaches {typical.max():.4g}. Its units must be deaths per "
            "person-year, not per 1,000 or 100,000, and not counts of deaths."
        )
    if ages[-1] >= 80 and 5 * typical.min() < typical[-1] < 0.005:
        warn(
            f"The life table's {name!r} is only {typical[-1]:.2g} at age {ages[-1]}. Its units "
            "must be deaths per person-year: multiply a daily rate by 365.25."
        )
