"""The fit of `FineGray` with one baseline and one censoring curve, a block of rows at a time.

It gives what `HazardEquations` gives, for the commonest case and the largest cohorts. Here every
sum over a risk set is a running sum over the rows in order of time, so a block needs from the
others only their totals. All the work then stays in the cache, and no table of covariates by event
times is ever held. See docs/fine-gray-methods.md, "One stratum, in blocks".

Unlike elsewhere, a design is (rows, columns), as sparse products want it. Its first column is all
ones, so that each sum of covariates comes with its sum of weights: `S0` beside `S1`.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from sm_excess.competing.censoring import Censoring
from sm_excess.competing.centered_design import CenteredDesign
from sm_excess.competing.risk_sets import in_order
from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask, quotient, row_blocks
from sm_excess.numerics.newton import Evaluation
from sm_excess.numerics.steps import distinct, totals

# A block takes this share of the design, within limits: its work needs several times its own
# memory and must fit the cache, but each block also has a fixed cost.
_BLOCKS = 28
_FEWEST_CELLS = 38_000
_MOST_CELLS = 180_000
# So that a block's steps can be counted in 16 bits.
_MOST_ROWS = 32_000
_FEWEST_ROWS = 1024
# Working coefficients this close are the same, as they are to Newton's method.
_SAME_POINT = 1e-7
# The starts of the columns of a sparse matrix with one entry in each, for all blocks to share.
_COUNTING = np.arange(2 * _MOST_ROWS, dtype=np.int32)


class _ByStep:
    """Sums rows by their `steps`, of which there are `size`, through one sparse matrix."""

    def __init__(self, steps: Codes, size: int) -> None:
        self.steps = steps.astype(np.int32)
        self._no_values = np.broadcast_to(0.0, len(steps))
        count = len(steps) + 1
        starts = _COUNTING[:count] if count <= len(_COUNTING) else np.arange(count, dtype=np.int32)
        parts = self._no_values, self.steps, starts
        self._matrix = sparse.csc_matrix(parts, (size, len(steps)))

    def sums(self, values: Floats, x: Floats) -> Floats:
        """At each step, the sum over its rows of their value times their covariates."""
        # To build the matrix takes as long as to multiply by it, so only its values are changed.
        self._matrix.data = values
        sums = self._matrix @ x
        self._matrix.data = self._no_values
        return sums


@dataclass(frozen=True)
class _Block:
    """Consecutive `rows` in order of time, with the event and censoring times among them.

    Steps count from the start of the block, so a row's is 0 before the first such time.
    """

    rows: slice
    weight: Floats
    offset: Floats
    is_event: Mask
    is_censored: Mask
    #: ``1 / G(T-)`` after a competing event, and otherwise 0.
    inverse_g: Floats
    #: For each row, the event times up to `T`; the censoring times up to `T`; and those before it.
    step: _ByStep
    censoring_step: Codes
    censoring_step_before: Codes

    #: At each event time: the weight of its events, and ``G(t-)``.
    events: Floats
    g_before: Floats

    #: At each censoring time: the hazard of censoring, ``1 / pi``, and the event times so far.
    censoring_hazard: Floats
    inverse_at_risk: Floats
    step_of_censoring: Codes

    def exposures(self, rates: Floats, earlier: Floats, later: Floats) -> tuple[Floats, Floats]:
        """At each step, the sum of some rates so far, and that of ``G(t-)`` times those to come.

        `earlier` and `later` are the same two sums over the other blocks.
        """
        return _heads(rates, earlier), _tails(self.g_before[:, None] * rates, later)

    def expected(self, risk: Floats, observed: Floats, retained: Floats) -> Floats:
        """Each row's expected events, from the `exposures` to ``dA`` in their first columns."""
        step = self.step.steps.astype(np.intp)
        return risk * (observed[step, 0] + self.inverse_g * retained[step, 0])


class SingleStratum:
    """Fine and Gray's equations for rows with no strata of either kind and no `admin_time`."""

    def __init__(self, rows: Rows, order: Codes, centered: CenteredDesign) -> None:
        self._blocks = _blocks(rows, order, float(centered.offset_means[0]))
        self._design = _sorted_design(rows, order, centered)
        self._latest: _Sums | None = None

    @staticmethod
    def suits(rows: Rows) -> bool:
        return rows.stratum is None and rows.censoring_stratum is None and rows.admin_time is None

    def evaluate(self, point: Floats, order: int = 2) -> Evaluation:
        """The pseudo log-likelihood at working coefficients, always with its derivatives."""
        self._latest = None  # frees its memory first
        self._latest = _Sums(self._blocks, self._design, point)
        return self._latest.likelihood

    def into_scores(self, point: Floats) -> Floats:
        """Each row's influence on the equations, as (columns, rows) in order of time.

        They overwrite the design, to save memory, so this object is of no more use.
        """
        sums, design = self._latest, self._design
        del self._design
        # Newton's last step is too short to be evaluated, and the Hessian is from before it too.
        if sums is None or np.linalg.norm(point - sums.point) > _SAME_POINT:
            sums = _Sums(self._blocks, design, point)
        sums.overwrite_with_scores()
        return design[:, 1:].T


