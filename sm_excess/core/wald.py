"""Wald's inference. It works on a root of the covariance, since squaring loses digits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from sm_excess.estimation.fit import Fit
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.messages import warn
from sm_excess.numerics.arrays import Array, quietly
from sm_excess.numerics.quadratic_forms import row_rank, wald_statistic


@dataclass(frozen=True)
class Wald:
    """The normal approximation to the estimates, whose covariance is ``root @ root.T``.

    `undefined` holds the positions of the parameters that have no standard error.
    """

    params: Array
    root: Array
    undefined: list[int]

    @classmethod
    def of(cls, fit: Fit) -> Wald:
        # An infinite coefficient has next to no information, and so a huge error. But its scores
        # vanish too, and a sandwich would give it a small one.
        is_sandwich = fit.covariance.kind in ("HC0", "HC1", "cluster")
        return cls(fit.params, fit.cov_root, fit.infinite if is_sandwich else [])

    def root_of(self, contrasts: Array) -> Array:
        """A root of the covariance of ``contrasts @ params``."""
        root = contrasts @ self.root
        root[contrasts[:, self.undefined].any(axis=1)] = np.nan
        return root

    @quietly
    def covariance(self, contrasts: Array | None = None, others: Array | None = None) -> Array:
        """The covariance of ``contrasts @ params`` with itself, or with ``others @ params``."""
        root = self.root_of(np.eye(len(self.params)) if contrasts is None else contrasts)
        return root @ (root if others is None else self.root_of(others)).T

    def test(self, contrasts: Array, values: Array) -> tuple[float, int]:
        """The chi-square for ``contrasts @ params == values``, and its degrees of freedom.

        It is NaN if the covariance cannot support so many constraints.
        """
        root, wanted = self.root_of(contrasts), row_rank(contrasts)
        if row_rank(np.column_stack([contrasts, values])) > wanted:
            raise ValueError("The constraints contradict each other.")
        if not np.isfinite(root).all():
            return np.nan, wanted
        rank = row_rank(root)
        if rank < wanted:
            warn(
                f"The covariance has rank {rank}, too low to test {wanted} constraints together, "
                "so that test is NaN. A sandwich needs more clusters than constraints.",
                UndefinedEstimateWarning,
            )
            return np.nan, rank
        return wald_statistic(contrasts @ self.params - values, root), rank


def contrast_results(
    statistic: float, df: int, df_resid: float | None, scalar: bool
) -> ContrastResults:
    """statsmodels' record of a chi-square test, or with `df_resid` of its F form."""
    if df_resid is not None:
        statistic /= max(df, 1)
    value = statistic if scalar else np.array([[statistic]])
    if df_resid is not None:
        return ContrastResults(F=value, df_denom=df_resid, df_num=df)
    return ContrastResults(
        chi2=value, df_denom=df, statistic=value, distribution="chi2", dist_args=(df,)
    )
