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


@dataclass(frozen=True)
class MarginalEffects:
    """The population of clusters. The distribution's parameters are the last."""

    frailty: Frailty
    is_offset: bool
    size: int = len(MARGINAL_GRID)

    def __call__(self, rows: Rows, params: Parameters) -> tuple[Any, Any]:
        count = len(params.values)
        psi = [params.scalar(i) for i in range(count - len(self.frailty.names), count)]
        return self.frailty.marginal(
            psi, rows["design:slope"][0] if "design:slope" in rows else None
        )


class ClusterEffects:
    """One cluster's posterior.

    It moves with the model's parameters, and with extra standard normal ones that stand for
    what the cluster's own data leave unknown, so that intervals cover both.
    """

    def __init__(self, posterior: Posterior, fitted: Array, is_offset: bool) -> None:
        self.is_offset, self.size = is_offset, len(posterior.weights)
        self._nodes, self._weights = posterior.nodes[..., 0], posterior.weights[:, :, None]
        values, vectors = np.linalg.eigh(posterior.covariance[0])
        self._moves = np.hstack([posterior.sensitivity[0], vectors * np.sqrt(abs(values))])
        #: The model's parameters, then the extra ones.
        self.params = np.concatenate([fitted, np.zeros(len(values))])

    def __call__(self, rows: Rows, params: Parameters) -> tuple[Any, Any]:
        columns = np.ones((1, len(rows)))
        if "design:slope" in rows:
            columns = np.concatenate([columns, rows["design:slope"]])
        change = Parameters(params.values - self.params, params.order)
        shift = change.linear(Input(slice(0, len(self.params)), self._moves.T @ columns))
        return shift + np.maximum(self._nodes.T @ columns, LEAST_EFFECT)[:, None], self._weights
