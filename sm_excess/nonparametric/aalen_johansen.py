"""Aalen and Johansen's product over several states, with its infinitesimal jackknife.

The probabilities follow ``p[j] = p[j - 1] @ T[j]``, where `T` has the shares of those at risk in
each state who go to each. A person's influence on `p` is moved on by the same `T`. During a stay
in the state `r` it also gains what everyone at risk there gains, so it is ``own + drift[r]``, and
`own` changes in no other way until the stay ends. The sums of squares therefore need each person
only where a stay starts and stops.

The last axis of every array is the steps, or the stays.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.data.states import States
from sm_excess.nonparametric.estimates import (
    CurveEstimate,
    EstimatedCurve,
    MeasureRequest,
)
from sm_excess.nonparametric.risk_sets import (
    binomial_size,
    first_gap,
    risk_counts,
    to_interval_ends,
    total_staying,
)
from sm_excess.numerics.arrays import Codes, Floats, Mask, quotient
from sm_excess.numerics.quadratic_forms import HypothesisTest, score_test
from sm_excess.numerics.steps import ORIGIN, distinct, latest, members, totals

# Entries in the matrices of all the steps. Each takes about 40 bytes.
_MOST_CELLS = 100_000_000


def _times(vectors: Floats, matrices: Floats) -> Floats:
    """Each step's vector times its matrix. Rows that a matrix lacks are those of the identity."""
    rows = len(matrices)
    product = np.einsum("...in,ijn->...jn", vectors[..., :rows, :], matrices)
    product[..., rows:, :] += vectors[..., rows:, :]
    return product


class _Products:
    """The steps' `matrices`, with the products of their aligned pairs, fours, and so on.

    It needs no loop over the steps, and no inverse, so a state may empty.
    """

    def __init__(self, matrices: Floats) -> None:
        self._levels = [matrices]
        while (last := self._levels[-1]).shape[-1] > 1:
            self._levels.append(_times(last[..., :-1:2], last[..., 1::2]))

    def accumulate(self, terms: Floats, is_square: bool = False, level: int = 0) -> Floats:
        """Solve ``x[j] = x[j - 1] @ T[j] + terms[j]`` in place, by Brent and Kung's scan.

        If `x` `is_square`, as a covariance is, it is also multiplied by ``T[j].T`` on the left.
        """

        def moved(x: Floats, by: Floats) -> Floats:
            return _times(_times(x, by).swapaxes(0, 1) if is_square else x, by)

        if terms.shape[-1] > 1:
            matrices = self._levels[level]
            terms[..., 1::2] += moved(terms[..., :-1:2], matrices[..., 1::2])
            self.accumulate(terms[..., 1::2], is_square, level + 1)
            terms[..., 2::2] += moved(terms[..., 1:-1:2], matrices[..., 2::2])
        return terms

    def carried(self, vectors: Floats, after: Codes, through: Codes) -> Floats:
        """Each vector times the matrices of its own range of steps."""
        moving = np.flatnonzero((through > after) & vectors.any(axis=0))
        vectors, start, stop = vectors.copy(), after[moving] + 1, through[moving] + 1
        depth = int((stop - start).max(initial=0)).bit_length()
        # A range is a few aligned blocks, which first grow and then shrink.
        for turn, level in enumerate([*range(depth), *reversed(range(depth))]):
            fits = start + (1 << level) <= stop
            at = np.flatnonzero(fits & ((start >> level) % 2 == 1) if turn < depth else fits)
            own, blocks = moving[at], self._levels[level].take(start[at] >> level, axis=-1)
            vectors[:, own] = _times(vectors.take(own, axis=-1), blocks)
            start[at] += 1 << level
        return vectors


