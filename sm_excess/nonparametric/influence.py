"""Each person's influence on a weighted curve: its derivative in the logarithm of their weight.

A person's influence comes from their death, and from their own hazard in the life table. While
that hazard is constant, the influence at time `t` is a fixed combination of a few functions of `t`
that everyone shares. So the sum of squares at all times needs no rows x times array.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.special import factorial

from sm_excess.data.rows import Rows
from sm_excess.nonparametric.risk_sets import changes_of, squared, successive, within
from sm_excess.nonparametric.weighted_totals import (
    Effects,
    Increments,
    Steps,
    Weighting,
    accrued,
    placed,
    series_length,
    years_of_follow_up,
)
from sm_excess.numerics.arrays import Codes, Floats, Mask, quotient
from sm_excess.numerics.quadratic_forms import HypothesisTest, score_test
from sm_excess.numerics.steps import members, totals
from sm_excess.population.expected import Population, position

# A variance below this share of the terms that it is summed from is rounding error.
_ROUNDING = 1e-13

# With inverse weights a group's share drifts between exits, so the trapezium rule needs steps.
_STEPS_PER_YEAR = 365


class _Spans(NamedTuple):
    """Runs of the times asked for, in each of which one row's influence has fixed coefficients.

    They multiply the functions in `basis`, which starts at the position `offset` among those times.
    """

    rows: Codes
    first: Codes
    stop: Codes
    coefficients: Floats
    basis: Floats
    offset: int = 0

    def total(self, values: Floats, start: int, size: int) -> Floats:
        """For `size` times from `start`, the sum of the values of the spans that hold the time."""
        opened, closed = (
            totals(ends - start, values, size + 1) for ends in (self.first, self.stop)
        )
        return np.cumsum(opened - closed)[:size]


def influences(
    weighting: Weighting,
    sums: Steps,
    steps: Increments,
    effects: Effects,
    at: Codes,
    of_shape: Floats | None = None,
    is_grouped: bool = False,
) -> Callable[[Rows], Iterator[_Spans]]:
    """The function that gives rows' influences, for a unit of weight. See `Influence`."""
    population = weighting.population
    if population is not None and weighting.is_inverse:
        return partial(_pohar_perme_spans, population, sums, steps, effects, at, is_grouped)
    return Influence(population, sums, steps, effects, at, of_shape, is_grouped).spans


def after_exit(spans: Iterator[_Spans]) -> Floats:
    """Each row's influence at the last time asked for, by which all must have left."""
    *_, last = spans
    return last.basis[: len(last.coefficients), -1] @ last.coefficients


def sum_of_squares(
    spans_of: Callable[[Rows], Iterator[_Spans]],
    rows: Rows,
    shape: tuple[int, ...],
    is_poststratified: bool,
) -> Floats:
    """The variance, whose `shape` ends in the times. Brenner's weights fix each stratum's share."""
    variance, size = np.zeros((2, *shape))
    for part in map(rows.take, members(rows.strata)) if is_poststratified else [rows]:
        weights = part.weights_or_ones
        squares = squared(weights, part)
        linear = [weights, squares * part.is_averaged] if is_poststratified else []
        sums = _sums(spans_of(part), shape, squares, linear)
        variance += sums[0]
        size += sums[1]
        if is_poststratified and (counted := weights @ part.is_averaged):
            mean = sums[2] / counted
            variance += mean * (mean * linear[1].sum() - 2 * sums[3])
    # Where nobody differs from the others the terms cancel, but only up to their rounding.
    return np.where(variance <= _ROUNDING * size, 0.0, variance)


def _sums(
    all_spans: Iterator[_Spans], shape: tuple[int, ...], squares: Floats, linear: list[Floats]
) -> Floats:
    """The weighted sum of squares, the size of its terms, and a sum for each of `linear`."""
    sums = np.zeros((2 + len(linear), *shape))
    for spans in all_spans:
        if not len(spans.rows):
            continue
        start, stop, terms = spans.first.min(), spans.stop.max(), spans.coefficients
        basis = np.moveaxis(spans.basis[..., start - spans.offset : stop - spans.offset], -2, 0)
        own = sums[..., start:stop]
        weighted = terms * squares[spans.rows]
        for one, other in combinations_with_replacement(range(len(terms)), 2):
            part = spans.total(weighted[one] * terms[other], start, stop - start)
            part = part * basis[one] * basis[other]
            own[0] += part if one == other else 2 * part
            own[1] += abs(part)
        for total, weights in zip(own[2:], linear, strict=True):
            for term, function in zip(terms * weights[spans.rows], basis, strict=False):
                total += spans.total(term, start, stop - start) * function
    return sums


