"""From a frame with a row for each age, year and stratum to a checked grid of yearly rates."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.data.bands import NEAR_YEARS, Bands, adjoining_bands, band_edges, band_label
from sm_excess.data.frames import Level, Name, as_numbers, crossed, find_name, level_key, plain_name
from sm_excess.messages import check_choice, counted, listing, refuse_rows, warn
from sm_excess.numerics.arrays import Array
from sm_excess.population.grid import CENTENARIAN, LAST_YEAR, OLDEST_AGE, RateGrid, usual_rates
from sm_excess.population.sheet import is_missing, is_unnamed, says_total

Years: TypeAlias = int | Iterable[int]
Measure: TypeAlias = Literal["rate", "survival", "death_prob"]
ProbabilitySpan: TypeAlias = Literal["year", "band"]

MEASURES: dict[Measure, tuple[str, ...]] = {
    "rate": ("rate", "mx", "nmx", "m(x)", "hazard"),
    "survival": ("prob", "px", "npx", "p(x)", "survival"),
    "death_prob": ("qx", "nqx", "q(x)", "death_prob"),
}
USUAL_VALUE_NAMES = tuple(name for names in MEASURES.values() for name in names)
# The names of two columns, either of which is 1 in a last band of age that is open.
_OPEN_BAND_MARKS = (("open_band",), MEASURES["death_prob"])
_USUAL_AGE_NAMES = ("age", "age (years)", "age (x)", "age group")
# Other columns of a published life table, which are never strata.
_DERIVED = {
    *("ax", "lx", "dx", "tx", "ex"),
    *("nax", "nlx", "ndx", "open_band"),
    *("a(x)", "l(x)", "d(x)", "t(x)", "e(x)"),
}
# Neither "period and cohort tables" nor "the rates for our cohort" says so.
_YEAR_OF_BIRTH = re.compile(
    r"^(born|birth|dob|gen(eration)?|b.?(year|yr)|(year|yr).?(born|birth))$|"
    r"year.of.birth|birth.?(year|yr|cohort)|\bborn in\b|\byob\b|^(?!.*period).*"
    r"((^|by |\()cohort|(cohort|generation(al)?) (life|mortality|death|rate|table|prob|[mqp]x))"
)
# The names that say whether a probability is for one year or for a whole band of ages.
_PROBABILITY_SPANS: dict[str, ProbabilitySpan] = {"prob": "year", "npx": "band", "nqx": "band"}
# From this age a published table may have blanks, because nobody was left.
_VERY_OLD = 90
# No population loses this share in a year before that age.
_NEARLY_ALL = 0.865
# More zeros than both of these show the raw rates of a small population.
_FEW_ZEROS, _SHARE_OF_ZEROS = 10, 0.1


@dataclass(frozen=True)
class TableColumns:
    """What the user says of a table's columns: the arguments of `LifeTable.from_frame`."""

    age: str = "age"
    year: str | None = "year"
    rate: str | None = None
    survival: str | None = None
    death_prob: str | None = None
    strata: str | Sequence[str] | None = None
    prob_per: ProbabilitySpan | None = None

    def __post_init__(self) -> None:
        check_choice("prob_per", self.prob_per, (None, "year", "band"))

    @property
    def age_names(self) -> tuple[str, ...]:
        """What the column of ages may be called."""
        return _USUAL_AGE_NAMES if self.age == "age" else (self.age,)

    @property
    def named_values(self) -> list[str]:
        """The columns of rates or probabilities that the user has named."""
        return [name for name in (self.rate, self.survival, self.death_prob) if name is not None]

    def measure(self, names: Collection[Name]) -> tuple[Measure, Name]:
        """Which of `MEASURES` the table gives, and in which column."""
        for measure in MEASURES:
            if (given := getattr(self, measure)) is not None:
                return measure, required(names, [given])
        for measure, usual in MEASURES.items():
            if (found := find_name(names, *usual)) is not None:
                return measure, found
        raise ValueError(
            f"None of the life table's columns ({listing(names, 12)}) is known as a death "
            "rate or a probability. Name it with rate=, survival= or death_prob=. "
            "Counts of deaths are not rates: give them to LifeTable.from_counts."
        )

    def age_column(self, names: Collection[Name]) -> Name:
        return required(names, self.age_names, "Name the ages' column with age=.")

    def year_column(self, names: Collection[Name]) -> Name | None:
        """The column of calendar years; None for a table whose rates hold for all years."""
        if self.year is None:
            return None
        found = find_name(names, self.year)
        refuse_birth_years(names if found is None else [found])
        remedy = "Name the years' column with year=, or give year=None if there is none."
        return required(names, [self.year], remedy)

    def has_values(self, names: Collection[Hashable]) -> bool:
        """Whether one of the columns is known to hold rates or probabilities."""
        return find_name(names, *self.named_values, *USUAL_VALUE_NAMES) is not None

    def key_columns(self, names: Collection[Name]) -> list[Name | None]:
        """The columns that say which cell a row is, and whether its band of age is open."""
        marks = [find_name(names, *spellings) for spellings in _OPEN_BAND_MARKS]
        return [
            self.age_column(names),
            self.year_column(names),
            *self.strata_columns(names),
            *marks,
        ]

    def strata_columns(self, names: Collection[Name]) -> list[Name]:
        """The stratifying columns: those that the user named, or all with no other meaning."""
        if self.strata is not None:
            strata = [self.strata] if isinstance(self.strata, str) else self.strata
            return [required(names, [stratum]) for stratum in strata]
        given = [name for name in (self.year, *self.named_values) if name is not None]
        used = [self.age_column(names), *(find_name(names, name) for name in given)]
        known = {*_DERIVED, *USUAL_VALUE_NAMES}
        others = [name for name in names if name not in used and not is_unnamed(name)]
        return [name for name in others if plain_name(name) not in known]


