"""A random effect shared within clusters, integrated out of the likelihood.

The integrals are taken by adaptive Gauss-Hermite quadrature, for all the clusters at once. The
score is the posterior mean of the score given the effect, and the Hessian follows from Louis's
identity, so the rows need only the derivatives they already have.

Where one factor multiplies all of a cluster's hazards, its cumulative hazards are summed first.
Only the events are then evaluated at each node.

The effects of ``ranef`` are integrated by Laplace's approximation instead, which has the term
``-log|I + S| / 2``. The choice of smoothing parameters includes that term, but the penalised
maximum does not: `to_posterior_mean` and `_restricted` put it back.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, reduce
from operator import add
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse

from sm_excess.data.rows import Rows
from sm_excess.estimation.fit import Maximum, Posterior
from sm_excess.estimation.hazard_model import LEAST_EFFECT, Frailty, HazardModel
from sm_excess.estimation.likelihood import (
    Coordinates,
    Hazards,
    Likelihood,
    RowsOfType,
    split_by_censoring,
)
from sm_excess.estimation.penalized import Maximizer
from sm_excess.estimation.search import Search, likeliest_first
from sm_excess.numerics.arrays import Array, Mask, inner, quietly
from sm_excess.numerics.jet import Input, Jet, Parameters, where
from sm_excess.numerics.newton import Evaluation
from sm_excess.numerics.parallel import map_blocks
from sm_excess.numerics.whitening import Whitening

# An excess likelihood is not log-concave in the effect. To bound the spread of the nodes, the
# posterior's precision is kept above this share of the prior's.
_LEAST_PRECISION = 0.3
_MOST_MODE_STEPS = 25
# The key of derivatives in the random effect itself, which is no parameter.
_EFFECT = Input(slice(0, 0), np.empty((0, 1)))

# The rows of a block, times the quadrature nodes.
_BLOCK_POINTS = 280_000
# The error allowed in the value: the score is the exact integral's, and the value the quadrature's.
_SLACK = 1e-3

Adjustment: TypeAlias = Callable[[Array, Evaluation], Evaluation]

_START_VARIANCES = (0.1, 1.0)
#: In log-likelihood units: the error of quadrature that is accepted.
TOLERATED_ERROR = 0.01
# Refinement aims for this error while each finer rule halves it and has at most this many nodes.
_QUADRATURE_GOAL, _CHEAP_NODES = 1e-4, 400
# The finest rule for an intercept, and in each dimension with a slope.
_MOST_POINTS = {1: 511, 2: 61}
# A random effect's spread has settled once a turn changes it by less than this share.
_SETTLED, _MOST_TURNS = 0.005, 50

# The steps of differences: in standard deviations of an effect, and as a share of a variance.
_EFFECT_STEP, _VARIANCE_STEP = 0.1, 0.01


class _Members:
    """The rows of one type of censoring, sorted by cluster, and sums within those clusters."""

    def __init__(self, part: RowsOfType, codes: Array, count: int) -> None:
        self.part, self.codes, self.count = part, codes[part.positions], count
        self.slope = part.rows.designs["slope"][0] if "slope" in part.rows.designs else None
        self._ends = np.cumsum(np.bincount(self.codes, minlength=count))
        self._present = np.flatnonzero(np.diff(self._ends, prepend=0))
        self._starts = np.r_[0, self._ends[:-1]][self._present]

    def effect(self, u: Array) -> Array:
        """Each row's effect, from (dimensions, ..., clusters)."""
        effect = u[0].take(self.codes, axis=-1)
        if self.slope is None:
            return effect
        return effect + u[1].take(self.codes, axis=-1) * self.slope

    def sums(self, values: Array) -> Array:
        """The weighted sums over the last axis, by cluster."""
        sums = np.zeros((*values.shape[:-1], self.count))
        sums[..., self._present] = np.add.reduceat(self.weighted(values), self._starts, axis=-1)
        return sums

    def pooled(self, values: Jet, params: Parameters) -> Jet:
        """`sums`, with their derivatives."""
        size = len(params.values)

        def curvature(weights: Array) -> Array:
            hessian = np.zeros((size, size))
            values.add_hessian(hessian, self.weighted(weights.take(self.codes)))
            return hessian

        jacobian = self.sums(values.jacobian(size if params.order else 0))
        return params.track(self.sums(values.value), Input(slice(0, size), jacobian, curvature))

    def add_scores(self, loglike: Jet, scores: Array) -> None:
        """Add the rows' gradients at each node to (nodes, clusters, parameters)."""
        nodes, size = loglike.value.shape
        ends = (self._ends + size * np.arange(nodes)[:, None]).ravel()
        # A sparse matrix of (nodes x clusters, rows) holds each row's derivative in its cluster.
        indices = np.tile(np.arange(size, dtype=np.int32), nodes)
        indptr = np.r_[0, ends].astype(np.int32)
        for source, derivative in loglike.first.items():
            entries = self.weighted(np.broadcast_to(derivative, (nodes, size))).ravel()
            by_cluster = sparse.csr_matrix((entries, indices, indptr), shape=(len(ends), size))
            sums = by_cluster @ source.design.T
            scores[..., source.where] += sums.reshape(nodes, self.count, -1)

    def weighted(self, values: Array) -> Array:
        return values if np.ndim(self.part.weights) == 0 else values * self.part.weights