class _Sums:
    """The sums over the risk sets at one `point`. A block is named by its position `b`."""

    def __init__(self, blocks: list[_Block], design: Floats, point: Floats) -> None:
        self.point = point
        self._blocks = blocks
        self._designs = [design[block.rows] for block in blocks]
        self._coefficients = np.append(0.0, point)

        self._risks = []
        observed, retained = np.empty((2, len(blocks), design.shape[1]))
        for b, (block, x) in enumerate(zip(blocks, self._designs, strict=True)):
            risk = block.weight * np.exp(x @ self._coefficients + block.offset)
            self._risks.append(risk)
            observed[b] = risk @ x
            retained[b] = (risk * block.inverse_g) @ x
        #: The sums of ``R x`` over the later blocks, and of ``R x / G(T-)`` over the earlier ones.
        self._observed_later = _tails(observed, 0.0)[1:]
        self._retained_earlier = _heads(retained, 0.0)[:-1]

        self.likelihood = Evaluation(0.0, np.zeros(len(point)), np.zeros((len(point), len(point))))
        jumps = []
        rates, rates_times_g = np.empty_like([observed, retained])
        for b, block in enumerate(blocks):
            s0, means = self._at_risk(b)
            self.likelihood += self._event_terms(b, s0, means)
            jumps.append(block.events / s0)
            rates[b] = jumps[b] @ means
            rates_times_g[b] = (jumps[b] * block.g_before) @ means
        #: The sums of ``E dA`` over the earlier blocks, and of ``G(t-) E dA`` over the later ones.
        self._earlier = _heads(rates, 0.0)[:-1]
        self._later = _tails(rates_times_g, 0.0)[1:]

        for b, jump in enumerate(jumps):
            self.likelihood.hessian[...] -= self._expected_products(b, jump)

    def overwrite_with_scores(self) -> None:
        """Replace each row of the design by ``I(x - E)``."""
        compensator = np.zeros(len(self._coefficients))
        for b in range(len(self._blocks)):
            compensator = self._overwrite_block(b, compensator)

    def _overwrite_block(self, b: int, earlier_compensator: Floats) -> Floats:
        """Do so in one block. It takes and returns the sum so far of the hazard times `q / pi`."""
        block, x, risk = self._blocks[b], self._designs[b], self._risks[b]
        s0, means = self._at_risk(b)
        rates = means * (block.events / s0)[:, None]
        observed, retained = block.exposures(rates, self._earlier[b], self._later[b])
        effects = self._censoring_effects(b, retained)
        compensator = _heads(block.censoring_hazard[:, None] * effects, earlier_compensator)

        # The martingale term: x times the residual, less the integral of E.
        step = block.step.steps
        event_weight = block.weight * block.is_event
        x *= (event_weight - block.expected(risk, observed, retained))[:, None]
        x -= _scaled_rows(event_weight, _from_step_zero(means), step)
        x += _scaled_rows(risk, observed, step)
        x += _scaled_rows(risk * block.inverse_g, retained, step)
        # The censoring term. The table's second half is for the censored rows.
        terms = np.concatenate([-compensator, _from_step_zero(effects) - compensator])
        position = block.censoring_step + len(compensator) * block.is_censored
        x += _scaled_rows(block.weight, terms, position)
        return compensator[-1]

    def _at_risk(self, b: int) -> tuple[Floats, Floats]:
        """`S0` and `E` at each of a block's event times."""
        block, x, risk = self._blocks[b], self._designs[b], self._risks[b]
        observed = _tails(block.step.sums(risk, x), self._observed_later[b])
        retained = _heads(block.step.sums(risk * block.inverse_g, x), self._retained_earlier[b])
        sums = block.g_before[:, None] * retained[1:-1]
        sums += observed[1:-1]
        return sums[:, 0], sums / sums[:, :1]

    def _event_terms(self, b: int, s0: Floats, means: Floats) -> Evaluation:
        """What a block's events add to the likelihood, to `U`, and to the first sum of `J`."""
        block = self._blocks[b]
        event_weight = block.weight * block.is_event
        of_events = event_weight @ self._designs[b]
        predictors = of_events @ self._coefficients + event_weight @ block.offset
        score = of_events - block.events @ means
        products = (means.T * block.events) @ means
        return Evaluation(
            float(predictors - block.events @ np.log(s0)), score[1:], products[1:, 1:]
        )

    def _expected_products(self, b: int, jump: Floats) -> Floats:
        """The second sum of `J` over a block's rows: their expected events times ``x x'``."""
        block, x = self._blocks[b], self._designs[b]
        exposures = block.exposures(jump[:, None], self._earlier[b, :1], self._later[b, :1])
        return ((x.T * block.expected(self._risks[b], *exposures)) @ x)[1:, 1:]

    def _censoring_effects(self, b: int, retained_exposure: Floats) -> Floats:
        """``q(u) / pi(u)`` at each of a block's censoring times."""
        block = self._blocks[b]
        size = 1 + len(block.censoring_hazard)
        over_g = self._risks[b] * block.inverse_g
        entering = _ByStep(block.censoring_step_before, size).sums(over_g, self._designs[b])
        retained = _heads(entering, self._retained_earlier[b])[1:-1]
        to_come = retained_exposure[block.step_of_censoring]
        q = retained * to_come[:, :1] - retained[:, :1] * to_come
        return q * block.inverse_at_risk[:, None]


