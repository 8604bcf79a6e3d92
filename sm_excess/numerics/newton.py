"""Newton's method, safeguarded for functions that are not concave, and within a region.

Within a region, each step maximises the quadratic model under a few linearised constraints. Those
that the step would break are added, and the step is found again, until it breaks none. This is
sequential quadratic programming with an exchange of constraints. The constraints should be convex
functions, which lie above their tangents: a step that keeps the tangent positive then keeps them
positive.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, TypeAlias

import numpy as np
from scipy import linalg, optimize

from sm_excess.numerics.arrays import Array, cholesky, quietly
from sm_excess.numerics.jet import Jet

# The search has settled below this Newton decrement, which is twice the gain still to be had.
_SETTLED = 1e-8
# A last step this short changes neither the value nor the Hessian enough to evaluate them again.
_NEGLIGIBLE_STEP = 1e-7
# Eigenvalues of the information, scaled to a unit diagonal, below which a direction is flat.
_FLAT = 1e-13
# From this size on, it pays to try Cholesky's factor before the eigenvalues.
_MANY_PARAMETERS = 100
# A direction with less information than this, after the search has drifted along it, is unbounded.
_NEARLY_FLAT = 1e-5
# The longest first step, and how often the line search may shorten a step.
_FIRST_RADIUS = 3.0
_MOST_CUTS = 30
# A stall is a step that makes no real progress. The search gives up after so many.
_MOST_STALLS = 4
# A step that is cut to this fraction is a stall: the search is pinned at the edge of the domain.
_PINNED = 1e-4
# On a ridge the function rises for ever, but hardly at all. After `_ORDINARY_STEPS`, a search is
# taken to be on one if its last `_RIDGE_STEPS` went beyond this distance for less than this gain.
_ORDINARY_STEPS, _RIDGE_STEPS = 40, 15
_RIDGE_DISTANCE, _RIDGE_GAIN = 1.0, 0.05
# A search that still gains at this distance from its start is given up.
_LOST = 1e7

#: No constraints. A `Region` names each constraint by its place, which is a pair of numbers.
NO_PLACES = np.empty((0, 2))

# The next three are distances from a constraint's boundary, in coordinates of order 1.
# The maximum stays this far inside, so that rounding cannot put it outside.
_MARGIN = 1e-8
# A start is moved this far inside, since the objective may be steep at the boundary.
_START_MARGIN = 1e-2
# A constraint that is further away than this, and does not bind, is left out of the next step.
_FAR = 1e-2
# Far from the maximum a step may overstep the boundary, by this multiple of its squared length.
_OVERSTEP = 1e-3
_MOST_EXCHANGES = 30
_STIFFNESSES = 10.0 ** np.arange(7)
_DAMPINGS = np.r_[0.0, 10.0 ** np.arange(-6, 7)]


@dataclass(frozen=True)
class Evaluation:
    """A function's value, with its gradient and Hessian (zero where they were not asked for).

    `slack` is how far the value may be off, for one that is itself an approximation.
    """

    value: float
    gradient: Array
    hessian: Array
    slack: float = 0.0

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.value, self.gradient, self.hessian))

    def __add__(self, other: Evaluation) -> Evaluation:
        with np.errstate(all="ignore"):
            return Evaluation(
                self.value + other.value,
                self.gradient + other.gradient,
                self.hessian + other.hessian,
                self.slack + other.slack,
            )


Objective: TypeAlias = Callable[[Array], Evaluation]


@dataclass(frozen=True)
class Optimum:
    """Where a search ended.

    The rows of `unbounded` are directions in which the function is flat, or creeps up for ever.
    """

    point: Array
    at: Evaluation
    converged: bool
    iterations: int
    unbounded: Array
    #: Whether the model's parameters have lost their meaning at the point.
    is_degenerate: bool = False
    #: A higher value that another start reached, at degenerate parameters.
    higher_elsewhere: float | None = None
    #: Whether it `converged` only in that further steps, though long, gained next to nothing.
    is_on_ridge: bool = False
    #: Inside a region: the places of the constraints that are active at the point.
    binding: Array = field(default_factory=NO_PLACES.copy)

    @property
    def is_clean(self) -> bool:
        """Whether the search converged to a maximum that is finite and unique in all directions."""
        return self.converged and not len(self.unbounded)


class Curvature:
    """A root of the inverse of minus a Hessian, with every eigenvalue made positive."""

    def __init__(self, hessian: Array, least: float = 1.0) -> None:
        # Only entries above `least` are scaled: scaling up a vanishing one would magnify noise.
        scale = np.sqrt(np.maximum(abs(np.diag(hessian)), least))
        information = -hessian / np.outer(scale, scale)
        #: The rows of `flat` are the directions in which there is no curvature.
        self.flat, self.is_concave = np.empty((0, len(scale))), True
        root = cholesky(information)[1].T if len(scale) >= _MANY_PARAMETERS else None
        if root is None or not np.sum(root**2) < 1e-3 / _FLAT:
            values, vectors = np.linalg.eigh(information)
            self.is_concave = bool(np.all(values > -1e3 * _FLAT))
            self.flat = (vectors / scale[:, None]).T[abs(values) < _FLAT]
            root = vectors / np.sqrt(np.maximum(abs(values), _FLAT))
        #: ``inverse_root @ inverse_root.T`` is the inverse of minus the Hessian.
        self.inverse_root = root / scale[:, None]

    def solve(self, vector: Array) -> Array:
        return self.inverse_root @ (self.inverse_root.T @ vector)

    def damped_root(self, damping: float) -> Array:
        """`inverse_root` after `damping` has been added to the diagonal."""
        if not damping:
            return self.inverse_root
        directions, spreads, _ = np.linalg.svd(self.inverse_root)
        return directions * spreads / np.sqrt(1 + damping * spreads**2)


@dataclass(frozen=True)
class Step:
    """A proposed move to the maximum of a quadratic model that has some `curvature`.

    `promise` is twice the gain that the model predicts. For a point that is outside a region,
    `price` is the loss in the function that moving back inside may cost.
    """

    move: Array
    promise: float
    curvature: Curvature
    price: float = 0.0


#: Proposes the next step, given a point, the function there, and the longest move that is trusted.
#: None leaves it to Newton's rule.
Stepper: TypeAlias = Callable[[Array, Evaluation, float], Step | None]


def newton_step(at: Evaluation, scale: float) -> Step:
    curvature = Curvature(at.hessian, scale)
    move = curvature.solve(at.gradient)
    return Step(move, float(move @ at.gradient), curvature)


def _bent(step: Step, last_move: Array, hessian_change: Array) -> Step:
    """Newton's step with Chebyshev's third-order correction, if that is small.

    The third derivatives are known along the last move, from how it changed the Hessian. Slow
    searches keep to one direction, so that saves about one step in six.
    """
    along = step.move @ last_move / (last_move @ last_move)
    correction = step.curvature.solve(along * hessian_change @ (step.move - along * last_move / 2))
    is_small = np.linalg.norm(correction) < np.linalg.norm(step.move) / 2
    return replace(step, move=step.move + correction) if is_small else step


@quietly
def maximize(
    objective: Objective,
    start: Array,
    maxiter: int = 200,
    scale: float = 1.0,
    callback: Callable[[Array], bool] | None = None,
    stepper: Stepper | None = None,
    roughness: float = 0.0,
) -> Optimum:
    """The maximum nearest to `start`.

    Coordinates should be of order 1, and `objective` not finite outside its domain. `scale` is
    the size of one observation's weight, so that rescaling all weights changes nothing.
    `callback` sees each new point, and ends the search by returning True. A rough search ends
    where the maximum is nearer than `roughness` standard errors.
    """
    point, at = start, objective(start)
    nowhere = np.empty((0, len(start)))
    if not at.is_finite:
        return Optimum(point, at, False, 0, nowhere)
    radius, previous, stalls = _FIRST_RADIUS, np.inf, 0
    trail, last_hessian = deque([(point, at.value)], _RIDGE_STEPS + 1), at.hessian
    for iteration in itertools.count():
        own = stepper(point, at, radius) if stepper else None
        proposed = own or newton_step(at, scale)
        if iteration and not own and proposed.curvature.is_concave:
            proposed = _bent(proposed, point - trail[-2][0], at.hessian - last_hessian)
        step, curvature, decrement = proposed.move, proposed.curvature, proposed.promise / scale
        settled = decrement < _SETTLED and curvature.is_concave
        length = float(np.linalg.norm(step))
        if settled and length < _NEGLIGIBLE_STEP:
            return Optimum(point + step, at, True, iteration, curvature.flat)
        if abs(proposed.promise) < roughness**2 and curvature.is_concave:
            return Optimum(point, at, True, iteration, curvature.flat)
        # Steps that still shrink quickly will soon be negligible.
        finished = settled and previous <= min(_SETTLED, 1e4 * abs(decrement))
        moved = None
        if not finished and iteration < maxiter and stalls < _MOST_STALLS:
            moved = _line_search(objective, point, at, proposed, min(1.0, radius / (length or 1)))
        if moved is None:
            # At a real maximum the steps vanish; towards one at infinity they stay long.
            unbounded = curvature.flat
            if settled and length > 1e-3:
                directions, spreads, _ = np.linalg.svd(curvature.inverse_root)
                nearly_flat = directions.T[spreads**2 * scale > 1 / _NEARLY_FLAT]
                unbounded = np.concatenate([step[None], nearly_flat, unbounded])
            return Optimum(point, at, settled, iteration, unbounded)
        fraction, gain = moved[0], moved[1].value - at.value
        # A step whose gain is within the value's error counts only if it shrinks the gradient.
        is_in_slack = at.slack > 0 and gain < at.slack and decrement > 0.5 * previous
        stalls += is_in_slack or fraction * max(length, 1.0) < _PINNED
        last_hessian, at = at.hessian, moved[1]
        point = point + fraction * step
        radius, previous = max(_FIRST_RADIUS, 3 * fraction * length), decrement
        if callback and callback(point):
            break
        trail.append((point, at.value))
        if iteration < _ORDINARY_STEPS:
            continue
        if _is_ridge(trail, scale):
            drift = (point - trail[0][0])[None]
            return Optimum(point, at, True, iteration + 1, drift, is_on_ridge=True)
        if np.linalg.norm(point - start) > _LOST:
            break
    return Optimum(point, at, False, iteration + 1, nowhere)


def _is_ridge(trail: Sequence[tuple[Array, float]], scale: float) -> bool:
    points, values = zip(*trail, strict=True)
    is_far = np.linalg.norm(points[-1] - points[0]) > _RIDGE_DISTANCE
    return bool(is_far and np.ptp(values) < _RIDGE_GAIN * scale)


def _line_search(
    objective: Objective, point: Array, at: Evaluation, step: Step, fraction: float
) -> tuple[float, Evaluation] | None:
    """The first fraction of `step` that gains enough, or None if none does."""
    slope = step.promise
    noise = 1e-13 * abs(at.value) + at.slack
    for _ in range(_MOST_CUTS):
        trial = objective(point + fraction * step.move)
        gain = trial.value - at.value + 2 * fraction * step.price
        if not trial.is_finite:
            fraction *= 0.5
        elif gain >= 0.05 * fraction * slope - noise:
            return fraction, trial
        else:
            parabola = 0.5 * fraction * slope / (fraction * slope - gain)
            fraction *= min(max(parabola, 0.2), 0.6)
    return None


class Region(Protocol):
    """The parameters at which the `slack` of every constraint is 0 or more.

    A constraint is named by its *place*: a pair of numbers, such as a patient and a time. Several
    places are an array of (places, 2).
    """

    def broken(self, params: Array, tolerance: float, binding: Array) -> Array:
        """The worst of the places whose slack is below ``-tolerance``.

        `binding` holds the places that bound the last step, near which it pays to look.
        """

    def slack(self, params: Array, places: Array) -> Jet:
        """The slack at some places, with two orders of derivatives."""


@dataclass(frozen=True)
class _Tangents:
    """The constraints at some places, as ``distances + normals @ step >= 0``."""

    places: Array
    distances: Array
    normals: Array

    def take(self, chosen: Array) -> _Tangents:
        return _Tangents(self.places[chosen], self.distances[chosen], self.normals[chosen])

    def __add__(self, other: _Tangents) -> _Tangents:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Tangents(*(np.concatenate(pair) for pair in pairs))


class StepsWithin:
    """A `Stepper` in a region, whose parameters are ``to_params @ point``.

    It keeps the last step's places and their Lagrange multipliers.
    """

    def __init__(self, region: Region, to_params: Array, scale: float) -> None:
        self.region, self.to_params, self.scale = region, to_params, scale
        self.places, self.multipliers = NO_PLACES, np.empty(0)

    @property
    def binding(self) -> Array:
        """The places of the constraints that held the last step back."""
        return self.places[self.multipliers > 0]

    @quietly
    def inside(self, point: Array) -> Array:
        """A point of the region that is near this one; NaN if there is none."""
        size = len(point)
        tangents, step = self._tangents(point, self.places), np.zeros(size)
        for _ in range(_MOST_EXCHANGES):
            broken = self.region.broken(self.to_params @ (point + step), 0.0, self.binding)
            if not len(broken):
                break
            tangents += self._tangents(point, broken)
            step = _shortest(tangents.normals, _START_MARGIN - tangents.distances)[0]
            if np.isnan(step).any():
                break
        return point + step

    def __call__(self, point: Array, at: Evaluation, radius: float) -> Step:
        tangents = self._tangents(point, self.places)
        hessian = self._model_hessian(point, at, tangents.normals[self.multipliers > 0])
        curvature = Curvature(hessian, self.scale)
        tangents = tangents.take((tangents.distances < _FAR) | (self.multipliers > 0))
        for _ in range(_MOST_EXCHANGES):
            step, multipliers = self._solve(at.gradient, curvature, tangents, radius)
            self.places, self.multipliers = tangents.places, multipliers
            if np.isnan(step).any():
                break
            tolerance = _OVERSTEP * min(float(step @ step), 1.0)
            broken = self.region.broken(self.to_params @ (point + step), tolerance, self.binding)
            if not len(broken):
                break
            tangents += self._tangents(point, broken)
        distances = tangents.distances[: len(multipliers)] - _MARGIN
        price = max(-float(multipliers @ distances), 0.0)
        return Step(step, float(step @ at.gradient) + price, curvature, price)

    def _tangents(self, point: Array, places: Array) -> _Tangents:
        if not len(places):
            return _Tangents(places, np.empty(0), np.empty((0, len(point))))
        slack = self.region.slack(self.to_params @ point, places)
        normals = slack.jacobian(len(point)).T @ self.to_params
        lengths = np.linalg.norm(normals, axis=1)
        return _Tangents(places, slack.value / lengths, normals / lengths[:, None])

    def _model_hessian(self, point: Array, at: Evaluation, normals: Array) -> Array:
        """The Lagrangian's Hessian, stiffened across the boundary until it is concave.

        That changes no step along the boundary.
        """
        if not len(normals):
            return at.hessian
        slack = self.region.slack(self.to_params @ point, self.binding)
        lengths = np.linalg.norm(slack.jacobian(len(point)).T @ self.to_params, axis=1)
        of_constraints = np.zeros_like(at.hessian)
        slack.add_hessian(of_constraints, self.multipliers[self.multipliers > 0] / lengths)
        lagrangian = at.hessian + self.to_params.T @ of_constraints @ self.to_params
        basis = linalg.orth(normals.T, 1e-10)
        across = self.scale * basis @ basis.T
        for stiffness in _STIFFNESSES:
            if Curvature(lagrangian - stiffness * across, self.scale).is_concave:
                return lagrangian - 2 * stiffness * across
        return lagrangian - across

    def _solve(
        self, gradient: Array, curvature: Curvature, tangents: _Tangents, radius: float
    ) -> tuple[Array, Array]:
        """The step to the quadratic model's maximum under the `tangents`, and their multipliers.

        The curvature is damped until that step is no longer than `radius`.
        """
        for damping in _DAMPINGS * self.scale:
            root = curvature.damped_root(damping)
            free = root @ (root.T @ gradient)
            shortfall = _MARGIN - tangents.distances - tangents.normals @ free
            correction, multipliers = _shortest(tangents.normals @ root, shortfall)
            step = free + root @ correction
            if np.linalg.norm(step) <= radius:
                break
        return step, multipliers


def _shortest(normals: Array, least: Array) -> tuple[Array, Array]:
    """The shortest `x` with ``normals @ x >= least``, and the multipliers; NaN if there is none.

    This is Lawson and Hanson's reduction to non-negative least squares.
    """
    count, size = normals.shape
    if np.all(least <= 0):
        return np.zeros(size), np.zeros(count)
    impossible = np.full(size, np.nan), np.zeros(count)
    lengths = np.linalg.norm(normals, axis=1)
    unit = np.max(least / lengths)
    system = np.vstack([normals.T, least / unit]) / lengths
    try:
        weights, residual = optimize.nnls(system, np.eye(size + 1)[-1], maxiter=30 * (count + size))
    except (RuntimeError, ValueError):
        return impossible
    if residual < 1e-7:
        return impossible
    multipliers = weights / lengths * unit / residual**2
    return multipliers @ normals, multipliers
