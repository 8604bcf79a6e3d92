"""What an estimand is evaluated over: single rows, or averages of rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from operator import itemgetter
from typing import TypeAlias, TypeVar

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Array, Codes, Floats, quietly, sum_by
from sm_excess.numerics.blocks import map_blocks
from sm_excess.numerics.jet import Input, Jet
from sm_excess.prediction.engine import Contrast, Estimand

Result = TypeVar("Result")
Combination: TypeAlias = Callable[[Sequence[Jet]], Jet]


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
        self, estimand: Estimand, order: int, summarise: Callable[[Jet, int], Result]
    ) -> list[Result]:
        """Summarise the estimates in pieces, each given with the position of its first column."""

    @abstractmethod
    def part(self, columns: Codes, time: Array) -> Target:
        """Some of the columns, at other times."""

    def values(self, estimand: Estimand) -> Array:
        """The estimates alone."""
        pieces = self.map(estimand, 0, lambda estimate, _: estimate.value)
        return np.concatenate([np.empty((len(self.time), 0)), *pieces], axis=1)


@dataclass(frozen=True)
class EachRow(Target):
    """A column for each row. With a `contrast`, `reference` has one row, or one for each."""

    rows: Rows
    time: Array
    reference: Rows | None = None
    contrast: Contrast | None = None

    @property
    def width(self) -> int:
        return len(self.rows)

    def map(
        self, estimand: Estimand, order: int, summarise: Callable[[Jet, int], Result]
    ) -> list[Result]:
        def of_block(block: slice) -> Result:
            return summarise(self._evaluate(estimand, block, order), block.start)

        blocks = estimand.blocks(self.width, len(self.time)) if self.width else []
        return list(map_blocks(of_block, blocks))

    def part(self, columns: Codes, time: Array) -> EachRow:
        reference = self.reference
        if reference is not None and len(reference) == self.width:
            reference = reference.take(columns)
        return EachRow(self.rows.take(columns), time, reference, self.contrast)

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


@dataclass(frozen=True)
class Group:
    """The `positions` of the rows that are averaged together, and their weights.

    With `age_group`, the weights within each age group sum to a fixed standard's.
    """

    positions: Codes
    weights: Floats
    age_group: Codes | None = None

    def members(self, rows: Rows) -> Rows:
        return rows if len(self.positions) == len(rows) else rows.take(self.positions)


@dataclass(frozen=True)
class Average:
    """A quantity standardised over a `group` of the `rows`. Without a group there is one row.

    It is the quantity of the rows' mean survival curve; or, if it `is_plain`, the mean of the
    rows' own values.
    """

    rows: Rows
    group: Group | None
    is_plain: bool = False

    def evaluate(self, estimand: Estimand, time: Array, order: int) -> Jet:
        if self.group is None:
            return estimand.evaluate(self.rows, time, np.ones(1), order)
        evaluate = estimand.plain_mean if self.is_plain else estimand.evaluate
        return evaluate(self.group.members(self.rows), time, self.group.weights, order)

    def deviations(self, estimand: Estimand, time: Array) -> Array:
        """What each member of the group adds to the average by being in it, as (times, members)."""
        assert self.group is not None
        weights, age_group = self.group.weights, self.group.age_group
        find = estimand.plain_deviations if self.is_plain else estimand.deviations
        deviations = find(self.group.members(self.rows), time, weights)
        if age_group is None:
            return deviations
        # An age group's share is fixed, so a member counts only against the others in it.
        totals = np.bincount(age_group, weights)
        shared = sum_by(age_group, deviations, len(totals))
        return deviations - shared[:, age_group] * (weights / totals[age_group])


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
    time: Array

    @property
    def width(self) -> int:
        return len(self.statistics)

    @quietly
    def map(
        self, estimand: Estimand, order: int, summarise: Callable[[Jet, int], Result]
    ) -> list[Result]:
        used = {at for statistic in self.statistics for at in statistic.terms}
        found = {at: self.averages[at].evaluate(estimand, self.time, order) for at in sorted(used)}
        return [
            summarise(statistic.combine([found[at] for at in statistic.terms]), column)
            for column, statistic in enumerate(self.statistics)
        ]

    def part(self, columns: Codes, time: Array) -> Averages:
        return replace(self, statistics=[self.statistics[at] for at in columns], time=time)

    def deviations(self, estimand: Estimand, count: int) -> Callable[[int], Array]:
        """From a column, what each of the `count` fitted rows adds to it, as (times, rows)."""

        @cache
        def of_average(at: int) -> tuple[Array, Array | None]:
            average = self.averages[at]
            own = None if average.group is None else average.deviations(estimand, self.time)
            return average.evaluate(estimand, self.time, 0).value, own

        def of_column(column: int) -> Array:
            statistic = self.statistics[column]
            # The chain rule needs the statistic's derivative in each of its averages.
            inputs = [
                Jet(of_average(at)[0], {Input(slice(i, i + 1), np.ones((1, 1))): 1.0})
                for i, at in enumerate(statistic.terms)
            ]
            slopes = statistic.combine(inputs).jacobian(len(inputs))
            total = np.zeros((len(self.time), count))
            for at, slope in zip(statistic.terms, slopes, strict=True):
                if (group := self.averages[at].group) is not None:
                    total[:, group.positions] += slope * of_average(at)[1]
            return total

        return of_column
