"""Bands of age or calendar time, from labels such as 70, "70-74" and "110+"."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sm_excess.messages import refuse_rows
from sm_excess.numerics.arrays import Array

_BAND = re.compile(
    r"(?P<under><|under)?(?P<first>\d{1,9})(?:\.0*)?(?:(?:[-\u2013]|to)(?P<last>\d{1,9}))?"
    r"(?P<plus>\+)?(?:years?)?(?P<over>(?:and|or)(?:over|older|more))?"
)


@dataclass(frozen=True)
class Bands:
    """Whole-year bands of age or calendar time: where each starts, and where the last ends."""

    starts: NDArray[np.int64]
    end: float

    @property
    def widths(self) -> Array:
        return np.diff(np.r_[self.starts, self.end])

    def of_each_year(self) -> Array:
        """The band of every single year from the first start to the last."""
        years = np.arange(self.starts[0], self.starts[-1] + 1)
        return np.searchsorted(self.starts, years, side="right") - 1

    def __str__(self) -> str:
        first, widest = self.starts[0], np.diff(self.starts).max(initial=1)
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


def parse_band(label: Any, what: str) -> tuple[float, float]:
    """Where a band starts, and where it ends: NaN for a bare number, which does not say."""
    match = _BAND.fullmatch("".join(str(label).lower().split()))
    if not match or (match["last"] and int(match["last"]) < int(match["first"])):
        raise ValueError(
            f"{what} {label!r} is not a whole year, a band such as '70-74', or an open band such "
            "as '110+'."
        )
    first = int(match["first"])
    if match["under"]:
        return 0, first
    if match["plus"] or match["over"]:
        return first, np.inf
    return first, int(match["last"]) + 1 if match["last"] else np.nan


def read_bands(labels: pd.Series, what: str, below: int) -> tuple[Array, Bands]:
    """Each label's position among a life table's bands, which must leave no gap."""
    codes, distinct = pd.factorize(labels)
    refuse_rows(codes < 0, labels.index, f"The life table's {what} is missing")
    starts, stated_ends = np.array([parse_band(x, f"The life table's {what}") for x in distinct]).T
    too_high = f"The life table's {what} is {below} or more"
    refuse_rows(starts[codes] >= below, labels.index, too_high, "Its units must be years.")
    ordered, position = np.unique(starts.astype(int), return_inverse=True)
    ends = np.full(len(ordered), np.nan)
    np.fmax.at(ends, position, stated_ends)
    if np.any(stated_ends < ends[position]):
        start = starts[np.argmax(stated_ends < ends[position])]
        raise ValueError(f"The life table has {what} bands of different widths from {start:.0f}.")
    ends = np.where(np.isnan(ends), _implied_ends(ordered, np.isnan(ends)), ends)
    gaps = np.flatnonzero(ends[:-1] != ordered[1:])
    if len(gaps):
        raise ValueError(
            f"The life table's {what}s go from {ordered[gaps[0]]} to {ordered[gaps[0] + 1]}, so "
            "some are missing or overlap. Label bands of uneven width by their range, as in "
            "'15-44'."
        )
    return position[codes], Bands(ordered, float(ends[-1]))


def _implied_ends(starts: Array, is_bare: Array) -> Array:
    """Bare numbers start bands of one width, so that a missing row is not taken for a wide band.

    Infancy is the exception: ages may run 0, 1, 5, 10, or have a first band of any width.
    """
    steps = np.diff(starts)
    is_regular = is_bare[:-1].copy()
    if starts[:3].tolist() == [0, 1, 5]:
        is_regular[:2] = False
    elif starts[0] == 0 and len(steps) > 1 and steps[1:].min() > 1:
        is_regular[0] = False
    usual = steps[is_regular].min() if is_regular.any() else steps[-1] if len(steps) else 1
    return starts + np.r_[np.where(is_regular, usual, steps), usual]
