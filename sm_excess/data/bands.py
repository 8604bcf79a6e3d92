"""Bands of age or calendar time, such as 70, "70-74" and "110+", and standard weights for them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sm_excess.data.frames import as_numbers
from sm_excess.messages import check_choice, refuse_rows
from sm_excess.numerics.arrays import Array
from sm_excess.storage.records import record

Clock: TypeAlias = Literal["age", "year"]

#: The most years by which a life table's rates may be away from those that they stand in for.
NEAR_YEARS = 10

# Matched against a label in lower case and without its spaces.
_BAND = re.compile(
    r"(?:(?P<under><|under|lessthan)|(?P<least>>=|\u2265))?"
    r"(?P<first>\d{1,9})(?:\.0*)?"
    r"(?:(?:[-\u2010-\u2014\u2212]|to|(?<=\d{4})/)(?P<last>\d{1,9}))?"
    r"(?P<plus>\+)?(?:years?)?(?P<over>(?:and|or|&)(?:over|older|more|above))?"
)

# The International Cancer Survival Standards: Corazziari, Quinn and Capocaccia, Eur J Cancer 2004.
_STANDARDS = {
    "ICSS1": {"15-44": 7, "45-54": 12, "55-64": 23, "65-74": 29, "75+": 29},
    "ICSS2": {"15-44": 28, "45-54": 17, "55-64": 21, "65-74": 20, "75+": 14},
    "ICSS3": {"15-44": 60, "45-54": 10, "55-64": 10, "65-74": 10, "75+": 10},
    "ICSS1-prostate": {"15-54": 19, "55-64": 23, "65-74": 29, "75-84": 23, "85+": 6},
}


@record("bands")
@dataclass(frozen=True)
class Bands:
    """Whole-year bands of age or calendar time: where each starts, and where the last ends."""

    starts: NDArray[np.int64]
    end: float

    @property
    def ends(self) -> Array:
        return np.r_[self.starts[1:], self.end]

    @property
    def widths(self) -> Array:
        return self.ends - self.starts

    def first(self, count: int) -> Bands:
        return Bands(self.starts[:count], float(self.ends[count - 1]))

    @property
    def middles(self) -> Array:
        """Of bands of age. Most of the life in an open one is lived in its first five years."""
        return self.starts + np.where(np.isinf(self.widths), 5, self.widths) / 2

    def nearest(self, whole_years: Array) -> Array:
        """The position of the band that has each whole year, or is nearest to it."""
        since_first = (whole_years - self.starts[0]).astype(np.intp, copy=False)
        return self._of_each_year.take(since_first, mode="clip")

    @cached_property
    def _of_each_year(self) -> Array:
        years = np.arange(self.starts[0], self.starts[-1] + 1)
        return np.searchsorted(self.starts, years, side="right") - 1

    def __str__(self) -> str:
        first = self.starts[0]
        widest = np.diff(self.starts).max(initial=1)
        if np.isinf(self.end) and len(self.starts) > 1:
            span = f"{first}-{self.starts[-1]}+"
        else:
            span = band_label(first, self.end)
        return span + (f" in bands of up to {widest}" if widest > 1 else "")


def band_label(start: float, end: float) -> str:
    """``70``, ``70-74`` or ``75+``."""
    if np.isinf(end):
        return f"{start:.0f}+"
    return f"{start:.0f}" + (f"-{end - 1:.0f}" if end > start + 1 else "")


def is_band(label: object, below: float = np.inf) -> bool:
    """Whether a label is a whole year or a band of years, which starts below `below`."""
    match = _match(label)
    return match is not None and int(match["first"]) < below


def parse_band(label: object, what: str) -> tuple[float, float]:
    """Where a band starts, and where it ends: NaN for a bare number, which does not say."""
    if match := _match(label):
        first = int(match["first"])
        last = int(match["last"] or first)
        if first > 999 and len(match["last"] or "") == 2:
            # As in 2016-18 and 1999-01. In 2016-03 the last is a month, which is refused.
            last += (first + 10) // 100 * 100 if last < 10 else first // 100 * 100
        if match["under"]:
            return 0, first
        if match["least"] or match["plus"] or match["over"]:
            return first, np.inf
        if last >= first:
            return first, last + 1 if match["last"] else np.nan
    raise ValueError(
        f"{what} {label!r} is not a whole year, a band such as '70-74', or an open band such as "
        "'110+'."
    )


def stated_edges(labels: pd.Series, what: Clock, below: int) -> tuple[Array, Array, Array]:
    """Each row's label, and where each label's band starts and ends: NaN if it does not say."""
    codes, distinct = pd.factorize(labels)
    refuse_rows(codes < 0, labels.index, f"The life table's {what} is missing")
    starts, stated_ends = np.array([parse_band(x, f"The life table's {what}") for x in distinct]).T
    too_high = f"The life table's {what} is {below} or more"
    refuse_rows(starts[codes] >= below, labels.index, too_high, "Its units must be years.")
    is_range = np.array([bool(match and match["last"]) for match in map(_match, distinct)])
    if _share_their_ends(starts, stated_ends, is_range, what):
        stated_ends[is_range] -= 1
    return codes, starts, stated_ends


def band_edges(labels: pd.Series, what: Clock, below: int) -> tuple[Array, Array]:
    """Where the band of each of a life table's rows starts, and where it ends."""
    codes, starts, stated_ends = stated_edges(labels, what, below)
    # Rolling periods, and the three years around each census, stand for their middle years.
    steps = np.diff(np.unique(starts))
    are_censuses = len(steps) and np.all(stated_ends == starts + 3) and steps.min() > 3
    is_stated = np.isfinite(stated_ends).all()
    if what == "year" and is_stated and (are_censuses or _are_rolling(starts, stated_ends)):
        starts, stated_ends = (starts + stated_ends - 1) // 2, np.full(len(starts), np.nan)
    ordered, position = np.unique(starts.astype(np.int64), return_inverse=True)
    ends = np.full(len(ordered), np.nan)
    np.fmax.at(ends, position, stated_ends)
    if np.any(stated_ends < ends[position]):
        start = starts[np.argmax(stated_ends < ends[position])]
        raise ValueError(f"The life table has {what} bands of different widths from {start:.0f}.")
    implied = implied_ends(ordered, np.isnan(ends), what)
    if what == "year":
        implied = np.minimum(implied, ordered + 1 + NEAR_YEARS)
    ends = np.where(np.isnan(ends), implied, ends)
    return ordered[position][codes], ends[position][codes]


