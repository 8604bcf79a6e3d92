"""The time-to-null-excess-hazard model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from sm_excess.core.constructors import FromFormula
from sm_excess.data.dates import YEARS_PER_UNIT, TimeUnit
from sm_excess.data.design import Design
from sm_excess.data.formula import Formula
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Plan, Selection
from sm_excess.data.source import Source
from sm_excess.hazards.family import Family
from sm_excess.hazards.predictors import Constant, Covariates
from sm_excess.hazards.tneh import NullExcessHazard
from sm_excess.parametric.keywords import ParametricKeywords
from sm_excess.parametric.model import ParametricModel
from sm_excess.parametric.settings import HazardSettings
from sm_excess.storage.records import record

# A large change in tau, in years, for the optimiser's first steps.
_TAU_YEARS = 2.0


@record("tneh")
@dataclass(frozen=True)
class TNEHSettings(HazardSettings):
    """The link of tau and alpha, and the unit of tau."""

    link: Literal["identity", "log"]
    time_unit: TimeUnit

    def family(self, designs: Mapping[str, Design]) -> Family:
        is_log, years_per_unit = self.link == "log", YEARS_PER_UNIT[self.time_unit]
        large_change = 1.0 if is_log else _TAU_YEARS / years_per_unit
        predictors = {
            "tau": Covariates("main", designs["main"], "tau_", large_change),
            "alpha": Covariates("alpha", designs["alpha"], "alpha_"),
            "beta": Constant("beta"),
        }
        return NullExcessHazard(predictors, is_log, years_per_unit)

    def facts(self) -> dict[str, str]:
        return {"Baseline": "TNEH", "Link": self.link}


@dataclass(frozen=True, kw_only=True)
class TNEHKeywords(ParametricKeywords):
    """What acts on the shape of the hazard.

    Parameters
    ----------
    alpha_formula : str, optional
        The covariates of alpha.
    link : {"identity", "log"}
        With ``"log"``, tau and alpha are ``exp`` of their predictors and beta is ``1 + exp`` of
        its parameter.
    """

    alpha_formula: str | None = None
    link: Literal["identity", "log"] = "identity"

    def plan(self, source: Source) -> Plan:
        text = "1" if self.alpha_formula is None else self.alpha_formula
        return super().plan(source).with_formulas(alpha=Formula.parse(text, "alpha_formula"))

    def learn_hazard(self, selection: Selection, rows: Rows) -> TNEHSettings:
        return TNEHSettings(self.link, self.time_unit)


class TNEH(ParametricModel):
    r"""The time-to-null-excess-hazard model.

    .. math:: h(t) = (t/\tau)^{\alpha-1} (1 - t/\tau)^{\beta-1} \text{ for } t \le \tau

    and 0 afterwards. The formula's right side acts on tau. The hazard is per year: if times are
    in months or days, say so with `time_unit`, and tau is then in that unit.

    Parameters
    ----------
    endog : array_like, Surv or Interval
        The exit times. `from_formula` is the usual way in.
    exog : array_like, optional
        The covariates. An intercept is added unless there is a column of ones.
    {keywords}

    References
    ----------
    Boussari, Bordes, Romain and others (2021). Modeling excess hazard with time-to-cure as a
    parameter. Biometrics 77, 1289-1302.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.simulate_tneh(4000, rng=1)
    >>> res = sx.TNEH.from_formula(
    ...     "Surv(time, dead) ~ agec + male", data, alpha_formula="agec", bhazard="rate"
    ... ).fit()
    >>> res.predict({"agec": 0, "male": 0}, "cure_fraction").round(1).item()
    0.8
    """

    from_formula = FromFormula(TNEHKeywords)
