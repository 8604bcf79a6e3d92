"""Wald's inference. It works on a root of the covariance, since squaring loses digits."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from sm_excess.data.patsy_bridge import linear_constraint
from sm_excess.estimation.fit import Fit
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.messages import listing, warn
from sm_excess.numerics.arrays import Array, quietly
from sm_excess.numerics.quadratic_forms import chi2_pvalue, row_rank, wald_statistic

# The delta method's step, in standard errors: small against curvature, large against rounding.
_DIFFERENCE_STEP = 1e-3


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

    def errors_of(self, function: Callable[[Array], Array]) -> Array:
        """The standard errors of a function of the parameters, by central differences."""
        steps = _DIFFERENCE_STEP * self.root.T
        changes = [function(self.params + step) - function(self.params - step) for step in steps]
        errors = np.linalg.norm(changes, axis=0) / (2 * _DIFFERENCE_STEP)
        # A value that depends on a parameter with no standard error has none either.
        for moved in np.eye(len(self.params))[self.undefined]:
            errors[function(self.params + moved) != function(self.params)] = np.nan
        return errors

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

    def test_each(
        self, names: list[str], hypotheses: Iterable[tuple[str, object]]
    ) -> WaldTestResults:
        """statsmodels' table of tests, for labelled hypotheses about the parameters `names`."""
        rows = {}
        for label, hypothesis in hypotheses:
            statistic, df = self.test(*linear_constraint(names, hypothesis))
            rows[label] = statistic, chi2_pvalue(statistic, df), df
        columns = ["statistic", "pvalue", "df_constraint"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return WaldTestResults(None, "chi2", None, table=table)


def term_positions(
    terms: Mapping[str, list[int]], skip_single: bool, combined: Sequence[str]
) -> dict[str, list[int]]:
    """The parameters of each term to test, and of all the terms that contain each `combined`."""
    positions = {name: at for name, at in terms.items() if len(at) >= (2 if skip_single else 1)}
    for text in combined:
        positions[text] = [i for name, at in terms.items() if text in name for i in at]
        if not positions[text]:
            raise ValueError(f"No term contains {text!r}. They are {listing(terms, 30)}.")
    return positions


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
