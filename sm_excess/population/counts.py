"""Smooth death rates from counts of deaths, by a penalised Poisson likelihood.

The log rate is a standard curve plus a sum of terms. A term is a product of functions of age, of
the year and of the stratum, and its coefficients are normal about 0. Each term has its own
variance, estimated by REML with Fellner and Schall's update, so a term that the counts do not
support vanishes: small strata take the common shape, and large ones keep their own.

A *schedule* is the rates by age of one stratum in one period. The design is one matrix over ages
and one over schedules, and never has a row for each cell.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg, sparse, special

from sm_excess.data.bands import Bands, band_label, implied_ends, stated_edges
from sm_excess.data.frames import as_numbers
from sm_excess.numerics.arrays import Array, Mask, quotient
from sm_excess.numerics.newton import Curvature, Evaluation, Step, maximize
from sm_excess.population.frames import TableColumns, required, strata_of, without_totals
from sm_excess.population.grid import LAST_YEAR, OLDEST_AGE, RateGrid, usual_rates
from sm_excess.storage.records import record

#: A table from counts has single ages up to this one, which it leaves out.
_END_AGE = 110
_MOST_STRATA, _MOST_SCHEDULES, _MOST_YEARS = 500, 10_000, 300
# Younger counts say nothing of the rise of mortality in old age.
_LEAST_LAST_AGE = 50
# Generations differ in size as births grow (log-linearly in age) and as death rates fall (in the
# cumulative hazard). Their log size is taken as linear in the age plus this many times that hazard.
_YEARS_PER_CUMHAZ = 5

# The log rate bends freely in youth, gently after it, and not at all at the oldest ages.
_ADULT, _LINEAR_FROM = 32, 95
# The most coefficients that all strata share, and roughly the most for differences between them.
_SHARED, _DIFFERENCES = 250, 540
# A term's variance starts at the first of these. A weak prior, worth half a coefficient, pulls it
# to the second. The overall level has so large a variance that it is practically unpenalised.
_FIRST_VARIANCE, _LAST_VARIANCE, _PRIOR_DF, _LEVEL_VARIANCE = 0.1, 1e-4, 0.5, 100.0
# Years depart from the trend by Student's t, so that one such as 2020 is hardly shrunk.
_T_DF = 3
# Which part of `_of_year` those departures are.
_DEPARTURES = 3
# `_own_factors` are left out of the first rounds, as they would absorb the starting values' error.
_ROUGH_ROUNDS, _MOST_ROUNDS, _STEPS_IN_ROUND = 4, 50, 4
# For `_own_factors`: the variances to choose from, and a prior count of factors with variance 0.
_OWN_VARIANCES, _PRIOR_ORDINARY, _EM_STEPS = np.r_[0, 0.25 ** np.arange(8)][:, None], 10, 200
# The fit ends when a round moves the expected deaths by less than this chi-square.
_SETTLED = 0.05


@record("counts")
@dataclass(frozen=True)
class Counts:
    """Deaths and person-years by stratum, period and band of age. Both are 0 in a missing cell.

    `periods` and `bands` have a row for each: its start and its end. They may overlap, since the
    bands may differ from year to year, but no two cells with counts do.
    """

    deaths: NDArray[np.float64]
    person_years: NDArray[np.float64]
    periods: NDArray[np.float64]
    bands: NDArray[np.float64]

    @property
    def last_age(self) -> float:
        """Where the oldest band with counts starts."""
        return float(self.bands[self.person_years.any(axis=(0, 1)), 0].max())


def read_counts(
    frame: pd.DataFrame, columns: TableColumns, deaths: str, person_years: str
) -> tuple[Counts, RateGrid]:
    """The counts, and the grid of single ages and years that is to be filled from them."""
    spellings = [person_years.replace("_", gap) for gap in "_- "]
    names = [
        required(frame.columns, [deaths], "Name the deaths' column with deaths=."),
        required(frame.columns, spellings, "Name the population's with person_years=."),
    ]
    labels = frame.columns.drop(names)
    age, year = columns.age_column(labels), columns.year_column(labels)
    # Spreadsheets have totals, empty rows, and notes under the table.
    frame = without_totals(frame, age, year).dropna(subset=names, how="all")
    if frame.empty or frame.columns.has_duplicates:
        raise ValueError("The counts must have at least one row, and no two columns of a name.")
    died, lived = (as_numbers(frame[name], f"The column {name!r}") for name in names)
    levels, combinations, stratum = strata_of(frame, columns.strata_columns(labels))
    periods, period = _periods(pd.Series(0, frame.index) if year is None else frame[year])
    bands, band = _age_bands(frame[age], np.nan_to_num(lived))

    ages, years = np.arange(int(bands[0, 0]), _END_AGE), np.arange(periods.min(), periods.max())
    if not len(ages):
        raise ValueError(f"The counts have no age below {_END_AGE}.")
    schedules = len(combinations) * max(len(years), len(periods))
    if len(combinations) > _MOST_STRATA or len(years) > _MOST_YEARS or schedules > _MOST_SCHEDULES:
        raise ValueError(
            f"The counts have {len(combinations):,} strata and span {len(years):,} years. The "
            f"limits are {_MOST_STRATA} strata, {_MOST_YEARS} years, and {_MOST_SCHEDULES:,} for "
            f"their product. The strata are taken to be {list(levels)}; if that is wrong, name "
            "them with strata=."
        )
    grid = RateGrid(
        np.broadcast_to(np.nan, (len(combinations), len(ages), len(years))),
        Bands(ages, float(_END_AGE)),
        Bands(years.astype(np.int64), np.inf if year is None else float(periods.max())),
        levels,
        combinations,
    )

    def cell(row: int) -> str:
        age, when = band_label(*bands[band[row]]), band_label(*periods[period[row]])
        return grid.describe_at(stratum[row], age, when)

    def refuse(bad: Mask, problem: str, remedy: str = "") -> None:
        if bad.any():
            raise ValueError(f"The counts {problem} at {cell(int(bad.argmax()))}.{remedy}")

    for name, values in zip(names, (died, lived), strict=True):
        refuse(values < 0, f"have a negative {name!r}")
        refuse(np.isinf(values), f"have an infinite {name!r}")
    refuse((died > 0) & ~(lived > 0), "have deaths but no person-years")
    # No rate reaches 3, and chance does not add 20 deaths. But 1.234 may mean 1,234 person-years.
    refuse(died > 3 * lived + 20, "have far more deaths than person-years", " Check the units.")
    shape = len(combinations), len(periods), len(bands)
    place = np.ravel_multi_index((stratum, period, band), shape)
    refuse(pd.Index(place).duplicated(), "have a repeated cell", " Is a stratum's column left out?")

    is_known = ~np.isnan(died) & (lived > 0)

    def on_grid(values: Array) -> Array:
        return np.bincount(place, np.where(is_known, values, 0), math.prod(shape)).reshape(shape)

    overlapping = _overlaps(periods) @ on_grid(is_known) @ _overlaps(bands)
    if (is_bad := is_known & (overlapping.flat[place] > 1)).any():
        row = int(is_bad.argmax())
        meets = _overlaps(periods)[period[row], period] * _overlaps(bands)[band[row], band] > 0
        is_other = is_bad & meets & (stratum == stratum[row]) & (place != place[row])
        refuse(is_other, f"at {cell(row)} overlap those")
    has_counts = np.bincount(stratum, is_known)[stratum] > 0
    refuse(~has_counts, "are missing throughout a stratum, as")
    counts = Counts(on_grid(died), on_grid(lived), periods, bands)
    if not counts.deaths.any() or counts.last_age < _LEAST_LAST_AGE:
        raise ValueError(
            f"A life table needs some deaths, and counts for an age of {_LEAST_LAST_AGE} or more."
        )
    return counts, grid


def covers(edges: Array, values: Array) -> Array:
    """1 where a band or period (rows) has one of the single `values` (columns), and else 0."""
    return ((edges[:, :1] <= values) & (values < edges[:, 1:])).astype(float)


def spread_over_ages(rates: Array, person_years: Array, in_band: Array) -> Array:
    """How a stratum's people fall off with age within each band, as (periods, ages).

    They follow the table's own survival, times the size of each generation. That size is read
    from the bands, since a real population has fewer old people than today's rates would leave.
    """
    # Absurd rates, from counts in wrong units, must still leave someone in each band.
    cumhaz = np.minimum(rates.cumsum(axis=1) - rates, 200)
    lived = np.exp(-cumhaz) * special.exprel(-rates)
    clock = cumhaz + np.arange(rates.shape[1]) / _YEARS_PER_CUMHAZ
    in_bands = lived @ in_band.T
    centres, births = lived * clock @ in_band.T / in_bands, person_years / in_bands
    rise = run = 0.0
    for period in np.flatnonzero(np.count_nonzero(births, axis=1) > 1):
        is_known = births[period] > 0
        centre, log_size = centres[period, is_known], np.log(births[period, is_known])
        lived[period] *= np.exp(np.interp(clock[period], centre, log_size))
        clock[period] = np.maximum(clock[period] - centre[-1], 0)
        rise, run = rise + log_size[-1] - log_size[-2], run + centre[-1] - centre[-2]
    # Past the last band its slope continues, pooled over periods to damp a small generation.
    return lived * np.exp(np.clip(rise / (run or 1), -1, 1) * clock)


def _overlaps(edges: Array) -> Array:
    return ((edges[:, :1] < edges[:, 1]) & (edges[:, 0] < edges[:, 1:])).astype(float)


def _periods(labels: pd.Series) -> tuple[Array, Array]:
    """The distinct periods, and each row's. A plain year is that year alone."""
    codes, starts, ends = stated_edges(labels, "year", LAST_YEAR)
    if np.isinf(ends).any():
        raise ValueError("The counts' last period is open. Label it by its years, as '2015-2019'.")
    return _distinct(starts, np.where(np.isnan(ends), starts + 1, ends), codes)


