"""The estimating equations of `FineGray` and `LogitCIF`, on their weighted risk sets.

At an event time `t` of its stratum, a row has the weight ``Y(t) = 1`` while it is observed. After a
competing event at `T` it is *retained*, with ``Y(t) = G(t-) / G(T-)``, until its administrative
censoring time. `Y` is a matrix of rows by event times that is never built: `RiskSets` multiplies
by it, by its transpose and by its derivative, with cumulative sums.

With the risks ``R = w exp(x'beta)`` and their sums `S0` over the weighted risk sets, the baseline
`A` jumps by ``sum(e) / S0`` at each event time, and the coefficients solve ``sum e (x - E) = 0``
over the events, where `E` is the risk set's mean. The event weight `e` is `w` under proportional
hazards, and ``w + R A(t-)`` under proportional odds. A row's influence is the derivative in the log
of its weight `w`, through the censoring curve too.

The symbols are those of docs/fine-gray-methods.md, up to the section "Influence".
"""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Sequence
from functools import cache, cached_property, reduce

import numpy as np
from scipy import special

from sm_excess.data.rows import Rows
from sm_excess.estimation.likelihood import Likelihood
from sm_excess.estimation.search import Search
from sm_excess.numerics.arrays import (
    Array,
    Codes,
    Floats,
    Mask,
    combine,
    gram,
    inner,
    over_rows,
    quietly,
    quotient,
    row_blocks,
    transform,
)
from sm_excess.numerics.newton import Curvature, Evaluation
from sm_excess.numerics.steps import ORIGIN, Runs, Timeline, distinct, totals
from sm_excess.numerics.whitening import CollinearError, DesignSums, Whitening, refuse_collinear

# A singular value of the Jacobian below this share of the largest is rounding.
_SINGULAR = 1e-13

# A spread below this share of a column's size is rounding.
_ROUNDING = 1e-13
# Working coefficients this close are the same, as they are to Newton's method.
_SAME_POINT = 1e-7
# From so many rows on, a start is found without the Hessian, in at most so many steps.
_MANY_ROWS, _CHEAP_STEPS = 5000, 10


class Censoring:
    """The curve `G` of each censoring stratum, from rows in order of time.

    `group` is each row's censoring stratum. An event that is tied with a censoring is at risk of
    it. As in Fine and Gray (1999), ``log G`` varies as minus the Nelson-Aalen estimate does.
    """

    def __init__(self, group: Codes, time: Floats, is_censored: Mask, weight: Floats) -> None:
        self.group, self._weight = group, weight
        #: The censoring times `u` of each group.
        self.steps = Timeline.of(group[is_censored], time[is_censored], int(group.max()) + 1)
        # Each row's last step at risk, in a second copy of the steps if it is censored there.
        self._exit = self.steps.at(group, time) + self.steps.size * is_censored
        at_risk, censored = self._at_risk_and_censored(weight)
        #: ``1 / pi(u)``: how far a censored row of weight 1 lowers ``log G`` from `u` on.
        self.inverse_at_risk = quotient(1.0, at_risk)
        self.hazard = censored * self.inverse_at_risk
        has_survivors = self.hazard < 1
        logs = np.log1p(-self.hazard, out=np.zeros(self.steps.size), where=has_survivors)
        #: ``G(u)``.
        self.survival = np.where(has_survivors, np.exp(self.steps.cumsum(logs)), 0.0)

    def compensator(self) -> Floats:
        """``V(u)``: how far a row of weight 1 raises ``log G`` by being at risk up to each step."""
        return self.steps.cumsum(self.hazard * self.inverse_at_risk)

    def log_change(self, reweighting: Floats) -> Floats:
        """The change in ``log G`` at each step when the log weights move by `reweighting`."""
        at_risk, censored = self._at_risk_and_censored(self._weight * reweighting)
        return self.steps.cumsum(self.inverse_at_risk * (self.hazard * at_risk - censored))

    def integrals(self, q: Floats | float) -> Floats:
        """Each row's weight times the integral of ``q / pi`` over its censoring martingale."""
        values = q * self.inverse_at_risk
        while_at_risk = self.steps.cumsum(-self.hazard * values)
        integrals = np.append(while_at_risk, while_at_risk + values)[self._exit]
        integrals *= self._weight
        return integrals

    def _at_risk_and_censored(self, values: Floats) -> tuple[Floats, Floats]:
        others, censored = totals(self._exit, values, 2 * self.steps.size).reshape(2, -1)
        return self.steps.tails(others + censored), censored


