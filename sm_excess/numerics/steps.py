"""Step functions of time: their sums and products, and times that differ only by rounding."""

from __future__ import annotations

from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from sm_excess.numerics.arrays import Array, Codes, Floats

#: The time of each group's first step, at which nothing has happened yet.
ORIGIN = -1.0
# From this many times on, it pays to see whether they are in order before searching for them.
_MANY_TIMES = 4096

#: The relative distance within which two times are one, by the precision they were stored in.
DOUBLE_TOLERANCE, SINGLE_TOLERANCE = 1e-8, 1e-6


class Runs:
    """A division of an array into consecutive runs, none empty, with sums within each run."""

    def __init__(self, lengths: Array) -> None:
        self.lengths, self.stops = lengths, np.cumsum(lengths)
        self.starts = self.stops - lengths

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, run: int) -> slice:
        return slice(self.starts[run], self.stops[run])

    def cumsum(self, values: Array) -> Array:
        """The sum of each finite value and those before it in its run."""
        if len(self) <= 1:
            return np.cumsum(values)
        # A slot before each run cancels the run before it. Subtracting from one long sum
        # instead would leave a small run with the rounding error of a large one.
        resets, slots = self._padding
        padded = np.zeros(len(values) + len(self))
        padded[slots] = values
        padded[resets[1:]] = -np.add.reduceat(values, self.starts)[:-1]
        np.cumsum(padded, out=padded)
        return padded[slots] - np.repeat(padded[resets], self.lengths)

    def tails(self, values: Array) -> Array:
        """The sum of each finite value and those after it in its run."""
        return self._mirrored.cumsum(values[::-1])[::-1]

    def previous(self, values: Array) -> Array:
        """The value before each, and 0 at the start of a run."""
        shifted = np.append(0.0, values[:-1])
        shifted[self.starts] = 0
        return shifted

    def following(self, values: Array) -> Array:
        """The value after each, and 0 at the end of a run."""
        return self._mirrored.previous(values[::-1])[::-1]

    def positions(self, runs: Array) -> tuple[Array, Array]:
        """For every element of the chosen `runs`: its run's place among them, and its position."""
        chosen = Runs(self.lengths[runs])
        owner = np.repeat(np.arange(len(runs)), chosen.lengths)
        return owner, np.arange(len(owner)) + (self.starts[runs] - chosen.starts)[owner]

    @cached_property
    def _padding(self) -> tuple[Array, Array]:
        """With one more slot before each run: where those are, and a mask of all the others."""
        resets = self.starts + np.arange(len(self))
        slots = np.ones(self.stops[-1] + len(self), dtype=bool)
        slots[resets] = False
        return resets, slots

    @cached_property
    def _mirrored(self) -> Runs:
        return Runs(self.lengths[::-1])


class Timeline(Runs):
    """The steps of several groups, with a run for each: `ORIGIN`, then its distinct times."""

    def __init__(self, lengths: Array, time: Array) -> None:
        super().__init__(lengths)
        self.time, self.size = time, len(time)

    @classmethod
    def of(cls, group: Array, time: Array, groups: int) -> Timeline:
        if groups == 1:
            time = distinct(np.append(ORIGIN, time))
            return cls(np.array([len(time)]), time)
        keys = distinct(np.append(np.arange(groups) + 1j * ORIGIN, _keys(group, time)))
        return cls(np.bincount(keys.real.astype(np.intp)), keys.imag.copy())

    def at(self, group: Codes | int, time: Array) -> Array:
        """A group's last step at or before a time."""
        return self._search(group, time, "right")

    def before(self, group: Codes | int, time: Array) -> Array:
        """A group's last step strictly before a time, or else its origin."""
        return self._search(group, np.maximum(time, 0), "left")

    def totals(self, step: Array, values: Array) -> Array:
        """The sum of the values at each step."""
        return totals(step, values, self.size)

    def _search(self, group: Codes | int, time: Array, side: Literal["left", "right"]) -> Array:
        if len(self) > 1:
            return np.searchsorted(self._keys, _keys(group, time), side) - 1
        if time.ndim == 1 and len(time) >= _MANY_TIMES and (time[:-1] <= time[1:]).all():
            return _search_in_order(self.time, time, side) - 1
        return np.searchsorted(self.time, time, side) - 1

    @cached_property
    def _keys(self) -> Array:
        return _keys(np.repeat(np.arange(len(self)), self.lengths), self.time)


