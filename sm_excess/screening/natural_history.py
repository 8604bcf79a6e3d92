"""The stage-shift model's mathematics: exponential times to diagnosis, and then to death.

Rates here are cumulative, that is, multiplied by the trial's duration.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from sm_excess.numerics.arrays import Array

_SERIES_TERMS = 18
# The logarithms between which a cumulative rate is sought.
_BRACKET = (-100.0, 100.0)


def case_fatality(incidence: ArrayLike, hazard: ArrayLike) -> Array:
    """Of those diagnosed within the trial, the share who die within it.

    The risk of both events is ``incidence * hazard`` times the second divided difference of
    ``exp(-x)`` at 0 and the two rates, which stays accurate where they are equal or tiny.
    """
    low, high = np.minimum(incidence, hazard), np.maximum(incidence, hazard)
    direct = (special.exprel(-low) - np.exp(-low) * special.exprel(low - high)) / np.maximum(
        high, 1
    )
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
    """The death rate that gives a `case_fatality` from 0 up to, but not including, 1."""
    if fatality == 0:
        return 0.0
    return _root(lambda hazard: float(case_fatality(incidence, hazard)) - fatality)


def calibrated_hazards(hazards: Array, shares: Array, overall: float) -> Array:
    """`hazards` times the factor at which their mixture has the survival of the rate `overall`."""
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
