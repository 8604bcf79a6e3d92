"""Mixture and non-mixture cure models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from sm_excess.core.constructors import FromFormula
from sm_excess.data.design import Design
from sm_excess.data.formula import Formula
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Plan, Selection
from sm_excess.data.source import Source
from sm_excess.hazards.distributions import DISTRIBUTIONS, DistributionName
from sm_excess.hazards.family import Family
from sm_excess.hazards.mixture import CureHazard
from sm_excess.hazards.predictors import Constant, Covariates, LinearPredictor
from sm_excess.parametric.keywords import ParametricKeywords
from sm_excess.parametric.model import ParametricModel
from sm_excess.parametric.settings import HazardSettings
from sm_excess.storage.records import record

UncuredName: TypeAlias = Literal[DistributionName, "exp_weibull"]
CureLink: TypeAlias = Literal["logit", "loglog"]


@record("mixture_cure")
@dataclass(frozen=True)
class MixtureCureSettings(HazardSettings):
    """The distribution of the uncured, and how cure enters.

    `shape_unit` is a large change in the distribution's shape, to scale the search.
    """

    dist: UncuredName
    cure_link: CureLink
    mixture: bool
    shape_unit: float = 1.0

    def family(self, designs: Mapping[str, Design]) -> Family:
        distribution = DISTRIBUTIONS[self.dist]
        predictors: dict[str, LinearPredictor] = {"uncured": Covariates("main", designs["main"])}
        for name in distribution.shape_names:
            predictors[name] = Constant(name)
            predictors[name].unit = self.shape_unit
        predictors["cure"] = Covariates("cure", designs["cure"], "cure_")
        return CureHazard(predictors, distribution, self.cure_link, self.mixture)

    def facts(self) -> dict[str, str]:
        kind = "mixture" if self.mixture else "non-mixture"
        return {
            "Baseline": DISTRIBUTIONS[self.dist].description,
            "Cure": f"{kind}, {self.cure_link}",
        }


@dataclass(frozen=True, kw_only=True)
class MixtureCureKeywords(ParametricKeywords):
    """The cure fraction, and the survival of the uncured.

    Parameters
    ----------
    cure_formula : str, optional
        The covariates of the cure fraction.
    dist : str
        The distribution of the uncured's survival times: ``"exponential"``, ``"weibull"``,
        ``"lognormal"``, ``"loglogistic"``, ``"gamma"``, ``"gengamma"``, ``"gompertz"`` or
        ``"exp_weibull"``.
    cure_link : {"logit", "loglog"}
        ``logit(pi)`` or ``log(-log(pi))`` is linear. In the second, a positive coefficient means
        fewer are cured.
    mixture : bool
        The mixture model, or else the non-mixture one.
    """

    cure_formula: str | None = None
    dist: UncuredName = "weibull"
    cure_link: CureLink = "logit"
    mixture: bool = True

    def plan(self, source: Source) -> Plan:
        text = "1" if self.cure_formula is None else self.cure_formula
        return super().plan(source).with_formulas(cure=Formula.parse(text, "cure_formula"))

    def learn_hazard(self, selection: Selection, rows: Rows) -> MixtureCureSettings:
        shape_unit = DISTRIBUTIONS[self.dist].shape_unit(rows.end)
        return MixtureCureSettings(self.dist, self.cure_link, self.mixture, shape_unit)


class MixtureCure(ParametricModel):
    r"""Mixture and non-mixture cure models.

    .. math:: S(t) = \pi + (1 - \pi) S_u(t) \quad \text{or} \quad S(t) = \pi^{1 - S_u(t)}

    The formula's right side acts on the uncured; a positive coefficient means earlier events.
    With ``k = exp(log_shape)`` and ``eta = x'delta + k log t``, :math:`S_u` is ``exp(-exp(eta))``
    (Weibull), ``Phi(-eta)`` (log-normal) or ``1 / (1 + exp(eta))`` (log-logistic). The
    generalised gamma is that of `SurvReg` with ``w = eta``. The exponential and the gamma (of
    shape `k`) have the rate ``exp(x'delta)``, and the Gompertz hazard is
    ``exp(x'delta + shape t)``. The exponentiated Weibull is
    ``1 - (1 - exp(-(exp(x'delta) t)^k))^exp(log_power)``.

    Parameters
    ----------
    endog : array_like, Surv or Interval
        The exit times. `from_formula` is the usual way in.
    exog : array_like, optional
        The covariates. An intercept is added unless there is a column of ones.
    {keywords}

    References
    ----------
    Lambert, Thompson, Weston and Dickman (2007). Estimating and modeling the cure fraction in
    population-based cancer survival analysis. Biostatistics 8, 576-594.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.simulate_registry(4000, rng=1)
    >>> res = sx.MixtureCure.from_formula(
    ...     "Surv(time, dead) ~ agec", data, cure_formula="stage", bhazard="rate"
    ... ).fit()
    >>> res.predict({"agec": [0, 0], "stage": ["A", "D"]}, "cure_fraction").round(1).tolist()
    [0.8, 0.1]
    """

    from_formula = FromFormula(MixtureCureKeywords)
