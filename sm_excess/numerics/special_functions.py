"""Special functions with their derivatives: exprel, and the incomplete beta and gamma.

**Beta.** The value is SciPy's. Its derivatives in the shapes are moments of ``log s`` and
``log(1 - s)`` under the truncated beta density: in closed form for the complete function, and
otherwise by a tanh-sinh rule, which the singularities at both ends do not disturb.

**Gamma.** If `G` is gamma of shape ``Q^-2``, then ``W = log(Q^2 G) / Q`` has the density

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
from functools import cache, cached_property
from math import factorial

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from sm_excess.numerics.arrays import Array, quietly, row_blocks
from sm_excess.numerics.jet import Input, Jet, Operand, chain, value_of, where
from sm_excess.numerics.quadrature import legendre_rule

# Within this distance of 0 the closed form cancels, and this many terms of the series are exact.
_SERIES_RADIUS = 0.5
_SERIES_TERMS = 13

_BETA_BLOCK = 32_768

_NODES = 48
# The integral ends where the integrand has fallen by the factor exp(-_DEPTH).
_DEPTH = 42.0
# Points of one shape share their nodes, if there are so many and their `b` is no greater.
_FEWEST_SHARING = 32
_STEEPEST_SHARING = 16.0
_GAMMA_BLOCK = 1024
_LOG_UNDERFLOW = -745.0

# Stirling's series in Q, from the Bernoulli numbers, and the largest |Q| at which it is exact.
_STIRLING = np.zeros(27)
_STIRLING[2::4] = [special.bernoulli(k)[k] / (k * (k - 1)) for k in range(2, 16, 2)]
_STIRLING_DERIVATIVES = [Polynomial(_STIRLING).deriv(order) for order in range(3)]
_STIRLING_RADIUS = 0.3

# The keys of the derivatives in `w` and `Q` themselves.
_W, _Q = (Input(slice(i, i + 1), np.ones((1, 1))) for i in range(2))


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


def incomplete_beta(x: Operand, a: Operand, b: Operand) -> Jet:
    """The integral of ``s^(a-1) (1-s)^(b-1)`` from 0 to ``min(x, 1)``, for ``a > 0``, ``b > 1``."""
    operands = x, a, b
    x, a, b = np.broadcast_arrays(*(np.asarray(value_of(v), dtype=float) for v in operands))
    inside = x < 1
    value = np.exp(special.betaln(a, b))
    xi, ai, bi = x[inside], a[inside], b[inside]
    value[inside] *= special.betainc(ai, bi, xi)
    if not any(isinstance(v, Jet) and v.first for v in operands):
        return Jet(value)

    moments = np.empty((5, *x.shape))
    moments[:, ~inside] = _complete_moments(a[~inside], b[~inside])
    moments[:, inside] = _truncated_moments(xi, ai, bi)
    d_a, d_b, d_aa, d_ab, d_bb = moments * value
    within = np.where(inside, x, 0.5)
    log_x, log_rest = np.log(within), np.log1p(-within)
    d_x = inside * np.exp((a - 1) * log_x + (b - 1) * log_rest)
    seconds = {
        (0, 0): d_x * ((a - 1) / within - (b - 1) / (1 - within)),
        (0, 1): d_x * log_x,
        (0, 2): d_x * log_rest,
        (1, 1): d_aa,
        (1, 2): d_ab,
        (2, 2): d_bb,
    }
    return chain(value, operands, (d_x, d_a, d_b), seconds)


def _complete_moments(a: Array, b: Array) -> Array:
    """The means of L, R, LL, LR and RR under the beta density.

    ``L = log s`` is called `left` below, and ``R = log(1 - s)`` is called `right`.
    """
    arguments = np.array([a, b, a + b])
    digamma_a, digamma_b, digamma_sum = special.digamma(arguments)
    trigamma_a, trigamma_b, trigamma_sum = _trigamma(arguments)
    left, right = digamma_a - digamma_sum, digamma_b - digamma_sum
    return np.array(
        [
            left,
            right,
            left**2 + trigamma_a - trigamma_sum,
            left * right - trigamma_sum,
            right**2 + trigamma_b - trigamma_sum,
        ]
    )


def _trigamma(x: Array) -> Array:
    """Eight steps of the recurrence, then the asymptotic series. SciPy's is ten times slower."""
    recurrence = sum(1 / (x + step) ** 2 for step in range(8))
    r = 1 / (x + 8)
    r2 = r * r
    series = 1 / 6 - r2 * (1 / 30 - r2 * (1 / 42 - r2 * (1 / 30 - r2 * 5 / 66)))
    return recurrence + r + r2 / 2 + r * r2 * series


