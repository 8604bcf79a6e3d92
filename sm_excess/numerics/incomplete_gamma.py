"""The incomplete gamma function as a survival curve, with derivatives in argument and shape.

If `G` has a gamma distribution of shape ``Q^-2``, then ``W = log(Q^2 G) / Q`` has the density

    f(w) = exp(-w^2 e2(Q w) - stirling(Q)) / sqrt(2 pi)

where `e1` and `e2` are `exprel` of orders 1 and 2, and `stirling` is the error of Stirling's
formula for ``log Gamma(Q^-2)``. This is Prentice's form. It is smooth through ``Q = 0``, where
`W` is standard normal, and `-W` has the shape `-Q`, so a lower tail is another shape's upper tail.

Beyond a point ``w >= 0``, at which ``log f`` falls at the rate ``b = w e1(Q w)``, the tail is
``f(w)`` times the Mills ratio

    M(b, Q) = integral over s > 0 of exp(-b A(s) - B(s)),   A = s e1(Q s),   B = s^2 e2(Q s)

One quadrature rule gives `M` for every shape and however far out, and its derivatives as moments.
SciPy's functions have no derivative in the shape, underflow, and lose digits as `Q` nears 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from sm_excess.numerics.arrays import Array, quietly, row_blocks
from sm_excess.numerics.exprel import exprel, exprel_derivatives
from sm_excess.numerics.jet import Input, Jet, chain, where
from sm_excess.numerics.quadrature import legendre_rule

_NODES = 48
# The integral ends where the integrand has fallen by the factor exp(-_DEPTH).
_DEPTH = 42.0
# Points of one shape share their nodes, if there are so many and their `b` is no greater.
_FEWEST_SHARING = 32
_STEEPEST_SHARING = 16.0
_BLOCK_POINTS = 1024
_LOG_UNDERFLOW = -745.0

# Stirling's series in Q, from the Bernoulli numbers, and the largest |Q| at which it is exact.
_STIRLING = np.zeros(27)
_STIRLING[2::4] = [special.bernoulli(k)[k] / (k * (k - 1)) for k in range(2, 16, 2)]
_STIRLING_DERIVATIVES = [Polynomial(_STIRLING).deriv(order) for order in range(3)]
_STIRLING_RADIUS = 0.3

# The keys of the derivatives in `w` and `Q` themselves.
_W, _Q = (Input(slice(i, i + 1), np.ones((1, 1))) for i in range(2))


class LogGamma:
    """The cumulative hazard and the hazard of `W`, with shape `q`, at the points `w`."""

    @quietly
    def __init__(self, w: Jet, q: Jet) -> None:
        # Work with derivatives in these two alone, and apply the chain rule once at the end.
        self._operands = w, q
        is_common = q.value.size > 0 and (q.value == q.value.flat[0]).all()
        points = np.broadcast_to(w.value, np.broadcast_shapes(w.value.shape, q.value.shape))
        w, q = _variable(points, w, _W), _variable(q.value.flat[0] if is_common else q.value, q, _Q)

        u = q * w
        remainder = w * exprel(u, 2)
        self._log_density = -(w * remainder) - (_stirling(q) + np.log(2 * np.pi) / 2)
        self._is_upper = w.value >= 0
        side = np.where(self._is_upper, 1.0, -1.0)
        self._log_mills = _log_mills_ratio((w + u * remainder) * side, q * side)
        self._log_tail = self._log_density + self._log_mills

    @property
    @quietly
    def cumhaz(self) -> Jet:
        """Minus the log of ``P(W > w)``."""
        return self._chained(where(self._is_upper, -self._log_tail, self._lower_cumhaz))

    @property
    @quietly
    def hazard(self) -> Jet:
        """The derivative of `cumhaz` in `w`."""
        lower = self._log_density + self._lower_cumhaz
        return self._chained(_exp(where(self._is_upper, -self._log_mills, lower)))

    @cached_property
    def _lower_cumhaz(self) -> Jet:
        return -np.log1p(-_exp(self._log_tail))

    def _chained(self, local: Jet) -> Jet:
        """A jet with derivatives in `w` and `q`, as one in the inputs that those depend on."""
        position = {_W: 0, _Q: 1}
        seconds = {
            (min(position[a], position[b]), max(position[a], position[b])): second
            for (a, b), second in (local.second or {}).items()
        }
        return chain(local.value, self._operands, [local.first.get(k) for k in position], seconds)


def _variable(value: Array, like: Jet, key: Input) -> Jet:
    """An independent variable, with as many orders of derivatives as `like` has."""
    if not like.first:
        return Jet(value)
    return Jet(value, {key: 1.0}, None if like.second is None else {})


def _exp(x: Jet) -> Jet:
    """``exp(x)``, with derivatives of 0 where it underflows, even if those of `x` are infinite."""
    vanishes = x.value < _LOG_UNDERFLOW
    return where(vanishes, 0.0, np.exp(x)) if vanishes.any() else np.exp(x)


def _stirling(q: Jet) -> Jet:
    """``log Gamma(a) - (a - 1/2) log a + a - log(2 pi) / 2`` at ``a = q^-2``."""
    value, slope, second = (polynomial(q.value) for polynomial in _STIRLING_DERIVATIVES)
    series = chain(value, (q,), (slope,), {(0, 0): second})
    a = 1 / (q * q)
    direct = special.gammaln(a) - (a - 0.5) * np.log(a) + a - np.log(2 * np.pi) / 2
    return where(abs(q.value) < _STIRLING_RADIUS, series, direct)


def _log_mills_ratio(b: Jet, q: Jet) -> Jet:
    """``log M(b, q)``. Its derivatives are cumulants of those of the exponent ``b A + B``."""
    value_only = not (b.first or q.first)
    rate, shape = np.minimum(b.value.ravel(), 1e300), q.value.ravel()
    integrals = np.empty((1 if value_only else 12, len(rate)))
    for chosen, is_shared in _groups(rate, shape):
        integrate = _with_shared_nodes if is_shared else _with_own_nodes
        integrals[:, chosen] = integrate(rate[chosen], shape[chosen], value_only)
    integrals = integrals.reshape(len(integrals), *b.value.shape)
    if value_only:
        return Jet(np.log(integrals[0]))

    # The means of `_integrands`, with 1 and 2 for derivatives in the shape.
    a, a1, b1, a2, b2, a_a, a_a1, a_b1, a1_a1, a1_b1, b1_b1 = integrals[1:] / integrals[0]
    rate = rate.reshape(b.value.shape)
    score = rate * a1 + b1
    squared_score = rate * (rate * a1_a1 + 2 * a1_b1) + b1_b1
    seconds = {
        (0, 0): a_a - a * a,
        (0, 1): rate * a_a1 + a_b1 - a * score - a1,
        (1, 1): squared_score - score * score - (rate * a2 + b2),
    }
    return chain(np.log(integrals[0]), (b, q), (-a, -score), seconds)


def _groups(b: Array, q: Array) -> Iterator[tuple[Array, bool]]:
    """The positions of each set of points, and whether the set shares its nodes."""
    is_gentle = b <= _STEEPEST_SHARING
    is_left = np.ones(len(b), dtype=bool)
    shapes, counts = np.unique(q[is_gentle], return_counts=True)
    for shape in shapes[counts >= _FEWEST_SHARING]:
        chosen = np.flatnonzero(is_gentle & (q == shape))
        is_left[chosen] = False
        yield chosen, True
    if is_left.any():
        yield np.flatnonzero(is_left), False


def _with_shared_nodes(b: Array, q: Array, value_only: bool) -> Array:
    """The integrals of `_integrands`, as (integrands, points), for points that have one shape."""
    nodes, weights = _rule(np.zeros(1), np.array([_STEEPEST_SHARING]), q[:1])
    slope, intercept, integrands = _integrands(nodes, q[:1], value_only)
    weighted = (integrands * weights * np.exp(-intercept))[..., 0]
    blocks = row_blocks(len(b), _BLOCK_POINTS)
    return np.hstack([weighted @ np.exp(-slope * b[block]) for block in blocks])


def _with_own_nodes(b: Array, q: Array, value_only: bool) -> Array:
    """The integrals of `_integrands`, with a quadrature rule for each point."""

    def integrate(b: Array, q: Array) -> Array:
        nodes, weights = _rule(b, b, q)
        slope, intercept, integrands = _integrands(nodes, q, value_only)
        return np.einsum("ikn,kn->in", integrands, weights * np.exp(-b * slope - intercept))

    blocks = row_blocks(len(b), _BLOCK_POINTS // 4)
    return np.hstack([integrate(b[block], q[block]) for block in blocks])


def _rule(least_b: Array, greatest_b: Array, q: Array) -> tuple[Array, Array]:
    """Nodes and weights, each (nodes, points), that serve every `b` between the two."""
    # An upper bound on where the exponent reaches _DEPTH, which it does sooner if q > 0.
    end = np.minimum(_DEPTH / abs(least_b), _DEPTH * abs(q) + np.sqrt(2 * _DEPTH))
    end *= np.where(q * end > 1e-8, np.log1p(q * end) / (q * end), 1.0)
    # The nodes are even over the integrand's shortest scale, and geometric beyond it.
    scale = 6 / (1 + greatest_b + 4 * np.maximum(-q, 0))
    half = np.log1p(end / scale) / 2
    points, weights = (part[:, None] for part in legendre_rule(_NODES))
    nodes = scale * np.expm1(half * (points + 1))
    return nodes, half * weights * (nodes + scale)


def _integrands(s: Array, q: Array, value_only: bool) -> tuple[Array, Array, Array]:
    """`A`, `B`, and the stack of what is integrated against ``exp(-b A - B)``."""
    value, slope, second = exprel_derivatives(q * s, 2)
    square = s * s
    b = square * value
    a = s + q * b
    if value_only:
        return a, b, np.ones((1, *s.shape))
    b1, b2 = square * s * slope, square * square * second
    a1, a2 = b + q * b1, 2 * b1 + q * b2
    products = [a * a, a * a1, a * b1, a1 * a1, a1 * b1, b1 * b1]
    return a, b, np.array([np.ones_like(s), a, a1, b1, a2, b2, *products])
