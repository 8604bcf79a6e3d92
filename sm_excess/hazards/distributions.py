"""The links and the standard distributions of a time to an event.

Each has a `level`, which brings the events earlier as it rises, and up to two `shapes`. That is
the form of the uncured in `MixtureCure`. `SurvReg` reaches it through `from_regression`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
from scipy import special

from sm_excess.numerics.arrays import Array
from sm_excess.numerics.jet import Jet, where
from sm_excess.numerics.special_functions import LogGamma, exprel

DistributionName: TypeAlias = Literal[
    "exponential", "weibull", "lognormal", "loglogistic", "gamma", "gengamma", "gompertz"
]
#: Values of the level and of each shape.
Start: TypeAlias = tuple[float, ...]
#: One level for all rows, or one for each.
Level: TypeAlias = Array | float

# Beyond this cumulative hazard, the exponentiated Weibull's tail is the Weibull's times its power.
_FAR_TAIL = 36.0
# Beyond this, a cumulative hazard's derivatives may overflow.
_HUGE = 1e280
# Beyond this, the generalised gamma equals its limit: a power of time, cut off at one end.
_LARGEST_Q = 30.0
# Beyond these logs of its power and of its shape, the exponentiated Weibull equals a limiting form.
_LARGEST_LOG_POWER, _LARGEST_LOG_SHAPE = 6.0, 3.5


@dataclass(frozen=True)
class Link:
    """A link: the function `cumhaz` of `eta`, its derivative `slope`, and its inverse `eta`.

    All three work on jets. `ratio` says what ``exp`` of a coefficient is, if it is a ratio.
    """

    description: str
    ratio: str | None
    cumhaz: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    eta: Callable[[Any], Any]


def aranda_ordaz(theta: float, description: str = "", ratio: str | None = None) -> Link:
    """The link ``eta = log((S^-theta - 1) / theta)``.

    It gives proportional odds at ``theta = 1``, and proportional hazards as `theta` nears 0.
    """
    shift = np.log(theta)
    return Link(
        description or f"Aranda-Ordaz, theta {theta:g}",
        ratio,
        cumhaz=lambda eta: special.log_expit(-shift - eta) / -theta,
        slope=lambda eta: special.expit(eta + shift) / theta,
        eta=lambda cumhaz: theta * cumhaz + np.log(-np.expm1(-theta * cumhaz)) - shift,
    )


IDENTITY = Link("additive hazards", None, lambda eta: eta, lambda eta: 1.0, lambda cumhaz: cumhaz)
HAZARDS = Link("proportional hazards", "hazard ratio", np.exp, np.exp, np.log)
ODDS = aranda_ordaz(1.0, "proportional odds", "odds ratio")
PROBIT = Link(
    "probit",
    None,
    cumhaz=lambda eta: -special.log_ndtr(-eta),
    slope=lambda eta: np.exp(-0.5 * eta * eta - special.log_ndtr(-eta)) / np.sqrt(2 * np.pi),
    eta=lambda cumhaz: -special.ndtri_exp(-cumhaz),
)


class Distribution(ABC):
    """A distribution at some positive times, with one value of each predictor for each row."""

    description: ClassVar[str]
    shape_names: ClassVar[tuple[str, ...]] = ("log_shape",)
    #: What ``exp`` of a coefficient is, in the form of `from_regression`.
    ratio: ClassVar[str] = "time ratio"

    def __init__(self, time: Array, level: Jet, *shapes: Jet) -> None:
        self.time = time
        self.level = level
        self.shapes = shapes

    @abstractmethod
    def cumhaz(self) -> Jet:
        """The cumulative hazard."""

    @abstractmethod
    def hazard(self) -> Jet:
        """The hazard."""

    @classmethod
    @abstractmethod
    def through(cls, time: Array, cumhaz: Array) -> Iterator[Start]:
        """Starting values whose curves pass near some points of a cumulative hazard."""

    @classmethod
    def shape_unit(cls, longest: float) -> float:
        """The size of a large change in a shape, given the longest follow-up."""
        return 1.0

    def cumhaz_limit(self) -> Jet | None:
        """The cumulative hazard at infinity, or None if that is infinite for every row."""
        return None

    def runaway(self) -> str | None:
        """If the shapes are near a limit that is another distribution, a message that says so."""
        return None

    @classmethod
    def from_regression(cls, time: Array, location: Jet, *shapes: Jet) -> Distribution:
        """The distribution in its usual regression, which adds `location` to log time."""
        return cls(time, -location, *shapes)

    @classmethod
    def to_regression(cls, level: Level, *shapes: float) -> tuple[Level, ...]:
        """The predictors with which `from_regression` gives the same distribution."""
        return -level, *shapes


class Exponential(Distribution):
    """``h = exp(level)``."""

    description = "exponential"
    shape_names = ()

    def cumhaz(self) -> Jet:
        return np.exp(self.level) * self.time

    def hazard(self) -> Jet:
        return np.exp(self.level) * np.ones_like(self.time)

    @classmethod
    def through(cls, time: Array, cumhaz: Array) -> Iterator[Start]:
        yield (np.log(cumhaz.sum() / time.sum()),)


class Gompertz(Distribution):
    """``h = exp(level + c t)``. If `c` is negative, some never have the event."""

    description = "Gompertz"
    shape_names = ("shape",)
    ratio = "hazard ratio"

    def cumhaz(self) -> Jet:
        cumhaz = np.exp(self.level) * self.time * exprel(self.shapes[0] * self.time)
        # Drop the derivatives of a huge value, so that those of survival are 0 and not NaN.
        is_huge = cumhaz.value > _HUGE
        return where(is_huge, cumhaz.value, cumhaz) if is_huge.any() else cumhaz

    def hazard(self) -> Jet:
        return np.exp(self.level + self.shapes[0] * self.time)

    @classmethod
    def shape_unit(cls, longest: float) -> float:
        return 2 / longest

    def cumhaz_limit(self) -> Jet | None:
        (c,) = self.shapes
        levels_off = c.value < 0
        if not levels_off.any():
            return None
        return where(levels_off, np.exp(self.level) / where(levels_off, -c, 1.0), np.inf)

    @classmethod
    def through(cls, time: Array, cumhaz: Array) -> Iterator[Start]:
        widths = np.diff(time, prepend=0)
        log_hazard = np.log(np.diff(cumhaz, prepend=0) / widths)
        c, level = np.polyfit(time - widths / 2, log_hazard, 1)
        yield level, c
        yield np.log(cumhaz[-1] / time[-1]), 0.0

    @classmethod
    def from_regression(cls, time: Array, location: Jet, *shapes: Jet) -> Distribution:
        """The Gompertz distribution's usual regression adds `location` to the log hazard."""
        return cls(time, location, *shapes)

    @classmethod
    def to_regression(cls, level: Level, *shapes: float) -> tuple[Level, ...]:
        return level, *shapes


