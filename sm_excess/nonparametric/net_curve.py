"""The curve of net or Kaplan-Meier survival in one group, standardised or not."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import product
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from sm_excess.data.bands import AgeStandard
from sm_excess.data.cohort import refuse_changes, require_people
from sm_excess.data.frames import as_codes, as_numbers, crossed
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection
from sm_excess.messages import describe_row, listing, refuse_rows
from sm_excess.nonparametric.estimates import (
    CurveEstimate,
    EstimatedCurve,
    Measure,
    MeasureRequest,
    NetMeasure,
    interpolated,
)
from sm_excess.nonparametric.influence import influences, rejoined, sum_of_squares
from sm_excess.nonparametric.risk_sets import binomial_size, risk_counts, within
from sm_excess.nonparametric.weighted_totals import (
    CRUDE,
    NUDGE,
    Increments,
    Steps,
    Weighting,
    effective_at_risk,
)
from sm_excess.numerics.arrays import Codes, Floats, quietly, quotient
from sm_excess.numerics.steps import SINGLE_TOLERANCE, distinct, latest, members, snapped, totals
from sm_excess.population.expected import position
from sm_excess.storage.records import record

AgeMethod: TypeAlias = Literal["traditional", "brenner"]
#: Columns, to be standardised to their distribution in the data; or each one's weights by level.
Standardize: TypeAlias = str | Sequence[str] | Mapping[str, Mapping[Hashable, float]]

#: A name, the strata's labels, their weights, which sum to 1, and each row's stratum.
_Strata: TypeAlias = tuple[str, list[str], Floats, Codes]

#: A row is at risk only after its entry, so Kaplan-Meier's exits at time 0 are at this instant.
INSTANT = 1e-100
_MOST_STRATA, _MOST_CLUSTERS, _MOST_CLUSTER_STEPS = 1000, 20_000, 300_000_000


@record("curve_standard")
@dataclass(frozen=True)
class Standard:
    """A standard for rows that hold their `stratum`, and how it is applied.

    The traditional method averages the curves of the strata. Brenner's makes one curve, from
    people who are weighted so that the strata have the standard's shares at diagnosis.
    """

    name: str
    labels: list[str]
    weights: Floats
    method: AgeMethod
    is_by_age_alone: bool

    def __post_init__(self) -> None:
        if self.weights.shape != (len(self.labels),):
            raise ValueError("A standard needs one weight for each of its strata.")

    def split(self, rows: Rows) -> list[Rows]:
        """The rows of each stratum."""
        return [rows.take(np.flatnonzero(rows.strata == at)) for at in range(len(self.labels))]

    def empty_stratum(self, rows: Rows) -> str | None:
        """The label of the first stratum in which nobody is followed or, for Brenner, diagnosed."""
        is_counted = rows.is_averaged if self.method == "brenner" else rows.time > 0
        counts = np.bincount(rows.strata[is_counted], minlength=len(self.weights))
        return None if counts.all() else self.labels[counts.argmin()]


def standardized(
    rows: Rows,
    selection: Selection,
    age_standard: str | Mapping[str, float] | None,
    standardize: Standardize | None,
    method: AgeMethod,
) -> tuple[Rows, Standard | None]:
    """The standard that crosses these two, and the rows with their `stratum` in it."""
    columns = {str(found.lookup): found.values for found in selection.several("standardize")}
    for name, values in columns.items():
        refuse_changes(rows, as_codes(values)[0], selection.index, name)
    if method == "brenner" or (columns and not isinstance(standardize, Mapping)):
        require_people(rows, "Standardisation")
    parts: list[_Strata] = []
    if age_standard is not None:
        ages, (_, age, _) = AgeStandard.of(age_standard), position(rows)
        labels = [f"ages {label}" for label in ages.labels]
        parts.append((ages.name, labels, ages.weights, ages.group_of(age, selection.index)))
    if isinstance(standardize, Mapping):
        parts += [_given_strata(name, columns[name], standardize[name]) for name in columns]
    elif columns:
        parts.append(_observed_strata(columns, rows))
    if not parts:
        return rows, None
    names, levels, weights, codes = zip(*parts, strict=True)
    shape = [len(own) for own in levels]
    _check_count(math.prod(shape))
    labels = [", ".join(combination) for combination in product(*levels)]
    shares = np.prod(list(product(*weights)), axis=1)
    standard = Standard(", ".join(names), labels, shares, method, not columns)
    return replace(rows, stratum=np.ravel_multi_index(codes, shape)), standard


def _given_strata(name: str, values: pd.Series, given: Mapping[Hashable, float]) -> _Strata:
    """The levels of one column, with the user's weights."""
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise TypeError(f"standardize must give {name} a dict of weights, one for each level.")
    levels, shares = zip(*given.items(), strict=True)
    weights = as_numbers(list(shares), "standardize")
    if not np.all(np.isfinite(weights) & (weights > 0)):
        raise ValueError("The weights of standardize must all be above 0.")
    codes, found = as_codes(values)
    codes = np.array([levels.index(level) if level in levels else -1 for level in found])[codes]
    refuse_rows(
        codes < 0,
        values.index,
        f"{name} is not among the levels of standardize ({listing(levels, 12)})",
        "Give its level a weight, or leave those rows out with subset=.",
    )
    return name, [describe_row({name: level}) for level in levels], weights / weights.sum(), codes