class Occupation(NamedTuple):
    """The states' `probabilities` from each time of the `grid` on, and what was asked for.

    That has `values` and `variances`, which are polynomials in the time since the step: lists of
    (states, steps) coefficients, from the highest power down.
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

    The `stays` are in order of exit. With an `origin`, everyone starts there, and the stays are
    those that end after `given`. Otherwise they start as observed, and at `given` only those in a
    transient state go on. A stay may lead to the code `count`, for the states of no interest. If
    times are `is_grouped` into intervals, the censored are at risk for half of theirs.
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
    # The stays are in order of exit, so it is quicker to place the steps among them.
    passed = np.bincount(np.searchsorted(stays.time, grid[1:]), minlength=len(stays) + 1)
    last = passed[:-1].cumsum()
    first = np.zeros_like(last) if stays.entry is None else latest(grid, stays.entry)
    if landmark:
        last -= stays.event & (last == landmark)
    withdrawn = np.flatnonzero(is_grouped and ~stays.event & (stays.time == grid[last]))
    moves, at_risk = _moves(stays, first, last, withdrawn, (n_transient, count, len(grid)))

    states, p = np.arange(count), np.zeros((count, len(grid)))
    p[:, 0], influence = _start(stays, count, origin)
    if landmark or is_area:
        moves = np.concatenate([moves, np.eye(count)[n_transient:, :, None].repeat(len(grid), 2)])
    if landmark:
        moves[..., landmark] = np.diag(states < n_transient)
    products = _Products(moves)
    products.accumulate(p)
    if landmark:
        alive = p[:, landmark].sum(keepdims=True)
        p[:, landmark:] = quotient(p[:, landmark:], alive)
        moves[:n_transient, :, landmark] -= p[:, landmark]
        moves[..., landmark], at_risk[:, landmark] = quotient(moves[..., landmark], alive), 0
        products = _Products(moves)

    # What one person at risk in each state moves. Those who stay dilute the others' transitions.
    before = np.concatenate([p[:, :1], p[:, :-1]], axis=1)
    shares = quotient(before[:n_transient], at_risk)
    drift = shares[:, None] * (np.eye(n_transient, count)[..., None] - moves[:n_transient])
    jump = np.subtract(stays.cause == states[:, None], stays.state == states[:, None], dtype=float)
    jump *= shares.take(stays.state * len(grid) + last) * stays.event
    jump[:, withdrawn] -= drift[stays.state[withdrawn], :, last[withdrawn]].T / 2
    if not is_area:
        carried: Callable[[Floats, Codes, Codes], Floats] = products.carried
        if n_transient == 1 and stays.entry is not None:
            # Whoever enters after all the others have left the one state has no influence.
            last = np.where(p[0].take(first) > 0, last, first)
            carried = partial(_carried_from_one_state, p)
        parts = influence, drift, jump
        variances = _covariances(stays, first, last, products, carried, *parts, states, states)
        return Occupation(grid, p, [p], [variances])

    # The areas are further states, to which each step adds its width times the probabilities.
    widths, areas = np.diff(np.maximum(grid, given), prepend=given), count + states
    products = _Products(np.concatenate([moves, np.eye(count)[..., None] * widths], axis=1))
    influence, drift, jump = (np.concatenate([x, 0 * x], axis=-2) for x in (influence, drift, jump))
    left, right = np.r_[states, states, areas], np.r_[states, areas, areas]
    covariances = _covariances(
        stays, first, last, products, products.carried, influence, drift, jump, left, right
    )
    of_p, crossed, of_area = np.split(covariances, 3)
    area = np.cumsum(widths * before, axis=1)
    return Occupation(grid, p, [p, area], [of_p, 2 * crossed, of_area])


def _moves(
    stays: Rows, first: Codes, last: Codes, withdrawn: Codes, shape: tuple[int, int, int]
) -> tuple[Floats, Floats]:
    """The transient states' rows of each step's `T`, of this `shape`; and their weight at risk."""
    assert stays.state is not None and stays.cause is not None
    (n_transient, count, size), weights = shape, stays.weights_or_ones
    cells = (stays.state * (count + 1) + stays.cause) * size + last
    flows = totals(cells * stays.event, weights * stays.event, n_transient * (count + 1) * size)
    flows, leaves = flows.reshape(n_transient, count + 1, size), last + ~stays.event
    joins = None if stays.entry is None else first + 1
    for state in range(n_transient):
        own = weights * (stays.state == state)
        flows[state, state] = total_staying(joins, leaves, own, size)
        flows[state, state] -= totals(last[withdrawn], own[withdrawn], size) / 2
    at_risk, moves = flows.sum(axis=1), np.eye(n_transient, count)[..., None].repeat(size, 2)
    np.divide(flows[:, :count], at_risk[:, None], out=moves, where=at_risk[:, None] > 0)
    return moves, at_risk


def _start(stays: Rows, count: int, origin: int | None) -> tuple[Floats, Floats]:
    """The probabilities at the start, and the influence on them of a unit of each stay's weight.

    Without an `origin` they are the shares at time 0; if all enter later, at the first transition.
    """
    assert stays.state is not None
    if origin is not None:
        return np.eye(count)[origin], np.zeros((count, len(stays)))
    is_counted = stays.entries == 0
    if not is_counted.any():
        is_counted = stays.entries < stays.time[stays.event].min(initial=np.inf)
        is_counted &= True if stays.is_first is None else stays.is_first
    sizes = totals(stays.state, stays.weights_or_ones * is_counted, count)
    start = sizes / sizes.sum()
    return start, (np.eye(count)[:, stays.state] - start[:, None]) * is_counted / sizes.sum()


def _carried_from_one_state(p: Floats, vectors: Floats, after: Codes, through: Codes) -> Floats:
    """`_Products.carried` with one transient state, whose share spreads just as `p` does."""
    start = p.take(after, axis=1)
    return vectors + (p.take(through, axis=1) - start) * quotient(vectors[0], start[0])


def _covariances(
    stays: Rows,
    first: Codes,
    last: Codes,
    products: _Products,
    carried: Callable[[Floats, Codes, Codes], Floats],
    influence: Floats,
    drift: Floats,
    jump: Floats,
    left: Codes,
    right: Codes,
) -> Floats:
    """At each step, the sums over people of the products of their `left` and `right` influences.

    A stay is at risk after its `first` step, and through its `last`. For a unit of its weight it
    has an `influence` on the start, its state's `drift` at each step, and a `jump` at the last.
    """
    assert stays.state is not None
    (n_transient, count, size), state = drift.shape, stays.state
    # A sampling weight is squared. A frequency weight repeats a person, and is not.
    scale, repeats = (1.0 if own is None else own for own in (stays.weights, stays.freq_weights))
    # The sums of the own parts' products; and for each state, of the own parts of those in it.
    squares, present = np.zeros((count, count, size)), np.zeros(drift.shape)
    drifts = products.accumulate(drift).swapaxes(0, 1).reshape(count, n_transient * size)

    def add_squares(step: Codes, weights: Floats | float, own: Floats) -> None:
        for a, weighted in enumerate(own * weights):
            for b in range(a + 1):
                squares[a, b] += totals(step, weighted * own[b], size)

    # The own part just after a stay. If all start at 0 in a known state, it is 0 until then.
    after = drifts.take(state * size + last, axis=1)
    after += jump
    after *= scale
    if first.any() or influence.any():
        influence, joining = influence * scale, drifts.take(state * size + first, axis=1) * -scale
        before, at_end = np.zeros((2, *jump.shape))
        for at, previous in _in_turn(stays):
            if previous is not None:
                before[:, at] = carried(after[:, previous], last[previous], first[at])
            elif influence.any():
                squares[..., 0] = (influence * repeats) @ influence.T
                before[:, at] = carried(influence[:, at], 0 * first[at], first[at])
            at_end[:, at] = carried(before[:, at] + joining[:, at], first[at], last[at])
            after[:, at] += at_end[:, at]
        if before.any():
            add_squares(first, -repeats, before)
        for step, signed, own in [(first, repeats, before + joining), (last, -repeats, at_end)]:
            add_squares(step, signed, own)
            for column, part in enumerate(own * (signed * scale)):
                by_cell = totals(state * size + step, part, n_transient * size)
                present[:, column] += by_cell.reshape(n_transient, size)
        products.accumulate(present)
    add_squares(last, repeats, after)
    for a in range(count):
        squares[:a, a] = squares[a, :a]

    covariances = products.accumulate(squares, is_square=True)[left, right]
    joins = None if stays.entry is None else first
    for code, shared in enumerate(drift):
        total = total_staying(joins, last, (state == code) * (repeats * scale**2), size)
        halfway = present[code] + total / 2 * shared
        for covariance, a, b in zip(covariances, left, right, strict=True):
            covariance += halfway[a] * shared[b] + halfway[b] * shared[a]
    return covariances


def _in_turn(stays: Rows) -> Iterator[tuple[Codes | slice, Codes | None]]:
    """The positions of everyone's first stay, then of the second ones with those before, and so on.

    The stays are in order of exit.
    """
    if stays.person is None:
        yield slice(None), None
        return
    order = np.argsort(stays.person, kind="stable")
    is_first = np.diff(stays.person[order], prepend=-1, append=-1) != 0
    places = np.flatnonzero(is_first[:-1])
    yield order[places], None
    while len(places := places[~is_first[places + 1]] + 1):
        yield order[places], order[places - 1]


def _read(
    curve: EstimatedCurve,
    request: MeasureRequest,
    found: Occupation,
    state: int,
    end: float,
    is_certain: Mask,
    origins: list[Rows],
) -> CurveEstimate:
    """A state's estimate up to the `end`. Where it `is_certain`, it is the most that it can be.

    `origins` are the rows in each transient state; none, if the state is out of reach.
    """
    times, given = request.times, request.given
    step, is_known = latest(found.grid, times), times <= end

    def at_times(coefficients: list[Floats]) -> Floats:
        total = coefficients[0][state, step]
        for lower in coefficients[1:]:
            total = total * (times - np.maximum(found.grid[step], given)) + lower[state, step]
        return np.where(is_known, total, np.nan)

    value, variance = at_times(found.values), at_times(found.variances).clip(min=0)
    is_certain = is_known & is_certain[step]
    value[is_certain] = (times - given)[is_certain] if request.which == "length_of_stay" else 1
    is_exact = (value == 0) | is_certain
    variance[is_exact] = 0
    is_exact &= times > given
    if not is_exact.any():
        return CurveEstimate(value, variance)
    marks = np.union1d(curve.changes[curve.changes > given], times[times > given])
    before = found.probabilities[:, np.searchsorted(found.grid, marks) - 1]
    sizes = [binomial_size(own, marks, p) for own, p in zip(origins, before, strict=False)]
    size = reduce(np.fmin, sizes)[latest(marks, times)] if sizes else np.inf
    return CurveEstimate(value, variance, np.where(is_exact, size, np.nan))


class IncidenceCurve(EstimatedCurve):
    """A cause's incidence: the probability of its state, when everyone starts in one other."""

    measures = ("cif",)

    def __init__(self, rows: Rows, edges: Floats | None, exact_limits: bool) -> None:
        super().__init__(rows, edges)
        self._exact_limits = exact_limits

    def estimate(self, request: MeasureRequest) -> CurveEstimate:
        found = super().estimate(request)
        return found if self._exact_limits else found._replace(size=None)

    def _estimate(self, request: MeasureRequest) -> CurveEstimate:
        rows, given = self.rows, request.given
        found = self._solved(given) if given else self._from_start
        is_over = found.probabilities[0] == 0
        is_certain = is_over & (not np.any(rows.has_failed & ~rows.event & (rows.time > given)))
        end = self.known_until(given, is_over[-1])
        return _read(self, request, found, 1, end, is_certain, [rows])

    @cached_property
    def _from_start(self) -> Occupation:
        return self._solved(0.0)

    def _solved(self, given: float) -> Occupation:
        rows = self.rows.take(np.flatnonzero(self.rows.time > given)) if given else self.rows
        states = np.zeros(len(rows), dtype=np.intp)
        stays = replace(rows, event=rows.has_failed, state=states, cause=2 - rows.event)
        return occupation(stays, 2, 1, 0, given, is_area=False, is_grouped=self._edges is not None)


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
        rows, is_held = self.by_state[state], found.probabilities[state] > 0
        if self.reaches[state].sum() == 1 and found.probabilities[state, 0] < 1:
            # As in a model, a state that nobody is seen to leave has no hazard.
            return np.inf
        end = to_interval_ends(rows, self.edges).time.max(initial=start)
        gap = first_gap(rows, start)
        if gap and (state not in self.states.entered or (gap[0] <= start and is_held[0])):
            end = max(gap[0], start)
        step = latest(found.grid, end)
        return max(end, found.grid[step:][is_held[step:]].min(initial=np.inf))


