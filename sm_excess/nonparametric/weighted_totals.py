"""Weighted deaths, expected deaths and people at risk, step by step.

A person's death rate in the life table changes only on their birthday and at New Year. These two
turning points cut every year of follow-up into three pieces, and on each piece the expected
cumulative hazard `B` is a straight line. The work goes through the follow-up a year at a time.

Every total is a sum over rows, so those of several sets of rows on one grid of times add up.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import groupby, pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sm_excess.data.rows import Rows
from sm_excess.messages import collecting_warnings
from sm_excess.nonparametric.estimates import Measure
from sm_excess.nonparametric.risk_sets import squared, total_at_risk, within
from sm_excess.numerics.arrays import BLOCK_ROWS, Codes, Floats, Mask, quotient, row_blocks
from sm_excess.numerics.steps import later_sums, later_total, latest, totals
from sm_excess.population.expected import Population, position
from sm_excess.storage.records import record

# The relative size of the first term that a series leaves out.
_NEGLIGIBLE = 1e-12
# The pieces of fewer rows are placed among the times faster by binary search than by a grid.
_MANY_ROWS = 250

#: Each value of the keyword `method`, and its name in a summary.
METHODS = {"pohar-perme": "Pohar Perme", "ederer2": "Ederer II"}
# Even exact times have the odd tie. One of this share of those at risk moves an error by 0.25% at
# most, and is left alone so that the errors are the published formula's.
_SLIGHT_TIE = 0.005

# How many weights are worked out at once.
_CELLS = 100_000

#: The relative change with which a derivative is taken as a difference quotient.
NUDGE = 1e-6
#: The two crude probabilities of death.
CRUDE = ("cif", "cif_other")


def _pieces(population: Population, rows: Rows) -> Callable[[Codes, int], tuple[Floats, Floats]]:
    """The function that gives the pieces of some rows, after some completed years of follow-up.

    They are given by the two turning points in order, as times since that year started, and by
    the three death rates. Both arrays have the rows last.
    """
    stratum, exact_age, exact_year = position(rows)
    age, year = np.floor(exact_age), np.floor(exact_year)
    birthday, new_year = 1 - (exact_age - age), 1 - (exact_year - year)
    turns = np.array([np.minimum(birthday, new_year), np.maximum(birthday, new_year)])
    turns /= population.years_per_unit
    # Many rows start in one cell and turn in one order, and so have the same rates.
    cells = np.array([stratum, age, year, birthday <= new_year], dtype=np.intp)
    lowest = cells.min(axis=1, keepdims=True)
    sizes = np.ptp(cells, axis=1) + 1
    path, keys = pd.factorize(np.ravel_multi_index(tuple(cells - lowest), sizes))
    stratum, age, year, is_birthday_first = np.unravel_index(keys, sizes) + lowest
    ages = np.array([age, age + is_birthday_first, age + 1])
    years = np.array([year, year + 1 - is_birthday_first, year + 1])

    @lru_cache(1)
    def of_paths(completed: int) -> Floats:
        rates = population.grid.rate_in_cell(stratum, ages + completed, years + completed)
        return rates * population.years_per_unit

    def pieces(at: Codes, completed: int) -> tuple[Floats, Floats]:
        rates = of_paths(completed).take(path.take(at), axis=1)
        return turns.take(at, axis=1), rates if rows.smr is None else rates * rows.smr[at]

    return pieces


class _Year(NamedTuple):
    """One year of follow-up, for a block of the rows that are at risk at some time in it."""

    middle: float
    #: The positions of those rows.
    rows: Codes
    #: The ends of the pieces, confined to each row's follow-up, as (4, rows); and their rates.
    edges: Floats
    rates: Floats
    #: The times that fall in the year; and for each edge in turn, how many of them are before it.
    times: slice
    positions: Codes


def inverse_survival(
    population: Population, rows: Rows, at_entry: Floats, times: Floats
) -> tuple[Floats, Floats]:
    """The weighted sum of ``exp(B)`` over those at risk just after each of the sorted times.

    `at_entry` is each row's `B` at its entry. Its `B` at exit is returned too.

    On a piece ``exp(B)`` is a power series in the time from the middle of the year, so its sum
    over those at risk is one too. The coefficients of the sum change only where a piece starts or
    stops, which makes them cumulative sums.
    """
    sums, accrued, weights = np.zeros(len(times)), at_entry.copy(), rows.weights_or_ones
    half_year = 0.5 / population.years_per_unit
    # Without delayed entry every first edge is before all the times, and so changes no sum.
    first_edge = 1 if rows.entry is None else 0
    years = years_of_follow_up(population, rows, times)
    for (middle, span), blocks in groupby(years, attrgetter("middle", "times")):
        from_middle = (times[span] - middle) / half_year
        drops: dict[int, Floats] = defaultdict(partial(np.zeros, len(from_middle) + 1))
        for year in blocks:
            at_edges = np.empty(year.edges.shape)
            at_edges[0] = accrued[year.rows]
            for piece, increase in enumerate(year.rates * (year.edges[1:] - year.edges[:-1])):
                np.add(at_edges[piece], increase, out=at_edges[piece + 1])
            accrued[year.rows] = at_edges[-1]

            at_middle = at_edges[:-1] + year.rates * (middle - year.edges[:-1])
            term = _between_zeros(np.exp(at_middle) * weights[year.rows])
            slope, positions = year.rates * half_year, year.positions[first_edge * len(year.rows) :]
            for power in range(series_length(slope.max())):
                drops[power] += np.bincount(positions, _drops(term[first_edge:]), len(drops[power]))
                term[1:-1] *= slope
        # The sum of the coefficients times ``x**k / k!``, by Horner's rule.
        for power in reversed(drops):
            sums[span] *= from_middle / (power + 1)
            sums[span] += later_sums(drops[power])
    return sums, accrued


def expected_in_steps(population: Population, rows: Rows, times: Floats) -> tuple[Floats, Floats]:
    """The weighted expected deaths in each step between the times, and the area under their count.

    The sorted times must reach from the first entry to the last exit.
    """
    opening_rate, correction, area_correction = np.zeros((3, len(times)))
    weights = rows.weights_or_ones
    for year in years_of_follow_up(population, rows, times):
        first, count = year.times.start, year.times.stop - year.times.start
        drops = _drops(_between_zeros(year.rates * weights[year.rows]))
        opening_rate[year.times] += later_total(year.positions, drops, count)
        # The rate that a step opens with is corrected for each drop within the step.
        rest_of_step = times[first:].take(year.positions) - year.edges.ravel()
        for total in (correction, area_correction):
            drops *= rest_of_step
            by_step = totals(year.positions, drops, 0)
            total[first : first + len(by_step)] += by_step
    rate, width = opening_rate[:-1], np.diff(times)
    return rate * width - correction[1:], (rate * width**2 - area_correction[1:]) / 2


def years_of_follow_up(population: Population, rows: Rows, times: Floats) -> Iterator[_Year]:
    """Each year of follow-up in turn, with its pieces placed among the sorted `times`."""
    if not len(rows):
        return
    entry, length, pieces = rows.entries, 1 / population.years_per_unit, _pieces(population, rows)
    starts = np.arange(rows.time.max() // length + 2) * length
    first_times = np.searchsorted(times, starts)
    for completed, (start, stop) in enumerate(pairwise(starts)):
        at_risk = np.flatnonzero((entry < stop) & (rows.time > start))
        if not len(at_risk):
            continue
        first, last = first_times[completed : completed + 2]
        search: Callable[[Floats], Codes] = times[first:last].searchsorted
        if len(at_risk) >= max(_MANY_ROWS, (last - first) // 16):
            search = _searcher(times[first:last], start, stop)
        # Each block also has a cost for every time, so the blocks grow with the times.
        for block in row_blocks(len(at_risk), max(BLOCK_ROWS, (last - first) // 2)):
            at = at_risk[block]
            edges = np.empty((4, len(at)))
            np.maximum(entry[at], start, out=edges[0])
            np.minimum(rows.time[at], stop, out=edges[3])
            turns, rates = pieces(at, completed)
            np.minimum(np.maximum(start + turns, edges[0]), edges[3], out=edges[1:3])
            positions = np.zeros(edges.size, dtype=np.intp)
            # Without delayed entry the first edges are all at the year's start.
            skipped = len(at) if rows.entry is None else 0
            positions[skipped:] = search(edges.ravel()[skipped:])
            yield _Year((start + stop) / 2, at, edges, rates, slice(first, last), positions)


def placed(times: Floats, exits: Floats) -> Codes:
    """The position of each exit among the sorted times, which span them all."""
    if len(exits) < max(_MANY_ROWS, len(times) // 16):
        return np.searchsorted(times, exits)
    return _searcher(times, times[0], times[-1])(exits)


def _searcher(times: Floats, start: float, stop: float) -> Callable[[Floats], Codes]:
    """``times.searchsorted``, but faster for many values. All lie from `start` to `stop`.

    A fine grid over that span places most values to within one position. It is even in the square
    root of time, because exits crowd the start of follow-up.
    """
    cells, root = 2 * len(times), np.sqrt(start)
    scale = cells / (np.sqrt(stop) - root)

    def cell_of(values: Floats) -> Codes:
        return ((np.sqrt(values) - root) * scale).astype(np.intp)

    in_earlier_cells = np.bincount(cell_of(times) + 1, minlength=cells + 1).cumsum()
    padded = np.append(times, np.inf)

    def search(values: Floats) -> Codes:
        positions = in_earlier_cells.take(cell_of(values))
        positions += padded.take(positions) < values
        unplaced = np.flatnonzero(padded.take(positions) < values)
        positions[unplaced] = np.searchsorted(times, values[unplaced])
        return positions

    return search


def series_length(slope: float) -> int:
    """How many terms the series of ``exp(slope * x)`` needs, for `x` from -1 to 1."""
    length, term = 1, slope
    while term > _NEGLIGIBLE:
        length += 1
        term *= slope / length
    return length


def _between_zeros(values: Floats) -> Floats:
    """Values on the three pieces, with a line of 0 for the time before them and for that after."""
    padded = np.zeros((5, values.shape[1]))
    padded[1:-1] = values
    return padded


def _drops(padded: Floats) -> Floats:
    """How far values that are `_between_zeros` fall at each edge."""
    return (padded[:-1] - padded[1:]).ravel()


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

    def expected_hazard(self, rows: Rows) -> Floats | float:
        """The population's cumulative hazard over each row's own follow-up."""
        if self.population is None:
            return 0.0
        if rows.entry is None and rows.cum_bhazard is not None:
            return rows.cum_bhazard
        return self.population.cumulative_hazard(rows, rows.time, rows.start)

    def uncovered(self, rows: Rows) -> str:
        """Why the life table is too far from these rows' follow-up to be used; "" if it is not."""
        try:
            if self.population is not None and len(rows):
                with collecting_warnings():
                    self.population.check_follow_up(rows, 0.0 if self.is_inverse else rows.start)
        except ValueError as error:
            return str(error)
        return ""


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
    #: The weights of all who leave at its end.
    leaving: Floats
    #: The numbers of rows at risk and dying. They show exactly when all die, or none is at risk.
    present: Floats
    dying: Floats

    @classmethod
    def of(cls, weighting: Weighting, rows: Rows, times: Floats) -> Steps:
        rows, population = within(rows, times[0], times[-1]), weighting.population
        count, own_weight = len(times), rows.weights_or_ones
        exit_ = placed(times, rows.time)
        entry = None if rows.entry is None else np.searchsorted(times, rows.entry)

        def at_risk(values: Floats) -> Floats:
            if entry is None:
                return later_total(exit_, values, count)[:-1]
            return later_total(np.r_[entry, exit_], np.r_[-values, values], count)[:-1]

        def over_deaths(values: Floats) -> Floats:
            return totals(exit_, values * rows.event, count)[1:]

        weight, expected, area = own_weight, np.zeros(count - 1), np.zeros(count - 1)
        if population is not None and weighting.is_inverse:
            at_entry = np.zeros(len(rows))
            if rows.entry is not None:
                at_entry = population.cumulative_hazard(rows, rows.entry)
            after, at_exit = inverse_survival(population, rows, at_entry, times)
            weight = own_weight * np.exp(at_exit)
            leaving = totals(exit_, weight, count)[1:]
            opening, closing = after[:-1], after[1:] + leaving
            if entry is not None:
                closing -= totals(entry, own_weight * np.exp(at_entry), count)[1:]
            # An inverse weight grows at the person's own hazard, so its growth is expected deaths.
            expected = closing - opening
        else:
            opening = closing = at_risk(own_weight)
            leaving = totals(exit_, weight, count)[1:]
            if population is not None:
                expected, area = expected_in_steps(population, rows, times)
        ones = np.ones(len(rows))
        present = at_risk(ones)
        for total in (opening, closing, expected, area):
            total[present == 0] = 0
        deaths, squares = over_deaths(weight), over_deaths(squared(weight, rows))
        dying = over_deaths(ones)
        return cls(opening, closing, expected, area, deaths, squares, leaving, present, dying)

    def plus(self, other: Steps, factor: float = 1.0) -> Steps:
        """``self + factor * other``, total by total."""
        return Steps(*(own + factor * more for own, more in zip(self, other, strict=True)))

    def reweighted(self, factor: float) -> Steps:
        """The totals if every row had `factor` times its sampling weight."""
        scaled = Steps(*(factor * total for total in self))
        return scaled._replace(squares=factor * scaled.squares)

    def exposed(self, is_grouped: bool) -> Floats:
        """The weight at risk of each step's deaths. In an interval, the censored count half."""
        exposed = self.closing - (self.leaving - self.deaths) / 2 if is_grouped else self.closing
        return exposed * (self.present > 0)

    def increments(self, weighting: Weighting, times: Floats, is_grouped: bool) -> Increments:
        is_anyone, exposed = self.present > 0, self.exposed(is_grouped)
        all_die = (self.dying == self.present) & is_anyone
        opening = self.opening * is_anyone
        expected, area = quotient(self.expected, opening), quotient(self.expected_area, opening)
        if weighting.is_inverse:
            # The mean hazard under inverse weights is the slope of the logarithm of their sum.
            expected = np.log1p(expected)
        if is_grouped and not is_anyone.all():
            # The last to leave an interval stand for the rest of it.
            last, width = np.maximum.accumulate(np.arange(len(area)) * is_anyone), np.diff(times)
            stretch = width / width[last]
            expected, area = expected[last] * stretch, area[last] * stretch**2
        is_several = self.deaths**2 > (1 + 1e-9) * self.squares
        return Increments(
            times,
            observed=np.where(all_die, 1.0, np.minimum(quotient(self.deaths, exposed), 1)),
            variance=quotient(self.squares, exposed**2),
            is_tied=is_several & (self.deaths > _SLIGHT_TIE * exposed),
            expected=expected,
            expected_area=area,
        )