def _truncated_moments(x: Array, a: Array, b: Array) -> Array:
    """The means of `_complete_moments` given ``s < x``, by quadrature in ``u = s / x``."""
    moments = np.empty((5, len(x)))
    if not len(x):
        return moments
    # Leave out what lies far above the peak, so that the nodes are where the mass is.
    x = np.minimum(x, (a + 8 * np.sqrt(a) + 30) / (b - 1))
    # A sharper peak needs closer nodes. `fmax` turns the NaN of invalid shapes into the fewest.
    sharpness = np.sqrt(a.max() + 2) * (1 + np.log1p((b * x / (a + 1)).max()))
    per_unit = np.fmin(np.fmax(np.ceil(1.7 * sharpness), 7), 100)
    # Small `a` puts mass at very small `s`.
    least = np.fmin(np.fmax(a.min(), 1e-4), 1)
    depth = np.ceil(4 * np.arcsinh(24 / np.pi / least)) / 4
    log_u, u, log_weights = _tanh_sinh(int(per_unit), float(depth))
    powers = np.array([np.ones_like(log_u), log_u, log_u**2])
    logs = np.column_stack([log_u, log_weights])
    for block in row_blocks(len(x), _BETA_BLOCK // len(u)):
        rest = np.log1p(u[:, None] * -x[block])
        density = rest * (b[block] - 1)
        density += logs @ np.array([a[block], np.ones_like(a[block])])
        density -= density.max(0)
        np.exp(density, out=density)
        mass, left, left_left = powers @ density
        density *= rest
        right, left_right = powers[:2] @ density
        right_right = np.einsum("kn,kn->n", density, rest)
        left, right, left_left, left_right, right_right = (
            np.array([left, right, left_left, left_right, right_right]) / mass
        )
        log_x = np.log(x[block])
        moments[:, block] = (
            log_x + left,
            right,
            log_x * (log_x + 2 * left) + left_left,
            log_x * right + left_right,
            right_right,
        )
    return moments


@cache
def _tanh_sinh(per_unit: int, depth: float) -> tuple[Array, Array, Array]:
    """The tanh-sinh rule for ``du / u`` on (0, 1): ``log u``, `u`, and log weights plus a constant.

    It has `per_unit` nodes in each unit of its variable, which starts at ``-depth``.
    """
    steps = np.arange(-np.ceil(depth * per_unit), np.ceil(2.7 * per_unit) + 1) / per_unit
    logit = np.pi * np.sinh(steps)
    return (
        special.log_expit(logit),
        special.expit(logit),
        special.log_expit(-logit) + np.log(np.cosh(steps)),
    )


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
    blocks = row_blocks(len(b), _GAMMA_BLOCK)
    return np.hstack([weighted @ np.exp(-slope * b[block]) for block in blocks])


def _with_own_nodes(b: Array, q: Array, value_only: bool) -> Array:
    """The integrals of `_integrands`, with a quadrature rule for each point."""

    def integrate(b: Array, q: Array) -> Array:
        nodes, weights = _rule(b, b, q)
        slope, intercept, integrands = _integrands(nodes, q, value_only)
        return np.einsum("ikn,kn->in", integrands, weights * np.exp(-b * slope - intercept))

    blocks = row_blocks(len(b), _GAMMA_BLOCK // 4)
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
