"""Warnings about a parametric fit that would otherwise look ordinary."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.data.specification import Totals
from sm_excess.estimation.fit import Estimate, infinite_estimate
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.estimation.valid_curves import TOLERATED_RISE
from sm_excess.exceptions import (
    CURE_AT_BOUNDARY,
    NO_CURE,
    CureNotIdentifiedWarning,
    FitWarning,
    NegativeHazardWarning,
    NoExcessDeathsWarning,
    NotConvergedWarning,
    VarianceAtBoundaryWarning,
)
from sm_excess.hazards.cumulative import CumulativeFamily
from sm_excess.hazards.family import At, Points
from sm_excess.numerics.arrays import Array, quietly
from sm_excess.numerics.jet import Parameters
from sm_excess.parametric.fitting import Cohort
from sm_excess.prediction.curves import CurveOptions, Curves

_MOST_ROWS = 20_000
_MOST_CURE_ROWS = 2_000
# Survival has a plateau if, by this share of the follow-up, this share of the survivors is cured.
_PLATEAU_TIME, _PLATEAU_CURED = 0.85, 0.95
# The observed excess hazard after that time must also be below this share of its average.
_LATE_SHARE = 0.5
# A flat spline hides a long tail. So that hazard, for as long again, must not clearly pass this.
_LATE_CUMHAZ = 0.2
# Excess deaths stand out if they are so many standard deviations of all the deaths.
_PLATEAU_Z = 5.0
# A cure fraction this close to 0 or 1 is at its boundary.
_BOUNDARY = 1e-4
_NO_EXCESS = (
    "the excess hazard falls to 0 in all or part of follow-up. Use NetSurvival, or pool this "
    "cohort with another."
)
_AT_BOUNDARY = {
    "log_frailty_var": (
        "The random effect's variance is at its boundary, zero: the clusters differ no more than "
        "by chance."
    ),
    "log_slope_var": "The random slope's variance is at its boundary, zero: leave out re_formula.",
    "atanh_frailty_corr": (
        "The correlation of the random intercept and slope is at its boundary, or not identified."
    ),
}


@quietly
def diagnose(estimate: Estimate, cohort: Cohort, totals: Totals) -> Estimate:
    """The estimate with its warnings. If it ran to a limit of the model, it did not converge."""
    fit, model = estimate.fit, cohort.coordinates.model
    checks = _Checks(model, cohort, fit.params, totals)
    is_clean = fit.converged and not fit.infinite
    found = list(checks.too_few_deaths(is_clean))
    runaway = None if is_clean else checks.runaway()
    if found and fit.infinite:
        found = [_no_maximum(_NO_EXCESS), *found, _infinite(estimate, model, None)]
    elif runaway and not estimate.has_maximum:
        found = [_no_maximum(runaway), *found]
    elif fit.infinite:
        found.append(_infinite(estimate, model, runaway))
    if any(isinstance(warning, NotConvergedWarning) for warning in found):
        fit = replace(fit, converged=False)
    found += checks.of_hazard()
    if isinstance(model.family, CumulativeFamily):
        found += checks.of_rising_survival()
    if model.family.has_cure:
        found += checks.of_cure()
    if fit.frailty is not None:
        found += [VarianceAtBoundaryWarning(_AT_BOUNDARY[name]) for name in fit.frailty.at_boundary]
    return replace(estimate, fit=fit, warnings=found + estimate.warnings)


def _no_maximum(runaway: str) -> NotConvergedWarning:
    return NotConvergedWarning(
        f"The fit did not converge, since the likelihood has no maximum: {runaway}"
    )


def _infinite(estimate: Estimate, model: HazardModel, runaway: str | None) -> FitWarning:
    """The warning for coefficients with no finite estimate, with the likeliest reason."""
    infinite = estimate.fit.infinite
    names = [model.layout.names[at] for at in infinite]
    if runaway:
        return infinite_estimate(names, cause=f"Here {runaway}")
    for_cure = "The data cannot identify cure with a parameter at its boundary."
    if model.family.are_of_cure(infinite):
        return infinite_estimate(
            names, cause=f"Some or all rows are cured with probability 0 or 1. {for_cure}"
        )
    if not estimate.has_maximum:
        return infinite_estimate(names, "So do more knots or terms than the events can carry.")
    return infinite_estimate(names, for_cure if model.family.has_cure else "")


@dataclass(frozen=True)
class _Checks:
    """The checks of a fitted model against the rows that it was fitted to."""

    model: HazardModel
    cohort: Cohort
    params: Array
    totals: Totals

    def too_few_deaths(self, is_clean: bool) -> Iterator[FitWarning]:
        """The warning for a cohort that dies no faster than the population.

        A fit that `is_clean` converged to finite estimates. It is warned of only if the lower
        count of expected deaths, which allows for ageing, also reaches the deaths seen.
        """
        expected, seen = self.cohort.expected_deaths, self.totals.events
        if self.model.background is not None or expected < seen:
            return
        if is_clean and self.cohort.deaths_after(0.0, self.params)[1] < seen:
            return
        yield NoExcessDeathsWarning(
            f"{round(expected, 1):.10g} deaths were expected from the population's rates and "
            f"{seen:.10g} seen, so there may be no excess hazard to model. Check the rates and "
            "their units."
        )

    def runaway(self) -> str | None:
        """The limit that a search without a maximum was heading for, in words.

        It looks at all the rows, since a single one can be the reason.
        """
        return self.model.family.runaway(self._at_exits(self.cohort.rows), self.totals.longest)

    def of_hazard(self) -> list[FitWarning]:
        few = self.cohort.rows.thinned(_MOST_ROWS)
        return self.model.family.diagnose(self._at_exits(few), self.totals.longest)

    def of_rising_survival(self) -> Iterator[FitWarning]:
        """Warn if some row's all-cause survival rises, or else the standardised net survival."""
        curves = self.cohort.curves
        if curves.family.monotone is False and (words := self.cohort.rise(self.params)):
            yield NegativeHazardWarning(
                f"The fitted total hazard is negative: {words}, which cannot be. Use "
                "monotone='auto'."
            )
            return
        rise = curves.standardized_rise(self.params)
        if rise.size > TOLERATED_RISE:
            yield NegativeHazardWarning(
                f"The fitted excess hazard is negative: standardised net survival rises by {rise}. "
                "Check that the life table suits these patients; monotone=True forbids a rise."
            )

    def of_cure(self) -> Iterator[FitWarning]:
        """Warn if the cure fraction is 0 or 1, or if survival has no plateau."""
        rows = self.cohort.rows
        people = rows if rows.is_first is None else rows.take(np.flatnonzero(rows.is_first))
        few = people.thinned(_MOST_CURE_ROWS)
        options = CurveOptions(self.model, self.totals)
        curves = Curves(options, few, Parameters(self.params), few.weights_or_ones)
        limit, late = curves.cumhaz_limit().value.item(), _PLATEAU_TIME * self.totals.longest
        if not _BOUNDARY < np.exp(-limit) < 1 - _BOUNDARY:
            reason = CURE_AT_BOUNDARY.format(0 if limit > 1 else 1)
            yield CureNotIdentifiedWarning(f"{reason} Use a model without cure.")
            return
        cured = np.exp(curves.cumhaz(np.full((1, 1), late)).value.item() - limit)
        evidence = None
        if not cured >= _PLATEAU_CURED:
            evidence = f"at time {late:.4g}, only {cured:.0%} of survivors are cured by this fit"
        elif (start := self._excess_persists_from()) is not None:
            evidence = f"excess deaths go on after time {start:.4g}"
        if evidence:
            yield CureNotIdentifiedWarning(
                f"{NO_CURE}: follow-up is too short, or survival has no plateau ({evidence}). "
                "Report survival at a time that was observed."
            )

    def _at_exits(self, rows: Rows) -> At:
        return At(Points(self.model.family, rows, rows.end), Parameters(self.params))

    def _excess_persists_from(self) -> float | None:
        """A late time after which the data still show excess deaths, if they do.

        A cure spline is flat whatever the data, so there the burden of proof is on the plateau: the
        window widens until excess deaths at the average rate would stand out in it.
        """
        is_spline = isinstance(self.model.family, CumulativeFamily)
        deaths, expected, exposure = self.cohort.deaths_after(0.0, self.params)
        rate = (deaths - expected) / exposure
        for start in late_times(self.totals):
            deaths, expected, exposure = self.cohort.deaths_after(start, self.params)
            unabated = rate * exposure
            if not is_spline or unabated**2 > _PLATEAU_Z**2 * (expected + unabated):
                break
        least_excess = deaths - expected - 2 * np.sqrt(deaths)
        if is_spline and least_excess * self.totals.longest > _LATE_CUMHAZ * exposure:
            return start
        is_shown = is_spline or deaths - expected > 3 * np.sqrt(deaths)
        return start if is_shown and deaths - expected > _LATE_SHARE * unabated > 0 else None


def late_times(totals: Totals) -> Array:
    """The starts of ever wider windows at the end of follow-up."""
    return totals.longest * np.linspace(_PLATEAU_TIME, 0.5, 8)
