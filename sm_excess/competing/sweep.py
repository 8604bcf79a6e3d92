"""The covariance of the baseline at every event time, in one sweep over the rows.

A row's influence on ``A(t) / P(t)`` is a function of time. Before the row's exit it combines two
curves that all rows share, ``a(t)`` and ``c(t)``, and afterwards two others, 1 and ``b(t)``. This
module finds the curves and each row's coefficients, and `spells` sums their products.

The symbols are those of docs/fine-gray-methods.md, "The sweep".
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sm_excess.competing.censoring_rows import CensoringRowFinder, CensoringRows
from sm_excess.competing.equations import Equations
from sm_excess.competing.spells import RowFunctions, Spells, sum_of_products
from sm_excess.competing.units import SortedUnits
from sm_excess.numerics.arrays import Codes, Floats, Mask, over_rows, quotient
from sm_excess.numerics.steps import distinct, latest, totals

# Where the censoring part is interpolated, each knot costs a pass over the rows. The number of
# knots is the budget divided by the rows, but at least the fewest.
_FEWEST_KNOTS = 64
_KNOT_BUDGET = 4_000_000
# Which of the curves (a, c, 1, b) a spell combines.
_BEFORE_EXIT = slice(0, 2)
_AFTER_EXIT = slice(2, 4)


class _CensoringPart(NamedTuple):
    """The censoring part of a baseline's influence.

    It is ``-weight * c(t)`` before a row's exit, and ``constant + slope * b(t)`` afterwards.
    """

    c: Floats
    constant: Floats
    slope: Floats


class Sweep:
    """Covariances of the strata's log baselines, at fixed coefficients."""

    def __init__(self, equations: Equations, units: SortedUnits) -> None:
        self._equations = equations
        self._units = units
        self._sets = sets = equations.sets
        admin_time = sets.rows.admin_time
        self._admin_time = None if admin_time is None else sets.sorted(admin_time)
        self._finder = CensoringRowFinder(sets, units)
        self._passed: dict[tuple[int, int], Floats] = {}

        self._inverse_baseline = quotient(1.0, equations.baseline)
        #: What turns an influence on ``A / P`` into one on ``log A``.
        self._to_log = equations.product_integral * self._inverse_baseline
        divisor = equations.s0 * equations.product_integral
        #: ``da`` at each step.
        self._rates = equations.jump / divisor
        #: For each row, ``e / (S0 P)`` if it has the event, and ``R / G(T-)`` if it is retained.
        self._event_term = np.zeros(len(sets.rows))
        self._event_term[sets.events] = equations.event_weight / sets.at_events(divisor)
        self._risk_over_g = np.zeros(len(sets.rows))
        self._risk_over_g[sets.retained] = equations.risk[sets.retained] * sets.inverse_g
        # If retained rows leave, the censoring part is no combination of a few curves.
        self._interpolates = len(sets.pieces.leaving) > 0 and sets.censoring.has_error

        #: Which censoring strata each stratum's rows are in.
        self._groups = _occurring(sets.stratum, sets.censoring.group)
        #: Which pairs of censoring strata share a unit.
        self._linked = sparse.identity(len(sets.censoring.steps), format="csr")
        sharing = [self._groups]
        if units.clusters is not None:
            group_clusters = _occurring(sets.censoring.group, units.clusters)
            self._linked = (group_clusters @ group_clusters.T).tocsr()
            sharing.append(_occurring(sets.stratum, units.clusters))
        #: Whether no two strata share a censoring curve or a cluster.
        self.is_diagonal = all(matrix.getnnz(axis=0).max() <= 1 for matrix in sharing)

    def covariance(self, one: int, other: int, grid: Floats) -> Floats:
        """The covariance of two strata at each time of a `grid` that holds the steps of both."""
        covariance = np.zeros(len(grid))
        for group, partner in self._group_pairs(one, other):
            rows = self._finder.find({one, other}, group, grid)
            left = self._influences(one, rows, grid)
            if partner != group:
                right = self._influences(other, self._finder.find({other}, partner, grid), grid)
            else:
                right = left if one == other else self._influences(other, rows, grid)
            # Within one stratum, a pair of groups also stands for its mirror image.
            copies = 2 if one == other and partner != group else 1
            covariance += copies * sum_of_products(left, right, self._units.clusters)
        one_steps = self._sets.steps.at(one, grid)
        other_steps = self._sets.steps.at(other, grid)
        covariance *= self._to_log[one_steps] * self._to_log[other_steps]
        if self._interpolates:
            return self._with_censoring_part(covariance, one_steps, other_steps)
        return covariance

    def influence(self, steps: Codes, shares: Floats | float = 1.0) -> Floats:
        """Each row's influence on a weighted sum of the log baseline at some steps: one pass."""
        weights = self._sets.steps.totals(steps, shares * self._inverse_baseline[steps])
        return self._equations.baseline_influence(weights)

    def by_passes(self, one: Codes, other: Codes) -> Floats:
        """The exact covariance at pairs of steps, by a pass over the rows for each step."""
        pairs = list(zip(one.tolist(), other.tolist(), strict=True))
        for pair in set(pairs).difference(self._passed):
            terms = [self._units.gather(self.influence(np.array([step]))) for step in set(pair)]
            self._passed[pair] = over_rows(terms[0], terms[-1])
        return np.array([self._passed[pair] for pair in pairs])

    def cost(self, one: int, other: int) -> int:
        """Roughly how many passes of `by_passes` take as long as `covariance`."""
        return sum(1 for _ in self._group_pairs(one, other))

    def _with_censoring_part(self, covariance: Floats, one: Codes, other: Codes) -> Floats:
        """Add what the censoring part adds: exactly at knots, and by interpolation between."""
        count = max(_FEWEST_KNOTS, _KNOT_BUDGET // len(self._sets.rows))
        positions = knots = np.arange(len(covariance))
        if len(positions) > count:
            # The knots crowd at both ends, where the term changes fastest.
            fractions = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
            knots = distinct(np.rint(positions[-1] * fractions).astype(np.intp))
        missing = self.by_passes(one[knots], other[knots]) - covariance[knots]
        return covariance + np.interp(positions, knots, missing)

    def _group_pairs(self, one: int, other: int) -> Iterator[tuple[int, int]]:
        """The censoring strata of two strata that share units; each pair once within a stratum."""
        partners = set(_nonzero_columns(self._groups, other))
        for group in _nonzero_columns(self._groups, one):
            for partner in _nonzero_columns(self._linked, group):
                if partner in partners and (one != other or partner >= group):
                    yield group, partner

    def _influences(self, stratum: int, rows: CensoringRows, grid: Floats) -> RowFunctions:
        """The influence of one censoring stratum's `rows` on one stratum's ``A / P``."""
        exits = rows.exits
        a, b = self._exposures(stratum, rows.group, grid)
        # Only the stratum's own rows have a martingale part.
        is_own = exits.stratum == stratum
        own_factor = np.where(is_own, exits.unit_factor, 0.0)
        event_term = self._event_term[exits.position] * own_factor
        risk = self._equations.risk[exits.position] * own_factor
        risk_over_g = self._risk_over_g[exits.position] * own_factor
        censoring = self._censoring_part(rows, is_own, b, grid)

        at_exit = latest(grid, rows.edges)[exits.interval]
        constant = event_term - risk * a[at_exit] + risk_over_g * b[at_exit] + censoring.constant
        slope = censoring.slope - risk_over_g

        start = np.zeros_like(at_exit)
        at_admin = end = np.full_like(at_exit, len(grid))
        if self._admin_time is not None:
            at_admin = np.maximum(latest(grid, self._admin_time[exits.position]), at_exit)
        spells = [
            Spells(start, at_exit, np.array([-risk, -exits.weight]), _BEFORE_EXIT),
            Spells(at_exit, at_admin, np.array([constant, slope]), _AFTER_EXIT),
        ]
        if self._admin_time is not None:
            # Once a row is no longer retained, its martingale part stays at the value it reached.
            frozen = [constant - risk_over_g * b[at_admin], slope + risk_over_g]
            spells.append(Spells(at_admin, end, np.array(frozen), _AFTER_EXIT))
        curves = np.array([a, censoring.c, np.ones(len(grid)), b])
        return RowFunctions(exits.position, curves, spells, n_fading=_BEFORE_EXIT.stop)

    def _exposures(self, stratum: int, group: int, grid: Floats) -> tuple[Floats, Floats]:
        """``a(t)`` and ``b(t)``: the running sums of ``da``, and of ``G(t-) da``."""
        steps, censoring = self._sets.steps, self._sets.censoring
        time = steps.time[steps[stratum]]
        rates = self._rates[steps[stratum]]
        g_before = censoring.survival[censoring.steps.before(group, time)]
        step = latest(time, grid)
        return np.cumsum(rates)[step], np.cumsum(rates * g_before)[step]

    def _censoring_part(
        self, rows: CensoringRows, is_own: Mask, b: Floats, grid: Floats
    ) -> _CensoringPart:
        """The integral of ``q(u, t) = C(u) (b(t) - b(u))`` over each row's censoring martingale.

        `C`, the risk over `G` of the rows retained by `u`, and `b` are constant between the edges.
        """
        exits, interval = rows.exits, rows.exits.interval
        retained_risk = np.zeros(len(rows.edges))
        if not self._interpolates:
            entering = np.where(is_own, self._risk_over_g[exits.position], 0.0)
            retained_risk = np.cumsum(totals(interval, entering, len(rows.edges)))
        retained_risk_b = retained_risk * b[latest(grid, rows.edges)]

        # The integrals of C and of C b over the compensator, up to each edge.
        widths = np.diff(rows.compensator)
        k1 = np.append(0, np.cumsum(retained_risk[:-1] * widths))
        k2 = np.append(0, np.cumsum(retained_risk_b[:-1] * widths))
        edge = latest(rows.edges, grid)
        return _CensoringPart(
            c=k1[edge] * b - k2[edge],
            constant=exits.weight * k2[interval] - exits.increment * retained_risk_b[interval],
            slope=exits.increment * retained_risk[interval] - exits.weight * k1[interval],
        )


def _occurring(one: Codes, other: Codes) -> sparse.csr_matrix:
    """A matrix that is positive at the pairs of two codes that occur."""
    return sparse.csr_matrix((np.ones(len(one)), (one, other)))


def _nonzero_columns(matrix: sparse.csr_matrix, row: int) -> list[int]:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]].tolist()
