"""Mixture and non-mixture cure models."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import special

from sm_excess.data.design import Design
from sm_excess.data.formula import Formula
from sm_excess.data.keywords import Keywords
from sm_excess.exceptions import CureNotIdentifiedWarning, FitWarning
from sm_excess.hazards.distributions import DISTRIBUTIONS, Distribution, DistributionName
from sm_excess.hazards.family import At, Constant, Covariates, Family, LinearPredictor
from sm_excess.hazards.starting_values import RoughHazard
from sm_excess.numerics.jet import Jet, where
from sm_excess.parametric.model import ParametricModel
from sm_excess.storage.records import NOT_SAVED, record

# For each link: ``-log(pi)`` as a function of the predictor "cure", and the inverse function.
# ``-log(pi)`` is the limit of the cumulative hazard, and is called `limit` below.
CURE_LINKS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "logit": (lambda eta: -special.log_expit(eta), lambda limit: -np.log(np.expm1(limit))),
    "loglog": (np.exp, np.log),
}
# The share of the uncured who may never have the event before that is worth a warning.
_NEGLIGIBLE_SHARE = 1e-3
# Below this, ``expm1(x)`` is `x` to the last digit.
_TINY = 1e-17

UncuredName: TypeAlias = Literal[DistributionName, "exp_weibull"]
CureLink: TypeAlias = Literal["logit", "loglog"]


class CureHazard(Family):
    """``S = pi + (1 - pi) Su``, or without `is_mixture` ``S = pi^(1 - Su)``.

    The predictors are "uncured" (the level of `Su`), each of its shapes by name, and "cure".
    """

    has_cure = True

    def __init__(
        self,
        predictors: Mapping[str, LinearPredictor],
        distribution: type[Distribution],
        cure_link: str,
        is_mixture: bool,
    ) -> None:
        super().__init__(predictors)
        self.distribution, self.is_mixture = distribution, is_mixture
        self._uncured_names = ("uncured", *distribution.shape_names)
        self._limit, self._predictor_of_limit = CURE_LINKS[cure_link]
        self._is_logit = cure_link == "logit"

    def uncured(self, at: At) -> Distribution:
        """The distribution of the uncured's survival times."""
        return self.distribution(at.time, *(at[name] for name in self._uncured_names))

    def hazard(self, at: At) -> Jet:
        uncured = self.uncured(at)
        return self._hazard(at["cure"], uncured.cumhaz(), uncured.hazard())

    def cumhaz_and_hazard(self, at: At) -> tuple[Jet, Jet]:
        cure, uncured = at["cure"], self.uncured(at)
        cumhaz = uncured.cumhaz()
        hazard = self._hazard(cure, cumhaz, uncured.hazard())
        return self._with_cured(self._limit(cure), cumhaz), hazard

    def _hazard(self, cure: Jet, cumhaz: Jet, of_uncured: Jet) -> Jet:
        """Everyone's hazard, from the cumulative hazard and the hazard of the uncured."""
        if self.is_mixture:
            factor = special.expit(self._log_odds_uncured(cure) - cumhaz)
        else:
            factor = self._limit(cure) * np.exp(-cumhaz)
        # When none of the uncured are left, their own hazard may have overflowed.
        hazard, is_over = factor * of_uncured, factor.value == 0
        return where(is_over, 0.0, hazard) if is_over.any() else hazard

    def cumhaz(self, at: At) -> Jet:
        return self._with_cured(self._limit(at["cure"]), self.uncured(at).cumhaz())

    def cumhaz_limit(self, at: At) -> Jet:
        limit, of_uncured = self._limit(at["cure"]), self.uncured(at).cumhaz_limit()
        return limit if of_uncured is None else self._with_cured(limit, of_uncured)

    def _log_odds_uncured(self, cure: Jet) -> Jet:
        """``log((1 - pi) / pi)``, in a form that stays finite where `pi` rounds to 0 or 1."""
        if self._is_logit:
            return -cure
        limit = np.exp(cure)
        return where(limit.value < _TINY, cure, limit + np.log(-np.expm1(-limit)))

    def _with_cured(self, limit: Jet, cumhaz: Jet) -> Jet:
        """Everyone's cumulative hazard, from ``-log(pi)`` and that of the uncured."""
        if not self.is_mixture:
            return -limit * np.expm1(-cumhaz)
        failure = np.expm1(-limit) * np.expm1(-cumhaz)
        if failure.value.max() < 0.99:
            return -np.log1p(-failure)
        survival = np.exp(-limit) - np.expm1(-limit) * np.exp(-cumhaz)
        return where(failure.value < 0.99, -np.log1p(-failure), -np.log(survival))

    def starts(self, rough: RoughHazard) -> Iterator[dict[str, Any]]:
        """For a few cure fractions, the distribution nearest the uncured curve that they imply."""
        times = np.array([rough.time_of(share) for share in (0.1, 0.3, 0.5, 0.7)])
        cumhaz = rough.cumhaz(times)
        for factor in (1.0, 1.3, 2.5):
            limit = min(factor * rough.cumulative[-1], cumhaz[-1] + 5)
            failure = np.expm1(-cumhaz) / np.expm1(-limit) if self.is_mixture else cumhaz / limit
            for start in self.distribution.through(times, -np.log1p(-failure)):
                uncured = dict(zip(self._uncured_names, start, strict=True))
                yield uncured | {"cure": self._predictor_of_limit(limit)}

    def is_degenerate(self, at: At, longest: float) -> bool:
        return self.runaway(at, longest) is not None

    def runaway(self, at: At, longest: float) -> str | None:
        return self.uncured(at).runaway()

    def diagnose(self, at: At, longest: float) -> list[FitWarning]:
        limit = self.uncured(at).cumhaz_limit()
        spared = 0.0 if limit is None else np.exp(-limit.value).mean()
        if spared < _NEGLIGIBLE_SHARE:
            return []
        message = (
            f"The {self.distribution.description} hazard of the uncured falls so fast that "
            f"{spared:.1%} of them never have the event. Predictions count them as cured, but the "
            "cure_ coefficients do not. Another dist avoids this."
        )
        return [CureNotIdentifiedWarning(message)]


