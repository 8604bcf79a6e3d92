"""Who is at risk, and when: counts, gaps, and follow-up that is known only in intervals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sm_excess.data.cohort import first_entry, successive
from sm_excess.data.frames import as_numbers
from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Codes, Floats, Mask, quotient
from sm_excess.numerics.steps import distinct, later_total, snapped, totals

_MOST_BREAKS = 10_000
_WIDEST_YEARS = 25
# How far from its interval's midpoint a time may be, as a share: 1/24 may be stored as 0.042.
_ROUNDING = 0.01
# A thin start has fewer at risk than `_FEW`, for the share `_LONG` of the follow-up or more.
_FEW, _LONG, _CROWD = 5, 0.02, 100


def risk_counts(rows: Rows, times: Floats) -> dict[str, Floats]:
    """Those at risk at each of the sorted, distinct times, and the exits up to and including it.

    Whoever leaves at a time is still at risk then. Frequency weights count, and no others.
    """
    repeats = np.ones(len(rows)) if rows.freq_weights is None else rows.freq_weights
    endings = {"events": rows.event}
    if rows.competing is not None:
        endings["competing"] = rows.competing
    endings["censored"] = is_censored(rows)
    span = np.searchsorted(times, rows.time)
    exits = {
        name: np.cumsum(totals(span, repeats * ends, len(times) + 1))[:-1]
        for name, ends in endings.items()
    }
    return {"at_risk": total_at_risk(rows, repeats, times)} | exits


def is_censored(rows: Rows) -> Mask:
    """The rows that end with no event of any cause, and are not continued by another."""
    found = ~rows.has_failed
    found[continued(rows)[0]] = False
    return found


def total_at_risk(rows: Rows, values: Floats, times: Floats) -> Floats:
    """The sum of the values of those at risk at each of the sorted times."""
    total = later_total(np.searchsorted(times, rows.time, "right"), values, len(times))
    if rows.entry is None:
        return total
    entered = np.where(rows.entry > 0, np.searchsorted(times, rows.entry, "right"), 0)
    return total - later_total(entered, values, len(times))


def total_staying(joins: Codes | None, leaves: Codes, weights: Floats, size: int) -> Floats:
    """At each of `size` steps, the weight of the rows that have joined, and leave later."""
    staying = later_total(leaves, weights, size)
    if joins is None:
        return staying
    # Counts show without rounding when nobody stays.
    ones = np.sign(weights)
    is_anyone = later_total(leaves, ones, size) > later_total(joins, ones, size)
    return np.where(is_anyone, staying - later_total(joins, weights, size), 0.0)


def first_gap(rows: Rows, start: float = 0.0) -> tuple[float, float] | None:
    """The first span of time after `start` in which delayed entry leaves nobody at risk."""
    if rows.entry is None or not len(rows):
        return None
    entries, exits_before = np.sort(rows.entry), np.r_[0.0, np.sort(rows.time)[:-1]]
    is_gap = entries > np.maximum(exits_before, start)
    is_gap[0] &= first_entry(rows) > 0
    gaps = np.flatnonzero(is_gap)
    return (float(exits_before[gaps[0]]), float(entries[gaps[0]])) if len(gaps) else None


def thin_start(rows: Rows) -> tuple[float, float] | None:
    """A long first span with hardly anybody at risk, after which a crowd enters.

    The crowd's limits would hide that the deaths of that span are all but unknown.
    """
    if rows.entry is None or len(rows) < _FEW:
        return None
    stop = np.partition(rows.entry, _FEW - 1)[_FEW - 1]
    is_thin = stop > _LONG * rows.time.max() and rows.total(rows.entry < stop) < _FEW
    return (0.0, float(stop)) if is_thin and rows.total(rows.entry <= 2 * stop) >= _CROWD else None


def binomial_size(rows: Rows, times: Floats, survival: Floats) -> Floats:
    """How many people, all followed to each of the times, would tell as much as these rows.

    It is the least so far of the effective number at risk over the survival before that time.
    `survival` starts with the value before the first time.
    """
    weights = rows.weights_or_ones
    squares = weights if rows.weights is None else weights * rows.weights
    total, squares, count = (
        total_at_risk(rows, values, times) for values in (weights, squares, np.ones(len(rows)))
    )
    size = quotient(total**2, squares * survival[: len(times)] * count.clip(max=1))
    return np.fmin.accumulate(np.where(size > 0, size, np.nan))


def continued(rows: Rows) -> tuple[Codes, Codes]:
    """The rows that stop where the same person's next row starts, and those next rows."""
    if rows.person is None or rows.entry is None:
        return np.arange(0), np.arange(0)
    this, following = successive(rows.person, rows.entry, rows.time)
    is_continued = rows.time[this] == rows.entry[following]
    return this[is_continued], following[is_continued]


def within(rows: Rows, start: float, stop: float, keeps_all: bool = False) -> Rows:
    """The follow-up between two times, of the rows that have any unless it `keeps_all`."""
    entry, time = np.clip(rows.start, start, stop), np.clip(rows.time, start, stop)
    is_followed = time > entry
    clipped = replace(
        rows,
        entry=np.broadcast_to(entry, len(rows)) if entry.any() else None,
        time=time,
        event=rows.event & (rows.time <= stop) & is_followed,
    )
    return clipped if keeps_all or is_followed.all() else clipped.take(np.flatnonzero(is_followed))


def changes_of(*parts: Rows) -> Floats:
    """Time 0, and the times at which anyone enters or leaves."""
    entries = [np.unique(rows.entry) for rows in parts if rows.entry is not None]
    return distinct(np.concatenate([[0.0], *entries, *(rows.time for rows in parts)]))


def squared(weight: Floats, rows: Rows) -> Floats:
    """The squared weights. A frequency weight repeats a person, so that factor is not squared."""
    return weight**2 if rows.freq_weights is None else weight**2 / rows.freq_weights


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


def onto_breaks(rows: Rows, breaks: Floats, tolerance: float) -> Rows:
    """The rows with each exit that misses a break by rounding moved onto it."""
    time = snapped(rows.time, breaks, tolerance)
    return replace(rows, time=np.where(time > rows.start, time, rows.time))


def interval_edges(rows: Rows, unit: float, breaks: Floats | None = None) -> Floats | None:
    """The ends of the intervals in which the exits are known to lie; None if they are exact.

    They are the completed units, or else `breaks` if every death is at one of their midpoints.
    """
    if unit:
        return unit * np.arange(np.ceil(rows.time.max() / unit) + 1)
    if breaks is None:
        return None
    deaths = rows.time[rows.event & (rows.time < breaks[-1])]
    places = np.interp(deaths, breaks, np.arange(len(breaks))) % 1
    return breaks if len(deaths) and np.all(abs(places - 0.5) <= _ROUNDING) else None


def to_interval_ends(rows: Rows, edges: Floats | None) -> Rows:
    """The rows followed to the end of their last interval, if they reach its midpoint."""
    if edges is None:
        return rows
    reached = np.interp(rows.time, edges, np.arange(len(edges))) + 0.5 + _ROUNDING
    return replace(rows, time=np.maximum(edges[reached.astype(np.intp)], rows.time))
