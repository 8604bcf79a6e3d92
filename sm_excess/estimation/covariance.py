"""Covariances of estimates, as roots, from plain arrays."""

from __future__ import annotations

import numpy as np

from sm_excess.numerics.arrays import Array, inner, sum_by


def independent_units(contributions: Array, repeats: Array | None, clusters: Array | None) -> Array:
    """From rows' scores or influences, columns whose outer products sum to their variance.

    A row that stands for `repeats` people holds the sum of their equal contributions.
    """
    if clusters is not None:
        return sum_by(clusters, contributions, int(clusters.max()) + 1)
    return contributions if repeats is None else contributions / np.sqrt(repeats)


def cluster_correction(clusters: int, nobs: float, parameters: float) -> float:
    """statsmodels' small-sample factor on a clustered covariance."""
    return clusters / (clusters - 1) * (nobs - 1) / max(nobs - parameters, 1)


def symmetric_root(matrix: Array) -> Array:
    """A root of a positive semi-definite matrix; NaN if it is not finite."""
    if not np.isfinite(matrix).all():
        return np.full_like(matrix, np.nan)
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))


def sandwich_root(inverse_root: Array, units: Array) -> Array:
    """A root of ``bread @ units @ units.T @ bread``, with ``bread = root @ root.T``."""
    with np.errstate(all="ignore"):
        return inverse_root @ symmetric_root(inverse_root.T @ inner(units, units) @ inverse_root)
