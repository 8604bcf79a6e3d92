"""Patients' times from a published Kaplan-Meier curve (Guyot and others, 2012)."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping
from math import ceil

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.data.frames import as_numbers
from sm_excess.messages import check_count
from sm_excess.numerics.arrays import Codes, Floats, quotient

_MOST_POINTS, _MOST_COUNTS, _MOST_PATIENTS = 20_000, 1_000, 1_000_000
# How far off a digitised point may be, as a share of each axis.
_JITTER = 0.02
# No reading of a survival curve needs a larger change to make it monotone.
_LARGEST_CHANGE = 0.25
_HALVINGS = 16
_MOST_UNREAD_EVENTS = 10
# The fall between two points is spread over at most this many times.
_MOST_PIECES = 10


def reconstruct(
    times: ArrayLike,
    survival: ArrayLike,
    at_risk: Mapping[float, int] | pd.Series,
    events: int | None = None,
) -> pd.DataFrame:
    """Rebuild one arm's patients from a published Kaplan-Meier curve and its numbers at risk.

    Parameters
    ----------
    times, survival : array_like
        Up to 20,000 points read off the curve, in any order, as shares or percentages. Those with
        a blank are left out. The last one should be the end of the curve, where follow-up ends.
        If they skip most steps, the deaths between two points are spread between them.
    at_risk : dict or Series
        The number at risk by time, from time 0. Whoever leaves at a time is still at risk then.
    events : int, optional
        The total number of events, if it was published.

    Returns
    -------
    DataFrame
        `time` and `event` (1 or 0) for each patient, which give `at_risk` and `events` back
        exactly. ``attrs["largest_change"]`` is the most that a point's survival was moved to make
        the curve monotone, as a share.

    References
    ----------
    Guyot, Ades, Ouwens and Welton (2012). Enhanced secondary analysis of survival data:
    reconstructing the data from published Kaplan-Meier survival curves. BMC Medical Research
    Methodology 12, 9.

    Examples
    --------
    >>> import sm_excess as sx
    >>> rows = sx.reconstruct([2, 5, 8, 12], [90, 70, 60, 60], at_risk={0: 10, 10: 5})
    >>> len(rows), int(rows["event"].sum())
    (10, 4)
    """
    time, curve, change = _monotone_curve(times, survival)
    starts, counts = _risk_table(at_risk)
    _refuse_contradictions(time, curve, starts, counts)
    time, curve = _with_falls_spread(time, curve, counts[0])
    if events is None:
        _refuse_unread_tail(time, curve, starts, counts)
        rows = _patients(time, curve, starts, counts)
    else:
        check_count("events", events, 0, counts[0])
        rows = _with_events(time, curve, starts, counts, events)
    rows.attrs["largest_change"] = change
    return rows


def _monotone_curve(times: ArrayLike, survival: ArrayLike) -> tuple[Floats, Floats, float]:
    """Sorted, positive times; survival that never rises; and the largest change that this took."""
    time, read = as_numbers(times, "times"), as_numbers(survival, "survival")
    if len(time) != len(read):
        raise ValueError(f"There are {len(time)} times, but {len(read)} values of survival.")
    is_given = ~np.isnan(time) & ~np.isnan(read)
    time, read = time[is_given], read[is_given]
    check_count("The number of points", len(time), 1, _MOST_POINTS)
    if not 0 < time.max() < np.inf or time.min() < -2 * _JITTER * time.max():
        raise ValueError(f"times must run on from 0, not from {time.min():g} to {time.max():g}.")
    full = 100 if read.max() > 2 else 1
    if abs(read / full - 0.5).max() > 0.5 + 2 * _JITTER:
        raise ValueError(
            f"survival must be shares or percentages, but is from {read.min():g} to {read.max():g}."
        )
    # A fall that was read at or before time 0 happened just after it.
    time = np.maximum(time, min(time[time > 0].min(), time.max() / 1000))
    order = np.lexsort((-read, time))
    time, read = time[order], read[order] / full
    # Jitter in time can put the foot of a step before its top. Pooling them would halve the step.
    ordered = read.copy()
    for at in np.flatnonzero(np.diff(time) < _JITTER * time[-1]):
        ordered[at : at + 2] = sorted(ordered[at : at + 2], reverse=True)
    curve = _antitonic(ordered).clip(0, 1)
    changes = abs(curve - ordered)
    fall = max(read[0] - read[-1], 2 * _JITTER * curve[0])
    if changes.max() > min(fall, _LARGEST_CHANGE):
        raise ValueError(
            f"This is no survival curve: to stop it rising, the point at time "
            f"{time[changes.argmax()]:g} would move by {changes.max() * full:.3g}. Give one arm "
            f"at a time, and for a cumulative incidence give {full} minus it."
        )
    return time, curve, float(abs(curve - read).max())


def _antitonic(values: Floats) -> Floats:
    """The nearest sequence that never rises, by pooling adjacent violators."""
    means: list[float] = []
    sizes: list[int] = []
    for mean in values:
        size = 1
        while means and means[-1] < mean:
            pooled = sizes.pop()
            mean = (means.pop() * pooled + mean * size) / (pooled + size)
            size += pooled
        means.append(mean)
        sizes.append(size)
    return np.repeat(means, sizes)


def _risk_table(at_risk: Mapping[float, int] | pd.Series) -> tuple[Floats, Codes]:
    """The times of the table in order, and the numbers at risk at them."""
    if not isinstance(at_risk, Mapping | pd.Series):
        raise TypeError("at_risk must give the number at risk by time, as in {0: 213, 10: 122}.")
    table = pd.Series(at_risk).dropna()
    starts, counts = as_numbers(table.index, "at_risk's times"), as_numbers(table, "at_risk")
    check_count("The number of counts in at_risk", len(table), 1, _MOST_COUNTS)
    starts, counts = np.sort(starts), counts[np.argsort(starts)]
    if starts[0] != 0 or not np.isfinite(starts).all() or not np.diff(starts).all():
        raise ValueError("at_risk needs distinct times that start at 0, as in {0: 213, 10: 122}.")
    if not (np.isfinite(counts) & (counts >= 0) & (counts == counts.round())).all():
        raise ValueError("The numbers at risk must be whole numbers, 0 or more.")
    check_count("The number at risk at time 0", int(counts[0]), 1, _MOST_PATIENTS)
    for at in np.flatnonzero(np.diff(counts) > 0):
        raise ValueError(
            f"The number at risk rises from {counts[at]:.0f} to {counts[at + 1]:.0f} between "
            f"times {starts[at]:g} and {starts[at + 1]:g}."
        )
    return starts, counts.astype(np.intp)


def _refuse_contradictions(time: Floats, curve: Floats, starts: Floats, counts: Codes) -> None:
    """Refuse a curve in another unit, or that falls further than if all who leave had died."""
    slack, padded = _JITTER * time[-1], np.r_[1.0, curve, curve[-1]]
    alive = counts[0] * padded[np.searchsorted(time, starts[-1], "right")]
    if time[-1] > 6 * starts[-1] and counts[-1] < alive / 2:
        raise ValueError(
            f"Most patients would be censored by time {starts[-1]:g}, on a curve that runs to "
            f"{time[-1]:g}. Give the curve and the counts in the same unit of time."
        )
    # Give the curve the benefit of the doubt: read it late at a start, and early at an end.
    at_start = np.r_[1.0, padded[np.searchsorted(time, starts[1:] + slack) + 1]]
    at_end = padded[np.searchsorted(time, starts - slack)]
    for end in range(1, len(starts)):
        least = at_start[:end] * (counts[end] - 1) / counts[:end].clip(1)
        for start in np.flatnonzero(least > at_end[end] + _JITTER)[::-1]:
            raise ValueError(
                f"Between times {starts[start]:g} and {starts[end]:g} survival falls from "
                f"{at_start[start]:.3g} to {at_end[end]:.3g} or further, but the number at risk "
                f"only from {counts[start]} to {counts[end]}. Check that the curve and the counts "
                "are of the same arm, and in the same unit of time."
            )
        if counts[end] == 0 and at_start[end] > curve[-1] + _JITTER:
            raise ValueError(
                f"Survival falls between times {starts[end]:g} and {time[-1]:g}, when nobody is "
                "at risk."
            )


def _refuse_unread_tail(time: Floats, curve: Floats, starts: Floats, counts: Codes) -> None:
    """Refuse follow-up past the last point, if its hazard would give a visible fall there."""
    end, width = time[-1], time[-1] / 4
    earlier = np.r_[1.0, curve][np.searchsorted(time, end - width)]
    hazard = quotient(earlier - curve[-1], np.array(width * (earlier + curve[-1]) / 2))
    unread = hazard * np.diff(np.maximum(starts, end * (1 + _JITTER))) * (counts[1:] > 0)
    if unread @ counts[1:] > _MOST_UNREAD_EVENTS and curve[-1] * unread.sum() > _JITTER:
        last = starts[counts > 0][-1]
        raise ValueError(
            f"The curve stops at time {end:g}, while it is still falling, but patients are at risk "
            f"until {last:g}. Read it to its end, even if that is flat; or end at_risk at {end:g}."
        )


def _with_falls_spread(time: Floats, curve: Floats, size: int) -> tuple[Floats, Floats]:
    """The curve with a constant hazard between its points, if those skip most of its steps.

    That shows in its first falls, before much censoring, being of several deaths each. Points
    that are within jitter of each other in time are the corners of a step, which stays.
    """
    before, above = np.r_[0.0, time[:-1]], np.r_[1.0, curve[:-1]]
    deaths = np.round(size * (above - curve))
    falls = deaths[deaths > 0]
    if not len(falls) or np.median(falls[: len(falls) // 2 + 1]) <= 2:
        return time, curve
    pieces = np.minimum(deaths, min(_MOST_PIECES, _MOST_POINTS // len(time))).astype(int)
    pieces[time - before < _JITTER * time[-1]] = 0
    gap = np.repeat(np.arange(len(time)), pieces)
    share = np.concatenate([np.arange(1, count + 1) / max(count, 1) for count in pieces])
    # Each piece's deaths come at its middle. A fall to 0 has no finite hazard, and is straight.
    middles = before[gap] + (time - before)[gap] * (share - 0.5 / pieces[gap])
    top, foot = above[gap], curve[gap]
    levels = np.where(foot > 0, top * (foot / top) ** share, top * (1 - share))
    time, curve = np.r_[time, middles], np.r_[curve, levels]
    order = np.lexsort((-curve, time))
    return time[order], curve[order]


def _with_events(
    time: Floats, curve: Floats, starts: Floats, counts: Codes, events: int
) -> pd.DataFrame:
    """The patients, with censoring moved earlier or later until they have so many `events`."""
    tried, earliness = [], 0.0
    for halving in range(_HALVINGS):
        rows = _patients(time, curve, starts, counts, earliness)
        surplus = int(rows["event"].sum()) - events
        if not surplus:
            return rows
        tried.append((abs(surplus), halving, earliness))
        earliness += np.sign(surplus) / 2**halving
    rows = _patients(time, curve, starts, counts, min(tried)[2])
    surplus = int(rows["event"].sum()) - events
    if abs(surplus) > 1 + _JITTER * counts[0]:
        raise ValueError(
            f"events is {events}, but the nearest that the curve and the numbers at risk allow is "
            f"about {events + surplus}."
        )
    # What is left comes from rounding and jitter. A change of status keeps the numbers at risk.
    candidates = np.flatnonzero(rows["event"] == (surplus > 0))
    chosen = candidates[np.arange(abs(surplus)) * len(candidates) // abs(surplus)]
    rows.loc[rows.index[chosen], "event"] = int(surplus < 0)
    return rows


def _patients(
    time: Floats, curve: Floats, starts: Floats, counts: Codes, earliness: float = 0.0
) -> pd.DataFrame:
    """The patients, interval by interval.

    From -1 to 1, `earliness` takes the number censored after the table from none to all. From
    there to -2 or 2, it also moves the censored towards the end or the start of each interval.
    """
    power = 50.0 ** (earliness - np.clip(earliness, -1, 1))
    ends = np.append(starts[1:], max(time[-1], starts[-1]))
    intervals = np.searchsorted(starts, time, "right") - 1
    died, censored, level, rate = [], [], 1.0, 0.0
    for at, (start, end, count) in enumerate(zip(starts, ends, counts, strict=True)):
        is_last, inside = at == len(starts) - 1, intervals == at
        leaving = most = count if is_last else count - counts[at + 1]
        if leaving == count and start < time[-1] < end:
            end = time[-1]
        if is_last:
            carried = min(rate * (end - start), count)
            most = round(np.interp(earliness, [-1, 0, 1], [0, carried, count]))
        passed = ((time[inside] - start) / (end - start or 1)) ** (1 / power)
        deaths, spread, level = _interval(curve[inside], passed, level, count, leaving, most)
        # Any others leave as late as they can, where they do not change the curve.
        latest = end if is_last else (time[inside].max(initial=start) + end) / 2
        evenly = start + (end - start) * ((np.arange(spread) + 0.5) / spread) ** power
        died.append(np.repeat(time[inside], deaths))
        censored += [evenly, np.full(leaving - spread - sum(deaths), latest)]
        rate = spread / (end - start or 1)
    exits = np.concatenate(died + censored)
    event = np.arange(len(exits)) < sum(map(len, died))
    rows = pd.DataFrame({"time": exits, "event": event.astype(int)})
    return rows.sort_values("time", kind="stable", ignore_index=True)


def _interval(
    curve: Floats, passed: Floats, level: float, count: int, leaving: int, most: int
) -> tuple[Codes, int, float]:
    """The deaths at an interval's points, the number censored, and the rebuilt curve at its end.

    It starts with `count` at risk and the rebuilt curve at `level`. As many are censored as
    `leaving` has room for, up to `most`; the share `passed` of them go before each point.
    """

    def walk(censored: int, most_deaths: float = np.inf) -> tuple[list[int], float, float]:
        deaths, dead, rebuilt, misfit = [], 0, level, 0.0
        for target, share in zip(curve.tolist(), passed.tolist(), strict=True):
            # Keep one at risk, so that too many censored show as a surplus of those who leave.
            alive = max(count - dead - ceil(censored * share - 0.5), 1)
            wanted = round(alive * (1 - target / rebuilt)) if target < rebuilt else 0
            deaths.append(int(min(wanted, most_deaths - dead)))
            dead += deaths[-1]
            rebuilt *= 1 - deaths[-1] / alive
            misfit += (rebuilt - target) ** 2
        return deaths, rebuilt, misfit

    def shortfall(censored: int) -> tuple[int, float]:
        deaths, _, misfit = walk(censored)
        return abs(leaving - censored - sum(deaths)), misfit

    censored = bisect_right(range(1, most + 1), leaving, key=lambda n: n + sum(walk(n)[0]))
    # One fewer censored and one more death may meet the count too, and follow the curve better.
    censored = min(range(max(censored - 2, 0), censored + 1), key=shortfall)
    # Deaths for which there is no room are made up in the next interval.
    deaths, level, _ = walk(censored, leaving - censored)
    return np.array(deaths, dtype=np.intp), censored, level
