"""Aalen and Johansen's product over several states, with its infinitesimal jackknife.

The probabilities follow ``p[j] = p[j - 1] @ T[j]``, where `T` has the shares of those at risk in
each state who go to each. A person's influence on `p` is moved on by the same `T`. During a stay
in the state `r` it also gains what everyone at risk there gains, so it is ``own + drift[r]``, and
`own` changes in no other way until the stay ends. The sums of squares therefore need each person
only where a stay starts and stops.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.data.states import States
from sm_excess.nonparametric.estimates import CurveEstimate, MeasureRequest, interpolated
from sm_excess.nonparametric.risk_sets import (
    binomial_size,
    changes_of,
    first_gap,
    risk_counts,
    to_interval_ends,
    total_staying,
)
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask, quotient, sum_by
from sm_excess.numerics.products import Products
from sm_excess.numerics.quadratic_forms import HypothesisTest, score_test
from sm_excess.numerics.steps import ORIGIN, distinct, later_total, latest, members, totals

# Entries in the matrices of all the steps. Each takes about 40 bytes.
_MOST_CELLS = 100_000_000


class Occupation(NamedTuple):
    """The (steps, states) `probabilities` from each time of the `grid` on, and what was asked for.

    That has `values` and `variances`, which are polynomials in the time since the step: lists of
    (steps, states) coefficients, from the highest power down.
    """

    grid: Floats
    probabilities: Floats
    values: list[Floats]
    variances: list[Floats]


def occupation(
    stays: Rows,
    count: int,
    n_transient: int,
    origin: int | None,
    given: float,
    is_area: bool,
    is_grouped: bool,
) -> Occupation:
    """The probabilities of `count` states; with `is_area`, their integrals from `given`.

    With an `origin`, everyone starts there, and the `stays` are those that end after `given`.
    Otherwise they start as observed, and at `given` only those in a transient state go on.
    """
    assert stays.state is not None and stays.cause is not None
    grid = distinct(np.append(ORIGIN, stays.time[stays.event]))
    if len(grid) > (most := _MOST_CELLS // (count * (1 + is_area)) ** 2):
        raise ValueError(
            f"There are {len(grid) - 1:,} times of transition, but with {count} states the limit "
            f"is {most:,}. Round the times, as to whole days, or merge some states."
        )
    # Leaving out the absorbed is a step of its own, after the transitions at that time.
    landmark = latest(grid, given) + 1 if given and origin is None else 0
    grid = np.insert(grid, landmark, given) if landmark else grid
    first, last = latest(grid, stays.entries), latest(grid, stays.time)
    last -= stays.event & (last == landmark)
    withdrawn = _is_withdrawn(stays, grid[last]) * is_grouped / 2
    moves, at_risk = _moves(stays, first, last, withdrawn, len(grid), count, n_transient)

    start, influence = _start(stays, count, origin)
    is_transient = np.arange(count) < n_transient
    if landmark:
        moves[landmark] = np.diag(is_transient)
    p = np.zeros((len(grid), count))
    p[0] = start
    Products(moves).accumulate(p[:, None])
    if landmark:
        alive = p[landmark].sum(keepdims=True)
        p[landmark:] = quotient(p[landmark:], alive)
        moves[landmark] = quotient(moves[landmark] - np.outer(is_transient, p[landmark]), alive)

    # What one person at risk in each state moves. Those who stay dilute the others' transitions.
    shares = quotient(np.r_[p[:1], p[:-1]][:, :n_transient], at_risk)
    if landmark:
        shares[landmark] = 0
    drift = shares[:, :, None] * (np.eye(count) - moves)[:, :n_transient]
    jump = np.eye(count)[stays.cause] - np.eye(count)[stays.state]
    jump *= (shares[last, stays.state] * stays.event)[:, None]
    jump -= withdrawn[:, None] * drift[last, stays.state]
    states = np.arange(count)
    if not is_area:
        cells = states, states
        variances = _covariances(
            stays, first, last, Products(moves), influence, drift, jump, *cells
        )
        return Occupation(grid, p, [p], [variances])

    # The areas are further states, to which each step adds its width times the probabilities.
    widths = np.diff(np.maximum(grid, given), prepend=given)
    moves = np.pad(moves, [(0, 0), (0, count), (0, count)])
    areas = count + states
    moves[:, states, areas], moves[:, areas, areas] = widths[:, None], 1
    influence, drift, jump = (np.concatenate([x, 0 * x], axis=-1) for x in (influence, drift, jump))
    cells = np.r_[states, states, areas], np.r_[states, areas, areas]
    covariances = _covariances(stays, first, last, Products(moves), influence, drift, jump, *cells)
    of_p, crossed, of_area = np.split(covariances, 3, axis=1)
    area = np.cumsum(widths[:, None] * np.r_[p[:1], p[:-1]], axis=0)
    return Occupation(grid, p, [p, area], [of_p, 2 * crossed, of_area])


def _moves(
    stays: Rows,
    first: Codes,
    last: Codes,
    withdrawn: Floats,
    size: int,
    count: int,
    n_transient: int,
) -> tuple[Floats, Floats]:
    """The matrix `T` of each step, and the weight at risk in each transient state."""
    assert stays.state is not None and stays.cause is not None
    weights, cells = stays.weights_or_ones, (last * count + stays.state) * count + stays.cause
    moves = totals(cells[stays.event], weights[stays.event], size * count**2)
    moves, leaves = moves.reshape(size, count, count), last + ~stays.event
    for state in range(n_transient):
        own = stays.state == state
        moves[:, state, state] = total_staying(first[own] + 1, leaves[own], weights[own], size)
        moves[:, state, state] -= totals(last[own], (weights * withdrawn)[own], size)
    at_risk = moves.sum(axis=2, keepdims=True)
    return np.where(at_risk > 0, quotient(moves, at_risk), np.eye(count)), at_risk[
        :, :n_transient, 0
    ]


def _start(stays: Rows, count: int, origin: int | None) -> tuple[Floats, Floats]:
    """The probabilities at the start, and the influence on them of a unit of each stay's weight.

    Without an `origin` they are the shares at time 0; if all enter later, at the first transition.
    """
    assert stays.state is not None
    if origin is not None:
        return np.eye(count)[origin], np.zeros((len(stays), count))
    is_counted = stays.entries == 0
    if not is_counted.any():
        is_counted = stays.entries < stays.time[stays.event].min(initial=np.inf)
        is_counted &= True if stays.is_first is None else stays.is_first
    sizes = totals(stays.state, stays.weights_or_ones * is_counted, count)
    start = sizes / sizes.sum()
    return start, (np.eye(count)[stays.state] - start) * is_counted[:, None] / sizes.sum()


def _covariances(
    stays: Rows,
    first: Codes,
    last: Codes,
    products: Products,
    influence: Floats,
    drift: Floats,
    jump: Floats,
    left: Codes,
    right: Codes,
) -> Floats:
    """The (steps, cells) sums over people of the products of their `left` and `right` influences.

    A stay is at risk after its `first` step, and through its `last`. For a unit of its weight it
    has an `influence` on the start, its state's `drift` at each step, and a `jump` at the last.
    """
    assert stays.state is not None
    (size, _, count), state = drift.shape, stays.state
    # A sampling weight is squared. A frequency weight repeats a person, and is not.
    weights, repeats = (
        np.ones(len(stays)) if own is None else own for own in (stays.weights, stays.freq_weights)
    )
    products.accumulate(drift)
    influence, joining, leaving = (
        weights[:, None] * part
        for part in (influence, -drift[first, state], drift[last, state] + jump)
    )

    # Each person's own part just before a stay starts and stops: first stays, then second ones.
    before, at_end = np.empty_like(jump), np.empty_like(jump)
    for at, previous in _in_turn(stays):
        if previous is None:
            before[at] = products.carried(influence[at], 0 * at, first[at])
        else:
            own = at_end[previous] + leaving[previous]
            before[at] = products.carried(own, last[previous], first[at])
        at_end[at] = products.carried(before[at] + joining[at], first[at], last[at])

    squares = np.zeros((size, count, count))
    squares[0] = (influence.T * repeats) @ influence
    for step, own, change in ((first, before, joining), (last, at_end, leaving)):
        halfway = (own + change / 2) * repeats[:, None]
        for a, b in combinations_with_replacement(range(count), 2):
            gain = halfway[:, a] * change[:, b] + halfway[:, b] * change[:, a]
            squares[:, a, b] += totals(step, gain, size)
            squares[:, b, a] = squares[:, a, b]
    covariances = products.accumulate(squares, is_square=True)[:, left, right]

    for at in filter(len, members(state)):
        # The sums over those who are in this state: of their own parts, and of squared weights.
        steps, signed = (
            np.r_[first[at], last[at]],
            np.outer([1, -1], (repeats * weights)[at]).ravel(),
        )
        present = sum_by(steps, np.r_[before[at] + joining[at], at_end[at]].T * signed, size).T
        present = products.accumulate(present[:, None].copy())[:, 0]
        total = np.cumsum(totals(steps, signed * np.tile(weights[at], 2), size))
        shared = drift[:, state[at[0]]]
        halfway = present + total[:, None] * shared / 2
        covariances += halfway[:, left] * shared[:, right] + halfway[:, right] * shared[:, left]
    return covariances


def _in_turn(stays: Rows) -> Iterator[tuple[Codes, Codes | None]]:
    """The positions of everyone's first stay, then of the second ones with those before, and so on.

    The stays are in order of exit.
    """
    person = np.arange(len(stays)) if stays.person is None else stays.person
    order = np.argsort(person, kind="stable")
    is_first = np.diff(person[order], prepend=-1, append=-1) != 0
    places = np.flatnonzero(is_first[:-1])
    yield order[places], None
    while len(places := places[~is_first[places + 1]] + 1):
        yield order[places], order[places - 1]


@dataclass(frozen=True)
class WeightedCounts:
    """Weighted counts at each time of a grid. `staying` are those at risk who do not fail then."""

    events: Floats
    competing: Floats
    staying: Floats

    @classmethod
    def of(cls, rows: Rows, grid: Floats, is_grouped: bool = False) -> WeightedCounts:
        """`grid` starts at `ORIGIN` and holds every time at which a row fails."""
        assert rows.competing is not None and rows.censored is not None
        step, size, weights = latest(grid, rows.time), len(grid), rows.weights_or_ones
        events, competing = (
            totals(step, weights * ends, size) for ends in (rows.event, rows.competing)
        )
        # A censored row stays through its last step, and so leaves one step later than the others.
        joins = None if rows.entry is None else latest(grid, rows.entry) + 1
        staying = total_staying(joins, step + rows.censored, weights, size)
        if is_grouped:
            staying = staying - totals(step, weights * _is_withdrawn(rows, grid[step]), size) / 2
        return cls(events, competing, staying)

    @property
    def at_risk(self) -> Floats:
        return self.events + self.competing + self.staying

    @property
    def survival(self) -> Floats:
        """The chance of no event of any cause, up to and including each time."""
        return np.cumprod(1 - quotient(self.events + self.competing, self.at_risk))

    @property
    def share(self) -> Floats:
        """What one event adds to the incidence: the survival before it, over those at risk."""
        return quotient(np.append(1.0, self.survival[:-1]), self.at_risk)

    @property
    def incidence(self) -> Floats:
        return np.minimum(np.cumsum(self.share * self.events), 1)


class Steps(NamedTuple):
    """One state's estimate from each time of the `grid` on, as in `Occupation`, up to the `end`."""

    grid: Floats
    values: list[Floats]
    variances: list[Floats]
    end: float
    #: Whether the estimate is the most that it can be.
    is_certain: Mask
    #: The rows in each transient state, with its probabilities. None if the state is out of reach.
    origins: list[tuple[Rows, Floats]] | None


