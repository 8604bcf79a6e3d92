"""Families on the log-hazard scale: a spline in time, and the Weibull."""

from __future__ import annotations

from typing import Any

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.hazards.family import At, Family, Points
from sm_excess.hazards.predictors import Layout, LinearPredictor
from sm_excess.hazards.starting_values import RoughHazard
from sm_excess.numerics.arrays import Array, align, combine, interact
from sm_excess.numerics.exp_integral import HIGHEST_LOG, ExpIntegral
from sm_excess.numerics.jet import Input, Jet, where
from sm_excess.numerics.splines import Basis
from sm_excess.numerics.whitening import Whitening


class ShapePredictor(LinearPredictor):
    """A basis in time (or with None a constant) for the baseline and for each `tvc` column."""

    def __init__(self, layout: Layout, basis: Basis | None, modifier_names: list[str]) -> None:
        self.layout, self.basis, self.modifier_names = layout, basis, modifier_names

    def modifiers(self, rows: Rows) -> Array:
        """A column of ones and the `tvc` columns; without any, one value for all the rows."""
        if not self.modifier_names:
            return np.ones((1, 1))
        return np.concatenate([np.ones((1, len(rows))), rows.designs["tvc"]])

    def design(self, rows: Rows, time: Array) -> Array:
        if self.basis is None:
            return self.modifiers(rows) * np.ones(len(rows))
        return interact(self.modifiers(rows), self.basis(time))

    def whitening(self, rows: Rows, time: Array) -> Whitening:
        """Only the modifiers are whitened, which keeps the structure that the integral needs."""
        whitening = Whitening.of(self.modifiers(rows), ["the baseline", *self.modifier_names])
        return whitening.repeated(1 if self.basis is None else len(self.basis))


class SplineHazard(Family):
    """``log h = x'beta + s(t) + sum_k z_k s_k(t)``. From `held_from` on, `s` is constant."""

    ratio = "hazard ratio"

    def __init__(self, level: LinearPredictor, shape: ShapePredictor, held_from: float) -> None:
        super().__init__({"level": level, "shape": shape})
        assert shape.basis is not None
        self.shape, self.basis, self.held_from = shape, shape.basis, held_from
        self.breaks, self.has_jumps = self.basis.breaks, self.basis.degree == 0

    def hazard(self, at: At) -> Jet:
        return np.exp(at["level"] + at["shape"])

    def cumhaz(self, at: At) -> Jet:
        points, level, size = at.points, at["level"], len(self.basis)
        if not size:
            return np.exp(level) * (at.time - points.origin)

        integral, shape = points.kept("integral", lambda: self._bind(points))
        levels = level.value
        if integral.z.shape[1] > 1:
            levels = np.broadcast_to(levels, shape).ravel()
        positions = self.where["shape"]
        found = integral(at.params.values[positions].reshape(-1, size), levels, at.params.order > 0)
        jacobian = found.jacobian.reshape(len(found.jacobian), *shape)
        source = Input(positions, jacobian, found.curvature)
        log_scale = level + found.log_scale.reshape(shape)
        cumhaz = np.exp(log_scale) * at.params.track(found.values.reshape(shape), source)
        is_infinite = cumhaz.value > np.exp(HIGHEST_LOG)
        return where(is_infinite, np.inf, cumhaz) if is_infinite.any() else cumhaz

    def starts(self, rough: RoughHazard) -> list[dict[str, Any]]:
        first = rough.rates[0]
        following = {"level": np.log(first), "shape": np.log(rough.hazard(rough.time) / first)}
        return [following, {"level": np.log(rough.rate)}]

    def _bind(self, points: Points) -> tuple[ExpIntegral, tuple[int, ...]]:
        """The integral over the flattened points, and their shape."""
        z, size = self.shape.modifiers(points.rows), len(self.basis)
        if points.whitening:
            z = combine(points.whitening["shape"].to_public[::size, ::size].T, z)
        shape = np.broadcast_shapes(points.time.shape, z.shape[1:])
        if z.shape[1] > 1:
            z = np.broadcast_to(align(z, len(shape)), (len(z), *shape)).reshape(len(z), -1)
        time = np.broadcast_to(points.time, shape).ravel()
        return ExpIntegral(self.basis, z, points.origin, time), shape

    def extrapolation(self, latest: float) -> list[str]:
        if latest <= self.held_from:
            return []
        return [
            f"Some times are past the upper bound, {self.held_from:.6g}: "
            "the hazard is held constant from there."
        ]


class WeibullHazard(Family):
    """``H = exp(x'beta) t^exp(gamma_0 + z'gamma)``."""

    ratio = "hazard ratio"

    def hazard(self, at: At) -> Jet:
        return self.cumhaz(at) * np.exp(at["shape"]) / at.time

    def cumhaz(self, at: At) -> Jet:
        return np.exp(at["level"] + np.exp(at["shape"]) * np.log(at.time))

    def starts(self, rough: RoughHazard) -> list[dict[str, Any]]:
        log_scale, shape = rough.weibull()
        return [{"level": log_scale, "shape": np.log(shape)}, {"level": np.log(rough.rate)}]
