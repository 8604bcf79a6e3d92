"""Products with a long, thin design.

They go in blocks too small for BLAS to share between threads, which here gain nothing and, on a
busy machine, spend far longer waiting for each other than working.
"""

from __future__ import annotations

import numpy as np

from sm_excess.numerics.arrays import Array
from sm_excess.numerics.blocks import row_blocks

_BLOCK_ROWS = 2048


def gram(left: Array, right: Array, weights: Array | None = None) -> Array:
    """``left @ diag(weights) @ right.T``."""
    product = np.zeros((len(left), len(right)))
    for block in row_blocks(left.shape[1], _BLOCK_ROWS):
        weighted = left[:, block] if weights is None else left[:, block] * weights[block]
        product += weighted @ right[:, block].T
    return product


def transform(matrix: Array, design: Array) -> Array:
    """``matrix @ design``, written over `design`."""
    for block in row_blocks(design.shape[1], _BLOCK_ROWS):
        design[:, block] = matrix @ design[:, block]
    return design


def over_columns(coefficients: Array, design: Array) -> Array:
    """``coefficients @ design``."""
    return np.einsum("j,jn->n", coefficients, design)


def over_rows(design: Array, values: Array) -> Array:
    """``design @ values``."""
    return np.einsum("...n,n->...", design, values)
