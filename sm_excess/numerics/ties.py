"""Times that differ only by rounding, as ``62.3 - 60.1`` and ``72.5 - 70.3`` do."""

from __future__ import annotations

import numpy as np

from sm_excess.numerics.arrays import Floats
from sm_excess.numerics.steps import distinct, stable_order

#: The relative distance within which two times are one, by the precision they were stored in.
DOUBLE_TOLERANCE, SINGLE_TOLERANCE = 1e-8, 1e-6


def tied(times: Floats, tolerance: float) -> Floats:
    """The times, with each set that lies within the relative `tolerance` moved to its earliest."""
    order = stable_order(times)
    ordered = times[order]
    gaps = np.diff(ordered)
    close = np.flatnonzero((gaps > 0) & (gaps <= tolerance * ordered[1:]))
    if not len(close):
        return times
    involved = distinct(np.append(ordered[close], ordered[close + 1]))
    starts_run = np.diff(involved, prepend=-np.inf) > tolerance * involved
    run_start = involved[starts_run][np.cumsum(starts_run) - 1]
    # In a huge cohort neighbours chain up; a long run is cut into sets, so that no time moves far.
    stretch = np.floor(np.log(involved / run_start) / (4 * tolerance))
    starts_set = starts_run | (np.diff(stretch, prepend=0) != 0)
    earliest = involved[starts_set][np.cumsum(starts_set) - 1]

    # The copies of each involved time are consecutive among the sorted times.
    starts = np.searchsorted(ordered, involved, "left")
    counts = np.searchsorted(ordered, involved, "right") - starts
    moving = np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    moved = times.copy()
    moved[order[moving]] = np.repeat(earliest, counts)
    return moved


def snapped(times: Floats, marks: Floats, tolerance: float) -> Floats:
    """The times, with any within `tolerance` of one of the sorted `marks` moved onto it."""
    if not len(marks):
        return times
    after = np.minimum(np.searchsorted(marks, times), len(marks) - 1)
    later, earlier = marks[after], marks[np.maximum(after - 1, 0)]
    nearest = np.where(abs(later - times) <= abs(times - earlier), later, earlier)
    return np.where(abs(nearest - times) <= tolerance * nearest, nearest, times)
