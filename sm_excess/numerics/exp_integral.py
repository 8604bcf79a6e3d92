"""Integrals of the exponential of a spline, with their derivatives in its coefficients.

Row `i` has the log integrand ``z_i' C B(t)``. Time is cut into panels, none across a knot, whose
nodes all rows share. A row takes Gauss weights on the panels that it passes, and on its last one
the integral of the polynomial through the same nodes. Where `z` is one column for everyone, as
under proportional hazards, the integrand is evaluated once.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from sm_excess.numerics.arrays import Array, combine, inner, interact
from sm_excess.numerics.quadrature import legendre_rule, panel_nodes
from sm_excess.numerics.splines import Basis

_POINTS = 16
# On the last Legendre coefficients of the integrand, which bound the interpolation's error.
_TOLERANCE = 2e-9
_MOST_HALVINGS = 40
_MOST_PANELS = 256
# Far out, a rising hazard is capped here: survival is 0 either way, and nothing overflows.
_HIGHEST_LOG = 200.0


class ExpIntegral:
    """The integrals from `start` to each `time`. `z` is (modifiers, rows or 1)."""

    def __init__(self, basis: Basis, z: Array, start: float, time: Array) -> None:
        self.basis, self.z, self.time = basis, z, time
        lowest, highest, end = z.min(1), z.max(1), time.max()
        self._middle, self._reach = (lowest + highest) / 2, (highest - lowest) / 2
        knots = basis.breaks[(basis.breaks > start) & (basis.breaks < end)]
        self._panels = _Panels(self, np.concatenate([[start], knots, [end]]))

    def __call__(
        self, coefficients: Array, with_derivatives: bool
    ) -> tuple[Array, Array, Callable[[Array], Array]]:
        """The values, Jacobian and weighted Hessian at (modifiers, functions) coefficients."""
        panels, tolerance = self._panels, _TOLERANCE
        for _ in range(_MOST_HALVINGS if self.basis.degree else 0):
            rough = panels.too_rough(coefficients, self._middle, self._reach, tolerance)
            if not rough.any() or len(rough) > _MOST_PANELS:
                break
            # A shared integrand's panels are cheap but slow to set up: split them once and for all.
            tolerance = _TOLERANCE / (100 if self.z.shape[1] == 1 else 1)
            middles = (panels.edges[:-1] + panels.edges[1:])[rough] / 2
            panels = _Panels(self, np.sort(np.concatenate([panels.edges, middles])))
        # Finer panels serve the next iterations too, unless only a wild trial step needed them.
        if len(panels.edges) <= len(self._panels.edges) + 8:
            self._panels = panels
        return panels.integrate(coefficients, with_derivatives)


class _Panels:
    """One cutting of time, with the rows sorted by the panel in which they end."""

    def __init__(self, owner: ExpIntegral, edges: Array) -> None:
        self.edges, self.z, self.time, self.degree = edges, owner.z, owner.time, owner.basis.degree
        self.points = _POINTS if self.degree else 1
        nodes, self.weights = panel_nodes(edges, self.points)
        self.values = owner.basis(nodes)
        self.series = self.values @ _to_legendre(self.points)[: self.degree + 1].T

    def too_rough(
        self, coefficients: Array, middle_z: Array, reach_z: Array, tolerance: float
    ) -> Array:
        """The panels on which some row's integrand may be too far from a polynomial."""
        series = combine(coefficients, self.series)
        middle, reach = combine(middle_z, series), combine(reach_z, abs(series))
        # With every coefficient at its largest and positive, the tail bounds that of each row.
        largest = (abs(middle) + reach)[:, 1:]
        worst = np.exp(largest @ _legendre_values()[1 : self.degree + 1])
        swing = largest.sum(1)
        rough = ~(abs(worst @ _to_legendre(_POINTS)[-2:].T).sum(1) * np.exp(swing) < tolerance)
        if not rough.any():
            return rough
        # Where the integrand is capped or has died away, its shape no longer matters.
        rough &= middle[:, 0] - reach[:, 0] - swing < _HIGHEST_LOG
        level = middle[:, 0] + np.log(np.diff(self.edges))
        before = np.concatenate([[-np.inf], np.logaddexp.accumulate(level - reach[:, 0])[:-1]])
        return rough & (level + reach[:, 0] + swing > before + np.log(_TOLERANCE / 100))

    @cached_property
    def _rows(self) -> tuple[Array, Array, Array, list[tuple[slice, Array]]]:
        """The sorting, its inverse, sorted `z`, and each panel's last rows with their weights."""
        panel = np.searchsorted(self.edges[1:-1], self.time).astype(np.int16)
        order = np.argsort(panel, kind="stable")
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        time, first, ending = self.time[order], 0, []
        for p, count in enumerate(np.bincount(panel, minlength=len(self.weights))):
            rows, first = slice(first, first + count), first + count
            weights = _partial_weights(time[rows], self.edges[p], self.edges[p + 1], self.points)
            ending.append((rows, weights))
        return order, ranks, self.z if self.z.shape[1] == 1 else self.z[:, order], ending

    def integrate(
        self, coefficients: Array, with_derivatives: bool
    ) -> tuple[Array, Array, Callable[[Array], Array]]:
        order, ranks, z, _ = self._rows
        moments = np.ones((1, *self.weights.shape))
        moments = np.concatenate([moments, self.values]) if with_derivatives else moments
        sum_up = self._for_everyone if z.shape[1] == 1 else self._for_each_row
        sums, at_nodes = sum_up(combine(coefficients, self.values), moments)

        def curvature(row_weights: Array) -> Array:
            weights = at_nodes(interact(z, z) * row_weights[order]).reshape(len(z), len(z), 1, -1)
            values = self.values.reshape(len(self.values), -1)
            blocks = (values * weights) @ values.T
            return blocks.swapaxes(1, 2).reshape(coefficients.size, coefficients.size)

        sums = sums.take(ranks, axis=1)
        return sums[0], interact(self.z, sums[1:]), curvature

    def _for_everyone(self, logs: Array, moments: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The sorted rows' integrals of the `moments`, and their transpose: from rows to nodes."""
        order, _, z, ending = self._rows
        integrand = np.exp(np.minimum(combine(z[:, 0], logs), _HIGHEST_LOG)) * self.weights
        moments = moments * integrand
        wholes = moments.sum(axis=2, keepdims=True)
        sums, passed = np.empty((len(moments), len(order))), 0.0
        for p, (rows, partial) in enumerate(ending):
            np.add(combine(moments[:, p], partial), passed, out=sums[:, rows])
            passed = passed + wholes[:, p]

        def at_nodes(weights: Array) -> Array:
            totals, later = np.empty((len(weights), *integrand.shape)), 0.0
            for p, (rows, partial) in reversed(list(enumerate(ending))):
                totals[:, p] = inner(weights[:, rows], partial) + later
                later = later + weights[:, rows].sum(axis=1, keepdims=True)
            return totals * integrand

        return sums, at_nodes

    def _for_each_row(self, logs: Array, moments: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The same where every row has its own integrand, on the panels that it reaches."""
        order, _, z, ending = self._rows
        sums, terms = np.zeros((len(moments), len(order))), []
        for p, (rows, partial) in enumerate(ending):
            integrands = combine(logs[:, p].T, z[:, rows.start :])
            np.exp(np.minimum(integrands, _HIGHEST_LOG, out=integrands), out=integrands)
            integrands[:, : partial.shape[1]] *= partial
            sums[:, rows.start :] += combine(moments[:, p] * self.weights[p], integrands)
            terms.append((rows.start, integrands))

        def at_nodes(weights: Array) -> Array:
            totals = [inner(weights[:, first:], integrands) for first, integrands in terms]
            return np.stack(totals, axis=1) * self.weights

        return sums, at_nodes


def _partial_weights(time: Array, lower: float, upper: float, points: int) -> Array:
    """(points, times): each node's weight in the integral up to a time, over its Gauss weight."""
    powers = np.empty((points, len(time)))
    powers[0] = 2 * (time - lower) / (upper - lower or 1)
    position = powers[0] - 1
    for degree in range(1, points):
        np.multiply(powers[degree - 1], position, out=powers[degree])
    return combine(_lagrange_means(points), powers)


@cache
def _lagrange_means(points: int) -> Array:
    """Power coefficients of each Lagrange polynomial's mean over ``[-1, x]``, over its weight."""
    means = np.zeros((points, points))
    for node, series in enumerate(_to_legendre(points).T):
        mean = legendre.leg2poly(legendre.legdiv(legendre.legint(series, lbnd=-1), [1, 1])[0])
        means[node, : len(mean)] = mean
    return means / legendre_rule(points)[1][:, None]


@cache
def _legendre_values(points: int = _POINTS) -> Array:
    """(degrees, nodes): the Legendre polynomials at the nodes."""
    return legendre.legvander(legendre_rule(points)[0], points - 1).T


@cache
def _to_legendre(points: int) -> Array:
    """The matrix from values at the nodes to Legendre coefficients."""
    return _legendre_values(points) * legendre_rule(points)[1] * (np.arange(points)[:, None] + 0.5)
