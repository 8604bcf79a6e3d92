"""Follow-up in completed months or years: an exit at `k` happened between `k` and ``k + 1``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from sm_excess.data.dates import YEARS_PER_UNIT, TimeUnit
from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Floats, Mask

# How far from a whole number of months a time may be: years may be rounded to two decimals.
_ROUNDING = 12 * 0.005
#: How far `state_rows` moves apart the events of one unit, which is well within that.
NUDGE = 1e-4


def completed_unit(time: Floats, completed: bool | None, time_unit: TimeUnit) -> float:
    """The length of the unit that a column of exit times counts; 0 if they are exact.

    Unless `completed` says, whole months or years with some at 0 are completed ones.
    """
    if completed is False or not (completed or (abs(time) <= NUDGE).any()):
        return 0.0
    time, month = time[np.isfinite(time)], 1 / (12 * YEARS_PER_UNIT[time_unit])
    months = np.round(time / month)
    remainders = abs(time / month - months)
    if months.any() and np.all(remainders <= _ROUNDING):
        return float(np.gcd.reduce((months % 12).astype(int), initial=12) * month)
    if completed and np.any(time.round(2) % 1):
        raise ValueError(
            "completed=True is for exit times in whole days, months or years, but one is "
            f"{time[np.argmax(remainders * (time % 1 > 0))]:.6g}."
        )
    return 1.0 if completed else 0.0


def is_cut(person: pd.Series, entry: Floats, time: Floats) -> Mask:
    """The rows that end where another of the same person starts. That time is exact."""
    starts = pd.MultiIndex.from_arrays([person, entry])
    return pd.MultiIndex.from_arrays([person, time]).isin(starts) & (entry < time)


def midpoints(entry: Floats | float, time: Floats, unit: float) -> Floats:
    """The middle of each exit's unit, or of what is left of it after the entry."""
    start = np.round(time / unit) * unit
    return (np.maximum(start, entry) + start + unit) / 2


def at_midpoints(rows: Rows, exits: Floats, unit: float) -> Rows:
    """The rows with their `exits` at the midpoints, and any administrative censoring likewise."""
    if rows.admin_time is None:
        return replace(rows, time=exits)
    until = np.maximum(midpoints(0.0, rows.admin_time, unit), exits)
    return replace(rows, time=exits, admin_time=until)


def cut_off(rows: Rows, unit: float) -> float:
    """The start of a last unit in which nobody fails, since follow-up ended there; or infinity."""
    start = float(np.floor(rows.time.max() / unit) * unit)
    return np.inf if not start or rows.has_failed[rows.time >= start].any() else start


def without_unfollowed_unit(rows: Rows, unit: float, end: float | None = None) -> Rows:
    """The rows up to their `cut_off`, or to the `end` that a whole cohort has."""
    end = end or (cut_off(rows, unit) if unit else np.inf)
    if end == np.inf:
        return rows
    entry = None if rows.entry is None else np.minimum(rows.entry, end)
    return replace(rows, entry=entry, time=np.minimum(rows.time, end))


def as_intervals(rows: Rows, unclipped: Rows, unit: float, end: float | None = None) -> Rows:
    """Rows at their midpoints, with each event known only to lie in its unit.

    The ends that a period gave to the `unclipped` rows move to the nearest whole unit, where it
    is known who was alive. The `end` is a whole cohort's `cut_off`.
    """

    def nearest(time: Floats) -> Floats:
        return np.round(time / unit) * unit

    own = unclipped.entries
    entry = np.where(rows.entries > own, np.maximum(nearest(rows.entries), own), own)
    start = np.floor(rows.time / unit) * unit
    left = np.where(rows.time < unclipped.time, nearest(rows.time), rows.time)
    is_cut_off = (rows.time >= (end or cut_off(rows, unit))) & (rows.time == unclipped.time)
    left = np.maximum(np.where(rows.event | is_cut_off, start, left), entry)
    right = np.where(rows.event, start + unit, left)
    return replace(rows, entry=entry if entry.any() else None, time=left, right=right)