class Influence:
    """People's influences on one measure, `at` some sorted positions among the times of `steps`.

    Their weights must be constant in time, unlike those of `_pohar_perme_spans`.
    `of_shape` is an effect of each step's all-cause hazard that applies at every time.
    """

    def __init__(
        self,
        population: Population | None,
        sums: Steps,
        steps: Increments,
        effects: Effects,
        at: Codes,
        of_shape: Floats | None,
        is_grouped: bool,
    ) -> None:
        self._population, self._steps, self._is_grouped = population, steps, is_grouped
        # For each position among the times, how many of those asked for are before it.
        self._asked, self._at = np.searchsorted(at, np.arange(len(steps.times))), at
        survivors = sums.exposed(is_grouped) * (1 - steps.observed)
        self._of_death = quotient(effects.of_death, survivors)
        self._of_shape = None if of_shape is None else quotient(of_shape, survivors)[None]
        of_rate, terms = quotient(effects.of_rate, sums.opening), len(effects.of_rate)
        self._slope = np.pad(of_rate, [(0, 0), (1, 0)])
        # What a hazard of 1 adds up to, and what the mean hazard of those at risk does.
        width, self._tilt = np.diff(steps.times), None
        self._unit, self._mean = accrued(of_rate * width), accrued(of_rate * steps.expected)
        if effects.tilt is not None:
            tilt = quotient(effects.tilt, sums.opening)
            self._unit[0] -= accrued(tilt * width**2 / 2)
            self._mean[0] -= accrued(tilt * steps.expected_area)
            self._tilt = np.r_[0, tilt]
        common = accrued(self._of_death * steps.observed)[:, at]
        common[:terms] += self._mean[:, at]
        of_time = effects.of_time
        by_rate = (of_time[..., :terms, :] * self._unit[:, at]).sum(-2, keepdims=True)
        shared = -(of_time * common).sum(-2, keepdims=True)
        self._basis = np.concatenate([of_time, by_rate, shared], axis=-2)

    def spans(self, rows: Rows) -> Iterator[_Spans]:
        """Each row's time before entry, its pieces of constant hazard, and its time after exit."""
        times, asked, terms = self._steps.times, self._asked, len(self._unit)
        entry, exit_ = np.searchsorted(times, rows.entries), placed(times, rows.time)
        everyone, initial = np.arange(len(rows)), np.zeros((len(self._of_death), len(rows)))
        if self._of_shape is not None:
            initial[:1] = self._martingale(self._of_shape, rows, entry, exit_)
            yield _Spans(everyone, 0 * entry, asked[entry], initial[:1], self._basis)
        at_entry = initial + accrued(self._of_death * self._steps.observed)[:, entry]
        at_entry[:terms] += self._mean[:, entry]

        own = np.zeros((terms, len(rows)))
        population = self._population
        if population is None:
            coefficients = np.vstack([at_entry, np.zeros(len(rows)), np.ones(len(rows))])
            yield _Spans(everyone, asked[entry], asked[exit_], coefficients, self._basis)
        for year in [] if population is None else years_of_follow_up(population, rows, times):
            step = (year.times.start + year.positions).reshape(year.edges.shape)
            unit, rest = self._unit.take(step, axis=1), times.take(step) - year.edges
            unit -= self._slope.take(step, axis=1) * rest
            if self._tilt is not None:
                unit[0] += self._tilt.take(step) * rest**2 / 2
            # The integral of the row's own hazard, at the end of each piece.
            gained = (unit[:, 1:] - unit[:, :-1]) * year.rates
            gained[:, 0] += own[:, year.rows]
            gained[:, 1] += gained[:, 0]
            gained[:, 2] += gained[:, 1]
            own[:, year.rows] = gained[:, 2]
            first, stop = np.searchsorted(self._at, [year.times.start, year.times.stop])
            if first == stop:
                continue
            ends = asked.take(step)
            piece, row = np.nonzero(ends[1:] > ends[:-1])
            fixed, rate = at_entry[:, year.rows[row]], year.rates[piece, row]
            fixed[:terms] += gained[:, piece, row] - rate * unit[:, piece + 1, row]
            coefficients = np.vstack([fixed, rate, np.ones(len(row))])
            yield _Spans(
                year.rows[row], ends[piece, row], ends[piece + 1, row], coefficients, self._basis
            )

        final = initial + self._martingale(self._of_death, rows, entry, exit_)
        final[:terms] += own - self._mean[:, exit_] + self._mean[:, entry]
        yield _Spans(everyone, asked[exit_], np.full(len(rows), len(self._at)), final, self._basis)

    def _martingale(self, effect: Floats, rows: Rows, entry: Codes, exit_: Codes) -> Floats:
        """The effect of each row's death, less that of its chance of dying while it is followed."""
        hazard, last = self._steps.observed, exit_ - 1
        ending = np.where(rows.event, 1.0, hazard[last] / 2 * self._is_grouped) * (exit_ > entry)
        chance = accrued(effect * hazard)
        return effect[:, last] * ending - chance[:, exit_] + chance[:, entry]


