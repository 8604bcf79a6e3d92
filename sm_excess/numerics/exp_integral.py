"""Integrals of the exponential of a spline, with their derivatives in its coefficients.

Row `i` has the log hazard ``level_i + z_i' C B(t)``. `B` holds the functions of time, and `C` the
coefficients. `z` holds the *modifiers*: 1 for the baseline, and each covariate whose effect varies
with time. With ``f_i = exp(z_i' C B)``, the derivatives of the integral of `f_i` are the integrals
of ``f_i B_k`` and ``f_i B_k B_l``, times the row's modifiers.

**Method.** Time is cut into panels, on each of which `B` is a polynomial. A row takes Gauss's rule
on each panel that it passes, at nodes that all rows share, and on its own part of its last panel.
Those last nodes are fixed shares of that part. So the exponent there, and the integrals of `f_i`
times powers of time, are matrix products too, and `B` is never evaluated for a single row.
If all rows have one integrand, it is evaluated once, and they integrate the polynomial through it.

**Error.** On a panel mapped to ``[-1, 1]``, a row's exponent is ``a_0 + sum a_k P_k(x)`` in
Legendre polynomials. Products of those have no negative Legendre coefficient, so each coefficient
of ``exp(sum a_k P_k)`` is at most, in size, that of ``exp(sum A_k P_k)`` for any ``A_k >= |a_k|``.
A rule of `n` nodes is off by less than the *tail*: the coefficients from degree ``2 n`` on. With
the *swing* ``sum A_k``, the integrand is at least ``exp(-swing)``, so the integral over any part of
the panel has a relative error of the order of ``tail * exp(swing)`` at most. Each panel gets the
nodes that bring this below the tolerance, and is halved if those are too many. A row that is still
unresolved when the limit on the panels is reached gets NaN.

The integrand is instead taken as constant where a row's integral over the panel

- is below 1e-30, or below a hundredth of the tolerance times its whole integral, or
- is part of a cumulative hazard above ``exp(HIGHEST_LOG)``, which callers report as infinite.

**Scale.** If any integrand is very large, small or steep, each row's is divided by its largest
geometric mean over a panel, and the log of that is returned apart. So nothing overflows, however
far the spline and the level offset each other.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import pairwise, starmap
from typing import Protocol, TypeAlias

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg, special

from sm_excess.numerics.arrays import Array, Codes, Mask, combine, count_below, inner, quotient
from sm_excess.numerics.quadrature import legendre_rule, panel_nodes

#: The log of the largest cumulative hazard that is told from infinity. Its square is still finite.
HIGHEST_LOG = 200.0
_LOWEST_LOG = np.log(1e-30)
# A fifth of the relative error of 1e-8 that is promised.
_TOLERANCE = 2e-9
# Functions that are not polynomials are replaced on each panel by those of this degree.
_SMOOTH_DEGREE = 15
# Below this swing on every panel, the rows need no scaling, and every panel is integrated in full.
_MODERATE_SWING = 5.0
_MOST_NODES, _MOST_HALVINGS, _MOST_PANELS = 12, 60, 256
# How many panels one evaluation may add and keep for later ones: in time, and in log time.
_MOST_KEPT, _MOST_KEPT_IN_LOG = 8, 40
# What stands for time 0 on a log axis, as a share of the longest. Its square does not underflow.
_EARLIEST_SHARE = 1e-140
# Exponents are taken to base 2, since NumPy's `exp2` is nearly twice as fast as its `exp`.
_TO_BASE_2 = np.log2(np.e)


#: The sorted rows' scaled integrals of `f_i` and, with derivatives, of each ``f_i B_k``. Those of
#: ``f_i B_k B_l`` are needed only in sums over the rows. So the second item takes a weight for each
#: row, and gives (pairs of modifiers, functions, functions).
Moments: TypeAlias = tuple[Array, Callable[[Array], Array]]


class Piecewise(Protocol):
    """Functions that are polynomials of `degree` between `breaks`, or else smooth there."""

    @property
    def breaks(self) -> Array: ...

    @property
    def degree(self) -> int | None: ...

    def __len__(self) -> int: ...

    def __call__(self, x: Array, /) -> Array: ...


@dataclass(frozen=True)
class Integrals:
    """Each row's integral as ``exp(log_scale) * values``, with the derivatives of `values`.

    `log_scale` is a single 0 if no row needs one. `curvature` sums the rows' weighted Hessians.
    """

    log_scale: Array
    values: Array
    jacobian: Array
    curvature: Callable[[Array], Array]


class ExpIntegral:
    """The integrals from `start` to each `time`. `z` is (modifiers, rows or 1).

    `pairs` is (2, coefficients): the modifier and the function that each coefficient multiplies.

    Functions that are not polynomials may be infinite at time 0. They are integrated over
    ``u = log t``, in which a power of time is smooth, starting far below any time. An integrand
    that has not died away there, as that of ``1 / t`` does not, gives NaN.
    """

    def __init__(self, basis: Piecewise, z: Array, pairs: Codes, start: float, time: Array) -> None:
        self.pairs, self._near_zero = pairs, None
        # The entries of `C` that are not among the coefficients.
        self._fixed = np.zeros((len(z), len(basis)))
        functions: Callable[[Array], Array] = basis
        breaks, degree, self._most_kept = basis.breaks, basis.degree, _MOST_KEPT
        if degree is None:
            # The factor exp(u) of dt is one more modifier and function, with a coefficient of 1.
            functions, z = partial(_in_log_time, basis), np.vstack([z, np.ones(z.shape[1])])
            self._fixed = linalg.block_diag(self._fixed, 1.0)
            lowest = np.log(start or _EARLIEST_SHARE * time.max())
            self._near_zero = None if start else functions(np.array([lowest]))[:, 0]
            start, time, breaks = lowest, np.log(time), np.log(breaks)
            degree, self._most_kept = _SMOOTH_DEGREE, _MOST_KEPT_IN_LOG
        self.z, end = z, time.max()
        edges = np.concatenate([[start], breaks[(breaks > start) & (breaks < end)], [end]])
        self._panels = _Panels(functions, degree, z, time, edges)

    def __call__(self, coefficients: Array, level: Array, order: int) -> Integrals:
        """The integrals at some coefficients, with derivatives up to `order`.

        `level` only decides where accuracy matters: the integrals do not include it. It has a
        value for each row, or any number of them if `z` is one column.
        """
        matrix = self._fixed.copy()
        matrix[tuple(self.pairs)] = coefficients
        panels, exponent = self._resolved(matrix, level)
        moments = panels.shared_moments if panels.is_shared else panels.own_moments
        first, second = moments(matrix, exponent, order)
        first = first.take(panels.ranks, axis=1)
        jacobian = np.empty((self.pairs.shape[1] if order else 0, first.shape[1]))
        for derivative, (modifier, function) in zip(jacobian, self.pairs.T.tolist(), strict=False):
            np.multiply(self.z[modifier], first[1 + function], out=derivative)

        def curvature(weights: Array) -> Array:
            modifiers, functions = self.pairs[:, :, None]
            of_modifiers = _pair_positions(len(self.z))[modifiers, modifiers.T]
            return second(weights.take(panels.order))[of_modifiers, functions, functions.T]

        log_scale = panels.log_scale(exponent)
        if self._near_zero is not None:
            log_scale = np.broadcast_to(log_scale, first[0].shape)
            diverges = matrix @ self._near_zero @ self.z > log_scale + np.log(_TOLERANCE / 100)
            log_scale = np.where(diverges, np.nan, log_scale)
        return Integrals(log_scale, first[0], jacobian, curvature)

    def _resolved(self, matrix: Array, level: Array) -> tuple[_Panels, _Exponent]:
        """Panels that are fine enough for these coefficients, and the exponent on them."""
        panels = self._panels
        exponent = panels.examine(matrix, level)
        for _ in range(_MOST_HALVINGS):
            if not exponent.unresolved.any() or len(panels) > _MOST_PANELS:
                break
            panels = panels.halved(np.flatnonzero(exponent.unresolved.any(axis=1)))
            exponent = panels.examine(matrix, level)
        # Keep the finer panels, unless they are so many that only a wild trial step needed them.
        if len(panels) <= len(self._panels) + self._most_kept:
            self._panels = panels
        return panels, exponent


def _in_log_time(basis: Piecewise, u: Array) -> Array:
    """The functions at ``t = exp(u)``, and then `u` itself."""
    return np.concatenate([basis(np.exp(u)), u[None]])


@dataclass(frozen=True)
class _Exponent:
    """What the exponent asks of each panel: so many `nodes`.

    The other arrays are (panels, sorted rows or 1). Where the exponent is `unresolved`, the most
    nodes are too few. Where it `is_steep`, its mean stands in for it. If it is moderate on all
    panels, it has no `means` and needs no scaling.
    """

    nodes: Codes
    unresolved: Mask
    is_steep: Mask
    means: Array | None = None

    @cached_property
    def peaks(self) -> Array:
        """The largest mean up to each panel."""
        means = np.zeros(self.unresolved.shape) if self.means is None else self.means
        return np.maximum.accumulate(means)


class _Panels:
    """The panels between `edges`, with the rows sorted by the one in which their `time` lies."""

    def __init__(
        self, basis: Callable[[Array], Array], degree: int, z: Array, time: Array, edges: Array
    ) -> None:
        self.basis, self.degree, self.z, self.time, self.edges = basis, degree, z, time, edges
        self.is_shared, self.widths = z.shape[1] == 1, np.diff(edges)
        #: Each function's Legendre coefficients, as (functions, panels, degrees).
        self.series = basis(panel_nodes(edges, self.degree + 1)[0]) @ _to_legendre(self.degree + 1)
        self._nodes = np.zeros(len(self), dtype=np.intp)
        self._last_rules: tuple[tuple[int, ...], Array, Array] = (), np.empty(0), np.empty(0)

    def __len__(self) -> int:
        return len(self.widths)

    def halved(self, chosen: Codes) -> _Panels:
        """With the `chosen` panels cut in two: on the log scale if they span powers of ten."""
        lower, upper = self.edges[chosen], self.edges[chosen + 1]
        is_vast = (lower > 0) & (upper > 100 * lower)
        middles = np.where(is_vast, np.sqrt(abs(lower * upper)), (lower + upper) / 2)
        edges = np.insert(self.edges, chosen + 1, middles)
        return _Panels(self.basis, self.degree, self.z, self.time, edges)

    def examine(self, coefficients: Array, level: Array) -> _Exponent:
        """How many nodes each panel needs for these coefficients, and how to scale the rows."""
        by_degree = combine(coefficients, self.series).T
        if len(self.z) <= 2 or self.is_shared or not self.degree:
            # A bound from the modifiers' ranges is quick, but with several it is too loose.
            middle, reach = self._ranges
            bounds = abs(np.sum(by_degree * middle, axis=2)) + np.sum(
                abs(by_degree) * reach, axis=2
            )
        else:
            reaching = (self._sorted_z[:, first:] for first in self._firsts[:-1])
            series = map(combine, by_degree.swapaxes(0, 1), reaching)
            bounds = np.array([np.maximum(own.max(1), -own.min(1)) for own in series]).T
        if bounds[0].max() < HIGHEST_LOG and bounds[1:].sum(axis=0).max() < _MODERATE_SWING:
            nodes, is_rough = self._enough_nodes(bounds[1:])
            return _Exponent(nodes, is_rough, is_rough)

        of_rows = combine(np.concatenate(by_degree), self._sorted_z)
        of_rows = of_rows.reshape(*by_degree.shape[:2], -1)
        means, sizes = of_rows[0], abs(of_rows[1:])
        # On a very long panel the mean and the swing cancel, so the swing allows for rounding.
        swing = sizes.sum(axis=0) * (1 + 1e-12)
        matters = self._matters(means, swing, level)
        nodes, is_rough = self._enough_nodes(np.where(matters, sizes, 0).max(axis=2))
        unresolved = matters & is_rough
        return _Exponent(nodes, unresolved, unresolved | (~matters & (swing > 1)), means)

    def log_scale(self, exponent: _Exponent) -> Array:
        """The log of what each row's integrand is divided by, in the rows' own order.

        That is the peak up to the row's last panel, or NaN if the row reaches an unresolved panel.
        """
        if exponent.means is None and not exponent.unresolved.any():
            return np.zeros(1)
        peaks = np.where(np.logical_or.accumulate(exponent.unresolved), np.nan, exponent.peaks)
        return peaks[self._last_panel, self.ranks if peaks.shape[1] > 1 else 0]

    def shared_moments(self, coefficients: Array, exponent: _Exponent, order: int) -> Moments:
        """The `Moments` of one integrand for all rows, from its values on each panel."""
        values, weights = self._at_shared_nodes
        logs = combine(self.z[:, 0] @ coefficients, values[1:])
        if exponent.means is not None:
            logs = np.where(exponent.is_steep, exponent.means, logs)
        integrand, peaks = np.exp(logs - exponent.peaks) * weights, exponent.peaks
        terms = values[: len(values) if order else 1] * integrand
        # Entry (q, p) brings panel q to the scale of a later panel p. A matrix product with it
        # would spread one panel's NaN to the rows that end before that panel.
        rescale = np.triu(np.exp(np.minimum(peaks - peaks.T, 0)), 1)
        passed = np.sum(terms.sum(axis=2, keepdims=True) * rescale, axis=1, where=rescale > 0)
        to_series = _partial_integrals(integrand.shape[1])
        series = terms @ to_series
        # A polynomial of so many terms is as exact as Gauss's rule.
        counts = (2 * exponent.nodes).tolist()

        first = np.empty((len(terms), len(self.time)))
        for p, rows, polynomials in self._endings:
            in_last = combine(series[:, p, : counts[p]], polynomials[: counts[p]])
            np.add(in_last, passed[:, p, None], out=first[:, rows])

        def second(weights: Array) -> Array:
            of_series, of_panels = np.zeros(integrand.shape), np.zeros(len(self))
            for p, rows, polynomials in self._endings:
                of_series[p, : counts[p]] = polynomials[: counts[p]] @ weights[rows]
                of_panels[p] = weights[rows].sum()
            at_nodes = (of_series @ to_series.T + (rescale @ of_panels)[:, None]) * integrand
            flat = values[1:].reshape(len(values) - 1, -1)
            return self._modifier_pairs[:, None] * (flat * at_nodes.ravel() @ flat.T)

        return first, second

    def own_moments(self, coefficients: Array, exponent: _Exponent, order: int) -> Moments:
        """The `Moments` where each row has its own integrand."""
        nodes, powers, size = exponent.nodes, self._powers, self.degree + 1
        values, weighted = self._at_whole_rules(tuple(nodes.tolist()))
        panel_of, earlier = (
            np.repeat(np.arange(len(self)), nodes),
            (nodes.cumsum() - nodes).tolist(),
        )
        logs = (_TO_BASE_2 * coefficients @ values[1:]).T
        log_powers = combine(_TO_BASE_2 * coefficients, powers[1:]).transpose(1, 2, 0)
        first, kept = np.empty((len(powers) if order else 1, len(self.time))), []
        to_first = (
            powers[: len(first), :, : size if order else 1] * self.widths[:, None]
        ).swapaxes(0, 1)
        for p, rows, shares in self._endings:
            # The exponent at the nodes of the panels passed, and in powers on the last panel.
            z, before = self._sorted_z[:, rows], earlier[p]
            passed, last = combine(logs[:before], z), combine(log_powers[p], z)
            if exponent.means is not None:
                means, is_steep = _TO_BASE_2 * exponent.means[:, rows], exponent.is_steep[:, rows]
                on, peak = panel_of[:before], _TO_BASE_2 * exponent.peaks[p, rows]
                passed = np.where(is_steep[on], means[on], passed) - peak
                last = np.where(is_steep[p], means[p] * np.eye(size, 1), last)
                last[0] -= peak
            at_nodes, rule = _unit_rule(int(nodes[p]), self.degree)
            passed, last = np.exp2(passed, out=passed), combine(at_nodes, last * shares[:size])
            # The integrals of the integrand times each power, up to the row's share of the panel.
            last = combine(rule[: 1 + order * self.degree], np.exp2(last, out=last))
            last *= shares[1 : 1 + len(last)]
            in_last = combine(to_first[p], last[:size])
            np.add(combine(weighted[: len(first), :before], passed), in_last, out=first[:, rows])
            if order == 2:
                kept.append((passed, last))

        def second(weights: Array) -> Array:
            pairs = self._modifier_pairs * weights
            at_nodes = np.zeros((len(pairs), len(panel_of)))
            of_powers = np.zeros((len(pairs), len(self), 2 * size - 1))
            for (p, rows, _), (passed, last) in zip(self._endings, kept, strict=True):
                of_powers[:, p] = inner(pairs[:, rows], last)
                at_nodes[:, : len(passed)] += inner(pairs[:, rows], passed)
            products = (of_powers * self.widths[:, None])[
                ..., np.add.outer(range(size), range(size))
            ]
            by_panel = powers[1:].swapaxes(0, 1) @ products
            in_last = by_panel.swapaxes(1, 2).reshape(len(pairs), len(powers) - 1, -1)
            in_last = in_last @ powers[1:].reshape(len(powers) - 1, -1).T
            return in_last + (weighted[1:] * at_nodes[:, None]) @ values[1:].T

        return first, second

    def _at_whole_rules(self, nodes: tuple[int, ...]) -> tuple[Array, Array]:
        """The constant 1 and each function at each panel's `nodes`; and those times the weights."""
        if nodes != self._last_rules[0]:
            rules = [_unit_rule(count, self.degree) for count in nodes]
            values = np.hstack([self._powers[:, p] @ at.T for p, (at, _) in enumerate(rules)])
            weights = np.hstack([rule[0] for _, rule in rules]) * np.repeat(self.widths, nodes)
            self._last_rules = nodes, values, values * weights
        return self._last_rules[1:]

    @cached_property
    def _at_shared_nodes(self) -> tuple[Array, Array]:
        """The constant 1 and each function, as (functions, panels, nodes); and the weights."""
        nodes, weights = panel_nodes(self.edges, 2 * _MOST_NODES if self.degree else 2)
        return np.concatenate([np.ones((1, *nodes.shape)), self.basis(nodes)]), weights

    def _enough_nodes(self, sizes: Array) -> tuple[Codes, Mask]:
        """Each panel's nodes, and whether they are too few, from (degrees, panels) bounds `A_k`."""
        if not self.degree:
            return np.ones(len(self), dtype=np.intp), np.zeros((len(self), 1), dtype=bool)
        points = 2 * _MOST_NODES + 8
        worst = np.exp(sizes.T @ _legendre_values(points)[1 : len(sizes) + 1])
        tails = abs(worst @ _to_legendre(points))[:, ::-1].cumsum(axis=1)[:, ::-1]
        # For a function that is not a polynomial, its own series must have died away too.
        tails += sizes[_SMOOTH_DEGREE - 2 :].sum(axis=0)[:, None]
        errors = tails[:, : 2 * _MOST_NODES + 1 : 2] * np.exp(sizes.sum(axis=0))[:, None]
        needed = np.sum(~(errors < _TOLERANCE), axis=1)
        # The derivatives have a polynomial factor, which needs nodes even if the exponent is flat.
        nodes = np.minimum(np.maximum(needed, 2 * self.degree), _MOST_NODES)
        # Keep one spare node from the last evaluation, so that near a maximum the rule is fixed.
        self._nodes = np.where(self._nodes == nodes + 1, self._nodes, nodes)
        return self._nodes, (needed > _MOST_NODES)[:, None]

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
        at_least = means + np.log(self.widths)[:, None]
        before = np.full_like(at_least, -np.inf)
        np.maximum.accumulate(at_least[:-1], out=before[1:])
        whole = np.take_along_axis(before, last, axis=0)
        negligible = np.maximum(whole + np.log(_TOLERANCE / 100), _LOWEST_LOG - highest)
        return (panels <= last) & (at_least + swing > negligible) & (whole + lowest <= HIGHEST_LOG)

    @cached_property
    def _powers(self) -> Array:
        """The constant 1 and then each function, in powers of the share of a panel."""
        row, column = np.ogrid[: self.degree + 1, : self.degree + 1]
        shifted = special.comb(row, column) * special.comb(row + column, column)
        powers = self.series @ (shifted * (-1.0) ** (row + column))
        return np.concatenate([np.broadcast_to(column == 0, powers.shape[1:])[None], powers])

    @cached_property
    def _last_panel(self) -> Array:
        return count_below(self.edges[1:-1], self.time).astype(np.int16)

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
    def _firsts(self) -> list[int]:
        """For each panel, the first of the sorted rows that reach it; and then their number."""
        return np.searchsorted(self._last_panel[self.order], np.arange(len(self) + 1)).tolist()

    @cached_property
    def _sorted_z(self) -> Array:
        return self.z if self.is_shared else self.z.take(self.order, axis=1)

    @cached_property
    def _modifier_pairs(self) -> Array:
        return np.concatenate([own * self._sorted_z[i:] for i, own in enumerate(self._sorted_z)])

    @cached_property
    def _ranges(self) -> tuple[Array, Array]:
        """The middle and half the range of `z` in the rows that reach each panel: (panels, z)."""
        if self.is_shared:
            return self.z.T, np.zeros(1)
        lowest, highest = (
            extreme.accumulate(extreme.reduceat(self._sorted_z.T, self._firsts[:-1])[::-1])[::-1]
            for extreme in (np.minimum, np.maximum)
        )
        return (lowest + highest) / 2, (highest - lowest) / 2

    @cached_property
    def _endings(self) -> list[tuple[int, slice, Array]]:
        """Each panel in which rows end, those sorted rows, and polynomials in their shares of it.

        Those are powers, or for a shared integrand `_chebyshev_times_share`.
        """
        panel = self._last_panel[self.order]
        share = quotient(self.time.take(self.order) - self.edges[panel], self.widths[panel])
        if self.is_shared:
            polynomials = _chebyshev_times_share(share, self._at_shared_nodes[1].shape[1])
        else:
            polynomials = np.ones((2 * self.degree + 2, len(share)))
            for power in range(1, len(polynomials)):
                np.multiply(polynomials[power - 1], share, out=polynomials[power])
        blocks = enumerate(starmap(slice, pairwise(self._firsts)))
        return [(p, rows, polynomials[:, rows]) for p, rows in blocks if rows.stop > rows.start]


