"""Confidence intervals that contain the estimate and respect its range."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from sm_excess.messages import check_fraction
from sm_excess.numerics.arrays import Array, Floats
from sm_excess.storage.records import record


@record("scale")
@dataclass(frozen=True)
class Scale:
    """Where the normal approximation is made: "natural", "log" or "loglog".

    With `complement`, it is made for one minus the quantity. An estimate outside the
    transformation's domain, such as a negative excess hazard, gets a natural-scale interval.
    """

    transform: Literal["natural", "log", "loglog"]
    complement: bool = False
    lowest: float = -np.inf
    highest: float | Floats = np.inf

    def interval(self, estimate: Array, se: Array, alpha: float) -> tuple[Array, Array]:
        """The delta-method limits, from a standard error on the natural scale."""
        check_fraction("alpha", alpha)
        margin = -special.ndtri(alpha / 2) * se
        value = 1 - estimate if self.complement else estimate
        with np.errstate(all="ignore"):
            inside, lower, upper = np.zeros_like(value, dtype=bool), value, value
            if self.transform == "log":
                inside, factor = value > 0, np.exp(margin / value)
                lower, upper = value / factor, value * factor
            elif self.transform == "loglog":
                inside, power = (value > 0) & (value < 1), np.exp(-margin / (value * np.log(value)))
                lower, upper = value**power, value ** (1 / power)
            lower, upper = (
                np.where(inside, lower, value - margin),
                np.where(inside, upper, value + margin),
            )
        return self.confine(
            estimate, *((1 - upper, 1 - lower) if self.complement else (lower, upper))
        )

    def z_score(self, estimate: Array, se: Array, null: float) -> Array:
        """The Wald statistic against `null`: on the log scale where the interval is."""
        sign = -1 if self.complement else 1
        value, against = (1 - estimate, 1 - null) if self.complement else (estimate, null)
        with np.errstate(all="ignore"):
            natural = (estimate - null) / se
            if self.transform != "log" or against <= 0:
                return natural
            return np.where(value > 0, sign * np.log(value / against) * value / se, natural)

    def confine(self, estimate: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        lower = np.where(estimate < self.lowest, lower, np.maximum(lower, self.lowest))
        upper = np.where(estimate > self.highest, upper, np.minimum(upper, self.highest))
        return np.minimum(lower, estimate), np.maximum(upper, estimate)


NATURAL = Scale("natural")
POSITIVE = Scale("log", lowest=0)
SURVIVAL = Scale("loglog", lowest=0, highest=1)
FAILURE = Scale("loglog", complement=True, lowest=0, highest=1)
ONE_MINUS_RATIO = Scale("log", complement=True, highest=1)