def _age_bands(labels: pd.Series, person_years: Array) -> tuple[Array, Array]:
    """The distinct bands of age, and each row's."""
    codes, starts, ends = stated_edges(labels, "age", OLDEST_AGE)
    ordered, position = np.unique(starts, return_inverse=True)
    is_plain = np.isin(ordered, starts[np.isnan(ends)])
    implied, steps = implied_ends(ordered, is_plain, "age"), np.diff(ordered)
    gaps = np.flatnonzero(is_plain[:-1] & (implied[:-1] < ordered[1:]))
    if len(gaps) and np.median(steps) > 1:
        raise ValueError(
            f"The counts' ages go from {ordered[gaps[0]]:.0f} to {ordered[gaps[0] + 1]:.0f}, and "
            "are unevenly spaced. Label each band by all the ages that it covers, as in '15-44'."
        )
    if len(ordered) > 2:
        # 85+ is often labelled 85. It shows by holding more people than a closed band would, if
        # the decline of the two bands before it went on. For wide bands that decline steepens.
        first, second, last = np.bincount(position[codes], person_years)[-3:]
        if last * first > second**2 * (0.95 if steps[-1] > 1 else 1.25):
            implied[-1] = np.inf
    return _distinct(starts, np.where(np.isnan(ends), implied[position], ends), codes)