def _chebyshev_times_share(share: Array, count: int) -> Array:
    """(count, shares): Chebyshev's polynomials on [0, 1], each times the share.

    That factor keeps the relative error of an integral small where the share is.
    """
    values, twice = np.empty((count, len(share))), 4 * share - 2
    values[0], values[1] = share, share * twice / 2
    for degree in range(2, count):
        np.multiply(values[degree - 1], twice, out=values[degree])
        values[degree] -= values[degree - 2]
    return values


@cache
def _partial_integrals(points: int) -> Array:
    """(nodes, terms): from a panel's terms in Gauss's rule, to its integral up to any share.

    That is the integral of the polynomial through the nodes, as a `_chebyshev_times_share` series.
    """
    nodes, weights = legendre_rule(points)
    up_to_nodes = legendre.legval(nodes, legendre.legint(_to_legendre(points).T, lbnd=-1))
    to_series = np.linalg.inv(_chebyshev_times_share((nodes + 1) / 2, points))
    return up_to_nodes / weights[:, None] @ to_series


@cache
def _unit_rule(count: int, degree: int) -> tuple[Array, Array]:
    """Gauss's rule on [0, 1], for polynomials of a `degree` and for their products.

    Returns the nodes' powers as (nodes, powers), and those times the weights as (powers, nodes).
    """
    nodes, weights = legendre_rule(count)
    powers = np.vander((nodes + 1) / 2, 2 * degree + 1, increasing=True)
    return powers[:, : degree + 1].copy(), np.ascontiguousarray(powers.T * weights / 2)


@cache
def _legendre_values(points: int) -> Array:
    """(degrees, nodes): the Legendre polynomials at Gauss's nodes."""
    return legendre.legvander(legendre_rule(points)[0], points - 1).T


@cache
def _to_legendre(points: int) -> Array:
    """(nodes, degrees): the matrix from values at Gauss's nodes to Legendre coefficients."""
    return (_legendre_values(points) * legendre_rule(points)[1]).T * (np.arange(points) + 0.5)


@cache
def _pair_positions(count: int) -> Codes:
    """(count, count): where the product of any two modifiers stands among the pairs."""
    first, second = np.triu_indices(count)
    positions = np.empty((count, count), dtype=np.intp)
    positions[first, second] = positions[second, first] = np.arange(len(first))
    return positions
