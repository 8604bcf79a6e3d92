"""Warnings about a parametric fit that would otherwise look ordinary."""

from __future__ import annotations

import numpy as np
from scipy import special

from sm_excess.base.background import expected_deaths
from sm_excess.hazards.family import At, HazardFamily, Points
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.jet import Parameters
from sm_excess.numerics.rows import Rows
from sm_excess.prediction.cohort import Cohort, Setting

_MOST_ROWS = 20_000
_MOST_CURE_ROWS = 2_000
# A plateau: by this share of the follow-up, this share of survivors is cured.
_PLATEAU_TIME, _PLATEAU_CURED = 0.85, 0.95
# Nor is there one if the excess hazard after that time is this share of its average.
_LATE_SHARE = 0.25
_BOUNDARY = 1e-4
# The yearly rise in the log death rate of adults.
_AGEING = 0.09


def infinite_coefficients(names: list[str]) -> str:
    return (
        f"The estimate of {listing(names, 8)} may be infinite, or is not identified: the "
        "likelihood is flat there. A level or period with no (excess) events does this; merge it "
        "with another."
    )


def too_few_deaths(rows: Rows, years_per_unit: float, is_clean: bool) -> str | None:
    """The warning for a cohort that dies no faster than the population."""
    expected, seen = expected_deaths(rows), rows.total(rows["event"])
    if expected < seen:
        return None
    if "cum_bhazard" not in rows and is_clean:
        # The rate at exit overstates the rates before it, when the patient was younger.
        span = rows["time"] - rows.get("entry", 0.0)
        younger = special.exprel(-_AGEING * span * years_per_unit)
        if rows.total(rows["bhazard"] * span * np.maximum(younger, 0.5)) < seen:
            return None
    return (
        f"{round(expected, 1):,.10g} deaths were expected from the population's rates and "
        f"{seen:,.10g} seen, so there may be no excess hazard to model. Check the rates and their "
        "units."
    )


def diagnose(
    family: HazardFamily, rows: Rows, params: Array, longest: float, bhazard_scale: float
) -> list[str]:
    """Warnings about the fitted curves."""
    few = rows.thinned(_MOST_ROWS)
    exits = few.get("right", few["time"])
    at = At(Points(family, few, exits), Parameters(params))
    notes, sign = family._diagnose(at, longest), family._hazard_sign(at)
    if sign is not None:
        negative = exits[(sign < -1e-10 / longest) & (exits > 0)]
        if len(negative):
            notes.append(
                f"The fitted {'excess ' * ('bhazard' in rows)}hazard is negative for some rows, at "
                f"times from {negative.min():.4g} to {negative.max():.4g}: survival rises there."
            )
    if family.has_cure:
        notes += _diagnose_cure(family, rows, params, longest, bhazard_scale)
    return notes


def _diagnose_cure(
    family: HazardFamily, rows: Rows, params: Array, longest: float, bhazard_scale: float
) -> list[str]:
    few = rows.thinned(_MOST_CURE_ROWS)
    weights = np.ones(len(few)) if few.weights is None else few.weights
    cohort = Cohort(Setting(family, longest), few, Parameters(params), weights)
    limit, late = cohort.cumhaz_limit().value.item(), _PLATEAU_TIME * longest
    cured = np.exp(cohort.cumhaz(np.full((1, 1), late)).value.item() - limit)
    notes, evidence = [], None
    if not cured >= _PLATEAU_CURED:
        evidence = f"at time {late:.4g}, only {cured:.0%} of survivors are cured by this fit"
    elif _excess_persists(rows, late, bhazard_scale):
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


def _excess_persists(rows: Rows, late: float, bhazard_scale: float) -> bool:
    """Whether the data show excess deaths after `late`: a cure spline is flat even if they do."""

    def after(start: float) -> tuple[float, float, float]:
        exposure = np.maximum(rows["time"] - np.maximum(rows.get("entry", 0.0), start), 0)
        expected = bhazard_scale * rows.total(exposure * rows.get("bhazard", 0.0))
        return rows.total(rows["event"] & (rows["time"] > start)), expected, rows.total(exposure)

    seen, expected, exposure = after(late)
    if seen - expected <= 3 * np.sqrt(seen):
        return False
    all_seen, all_expected, all_exposure = after(0.0)
    return (seen - expected) * all_exposure > _LATE_SHARE * (all_seen - all_expected) * exposure
