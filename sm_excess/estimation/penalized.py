"""Roughness penalties as a layer over any likelihood, and the choice of their weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from sm_excess.estimation.fit import Maximum
from sm_excess.estimation.likelihood import Likelihood
from sm_excess.estimation.search import Search, find_maximum
from sm_excess.estimation.smoothing import Criterion, Smoothing, SmoothingFit
from sm_excess.hazards.predictors import Penalty
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.newton import Curvature, Evaluation, Optimum, maximize
from sm_excess.numerics.whitening import Whitening

# How far the search for a log smoothing parameter goes below and above its start.
_LOG_RANGE = (-18.0, 18.0)
# Keeps a direction without information, such as a variance at zero, out of the criterion.
_RIDGE = 1e-4


class PenalizedLikelihood(Likelihood):
    """``l - sum(sp * roughness) / 2``, in coordinates where every penalty is diagonal.

    A huge penalty then costs the unpenalised directions no precision.
    """

    def __init__(self, base: Likelihood, penalties: Sequence[Penalty]) -> None:
        self.base, self.scale = base, base.scale
        inner = base.whitening
        roots = np.concatenate([p.root @ inner.to_public[p.columns] for p in penalties])
        lengths = np.linalg.norm(roots, axis=1)
        rough = np.linalg.pinv(roots / lengths[:, None])
        stretch = np.linalg.norm(rough, axis=0)
        self.rotation = np.hstack([rough / stretch, linalg.null_space(roots / lengths[:, None])])
        self.unrotation = np.linalg.inv(self.rotation)
        self.whitening = Whitening(
            inner.to_public @ self.rotation, self.unrotation @ inner.to_working, inner.spread
        )
        owner = np.repeat(np.arange(len(penalties)), [len(p.root) for p in penalties])
        #: The diagonal of each penalty's matrix.
        self.diagonals = np.zeros((len(penalties), len(self.rotation)))
        self.diagonals[owner, np.arange(len(owner))] = (lengths / stretch) ** 2
        self.sp = np.ones(len(penalties))
        self._last: tuple[Array, Evaluation] | None = None

    def unpenalized(self, point: Array, order: int = 2) -> Evaluation:
        if self._last is not None and np.array_equal(self._last[0], point):
            return self._last[1]
        at, rotation = self.base.evaluate(self.rotation @ point, order), self.rotation
        with np.errstate(all="ignore"):
            at = replace(
                at, gradient=at.gradient @ rotation, hessian=rotation.T @ at.hessian @ rotation
            )
        if order == 2:
            self._last = point.copy(), at
        return at

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        stiffness = self.sp @ self.diagonals
        penalty = Evaluation(-0.5 * stiffness @ point**2, -stiffness * point, -np.diag(stiffness))
        return self.unpenalized(point, order) + penalty


def maximize_penalized(
    base: Likelihood,
    penalties: Sequence[Penalty],
    starts: Sequence[Array],
    search: Search,
    smoothing: Smoothing,
    nobs: float,
) -> Maximum:
    """Maximise with smoothing parameters that are given, or chosen by a criterion."""
    layer = PenalizedLikelihood(base, penalties)
    starts = [layer.unrotation @ start for start in starts]
    if smoothing.sp is not None:
        layer.sp = np.broadcast_to(smoothing.sp, len(penalties)).copy()
    elif starts:
        layer.sp = _balanced(layer, starts[0])
    optimum = find_maximum(layer, starts, search)
    if smoothing.sp is None and optimum.converged:
        optimum = _choose_smoothing(layer, optimum, smoothing.criterion, nobs)

    inverse_root = Curvature(optimum.at.hessian).inverse_root
    lost_df = layer.sp * (layer.diagonals @ (inverse_root**2).sum(1))
    point = layer.rotation @ optimum.point
    at = replace(optimum.at, value=layer.unpenalized(optimum.point).value)
    optimum = replace(optimum, point=point, at=at, unbounded=optimum.unbounded @ layer.rotation.T)
    return Maximum(optimum, layer.rotation @ inverse_root, SmoothingFit(layer.sp, lost_df))


def _balanced(layer: PenalizedLikelihood, point: Array) -> Array:
    """Smoothing parameters at which penalty and data weigh alike in a middling direction."""
    information = abs(np.nan_to_num(np.diag(layer.unpenalized(point).hessian))) + 1e-8
    return np.array([np.median(information[d > 0] / d[d > 0]) for d in layer.diagonals])


def _choose_smoothing(
    layer: PenalizedLikelihood, first: Optimum, criterion: Criterion, nobs: float
) -> Optimum:
    best, best_sp, best_loss = first, layer.sp, np.inf
    steps = first.iterations

    def loss(log_sp: Array) -> tuple[float, Array]:
        nonlocal best, best_sp, best_loss, steps
        layer.sp = np.exp(log_sp)
        optimum = maximize(layer.evaluate, best.point, 50, layer.scale)
        steps += optimum.iterations
        if not optimum.converged:
            return best_loss + 10, np.zeros(len(log_sp))
        value, slope = _criterion(layer, optimum, criterion, nobs)
        if -value < best_loss:
            best, best_sp, best_loss = optimum, layer.sp, -value
        return -value, -slope

    start = np.log(layer.sp)
    bounds = [(log_sp + _LOG_RANGE[0], log_sp + _LOG_RANGE[1]) for log_sp in start]
    options = {"gtol": 1e-4, "ftol": 1e-13, "maxiter": 100, "maxls": 10}
    outcome = optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    layer.sp = best_sp
    return replace(best, iterations=steps, converged=outcome.nit < options["maxiter"])


def _criterion(
    layer: PenalizedLikelihood, optimum: Optimum, criterion: Criterion, nobs: float
) -> tuple[float, Array]:
    """The criterion to maximize, and its gradient in the log smoothing parameters."""
    point, stiffness = optimum.point, layer.sp[:, None] * layer.diagonals
    plain = layer.unpenalized(point)
    curvature = Curvature(optimum.at.hessian - _RIDGE * np.eye(len(point)))
    inverse = curvature.inverse_root @ curvature.inverse_root.T
    moves = -(stiffness * point) @ inverse

    # How the information changes as the estimate moves: a third derivative, by differences.
    changes = []
    for move, diagonal in zip(moves, stiffness, strict=True):
        step = 1e-5 / (np.linalg.norm(move) + 1e-10)
        moved = layer.unpenalized(point + step * move)
        changes.append(np.nan_to_num(plain.hessian - moved.hessian) / step + np.diag(diagonal))

    if criterion == "reml":
        ranks = (layer.diagonals > 0).sum(1)
        value = optimum.at.value + 0.5 * (ranks @ np.log(layer.sp) - curvature.log_determinant)
        return value, 0.5 * (
            ranks - stiffness @ point**2 - np.einsum("ij,kij->k", inverse, changes)
        )
    price = 1.0 if criterion == "gcv" else 0.5 * np.log(nobs)
    total, lost = stiffness.sum(0), stiffness @ np.diag(inverse)
    edf_slope = np.einsum("ij,kij->k", (inverse * total) @ inverse, changes) - lost
    return plain.value + price * lost.sum(), moves @ (total * point) - price * edf_slope