def without_totals(frame: pd.DataFrame, age: Hashable, year: Hashable | None) -> pd.DataFrame:
    """The frame without the totals that have no age or no year. One over the sexes is a stratum."""

    def has_no_band(column: Hashable, below: int) -> Array:
        """Where the label is blank, a word for a total, or as large as the column's sum."""
        codes, labels = pd.factorize(frame[column])
        texts = (str(label).removesuffix(".0") for label in labels)
        lacks = [
            is_missing(x) or says_total(x) or (x.isdecimal() and int(x) >= below) for x in texts
        ]
        return np.array([*lacks, True])[codes]

    is_total = has_no_band(age, OLDEST_AGE)
    if year is not None:
        is_total |= has_no_band(year, LAST_YEAR)
    is_total[is_total] = [any(map(says_total, row)) for row in frame[is_total].to_numpy()]
    return frame[~is_total]


def refuse_birth_years(texts: Collection[Hashable]) -> None:
    for text in texts:
        if _YEAR_OF_BIRTH.search(plain_name(text)):
            raise ValueError(
                f"The life table says {str(text).strip()[:100]!r}, so it is by year of birth. Use "
                "the period table, or give from_frame a column 'year' of the year of birth plus "
                "the age. If its years are calendar years, remove those words."
            )


def required(
    names: Collection[Name], spellings: Sequence[str], remedy: str = "", table: str = "The table"
) -> Name:
    """The column that has one of the `spellings`, or else an error that lists the columns."""
    found = find_name(names, *spellings)
    if found is None:
        problem = f"{table} has no column {spellings[0]!r}. Its columns are {listing(names, 12)}."
        raise ValueError(f"{problem} {remedy}".strip())
    return found