def _observed_strata(columns: Mapping[str, pd.Series], rows: Rows) -> _Strata:
    """The combinations of some columns, weighted as among all the patients together."""
    codes, levels = crossed([as_codes(values) for values in columns.values()], len(rows))
    _check_count(len(levels))
    labels = [describe_row(dict(zip(columns, level, strict=True))) for level in levels]
    sizes = _sizes(rows, codes, len(levels))
    if not sizes.all():
        raise ValueError(
            f"Nobody with {labels[sizes.argmin()]} is diagnosed in the period, so standardize "
            "has no weight for them. Give the weights, or leave those rows out with subset=."
        )
    return ", ".join(columns), labels, sizes / sizes.sum(), codes


def brenner_factors(rows: Rows, weights: Floats) -> Floats:
    """For each of the rows' strata, the standard's weight over its size at diagnosis."""
    return quotient(weights, _sizes(rows, rows.strata, len(weights)))


def standardized_columns(given: Standardize | None) -> list[str]:
    """The names of the columns in the keyword `standardize`."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    is_list = isinstance(names, Mapping | Sequence)
    if not is_list or not all(isinstance(name, str) for name in names):
        raise TypeError(
            "standardize must be a column's name, a list of names, or weights for the levels of "
            "columns, as in {'stage': {'early': 0.6, 'late': 0.4}}."
        )
    return list(dict.fromkeys(names))


def _sizes(rows: Rows, stratum: Codes, count: int) -> Floats:
    """The weight of the patients at diagnosis in each stratum."""
    return totals(stratum, rows.weights_or_ones * rows.is_averaged, count)


def _check_count(strata: int) -> None:
    if strata > _MOST_STRATA:
        raise ValueError(
            f"standardize makes {strata:,} strata; the limit is {_MOST_STRATA:,}. Does a "
            "measurement need grouping?"
        )


@record("net_settings")
@dataclass(frozen=True)
class NetSettings:
    """How curves are estimated. The rows hold their `stratum`, and their cluster as `group`.

    `unit` is that of completed months or years, or 0. A fit that releases 0.1.0 or 0.2.0 saved is
    not `corrected`: to keep its intervals it has no allowance for ties, exact limits or jackknife.
    """

    standard: Standard | None = None
    breaks: Floats | None = None
    is_clustered: bool = False
    use_correction: bool = True
    unit: float = 0.0
    corrected: bool = True

    @property
    def averages_strata(self) -> bool:
        return self.standard is not None and self.standard.method == "traditional"

    @property
    def is_jackknife(self) -> bool:
        return self.use_correction and self.corrected


class NetCurve(EstimatedCurve):
    """The measures of one group, or of one stratum of it.

    Nothing is worked out until it is asked for, and then only as far as the last time asked for.
    `factors` are Brenner's, one for each stratum. They multiply any sampling weights.
    """

    def __init__(
        self,
        weighting: Weighting,
        rows: Rows,
        edges: Floats | None,
        settings: NetSettings,
        factors: Floats | None = None,
    ) -> None:
        # The martingale variance fails where sampling depends on the outcome.
        self._is_sampled = rows.weights is not None and settings.corrected
        self._is_brenner = factors is not None
        super().__init__(rows if factors is None else reweighted(rows, factors), edges)
        self.weighting, self._settings, self._is_grouped = weighting, settings, edges is not None
        # What `_totals` last worked out: the weighting's name, the grid and the totals.
        self._kept: tuple[str, Floats, Steps] | None = None
        # One pass over the rows gives both crude variances: the grid, the positions, and those.
        self._crude: tuple[Floats, Codes, Floats] | None = None

    @cached_property
    def changes(self) -> Floats:
        """With the `edges`; or with whole years, so that a table at those can use kept totals."""
        marks, population = self._edges, self.weighting.population
        if marks is None and population is not None:
            marks = np.arange(0, self.follow_up_end, 1 / population.years_per_unit)
        if marks is None:
            return super().changes
        return distinct(np.r_[super().changes, marks[marks <= self.follow_up_end]])

    @property
    def end(self) -> float:
        """The last time at which survival is known. Once it has reached 0, it stays there."""
        survival = self.values(["observed"], self.changes[-1:])["observed"]
        return self.follow_up_end if survival[0] else np.inf

    def estimate(self, request: MeasureRequest) -> CurveEstimate:
        grid = self._grid(request)
        return self._from_totals(self._totals(request.which, grid), grid, request)

    def values(self, measures: Sequence[Measure], times: Floats) -> dict[str, Floats]:
        """Measures without their variances. All use the totals of the last."""
        request = MeasureRequest(measures[-1], times)
        grid = self._grid(request)
        steps = self._increments(self._totals(request.which, grid), grid, request.which)

        def read(request: MeasureRequest) -> CurveEstimate:
            return CurveEstimate(self._value(steps, request), 0 * request.times)

        requests = (MeasureRequest(which, times) for which in measures)
        return {each.which: interpolated(read, each, self._edges).value for each in requests}

    def plain_and_brenner(self, request: MeasureRequest, factors: Floats) -> list[CurveEstimate]:
        """Net survival without Brenner's `factors` and with them, from one pass over the rows.

        A factor of 0 leaves a stratum out.
        """
        rows, grid = self.rows, self._grid(request)
        by_stratum = [Steps.of(self.weighting, rows.take(at), grid) for at in members(rows.strata)]
        scaled = map(Steps.reweighted, by_stratum, factors)
        brenner = NetCurve(self.weighting, rows, self._edges, self._settings, factors)
        return [
            self._from_totals(reduce(Steps.plus, by_stratum), grid, request),
            brenner._from_totals(reduce(Steps.plus, scaled), grid, request),
        ]

    def change(self, request: MeasureRequest, factor: float) -> Callable[[Rows], Floats]:
        """The function that gives the estimate's change if some rows' weights grow by `factor`."""
        which, grid = request.which, self._grid(request)
        whole, at = self._totals(which, grid), latest(grid, request.times)

        def value(sums: Steps) -> Floats:
            return self._increments(sums, grid, which).shaped(self._edges, which).values(which)[at]

        estimate, weighting = value(whole), self._weighting_for(which)
        return lambda rows: value(whole.plus(Steps.of(weighting, rows, grid), factor)) - estimate

    def _from_totals(self, sums: Steps, grid: Floats, request: MeasureRequest) -> CurveEstimate:
        """The request's estimate from the `sums` of the rows on its `grid`."""
        which, steps = request.which, self._increments(sums, grid, request.which)

        def read(asked: MeasureRequest) -> CurveEstimate:
            if asked.given > grid[0] and self._is_grouped:
                return self.estimate(asked)
            value, at = self._value(steps, asked), latest(grid, asked.times)
            variance = self._variance(sums, steps, which, at) + 0 * value
            is_exact = (value == 0) & (which in ("net", "observed"))
            if self.weighting.population is None:
                # No time is lost until after the first death.
                is_exact |= (value == 0) & (at > 0)
            is_exact |= (steps.survival[at] == 1) & (at > 0) & (which != "expected")
            if not (is_exact.any() and self._settings.corrected):
                return CurveEstimate(value, variance)
            if which != "cif_other":
                variance[is_exact] *= 0
            size = binomial_size(self.rows, grid[1 : at[is_exact].max() + 1], steps.survival)
            size = np.where(is_exact, size.take(at - 1, mode="clip"), np.nan)
            return CurveEstimate(value, variance, size)

        return interpolated(read, request, self._edges)

    def _value(self, steps: Increments, request: MeasureRequest) -> Floats:
        which, times = request.which, request.times
        end = self.known_until(request.given, which != "expected" and steps.survival[-1] == 0)
        values = steps.shaped(self._edges, which).values(which)
        return np.where(times <= end, values[latest(steps.times, times)], np.nan)

    def _variance(self, sums: Steps, steps: Increments, which: Measure, at: Codes) -> Floats:
        """The martingale variance where it holds, and else the sum of squared influences."""
        if not self._is_sampled and which in ("net", "observed"):
            return steps.values(which)[at] ** 2 * steps.log_variance(which)[at]
        if not self._is_sampled and self.weighting.population is None:
            of_shape = steps.effect_of_shape(self._edges, which)
            return steps.shaped(self._edges, which).area_variance(of_shape)[at] * (at > 0)
        if len(steps.times) < 2:
            return np.zeros(len(at))
        asked, place = np.unique(at, return_inverse=True)
        if which not in CRUDE:
            return self._squared_influences(sums, steps, which, asked)[place] * (at > 0)
        kept = self._crude
        if not (kept and np.array_equal(kept[0], steps.times) and np.array_equal(kept[1], asked)):
            both = self._squared_influences(sums, steps, "cif_other", asked)
            kept = self._crude = steps.times, asked, both
        return kept[2][CRUDE.index(which), place] * (at > 0)

    def _squared_influences(
        self, sums: Steps, steps: Increments, which: Measure, at: Codes
    ) -> Floats:
        effects = steps.shaped(self._edges, which).effects(which, at)
        of_shape = steps.effect_of_shape(self._edges, which)
        spans = partial(influences, self._weighting_for(which), sums, steps, effects, at)
        spans = partial(spans, of_shape=of_shape, is_grouped=self._is_grouped)
        rows = within(self._rejoined, steps.times[0], steps.times[-1], self._is_brenner)
        return sum_of_squares(spans, rows, effects.of_time[..., 0, :].shape, self._is_brenner)

    @cached_property
    def _rejoined(self) -> Rows:
        return rejoined(self.rows)

    def _weighting_for(self, which: Measure) -> Weighting:
        """Only net survival weights people by their expected survival."""
        if which == "net":
            return self.weighting
        return Weighting(None if which == "observed" else self.weighting.population, False)

    def _grid(self, request: MeasureRequest) -> Floats:
        """The times between which the request needs totals."""
        changes, edges, given, times = self.changes, self._edges, request.given, request.times
        if edges is not None and given < edges[-1]:
            # Whole intervals, and the first two whatever is asked: see `Increments.shaped`.
            first = latest(edges, snapped(np.array([given]), edges, SINGLE_TOLERANCE))[0]
            whole = edges[first : max(np.searchsorted(edges, times.max()), 2) + 1]
            given, times = edges[first], np.r_[whole, times[times > edges[-1]]]
        inside = changes[latest(changes, given) + 1 : np.searchsorted(changes, times.max())]
        return distinct(np.r_[given, inside, times])

    def _totals(self, which: Measure, grid: Floats) -> Steps:
        """The totals of all the rows. They are kept: the next grid is often this, or its start."""
        weighting, kept = self._weighting_for(which), self._kept
        if not (kept and kept[0] == weighting.name and np.array_equal(grid, kept[1][: len(grid)])):
            kept = self._kept = weighting.name, grid, Steps.of(weighting, self.rows, grid)
        return Steps(*(total[: len(grid) - 1] for total in kept[2]))

    def _increments(self, sums: Steps, grid: Floats, which: Measure) -> Increments:
        steps = sums.increments(self._weighting_for(which), grid, self._is_grouped)
        return steps if self._settings.corrected else replace(steps, is_tied=steps.is_tied & False)


