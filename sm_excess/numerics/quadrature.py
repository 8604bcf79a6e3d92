"""Gaussian quadrature rules."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from sm_excess.numerics.arrays import Array


@cache
def legendre_rule(points: int) -> tuple[Array, Array]:
    """Nodes and weights on [-1, 1]."""
    return np.polynomial.legendre.leggauss(points)


@cache
def normal_rule(points: int, dimensions: int = 1) -> tuple[Array, Array]:
    """Nodes (dimensions, nodes) and log weights for the mean over a standard normal."""
    nodes, weights = special.roots_hermitenorm(points)
    grid = np.indices((points,) * dimensions).reshape(dimensions, -1)
    return nodes[grid], np.log(weights / weights.sum())[grid].sum(0)


def panel_nodes(edges: Array, points: int) -> tuple[Array, Array]:
    """Nodes and weights, each (panels, points, ...), between `edges` along their first axis."""
    nodes, weights = (part.reshape(-1, *[1] * (edges.ndim - 1)) for part in legendre_rule(points))
    half = np.diff(edges, axis=0)[:, None] / 2
    return edges[:-1, None] + half * (nodes + 1), half * weights