class AalenJohansenCurve:
    """One state's curve in one group: at exact times, or actuarial between the `edges`."""

    def __init__(self, rows: Rows, edges: Floats | None = None, exact_limits: bool = True) -> None:
        self._exact_limits = exact_limits
        self._rows, self._edges, self.followed = rows, edges, to_interval_ends(rows, edges)
        self._end = self.followed.time.max()

    @cached_property
    def changes(self) -> Floats:
        return changes_of(self._rows)

    def estimate(self, request: MeasureRequest) -> CurveEstimate:
        return interpolated(self._estimate, request, self._edges)

    def risk_counts(self, times: Floats) -> dict[str, Floats]:
        return risk_counts(self._rows, times)

    def _steps(self, request: MeasureRequest) -> Steps:
        raise NotImplementedError

    def _known_until(self, start: float, is_over: bool) -> float:
        """When nobody is at risk any more. It does not matter once everyone has been absorbed."""
        gap = first_gap(self.followed, start)
        return max(gap[0], start) if gap else np.inf if is_over else self._end

    def _estimate(self, request: MeasureRequest) -> CurveEstimate:
        times, given, steps = request.times, request.given, self._steps(request)
        step, is_known = latest(steps.grid, times), times <= steps.end

        def at_times(coefficients: list[Floats]) -> Floats:
            total = coefficients[0][step]
            for lower in coefficients[1:]:
                total = total * (times - np.maximum(steps.grid[step], given)) + lower[step]
            return np.where(is_known, total, np.nan)

        value, variance = at_times(steps.values), at_times(steps.variances).clip(min=0)
        is_certain = is_known & steps.is_certain[step]
        if not self._exact_limits:
            return CurveEstimate(value, variance)
        value[is_certain] = (times - given)[is_certain] if request.which == "length_of_stay" else 1
        is_exact = (value == 0) | is_certain
        variance[is_exact] = 0
        is_exact &= times > given
        if not is_exact.any():
            return CurveEstimate(value, variance)
        if steps.origins is None:
            return CurveEstimate(value, variance, np.where(is_exact, np.inf, np.nan))
        marks = np.union1d(self.changes[self.changes > given], times[times > given])
        before = np.searchsorted(steps.grid, marks) - 1
        size = reduce(np.fmin, (binomial_size(own, marks, p[before]) for own, p in steps.origins))
        return CurveEstimate(
            value, variance, np.where(is_exact, size[latest(marks, times)], np.nan)
        )


