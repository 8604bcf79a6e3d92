"""Warnings about a parametric fit that would otherwise look ordinary."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from sm_excess.data.rows import Rows
from sm_excess.hazards.family import At, HazardFamily, Points
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.jet import Parameters
from sm_excess.population.background import expected_deaths
from sm_excess.prediction.curves import Cohort, Setting

_MOST_ROWS = 20_000
_MOST_CURE_ROWS = 2_000
# A plateau: by this share of the follow-up, this share of survivors is cured.
_PLATEAU_TIME, _PLATEAU_CURED = 0.85, 0.95
# Nor is there one if the excess hazard after that time is this share of its average.
_LATE_SHARE = 0.5
_BOUNDARY = 1e-4
# The yearly rise in the log death rate of adults.
_AGEING = 0.09


def infinite_coefficients(names: list[str]) -> str:
    return (
        f"The estimate of {listing(names, 8)} may be infinite, or is not identified: the "
        "likelihood is flat there. A level or period with no (excess) events does this; merge it "
        "with another."
    )


@dataclass(frozen=True)
class Checkup:
    """A fitted family and its rows. `bhazard_scale` is the estimated factor, if there is one."""

    family: HazardFamily
    rows: Rows
    params: Array
    longest: float
    years_per_unit: float
    bhazard_scale: float | None

    def too_few_deaths(self, is_clean: bool) -> str | None:
        """The warning for a cohort that dies no faster than the population."""
        expected, seen = expected_deaths(self.rows), self.rows.total(self.rows["event"])
        if self.bhazard_scale is not None or expected < seen:
            return None
        if is_clean and self._expected_after(0.0) < seen:
            return None
        return (
            f"{round(expected, 1):.10g} deaths were expected from the population's rates and "
            f"{seen:.10g} seen, so there may be no excess hazard to model. Check the rates and "
            "their units."
        )

    def of_curves(self) -> list[str]:
        few = self.rows.thinned(_MOST_ROWS)
        exits = few.get("right", few["time"])
        at = At(Points(self.family, few, exits), Parameters(self.params))
        notes, sign = self.family._diagnose(at, self.longest), self.family._hazard_sign(at)
        negative = (
            exits[:0] if sign is None else exits[(sign < -1e-10 / self.longest) & (exits > 0)]
        )
        if len(negative):
            notes.append(
                f"The fitted {'excess ' * ('bhazard' in few)}hazard is negative for some rows, at "
                f"times from {negative.min():.4g} to {negative.max():.4g}: survival rises there."
            )
        return notes + (self._of_cure() if self.family.has_cure else [])

    def _of_cure(self) -> list[str]:
        few = self.rows.thinned(_MOST_CURE_ROWS)
        weights = few.weights_or_ones
        cohort = Cohort(Setting(self.family, self.longest), few, Parameters(self.params), weights)
        limit, late = cohort.cumhaz_limit().value.item(), _PLATEAU_TIME * self.longest
        cured = np.exp(cohort.cumhaz(np.full((1, 1), late)).value.item() - limit)
        notes, evidence = [], None
        if not cured >= _PLATEAU_CURED:
            evidence = f"at time {late:.4g}, only {cured:.0%} of survivors are cured by this fit"
        elif self._excess_persists(late):
            evidence = f"excess deaths go on after time {late:.4g}"
        if evidence:
            notes.append(
                "The data cannot identify cure: follow-up is too short, or survival has no plateau "
                f"({evidence}). The cure fraction and time to cure rest on the model's shape."
            )
        if not _BOUNDARY < np.exp(-limit) < 1 - _BOUNDARY:
            notes.append(
                "The data cannot identify cure: the cure fraction is at its boundary, "
                f"{np.exp(-limit):.0f}."
            )
        return notes

    def _excess_persists(self, late: float) -> bool:
        """Whether the data show late excess deaths: a cure spline is flat even if they do."""
        rows = self.rows
        seen, late_seen = (rows.total(rows["event"] & (rows["time"] > t)) for t in (-1, late))
        excess, late_excess = (
            seen - self._expected_after(0.0),
            late_seen - self._expected_after(late),
        )
        exposure, late_exposure = (rows.total(self._exposure_after(t)) for t in (0.0, late))
        is_clear = late_excess > 3 * np.sqrt(late_seen)
        return bool(is_clear and late_excess * exposure > _LATE_SHARE * excess * late_exposure)

    def _exposure_after(self, start: float) -> Array:
        return np.maximum(self.rows["time"] - np.maximum(self.rows.get("entry", 0.0), start), 0)

    def _expected_after(self, start: float) -> float:
        """The population's deaths. Before exit the patient was younger, and the rate lower."""
        rows, scale = self.rows, self.bhazard_scale or 1.0
        if "cum_bhazard" in rows and not start:
            return scale * expected_deaths(rows)
        span = self._exposure_after(start)
        younger = np.maximum(special.exprel(-_AGEING * span * self.years_per_unit), 0.5)
        return scale * rows.total(rows.get("bhazard", 0.0) * span * younger)
