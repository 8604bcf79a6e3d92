"""Confidence intervals that contain the estimate and respect its range."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from sm_excess.messages import check_fraction
from sm_excess.numerics.arrays import Array, Floats, quietly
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

    @quietly
    def forward(self, estimate: Array, se: Array) -> tuple[Array, Array]:
        """An estimate and its error on this scale, which rises with the estimate.

        Outside the transformation's domain the first is not finite.
        """
        if self.transform == "natural":
            return estimate, se
        value = 1 - estimate if self.complement else estimate
        log = np.log1p(-estimate) if self.complement else np.log(estimate)
        sign = -1 if self.complement else 1
        if self.transform == "log":
            return sign * log, se / value
        return -sign * np.log(-log), se / (value * -log)

    @quietly
    def inverse(self, point: Array, se: Array | float = 0.0) -> tuple[Array, Array]:
        """The estimate and its error on the natural scale, from those that `forward` gives."""
        if self.transform == "natural":
            return point, np.asarray(se)
        signed = -point if self.complement else point
        log = signed if self.transform == "log" else -np.exp(-signed)
        slope = np.exp(log) if self.transform == "log" else np.exp(log) * -log
        return -np.expm1(log) if self.complement else np.exp(log), slope * se

    def interval(self, estimate: Array, se: Array, alpha: float) -> tuple[Array, Array]:
        """The delta-method limits, from a standard error on the natural scale."""
        check_fraction("alpha", alpha)
        return self.limits(estimate, se, -special.ndtri(alpha / 2))

    @quietly
    def limits(self, estimate: Array, se: Array, critical: Array | float) -> tuple[Array, Array]:
        """The limits that are `critical` standard errors away on this scale."""
        point, error = self.forward(estimate, se)
        is_transformed = np.isfinite(point) & (se > 0)
        lower, upper = (
            np.where(is_transformed, self.inverse(point + step * error)[0], estimate + step * se)
            for step in (-critical, critical)
        )
        return self.confine(estimate, lower, upper)

    @quietly
    def z_score(self, estimate: Array, se: Array, null: float) -> Array:
        """The Wald statistic against `null`: on the log scale where the interval is."""
        natural = (estimate - null) / se
        if self.transform != "log":
            return natural
        point, error = self.forward(estimate, se)
        distance = point - self.forward(np.asarray(null, dtype=float), se)[0]
        return np.where(np.isfinite(distance), distance / error, natural)

    def confine(self, estimate: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Limits that contain the estimate, and stay within the range if the estimate does."""
        lower = np.where(estimate < self.lowest, lower, np.maximum(lower, self.lowest))
        upper = np.where(estimate > self.highest, upper, np.minimum(upper, self.highest))
        return np.minimum(lower, estimate), np.maximum(upper, estimate)


NATURAL = Scale("natural")
POSITIVE = Scale("log", lowest=0)
SURVIVAL = Scale("loglog", lowest=0, highest=1)
FAILURE = Scale("loglog", complement=True, lowest=0, highest=1)
ONE_MINUS_RATIO = Scale("log", complement=True, highest=1)
