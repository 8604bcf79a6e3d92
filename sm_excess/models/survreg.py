"""Regression with the standard survival distributions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.core.summary import Report, estimate_table
from sm_excess.data.design import Design
from sm_excess.data.formula import Formula
from sm_excess.data.keywords import Keywords
from sm_excess.hazards.distributions import DISTRIBUTIONS, Distribution, DistributionName
from sm_excess.hazards.family import At, Constant, Covariates, Family, LinearPredictor
from sm_excess.hazards.starting_values import RoughHazard
from sm_excess.numerics.arrays import quietly
from sm_excess.numerics.jet import Jet
from sm_excess.parametric.model import ParametricModel
from sm_excess.parametric.results import ParametricResults
from sm_excess.storage.records import NOT_SAVED, record

# What each predictor's intercept is usually called, and which of those are not on the log scale.
_USUAL_NAMES: dict[DistributionName, tuple[str, ...]] = {
    "exponential": ("scale",),
    "weibull": ("scale", "shape"),
    "lognormal": ("scale", "sigma"),
    "loglogistic": ("scale", "shape"),
    "gamma": ("scale", "shape"),
    "gengamma": ("scale", "sigma", "Q"),
    "gompertz": ("rate", "c"),
}
_SIGNED = ("Q", "c")


class StandardHazard(Family):
    """The hazard of a `distribution`. The predictors are its location, and then each shape."""

    starts_from_ratios = True

    def __init__(
        self, predictors: Mapping[str, LinearPredictor], distribution: type[Distribution]
    ) -> None:
        super().__init__(predictors)
        self.distribution, self.ratio = distribution, distribution.ratio

    def hazard(self, at: At) -> Jet:
        return self._at(at).hazard()

    def cumhaz(self, at: At) -> Jet:
        return self._at(at).cumhaz()

    def cumhaz_and_hazard(self, at: At) -> tuple[Jet, Jet]:
        distribution = self._at(at)
        return distribution.cumhaz(), distribution.hazard()

    def starts(self, rough: RoughHazard) -> Iterator[dict[str, Any]]:
        times = np.array([rough.time_of(share) for share in (0.1, 0.3, 0.6, 0.9)])
        for level, *shapes in self.distribution.through(times, rough.cumhaz(times)):
            start = self.distribution.to_regression(level + rough.log_ratio, *shapes)
            yield dict(zip(self.predictors, start, strict=True))

    def is_degenerate(self, at: At, longest: float) -> bool:
        return self.runaway(at, longest) is not None

    def runaway(self, at: At, longest: float) -> str | None:
        return self._at(at).runaway()

    def _at(self, at: At) -> Distribution:
        return self.distribution.from_regression(at.time, *(at[name] for name in self.predictors))


@record("survreg")
@dataclass(frozen=True, kw_only=True)
class SurvRegOptions(Keywords):
    """The distribution, and what acts on its shape.

    Parameters
    ----------
    dist : {"weibull", "exponential", "lognormal", "loglogistic", "gamma", "gengamma", "gompertz"}
        The distribution of the (net) survival times.
    shape_formula : str, optional
        The covariates of the log of the shape `k` or of `sigma`, or of the Gompertz's `c`. The
        parameters are `shape_Intercept`, ...
    """

    dist: DistributionName = "weibull"
    shape_formula: str | None = field(default=None, metadata=NOT_SAVED)

    def check(self) -> None:
        if self.dist == "exponential" and self.shape_formula is not None:
            raise ValueError(
                "The exponential has no shape, so no shape_formula. Use dist='weibull'."
            )


class SurvRegResults(ParametricResults):
    """The results of `SurvReg`, whose `summary` also shows the usual scale and shape.

    Beside statsmodels' `params`, `bse`, `conf_int`, `aic` and tests, the main members are
    `summary`, `predict`, `get_prediction`, `plot`, `bootstrap`, `save` and `to_json`.
    """

    def _report(self, alpha: float) -> Report:
        report = super()._report(alpha)
        table = self._usual_parameters(alpha)
        if len(table):
            caption = "Distribution where all terms are 0"
            report.tables.append((caption, estimate_table(table, alpha)))
        return report

    @quietly
    def _usual_parameters(self, alpha: float) -> pd.DataFrame:
        """The intercepts on their usual scale, with standard errors and limits."""
        labels = _USUAL_NAMES[self.model._options.dist]
        names, limits = self.model.exog_names, np.asarray(self.conf_int(alpha))
        lines = {}
        intercept = "Intercept" if "Intercept" in names else "const"
        for label, name in zip(labels, (intercept, "shape_Intercept", "Q"), strict=False):
            if name not in names:
                continue
            at = names.index(name)
            value, se = self._fit.params[at], np.asarray(self.bse)[at]
            if label in _SIGNED:
                lines[label] = [value, se, *limits[at]]
            else:
                lines[label] = [np.exp(value), np.exp(value) * se, *np.exp(limits[at])]
        return pd.DataFrame.from_dict(lines, orient="index")


class SurvReg(ParametricModel):
    r"""Regression with one of seven standard distributions of survival time.

    All but the Gompertz are accelerated failure time models: the formula's :math:`x'\beta` is
    added to log time, so ``exp`` of a coefficient is a time ratio, and a positive one means longer
    survival. With :math:`u = t / \exp(x'\beta)`, :math:`w = \log(u) / \sigma`, and `P` the
    regularised lower incomplete gamma function:

    =============== ===============================================================================
    ``exponential`` :math:`S = \exp(-u)`
    ``weibull``     :math:`S = \exp(-u^k)`
    ``loglogistic`` :math:`S = 1 / (1 + u^k)`
    ``gamma``       :math:`S = 1 - P(k, u)`
    ``lognormal``   :math:`S = \Phi(-w)`
    ``gengamma``    :math:`S = 1 - P(Q^{-2}, Q^{-2} e^{Qw})` if `Q` is positive, and `P` itself if
                    it is negative; log-normal at 0, and Weibull at 1
    ``gompertz``    :math:`h = \exp(x'\beta + c t)`: ``exp`` of a coefficient is a hazard ratio. If
                    `c` is negative, survival levels off above 0
    =============== ===============================================================================

    With background mortality these describe net survival. A random effect (`groups`) multiplies
    the hazard, and a ``ranef`` term adds to :math:`x'\beta`. The summary also has the usual scale
    and shape, at covariates 0.

    Parameters
    ----------
    {arrays}
    {keywords}

    References
    ----------
    Prentice (1974). A log gamma model and its maximum likelihood estimation. Biometrika 61,
    539-544.

    Jackson (2016). flexsurv: a platform for parametric survival modeling in R. Journal of
    Statistical Software 70(8).

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_gbsg()
    >>> formula = "Surv(years, status) ~ hormon + nodes"
    >>> res = sx.SurvReg.from_formula(formula, data, dist="gengamma").fit()
    >>> res.exp_params(ratios_only=True).round(2)
            ratio  ci_lower  ci_upper
    hormon   1.42      1.17      1.72
    nodes    0.93      0.92      0.95
    """

    results_class = SurvRegResults
    _options_class = SurvRegOptions
    _options: SurvRegOptions

    def _formulas(self, right_side: Formula) -> dict[str, Formula]:
        formulas = super()._formulas(right_side)
        if self._options.dist == "exponential":
            return formulas
        return formulas | {"shape": Formula.optional(self._options.shape_formula, "shape_formula")}

    def _family(self, designs: Mapping[str, Design]) -> Family:
        distribution = DISTRIBUTIONS[self._options.dist]
        predictors: dict[str, LinearPredictor] = {"location": Covariates("main", designs["main"])}
        if distribution.shape_names:
            unit = distribution.shape_unit(self._spec.totals.longest)
            predictors["shape"] = Covariates("shape", designs["shape"], "shape_", unit)
        predictors |= {name: Constant(name) for name in distribution.shape_names[1:]}
        return StandardHazard(predictors, distribution)

    def _facts(self) -> dict[str, str]:
        return {"Baseline": DISTRIBUTIONS[self._options.dist].description}
