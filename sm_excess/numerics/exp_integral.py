"""Integrals of the exponential of a spline, with their derivatives in its coefficients.

Row `i` has the log hazard ``level_i + z_i' C B(t)``. Time is cut into panels, none across a knot,
whose nodes all rows share. A row takes Gauss weights on the panels that it passes, and on its last
one the integral of the polynomial through the same nodes. Where `z` is one column for everyone, as
under proportional hazards, the integrand is evaluated once.

**Level.** Unless all are moderate, each row's integrand is divided by its largest geometric mean
over a panel, and the log of that is returned apart. So nothing overflows, however far the spline
and the level offset each other.

**Error.** On a panel mapped to ``[-1, 1]``, a row's log integrand is ``a_0 + sum a_k P_k(x)`` in
Legendre polynomials. Products of those have no negative Legendre coefficient, so each coefficient
of ``exp(sum a_k P_k)`` is at most, in size, that of ``exp(sum A_k P_k)`` for any ``A_k >= |a_k|``.
The polynomial through the nodes is off by about the coefficients that it leaves out, which fall
faster than geometrically; ``tail`` sums the first eight. As ``|P_k| <= 1``, the integrand is at
least ``exp(-sum A_k)``, so the integral up to any point of the panel has a relative error of the
order of ``tail * exp(sum A_k)`` at most. Panels are halved until that is below the tolerance, a
fifth of the 1e-8 that is promised, for every row, except where the row's integral over the panel

- is below 1e-30, or below a hundredth of the tolerance times its whole integral, or
- is part of a cumulative hazard above ``exp(HIGHEST_LOG)``, which callers report as infinite.

There the integrand is taken as constant. A row that the most panels do not resolve gets NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np

from sm_excess.numerics.arrays import Array, Codes, combine, inner
from sm_excess.numerics.panel_rules import POINTS, error_bound, partial_weights, to_legendre
from sm_excess.numerics.quadrature import panel_nodes

#: The log of the largest cumulative hazard that is told from infinity. Its square is still finite.
HIGHEST_LOG = 200.0
_LOWEST_LOG = np.log(1e-30)
_TOLERANCE = 2e-9
_MOST_HALVINGS = 60
# A panel over which the log integrand moves less is halved without asking whether it matters.
_MODERATE_SWING = 5.0
_MOST_PANELS = 256
_FEW = 8  # functions of time
# What stands for time 0 on a log axis, as a share of the longest. Its square does not underflow.
_EARLIEST_SHARE = 1e-140


#: From products of two modifiers, and weights, each for the sorted rows, to the weighted sum of
#: the integrals of each such product times each product of two functions.
_SecondMoments: TypeAlias = Callable[[Array, Array], Array]


class Piecewise(Protocol):
    """Functions that are polynomials of `degree` between `breaks`, or else smooth there."""

    @property
    def breaks(self) -> Array: ...

    @property
    def degree(self) -> int | None: ...

    def __len__(self) -> int: ...

    def __call__(self, x: Array, /) -> Array: ...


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

    #: The most panels that one evaluation may add for good.
    _lasting_growth = 8

    def __init__(self, basis: Piecewise, z: Array, pairs: Codes, start: float, time: Array) -> None:
        self.basis, self.z, self.pairs, self.time = basis, z, pairs, time
        #: The entries of `C` that are not among the coefficients.
        self.fixed = np.zeros((len(z), len(basis)))
        end = time.max()
        knots = basis.breaks[(basis.breaks > start) & (basis.breaks < end)]
        self._panels = _Panels(self, np.concatenate([[start], knots, [end]]))

    def __call__(self, coefficients: Array, level: Array, order: int) -> Integrals:
        """The integrals at some coefficients, with derivatives up to `order`.

        `level` only decides where accuracy matters: the integrals do not include it. It has a
        value for each row, or any number of them if `z` is one column.
        """
        matrix = self.fixed.copy()
        matrix[tuple(self.pairs)] = coefficients
        panels, tolerance = self._panels, _TOLERANCE
        shape = panels.examine(matrix, level, tolerance)
        for _ in range(_MOST_HALVINGS):
            rough = np.flatnonzero(shape.unresolved.any(axis=1))
            if not len(rough) or len(panels.weights) > _MOST_PANELS:
                break
            # A shared integrand's panels are cheap but slow to set up: split them once and for all.
            tolerance = _TOLERANCE / (100 if self.z.shape[1] == 1 else 1)
            middles = _middles(panels.edges[rough], panels.edges[rough + 1])
            panels = _Panels(self, np.sort(np.concatenate([panels.edges, middles])))
            shape = panels.examine(matrix, level, tolerance)
        # Finer panels serve the next iterations too, unless only a wild trial step needed them.
        if len(panels.edges) <= len(self._panels.edges) + self._lasting_growth:
            self._panels = panels
        return panels.integrate(matrix, shape, order)


class LogTimeIntegral(ExpIntegral):
    """The same for functions that are not polynomials, and may be infinite at time 0.

    The variable of integration is ``u = log t``, in which a power of time is smooth. From time 0
    it starts far below any time. An integrand that has not died away there, as that of ``1 / t``
    does not, gives NaN.
    """

    _lasting_growth = 40

    def __init__(self, basis: Piecewise, z: Array, pairs: Codes, start: float, time: Array) -> None:
        self._is_from_zero = start == 0
        lowest = np.log(start or _EARLIEST_SHARE * time.max())
        in_log = _InLogTime(basis, np.log(basis.breaks))
        z = np.concatenate([z, np.ones((1, z.shape[1]))])
        super().__init__(in_log, z, pairs, lowest, np.log(time))
        self.fixed[-1, -1] = 1.0

    def __call__(self, coefficients: Array, level: Array, order: int) -> Integrals:
        found = super().__call__(coefficients, level, order)
        if not self._is_from_zero:
            return found
        modifiers, functions = self.pairs
        at_start = self._at_start
        first = (coefficients * at_start[functions]) @ self.z[modifiers] + at_start[-1]
        log_scale = np.broadcast_to(found.log_scale, found.values.shape)
        diverges = first > log_scale + np.log(_TOLERANCE / 100)
        return replace(found, log_scale=np.where(diverges, np.nan, log_scale))

    @cached_property
    def _at_start(self) -> Array:
        return self.basis(self._panels.edges[:1])[:, 0]


@dataclass(frozen=True)
class _InLogTime:
    """Functions of time as those of its log `u`, and then `u` itself, since ``dt = exp(u) du``."""

    in_time: Piecewise
    breaks: Array
    degree: None = None

    def __len__(self) -> int:
        return len(self.in_time) + 1

    def __call__(self, x: Array) -> Array:
        return np.concatenate([self.in_time(np.exp(x)), x[None]])


@dataclass(frozen=True)
class _Shape:
    """The log integrand on each panel, as (panels, sorted rows or 1).

    `means` are its means, or 0 if it needs no scaling. Where it `is_steep` the nodes cannot follow
    it, and where that matters it is `unresolved`.
    """

    means: Array
    is_steep: Array
    unresolved: Array


class _Panels:
    """One cutting of time, with the rows sorted by the panel in which they end."""

    def __init__(self, owner: ExpIntegral, edges: Array) -> None:
        self.edges, self.time, self.pairs = edges, owner.time, owner.pairs
        self.degree = POINTS - 1 if owner.basis.degree is None else owner.basis.degree
        self.points = POINTS if self.degree else 1
        nodes, self.weights = panel_nodes(edges, self.points)
        self.values = owner.basis(nodes)
        self.series = self.values @ to_legendre(self.points)[: self.degree + 1].T
        self.unsorted_z, self.is_shared = owner.z, owner.z.shape[1] == 1

    @cached_property
    def _last_panel(self) -> Array:
        return np.searchsorted(self.edges[1:-1], self.time).astype(np.int16)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self._last_panel, kind="stable")

    @cached_property
    def _ranks(self) -> Array:
        ranks = np.empty_like(self._order)
        ranks[self._order] = np.arange(len(ranks))
        return ranks

    @cached_property
    def _z(self) -> Array:
        return self.unsorted_z if self.is_shared else self.unsorted_z[:, self._order]

    @cached_property
    def _firsts(self) -> Array:
        """For each panel, the first of the sorted rows that reach it."""
        return np.searchsorted(self._last_panel[self._order], np.arange(len(self.weights)))

    @cached_property
    def _ranges(self) -> tuple[Array, Array]:
        """The middle and half the range of `z` in the rows that reach each panel: (panels, z)."""
        if self.is_shared:
            return self._z.T, np.zeros(1)
        lowest, highest = (
            extreme.accumulate(extreme.reduceat(self._z, self._firsts, axis=1).T[::-1])[::-1]
            for extreme in (np.minimum, np.maximum)
        )
        return (lowest + highest) / 2, (highest - lowest) / 2

    @cached_property
    def _pairs_of_modifiers(self) -> tuple[Array, Codes]:
        return _products_of_two(self._z)

    @cached_property
    def _pairs_of_functions(self) -> tuple[Array, Codes]:
        return _products_of_two(self.values)

    @cached_property
    def _ending(self) -> list[tuple[slice, Array]]:
        """For each panel, the sorted rows that end in it, with their weights."""
        time, first, ending = self.time[self._order], 0, []
        for p, count in enumerate(np.bincount(self._last_panel, minlength=len(self.weights))):
            rows, first = slice(first, first + count), first + count
            weights = partial_weights(time[rows], self.edges[p], self.edges[p + 1], self.points)
            ending.append((rows, weights))
        return ending

    def examine(self, coefficients: Array, level: Array, tolerance: float) -> _Shape:
        """Where some row's integrand may be too far from a polynomial, and whether it matters."""
        by_degree = combine(coefficients, self.series).T
        bounds = self._bounds(by_degree)
        if bounds[0].max() < HIGHEST_LOG and bounds[1:].sum(axis=0).max() < _MODERATE_SWING:
            is_rough = error_bound(bounds[1:])[:, None] >= tolerance
            return _Shape(np.zeros(is_rough.shape), np.zeros_like(is_rough), is_rough)

        series = combine(np.concatenate(by_degree), self._z).reshape(*by_degree.shape[:2], -1)
        means, sizes = series[0], abs(series[1:])
        if self.is_shared:
            lowest, highest = level.min(), level.max()
        else:
            lowest = highest = level[self._order]
        # On a vast panel the mean and the swing cancel, so the swing allows for rounding.
        swing = sizes.sum(axis=0) * (1 + 1e-12)
        # By Jensen's inequality, the integral over a panel is at least the exponential of this.
        at_least = means + np.log(np.diff(self.edges))[:, None]
        before = np.full_like(at_least, -np.inf)
        np.maximum.accumulate(at_least[:-1], out=before[1:])
        panels = np.arange(len(means))[:, None]
        if self.is_shared:
            last = np.maximum(panels, np.searchsorted(self.edges[1:-1], self.time.min()))
        else:
            last = self._last_panel[self._order][None]
        whole = np.take_along_axis(before, last, axis=0)
        negligible = np.maximum(whole + np.log(_TOLERANCE / 100), _LOWEST_LOG - highest)
        matters = (panels <= last) & (at_least + swing > negligible)
        matters &= whole + lowest <= HIGHEST_LOG
        is_rough = ~(error_bound(np.where(matters, sizes, 0).max(axis=2)) < tolerance)
        unresolved = matters & is_rough[:, None]
        return _Shape(means, unresolved | (~matters & (swing > 1)), unresolved)

    def _bounds(self, by_degree: Array) -> Array:
        """(degrees, panels): bounds on the Legendre coefficients of the rows that reach a panel."""
        middle, reach = self._ranges
        bounds = abs(np.sum(by_degree * middle, axis=2)) + np.sum(abs(by_degree) * reach, axis=2)
        if not self.is_shared:
            # No one row need have several modifiers at their extremes.
            for p in np.flatnonzero(~(error_bound(bounds[1:]) < _TOLERANCE)):
                series = combine(by_degree[1:, p], self._z[:, self._firsts[p] :])
                bounds[1:, p] = abs(series).max(axis=1)
        return bounds

    def integrate(self, coefficients: Array, shape: _Shape, order: int) -> Integrals:
        ranks = self._ranks
        moments = np.ones((1, *self.weights.shape))
        moments = np.concatenate([moments, self.values]) if order else moments
        # A few second moments take less memory than the integrands that they come from.
        if order == 2 and not self.is_shared and len(self.values) <= max(_FEW, len(self._z)):
            moments = np.concatenate([moments, self._pairs_of_functions[0]])
        sum_up = self._for_everyone if self.is_shared else self._for_each_row
        peaks = np.maximum.accumulate(shape.means)
        if shape.unresolved.any():
            peaks[np.logical_or.accumulate(shape.unresolved)] = np.nan
        sums, second_moments = sum_up(combine(coefficients, self.values), shape, peaks, moments)

        modifiers, functions = self.pairs

        def curvature(row_weights: Array) -> Array:
            products, which = self._pairs_of_modifiers
            blocks = second_moments(products, row_weights[self._order])
            return blocks[
                which[modifiers[:, None], modifiers],
                self._pairs_of_functions[1][functions[:, None], functions],
            ]

        sums = sums[: 1 + len(self.values)].take(ranks, axis=1)
        jacobian = np.empty((len(modifiers) if order else 0, len(ranks)))
        for row, modifier, function in zip(jacobian, modifiers, functions, strict=False):
            np.multiply(self.unsorted_z[modifier], sums[1 + function], out=row)
        log_scale = self._log_scale(peaks)[ranks] if peaks.any() else np.zeros(1)
        return Integrals(log_scale, sums[0], jacobian, curvature)

    def _log_scale(self, peaks: Array) -> Array:
        """Each sorted row's peak up to its last panel."""
        peaks = np.broadcast_to(peaks, (len(peaks), len(self.time)))
        return np.concatenate([peaks[p, rows] for p, (rows, _) in enumerate(self._ending)])

    def _for_everyone(
        self, logs: Array, shape: _Shape, peaks: Array, moments: Array
    ) -> tuple[Array, _SecondMoments]:
        """The sorted rows' integrals of the `moments`, and their second moments."""
        logs = np.where(shape.is_steep, shape.means, combine(self._z[:, 0], logs))
        integrand = np.exp(logs - peaks) * self.weights
        # What takes a sum from the scale of each panel to that of the next.
        rescale = [*np.exp(peaks[:-1, 0] - peaks[1:, 0]).tolist(), 1.0]
        moments = moments * integrand
        wholes = moments.sum(axis=2, keepdims=True)
        sums, passed = np.empty((len(moments), len(self.time))), 0.0
        for p, (rows, partial) in enumerate(self._ending):
            np.add(combine(moments[:, p], partial), passed, out=sums[:, rows])
            passed = (passed + wholes[:, p]) * rescale[p]

        def second_moments(products: Array, weights: Array) -> Array:
            at_nodes, later = np.empty(integrand.shape), 0.0
            for p, (rows, partial) in reversed(list(enumerate(self._ending))):
                later *= rescale[p]
                at_nodes[p] = partial @ weights[rows] + later
                later += weights[rows].sum()
            return products * (self._pairs_of_functions[0] * (at_nodes * integrand)).sum((1, 2))

        return sums, second_moments

    def _for_each_row(
        self, logs: Array, shape: _Shape, peaks: Array, moments: Array
    ) -> tuple[Array, _SecondMoments]:
        """The same where every row has its own integrand, on the panels that it reaches."""
        z, log_scale = self._z, self._log_scale(peaks)
        if peaks.any():
            z = np.concatenate([z, log_scale[None]])
            logs = np.concatenate([logs, -np.ones((1, *logs.shape[1:]))])
        sums, terms = np.zeros((len(moments), len(self.time))), []
        for p, (rows, partial) in enumerate(self._ending):
            reached = slice(rows.start, None)
            integrands = combine(logs[:, p].T, z[:, reached])
            if shape.is_steep[p].any():
                constant = shape.means[p, reached] - log_scale[reached]
                integrands = np.where(shape.is_steep[p, reached], constant, integrands)
            np.exp(integrands, out=integrands)
            integrands[:, : partial.shape[1]] *= partial
            sums[:, reached] += combine(moments[:, p] * self.weights[p], integrands)
            if not len(sums[1 + len(self.values) :]):
                terms.append((reached, integrands))

        def second_moments(products: Array, weights: Array) -> Array:
            if not terms:
                return inner(products, sums[1 + len(self.values) :] * weights)
            weighted, pairs = products * weights, self._pairs_of_functions[0] * self.weights
            at_nodes = [inner(weighted[:, reached], values) for reached, values in terms]
            return np.tensordot(np.stack(at_nodes, axis=1), pairs, ((1, 2), (1, 2)))

        return sums, second_moments


def _middles(lower: Array, upper: Array) -> Array:
    """Where to halve panels: on the log scale for those that span orders of magnitude."""
    is_vast = (lower > 0) & (upper > 100 * lower)
    return np.where(is_vast, np.sqrt(abs(lower * upper)), (lower + upper) / 2)


def _products_of_two(columns: Array) -> tuple[Array, Codes]:
    """The product of each two columns, once, and which of them belongs to any two."""
    first, second = np.triu_indices(len(columns))
    which = np.empty((len(columns), len(columns)), dtype=np.intp)
    which[first, second] = which[second, first] = np.arange(len(first))
    return np.concatenate([column * columns[i:] for i, column in enumerate(columns)]), which
