"""The step baseline and its sampling error.

The baseline is kept as its log, at the covariates `centre`. The coefficients' error is ``root @ z``
for a standard normal `z`. The log baseline's error is ``slopes.T @ z``, through the coefficients,
plus the error that it would have at fixed coefficients. That second part has the covariance `cross`
with `z`, and `covariance` between strata at one time. Nothing here needs a covariance between
different times.

`Sweep` finds that covariance at all times at once. A row's influence on ``A(t) / P(t)`` combines
curves that all rows share: ``a(t)`` and ``c(t)`` before the row's exit, and 1 and ``b(t)`` after.
A stretch with fixed coefficients is a *spell*. The sum of the rows' products then needs only
running sums of products of the coefficients, and never a matrix of rows by times.

Rows of other strata reach a baseline only through the censoring curve. Those that exit between the
same two of the stratum's own times have influences that are linear in just two numbers, `weight`
and `increment`. So if they are independent, two made-up rows with the same sums of squares and
products can stand in for them all, and a stratum costs only its own rows.

The symbols are those of docs/fine-gray-methods.md, from "The baseline's variance" on.
"""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sm_excess.estimation.covariance import Units
from sm_excess.estimation.fit import BaselineFit
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.messages import listing, warn
from sm_excess.models.fine_gray.equations import Equations, Estimator
from sm_excess.numerics.arrays import (
    Codes,
    Floats,
    Mask,
    combine,
    inner,
    over_rows,
    quietly,
    quotient,
)
from sm_excess.numerics.quadratic_forms import principal_axes
from sm_excess.numerics.steps import (
    ORIGIN,
    Runs,
    Timeline,
    distinct,
    latest,
    members,
    snapped,
    totals,
)
from sm_excess.storage.records import record

_NO_STRATUM = -1

# Where the censoring part is interpolated, each knot costs a pass over the rows. The number of
# knots is the budget divided by the rows, but at least the fewest.
_FEWEST_KNOTS = 64
_KNOT_BUDGET = 4_000_000
# Which of the curves (a, c, 1, b) a spell combines.
_BEFORE_EXIT = slice(0, 2)
_AFTER_EXIT = slice(2, 4)

# Variances below this share of the largest are those of directions that no unit moves.
_NULL = 1e-13


class Spells(NamedTuple):
    """One spell of each row, from the time at position `start` up to that at `stop`.

    During it, the row's function is its column of `coefficients` times the shared curves in the
    slice `curves`.
    """

    start: Codes
    stop: Codes
    coefficients: Floats
    curves: slice


class RowFunctions(NamedTuple):
    """A function of time for each of the `rows`, as `spells` that together cover all the times.

    `curves` is (curves, times). The coefficients of those before an exit only shrink with time.
    """

    rows: Codes
    curves: Floats
    spells: list[Spells]


def sum_of_products(left: RowFunctions, right: RowFunctions, clusters: Codes | None) -> Floats:
    """At each time, the sum over the independent units of the product of two functions.

    Without `clusters`, the two must have the same rows and spells.
    """
    if clusters is None:
        pairs = list(zip(left.spells, right.spells, strict=True))
    else:
        pairs = [_cluster_spells(left, right, clusters)]
    count, size = left.curves.shape
    product = np.zeros(size)
    for one, other in pairs:
        for j, left_coefficient in zip(range(count)[one.curves], one.coefficients, strict=True):
            for k, coefficient in zip(range(count)[other.curves], other.coefficients, strict=True):
                changes = _changes(one.start, one.stop, left_coefficient * coefficient, size + 1)
                if min(j, k) < _BEFORE_EXIT.stop:
                    # Backwards, or the rounding error of a huge early term would outlast it.
                    sums = -np.cumsum(changes[:0:-1])[::-1]
                else:
                    sums = np.cumsum(changes[:size])
                product += sums * left.curves[j] * right.curves[k]
    return product


