"""Fine and Gray's risk sets for one stratum, cut into blocks of rows in order of time.

With one baseline, one censoring curve and no `admin_time`, every sum over a risk set is a running
sum over the rows, so a block needs only the totals of the blocks before and after it. A `TimeBlock`
does for its own rows what `RiskSets` does for all of them, and takes all the columns at once.

Unlike elsewhere, a design here is (rows, columns) and a *table* is (steps, columns), as sparse
products want them. As in `RiskSets`, step 0 is an origin, at which nothing happens.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sm_excess.competing.censoring import Censoring
from sm_excess.competing.risk_sets import in_order
from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Codes, Floats, Mask, quotient
from sm_excess.numerics.steps import distinct

# The work on a block takes several times its memory, so a block is a small share of the design,
# and fits the cache. But each block also has a fixed cost. A cell is one number of the design.
_BLOCKS = 28
_FEWEST_CELLS, _MOST_CELLS = 38_000, 180_000
_FEWEST_ROWS = 1024


class Outside(NamedTuple):
    """Where a block's two running sums start: the totals of the `earlier` and `later` blocks."""

    earlier: Floats
    later: Floats

    @classmethod
    def of_each(cls, forwards: list[Floats], backwards: list[Floats]) -> list[Outside]:
        """One for each block, from its own totals of the sums that run forwards and backwards."""
        nothing = np.zeros_like(forwards[0])
        earlier = np.cumsum([nothing, *forwards[:-1]], axis=0)
        later = np.cumsum([nothing, *backwards[:0:-1]], axis=0)[::-1]
        return [cls(*pair) for pair in zip(earlier, later, strict=True)]


class Exposures(NamedTuple):
    """Two tables: the sum of some rates up to each step, and of ``G(t-)`` times those after it."""

    observed: Floats
    retained: Floats


class _RowSteps:
    """The step that each row is at, among `size` steps."""

    def __init__(self, steps: Codes, size: int) -> None:
        self._steps = steps.astype(np.min_scalar_type(size))
        self._size = size

    def sums(self, x: Floats, *weights: Floats) -> Iterator[Floats]:
        """For each of some `weights` of the rows, the weighted sum of `x` at each step."""
        one_in_each_column = np.arange(len(x) + 1, dtype=np.int32)
        parts = weights[0], self._steps.astype(np.int32), one_in_each_column
        matrix = sparse.csc_matrix(parts, (self._size, len(x)))
        # To build the matrix takes half as long as to multiply by it, so only its values change.
        for values in weights:
            matrix.data = values
            yield matrix @ x

    def at_rows(self, table: Floats) -> Floats:
        """From a value or a line for each step, one for each row."""
        return table.take(self._steps, axis=0)

    def scaled_lines(self, values: Floats, table: Floats) -> Floats:
        """For each row, its value times the table's line at its step."""
        lines = self.at_rows(table)
        lines *= values[:, None]
        return lines


class _SortedRows(NamedTuple):
    """What the risk sets need of the rows, in order of time."""

    time: Floats
    weight: Floats
    offset: Floats
    is_event: Mask
    is_censored: Mask
    is_competing: Mask


