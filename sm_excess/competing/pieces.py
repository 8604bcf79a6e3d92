"""Sums over the rows that stay in the risk sets after a competing event.

Such a *retained* row has the weight ``G(t-) / G(T-)``, and the rows of one *cell*, a stratum within
a censoring stratum, share the numerator. A *piece* is a stretch of a stratum's steps over which a
cell's retained rows and its `G` stay the same. Following each cell through its own pieces, rather
than through every event time, is what makes many censoring strata cheap.

Values go from rows to steps by `from_rows` and then `to_steps`. They go back by the transposes,
`from_steps` and then `to_rows`.
"""

from __future__ import annotations

import numpy as np

from sm_excess.competing.censoring import Censoring
from sm_excess.numerics.arrays import Codes, Floats
from sm_excess.numerics.steps import Runs, Timeline, distinct, totals


class Pieces:
    """The pieces of every cell, one cell after another.

    Each retained row has a `stratum` and a censoring stratum `group`, and is retained from its
    `first` of the `steps` to its `last`.
    """

    def __init__(
        self,
        steps: Timeline,
        censoring: Censoring,
        stratum: Codes,
        group: Codes,
        first: Codes,
        last: Codes,
    ) -> None:
        self._steps = steps
        codes = stratum * len(censoring.steps) + group
        cells = distinct(codes)
        cell = np.searchsorted(cells, codes)
        cell_stratum, cell_group = np.divmod(cells, len(censoring.steps))
        #: Which of the retained rows are administratively censored before the last event.
        self.leaving = np.flatnonzero(last + 1 < steps.stops[stratum])

        # A piece starts at a cell's origin, where a row enters or has left, and where G has
        # fallen. Its key, cell * steps.size + step, orders the pieces by cell and then by time.
        origins = np.arange(len(cells)) * steps.size + steps.starts[cell_stratum]
        entries = cell * steps.size + first
        exits = (cell * steps.size + last + 1)[self.leaving]
        falls = _keys_after_censoring(steps, censoring.steps, cell_stratum, cell_group)
        keys = distinct(np.concatenate([origins, entries, exits, falls]))
        self._entry_piece = np.searchsorted(keys, entries)
        self._exit_piece = np.searchsorted(keys, exits)

        piece_cell, self._first_step = np.divmod(keys, steps.size)
        self._cells = Runs(np.bincount(piece_cell))
        self._last_step = np.roll(self._first_step, -1) - 1
        self._last_step[self._cells.stops - 1] = steps.stops[cell_stratum] - 1
        #: The step of the censoring curve that gives each piece its ``G(t-)``.
        self.censoring_step = censoring.steps.before(
            cell_group[piece_cell], steps.time[self._first_step]
        )
        self._survival = censoring.survival[self.censoring_step]

    def from_rows(self, values: Floats) -> Floats:
        """In each piece, the sum of the values of the rows that are retained there."""
        changes = totals(self._entry_piece, values, len(self._first_step))
        if len(self.leaving):
            changes -= totals(self._exit_piece, values[self.leaving], len(changes))
        return self._cells.cumsum(changes)

    def to_steps(self, values: Floats) -> Floats:
        """At each step, the sum over the cells of their piece's value times ``G(t-)``."""
        weighted = values * self._survival
        changes = self._steps.totals(self._first_step, weighted - self._cells.previous(weighted))
        return self._steps.cumsum(changes)

    def from_steps(self, cumulative: Floats) -> Floats:
        """In each piece, ``G(t-)`` times the sum of its steps' values, given their `cumsum`."""
        reached = cumulative[self._last_step]
        return (reached - self._cells.previous(reached)) * self._survival

    def to_rows(self, values: Floats) -> Floats:
        """For each retained row, the sum of the values of the pieces in which it is retained."""
        tails = self._cells.tails(values)
        sums = tails[self._entry_piece]
        sums[self.leaving] -= tails[self._exit_piece]
        return sums


def _keys_after_censoring(
    steps: Timeline, censoring_steps: Timeline, stratum: Codes, group: Codes
) -> Codes:
    """Keys that include, for each cell, the first step after each of its censoring times.

    A cell with fewer event times than censoring times simply takes every step.
    """
    has_few_steps = steps.lengths[stratum] <= censoring_steps.lengths[group]
    cells = np.flatnonzero(has_few_steps)
    owner, step = steps.positions(stratum[cells])
    every_step = cells[owner] * steps.size + step

    cells = np.flatnonzero(~has_few_steps)
    owner, censoring_step = censoring_steps.positions(group[cells])
    cell = cells[owner]
    following = steps.at(stratum[cell], censoring_steps.time[censoring_step]) + 1
    exists = following < steps.stops[stratum[cell]]
    return np.append(every_step, (cell * steps.size + following)[exists])
