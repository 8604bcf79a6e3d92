"""Array types and small helpers.

Throughout the package the row axis comes last: a design is (columns, rows), a Jacobian
(parameters, rows). Inner loops are then long and contiguous, and per-row values broadcast.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]


def align(matrix: Array, ndim: int) -> Array:
    """Insert axes after the first, so that the rest broadcasts against `ndim` axes."""
    return matrix.reshape(matrix.shape[:1] + (1,) * (ndim + 1 - matrix.ndim) + matrix.shape[1:])


def combine(weights: Array, matrix: Array) -> Array:
    """`weights @ matrix` over the first axis of `matrix`, whatever axes follow it."""
    flat = weights @ matrix.reshape(len(matrix), int(np.prod(matrix.shape[1:])))
    return flat.reshape(weights.shape[:-1] + matrix.shape[1:])


def stack_columns(parts: Sequence[Array]) -> Array:
    """Join designs whose row axes broadcast against each other."""
    shape = np.broadcast_shapes(*(part.shape[1:] for part in parts))
    joined = np.empty((sum(len(part) for part in parts), *shape))
    start = 0
    for part in parts:
        joined[start : start + len(part)] = align(part, len(shape))
        start += len(part)
    return joined


def interact(slow: Array, fast: Array) -> Array:
    """Every product of a column of `slow` with a column of `fast`."""
    ndim = max(slow.ndim, fast.ndim) - 1
    product = align(slow, ndim)[:, None] * align(fast, ndim)
    return product.reshape(len(slow) * len(fast), *product.shape[2:])


def sum_by(codes: Array, values: Array, size: int) -> Array:
    """Sum the last axis of `values` within each of `size` groups."""
    count = len(codes)
    member = sparse.csr_matrix((np.ones(count), codes, np.arange(count + 1)), (count, size))
    return (values.reshape(-1, count) @ member).reshape(*values.shape[:-1], size)


def repeated_quantiles(values: Array, counts: Array | None, levels: Array) -> Array:
    """NumPy's default quantiles of `values`, each repeated `counts` times."""
    if counts is None:
        return np.quantile(values, levels)
    order = np.argsort(values)
    # Weights below one cannot be repeats; scaled up, they keep their proportions.
    ends = np.cumsum(counts[order] / min(counts.min(), 1))
    rank = levels * (ends[-1] - 1)
    below = np.floor(rank)
    at = np.minimum(np.searchsorted(ends, [below, below + 1], side="right"), len(values) - 1)
    low, high = values[order[at]]
    return low + (rank - below) * (high - low)