def grid_from_frame(
    frame: pd.DataFrame,
    columns: TableColumns,
    years: Years | None = None,
    allow_any_blank: bool = False,
) -> RateGrid:
    """The grid of a frame with one row for each cell, or of its rows for some `years`.

    A blank is refused as a mistake, unless it is where published tables have blanks: at very old
    ages, in an open band, at ages that end every year and stratum, or throughout a year.
    `allow_any_blank` is for a source whose blanks are all meant.
    """
    if frame.empty or frame.columns.has_duplicates:
        raise ValueError("The life table must have at least one row, and no two columns of a name.")
    age = columns.age_column(frame.columns)
    year = columns.year_column(frame.columns)
    strata = columns.strata_columns(frame.columns)
    measure, name = columns.measure(frame.columns)

    frame, year_codes, year_bands = _rows_by_year(frame, year, name, years)
    age_codes, age_bands = adjoining_bands(*band_edges(frame[age], "age", OLDEST_AGE), "age")
    # 85+ may be labelled 85: by `to_frame`, or in a table where everyone dies in that band.
    marks = (find_name(frame.columns, *names) for names in _OPEN_BAND_MARKS)
    is_last = age_codes == age_codes.max()
    if any(mark is not None and set(frame[mark][is_last].dropna()) == {1} for mark in marks):
        age_bands = replace(age_bands, end=np.inf)
    levels, combinations, stratum = strata_of(frame, strata)

    # A column wrongly taken for a stratum makes a vast grid, so check the cells before allocating.
    shape = (len(combinations), len(age_bands.starts), len(year_bands.starts))
    grid = RateGrid(np.broadcast_to(np.nan, shape), age_bands, year_bands, levels, combinations)
    cell = np.ravel_multi_index((stratum, age_codes, year_codes), shape)
    _refuse_repeats_and_gaps(cell, grid)
    values = np.empty(len(cell))
    values[cell] = as_numbers(frame[name], f"The life table's column {name!r}")
    grid = replace(grid, rates=values.reshape(shape))
    _refuse_cells(grid, grid.rates < 0, name, "is negative.")
    _refuse_wrong_measure(grid, measure, name)
    if measure != "rate":
        grid = _from_probabilities(grid, measure, name, columns.prob_per)
    _refuse_stray_blanks(grid, name, allow_any_blank)
    grid = _with_oldest_ages_filled(_without_padding(grid))
    check_units(grid, name)
    _warn_of_raw_rates(grid)
    return grid


def _rows_by_year(
    frame: pd.DataFrame, column: Hashable | None, value: Hashable, years: Years | None
) -> tuple[pd.DataFrame, Array, Bands]:
    """The rows for `years`, the position of each among their bands, and those bands."""
    if column is None:
        if years is not None:
            raise ValueError("years= cannot pick from a life table without years (year=None).")
        return frame, np.zeros(len(frame), dtype=int), Bands(np.zeros(1, dtype=np.int64), np.inf)
    starts, ends = band_edges(frame[column], "year", LAST_YEAR)
    # A census stands for `NEAR_YEARS` at most. From then until the next, the `value` is blank.
    following = np.r_[np.unique(starts), 0][pd.factorize(starts, sort=True)[0] + 1]
    if (runs_out := (ends - starts > NEAR_YEARS) & (ends < following)).any():
        frame = pd.concat([frame, frame[runs_out].drop(columns=[value])])
        starts, ends = np.r_[starts, ends[runs_out].astype(int)], np.r_[ends, following[runs_out]]
    if years is not None:
        first, last = _first_and_last(years)
        is_kept = (ends > first) & (starts <= last)
        if not is_kept.any():
            raise ValueError(
                f"years= asks for {band_label(first, last + 1)}, but the life table covers "
                f"{band_label(starts.min(), ends.max())}."
            )
        frame, starts, ends = frame[is_kept], starts[is_kept], ends[is_kept]
    return frame, *adjoining_bands(starts, ends, "year")


def _first_and_last(years: Years) -> tuple[int, int]:
    """The span that the keyword `years` asks for."""
    given = list(islice(years, LAST_YEAR)) if isinstance(years, Iterable) else [years]
    are_whole = all(isinstance(year, numbers.Real) and year % 1 == 0 for year in given)
    if given and are_whole:
        first, last = int(min(given)), int(max(given))
        if len(given) == 2 or len(set(given)) == last - first + 1:
            return first, last
    raise ValueError(
        "years must be one year, the first and the last as in (1990, 2020), or consecutive years "
        "as in range(1990, 2021)."
    )


