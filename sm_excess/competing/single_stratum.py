"""The pseudo-likelihood of `FineGray` for one stratum, computed a block of rows at a time.

This is a fast path: `PseudoLikelihood` gives the same numbers for any rows, but works on one whole
column at a time. Here the work stays in the cache, and no table of covariates by event times is
ever held. Only the fit comes this way; the baseline and every later influence use `Equations`.

The design's first column is all ones, so that each sum of covariates comes with its sum of weights.
The symbols are those of docs/fine-gray-methods.md, "One stratum, in blocks".
"""

from __future__ import annotations

import numpy as np

from sm_excess.competing.centered_design import CenteredDesign
from sm_excess.competing.time_blocks import Outside, TimeBlock, time_blocks
from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Codes, Floats, inner
from sm_excess.numerics.newton import Evaluation

# Working coefficients this close are the same, as they are to Newton's method.
_SAME_POINT = 1e-7


class SingleStratum:
    """`PseudoLikelihood` for rows with no strata of either kind and no `admin_time`."""

    def __init__(self, rows: Rows, order: Codes, centered: CenteredDesign) -> None:
        self._blocks = time_blocks(rows, order, float(centered.offset_means[0]))
        self._design = centered.design_by_rows(rows, order)
        #: The sums of ``e x``, and of `e` times the offset, which no coefficient changes.
        self._event_covariates, self._event_offset = np.zeros(len(rows.designs["main"])), 0.0
        for block in self._blocks:
            self._event_covariates += block.event_weight @ self._design[block.at, 1:]
            self._event_offset += float((block.event_weight * block.offset).sum())
        self._latest: _Equations | None = None

    @staticmethod
    def suits(rows: Rows) -> bool:
        return rows.stratum is None and rows.censoring_stratum is None and rows.admin_time is None

    def evaluate(self, point: Floats, order: int = 2) -> Evaluation:
        """The pseudo log-likelihood at working coefficients, always with its derivatives."""
        self._latest = None  # frees its memory first
        self._latest = at = _Equations(self._blocks, self._design, point)
        # The products with the column of ones are the sum of D E.
        return Evaluation(
            value=float(self._event_covariates @ point + self._event_offset - at.log_s0),
            gradient=self._event_covariates - at.mean_products[0, 1:],
            hessian=(at.mean_products - at.expected_products)[1:, 1:],
        )

    def into_scores(self, point: Floats) -> Floats:
        """Each row's influence on `U`, as (columns, rows) in order of time.

        The scores overwrite the design, to save memory, so this can be called only once.
        """
        equations, design = self._latest, self._design
        del self._design
        # Newton's method does not evaluate its last, negligible step, and neither need the scores.
        if equations is None or np.linalg.norm(point - equations.point) > _SAME_POINT:
            equations = _Equations(self._blocks, design, point)
        equations.overwrite_with_scores()
        return design[:, 1:].T


class _Equations:
    """The equations at one `point`, in three passes over the blocks. `j` is a block's number.

    The first pass finds the risks, the second `S0`, `E` and ``dA``, and the third each row's
    expected events. Each needs the blocks' totals from the pass before.
    """

    def __init__(self, blocks: list[TimeBlock], design: Floats, point: Floats) -> None:
        self.point = point
        self._blocks = blocks
        self._designs = [design[block.at] for block in blocks]
        self._coefficients = np.append(0.0, point)

        self._risks, retained, observed = [], [], []
        for block, x in zip(blocks, self._designs, strict=True):
            risk = block.weight * np.exp(x @ self._coefficients + block.offset)
            self._risks.append(risk)
            retained.append((risk * block.inverse_g) @ x)
            observed.append(risk @ x)
        self._outside_risks = Outside.of_each(retained, observed)

        #: The sum over the event times of ``D log S0``.
        self.log_s0 = 0.0
        #: The two sums of `J` in equation (5), each with a first row and column for the ones.
        self.mean_products, self.expected_products = np.zeros((2, design.shape[1], design.shape[1]))
        jumps, rates, rates_times_g = [], [], []
        for j, block in enumerate(blocks):
            s0, mean = self._s0_and_mean(j)
            self.log_s0 += float(block.event_totals @ np.log(s0))
            self.mean_products += (mean.T * block.event_totals) @ mean
            jump = block.event_totals / s0
            jumps.append(jump)
            rates.append(jump @ mean)
            rates_times_g.append((jump * block.g_before) @ mean)
        self._outside_rates = Outside.of_each(rates, rates_times_g)

        for j, (block, x) in enumerate(zip(blocks, self._designs, strict=True)):
            earlier, later = self._outside_rates[j]
            exposures = block.exposures(jumps[j][:, None], Outside(earlier[:1], later[:1]))
            expected = block.expected(self._risks[j], exposures)
            self.expected_products += inner(np.multiply(x.T, expected, order="C"), x.T)

    def overwrite_with_scores(self) -> None:
        """Replace each row of the design by its score ``I(x - E)``, as in equation (2)."""
        compensator = np.zeros(len(self._coefficients))
        for j, (block, x) in enumerate(zip(self._blocks, self._designs, strict=True)):
            q_over_pi = self._overwrite_with_martingale_part(j)
            censoring_part, compensator = block.censoring_integrals(q_over_pi, compensator)
            x += censoring_part

    def _overwrite_with_martingale_part(self, j: int) -> Floats:
        """Overwrite one block's design. Return its ``q / pi``, which needs the design as it was."""
        block, x, risk = self._blocks[j], self._designs[j], self._risks[j]
        s0, mean = self._s0_and_mean(j)
        jump = block.event_totals / s0
        exposures = block.exposures(mean * jump[:, None], self._outside_rates[j])
        q_over_pi = block.q_over_pi(risk, x, exposures, self._outside_risks[j])
        # x times the martingale residual, less the integral of E over the martingale.
        event_weight = block.event_weight
        x *= (event_weight - block.expected(risk, exposures))[:, None]
        x -= block.steps.scaled_lines(event_weight, mean)
        x += block.steps.scaled_lines(risk, exposures.observed)
        x += block.steps.scaled_lines(risk * block.inverse_g, exposures.retained)
        return q_over_pi

    def _s0_and_mean(self, j: int) -> tuple[Floats, Floats]:
        """`S0` and ``(1, E)`` at each of a block's steps."""
        sums = self._blocks[j].sum_at_risk(self._risks[j], self._designs[j], self._outside_risks[j])
        sums[0] = 1.0  # the origin has no event, and any value but 0 serves there
        return sums[:, 0], sums / sums[:, :1]
