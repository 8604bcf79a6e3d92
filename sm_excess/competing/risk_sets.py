"""Sums over the weighted risk sets of Fine and Gray, in time linear in the rows.

At an event time `t` of its stratum, a row has the weight ``Y(t) = 1`` while it is observed. After a
competing event at `T` it is *retained*, with ``Y(t) = G(t-) / G(T-)``, until its administrative
censoring time. `Y` is a matrix of rows by event times that is never built: `RiskSets` multiplies
by it, by its transpose and by its derivative, with cumulative sums.

The symbols are those of docs/fine-gray-methods.md, "Risk sets".
"""

from __future__ import annotations

import copy

import numpy as np

from sm_excess.competing.censoring import Censoring
from sm_excess.competing.pieces import Pieces
from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Array, Codes, Floats
from sm_excess.numerics.steps import Timeline


def in_order(values: Array | None, order: Codes, default: float = 0) -> Array:
    """Per-row values in an `order`; the `default` for every row if there are none."""
    return np.broadcast_to(default, len(order)) if values is None else values[order]


class RiskSets:
    """The risk sets of some rows. Every per-row array here is in their `order` of time.

    A *step* is an event time of a stratum, or that stratum's origin, at which nothing happens.
    """

    def __init__(self, rows: Rows, order: Codes) -> None:
        self.rows = rows
        self.order = order
        time = self.sorted(rows.time)
        self.stratum = self.sorted(rows.stratum, 0)
        self.weight = self.sorted(rows.combined_weights, 1.0)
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
        self.pieces = Pieces(
            self.steps,
            self.censoring,
            self.stratum[retained],
            group[retained],
            first=self.step[retained] + 1,
            last=last_step[is_retained],
        )

    def with_known_censoring(self) -> RiskSets:
        """The same risk sets, in which no row has any influence through `G`."""
        known = copy.copy(self)
        known.censoring = self.censoring.as_known()
        return known

    def sorted(self, values: Array | None, default: float = 0) -> Array:
        """Per-row values in order of time; the `default` for every row if there are none."""
        return in_order(values, self.order, default)

    def at_events(self, values: Floats) -> Floats:
        """From a value for each step, one for each event."""
        return values[self._event_step]

    def sum_events(self, values: Floats) -> Floats:
        """From a value for each event, their sum at each step."""
        return self.steps.totals(self._event_step, values)

    def sum_at_risk(self, values: Floats) -> Floats:
        """At each step, the sum over the rows of their value times `Y`."""
        retained = self.pieces.from_rows(values[self.retained] * self.inverse_g)
        return self._sum_observed(values) + self.pieces.to_steps(retained)

    def sum_at_risk_change(self, values: Floats, relative: Floats, log_g_change: Floats) -> Floats:
        """The change in `sum_at_risk` when the values change by `relative` shares, and `G` too."""
        pieces = self.pieces
        over_g = values[self.retained] * self.inverse_g
        over_g_change = over_g * (relative[self.retained] - log_g_change[self._step_of_g])
        retained = pieces.from_rows(over_g_change)
        retained += pieces.from_rows(over_g) * log_g_change[pieces.censoring_step]
        return self._sum_observed(values * relative) + pieces.to_steps(retained)

    def exposure(self, rates: Floats) -> Floats:
        """For each row, the sum over the steps of a rate times `Y`."""
        cumulative = self.steps.cumsum(rates)
        exposure = cumulative[self.step]
        while_retained = self.pieces.to_rows(self.pieces.from_steps(cumulative))
        exposure[self.retained] += self.inverse_g * while_retained
        return exposure

    def log_g_gradient(self, values: Floats, rates: Floats) -> Floats:
        """The derivatives of ``rates @ sum_at_risk(values)`` in ``log G`` at each of its steps."""
        pieces, censoring_steps = self.pieces, self.censoring.steps
        over_g = values[self.retained] * self.inverse_g
        piece_rates = pieces.from_steps(self.steps.cumsum(rates))
        # G(t-) is in the numerator of a retained row's weight, and G(T-) in the denominator.
        by_piece = pieces.from_rows(over_g) * piece_rates
        by_row = over_g * pieces.to_rows(piece_rates)
        numerators = censoring_steps.totals(pieces.censoring_step, by_piece)
        return numerators - censoring_steps.totals(self._step_of_g, by_row)

    def _sum_observed(self, values: Floats) -> Floats:
        return self.steps.tails(self.steps.totals(self.step, values))
