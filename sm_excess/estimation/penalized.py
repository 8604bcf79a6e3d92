"""The maximum of a penalised likelihood, and the choice of its smoothing parameters.

With ``rho = log(sp)``, `S` the sum of the penalties, `I` the information at the penalised maximum
`theta`, and ``A = inv(I + S)``, the criteria to maximise are

    REML:      l - theta' S theta / 2 + log|S|+ / 2 - log|I + S| / 2
    GCV, BIC:  l - price * edf,   where edf = parameters - trace(A S)

**The search.** Evaluating `l` is slow. So each step expands it to second order about the last fit,
which gives `theta`, the criterion and its gradient at any `rho` in closed form. That local
criterion is maximised within a trust region, and the next fit starts at the `theta` that it
predicts. Only the last fit need be exact.

The expansion misses how `I` changes with `theta`. Near the end a term that is linear in `theta`
puts that in, so that the gradient is exact and the search ends at the true optimum. A secant
update from the last step then corrects the curvature.

**The uncertainty of the choice.** With ``S_j`` each penalty times its smoothing parameter, the
estimate moves with ``rho_j`` as ``J_j = -A S_j theta``. At its maximum, and with the information
held fixed, minus the Hessian of REML in `rho` is

    trace(S^+ S_j S^+ S_k) / 2 - trace(A S_j A S_k) / 2 - theta' S_j A S_k theta

Its inverse is the covariance ``V_rho``. A ``ranef`` term adds ``J V_rho J'`` (Kass and Steffey).

That is too little for a curve, and nothing for one that was smoothed to a straight line. So each
of a curve's smoothing parameters is varied in turn over its posterior: REML's likelihood, under a
prior that favours less smoothing. The curve adds the mean of what those fits gain in covariance,
and of their squared distance from the estimate.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice

import numpy as np
from scipy import linalg, optimize, special

from sm_excess.estimation.fit import Fit, Maximum, Smoothing, SmoothingFit
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.estimation.likelihood import Likelihood
from sm_excess.estimation.search import Search, find_maximum, no_start
from sm_excess.hazards.family import Layout
from sm_excess.numerics.arrays import Array, cholesky, null_space, quietly, triangular_factor
from sm_excess.numerics.newton import Curvature, Evaluation, Optimum, maximize
from sm_excess.numerics.whitening import Whitening

# How far a log smoothing parameter may ordinarily go from its start, and in one step.
_LOG_RANGE, _LARGEST_STEP = 18.0, 5.0
# Smoothing parameters that start this many times too high may never leave the criterion's plateau.
_FAR_TOO_SMOOTH = 100.0
# Added to the information, so that a direction without any, such as that of a variance at zero,
# does not affect the criterion.
_RIDGE = 1e-4
# Once a step gains less than this, the exact gradient is used.
_SMALL_GAIN = 1.0
# The search ends one step after the gradient falls below this.
_FLAT_GRADIENT = 5e-4
# The criterion's values are no more exact than this.
_NOISE = 1e-7
# The share of the penalty that negative information may cancel, in any direction.
_MOST_CANCELLED = 0.5
# A fit on the way may end so many standard errors from its maximum: per unit of gain, and at most.
_ROUGHNESS, _ROUGHEST = 0.01, 0.1
_SHORTEST_STEP = 1e-4
_MOST_STEPS = 100
# In standard errors: the step of a difference, and a movement of the estimate that is ignored.
_DIFFERENCE, _NO_MOVEMENT = 1e-4, 1e-6

_SMOOTHING_ROUNDS = 3
_PENALIZED_STARTS = 3

# With less curvature than this, the criterion has levelled off towards an infinite smoothing
# parameter. The estimate no longer moves with it, so it is taken as known.
_LEVEL = 1e-4
# How far a log smoothing parameter is lowered, until REML has fallen by so much.
_FALLS, _MOST_LOSS = np.arange(-8, 26, 0.2), 6.0
# The prior density of log(sp) is sp to minus this power. At 1/2 it is flat in the size of the
# curve's bends, and a little more brings the coverage of weak curves to 95%.
_PRIOR_POWER = 0.6


class PenalizedLikelihood(Likelihood):
    """``l - sum(sp * roughness) / 2``, in coordinates where every penalty is diagonal.

    A huge penalty then costs the unpenalised directions no precision, and the determinant of
    overlapping penalties is a plain product.
    """

    def __init__(self, base: Likelihood, layout: Layout) -> None:
        self.base, self.scale = base, base.scale
        inner, (directions, weights) = base.whitening, layout.penalized()
        # A likelihood without the model's random effect lacks the last parameters.
        roots = directions[:, : len(inner.spread)] @ inner.to_public
        lengths = np.linalg.norm(roots, axis=1)
        rough = np.linalg.pinv(roots / lengths[:, None])
        stretch = np.linalg.norm(rough, axis=0)
        #: From this layer's coordinates to the base's. The penalised directions come first.
        self.rotation = np.hstack([rough / stretch, null_space(roots / lengths[:, None])])
        self.unrotation = np.linalg.inv(self.rotation)
        self.whitening = Whitening(
            inner.to_public @ self.rotation, self.unrotation @ inner.to_working, inner.spread
        )
        diagonals = weights * (lengths / stretch) ** 2
        #: The diagonal of each penalty's matrix.
        self.diagonals = np.pad(diagonals, ((0, 0), (0, len(self.rotation) - len(roots))))
        self.sp = np.ones(len(diagonals))
        #: The slope of a linear term that is added, to put the maximum elsewhere.
        self.tilt = np.zeros(len(self.rotation))
        self._last: tuple[Array, Evaluation] | None = None

    def unpenalized(self, point: Array, order: int = 2) -> Evaluation:
        """The base likelihood in this layer's coordinates. The last full evaluation is reused."""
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

    def unpenalized_near(self, point: Array, order: int = 2) -> tuple[Array, Evaluation]:
        """A point and `unpenalized` there: the last one evaluated if it is very near, or this."""
        if self._last is not None and np.linalg.norm(self._last[0] - point) < 1e-6:
            return self._last
        return point, self.unpenalized(point, order)

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        stiffness = self.sp @ self.diagonals
        value, gradient = (self.tilt - stiffness * point / 2) @ point, self.tilt - stiffness * point
        return self.unpenalized(point, order) + Evaluation(value, gradient, -np.diag(stiffness))