#: A block's hazards at an effect of 0: the clusters' summed cumulative hazards, and all the others.
#: Members have None if the effect does not multiply their hazards.
_Base: TypeAlias = "tuple[Jet, dict[_Members, Hazards | None]]"


class Clusters:
    """A block of whole clusters, whose random effects are integrated out together.

    With a `sign` of -1 their log-likelihood is subtracted, to condition on survival to entry.
    """

    def __init__(
        self, coordinates: Coordinates, frailty: Frailty, points: int, rows: Rows, sign: float
    ) -> None:
        self.frailty, self.points, self.sign = frailty, points, sign
        self.is_offset = frailty.is_offset_in(coordinates.family)
        #: Nodes and log weights to use in place of adapted ones.
        self.held: tuple[Array, Array] | None = None
        assert rows.group is not None
        self.labels, codes = np.unique(rows.group, return_inverse=True)
        count = len(self.labels)
        self.weights = np.full(count, sign)
        if rows.weights is not None:
            repeats = np.ones(len(rows)) if rows.freq_weights is None else rows.freq_weights
            if rows.is_first is not None:
                repeats = repeats * rows.is_first
            means = np.bincount(codes, repeats * rows.weights) / np.bincount(codes, repeats)
            rows = replace(rows, weights=rows.weights / means[codes])
            self.weights = sign * means
        parts = split_by_censoring(coordinates, rows, slice(0, len(rows)))
        self.members = [_Members(part, codes, count) for part in parts]

    def hold_nodes(self, point: Array) -> None:
        """Keep the nodes that suit `point`, wherever the parameters go next."""
        self.held = self._adapt(point, self._base(Parameters(point)))

    def integrate(
        self, point: Array, order: int
    ) -> tuple[Evaluation, Array, Array, Callable[[], Posterior]]:
        """The weighted marginal log-likelihood, with derivatives up to `order`.

        Also returns each cluster's value and score, and a function for their posteriors.
        """
        params, size, count = Parameters(point, order), len(point), len(self.labels)
        pooled, rest = self._base(params)
        nodes, log_weights = self.held or self._adapt(point, (pooled, rest))

        psi = [params.scalar(i, count) for i in range(size - len(self.frailty.parameters), size)]
        effects = np.maximum(nodes, LEAST_EFFECT) if len(nodes) == 1 else nodes
        of_clusters = self.frailty.log_density(nodes, psi) - pooled * np.exp(effects[0])
        loglikes = {m: self._loglike(m, own, params, effects) for m, own in rest.items()}
        joint = log_weights + of_clusters.value
        for members, loglike in loglikes.items():
            joint += members.sums(loglike.value)
        values = np.logaddexp.reduce(joint, axis=0)
        posterior = np.exp(joint - values)
        weights = posterior * self.weights

        scores, hessian = np.zeros((count, 0)), np.zeros((size, size))
        # Each node's score less its posterior mean, as (nodes, clusters, parameters).
        deviations = np.zeros((*joint.shape, 0))
        if order:
            deviations = np.moveaxis(of_clusters.jacobian(size), 0, -1).copy()
            for members, loglike in loglikes.items():
                members.add_scores(loglike, deviations)
            scores = np.einsum("kc,kcp->cp", posterior, deviations)
            deviations -= scores
        if order == 2:
            flat = deviations.reshape(-1, size)
            hessian += inner(flat.T * weights.ravel(), flat.T)
            of_clusters.add_hessian(hessian, weights)
            for members, loglike in loglikes.items():
                loglike.add_hessian(hessian, members.weighted(weights.take(members.codes, axis=1)))

        def summarise() -> Posterior:
            sensitivity = np.einsum("ikc,kcp->cip", nodes * posterior, deviations)
            return Posterior(nodes, posterior, sensitivity)

        values, scores = values * self.weights, scores * self.weights[:, None]
        gradient = scores.sum(0) if order else np.zeros(size)
        return Evaluation(float(values.sum()), gradient, hessian), values, scores, summarise

    def _base(self, params: Parameters) -> _Base:
        pooled, rest = Jet(0.0), dict[_Members, Hazards | None]()
        for members in self.members:
            hazards = None if self.is_offset else members.part.hazards(params)
            if hazards is not None and members.slope is None:
                pooled += members.pooled(hazards.cumhaz, params)
                hazards = replace(hazards, cumhaz=Jet(0.0))
                if hazards.event_term is None and members.part.rows.cum_bhazard is None:
                    continue
            rest[members] = hazards
        return pooled, rest

    def _loglike(
        self, members: _Members, base: Hazards | None, params: Parameters, u: Array
    ) -> Jet:
        """The rows' log-likelihoods at each node, and minus infinity where they are undefined."""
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

    def _adapt(self, point: Array, base: _Base) -> tuple[Array, Array]:
        """Nodes and log weights about every cluster's posterior mode, found by Newton's method.

        The search is in the standardised effect `v`, where ``u = root @ v``. `spread` is a root of
        the posterior covariance of `v`, and `distance` the way to the mode in standard deviations.
        """
        frailty, params = self.frailty, Parameters(point)
        root = frailty.root(point[-len(frailty.parameters) :])
        pooled, rest = base
        plain = (
            pooled,
            {members: own and own.without_derivatives() for members, own in rest.items()},
        )
        v = np.zeros((frailty.dimensions, len(self.labels)))
        for _ in range(_MOST_MODE_STEPS):
            gradient, hessian = self._effect_derivatives(root @ v, plain, params)
            prior_gradient, prior_precision = frailty.log_density_derivatives(v, root)
            relative = np.eye(len(root)) - root.T @ hessian @ root / prior_precision[:, None, None]
            values, vectors = np.linalg.eigh(np.nan_to_num(relative))
            precision = np.maximum(values, _LEAST_PRECISION) * prior_precision[:, None]
            spread = (vectors / np.sqrt(precision)[:, None]) @ vectors.swapaxes(1, 2)
            posterior_gradient = np.nan_to_num(root.T @ gradient + prior_gradient)
            distance = np.einsum("cij,jc->ic", spread, posterior_gradient)
            step = np.einsum("cij,jc->ic", spread, distance)
            v += step / np.maximum(1, abs(step).max(0) * root[0, 0] / 1.5)
            if abs(distance).max() < 1e-3:
                break
        return frailty.nodes(root @ v, root @ spread, self.points)

    def _effect_derivatives(self, u: Array, base: _Base, params: Parameters) -> tuple[Array, Array]:
        """The gradient (dimensions, clusters) and Hessians of the log-likelihood in the effect."""
        gradient, hessian = np.zeros(u.shape), np.zeros((len(u), *u.shape))
        pooled, rest = base
        gradient[0] = hessian[0, 0] = -pooled.value * np.exp(u[0])
        for members, own in rest.items():
            part, effect = members.part, Jet(members.effect(u), {_EFFECT: 1.0}, {})
            given = part.hazards(params, effect) if own is None else own.times(np.exp(effect))
            loglike = part.loglike(given, params)
            assert loglike.second is not None
            columns = np.ones((1, 1))
            if members.slope is not None:
                columns = np.stack([np.ones_like(members.slope), members.slope])
            # Where a negative excess hazard outweighs the population's, there is no likelihood.
            # These stand-in derivatives lead towards a lower effect, where it is defined again.
            possible = np.isfinite(loglike.value)
            first = np.where(possible, loglike.first[_EFFECT], -1e3)
            second = np.where(possible, loglike.second[_EFFECT, _EFFECT], -5e3)
            gradient += members.sums(first * columns)
            hessian += members.sums(second * columns * columns[:, None])
        return gradient, np.moveaxis(hessian, -1, 0)


