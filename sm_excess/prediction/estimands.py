"""An estimand, which is one quantity of a fitted model, and the rows or averages that it is for."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from operator import itemgetter
from typing import Literal, TypeAlias, TypeVar

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.data.specification import Settings, Specification
from sm_excess.estimation.covariance import Units
from sm_excess.estimation.fit import Estimate, Fit
from sm_excess.numerics.arrays import Array, Codes, Floats, combine, quietly, row_blocks, sum_by
from sm_excess.numerics.jet import Input, Jet, where
from sm_excess.numerics.parallel import map_blocks
from sm_excess.prediction.estimates import NATURAL, ONE_MINUS_RATIO, POSITIVE, Scale

#: What a quantity is measured in: time, or events per time.
Unit: TypeAlias = Literal["time", "rate", None]

#: How many pairs of a row and a time are evaluated at once.
BLOCK_POINTS = 65_536
#: The most numbers that a prediction may hold, draws included.
MOST_VALUES = 200_000_000
#: The most values that it may compute on the way, as for the rows of an average.
MOST_EVALUATED = 20_000_000_000

# Finding the equal rows costs about as much as evaluating so many points for each.
_MERGED_POINTS = 120

Result = TypeVar("Result")
Combination: TypeAlias = Callable[[Sequence[Jet]], Jet]
#: The rows that an estimate is over, and what each adds to it, as (times, rows).
Deviations: TypeAlias = tuple[Codes, Array]


@dataclass(frozen=True)
class Influences:
    """A fit, with what is needed to find each fitted row's influence on it.

    `count` is the number of those rows, and `units` groups them into independent people or
    clusters; after `remove_data` they are 0 and None. `estimate` repeats the last step of the fit,
    to get its scores; it is None if the parameters come from several fits.
    """

    spec: Specification[Settings]
    fit: Fit
    count: int
    units: Units | None
    estimate: Callable[[], Estimate] | None

    @cached_property
    def on_params(self) -> Array:
        """Each row's influence on the parameters, as (parameters, rows)."""
        assert self.estimate is not None
        found = self.estimate()
        assert found.inverse_root is not None and found.scores is not None
        return combine(found.fit.cov_root @ found.inverse_root.T, found.scores())

    @property
    def is_of_influences(self) -> bool:
        """Whether the fit's covariance is just the sum of the squares of the units' influences."""
        covariance = self.fit.covariance
        has_effects = self.spec.has_random_terms or self.fit.frailty is not None
        is_whole = self.estimate is not None and not (covariance.is_jackknife or has_effects)
        return covariance.is_sandwich and is_whole

    def root_of(self, influence: Array) -> Array:
        """From (times, rows) influences on an estimate, a (units, times) root of its covariance."""
        assert self.units is not None
        return self.units.gather(influence).T * np.sqrt(self.fit.covariance.correction)

    def root_among(self, at: Codes, influence: Array) -> tuple[Codes, Array]:
        """`root_of` for influences of only the rows `at`: their units, and those units' lines."""
        units = self.units
        assert units is not None
        if units.clusters is None and units.freq_weights is not None:
            influence = influence / np.sqrt(units.freq_weights[at])
        codes = units.person if units.clusters is None else units.clusters
        if codes is not None:
            at, within = np.unique(codes[at], return_inverse=True)
            influence = sum_by(within, influence, len(at))
        return at, influence.T * np.sqrt(self.fit.covariance.correction)


