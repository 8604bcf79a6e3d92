"""Gaussian quadrature rules, and integrals of curves that are known on a grid.

A `Grid` integrates one curve in the increments of another. It therefore needs no derivative of
either, which may be infinite at 0. Curves are jets of (nodes, rows).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse, special

from sm_excess.numerics.arrays import Array, Codes, Floats
from sm_excess.numerics.jet import Jet

# Gauss-Hermite rules are used up to so many points, summed over the dimensions.
_MOST_HERMITE = 40
# In standard deviations: how far the other rules reach.
_REACH = 35.0

DEGREE = 5
# Lobatto's nodes on [-1, 1], which include both ends.
_NODES = np.r_[-1, legendre.Legendre.basis(DEGREE).deriv().roots(), 1]
# The Legendre series of each node's polynomial, which is 1 there and 0 at the others.
_SERIES = np.linalg.inv(legendre.legvander(_NODES, DEGREE))
_SLOPES = legendre.legval(_NODES, legendre.legder(_SERIES)).T
_INTEGRALS = legendre.legval(_NODES[1:], legendre.legint(_SERIES, lbnd=-1)).T
# The first panel is cut at this share of its width, since curves are steepest at 0.
_FIRST_CUT = 1 / 16


@cache
def legendre_rule(points: int) -> tuple[Array, Array]:
    """Nodes and weights on [-1, 1]."""
    return np.polynomial.legendre.leggauss(points)


@cache
def normal_rule(points: int, dimensions: int = 1) -> tuple[Array, Array]:
    """Nodes (dimensions, nodes) and log weights for the mean over a standard normal.

    An integrand that needs many points is far from normal: it has a cliff, or a long tail. The
    trapezoidal rule, on a grid that widens outwards, then converges faster than Gauss-Hermite's.
    """
    if points * dimensions <= _MOST_HERMITE:
        nodes, weights = special.roots_hermitenorm(points)
    else:
        even = np.linspace(-1, 1, points) * np.arcsinh(_REACH / 2)
        nodes = 2 * np.sinh(even)
        weights = np.cosh(even) * np.exp(-0.5 * nodes**2)
    grid = np.indices((points,) * dimensions).reshape(dimensions, -1)
    return nodes[grid], np.log(weights / weights.sum())[grid].sum(0)


def panel_nodes(edges: Array, points: int) -> tuple[Array, Array]:
    """Nodes and weights, each (panels, points, ...), between `edges` along their first axis."""
    nodes, weights = (part.reshape(-1, *[1] * (edges.ndim - 1)) for part in legendre_rule(points))
    half = np.diff(edges, axis=0)[:, None] / 2
    return edges[:-1, None] + half * (nodes + 1), half * weights


@lru_cache(16)
def grid_of(edges: tuple[float, ...]) -> Grid:
    """The grid with these edges. Blocks of rows and draws mostly share a few."""
    return Grid(np.array(edges))


@dataclass(frozen=True, eq=False)
class Grid:
    """Panels between `edges`, each with `DEGREE` nodes after its start."""

    edges: Floats

    @cached_property
    def nodes(self) -> Floats:
        inner = self.edges[:-1, None] + np.diff(self.edges)[:, None] * (_NODES[:-1] + 1) / 2
        return np.append(inner, self.edges[-1])

    @cached_property
    def _of_panels(self) -> Codes:
        """The positions of each panel's nodes, both ends included."""
        return DEGREE * np.arange(len(self.edges) - 1)[:, None] + np.arange(DEGREE + 1)

    def split(self, panels: Codes) -> Grid:
        """The grid with some panels cut in two."""
        start, end = self.edges[panels], self.edges[panels + 1]
        middle = np.where(end > 2 * start, np.sqrt(start * end), (start + end) / 2)
        return grid_of(tuple(np.union1d(self.edges, np.where(start, middle, end * _FIRST_CUT))))

    def errors(self, values: Array) -> Array:
        """A cautious bound on a curve's error in each panel: its highest coefficient."""
        return abs(_SERIES[-1] @ values[self._of_panels])

    def at(self, curve: Jet, points: Array) -> Jet:
        """A curve at points that the rows share, (points, 1), or at their own, (points, rows)."""
        points = np.clip(np.nan_to_num(points), 0, 1)
        if points.shape[1] == 1:
            matrix = self._matrix(*self._basis(points[:, 0]))
            return curve.transformed(lambda values: _times_nodes(matrix, values))
        nodes, weights = self._basis(points)
        rows = np.arange(points.shape[1])[:, None]
        return curve.transformed(lambda values: (values[..., nodes, rows] * weights).sum(-1))

    def integral(self, curve: Jet, rising: Jet) -> Jet:
        """The integral of a curve in the increments of another, from 0 to each node."""

        def in_panels(values: Array) -> Array:
            return values[..., self._of_panels, :]

        def accumulated(terms: Array) -> Array:
            sums = _INTEGRALS @ terms
            sums[..., 1:, :, :] += sums[..., :-1, -1:, :].cumsum(axis=-3)
            sums = sums.reshape(*sums.shape[:-3], -1, sums.shape[-1])
            return np.concatenate([np.zeros_like(sums[..., :1, :]), sums], axis=-2)

        slopes = rising.transformed(lambda values: _SLOPES @ in_panels(values))
        return (curve.transformed(in_panels) * slopes).transformed(accumulated)

    def convolved(self, rising: Jet, kernel: Jet | None, decay: Jet | None) -> Jet:
        """At each node t, the integral of ``kernel(t - v) exp(decay(v) - decay(t)) d rising(v)``.

        None stands for a factor of 1.
        """
        if kernel is None and decay is None:
            return rising
        rule = self._convolution
        weights = np.broadcast_to(rule.weights, (len(rule.weights), rising.value.shape[1]))
        if decay is not None:
            weights = weights * np.exp(rule.at_entry @ decay.value - decay.value[rule.node])
        whole = weights if kernel is None else weights * (rule.at_duration @ kernel.value)
        result = rule.applied(rule.slope, whole, rising)
        changing = [curve for curve in (kernel, decay) if curve is not None and curve.first]
        rate = rule.slope @ rising.value if changing else 0.0
        if decay is not None and decay.first:
            change = decay - decay.value
            result += rule.applied(rule.at_entry, whole * rate, change) - change * result.value
        if kernel is not None and kernel.first:
            result += rule.applied(rule.at_duration, weights * rate, kernel - kernel.value)
        return result

    def _basis(self, points: Array, is_slope: bool = False) -> tuple[Codes, Array]:
        """The nodes of each point's panel, and their polynomials there, along a new last axis."""
        panel = np.searchsorted(self.edges[1:-1], points)
        half = np.diff(self.edges)[panel] / 2
        place = (points - self.edges[panel]) / half - 1
        weights = legendre.legvander(place, DEGREE) @ _SERIES
        # At a panel's start the value is exactly that of its node.
        weights[place == -1] = np.arange(DEGREE + 1) == 0
        return self._of_panels[panel], weights @ _SLOPES / half[..., None] if is_slope else weights

    def _matrix(self, nodes: Codes, weights: Array) -> sparse.csr_matrix:
        starts = np.arange(len(nodes) + 1) * (DEGREE + 1)
        shape = len(nodes), len(self.nodes)
        return sparse.csr_matrix((weights.ravel(), nodes.ravel(), starts), shape)

    @cached_property
    def _convolution(self) -> _Convolution:
        ends = self.nodes[:, None]
        cuts = np.sort(np.hstack([np.minimum(self.edges, ends), np.maximum(ends - self.edges, 0)]))
        node, cell = np.nonzero(np.diff(cuts) > 0)
        cells = np.array([cuts[node, cell], cuts[node, cell + 1]])
        entry, weights = (part[0].T.ravel() for part in panel_nodes(cells, DEGREE))
        node = node.repeat(DEGREE)
        return _Convolution(
            node,
            weights[:, None],
            self._matrix(*self._basis(entry)),
            self._matrix(*self._basis(entry, is_slope=True)),
            self._matrix(*self._basis(self.nodes[node] - entry)),
        )