def strata_of(
    frame: pd.DataFrame, names: Iterable[Hashable]
) -> tuple[dict[str, list[Level]], Array, Array]:
    """Each column's levels, each stratum's combination of them, and each row's stratum."""
    levels = {}
    coded = []
    for name in names:
        codes, distinct = pd.factorize(frame[name])
        remedy = "If that column is not a stratum, name those that are with strata=."
        refuse_rows(codes < 0, frame.index, f"The life table's {name!r} is missing", remedy)
        spellings = [x.strip() if isinstance(x, str) else x for x in distinct.tolist()]
        keys = [level_key(level) for level in spellings]
        first_spelling = dict(zip(reversed(keys), reversed(spellings), strict=True))
        order = sorted(first_spelling, key=lambda key: (isinstance(key, str), key))
        position = {key: i for i, key in enumerate(order)}
        levels[str(name).strip()] = [first_spelling[key] for key in order]
        coded.append((np.array([position[key] for key in keys])[codes], range(len(order))))
    stratum, combinations = crossed(coded, len(frame))
    return levels, np.array(combinations, dtype=np.int64), stratum


def _refuse_repeats_and_gaps(cell: Array, grid: RateGrid) -> None:
    ordered = np.sort(cell)
    repeated = ordered[1:][np.diff(ordered) == 0]
    if len(repeated):
        raise ValueError(
            f"The life table has a repeated cell: {grid.describe(repeated[0])} "
            f"({counted(len(repeated), 'row')} too many). Is a stratum's column left out?"
        )
    absent = math.prod(grid.rates.shape) - len(cell)
    if absent:
        # Sorted, the cells equal their positions up to the first that is absent.
        first = int(np.sum(ordered == np.arange(len(cell))))
        levels = "".join(f", {name} being {listing(own)}" for name, own in grid.levels.items())
        raise ValueError(
            f"The life table has a missing cell: {grid.describe(first)} "
            f"({absent:,} in all). Its strata are taken to be {list(grid.levels)}{levels}; if that "
            "is wrong, correct the labels or name the strata with strata=."
        )


def _refuse_cells(grid: RateGrid, bad: Array, name: Hashable, problem: str) -> None:
    if bad.any():
        where = grid.describe(int(np.argmax(bad)))
        raise ValueError(f"The life table's {name!r} at {where} {problem}")


def _refuse_wrong_measure(grid: RateGrid, measure: Measure, name: Hashable) -> None:
    """Refuse probabilities of surviving that are named as of dying or as rates, and the reverse."""
    if measure != "rate":
        units = "is above 1. Its units must be probabilities, not percentages or counts."
        _refuse_cells(grid, grid.rates > 1, name, units)
    # Judge by the youngest age after infancy, which most people survive.
    starts = grid.ages.starts
    youngest = int(starts[0] == 0 and len(starts) > 1)
    values = grid.rates[:, youngest]
    is_deadly = 1 - values > _NEARLY_ALL if measure == "survival" else values > _NEARLY_ALL
    if measure == "rate":
        # Survival is at most 1 and falls with age, unlike a rate per 1,000 or a made-up constant.
        is_deadly &= (values <= 1) & (values > np.fmin.reduce(grid.rates, axis=1))
    if starts[youngest] < _VERY_OLD and is_deadly.mean() > 0.5:
        other = "death_prob" if measure == "survival" else "survival"
        raise ValueError(
            f"With the life table's {name!r} as {measure}, most people die within a year at age "
            f"{starts[youngest]}. If it is the probability of "
            f"{'dying' if measure == 'survival' else 'surviving'}, give {other}={name!r}."
        )