class IncidenceCurve(AalenJohansenCurve):
    """A cause's incidence. With one origin the product is of numbers, and has a closed form."""

    @cached_property
    def events(self) -> Floats:
        return distinct(self._rows.time[self._rows.event])

    @cached_property
    def own_times(self) -> Floats:
        """The event times or the ends of intervals, and the end of follow-up."""
        edges = self._edges
        times = self.events if edges is None else edges[1:][edges[1:] < self._end]
        return distinct(np.append(times, self._end))

    @cached_property
    def _from_start(self) -> Steps:
        return self._solved(self._rows, 0.0)

    def _steps(self, request: MeasureRequest) -> Steps:
        rows, given = self._rows, request.given
        if not given:
            return self._from_start
        return self._solved(rows.take(np.flatnonzero(rows.time > given)), given)

    def _solved(self, rows: Rows, given: float) -> Steps:
        grid, is_grouped = failure_grid(rows), self._edges is not None
        counts = WeightedCounts.of(rows, grid, is_grouped)
        variances, survival = incidence_variance(rows, grid, counts, is_grouped), counts.survival
        end = self._known_until(given, survival[-1] == 0)
        is_certain = (survival == 0) & (not counts.competing.any())
        return Steps(grid, [counts.incidence], [variances], end, is_certain, [(rows, survival)])


