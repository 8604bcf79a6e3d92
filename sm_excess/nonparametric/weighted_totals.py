"""Weighted deaths, expected deaths and people at risk: between exact times, or in intervals.

Every total is a sum over rows, so those of several sets of rows on one grid of times add up.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.nonparametric.increments import Increments
from sm_excess.nonparametric.pieces import Pieces
from sm_excess.numerics.arrays import Codes, Floats, quotient
from sm_excess.numerics.steps import distinct, totals
from sm_excess.numerics.tails import later_total
from sm_excess.population.expected import Population
from sm_excess.storage.records import record

#: Each method's name in print.
METHODS = {"pohar-perme": "Pohar Perme", "ederer2": "Ederer II"}

# Blocks of rows are sized so that their working arrays stay in the processor's cache.
_ROWS_IN_BLOCK, _CELLS_IN_BLOCK = 4096, 131_072


@record("weighting")
@dataclass(frozen=True)
class Weighting:
    """How an estimator counts people: by the inverse of their expected survival, or equally.

    Without a population nobody is expected to die, which gives the Kaplan-Meier estimator.
    """

    population: Population | None
    is_inverse: bool

    @property
    def name(self) -> str:
        if self.population is None:
            return "Kaplan-Meier"
        return METHODS["pohar-perme" if self.is_inverse else "ederer2"]


class Steps(NamedTuple):
    """Totals for each step between times that include every entry and exit."""

    #: The weight at risk at the step's two ends.
    opening: Floats
    closing: Floats
    #: The weighted deaths that the population's rates give in it, and the area under their count.
    expected: Floats
    expected_area: Floats
    #: The weights of those who die at its end, and their squares.
    deaths: Floats
    squares: Floats
    #: Counts of rows. Unlike weights they show without rounding when all die, or none is at risk.
    present: Floats
    dying: Floats

    @classmethod
    def of(cls, weighting: Weighting, rows: Rows, times: Floats) -> Steps:
        rows = within(rows, times[0], times[-1])
        # Each block also has a cost for every time, so a huge cohort has only a few.
        blocks = _blocks(rows, max(_ROWS_IN_BLOCK, len(times) // 2))
        return _summed(cls, [cls._of_block(weighting, block, times) for block in blocks], times)

    @classmethod
    def _of_block(cls, weighting: Weighting, rows: Rows, times: Floats) -> Steps:
        count, mass = len(times), rows.weights_or_ones
        entry = np.searchsorted(times, rows.entries)
        exit_ = np.searchsorted(times, rows.time)

        def at_risk(values: Floats) -> Floats:
            return later_total(np.r_[entry, exit_], np.r_[-values, values], count)[:-1]

        def over_deaths(values: Floats) -> Floats:
            return totals(exit_, values * rows.event, count)[1:]

        weight, expected, area = mass, np.zeros(count - 1), np.zeros(count - 1)
        if weighting.population is not None and weighting.is_inverse:
            pieces = Pieces(weighting.population, rows, from_diagnosis=True)
            weight, after = mass * np.exp(pieces.at_exit), pieces.inverse_survival(mass, times)
            entering = totals(entry, mass * np.exp(pieces.at_entry), count)
            opening, closing = after[:-1], (after + totals(exit_, weight, count) - entering)[1:]
            # An inverse weight grows at the person's own hazard.
            expected = closing - opening
        else:
            opening = closing = at_risk(mass)
            if weighting.population is not None:
                pieces = Pieces(weighting.population, rows, from_diagnosis=False)
                expected, area = pieces.expected_deaths(mass, times)
        ones = np.ones(len(rows))
        present = at_risk(ones)
        opening, closing, expected, area = np.where(
            present > 0, [opening, closing, expected, area], 0
        )
        deaths, squares = over_deaths(weight), over_deaths(_squared(weight, rows))
        return cls(opening, closing, expected, area, deaths, squares, present, over_deaths(ones))

    def increments(self, weighting: Weighting, times: Floats) -> Increments:
        all_die = (self.dying == self.present) & (self.present > 0)
        expected = quotient(self.expected, self.opening)
        return Increments(
            times,
            observed=np.where(all_die, 1.0, np.minimum(quotient(self.deaths, self.closing), 1)),
            variance=quotient(self.squares, self.closing**2),
            # The mean hazard under inverse weights is the slope of the logarithm of their sum.
            expected=np.log1p(expected) if weighting.is_inverse else expected,
            expected_area=quotient(self.expected_area, self.opening),
            is_grouped=False,
        )


class Intervals(NamedTuple):
    """Totals for each interval between breaks, with everyone's weight taken at its middle."""

    person_time: Floats
    expected: Floats
    deaths: Floats
    squares: Floats

    @classmethod
    def of(cls, weighting: Weighting, rows: Rows, breaks: Floats) -> Intervals:
        rows = within(rows, breaks[0], breaks[-1])
        # In order of exit, the rows of a block pass through much the same intervals.
        blocks = _blocks(rows.take(np.argsort(rows.time)), _CELLS_IN_BLOCK // len(breaks) + 1)
        return _summed(cls, [cls._of_block(weighting, block, breaks) for block in blocks], breaks)

    @classmethod
    def _of_block(cls, weighting: Weighting, rows: Rows, breaks: Floats) -> Intervals:
        count, last = len(breaks) - 1, np.searchsorted(breaks, rows.time) - 1
        breaks = breaks[: last.max() + 2]
        weight, accrued = _weights_and_hazards(weighting, rows, breaks, last)
        followed = _confined(np.repeat(breaks[:, None], len(rows), axis=1), rows.start, rows.time)

        def growth(values: Floats) -> Floats:
            """The weighted sum over the rows of how much the values grow in each interval."""
            before, after = (
                np.einsum("ir,ir->i", weight, end) for end in (values[:-1], values[1:])
            )
            return np.pad(after - before, (0, count - len(weight)))

        at_death = weight[last, np.arange(len(rows))] * rows.event
        deaths, squares = (
            totals(last, at_death, count),
            totals(last, _squared(at_death, rows), count),
        )
        return cls(growth(followed), growth(accrued), deaths, squares)

    def increments(self, weighting: Weighting, breaks: Floats) -> Increments:
        width = np.diff(breaks)
        per_death = quotient(width, self.person_time)
        return Increments(
            breaks,
            observed=per_death * self.deaths,
            variance=per_death**2 * self.squares,
            expected=per_death * self.expected,
            expected_area=per_death * self.expected * width / 2,
            is_grouped=True,
        )


Totals = TypeVar("Totals", bound=Steps | Intervals)


def added(one: Totals, other: Totals, factor: float = 1.0) -> Totals:
    """``one + factor * other``, total by total."""
    sums = (first + factor * second for first, second in zip(one, other, strict=True))
    return type(one)(*sums)


def reweighted(totals: Totals, factor: float) -> Totals:
    """The totals if every row had `factor` times its sampling weight."""
    scaled = type(totals)(*(factor * total for total in totals))
    return type(totals)(**scaled._asdict() | {"squares": factor * scaled.squares})


def within(rows: Rows, start: float, stop: float) -> Rows:
    """The follow-up between two times, of the rows that have any."""
    entry, time = np.maximum(rows.start, start), np.minimum(rows.time, stop)
    clipped = replace(
        rows,
        entry=np.broadcast_to(entry, len(rows)) if entry.any() else None,
        time=time,
        event=rows.event & (rows.time <= stop),
    )
    is_followed = time > entry
    return clipped if is_followed.all() else clipped.take(np.flatnonzero(is_followed))


def changes_of(*parts: Rows) -> Floats:
    """Time 0, and the times at which anyone enters or leaves."""
    entries = [rows.entry for rows in parts if rows.entry is not None]
    return distinct(np.concatenate([[0.0], *entries, *(rows.time for rows in parts)]))


def _weights_and_hazards(
    weighting: Weighting, rows: Rows, breaks: Floats, last: Codes
) -> tuple[Floats, Floats]:
    """Each row's weight in each interval, and its expected cumulative hazard at each break.

    The hazard accrues only during the row's follow-up, which ends in the interval `last`.
    """
    population, mass = weighting.population, rows.weights_or_ones
    equal = np.broadcast_to(mass, (len(breaks) - 1, len(rows)))
    if population is None:
        return equal, np.zeros((len(breaks), len(rows)))
    if not weighting.is_inverse:
        pieces = Pieces(population, rows, from_diagnosis=False)
        return equal, _confined(pieces.cumulative_hazard(breaks), 0.0, pieces.at_exit)
    # The middle of an interval may lie before a row's entry, or after its exit.
    middles = (breaks[:-1] + breaks[1:]) / 2
    reach = replace(rows, entry=None, time=np.maximum(rows.time, middles[last]))
    pieces = Pieces(population, reach, from_diagnosis=True)
    hazards = pieces.cumulative_hazard(np.sort(np.r_[breaks, middles]))
    weight = np.exp(_confined(hazards[1::2], 0.0, pieces.at_exit), out=hazards[1::2])
    weight *= mass
    # The huge weight of someone who has left would leave its rounding in the others' sums.
    weight *= np.arange(len(middles))[:, None] <= last
    at_entry = 0.0 if rows.entry is None else population.cumulative_hazard(rows, rows.entry)
    return weight, _confined(hazards[::2], at_entry, population.cumulative_hazard(rows, rows.time))


def _confined(values: Floats, lowest: Floats | float, highest: Floats) -> Floats:
    """`np.clip` in place, and faster."""
    return np.minimum(np.maximum(values, lowest, out=values), highest, out=values)


def _squared(weight: Floats, rows: Rows) -> Floats:
    """A frequency weight repeats a person, so it is not squared with the other weights."""
    return weight**2 if rows.freq_weights is None else weight**2 / rows.freq_weights


def _blocks(rows: Rows, size: int) -> Iterator[Rows]:
    return (rows.take(slice(first, first + size)) for first in range(0, len(rows), size))


def _summed(kind: type[Totals], parts: list[Totals], times: Floats) -> Totals:
    return reduce(added, parts) if parts else kind(*np.zeros((len(kind._fields), len(times) - 1)))
