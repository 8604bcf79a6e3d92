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


def diagnose(family: HazardFamily, rows: Rows, params: Array, longest: float) -> list[str]:
    """Warnings about the fitted curves."""
    few = rows.thinned(_MOST_ROWS)
    exits = few.get("right", few["time"])
    points = Points(family, few, exits)
    notes = family._diagnose(At(points, Parameters(params)), longest)
    if family._may_be_negative:
        hazard = points.hazard(Parameters(params)).value
        negative = exits[(hazard < -1e-10 / longest) & (exits > 0)]
        if len(negative):
            notes.append(
                f"The fitted {'excess ' * ('bhazard' in rows)}hazard is negative for some rows, at "
                f"times from {negative.min():.4g} to {negative.max():.4g}: survival rises there."
            )
    if family.has_cure:
        notes += _diagnose_cure(family, rows.thinned(_MOST_CURE_ROWS), params, longest)
    return notes


def _diagnose_cure(family: HazardFamily, rows: Rows, params: Array, longest: float) -> list[str]:
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    cohort = Cohort(Setting(family, longest), rows, Parameters(params), weights)
    limit = cohort.cumhaz_limit().value.item()
    late = _PLATEAU_TIME * longest
    cured = np.exp(cohort.cumhaz(np.full((1, 1), late)).value.item() - limit)
    notes = []
    if not cured >= _PLATEAU_CURED:
        notes.append(
            "The data cannot identify cure: follow-up is too short, or survival has no plateau. "
            f"At time {late:.4g}, only {cured:.0%} of survivors are cured by this fit, so the cure "
            "fraction and time to cure rest on the model's shape."
        )
    if not _BOUNDARY < np.exp(-limit) < 1 - _BOUNDARY:
        notes.append(
            "The data cannot identify cure: the cure fraction is at its boundary, "
            f"{np.exp(-limit):.0f}."
        )
    return notes
