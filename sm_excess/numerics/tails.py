"""Sums over what comes later, such as the people who are still at risk."""

from __future__ import annotations

from sm_excess.numerics.arrays import Codes, Floats
from sm_excess.numerics.steps import totals


def later_total(positions: Codes, values: Floats, size: int) -> Floats:
    """For each position up to `size`, the sum of the values at later ones."""
    return later_sums(totals(positions, values, size + 1))


def later_sums(values: Floats) -> Floats:
    """For each element but the last, along the last axis, the sum of those after it.

    Sums run back from the end, so that the last few at risk inherit no rounding from the many.
    """
    return values[..., :0:-1].cumsum(axis=-1)[..., ::-1]