def _distinct(starts: Array, ends: Array, codes: Array) -> tuple[Array, Array]:
    edges, position = np.unique(np.c_[starts, ends], axis=0, return_inverse=True)
    return edges, position.ravel()[codes]


class _Margin(NamedTuple):
    """Functions (columns) of age, year or stratum; the `part` of each, and its `order` of detail.

    A term takes one part of each margin. Where not all products fit, those of low order are kept.
    """

    values: Array
    part: Array
    order: Array


@dataclass(frozen=True)
class _Design:
    """Coefficient `j` multiplies ``by_age[:, age[j]]`` and ``by_schedule[:, j]``.

    The first is the overall level, and `age` is sorted. Those of one `term` share a variance, and
    those that are `of_one_period` have heavy tails.
    """

    standard: Array
    by_age: Array
    age: Array
    by_schedule: Array
    term: Array
    of_one_period: Array

    def rates(self, point: Array) -> Array:
        """As (schedules, ages)."""
        return self.standard * np.exp(self.by_schedule @ (point * self.by_age[:, self.age]).T)

    def score(self, residuals: Array) -> Array:
        return np.einsum("sj,sj->j", (residuals @ self.by_age)[:, self.age], self.by_schedule)

    def information(self, deaths: Array, in_band: Array, expected: Array) -> Array:
        """Fisher's information. Each band's `expected` deaths are spread by age like `deaths`."""
        pooling, weights = sparse.csr_matrix(in_band), quotient(expected**0.5, deaths @ in_band.T)
        roots = (
            weight[:, None] * (pooling @ (own[:, None] * self.by_age))
            for own, weight in zip(deaths, weights, strict=True)
        )
        upper = np.zeros((len(self.age), len(self.age)))
        for function, products in enumerate(np.stack([root.T @ root for root in roots], axis=1)):
            start, stop = np.searchsorted(self.age, [function, function + 1])
            weighted = products[:, self.age[start:]] * self.by_schedule[:, start:]
            upper[start:stop, start:] = self.by_schedule[:, start:stop].T @ weighted
        return np.triu(upper) + np.triu(upper, 1).T


