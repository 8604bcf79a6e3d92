"""The relative exponential ``(exp(u) - 1) / u`` and its higher orders, accurate near ``u = 0``."""

from __future__ import annotations

from math import factorial

import numpy as np

from sm_excess.numerics.arrays import Array, quietly
from sm_excess.numerics.jet import Jet, chain

# Within this distance of 0 the closed form cancels, and this many terms of the series are exact.
_SERIES_RADIUS = 0.5
_SERIES_TERMS = 13


def exprel(u: Jet, order: int = 1) -> Jet:
    """The sum of ``u^m / (m + order)!`` over ``m >= 0``.

    That is ``(exp(u) - 1) / u`` for order 1, and ``(exp(u) - 1 - u) / u^2`` for order 2.
    """
    value, slope, second = exprel_derivatives(u.value, order)
    return chain(value, (u,), (slope,), {(0, 0): second})


@quietly
def exprel_derivatives(u: Array, order: int) -> list[Array]:
    """The value of `exprel`, and its first two derivatives."""
    is_small = abs(u) < _SERIES_RADIUS
    if is_small.all():
        return _series(u, order)
    if not is_small.any():
        return _closed_form(u, order)
    parts = zip(_series(u, order), _closed_form(u, order), strict=True)
    return [np.where(is_small, series, closed) for series, closed in parts]


def _closed_form(u: Array, order: int) -> list[Array]:
    value = slope = second = np.exp(u)
    inverse = 1 / u
    for k in range(order):
        value = (value - 1 / factorial(k)) * inverse
        slope = (slope - value) * inverse
        second = (second - 2 * slope) * inverse
    return [value, slope, second]


def _series(u: Array, order: int) -> list[Array]:
    """The Taylor series, by Horner's rule.

    That gives `exprel` of the next two orders on the way, and the derivatives follow from those.
    """
    two_up = np.zeros(u.shape)
    for k in reversed(range(order + 2, order + 2 + _SERIES_TERMS)):
        two_up *= u
        two_up += 1 / factorial(k)
    one_up = two_up * u + 1 / factorial(order + 1)
    value = one_up * u + 1 / factorial(order)
    slope = value - order * one_up
    return [value, slope, slope - order * (one_up - (order + 1) * two_up)]