@dataclass(frozen=True)
class Maximizer:
    """Maximises any likelihood under the penalties of a `layout`. `nobs` is the sample size of BIC.

    Smoothing parameters that are not given are chosen, starting from any `first_sp`.
    """

    layout: Layout
    smoothing: Smoothing
    nobs: float
    first_sp: Array | None = None

    def __call__(self, likelihood: Likelihood, starts: Iterable[Array], search: Search) -> Maximum:
        """Search from the user's start, or else from the working `starts` in turn."""
        if search.start is not None:
            starts = [likelihood.whitening.to_working @ search.start]
        if not self.layout.penalties:
            optimum = find_maximum(likelihood, starts, search)
            return Maximum(optimum, Curvature(optimum.at.hessian, likelihood.scale).inverse_root)
        starts = islice(starts, _PENALIZED_STARTS)
        if search.region is None or self.smoothing.sp is not None:
            return self._penalized(likelihood, starts, search, self.smoothing)

        # The criterion needs a free maximum, which the likelihood may lack. So each round chooses
        # the smoothing on a quadratic model of the likelihood, and then fits in the region with it.
        if not (starts := list(starts)):
            raise no_start(search)
        for _ in range(_SMOOTHING_ROUNDS):
            model = _Quadratic(likelihood, starts[0])
            chosen = self._penalized(model, starts[:1], Search(), self.smoothing).smoothing
            assert chosen is not None
            found = self._penalized(likelihood, starts, search, Smoothing(sp=chosen.sp))
            starts = [found.optimum.point]
        return found

    def _penalized(
        self, base: Likelihood, starts: Iterable[Array], search: Search, smoothing: Smoothing
    ) -> Maximum:
        layer = PenalizedLikelihood(base, self.layout)
        rotated = (layer.unrotation @ start for start in starts)
        first = next(rotated, None)
        if first is None:
            raise no_start(search)
        if smoothing.sp is None:
            layer.sp = _balanced(layer, layer.unpenalized(first))
            if self.first_sp is not None:
                layer.sp = np.minimum(self.first_sp, _FAR_TOO_SMOOTH / 2 * layer.sp)
        else:
            layer.sp = np.broadcast_to(smoothing.sp, len(layer.sp)).copy()
        optimum = find_maximum(layer, chain([first], rotated), search)
        if smoothing.sp is None and optimum.is_clean:
            optimum = _rebalanced(layer, optimum, search)
        if smoothing.sp is None and optimum.converged:
            prices = {"reml": None, "gcv": 1.0, "bic": 0.5 * np.log(self.nobs)}
            optimum = _choose_smoothing(layer, optimum, prices[smoothing.criterion])

        inverse_root = Curvature(optimum.at.hessian).inverse_root
        lost_df = layer.sp * (layer.diagonals @ (inverse_root**2).sum(1))
        point = layer.rotation @ optimum.point
        near, at = layer.unpenalized_near(optimum.point, 0)
        at = replace(optimum.at, value=at.value + at.gradient @ (optimum.point - near))
        optimum = replace(
            optimum, point=point, at=at, unbounded=optimum.unbounded @ layer.rotation.T
        )
        return Maximum(optimum, layer.rotation @ inverse_root, SmoothingFit(layer.sp, lost_df))