def adjoining_bands(starts: Array, ends: Array, what: Clock) -> tuple[Array, Bands]:
    """Each row's position among the bands, which must leave no gap, and those bands."""
    ordered, first_row, position = np.unique(starts, return_index=True, return_inverse=True)
    ends = ends[first_row]
    gaps = np.flatnonzero(ends[:-1] != ordered[1:])
    if len(gaps) and np.isinf(ends[gaps[0]]):
        raise ValueError(
            f"The life table's {what}s overlap: it has {ordered[gaps[0]]}+ beside "
            f"{ordered[gaps[0] + 1]}. Leave out a summary row. If only some years or strata end in "
            f"that band, give them a row with its rate for each later {what}."
        )
    if len(gaps):
        example = "15-44" if what == "age" else "1914-1918"
        raise ValueError(
            f"The life table's {what}s go from {ordered[gaps[0]]} to {ordered[gaps[0] + 1]}, so "
            "some are missing or overlap. Add any missing rows, or label each band by all the "
            f"years that it covers, as in {example!r}."
        )
    return position, Bands(ordered, float(ends[-1]))


def _match(label: object) -> re.Match[str] | None:
    return _BAND.fullmatch("".join(str(label).lower().split()))


def _share_their_ends(starts: Array, ends: Array, is_range: Array, what: Clock) -> bool:
    """Whether each range ends on the number that starts the next: 0-1, 1-5 or 2005-2010, 2010-2015.

    Among ages, a lone overlap of wider bands could be a slip, and is not enough.
    """
    firsts, lasts = starts[is_range], ends[is_range] - 1
    # Beside single years, 5-9 does not end where 9 starts. But 0-1 does end where 1 starts.
    following = starts[~np.isnan(ends) | ((starts == 1) & (what == "age"))]
    shared = np.isin(lasts, following) & (lasts > firsts)
    if what == "year":
        return bool(shared.any()) and not _are_rolling(firsts, lasts)
    return bool(shared.sum() > 1 or np.any(shared & (lasts == firsts + 1)))


