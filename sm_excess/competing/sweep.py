"""The covariance of the baseline at every event time, in one sweep over the rows.

A row's influence on the baseline is a function of time. Before the row's exit it combines two
curves that all rows share, and afterwards two others. So its square, summed over the rows, needs
only running sums of products of their coefficients, and never a matrix of rows by times.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sm_excess.competing.contributors import Contributors, Register
from sm_excess.competing.equations import HazardEquations
from sm_excess.competing.problem import SortedUnits
from sm_excess.numerics.arrays import Array, over_rows, quotient
from sm_excess.numerics.steps import Runs, distinct, latest, totals

# Where the censoring term needs a pass over the rows for each time: how many times get one.
_FEWEST_KNOTS = 64
_KNOT_BUDGET = 4_000_000
_EARLY, _LATE, _ALL = slice(0, 2), slice(2, 4), slice(0, 4)


@dataclass(frozen=True)
class _Spells:
    """From position `start` up to `stop`, an influence is ``coefficients @ curves[which]``."""

    start: Array
    stop: Array
    coefficients: Array
    which: slice


@dataclass(frozen=True)
class _Influence:
    """The influence of one censoring stratum's `rows` on one stratum's baseline."""

    rows: Array
    curves: Array
    spells: list[_Spells]


class Sweep:
    """Covariances of the strata's log baselines, at fixed coefficients."""

    def __init__(self, equations: HazardEquations, units: SortedUnits) -> None:
        self._equations, self._units = equations, units
        self._sets = sets = equations.sets
        self._until = (
            sets.sorted(sets.rows.admin_time) if sets.rows.admin_time is not None else None
        )
        self._register = Register(sets, units)
        self._passed: dict[tuple[int, int], Array] = {}
        self._inverse = quotient(1.0, equations.baseline)

        unit = equations.size * equations.growth
        self._rates = equations.jump / unit
        self._own, self._inflated = np.zeros((2, len(sets.rows)))
        self._own[sets.events] = equations.mass / sets.at_events(unit)
        self._inflated[sets.carried] = equations.risk[sets.carried] * sets.inflation
        self._scale = equations.growth * self._inverse
        # If carried rows leave, the censoring term is no combination of a few curves.
        self._is_exact = not (len(sets.pieces.leaving) and len(sets.censoring.censored))

        self._groups = _incidence(sets.stratum, sets.censoring.group)
        self._linked = sparse.identity(len(sets.censoring.steps), format="csr")
        sharing = [self._groups]
        if units.clusters is not None:
            shared = _incidence(sets.censoring.group, units.clusters)
            self._linked = (shared @ shared.T).tocsr()
            sharing.append(_incidence(sets.stratum, units.clusters))
        #: Whether no two strata share a censoring curve or a cluster.
        self.is_diagonal = all(matrix.getnnz(axis=0).max() <= 1 for matrix in sharing)

    def covariance(self, one: int, other: int, grid: Array) -> Array:
        """At each time of a `grid` that holds all the steps of both strata."""
        covariance = np.zeros(len(grid))
        for group, partner in self._pairs(one, other):
            whom = self._register.find({one, other}, group, grid)
            partners = whom if partner == group else self._register.find({other}, partner, grid)
            left = self._influence(one, whom, grid)
            is_same = (one, group) == (other, partner)
            right = left if is_same else self._influence(other, partners, grid)
            covariance += (1 + (one == other and not is_same)) * self._product(left, right)
        steps = [self._sets.steps.at(stratum, grid) for stratum in (one, other)]
        covariance *= self._scale[steps[0]] * self._scale[steps[1]]
        return covariance if self._is_exact else self._corrected(covariance, *steps)

    def influence(self, steps: Array, shares: Array | float = 1.0) -> Array:
        """Each row's influence on a weighted sum of the log baseline at some steps."""
        weights = self._sets.steps.totals(steps, shares * self._inverse[steps])
        return self._equations.baseline_influence(weights)

    def by_passes(self, one: Array, other: Array) -> Array:
        """The covariance at pairs of steps, by a pass over the rows for each."""
        pairs = list(zip(one.tolist(), other.tolist(), strict=True))
        for pair in set(pairs).difference(self._passed):
            terms = [self._units.gather(self.influence(np.array([step]))) for step in set(pair)]
            self._passed[pair] = over_rows(terms[0], terms[-1])
        return np.array([self._passed[pair] for pair in pairs])

    def cost(self, one: int, other: int) -> int:
        """Roughly how many of those passes a sweep is worth."""
        return sum(1 for _ in self._pairs(one, other))

    def _corrected(self, covariance: Array, one: Array, other: Array) -> Array:
        """Add the censoring term: exactly at the knots, and by interpolation between them."""
        count, size = max(_FEWEST_KNOTS, _KNOT_BUDGET // len(self._sets.rows)), len(covariance)
        knots = np.arange(size)
        if size > count:
            knots = distinct(np.rint((size - 1) * np.sin(np.linspace(0, np.pi / 2, count)) ** 2))
            knots = knots.astype(int)
        exact = self.by_passes(one[knots], other[knots])
        return covariance + np.interp(np.arange(size), knots, exact - covariance[knots])

    def _pairs(self, one: int, other: int) -> Iterator[tuple[int, int]]:
        """The censoring strata of two strata that share units; each pair once within a stratum."""
        partners = set(_row(self._groups, other))
        for group in _row(self._groups, one):
            for partner in _row(self._linked, group):
                if partner in partners and (one != other or partner >= group):
                    yield group, partner

    def _influence(self, stratum: int, whom: Contributors, grid: Array) -> _Influence:
        sets, rows, interval = self._sets, whom.rows, whom.interval
        own, censoring = sets.steps[stratum], sets.censoring
        survival = censoring.survival[censoring.steps.before(whom.group, sets.steps.time[own])]
        step, position = latest(sets.steps.time[own], grid), latest(grid, whom.edges)
        observed = np.cumsum(self._rates[own])[step]
        carried = np.cumsum(self._rates[own] * survival)[step]

        inside = (whom.stratum == stratum) * whom.scale
        risk, inflated = self._equations.risk[rows] * inside, self._inflated[rows] * inside
        # A fall of log G in an interval lowers the later weights of the rows carried by then,
        # and so raises the baseline by slope * carried - level.
        slope = np.cumsum(totals(interval, self._inflated[rows] * (inside > 0), len(position)))
        slope *= self._is_exact
        level, drifts = slope * carried[position], np.diff(whom.drift)
        slopes, levels = (np.append(0, np.cumsum(part[:-1] * drifts)) for part in (slope, level))
        edge = latest(whom.edges, grid)
        expected = slopes[edge] * carried - levels[edge]

        leaves = position[interval]
        constant = self._own[rows] * inside - risk * observed[leaves] + inflated * carried[leaves]
        constant -= whom.surprise * level[interval] - whom.weight * levels[interval]
        factor = whom.surprise * slope[interval] - whom.weight * slopes[interval] - inflated

        start, end = np.zeros_like(leaves), np.full_like(leaves, len(grid))
        dropped = end if self._until is None else latest(grid, self._until[rows]).clip(leaves)
        spells = [
            _Spells(start, leaves, np.array([-risk, -whom.weight]), _EARLY),
            _Spells(leaves, dropped, np.array([constant, factor]), _LATE),
        ]
        if self._until is not None:
            final = np.array([constant - inflated * carried[dropped], factor + inflated])
            spells.append(_Spells(dropped, end, final, _LATE))
        return _Influence(rows, np.array([observed, expected, np.ones(len(grid)), carried]), spells)

    def _product(self, left: _Influence, right: _Influence) -> Array:
        """The sum over the units of the product of two influences."""
        if self._units.clusters is None:
            pairs = list(zip(left.spells, right.spells, strict=True))
        else:
            pairs = [self._by_cluster(left, right)]
        size = left.curves.shape[1]
        product = np.zeros(size)
        for a, b in pairs:
            for one, curve in zip(a.coefficients, left.curves[a.which], strict=True):
                for other, partner in zip(b.coefficients, right.curves[b.which], strict=True):
                    terms = one * other
                    changes = totals(a.start, terms, size + 1) - totals(a.stop, terms, size + 1)
                    product += np.cumsum(changes[:size]) * curve * partner
        return product

    def _by_cluster(self, left: _Influence, right: _Influence) -> tuple[_Spells, _Spells]:
        """Each cluster's summed influences, in spells that end whenever one of its rows' does."""
        assert self._units.clusters is not None
        size, sides = left.curves.shape[1], [left] if left is right else [left, right]
        bases = [self._units.clusters[side.rows] * (size + 1) for side in sides]
        ends = [
            [base + spells.start for spells in side.spells] + [base + size]
            for base, side in zip(bases, sides, strict=True)
        ]
        keys = distinct(np.concatenate([part for parts in ends for part in parts]))
        cluster, start = np.divmod(keys, size + 1)
        lengths = np.bincount(cluster)
        runs = Runs(lengths[lengths > 0])
        stop, summed = np.roll(start, -1), []
        stop[runs.stops - 1] = size
        for side, parts in zip(sides, ends, strict=True):
            at, changes = [np.searchsorted(keys, part) for part in parts], np.zeros((4, len(keys)))
            for spells, first, last in zip(side.spells, at, at[1:], strict=False):
                for change, values in zip(changes[spells.which], spells.coefficients, strict=True):
                    change += totals(first, values, len(keys)) - totals(last, values, len(keys))
            summed.append(_Spells(start, stop, np.array([runs.cumsum(c) for c in changes]), _ALL))
        return summed[0], summed[-1]


def _incidence(one: Array, other: Array) -> sparse.csr_matrix:
    """Which pairs of two codes occur."""
    return sparse.csr_matrix((np.ones(len(one)), (one, other)))


def _row(matrix: sparse.csr_matrix, row: int) -> list[int]:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]].tolist()