def effective_at_risk(weighting: Weighting, rows: Rows, times: Floats) -> Floats:
    """The effective number at each of the sorted times, under the estimator's weights."""
    rows = rows.take(np.flatnonzero((rows.time >= times[0]) & (rows.entries <= times[-1])))
    at, population = times[:, None], weighting.population
    total, squares = np.zeros((2, len(times)))
    for block in map(rows.take, row_blocks(len(rows), _CELLS // len(times))) if len(rows) else []:
        has_entered = (block.entries < at) | (block.entries == 0)
        weights = block.weights_or_ones * (has_entered & (block.time >= at))
        if population is not None and weighting.is_inverse:
            weights *= np.exp(population.cumulative_hazard(block, np.minimum(at, block.time)))
        total += weights.sum(axis=1)
        squares += squared(weights, block).sum(axis=1)
    return quotient(total**2, squares)


def has_too_few(weighting: Weighting, rows: Rows, times: Floats, least: float) -> Mask:
    """Where an estimate at the sorted times rests on an effective number below `least`.

    A person who carries the curve leaves their mark on it. So the number must also have been
    reached when the heaviest of those who have left did so.
    """
    weights, population = rows.weights_or_ones, weighting.population
    at_exit = weights
    if population is not None and weighting.is_inverse:
        at_exit = weights * np.exp(population.cumulative_hazard(rows, rows.time))
    squares, order = squared(at_exit, rows), np.argsort(rows.time, kind="stable")
    own = quotient(squares, at_exit)[order]
    heaviest = rows.time[order][own == np.maximum.accumulate(own)]
    last = np.searchsorted(heaviest, times, "right") - 1
    left = times if np.ptp(own) == 0 else np.where(last < 0, times, heaviest[last])
    checked = np.union1d(times, left)

    # Weights only grow, so this bound holds. It settles all but the last few times, if any.
    size = quotient(
        total_at_risk(rows, weights, checked) ** 2, total_at_risk(rows, squares, checked)
    )
    is_doubtful = size < least
    if is_doubtful.any():
        size[is_doubtful] = effective_at_risk(weighting, rows, checked[is_doubtful])
    too_few = checked[size.round(6) < least]
    return np.isin(times, too_few) | np.isin(left, too_few)


class Effects(NamedTuple):
    """How a measure at the time `t` depends on the hazards in the step at `u`, as sums over `k`.

    The effect of the all-cause hazard is the sum of ``of_death[k](u) * of_time[k](t)``, and that of
    the population's the sum of ``of_rate[k](u) * of_time[k](t)``. `of_rate` may have fewer terms.
    It holds at the step's end, and within the step its first term rises at the rate `tilt`.
    Measures that differ only in `of_time` may be stacked along a first axis of it.
    """

    of_death: Floats
    of_rate: Floats
    of_time: Floats
    tilt: Floats | None = None


@dataclass(frozen=True)
class Increments:
    """The weighted mean hazards of those at risk, for each step between `times`.

    `observed` is the share who die at the step's end, and `variance` Nelson and Aalen's variance of
    it, which is too small where it `is_tied`. `expected` is the integral of the population's hazard
    over the step, and `expected_area` the area under that integral.
    """

    times: Floats
    observed: Floats
    variance: Floats
    is_tied: Mask
    expected: Floats
    expected_area: Floats

    @cached_property
    def survival(self) -> Floats:
        """The chance of surviving all causes, from the first of the times to each."""
        return np.r_[1.0, np.cumprod(1 - self.observed)]

    @cached_property
    def other(self) -> Floats:
        """The probability of having died of other causes by each of the times."""
        return accrued(self.survival[:-1] * self.expected)

    def values(self, which: Measure) -> Floats:
        """A measure at each of the times, for those alive at the first."""
        if which == "observed":
            return self.survival
        if which == "net":
            return self.survival * np.exp(accrued(self.expected))
        if which == "expected":
            return np.exp(-accrued(self.expected))
        if which == "cif_other":
            return self.other
        cif = 1 - self.survival - self.other
        if which == "cif":
            return cif
        return accrued(cif[:-1] * np.diff(self.times) - self.survival[:-1] * self.expected_area)

    def log_variance(self, which: Measure) -> Floats:
        """The variance of the logarithm of observed or net survival.

        It is Greenwood's; but for net survival Nelson and Aalen's, where deaths are not tied.
        """
        dying = self.observed if which == "observed" else self.observed * self.is_tied
        return accrued(quotient(self.variance, 1 - dying))

    def area_variance(self, of_shape: Floats | None = None) -> Floats:
        """Greenwood's variance of the area under survival, up to each of the times.

        `of_shape` is a further effect of each step's hazard on the time lost.
        """
        area = self.survival[:-1] * np.diff(self.times)
        own = quotient(self.variance, 1 - self.observed)
        of_shape = np.zeros(1) if of_shape is None else of_shape
        of_log, shared = accrued(own)[:-1], accrued(own * of_shape)[:-1]
        with_log = accrued(area * of_log)[:-1] + shared
        return accrued(area * (2 * with_log + area * of_log)) + np.sum(own * of_shape**2)

    def effects(self, which: Measure, at: Codes) -> Effects:
        """For a measure, `at` some positions among the times; for either of `CRUDE`, for both."""
        values, other, alive = self.values(which), self.other[1:], self.survival[:-1]
        ones, time = np.ones(len(alive)), self.times - self.times[0]
        constant = np.ones(len(at))
        terms: Sequence[Sequence[Floats]]
        if which in ("net", "observed"):
            terms = [-ones], [ones], [values[at]]
        elif which == "expected":
            terms = [0 * ones], [ones], [-values[at]]
        elif which in CRUDE:
            lost = self.other[at]
            both = np.array([[-constant, self.survival[at] + lost], [constant, -lost]])
            terms = [other, ones], [alive], list(both)
        else:
            # The effect on the area under `cif` is the area under the effect on `cif`.
            terms = (
                [values[1:] - (1 - other) * time[1:], 1 - other, ones],
                [alive * time[1:], -alive],
                [constant, time[at], -values[at]],
            )
        of_death, of_rate, of_time = map(np.array, terms)
        return Effects(of_death, of_rate, of_time, alive if which == "life_years_lost" else None)

    def shaped(self, edges: Floats | None, which: Measure) -> Increments:
        """The steps with the first interval's deaths moved from its midpoint to their mean time.

        Deaths crowd the start of follow-up, which matters to the crude measures.
        """
        hazards = self._first_hazards(edges, which)
        return self if hazards is None or edges is None else self._retimed(edges, hazards)

    def effect_of_shape(self, edges: Floats | None, which: Measure) -> Floats | None:
        """The effect of each step's hazard on the `shaped` measure, by way of that mean time."""
        hazards = self._first_hazards(edges, which)
        if hazards is None or edges is None:
            return None
        nudge = NUDGE * np.diff(hazards)
        value, *nudged = (
            self._retimed(edges, each).values(which)[latest(self.times, edges[1])]
            for each in (hazards, *hazards + nudge * np.eye(2))
        )
        return (np.array(nudged) - value) / nudge @ (self.times[1:] <= edges[1:3, None])

    def _first_hazards(self, edges: Floats | None, which: Measure) -> Floats | None:
        """The cumulative hazard at the ends of the first two intervals, if its shape is needed."""
        is_crude = which not in ("net", "observed", "expected")
        if edges is None or len(edges) < 3 or self.times[0] > 0 or not is_crude:
            return None
        first, second = survival = self.survival[latest(self.times, edges[1:3])]
        return -np.log(survival) if 1 > first > second > 0 else None

    def _retimed(self, edges: Floats, hazards: Floats) -> Increments:
        """With the first deaths at their mean time by the Weibull curve through two `hazards`."""
        power = np.log(edges[2] / edges[1]) / np.log(hazards[1] / hazards[0])
        # The mean of ``u ** power``, for `u` from 0 to 1 with a density like ``exp(-hazard * u)``.
        mean = special.hyp1f1(power + 1, power + 2, -hazards[0]) / (power + 1)
        mean /= special.exprel(-hazards[0])
        moved = np.interp(self.times, edges[1] * np.r_[0, 0.5, 1], edges[1] * np.r_[0, mean, 1])
        times = np.where(self.times < edges[1], moved, self.times)
        # The population's rates stay as they were.
        stretch = np.diff(times) / np.diff(self.times)
        expected, area = self.expected * stretch, self.expected_area * stretch**2
        return replace(self, times=times, expected=expected, expected_area=area)


def accrued(increments: Floats) -> Floats:
    """0, and then the cumulative sums, along the last axis."""
    sums = np.zeros((*increments.shape[:-1], increments.shape[-1] + 1))
    np.cumsum(increments, axis=-1, out=sums[..., 1:])
    return sums
