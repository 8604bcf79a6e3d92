"""The polynomial through a panel's Gauss nodes: its integrals, and its error for an exponential.

The module `exp_panels` derives the bound.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from sm_excess.numerics.arrays import Array, combine
from sm_excess.numerics.quadrature import legendre_rule

POINTS = 16
# How many of the coefficients that the polynomial leaves out are summed.
_TAIL = 8


def error_bound(sizes: Array) -> Array:
    """Each panel's relative error, from (degrees, panels) bounds on the exponent's series."""
    worst = np.exp(sizes.T @ _legendre_values(POINTS + _TAIL)[1 : len(sizes) + 1])
    tail = abs(worst @ to_legendre(POINTS + _TAIL)[POINTS:].T).sum(axis=1)
    # The series of a function that is no polynomial must itself have died away.
    return (tail + sizes[POINTS - 2 :].sum(axis=0)) * np.exp(sizes.sum(axis=0))


def partial_weights(time: Array, lower: float, upper: float, points: int) -> Array:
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
    for node, series in enumerate(to_legendre(points).T):
        mean = legendre.leg2poly(legendre.legdiv(legendre.legint(series, lbnd=-1), [1, 1])[0])
        means[node, : len(mean)] = mean
    return means / legendre_rule(points)[1][:, None]


@cache
def _legendre_values(points: int) -> Array:
    """(degrees, nodes): the Legendre polynomials at the nodes."""
    return legendre.legvander(legendre_rule(points)[0], points - 1).T


@cache
def to_legendre(points: int) -> Array:
    """The matrix from values at the nodes to Legendre coefficients."""
    return _legendre_values(points) * legendre_rule(points)[1] * (np.arange(points)[:, None] + 0.5)