def _pohar_perme_spans(
    population: Population,
    sums: Steps,
    steps: Increments,
    effects: Effects,
    at: Codes,
    is_grouped: bool,
    rows: Rows,
) -> Iterator[_Spans]:
    """As `Influence.spans`, but under Pohar Perme's weights, and for `effects` of one term.

    A step's hazards are linear in a person's weight ``exp(B)`` at the step's two ends. On a piece
    of constant hazard, that weight is a power series: see `inverse_survival`.
    """
    times, half_year = steps.times, 0.5 / population.years_per_unit
    (of_hazard,), (of_rate,), (of_time,), _ = effects
    # The effects of a unit of weight that dies at each time, is at risk up to it, or is so from it.
    of_death = np.r_[0, quotient(of_hazard, sums.exposed(is_grouped) * (1 - steps.observed))]
    hazard = np.r_[0, steps.observed]
    closing = np.r_[0, quotient(of_rate, sums.closing)] - of_death * hazard
    opening = np.r_[quotient(of_rate, sums.opening), 0]

    asked = np.searchsorted(at, np.arange(len(times) + 1))
    entry, exit_ = np.searchsorted(times, rows.entries), np.searchsorted(times, rows.time)
    log_weight = population.cumulative_hazard(rows, rows.entries * (exit_ > entry))
    own = -np.exp(log_weight) * closing[entry]
    for year in years_of_follow_up(population, rows, times):
        at_edges = log_weight[year.rows] + accrued((year.rates * np.diff(year.edges, axis=0)).T).T
        log_weight[year.rows] = at_edges[-1]
        powers = np.arange(series_length(year.rates.max() * half_year))[:, None]
        at_middle = np.exp(at_edges[:-1] + year.rates * (year.middle - year.edges[:-1]))
        terms = at_middle * (year.rates * half_year) ** powers[..., None]
        series = ((times[year.times] - year.middle) / half_year) ** powers / factorial(powers)
        moments = accrued(series * (closing[year.times] - opening[year.times]))
        step = year.positions.reshape(year.edges.shape)
        before, after = ((terms * moments[:, ends]).sum(axis=0) for ends in (step[:-1], step[1:]))
        so_far = own[year.rows] + np.cumsum(after - before, axis=0)
        own[year.rows] = so_far[-1]

        first, stop = asked[[year.times.start, year.times.stop]]
        functions = moments[:, 1:] + series * opening[year.times]
        basis = np.vstack([np.ones(stop - first), functions[:, at[first:stop] - year.times.start]])
        ends = asked[year.times.start + step]
        piece, row = np.nonzero(ends[1:] > ends[:-1])
        coefficients = np.vstack([(so_far - after)[piece, row], terms[:, piece, row]])
        runs = year.rows[row], ends[piece, row], ends[piece + 1, row]
        yield _Spans(*runs, coefficients, basis * of_time[first:stop], first)

    ending = np.where(rows.event, 1.0, hazard[exit_] / 2 * is_grouped) * (exit_ > entry)
    own += np.exp(log_weight) * (closing[exit_] + of_death[exit_] * ending)
    everyone = np.arange(len(rows))
    yield _Spans(everyone, asked[exit_], np.full(len(rows), len(at)), own[None], of_time[None])


def rejoined(rows: Rows) -> Rows:
    """The rows with follow-up that was merely split put together, since it has one influence."""
    if rows.person is None and rows.entry is not None and rows.age is not None:
        rows = replace(rows, person=_matched_people(rows))
    earlier, later = successive(rows)
    for values in (rows.weights, rows.freq_weights, rows.table_stratum, rows.smr, rows.stratum):
        if values is not None:
            is_same = values[earlier] == values[later]
            earlier, later = earlier[is_same], later[is_same]
    if not len(earlier):
        return rows
    # The pairs are in order of person and time, so the ends of the runs match up.
    first, last = earlier[~np.isin(earlier, later)], later[~np.isin(later, earlier)]
    time, event = rows.time.copy(), rows.event.copy()
    time[first], event[first] = rows.time[last], rows.event[last]
    return replace(rows, time=time, event=event).take(np.setdiff1d(np.arange(len(rows)), later))


