"""The pieces on which a user's functions are smooth or cubic, found from their values alone.

On an interval where a function is smooth, the coefficients of its Chebyshev series fall quickly.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

from sm_excess.numerics.arrays import Array

#: From an array of points to (functions, *points.shape).
Functions: TypeAlias = Callable[[Array], Array]

_DEGREE = 15
_TOLERANCE = 1e-11
# Each round of the search narrows a break down by this factor.
_CANDIDATES, _ROUNDS = 32, 9


def are_cubic(functions: Functions, edges: Array) -> bool:
    """Whether the functions are polynomials of degree 3 or less between consecutive `edges`."""
    # At an edge itself a function may already have the value of the next piece.
    margin = 1e-10 * np.diff(edges)
    series = _chebyshev_series(functions, edges[:-1] + margin, edges[1:] - margin)
    # The last piece may be vast, so its values do not set the scale of the earlier ones.
    sizes = np.maximum.accumulate(series.max(axis=2), axis=1).clip(series[:, :-1].max())
    return bool(np.all(series[..., 4:].max(axis=2) <= _TOLERANCE * sizes))


def smooth_pieces(functions: Functions, lower: float, upper: float, most: int) -> Array | None:
    """Edges from `lower` to `upper`, between which polynomials follow the functions closely.

    Each piece is as long as it can be, so a jump or a kink ends one. The result is None if that
    takes more than `most` pieces.
    """
    sizes = abs(functions(np.linspace(lower, upper, 200))).max(axis=1, keepdims=True)
    edges = [lower]
    while edges[-1] < upper:
        if len(edges) > most:
            return None
        smooth_to, rough_at = edges[-1], upper
        for _ in range(_ROUNDS):
            ends = np.linspace(smooth_to, rough_at, _CANDIDATES + 1)
            series = _chebyshev_series(functions, np.array(edges[-1:]), ends[1:])
            is_smooth = np.all(series[..., -2:].sum(axis=2) <= _TOLERANCE * sizes, axis=0)
            if is_smooth.all():
                break
            first = int(is_smooth.argmin())
            smooth_to, rough_at = ends[first], ends[first + 1]
        edges.append(rough_at)
    return np.array(edges)


def _chebyshev_series(functions: Functions, lower: Array, upper: Array) -> Array:
    """The absolute coefficients on each interval, as (functions, intervals, degrees)."""
    points, to_series = _lobatto_rule()
    return abs(functions(lower[:, None] + (upper - lower)[:, None] * points) @ to_series)


@cache
def _lobatto_rule() -> tuple[Array, Array]:
    """Points on [0, 1], and the matrix that turns values there into Chebyshev coefficients.

    The points include both ends, so that a jump close to an end is not missed.
    """
    points = chebyshev.chebpts2(_DEGREE + 1)
    return (points + 1) / 2, np.linalg.inv(chebyshev.chebvander(points, _DEGREE)).T