def _from_probabilities(
    grid: RateGrid, measure: Measure, name: Hashable, span: ProbabilitySpan | None
) -> RateGrid:
    """The rates of a grid that holds probabilities of surviving or of dying."""
    with np.errstate(divide="ignore"):
        rates = np.abs(np.log(grid.rates) if measure == "survival" else np.log1p(-grid.rates))
    ages = grid.ages
    is_closed = np.isfinite(ages.widths)
    is_in_doubt = span is None and np.any(ages.widths[is_closed] > 1)
    span = span or _PROBABILITY_SPANS.get(plain_name(name))
    if is_in_doubt and (span is None or (span == "year" and _look_summed_over_bands(rates, ages))):
        raise ValueError(
            f"The life table's ages are in bands, so {name!r} could be the probability for one "
            "year or, as in an abridged table, for the whole band. Give prob_per='year' or "
            "prob_per='band'."
        )
    if span == "band":
        rates[:, is_closed] /= ages.widths[is_closed, None]
        rates[:, ~is_closed] = np.inf
    return replace(grid, rates=rates)


def _look_summed_over_bands(rates: Array, ages: Bands) -> bool:
    """Whether the oldest rates come nearer to the usual ones when divided by their band's width.

    Populations differ least at old ages, and by less than a band of five years would multiply.
    """
    is_judged = (ages.starts >= 60) & (ages.starts <= _VERY_OLD) & np.isfinite(ages.widths)
    if not is_judged.any() or np.ptp(ages.starts) < 20:
        return False
    oldest = np.flatnonzero(is_judged)[-1]
    middle, width = ages.middles[oldest], ages.widths[oldest]
    return width > 1 and np.mean(rates[:, oldest] > usual_rates(middle) * width**0.5) > 0.5


def _until_last_age(cells: Array) -> Array:
    """The marked cells from which every older cell of the same stratum and year is marked too."""
    return np.flip(np.logical_and.accumulate(np.flip(cells, 1), axis=1), 1)


def _refuse_stray_blanks(grid: RateGrid, name: Hashable, allow_any_blank: bool) -> None:
    """Refuse a cell without a finite rate, unless `grid_from_frame` allows a blank there."""
    is_blank, is_unknown = np.isnan(grid.rates), ~np.isfinite(grid.rates)
    age = grid.ages.starts[:, None]
    is_allowed = (
        (age >= _VERY_OLD)
        | ((age == age[-1]) & (np.isinf(grid.rates) | np.isinf(grid.ages.end)))
        | _until_last_age(np.asarray(is_unknown.all(axis=(0, 2), keepdims=True)))
        | is_blank.all(axis=1, keepdims=True)
        | (is_blank & allow_any_blank)
    )
    stratum_has_rates = ~is_unknown.all(axis=(1, 2), keepdims=True)
    is_stray = is_unknown & ~(is_allowed & stratum_has_rates)
    _refuse_cells(grid, is_stray, name, "is missing, or gives no finite rate.")


def _without_padding(grid: RateGrid) -> RateGrid:
    """The grid without the zeros that stand for "not known", as a spreadsheet writes them.

    Those that run from below age 100 to the last age become infinite, like a closing qx of 1. A
    year of zeros is left empty, or dropped if it ends the table. Made-up rates keep their zeros.
    """
    rates, years = grid.rates, grid.years
    is_positive = (rates > 0) & np.isfinite(rates)
    is_past_end = _until_last_age(~is_positive)
    is_padding = is_past_end & (rates == 0) & is_positive.any(axis=(1, 2), keepdims=True)
    is_padding &= is_padding[:, grid.ages.starts < CENTENARIAN].any(axis=1, keepdims=True)
    if not is_padding.any():
        return grid
    rates = np.where(is_padding, np.where(is_past_end[:, :1], np.nan, np.inf), rates)
    if not _rise_as_peoples_do(*_median_by_age(replace(grid, rates=rates))):
        return grid
    kept = len(years.starts) - np.argmin(is_padding[:, 0].all(axis=0)[::-1])
    return replace(grid, rates=rates[..., :kept], years=years.first(int(kept)))