def _blocks(rows: Rows, order: Codes, mean_offset: float) -> list[_Block]:
    """Cut the rows, in order of time, into blocks that part no tied rows."""
    time = rows.time[order]
    weight = in_order(rows.combined_weights, order, 1.0)
    offset = in_order(None if rows.offset is None else rows.offset - mean_offset, order)
    is_event = rows.event[order]
    is_censored = in_order(rows.censored, order)
    is_competing = in_order(rows.competing, order)
    censoring = Censoring(in_order(None, order), time, is_censored, weight)

    blocks = []
    width = 1 + len(rows.designs["main"])
    cells = min(max(len(time) * width // _BLOCKS, _FEWEST_CELLS), _MOST_CELLS)
    size = min(max(cells // width, _FEWEST_ROWS), _MOST_ROWS)
    starts = distinct(np.searchsorted(time, time[::size]))
    for start, stop in pairwise([*starts, len(time)]):
        at = slice(start, stop)
        censoring_step = censoring.step[at]
        before = censoring_step - (censoring.steps.time[censoring_step] == time[at])
        own_censoring = slice(before[0] + 1, censoring_step[-1] + 1)
        step = _count_times(time[at], is_event[at])
        g_before = censoring.survival[before]
        block = _Block(
            rows=at,
            weight=weight[at],
            offset=offset[at],
            is_event=is_event[at],
            is_censored=is_censored[at],
            inverse_g=quotient(is_competing[at], g_before),
            step=_ByStep(step, step[-1] + 1),
            censoring_step=_narrow(censoring_step - before[0]),
            censoring_step_before=_narrow(before - before[0]),
            events=totals(step, weight[at] * is_event[at], step[-1] + 1)[1:],
            g_before=g_before[_first_rows(step, 0)],
            censoring_hazard=censoring.hazard[own_censoring],
            inverse_at_risk=censoring.inverse_at_risk[own_censoring],
            step_of_censoring=_narrow(step[_first_rows(censoring_step, before[0])]),
        )
        blocks.append(block)
    return blocks


def _count_times(time: Floats, is_marked: Mask) -> Codes:
    """For rows in order of time, how many distinct times of marked rows there are up to each."""
    is_new = np.append(True, time[1:] != time[:-1])
    moment = np.cumsum(is_new) - 1
    return np.cumsum(np.bincount(moment, is_marked) > 0)[moment]


def _first_rows(step: Codes, origin: int) -> Codes:
    """The first row of each step after the `origin`, which is at that step's own time."""
    return np.flatnonzero(np.diff(step, prepend=origin) > 0)


def _sorted_design(rows: Rows, order: Codes, centered: CenteredDesign) -> Floats:
    """The working design in order of time. Placing whole rows misses the cache least often."""
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    public = rows.designs["main"]
    centre = centered.centre[:, None]
    design = np.empty((len(order), 1 + len(public)))
    whole_row = np.dtype((np.void, design.strides[0]))
    for block in row_blocks(len(order), _FEWEST_CELLS // design.shape[1]):
        working = np.ones((block.stop - block.start, design.shape[1]))
        np.matmul((public[:, block] - centre).T, centered.whitening.to_public, out=working[:, 1:])
        design.view(whole_row).put(rank[block], working.view(whole_row))
    return design


def _heads(table: Floats, earlier: Floats | float) -> Floats:
    """`earlier` plus the sum of the first 0, 1, ... all of a table's rows."""
    count, width = table.shape
    # NumPy's running sum is as quick on complex numbers, so it takes the columns two at a time.
    sums = np.zeros((1 + count, width + width % 2))
    sums[0, :width] = earlier
    sums[1:, :width] = table
    pairs = sums.view(complex)
    np.cumsum(pairs, axis=0, out=pairs)
    return sums[:, :width]


def _tails(table: Floats, later: Floats | float) -> Floats:
    """`later` plus the sum of all but the first 0, 1, ... all of a table's rows."""
    return _heads(table[::-1], later)[::-1]


def _from_step_zero(table: Floats) -> Floats:
    return np.concatenate([np.zeros((1, table.shape[1])), table])


def _scaled_rows(values: Floats, table: Floats, steps: Array) -> Floats:
    """For each row, its value times the line of a table at its step."""
    lines = np.ascontiguousarray(table).take(steps, axis=0)
    lines *= values[:, None]
    return lines


def _narrow(steps: Codes) -> Array:
    """A block's steps in a quarter of the memory."""
    return steps.astype(np.int16)
