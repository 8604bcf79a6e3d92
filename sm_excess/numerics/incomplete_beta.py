"""The incomplete beta function, with derivatives in its argument and both shapes.

The value is SciPy's. Its derivatives in the shapes are moments of ``log s`` and ``log(1 - s)``
under the truncated beta density: in closed form for the complete function, and otherwise by a
tanh-sinh rule, which the singularities at both ends do not disturb.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from sm_excess.numerics.arrays import Array, row_blocks
from sm_excess.numerics.jet import Jet, Operand, chain, value_of

_BLOCK_POINTS = 32_768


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
    for block in row_blocks(len(x), _BLOCK_POINTS // len(u)):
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