def _cluster_spells(
    left: RowFunctions, right: RowFunctions, clusters: Codes
) -> tuple[Spells, Spells]:
    """Each cluster's two summed functions, in spells that end whenever one of its rows' does."""
    size = left.curves.shape[1]
    sides = [left] if left is right else [left, right]
    bounds = [_spell_bounds(side, clusters) for side in sides]
    keys = distinct(np.concatenate([bound for of_side in bounds for bound in of_side]))
    cluster, start = np.divmod(keys, size + 1)
    lengths = np.bincount(cluster)
    runs = Runs(lengths[lengths > 0])
    stop = np.roll(start, -1)
    stop[runs.stops - 1] = size

    summed = []
    for side, of_side in zip(sides, bounds, strict=True):
        at = [np.searchsorted(keys, bound) for bound in of_side]
        changes = np.zeros((len(side.curves), len(keys)))
        for j, spells in enumerate(side.spells):
            for change, values in zip(changes[spells.curves], spells.coefficients, strict=True):
                change += _changes(at[j], at[j + 1], values, len(keys))
        coefficients = np.array([runs.cumsum(change) for change in changes])
        summed.append(Spells(start, stop, coefficients, slice(None)))
    return summed[0], summed[-1]


def _spell_bounds(functions: RowFunctions, clusters: Codes) -> list[Codes]:
    """Where each spell starts and the last one stops, as keys that sort by cluster, then time."""
    size = functions.curves.shape[1]
    base = clusters[functions.rows] * (size + 1)
    return [*(base + spells.start for spells in functions.spells), base + size]


def _changes(start: Codes, stop: Codes, values: Floats, size: int) -> Floats:
    """The steps of a running sum in which each value counts from its `start` up to its `stop`."""
    return totals(start, values, size) - totals(stop, values, size)


class Exits(NamedTuple):
    """Real rows or stand-ins, with what their censoring part depends on."""

    #: Each row's position in the risk sets, and its stratum. A stand-in has no stratum.
    position: Codes
    stratum: Codes
    #: The last of the `edges` at or before the row's exit.
    interval: Codes
    #: What turns the row's influence into its unit's. `weight` and `increment` include it.
    unit_factor: Floats
    weight: Floats
    #: `m`: the weight times the integral of ``1 / pi`` over the row's censoring martingale, from
    #: the start of its interval on.
    increment: Floats


def _products(weight: Floats, increment: Floats) -> list[Floats]:
    return [weight * weight, weight * increment, increment * increment]


def _stand_ins(moments: Floats) -> Exits:
    """Two rows for each interval: the columns of the Cholesky factor of its moments."""
    weight = np.sqrt(np.maximum(moments[0], 0))
    first_increment = quotient(moments[1], weight)
    second_increment = np.sqrt(np.maximum(moments[2] - first_increment**2, 0))
    count = len(weight)
    return Exits(
        position=np.zeros(2 * count, dtype=np.intp),
        stratum=np.full(2 * count, _NO_STRATUM),
        interval=np.tile(np.arange(count), 2),
        unit_factor=np.zeros(2 * count),
        weight=np.append(weight, np.zeros(count)),
        increment=np.append(first_increment, second_increment),
    )


