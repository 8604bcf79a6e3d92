"""Mixture and non-mixture cure families."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from sm_excess.hazards import links
from sm_excess.hazards.family import At, Family
from sm_excess.hazards.predictors import LinearPredictor
from sm_excess.hazards.starting_values import RoughHazard
from sm_excess.numerics.jet import Jet, value_of, where

# Beyond this cumulative hazard, the exponentiated Weibull's tail is the Weibull's times its power.
_FAR_TAIL = 36.0


@dataclass(frozen=True)
class Uncured:
    """A distribution in ``eta = x'delta + shape log t``.

    The exponentiated Weibull has ``eta = shape (x'delta + log t)``, and a power.
    """

    description: str
    link: links.Link
    is_exponentiated: bool = False

    def curves(self, at: At, with_hazard: bool) -> tuple[Jet, Any]:
        """The cumulative hazard of the uncured, and their hazard or None."""
        shape, log_time = np.exp(at["log_shape"]), np.log(at.time)
        eta = (
            shape * (at["uncured"] + log_time)
            if self.is_exponentiated
            else at["uncured"] + shape * log_time
        )
        cumhaz, slope = self.link.cumhaz(eta), self.link.slope(eta) if with_hazard else None
        if self.is_exponentiated:
            cumhaz, slope = _exponentiated(cumhaz, at["log_power"], with_hazard)
        return cumhaz, slope * shape / at.time if with_hazard else None


def _exponentiated(weibull: Jet, log_power: Jet, with_slope: bool) -> tuple[Jet, Any]:
    """The Weibull's distribution function raised to a power."""
    is_far = weibull.value > _FAR_TAIL
    log_failure = _log_complement(weibull)
    powered = np.exp(log_power) * log_failure
    cumhaz = where(is_far, weibull - log_power, -_log_complement(-powered))
    if not with_slope:
        return cumhaz, None
    return cumhaz, weibull * where(
        is_far, 1.0, np.exp(log_power + powered - log_failure - weibull + cumhaz)
    )


def _log_complement(x: Jet) -> Jet:
    """``log(1 - exp(-x))``, accurate for small and large `x`."""
    return where(x.value < 0.7, np.log(-np.expm1(-x)), np.log1p(-np.exp(-x)))


DISTRIBUTIONS = {
    "weibull": Uncured("Weibull", links.HAZARDS),
    "exp_weibull": Uncured("exponentiated Weibull", links.HAZARDS, is_exponentiated=True),
    "lognormal": Uncured("log-normal", links.PROBIT),
    "loglogistic": Uncured("log-logistic", links.ODDS),
}

# Minus the log of the cure fraction from its predictor, and the inverse.
CURE_LINKS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "logit": (lambda eta: -special.log_expit(eta), lambda limit: -np.log(np.expm1(limit))),
    "loglog": (np.exp, np.log),
}


class CureHazard(Family):
    """``S = pi + (1 - pi) Su``, or without `is_mixture` ``S = pi^(1 - Su)``."""

    has_cure = True

    def __init__(
        self,
        predictors: Mapping[str, LinearPredictor],
        uncured: Uncured,
        cure_link: str,
        is_mixture: bool,
    ) -> None:
        super().__init__(predictors)
        self.uncured, self.is_mixture = uncured, is_mixture
        self._limit, self._predictor_of_limit = CURE_LINKS[cure_link]

    def hazard(self, at: At) -> Jet:
        limit, (cumhaz, hazard) = self.cumhaz_limit(at), self.uncured.curves(at, True)
        if not self.is_mixture:
            return limit * np.exp(-cumhaz) * hazard
        return special.expit(np.log(np.expm1(limit)) - cumhaz) * hazard

    def cumhaz(self, at: At) -> Jet:
        limit, cumhaz = self.cumhaz_limit(at), self.uncured.curves(at, False)[0]
        if not self.is_mixture:
            return -limit * np.expm1(-cumhaz)
        failure = np.expm1(-limit) * np.expm1(-cumhaz)
        if failure.value.max() < 0.99:
            return -np.log1p(-failure)
        survival = np.exp(-limit) - np.expm1(-limit) * np.exp(-cumhaz)
        return where(failure.value < 0.99, -np.log1p(-failure), -np.log(survival))

    def cumhaz_limit(self, at: At) -> Jet:
        return self._limit(at["cure"])

    def starts(self, rough: RoughHazard) -> Iterator[dict[str, Any]]:
        """For a few cure fractions, a line through the uncured curve that the data imply."""
        times = np.array([rough.time_of(share) for share in (0.1, 0.3, 0.5, 0.7)])
        cumhaz = rough.cumhaz(times)
        for factor in (1.0, 1.3, 2.5):
            limit = min(factor * rough.cumulative[-1], cumhaz[-1] + 5)
            failure = np.expm1(-cumhaz) / np.expm1(-limit) if self.is_mixture else cumhaz / limit
            eta = value_of(self.uncured.link.eta(-np.log1p(-failure)))
            shape = np.clip(np.polyfit(np.log(times), eta, 1)[0], 0.2, 20)
            level = np.mean(eta - shape * np.log(times)) / (
                shape if self.uncured.is_exponentiated else 1
            )
            yield {
                "cure": self._predictor_of_limit(limit),
                "uncured": level,
                "log_shape": np.log(shape),
            }
