"""Products with a long, thin design that never hold a second copy of it."""

from __future__ import annotations

import numpy as np

from sm_excess.numerics.arrays import Array, combine, inner
from sm_excess.numerics.blocks import row_blocks

_BLOCK_ROWS = 4096


def gram(design: Array, weights: Array) -> Array:
    """``design @ diag(weights) @ design.T``."""
    product = np.zeros((len(design), len(design)))
    for block in row_blocks(len(weights), _BLOCK_ROWS):
        product += inner(design[:, block] * weights[block], design[:, block])
    return product


def transform(matrix: Array, design: Array) -> Array:
    """``matrix @ design``, written over `design`."""
    for block in row_blocks(design.shape[1], _BLOCK_ROWS):
        design[:, block] = combine(matrix, design[:, block])
    return design


def over_rows(design: Array, values: Array) -> Array:
    """``design @ values``, without the threads that BLAS would wake for so little work."""
    return np.einsum("...n,n->...", design, values)