class TimeBlock:
    """The consecutive rows `at` some positions in order of time, and the risk sets among them."""

    def __init__(self, rows: _SortedRows, at: slice, censoring: Censoring) -> None:
        time, is_competing = rows.time[at], rows.is_competing[at]
        self.at = at
        self.weight = rows.weight[at]
        self.offset = rows.offset[at]
        self._is_event = rows.is_event[at]
        self._is_censored = rows.is_censored[at]

        # Number the block's distinct times, and count the event and censoring times up to each.
        moment = np.cumsum(np.append(False, time[1:] != time[:-1]))
        event_totals = np.bincount(moment, self.event_weight)
        has_event = event_totals > 0
        has_censoring = np.bincount(moment, self._is_censored) > 0
        step, censoring_step = np.cumsum(has_event), np.cumsum(has_censoring)
        censoring_step_before: Codes = censoring_step - has_censoring

        self.steps = _RowSteps(step[moment], 1 + step[-1])
        #: `D` at each step.
        self.event_totals = np.append(0.0, event_totals.compress(has_event))

        # The origin of the block's censoring steps is the last censoring time before the block.
        origin, size = censoring.steps.before(0, time[0]), 1 + censoring_step[-1]
        own = slice(origin, origin + size)
        self._censoring_steps = _RowSteps(censoring_step[moment], size)
        self._censoring_steps_before = _RowSteps(censoring_step_before[moment], size)
        self._censoring_hazard = censoring.hazard[own]
        # These two have no entry for the origin.
        self._inverse_at_risk = censoring.inverse_at_risk[own][1:]
        self._step_of_censoring = step.compress(has_censoring)

        g_before = censoring.survival[own][censoring_step_before]
        #: ``G(t-)`` at each step.
        self.g_before = np.append(1.0, g_before.compress(has_event))
        #: ``1 / G(T-)`` for a row with a competing event, and otherwise 0.
        self.inverse_g = is_competing * quotient(1.0, g_before)[moment]

    @property
    def event_weight(self) -> Floats:
        """`e` for each row."""
        return self.weight * self._is_event

    def sum_at_risk(self, risk: Floats, x: Floats, outside: Outside) -> Floats:
        """At each step, the sum of ``R Y x`` over all the rows, of this block or not.

        `outside` sums ``R x / G(T-)`` over the earlier blocks, and ``R x`` over the later ones.
        """
        exiting, entering = self.steps.sums(x, risk, risk * self.inverse_g)
        sums = _sum_backwards(exiting, outside.later)
        # A row is retained from the step after its own.
        sums[1:] += self.g_before[1:, None] * _sum_forwards(entering, outside.earlier)[:-1]
        return sums

    def exposures(self, rates: Floats, outside: Outside) -> Exposures:
        """The running sums of a table of `rates`. The table is altered.

        `outside` sums the rates over the earlier blocks, and ``G(t-)`` times them over the later.
        """
        following = np.zeros_like(rates)
        np.multiply(self.g_before[1:, None], rates[1:], out=following[:-1])
        return Exposures(
            observed=_sum_forwards(rates, outside.earlier),
            retained=_sum_backwards(following, outside.later),
        )

    def expected(self, risk: Floats, exposures: Exposures) -> Floats:
        """Each row's expected events, if the first column of the rates was ``dA``."""
        observed, retained = (self.steps.at_rows(table[:, 0]) for table in exposures)
        return risk * (observed + self.inverse_g * retained)

    def q_over_pi(self, risk: Floats, x: Floats, exposures: Exposures, outside: Outside) -> Floats:
        """``q / pi`` at each censoring step, for ``h = x - E``.

        `exposures` are those to ``(1, E) dA``, and `outside` is as for `sum_at_risk`.
        """
        (entering,) = self._censoring_steps_before.sums(x, risk * self.inverse_g)
        retained_risk = _sum_forwards(entering, outside.earlier)[:-1]
        exposure = exposures.retained.take(self._step_of_censoring, axis=0)
        q = retained_risk * exposure[:, :1] - retained_risk[:, :1] * exposure
        q_over_pi = np.zeros_like(entering)
        q_over_pi[1:] = q * self._inverse_at_risk[:, None]
        return q_over_pi

    def censoring_integrals(self, table: Floats, earlier: Floats) -> tuple[Floats, Floats]:
        """Each row's weight times the integral of a table over its censoring martingale.

        `earlier` is the integral over the hazard of censoring before the block. The second result
        is the same for the next block.
        """
        compensator = _sum_forwards(self._censoring_hazard[:, None] * table, earlier)
        integrals = self._censoring_steps.scaled_lines(self.weight * self._is_censored, table)
        integrals -= self._censoring_steps.scaled_lines(self.weight, compensator)
        return integrals, compensator[-1]


def time_blocks(rows: Rows, order: Codes, mean_offset: float) -> list[TimeBlock]:
    """Cut the rows, in their `order` of time, into blocks. Tied rows stay in one block."""
    ordered = _SortedRows(
        time=rows.time[order],
        weight=in_order(rows.combined_weights, order, 1.0),
        offset=in_order(None if rows.offset is None else rows.offset - mean_offset, order),
        is_event=rows.event[order],
        is_censored=in_order(rows.censored, order),
        is_competing=in_order(rows.competing, order),
    )
    time, one_group = ordered.time, np.broadcast_to(0, len(rows))
    censoring = Censoring(one_group, time, ordered.is_censored, ordered.weight)
    size = _block_size(len(rows), 1 + len(rows.designs["main"]))
    starts = distinct(np.searchsorted(time, time[::size]))
    return [TimeBlock(ordered, slice(*ends), censoring) for ends in pairwise([*starts, len(rows)])]


def _block_size(rows: int, columns: int) -> int:
    cells = min(max(rows * columns // _BLOCKS, _FEWEST_CELLS), _MOST_CELLS)
    return max(cells // columns, _FEWEST_ROWS)


def _sum_forwards(table: Floats, earlier: Floats) -> Floats:
    """Running sums down a table, from `earlier`, which is added to the table's first line."""
    table[0] += earlier
    sums = np.empty(table.shape)
    # NumPy's running sum is as quick on complex numbers, so it takes the columns two at a time.
    odd = table.shape[1] % 2
    np.cumsum(table[:, :odd], axis=0, out=sums[:, :odd])
    np.cumsum(table[:, odd:].view(complex), axis=0, out=sums[:, odd:].view(complex))
    return sums


def _sum_backwards(table: Floats, later: Floats) -> Floats:
    """Running sums up a table, from `later`, which is added to the table's last line."""
    return _sum_forwards(table[::-1], later)[::-1]
