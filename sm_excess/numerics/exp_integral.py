"""Integrals of the exponential of a spline, with their derivatives in its coefficients.

Row `i` has the log hazard ``level_i + z_i' C B(t)``. `B` holds the functions of time, and `C` the
coefficients. `z` holds the *modifiers*: 1 for the baseline, and each covariate whose effect varies
with time.

Time is cut into panels, none across a knot, whose nodes all rows share. A row takes a Gauss rule on
each panel that it passes. On its last panel it takes the integral, up to its own time, of the
polynomial through the nodes of a finer rule. Where `z` is one column for everyone, as under
proportional hazards, the integrand is evaluated once.

**Scale.** If any integrand is very large, small or steep, each row's is divided by its largest
geometric mean over a panel, and the log of that is returned apart. So nothing overflows, however
far the spline and the level offset each other.

**Error.** Panels are halved until `exp_panels` bounds every row's relative error by the tolerance.
A row that is still unresolved when the limit on their number is reached gets NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sm_excess.numerics.arrays import Array, Codes
from sm_excess.numerics.exp_moments import own_moments, shared_moments
from sm_excess.numerics.exp_panels import (
    TOLERANCE,
    Exponent,
    Piecewise,
    SortedPanels,
    pair_positions,
)

_MOST_HALVINGS = 60
_MOST_PANELS = 256
# What stands for time 0 on a log axis, as a share of the longest. Its square does not underflow.
_EARLIEST_SHARE = 1e-140


@dataclass(frozen=True)
class Integrals:
    """Each row's integral as ``exp(log_scale) * values``, with the derivatives of `values`.

    `log_scale` is a single 0 if no row needs one. `curvature` sums the rows' weighted Hessians.
    """

    log_scale: Array
    values: Array
    jacobian: Array
    curvature: Callable[[Array], Array]


class ExpIntegral:
    """The integrals from `start` to each `time`. `z` is (modifiers, rows or 1).

    `pairs` is (2, coefficients): the modifier and the function that each coefficient multiplies.
    """

    #: The most panels that one evaluation may add and keep for the evaluations after it.
    _lasting_growth = 8

    def __init__(self, basis: Piecewise, z: Array, pairs: Codes, start: float, time: Array) -> None:
        self.basis, self.z, self.pairs = basis, z, pairs
        #: The entries of `C` that are not among the coefficients.
        self.fixed = np.zeros((len(z), len(basis)))
        end = time.max()
        knots = basis.breaks[(basis.breaks > start) & (basis.breaks < end)]
        self._panels = SortedPanels(basis, z, time, np.concatenate([[start], knots, [end]]))

    def __call__(self, coefficients: Array, level: Array, order: int) -> Integrals:
        """The integrals at some coefficients, with derivatives up to `order`.

        `level` only decides where accuracy matters: the integrals do not include it. It has a
        value for each row, or any number of them if `z` is one column.
        """
        matrix = self.fixed.copy()
        matrix[tuple(self.pairs)] = coefficients
        panels, exponent = self._resolved(matrix, level)
        sum_up = shared_moments if panels.is_shared else own_moments
        moments = sum_up(panels, matrix, exponent, order)
        first = moments.first.take(panels.ranks, axis=1)
        jacobian = np.empty((self.pairs.shape[1] if order else 0, first.shape[1]))
        for derivative, (modifier, function) in zip(jacobian, self.pairs.T, strict=False):
            np.multiply(self.z[modifier], first[1 + function], out=derivative)

        def curvature(row_weights: Array) -> Array:
            return moments.second(row_weights[panels.order])[self._in_second_moments]

        return Integrals(panels.log_scale(exponent), first[0], jacobian, curvature)

    def _resolved(self, matrix: Array, level: Array) -> tuple[SortedPanels, Exponent]:
        """Panels that are fine enough for these coefficients, and the exponent on them."""
        panels = self._panels
        exponent = panels.examine(matrix, level, TOLERANCE)
        # A shared integrand's panels are cheap to use but slow to set up. So if they must be split,
        # split them finely enough for the next iterations too.
        stricter = TOLERANCE / 100 if panels.is_shared else TOLERANCE
        for _ in range(_MOST_HALVINGS):
            rough = np.flatnonzero(exponent.unresolved.any(axis=1))
            if not len(rough) or len(panels) > _MOST_PANELS:
                break
            panels = panels.halved(rough)
            exponent = panels.examine(matrix, level, stricter)
        # Keep the finer panels, unless they are so many that only a wild trial step needed them.
        if len(panels) <= len(self._panels) + self._lasting_growth:
            self._panels = panels
        return panels, exponent

    @cached_property
    def _in_second_moments(self) -> tuple[Codes, Codes]:
        """For each two coefficients: their pair of modifiers, and their pair of functions."""
        modifiers, functions = self.pairs
        return (
            pair_positions(len(self.z))[np.ix_(modifiers, modifiers)],
            pair_positions(len(self.basis))[np.ix_(functions, functions)],
        )


class LogTimeIntegral(ExpIntegral):
    """An `ExpIntegral` for functions that are not polynomials, and may be infinite at time 0.

    The variable of integration is ``u = log t``, in which a power of time is smooth. From time 0
    it starts far below any time. An integrand that has not died away there, as that of ``1 / t``
    does not, gives NaN.
    """

    _lasting_growth = 40

    def __init__(self, basis: Piecewise, z: Array, pairs: Codes, start: float, time: Array) -> None:
        self._is_from_zero = start == 0
        lowest = np.log(start or _EARLIEST_SHARE * time.max())
        in_log = _InLogTime(basis, np.log(basis.breaks))
        # The factor exp(u) of dt is one more modifier and function, with a fixed coefficient of 1.
        z = np.concatenate([z, np.ones((1, z.shape[1]))])
        super().__init__(in_log, z, pairs, lowest, np.log(time))
        self.fixed[-1, -1] = 1.0

    def __call__(self, coefficients: Array, level: Array, order: int) -> Integrals:
        found = super().__call__(coefficients, level, order)
        if not self._is_from_zero:
            return found
        modifiers, functions = self.pairs
        at_start = self._at_start
        first_exponent = (coefficients * at_start[functions]) @ self.z[modifiers] + at_start[-1]
        log_scale = np.broadcast_to(found.log_scale, found.values.shape)
        diverges = first_exponent > log_scale + np.log(TOLERANCE / 100)
        return replace(found, log_scale=np.where(diverges, np.nan, log_scale))

    @cached_property
    def _at_start(self) -> Array:
        return self.basis(self._panels.edges[:1])[:, 0]


@dataclass(frozen=True)
class _InLogTime:
    """Some functions of time, as functions of ``u = log t``; and as a last function, `u` itself."""

    in_time: Piecewise
    breaks: Array
    degree: None = None

    def __len__(self) -> int:
        return len(self.in_time) + 1

    def __call__(self, x: Array) -> Array:
        return np.concatenate([self.in_time(np.exp(x)), x[None]])