class RiskSets:
    """The risk sets of some rows. Every per-row array here is in their `order` of time.

    A *step* is an event time of a stratum, or that stratum's origin, at which nothing happens.
    A *cell* is a stratum within a censoring stratum, and a *piece* is a stretch of steps over which
    neither a cell's `G` nor its retained rows change. Following each cell through its own pieces,
    and not through every event time, makes many censoring strata cheap.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.order = np.argsort(rows.time)
        time = self.sorted(rows.time)
        self.stratum = self.sorted(rows.stratum, 0)
        self.weight = self.sorted(rows.combined_weights, 1.0)
        #: The mean weight, to which the tolerances of a search are scaled.
        self.scale = float(self.weight.mean())
        #: The positions of the rows with the event of interest.
        self.events = np.flatnonzero(self.sorted(rows.event))
        self.steps = Timeline.of(
            self.stratum[self.events], time[self.events], int(self.stratum.max()) + 1
        )
        #: Each row's last step under observation.
        self.step = self.steps.at(self.stratum, time)
        self._event_step = self.step[self.events]

        is_censored = self.sorted(rows.censored)
        # With no censoring `G` is 1 in any grouping, and this one keeps the strata independent.
        group = self.sorted(rows.censoring_stratum, 0) if is_censored.any() else self.stratum
        self.censoring = Censoring(group, time, is_censored, self.weight)

        competing = np.flatnonzero(self.sorted(rows.competing))
        admin_time = self.sorted(rows.admin_time, np.inf)[competing]
        last_step = self.steps.at(self.stratum[competing], admin_time)
        is_retained = last_step > self.step[competing]
        #: The positions of the rows that are in some risk set after their competing event.
        self.retained = retained = competing[is_retained]
        self._step_of_g = self.censoring.steps.before(group[retained], time[retained])
        #: ``1 / G(T-)`` for the retained rows.
        self.inverse_g = 1 / self.censoring.survival[self._step_of_g]
        self._cut_into_pieces(self.step[retained] + 1, last_step[is_retained] + 1)

    def _cut_into_pieces(self, start: Codes, stop: Codes) -> None:
        """Find the pieces, given that each retained row is so from a step up to another."""
        steps, censoring, stratum = self.steps, self.censoring, self.stratum[self.retained]
        codes = stratum * len(censoring.steps) + censoring.group[self.retained]
        cells = distinct(codes)
        base = np.searchsorted(cells, codes) * steps.size
        cell_stratum, cell_group = np.divmod(cells, len(censoring.steps))
        leaving = np.flatnonzero(stop < steps.stops[stratum])
        #: Whether any retained row is administratively censored before the last event.
        self.has_leavers = len(leaving) > 0

        # A piece starts where a row enters or has left, and where G has fallen. Its key,
        # cell * steps.size + step, orders the pieces by cell and then by time.
        changes = np.append(base + start, (base + stop)[leaving])
        falls = _keys_after_censoring(steps, censoring.steps, cell_stratum, cell_group)
        keys = distinct(np.append(changes, falls))
        cell, first = np.divmod(keys, steps.size)
        self._cells = Runs(np.bincount(cell))
        last = np.roll(first, -1) - 1
        last[self._cells.stops - 1] = steps.stops[cell_stratum] - 1
        # The step of the censoring curve that gives each piece its G(t-).
        self._piece_step = censoring.steps.before(cell_group[cell], steps.time[first])

        self._piece_g = censoring.survival[self._piece_step]
        self._before_first, self._last = first - 1, last

        # Where a row enters or has left: the piece, the row, and plus or minus its 1 / G(T-).
        self._change_piece = np.searchsorted(keys, changes)
        self._change_row = np.append(self.retained, self.retained[leaving])
        self._change_factor = np.append(self.inverse_g, -self.inverse_g[leaving])

    def with_known_censoring(self) -> RiskSets:
        """The same risk sets, in which no row has any influence through `G`."""
        known = copy.copy(self)
        known.censoring = copy.copy(self.censoring)
        known.censoring.inverse_at_risk = np.zeros(self.censoring.steps.size)
        return known

    def sorted(self, values: Array | None, default: float = 0) -> Array:
        """Per-row values in order of time; the `default` for every row if there are none."""
        return np.broadcast_to(default, len(self.order)) if values is None else values[self.order]

    def unsort(self, array: Array) -> Array:
        """Put the last axis of an array from the order of time into that of the data, in place."""
        for values in np.atleast_2d(array):
            values[self.order] = values.copy()
        return array

    def at_events(self, values: Floats) -> Floats:
        """From a value for each step, one for each event."""
        return values[self._event_step]

    def sum_events(self, values: Floats) -> Floats:
        """From a value for each event, their sum at each step."""
        return self.steps.totals(self._event_step, values)

    def sum_at_risk(self, values: Floats) -> Floats:
        """At each step, the sum over the rows of their value times `Y`."""
        return self._at_steps(values, self.sum_retained(values))

    def sum_at_risk_change(self, values: Floats, relative: Floats, log_g_change: Floats) -> Floats:
        """The change in `sum_at_risk` when the values change by `relative` shares, and `G` too."""
        changes = values * relative
        over_g = changes.copy()
        over_g[self.retained] -= values[self.retained] * log_g_change[self._step_of_g]
        through_g = self.sum_retained(values) * log_g_change[self._piece_step]
        return self._at_steps(changes, self.sum_retained(over_g) + through_g)

    def sum_retained(self, values: Floats) -> Floats:
        """In each piece, the sum over its retained rows of their value over ``G(T-)``."""
        changes = values[self._change_row] * self._change_factor
        return self._cells.cumsum(totals(self._change_piece, changes, len(self._last)))

    def exposure(self, rates: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's sum over the steps of a rate times `Y`, and the part while it is retained.

        Also each piece's sum of the rate times ``G(t-)``.
        """
        cumulative = self.steps.cumsum(rates)
        of_pieces = self._piece_g * (cumulative[self._last] - cumulative[self._before_first])
        changes = self._cells.tails(of_pieces)[self._change_piece] * self._change_factor
        retained = totals(self._change_row, changes, len(self.order))
        exposure = cumulative[self.step]
        exposure += retained
        return exposure, retained, of_pieces

    def censoring_influence(self, by_row: Floats, by_piece: Floats) -> Floats:
        """Each row's influence through `G` on ``rates @ sum_at_risk(values)``.

        It takes the retained rows' share of that sum, once split by row and once by piece.
        """
        # G(t-) is in the numerator of a retained row's weight, and G(T-) in the denominator.
        steps = self.censoring.steps
        log_gradient = steps.totals(self._piece_step, by_piece)
        log_gradient -= steps.totals(self._step_of_g, by_row[self.retained])
        return self.censoring.integrals(-steps.tails(log_gradient))

    def _at_steps(self, of_rows: Floats, of_pieces: Floats) -> Floats:
        """Sum back from the end: a row counts from its last step, a piece only over its own."""
        steps, retained = self.steps, self._piece_g * of_pieces
        changes = steps.totals(self.step, of_rows) + steps.totals(self._last, retained)
        return steps.tails(changes - steps.totals(self._before_first, retained))