class Stays:
    """One group's `rows`, in order of exit. All its states are solved at once.

    `reaches` says whether each state can lead to each, and `starts` where anyone's follow-up does.
    """

    def __init__(
        self, rows: Rows, states: States, reaches: Mask, starts: Mask, edges: Floats | None
    ) -> None:
        self.rows, self.states, self.reaches, self.starts = rows, states, reaches, starts
        self.by_state = [rows.take(np.flatnonzero(rows.state == at)) for at in range(len(starts))]
        ends = [own.time[-1] for own in self.by_state if len(own)]
        self.edges, self.own_times = edges, distinct(np.append(rows.time[rows.event], ends))
        if edges is not None:
            self.own_times = distinct(edges[np.searchsorted(edges, self.own_times)])
        self._last: tuple[object, Occupation] | None = None

    def solved(self, origin: int | None, given: float, is_area: bool) -> Occupation:
        if self._last is None or self._last[0] != (origin, given, is_area):
            rows, counts = self.rows, (len(self.starts), self.states.n_transient)
            if origin is not None and given:
                rows = rows.take(np.flatnonzero(rows.time > given))
            if origin is not None and self.edges is not None and rows.person is not None:
                # In a completed unit, those who enter a state are at risk for less of it than
                # those who were there. Its steps hold only for that mix, so leave out the people
                # who are elsewhere at the start.
                elsewhere = rows.person[(rows.entries <= given) & (rows.state != origin)]
                rows = rows.take(np.flatnonzero(~np.isin(rows.person, elsewhere)))
            found = occupation(rows, *counts, origin, given, is_area, self.edges is not None)
            self._last = (origin, given, is_area), found
        return self._last[1]

    def unwatched_from(self, state: int, found: Occupation, start: float) -> float:
        """From when a state holds some probability, and the data do not say who leaves it.

        A state that people pass through may be empty for a while, but not when the curve starts.
        """
        rows, is_held = self.by_state[state], found.probabilities[:, state] > 0
        if self.reaches[state].sum() == 1 and found.probabilities[0, state] < 1:
            # As in a model, a state that nobody is seen to leave has no hazard.
            return np.inf
        end = to_interval_ends(rows, self.edges).time.max(initial=start)
        gap = first_gap(rows, start)
        if gap and (state not in self.states.entered or (gap[0] <= start and is_held[0])):
            end = max(gap[0], start)
        step = latest(found.grid, end)
        return max(end, found.grid[step:][is_held[step:]].min(initial=np.inf))