class FrailtyLikelihood(Likelihood):
    """The log-likelihood of clusters, each integrated over its random effect at `points` nodes.

    A cluster is weighted by its mean sampling weight, and its rows by their weights over that mean.
    With `is_selected`, a cluster is seen only because its members survived to their entry.
    """

    def __init__(
        self, coordinates: Coordinates, rows: Rows, frailty: Frailty, points: int, is_selected: bool
    ) -> None:
        assert rows.group is not None
        self.coordinates, self.frailty, self.points = coordinates, frailty, points
        self.whitening = Whitening.joined(
            [coordinates.whitening, Whitening.identity(len(frailty.parameters))]
        )
        self.scale = 1.0
        self.rows, self.groups, self.is_selected = rows, rows.group, is_selected
        #: While it is set, what a search sees in place of the evaluation at a point.
        self.adjust: Adjustment | None = None
        self._slack = _SLACK

    def refined(self, points: int) -> FrailtyLikelihood:
        """The same likelihood under another quadrature rule."""
        return FrailtyLikelihood(
            self.coordinates, self.rows, self.frailty, points, self.is_selected
        )

    def of_rows(self, chosen: Mask) -> FrailtyLikelihood:
        """The likelihood of the rows of some whole clusters."""
        rows = self.rows.take(np.flatnonzero(chosen))
        rows = replace(rows, group=np.unique(self.groups[chosen], return_inverse=True)[1])
        return FrailtyLikelihood(
            self.coordinates, rows, self.frailty, self.points, self.is_selected
        )

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        total = self._summed(point, order)
        return total if self.adjust is None else self.adjust(point, total)

    def _summed(self, point: Array, order: int) -> Evaluation:
        parts = map_blocks(lambda clusters: clusters.integrate(point, order)[0], self._blocks)
        return replace(reduce(add, parts), slack=self._slack)

    def hold_nodes(self, point: Array) -> None:
        """Stop adapting the nodes. The derivatives are then exactly those of the value."""
        list(map_blocks(lambda clusters: clusters.hold_nodes(point), self._blocks))
        self._slack = 0.0

    def per_row(self, point: Array, order: int) -> Jet:
        """Each cluster's contribution, shared evenly among its rows."""
        sizes = np.bincount(self.groups)
        values, scores = np.zeros(len(sizes)), np.zeros((len(point) if order else 0, len(sizes)))
        integrals = map_blocks(lambda clusters: clusters.integrate(point, order), self._blocks)
        for block, (_, own_values, own_scores, _) in zip(self._blocks, integrals, strict=True):
            values[block.labels] += own_values
            scores[:, block.labels] += own_scores.T
        return Jet.from_jacobian((values / sizes)[self.groups], (scores / sizes)[:, self.groups])

    def posterior(self, point: Array) -> Posterior:
        """Each cluster's effect given its data, with its sensitivity to the public parameters."""
        blocks = [clusters for clusters in self._blocks if clusters.sign > 0]
        parts = list(map_blocks(lambda clusters: clusters.integrate(point, 1)[-1](), blocks))
        return Posterior(
            np.concatenate([part.nodes for part in parts], axis=-1),
            np.concatenate([part.weights for part in parts], axis=-1),
            np.concatenate([part.sensitivity for part in parts]) @ self.whitening.to_working,
        )

    @cached_property
    def _blocks(self) -> list[Clusters]:
        """Blocks of about equal size, each of which ends where a cluster does."""
        count, nodes = len(self.rows), self.points**self.frailty.dimensions
        pieces = math.ceil(count * nodes / _BLOCK_POINTS)
        even_cuts = np.arange(1, pieces + 1) * count // pieces
        cluster_ends = np.cumsum(np.bincount(self.groups))
        cuts = np.unique(cluster_ends[np.searchsorted(cluster_ends, even_cuts)])
        blocks = []
        for positions in np.split(np.argsort(self.groups, kind="stable"), cuts[:-1]):
            rows = self.rows.take(positions)
            for part, sign in _truncated(rows) if self.is_selected else [(rows, 1.0)]:
                blocks.append(Clusters(self.coordinates, self.frailty, self.points, part, sign))
        return blocks