class _Quadratic(Likelihood):
    """A likelihood's second-order expansion about a point, made concave."""

    def __init__(self, likelihood: Likelihood, center: Array) -> None:
        self.whitening, self.scale, self.center = likelihood.whitening, likelihood.scale, center
        self.at = likelihood.evaluate(center)
        root = np.linalg.inv(Curvature(self.at.hessian, self.scale).inverse_root)
        self.hessian = -root.T @ root

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        move = point - self.center
        gradient = self.at.gradient + self.hessian @ move
        value = self.at.value + float(move @ (self.at.gradient + gradient)) / 2
        return Evaluation(value, gradient, self.hessian)


def _balanced(layer: PenalizedLikelihood, unpenalized: Evaluation) -> Array:
    """Smoothing parameters at which penalty and data weigh alike in the median direction."""
    information = abs(np.nan_to_num(np.diag(unpenalized.hessian))) + 1e-8
    return np.array([np.median(information[d > 0] / d[d > 0]) for d in layer.diagonals])


def _rebalanced(layer: PenalizedLikelihood, first: Optimum, search: Search) -> Optimum:
    """The first fit, redone with less smoothing if its start overstated the information.

    A start whose hazard is far too high does that, and `_balanced` then flattens every curve.
    """
    balanced = _balanced(layer, layer.unpenalized_near(first.point)[1])
    if np.all(layer.sp < _FAR_TOO_SMOOTH * balanced):
        return first
    first_sp, layer.sp = layer.sp, balanced
    again = find_maximum(layer, [first.point], search)
    if not again.converged:
        layer.sp = first_sp
        return first
    return replace(again, iterations=first.iterations + again.iterations)


