"""The random effect that a prediction integrates over."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.estimation.clusters import Posterior
from sm_excess.estimation.frailty_distributions import LEAST_EFFECT, MARGINAL_GRID, Frailty
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.jet import Input, Parameters
from sm_excess.numerics.quadratic_forms import principal_axes


@dataclass(frozen=True)
class PopulationEffects:
    """The random effect's distribution over all clusters, whose parameters are at `where`."""

    frailty: Frailty
    where: slice
    is_offset: bool
    size: int = len(MARGINAL_GRID)

    def __call__(self, rows: Rows, params: Parameters) -> tuple[Any, Any]:
        psi = [params.scalar(i) for i in range(self.where.start, self.where.stop)]
        return self.frailty.marginal(
            psi, rows.designs["slope"][0] if "slope" in rows.designs else None
        )


class ClusterEffects:
    """The posterior distribution of one cluster's random effect.

    Its nodes shift with the model's parameters, and with some extra standard normal parameters
    that stand for the posterior's own spread. So an interval allows for both kinds of uncertainty.
    """

    def __init__(self, posterior: Posterior, fitted: Array, is_offset: bool) -> None:
        self.is_offset, self.size = is_offset, len(posterior.weights)
        self._nodes, self._weights = posterior.nodes[..., 0], posterior.weights[:, :, None]
        directions, spreads = principal_axes(posterior.covariance[0])
        self._moves = np.hstack([posterior.sensitivity[0], directions * spreads])
        #: The model's parameters, then the extra ones.
        self.params = np.concatenate([fitted, np.zeros(len(spreads))])

    def __call__(self, rows: Rows, params: Parameters) -> tuple[Any, Any]:
        columns = np.ones((1, len(rows)))
        if "slope" in rows.designs:
            columns = np.concatenate([columns, rows.designs["slope"]])
        change = Parameters(params.values - self.params, params.order)
        shift = change.linear(Input(slice(0, len(self.params)), self._moves.T @ columns))
        return shift + np.maximum(self._nodes.T @ columns, LEAST_EFFECT)[:, None], self._weights
