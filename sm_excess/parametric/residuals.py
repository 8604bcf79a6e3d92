"""The Cox-Snell residuals of a parametric model."""

from __future__ import annotations

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.estimation.fit import Fit
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.hazards.family import Span
from sm_excess.numerics.arrays import Array, row_blocks
from sm_excess.numerics.blocks import map_blocks
from sm_excess.numerics.jet import Parameters


def cox_snell(model: HazardModel, rows: Rows, fit: Fit) -> Array:
    """Each row's total cumulative hazard; for an event in an interval, its expected value there."""
    if rows.bhazard is not None and rows.cum_bhazard is None:
        raise ValueError("Residuals of an excess model need cum_bhazard= or life_table=.")

    def of_block(block: slice) -> Array:
        part, factor = _at_posterior_mean(model, rows.take(block), fit)
        background_factor = model.background_factor(part, fit.params)

        def total(start: Array | None, stop: Array, expected: Array | None) -> Array:
            excess = Span(model.family, part, start, stop).cumhaz(Parameters(fit.params)).value
            return excess * factor + (0.0 if expected is None else background_factor * expected)

        survived = total(part.entry, part.time, part.cum_bhazard)
        if part.right is None:
            return survived
        width = total(part.time, part.right, part.interval_bhazard)
        # An event in an interval adds the mean of a unit exponential, truncated at `width`.
        return survived + np.where(width > 0, 1 - width / np.expm1(width), 0.0)

    return np.concatenate(list(map_blocks(of_block, row_blocks(len(rows)))))


def _at_posterior_mean(model: HazardModel, rows: Rows, fit: Fit) -> tuple[Rows, Array | float]:
    """The rows' random effect: in their offset, or as a factor on their hazard."""
    if model.frailty is None or fit.frailty is None or rows.group is None:
        return rows, 1.0
    posterior = fit.frailty.posterior.take(rows.group)
    effects = posterior.nodes[0]
    if "slope" in rows.designs:
        effects = effects + posterior.nodes[1] * rows.designs["slope"]
    if model.frailty.is_offset_in(model.family):
        return rows.shifted((posterior.weights * effects).sum(0)), 1.0
    return rows, (posterior.weights * np.exp(effects)).sum(0)