class StateCurve(EstimatedCurve):
    """The probability of being in a state, or the length of stay in it."""

    measures = ("probability", "length_of_stay")

    def __init__(self, stays: Stays, state: int) -> None:
        super().__init__(stays.rows, stays.edges)
        self._stays, self._state, self.own_times = stays, state, stays.own_times

    @property
    def events(self) -> Floats:
        rows, state = self.rows, self._state
        return rows.time[rows.event & ((rows.state == state) | (rows.cause == state))]

    def risk_counts(self, times: Floats) -> dict[str, Floats]:
        arrivals = self.rows.take(np.flatnonzero(self.rows.cause == self._state))
        entered = risk_counts(arrivals, times)["events"]
        return risk_counts(self._stays.by_state[self._state], times) | {"entered": entered}

    def _estimate(self, request: MeasureRequest) -> CurveEstimate:
        stays, state, given = self._stays, self._state, request.given
        transient, is_area = range(stays.states.n_transient), request.which == "length_of_stay"
        origin = 0 if len(transient) == 1 else request.from_state
        found, start = stays.solved(origin, given, is_area), 0.0 if origin is None else given
        p, landmark = found.probabilities, latest(found.grid, given)
        unwatched = np.array([stays.unwatched_from(at, found, start) for at in transient])
        end = unwatched[stays.reaches[transient, state]].min(initial=np.inf)
        end = min(end, self.known_until(start, not p[transient, -1].any()))
        if unwatched.min() < given or not p[:, landmark].any():
            end = -np.inf
        is_certain = np.delete(p, state, axis=0).sum(axis=0) == 0
        if is_area:
            is_certain[landmark:] = np.logical_and.accumulate(is_certain[landmark:])
        is_reached = stays.reaches[stays.starts if origin is None else origin, state].any()
        origins = stays.by_state[: len(transient)] if is_reached else []
        return _read(self, request, found, state, end, is_certain, origins)