@quietly
def _choose_smoothing(layer: PenalizedLikelihood, first: Optimum, price: float | None) -> Optimum:
    """The fit at the best smoothing parameters, which it leaves in `layer`."""
    best, steps = _LocalCriterion(layer, first, price, 0.0), first.iterations
    lowest, highest = best.log_sp - _LOG_RANGE, best.log_sp + _LOG_RANGE
    radius, is_near, is_done = _LARGEST_STEP, False, False
    previous = None
    for _ in range(_MOST_STEPS):
        if is_near:
            best.make_exact(previous)
        # Raise the upper limit while the criterion still rises there.
        is_held_back = (highest - best.log_sp < _FLAT_GRADIENT) & (best.gradient > _FLAT_GRADIENT)
        highest = highest + _LARGEST_STEP * is_held_back
        lower = np.maximum(lowest, best.log_sp - best.safe_fall(radius))
        log_sp, gain = best.maximum_within(lower, np.minimum(highest, best.log_sp + radius))
        length = abs(log_sp - best.log_sp).max()
        if not is_near and (gain < _SMALL_GAIN or length < _SHORTEST_STEP):
            is_near = True
            continue
        uphill = np.clip(best.log_sp + best.gradient, lowest, highest) - best.log_sp
        is_flat = abs(uphill).max() < _FLAT_GRADIENT or length < _SHORTEST_STEP
        # A rough fit may only seem to be at the top, so go on while steps from it are accepted.
        is_sure = best.roughness < _FLAT_GRADIENT or radius < _SHORTEST_STEP
        is_done = is_near and is_flat and is_sure

        # Towards an infinite coefficient the criterion changes even where the likelihood does not.
        is_rough = first.is_clean and not is_done
        roughness = min(_ROUGHNESS * gain, _ROUGHEST) if is_rough else 0.0
        optimum = best.refit(log_sp, roughness)
        steps += optimum.iterations
        trial = _LocalCriterion(layer, optimum, price, roughness) if optimum.converged else None
        if trial is not None and trial.improves_on(best):
            previous, best = best, trial
            radius = min(2 * radius, _LARGEST_STEP)
        else:
            radius, is_near = length / 4, True
        if is_done:
            break
    if optimum is not best.optimum:
        optimum = best.refit(best.log_sp, 0.0)
    return replace(optimum, iterations=steps, converged=is_done and optimum.converged)