class GroupCurve(EstimatedCurve):
    """A group's estimate: a weighted sum of `parts`, which are curves of different people.

    Traditional standardisation has a part for each stratum. Otherwise there is only one.
    A group that has an `empty_stratum` cannot be standardised. It has no parts, and is NaN.
    """

    def __init__(
        self, weighting: Weighting, settings: NetSettings, edges: Floats | None, rows: Rows
    ) -> None:
        super().__init__(rows, edges)
        self._settings, standard = settings, settings.standard
        self.measures = (
            get_args(NetMeasure) if weighting.population else ("observed", "life_years_lost")
        )
        is_sampled = rows.weights is not None and settings.corrected
        self.has_ratios = not (is_sampled or settings.averages_strata or settings.is_clustered)
        self._zero = INSTANT if rows.time.min() == INSTANT else 0.0
        self.empty_stratum = None if standard is None else standard.empty_stratum(rows)
        parts, factors, self._weights = [rows], None, np.ones(1)
        if self.empty_stratum is not None:
            parts = []
        elif standard is not None and settings.averages_strata:
            parts, self._weights = standard.split(rows), standard.weights
        elif standard is not None:
            factors = brenner_factors(rows, standard.weights)
        self.parts = [NetCurve(weighting, part, edges, settings, factors) for part in parts]

    @cached_property
    def changes(self) -> Floats:
        marks = [each for each in (self._settings.breaks, self._edges) if each is not None]
        return reduce(np.union1d, marks, super().changes)

    @cached_property
    def own_times(self) -> Floats:
        """The `breaks` or the parts' own times while all the parts are known, and their end."""
        if not self.parts:
            return np.zeros(0)
        longest = max(part.follow_up_end for part in self.parts)
        end = min([longest, *(part.end for part in self.parts if part.follow_up_end < longest)])
        if (breaks := self._settings.breaks) is None:
            times = distinct(np.append(super().own_times, end))
        else:
            end = snapped(np.array([min(end, breaks[-1])]), breaks, SINGLE_TOLERANCE)[0]
            times = np.union1d(breaks[1:], end)
        return np.where(times > INSTANT, times, 0)[times <= end]

    def estimate(self, request: MeasureRequest) -> CurveEstimate:
        if request.which == "observed":
            request = replace(request, times=np.maximum(request.times, self._zero))
        times, breaks = request.times, self._settings.breaks
        if not self.parts:
            return CurveEstimate(*np.full((2, len(times)), np.nan))
        if breaks is None:
            return super().estimate(request)
        # Any of the breaks that are asked for next can then use the same totals.
        grid = np.union1d(
            np.minimum(times, max(breaks[-1], request.given)), breaks[breaks > request.given]
        )
        found = super().estimate(replace(request, times=grid))
        at, unknown = latest(grid, times), np.where(times > breaks[-1], np.nan, 0)
        size = None if found.size is None else found.size[at]
        return CurveEstimate(
            found.value[at] + unknown, found.variance[at] + unknown, size, found.df
        )

    def _estimate(self, request: MeasureRequest) -> CurveEstimate:
        estimates, weights = [part.estimate(request) for part in self.parts], self._weights
        values = np.array([each.value for each in estimates])
        variance, size = weights**2 @ [each.variance for each in estimates], None
        sizes = [each.size for each in estimates if each.size is not None]
        if len(sizes) == len(estimates):
            is_alike = (values == 0).all(axis=0) | (values != 0).all(axis=0)
            size = np.where(is_alike, 1 / (weights**2 @ (1 / np.array(sizes))), np.nan)
        if not self._settings.is_clustered:
            return CurveEstimate(weights @ values, variance, size)
        count = len(self._clusters)
        if variance.any():
            # Where deaths add no variance, the clusters' ages alone would give a spurious one.
            variance = np.where(variance > 0, self._clustered_variance(request), variance)
        size = None if size is None else np.minimum(size, count)
        df = count - 1 if self._settings.is_jackknife else None
        return CurveEstimate(weights @ values, variance, size, df)

    def risk_counts(self, times: Floats) -> dict[str, Floats]:
        return risk_counts(self.rows, np.maximum(times, self._zero))

    @quietly
    def effective_at_risk(self, times: Floats) -> Floats:
        """The effective number at the sorted times. A part's weight is shared among its people."""
        if not self.parts:
            return np.full(len(times), np.nan)
        sizes = [effective_at_risk(part.weighting, part.rows, times) for part in self.parts]
        return 1 / (self._weights**2 @ (1 / np.array(sizes)))

    @cached_property
    def _clusters(self) -> Codes:
        """The clusters that occur. The rows hold theirs as `group`."""
        return np.unique(np.asarray(self.rows.group))

    def _clustered_variance(self, request: MeasureRequest) -> Floats:
        """The jackknife over clusters or, without the correction, their squared influences.

        A cluster may have people in several parts. With fewer than two clusters it is NaN.
        """
        count, is_jackknife = len(self._clusters), self._settings.is_jackknife
        if count < 2:
            return np.full(len(request.times), np.nan)
        steps = sum(len(part.changes) for part in self.parts)
        if count > _MOST_CLUSTERS or count * steps > _MOST_CLUSTER_STEPS:
            raise ValueError(
                f"A curve has {count:,} clusters and {steps:,} distinct times. The limits are "
                f"{_MOST_CLUSTERS:,} clusters, and {_MOST_CLUSTER_STEPS:,} for the product of the "
                "two. Round the times up to whole days."
            )
        factor = -1.0 if is_jackknife else NUDGE
        changes = [part.change(request, factor) for part in self.parts]
        codes = [part.rows.group for part in self.parts if part.rows.group is not None]
        positions = [members(np.searchsorted(self._clusters, own)) for own in codes]
        total, squares = np.zeros((2, len(request.times)))
        for cluster in range(count):
            influence = np.zeros(len(request.times))
            for weight, part, change, at in zip(
                self._weights, self.parts, changes, positions, strict=True
            ):
                if cluster < len(at) and len(at[cluster]):
                    influence += weight * change(part.rows.take(at[cluster])) / factor
            total += influence
            squares += influence**2
        if not is_jackknife:
            return squares * count / (count - 1) if self._settings.use_correction else squares
        return np.maximum(squares - total**2 / count, 0) * (count - 1) / count


def reweighted(rows: Rows, factors: Floats) -> Rows:
    """The rows with each stratum's sampling weights multiplied by its factor."""
    own = factors[rows.strata]
    return replace(rows, weights=own if rows.weights is None else own * rows.weights)
