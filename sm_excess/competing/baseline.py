"""The step baseline and its sampling error: computed from the rows, or read from saved state.

Both work with the log baseline at the covariates `centre`. The coefficients' error is ``root @ z``
for a standard normal `z`. The log baseline's error is ``slopes.T @ z``, through the coefficients,
plus the error it would have at fixed coefficients. That part has the covariance `cross` with `z`,
and `covariance` between strata at one time. Nothing needs a covariance between different times.
"""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sm_excess.competing.problem import Problem, SortedUnits
from sm_excess.competing.sweep import Sweep
from sm_excess.estimation.fit import BaselineFit
from sm_excess.numerics.arrays import (
    Array,
    Codes,
    Floats,
    combine,
    inner,
    over_rows,
    quietly,
    quotient,
)
from sm_excess.numerics.quadratic_forms import principal_axes
from sm_excess.numerics.steps import Timeline, distinct, latest, members
from sm_excess.storage.records import record

#: The most strata whose covariances with each other are saved, as they take strata x events.
MOST_JOINT_STRATA = 20
# Variances below this share of the largest are those of directions that no unit moves.
_NULL = 1e-13


class Loadings(NamedTuple):
    root: Array
    slopes: Array
    cross: Array


@record("step_baseline")
@dataclass(frozen=True)
class SavedBaseline(BaselineFit):
    """A `Baseline` as plain arrays. `covariances` has a table for each pair of strata."""

    lengths: Codes
    time: Floats
    ends: Floats
    centre: Floats
    log_level: Floats
    root: Floats
    slopes: Floats
    cross: Floats
    is_diagonal: bool
    covariances: dict[tuple[int, int], Floats]


class Baseline(ABC):
    """`ends` is where each stratum's follow-up stops."""

    steps: Timeline
    centre: Array
    log_level: Array
    ends: Array

    @property
    @abstractmethod
    def loadings(self) -> Loadings: ...

    @property
    @abstractmethod
    def is_diagonal(self) -> bool:
        """Whether the strata are independent at fixed coefficients."""

    @abstractmethod
    def _table(self, one: int, other: int) -> Array:
        """The covariance at the times of `_grid`, with ``one <= other``."""

    def covariance(self, one: int, other: int, time: Array) -> Array:
        if one != other and self.is_diagonal:
            return np.zeros(time.shape)
        table = self._table(min(one, other), max(one, other))
        return table[latest(self._grid(one, other), time)]

    def covariances(self, one: Array, other: Array, time: Array) -> Array:
        """For a pair of strata in each row, as (times, rows)."""
        time, one, other = np.broadcast_arrays(time, one, other)
        pairs, codes = np.unique(one[0] * len(self.steps) + other[0], return_inverse=True)
        covariances = np.empty(time.shape)
        for pair, at in zip(pairs.tolist(), members(codes), strict=True):
            first, second = divmod(pair, len(self.steps))
            covariances[:, at] = self.covariance(first, second, time[:, at])
        return covariances

    def variance_of_sum(self, shares: Array, time: Array) -> Array:
        """For a sum over the strata, with `shares` as (strata, times)."""
        used = np.flatnonzero(shares.any(axis=1)).tolist()
        variance = np.zeros(len(time))
        for one in used:
            variance += shares[one] ** 2 * self.covariance(one, one, time)
        for one, other in () if self.is_diagonal else combinations(used, 2):
            variance += 2 * shares[one] * shares[other] * self.covariance(one, other, time)
        return variance

    @cached_property
    def step_times(self) -> Array:
        """The times at which any stratum's baseline steps."""
        return distinct(self.steps.time)[1:]

    @quietly
    def saved(self) -> SavedBaseline:
        """All that predictions need of the baseline once the rows are gone."""
        strata = range(len(self.steps))
        pairs = [(one, one) for one in strata]
        if len(strata) <= MOST_JOINT_STRATA and not self.is_diagonal:
            pairs += combinations(strata, 2)
        return SavedBaseline(
            lengths=self.steps.lengths,
            time=self.steps.time,
            ends=self.ends,
            centre=self.centre,
            log_level=self.log_level,
            root=self.loadings.root,
            slopes=self.loadings.slopes,
            cross=self.loadings.cross,
            is_diagonal=bool(self.is_diagonal),
            covariances={pair: self._table(*pair) for pair in pairs},
        )

    def _grid(self, one: int, other: int) -> Array:
        time, steps = self.steps.time, self.steps
        if one == other:
            return time[steps[one]]
        return distinct(np.append(time[steps[one]], time[steps[other]]))