def _matched_people(rows: Rows) -> Codes:
    """Whose row each is, if follow-up was split and no `id` says so.

    A row goes on from one that is censored at its entry and has the same place in the life table.
    """
    stratum, age, year = position(rows)
    places = pd.DataFrame({"stratum": stratum, "age": age, "year": year})

    def keyed(time: Floats, among: Mask) -> pd.DataFrame:
        keys = places.assign(time=time)[among]
        return keys.assign(repeat=keys.groupby(list(keys)).cumcount()).reset_index()

    stops = keyed(rows.time, ~rows.event & np.isin(rows.time, rows.entries))
    starts = keyed(rows.entries, rows.entries > 0)
    pairs = stops.merge(starts, on=[*places, "time", "repeat"])
    links = np.ones(len(pairs)), (pairs["index_x"], pairs["index_y"])
    return connected_components(coo_matrix(links, (len(rows), len(rows))))[1]


def log_rank(
    weighting: Weighting, strata: Sequence[Sequence[Rows]], corrected: bool
) -> HypothesisTest:
    """Compare the groups within each stratum, and pool the strata. See `NetSettings.corrected`."""
    scores, covariances = zip(
        *(_score(weighting, groups, corrected) for groups in strata), strict=True
    )
    test = score_test(np.sum(scores, axis=0), np.sum(covariances, axis=0))
    if test is None:
        raise ValueError("The groups cannot be compared: no two are at risk at any death.")
    return test


def _score(weighting: Weighting, groups: Sequence[Rows], corrected: bool) -> tuple[Floats, Floats]:
    """Each group's excess deaths less its share of everyone's, and the covariance of these."""
    times = changes_of(*groups)
    if weighting.is_inverse and weighting.population is not None:
        day = 1 / (_STEPS_PER_YEAR * weighting.population.years_per_unit)
        times = np.union1d(times, np.arange(0, times[-1], day))
    steps = Steps(*np.stack([Steps.of(weighting, rows, times) for rows in groups], axis=1))
    opening, closing, expected = steps.opening, steps.closing, steps.expected
    deaths, variance = steps.deaths, steps.squares
    share = quotient(closing, closing.sum(axis=0))
    mean_share = (quotient(opening, opening.sum(axis=0)) + share) / 2
    score = (deaths - share * deaths.sum(0) - expected + mean_share * expected.sum(0)).sum(axis=1)
    if corrected and groups[0].weights is not None:
        pooled = Steps(*np.sum(steps, axis=1))
        return score, _robust_covariance(weighting, groups, times, pooled, share, mean_share)
    if corrected:
        # The hypergeometric factor, which is 1 for a lone death.
        at_risk, dying = closing.sum(axis=0), deaths.sum(axis=0)
        typical = quotient(variance.sum(axis=0), dying)
        variance = variance * (1 - quotient(dying - typical, at_risk - typical).clip(0, 1))
    if weighting.population is None:
        # Mantel and Haenszel's variance, in which each group has its expected share of the deaths.
        variance = share * variance.sum(axis=0)
    own, cross = np.diag(variance.sum(axis=1)), variance @ share.T
    return score, own - cross - cross.T + (share * variance.sum(axis=0)) @ share.T


def _robust_covariance(
    weighting: Weighting,
    groups: Sequence[Rows],
    times: Floats,
    pooled: Steps,
    share: Floats,
    mean_share: Floats,
) -> Floats:
    """The sum of squares of people's score residuals, which holds whatever sampling depends on.

    A residual is an influence on the pooled hazards, weighted by the person's group less its share.
    """
    steps, last = pooled.increments(weighting, times, False), np.array([len(times) - 1])
    survivors, at_risk = pooled.closing - pooled.deaths, (pooled.opening + pooled.closing) / 2
    covariance = np.zeros((len(groups), len(groups)))
    for group, member in zip(groups, np.eye(len(groups))[..., None], strict=True):
        rows, residuals = within(rejoined(group), 0, times[-1]), []
        if not len(rows):
            continue
        for of_death, of_rate in zip(
            (member - share) * survivors, (mean_share - member) * at_risk, strict=True
        ):
            effects = Effects(of_death[None], of_rate[None], np.ones((1, 1)))
            residuals.append(after_exit(influences(weighting, pooled, steps, effects, last)(rows)))
        covariance += (residuals * squared(rows.weights_or_ones, rows)) @ np.transpose(residuals)
    return covariance