class Sweep:
    """Covariances of the strata's log baselines, at fixed coefficients."""

    def __init__(self, equations: Equations, units: Units) -> None:
        self._equations, self._units = equations, units
        self._sets = sets = equations.sets
        self._time = sets.sorted(sets.rows.time)
        self._admin_time = sets.sorted(sets.rows.admin_time, np.inf)
        self._passed: dict[tuple[int, int], Floats] = {}

        ones = np.ones(len(sets.rows))
        self._unit_factor = units.gather(ones) if units.clusters is None else ones
        self._compensator = sets.censoring.compensator()
        self._martingale = sets.censoring.integrals(1.0)
        self._rows_of_group = members(sets.censoring.group)
        self._rows_of_stratum = members(sets.stratum)
        self._running_moments: dict[int, tuple[Floats, Floats]] = {}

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
        self._interpolates = sets.has_leavers and self._compensator.any()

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
            found = self._exits({one, other}, group, grid)
            left = right = self._influences(one, group, grid, *found)
            if partner != group:
                found = self._exits({other}, partner, grid)
            if partner != group or one != other:
                right = self._influences(other, partner, grid, *found)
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

    def _exits(self, strata: set[int], group: int, grid: Floats) -> tuple[Exits, Floats, Floats]:
        """The rows of a `group` for the baselines of `strata`, whose steps are among the `grid`.

        Also the edges of the intervals that they exit in, and `V` just before each edge.
        """
        sets, everyone = self._sets, self._rows_of_group[group]
        # Look for the strata's rows in the group among whichever has fewer.
        in_strata = [self._rows_of_stratum[stratum] for stratum in sorted(strata)]
        own = everyone if len(everyone) <= sum(map(len, in_strata)) else np.concatenate(in_strata)
        own = own[np.isin(sets.stratum[own], list(strata)) & (sets.censoring.group[own] == group)]
        edges = distinct(np.append(grid, self._time[own]))
        compensator = self._compensator[sets.censoring.steps.before(group, edges)]

        # Rows of one cluster are not independent, so nothing can stand in for them.
        rows = own if self._units.clusters is None else everyone
        interval, unit_factor = latest(edges, self._time[rows]), self._unit_factor[rows]
        weight = sets.weight[rows] * unit_factor
        # Up to its interval a row is simply at risk, and its martingale's integral is -V.
        increment = unit_factor * self._martingale[rows] + weight * compensator[interval]
        exits = Exits(rows, sets.stratum[rows], interval, unit_factor, weight, increment)
        if len(rows) < len(everyone):
            moments = self._moments(group, edges, compensator)
            moments -= [totals(interval, own, len(edges)) for own in _products(weight, increment)]
            exits = Exits._make(map(np.append, exits, _stand_ins(moments)))
        return exits, edges, compensator

    def _moments(self, group: int, edges: Floats, compensator: Floats) -> Floats:
        """The `_products` of `weight` and `increment`, summed over all of each interval's rows."""
        if group not in self._running_moments:
            rows = self._rows_of_group[group]
            terms = self._unit_factor[rows] * [self._sets.weight[rows], self._martingale[rows]]
            running = np.cumsum(_products(*terms), axis=1)
            self._running_moments[group] = self._time[rows], np.pad(running, [(0, 0), (1, 0)])
        time, running = self._running_moments[group]
        bounds = np.append(np.searchsorted(time, edges), len(time))
        zeroth, first, second = np.diff(running[:, bounds])
        # These are moments of the whole martingale. Move them by V, as in `_exits`.
        moved_first = first + compensator * zeroth
        moved_second = second + compensator * (first + moved_first)
        return np.array([zeroth, moved_first, moved_second])

    def _influences(
        self,
        stratum: int,
        group: int,
        grid: Floats,
        exits: Exits,
        edges: Floats,
        compensator: Floats,
    ) -> RowFunctions:
        """The influence of one censoring stratum's rows on one stratum's ``A / P``."""
        a, b = self._exposures(stratum, group, grid)
        # Only the stratum's own rows have a martingale part.
        is_own = exits.stratum == stratum
        own_factor = np.where(is_own, exits.unit_factor, 0.0)
        event_term = self._event_term[exits.position] * own_factor
        risk = self._equations.risk[exits.position] * own_factor
        risk_over_g = self._risk_over_g[exits.position] * own_factor
        entering = np.where(is_own & (not self._interpolates), self._risk_over_g[exits.position], 0)
        c, constant, slope = _censoring_part(exits, edges, compensator, entering, b, grid)

        at_exit = latest(grid, edges)[exits.interval]
        constant += event_term - risk * a[at_exit] + risk_over_g * b[at_exit]
        slope -= risk_over_g

        start = np.zeros_like(at_exit)
        at_admin = end = np.full_like(at_exit, len(grid))
        if has_admin_time := self._sets.rows.admin_time is not None:
            at_admin = np.maximum(latest(grid, self._admin_time[exits.position]), at_exit)
        spells = [
            Spells(start, at_exit, np.array([-risk, -exits.weight]), _BEFORE_EXIT),
            Spells(at_exit, at_admin, np.array([constant, slope]), _AFTER_EXIT),
        ]
        if has_admin_time:
            # Once a row is no longer retained, its martingale part stays at the value it reached.
            frozen = [constant - risk_over_g * b[at_admin], slope + risk_over_g]
            spells.append(Spells(at_admin, end, np.array(frozen), _AFTER_EXIT))
        curves = np.array([a, c, np.ones(len(grid)), b])
        return RowFunctions(exits.position, curves, spells)

    def _exposures(self, stratum: int, group: int, grid: Floats) -> tuple[Floats, Floats]:
        """``a(t)`` and ``b(t)``: the running sums of ``da``, and of ``G(t-) da``."""
        steps, censoring = self._sets.steps, self._sets.censoring
        time = steps.time[steps[stratum]]
        rates = self._rates[steps[stratum]]
        g_before = censoring.survival[censoring.steps.before(group, time)]
        step = latest(time, grid)
        return np.cumsum(rates)[step], np.cumsum(rates * g_before)[step]


