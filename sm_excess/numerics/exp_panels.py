"""The panels of a composite Gauss rule, and whether they are fine enough for every row's integrand.

Row `i` has the log integrand, or *exponent*, ``z_i' C B(t)``, as `exp_integral` explains.

**Error.** On a panel mapped to ``[-1, 1]``, a row's log integrand is ``a_0 + sum a_k P_k(x)`` in
Legendre polynomials. Products of those have no negative Legendre coefficient, so each coefficient
of ``exp(sum a_k P_k)`` is at most, in size, that of ``exp(sum A_k P_k)`` for any ``A_k >= |a_k|``.
The polynomial through the nodes is off by about the coefficients that it leaves out, which fall
faster than geometrically; ``tail`` sums the first eight. As ``|P_k| <= 1``, the integrand is at
least ``exp(-sum A_k)``, so the integral up to any point of the panel has a relative error of the
order of ``tail * exp(sum A_k)`` at most. A panel is *resolved* if that is below the tolerance for
every row, except where the row's integral over the panel

- is below 1e-30, or below a hundredth of the tolerance times its whole integral, or
- is part of a cumulative hazard above ``exp(HIGHEST_LOG)``, which callers report as infinite.

There the integrand is taken as constant.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from sm_excess.numerics.arrays import Array, Codes, Mask, combine
from sm_excess.numerics.panel_rules import POINTS, error_bound, partial_weights, to_legendre
from sm_excess.numerics.quadrature import panel_nodes

#: The log of the largest cumulative hazard that is told from infinity. Its square is still finite.
HIGHEST_LOG = 200.0
#: A fifth of the relative error of 1e-8 that is promised.
TOLERANCE = 2e-9
_LOWEST_LOG = np.log(1e-30)
# Over a whole panel this Gauss rule is exact to a higher degree than the polynomial through POINTS.
_COARSE_POINTS = 10
# The swing of an exponent is ``sum A_k``. Below this on every panel, the rows need no scaling, and
# any panel that is too coarse is halved, even if it adds nothing noticeable to an integral.
_MODERATE_SWING = 5.0


class Piecewise(Protocol):
    """Functions that are polynomials of `degree` between `breaks`, or else smooth there."""

    @property
    def breaks(self) -> Array: ...

    @property
    def degree(self) -> int | None: ...

    def __len__(self) -> int: ...

    def __call__(self, x: Array, /) -> Array: ...


@dataclass(frozen=True)
class Ending:
    """The sorted `rows` whose time is in one `panel`.

    `shares` is (fine nodes, rows): each node's weight in the integral up to that time, over its
    weight in the whole panel. The rows need the coarse nodes of every earlier panel, and then the
    fine nodes of this one: `node_panels` has the panel of each, and `nodes` its position there.
    """

    panel: int
    rows: slice
    shares: Array
    node_panels: Codes
    nodes: Codes


@dataclass(frozen=True)
class Exponent:
    """A summary of the log integrand on each panel, in arrays of (panels, sorted rows or 1).

    Where it `is_steep`, the nodes cannot follow it, and its mean in `means` stands in for it. Where
    it is `unresolved`, the error may exceed the tolerance. If it `is_moderate` on all panels, it
    needs no scaling and `means` are 0.
    """

    means: Array
    is_steep: Mask
    unresolved: Mask
    is_moderate: bool = False

    @cached_property
    def peaks(self) -> Array:
        """The largest mean up to each panel."""
        return np.maximum.accumulate(self.means)


class SortedPanels:
    """The panels between `edges`, with the rows sorted by the one in which their `time` lies.

    `z` is (modifiers, rows), or one column that all rows share. Each panel has the nodes of two
    Gauss rules: a `coarse` one for the rows that pass it, and a `fine` one for the rows that end
    in it. `weights` is (panels, nodes), and `values` has each function of the basis at those nodes.
    """

    def __init__(self, basis: Piecewise, z: Array, time: Array, edges: Array) -> None:
        self.basis, self.z, self.time, self.edges = basis, z, time, edges
        self.is_shared = z.shape[1] == 1
        degree = POINTS - 1 if basis.degree is None else basis.degree
        coarse, fine = (_COARSE_POINTS, POINTS) if degree else (1, 1)
        self.coarse, self.fine = slice(0, coarse), slice(coarse, coarse + fine)
        nodes, self.weights = np.concatenate(
            [panel_nodes(edges, coarse), panel_nodes(edges, fine)], axis=-1
        )
        self.values = basis(nodes)
        #: Entry (q, p) says whether panel q comes before panel p.
        self.is_before = np.tri(len(self), k=-1, dtype=bool).T
        # Each function's Legendre coefficients, as (functions, panels, degrees).
        self._series = self.values[..., self.fine] @ to_legendre(fine)[: degree + 1].T

    def __len__(self) -> int:
        return len(self.edges) - 1

    def halved(self, chosen: Codes) -> SortedPanels:
        """With the `chosen` panels cut in two: on the log scale if they span powers of ten."""
        lower, upper = self.edges[chosen], self.edges[chosen + 1]
        is_vast = (lower > 0) & (upper > 100 * lower)
        middles = np.where(is_vast, np.sqrt(abs(lower * upper)), (lower + upper) / 2)
        return SortedPanels(
            self.basis, self.z, self.time, np.insert(self.edges, chosen + 1, middles)
        )

    @cached_property
    def order(self) -> Codes:
        """The positions of the sorted rows."""
        return np.argsort(self._last_panel, kind="stable")

    @cached_property
    def ranks(self) -> Codes:
        """Each row's place among the sorted ones."""
        ranks = np.empty_like(self.order)
        ranks[self.order] = np.arange(len(ranks))
        return ranks

    @cached_property
    def sorted_z(self) -> Array:
        return self.z if self.is_shared else self.z.take(self.order, axis=1)

    @cached_property
    def modifier_pairs(self) -> Array:
        """The product of each two of the sorted rows' modifiers."""
        return _pair_products(self.sorted_z)

    @cached_property
    def function_pairs(self) -> Array:
        """The product of each two functions at the nodes."""
        return _pair_products(self.values)

    @cached_property
    def endings(self) -> list[Ending]:
        """The rows that end in each panel, for the panels in which any do."""
        time, endings = self.time[self.order], []
        points = self.fine.stop - self.fine.start
        for p in np.flatnonzero(np.diff(self._firsts)).tolist():
            rows = slice(self._firsts[p], self._firsts[p + 1])
            shares = partial_weights(time[rows], self.edges[p], self.edges[p + 1], points)
            is_needed = np.zeros(self.weights.shape, dtype=bool)
            is_needed[:p, self.coarse] = is_needed[p, self.fine] = True
            endings.append(Ending(p, rows, shares, *np.nonzero(is_needed)))
        return endings

    @cached_property
    def _last_panel(self) -> Array:
        return np.searchsorted(self.edges[1:-1], self.time).astype(np.int16)

    @cached_property
    def _firsts(self) -> Codes:
        """For each panel, the first of the sorted rows that reach it; and then their number."""
        return np.searchsorted(self._last_panel[self.order], np.arange(len(self) + 1))

    def log_scale(self, exponent: Exponent) -> Array:
        """The log of what each row's integrand is divided by, in the rows' own order.

        That is the peak up to the row's last panel, or NaN if the row reaches an unresolved panel.
        """
        if exponent.is_moderate and not exponent.unresolved.any():
            return np.zeros(1)
        peaks = np.where(np.logical_or.accumulate(exponent.unresolved), np.nan, exponent.peaks)
        return peaks[self._last_panel, self.ranks if peaks.shape[1] > 1 else 0]

    def examine(self, coefficients: Array, level: Array, tolerance: float) -> Exponent:
        """Find the panels on which some row's integral may be off by more than the `tolerance`."""
        by_degree = combine(coefficients, self._series).T
        bounds = self._bounds(by_degree)
        if bounds[0].max() < HIGHEST_LOG and bounds[1:].sum(axis=0).max() < _MODERATE_SWING:
            is_rough = error_bound(bounds[1:])[:, None] >= tolerance
            means, is_steep = np.zeros(is_rough.shape), np.zeros_like(is_rough)
            return Exponent(means, is_steep, is_rough, is_moderate=True)

        series = combine(np.concatenate(by_degree), self.sorted_z)
        series = series.reshape(*by_degree.shape[:2], -1)
        means, sizes = series[0], abs(series[1:])
        # On a very long panel the mean and the swing cancel, so the swing allows for rounding.
        swing = sizes.sum(axis=0) * (1 + 1e-12)
        matters = self._matters(means, swing, level)
        is_rough = ~(error_bound(np.where(matters, sizes, 0).max(axis=2)) < tolerance)
        unresolved = matters & is_rough[:, None]
        return Exponent(means, unresolved | (~matters & (swing > 1)), unresolved)

    def _matters(self, means: Array, swing: Array, level: Array) -> Mask:
        """Whether each panel can add noticeably to a cumulative hazard that is finite."""
        panels = np.arange(len(self))[:, None]
        if self.is_shared:
            lowest, highest = level.min(), level.max()
            last = np.maximum(panels, np.searchsorted(self.edges[1:-1], self.time.min()))
        else:
            lowest = highest = level[self.order]
            last = self._last_panel[self.order][None]
        # By Jensen's inequality, the integral over a panel is at least the exponential of this.
        at_least = means + np.log(np.diff(self.edges))[:, None]
        before = np.full_like(at_least, -np.inf)
        np.maximum.accumulate(at_least[:-1], out=before[1:])
        whole = np.take_along_axis(before, last, axis=0)
        negligible = np.maximum(whole + np.log(TOLERANCE / 100), _LOWEST_LOG - highest)
        return (panels <= last) & (at_least + swing > negligible) & (whole + lowest <= HIGHEST_LOG)

    def _bounds(self, by_degree: Array) -> Array:
        """(degrees, panels): bounds on the Legendre coefficients of the rows that reach a panel."""
        if self.is_shared:
            return abs(by_degree @ self.z[:, 0])
        middle, reach = self._ranges
        bounds = abs(np.sum(by_degree * middle, axis=2)) + np.sum(abs(by_degree) * reach, axis=2)
        # That bound puts all modifiers at their extremes at once. Where it fails, try each row.
        for p in np.flatnonzero(~(error_bound(bounds[1:]) < TOLERANCE)):
            series = combine(by_degree[1:, p], self.sorted_z[:, self._firsts[p] :])
            bounds[1:, p] = abs(series).max(axis=1)
        return bounds

    @cached_property
    def _ranges(self) -> tuple[Array, Array]:
        """The middle and half the range of `z` in the rows that reach each panel: (panels, z)."""

        def from_each_panel_on(extreme: np.ufunc) -> Array:
            within = extreme.reduceat(self.sorted_z, self._firsts[:-1], axis=1).T
            return extreme.accumulate(within[::-1])[::-1]

        lowest, highest = from_each_panel_on(np.minimum), from_each_panel_on(np.maximum)
        return (lowest + highest) / 2, (highest - lowest) / 2


def pair_positions(count: int) -> Codes:
    """(count, count): where the product of any two columns stands among the pairs."""
    first, second = np.triu_indices(count)
    positions = np.empty((count, count), dtype=np.intp)
    positions[first, second] = positions[second, first] = np.arange(len(first))
    return positions


def _pair_products(columns: Array) -> Array:
    return np.concatenate([column * columns[i:] for i, column in enumerate(columns)])
