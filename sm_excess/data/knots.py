"""Where a spline's knots go, and checks on those a user gives."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array, repeated_quantiles

#: The most columns of one spline.
MOST_DF = 1000


def count_distinct(values: Array, enough: int) -> int:
    """The number of distinct values, counted no further than `enough`."""
    if len(np.unique(values[: 20 * enough])) >= enough:
        return enough
    return min(enough, len(np.unique(values)))


def require_distinct(values: Array, df: int, what: str) -> None:
    """Refuse a spline of `df` columns that the values cannot determine."""
    found = count_distinct(values, df + 1)
    if found <= df:
        raise ValueError(
            f"A spline with df={df} needs at least {df + 1} distinct {what}, "
            f"but there {'is' if found == 1 else 'are'} only {found}. Lower df."
        )


def quantile_knots(
    values: Array,
    counts: Array | None,
    pieces: int,
    bounds: ArrayLike | None,
    what: str = "values",
    extra_level: float | None = None,
) -> Array:
    """The knots that cut the values within `bounds` into `pieces` equal shares.

    Where ties would make knots coincide, they are the quantiles of the distinct values.
    """
    if bounds is not None:
        lower, upper = check_knots([], bounds)[1]
        inside = (values >= lower) & (values <= upper)
        values, counts = values[inside], None if counts is None else counts[inside]
    require_distinct(values, pieces, what)
    levels = np.linspace(0, 1, pieces + 1)
    if extra_level is not None:
        is_last = extra_level > levels[-2] + 1e-9
        levels = np.insert(levels, -1, extra_level if is_last else (1 + levels[-2]) / 2)
    knots = repeated_quantiles(values, counts, levels)
    if np.diff(knots).min() <= 1e-9 * (knots[-1] - knots[0]):
        knots = np.quantile(np.unique(values), levels)
    return knots[1:-1]


def check_knots(knots: ArrayLike, bounds: ArrayLike) -> tuple[Array, Array]:
    """Sorted knots and the two bounds as arrays, if they make a spline."""
    knots = np.sort(np.atleast_1d(np.asarray(knots, dtype=float)))
    if len(knots) > MOST_DF:
        raise ValueError(f"There are {len(knots):,} knots, but the limit is {MOST_DF:,}.")
    bounds = np.array(bounds, dtype=float)
    if bounds.shape != (2,) or not (np.isfinite(bounds).all() and bounds[0] < bounds[1]):
        raise ValueError(f"bounds must be two finite numbers, lower first, not {bounds.tolist()}.")
    if not np.all(np.diff([bounds[0], *knots, bounds[1]]) > 0):
        raise ValueError(
            f"knots must be distinct and lie strictly between the bounds {bounds[0]:g} and "
            f"{bounds[1]:g}, but are {listing(knots, 10)}."
        )
    return knots, bounds
