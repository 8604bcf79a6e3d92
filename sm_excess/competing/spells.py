"""Sums of products of many functions of time that are all made of a few shared curves.

Each row's function is a fixed combination of the curves during each of a few *spells*. The sum of
the rows' products at every time then needs only running sums of products of their coefficients,
and never a matrix of rows by times. See docs/fine-gray-methods.md, "The sweep".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_excess.numerics.arrays import Codes, Floats
from sm_excess.numerics.steps import Runs, distinct, totals


@dataclass(frozen=True)
class Spells:
    """One spell of each row, from the time at position `start` up to that at `stop`.

    During it, the row's function is its column of `coefficients` times the shared curves in the
    slice `curves`.
    """

    start: Codes
    stop: Codes
    coefficients: Floats
    curves: slice


@dataclass(frozen=True)
class RowFunctions:
    """A function of time for each of the `rows`, as `spells` that together cover all the times.

    `curves` is (curves, times). The first `n_fading` of them are used only before a row's exit, so
    their coefficients only shrink as time goes on.
    """

    rows: Codes
    curves: Floats
    spells: list[Spells]
    n_fading: int


def sum_of_products(left: RowFunctions, right: RowFunctions, clusters: Codes | None) -> Floats:
    """At each time, the sum over the independent units of the product of two functions.

    Without `clusters`, the two must have the same rows and spells.
    """
    if clusters is None:
        pairs = list(zip(left.spells, right.spells, strict=True))
    else:
        pairs = [_cluster_spells(left, right, clusters)]
    count, size = left.curves.shape
    product = np.zeros(size)
    for one, other in pairs:
        for j, left_coefficient in zip(range(count)[one.curves], one.coefficients, strict=True):
            for k, coefficient in zip(range(count)[other.curves], other.coefficients, strict=True):
                changes = _changes(one.start, one.stop, left_coefficient * coefficient, size + 1)
                if min(j, k) < left.n_fading:
                    # Backwards, or the rounding error of a huge early term would outlast it.
                    sums = -np.cumsum(changes[:0:-1])[::-1]
                else:
                    sums = np.cumsum(changes[:size])
                product += sums * left.curves[j] * right.curves[k]
    return product


def _cluster_spells(
    left: RowFunctions, right: RowFunctions, clusters: Codes
) -> tuple[Spells, Spells]:
    """Each cluster's two summed functions, in spells that end whenever one of its rows' does."""
    size = left.curves.shape[1]
    sides = [left] if left is right else [left, right]
    bounds = [_spell_bounds(side, clusters) for side in sides]
    keys = distinct(np.concatenate([bound for of_side in bounds for bound in of_side]))
    cluster, start = np.divmod(keys, size + 1)
    lengths = np.bincount(cluster)
    runs = Runs(lengths[lengths > 0])
    stop = np.roll(start, -1)
    stop[runs.stops - 1] = size

    summed = []
    for side, of_side in zip(sides, bounds, strict=True):
        at = [np.searchsorted(keys, bound) for bound in of_side]
        changes = np.zeros((len(side.curves), len(keys)))
        for j, spells in enumerate(side.spells):
            for change, values in zip(changes[spells.curves], spells.coefficients, strict=True):
                change += _changes(at[j], at[j + 1], values, len(keys))
        coefficients = np.array([runs.cumsum(change) for change in changes])
        summed.append(Spells(start, stop, coefficients, slice(None)))
    return summed[0], summed[-1]


def _spell_bounds(functions: RowFunctions, clusters: Codes) -> list[Codes]:
    """Where each spell starts and the last one stops, as keys that sort by cluster, then time."""
    size = functions.curves.shape[1]
    base = clusters[functions.rows] * (size + 1)
    return [*(base + spells.start for spells in functions.spells), base + size]


def _changes(start: Codes, stop: Codes, values: Floats, size: int) -> Floats:
    """The steps of a running sum in which each value counts from its `start` up to its `stop`."""
    return totals(start, values, size) - totals(stop, values, size)