def smoothed(counts: Counts, grid: RateGrid) -> RateGrid:
    """The grid with the rates that are fitted to the counts."""
    ages = np.arange(grid.ages.starts[0], max(_END_AGE, counts.bands[-1, 0] + 1))
    in_period = covers(counts.periods, grid.years.starts)
    of_age = _of_age(ages, counts.last_age)
    of_year, of_stratum = _of_year(in_period), _of_stratum(grid.combinations)
    age, year, stratum = _products(of_age, of_year, of_stratum)
    parts = np.c_[of_age.part[age], of_year.part[year], of_stratum.part[stratum]]
    by_year = of_stratum.values[:, None, stratum] * of_year.values[:, year]
    design = _Design(
        usual_rates(ages),
        of_age.values,
        age,
        np.concatenate(in_period / in_period.sum(axis=1, keepdims=True) @ by_year),
        term=np.unique(parts, axis=0, return_inverse=True)[1].ravel(),
        of_one_period=of_year.part[year] == _DEPARTURES,
    )
    point, own_level = _fit(design, counts, covers(counts.bands, ages))
    rates = replace(design, by_schedule=np.concatenate(by_year)).rates(point)
    rates *= np.exp(np.log(own_level).reshape(len(by_year), -1) @ in_period).reshape(-1, 1)
    rates = rates.reshape(*by_year.shape[:2], -1)
    _add_generations(rates, counts, ages, grid.years.starts)
    return replace(grid, rates=rates[..., ages < _END_AGE].swapaxes(1, 2).copy())