def _are_rolling(starts: Array, ends: Array) -> bool:
    """Whether periods of one length overlap, as 2016-2018 and 2017-2019 do."""
    widths = ends - starts
    return bool(np.ptp(widths) == 0 and np.any(np.diff(np.unique(starts)) < widths[0]))


def implied_ends(starts: Array, is_bare: Array, what: Clock) -> Array:
    """Where the bands end that are labelled by a bare number, such as 70.

    They all get one width, so that a missing row is not taken for a wide band. There are two
    exceptions. Ages may run 0, 1, 5, 10, or have a first band of any width. And years may be those
    of censuses, such as 2010, 2015 and 2019, perhaps with single years after them: each then lasts
    until the next.
    """
    steps = np.diff(starts)
    if what == "year" and len(set(steps)) > 1 and steps[0] > 1:
        becomes_yearly = steps[0] > 2 and np.all(steps[np.argmax(steps == 1) :] == 1)
        if becomes_yearly or np.median(steps) > 1:
            return np.r_[starts[1:], starts[-1] + 1]
    is_regular = is_bare[:-1].copy()
    if starts[:3].tolist() == [0, 1, 5]:
        is_regular[:2] = False
    elif starts[0] == 0 and len(steps) > 1 and steps[1:].min() > 1:
        is_regular[0] = False
    last_step = steps[-1] if len(steps) else 1
    usual = steps[is_regular].min() if is_regular.any() else last_step
    return starts + np.r_[np.where(is_regular, usual, steps), usual]


@dataclass(frozen=True)
class AgeStandard:
    """Age groups, and their weights, which sum to 1."""

    name: str
    bands: Bands
    weights: Array

    @classmethod
    def of(cls, given: Any) -> AgeStandard:
        """From the keyword `age_standard`: a standard's name, or weights by age group."""
        name = "given weights"
        if isinstance(given, str):
            name = {known.lower(): known for known in _STANDARDS}.get(given.lower(), given)
            check_choice("age_standard", name, _STANDARDS)
            given = _STANDARDS[name]
        if not isinstance(given, Mapping | pd.Series) or len(given) < 2:
            raise TypeError(
                "age_standard must be a name such as 'ICSS1', or the weights of two or more age "
                "groups, as in {'15-64': 0.42, '65+': 0.58}. Only survival_report takes a "
                "standard for each group."
            )
        labels, values = zip(*given.items(), strict=True)
        weights = as_numbers(list(values), "age_standard")
        if not np.all(np.isfinite(weights) & (weights > 0)):
            raise ValueError("The weights of age_standard must all be above 0.")
        limits = np.array([parse_band(label, "The age group") for label in labels])
        order = np.argsort(limits[:, 0])
        starts, stated_ends = limits[order].T
        ends = np.where(np.isnan(stated_ends), np.r_[starts[1:], np.inf], stated_ends)
        if np.any(ends[:-1] != starts[1:]) or np.any(ends <= starts):
            raise ValueError("The age groups of age_standard must not overlap or leave a gap.")
        return cls(name, Bands(starts.astype(int), float(ends[-1])), weights[order] / weights.sum())

    @property
    def labels(self) -> list[str]:
        return list(map(band_label, self.bands.starts, self.bands.ends))

    def group_of(self, age: Array, index: pd.Index) -> Array:
        """The position of each age's group. An age outside all the groups is an error."""
        starts, end = self.bands.starts, self.bands.end
        refuse_rows(
            (age < starts[0]) | (age >= end),
            index,
            f"The age is outside age_standard ({band_label(starts[0], end)})",
            "Leave those rows out with subset=.",
        )
        return np.searchsorted(starts, age, side="right") - 1