def _truncated(rows: Rows) -> list[tuple[Rows, float]]:
    """The parts of a left-truncated likelihood, each with the sign of its log.

    The likelihood of follow-up from time 0 is divided by that of survival to the members' entry.
    Only a person's first row is an entry; a later one goes on from where the last stopped.
    """
    is_first = True if rows.is_first is None else rows.is_first
    entered = np.where(is_first, rows.entries, 0.0)
    if not entered.any():
        return [(rows, 1.0)]
    resumed = rows.start - entered
    whole = replace(rows, entry=resumed if resumed.any() else None)
    before = replace(
        rows,
        entry=None,
        time=entered,
        right=None,
        event=np.zeros(len(rows), dtype=bool),
        cum_bhazard=None,
    )
    return [(whole, 1.0), (before, -1.0)]


def maximize_with_frailty(
    likelihood: FrailtyLikelihood,
    without_effect: Maximum,
    maximizer: Maximizer,
    search: Search,
    refines: bool,
) -> tuple[FrailtyLikelihood, Maximum, float]:
    """The maximum of a likelihood with a random effect, starting from the fit without one.

    With `refines`, the search is repeated with finer quadrature until it is accurate, and has not
    converged otherwise. Returns the likelihood under the last rule, its maximum, and that rule's
    error there.
    """
    frailty, slope = likelihood.frailty, likelihood.rows.designs.get("slope")
    starts = [
        np.concatenate([without_effect.optimum.point, frailty.start(variance, slope)])
        for variance in _START_VARIANCES
    ]
    starts, error = likeliest_first(likelihood, starts), np.inf
    has_ranef = likelihood.coordinates.model.layout.random_terms
    maximize = _maximize_beside_ranef if has_ranef else _maximize_adaptively
    while True:
        found = maximize(likelihood, maximizer, starts, search)
        points = 2 * likelihood.points + 1 if frailty.dimensions == 1 else likelihood.points + 6
        finer, earlier_error = likelihood.refined(points), error
        error = abs(finer.evaluate(found.optimum.point, 0).value - found.optimum.at.value)
        is_cheap = points**frailty.dimensions <= _CHEAP_NODES
        is_worthwhile = is_cheap and _QUADRATURE_GOAL < error < earlier_error / 2
        if not (refines and found.optimum.converged and (is_worthwhile or error > TOLERATED_ERROR)):
            return likelihood, found, error
        if points > _MOST_POINTS[frailty.dimensions]:
            optimum = replace(found.optimum, converged=False)
            return likelihood, replace(found, optimum=optimum), error
        likelihood, starts, search = finer, [found.optimum.point], replace(search, start=None)


