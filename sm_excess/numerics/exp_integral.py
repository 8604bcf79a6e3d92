"""Integrals of the exponential of a spline, with their derivatives in its coefficients.

Row `i` has the log hazard ``level_i + z_i' C B(t)``. `B` holds the functions of time, and `C` the
coefficients. `z` holds the *modifiers*: 1 for the baseline, and each covariate whose effect varies
with time. With ``f_i = exp(z_i' C B)``, the derivatives of the integral of `f_i` are the integrals
of ``f_i B_k`` and ``f_i B_k B_l``, times the row's modifiers.

**Method.** Time is cut into panels, on each of which `B` is a polynomial. A row takes Gauss's rule
on each panel that it passes, at nodes that all rows share, and on its own part of its last panel.
Those last nodes are fixed shares of that part. So the exponent there, and the integrals of `f_i`
times powers of time, are matrix products too, and `B` is never evaluated for a single row.
If all rows have one integrand, those integrals are taken at a few shares, and interpolated.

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
from typing import Protocol

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import linalg, special

from sm_excess.numerics.arrays import Array, Codes, Mask, combine, inner
from sm_excess.numerics.quadrature import legendre_rule, panel_nodes

#: The log of the largest cumulative hazard that is told from infinity. Its square is still finite.
HIGHEST_LOG = 200.0
_LOWEST_LOG = np.log(1e-30)
# A fifth of the relative error of 1e-8 that is promised.
_TOLERANCE = 2e-9
_ROUNDING = 1e-14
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
        first, second = panels.moments(matrix, exponent, order)
        jacobian = np.empty((self.pairs.shape[1] if order else 0, first.shape[1]))
        for derivative, (modifier, function) in zip(jacobian, self.pairs.T.tolist(), strict=False):
            np.multiply(self.z[modifier], first[1 + function], out=derivative)

        def curvature(weights: Array) -> Array:
            modifiers, functions = self.pairs[:, :, None]
            of_modifiers = _pair_positions(len(self.z))[modifiers, modifiers.T]
            return second(weights)[of_modifiers, functions, functions.T]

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
        if self.is_shared:
            bounds = abs(by_degree @ self.z[:, 0])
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
        return peaks[self._last_panel, self._ranks if peaks.shape[1] > 1 else 0]

    def moments(
        self, coefficients: Array, exponent: _Exponent, order: int
    ) -> tuple[Array, Callable[[Array], Array]]:
        """The rows' scaled integrals of `f_i` and, from `order` 1, of each ``f_i B_k``.

        Those of ``f_i B_k B_l`` are needed only in sums over the rows. So the second result takes a
        weight for each row, and gives (pairs of modifiers, functions, functions).
        """
        rules = [_unit_rule(count, self.degree) for count in exponent.nodes.tolist()]
        panel_of = np.repeat(np.arange(len(self)), exponent.nodes)
        # The functions' power coefficients on each panel, and their values at all whole rules.
        powers, size = self._powers, self.degree + 1
        values = np.hstack([powers[:, p] @ at_nodes.T for p, (at_nodes, _) in enumerate(rules)])
        weighted = values * np.hstack([rule[0] for _, rule in rules]) * self.widths[panel_of]
        to_logs = _TO_BASE_2 * coefficients
        logs = (to_logs @ values[1:]).T

        first, kept = np.empty((len(powers) if order else 1, len(self.time))), []
        for p, rows, shares, polynomials in self._endings:
            # `passed` is the integrand at the nodes of the earlier panels. `last` starts as the
            # exponent's power coefficients on the rows' own panel.
            own, before = slice(None) if self.is_shared else rows, exponent.nodes[:p].sum()
            z, (at_nodes, rule) = self._sorted_z[:, own], rules[p]
            passed, last = combine(logs[:before], z), combine((to_logs @ powers[1:, p]).T, z)
            if exponent.means is not None:
                means, is_steep = exponent.means[:, own], exponent.is_steep[:, own]
                on, peak = panel_of[:before], _TO_BASE_2 * exponent.peaks[p, own]
                passed = np.where(is_steep[on], _TO_BASE_2 * means[on], passed) - peak
                last = np.where(is_steep[p], _TO_BASE_2 * means[p] * np.eye(size, 1), last)
                last[0] -= peak
            passed, last = np.exp2(passed, out=passed), combine(at_nodes, last * shares[:size])
            # The integrals of the integrand times each power, up to the row's share of the panel.
            last = combine(rule[: 1 + order * self.degree], np.exp2(last, out=last))
            last *= shares[1 : 1 + len(last)]
            to_first = self.widths[p] * powers[: len(first), p, : len(last)]
            if polynomials is None:
                in_last = combine(to_first, last[:size])
            else:
                last = last @ _interpolation(len(polynomials))[1]
                # Leave out the end of the series, where it has died away to rounding error.
                count = 1 + np.flatnonzero(~(abs(last) < _ROUNDING * abs(last[0, 0])).all(0)).max()
                last = last[:, :count]
                in_last = combine(to_first @ last[:size], polynomials[:count])
            np.add(combine(weighted[: len(first), :before], passed), in_last, out=first[:, rows])
            if order == 2:
                kept.append((passed, last))

        def second(weights: Array) -> Array:
            pairs = self._modifier_pairs * weights.take(self._order)
            at_nodes = np.zeros((len(pairs), len(panel_of)))
            of_powers = np.zeros((len(pairs), len(self), 2 * size - 1))
            for (p, rows, _, polynomials), (passed, last) in zip(self._endings, kept, strict=True):
                of_rows = of_last = pairs[:, rows]
                if polynomials is not None:
                    of_last = inner(of_rows, polynomials[: last.shape[1]])
                    of_rows = of_rows.sum(axis=1, keepdims=True)
                of_powers[:, p] = inner(of_last, last) * self.widths[p]
                at_nodes[:, : len(passed)] += inner(of_rows, passed)
            products = of_powers[..., np.add.outer(range(size), range(size))]
            in_last = powers[1:].swapaxes(0, 1) @ products @ powers[1:].transpose(1, 2, 0)
            return in_last.sum(axis=1) + (weighted[1:] * at_nodes[:, None]) @ values[1:].T

        return first.take(self._ranks, axis=1), second

    def _enough_nodes(self, sizes: Array) -> tuple[Codes, Mask]:
        """Each panel's nodes, and whether they are too few, from (degrees, panels) bounds `A_k`."""
        points = 2 * _MOST_NODES + 8
        worst = np.exp(sizes.T @ _legendre_values(points)[1 : len(sizes) + 1])
        tails = abs(worst @ _to_legendre(points))[:, ::-1].cumsum(axis=1)[:, ::-1]
        # For a function that is not a polynomial, its own series must have died away too.
        tails += sizes[_SMOOTH_DEGREE - 2 :].sum(axis=0)[:, None]
        errors = tails[:, : 2 * _MOST_NODES + 1 : 2] * np.exp(sizes.sum(axis=0))[:, None]
        needed = np.sum(~(errors < _TOLERANCE), axis=1)
        # The derivatives have a polynomial factor, which needs nodes even if the exponent is flat.
        # An integrand that all rows share is so cheap that it gets the most.
        fewest = _MOST_NODES if self.is_shared and self.degree else max(2 * self.degree, 1)
        nodes = np.minimum(np.maximum(needed, fewest), _MOST_NODES)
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
            lowest = highest = level[self._order]
            last = self._last_panel[self._order][None]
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
        return np.searchsorted(self.edges[1:-1], self.time).astype(np.int16)

    @cached_property
    def _order(self) -> Codes:
        """The positions of the sorted rows."""
        return np.argsort(self._last_panel, kind="stable")

    @cached_property
    def _ranks(self) -> Codes:
        """Each row's place among the sorted ones."""
        ranks = np.empty_like(self._order)
        ranks[self._order] = np.arange(len(ranks))
        return ranks

    @cached_property
    def _firsts(self) -> list[int]:
        """For each panel, the first of the sorted rows that reach it; and then their number."""
        return np.searchsorted(self._last_panel[self._order], np.arange(len(self) + 1)).tolist()

    @cached_property
    def _sorted_z(self) -> Array:
        return self.z if self.is_shared else self.z.take(self._order, axis=1)

    @cached_property
    def _modifier_pairs(self) -> Array:
        return np.concatenate([own * self._sorted_z[i:] for i, own in enumerate(self._sorted_z)])

    @cached_property
    def _endings(self) -> list[tuple[int, slice, Array, Array | None]]:
        """Each panel in which rows end, those sorted rows, and the powers of their shares of it.

        If the rows have one integrand, the shares are those of `_interpolation`. The last item then
        has its polynomials at the rows' own shares.
        """
        time, endings = self.time.take(self._order), []
        for p in np.flatnonzero(np.diff(self._firsts)).tolist():
            rows = slice(self._firsts[p], self._firsts[p + 1])
            share, polynomials = (time[rows] - self.edges[p]) / (self.widths[p] or 1), None
            if self.is_shared:
                polynomials = _chebyshev_times_share(share, 2 * _MOST_NODES if self.degree else 2)
                share = _interpolation(len(polynomials))[0]
            shares = np.ones((2 * self.degree + 2, len(share)))
            for power in range(1, len(shares)):
                np.multiply(shares[power - 1], share, out=shares[power])
            endings.append((p, rows, shares, polynomials))
        return endings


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
def _interpolation(count: int) -> tuple[Array, Array]:
    """Some shares, and the matrix from values there to a series in `_chebyshev_times_share`."""
    share = (chebyshev.chebpts1(count) + 1) / 2
    return share, np.linalg.inv(_chebyshev_times_share(share, count))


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
