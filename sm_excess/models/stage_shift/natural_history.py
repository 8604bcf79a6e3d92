"""The mortality reduction that a screening trial's stage shift predicts.

`mortality_reduction` and `required_stage_shift` take rates per year. In the other functions a rate
is cumulative, that is, multiplied by the trial's duration.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from sm_excess.messages import counted, listing, warn
from sm_excess.numerics.arrays import Array

_SERIES_TERMS = 18
# The logarithms between which a cumulative rate is sought.
_BRACKET = (-100.0, 100.0)
# Stands for an infinite death rate: every case dies, to rounding.
_INSTANT = 1e100


def mortality_reduction(
    late_reduction: ArrayLike,
    *,
    incidence: ArrayLike,
    hazard_early: ArrayLike,
    hazard_late: ArrayLike,
    late_fraction: ArrayLike,
    duration: ArrayLike,
) -> Array:
    r"""The fall in cancer mortality that a fall in late-stage incidence predicts.

    It is :math:`\alpha \, p (r_1 - r_0) / (p r_1 + (1 - p) r_0)`, as in `StageShift`. The
    arguments broadcast against each other.

    Parameters
    ----------
    late_reduction : array_like
        The stage shift :math:`\alpha`: 1 minus the ratio of late-stage incidence, screened to
        control.
    incidence : array_like
        Cases of all stages per person-year, without screening.
    hazard_early, hazard_late : array_like
        Deaths from the cancer per year after diagnosis.
    late_fraction : array_like
        The share :math:`p` of cases that are late, without screening.
    duration : array_like
        The trial's length in years.

    Returns
    -------
    ndarray
        The reduction, as a proportion.

    Examples
    --------
    >>> import sm_excess as sx
    >>> sx.mortality_reduction(
    ...     [0.2, 0.4], incidence=0.001, hazard_early=0.02, hazard_late=0.4,
    ...     late_fraction=0.5, duration=10,
    ... ).round(3).tolist()
    [0.156, 0.312]
    """
    shift = _reduction("late_reduction", late_reduction)
    return (shift * _multiplier(incidence, hazard_early, hazard_late, late_fraction, duration))[()]


def required_stage_shift(
    mortality_reduction: ArrayLike,
    *,
    incidence: ArrayLike,
    hazard_early: ArrayLike,
    hazard_late: ArrayLike,
    late_fraction: ArrayLike,
    duration: ArrayLike,
) -> Array:
    """The fall in late-stage incidence that a target `mortality_reduction` needs.

    It is the inverse of the function `mortality_reduction`. The arguments broadcast against each
    other.

    Parameters
    ----------
    mortality_reduction : array_like
        The target, as a proportion.
    incidence, hazard_early, hazard_late, late_fraction, duration : array_like
        The disease and the trial, as in the function `mortality_reduction`.

    Returns
    -------
    ndarray
        The stage shift. It is NaN, with a warning, where even a complete shift misses the target.

    Examples
    --------
    >>> import sm_excess as sx
    >>> shift = sx.required_stage_shift(
    ...     0.2, incidence=0.001, hazard_early=0.02, hazard_late=0.4, late_fraction=0.5, duration=10
    ... )
    >>> round(float(shift), 3)
    0.257
    """
    target = _reduction("mortality_reduction", mortality_reduction)
    most = _multiplier(incidence, hazard_early, hazard_late, late_fraction, duration)
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = np.where(target == 0, 0.0, target / most)
    beyond = (shift > 1) | np.isinf(shift) | ((target > 0) & (most < 0))
    if beyond.any():
        warn(
            f"No stage shift reaches the target in {counted(beyond.sum(), 'case')}, not even "
            "finding every late cancer early. The result is NaN there."
        )
    return np.where(beyond, np.nan, shift)[()]


def _multiplier(
    incidence: ArrayLike, early: ArrayLike, late: ArrayLike, share: ArrayLike, duration: ArrayLike
) -> Array:
    """The mortality reduction for each unit of stage shift, from the checked arguments."""
    years = _checked("duration", duration, "a number of years above 0", np.finfo(float).tiny)
    rate = _checked("incidence", incidence, "from 0 to 1 per person-year, not per 100,000", 0, 1)
    early = _checked("hazard_early", early, "a rate of 0 or more", 0)
    late = _checked("hazard_late", late, "a rate of 0 or more", 0)
    share = _checked("late_fraction", share, "a proportion from 0 to 1", 0, 1)
    if np.any(share * late + (1 - share) * early == 0):
        raise ValueError("With these death rates nobody dies, so there is no mortality to reduce.")
    return multiplier(rate * years, early * years, late * years, share)


def _reduction(name: str, given: ArrayLike) -> Array:
    return _checked(name, given, "a proportion of at most 1, not a percentage", -np.inf, 1)


def _checked(
    name: str, given: ArrayLike, wanted: str, lowest: float, highest: float = np.inf
) -> Array:
    values = np.asarray(given, dtype=float)
    bad = ~(np.isfinite(values) & (values >= lowest) & (values <= highest))
    if bad.any():
        raise ValueError(f"{name} must be {wanted}, but holds {listing(values[bad])}.")
    return values


def case_fatality(incidence: ArrayLike, hazard: ArrayLike) -> Array:
    """Of those diagnosed within the trial, the share who die within it.

    The risk of both events is ``incidence * hazard`` times the second divided difference of
    ``exp(-x)`` at 0 and the two rates, which stays accurate where they are equal or tiny.
    """
    hazard = np.minimum(hazard, _INSTANT)
    low, high = np.minimum(incidence, hazard), np.maximum(incidence, hazard)
    direct = (special.exprel(-low) - np.exp(-low) * special.exprel(low - high)) / high.clip(1)
    difference = np.where(high < 1, _series(np.minimum(low, 1), np.minimum(high, 1)), direct)
    return hazard * difference / special.exprel(np.negative(incidence))


def multiplier(
    incidence: ArrayLike, hazard_early: ArrayLike, hazard_late: ArrayLike, late_fraction: ArrayLike
) -> Array:
    """The share of deaths that would be avoided if every late case were found early."""
    early, late = case_fatality(incidence, hazard_early), case_fatality(incidence, hazard_late)
    avoided = np.multiply(late_fraction, late - early)
    return avoided / (early + avoided)


def implied_hazard(incidence: float, fatality: float) -> float:
    """The death rate that gives a `case_fatality`."""
    if fatality in (0, 1):
        return math.inf if fatality else 0.0
    return _root(lambda hazard: float(case_fatality(incidence, hazard)) - fatality)


def calibrated_hazards(hazards: Array, shares: Array, overall: float) -> Array:
    """`hazards` times the factor at which their mixture has the survival of the rate `overall`."""
    if overall == math.inf:
        return np.full(len(hazards), overall)
    # Below 1 the mixture's deaths are the more precise, and above it its survivors.
    if overall < 1:
        return hazards * _root(lambda x: math.expm1(-overall) - shares @ np.expm1(-x * hazards))
    return hazards * _root(lambda x: -special.logsumexp(-x * hazards, b=shares) - overall)


def _series(a: Array, b: Array) -> Array:
    """The divided difference for rates below 1: ``sum (-1)^k h_k(a, b) / (k + 2)!``.

    `h_k` is the sum of all the products of `k` factors from `a` and `b`.
    """
    total, products = np.zeros_like(a, dtype=float), np.zeros_like(a, dtype=float)
    for k in range(_SERIES_TERMS):
        products = (-a) ** k - b * products
        total = total + products / math.factorial(k + 2)
    return total


def _root(increasing: Callable[[float], float]) -> float:
    return math.exp(optimize.brentq(lambda x: increasing(math.exp(x)), *_BRACKET, xtol=1e-14))
