"""The random effect that a prediction integrates over."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from sm_excess.data.rows import Rows
from sm_excess.estimation.fit import Posterior
from sm_excess.estimation.hazard_model import (
    LEAST_EFFECT,
    MARGINAL_GRID,
    MARGINAL_WEIGHTS,
    Frailty,
    GammaFrailty,
)
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.jet import Input, Parameters, where

# Up to this many clusters each have a source of noise of their own. More share these sources, along
# random directions, which keeps the cost linear and moves a standard error by a few percent.
_MOST_SOURCES = 256
_SHAPES = np.geomspace(1e3, 1e-3, 601)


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

    def gamma_shape(self, rows: Rows, params: Array) -> Array | float:
        is_gamma = isinstance(self.frailty, GammaFrailty)
        return np.exp(-params[self.where.start]) if is_gamma else np.inf


@dataclass(frozen=True)
class UnseenEffects:
    """The sum of the effects of a row's unseen ``ranef`` levels.

    `spread` has their standard deviation for each column of the main design, or else 0.
    """

    spread: Array
    is_offset: bool = True
    size: int = len(MARGINAL_GRID)

    def __call__(self, rows: Rows, params: Parameters) -> tuple[Any, Any]:
        sd = np.sqrt(self.spread**2 @ rows.designs["main"] ** 2)
        return sd * MARGINAL_GRID, MARGINAL_WEIGHTS

    def gamma_shape(self, rows: Rows, params: Array) -> float:
        return np.inf


class ClusterEffects:
    """Each row's effect given its cluster's data. An unseen cluster has the `population`'s.

    The nodes shift with the model's parameters, and with extra standard normal ones that stand for
    the uncertainty of each effect, times `spread`. Those of an unseen cluster do so only if it
    `is_one`, rather than a sample of them. Unless `is_joint`, the clusters' errors need not be
    independent, and one source serves them all. With `only`, every row is in that cluster.
    """

    def __init__(
        self,
        population: PopulationEffects,
        posterior: Posterior,
        fitted: Array,
        *,
        spread: float,
        is_one: bool,
        is_joint: bool,
        only: int | None,
    ) -> None:
        self.population, self.posterior, self.only = population, posterior, only
        self.is_offset = population.is_offset
        self.size = max(len(posterior.weights), population.size)
        # The last line of each array is for an unseen cluster.
        unseen = population.frailty.root(fitted[population.where]) * is_one
        values, vectors = np.linalg.eigh(posterior.covariance)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None] * spread
        self._roots = np.concatenate([roots, unseen[None]])
        self._slopes = np.pad(posterior.sensitivity, [(0, 1), (0, 0), (0, 0)])
        self._sources = _directions(len(self._roots), _MOST_SOURCES if is_joint else 1)
        #: The model's parameters, then the extra ones.
        self.params = np.pad(fitted, (0, len(unseen) * self._sources.shape[1]))

    def __call__(self, rows: Rows, params: Parameters) -> tuple[Any, Any]:
        codes, columns = self._codes(rows), np.ones((1, len(rows)))
        if "slope" in rows.designs:
            columns = np.concatenate([columns, rows.designs["slope"]])
        slopes = np.einsum("rik,ir->kr", self._slopes[codes], columns)
        loadings = np.einsum("rij,ir->jr", self._roots[codes], columns)
        noise = (loadings[:, None] * self._sources[codes].T).reshape(-1, len(rows))
        change = Parameters(params.values - self.params, params.order)
        shift = change.linear(Input(slice(0, len(self.params)), np.vstack([slopes, noise])))
        if (codes < 0).all():
            effects, weights = self.population(rows, params)
            return shift + effects, weights
        nodes = np.einsum("ikr,ir->kr", self.posterior.nodes[..., codes], columns)
        own = np.maximum(nodes, LEAST_EFFECT)[:, None], self.posterior.weights[:, None, codes]
        if (codes >= 0).all():
            return shift + own[0], own[1]
        effects, weights = (
            where(codes < 0, self._padded(of_all), self._padded(of_own))
            for of_all, of_own in zip(self.population(rows, params), own, strict=True)
        )
        return shift + effects, weights

    def gamma_shape(self, rows: Rows, params: Array) -> Array | float:
        prior, codes = self.population.gamma_shape(rows, params), self._codes(rows)
        if np.isinf(prior) or (codes < 0).all():
            return prior
        # The variance of the log of a gamma variable is the trigamma function of its shape.
        variance = self.posterior.covariance[codes, 0, 0]
        return np.where(codes < 0, prior, np.interp(variance, special.zeta(2, _SHAPES), _SHAPES))

    def _codes(self, rows: Rows) -> Array:
        if self.only is None and rows.group is not None:
            return rows.group
        return np.full(len(rows), -1 if self.only is None else self.only)

    def _padded(self, nodes: Any) -> Any:
        """Effects or their weights, with zeros added up to `size` nodes."""

        def pad(values: Array) -> Array:
            widths = [(0, 0)] * values.ndim
            widths[-3] = (0, self.size - values.shape[-3])
            return np.pad(values, widths)

        return pad(nodes) if isinstance(nodes, np.ndarray) else nodes.transformed(pad)


def _directions(count: int, most: int) -> Array:
    """`count` unit vectors in at `most` so many dimensions: orthogonal, or as nearly as chance."""
    if count <= most:
        return np.eye(count)
    vectors = np.random.default_rng(0).standard_normal((count, most))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