def _fit(design: _Design, counts: Counts, in_band: Array) -> tuple[Array, Array]:
    """The coefficients, and each schedule's own factor.

    Each round spreads the person-years of the bands by the present rates, climbs the penalised
    likelihood, and updates the variances.
    """
    deaths, person_years = np.concatenate(counts.deaths), np.concatenate(counts.person_years)
    term = design.term

    def objective(point: Array) -> Evaluation:
        dying = lived * design.rates(point)
        expected = own_level * people * (dying @ in_band.T)
        value = -special.kl_div(deaths, expected).sum() - point**2 @ (0.5 / variance)
        residuals = dying * (quotient(deaths - expected, dying @ in_band.T) @ in_band)
        return Evaluation(value, design.score(residuals) - point / variance, np.zeros(()))

    point, variance = np.zeros(len(term)), np.full(len(term), _FIRST_VARIANCE)
    typical = np.exp(in_band @ np.log(design.standard) / in_band.sum(axis=1))
    point[0] = np.log(deaths.sum() / np.sum(person_years @ typical))
    own_level, stretch, before = np.ones((len(deaths), 1)), np.ones(len(term)), 0 * deaths
    for done in range(_MOST_ROUNDS):
        rates = design.rates(point)
        strata = np.split(own_level * rates, len(counts.deaths))
        lived = np.vstack([*map(spread_over_ages, strata, counts.person_years, repeat(in_band))])
        people = person_years / (lived @ in_band.T)
        expected = people * ((lived * rates) @ in_band.T)
        if done >= _ROUGH_ROUNDS:
            own_level = _own_factors(deaths.sum(axis=1), expected.sum(axis=1))[:, None]
            if quotient((own_level * expected - before) ** 2, expected).sum() < _SETTLED:
                break
        before = own_level * expected
        variance[0] = _LEVEL_VARIANCE
        information = design.information(lived * rates, in_band, before)
        curvature = Curvature(-information - np.diag(1 / variance))
        point = maximize(objective, point, _STEPS_IN_ROUND, stepper=partial(_step, curvature)).point
        error = (curvature.inverse_root**2).sum(axis=1)
        squares = np.bincount(term, point**2 / stretch) + _PRIOR_DF * _LAST_VARIANCE
        scale = (squares / (np.bincount(term, 1 - error / variance) + _PRIOR_DF))[term]
        heavy = (_T_DF + (point**2 + error) / scale) / (_T_DF + 1)
        stretch = np.where(design.of_one_period, heavy, 1)
        variance = scale * stretch
    return point, own_level


def _step(curvature: Curvature, point: Array, at: Evaluation, radius: float) -> Step:
    """Fisher scoring with the information of the round's start, which is costly to update."""
    move = curvature.solve(at.gradient)
    return Step(move, float(move @ at.gradient), curvature)


def _own_factors(deaths: Array, expected: Array) -> Array:
    """By how much each schedule or generation departs from the fit, as a region may in 2020.

    These are too many to be coefficients. Each is normal about 1, with one of `_OWN_VARIANCES`.
    The share that has each variance is estimated by EM (Stephens's adaptive shrinkage), so one
    large departure is kept whole, many small ones in part, and chance ones not at all.
    """
    ratio = 1 + _OWN_VARIANCES * expected
    likelihood = special.softmax(-special.kl_div(deaths, expected) / ratio - np.log(ratio) / 2, 0)
    shares = np.ones_like(_OWN_VARIANCES)
    for _ in range(_EM_STEPS):
        posterior = shares * likelihood / (shares.T @ likelihood)
        shares = posterior.sum(axis=1, keepdims=True) + _PRIOR_ORDINARY * (_OWN_VARIANCES == 0)
    return 1 + np.sum(posterior * (1 - 1 / ratio), axis=0) * quotient(deaths - expected, expected)


def _add_generations(rates: Array, counts: Counts, ages: Array, years: Array) -> None:
    """Multiply the `rates` (strata, years, ages) by a factor for each year of birth, such as 1920.

    Only single ages in single years show it. The scatter within generations is taken for noise, so
    ages that are rounded to 60 or 70 are not mistaken for one.
    """
    is_free = (ages >= _ADULT) & (ages < min(counts.last_age, _LINEAR_FROM))
    by_year, by_age = (
        covers(edges, values) * (np.diff(edges) == 1)
        for edges, values in ((counts.periods, years), (counts.bands, ages[is_free]))
    )
    born = np.arange(len(years))[:, None] + np.arange(is_free.sum())[::-1]
    deaths, lived = (by_year.T @ values @ by_age for values in (counts.deaths, counts.person_years))
    cells = deaths.sum(axis=0), np.sum(lived * rates[..., is_free], axis=0)
    seen, expected = (np.bincount(born.ravel(), values.ravel()) for values in cells)
    if df := np.count_nonzero(cells[1]) - np.count_nonzero(expected):
        deviance = 2 * special.kl_div(cells[0], cells[1] * quotient(seen, expected)[born]).sum()
        scatter = max(deviance / df, 1)
        rates[..., is_free] *= _own_factors(seen / scatter, expected / scatter)[born]


