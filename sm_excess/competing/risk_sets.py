"""Sums over the weighted risk sets of Fine and Gray, in time linear in the rows.

At an event time `t` of its stratum, a row has the weight ``Y(t) = 1`` while it is observed. After a
competing event at `T` it is *carried*, with ``Y(t) = G(t-) / G(T-)``, until its administrative
censoring time. `Y` is a matrix of rows by event times that is never built: `RiskSets` multiplies
by it, by its transpose and by its derivative, with cumulative sums.
"""

from __future__ import annotations

import numpy as np

from sm_excess.competing.censoring import Censoring
from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.steps import Runs, Timeline, distinct, totals


class RiskSets:
    """The risk sets of some rows. Per-row arrays here are sorted by time, as `order` says."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.order = rows, np.argsort(rows.time)
        time = self.sorted(rows.time)
        self.stratum = self.sorted(rows.stratum, 0)
        self.weight = self.sorted(rows.combined_weights, 1.0)
        #: The size of one row's weight.
        self.scale = float(self.weight.mean())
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
        until = self.sorted(rows.admin_time, np.inf)[competing]
        last = self.steps.at(self.stratum[competing], until)
        is_carried = last > self.step[competing]
        self.carried = carried = competing[is_carried]
        self._entry_step = self.censoring.steps.before(group[carried], time[carried])
        #: ``1 / G(T-)`` for the carried rows.
        self.inflation = 1 / self.censoring.survival[self._entry_step]
        self.pieces = _Pieces(self, last[is_carried])

    def sorted(self, values: Array | None, default: float = 0) -> Array:
        """Per-row values in the order used here."""
        return np.broadcast_to(default, len(self.order)) if values is None else values[self.order]

    def unsorted(self, values: Array) -> Array:
        """Per-row values back in the order of the rows."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    def at_events(self, values: Array) -> Array:
        """From a value for each step, one for each event."""
        return values[self._event_step]

    def of_events(self, values: Array) -> Array:
        """From a value for each event, their sum at each step."""
        return self.steps.totals(self._event_step, values)

    def total(self, values: Array) -> Array:
        """At each step, the sum of the rows' values times `Y`."""
        held = self.pieces.held(values[self.carried] * self.inflation)
        return self._observed(values) + self.pieces.spread(held)

    def total_change(self, values: Array, relative: Array, log_change: Array) -> Array:
        """The change in `total` when the values change by `relative`, and ``log G`` changes."""
        pieces, inflated = self.pieces, values[self.carried] * self.inflation
        held = pieces.held(inflated * (relative[self.carried] - log_change[self._entry_step]))
        held += pieces.held(inflated) * log_change[pieces.censoring_step]
        return self._observed(values * relative) + pieces.spread(held)

    def exposure(self, rates: Array) -> Array:
        """For each row, the sum over the steps of a rate times `Y`."""
        cumulative = self.steps.cumsum(rates)
        exposure = cumulative[self.step]
        exposure[self.carried] += self.inflation * self.pieces.lived(self.pieces.sums(cumulative))
        return exposure

    def censoring_slopes(self, values: Array, rates: Array) -> Array:
        """The derivatives of ``rates @ total(values)`` in ``log G`` at each of its steps."""
        pieces, steps = self.pieces, self.censoring.steps
        inflated, sums = (
            values[self.carried] * self.inflation,
            pieces.sums(self.steps.cumsum(rates)),
        )
        numerators = steps.totals(pieces.censoring_step, pieces.held(inflated) * sums)
        return numerators - steps.totals(self._entry_step, inflated * pieces.lived(sums))

    def _observed(self, values: Array) -> Array:
        return self.steps.tails(self.steps.totals(self.step, values))


class _Pieces:
    """Stretches of steps over which a cell's carried rows and its `G` stay the same.

    A cell is a stratum within a censoring stratum. Following each cell through its own changes,
    rather than through every event time, is what makes many censoring strata cheap.
    """

    def __init__(self, sets: RiskSets, last: Array) -> None:
        self._steps = steps = sets.steps
        censoring = sets.censoring.steps
        codes = sets.stratum[sets.carried] * len(censoring) + sets.censoring.group[sets.carried]
        cells = distinct(codes)
        cell = np.searchsorted(cells, codes)
        stratum, group = np.divmod(cells, len(censoring))

        # A key orders the pieces by cell, and then by the step at which they start.
        base = np.arange(len(cells)) * steps.size
        entries = base[cell] + sets.step[sets.carried] + 1
        #: Which of the carried rows leave before their stratum's last event.
        self.leaving = np.flatnonzero(last + 1 < steps.stops[stratum[cell]])
        exits = (base[cell] + last + 1)[self.leaving]
        falls = _falls(steps, censoring, stratum, group)
        keys = distinct(np.concatenate([base + steps.starts[stratum], entries, exits, *falls]))
        self._entry, self._exit = np.searchsorted(keys, entries), np.searchsorted(keys, exits)

        owner, self._first = np.divmod(keys, steps.size)
        self._runs = Runs(np.bincount(owner))
        self._last = np.roll(self._first, -1) - 1
        self._last[self._runs.stops - 1] = steps.stops[stratum] - 1
        self.censoring_step = censoring.before(group[owner], steps.time[self._first])
        self._survival = sets.censoring.survival[self.censoring_step]

    def held(self, values: Array) -> Array:
        """In each piece, the sum of the values of the rows that are carried."""
        changes = totals(self._entry, values, len(self._first))
        if len(self.leaving):
            changes -= totals(self._exit, values[self.leaving], len(changes))
        return self._runs.cumsum(changes)

    def spread(self, held: Array) -> Array:
        """At each step, the sum over the cells of what they hold times `G`."""
        weighted = held * self._survival
        changes = self._steps.totals(self._first, weighted - self._runs.previous(weighted))
        return self._steps.cumsum(changes)

    def sums(self, cumulative: Array) -> Array:
        """The transpose of `spread`, from the cumulative sums of its argument."""
        reached = cumulative[self._last]
        return (reached - self._runs.previous(reached)) * self._survival

    def lived(self, sums: Array) -> Array:
        """The transpose of `held`."""
        tails = self._runs.tails(sums)
        lived = tails[self._entry]
        lived[self.leaving] -= tails[self._exit]
        return lived


def _falls(steps: Timeline, censoring: Timeline, stratum: Array, group: Array) -> list[Array]:
    """Keys that include each step at which a cell's `G` has fallen, by the shorter way."""
    is_few = steps.lengths[stratum] <= censoring.lengths[group]
    few, many = np.flatnonzero(is_few), np.flatnonzero(~is_few)
    owner, every = steps.positions(stratum[few])
    keys = [few[owner] * steps.size + every]
    owner, fall = censoring.positions(group[many])
    cell = many[owner]
    after = steps.at(stratum[cell], censoring.time[fall]) + 1
    return [*keys, (cell * steps.size + after)[after < steps.stops[stratum[cell]]]]
