"""Each person's influence on a weighted curve: its derivative in the logarithm of their weight.

A person's influence comes from their death, and from their own hazard in the life table. While
that hazard is constant, the influence at time `t` is a fixed combination of a few functions of `t`
that everyone shares. So the sum of squares at all times needs no rows x times array.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.special import factorial

from sm_excess.data.rows import Rows
from sm_excess.nonparametric.risk_sets import changes_of, continued, squared, within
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


def influences(
    weighting: Weighting,
    sums: Steps,
    steps: Increments,
    effects: Effects,
    at: Codes,
    rows: Rows,
    of_shape: Floats | None = None,
    is_grouped: bool = False,
) -> Iterator[_Spans]:
    """The rows' influences for a unit of weight, `at` some sorted positions among the steps' times.

    The spans are a row's time before entry, its pieces of constant hazard, and its time after exit.
    `of_shape` is an effect of each step's all-cause hazard that applies at every time.
    """
    population, times, hazard = weighting.population, steps.times, steps.observed
    if population is not None and weighting.is_inverse:
        yield from _pohar_perme_spans(population, sums, steps, effects, at, is_grouped, rows)
        return
    survivors, width = sums.exposed(is_grouped) * (1 - hazard), np.diff(times)
    of_death, of_rate = (
        quotient(effects.of_death, survivors),
        quotient(effects.of_rate, sums.opening),
    )
    terms, of_time = len(of_rate), effects.of_time
    # What a hazard of 1 adds up to, and what the mean hazard of those at risk does.
    of_unit, of_mean, tilt = accrued(of_rate * width), accrued(of_rate * steps.expected), None
    if effects.tilt is not None:
        tilt = np.r_[0, quotient(effects.tilt, sums.opening)]
        of_unit[0] -= accrued(tilt[1:] * width**2 / 2)
        of_mean[0] -= accrued(tilt[1:] * steps.expected_area)
    common = accrued(of_death * hazard)
    common[:terms] += of_mean
    by_rate = (of_time[..., :terms, :] * of_unit[:, at]).sum(-2, keepdims=True)
    shared = -(of_time * common[:, at]).sum(-2, keepdims=True)
    basis = np.concatenate([of_time, by_rate, shared], axis=-2)

    # For each position among the times, how many of those asked for are before it.
    asked, everyone = np.searchsorted(at, np.arange(len(times))), np.arange(len(rows))
    entry, exit_ = np.searchsorted(times, rows.entries), placed(times, rows.time)
    ending = np.where(rows.event, 1.0, hazard[exit_ - 1] / 2 * is_grouped) * (exit_ > entry)

    def martingale(effect: Floats) -> Floats:
        """The effect of each row's death, less that of its chance of dying while it is followed."""
        chance = accrued(effect * hazard)
        return effect[:, exit_ - 1] * ending - chance[:, exit_] + chance[:, entry]

    initial, own = np.zeros((len(of_death), len(rows))), np.zeros((terms, len(rows)))
    if of_shape is not None:
        initial[:1] = martingale(quotient(of_shape, survivors)[None])
        yield _Spans(everyone, 0 * entry, asked[entry], initial[:1], basis)
    at_entry, slope = initial + common[:, entry], np.pad(of_rate, [(0, 0), (1, 0)])
    if population is None:
        coefficients = np.vstack([at_entry, np.zeros(len(rows)), np.ones(len(rows))])
        yield _Spans(everyone, asked[entry], asked[exit_], coefficients, basis)
    for year in [] if population is None else years_of_follow_up(population, rows, times):
        step = (year.times.start + year.positions).reshape(year.edges.shape)
        unit, rest = of_unit.take(step, axis=1), times.take(step) - year.edges
        unit -= slope.take(step, axis=1) * rest
        if tilt is not None:
            unit[0] += tilt.take(step) * rest**2 / 2
        # The integral of the row's own hazard, at the end of each piece.
        gained = (unit[:, 1:] - unit[:, :-1]) * year.rates
        gained[:, 0] += own[:, year.rows]
        gained[:, 1] += gained[:, 0]
        gained[:, 2] += gained[:, 1]
        own[:, year.rows] = gained[:, 2]
        first, stop = np.searchsorted(at, [year.times.start, year.times.stop])
        if first == stop:
            continue
        ends = asked.take(step)
        piece, row = np.nonzero(ends[1:] > ends[:-1])
        fixed, rate = at_entry[:, year.rows[row]], year.rates[piece, row]
        fixed[:terms] += gained[:, piece, row] - rate * unit[:, piece + 1, row]
        coefficients = np.vstack([fixed, rate, np.ones(len(row))])
        yield _Spans(year.rows[row], ends[piece, row], ends[piece + 1, row], coefficients, basis)

    final = initial + martingale(of_death)
    final[:terms] += own - of_mean[:, exit_] + of_mean[:, entry]
    yield _Spans(everyone, asked[exit_], np.full(len(rows), len(at)), final, basis)


def _pohar_perme_spans(
    population: Population,
    sums: Steps,
    steps: Increments,
    effects: Effects,
    at: Codes,
    is_grouped: bool,
    rows: Rows,
) -> Iterator[_Spans]:
    """The `influences` under Pohar Perme's weights, and for `effects` of one term.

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
    earlier, later = continued(rows)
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


def _matched_people(rows: Rows) -> Codes | None:
    """Whose row each is, if follow-up was split and no `id` says so.

    A row goes on from one that is censored at its entry and has the same place in the life table.
    """
    may_go_on = ~rows.event & np.isin(rows.time, rows.entries)
    if not may_go_on.any():
        return None
    stratum, age, year = position(rows)
    places = pd.DataFrame({"stratum": stratum, "age": age, "year": year})

    def keyed(time: Floats, among: Mask) -> pd.DataFrame:
        keys = places.assign(time=time)[among]
        return keys.assign(repeat=keys.groupby(list(keys)).cumcount()).reset_index()

    stops = keyed(rows.time, may_go_on)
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
            *_, after_exit = influences(weighting, pooled, steps, effects, last, rows)
            residuals.append(after_exit.coefficients[0])
        covariance += (residuals * squared(rows.weights_or_ones, rows)) @ np.transpose(residuals)
    return covariance