def _censoring_part(
    exits: Exits, edges: Floats, compensator: Floats, entering: Floats, b: Floats, grid: Floats
) -> tuple[Floats, Floats, Floats]:
    """The integral of ``q(u, t) = C(u) (b(t) - b(u))`` over each row's censoring martingale.

    It is ``-weight * c(t)`` before a row's exit, and ``constant + slope * b(t)`` afterwards.
    `C` sums the `entering` risks over `G` up to `u`. It and `b` are constant between the edges.
    """
    interval = exits.interval
    retained_risk = np.cumsum(totals(interval, entering, len(edges)))
    retained_risk_b = retained_risk * b[latest(grid, edges)]

    # The integrals of C and of C b over the compensator, up to each edge.
    widths = np.diff(compensator)
    k1 = np.append(0, np.cumsum(retained_risk[:-1] * widths))
    k2 = np.append(0, np.cumsum(retained_risk_b[:-1] * widths))
    edge = latest(edges, grid)
    constant = exits.weight * k2[interval] - exits.increment * retained_risk_b[interval]
    slope = exits.increment * retained_risk[interval] - exits.weight * k1[interval]
    return k1[edge] * b - k2[edge], constant, slope


def _occurring(one: Codes, other: Codes) -> sparse.csr_matrix:
    """A matrix that is positive at the pairs of two codes that occur."""
    return sparse.csr_matrix((np.ones(len(one)), (one, other)))


def _nonzero_columns(matrix: sparse.csr_matrix, row: int) -> list[int]:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]].tolist()


class Loadings(NamedTuple):
    """How the errors depend on `z`. `root` is (coefficients, z); the other two are (z, steps)."""

    root: Floats
    slopes: Floats
    cross: Floats


