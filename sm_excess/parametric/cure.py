"""Parametric cure models."""

from __future__ import annotations

from typing import Any

from sm_excess.data.dates import YEARS_PER_UNIT
from sm_excess.data.design import Design, Formula
from sm_excess.hazards.family import HazardFamily
from sm_excess.hazards.mixture import CURE_LINKS, DISTRIBUTIONS, CureHazard
from sm_excess.hazards.predictors import Constant, Covariates, Predictor
from sm_excess.hazards.tneh import NullExcessHazard
from sm_excess.messages import check_choice
from sm_excess.parametric.model import ParametricModel, Plan

# A large change in tau, in years, for the optimiser's first steps.
_TAU_YEARS = 2.0


class TNEH(ParametricModel):
    r"""The time-to-null-excess-hazard model (Boussari and others, Biometrics 2021).

    .. math:: h(t) = (t/\tau)^{\alpha-1} (1 - t/\tau)^{\beta-1} \text{ for } t \le \tau

    and 0 afterwards. The formula's right side acts on tau. The hazard is per year: if times are
    in months or days, say so with `time_unit`, and tau is then in that unit.

    Parameters
    ----------
    endog, exog
        As in `ParametricModel`; `from_formula` is the usual way in.
    alpha_formula : str, optional
        The covariates of alpha.
    link : {"identity", "log"}
        With ``"log"``, tau and alpha are ``exp`` of their predictors and beta is ``1 + exp`` of
        its parameter.
    **keywords
        Those of `ParametricModel`: background mortality, weights, random effects.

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

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        alpha_formula: str | None = None,
        link: str = "identity",
        **keywords: Any,
    ) -> None:
        check_choice("link", link, ("identity", "log"))
        self._alpha_formula = Formula.parse(
            "1" if alpha_formula is None else alpha_formula, "alpha_formula"
        )
        self._chosen = {"link": link}
        super().__init__(endog, exog, **keywords)

    def _plan(self) -> Plan:
        return Plan({"alpha": self._alpha_formula})

    def _build_family(self, settings: dict[str, Any], designs: dict[str, Design]) -> HazardFamily:
        is_log, years_per_unit = settings["link"] == "log", YEARS_PER_UNIT[settings["time_unit"]]
        predictors = {
            "tau": Covariates(
                "main", designs["main"], "tau_", 1.0 if is_log else _TAU_YEARS / years_per_unit
            ),
            "alpha": Covariates("alpha", designs["alpha"], "alpha_"),
            "beta": Constant("beta"),
        }
        return NullExcessHazard(predictors, is_log, years_per_unit)

    def _describe(self) -> dict[str, str]:
        return {"Baseline": "TNEH", "Link": self._spec.settings["link"]}


class MixtureCure(ParametricModel):
    r"""Mixture and non-mixture cure models.

    .. math:: S(t) = \pi + (1 - \pi) S_u(t) \quad \text{or} \quad S(t) = \pi^{1 - S_u(t)}

    The formula's right side acts on the uncured; a positive coefficient means earlier events.
    With ``k = exp(log_shape)`` and ``eta = x'delta + k log t``, :math:`S_u` is ``exp(-exp(eta))``
    (Weibull), ``Phi(-eta)`` (log-normal) or ``1 / (1 + exp(eta))`` (log-logistic). The
    exponentiated Weibull is ``1 - (1 - exp(-(exp(x'delta) t)^k))^exp(log_power)``.

    Parameters
    ----------
    endog, exog
        As in `ParametricModel`; `from_formula` is the usual way in.
    cure_formula : str, optional
        The covariates of the cure fraction.
    dist : {"weibull", "exp_weibull", "lognormal", "loglogistic"}
    cure_link : {"logit", "loglog"}
        ``logit(pi)`` or ``log(-log(pi))`` is linear. In the second, a positive coefficient means
        fewer are cured.
    mixture : bool
    **keywords
        Those of `ParametricModel`: background mortality, weights, random effects.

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

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        cure_formula: str | None = None,
        dist: str = "weibull",
        cure_link: str = "logit",
        mixture: bool = True,
        **keywords: Any,
    ) -> None:
        check_choice("dist", dist, DISTRIBUTIONS)
        check_choice("cure_link", cure_link, CURE_LINKS)
        self._cure_formula = Formula.parse(
            "1" if cure_formula is None else cure_formula, "cure_formula"
        )
        self._chosen = {"dist": dist, "cure_link": cure_link, "mixture": bool(mixture)}
        super().__init__(endog, exog, **keywords)

    def _plan(self) -> Plan:
        return Plan({"cure": self._cure_formula})

    def _build_family(self, settings: dict[str, Any], designs: dict[str, Design]) -> HazardFamily:
        predictors: dict[str, Predictor] = {"uncured": Covariates("main", designs["main"])}
        for name in ["log_shape", *["log_power"] * (settings["dist"] == "exp_weibull")]:
            predictors[name] = Constant(name)
        predictors["cure"] = Covariates("cure", designs["cure"], "cure_")
        return CureHazard(
            predictors, DISTRIBUTIONS[settings["dist"]], settings["cure_link"], settings["mixture"]
        )

    def _describe(self) -> dict[str, str]:
        settings = self._spec.settings
        kind = "mixture" if settings["mixture"] else "non-mixture"
        return {
            "Baseline": DISTRIBUTIONS[settings["dist"]].description,
            "Cure": f"{kind}, {settings['cure_link']}",
        }