def _of_age(ages: Array, last_age: float) -> _Margin:
    """The level, the slope, the bends of adults and of the young, and infancy."""
    youth = ages[(ages > max(ages[0], 1)) & (ages < _ADULT)]
    young = np.maximum(youth - np.maximum(ages, 1)[:, None], 0) / (youth + 5)
    knots = np.arange(max(_ADULT, ages[0] + 1), min(last_age, _LINEAR_FROM))
    return _margin(
        (np.ones((len(ages), 1)), 1, 0),
        ((ages[:, None] - 75) / 25, 2, 0),
        (_principal(_bends(ages, knots, ages >= _ADULT), 10, ages >= _ADULT), 3, 2),
        (3 * _principal(young, 12), 4, 2),
        ((ages[:, None] == 0) * 1.0, 4, 0),
    )


def _of_year(in_period: Array) -> _Margin:
    """The level, the trend, its bends, and each period's departure from them."""
    periods, years = len(in_period), np.arange(in_period.shape[1])
    return _margin(
        (np.ones((len(years), 1)), 1, 0),
        (_principal((years - years.mean())[:, None], min(periods - 1, 1)), 2, 0),
        (_principal(_bends(years, years[1:-1]), min(periods - 2, 10)), 4, 2),
        (in_period.T[:, : periods if periods > 1 else 0], 14, 0),
    )


def _of_stratum(combinations: Array) -> _Margin:
    """The constant, the contrasts between each column's levels, and all that remain."""
    count = len(combinations)
    parts = [np.ones((count, 1))]
    for codes in (*combinations.T, np.arange(count)):
        indicators, earlier = np.eye(codes.max() + 1)[codes], linalg.orth(np.hstack(parts))
        directions, sizes, _ = np.linalg.svd(indicators - earlier @ (earlier.T @ indicators), False)
        if new := np.count_nonzero(sizes > 1e-8):
            parts.append(directions[:, :new] * np.sqrt(count / new))
    return _margin(*((part, 1, 0) for part in parts))


def _margin(*parts: tuple[Array, int, int]) -> _Margin:
    """From each part's functions, the order of its first, and the step in order to the next."""
    orders = [first + step * np.arange(values.shape[1]) for values, first, step in parts]
    part = np.repeat(np.arange(len(parts)), list(map(len, orders)))
    return _Margin(np.hstack([values for values, _, _ in parts]), part, np.concatenate(orders))


def _bends(x: Array, knots: Array, where: Array | slice = slice(None)) -> Array:
    """A change of slope at each knot, less the line that best fits it `where` it matters."""
    hinges, line = np.maximum(x[:, None] - knots, 0.0), np.vander(x, 2)
    return hinges - line @ (np.linalg.pinv(line[where]) @ hinges[where])


def _principal(functions: Array, most: int, where: Array | slice = slice(None)) -> Array:
    """The leading principal components, scaled so that the first has a mean square of 1.

    A ridge penalty on those of `_bends` is a P-spline's penalty on second differences.
    """
    if not functions.size or most < 1:
        return functions[:, :0]
    _, sizes, directions = np.linalg.svd(functions[where], full_matrices=False)
    return functions @ directions[:most].T * np.sqrt(len(functions[where])) / sizes[0]


def _products(age: _Margin, year: _Margin, stratum: _Margin) -> Array:
    """The function of age, of year and of stratum in each coefficient, sorted by the first."""
    order = np.outer(age.order, year.order)
    contrasts = np.bincount(stratum.part)[1:]
    room = np.r_[_SHARED, np.minimum(_DIFFERENCES // (len(contrasts) * contrasts), _SHARED)]
    too_high = np.r_[np.sort(order, axis=None), np.full(_SHARED, np.inf)][room]
    # However many the strata, each has a level of its own.
    return np.array(np.nonzero(order[..., None] < np.maximum(too_high, 2)[stratum.part]))
