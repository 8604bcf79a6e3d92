"""The part of a parametric model's results that is about its random effect."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg

from sm_excess.core.comparison import HypothesisTest, chi2_pvalue
from sm_excess.core.records import Fit
from sm_excess.core.regression_results import RegressionResults
from sm_excess.core.results import estimate_table
from sm_excess.core.summary import Report
from sm_excess.estimation.frailty_distributions import Frailty
from sm_excess.graphics import plots
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array
from sm_excess.prediction.curves import Effects
from sm_excess.prediction.effects import ClusterEffects, MarginalEffects
from sm_excess.prediction.estimates import Prediction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from sm_excess.core.model import BaseModel

#: The effect of a smaller cluster says too much about one patient to outlive `remove_data`.
SMALLEST_KEPT_CLUSTER = 5


class NoRandomEffectError(AttributeError, ValueError):
    """An attribute of random effects was asked of a model without one."""


class RandomEffectResults(RegressionResults):
    """Attributes and methods that need ``groups=``."""

    @property
    def frailty_var(self) -> float:
        """The variance of the normal intercept, or of the gamma factor."""
        return float(np.exp(self.params[-len(self._frailty.names)]))

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """`frailty_var`, and with a slope `slope_var` and `frailty_corr`, with intervals.

        The intervals are Wald's on the log scale (Fisher's z for the correlation). A parameter
        at its boundary has no standard error and no interval.
        """
        names, rows = self._frailty.names, {}
        limits = self.conf_int(alpha)
        for position, name in enumerate(names, len(self.params) - len(names)):
            scale, label = name.split("_", 1)
            with np.errstate(over="ignore"):
                value, lower, upper = (np.exp if scale == "log" else np.tanh)(
                    [self.params[position], *limits[position]]
                )
            rows[label] = [
                value,
                self.bse[position] * (value if scale == "log" else 1 - value**2),
                lower,
                upper,
            ]
            if name in self._fit.extras["at_boundary"]:
                rows[label] = [value, np.nan, 0.0 if scale == "log" else np.nan, np.nan]
        return pd.DataFrame.from_dict(
            rows, "index", columns=["estimate", "se", "ci_lower", "ci_upper"]
        )

    def test_frailty(self) -> HypothesisTest:
        """The likelihood-ratio test against no random effect, allowing for the boundary.

        The p-value is that of an even mixture of chi-squares with `df` and ``df - 1`` degrees of
        freedom: exact in large samples for an intercept, and conservative with a slope.
        """
        df = len(self._frailty.names)
        if self.model._spec.settings["is_weighted"]:
            raise ValueError(
                "With sampling weights there is no true likelihood, so no likelihood-ratio test."
            )
        statistic = max(2 * (self.llf - self._fit.extras["llf_without_effect"]), 0.0)
        return HypothesisTest(statistic, chi2_pvalue(statistic, df, at_boundary=True), df)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each cluster's posterior mean effect on the log scale: `estimate`, `se` and 95% limits.

        `se` covers the uncertainty of the parameters too. A random slope has the same columns,
        prefixed ``slope_``.
        """
        frames = [
            self._cluster_estimates(i).summary_frame() for i in range(self._frailty.dimensions)
        ]
        frames = [frame.rename(columns={"predicted": "estimate"}) for frame in frames]
        return pd.concat([frames[0], *(frame.add_prefix("slope_") for frame in frames[1:])], axis=1)

    def plot_random_effects(
        self, ax: Axes | None = None, alpha: float = 0.05, slope: bool = False
    ) -> Axes:
        """Draw a caterpillar plot of the clusters' intercepts, or slopes, and return the axes."""
        if slope and self._frailty.dimensions < 2:
            raise ValueError("This model has no random slope.")
        frame = (
            self._cluster_estimates(int(slope))
            .summary_frame(alpha)
            .sort_values("predicted", ascending=False)
        )
        what = f"slope of {self.model._spec.settings['slope']}" if slope else "effect"
        label = f"Random {what} ({100 * (1 - alpha):g}% interval)"
        values = frame[["predicted", "ci_lower", "ci_upper"]].to_numpy().T
        return plots.forest(
            ax, [str(name) for name in frame.index], values, label, 0, str(frame.index.name)
        )

    @property
    def _frailty(self) -> Frailty:
        if self.model._layers.frailty is None:
            raise NoRandomEffectError("This model has no random effect: fit it with groups=.")
        return self.model._layers.frailty

    def _variance_count(self) -> int:
        return self._frailty.dimensions if self.model._layers.frailty else 0

    def _cluster_estimates(self, dimension: int) -> Prediction:
        posterior = self._fit.extras["posterior"]
        moved = posterior.sensitivity[:, dimension] @ self._fit.cov_root
        errors = np.sqrt(posterior.covariance[:, dimension, dimension] + (moved**2).sum(1))
        index = pd.Index(
            self._fit.extras["group_labels"], name=self.model._spec.columns["groups"] or "group"
        )
        return Prediction(posterior.mean[None, :, dimension], errors[None], rows=index)

    def _effects(self, marginal: bool, group: Any) -> tuple[Effects | None, Array, Array]:
        """What to integrate a prediction over, with its parameters and their covariance root."""
        params, root = self.params, self._fit.cov_root
        if not marginal and group is None:
            return None, params, root
        if marginal and group is not None:
            raise ValueError("Give marginal=True or group=, not both.")
        is_offset = self._frailty.is_offset_in(self.model._family)
        if marginal:
            return MarginalEffects(self._frailty, is_offset), params, root
        labels = self._fit.extras["group_labels"]
        if np.ndim(group) or group not in labels:
            raise ValueError(
                f"group must be one of the clusters ({listing(labels)}), not {group!r}."
            )
        effects = ClusterEffects(
            self._fit.extras["posterior"].take([labels.index(group)]), params, is_offset
        )
        return effects, effects.params, linalg.block_diag(root, np.eye(self._frailty.dimensions))

    def _without_data(self) -> tuple[BaseModel, Fit]:
        model, fit = super()._without_data()
        if "posterior" not in fit.extras:
            return model, fit
        kept = np.flatnonzero(fit.extras["group_sizes"] >= SMALLEST_KEPT_CLUSTER)
        clusters = {
            "posterior": fit.extras["posterior"].take(kept),
            "group_labels": [fit.extras["group_labels"][i] for i in kept],
            "group_sizes": fit.extras["group_sizes"][kept],
        }
        return model, replace(fit, extras=fit.extras | clusters)

    def _report(self, alpha: float) -> Report:
        report, settings = super()._report(alpha), self.model._spec.settings
        if settings["frailty"] is None:
            return report
        report.right["Clusters"] = f"{settings['n_groups']}"
        table = estimate_table(self.variance_components(alpha), alpha)
        report.tables.append((f"Random effect ({settings['frailty']})", table))
        if not settings["is_weighted"]:
            test = self.test_frailty()
            report.notes.append(
                f"Likelihood-ratio test of no random effect: {test.statistic:.2f}, "
                f"p = {test.pvalue:.3g} (allowing for the boundary)."
            )
        return report