class Estimand(ABC):
    """One quantity of one fitted model.

    An `estimate` is a jet with first derivatives: a result of `evaluate`, or a function of several
    results, such as a contrast.
    """

    label: str
    scale: Scale
    unit: Unit = None
    depends_on_time: bool = True
    #: Whether the curve is a step function, for plots.
    is_step: bool = False

    @abstractmethod
    def evaluate(self, rows: Rows, time: Array, weights: Array | None, order: int) -> Jet:
        """The quantity as (times, rows), or with `weights` standardised to (times, 1).

        `time` is (times, 1), or (1, rows) for each row's own. `order` is 1 for a jet with first
        derivatives, and 0 for the values alone.
        """

    @abstractmethod
    def standard_error(self, estimate: Jet) -> Array:
        """The delta-method standard error, with the rows' covariates taken as fixed."""

    @abstractmethod
    def gradient(self, estimate: Jet) -> Array:
        """The derivatives in the fitted parameters, which are the first axis."""

    @abstractmethod
    def influences(self, estimate: Jet, influences: Influences) -> Iterator[Array]:
        """For each column, each fitted row's influence on it through the fit, as (times, rows)."""

    @abstractmethod
    def error_roots(self, estimate: Jet, influences: Influences) -> Iterator[Array]:
        """For each column, a root of its covariance over the times, as (sources, times).

        The sources of error are independent standard normal variables. All columns share them, so
        the roots also give the covariances between columns.
        """

    @abstractmethod
    def root_size(self, times: int, influences: Influences) -> float:
        """How many numbers it takes to find one of the `error_roots`; inf if that is impossible."""

    @abstractmethod
    def draws(self, rng: np.random.Generator, count: int) -> Iterator[Estimand]:
        """The same quantity at parameters drawn from their sampling distribution."""

    def moved(self, change: Array) -> Estimand | None:
        """The same quantity after a change in the fit's parameters; None if that is unknown."""
        return None

    def plain_mean(self, rows: Rows, time: Array, weights: Array, order: int) -> Jet:
        """The weighted mean of the rows' own values, as (times, 1)."""
        return added(total for total, _ in self._in_blocks(rows, time, weights, order))

    def plain_deviations(
        self, rows: Rows, time: Array, weights: Array, order: int = 0
    ) -> tuple[Jet, Array]:
        """`plain_mean`, and what each row adds to it: its derivative in the log of the weight."""
        totals, values = zip(*self._in_blocks(rows, time, weights, order), strict=True)
        mean = added(totals)
        return mean, (np.hstack(values) - mean.value) * (weights / weights.sum())

    def deviations(
        self, rows: Rows, time: Array, weights: Array, order: int = 0
    ) -> tuple[Jet, Array]:
        """The standardised quantity, and what each row adds by being sampled, as (times, rows)."""
        return self.plain_deviations(rows, time, weights, order)

    def _in_blocks(
        self, rows: Rows, time: Array, weights: Array, order: int
    ) -> Iterator[tuple[Jet, Array]]:
        """For each block of rows, its part of the `plain_mean` and its rows' own values."""
        shares = weights / weights.sum()

        def of_block(block: slice) -> tuple[Jet, Array]:
            own = self.evaluate(rows.take(block), time, None, order)
            return (own * shares[block]).total(-1), own.value

        return map_blocks(of_block, self.blocks(len(rows), len(time)))

    def blocks(self, rows: int, times: int) -> list[slice]:
        """Blocks of rows that are small enough to evaluate at once."""
        return row_blocks(rows, BLOCK_POINTS // self.points_per_row(times))

    def points_per_row(self, times: int) -> int:
        """Roughly how many points `evaluate` needs for one row."""
        return times

    def scale_after(self, elapsed: Array) -> Scale:
        """The intervals' scale. A restricted mean's range depends on the time since `given`."""
        return self.scale

    def tied(self, time: Array) -> Array:
        """The times, with those that miss a jump of the curve by rounding moved onto it."""
        return time

    def check(self, rows: Rows, time: Array) -> None:  # noqa: B027
        """Refuse, or warn once about, the rows and times of a request."""

    def review(self, values: Array) -> None:  # noqa: B027
        """Warn about estimates that are undefined, or that rest on extrapolation."""


def added(sums: Iterable[Jet]) -> Jet:
    """The total of some blocks' sums. Their derivatives merge, so that it holds no block."""
    return reduce(lambda total, part: (total + part).transformed(np.asarray), sums, Jet(0.0))


@dataclass(frozen=True)
class Contrast:
    """A comparison of two estimates, whose value for no effect is `null`.

    `label` has ``{}`` in place of the quantity's label. `scale` gives the scale of the contrast's
    intervals from the scale of the quantity's.
    """

    label: str
    combine: Callable[[Jet, Jet], Jet]
    null: float
    scale: Callable[[Scale], Scale]


def _difference_scale(of: Scale) -> Scale:
    """A difference of two probabilities lies between -1 and 1."""
    return Scale("natural", lowest=-1, highest=1) if of.transform == "loglog" else NATURAL


def _ratio(a: Jet, b: Jet) -> Jet:
    """An infinite quantile or mean has no ratio to another."""
    is_infinite = np.isinf(a.value) | np.isinf(b.value)
    return where(is_infinite, np.nan, a / b) if is_infinite.any() else a / b


CONTRASTS = {
    "difference": Contrast("difference in {}", lambda a, b: a - b, 0.0, _difference_scale),
    "ratio": Contrast("ratio of {}", _ratio, 1.0, lambda _: POSITIVE),
    "attributable": Contrast(
        "attributable fraction of {}", lambda a, b: 1 - _ratio(a, b), 0.0, lambda _: ONE_MINUS_RATIO
    ),
}


@dataclass(frozen=True)
class Target(ABC):
    """Whom to predict for, and when. Its estimates are (times, columns).

    `time` is (times, 1), or (1, rows) for each row's own.
    """

    time: Array

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of columns."""

    @abstractmethod
    def map(
        self, estimand: Estimand, order: int, summarise: Callable[[Jet], Result]
    ) -> list[Result]:
        """Summarise the estimates in pieces of some columns."""

    @abstractmethod
    def part(self, columns: Codes, time: Array) -> Target:
        """Some of the columns, at other times."""

    @abstractmethod
    def sides(self) -> list[Target]:
        """For a contrast, the targets whose columns it compares."""

    def sampled(self, estimand: Estimand, order: int = 0) -> Iterator[tuple[Jet, Deviations]]:
        """Each column's estimate, with what its rows add to it by being sampled."""
        raise NotImplementedError("Only an average is over a sample of rows.")

    @property
    def members(self) -> int:
        """How many rows the columns are over, added up."""
        return self.width

    def values(self, estimand: Estimand) -> Array:
        """The estimates alone."""
        pieces = self.map(estimand, 0, lambda estimate: estimate.value)
        return np.concatenate([np.empty((len(self.time), 0)), *pieces], axis=1)


@dataclass(frozen=True)
class EachRow(Target):
    """A column for each row. With a `contrast`, `reference` has one row, or one for each."""

    rows: Rows
    reference: Rows | None = None
    contrast: Contrast | None = None

    @property
    def width(self) -> int:
        return len(self.rows)

    def map(
        self, estimand: Estimand, order: int, summarise: Callable[[Jet], Result]
    ) -> list[Result]:
        def of_block(block: slice) -> Result:
            return summarise(self._evaluate(estimand, block, order))

        blocks = estimand.blocks(self.width, len(self.time)) if self.width else []
        return list(map_blocks(of_block, blocks))

    def part(self, columns: Codes, time: Array) -> EachRow:
        reference = self.reference
        if reference is not None and len(reference) == self.width:
            reference = reference.take(columns)
        return EachRow(time, self.rows.take(columns), reference, self.contrast)

    def sides(self) -> list[Target]:
        return [EachRow(self.time, rows) for rows in (self.rows, self.reference) if rows]

    def _evaluate(self, estimand: Estimand, block: slice, order: int) -> Jet:
        time = self.time if self.time.shape[1] == 1 else self.time[:, block]
        estimate = estimand.evaluate(self.rows.take(block), time, None, order)
        reference = self.reference
        if reference is None or self.contrast is None:
            return estimate
        if len(reference) == self.width:
            reference = reference.take(block)
        elif time.shape[1] > 1:
            reference = reference.take(np.zeros(time.shape[1], dtype=np.intp))
        return self.contrast.combine(estimate, estimand.evaluate(reference, time, None, order))


@dataclass(frozen=True, eq=False)
class Group:
    """The `positions` of the rows that are averaged together, and their weights.

    With `age_group`, the weights within each age group sum to a fixed standard's.
    """

    positions: Codes
    weights: Floats
    age_group: Codes | None = None


@dataclass(frozen=True)
class Average:
    """A quantity standardised over a `group` of the `rows`. Without a group there is one row.

    It is the quantity of the rows' mean survival curve; or, if it `is_plain`, the mean of the
    rows' own values. `rows` may be a function that builds them, so that they hold no memory.
    """

    rows: Rows | Callable[[], Rows]
    group: Group | None
    is_plain: bool = False

    def evaluate(self, estimand: Estimand, time: Array, order: int) -> Jet:
        rows, weights, _ = self._evaluated(estimand, time)
        evaluate = estimand.plain_mean if self.is_plain and self.group else estimand.evaluate
        return evaluate(rows, time, weights, order)

    def _evaluated(self, estimand: Estimand, time: Array) -> tuple[Rows, Floats, Codes | slice]:
        """The `_members`; with equal rows merged if that pays, or has been done already."""
        is_costly = not callable(self.rows) and estimand.points_per_row(len(time)) > _MERGED_POINTS
        return self._merged if is_costly or "_merged" in vars(self) else self._members()

    def _members(self) -> tuple[Rows, Floats, Codes | slice]:
        """The rows to evaluate, their weights, and the position of each member among them."""
        rows, group = self.rows() if callable(self.rows) else self.rows, self.group
        if group is None:
            return rows, np.ones(1), slice(None)
        is_all = len(group.positions) == len(rows)
        return rows if is_all else rows.take(group.positions), group.weights, slice(None)

    @cached_property
    def _merged(self) -> tuple[Rows, Floats, Codes | slice]:
        rows, weights, _ = self._members()
        pattern = rows.patterns()
        first = np.unique(pattern, return_index=True)[1]
        return rows.take(first), np.bincount(pattern, weights).astype(float), pattern

    def deviations(self, estimand: Estimand, time: Array, order: int) -> tuple[Jet, Array | None]:
        """The average, and what each member adds to it by being in it, as (times, members)."""
        if self.group is None:
            return self.evaluate(estimand, time, order), None
        weights, age_group = self.group.weights, self.group.age_group
        rows, merged, at = self._evaluated(estimand, time)
        find = estimand.plain_deviations if self.is_plain else estimand.deviations
        value, deviations = find(rows, time, merged, order)
        if not isinstance(at, slice):
            deviations = deviations[:, at] * (weights / merged[at])
        if age_group is None:
            return value, deviations
        # An age group's share is fixed, so a member counts only against the others in it.
        totals = np.bincount(age_group, weights)
        shared = sum_by(age_group, deviations, len(totals))
        return value, deviations - shared[:, age_group] * (weights / totals[age_group])


@dataclass(frozen=True)
class Statistic:
    """A function of some averages. `terms` are their positions in `Averages.averages`."""

    terms: Sequence[int]
    combine: Combination = itemgetter(0)


@dataclass(frozen=True)
class Averages(Target):
    """A column for each of some `statistics`, which may share their `averages`."""

    averages: Sequence[Average]
    statistics: Sequence[Statistic]

    @property
    def width(self) -> int:
        return len(self.statistics)

    @quietly
    def map(
        self, estimand: Estimand, order: int, summarise: Callable[[Jet], Result]
    ) -> list[Result]:
        used = {at for statistic in self.statistics for at in statistic.terms}
        found = {at: self.averages[at].evaluate(estimand, self.time, order) for at in sorted(used)}
        return [
            summarise(statistic.combine([found[at] for at in statistic.terms]))
            for statistic in self.statistics
        ]

    def part(self, columns: Codes, time: Array) -> Averages:
        return replace(self, statistics=[self.statistics[at] for at in columns], time=time)

    def sides(self) -> list[Target]:
        count = max(len(each.terms) for each in self.statistics)
        terms = np.array([np.resize(each.terms, count) for each in self.statistics])
        return [replace(self, statistics=[Statistic([at]) for at in side]) for side in terms.T]

    @property
    def members(self) -> int:
        return sum(len(g.positions) for each in self.statistics for g in self._groups(each))

    def sampled(self, estimand: Estimand, order: int = 0) -> Iterator[tuple[Jet, Deviations]]:
        # A decomposition's columns share eight averages.
        @lru_cache(8)
        def of_average(at: int) -> tuple[Jet, Array | None]:
            return self.averages[at].deviations(estimand, self.time, order)

        @quietly
        def of_column(statistic: Statistic) -> tuple[Jet, Deviations]:
            estimates, deviations = zip(*map(of_average, statistic.terms), strict=True)
            # The chain rule needs the statistic's derivative in each of its averages.
            inputs = [
                Jet(each.value, {Input(slice(i, i + 1), np.ones((1, 1))): 1.0})
                for i, each in enumerate(estimates)
            ]
            slopes = statistic.combine(inputs).jacobian(len(inputs))
            totals: dict[Group, Array | float] = dict.fromkeys(self._groups(statistic), 0.0)
            for at, slope, own in zip(statistic.terms, slopes, deviations, strict=True):
                if (group := self.averages[at].group) is not None:
                    totals[group] = totals[group] + slope * own
            positions = np.concatenate([group.positions for group in totals])
            return statistic.combine(estimates), (positions, np.hstack(list(totals.values())))

        return map(of_column, self.statistics)

    def _groups(self, statistic: Statistic) -> list[Group]:
        """The groups of a statistic's averages. No two share a row."""
        groups = (self.averages[at].group for at in statistic.terms)
        return list(dict.fromkeys(group for group in groups if group is not None))