def totals(codes: Array, values: Array, size: int) -> Array:
    """The sum of the values with each code. `bincount` alone gives integers if there are none."""
    return np.bincount(codes, values, size).astype(float, copy=False)


def later_total(positions: Codes, values: Floats, size: int) -> Floats:
    """For each position below `size`, the sum of the values at later positions."""
    return later_sums(totals(positions, values, size + 1))


def later_sums(values: Floats) -> Floats:
    """For each element but the last, along the last axis, the sum of those after it.

    Sums run back from the end, so that the last few at risk inherit no rounding from the many.
    """
    return values[..., :0:-1].cumsum(axis=-1)[..., ::-1]


def distinct(values: Array) -> Array:
    """`np.unique`, by a sort that is fast on values that are nearly in order."""
    ordered = np.sort(values, kind="stable")
    is_new = np.ones(len(ordered), dtype=bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_new]


def latest(times: Array, time: Array | float) -> Array:
    """The position of the last of some sorted `times` that is at or before `time`."""
    return np.searchsorted(times, time, "right") - 1


def members(codes: Array) -> list[Array]:
    """For each code from 0 to the largest, the positions that hold it."""
    ends = np.cumsum(np.bincount(codes))
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])


def _search_in_order(marks: Floats, times: Floats, side: Literal["left", "right"]) -> Codes:
    """`searchsorted` for times in order, by placing the fewer `marks` among them instead."""
    first, last = np.searchsorted(marks, times[[0, -1]], side)
    if last - first > len(times):
        return np.searchsorted(marks, times, side)
    passed_at = np.searchsorted(times, marks[first:last], "left" if side == "right" else "right")
    return np.repeat(np.arange(first, last + 1), np.diff(passed_at, prepend=0, append=len(times)))


def _keys(group: Codes | int, time: Array) -> Array:
    """Keys that sort by group and then by time: NumPy orders complex numbers in just that way."""
    keys = np.empty(np.broadcast_shapes(np.shape(group), time.shape), dtype=complex)
    keys.real, keys.imag = group, time
    return keys


def tied(times: Floats, tolerance: float) -> Floats:
    """The times, with each set that lies within the relative `tolerance` moved to its earliest."""
    ordered = np.sort(times)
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
    at = pd.Index(involved).get_indexer(pd.Index(times))
    return np.where(at < 0, times, earliest[at])


def snapped(times: Floats, marks: Floats, tolerance: float) -> Floats:
    """The times, with any within `tolerance` of one of the sorted `marks` moved onto it."""
    if not len(marks):
        return times
    after = np.minimum(np.searchsorted(marks, times), len(marks) - 1)
    later, earlier = marks[after], marks[np.maximum(after - 1, 0)]
    nearest = np.where(abs(later - times) <= abs(times - earlier), later, earlier)
    return np.where(abs(nearest - times) <= tolerance * nearest, nearest, times)


def first_reached(times: Array, curves: Array, level: float) -> Array:
    """When each column of `curves` first reaches the level, by interpolation; inf if never."""
    is_reached, column = curves >= level, np.arange(curves.shape[1])
    after = is_reached.argmax(axis=0)
    before = np.maximum(after - 1, 0)
    low, high = curves[before, column], curves[after, column]
    share = np.where(after > 0, (level - low) / (high - low), 0)
    # An infinite limit gives no slope to follow.
    share = np.where(np.isfinite(high), share, 1)
    crossing = times[before] + share * (times[after] - times[before])
    return np.where(is_reached.any(axis=0), crossing, np.inf)
