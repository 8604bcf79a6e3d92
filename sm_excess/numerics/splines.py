"""Spline bases that match R's `ns` and `bs`, and their roughness."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, make_interp_spline

from sm_excess.numerics.arrays import Array, count_below, interact
from sm_excess.numerics.quadrature import panel_nodes


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions that are polynomials between `breaks`, and on the two open ends.

    `coefficients` is (powers, functions, pieces), in powers of the distance from the break at
    which a piece starts. The first piece has no start, and takes the distance from its end. Pieces
    are closed on the right.
    """

    breaks: Array
    coefficients: Array

    def __len__(self) -> int:
        return self.coefficients.shape[1]

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    def __call__(self, x: ArrayLike) -> Array:
        """The values at `x`, as (functions, *x.shape)."""
        x = np.asarray(x, dtype=float)
        piece = count_below(self.breaks, x)
        distance = x - self.breaks[np.maximum(piece - 1, 0)]
        values = self.coefficients[-1].take(piece, axis=1)
        for coefficient in self.coefficients[-2::-1]:
            values *= distance
            values += coefficient.take(piece, axis=1)
        return values

    def derivative(self) -> Basis:
        powers = np.arange(1, self.degree + 1)[:, None, None]
        return Basis(self.breaks, self.coefficients[1:] * powers)

    def minus(self, constants: Array) -> Basis:
        """The basis with one constant taken from each function."""
        coefficients = self.coefficients.copy()
        coefficients[0] -= constants[:, None]
        return Basis(self.breaks, coefficients)

    def without_last(self) -> Basis:
        return Basis(self.breaks, self.coefficients[:, :-1])

    def roughness(self) -> tuple[Array, Array]:
        """The eigenvectors (rows) and eigenvalues of the integrated squared second derivative.

        The roughest direction comes first. The range is scaled to length 1, so that a smoothing
        parameter has no unit.
        """
        values = np.zeros(len(self))
        if self.degree < 2 or not len(self):
            return np.eye(len(self)), values
        nodes, weights = panel_nodes(self.breaks, 2)
        span = self.breaks[-1] - self.breaks[0]
        second_derivatives = self.derivative().derivative()(nodes.ravel())
        root = second_derivatives * np.sqrt(weights.ravel() * span**3)
        _, singular, directions = np.linalg.svd(root.T)
        rough = singular[singular > 1e-10 * max(singular[0], 1)]
        values[: len(rough)] = rough**2
        return directions, values


def constant(bounds: Array) -> Basis:
    """The one function that is 1 everywhere."""
    return Basis(bounds, np.ones((1, 1, len(bounds) + 1)))


def through(knots: Array, values: Array) -> Basis:
    """The natural cubic splines through (functions, knots) `values`, linear beyond the knots."""
    spline = make_interp_spline(knots, values.T, bc_type="natural")
    return _piecewise(spline, knots, outer_degrees=(1, 1))


def b_spline(knots: ArrayLike, bounds: ArrayLike, degree: int) -> Basis:
    """R's `bs` without intercept, constant outside the bounds. Degree 0 gives steps."""
    breaks = _breaks(knots, bounds)
    spline = _b_splines(breaks, degree)
    return _piecewise(spline, breaks, outer_degrees=(0, 0))


def natural_spline(knots: ArrayLike, bounds: ArrayLike, flat_end: bool = False) -> Basis:
    """R's `ns` without intercept. With `flat_end` it is constant from the upper bound on."""
    breaks = _breaks(knots, bounds)
    spline = _b_splines(breaks, 3)
    constraints = [spline(breaks[0], 2), spline(breaks[-1], 2)]
    if flat_end:
        # In this order the basis is rstpm2's.
        constraints.insert(1, spline(breaks[-1], 1))
    # Adding zero clears negative zeros, whose sign would flip a Householder reflection.
    rotation = np.linalg.qr(np.transpose(constraints) + 0.0, mode="complete")[0]
    natural = BSpline(spline.t, spline.c @ rotation[:, len(constraints) :], 3)
    return _piecewise(natural, breaks, outer_degrees=(1, 0 if flat_end else 1))