class KeptBaseline(Baseline):
    """The baseline of results whose rows have been removed."""

    def __init__(self, saved: SavedBaseline) -> None:
        self._saved, self._tables = saved, saved.covariances
        self.steps = Timeline(saved.lengths, saved.time)
        self.centre, self.log_level, self.ends = saved.centre, saved.log_level, saved.ends

    @property
    def loadings(self) -> Loadings:
        return Loadings(self._saved.root, self._saved.slopes, self._saved.cross)

    @property
    def is_diagonal(self) -> bool:
        return self._saved.is_diagonal

    def _table(self, one: int, other: int) -> Array:
        if (one, other) not in self._tables:
            raise ValueError(
                f"With more than {MOST_JOINT_STRATA} strata, the standard error of an average or "
                "contrast across strata needs the fitted rows, which remove_data() has removed. "
                "predict() still gives the estimate."
            )
        return self._tables[one, other]


class FittedBaseline(Baseline):
    """The errors are worked out when first asked for, so that a fit does not pay for them."""

    @quietly
    def __init__(
        self, problem: Problem, params: Array, clusters: Array | None, correction: float
    ) -> None:
        sets, centered = problem.sets, problem.centered
        self.problem, self.units, self.correction = problem, SortedUnits(sets, clusters), correction
        self.point = problem.whitening.to_working @ params
        self.steps, self.centre = sets.steps, centered.centre
        self.equations = problem.at(self.point)[0]
        centring = params @ centered.shifts + centered.offset_means
        self.log_level = np.log(self.equations.baseline) - centring.repeat(self.steps.lengths)
        self.log_level[self.steps.starts] = -np.inf
        self.ends = np.zeros(len(self.steps))
        np.maximum.at(self.ends, sets.stratum, sets.sorted(sets.rows.time))
        self._tables: dict[tuple[int, int], Array] = {}
        # Blocks of predictions run in threads, which must not each repeat the work.
        self._lock = threading.RLock()

    @property
    def loadings(self) -> Loadings:
        with self._lock:
            return self._loadings

    @property
    def is_diagonal(self) -> bool:
        return self._sweep.is_diagonal

    def covariance(self, one: int, other: int, time: Array) -> Array:
        times = distinct(time.ravel())
        with self._lock:
            if len(times) >= self._sweep.cost(one, other):
                return super().covariance(one, other, time)
            exact = self._sweep.by_passes(self.steps.at(one, times), self.steps.at(other, times))
        return self.correction * exact[latest(times, time)]

    def variance_of_sum(self, shares: Array, time: Array) -> Array:
        if shares.any(axis=1).sum() <= 1:
            return super().variance_of_sum(shares, time)
        # One pass for each time costs the same however many strata there are.
        steps = self.steps.at(np.arange(len(self.steps)), time[:, None])
        sums = (self._sweep.influence(*pair) for pair in zip(steps, shares.T, strict=True))
        return self.correction * np.array([over_rows(x, x) for x in map(self.units.gather, sums)])

    def influence(self, steps: Array) -> Array:
        """Each row's influence on the log baseline at covariates 0, as (steps, rows)."""
        problem, to_public = self.problem, self.problem.whitening.to_public
        slopes = self._slopes(np.eye(len(self.point)))[:, steps]
        slopes -= (self.centre @ to_public)[:, None]
        influence = slopes.T @ problem.influence(self.point)
        for values, step in zip(influence, steps, strict=True):
            values += self._sweep.influence(np.array([step]))
        return problem.unsort(influence)

    @cached_property
    def _sweep(self) -> Sweep:
        return Sweep(self.equations, self.units)

    @cached_property
    @quietly
    def _loadings(self) -> Loadings:
        terms = self.units.gather(self.problem.influence(self.point))
        covariance = inner(terms, terms)
        if not np.isfinite(covariance).all():
            raise ValueError("The risks overflow at these estimates, so they have no errors.")
        directions, spreads = principal_axes(covariance)
        variances, factor = spreads**2, np.sqrt(self.correction)
        cross, still = np.zeros((len(terms), self.steps.size)), np.zeros(len(self.problem.rows))
        for j in np.flatnonzero(variances > _NULL * variances.max(initial=0)):
            reweighting = self.units.scatter(combine(directions[:, j] / spreads[j], terms))
            cross[j] = factor * self._log_change(reweighting, still)
        del terms
        root = factor * directions * spreads
        return Loadings(self.problem.whitening.to_public @ root, self._slopes(root), cross)

    def _slopes(self, moves: Array) -> Array:
        """The log baseline's change for each column of `moves` in the working coefficients."""
        problem = self.problem
        design, still = problem.centered.design(problem.sets), np.zeros(len(problem.rows))
        centring = (problem.whitening.to_public @ moves).T @ problem.centered.shifts
        slopes = -centring.repeat(self.steps.lengths, axis=1)
        for slope, move in zip(slopes, moves.T, strict=True):
            slope += self._log_change(still, combine(move, design))
        return slopes

    def _log_change(self, reweighting: Array, shift: Array) -> Array:
        change = self.equations.baseline_change(reweighting, shift)
        return quotient(change, self.equations.baseline)

    def _table(self, one: int, other: int) -> Array:
        with self._lock:
            if (one, other) not in self._tables:
                table = self._sweep.covariance(one, other, self._grid(one, other))
                self._tables[one, other] = self.correction * table
            return self._tables[one, other]