class Baseline(ABC):
    """Each stratum's baseline, with all that a prediction needs of its error."""

    #: Each stratum's event times, after an origin.
    steps: Timeline
    #: The log baseline at each step, for a row with the covariates `centre` and no offset.
    log_level: Floats
    centre: Floats
    #: Where each stratum's follow-up stops.
    ends: Floats
    #: Whether the strata are independent at fixed coefficients.
    is_diagonal: bool
    #: The times at which it was saved, if not at all its steps. It is unknown between them.
    kept_times: Floats | None = None
    #: The most strata whose covariances with each other are saved or drawn: each pair has a table.
    most_joint_strata = 20

    @property
    @abstractmethod
    def loadings(self) -> Loadings:
        """How the errors of the coefficients and of the log baseline are related."""

    @abstractmethod
    def _table(self, one: int, other: int) -> Floats:
        """The covariance of two strata at their `_joint_times`, with ``one <= other``."""

    def covariance(self, one: int, other: int, time: Floats) -> Floats:
        """The covariance of two strata's log baselines at each time, at fixed coefficients."""
        if one != other and self.is_diagonal:
            return np.zeros(time.shape)
        table = self._table(min(one, other), max(one, other))
        return table[latest(_joint_times(self.steps, one, other), time)]

    def row_covariances(self, one: Codes, other: Codes, time: Floats) -> Floats:
        """`covariance` for a pair of strata in each row, as (times, rows)."""
        time, one, other = np.broadcast_arrays(time, one, other)
        pairs, codes = np.unique(one[0] * len(self.steps) + other[0], return_inverse=True)
        covariances = np.empty(time.shape)
        for pair, at in zip(pairs.tolist(), members(codes), strict=True):
            first, second = divmod(pair, len(self.steps))
            covariances[:, at] = self.covariance(first, second, time[:, at])
        return covariances

    def variance_of_sum(self, shares: Floats, time: Floats) -> Floats:
        """At fixed coefficients, the variance of a sum of (strata, times) `shares` of ``log A``."""
        used = np.flatnonzero(shares.any(axis=1)).tolist()
        variance = np.zeros(len(time))
        for one in used:
            variance += shares[one] ** 2 * self.covariance(one, one, time)
        if not self.is_diagonal:
            for one, other in combinations(used, 2):
                variance += 2 * shares[one] * shares[other] * self.covariance(one, other, time)
        return variance

    def log_variance_at_zero(self, stratum: int, time: Floats) -> Floats:
        """The whole variance of a stratum's log baseline at covariates 0."""
        root, slopes, cross = self.loadings
        step = self.steps.at(stratum, time)
        through_z = slopes[:, step] - (self.centre @ root)[:, None]
        shared = (through_z * (through_z + 2 * cross[:, step])).sum(axis=0)
        return np.maximum(shared + self.covariance(stratum, stratum, time), 0)

    def log_gradient_at_zero(self, steps: Codes) -> Floats:
        """The derivatives in the coefficients of the log baseline at covariates 0."""
        root, slopes, _ = self.loadings
        return np.linalg.pinv(root.T) @ slopes[:, steps] - self.centre[:, None]

    @cached_property
    def step_times(self) -> Floats:
        """The times at which any stratum's baseline steps."""
        return distinct(self.steps.time)[1:]

    def tied(self, time: Floats, tolerance: float) -> Floats:
        """The times, with those that miss a step by rounding moved onto it."""
        time = snapped(time, self.step_times, tolerance)
        if self.kept_times is not None:
            for unknown in time[(time > 0) & ~np.isin(time, self.kept_times)]:
                raise ValueError(
                    f"These results were saved at the times {listing(self.kept_times.tolist(), 12)}"
                    f" only, and not at {unknown:.10g}. To keep others, save with times=."
                )
        return time

    def is_followed(self, stratum: Codes | int, time: Floats, tolerance: float) -> Mask:
        """Whether each time is within its stratum's follow-up, after which nothing is known."""
        return time <= self.ends[stratum] * (1 + tolerance)

    def warn_past_follow_up(self, stratum: Codes, time: Floats, tolerance: float) -> None:
        """Say why the estimates of these strata are NaN, if some are at these times."""
        stratum, time = np.broadcast_arrays(stratum, time)
        ends = self.ends[stratum[~self.is_followed(stratum, time, tolerance)]]
        if not len(ends):
            return
        has_strata = len(self.steps) > 1
        reason = "beyond the follow-up of their stratum" if has_strata else "beyond the follow-up"
        if self.kept_times is None:
            reason += f", which ends at {ends.min():.4g}"
        elif has_strata:
            reason += ", or their small stratum was withheld"
        warn(f"Some estimates are undefined (NaN): they are {reason}.", UndefinedEstimateWarning)

    @quietly
    def saved_at(self, times: Floats, tolerance: float, is_withheld: Mask) -> SavedBaseline:
        """What predictions need at some times, which are no patient's, in all but some strata."""
        kept = np.union1d(0.0, times)
        own = np.append(ORIGIN, kept[1:])
        tied = self.tied(own, tolerance)
        # A stratum with no events keeps only its origin, by which predictions know it.
        lengths = np.where((self.steps.lengths > 1) & ~is_withheld, len(own), 1)
        at = np.concatenate([self.steps.at(s, tied[:length]) for s, length in enumerate(lengths)])
        strata = range(len(lengths))
        pairs = [(one, one) for one in strata]
        if len(strata) <= self.most_joint_strata and not self.is_diagonal:
            pairs += combinations(strata, 2)
        return SavedBaseline(
            lengths=lengths,
            time=np.concatenate([own[:length] for length in lengths]),
            ends=np.where(is_withheld, 0.0, kept[latest(kept, self.ends * (1 + tolerance))]),
            centre=self.centre,
            log_level=self.log_level[at],
            root=self.loadings.root,
            slopes=self.loadings.slopes[:, at],
            cross=self.loadings.cross[:, at],
            is_diagonal=bool(self.is_diagonal),
            covariances={
                (a, b): self.covariance(a, b, tied[: max(lengths[a], lengths[b])])
                * ~(is_withheld[a] | is_withheld[b])
                for a, b in pairs
            },
            kept_times=kept,
        )