def _breaks(knots: ArrayLike, bounds: ArrayLike) -> Array:
    lower, upper = np.asarray(bounds, dtype=float)
    return np.concatenate([[lower], np.asarray(knots, dtype=float), [upper]])


def _b_splines(breaks: Array, degree: int) -> BSpline:
    knots = np.pad(breaks, degree, mode="edge")
    return BSpline(knots, np.eye(len(knots) - degree - 1)[:, 1:], degree)


def _piecewise(spline: BSpline, breaks: Array, outer_degrees: tuple[int, int]) -> Basis:
    """A spline as a `Basis`, continued before and after the breaks with the `outer_degrees`."""
    starts = np.concatenate([breaks[:1], breaks])
    coefficients = np.zeros((spline.k + 1, spline.c.shape[1], len(starts)))
    if coefficients.size:
        for power in range(spline.k + 1):
            coefficients[power] = spline(starts, power).T / math.factorial(power)
    coefficients[outer_degrees[0] + 1 :, :, 0] = 0
    coefficients[outer_degrees[1] + 1 :, :, -1] = 0
    return Basis(breaks, coefficients)


@dataclass(frozen=True)
class Axis:
    """One variable of a smooth, and the spline in it. If `is_log`, the spline is in its log."""

    name: str
    basis: Basis
    is_log: bool = False


@dataclass(frozen=True, eq=False)
class Smooth:
    """A penalised term. Penalty `j` on coefficients `c` is ``weights[j] @ (directions @ c)**2``.

    The rows of `directions` are orthonormal. The penalties may overlap, as those of a tensor
    product do, but they share these eigenvectors. `along` names the variable of each.

    The term's columns are the products of the functions of its `axes`, with the last axis varying
    fastest and the first `skipped` products left out. A random effect has `levels` in place of
    axes, with None for a level whose label was withheld.
    """

    directions: Array
    weights: Array
    along: tuple[str, ...]
    axes: tuple[Axis, ...] = ()
    skipped: int = 0
    levels: list[object] | None = None

    def __len__(self) -> int:
        return len(self.directions)

    @classmethod
    def curve(cls, axis: Axis) -> Smooth:
        """A spline whose penalty is the integral of its squared second derivative."""
        return cls.of_eigenvectors(axis, *axis.basis.roughness())

    @classmethod
    def of_eigenvectors(cls, axis: Axis, directions: Array, roughness: Array) -> Smooth:
        """A curve, from the `roughness` of each direction. One that cannot bend has no penalty."""
        if not roughness.any():
            return cls(directions, np.empty((0, len(directions))), (), (axis,))
        return cls(directions, roughness[None], (axis.name,), (axis,))

    @classmethod
    def random_effect(cls, name: str, levels: list[object]) -> Smooth:
        """Indicators under the identity penalty, whose smoothing parameter is their precision."""
        return cls(np.eye(len(levels)), np.ones((1, len(levels))), (name,), levels=levels)

    def times(self, other: Smooth) -> Smooth:
        """The tensor product, with the penalties ``P x I`` of this and ``I x P`` of the other."""
        own = np.repeat(self.weights, len(other), axis=1)
        return Smooth(
            np.kron(self.directions, other.directions),
            np.concatenate([own, np.tile(other.weights, len(self))]),
            self.along + other.along,
            self.axes + other.axes,
            self.skipped * len(other),
        )

    def without_constant(self) -> Smooth:
        """The term without its first column, which must also be the first of its `directions`."""
        directions, weights = self.directions[1:, 1:], self.weights[:, 1:]
        return replace(self, directions=directions, weights=weights, skipped=1)

    @property
    def penalized(self) -> tuple[Array, Array]:
        """The `directions` that some penalty acts on, and their `weights`."""
        is_rough = self.weights.any(axis=0)
        return self.directions[is_rough], self.weights[:, is_rough]

    def columns(self, *values: Array) -> Array:
        """The basis, as (columns, ...), at values of each axis that broadcast together."""
        margins = [axis.basis(x) for axis, x in zip(self.axes, values, strict=True)]
        return reduce(interact, margins)[self.skipped :]