def _maximize_beside_ranef(
    likelihood: FrailtyLikelihood, maximizer: Maximizer, starts: list[Array], search: Search
) -> Maximum:
    """The maximum at which REML chooses both the smoothing and the random effect's variances.

    It chooses them in turn, until the variances settle.
    """
    count = len(likelihood.frailty.parameters)
    for _ in range(_MOST_TURNS):
        likelihood.adjust = partial(_with_last_fixed, count)
        before = _maximize_adaptively(likelihood, maximizer, starts, search)
        assert before.smoothing is not None
        sp, search = before.smoothing.sp, replace(search, start=None)
        # The restriction is found from the likelihood without any adjustment.
        likelihood.adjust = None
        likelihood.adjust, start = _restricted(likelihood, before)
        fixed = replace(maximizer, smoothing=replace(maximizer.smoothing, sp=sp))
        found = _maximize_adaptively(likelihood, fixed, [start], search)
        likelihood.adjust = None
        old, new = (likelihood.frailty.root(m.optimum.point[-count:]) for m in (before, found))
        is_settled = before.optimum.converged and np.allclose(old, new, _SETTLED, _SETTLED / 10)
        if is_settled or not found.optimum.converged:
            break
        starts, maximizer = [found.optimum.point], replace(maximizer, first_sp=sp)
    at = replace(found.optimum.at, value=likelihood.evaluate(found.optimum.point, 0).value)
    converged = found.optimum.converged and is_settled
    return replace(found, optimum=replace(found.optimum, at=at, converged=converged))


