"""Mixture and non-mixture cure families."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import special

from sm_excess.exceptions import CureNotIdentifiedWarning, FitWarning
from sm_excess.hazards.distributions import Distribution
from sm_excess.hazards.family import At, Family
from sm_excess.hazards.predictors import LinearPredictor
from sm_excess.hazards.starting_values import RoughHazard
from sm_excess.numerics.jet import Jet, where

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
