"""Array types and small helpers.

Throughout the package the row axis comes last: a design is (columns, rows), a Jacobian
(parameters, rows). Inner loops are then long and contiguous, and per-row values broadcast.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
#: Positions of rows, or each row's number among some levels.
Codes: TypeAlias = NDArray[np.intp]
Function = TypeVar("Function", bound=Callable[..., Any])

# BLAS runs a product this small from the cache and on one thread. On thin matrices that is twice
# as fast as one large product, and leaves the cores to the row blocks.
_SMALL_PRODUCT = 260_000
# So many entries of a matrix to factorise, and so many rows of a design, fit the cache.
_SMALL_FACTORISATION = 8_000
_CACHED_ROWS = 4096
_FEW_BREAKS = 20
#: The usual number of rows in a block of work.
BLOCK_ROWS = 16_384

#: A seed or a generator; None for fresh randomness.
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None


def quietly(function: Function) -> Function:
    """Turn NumPy's floating-point warnings off in a function whose callers check for NaN."""

    @wraps(function)
    def quiet(*args: Any, **keywords: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*args, **keywords)

    return cast(Function, quiet)


def row_blocks(count: int, size: int = BLOCK_ROWS) -> list[slice]:
    """Split `count` rows into near-equal blocks of at most `size`."""
    pieces = max(1, -(-count // max(size, 1)))
    return [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]


def align(matrix: Array, ndim: int) -> Array:
    """Insert axes after the first, so that the rest broadcasts against `ndim` axes."""
    return matrix.reshape(matrix.shape[:1] + (1,) * (ndim + 1 - matrix.ndim) + matrix.shape[1:])


def combine(weights: Array, matrix: Array) -> Array:
    """`weights @ matrix` over the first axis of `matrix`, whatever axes follow it."""
    if matrix.ndim == 2 and weights.size * matrix.shape[1] <= _SMALL_PRODUCT:
        return weights @ matrix
    flat = matrix.reshape(len(matrix), math.prod(matrix.shape[1:]))
    width = _piece_width(weights.size, flat.shape[1])
    if not width:
        product = weights @ flat
    else:
        rows = np.atleast_2d(weights)
        product = np.empty((len(rows), flat.shape[1]))
        (pieces, rest), (into, into_rest) = _cut(flat, width), _cut(product, width)
        np.matmul(rows, pieces, out=into)
        np.matmul(rows, rest, out=into_rest)
    return product.reshape(weights.shape[:-1] + matrix.shape[1:])


def inner(a: Array, b: Array) -> Array:
    """`a @ b.T`, for two matrices with a long last axis."""
    if len(a) == len(b) == 1:
        return over_rows(a, b[0])[None]
    width = _piece_width(len(a) * len(b), a.shape[1])
    if not width:
        return a @ b.T
    (a_pieces, a_rest), (b_pieces, b_rest) = _cut(a, width), _cut(b, width)
    return (a_pieces @ b_pieces.swapaxes(1, 2)).sum(0) + a_rest @ b_rest.T


def gram(design: Array, weights: Array) -> Array:
    """``design @ diag(weights) @ design.T``, without a second copy of the design."""
    product, is_positive = np.zeros((len(design), len(design))), np.all(weights >= 0)
    if not is_positive and np.all(weights <= 0):
        return -gram(design, -weights)
    for block in row_blocks(len(weights), _CACHED_ROWS):
        # BLAS is a third quicker with a matrix times its own transpose.
        left = design[:, block] * (np.sqrt(weights[block]) if is_positive else weights[block])
        product += inner(left, left if is_positive else design[:, block])
    return product


def transform(matrix: Array, design: Array) -> Array:
    """``matrix @ design``, written over `design`."""
    for block in row_blocks(design.shape[1], _CACHED_ROWS):
        design[:, block] = combine(matrix, design[:, block])
    return design


def over_rows(design: Array, values: Array) -> Array:
    """``design @ values``, without the threads that BLAS would wake for so little work."""
    return np.einsum("...n,n->...", design, values)


def triangular_factor(design: Array) -> Array:
    """The square `R` of the QR decomposition of ``design.T``, from pieces that fit the cache."""
    size = len(design)
    width = max(_SMALL_FACTORISATION // size, 8 * size)
    while design.shape[1] > width:
        pieces, rest = _cut(design, width)
        batches = np.array_split(pieces.swapaxes(1, 2), 1 + len(pieces) // 64)
        factors = np.concatenate([np.linalg.qr(batch, mode="r") for batch in batches])
        design = np.concatenate([factors.reshape(-1, size).T, rest], axis=1)
    factor = np.linalg.qr(design.T, mode="r")
    return np.concatenate([factor, np.zeros((size - len(factor), size))])


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor and its inverse; NaN if the matrix is not positive definite.

    This and `null_space` keep to NumPy. SciPy has a second BLAS, and in a search that uses both,
    the idle threads of each hold up the other.
    """
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan), np.full_like(matrix, np.nan)
    return factor, _lower_inverse(factor)


def _lower_inverse(factor: Array) -> Array:
    half, inverse = len(factor) // 2, np.zeros_like(factor)
    if half < 16:
        return np.linalg.inv(factor.T).T
    inverse[:half, :half] = first = _lower_inverse(factor[:half, :half])
    inverse[half:, half:] = second = _lower_inverse(factor[half:, half:])
    inverse[half:, :half] = -second @ factor[half:, :half] @ first
    return inverse


def null_space(rows: Array) -> Array:
    """Orthonormal columns that are orthogonal to some independent rows, and span the rest."""
    return np.linalg.svd(rows)[2][len(rows) :].T


def _piece_width(work_per_row: int, count: int) -> int:
    """How many rows to give BLAS at once, or 0 for all."""
    width = _SMALL_PRODUCT // max(work_per_row, 1)
    return width if 64 <= width < count else 0


def _cut(matrix: Array, width: int) -> tuple[Array, Array]:
    """Views of a matrix as (pieces, columns, width), and of what is left over."""
    pieces = matrix.shape[1] // width
    whole = matrix[:, : pieces * width].reshape(len(matrix), pieces, width)
    return whole.swapaxes(0, 1), matrix[:, pieces * width :]


def stack_columns(parts: Sequence[Array]) -> Array:
    """Join designs whose row axes broadcast against each other. A single one is not copied."""
    if len(parts) == 1:
        return parts[0]
    shape = np.broadcast_shapes(*(part.shape[1:] for part in parts))
    joined = np.empty((sum(len(part) for part in parts), *shape))
    start = 0
    for part in parts:
        joined[start : start + len(part)] = align(part, len(shape))
        start += len(part)
    return joined


def interact(slow: Array, fast: Array) -> Array:
    """Every product of a column of `slow` with a column of `fast`, whose index varies fastest."""
    ndim = max(slow.ndim, fast.ndim) - 1
    product = align(slow, ndim)[:, None] * align(fast, ndim)
    return product.reshape(len(slow) * len(fast), *product.shape[2:])


def quotient(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, and 0 where the denominator is not positive."""
    shape = np.broadcast_shapes(np.shape(numerator), denominator.shape)
    return np.divide(numerator, denominator, out=np.zeros(shape), where=denominator > 0)


def sum_by(codes: Array, values: Array, size: int) -> Array:
    """Sum the last axis of `values` within each of `size` groups."""
    count = len(codes)
    member = sparse.csr_matrix((np.ones(count), codes, np.arange(count + 1)), (count, size))
    return (values.reshape(-1, count) @ member).reshape(*values.shape[:-1], size)


def count_below(breaks: Array, values: Array) -> Codes:
    """How many of the sorted `breaks` are below each value: the piece that it lies in."""
    # With few breaks and many values, comparing them all is quicker than searching.
    if len(breaks) > _FEW_BREAKS or values.size < _CACHED_ROWS // 4:
        return np.searchsorted(breaks, values)
    return np.less.outer(breaks, values).sum(axis=0, dtype=np.uint8).astype(np.intp)


def repeated_quantiles(values: Array, counts: Array | None, levels: Array) -> Array:
    """NumPy's default quantiles of `values`, each repeated `counts` times."""
    if counts is None:
        # Sorting is quicker than NumPy's selection of several ranks.
        return np.interp(levels * (len(values) - 1), np.arange(len(values)), np.sort(values))
    order = np.argsort(values)
    # Weights below one cannot be repeats; scaled up, they keep their proportions.
    ends = np.cumsum(counts[order] / min(counts.min(), 1))
    rank = levels * (ends[-1] - 1)
    below = np.floor(rank)
    at = np.minimum(np.searchsorted(ends, [below, below + 1], side="right"), len(values) - 1)
    low, high = values[order[at]]
    return low + (rank - below) * (high - low)


def as_generator(rng: Seed) -> np.random.Generator:
    if isinstance(rng, np.random.RandomState):
        return np.random.default_rng(rng.randint(2**31, size=4))
    return np.random.default_rng(rng)


def compacted(codes: Codes) -> Codes:
    """The codes numbered from 0 without gaps, in the same order."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