class Gamma(Distribution):
    """The gamma distribution with the rate ``exp(level)`` and the shape ``exp(log_shape)``."""

    description = "gamma"

    def cumhaz(self) -> Jet:
        return self._standard.cumhaz

    def hazard(self) -> Jet:
        return self._standard.hazard * np.exp(self.shapes[0] / 2) / self.time

    @cached_property
    def _standard(self) -> LogGamma:
        (log_shape,) = self.shapes
        w = (self.level - log_shape + np.log(self.time)) * np.exp(log_shape / 2)
        return LogGamma(w, np.exp(log_shape / -2))

    @classmethod
    def through(cls, time: Array, cumhaz: Array) -> Iterator[Start]:
        _, log_weibull_shape = _line(time, np.log(cumhaz))
        # The two shapes agree in the lower tail; in the bulk the gamma's is further from 1.
        for log_shape in (log_weibull_shape, 1.5 * log_weibull_shape):
            quantiles = special.gammaincinv(np.exp(log_shape), -np.expm1(-cumhaz))
            yield np.log(quantiles.sum() / time.sum()), log_shape


class LogLinear(Distribution):
    """A distribution that depends on time through ``eta = level + exp(log_shape) log t``."""

    link: ClassVar[Link]
    #: Whether the usual regression has ``sigma = 1 / shape`` in place of the shape.
    has_sigma: ClassVar[bool] = False
    #: Whether the level multiplies time instead: ``eta = shape (level + log t)``.
    is_accelerated = False

    def cumhaz(self) -> Jet:
        return self.link.cumhaz(self.eta)

    def hazard(self) -> Jet:
        return self.slope() * (self.shape / self.time)

    def slope(self) -> Jet:
        """The derivative of the cumulative hazard in `eta`."""
        return self.link.slope(self.eta)

    @cached_property
    def shape(self) -> Jet:
        return np.exp(self.shapes[0])

    @cached_property
    def eta(self) -> Jet:
        if self.is_accelerated:
            return self.shape * (self.level + np.log(self.time))
        return self.level + self.shape * np.log(self.time)

    @classmethod
    def through(cls, time: Array, cumhaz: Array) -> Iterator[Start]:
        yield _line(time, cls.link.eta(cumhaz))

    @classmethod
    def from_regression(cls, time: Array, location: Jet, *shapes: Jet) -> Distribution:
        log_shape = -shapes[0] if cls.has_sigma else shapes[0]
        distribution = cls(time, -location, log_shape, *shapes[1:])
        distribution.is_accelerated = True
        return distribution

    @classmethod
    def to_regression(cls, level: Level, *shapes: float) -> tuple[Level, ...]:
        log_shape = shapes[0]
        return -level / np.exp(log_shape), -log_shape if cls.has_sigma else log_shape, *shapes[1:]


