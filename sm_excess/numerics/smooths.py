"""Penalised curves and surfaces: their basis, and their roughness along each axis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from sm_excess.numerics.arrays import Array, interact
from sm_excess.numerics.splines import Basis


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