class _LocalCriterion:
    """The criterion near one fit, as a function of the log smoothing parameters.

    `price` is that of one effective degree of freedom, or None for REML. The fit is within
    `roughness` standard errors of its maximum, and the criterion is off by less than that.
    """

    def __init__(
        self, layer: PenalizedLikelihood, optimum: Optimum, price: float | None, roughness: float
    ) -> None:
        self.layer, self.optimum, self.price, self.roughness = layer, optimum, price, roughness
        self.log_sp = np.log(layer.sp)
        self._point, self._at = layer.unpenalized_near(optimum.point)
        self._information = _RIDGE * np.eye(len(self._point)) - self._at.hessian
        # How the criterion changes with the coefficients because the information does. It is 0
        # until `make_exact` works it out.
        self._tilt, self._is_exact = np.zeros(len(self._point)), False
        # What the local criterion lacks of the true one's Hessian.
        self._secant = np.zeros((len(self.log_sp), len(self.log_sp)))
        self._level, self.gradient = self._evaluate(self.log_sp)
        self.value = self._at.value + self._level
        self.noise = _NOISE + 1e-12 * abs(self.value) + self._at.slack + roughness

    def improves_on(self, other: _LocalCriterion) -> bool:
        """Whether the criterion is higher here, and not because the maximum is about to vanish.

        Where negative information nearly cancels the penalty, ``I + S`` turns singular, and every
        criterion rises without limit. So a fit at which more than half is cancelled is no better.
        """
        least = np.log(_MOST_CANCELLED)
        is_spurious = other._has_maximum(least) and not self._has_maximum(least)
        return self.value > other.value - other.noise and not is_spurious

    def safe_fall(self, radius: float) -> float:
        """How far the log smoothing parameters may fall, well short of where `A` ceases to exist.

        The information of an excess hazard need not be positive in every direction.
        """
        while radius > _SHORTEST_STEP and not self._has_maximum(-1.5 * radius):
            radius *= 0.7
        return radius

    def maximum_within(self, lower: Array, upper: Array) -> tuple[Array, float]:
        """The best log smoothing parameters between two limits, and what they gain."""

        def loss(log_sp: Array) -> tuple[float, Array]:
            value, gradient = self._evaluate(log_sp)
            if not np.isfinite(value):
                return 1e3, gradient
            step = log_sp - self.log_sp
            lacking = self._secant @ step
            return self._level - value - lacking @ step / 2, -gradient - lacking

        # L-BFGS-B would wake SciPy's BLAS threads, whose spinning doubles the time of a fit.
        found = optimize.minimize(
            loss,
            self.log_sp,
            jac=True,
            method="TNC",
            bounds=optimize.Bounds(lower, upper),
            options={"gtol": 1e-7, "ftol": 1e-12, "xtol": 0, "maxfun": 300},
        )
        return found.x, -found.fun

    def refit(self, log_sp: Array, roughness: float) -> Optimum:
        """The penalised maximum at other smoothing parameters, searched from its prediction."""
        self.layer.sp = np.exp(log_sp)
        start = self._solve(log_sp)[0]
        if not self.layer.evaluate(start).is_finite:
            start = self._point
        return maximize(self.layer.evaluate, start, 50, self.layer.scale, roughness=roughness)

    def make_exact(self, previous: _LocalCriterion | None) -> None:
        """Add how the information changes as the smoothing parameters move the estimate.

        That is a third derivative of the likelihood, in at most one direction for each penalty. It
        is taken as a difference of the analytic Hessian.
        """
        if self._is_exact or not np.isfinite(self._level):
            return
        point, inverse, factor = self._solve(self.log_sp)
        stiffness = np.exp(self.log_sp)[:, None] * self.layer.diagonals
        if self.price is None:
            sensitivity = inverse / 2
        else:
            sensitivity = self.price * (inverse * stiffness.sum(axis=0)) @ inverse
        movements = (stiffness * point) @ inverse @ factor
        _, sizes, directions = np.linalg.svd(movements, full_matrices=False)
        for direction in directions[sizes > _NO_MOVEMENT] @ factor.T:
            moved = self.layer.unpenalized(self._point + _DIFFERENCE * inverse @ direction)
            change = np.nan_to_num(moved.hessian - self._at.hessian) / _DIFFERENCE
            self._tilt += np.sum(sensitivity * change) * direction
        self._is_exact = True
        self._level, self.gradient = self._evaluate(self.log_sp)
        if previous is not None and previous._is_exact:
            self._learn_from(previous, (movements**2).sum(axis=1))

    def _learn_from(self, previous: _LocalCriterion, weights: Array) -> None:
        """Powell's symmetric secant update, from the error in `previous`'s gradient at this fit.

        The `weights` leave out the smoothing parameters that no longer move the estimate.
        """
        step = self.log_sp - previous.log_sp
        error = self.gradient - previous._evaluate(self.log_sp)[1]
        length = weights @ step**2
        if length > _NO_MOVEMENT**2:
            along = weights * step / length
            self._secant = np.outer(error, along) + np.outer(along, error)
            self._secant -= (error @ step) * np.outer(along, along)

    def _has_maximum(self, change: float) -> bool:
        """Whether the expansion is concave after this change in every log smoothing parameter."""
        return bool(np.isfinite(self._solve(self.log_sp + change)[0]).all())

    def _solve(self, log_sp: Array) -> tuple[Array, Array, Array]:
        """The expansion's maximum, `A`, and the Cholesky factor of ``I + S``, or else NaN."""
        total = np.exp(log_sp) @ self.layer.diagonals
        factor, root = cholesky(self._information + np.diag(total))
        inverse = root.T @ root
        return self._point + inverse @ (self._at.gradient - total * self._point), inverse, factor

    def _evaluate(self, log_sp: Array) -> tuple[float, Array]:
        """The criterion, less the log-likelihood of this fit, and its gradient."""
        point, inverse, factor = self._solve(log_sp)
        stiffness = np.exp(log_sp)[:, None] * self.layer.diagonals
        total, step = stiffness.sum(axis=0), point - self._point
        movements = -(stiffness * point) @ inverse
        lost_df = stiffness @ np.diag(inverse)
        value = step @ (self._at.gradient + self._tilt - self._information @ step / 2)
        gradient = movements @ self._tilt
        if self.price is None:
            rough = total > 0
            value += (np.log(total[rough]).sum() - total @ point**2) / 2
            value -= np.log(np.diag(factor)).sum()
            ranks = stiffness[:, rough] @ (1 / total[rough])
            gradient += (ranks - stiffness @ point**2 - lost_df) / 2
        else:
            value += self.price * lost_df.sum()
            gradient += movements @ (total * point)
            gradient += self.price * (lost_df - stiffness @ (inverse**2 @ total))
        return (float(value), gradient) if np.isfinite(value) else (-np.inf, np.zeros(len(log_sp)))