class StateCurve(AalenJohansenCurve):
    """The probability of being in a state, or the length of stay in it."""

    def __init__(self, stays: Stays, state: int) -> None:
        rows = stays.rows
        super().__init__(rows, stays.edges)
        self._stays, self._state, self.own_times = stays, state, stays.own_times
        self.events = rows.time[rows.event & ((rows.state == state) | (rows.cause == state))]

    def risk_counts(self, times: Floats) -> dict[str, Floats]:
        arrivals = self._rows.take(np.flatnonzero(self._rows.cause == self._state))
        entered = risk_counts(arrivals, times)["events"]
        return risk_counts(self._stays.by_state[self._state], times) | {"entered": entered}

    def _steps(self, request: MeasureRequest) -> Steps:
        stays, state, given = self._stays, self._state, request.given
        transient, is_area = range(stays.states.n_transient), request.which == "length_of_stay"
        origin = 0 if len(transient) == 1 else request.from_state
        found, start = stays.solved(origin, given, is_area), 0.0 if origin is None else given
        p, landmark = found.probabilities, latest(found.grid, given)
        unwatched = np.array([stays.unwatched_from(at, found, start) for at in transient])
        end = unwatched[stays.reaches[transient, state]].min(initial=np.inf)
        end = min(end, self._known_until(start, not p[-1, transient].any()))
        if unwatched.min() < given or not p[landmark].any():
            end = -np.inf
        is_certain = np.delete(p, state, axis=1).sum(axis=1) == 0
        if is_area:
            is_certain[landmark:] = np.logical_and.accumulate(is_certain[landmark:])
        is_reached = stays.reaches[stays.starts if origin is None else origin, state].any()
        origins = [(stays.by_state[at], p[:, at]) for at in transient] if is_reached else None
        values, variances = ([own[:, state] for own in part] for part in found[2:])
        return Steps(found.grid, values, variances, end, is_certain, origins)


def failure_grid(rows: Rows) -> Floats:
    """`ORIGIN`, and the times of the events of every cause."""
    assert rows.censored is not None
    return distinct(np.append(ORIGIN, rows.time[~rows.censored]))


def _is_withdrawn(rows: Rows, last_failure: Floats) -> Mask:
    """Who is censored in the same interval as some failures, and so is at risk for half of it."""
    return ~rows.has_failed & (rows.time == last_failure)