def _maximize_adaptively(
    likelihood: FrailtyLikelihood, maximizer: Maximizer, starts: list[Array], search: Search
) -> Maximum:
    """The maximum under one quadrature rule, whose nodes follow the parameters.

    The score is that of the exact integral, so under a coarse rule it disagrees with the value and
    the search stalls. It is then finished on fixed nodes, where the two agree.
    """
    found = maximizer(likelihood, starts, search)
    if found.optimum.converged or search.was_cut_short(found.optimum):
        return found
    on_fixed_nodes = Search(maxiter=search.maxiter, region=search.region)
    likelihood.hold_nodes(found.optimum.point)
    for _ in range(2):
        moved = maximizer(likelihood, [found.optimum.point], on_fixed_nodes)
        likelihood.hold_nodes(moved.optimum.point)
        at = likelihood.evaluate(moved.optimum.point)
        if not at.is_finite:
            # The likelihood is not finite on nodes adapted to the new point, so go back.
            likelihood.hold_nodes(found.optimum.point)
            return replace(found, optimum=replace(found.optimum, converged=False))
        optimum = replace(moved.optimum, at=replace(moved.optimum.at, value=at.value))
        found = replace(moved, optimum=optimum)
    return found


@quietly
def to_posterior_mean(likelihood: Likelihood, maximum: Maximum, model: HazardModel) -> Maximum:
    """The maximum moved to the posterior mean, with each ``ranef`` term's `laplace_errors`.

    With few events an effect's posterior is skewed, and its mode biases the intercept. The move is
    ``A sum(v_j grad l_jj) / 2``, where `v_j` is the variance of level `j` given all else. No row
    has two levels of a term, so one second difference of the score gives that term's sum.
    """
    optimum, root, whitening = maximum.optimum, maximum.inverse_root, likelihood.whitening
    terms = model.layout.random_terms
    if not terms or maximum.smoothing is None or not optimum.converged or optimum.is_on_ridge:
        return maximum
    point = optimum.point
    at_mode, errors, move = likelihood.evaluate(point, 1).gradient, [], np.zeros(len(point))
    for term in terms:
        moves = whitening.to_working[:, term.columns]
        spread = 1 / np.linalg.norm(np.linalg.solve(root, moves), axis=0)
        # Alternate the signs, so that a random effect of larger clusters cannot absorb the step.
        step = _EFFECT_STEP * moves @ (spread * np.resize([1, -1], len(spread)))
        around = sum(likelihood.evaluate(point + sign * step, 1).gradient for sign in (1, -1))
        pull = np.nan_to_num(around / 2 - at_mode) / _EFFECT_STEP**2
        pull[model.of_frailty] = 0
        move += root @ (pull @ root)
        of_others = np.sum((pull @ root) ** 2) - np.sum((pull @ moves * spread) ** 2)
        errors.append(np.sqrt(max(of_others, 0)))
    maximum = replace(
        maximum, smoothing=replace(maximum.smoothing, laplace_errors=np.array(errors))
    )
    value = likelihood.evaluate(point + move, 0).value
    if len(optimum.binding) or not np.isfinite(value):
        return maximum
    optimum = replace(optimum, point=point + move, at=replace(optimum.at, value=value))
    return replace(maximum, optimum=optimum)