class Weibull(LogLinear):
    """``S = exp(-exp(eta))``."""

    description = "Weibull"
    link = HAZARDS

    def hazard(self) -> Jet:
        return np.exp(self.eta + (self.shapes[0] - np.log(self.time)))


class LogLogistic(LogLinear):
    """``S = 1 / (1 + exp(eta))``."""

    description = "log-logistic"
    link = ODDS


class LogNormal(LogLinear):
    """``S = Phi(-eta)``."""

    description = "log-normal"
    link = PROBIT
    has_sigma = True


class GeneralizedGamma(LogLinear):
    """Prentice's form: log-normal at ``Q = 0``, Weibull at 1, and gamma at ``Q = 1 / shape``."""

    description = "generalised gamma"
    shape_names = ("log_shape", "Q")
    has_sigma = True

    def cumhaz(self) -> Jet:
        return self._standard.cumhaz

    def slope(self) -> Jet:
        return self._standard.hazard

    @cached_property
    def _standard(self) -> LogGamma:
        return LogGamma(self.eta, self.shapes[1])

    def runaway(self) -> str | None:
        q = self.shapes[1].value.flat[0]
        if q < -_LARGEST_Q:
            return (
                "Q runs to minus infinity, towards a Pareto distribution with no hazard at all "
                "before some time. Use dist='lognormal', or a model with a plateau."
            )
        if q > _LARGEST_Q:
            return (
                "Q runs to infinity, towards a distribution that nobody outlives beyond some "
                "time. Use dist='weibull' or dist='gompertz'."
            )
        return None

    @classmethod
    def through(cls, time: Array, cumhaz: Array) -> Iterator[Start]:
        for special_case, q in ((LogNormal, 0.0), (Weibull, 1.0)):
            for start in special_case.through(time, cumhaz):
                yield *start, q


class ExponentiatedWeibull(LogLinear):
    """``F = (1 - exp(-exp(eta)))^power``: the Weibull's distribution function to a power."""

    description = "exponentiated Weibull"
    shape_names = ("log_shape", "log_power")
    is_accelerated = True

    def cumhaz(self) -> Jet:
        return self._curves[0]

    def slope(self) -> Jet:
        cumhaz, weibull, log_failure = self._curves
        log_power = self.shapes[1]
        log_factor = log_power + np.expm1(log_power) * log_failure - weibull + cumhaz
        return weibull * where(weibull.value > _FAR_TAIL, 1.0, np.exp(log_factor))

    def runaway(self) -> str | None:
        log_shape, log_power = (shape.value.flat[0] for shape in self.shapes)
        if log_power > _LARGEST_LOG_POWER:
            return (
                "the power runs to infinity, towards the inverse Weibull distribution. "
                "Use dist='gengamma', 'lognormal' or 'loglogistic'."
            )
        if log_shape > _LARGEST_LOG_SHAPE and log_power < -_LARGEST_LOG_SHAPE / 2:
            return (
                "the shape runs to infinity and the power to 0, towards a distribution that "
                "nobody outlives beyond some time. Use dist='weibull'."
            )
        return None

    @cached_property
    def _curves(self) -> tuple[Jet, Jet, Jet]:
        """The cumulative hazard; and the Weibull's own, with its log distribution function."""
        weibull, log_power = np.exp(self.eta), self.shapes[1]
        log_failure = _log_complement(weibull)
        cumhaz = -_log_complement(-np.exp(log_power) * log_failure)
        return where(weibull.value > _FAR_TAIL, weibull - log_power, cumhaz), weibull, log_failure

    @classmethod
    def through(cls, time: Array, cumhaz: Array) -> Iterator[Start]:
        for level, log_shape in Weibull.through(time, cumhaz):
            yield level / np.exp(log_shape), log_shape, 0.0


def _log_complement(x: Jet) -> Jet:
    """``log(1 - exp(-x))``, accurate for small and large `x`."""
    return where(x.value < 0.7, np.log(-np.expm1(-x)), np.log1p(-np.exp(-x)))


def _line(time: Array, eta: Array) -> Start:
    """The intercept and the log of the slope of a regression of `eta` on log time."""
    slope = np.clip(np.polyfit(np.log(time), eta, 1)[0], 0.2, 20)
    return np.mean(eta - slope * np.log(time)), np.log(slope)


DISTRIBUTIONS: dict[str, type[Distribution]] = {
    "exponential": Exponential,
    "weibull": Weibull,
    "lognormal": LogNormal,
    "loglogistic": LogLogistic,
    "gamma": Gamma,
    "gengamma": GeneralizedGamma,
    "gompertz": Gompertz,
    "exp_weibull": ExponentiatedWeibull,
}
