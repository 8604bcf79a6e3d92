"""Integrals of the exponential of a spline, with their derivatives in its coefficients.

Row `i` has the log integrand ``z_i' C B(t)``. Time is cut into panels, none across a knot, whose
nodes all rows share. A row takes Gauss weights on the panels that it passes, and on its last one
the integral of the polynomial through the same nodes. Where `z` is one column for everyone, as
under proportional hazards, the integrand is evaluated once.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from sm_excess.numerics.arrays import Array, interact
from sm_excess.numerics.quadrature import legendre_rule, panel_nodes
from sm_excess.numerics.splines import Basis

_POINTS = 16
# On the last Legendre coefficients of the integrand, which bound the interpolation's error.
_TOLERANCE = 2e-9
_MOST_HALVINGS = 40
_MOST_PANELS = 256


def integrate_exp(
    basis: Basis, coefficients: Array, z: Array, start: float, time: Array, order: int
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The integrals from `start` to each `time`, their Jacobian, and their weighted Hessian.

    `coefficients` is (modifiers, functions), and `z` is (modifiers, rows or 1).
    """
    points = _POINTS if basis.degree else 1
    edges = _panel_edges(basis, coefficients, z, start, float(time.max()))
    panel = np.searchsorted(edges[1:-1], time).astype(np.int16)
    by_panel = np.argsort(panel, kind="stable")
    firsts = np.r_[0, np.cumsum(np.bincount(panel, minlength=len(edges) - 1))]
    is_shared = z.shape[1] == 1
    time, sorted_z = time[by_panel], z if is_shared else z[:, by_panel]

    nodes, whole = panel_nodes(edges, points)
    values = basis(nodes)
    moments = (
        np.concatenate([np.ones((1, *nodes.shape)), values])
        if order
        else np.ones((1, *nodes.shape))
    )
    sums, terms = np.zeros((len(moments), len(time))), []
    for p in range(len(nodes)):
        inside, beyond = slice(firsts[p], firsts[p + 1]), slice(firsts[p + 1], len(time))
        logs = (coefficients @ values[:, p]).T
        partial = _partial_weights(time[inside], edges[p], edges[p + 1], points)
        for rows, weights in ((inside, partial), (beyond, whole[p][:, None])):
            integrand = logs @ (sorted_z if is_shared else sorted_z[:, rows])
            np.exp(integrand, out=integrand)
            # Weights that all the rows share are cheaper to apply to the nodes.
            factors = np.ones(1) if rows is inside else weights[:, 0]
            if rows is inside:
                integrand = integrand * weights
            sums[:, rows] += (moments[:, p] * factors) @ integrand
            terms.append((p, rows, integrand, factors))

    def curvature(row_weights: Array) -> Array:
        pairs = interact(sorted_z, sorted_z) * row_weights[by_panel]
        at_nodes = np.zeros((len(pairs), *nodes.shape))
        for p, rows, integrand, factors in terms:
            weights = pairs[:, rows]
            if is_shared and integrand.shape[1] == 1:
                weights = weights.sum(1, keepdims=True)
            at_nodes[:, p] += weights @ integrand.T * factors
        flat, size = values.reshape(len(basis), nodes.size), len(z)
        blocks = (flat * at_nodes.reshape(size, size, 1, nodes.size)) @ flat.T
        return blocks.swapaxes(1, 2).reshape(coefficients.size, coefficients.size)

    ranks = np.empty_like(by_panel)
    ranks[by_panel] = np.arange(len(time))
    sums = sums.take(ranks, axis=1)
    return sums[0], interact(z, sums[1:]), curvature


def _partial_weights(time: Array, lower: float, upper: float, points: int) -> Array:
    """(points, times): the integrals from `lower` of the Lagrange polynomials of the nodes."""
    length = time - lower
    powers = np.empty((points, len(time)))
    powers[0], position = length, 2 * length / (upper - lower or 1) - 1
    for degree in range(1, points):
        np.multiply(powers[degree - 1], position, out=powers[degree])
    return _lagrange_means(points) @ powers


@cache
def _lagrange_means(points: int) -> Array:
    """Power coefficients of each Lagrange polynomial's mean over ``[-1, x]``."""
    means = np.zeros((points, points))
    for node, series in enumerate(_to_legendre(points).T):
        mean = legendre.leg2poly(legendre.legdiv(legendre.legint(series, lbnd=-1), [1, 1])[0])
        means[node, : len(mean)] = mean
    return means


@cache
def _to_legendre(points: int) -> Array:
    """The matrix from values at the nodes to Legendre coefficients."""
    nodes, weights = legendre_rule(points)
    return (legendre.legvander(nodes, points - 1) * weights[:, None] * (np.arange(points) + 0.5)).T


def _panel_edges(basis: Basis, coefficients: Array, z: Array, start: float, end: float) -> Array:
    """The knots, with panels halved until every row's integrand is smooth enough on each."""
    edges = np.r_[start, basis.breaks[(basis.breaks > start) & (basis.breaks < end)], end]
    if not basis.degree:
        return edges
    lowest, highest = z.min(1), z.max(1)
    to_legendre = _to_legendre(_POINTS)
    shapes = legendre.legvander(legendre_rule(_POINTS)[0], basis.degree)[:, 1:]
    for _ in range(_MOST_HALVINGS):
        series = np.einsum(
            "mf,fpk,dk->mpd",
            coefficients,
            basis(panel_nodes(edges, _POINTS)[0]),
            to_legendre[: basis.degree + 1],
        )
        middle = np.tensordot((lowest + highest) / 2, series, 1)
        reach = np.tensordot((highest - lowest) / 2, abs(series), 1)
        # With every coefficient at its largest and positive, the tail bounds that of each row.
        largest = (abs(middle) + reach)[:, 1:]
        tail = abs(np.exp(largest @ shapes.T) @ to_legendre[-2:].T).sum(1)
        swing, log_widths = largest.sum(1), np.log(np.diff(edges))
        is_rough = ~(tail * np.exp(swing) < _TOLERANCE)
        # Where the integrand has died away, its shape no longer matters.
        before = np.logaddexp.accumulate(np.r_[-np.inf, middle[:, 0] - reach[:, 0] + log_widths])[
            :-1
        ]
        is_rough &= middle[:, 0] + reach[:, 0] + swing + log_widths > before + np.log(
            _TOLERANCE / 100
        )
        if not is_rough.any() or len(edges) > _MOST_PANELS:
            break
        edges = np.sort(np.r_[edges, (edges[:-1] + edges[1:])[is_rough] / 2])
    return edges
