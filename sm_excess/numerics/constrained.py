"""Newton's method inside a region that has too many constraints to list.

Each step maximises the quadratic model under a few linearised constraints. Those that the step
would break are added, and the step is found again, until it breaks none. This is sequential
quadratic programming with an exchange of constraints. The constraints should be convex functions,
which lie above their tangents: a step that keeps the tangent positive then keeps them positive.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import linalg, optimize

from sm_excess.numerics.arrays import Array, quietly
from sm_excess.numerics.jet import Jet
from sm_excess.numerics.newton import (
    NO_PLACES,
    Curvature,
    Evaluation,
    Objective,
    Optimum,
    Step,
    maximize,
)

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


@quietly
def maximize_within(
    region: Region,
    to_params: Array,
    objective: Objective,
    start: Array,
    maxiter: int,
    scale: float,
    callback: Callable[[Array], bool] | None = None,
) -> Optimum:
    """`maximize` inside a region, whose parameters are ``to_params @ point``.

    A start that is outside is first moved in.
    """
    steps = _StepsWithin(region, to_params, scale)
    optimum = maximize(objective, steps.inside(start), maxiter, scale, callback, steps)
    return replace(optimum, binding=steps.binding)


class _StepsWithin:
    """A `Stepper` in a region. It keeps the last step's places and their Lagrange multipliers."""

    def __init__(self, region: Region, to_params: Array, scale: float) -> None:
        self.region, self.to_params, self.scale = region, to_params, scale
        self.places, self.multipliers = NO_PLACES, np.empty(0)

    @property
    def binding(self) -> Array:
        return self.places[self.multipliers > 0]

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