@quietly
def reml(likelihood: Likelihood, maximum: Maximum, model: HazardModel) -> float:
    """Laplace's approximation of the likelihood, integrated over all but the variances."""
    assert maximum.smoothing is not None
    params, root = likelihood.whitening.to_public @ maximum.optimum.point, maximum.inverse_root
    directions, weights = model.layout.penalized()
    theta, stiffness = directions[:, : len(params)] @ params, maximum.smoothing.sp @ weights
    log_prior = (np.log(stiffness[stiffness > 0]).sum() - stiffness @ theta**2) / 2
    of_variances = root[model.of_frailty]
    log_volume = (
        np.linalg.slogdet(root)[1] - np.linalg.slogdet(of_variances @ of_variances.T)[1] / 2
    )
    return float(maximum.optimum.at.value + log_prior + log_volume)


def _with_last_fixed(count: int, point: Array, at: Evaluation) -> Evaluation:
    """The evaluation changed so that a search does not move the last `count` parameters."""
    hessian = linalg.block_diag(at.hessian[:-count, :-count], -np.eye(count))
    return replace(at, gradient=np.pad(at.gradient[:-count], (0, count)), hessian=hessian)


def _restricted(likelihood: FrailtyLikelihood, maximum: Maximum) -> tuple[Adjustment, Array]:
    """Laplace's term as a function of a random effect's variances, and a start for their search.

    Without it they would be estimated as if the effects of ``ranef`` were known, and be too low.
    It is taken as ``a log(variance + noise)``, which it is in a balanced design, with the `a` that
    gives it the true slope at the `maximum`. There the variances were fixed.
    """
    point, rows, count = maximum.optimum.point, likelihood.rows, len(likelihood.frailty.parameters)
    # Roughly, the sampling variance of one cluster's intercept, and of its slope.
    squares = [1, np.mean(rows.designs["slope"] ** 2)] if "slope" in rows.designs else [1]
    noise = (likelihood.groups.max() + 1) / rows.total(rows.event) / np.array(squares)
    variances = len(point) - count + np.arange(len(noise))

    covariance = maximum.inverse_root[:-count] @ maximum.inverse_root[:-count].T
    hessian, slopes = likelihood.evaluate(point).hessian, np.zeros(len(noise))
    for i, at in enumerate(variances):
        moved = point.copy()
        moved[at] = np.log(np.exp(point[at]) * (1 + _VARIANCE_STEP) + noise[i] * _VARIANCE_STEP)
        change = (likelihood.evaluate(moved).hessian - hessian)[:-count, :-count]
        slopes[i] = np.nan_to_num(np.sum(covariance * change) / 2 / np.log1p(_VARIANCE_STEP))

    def adjust(point: Array, at: Evaluation) -> Evaluation:
        logs, shares = np.logaddexp(point[variances], np.log(noise)), np.zeros(len(point))
        shares[variances] = np.exp(point[variances] - logs)
        gradient = shares.copy()
        gradient[variances] *= slopes
        return at + Evaluation(slopes @ logs, gradient, np.diag(gradient * (1 - shares)))

    # The gradient vanishes at a variance of 0, so start above it.
    start = point.copy()
    start[variances] = np.maximum(point[variances], np.log(noise / 100))
    return adjust, start