def _joint_times(steps: Timeline, one: int, other: int) -> Floats:
    """The times at which either of two strata steps, after the origin."""
    if one == other:
        return steps.time[steps[one]]
    return distinct(np.append(steps.time[steps[one]], steps.time[steps[other]]))


@record("step_baseline")
@dataclass(frozen=True)
class SavedBaseline(Baseline, BaselineFit):
    """The baseline of results without their rows, with `covariances` for each pair of strata.

    It steps at the `kept_times`, and is known only there. Without them, as in older files, it steps
    at the events.
    """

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
    kept_times: Floats | None = None

    @cached_property
    def steps(self) -> Timeline:  # type: ignore[override]
        return Timeline(self.lengths, self.time)

    @property
    def loadings(self) -> Loadings:
        return Loadings(self.root, self.slopes, self.cross)

    def _table(self, one: int, other: int) -> Floats:
        if (one, other) not in self.covariances:
            raise ValueError(
                f"With more than {self.most_joint_strata} strata, the standard error of an average "
                "or contrast across strata needs the fitted rows, which remove_data() has removed. "
                "predict() still gives the estimate."
            )
        return self.covariances[one, other]


class FittedBaseline(Baseline):
    """The baseline of results that have their rows.

    Its errors are worked out when first asked for, so that a fit does not pay for them. They are
    summed within `clusters`, and variances are multiplied by the small-sample `correction`.
    `jackknife` gives the clusters' influences on the coefficients, in place of the rows' sums.
    """

    @quietly
    def __init__(
        self,
        estimator: Estimator,
        params: Floats,
        clusters: Codes | None,
        correction: float,
        jackknife: Callable[[Codes], Floats] | None = None,
    ) -> None:
        sets = estimator.sets
        self.estimator, self.correction = estimator, correction
        self._params, self._clusters, self._jackknife = params, clusters, jackknife
        #: The independent units of the rows, in order of time.
        self.units = Units(clusters, None, estimator.rows.freq_weights).in_order(sets.order)
        self.point = estimator.whitening.to_working @ params
        self.equations = estimator.at(self.point)
        del self.equations.design  # as large as the data, and the baseline does not read it

        self.steps = sets.steps
        self.centre = estimator.centre
        # The equations' baseline is that of each stratum's own mean row.
        mean_predictors = params @ estimator.shifts + estimator.offset_means
        self.log_level = np.log(self.equations.baseline)
        self.log_level -= mean_predictors.repeat(self.steps.lengths)
        self.log_level[self.steps.starts] = -np.inf
        self.ends = np.zeros(len(self.steps))
        np.maximum.at(self.ends, sets.stratum, sets.sorted(sets.rows.time))

        self._tables: dict[tuple[int, int], Floats] = {}
        # Blocks of predictions run in threads, which must not each repeat the work.
        self._lock = threading.RLock()

    @cached_property
    def with_known_censoring(self) -> FittedBaseline:
        """The same baseline, whose influences and errors have no censoring part."""
        estimator = self.estimator.on(self.estimator.sets.with_known_censoring())
        return FittedBaseline(estimator, self._params, self._clusters, self.correction)

    @property
    def loadings(self) -> Loadings:
        with self._lock:
            return self._loadings

    @property
    def is_diagonal(self) -> bool:  # type: ignore[override]
        return self._sweep.is_diagonal

    def to_rows(self, values: Floats) -> Floats:
        """From a value for each unit, one for each row: the transpose of ``units.gather``."""
        clusters = self.units.clusters
        return self.units.gather(values) if clusters is None else values[clusters]

    def covariance(self, one: int, other: int, time: Floats) -> Floats:
        times = distinct(time.ravel())
        # For a few times, a pass over the rows for each is cheaper than the sweep for all.
        with self._lock:
            if len(times) >= self._sweep.cost(one, other):
                return super().covariance(one, other, time)
            exact = self._sweep.by_passes(self.steps.at(one, times), self.steps.at(other, times))
        return self.correction * exact[latest(times, time)]

    def variance_of_sum(self, shares: Floats, time: Floats) -> Floats:
        if shares.any(axis=1).sum() <= 1:
            return super().variance_of_sum(shares, time)
        # One pass for each time costs the same however many strata there are.
        steps = self.steps.at(np.arange(len(self.steps)), time[:, None])
        variance = np.empty(len(time))
        for j in range(len(time)):
            terms = self.units.gather(self._sweep.influence(steps[j], shares[:, j]))
            variance[j] = np.square(terms).sum()
        return self.correction * variance

    def influence(self, steps: Codes) -> Floats:
        """Each row's influence on the log baseline at covariates 0, as (steps, rows)."""
        estimator = self.estimator
        slopes = self._slopes(np.eye(len(self.point)))[:, steps]
        slopes -= (self.centre @ estimator.whitening.to_public)[:, None]
        influence = slopes.T @ estimator.influence(self.point)
        for values, step in zip(influence, steps, strict=True):
            values += self._sweep.influence(np.array([step]))
        return estimator.sets.unsort(influence)

    def coefficient_influence(self) -> Floats:
        """Each row's influence on the coefficients, as (coefficients, rows)."""
        working = self.estimator.sets.unsort(self.estimator.influence(self.point))
        return self.estimator.whitening.to_public @ working

    @cached_property
    def _sweep(self) -> Sweep:
        return Sweep(self.equations, self.units)

    @cached_property
    @quietly
    def _loadings(self) -> Loadings:
        if self._jackknife is None or self._clusters is None:
            terms = self.units.gather(self.estimator.influence(self.point))
        else:
            terms = self.estimator.whitening.to_working @ self._jackknife(self._clusters)
        covariance = inner(terms, terms)
        if not np.isfinite(covariance).all():
            raise ValueError("The risks overflow at these estimates, so they have no errors.")
        directions, spreads = principal_axes(covariance)
        variances = spreads**2
        factor = np.sqrt(self.correction)

        # A sum over the units of the baseline's influence times a number for each unit is the
        # baseline's change when their log weights move by those numbers: here, by their `z`.
        cross = np.zeros((len(terms), self.steps.size))
        no_shift = np.zeros(len(self.estimator.rows))
        for j in np.flatnonzero(variances > _NULL * variances.max(initial=0)):
            reweighting = self.to_rows(combine(directions[:, j] / spreads[j], terms))
            cross[j] = factor * self._log_change(reweighting, no_shift)
        del terms  # as large as the design, which `_slopes` builds next
        root = factor * directions * spreads
        return Loadings(self.estimator.whitening.to_public @ root, self._slopes(root), cross)

    def _slopes(self, moves: Floats) -> Floats:
        """The log baseline's change for each column of `moves` in the working coefficients."""
        estimator = self.estimator
        design = estimator.design()
        no_reweighting = np.zeros(len(estimator.rows))
        mean_predictors = (estimator.whitening.to_public @ moves).T @ estimator.shifts
        slopes = -mean_predictors.repeat(self.steps.lengths, axis=1)
        for slope, move in zip(slopes, moves.T, strict=True):
            slope += self._log_change(no_reweighting, combine(move, design))
        return slopes

    def _log_change(self, reweighting: Floats, shift: Floats) -> Floats:
        change = self.equations.baseline_change(reweighting, shift)
        return quotient(change, self.equations.baseline)

    def _table(self, one: int, other: int) -> Floats:
        with self._lock:
            if (one, other) not in self._tables:
                table = self._sweep.covariance(one, other, _joint_times(self.steps, one, other))
                self._tables[one, other] = self.correction * table
            return self._tables[one, other]