def _with_oldest_ages_filled(grid: RateGrid) -> RateGrid:
    """Give rates to the blanks that end a table, and to a closing qx of 1.

    Where the rates reach age 99 these take the rate of the age below, and else they follow the
    `trend`. Any other cell without a finite rate is left empty.
    """
    ages = grid.ages
    age = ages.starts[:, None]
    is_unknown = ~np.isfinite(grid.rates)
    rates = np.where(is_unknown, np.nan, grid.rates)
    is_past_end = _until_last_age(is_unknown)
    ends_early = (is_past_end & (age < CENTENARIAN)).any(axis=1, keepdims=True)
    if ends_early.all():
        # Drop the ages that have no rate anywhere, so that the table shows what it covers.
        kept = np.count_nonzero(~is_past_end.all(axis=(0, 2)))
        if kept < len(age):
            shorter = replace(grid, rates=grid.rates[:, :kept], ages=ages.first(int(kept)))
            return _with_oldest_ages_filled(shorter)
    is_open = np.isinf(grid.rates) | np.isinf(ages.widths)[:, None]
    follows_trend = ends_early & is_past_end & ((age >= _VERY_OLD) | is_open)
    if follows_trend.any():
        rates = np.where(follows_trend, replace(grid, rates=rates).trend(ages.middles), rates)
    for band in np.flatnonzero(ages.starts[1:] >= CENTENARIAN) + 1:
        rates[:, band] = np.where(np.isnan(rates[:, band]), rates[:, band - 1], rates[:, band])
    return replace(grid, rates=rates)


def check_units(grid: RateGrid, name: Hashable) -> None:
    """Refuse rates that are too high or too low to be per person-year."""
    ages, typical = _median_by_age(grid)
    highest = np.nanmax(grid.rates)
    if (typical[ages < _VERY_OLD] > 1).any() or typical.max() > 20 or highest > 100:
        raise ValueError(
            f"The life table's {name!r} reaches {highest:.4g}. Its units must be deaths "
            "per person-year, not per 1,000 or 100,000, and not counts of deaths."
        )
    # Half the lowest rate of any population shows other units. Made-up flat rates pass.
    old = _oldest_reliable(ages)
    if _rise_as_peoples_do(ages, typical) and typical[old] < 0.01 * np.exp(0.1 * (ages[old] - 80)):
        raise ValueError(
            f"The life table's {name!r} is only {typical[old]:.2g} at age {ages[old]}. Its units "
            "must be deaths per person-year: multiply a daily rate by 365.25, and a monthly one "
            "by 12."
        )


def _median_by_age(grid: RateGrid) -> tuple[Array, Array]:
    """The ages that have finite rates, and the median of those at each."""
    rates = np.where(np.isinf(grid.rates), np.nan, grid.rates)
    has_rates = ~np.isnan(rates).all(axis=(0, 2))
    return grid.ages.starts[has_rates], np.nanmedian(rates[:, has_rates], axis=(0, 2))


def _oldest_reliable(ages: Array) -> int:
    """The position of the last age up to `_VERY_OLD`, or else of the first age."""
    return max(int(np.sum(ages <= _VERY_OLD)) - 1, 0)


def _rise_as_peoples_do(ages: Array, rates: Array) -> bool:
    """Whether rates rise by over 5% a year through the last twenty years before very old age."""
    old = _oldest_reliable(ages)
    younger = np.searchsorted(ages, ages[old] - 20)
    span = ages[old] - ages[younger]
    return bool(span >= 4 and rates[old] > rates[younger] * np.exp(0.05 * span))


def _warn_of_raw_rates(grid: RateGrid) -> None:
    rates = grid.rates[:, grid.ages.starts < CENTENARIAN]
    zeros, others = np.sum(rates == 0), np.sum(rates > 0)
    if others and zeros > max(_FEW_ZEROS, _SHARE_OF_ZEROS * (zeros + others)):
        warn(
            f"{zeros / (zeros + others):.0%} of the life table's rates are 0, so any death in "
            "those cells counts as excess. If they are raw rates, give the deaths and "
            "person-years to LifeTable.from_counts, which smooths them."
        )
