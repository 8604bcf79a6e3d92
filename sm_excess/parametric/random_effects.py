"""A fit's random effects, from `groups=` and from ``ranef`` terms."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sm_excess.core.summary import Report, estimate_table
from sm_excess.data.design import Design
from sm_excess.data.specification import Sample
from sm_excess.data.transforms import RandomLevels
from sm_excess.estimation.fit import SMALLEST_KEPT_CLUSTER, Fit, FrailtyFit
from sm_excess.graphics.plots import Chart, draw_points
from sm_excess.hazards.predictors import Layout, Penalty
from sm_excess.numerics.arrays import Floats
from sm_excess.numerics.quadratic_forms import HypothesisTest, chi2_pvalue
from sm_excess.parametric.keywords import RandomEffect
from sm_excess.prediction.estimates import Prediction, labelled_estimates
from sm_excess.prediction.table import NATURAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class NoRandomEffectError(AttributeError, ValueError):
    """The model has no random effect. It is an AttributeError so that `hasattr` gives False."""


@dataclass(frozen=True)
class FittedEffect:
    """A random effect's settings and estimates. `where` are its parameters among the `fit`'s."""

    settings: RandomEffect
    clusters: FrailtyFit
    fit: Fit
    where: slice

    @property
    def variance(self) -> float:
        return float(np.exp(self.fit.params[self.where][0]))

    def components(self, alpha: float) -> pd.DataFrame:
        """The variances and correlation, from their log and Fisher's z scales."""
        params = self.fit.params[self.where]
        errors = np.linalg.norm(self.fit.cov_root[self.where], axis=1)
        scaled = np.array([params, *NATURAL.interval(params, errors, alpha)]).T
        lines = {}
        for parameter, values, error in zip(
            self.settings.frailty.parameters, scaled, errors, strict=True
        ):
            with np.errstate(over="ignore"):
                value, lower, upper = np.exp(values) if parameter.is_variance else np.tanh(values)
            if parameter.name in self.clusters.at_boundary:
                lower = 0.0 if parameter.is_variance else np.nan
                lines[parameter.label] = [value, np.nan, lower, np.nan]
            else:
                derivative = value if parameter.is_variance else 1 - value**2
                lines[parameter.label] = [value, error * derivative, lower, upper]
        columns = ["estimate", "se", "ci_lower", "ci_upper"]
        table = pd.DataFrame.from_dict(lines, orient="index", columns=columns)
        return table if self.settings.term is None else table.set_axis([self.settings.term])

    def test(self) -> HypothesisTest:
        if self.fit.covariance.is_sandwich:
            raise ValueError(
                "With sampling weights or a sandwich there is no true likelihood, so no "
                "likelihood-ratio test."
            )
        df = len(self.settings.frailty.parameters)
        statistic = max(2 * (self.fit.llf - self.clusters.llf_without_effect), 0.0)
        return HypothesisTest(statistic, chi2_pvalue(statistic, df, at_boundary=True), df)

    def table(self) -> pd.DataFrame:
        table = effects_table(self._estimates(0))
        if self.settings.slope is None:
            return table
        slopes = effects_table(self._estimates(1))
        return pd.concat([table, slopes.add_prefix("slope_")], axis=1)

    def plot(self, ax: Axes | None, alpha: float, slope: bool) -> Axes:
        if slope and self.settings.slope is None:
            raise ValueError("This model has no random slope.")
        what = f"slope of {self.settings.slope}" if slope else "effect"
        return caterpillar(ax, self._estimates(1 if slope else 0), what, alpha)

    def add_to(self, report: Report, alpha: float) -> None:
        report.right["Clusters"] = f"{self.settings.n_groups}"
        table = estimate_table(self.components(alpha), alpha)
        report.tables.append((f"Random effect ({self.settings.distribution})", table))
        if not self.fit.covariance.is_sandwich:
            test = self.test()
            report.notes.append(
                f"Likelihood-ratio test of no random effect: {test.statistic:.2f}, "
                f"p = {test.pvalue:.3g} (allowing for the boundary)."
            )

    def _estimates(self, dimension: int) -> Prediction:
        """The clusters' intercepts (0) or slopes (1). Errors allow for the parameters' too."""
        posterior = self.clusters.posterior
        from_params = ((posterior.sensitivity[:, dimension] @ self.fit.cov_root) ** 2).sum(1)
        errors = np.sqrt(posterior.covariance[:, dimension, dimension] + from_params)
        index = pd.Index(self.clusters.labels, name=self.settings.name)
        return labelled_estimates(posterior.mean[:, dimension], errors, index)