@dataclass(frozen=True)
class _Convolution:
    """Gauss's rule for the integral over v up to each `node` t, cut where v or t - v is an edge.

    The matrices give a curve at each v, its slope there, and the curve at t - v.
    """

    node: Codes
    weights: Array
    at_entry: sparse.csr_matrix
    slope: sparse.csr_matrix
    at_duration: sparse.csr_matrix

    def applied(self, basis: sparse.csr_matrix, weights: Array, curve: Jet) -> Jet:
        """For each node, the weighted sum of ``basis @ curve`` over its points."""
        size, rows = curve.value.shape
        # Each row gets one square matrix, so that the derivatives never go through the points.
        pairs = basis.indices + self.node.repeat(DEGREE + 1).astype(basis.indices.dtype) * size
        summing = sparse.csc_matrix((basis.data, pairs, basis.indptr), (size**2, len(weights)))
        matrices = np.ascontiguousarray((summing @ weights).T).reshape(rows, size, size)

        def product(values: Array) -> Array:
            columns = np.ascontiguousarray(values.T).reshape(rows, size, -1)
            return (matrices @ columns).T.reshape(values.shape)

        return curve.transformed(product)


def _times_nodes(matrix: sparse.csr_matrix, values: Array) -> Array:
    """A matrix times the nodes' axis, which is the last but one."""
    moved = np.moveaxis(values, -2, 0)
    product = matrix @ moved.reshape(len(moved), -1)
    return np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, -2)
