"""A random effect shared within clusters, as a layer over the censored likelihood.

Each cluster's integral is taken by adaptive Gauss-Hermite quadrature, all clusters of a block at
once. The score is the posterior mean of the score given the effect, and the Hessian follows from
Louis's identity, so the rows need only the derivatives they already have.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse, special

from sm_excess.likelihood.censored import Hazards, Likelihood, Part, split_by_ending
from sm_excess.likelihood.coordinates import Coordinates
from sm_excess.likelihood.distributions import LEAST_EFFECT, Frailty
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.blocks import map_blocks
from sm_excess.numerics.jet import Input, Jet, Parameters, where
from sm_excess.numerics.newton import Evaluation
from sm_excess.numerics.rows import Rows
from sm_excess.numerics.whitening import Whitening

_BLOCK_POINTS = 70_000
# The score is that of the exact integral, and differs from the quadrature's by its error.
_SLACK = 1e-3
# An excess likelihood is not log-concave in the effect; nodes must not spread without limit.
_LEAST_PRECISION = 0.3
_EFFECT = Input(slice(0, 0), np.empty((0, 1)))


@dataclass(frozen=True)
class Posterior:
    """Each cluster's effect given its data, at the fitted parameters.

    `nodes` is (dimensions, nodes, clusters) and `weights` (nodes, clusters). `sensitivity`
    (clusters, dimensions, parameters) is how the mean moves with the parameters.
    """

    nodes: Array
    weights: Array
    sensitivity: Array

    @property
    def mean(self) -> Array:
        return np.einsum("ikc,kc->ci", self.nodes, self.weights)

    @property
    def covariance(self) -> Array:
        centred = self.nodes - self.mean.T[:, None]
        return np.einsum("ikc,jkc,kc->cij", centred, centred, self.weights)

    def take(self, clusters: Any) -> Posterior:
        return Posterior(
            self.nodes[..., clusters], self.weights[:, clusters], self.sensitivity[clusters]
        )


class FrailtyLikelihood(Likelihood):
    """`rows` hold the cluster's code in `group`, and a slope's covariate in `design:slope`.

    A cluster's mean sampling weight applies to the cluster, and only the rest to its rows.
    """

    def __init__(
        self, coordinates: Coordinates, rows: Rows, frailty: Frailty, points: int, recurrent: bool
    ) -> None:
        self.coordinates, self.frailty, self.points = coordinates, frailty, points
        self.is_truncated = "entry" in rows and not recurrent
        self.is_offset = frailty.is_offset_in(coordinates.family)
        self.whitening = Whitening.joined(
            [coordinates.whitening, Whitening.identity(len(frailty.names))]
        )
        self.scale = 1.0
        self.groups = rows["group"]
        self._order = np.argsort(self.groups, kind="stable")
        self._rows = rows

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        def of_block(clusters: _Clusters) -> Evaluation:
            return clusters.integrate(point, order).evaluation

        total = reduce(add, map_blocks(of_block, self._blocks))
        return Evaluation(total.value, total.gradient, total.hessian, _SLACK)

    def per_row(self, point: Array, order: int) -> Jet:
        """Each cluster's contribution, shared evenly among its rows."""
        sizes = np.bincount(self.groups)
        values, scores = np.zeros(len(sizes)), np.zeros((len(point) if order else 0, len(sizes)))
        for block, integral in zip(self._blocks, self._integrals(point, order), strict=True):
            values[block.labels] += integral.values
            scores[:, block.labels] += integral.scores.T
        return Jet.from_jacobian((values / sizes)[self.groups], (scores / sizes)[:, self.groups])

    def posterior(self, point: Array) -> Posterior:
        """With its sensitivity in public coordinates."""
        pairs = zip(self._blocks, self._integrals(point, 1), strict=True)
        parts = [integral.posterior() for block, integral in pairs if block.sign > 0]
        return Posterior(
            np.concatenate([part.nodes for part in parts], axis=-1),
            np.concatenate([part.weights for part in parts], axis=-1),
            np.concatenate([part.sensitivity for part in parts]) @ self.whitening.to_working,
        )

    def _integrals(self, point: Array, order: int) -> list[_Integral]:
        return list(map_blocks(lambda clusters: clusters.integrate(point, order), self._blocks))

    @cached_property
    def _blocks(self) -> list[_Clusters]:
        ends = np.cumsum(np.bincount(self.groups))
        pieces = -(-ends[-1] * self.points**self.frailty.dimensions // _BLOCK_POINTS)
        cuts = np.unique(ends[np.searchsorted(ends, np.arange(1, pieces + 1) * ends[-1] // pieces)])
        blocks = []
        for positions in np.split(self._order, cuts[:-1]):
            rows = self._rows.take(positions)
            if self.is_truncated:
                blocks += self._truncated(rows)
            else:
                blocks.append(_Clusters(self, rows, 1.0))
        return blocks

    def _truncated(self, rows: Rows) -> list[_Clusters]:
        """Follow-up from time 0, divided by the cluster's marginal survival to entry."""
        whole = rows.replace(entry=None)
        before = whole.replace(
            time=rows["entry"], event=np.zeros(len(rows), dtype=bool), right=None
        )
        if "cum_bhazard" in rows:
            before = before.replace(cum_bhazard=np.zeros(len(rows)))
        return [_Clusters(self, whole, 1.0), _Clusters(self, before, -1.0)]


@dataclass(frozen=True)
class _Integral:
    """The weighted log-likelihoods and scores of a block's clusters, and their sum."""

    values: Array
    scores: Array
    evaluation: Evaluation
    posterior: Callable[[], Posterior]


class _Members:
    """One part's rows, in cluster order, with the sums over each cluster's."""

    def __init__(self, part: Part, codes: Array, count: int) -> None:
        self.part, self.codes, self.count = part, codes[part.positions], count
        self.slope = part.rows["design:slope"][0] if "design:slope" in part.rows else None
        self._ends = np.cumsum(np.bincount(self.codes, minlength=count))
        self._present = np.flatnonzero(np.diff(self._ends, prepend=0))
        self._starts = np.r_[0, self._ends[:-1]][self._present]

    def effect(self, u: Array) -> Array:
        """Each row's effect, from (dimensions, ..., clusters)."""
        effect = u[0].take(self.codes, axis=-1)
        return (
            effect if self.slope is None else effect + u[1].take(self.codes, axis=-1) * self.slope
        )

    def sums(self, values: Array) -> Array:
        """The weighted sums over the last axis, by cluster."""
        sums = np.zeros((*values.shape[:-1], self.count))
        sums[..., self._present] = np.add.reduceat(self._weighted(values), self._starts, axis=-1)
        return sums

    def add_scores(self, loglike: Jet, scores: Array) -> None:
        """Add the rows' gradients at each node to (nodes, clusters, parameters)."""
        nodes, size = loglike.value.shape
        ends = (self._ends + size * np.arange(nodes)[:, None]).ravel()
        pattern = np.tile(np.arange(size, dtype=np.int32), nodes), np.r_[0, ends].astype(np.int32)
        for source, slope in loglike.first.items():
            entries = self._weighted(np.broadcast_to(slope, (nodes, size))).ravel()
            by_cluster = sparse.csr_matrix((entries, *pattern), shape=(len(ends), size))
            scores[..., source.where] += (by_cluster @ source.design.T).reshape(
                nodes, self.count, -1
            )

    def _weighted(self, values: Array) -> Array:
        return values if np.ndim(self.part.weights) == 0 else values * self.part.weights


class _Clusters:
    """Whole clusters that are integrated together."""

    def __init__(self, layer: FrailtyLikelihood, rows: Rows, sign: float) -> None:
        self.frailty, self.points, self.is_offset = layer.frailty, layer.points, layer.is_offset
        self.sign = sign
        self.labels, codes = np.unique(rows["group"], return_inverse=True)
        count = len(self.labels)
        self.weights = np.full(count, sign)
        if "weights" in rows:
            repeats = rows.get("freq_weights", np.ones(len(rows)))
            means = np.bincount(codes, repeats * rows["weights"]) / np.bincount(codes, repeats)
            rows, self.weights = rows.replace(weights=rows["weights"] / means[codes]), sign * means
        parts = split_by_ending(layer.coordinates, rows)
        self.members = [_Members(part, codes, count) for part in parts]

    def integrate(self, point: Array, order: int) -> _Integral:
        params, size, count = Parameters(point, order), len(point), len(self.labels)
        first = size - len(self.frailty.names)
        hazards = [None if self.is_offset else m.part.hazards(params) for m in self.members]
        nodes, joint = self.frailty.nodes(*self._find_modes(point, hazards), self.points)

        prior = self.frailty.log_density(
            nodes, [params.scalar(i, count) for i in range(first, size)]
        )
        loglikes = [
            self._loglike(
                members, base, params, np.maximum(nodes, LEAST_EFFECT) if len(nodes) == 1 else nodes
            )
            for members, base in zip(self.members, hazards, strict=True)
        ]
        joint = joint + prior.value
        for members, loglike in zip(self.members, loglikes, strict=True):
            joint += members.sums(loglike.value)
        values = special.logsumexp(joint, axis=0)
        posterior = np.exp(joint - values)
        weights = posterior * self.weights

        scores, hessian = np.zeros((count, 0)), np.zeros((size, size))
        deviations = np.zeros((*joint.shape, 0))
        if order:
            deviations = np.moveaxis(prior.jacobian(size), 0, -1).copy()
            for members, loglike in zip(self.members, loglikes, strict=True):
                members.add_scores(loglike, deviations)
            scores = np.einsum("kc,kcp->cp", posterior, deviations)
            deviations -= scores
        if order == 2:
            flat = deviations.reshape(-1, size)
            hessian += (flat.T * weights.ravel()) @ flat
            prior.add_hessian(hessian, weights)
            for members, loglike in zip(self.members, loglikes, strict=True):
                loglike.add_hessian(hessian, members._weighted(weights.take(members.codes, axis=1)))

        def summarise() -> Posterior:
            return Posterior(
                nodes, posterior, np.einsum("ikc,kcp->cip", nodes * posterior, deviations)
            )

        values, scores = values * self.weights, scores * self.weights[:, None]
        gradient = scores.sum(0) if order else np.zeros(size)
        return _Integral(
            values, scores, Evaluation(float(values.sum()), gradient, hessian), summarise
        )

    def _loglike(
        self, members: _Members, base: Hazards | None, params: Parameters, u: Array
    ) -> Jet:
        """The rows' contributions at each node. An impossible node has no weight."""
        part = members.part
        if base is None:
            hazards = part.hazards(params, members.effect(u))
        elif members.slope is None:
            hazards = base.times(members.effect(np.exp(u)))
        else:
            hazards = base.times(np.exp(members.effect(u)))
        loglike = part.loglike(hazards, params)
        if np.isfinite(loglike.value.sum()):
            return loglike
        return where(np.isfinite(loglike.value), loglike, -np.inf)

    def _find_modes(self, point: Array, hazards: list[Hazards | None]) -> tuple[Array, Array]:
        """Every cluster's posterior mode and a root of the covariance there, by Newton's method."""
        frailty, params = self.frailty, Parameters(point)
        root = frailty.root(point[-len(frailty.names) :])
        plain = [base and base.without_derivatives() for base in hazards]
        v = np.zeros((frailty.dimensions, len(self.labels)))
        for _ in range(60):
            slope, bend = self._shape_of_data(root @ v, plain, params)
            prior_slope, prior_bend = frailty.shape_at(v, root)
            relative = np.eye(len(root)) - root.T @ bend @ root / prior_bend[:, None, None]
            values, vectors = np.linalg.eigh(np.nan_to_num(relative))
            precision = np.maximum(values, _LEAST_PRECISION) * prior_bend[:, None]
            spread = (vectors / np.sqrt(precision)[:, None]) @ vectors.swapaxes(1, 2)
            distance = np.einsum("cij,jc->ic", spread, np.nan_to_num(root.T @ slope + prior_slope))
            step = np.einsum("cij,jc->ic", spread, distance)
            v += step / np.maximum(1, abs(step).max(0) * root[0, 0] / 1.5)
            if abs(distance).max() < 1e-3:
                break
        return root @ v, root @ spread

    def _shape_of_data(
        self, u: Array, hazards: list[Hazards | None], params: Parameters
    ) -> tuple[Array, Array]:
        """The gradient (dimensions, clusters) and Hessians of the log-likelihood in the effect."""
        slope, bend = np.zeros(u.shape), np.zeros((len(u), *u.shape))
        for members, base in zip(self.members, hazards, strict=True):
            part, effect = members.part, Jet(members.effect(u), {_EFFECT: 1.0}, {})
            given = part.hazards(params, effect) if base is None else base.times(np.exp(effect))
            loglike = part.loglike(given, params)
            assert loglike.second is not None
            columns = np.ones((1, 1))
            if members.slope is not None:
                columns = np.stack([np.ones_like(members.slope), members.slope])
            slope += members.sums(loglike.first[_EFFECT] * columns)
            bend += members.sums(loglike.second[_EFFECT, _EFFECT] * columns * columns[:, None])
        return slope, np.moveaxis(bend, -1, 0)