@record("mixture_cure")
@dataclass(frozen=True, kw_only=True)
class MixtureCureOptions(Keywords):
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

    cure_formula: str | None = field(default=None, metadata=NOT_SAVED)
    dist: UncuredName = "weibull"
    cure_link: CureLink = "logit"
    mixture: bool = True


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

    If the Gompertz's shape is negative, some of the uncured never die of the disease. The predicted
    ``"cure_fraction"`` counts them, and the fit warns if they are over 0.1% of the uncured.

    Parameters
    ----------
    {arrays}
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

    _options_class = MixtureCureOptions
    _options: MixtureCureOptions

    def _formulas(self, right_side: Formula) -> dict[str, Formula]:
        cure = Formula.optional(self._options.cure_formula, "cure_formula")
        return super()._formulas(right_side) | {"cure": cure}

    def _family(self, designs: Mapping[str, Design]) -> Family:
        options, distribution = self._options, DISTRIBUTIONS[self._options.dist]
        unit = distribution.shape_unit(self._spec.totals.longest)
        predictors: dict[str, LinearPredictor] = {"uncured": Covariates("main", designs["main"])}
        predictors |= {name: Constant(name, unit) for name in distribution.shape_names}
        predictors["cure"] = Covariates("cure", designs["cure"], "cure_")
        return CureHazard(predictors, distribution, options.cure_link, options.mixture)

    def _facts(self) -> dict[str, str]:
        options = self._options
        cure = f"{'mixture' if options.mixture else 'non-mixture'}, {options.cure_link}"
        return {"Baseline": DISTRIBUTIONS[options.dist].description, "Cure": cure}