class SmoothingUncertainty:
    """From a penalised fit whose covariance is still `A`.

    It works along the penalties' common eigenvectors, where each is diagonal. The roots that its
    private members give are in coordinates in which `A` is the identity.
    """

    def __init__(self, fit: Fit, model: HazardModel) -> None:
        assert fit.smoothing is not None
        penalties, root = model.layout.penalties, fit.cov_root
        if model.frailty is not None:
            # The information cannot be held fixed while a random effect's variance moves.
            root = root @ linalg.null_space(np.nan_to_num(root[model.of_frailty]))
        directions, weights = model.layout.penalized()
        self._cov_root, self._root, self._theta = root, directions @ root, directions @ fit.params
        self._stiffness = fit.smoothing.sp[:, None] * weights
        self._pulls = (self._stiffness * self._theta) @ self._root
        self._is_curve = np.array([p.smooth.levels is None for p in penalties for _ in p.labels])

    @property
    def log_sp_se(self) -> Array:
        """The standard errors of the ``log(sp)`` that REML chose; NaN at a boundary."""
        errors = np.linalg.norm(self._log_sp_root, axis=1)
        return np.where(errors > _LEVEL, errors, np.nan)

    @quietly
    def correction_root(self, is_reml: bool, is_sandwich: bool) -> Array:
        """A root of what is to be added to `A` or to a sandwich.

        A sandwich also lacks the curves' ``A S A``, which is the bias that `A` itself allows for.
        """
        roots = [self._less_smooth(at) for at in np.flatnonzero(self._is_curve).tolist()]
        if is_reml and not self._is_curve.all():
            roots.append(self._pulls[~self._is_curve].T @ self._log_sp_root[~self._is_curve])
        if is_sandwich:
            roots.append(self._root.T * np.sqrt(self._is_curve @ self._stiffness))
        return self._cov_root @ np.hstack([self._pulls[:0].T, *roots])

    @cached_property
    @quietly
    def _log_sp_root(self) -> Array:
        stiffness, root = self._stiffness, self._root
        shares = stiffness / stiffness.sum(axis=0)
        traces = shares @ shares.T - stiffness @ (root @ root.T) ** 2 @ stiffness.T
        curvature = np.nan_to_num(traces / 2 - self._pulls @ self._pulls.T)
        is_inside = np.diag(curvature) > _LEVEL
        values, vectors = np.linalg.eigh(curvature * np.outer(is_inside, is_inside))
        return vectors[:, values > _LEVEL] / np.sqrt(values[values > _LEVEL])

    def _less_smooth(self, at: int) -> Array:
        """A root of what one smoothing parameter adds, by the likelihood's quadratic expansion."""
        acts = self._stiffness[at] > 0
        stiffness, total = self._stiffness[at, acts], self._stiffness[:, acts].sum(axis=0)
        penalty_root = np.sqrt(stiffness)[:, None] * self._root[acts]
        _, sizes, directions = np.linalg.svd(penalty_root, full_matrices=False)
        # In each of the directions, the penalty is this share of the penalised information.
        shares, pull = sizes**2, directions @ self._pulls[at]

        removed = -np.expm1(-_FALLS)[:, None]
        information = 1 - removed * shares
        twice_reml = removed[:, 0] * (stiffness @ self._theta[acts] ** 2)
        twice_reml += ((removed * pull) ** 2 / information - np.log(information)).sum(axis=1)
        twice_reml += np.log1p(-removed * stiffness / total).sum(axis=1)
        # As in the search, negative information may cancel at most half of the penalty.
        is_sound = (information > (1 - removed) * shares / 2).all(axis=1)
        is_kept = np.logical_and.accumulate(
            (_FALLS < 0) | (is_sound & (twice_reml > -2 * _MOST_LOSS))
        )
        weights = special.softmax((twice_reml / 2 + _PRIOR_POWER * _FALLS)[is_kept])
        gains = (removed / information)[is_kept]
        spreads = np.sqrt(np.maximum(weights @ gains * shares, 0))
        return directions.T @ np.hstack([np.diag(spreads), (gains * pull).T * np.sqrt(weights)])


def corrected(fit: Fit, correction_root: Array) -> Fit:
    """The fit with a correction added to its covariance."""
    root = triangular_factor(np.hstack([fit.cov_root, correction_root])).T
    return replace(fit, cov_root=root, covariance=replace(fit.covariance, kind="corrected"))