def gray_test(rows: Rows, groups: int) -> HypothesisTest:
    """The test for rows that hold their `group`. Scores and covariances are summed over strata."""
    score, covariance = np.zeros(groups), np.zeros((groups, groups))
    for part in map(rows.take, filter(len, members(rows.strata))):
        present, group = np.unique(np.asarray(part.group), return_inverse=True)
        own_score, own_covariance = _gray_score(part, group, len(present))
        score[present] += own_score
        covariance[np.ix_(present, present)] += own_covariance
    test = score_test(score, covariance)
    if test is None:
        raise ValueError("The groups cannot be compared: no event has two of them at risk.")
    return test


def _gray_score(rows: Rows, group: Codes, count: int) -> tuple[Floats, Floats]:
    """Each group's observed less expected events, and their covariance under the hypothesis."""
    grid = distinct(np.append(ORIGIN, rows.time[rows.has_failed]))
    cells, weights = group * len(grid) + latest(grid, rows.time), rows.weights_or_ones
    events, competing, leaving = (
        totals(cells, weights * ends, count * len(grid)).reshape(count, -1)
        for ends in (rows.event, rows.has_failed & ~rows.event, True)
    )
    at_risk = leaving[:, ::-1].cumsum(axis=1)[:, ::-1]
    survival = np.cumprod(1 - quotient(events + competing, at_risk), axis=1)
    # What one event adds to the incidence: the survival before it, over those at risk.
    share = quotient(np.c_[np.ones(count), survival[:, :-1]], at_risk)
    # The size that a group would have if censoring alone removed people.
    sizes = quotient(1.0, share)
    # Its risk set for the subdistribution hazard leaves out only those who have had the event.
    risk_sets = sizes * (1 - np.cumsum(share * events, axis=1) + share * events)
    failing, size = events.sum(0), sizes.sum(0)
    score = events.sum(1) - risk_sets @ quotient(failing, risk_sets.sum(0))

    # Under the hypothesis: the common incidence's jumps, its complement, and its hazard.
    jump = quotient(failing, size)
    event_free = 1 - np.cumsum(jump)
    hazard = quotient(jump, event_free + jump)
    covariance = np.zeros((count, count))
    for at in range(count):
        # A jump in this group's incidence moves the scores directly, and through later risk sets.
        direct = -sizes * quotient(sizes[at], size)
        direct[at] += sizes[at]
        by_time = direct * hazard
        later = by_time.sum(1, keepdims=True) - np.cumsum(by_time, axis=1)
        ratio = quotient(event_free, survival[at])

        # The effects of the group's events and of its competing events, each corrected for ties.
        of_cause = direct + (1 - ratio) * later
        ties = 1 - quotient(failing - 1, size * share[at] * at_risk[at] - 1)
        covariance += (of_cause * (ties * jump * share[at])) @ of_cause.T
        of_others = ratio * later
        ties = 1 - quotient(competing[at] - 1, at_risk[at] - 1)
        covariance += (of_others * (ties * competing[at] * share[at] ** 2)) @ of_others.T
    return score, covariance