def incidence_variance(
    rows: Rows, grid: Floats, counts: WeightedCounts, is_grouped: bool
) -> Floats:
    """The infinitesimal jackknife at every time of the grid. Each row is one person.

    It is the sum of the rows' squared influences on the incidence `F`. A row that is at risk from
    time 0 through some step has the influence ``constant + factor * F(t)`` at any later time `t`,
    with `constant` and `factor` taken at that step. If the row fails there, each of the two gets
    one more term. If it enters late, their values at its entry are subtracted.
    """
    assert rows.censored is not None
    incidence, share, size = counts.incidence, counts.share, len(grid)
    per_survivor = quotient(1.0, counts.staying)
    greenwood = per_survivor * quotient(counts.events + counts.competing, counts.at_risk)
    factor = np.cumsum(greenwood)
    constant = -np.cumsum(share * quotient(counts.events, counts.at_risk) + greenwood * incidence)

    # A sampling weight is squared. A frequency weight repeats a person, and is not.
    squares = rows.weights_or_ones if rows.weights is None else rows.weights_or_ones * rows.weights
    last = latest(grid, rows.time)
    failing = per_survivor[last] * ~rows.censored
    own_constant = constant[last] + failing * incidence[last] + share[last] * rows.event
    own_factor = factor[last] - failing
    if is_grouped:
        half = _is_withdrawn(rows, grid[last]) / 2
        own_constant -= half * np.diff(constant, prepend=0)[last]
        own_factor -= half * greenwood[last]

    def sum_of_squares(total: Callable[[Floats], Floats], a: Floats, b: Floats) -> Floats:
        """The total over some rows of ``(a + b * F(t)) ** 2``."""
        return total(a * a) + incidence * (2 * total(a * b) + incidence * total(b * b))

    def of_departed(values: Floats) -> Floats:
        return np.cumsum(totals(last, squares * values, size))

    # The influence of a row that has been at risk since time 0, and still is.
    from_start = constant + factor * incidence
    if rows.entry is None:
        variance = sum_of_squares(of_departed, own_constant, own_factor)
        return np.maximum(variance + later_total(last, squares, size) * from_start**2, 0)

    first = latest(grid, rows.entry)

    def of_present(values: Floats) -> Floats:
        weighted = squares * values
        return later_total(last, weighted, size) - later_total(first, weighted, size)

    a, b = constant[first], factor[first]
    variance = sum_of_squares(of_departed, own_constant - a, own_factor - b)
    variance += sum_of_squares(of_present, a, b) + of_present(np.ones(len(rows))) * from_start**2
    variance -= 2 * from_start * (of_present(a) + incidence * of_present(b))
    # Before the first event the terms above cancel, but only up to their rounding.
    return np.where(incidence > 0, np.maximum(variance, 0), 0.0)


def gray_test(rows: Rows, groups: int) -> HypothesisTest:
    """The test for rows that hold their `group`. Scores and covariances are summed over strata."""
    score, covariance = np.zeros(groups), np.zeros((groups, groups))
    for at in members(rows.strata):
        part = rows.take(at)
        assert part.group is not None
        grid, present = failure_grid(part), np.unique(part.group)
        by_group = map(part.take, members(np.searchsorted(present, part.group)))
        own_score, own_covariance = _score([WeightedCounts.of(one, grid) for one in by_group])
        score[present] += own_score
        covariance[np.ix_(present, present)] += own_covariance
    test = score_test(score, covariance)
    if test is None:
        raise ValueError("The groups cannot be compared: no event has two of them at risk.")
    return test


def _score(counts: list[WeightedCounts]) -> tuple[Array, Array]:
    """Each group's observed less expected events, and their covariance under the hypothesis."""
    events = np.array([group.events for group in counts])
    # The size that a group would have if censoring alone removed people.
    sizes = np.array([quotient(1.0, group.share) for group in counts])
    # Its risk set for the subdistribution hazard leaves out only those who have had the event.
    risk_sets = sizes * [1 - np.append(0, group.incidence[:-1]) for group in counts]
    failing, size = events.sum(0), sizes.sum(0)
    score = events.sum(1) - risk_sets @ quotient(failing, risk_sets.sum(0))

    # Under the hypothesis: the common incidence's jumps, its complement, and its hazard.
    jump = quotient(failing, size)
    event_free = 1 - np.cumsum(jump)
    hazard = quotient(jump, event_free + jump)
    covariance = np.zeros((len(counts), len(counts)))
    for position, group in enumerate(counts):
        # A jump in this group's incidence moves the scores directly, and through later risk sets.
        direct = -sizes * quotient(sizes[position], size)
        direct[position] += sizes[position]
        by_time = direct * hazard
        later = by_time.sum(1, keepdims=True) - np.cumsum(by_time, axis=1)
        ratio = quotient(event_free, group.survival)

        # The effects of the group's events and of its competing events, each corrected for ties.
        of_cause = direct + (1 - ratio) * later
        ties = 1 - quotient(failing - 1, size * group.share * group.at_risk - 1)
        covariance += (of_cause * (ties * jump * group.share)) @ of_cause.T
        of_others = ratio * later
        ties = 1 - quotient(group.competing - 1, group.at_risk - 1)
        covariance += (of_others * (ties * group.competing * group.share**2)) @ of_others.T
    return score, covariance