def effects_table(effects: Prediction) -> pd.DataFrame:
    """The predicted effects of some clusters, with their errors and 95% limits."""
    return effects.summary_frame().rename(columns={"predicted": "estimate"})


def caterpillar(ax: Axes | None, effects: Prediction, what: str, alpha: float) -> Axes:
    """Draw the predicted effects of some clusters in order, with their intervals."""
    frame = effects.summary_frame(alpha).sort_values("predicted", ascending=False)
    label = f"Random {what} ({100 * (1 - alpha):g}% interval)"
    values = frame[["predicted", "ci_lower", "ci_upper"]].to_numpy().T
    names = [str(name) for name in frame.index]
    return draw_points(ax, names, values, Chart(label, str(frame.index.name), null=0))


@dataclass(frozen=True)
class FittedRandomTerm:
    """One fitted ``ranef`` term. `log_variance_se` is NaN if it is fixed or at its boundary."""

    label: str
    columns: list[int]
    levels: list[object]
    variance: float
    log_variance_se: float
    fit: Fit

    @classmethod
    def all_of(cls, penalties: Sequence[Penalty], fit: Fit) -> Iterator[FittedRandomTerm]:
        position = 0
        for penalty in penalties:
            smoothing, levels = fit.smoothing, penalty.smooth.levels
            if smoothing is not None and levels is not None:
                precision, errors = smoothing.sp[position], smoothing.log_sp_se
                variance = 1 / precision if precision else np.inf
                error = np.nan if errors is None else errors[position]
                yield cls(penalty.label, penalty.columns, levels, variance, error, fit)
            position += len(penalty.labels)

    def component(self, alpha: float) -> pd.DataFrame:
        """Its line of `variance_components`."""
        error = np.array(self.log_variance_se)
        with np.errstate(all="ignore"):
            lower, upper = np.exp(NATURAL.interval(np.log(self.variance), error, alpha))
        line = {"estimate": self.variance, "se": self.variance * error}
        return pd.DataFrame(line | {"ci_lower": lower, "ci_upper": upper}, [self.label])

    def effects(self) -> Prediction:
        """The effect of each level that has not been withheld."""
        pairs = zip(self.levels, self.columns, strict=True)
        kept = {level: column for level, column in pairs if level is not None}
        columns = list(kept.values())
        errors = np.linalg.norm(self.fit.cov_root[columns], axis=1)
        index = pd.Index(list(kept), name=self.label)
        return labelled_estimates(self.fit.params[columns], errors, index)


def effects_root(penalties: Sequence[Penalty], fit: Fit) -> Floats:
    """`Estimate.effects_root`: what the variation of the effects adds to a sandwich.

    That is ``A S A`` for each term, with `A` the fit's covariance and `S` the term's penalty.
    """
    terms = FittedRandomTerm.all_of(penalties, fit)
    roots = [fit.cov_root[term.columns].T / np.sqrt(term.variance) for term in terms]
    return np.hstack([np.empty((len(fit.params), 0)), *roots])


def without_small_levels(
    designs: Mapping[str, Design], fitted: Mapping[str, Design], sample: Sample
) -> dict[str, Design]:
    """The designs with each ``ranef`` level withheld whose effect says too much of one patient.

    Patients are counted with the `fitted` designs, since `designs` may no longer be able to read
    the data.
    """
    rows, result = sample.rows, dict(designs)
    repeats = np.ones(len(rows)) if rows.freq_weights is None else rows.freq_weights
    people = repeats if rows.is_first is None else repeats * rows.is_first
    for key, design in fitted.items():
        for name, term in design.random_levels.items():
            sizes = design.factors[name].values(sample.table) @ people
            levels = [
                level if size >= SMALLEST_KEPT_CLUSTER else None
                for level, size in zip(term.levels, sizes, strict=True)
            ]
            result[key] = result[key].with_levels(name, RandomLevels(levels))
    return result


def prior_spread(fit: Fit, layout: Layout) -> Floats:
    """The standard deviation of each level's effect before any data; 0 for other parameters."""
    spread = np.zeros(len(layout.names))
    for term in FittedRandomTerm.all_of(layout.penalties, fit):
        spread[term.columns] = np.sqrt(term.variance) if np.isfinite(term.variance) else 1.0
    return spread


def with_prior_effects(fit: Fit, layout: Layout) -> Fit:
    """The fit with each withheld level's effect as it was before any data: 0, with its variance."""
    is_withheld = np.zeros(len(fit.params), dtype=bool)
    for term in FittedRandomTerm.all_of(layout.penalties, fit):
        is_withheld[term.columns] = [level is None for level in term.levels]
    return fit.with_priors(is_withheld, prior_spread(fit, layout))
