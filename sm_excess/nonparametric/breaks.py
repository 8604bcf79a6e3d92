"""The keyword `breaks`: follow-up that is known only in whole months or years."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sm_excess.data.frames import as_numbers
from sm_excess.data.rows import Rows
from sm_excess.messages import warn
from sm_excess.numerics.arrays import Floats
from sm_excess.numerics.ties import snapped

_MOST_BREAKS = 10_000
_WIDEST_YEARS = 25
# How far from a whole number of months a time may be: a month may be stored as 0.083 years.
_ROUNDING = 0.01
# So many deaths on anniversaries of the diagnosis, and on no other day, are no coincidence.
_MANY_DEATHS = 20


def checked_breaks(given: ArrayLike, years_per_unit: float) -> Floats:
    """The keyword `breaks` as increasing times from 0."""
    if np.size(given) > _MOST_BREAKS:
        raise ValueError(f"There are {np.size(given):,} breaks, but the limit is {_MOST_BREAKS:,}.")
    breaks = as_numbers(np.ravel(given), "breaks")
    is_list = np.ndim(given) == 1 and len(breaks) > 1 and np.isfinite(breaks).all()
    if not is_list or breaks[0] != 0 or np.any(np.diff(breaks) <= 0):
        raise ValueError(
            "breaks must be finite times that start at 0 and increase: for ten years in months, "
            "np.linspace(0, 10, 121)."
        )
    widest = np.diff(breaks).max() * years_per_unit
    if widest > _WIDEST_YEARS:
        raise ValueError(
            f"An interval of breaks is {widest:.4g} years wide, but the limit is {_WIDEST_YEARS}. "
            "They must be in the unit of the follow-up times."
        )
    return breaks


def at_midpoints(rows: Rows, years_per_unit: float) -> tuple[Rows, list[str]]:
    """Move times in completed months or years to their middle; return a note for the summary too.

    Times are taken to be completed months or years if all are whole and some deaths are at 0.
    """
    months = rows.time * years_per_unit * 12
    whole = np.round(months)
    if rows.entry is not None or np.any(abs(months - whole) > _ROUNDING):
        return rows, []
    # The unit of the times, in months: 12 for whole years.
    width = np.gcd.reduce(whole.astype(int), initial=12)
    if not rows.event[whole == 0].any():
        if width == 12 and rows.event.sum() >= _MANY_DEATHS:
            warn(
                "The times are whole years, and are taken as exact. If they were rounded down, add "
                "half a year to them; if up, take half a year off."
            )
        return rows, []
    half = width / 24 / years_per_unit
    note = f"Times are whole and start at 0, so each is taken at its midpoint, {half:.4g} later."
    return replace(rows, time=whole / 12 / years_per_unit + half), [note]


def onto_breaks(rows: Rows, breaks: Floats, tolerance: float) -> Rows:
    """The rows with each exit that misses a break by rounding moved onto it."""
    time = snapped(rows.time, breaks, tolerance)
    return replace(rows, time=np.where(time > rows.start, time, rows.time))