def _keys_after_censoring(
    steps: Timeline, censoring_steps: Timeline, stratum: Codes, group: Codes
) -> Codes:
    """Keys that include, for each cell, the first step after each of its censoring times.

    A cell with fewer event times than censoring times simply takes every event time.
    """
    has_few_steps = steps.lengths[stratum] <= censoring_steps.lengths[group]
    cells = np.flatnonzero(has_few_steps)
    owner, step = steps.positions(stratum[cells])
    every_step = (cells[owner] * steps.size + step)[steps.time[step] != ORIGIN]

    cells = np.flatnonzero(~has_few_steps)
    owner, censoring_step = censoring_steps.positions(group[cells])
    cell = cells[owner]
    following = steps.at(stratum[cell], censoring_steps.time[censoring_step]) + 1
    exists = following < steps.stops[stratum[cell]]
    return np.append(every_step, (cell * steps.size + following)[exists])


class Equations:
    """Fine and Gray's equations at one linear predictor. Per-row arrays are in order of time.

    The `design` is (columns, rows), and a `column` is one covariate of it.
    """

    #: What ``exp`` of a coefficient is.
    ratio = "subdistribution hazard ratio"
    #: `P` at each step: an error in the jump at `s` has grown by ``P(t) / P(s)`` at `t`.
    product_integral: Floats | float = 1.0

    def __init__(self, sets: RiskSets, design: Floats, predictor: Floats) -> None:
        self.sets, self.design = sets, design
        self._event_predictor = predictor[sets.events]
        #: `w` for each event.
        self._case_weight = sets.weight[sets.events]
        #: `R` for each row.
        self.risk = np.exp(predictor)
        self.risk *= sets.weight
        #: `S0` at each step. An origin has no event, and any value but 0 serves there.
        self.s0 = sets.sum_at_risk(self.risk)
        self.s0[sets.steps.starts] = 1.0
        #: `e` for each event.
        self.event_weight = self._event_weights()
        #: ``dA`` at each step.
        self.jump = sets.sum_events(self.event_weight) / self.s0

    @staticmethod
    def incidence(predictor: Array) -> tuple[Array, Array]:
        """The cumulative incidence at the `predictor` ``log A + x'beta``, and its derivative."""
        cumulative = np.exp(predictor)
        return -np.expm1(-cumulative), np.exp(predictor - cumulative)

    def log_likelihoods(self) -> Floats:
        """Each event's term of the pseudo log-likelihood; NaN if there is none."""
        return self.event_weight * (self._event_predictor - self.sets.at_events(np.log(self.s0)))

    def score_and_jacobian(self) -> tuple[Floats, Floats]:
        """The estimating function `U`, and its derivatives `J` in the coefficients."""
        score, expected = self.score_and_expected()
        return score, gram(self.means, self.jump * self.s0) - gram(self.design, expected)

    def bread(self, jacobian: Floats) -> Floats:
        """The inverse of ``-J``, which turns scores into influences."""
        root = Curvature(jacobian, self.sets.scale).inverse_root
        return root @ root.T

    @cached_property
    def baseline(self) -> Floats:
        """`A` at each step."""
        return self.sets.steps.cumsum(self.jump)

    def score_and_expected(self) -> tuple[Floats, Floats]:
        """`U`, and each row's expected events."""
        expected = self.sets.exposure(self.jump)[0]
        expected *= self.risk
        residuals = -expected
        residuals[self.sets.events] += self.event_weight
        return over_rows(self.design, residuals), expected

    @cached_property
    def means(self) -> Floats:
        """`E`, as (columns, steps)."""
        means = np.empty((len(self.design), self.sets.steps.size))
        for column, mean in zip(self.design, means, strict=True):
            np.divide(self.sets.sum_at_risk(self.risk * column), self.s0, out=mean)
        return means

    @property
    def adjusted_means(self) -> Floats:
        """``E - f``: at each step, what a row's covariates are compared with in its score."""
        return self.means

    def into_scores(self) -> Floats:
        """Each row's influence on `U`, ``I(x - E + f)``. It overwrites `design`, to save memory."""
        sets, means = self.sets, self.adjusted_means
        residuals, row_exposure, piece_exposure = self._martingale(np.ones(sets.steps.size))
        piece_risk = sets.sum_retained(self.risk)
        for column, mean in zip(self.design, means, strict=True):
            martingale, row_to_mean, piece_to_mean = self._martingale(mean)
            by_row = self.risk * (column * row_exposure - row_to_mean)
            by_piece = sets.sum_retained(self.risk * column) * piece_exposure
            column *= residuals
            column -= martingale
            column += sets.censoring_influence(by_row, by_piece - piece_risk * piece_to_mean)
        return self.design

    def baseline_influence(self, shares: Floats) -> Floats:
        """Each row's influence on ``shares @ baseline``, at fixed coefficients."""
        sets = self.sets
        martingale, of_rows, of_pieces = self._martingale(self._jump_gradient(shares) / self.s0)
        by_piece = sets.sum_retained(self.risk) * of_pieces
        return martingale + sets.censoring_influence(self.risk * of_rows, by_piece)

    def baseline_change(self, reweighting: Floats, shift: Floats) -> Floats:
        """The change in `A` when log weights move by `reweighting`, and predictors by `shift`."""
        return self._changes(reweighting, shift)[0]

    def score_change(self, reweighting: Floats, shift: Floats) -> Floats:
        """The change in each step's term of `U`, as in `baseline_change`."""
        sets, relative = self.sets, reweighting + shift
        baseline, event_weight, s0, log_g = self._changes(reweighting, shift)
        event_weight += self._through_baseline(baseline)
        terms = self.means * (self.jump * s0 - sets.sum_events(event_weight))
        for column, term in zip(self.design, terms, strict=True):
            term += sets.sum_events(event_weight * column[sets.events])
            term -= self.jump * sets.sum_at_risk_change(self.risk * column, relative, log_g)
        return terms

    def _event_weights(self) -> Floats:
        return self._case_weight

    def _through_baseline(self, baseline: Floats) -> Floats | float:
        """The part of each event's weight that is due to a `baseline`."""
        return 0.0

    def _accumulate(self, errors: Floats) -> Floats:
        """From errors in the jumps at fixed ``A(t-)``, the error in `A`."""
        return self.product_integral * self.sets.steps.cumsum(errors / self.product_integral)

    def _jump_gradient(self, shares: Floats) -> Floats:
        """The derivatives of ``shares @ A`` in the jumps' errors: `_accumulate` transposed."""
        return self.sets.steps.tails(shares * self.product_integral) / self.product_integral

    def _martingale(self, integrand: Floats) -> tuple[Floats, Floats, Floats]:
        """The martingale part of ``I(h)``, and the retained parts of `exposure` to ``-h dA``."""
        integrals, of_rows, of_pieces = self.sets.exposure(-integrand * self.jump)
        integrals *= self.risk
        integrals[self.sets.events] += self.event_weight * self.sets.at_events(integrand)
        return integrals, of_rows, of_pieces

    def _changes(self, reweighting: Floats, shift: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """To first order, the changes in `A`, in `e` at a fixed `A`, in `S0` and in ``log G``."""
        sets = self.sets
        log_g = sets.censoring.log_change(reweighting)
        s0 = sets.sum_at_risk_change(self.risk, reweighting + shift, log_g)
        event_weight = self.event_weight * reweighting[sets.events]
        event_weight += (self.event_weight - self._case_weight) * shift[sets.events]
        jump_errors = (sets.sum_events(event_weight) - self.jump * s0) / self.s0
        return self._accumulate(jump_errors), event_weight, s0, log_g


class OddsEquations(Equations):
    """The equations for proportional odds, in which the baseline feeds back into its jumps."""

    ratio = "odds ratio"

    @staticmethod
    def incidence(predictor: Array) -> tuple[Array, Array]:
        incidence = special.expit(predictor)
        return incidence, incidence * special.expit(-predictor)

    def log_likelihoods(self) -> Floats:
        return np.full(len(self.event_weight), np.nan)

    def score_and_jacobian(self) -> tuple[Floats, Floats]:
        sets, (score, expected) = self.sets, self.score_and_expected()
        # R A(t-): the part of an event's weight that moves with its linear predictor.
        moving = self.event_weight - self._case_weight
        expected[sets.events] -= moving
        # The braces in the first sum of equation (5).
        step_slopes = self.jump * self.s0 * self.means
        for column, slope in zip(self.design, step_slopes, strict=True):
            slope -= sets.sum_events(moving * column[sets.events])
        return score, inner(self.adjusted_means, step_slopes) - gram(self.design, expected)

    @cached_property
    def adjusted_means(self) -> Floats:
        """`f` is how the later events' terms of `U` respond to more event weight at a step."""
        sets, adjusted = self.sets, self.means.copy()
        for column, mean in zip(self.design, adjusted, strict=True):
            deviations = column[sets.events] - sets.at_events(mean)
            per_baseline = sets.sum_events(self.risk[sets.events] * deviations)
            mean -= self._jump_gradient(sets.steps.following(per_baseline)) / self.s0
        return adjusted

    def bread(self, jacobian: Floats) -> Floats:
        left, values, right = np.linalg.svd(-jacobian)
        # An unidentified direction must get a huge variance, not the 0 of a pseudo-inverse.
        least = _SINGULAR * values.max(initial=self.sets.scale)
        return right.T / np.maximum(values, least) @ left.T

    def _event_weights(self) -> Floats:
        """Solve the recursion for `A`, which is linear, and keep its product integral."""
        sets = self.sets
        log_factors = np.log1p(sets.sum_events(self.risk[sets.events]) / self.s0)
        self.product_integral = np.exp(sets.steps.cumsum(log_factors))
        baseline = self._accumulate(sets.sum_events(self._case_weight) / self.s0)
        return self._case_weight + self._through_baseline(baseline)

    def _through_baseline(self, baseline: Floats) -> Floats:
        sets = self.sets
        return self.risk[sets.events] * sets.at_events(sets.steps.previous(baseline))


class Estimator:
    """The `equations` of some rows, at any coefficients. Collinear columns are refused.

    A `point` holds the coefficients of the *working* design: the covariates less their stratum's
    means, made orthonormal. The baselines absorb the means, and ``exp`` of the linear predictor
    stays near 1. That design is built anew for each task, as to keep it would double the memory.
    """

    def __init__(self, rows: Rows, names: Sequence[str], equations: type[Equations]) -> None:
        self.rows, self.equations = rows, equations
        design = rows.designs["main"]
        strata = 1 if rows.stratum is None else int(rows.stratum.max()) + 1
        #: The mean covariates of all the rows.
        self.centre = design.mean(axis=1)
        #: Each stratum's mean covariates less `centre`, as (columns, strata).
        self.shifts = np.zeros((len(design), strata))
        if rows.stratum is not None:
            for j, column in enumerate(design):
                self.shifts[j] = self._means(column - self.centre[j])
        self.offset_means = np.zeros(strata) if rows.offset is None else self._means(rows.offset)
        self.whitening = self._whitening(names)

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets(self.rows)

    def on(self, sets: RiskSets) -> Estimator:
        """The estimator for other risk sets, in the same working coordinates."""
        other = copy.copy(self)
        other.rows, other.sets = sets.rows, sets
        return other

    def design(self) -> Floats:
        """A new working design, as (columns, rows) in order of time."""
        design, sets = self.rows.designs["main"], self.sets
        working = np.empty(design.shape)
        for j, column in enumerate(working):
            # Only a mode that checks no bounds writes straight into `out`.
            design[j].take(sets.order, out=column, mode="wrap")
            column -= self.centre[j]
            if self.rows.stratum is not None:
                column -= self.shifts[j, sets.stratum]
        return transform(self.whitening.to_public.T, working)

    def at(
        self, point: Floats, design: Floats | None = None, kind: type[Equations] | None = None
    ) -> Equations:
        """The equations at a point; by default of the estimator's `kind`, with a new `design`."""
        design = self.design() if design is None else design
        predictor = combine(point, design)
        if self.rows.offset is not None:
            predictor += self.sets.sorted(self.rows.offset) - self.offset_means[self.sets.stratum]
        return (kind or self.equations)(self.sets, design, predictor)

    @quietly
    def influence(self, point: Floats, design: Floats | None = None) -> Floats:
        """Each row's influence on the working coefficients, as (columns, rows) in order of time."""
        equations = self.at(point, design)
        bread = equations.bread(equations.score_and_jacobian()[1])
        return transform(bread, equations.into_scores())

    def shares(self, point: Floats) -> Callable[[Mask], Evaluation]:
        """What chosen rows add to the equations at a point, and to their Jacobian.

        Without a likelihood both are times the bread, as the influences stand for the scores.
        """

        @cache
        def whole() -> tuple[Floats, Floats, Floats]:
            equations = self.at(point)
            score, jacobian = equations.score_and_jacobian()
            if self.equations is Equations:
                return score, jacobian, np.eye(len(point))
            return score, jacobian, equations.bread(jacobian)

        @quietly
        def share(chosen: Mask) -> Evaluation:
            score, jacobian, bread = whole()
            others = self.on(RiskSets(self.rows.take(np.flatnonzero(~chosen))))
            rest, slopes = others.at(point).score_and_jacobian()
            return Evaluation(np.nan, bread @ (score - rest), bread @ (jacobian - slopes))

        return share

    def _means(self, values: Floats) -> Floats:
        """The mean in each stratum; 0 in one that a resample has left empty."""
        return np.bincount(self.rows.strata, values) / np.bincount(self.rows.strata).clip(1)

    def _whitening(self, names: Sequence[str]) -> Whitening:
        """From the QR decomposition of the design, by blocks so that it is never copied whole."""
        design, stratum = self.rows.designs["main"], self.rows.stratum

        def sums_of(block: slice) -> DesignSums:
            # A column of ones does the centring. Each column so keeps its size, by which its
            # rounding error is judged.
            columns = np.ones((1 + len(design), block.stop - block.start))
            columns[1:] = design[:, block]
            if stratum is not None:
                columns[1:] -= self.shifts[:, stratum[block]]
            return DesignSums.of(columns)

        sums = reduce(operator.add, map(sums_of, row_blocks(len(self.rows))))
        triangle, spread = sums.triangle / np.sqrt(sums.count), sums.high - sums.low
        sizes = sums.sizes[1:] + abs(self.shifts).max(axis=1)

        within = "" if stratum is None else " within each stratum"
        for name, size, of_column in zip(names, sizes, spread[1:], strict=True):
            if of_column <= _ROUNDING * size:
                raise CollinearError(
                    f"The column {name!r} is constant{within}, so it is collinear with the "
                    "baseline. Remove its term."
                )
        refuse_collinear(triangle, spread, ["the strata" if within else "the baseline", *names])
        return Whitening(np.linalg.inv(triangle)[1:, 1:], triangle[1:, 1:], spread[1:])


class PseudoLikelihood(Likelihood):
    """Fine and Gray's pseudo log-likelihood of an estimator's rows."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self.whitening, self.scale = estimator.whitening, estimator.sets.scale
        self.design = estimator.design()
        self._latest: tuple[Floats, Equations] | None = None

    def evaluate(self, point: Floats, order: int = 2) -> Evaluation:
        equations, size = self._equations(point, 0.0), len(point)
        value = float(equations.log_likelihoods().sum())
        if order == 2:
            return Evaluation(value, *equations.score_and_jacobian())
        score = equations.score_and_expected()[0] if order else np.zeros(size)
        return Evaluation(value, score, np.zeros((size, size)))

    def start(self, search: Search) -> Floats:
        """Where to start a search: at its own start, or in a small cohort at 0.

        The Hessian is most of the cost of a step, so a large cohort starts with steps of BFGS. As
        the working design is orthonormal, the information is nearly the events times the identity.
        """
        if search.start is not None:
            return self.whitening.to_working @ search.start
        sets, point = self._estimator.sets, np.zeros(len(self.design))
        # Whoever counts or watches the steps must see them all.
        if len(sets.rows) < _MANY_ROWS or search.maxiter is not None or search.callback:
            return point
        identity, at = np.eye(len(point)), self.evaluate(point, 1)
        inverse = identity / sets.weight[sets.events].sum()
        for _ in range(_CHEAP_STEPS):
            step = inverse @ at.gradient
            if not np.linalg.norm(step) > _SAME_POINT / 2:
                break
            there = self.evaluate(point + step, 1)
            change = at.gradient - there.gradient
            if not (there.value >= at.value - _ROUNDING * abs(at.value) and change @ step > 0):
                break
            update = identity - np.outer(step, change) / (change @ step)
            inverse = update @ inverse @ update.T + np.outer(step, step) / (change @ step)
            point, at = point + step, there
        return point

    @quietly
    def into_scores(self, point: Floats) -> Floats:
        """Each row's influence on `U`, in order of time. It overwrites the `design`."""
        # Newton's method does not evaluate its last, negligible step, and neither need the scores.
        return self._equations(point, _SAME_POINT).into_scores()

    def _equations(self, point: Floats, tolerance: float) -> Equations:
        if self._latest is None or not np.linalg.norm(point - self._latest[0]) <= tolerance:
            self._latest = None  # frees its memory first
            self._latest = point.copy(), self._estimator.at(point, self.design, Equations)
        return self._latest[1]
