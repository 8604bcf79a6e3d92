"""The lines of one group in one period: its counts and estimates, under the small-number rules."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sm_excess.data.bands import band_label
from sm_excess.data.rows import Rows
from sm_excess.data.survival_times import with_ties
from sm_excess.messages import counted
from sm_excess.nonparametric.estimates import MeasureRequest
from sm_excess.nonparametric.net_curve import NetCurve
from sm_excess.nonparametric.net_results import confidence_limits
from sm_excess.nonparametric.risk_table import first_gap, risk_counts
from sm_excess.nonparametric.standardization import brenner_factors
from sm_excess.nonparametric.weighted_totals import Weighting, changes_of
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask
from sm_excess.numerics.steps import totals
from sm_excess.numerics.ties import snapped
from sm_excess.population.expected import position
from sm_excess.population.standards import AgeStandard
from sm_excess.prediction.scales import POSITIVE
from sm_excess.workflows.report.keywords import Window

COUNTS = ["patients", "deaths", "at_risk"]
ESTIMATES = [
    *("observed", "net", "net_lower", "net_upper"),
    *("standardized", "standardized_lower", "standardized_upper", "cif", "cif_other"),
]
SMALLEST_AGE_GROUP = 3


@dataclass(frozen=True)
class Rules:
    """What is the same for every group and period. `times` are sorted and distinct."""

    weighting: Weighting
    breaks: Floats | None
    times: Floats
    tolerance: float
    min_patients: int
    min_at_risk: int
    alpha: float


def in_window(rows: Rows, year: Floats, window: Window, tolerance: float) -> Rows:
    """The follow-up that counts in a period or a cohort. `year` is that of each diagnosis."""
    if window.span is None:
        return rows
    if not window.is_of_follow_up:
        return rows.take(np.flatnonzero(window.span.contains(year)))
    inside = np.flatnonzero(window.span.overlaps(year, rows.start, rows.time))
    if not len(inside):
        return rows.take(inside)
    return with_ties(window.span.clip(rows.take(inside), year[inside]), tolerance)


def blank_lines(times: Floats, note: str) -> pd.DataFrame:
    return pd.DataFrame(_blank_columns(times) | {"note": note})


def _blank_columns(times: Floats) -> dict[str, Floats]:
    return {"time": times} | {name: np.full(len(times), np.nan) for name in COUNTS + ESTIMATES}


def lines_of(rows: Rows, standard: AgeStandard | None, rules: Rules) -> pd.DataFrame:
    """One line for each of the times. What a rule withholds is NaN, and the note says why."""
    times = rules.times
    for marks in (changes_of(rows), rules.breaks):
        times = times if marks is None else snapped(times, marks, rules.tolerance)
    counts, patients = risk_counts(rows, times), rows.total(rows.is_averaged)
    columns = _blank_columns(rules.times) | {
        "deaths": counts.exits["events"],
        "at_risk": counts.at_risk,
    }
    columns["patients"][:] = patients
    if patients < rules.min_patients:
        return pd.DataFrame(
            columns | {"note": f"Fewer than {counted(rules.min_patients, 'patient')}."}
        )

    reasons = _reasons_to_withhold(rows, times, rules)
    shown = reasons == ""
    notes = [[reason] if reason else [] for reason in reasons]
    if shown.any():
        estimates, remarks = _estimates(rows, times[shown], standard, rules)
        for name, values in estimates.items():
            columns[name][shown] = values
        for line in np.flatnonzero(shown):
            notes[line] += remarks
            if times[line] > 0 and not columns["deaths"][line]:
                notes[line].append("No deaths, so no interval.")
    return pd.DataFrame(columns | {"note": [" ".join(parts) for parts in notes]})


def _reasons_to_withhold(rows: Rows, times: Floats, rules: Rules) -> Array:
    """For each time, the note of the first rule that withholds it; empty if none does."""
    gap, last_break = first_gap(rows), np.inf if rules.breaks is None else rules.breaks[-1]
    at_risk = risk_counts(rows, times).at_risk
    applies = {
        f"Fewer than {rules.min_at_risk} at risk.": at_risk < rules.min_at_risk,
        "Nobody at risk.": at_risk == 0,
        "After the last of the breaks.": times > last_break,
    }
    if gap is not None:
        applies[f"Nobody at risk from time {gap[0]:.3g} to {gap[1]:.3g}."] = times > gap[0]
    return np.select(list(applies.values()), list(applies), "")


def _estimates(
    rows: Rows, times: Floats, standard: AgeStandard | None, rules: Rules
) -> tuple[dict[str, Floats], list[str]]:
    """The columns of estimates, and remarks on the standardisation."""
    factors, remarks = {"net": np.ones(1)}, list[str]()
    if standard is not None:
        rows, weights, remarks = _age_strata(rows, standard)
        factors = {"net": np.ones(len(weights)), "standardized": brenner_factors(rows, weights)}
    curve, request = NetCurve(rules.weighting, rows, rules.breaks), MeasureRequest("net", times)
    estimates = curve.reweighted_estimates(request, np.array(list(factors.values())))
    columns: dict[str, Floats] = {}
    for name, estimate in zip(factors, estimates, strict=True):
        lower, upper = confidence_limits(estimate, request, POSITIVE, rules.alpha)
        columns |= {name: estimate.value, f"{name}_lower": lower, f"{name}_upper": upper}
    if standard is not None:
        is_withheld = _rests_on_too_few(rows, factors["standardized"], times, rules)
        for name in ("standardized", "standardized_lower", "standardized_upper"):
            columns[name] = np.where(is_withheld, np.nan, columns[name])

    unweighted = curve.increments(MeasureRequest("cif", times))
    for which in ("observed", "cif", "cif_other"):
        columns[which] = curve.read(unweighted, MeasureRequest(which, times)).value
    return columns, remarks


def _rests_on_too_few(rows: Rows, factors: Floats, times: Floats, rules: Rules) -> Mask | bool:
    """Where the rules withhold an estimate that leaves out the strata whose factor is 0."""
    is_included = factors[rows.strata] > 0
    if is_included.all():
        return False
    included = rows.take(np.flatnonzero(is_included))
    if included.total(included.is_averaged) < rules.min_patients:
        return True
    return _reasons_to_withhold(included, times, rules) != ""


def _age_strata(rows: Rows, standard: AgeStandard) -> tuple[Rows, Floats, list[str]]:
    """The rows with their merged age group as `stratum`, the strata's weights, and remarks.

    A last stratum, of weight 0, has those whose age is outside the standard.
    """
    _, age, _ = position(rows)
    starts, end, remarks = standard.bands.starts, standard.bands.end, []
    is_inside = (age >= starts[0]) & (age < end)
    if not is_inside.all():
        outside = counted(rows.total_of_people(~is_inside), "patient")
        remarks.append(f"Standardised without {outside} not aged {band_label(starts[0], end)}.")
    age_group = np.searchsorted(starts, np.maximum(age, starts[0]), side="right") - 1
    repeats = 1.0 if rows.freq_weights is None else rows.freq_weights
    sizes = totals(age_group, repeats * (rows.is_averaged & is_inside), len(starts))
    merged, ends = merged_age_groups(sizes), starts + standard.bands.widths
    for group in np.flatnonzero(np.bincount(merged) > 1):
        ages = band_label(starts[merged == group][0], ends[merged == group][-1])
        remarks.append(f"The age groups within {ages} are merged.")
    count = merged[-1] + 1
    stratum = np.where(is_inside, merged[age_group], count)
    return replace(rows, stratum=stratum), totals(merged, standard.weights, count + 1), remarks


def merged_age_groups(sizes: Floats) -> Codes:
    """For each age group, its number once those of fewer than three have merged.

    The smallest group joins the smaller of its neighbours, until none is too small.
    """
    merged = np.arange(len(sizes))
    while merged[-1] > 0:
        current = totals(merged, sizes, merged[-1] + 1)
        smallest = current.argmin()
        if current[smallest] >= SMALLEST_AGE_GROUP:
            break
        younger, older = np.r_[np.inf, current, np.inf][[smallest, smallest + 2]]
        merged[merged >= (smallest if younger <= older else smallest + 1)] -= 1
    return merged
